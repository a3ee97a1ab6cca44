"""The special points of a curve: cusps, and turns in q. Coordinates are scaled."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from ..._estimation.geometry import ROUNDING, length, unit
from ..._estimation.spectrum import SIGNIFICANT
from ..._results.events import SpecialPoint
from ..._simulators.model import Floats
from ..node import Node
from .memory import learnt

_FITTED = 5  # points, one more than a cubic needs
_LEAST_WEIGHT = 1e-2  # of the largest error is the least that counts, so that no one point decides a fit
_PLANAR = 0.3  # of the tangent lies in the plane of q and p at a turn; at a cusp none does


def landmarks(nodes: Sequence[Node]) -> tuple[SpecialPoint, ...]:
    """Return what the last of ``nodes`` reveals. Each holds its standard errors in the place of ``crossing``."""
    return _cusp(nodes) or _turn(nodes)


def _cusp(nodes: Sequence[Node]) -> tuple[SpecialPoint, ...]:
    """Find where the bend of the branch at its fold has turned over."""
    bends = [np.array(learnt(node).bend) for node in nodes]
    decided = [i for i, node in enumerate(nodes) if length(bends[i]) > SIGNIFICANT * learnt(node).bend_se]
    if len(decided) < 2 or decided[-1] != len(nodes) - 1 or bends[decided[-2]] @ bends[-1] > 0:
        return ()
    first = max(0, min(decided[-2] - 1, len(nodes) - _FITTED))
    stretch = _Stretch(nodes[first:])
    signed = np.array([length(bend) * math.copysign(1, bend @ bends[-1]) for bend in bends[first:]])
    errors = np.array([learnt(node).bend_se for node in nodes[first:]])
    return (stretch.special("cusp", *stretch.zero(signed, errors, decided[-2] - first)),)


def _turn(nodes: Sequence[Node]) -> tuple[SpecialPoint, ...]:
    """Find where q has turned back while p goes on."""
    tangents = np.array([unit(node.tangent / nodes[-1].scale) for node in nodes])
    errors = np.array([learnt(node).tangent_se for node in nodes])
    decided = np.flatnonzero(np.abs(tangents[:, 0]) > SIGNIFICANT * errors)
    if len(decided) < 2 or decided[-1] != len(nodes) - 1:
        return ()
    before, now = tangents[decided[-2]], tangents[-1]
    if before[0] * now[0] > 0 or unit(before[:2]) @ unit(now[:2]) < -_PLANAR or before[1] * now[1] < 0:
        return ()
    first = max(0, min(decided[-2] - 1, len(nodes) - _FITTED))
    stretch = _Stretch(nodes[first:])
    return (stretch.special("turn", *stretch.zero(tangents[first:, 0], errors[first:], decided[-2] - first)),)


def _size(s: float, response: Floats) -> float:
    """Return the error at ``s`` of a polynomial with this ``response`` to independent errors."""
    return length(s ** np.arange(len(response)) @ response)


class _Stretch:
    """A few points, as functions of the distance along their chord."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._last, scale = nodes[-1], nodes[-1].scale
        self._z, self._se = np.array([node.y for node in nodes]) / scale, np.array([node.se for node in nodes]) / scale
        chord = self._z[-1] - self._z[0]
        self._s = (self._z - self._z[0]) @ chord / (chord @ chord)

    def _fit(self, values: Floats, se: Floats, degree: int) -> tuple[Floats, Floats]:
        """Return the coefficients of a polynomial, and their response to each point's error."""
        weights = 1 / np.maximum(se, _LEAST_WEIGHT * se.max() + ROUNDING)
        weights /= weights.max()
        solver = np.linalg.pinv(polynomial.polyvander(self._s, min(degree, len(se) - 1)) * weights[:, None]) * weights
        return solver @ values, solver * se

    def zero(self, values: Floats, se: Floats, after: int) -> tuple[float, float]:
        """Return where ``values`` vanish between the point ``after`` and the last, and that place's error."""
        coefficients, response = self._fit(values, se, 2)
        grid = np.linspace(self._s[after], 1, 201)
        s = float(grid[np.argmin(np.abs(polynomial.polyval(grid, coefficients)))])
        slope = abs(polynomial.polyval(s, polynomial.polyder(coefficients))) + ROUNDING
        misfit = np.abs(polynomial.polyval(self._s, coefficients) - values)[after:].min()
        return s, min(math.hypot(_size(s, response), misfit) / slope, 1.0)

    def special(self, kind: str, s: float, s_se: float) -> SpecialPoint:
        """Return the point at ``s``. Its error includes the gap between a cubic and a parabola."""
        z, errors = [], []
        # A coordinate that was held has no error of its own, but the curve has one there.
        for values, se in zip(self._z.T, self._se.T, strict=True):
            (cubic, response), parabola = self._fit(values, se.max() + 0 * se, 3), self._fit(values, 1 + 0 * se, 2)[0]
            z.append(polynomial.polyval(s, cubic))
            sliding = np.abs(polynomial.polyval([s - s_se, s + s_se], cubic) - z[-1]).mean()
            gap = z[-1] - polynomial.polyval(s, parabola)
            errors.append(math.hypot(_size(s, response), sliding, gap))
        y, se = np.array(z) * self._last.scale, np.array(errors) * self._last.scale
        return SpecialPoint(kind, float(y[0]), float(se[0]), y[1:], self._last.point.index, se)
