"""Newton's method on a response surface, with the errors of its root. Coordinates are scaled.

A steady state or a cycle solves G = 0. A fold, a Hopf point or a period doubling also makes a *test function* of
∂G/∂x vanish, which takes one more parameter (Kuznetsov, *Elements of Applied Bifurcation Theory*, chapter 10).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._support.arrays import Floats
from .geometry import NEGLIGIBLE, ROUNDING, length
from .surface import Surface

# Takes ∂G/∂x, and gives a number that is zero at the bifurcation, with its derivative by each entry.
TestFunction = Callable[[Floats], tuple[float, Floats]]

_MOST_STEPS = 20  # on a polynomial, which takes four unless it has no root


def singular(matrix: Floats) -> tuple[float, Floats]:
    """The test function for a fold: the determinant, over the product of all singular values but the least."""
    left, sizes, right = np.linalg.svd(matrix)
    shares = np.append(sizes[-1] / np.maximum(sizes[:-1], ROUNDING), 1)
    return float(sizes[-1]), left * shares @ right


def flipping(matrix: Floats) -> tuple[float, Floats]:
    """The test function for a period doubling, at which a multiplier is −1."""
    return singular(matrix + 2 * np.eye(len(matrix)))


def pair(mu: Any, angle: float) -> list[int]:
    """Return the indices of the two multipliers that are nearest to exp(±i·``angle``)."""
    first = int(np.argmin(np.abs(mu - np.exp(1j * angle))))
    others = np.where(np.arange(len(mu)) == first, np.inf, np.abs(mu - np.exp(-1j * angle)))
    return [first, int(np.argmin(others))]


def rotating(angle: float, matrix: Floats) -> tuple[float, Floats]:
    """The test function for a Hopf point: the product of the pair of multipliers near ``angle``, less 1."""
    mu, right = np.linalg.eig(matrix + np.eye(len(matrix)))
    (i, j), left = pair(mu, angle), np.linalg.pinv(right)
    derivative = mu[j] * np.outer(left[i], right[:, i]) + mu[i] * np.outer(left[j], right[:, j])
    return float((mu[i] * mu[j]).real - 1), derivative.real


@dataclass(frozen=True)
class Root:
    """The point ``z`` that Newton's method gave on a ``surface``, and how the errors of the surface move it.

    Attributes
    ----------
    converged
        If false, ``z`` is only the end of the first step, which shows the way to the root if there is one.
    slope
        The derivative of the equations by z.
    response
        The change of ``z`` for a change of each equation, as columns.
    weights
        Those of the surface's coefficients in each equation, of shape ``(equations, terms, d)``.
    """

    surface: Surface
    z: Floats
    converged: bool
    slope: Floats
    response: Floats
    weights: Floats

    @cached_property
    def covariance(self) -> Floats:
        """The part of the covariance of ``z`` that more data would shrink."""
        return self.response @ self.surface.covariance(self.weights) @ self.response.T

    @cached_property
    def bias(self) -> Floats:
        """The part that they would not."""
        shifts = [self.response @ np.tensordot(self.weights, bias) for bias in self.surface.biases]
        return sum((np.outer(shift, shift) for shift in shifts), np.zeros_like(self.covariance))

    @property
    def se(self) -> Floats:
        return np.sqrt(np.abs(np.diag(self.covariance + self.bias)))


def solve(
    surface: Surface, start: Floats, basis: Floats, test: TestFunction | None = None, reach: float = 2.0
) -> tuple[Root, Root]:
    """Solve G = 0, and ``test`` = 0 if it is given, on the plane through ``start`` that ``basis`` spans.

    Parameters
    ----------
    basis
        Columns, one for each equation. In pseudo-arclength continuation they lie at right angles to the tangent.
    reach
        The largest local coordinate at which the polynomial is believed.

    Returns
    -------
    The root, and the result of the first step. They are the same if the iteration fails or leaves its reach.
    """
    z, at, first = start, surface.nearest(start), None
    for _ in range(_MOST_STEPS):
        residual, slope, weights = _equations(surface, test, at)
        response = -basis @ np.linalg.pinv(slope @ basis)
        step = response @ (residual + slope @ (z - at))
        z = at = z + step
        first = first or Root(surface, z, False, slope, response, weights)
        if np.abs(surface.local(z)).max() > reach:
            break
        if length(surface.inverse @ step) < np.sqrt(NEGLIGIBLE):  # the next step would be the square of this
            return Root(surface, z, True, slope, response, weights), first
    assert first is not None
    return first, first


def _equations(surface: Surface, test: TestFunction | None, z: Floats) -> tuple[Floats, Floats, Floats]:
    """Return G and the test function at ``z``, their derivatives by z, and their weights on the coefficients."""
    (value, slopes), d = surface.weights(z), len(surface.outputs)
    g, slope = value @ surface.coefficients - surface.outputs @ z, (slopes @ surface.coefficients).T - surface.outputs
    weights = np.eye(d)[:, np.newaxis] * value[:, np.newaxis]
    if test is None:
        return g, slope, weights
    critical, derivative = test(slope[:, -d:])
    own = slopes[-d:].T @ derivative.T
    gradient = surface.inverse.T @ np.sum(own * (surface.derivatives @ surface.coefficients), axis=(1, 2))
    return np.append(g, critical), np.vstack([slope, gradient]), np.concatenate([weights, [own]])
