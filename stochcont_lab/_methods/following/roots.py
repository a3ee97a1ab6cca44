"""The point of a sheet at which G vanishes and a mode is critical, with its errors. Coordinates are scaled."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._estimation.geometry import ROUNDING, length, unit
from ..._simulators.model import Floats
from .sheet import SIDE, Sheet

# Takes ∂G/∂x, and gives a number that is zero at the bifurcation, with its derivative by each entry.
Test = Callable[[Floats], tuple[float, Floats]]

_NEWTON_STEPS = 20  # on a polynomial, which takes four unless it has no root
_CONVERGED = 1e-9  # of the data's half-width
_FAR = 3.0  # half-widths, beyond which the polynomial gives only a direction
_RESOLUTION = 1e-7  # the least error, even without noise


def singular(matrix: Floats) -> tuple[float, Floats]:
    """The test for a fold: the determinant, over the product of all singular values but the least."""
    left, sizes, right = np.linalg.svd(matrix)
    shares = np.append(sizes[-1] / np.maximum(sizes[:-1], ROUNDING), 1)
    return float(sizes[-1]), left * shares @ right


def flipping(matrix: Floats) -> tuple[float, Floats]:
    """The test for a period doubling, at which a multiplier is −1."""
    return singular(matrix + 2 * np.eye(len(matrix)))


def pair(mu: Any, angle: float) -> list[int]:
    """Return the indices of the two multipliers that are nearest to exp(±i·``angle``)."""
    first = int(np.argmin(np.abs(mu - np.exp(1j * angle))))
    others = np.where(np.arange(len(mu)) == first, np.inf, np.abs(mu - np.exp(-1j * angle)))
    return [first, int(np.argmin(others))]


def rotating(angle: float, matrix: Floats) -> tuple[float, Floats]:
    """The test for a Hopf point: the product of the pair of multipliers near ``angle``, less 1."""
    mu, right = np.linalg.eig(matrix + np.eye(len(matrix)))
    (i, j), left = pair(mu, angle), np.linalg.pinv(right)
    derivative = mu[j] * np.outer(left[i], right[:, i]) + mu[i] * np.outer(left[j], right[:, j])
    return float((mu[i] * mu[j]).real - 1), derivative.real


@dataclass(frozen=True)
class Root:
    """A point ``z`` of the curve; or, unless it is ``found``, only the way to one.

    Attributes
    ----------
    chance, doubt
        The parts of its covariance that more data would and would not shrink.
    tangent, tangent_se
        The direction of the curve, and its error as an angle.
    vagueness
        The relative error of Newton's step. Near 1, noise may have made the root.
    outside
        Its distance from the middle of the data, in their half-widths, and the same less what noise could explain.
    """

    z: Floats
    found: bool
    chance: Floats
    doubt: Floats
    tangent: Floats
    tangent_se: float
    vagueness: float
    outside: tuple[float, float]

    @property
    def se(self) -> Floats:
        """The standard errors. Those of q and p cover the error across the curve even if taken as independent."""
        whole = self.chance + self.doubt
        se = np.sqrt(np.maximum(np.diag(whole), _RESOLUTION**2))
        se[:SIDE] *= max(1.0, self.across(whole) / (self.across(np.diag(se**2)) or math.inf))
        return se

    def across(self, covariance: Floats) -> float:
        """Return the error at right angles to the curve, in the plane of q and p."""
        normal = unit(np.array([-self.tangent[1], self.tangent[0]]))
        return math.sqrt(abs(float(normal @ covariance[:SIDE, :SIDE] @ normal)))


def _equations(sheet: Sheet, test: Test, z: Floats) -> tuple[Floats, Floats, Floats]:
    """Return G and the test at ``z``, their derivatives by z, and their weights on the coefficients."""
    (value, slopes), jacobian = sheet.weights(z), sheet.jacobian(z)
    critical, derivative = test(jacobian[:, SIDE:])
    own = slopes[SIDE:].T @ derivative.T
    weights = np.concatenate([np.eye(len(jacobian))[:, np.newaxis] * value[:, np.newaxis], [own]])
    gradient = sheet.inverse.T @ np.sum(own * (sheet.derivatives @ sheet.coefficients), axis=(1, 2))
    return np.append(sheet.value(z[np.newaxis])[0], critical), np.vstack([jacobian, gradient]), weights


def solve(sheet: Sheet, test: Test, through: Floats, normal: Floats) -> Root:
    """Return where the curve cuts the plane ``through`` a point at right angles to ``normal``."""
    z, found, first = sheet.centre, False, None
    for _ in range(_NEWTON_STEPS):
        residual, matrix, weights = _equations(sheet, test, z)
        inverse = np.linalg.pinv(np.vstack([matrix, normal]))
        step = -inverse @ np.append(residual, (z - through) @ normal)
        z = z + step
        first = first or (z, inverse, weights)
        if (found := length(sheet.inverse @ step) < _CONVERGED) or np.abs(sheet.local(z)).max() > _FAR:
            break
    assert first is not None
    # Far out the polynomial's own error would excuse any distance, so noise is judged by the first step.
    reach = sheet.inverse @ first[1][:, :-1]
    slack = 2 * np.sqrt(np.abs(np.diag(reach @ sheet.covariance(first[2]) @ reach.T)))
    if not found:
        z, inverse, weights = first
    response, tangent, distance = inverse[:, :-1], unit(inverse[:, -1]), np.abs(sheet.local(z))
    shifts = np.reshape([response @ np.tensordot(weights, doubt) for doubt in sheet.doubts], (-1, len(z)))
    # The tangent errs as the equations' derivative along it does.
    turning = np.tensordot(sheet.inverse @ tangent, sheet.derivatives, 1).T @ weights
    aside = response - np.outer(tangent, tangent @ response)
    # Of the equations, these two may have little slope: the test, and G along its slowest mode.
    slowest = np.append(np.linalg.svd(sheet.jacobian(sheet.centre)[:, SIDE:])[0][:, -1], 0)
    rates = [
        np.tensordot(sheet.inverse @ response @ row, sheet.derivatives, 1).T @ np.tensordot(row, weights, 1)
        for row in (slowest, np.eye(len(slowest))[-1])
    ]
    return Root(
        z,
        found,
        response @ sheet.covariance(weights) @ response.T,
        shifts.T @ shifts,
        tangent,
        math.sqrt(abs(np.trace(aside @ sheet.covariance(turning) @ aside.T))),
        math.sqrt(np.abs(np.diag(sheet.covariance(np.array(rates)))).max()),
        (float(distance.max()), float(np.max(distance - slack))),
    )


def bend(sheet: Sheet, z: Floats) -> tuple[Floats, float]:
    """Return the vector in the plane of q and p by which the branch curves at a fold, and its length's error.

    It points to the side that has two more steady states, and so turns over at a cusp.
    """
    jacobian = sheet.jacobian(z)
    left, _, right = np.linalg.svd(jacobian[:, SIDE:])
    mode, push = np.append([0, 0], right[-1]), left[:, -1] @ jacobian[:, :SIDE]
    weights = np.outer(mode @ sheet.along(mode @ sheet.weights(z)[1]), left[:, -1]) / (2 * length(push) or math.inf)
    se = math.sqrt(abs(sheet.covariance(weights[np.newaxis])[0, 0]))
    return -np.sum(weights * sheet.coefficients) * unit(push), se
