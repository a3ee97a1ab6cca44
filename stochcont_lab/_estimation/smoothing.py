"""Turning points and zeros of a curve that is known at a few noisy values, by Gaussian-process regression.

How smooth the curve is, is not known: a fold is a parabola, and a corner is not. So the posterior is averaged over
kernels of the Matérn family, each weighted by how well it explains the values (Rasmussen and Williams, 2006). An
error then covers the doubt about the shape as well as the noise.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from .geometry import ROUNDING
from .significance import SIGNIFICANT, critical_value

_LENGTHS = 2.0 ** np.arange(-2, 4)  # over which the curve may change, in spans of the data
_AMPLITUDES = 3.0 ** np.arange(-1, 6)  # in ranges of the values; a long length needs a large one
_PRECISION = 3e-5  # of that range is the least error that counts, which keeps the algebra well conditioned
_POOLED = 1, 2, 4  # neighbours in a mean, in the search for a turn
_GRID, _DRAWS = 61, 400


@dataclass(frozen=True)
class Location:
    """A place ``u`` on a curve and the ``value`` there, each with its standard error."""

    u: float
    u_se: float
    value: float
    value_se: float


def _kernels(r: Floats) -> Floats:
    """Return the Matérn correlations of smoothness 3/2, 5/2 and ∞ at the distances ``r``, along a new first axis."""
    a, b = math.sqrt(3) * r, math.sqrt(5) * r
    return np.array([(1 + a) * np.exp(-a), (1 + b + b * b / 3) * np.exp(-b), np.exp(-r * r / 2)])


def plausible_curves(u: Floats, values: Floats, se: Floats, grid: Floats) -> Floats:
    """Return curves drawn from the posterior, as rows of their values on ``grid``."""
    n, middle, size = len(u), values.mean(), np.ptp(values) + se.min() or 1.0
    y, noise = (values - middle) / size, np.diag((se / size) ** 2 + _PRECISION**2)
    places = (np.append(u, grid) - u.mean()) / (np.ptp(u) or 1.0)
    line = 1 + np.outer(places, places)
    shapes = _kernels(np.abs(places[:, np.newaxis] - places) / _LENGTHS[:, np.newaxis, np.newaxis])
    priors = list(itertools.product(shapes.reshape(-1, *line.shape), _AMPLITUDES**2))
    seen = np.array([line[:n, :n] + variance * shape[:n, :n] + noise for shape, variance in priors])
    surprise = np.linalg.solve(seen, y[:, np.newaxis])[:, :, 0] @ y + np.linalg.slogdet(seen)[1]
    evidence = np.cumsum(np.exp((surprise.min() - surprise) / 2))
    # The draws are a quadrature rule, so that the same values always give the same answer.
    chosen = np.searchsorted(evidence, (np.arange(_DRAWS // 20) + 0.5) / (_DRAWS // 20) * evidence[-1])
    rng, curves = np.random.default_rng(0), []
    for k, count in zip(*np.unique(chosen, return_counts=True), strict=True):
        prior = line + priors[k][1] * priors[k][0]
        gain = np.linalg.solve(seen[k], prior[:n, n:])
        variances, modes = np.linalg.eigh(prior[n:, n:] - prior[n:, :n] @ gain)
        errors = rng.standard_normal((10 * count, len(grid))) * np.sqrt(np.maximum(variances, 0)) @ modes.T
        curves += [y @ gain + errors, y @ gain - errors]
    return middle + size * np.concatenate(curves)


def maximum(u: Floats, values: Floats, se: Floats, low: float = -math.inf, high: float = math.inf) -> Location:
    """Locate the greatest value between ``low`` and ``high`` of the curve through ``values`` at the places ``u``."""
    top = np.argmax(np.where((low <= u) & (u <= high), values - se, -np.inf))
    lower = values[top] - values > SIGNIFICANT * np.hypot(se, se[top])
    ends = u[lower & (u < u[top])].max(initial=u.min()), u[lower & (u > u[top])].min(initial=u.max())
    curves = plausible_curves(u, values, se, grid := np.linspace(max(ends[0], low), min(ends[1], high), _GRID))
    # The curve is known to have one peak. Draws that wiggle would put the greatest value too high.
    wiggle = np.abs(np.diff(curves)).sum(axis=1) - (2 * curves.max(axis=1) - curves[:, 0] - curves[:, -1])
    curves = curves[wiggle <= np.quantile(wiggle, 1 / 4) + ROUNDING * np.ptp(curves)]
    where, peaks = grid[curves.argmax(axis=1)], curves.max(axis=1)
    return Location(where.mean(), math.hypot(where.std(), (grid[1] - grid[0]) / 2), peaks.mean(), peaks.std())


def zero(u: Floats, values: Floats, se: Floats, low: float = -math.inf, high: float = math.inf) -> Location:
    """Locate where a rising curve passes through zero, between ``low`` and ``high``.

    Its ``value_se`` is that of the curve there.
    """
    curves = plausible_curves(u, values, se, grid := np.linspace(max(u.min(), low), min(u.max(), high), _GRID))
    # Noise may make a curve cross several times, so the place is told by how much of it lies below zero.
    before, after = curves[:, :-1], curves[:, 1:]
    below = np.clip(-np.minimum(before, after) / np.maximum(np.abs(after - before), 1e-300), 0, 1)
    where = grid[0] + below.sum(axis=1) * (grid[1] - grid[0])
    return Location(where.mean(), where.std(), 0.0, curves[:, np.argmin(np.abs(grid - where.mean()))].std())


def deepest_fall(values: Floats, se: Floats, onward: NDArray[np.bool_]) -> tuple[int, int, float]:
    """Return the earlier and the later index between which ``values`` fall most surely, and by how many errors.

    ``onward[i, j]`` says whether j lies beyond i. Other pairs are not compared.
    """
    z = (values[:, np.newaxis] - values) / np.maximum(np.hypot(se[:, np.newaxis], se), 1e-300)
    z[~onward] = -np.inf
    first, second = np.unravel_index(np.argmax(z), z.shape)
    return int(first), int(second), float(z[first, second])


def pooled(values: Floats, se: Floats, width: int) -> tuple[Floats, Floats]:
    """Return the weighted mean of each run of ``width`` neighbours, and its variance."""
    weights = np.maximum(se, ROUNDING) ** -2
    variances = 1 / np.convolve(weights, np.ones(width), "valid")
    return np.convolve(weights * values, np.ones(width), "valid") * variances, variances


def highest_rise(values: Floats, se: Floats) -> tuple[int, float]:
    """Return the index about which ``values`` are most surely above zero, and by how many standard errors."""
    found = []
    for width in (width for width in _POOLED if width <= len(values)):
        means, variances = pooled(values, se, width)
        found += [(float(z), first + width // 2) for first, z in enumerate(means / np.sqrt(variances))]
    z, index = max(found)
    return index, z


def first_turn(values: Floats, se: Floats, onward: NDArray[np.bool_]) -> tuple[int, int] | None:
    """Test whether a rising sequence turns back beyond its noise. ``onward`` is as in `deepest_fall`.

    Means of a few neighbours are compared as well as single values, since a slow fall shows only in those.
    Returns the index of its peak, and that at which it has risen significantly again or else its length.
    """
    n, limit = len(values), critical_value(len(values) ** 2 / 2)
    falls, rises = np.zeros((2, n, n), bool)
    for width in (width for width in _POOLED if 2 * width <= n):
        means, variances = pooled(values, se, width)
        z = (means[:, np.newaxis] - means) / np.maximum(np.sqrt(variances[:, np.newaxis] + variances), 1e-300)
        # A mean has the index of its first value where it is the earlier of two, and else that of its last.
        apart = onward[width - 1 :, : len(means)]
        falls[: len(means), width - 1 :] |= (z > limit) & apart
        rises[: len(means), width - 1 :] |= (z < -limit) & apart
    if not (fallen := np.flatnonzero(falls.any(axis=0))).size:
        return None
    risen = np.flatnonzero(rises[fallen[0] :].any(axis=0))
    return int(np.argmax((values - se)[: fallen[0]])), int(risen[0]) if risen.size else n
