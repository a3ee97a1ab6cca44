"""The arguments of a run, checked and with their defaults filled in."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._limits import numbers_in, one_of, pair, positive, real, whole
from .._methods.settings import ADAPTABLE, Settings
from .._methods.table import METHODS, default_method
from .._simulators.contract import (
    Vector,
    checked_start,
    flat,
    knob,
    periods,
    require_model,
    require_room,
    require_whole_p,
)
from .._simulators.model import Model

TUNABLE = (
    *ADAPTABLE,
    *("ds", "adapt", "n_fit", "lifting", "tol", "theta_target"),
    *("tau_min", "tau_max", "M_min", "M_max", "max_points", "bounds", "budget"),
)
_DECADES = 300  # the ratio of the bounds from which one linear step would pass over the first decade whole
_ROUNDING = 1e-12  # relative; what thousands of additions leave


def resolve(model: Model, given: Mapping[str, Any]) -> Settings:
    """Fill in what is None in ``given``, from the model's defaults and then the engine's, and check it all."""
    require_model(model)
    method = one_of("method", default_method(model) if given["method"] is None else given["method"], METHODS)
    stated = {name: value for name, value in given.items() if value is not None}
    values = {**model.defaults(method), **stated}
    start = checked_start(model, "start", given["start"])
    bounds = _bounds(model, given["bounds"])
    tau = values.get("tau", 1)
    first_tau = knob(model, "tau", 1 if callable(tau) else tau)
    ds, adapt = positive("ds", values.get("ds", 0.04)), names_in(values.get("adapt", ADAPTABLE))
    fallback: dict[str, Any] = {
        "direction": -1 if start[0] == bounds[1] else 1,
        "lifting": min(1, model.max_lifting),
        "tau": 1,
        "M": 4,
        "sigma": ds / 2,
        "adapt": adapt,
        "n_fit": max(16, 8 * np.size(start[1])),
        "theta_target": 1.0,
        "tau_min": first_tau * 1e-6,
        "tau_max": first_tau * 1e4,
        "M_min": 4,
        "M_max": 128,
        "ds": ds,
        "max_points": 2000,
        "at": (),
        "seed": secrets.randbits(63),
        # A scale of p that was given is a linear one.
        "log_p": "scale" not in values and bounds[1] >= _DECADES * bounds[0] > 0,
        "conserve": True,
    }
    own = METHODS[method].defaults(fallback | {"first_tau": first_tau})
    values = dict.fromkeys(("tol", "scale", "heading", "x_size", "budget")) | fallback | dict(own) | values
    values |= {"start": start, "bounds": bounds, "method": method, "adapt": adapt}
    if "scale" not in stated and values["scale"] and values["log_p"] and bounds[0] > 0:
        values["scale"] = values["scale"][0] / math.sqrt(bounds[0] * bounds[1]), values["scale"][1]
    _reconcile(values, stated)
    return _checked(model, Settings(**values))


def chosen(settings: Settings, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of ``settings`` that were ``given``, and not left to a default."""
    return {name: value for name, value in settings.arguments().items() if given.get(name) is not None}


