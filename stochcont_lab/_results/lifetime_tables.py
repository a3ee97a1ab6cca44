"""What follows from several lifetimes: where two are equal, where one equals a given time, and the landscape."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from .._estimation.smoothing import zero
from .lifetime import Lifetime

_FLANK = 3  # values to each side of a crossing, which show its slope and its curvature


def table(rows: Sequence[Lifetime], components: int | None, named: bool) -> pd.DataFrame:
    """Return a row for each lifetime. ``components`` is None unless x is a vector."""
    x, until = ([name] if components is None else [f"{name}_{j}" for j in range(components)] for name in ("x", "until"))
    values = [[q.p, *np.ravel(q.x), *np.ravel(q.until), q.lifetime, q.log_se, q.status, q.simulated] for q in rows]
    frame = pd.DataFrame(values, columns=["p", *x, *until, "lifetime", "log_se", "status", "simulated"])
    return frame.assign(branch=[q.branch for q in rows]) if named else frame


def series(rows: Sequence[Lifetime]) -> list[list[Lifetime]]:
    """Return the finite lifetimes of each state in the order of p."""
    known = sorted((q for q in rows if math.isfinite(q.lifetime)), key=lambda q: (q._stretch, q.p))
    return [list(own) for _, own in itertools.groupby(known, lambda q: q._stretch)]


def _sound(rows: Sequence[Lifetime]) -> list[list[Lifetime]]:
    return series([q for q in rows if q.status == "ok"])


def _crossings(rows: Sequence[tuple[float, float, float]], log_p: bool) -> Iterator[tuple[float, float]]:
    """Yield each p at which the values of rows ``(p, value, se)`` pass through zero, and its error."""
    p, values, se = np.reshape(rows, (-1, 3)).T
    u, last = np.log(p) if log_p else p, -math.inf
    for i in np.flatnonzero((values[:-1] > 0) != (values[1:] > 0)):
        near, sense = slice(max(i + 1 - _FLANK, 0), i + 1 + _FLANK), math.copysign(1, values[i + 1] - values[i])
        found = zero(u[near], sense * values[near], se[near], u[near][0], u[near][-1])
        if found.u - last > 3 * found.u_se:  # or noise has made several changes of sign out of one
            yield (math.exp(found.u), math.exp(found.u) * found.u_se) if log_p else (found.u, found.u_se)
        last = found.u


def coexistence(rows: Sequence[Lifetime], log_p: bool) -> list[tuple[float, float]]:
    """Return each p, with its error, at which two states last equally long."""
    found: list[tuple[float, float]] = []
    for one, other in itertools.combinations(_sound(rows), 2):
        pairs = ((a, b) for a in one for b in other if a.p == b.p)
        gaps = [(a.p, math.log(a.lifetime / b.lifetime), math.hypot(a.log_se, b.log_se)) for a, b in pairs]
        found += _crossings(gaps, log_p)
    return sorted(found)


def tipping(rows: Sequence[Lifetime], time: float, log_p: bool) -> list[tuple[float, float, float, str]]:
    """Return each p at which a state lasts for ``time``: p, its error, the state's x there, and its branch."""
    return [
        (p, se, _x_at(p, own), min(own, key=lambda q: abs(q.p - p)).branch)
        for own in _sound(rows)
        for p, se in _crossings([(q.p, math.log(q.lifetime / time), q.log_se) for q in own], log_p)
    ]


def _x_at(p: float, own: Sequence[Lifetime]) -> float:
    x = np.array([np.ravel(q.x) for q in own])
    values = tuple(float(np.interp(p, [q.p for q in own], column)) for column in x.T)
    return values if np.ndim(own[0].x) else values[0]  # type: ignore[return-value]


def landscape(rows: Sequence[Lifetime]) -> pd.DataFrame:
    """Return −ln of the stationary density of x, from the states at one p.

    The simulator spends a share of its time on each state that is in proportion to the lifetime, counted until it
    reaches the other. So the density is the sum of theirs with those weights.
    """
    tables = [np.reshape(q._density, (-1, 3)) for q in rows]
    x = np.unique(np.round(np.concatenate([own[:, 0] for own in tables]), 12))
    times = np.array([q.lifetime for q in rows]) if len(rows) > 1 else np.ones(1)
    parts, errors = (
        np.array([np.interp(x, own[:, 0], own[:, j], 0, 0) for own in _padded(tables)]) * (times / times.max())[:, None]
        for j in (1, 2)
    )
    density = parts.sum(axis=0)
    peak, shares = np.argmax(density), parts / density
    of_times = (shares - shares[:, [peak]]) * np.nan_to_num([[q.log_se] for q in rows])
    relative = np.linalg.norm(errors / density, axis=0)
    se = np.linalg.norm([relative, np.full(len(x), relative[peak]), *of_times], axis=0)
    return pd.DataFrame({"x": x, "potential": np.log(density[peak] / density), "potential_se": se})


def _padded(tables: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Repeat the first and last row of each a little further out, so that rounding does not lose them."""
    for own in tables:
        padded = own[[0, *range(len(own)), -1]]
        padded[[0, -1], 0] += np.array([-1, 1]) * (1e-9 * np.abs(own[:, 0]).max() + 1e-12)
        yield padded
