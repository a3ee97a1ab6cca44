"""The arguments of a run, checked and with their defaults filled in.

They take one pass: each argument is checked by itself, then the defaults fill the gaps, and last the arguments are
checked against each other.
"""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._ensembles.ensemble import SURVEY_KEY, first_key, key_of
from .._methods.curves.family import Family
from .._methods.settings import ADAPTABLE, Settings
from .._methods.table import METHODS, default_method
from .._simulators.contract import (
    Vector,
    checked_start,
    first_state,
    flat,
    knob,
    periods,
    require_model,
    require_room,
    require_whole_p,
)
from .._simulators.managed import hooks_of, is_built_in, managed
from .._simulators.model import Model, States, System
from .._support.limits import numbers_in, one_of, pair, positive, real, whole

TUNABLE = (
    *ADAPTABLE,
    *("ds", "adapt", "n_fit", "lifting", "tol", "theta_target"),
    *("tau_min", "tau_max", "M_min", "M_max", "max_points", "bounds", "budget"),
)
_OPTIONAL = ("tol", "scale", "heading", "x_size", "budget")  # may stay None
_DECADES = 300  # the ratio of the bounds from which one linear step would pass over the first decade whole
_ROUNDING = 1e-12  # relative; what thousands of additions leave


def resolve(model: System, given: Mapping[str, Any], advice: Mapping[str, Any] | None = None) -> Settings:
    """Fill in what is None in ``given``, from the model's defaults and then the engine's, and check it all."""
    if not isinstance(model, Family):
        require_model(model)
    method = one_of("method", default_method(model) if given["method"] is None else given["method"], METHODS)
    stated = {name: value for name, value in given.items() if value is not None}
    start = checked_start(model, "start", given["start"])
    wanted = {"bounds": given["bounds"], **model.defaults(method), **(advice or {}), **stated}
    values: dict[str, Any] = _each_checked(model, np.size(start[1]), wanted) | {"start": start, "method": method}
    values = _defaults(model, values) | values
    low, high = values["bounds"]
    if "scale" not in stated and values["scale"] and values["log_p"] and low > 0:
        values["scale"] = values["scale"][0] / math.sqrt(low * high), values["scale"][1]
    _reconcile(model, values, stated)
    return _consistent(model, Settings(**values))


def advised(model: System, given: Mapping[str, Any], keep_start: bool) -> Settings:
    """Do as `resolve` for a new run, for which the model may know better defaults once the start and bounds are sound.

    A saved or derived run is not advised again, so it keeps its settings. Nor is one whose units the user has chosen.
    """
    plain = resolve(model, given)
    if any(given[name] is not None for name in ("scale", "sigma", "adapt", "heading", "x_size")):
        return plain
    advice = dict(model._advice(plain.method, plain.start, plain.bounds, plain.log_p))
    start = advice.pop("start", plain.start)
    return resolve(model, {**given, "start": plain.start if keep_start else start}, advice) if advice else plain


def with_first_state(
    model: System, given: Mapping[str, Any], state: Any, executor: Any
) -> tuple[dict[str, Any], dict[tuple[int, ...], States]]:
    """Give a start that is p alone the shape of x, from a state that need not be thrown away afterwards.

    A simulator that cannot be copied may be the only one that there can be. So the run's own first state is made now,
    and is returned by the key of its random stream. If the model has not said whether it can be copied, this state is
    the one on which the survey tries that, unless the simulators are to live on an ``executor``.
    """
    if not isinstance(model, Model) or np.iterable(given["start"]) or not model._has("create"):
        return dict(given), {}
    hooks = hooks_of(model)
    cannot_be_copied = hooks is not None and not hooks.copyable
    is_for_survey = hooks is None and not is_built_in(model) and state is None and executor is None
    if not (cannot_be_copied or is_for_survey):
        return dict(given), {}
    if state is not None:
        simulator = managed(model._simulator())
        x = np.asarray(simulator.restrict(simulator.adopt(state)))[0]
        return {**given, "start": (given["start"], (None,) * len(x) if x.ndim else None)}, {}
    seed = secrets.randbits(63) if given["seed"] is None else whole("seed", given["seed"], 0)
    p = checked_start(model, "start", (given["start"], None))[0]
    key = first_key((*key_of(seed), *(SURVEY_KEY if is_for_survey else (0, 0))))
    states, x = first_state(model._simulator(), p, np.random.default_rng(key))
    return {**given, "start": (p, x), "seed": seed}, {key: states}