def tuned(model: Model, settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Apply the arguments of one call of ``tune``."""
    for name in changes:
        one_of("setting to tune", name, TUNABLE)
    adapt = changes.get("adapt", tuple(name for name in settings.adapt if name not in changes))
    return _checked(model, replace(settings, **{**changes, "adapt": adapt}))


def _reconcile(values: dict[str, Any], chosen: Mapping[str, Any]) -> None:
    """Let a default give way where it contradicts a value that the user chose."""
    for name in ("tau", "M"):
        low, high = f"{name}_min", f"{name}_max"
        names = [n for n in (low, name, high) if not callable(values[n])]
        for n in names:
            values[n] = whole(n, values[n]) if name == "M" else positive(n, values[n])
        own = [values[n] for n in names if n in chosen]
        if low not in chosen:
            values[low] = min([values[low], *own])
        if high not in chosen:
            values[high] = max([values[high], *own])
        if name not in chosen:
            values[name] = min(max(values[name], values[low]), values[high])
        elif name in names and values[low] <= values[high] and not values[low] <= values[name] <= values[high]:
            raise ValueError(f"{name}={values[name]:g} is outside {low}={values[low]:g}, {high}={values[high]:g}")


def _checked(model: Model, s: Settings) -> Settings:
    knobs = {name: getattr(s, name) for name in ADAPTABLE}
    knobs = {name: value if callable(value) else knob(model, name, value) for name, value in knobs.items()}
    adapt = [one_of("name in adapt", name, ADAPTABLE) for name in names_in(s.adapt)]
    s = replace(
        s,
        **knobs,
        adapt=tuple(name for name in ADAPTABLE if name in adapt and not callable(knobs[name])),
        bounds=_bounds(model, s.bounds),
        direction=int(one_of("direction", s.direction, (1, -1))),
        lifting=whole("lifting", s.lifting, 0),
        n_fit=whole("n_fit", s.n_fit),
        theta_target=positive("theta_target", s.theta_target),
        tau_min=positive("tau_min", s.tau_min),
        tau_max=positive("tau_max", s.tau_max),
        M_min=whole("M_min", s.M_min),
        M_max=whole("M_max", s.M_max),
        ds=positive("ds", s.ds),
        max_points=whole("max_points", s.max_points),
        budget=checked_budget(s.budget),
        tol=None if s.tol is None else _per_component("tol", s.tol, s.components, positive),
        x_size=None if s.x_size is None else _per_component("x_size", s.x_size, s.components, positive),
        scale=_optional_pair("scale", s.scale, s.components, positive),
        heading=_optional_pair("heading", s.heading, s.components, real),
        at=_wanted_values(s.at, _bounds(model, s.bounds)),
        seed=whole("seed", s.seed, 0),
        log_p=bool(one_of("log_p", s.log_p, (True, False))),
        conserve=bool(one_of("conserve", s.conserve, (True, False))),
    )
    _require_consistent(model, s)
    return s


def checked_budget(budget: Any) -> int | None:
    return None if budget is None else whole("budget", budget, 0)


def _require_consistent(model: Model, s: Settings) -> None:
    METHODS[s.method].check(model, s)
    low, high = s.bounds
    if s.log_p and low <= 0:
        raise ValueError(f"bounds={s.bounds} must be positive for a run in log p; one with log_p=False can go further")
    require_whole_p(model, "bounds", s.bounds)
    if s.heading is None:
        require_whole_p(model, "the p of start", s.start[0])
    periods(model, s.components)
    if not low <= s.start[0] <= high:
        raise ValueError(f"start has p={s.start[0]:g}, outside bounds={s.bounds}")
    if s.heading is None and s.start[0] == (high if s.direction > 0 else low):
        raise ValueError(f"direction={s.direction:+d} leaves bounds={s.bounds} at once from start p={s.start[0]:g}")
    if s.heading is not None and not flat(s.heading, s.components).any():
        raise ValueError("heading must not be zero")
    if outside := [p for p in s.at if not low <= p <= high]:
        raise ValueError(f"at holds p={outside[0]!r}, outside bounds={s.bounds}")
    if s.tau_min > s.tau_max or s.M_min > s.M_max:
        name = "tau" if s.tau_min > s.tau_max else "M"
        raise ValueError(f"{name}_min must not exceed {name}_max")
    if s.lifting > model.max_lifting:
        have = f"up to order {model.max_lifting:g}" if model.max_lifting else "only if it is given relift"
        raise ValueError(f"lifting={s.lifting} is not available: this model has structure lifting {have}")
    require_ensembles_fit(model, s)


def require_ensembles_fit(model: Model, s: Settings) -> None:
    """Refuse settings under which an ensemble may outgrow the memory."""
    if not callable(s.M):
        require_room(model, s.n_fit * s.M, s.lifting, "n_fit × M")
    if "M" in s.adapt:
        require_room(model, s.n_fit * s.M_max, s.lifting, "n_fit × M_max")


def _bounds(model: Model, value: Any) -> tuple[float, float]:
    low, high = (real("bounds", end) for end in pair("bounds", value, "(low, high)"))
    if not low < high or not math.isfinite(high - low):
        raise ValueError(f"bounds must be (low, high) with low < high, not {value!r}")
    if low <= model.parameter_limits[0] or high >= model.parameter_limits[1]:
        raise ValueError(f"bounds={value!r} must lie inside the model's range {model.parameter_limits}")
    return low, high


def _wanted_values(at: Any, bounds: tuple[float, float]) -> tuple[float, ...]:
    """Return ``at`` in order. A value that only rounding tells from a bound, as from ``np.arange``, is that bound."""
    values = np.ravel(numbers_in("at", at, real)).tolist()
    slack = _ROUNDING * (bounds[1] - bounds[0])
    near = (
        next((end for end in bounds if abs(p - end) <= min(slack, _ROUNDING * abs(end) or slack)), p) for p in values
    )
    return tuple(sorted(set(near)))


def _per_component(name: str, value: Any, components: int, check: Callable[[str, Any], float]) -> Vector:
    numbers = numbers_in(name, value, check)
    if isinstance(numbers, tuple) and len(numbers) != components:
        raise ValueError(f"{name} takes one number, or one for each of the {components} components of x")
    return numbers


def _optional_pair(
    name: str, value: Any, components: int, check: Callable[[str, Any], float]
) -> tuple[float, Vector] | None:
    if value is None:
        return None
    p, x = pair(name, value, "for (p, x)")
    return check(name, p), _per_component(name, x, components, check)


def names_in(adapt: Any) -> tuple[Any, ...]:
    """Return ``adapt`` as a tuple, also when it is a single name."""
    if isinstance(adapt, str):
        return (adapt,)
    if not np.iterable(adapt):
        raise TypeError(f"adapt must be a tuple of names from {ADAPTABLE}, not {adapt!r}")
    return tuple(adapt)
