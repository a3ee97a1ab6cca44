"""Plain simulation, as a table."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from .._ensembles.dispatch import Dispatcher
from .._ensembles.ensemble import Ensembles, key_of
from .._results.events import result_of
from .._simulators.contract import MAX_COMPONENTS, checked_start, flat, require_model, require_room, require_whole_p
from .._simulators.model import Model
from .._support.limits import real, require_memory, whole

_SWEEP_STEPS = 500  # the fewest values of p in a sweep, however few times are asked for
_ROW_BYTES = 200  # for each number in the table, with the lists that gather it


def simulate(
    model: Model,
    p: float | Callable[[float], float] | None,
    times: ArrayLike,
    x: Any = None,
    replicas: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> pd.DataFrame:
    """Run the simulator with no feedback, and measure it at given times.

    Parameters
    ----------
    model
        The simulator.
    p
        A number, or a function of time for a sweep. A sweep moves p in at least 500 small steps, or from one
        whole number to the next if the model has ``integer_p``. None takes a network's own value.
    times
        When to measure, in ascending order. The simulation starts at time 0.
    x
        Where to lift the first states. By default the model makes its own.
    replicas
        How many independent simulations to run.
    seed, workers, executor
        As in `Continuation`.

    Returns
    -------
    pandas.DataFrame
        A row for each replica and time: ``replica``, ``t``, ``p``, and ``x`` or ``x_0``, ``x_1``, ...

    Examples
    --------
    >>> def evolve(x, p, tau, rng):  # x relaxes to p
    ...     return p + (x - p) * np.exp(-tau) + 0.01 * rng.standard_normal()
    >>> model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x)
    >>> scl.simulate(model, p=2, times=[0, 10], x=1, seed=1).x.round(1).tolist()
    [1.0, 2.0]
    """
    require_model(model)
    t, replicas = _times(times, model.integer_tau), whole("replicas", replicas)
    own = getattr(model, "_own_p", lambda: None)()
    if unparametrised := own is not None and math.isnan(own):
        if p is not None:
            raise ValueError("this network has no parameter, so p must be None; or name one with parameter=")
        p = 0.0
    elif (p := own if p is None else p) is None:
        raise TypeError("p must be a number or a function of time, since this model has no value of its own")
    if callable(p) and model.embodies_p:
        raise ValueError(f"the state of {type(model).__name__} embodies {model.parameter}, so it cannot be swept")
    if not model._has("create" if x is None else "lift"):
        raise ValueError(
            "this model has no initial, so give x" if x is None else "this model has no lift, so leave x out"
        )

    def p_at(time: float) -> float:
        value = real("p", p(time) if callable(p) else p)
        value = float(round(value)) if model.integer_p and callable(p) else value
        require_whole_p(model, "p", value)
        if not model.parameter_limits[0] < value < model.parameter_limits[1]:
            raise ValueError(f"p={value:g} is outside the model's range {model.parameter_limits}")
        return value

    # Only continuation is limited in how many numbers it observes.
    many = x is None and not isinstance(labels := model.labels(), str) and len(labels) > MAX_COMPONENTS
    start = p_at(0) if x is None else (p_at(0), x)
    first: Any = (p_at(0), (None,) * len(model.labels())) if many else checked_start(model, "start", start)
    shape = np.shape(first[1])
    stops = _stops(t, model.integer_tau) if callable(p) else t
    require_room(model, replicas, 0, "replicas")
    require_memory(
        f"a table of {replicas} × {len(t)} rows", _ROW_BYTES * replicas * len(stops) * (1 + math.prod(shape) / 4)
    )
    legs = np.diff(stops, prepend=0)
    sweep = [p_at(time) for time in (stops - legs / 2).tolist()] if callable(p) else []
    columns = {"replica": np.repeat(np.arange(replicas), len(t)), "t": np.tile(t, replicas)}
    columns["p"] = np.tile([math.nan if unparametrised else p_at(time) for time in t.tolist()], replicas)

    key = key_of(None if seed is None else whole("seed", seed, 0))
    ensembles = Ensembles(dispatcher := Dispatcher(model, workers, executor), key, shape)
    if x is None:
        made = ensembles.from_nothing("", first[0], replicas)
    else:
        made = ensembles.from_lifting("", np.tile(flat(first, math.prod(shape)), (replicas, 1)), None, [0])
    with dispatcher.keeper:
        outcome = result_of(ensembles.from_states("", first[0], result_of(made).states, legs.tolist(), sweep))
    measured = outcome.x[np.searchsorted(stops, t)].swapaxes(0, 1).reshape(replicas * len(t), -1)
    names = [f"x_{j}" for j in range(shape[0])] if shape else ["x"]
    return pd.DataFrame(columns | dict(zip(names, measured.T, strict=True)))


def _times(times: ArrayLike, integer: bool) -> NDArray[Any]:
    try:
        t = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        raise TypeError(f"times must be numbers, not {times!r}") from None
    if t.ndim != 1 or not len(t) or not np.isfinite(t).all() or np.any(np.diff(t, prepend=0) < 0):
        raise ValueError("times must be a list of finite times from 0 on, in ascending order")
    if integer and np.any(np.abs(t - np.rint(t)) > 1e-9):
        raise ValueError("times must be whole numbers, since the model counts steps")
    return np.rint(t).astype(np.int64) if integer else t


def _stops(t: NDArray[Any], integer: bool) -> NDArray[Any]:
    """Return ``t`` with more times in between, so that a sweep is smooth."""
    edges = np.union1d(0 * t[:1], t)
    parts = np.ceil(np.diff(edges) * _SWEEP_STEPS / (edges[-1] or 1) - 1e-6).clip(1).astype(int)
    between = [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(edges[:-1], edges[1:], parts, strict=True)]
    stops = np.concatenate([*between, edges])
    return np.unique(np.rint(stops).astype(np.int64) if integer else stops)
