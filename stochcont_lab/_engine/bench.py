"""The working state of the point in progress."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .ensemble import Ensembles, Outcome
from .events import Adjustment, Steps
from .limits import real
from .model import Floats, Model, States
from .node import Memory, Node
from .scaling import first_scale
from .settings import ADAPTABLE, Knobs, Settings, flat, knob, require_room, tuned, x_limits


def first_knobs(model: Model, settings: Settings) -> Knobs:
    """Return τ, M, σ and ds at the start of a run."""
    values = {name: _scheduled(model, settings, name, settings.start[0]) for name in ADAPTABLE}
    return Knobs(**values, ds=settings.ds)


def turned(model: Model, knobs: Knobs, settings: Settings, changed: Mapping[str, Any], p: float) -> Knobs:
    """Set the knobs that do not adapt, and those just ``changed``, to their values at ``p``."""
    by_hand = [name for name in ADAPTABLE if name in changed or name not in settings.adapt]
    ds = settings.ds if "ds" in changed else min(knobs.ds, settings.ds)
    return replace(knobs, **{name: _scheduled(model, settings, name, p) for name in by_hand}, ds=ds)


def _scheduled(model: Model, settings: Settings, name: str, p: float) -> Any:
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


class Bench:
    """Everything that a predictor and a corrector work with. It is thrown away if the point is abandoned.

    ``tunings`` is called before each cloud, and returns the changes that the user has made since the last call.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        nodes: Sequence[Node],
        history: Sequence[States],
        ensembles: Ensembles,
        tunings: Callable[[], Sequence[Mapping[str, Any]]],
    ) -> None:
        self.model, self.settings, self.nodes, self.history = model, settings, nodes, tuple(history)
        self.ensembles, self._tunings = ensembles, tunings
        self.knobs = nodes[-1].knobs if nodes else first_knobs(model, settings)
        self.scale = nodes[-1].scale if nodes else first_scale(model, settings)
        self.memory = nodes[-1].memory if nodes else Memory()
        self.latest: Outcome | None = None
        self._limits = x_limits(model, settings.components)

    @property
    def low(self) -> Floats:
        """The least ``(p, x_0, ...)`` at which the model may be called."""
        return np.append(self.settings.bounds[0], self._limits[0])

    @property
    def high(self) -> Floats:
        """The greatest ``(p, x_0, ...)`` at which the model may be called."""
        return np.append(self.settings.bounds[1], self._limits[1])

    @property
    def replicas(self) -> int:
        return self.settings.n_fit * self.knobs.M

    def clip(self, y: Floats) -> Floats:
        return np.clip(y, self.low, self.high)

    def on_limit(self, x: Floats) -> NDArray[np.bool_]:
        """Tell which components of ``x``, or of each of its rows, lie exactly on a limit."""
        return (x == self._limits[0]) | (x == self._limits[1])

    def tol(self, default: float) -> Floats:
        """Return the error wanted in each component of x, in scaled coordinates."""
        if self.settings.tol is None:
            return np.full(self.settings.components, default)
        return (flat((1.0, self.settings.tol), self.settings.components) / self.scale)[1:]

    def listen(self, p: float) -> None:
        """Take up the user's changes, and the schedules' values at ``p``."""
        changed: dict[str, Any] = {}
        for changes in self._tunings():
            self.settings = tuned(self.model, self.settings, changes)
            changed |= changes
        self.knobs = turned(self.model, self.knobs, self.settings, changed, p)

    def allowed(self, name: str, wanted: float) -> Any:
        """Return the value nearest to ``wanted`` that the knob ``name`` may adapt to."""
        s = self.settings
        if name in ADAPTABLE and name not in s.adapt:
            return getattr(self.knobs, name)
        if name == "M":
            return math.ceil(min(max(wanted, s.M_min), s.M_max))
        if name == "tau":
            wanted = min(max(wanted, s.tau_min), s.tau_max)
        return knob(self.model, name, wanted)

    def adjust(self, name: str, wanted: float, reason: str) -> Steps[bool]:
        """Move a knob towards ``wanted`` as far as allowed, and return whether it moved."""
        value = self.allowed(name, wanted)
        if value == getattr(self.knobs, name):
            return False
        self.knobs = replace(self.knobs, **{name: value})
        yield Adjustment(name, value, reason)
        return True

    def remember(self, **values: float) -> None:
        self.memory = replace(self.memory, **values)

    def lift(self, activity: str, y: Floats, legs: Sequence[float], newest: States | None = None) -> Steps[Outcome]:
        """Lift at the rows of ``y`` in the run's order of lifting, and evolve for each of ``legs``.

        ``newest`` are final states from within this point, which go ahead of the history.
        """
        past = self.history if newest is None else (newest, *self.history)
        order = self.settings.lifting
        history = past[:order] if order else None
        self.latest = yield from self.ensembles.from_lifting(activity, self.clip(y), history, legs)
        return self.latest

    def go_on(self, activity: str, p: float, states: States, legs: Sequence[float]) -> Steps[Outcome]:
        """Evolve ``states`` further with no lifting."""
        self.latest = yield from self.ensembles.from_states(activity, p, states, legs)
        return self.latest
