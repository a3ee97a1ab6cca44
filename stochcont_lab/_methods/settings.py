"""The settings of a run, which only the user changes, and the knobs, which a method adapts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._simulators.contract import Vector, flat, knob, require_room
from .._simulators.model import Floats, System
from .._support.limits import real

ADAPTABLE = ("tau", "M", "sigma")
Schedule = Callable[[float], float]


@dataclass(frozen=True)
class Knobs:
    """The settings that change from one cloud to the next. ``ds`` is the step to be taken."""

    tau: float
    M: int
    sigma: float
    ds: float


@dataclass(frozen=True)
class Settings:
    """Every argument of `Continuation` that bears on its numbers."""

    start: tuple[float, Vector]
    bounds: tuple[float, float]
    direction: int
    method: str
    lifting: int
    tau: float | Schedule
    M: int | Schedule
    sigma: float | Schedule
    adapt: tuple[str, ...]
    n_fit: int
    theta_target: float
    tau_min: float
    tau_max: float
    M_min: int
    M_max: int
    ds: float
    max_points: int
    tol: Vector | None
    scale: tuple[float, Vector] | None
    at: tuple[float, ...]
    heading: tuple[float, Vector] | None
    seed: int
    log_p: bool
    conserve: bool
    x_size: Vector | None
    budget: int | None

    @property
    def vector(self) -> bool:
        return isinstance(self.start[1], tuple)

    @property
    def components(self) -> int:
        return np.size(self.start[1])

    def arguments(self) -> dict[str, Any]:
        """Return the settings as keyword arguments of `Continuation`."""
        return {item.name: getattr(self, item.name) for item in fields(self)}


def labels(model: System, settings: Settings) -> tuple[str, ...]:
    """Return one label for each component of x."""
    label = model.labels()
    if not isinstance(label, str):
        return tuple(map(str, label))
    return tuple(f"{label}_{j}" for j in range(settings.components)) if settings.vector else (label,)


def first_knobs(model: System, settings: Settings) -> Knobs:
    """Return τ, M, σ and ds at the start of a run."""
    values = {name: _scheduled(model, settings, name, settings.start[0]) for name in ADAPTABLE}
    return Knobs(**values, ds=settings.ds)


def turned(model: System, knobs: Knobs, settings: Settings, changed: Mapping[str, Any], p: float) -> Knobs:
    """Set the knobs that do not adapt, and those just ``changed``, to their values at ``p``."""
    by_hand = [name for name in ADAPTABLE if name in changed or name not in settings.adapt]
    ds = settings.ds if "ds" in changed else min(knobs.ds, settings.ds)
    return replace(knobs, **{name: _scheduled(model, settings, name, p) for name in by_hand}, ds=ds)


def _scheduled(model: System, settings: Settings, name: str, p: float) -> Any:
    value = getattr(settings, name)
    if not callable(value):
        return value
    try:
        value = real(name, value(p))
        value = knob(model, name, round(value) if name == "M" else value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the schedule of {name} fails at p={p:g}: {error}") from error
    if name == "M":
        require_room(model, settings.n_fit * value, settings.lifting, "n_fit × M")
    return value


def scaled_tol(settings: Settings, scale: Floats, default: float) -> Floats:
    """Return the error wanted in each component of x, in scaled coordinates."""
    if settings.tol is None:
        return np.full(settings.components, default)
    return (flat((1.0, settings.tol), settings.components) / scale)[1:]
