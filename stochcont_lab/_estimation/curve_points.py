"""A fold, Hopf point or period doubling on a response surface in ``z = (q, p, x_0, ...)``. Coordinates are scaled."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._support.arrays import Floats
from .geometry import length, orthogonal_basis, unit
from .newton import TestFunction, solve
from .surface import Surface, Terms, monomials

SIDE = 2  # coordinates, q and p, come before those of x

_ALL_CUBES = 6  # coordinates, up to which cubic terms with three different factors are worth their number
_FOURTH = 0.25  # of the quadratic and cubic terms at the edge of the data, which is no wider than they allow
_FAR = 3.0  # half-widths, beyond which the polynomial gives only a direction
_RESOLUTION = 1e-7  # the least error, even without noise


@functools.cache
def cloud_terms(size: int, critical: int) -> Terms:
    """Return the terms for a cloud in ``size`` coordinates, whose first ``critical`` ones of x are wide.

    They are the quadratic ones, and the higher ones that would bias G or its slope along the critical modes.
    """
    wide = set(range(SIDE, SIDE + critical))

    def wanted(term: tuple[int, ...]) -> bool:
        factors = set(term)
        cubic = len(term) == 3 and bool(wide & factors) and (size <= _ALL_CUBES or len(factors) < 3)
        return len(term) < 3 or cubic or factors <= wide

    return tuple(filter(wanted, monomials(size, 4)))


def with_small_quartic(surface: Surface, output: Floats) -> Surface:
    """Assume that along a fold's mode, the quartic term of this ``output`` is smaller than the two before it.

    Left free, it would make the curvature three times as uncertain, and noise could feign a fold.
    """
    return surface.with_prior((SIDE,) * 4, [(SIDE,) * 2, (SIDE,) * 3], _FOURTH, output)


@dataclass(frozen=True)
class CurveRoot:
    """A point ``z`` of the curve; or, unless it is ``found``, only the way to one.

    Attributes
    ----------
    chance, bias
        The parts of its covariance that more data would and would not shrink.
    tangent, tangent_se
        The direction of the curve, and its error as an angle.
    step_error
        The relative error of Newton's step. Near 1, noise may have made the root.
    outside
        Its distance from the middle of the data, in their half-widths, and the same less what noise could explain.
    """

    z: Floats
    found: bool
    chance: Floats
    bias: Floats
    tangent: Floats
    tangent_se: float
    step_error: float
    outside: tuple[float, float]

    @property
    def se(self) -> Floats:
        """The standard errors. Those of q and p cover the error across the curve even if taken as independent."""
        whole = self.chance + self.bias
        se = np.sqrt(np.maximum(np.diag(whole), _RESOLUTION**2))
        se[:SIDE] *= max(1.0, self.across(whole) / (self.across(np.diag(se**2)) or math.inf))
        return se

    def across(self, covariance: Floats) -> float:
        """Return the error at right angles to the curve, in the plane of q and p."""
        normal = unit(np.array([-self.tangent[1], self.tangent[0]]))
        return math.sqrt(abs(float(normal @ covariance[:SIDE, :SIDE] @ normal)))


def curve_root(surface: Surface, test: TestFunction, through: Floats, normal: Floats) -> CurveRoot:
    """Return where the curve cuts the plane ``through`` a point at right angles to the unit vector ``normal``."""
    start = surface.centre + (through - surface.centre) @ normal * normal
    root, first = solve(surface, start, orthogonal_basis(normal), test, _FAR)
    response, weights, tangent = root.response, root.weights, np.linalg.svd(root.slope)[2][-1]

    def along(direction: Floats) -> Floats:
        """Return the matrix that turns the weights of an equation into those of its derivative."""
        return np.tensordot(surface.inverse @ direction, surface.derivatives, 1).T

    # The tangent errs as the equations' derivative along it does.
    aside = response - np.outer(tangent, tangent @ response)
    tangent_se = math.sqrt(abs(np.trace(aside @ surface.covariance(along(tangent) @ weights) @ aside.T)))
    # Of the equations, these two may have little slope: the test, and G along its slowest mode.
    slowest = np.append(np.linalg.svd(surface.slope(surface.centre)[:, SIDE:])[0][:, -1], 0)
    rates = [along(response @ row) @ np.tensordot(row, weights, 1) for row in (slowest, np.eye(len(slowest))[-1])]
    step_error = math.sqrt(np.abs(np.diag(surface.covariance(np.array(rates)))).max())
    # Far out the polynomial's own error would excuse any distance, so noise is judged by the first step.
    slack = 2 * np.sqrt(np.abs(np.diag(surface.inverse @ first.covariance @ surface.inverse.T)))
    distance = np.abs(surface.local(root.z))
    outside = float(distance.max()), float(np.max(distance - slack))
    return CurveRoot(root.z, root.converged, root.covariance, root.bias, tangent, tangent_se, step_error, outside)


def bend(surface: Surface, z: Floats) -> tuple[Floats, float]:
    """Return the vector in the plane of q and p by which the branch curves at a fold, and its length's error.

    It points to the side that has two more steady states, and so turns over at a cusp.
    """
    jacobian = surface.slope(z)
    left, _, right = np.linalg.svd(jacobian[:, SIDE:])
    mode, push = np.append([0, 0], right[-1]), left[:, -1] @ jacobian[:, :SIDE]
    weights = np.outer(mode @ surface.along(mode @ surface.weights(z)[1]), left[:, -1]) / (2 * length(push) or math.inf)
    se = math.sqrt(abs(surface.covariance(weights[np.newaxis])[0, 0]))
    return -np.sum(weights * surface.coefficients) * unit(push), se
