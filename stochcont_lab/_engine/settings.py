"""The arguments of a run, checked and with their defaults filled in."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .limits import one_of, positive, real, require_memory, whole
from .model import Floats, Model

ADAPTABLE = ("tau", "M", "sigma")
TUNABLE = (
    *ADAPTABLE,
    *("ds", "adapt", "n_fit", "lifting", "tol", "theta_target"),
    *("tau_min", "tau_max", "M_min", "M_max", "max_points", "bounds"),
)
MAX_COMPONENTS = 20
_COPIES = 4  # of an ensemble that are alive at once, besides its history
_BOOKKEEPING = 2048  # bytes for each replica: its random stream, and its x in every round

Schedule = Callable[[float], float]
Vector = float | tuple[float, ...]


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

    @property
    def vector(self) -> bool:
        return isinstance(self.start[1], tuple)

    @property
    def components(self) -> int:
        return np.size(self.start[1])

    def arguments(self) -> dict[str, Any]:
        """Return the settings as keyword arguments of `Continuation`."""
        return {item.name: getattr(self, item.name) for item in fields(self)}


def flat(pair: tuple[float, Any], components: int) -> Floats:
    """Turn ``(p, x)`` into the array ``(p, x_0, x_1, ...)``."""
    return np.concatenate([[pair[0]], np.broadcast_to(pair[1], components)])


def paired(y: Floats, vector: bool) -> tuple[float, Vector]:
    """Undo `flat`."""
    return float(y[0]), tuple(y[1:].tolist()) if vector else float(y[1])


def x_limits(model: Model, components: int) -> tuple[Floats, Floats]:
    """Return the lowest and the highest value of each component of x."""
    if model.limits is None:
        return np.full(components, -np.inf), np.full(components, np.inf)
    try:
        low, high = (
            np.broadcast_to(np.array(open_end if end is None else end, dtype=float), components)
            for end, open_end in zip(model.limits, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"limits must be (low, high), each a number or {components} of them, not {model.limits!r}"
        ) from None
    if not np.all(low < high):
        raise ValueError(f"limits must have low < high, not {model.limits!r}")
    return low, high


def labels(model: Model, settings: Settings) -> tuple[str, ...]:
    """Return one label for each component of x."""
    label = model.labels()
    if not isinstance(label, str):
        return tuple(map(str, label))
    return tuple(f"{label}_{j}" for j in range(settings.components)) if settings.vector else (label,)


def knob(model: Model, name: str, value: Any) -> Any:
    """Check one value of τ, M or σ."""
    if name == "M":
        return whole(name, value)
    if name == "tau" and model.integer_tau:
        return max(1, round(positive(name, value)))
    return positive(name, value)


def require_model(model: Any) -> None:
    """Refuse anything that is not a model."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be an instance of stochcont_lab.Model, not {model!r}; "
            "wrap plain functions in FunctionModel(lift, evolve, restrict)"
        )


def require_room(model: Model, replicas: int, lifting: int, what: str) -> None:
    """Refuse an ensemble that cannot fit in memory."""
    each = model.replica_bytes() * (_COPIES + lifting) + _BOOKKEEPING
    require_memory(f"an ensemble of {what} = {replicas} replicas", replicas * each)


def checked_point(model: Model, name: str, value: Any) -> tuple[float, Vector]:
    """Check that ``value`` is a ``(p, x)`` at which the model can be called."""
    p, x = _pair(name, value, "(p, x)")
    p, x = real(f"the p of {name}", p), _numbers(f"the x of {name}", x, real)
    count = np.size(x)
    if not 1 <= count <= MAX_COMPONENTS:
        raise ValueError(f"the x of {name} has {count} components; it may have 1 to {MAX_COMPONENTS}")
    if not isinstance(model.labels(), str) and len(model.labels()) != count:
        raise ValueError(f"the x of {name} has {count} components, but the model observes {model.labels()!r}")
    if not model.parameter_limits[0] < p < model.parameter_limits[1]:
        raise ValueError(f"the p of {name}, {p:g}, is outside the model's range {model.parameter_limits}")
    low, high = x_limits(model, count)
    if np.any(x < low) or np.any(x > high):
        raise ValueError(f"the x of {name}, {x}, is outside the model's limits {model.limits}")
    return p, x


