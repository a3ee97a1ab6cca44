"""Checks of what a model is called with: points ``(p, x)``, times, and the size of an ensemble."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._support.limits import numbers_in, pair, positive, real, require_memory, whole
from .managed import managed
from .model import Floats, Model, ModelError, States, System
from .records import require_record_names

MAX_COMPONENTS = 20
_COPIES = 4  # of an ensemble that are alive at once, besides its history
_BOOKKEEPING = 2048  # bytes for each replica: its random stream, and its x in every round

Vector = float | tuple[float, ...]


def flat(pair: tuple[float, Any], components: int) -> Floats:
    """Turn ``(p, x)`` into the array ``(p, x_0, x_1, ...)``. An unknown component, None, becomes NaN."""
    return np.concatenate([[pair[0]], np.broadcast_to(np.array(pair[1], dtype=float), components)])


def paired(y: Floats, vector: bool) -> tuple[float, Vector]:
    """Undo `flat`."""
    return float(y[0]), tuple(y[1:].tolist()) if vector else float(y[1])


def periods(model: System, components: int) -> Floats:
    """Return the period of each component of x, or 0 if it is no angle."""
    given: Any = (
        model.period if np.iterable(model.period) and not isinstance(model.period, str) else [model.period] * components
    )
    if len(given) != components:
        raise ValueError(f"period takes one number, or a number or None for each of the {components} components of x")
    return np.array([0.0 if period is None else positive("period", period) for period in given])


def x_limits(model: System, components: int) -> tuple[Floats, Floats]:
    """Return the lowest and the highest value of each component of x. An angle has neither."""
    low, high = declared_limits(model, components)
    angle = periods(model, components) > 0
    return np.where(angle, -np.inf, low), np.where(angle, np.inf, high)


def declared_limits(model: System, components: int) -> tuple[Floats, Floats]:
    """Return the model's ``limits`` for each component of x."""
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


def knob(model: System, name: str, value: Any) -> Any:
    """Check one value of τ, M or σ."""
    if name == "M":
        return whole(name, value)
    if name == "tau" and model.integer_tau:
        return max(1, round(positive(name, value)))
    return positive(name, value)


def require_whole_p(model: System, name: str, values: Any) -> None:
    """Refuse a fraction among ``values`` of p, if the model takes only whole numbers."""
    if model.integer_p and np.any(np.mod(values, 1)):
        raise ValueError(f"{name} must be whole, not {values!r}: the model has integer_p=True")


def require_model(model: Any) -> None:
    """Refuse anything that is not a model."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be an instance of stochcont_lab.Model, not {model!r}; "
            "wrap plain functions in FunctionModel(initial=..., evolve=..., restrict=...)"
        )
    if not (model._has("create") or model._has("lift")):
        raise TypeError(f"{type(model).__name__} cannot make a state: it must implement create or lift")
    require_record_names(model.record_names)


def require_room(model: System, replicas: int, lifting: int, what: str) -> None:
    """Refuse an ensemble that cannot fit in memory."""
    each = model.replica_bytes() * (_COPIES + lifting) + _BOOKKEEPING
    require_memory(f"an ensemble of {what} = {replicas} replicas", replicas * each)


def checked_point(model: System, name: str, value: Any) -> tuple[float, Vector]:
    """Check that ``value`` is a ``(p, x)`` at which the model can be called."""
    p, x = pair(name, value, "(p, x)")
    p, x = real(f"the p of {name}", p), numbers_in(f"the x of {name}", x, real)
    _require_components(model, f"the x of {name}", count := np.size(x))
    _require_in_range(model, name, p)
    low, high = x_limits(model, count)
    if np.any(x < low) or np.any(x > high):
        raise ValueError(f"the x of {name}, {x}, is outside the model's limits {model.limits}")
    return p, x


def checked_start(model: System, name: str, value: Any) -> tuple[float, Any]:
    """Check a ``(p, x)``, or a p alone. Its x is then None, or as many Nones as the model observes."""
    p, x = pair(name, value, "(p, x), or p alone") if np.iterable(value) else (value, ())
    unknown = x is None or (isinstance(x, tuple) and all(part is None for part in x) and (x or not np.iterable(value)))
    if not unknown:
        return checked_point(model, name, value)
    p = real(name, p)
    if not model._has("create"):
        raise TypeError(f"{name} must be a pair (p, x), not {value!r}: only a model with initial= can do without x")
    _require_in_range(model, name, p)
    return p, first_state(model._simulator(), p, np.random.default_rng(0))[1] if x == () else x


def first_state(model: Model, p: float, rng: np.random.Generator) -> tuple[States, tuple[None, ...] | None]:
    """Make one state. Return it, and an x that has None for each number that the model observes."""
    step, model = "initial", managed(model)
    try:
        states = model.create(np.rint([p]) if model.integer_p else np.array([p]), rng)
        step = "restrict"
        shape = np.array(model.restrict(states), dtype=float).shape
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"the model's {step} raised {error!r} at p={p:.6g}") from error
    if len(states) != 1:
        raise ModelError(f"initial must return one state for each p on its first axis, and gave {len(states)} for one")
    if shape[:1] != (1,):
        raise ModelError(f"restrict must keep the first axis, which counts the replicas, and gave {shape} for one")
    if len(shape) > 2:
        raise ModelError(f"restrict must give a number or a vector for each state, not the shape {shape[1:]}")
    _require_components(model, "what restrict returns", math.prod(shape))
    return states, (None,) * shape[1] if shape[1:] else None


def _require_components(model: System, what: str, count: int) -> None:
    if not 1 <= count <= MAX_COMPONENTS:
        raise ValueError(f"{what} has {count} components; it may have 1 to {MAX_COMPONENTS}")
    if not isinstance(model.labels(), str) and len(model.labels()) != count:
        raise ValueError(f"{what} has {count} components, but the model observes {model.labels()!r}")


def _require_in_range(model: System, name: str, p: float) -> None:
    if not model.parameter_limits[0] < p < model.parameter_limits[1]:
        raise ValueError(f"the p of {name}, {p:g}, is outside the model's range {model.parameter_limits}")
