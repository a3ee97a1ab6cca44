"""The rules for the shape of a curve's clouds, and for their τ. Coordinates are scaled."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._estimation.curve_points import SIDE
from ..._estimation.geometry import ROUNDING, length
from ..._estimation.significance import soft_threshold
from ..._estimation.surface import Surface
from ..._simulators.model import Floats

BROKEN = 0.9  # a `relative_width` at which the polynomial's terms no longer fall off
MOST_SLOWING = 8  # of the first point's τ, which would grow without end where a Hopf point's frequency vanishes
_MOST_NONLINEARITY = 0.45  # is aimed at however strong the noise is
_BALANCE = 2.0  # bent⁴ over the relative error of the mean of G, at which the bias of a slope is a tenth of its error
_FIFTH = 0.36  # times bent⁴ is how far terms of fifth order tilt a slope
_SIGMAS = 2e-3, 1.0  # a narrower cloud would not hold a prediction; how wide one can be is for the curvature to say
_SIGMA_FACTORS = 0.25, 2.0  # from one cloud to the next
_PUSH, _COUPLING = 0.5, 0.1  # the most that a side of the cloud may move x, in σ, and change a critical multiplier
_LEAST_SIDE = 1e-5  # below it, differences drown in the simulator's rounding
_ROUNDEST = 0.03  # the least ratio of the axes of a rotation's ellipse, which collapses where the frequency vanishes
_PACE = 1.2  # radians of rotation over τ; or at a fold, the scaled response of x to p
_SPREAD = 0.06  # of one replica, against the distance over which G bends; more would shift the point
_TAU_GROWTH = 1.5  # from one point to the next


def spanning(vectors: Any) -> Floats:
    """Return, as rows, real directions that span the eigenvectors in the columns. For a pair, its ellipse's axes."""
    both = np.column_stack([vectors.real, vectors.imag])
    axes, sizes, _ = np.linalg.svd(both, full_matrices=False)
    count = vectors.shape[1]
    return (axes[:, :count] * np.maximum(sizes[:count] / sizes[0], _ROUNDEST)).T


def completed(modes: Floats) -> Floats:
    """Return a basis whose first columns are the rows of ``modes``, and whose others are at right angles to them."""
    return np.vstack([modes, np.linalg.svd(modes)[2][len(modes) :]]).T


def mismatch(old: Floats, new: Floats) -> float:
    """Return how far the ellipse with the axes ``new`` sticks out of that with the axes ``old``, or falls short."""
    return float(np.linalg.norm(old.T @ old - new.T @ new, 2))


def _local(surface: Surface, count: int) -> tuple[Floats, Floats]:
    """Return the coefficients, with F in half-widths along the critical modes; and their standard errors."""
    to_local = surface.inverse[SIDE : SIDE + count, SIDE:]
    variances = np.outer(np.diag(surface.design), np.diag(to_local @ surface.noise @ to_local.T))
    return surface.coefficients @ to_local.T, np.sqrt(np.abs(variances))


def _sizes(surface: Surface, count: int) -> dict[tuple[int, ...], float]:
    """Return the size of each term, less what noise could explain."""
    coefficients, se = _local(surface, count)
    sizes = soft_threshold(coefficients, se).max(axis=1)
    return dict(zip(surface.terms, sizes.tolist(), strict=True))


def relative_width(surface: Surface, count: int) -> float:
    """Return the cloud's half-width over the distance in which F bends, along the ``count`` critical modes."""
    wide = set(range(SIDE, SIDE + count))
    sizes = _sizes(surface, count).items()
    return max(size ** (1 / (len(term) - 1)) for term, size in sizes if len(term) > 1 and wide.issuperset(term))


def noise(surface: Surface, count: int) -> float:
    """Return the scatter of one replica along the critical modes, over the cloud's half-width."""
    to_local = surface.inverse[SIDE : SIDE + count, SIDE:]
    return math.sqrt(abs(np.trace(to_local @ surface.noise @ to_local.T)) / count)


def tilt(surface: Surface, count: int, nonlinearity: float) -> Floats:
    """Return the change of the coefficients by which terms beyond the polynomial may have moved the multipliers."""
    change = np.zeros_like(surface.coefficients)
    for j in range(SIDE, SIDE + count):
        row = surface.terms.index((j,))
        change[row] = _FIFTH * nonlinearity**4 * surface.coefficients[row]
    return change


def wanted_sigma(sigma: float, nonlinearity: float, error: float) -> float:
    """Balance the bias of a slope, which grows as σ⁴, against the relative ``error`` of the mean of G."""
    nonlinearity = max(nonlinearity, ROUNDING)
    factor = min((_BALANCE * error / nonlinearity**4) ** 0.2, _MOST_NONLINEARITY / nonlinearity)
    return float(np.clip(sigma * np.clip(factor, *_SIGMA_FACTORS), *_SIGMAS))


def wanted_sides(surface: Surface, count: int, widening: float) -> tuple[float, ...]:
    """Return the half-widths in q, p and the other directions of x, after σ has grown by ``widening``."""
    sizes, wide, size = _sizes(surface, count), range(SIDE, SIDE + count), len(surface.centre)
    most = length(surface.frame[:, SIDE]) * widening / 2
    sides: list[float] = []
    for axes in ([0], [1], range(SIDE + count, size)):
        if not axes:
            return *sides, most
        push = max(sizes[(j,)] for j in axes) / (_PUSH * widening)
        coupling = max(sizes[(min(j, k), max(j, k))] for j in axes for k in wide) / _COUPLING
        factor = 1 / max(push, coupling, 1 / (_SIGMA_FACTORS[1] * widening))
        sides.append(float(np.clip(length(surface.frame[:, axes[0]]) * factor, _LEAST_SIDE, most)))
    return tuple(sides)


def wanted_tau(tau: float, pace: float, spread: float) -> tuple[float, str]:
    """Keep the ``pace`` of the critical mode, and the ``spread`` of the replicas against the bend of G."""
    factor, reason = min(
        (min(_PACE / pace, _TAU_GROWTH), "to suit the pace of the critical mode"),
        ((_SPREAD / max(spread, ROUNDING)) ** (2 / 3), "noise would shift the point, since G is curved"),
    )
    return tau * max(factor, 1 / 2), reason