def resolve(model: Model, given: Mapping[str, Any]) -> Settings:
    """Fill in what is None in ``given``, from the model's defaults and then the engine's, and check it all."""
    require_model(model)
    method = one_of("method", given["method"], ("settled", "paper"))
    chosen = {name: value for name, value in given.items() if value is not None}
    values = {**model.defaults(method), **chosen}
    start = checked_point(model, "start", given["start"])
    bounds = _bounds(model, given["bounds"])
    ds = positive("ds", values.get("ds", 0.04))
    settled = method == "settled"
    fallback: dict[str, Any] = {
        "direction": -1 if start[0] == bounds[1] else 1,
        "lifting": min(1, model.max_lifting),
        "tau": 1,
        "M": 4,
        "sigma": ds / 40 if settled else ds / 2,
        "adapt": ADAPTABLE,
        "n_fit": max(16, 8 * np.size(start[1])),
        "theta_target": 1.0,
        "M_min": 4,
        "M_max": 128 if settled else 256,
        "max_points": 2000,
        "at": (),
        "seed": secrets.randbits(63),
    }
    if "sigma" not in chosen and "sigma" not in names_in(values.get("adapt", ADAPTABLE)):
        fallback["sigma"] = ds / 2
    values = dict.fromkeys(("tol", "scale", "heading")) | fallback | values
    values |= {"start": start, "bounds": bounds, "ds": ds}
    first_tau = knob(model, "tau", 1 if callable(values["tau"]) else values["tau"])
    values = {"tau_min": first_tau * 1e-6, "tau_max": first_tau * (1e4 if settled else 100)} | values
    _reconcile(values, chosen)
    return _checked(model, Settings(**values))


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
        n_fit=whole("n_fit", s.n_fit, 3),
        theta_target=positive("theta_target", s.theta_target),
        tau_min=positive("tau_min", s.tau_min),
        tau_max=positive("tau_max", s.tau_max),
        M_min=whole("M_min", s.M_min),
        M_max=whole("M_max", s.M_max),
        ds=positive("ds", s.ds),
        max_points=whole("max_points", s.max_points),
        tol=None if s.tol is None else _per_component("tol", s.tol, s.components, positive),
        scale=_optional_pair("scale", s.scale, s.components, positive),
        heading=_optional_pair("heading", s.heading, s.components, real),
        at=tuple(sorted(set(np.ravel(_numbers("at", s.at, real)).tolist()))),
        seed=whole("seed", s.seed, 0),
    )
    _require_consistent(model, s)
    return s


def _require_consistent(model: Model, s: Settings) -> None:
    low, high = s.bounds
    if not low <= s.start[0] <= high:
        raise ValueError(f"start has p={s.start[0]:g}, outside bounds={s.bounds}")
    if s.heading is None and s.start[0] == (high if s.direction > 0 else low):
        raise ValueError(f"direction={s.direction:+d} leaves bounds={s.bounds} at once from start p={s.start[0]:g}")
    if s.heading is not None and not flat(s.heading, s.components).any():
        raise ValueError("heading must not be zero")
    if outside := [p for p in s.at if not low <= p <= high]:
        raise ValueError(f"at holds p={outside[0]:g}, outside bounds={s.bounds}")
    if s.tau_min > s.tau_max or s.M_min > s.M_max:
        name = "tau" if s.tau_min > s.tau_max else "M"
        raise ValueError(f"{name}_min must not exceed {name}_max")
    if s.lifting > model.max_lifting:
        have = f"up to order {model.max_lifting:g}" if model.max_lifting else "only if it is given relift"
        raise ValueError(f"lifting={s.lifting} is not available: this model has structure lifting {have}")
    if s.method == "paper" and s.vector:
        raise ValueError('method="paper" follows a scalar observable only; use method="settled" for a vector')
    if s.method == "settled" and s.n_fit < s.components + 4:
        raise ValueError(f"n_fit must be at least {s.components + 4} to give a Jacobian with errors, not {s.n_fit}")
    if not callable(s.M):
        require_room(model, s.n_fit * s.M, s.lifting, "n_fit × M")
    if "M" in s.adapt:
        require_room(model, s.n_fit * s.M_max, s.lifting, "n_fit × M_max")


def _bounds(model: Model, value: Any) -> tuple[float, float]:
    low, high = (real("bounds", end) for end in _pair("bounds", value, "(low, high)"))
    if not low < high or not math.isfinite(high - low):
        raise ValueError(f"bounds must be (low, high) with low < high, not {value!r}")
    if low <= model.parameter_limits[0] or high >= model.parameter_limits[1]:
        raise ValueError(f"bounds={value!r} must lie inside the model's range {model.parameter_limits}")
    return low, high


def _pair(name: str, value: Any, form: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair {form}, not {value!r}") from None
    return first, second


def _numbers(name: str, value: Any, check: Callable[[str, Any], float]) -> Vector:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str) or not np.iterable(value):
        return check(name, value)
    return tuple(check(name, item) for item in value)


def _per_component(name: str, value: Any, components: int, check: Callable[[str, Any], float]) -> Vector:
    numbers = _numbers(name, value, check)
    if isinstance(numbers, tuple) and len(numbers) != components:
        raise ValueError(f"{name} takes one number, or one for each of the {components} components of x")
    return numbers


def _optional_pair(
    name: str, value: Any, components: int, check: Callable[[str, Any], float]
) -> tuple[float, Vector] | None:
    if value is None:
        return None
    p, x = _pair(name, value, "for (p, x)")
    return check(name, p), _per_component(name, x, components, check)


def names_in(adapt: Any) -> tuple[Any, ...]:
    """Return ``adapt`` as a tuple, also when it is a single name."""
    if isinstance(adapt, str):
        return (adapt,)
    if not np.iterable(adapt):
        raise TypeError(f"adapt must be a tuple of names from {ADAPTABLE}, not {adapt!r}")
    return tuple(adapt)