def tuned(model: System, settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Apply the arguments of one call of ``tune``."""
    for name in changes:
        one_of("setting to tune", name, TUNABLE)
    adapt = tuple(name for name in settings.adapt if name not in changes)
    changed: dict[str, Any] = {"adapt": adapt} | _each_checked(model, settings.components, changes)
    return _consistent(model, replace(settings, **changed))


def chosen(settings: Settings, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of ``settings`` that were ``given``, and not left to a default."""
    return {name: value for name, value in settings.arguments().items() if given.get(name) is not None}


def _each_checked(model: System, components: int, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``values`` in their standard types, or refuse the first that is wrong whatever the others are."""
    checks: dict[str, Callable[[str, Any], Any]] = {
        **dict.fromkeys(ADAPTABLE, lambda name, value: value if callable(value) else knob(model, name, value)),
        **dict.fromkeys(("theta_target", "tau_min", "tau_max", "ds"), positive),
        **dict.fromkeys(("n_fit", "M_min", "M_max", "max_points"), whole),
        **dict.fromkeys(("lifting", "seed"), partial(whole, least=0)),
        **dict.fromkeys(("log_p", "conserve"), lambda name, value: bool(one_of(name, value, (True, False)))),
        **dict.fromkeys(("tol", "x_size"), partial(_per_component, components=components, check=positive)),
        "scale": partial(_pair, components=components, check=positive),
        "heading": partial(_pair, components=components, check=real),
        "direction": lambda name, value: int(one_of(name, value, (1, -1))),
        "adapt": lambda _, value: tuple(one_of("name in adapt", name, ADAPTABLE) for name in names_in(value)),
        "bounds": lambda _, value: _bounds(model, value),
        "at": lambda name, value: tuple(np.ravel(numbers_in(name, value, real)).tolist()),
        "budget": lambda _, value: checked_budget(value),
    }
    return {
        name: None if value is None and name in _OPTIONAL else checks[name](name, value)
        for name, value in values.items()
        if name in checks
    }


def _defaults(model: System, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults of the engine and of the method, some of which depend on the checked ``values``."""
    (p, x), (low, high), ds = values["start"], values["bounds"], values.get("ds", 0.04)
    tau = knob(model, "tau", 1)
    first_tau = tau if callable(values.get("tau")) else values.get("tau", tau)
    engine: dict[str, Any] = {
        **dict.fromkeys(_OPTIONAL),
        "direction": -1 if p == high else 1,
        "lifting": min(1, model.max_lifting),
        "tau": tau,
        "M": 4,
        "sigma": ds / 2,
        "adapt": values.get("adapt", ADAPTABLE),
        "n_fit": max(16, 8 * np.size(x)),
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
        "log_p": "scale" not in values and high >= _DECADES * low > 0,
        "conserve": True,
    }
    return engine | dict(METHODS[values["method"]].defaults(engine | {"first_tau": float(first_tau)}))


def _reconcile(model: System, values: dict[str, Any], chosen: Mapping[str, Any]) -> None:
    """Let a default give way where it contradicts a value that the user chose."""
    for name, kind in (("tau", float), ("M", int)):
        low, high = f"{name}_min", f"{name}_max"
        names = [n for n in (low, name, high) if not callable(values[n])]
        own = [values[n] for n in names if n in chosen]
        if low not in chosen:
            values[low] = kind(min([values[low], *own]))
        if high not in chosen:
            values[high] = kind(max([values[high], *own]))
        if name not in chosen:
            values[name] = knob(model, name, min(max(values[name], values[low]), values[high]))
        elif name in names and values[low] <= values[high] and not values[low] <= values[name] <= values[high]:
            raise ValueError(f"{name}={values[name]:g} is outside {low}={values[low]:g}, {high}={values[high]:g}")


def checked_budget(budget: Any) -> int | None:
    return None if budget is None else whole("budget", budget, 0)


def _consistent(model: System, s: Settings) -> Settings:
    """Refuse settings that contradict each other, and put those that depend on others in their standard form."""
    adapt = tuple(name for name in ADAPTABLE if name in s.adapt and not callable(getattr(s, name)))
    s = replace(s, adapt=adapt, at=_wanted_values(s.at, s.bounds))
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
    return s


def require_ensembles_fit(model: System, s: Settings) -> None:
    """Refuse settings under which an ensemble may outgrow the memory."""
    if not callable(s.M):
        require_room(model, s.n_fit * s.M, s.lifting, "n_fit × M")
    if "M" in s.adapt:
        require_room(model, s.n_fit * s.M_max, s.lifting, "n_fit × M_max")


def _bounds(model: System, value: Any) -> tuple[float, float]:
    low, high = (real("bounds", end) for end in pair("bounds", value, "(low, high)"))
    if not low < high or not math.isfinite(high - low):
        raise ValueError(f"bounds must be (low, high) with low < high, not {value!r}")
    if low <= model.parameter_limits[0] or high >= model.parameter_limits[1]:
        raise ValueError(f"bounds={value!r} must lie inside the model's range {model.parameter_limits}")
    return low, high


def _wanted_values(at: tuple[float, ...], bounds: tuple[float, float]) -> tuple[float, ...]:
    """Return ``at`` in order. A value that only rounding tells from a bound, as from ``np.arange``, is that bound."""
    slack = _ROUNDING * (bounds[1] - bounds[0])
    near = (next((end for end in bounds if abs(p - end) <= min(slack, _ROUNDING * abs(end) or slack)), p) for p in at)
    return tuple(sorted(set(near)))


def _per_component(name: str, value: Any, components: int, check: Callable[[str, Any], float]) -> Vector:
    numbers = numbers_in(name, value, check)
    if isinstance(numbers, tuple) and len(numbers) != components:
        raise ValueError(f"{name} takes one number, or one for each of the {components} components of x")
    return numbers


def _pair(name: str, value: Any, components: int, check: Callable[[str, Any], float]) -> tuple[float, Vector]:
    p, x = pair(name, value, "for (p, x)")
    return check(name, p), _per_component(name, x, components, check)


def names_in(adapt: Any) -> tuple[Any, ...]:
    """Return ``adapt`` as a tuple, also when it is a single name."""
    if isinstance(adapt, str):
        return (adapt,)
    if not np.iterable(adapt):
        raise TypeError(f"adapt must be a tuple of names from {ADAPTABLE}, not {adapt!r}")
    return tuple(adapt)
