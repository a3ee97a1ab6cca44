"""The slope of G = F − x with its errors, and what follows from it: multipliers, Newton's step and the tangent."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.arrays import Floats
from .geometry import NEGLIGIBLE, unit
from .regression import least_squares, normal_quadrature
from .significance import hard_threshold
from .spectrum import Spectrum

_DRAWS = 200  # of the Jacobian's error, which give a standard error to 5%
_SINGULAR = 1e-7  # a slope of G that finite differences cannot tell from none
WEAK_PRIOR = 1e-6  # the weight of an assumption that must decide only where the data say nothing


@dataclass(frozen=True)
class Jacobian:
    """∂G/∂(p, x), of shape ``(d, 1 + d)``.

    The covariance of its entries ``[i, j]`` and ``[k, l]`` is ``noise[i, k] * design[j, l]``.
    """

    matrix: Floats
    noise: Floats
    design: Floats
    tau: float

    @property
    def se(self) -> Floats:
        return np.sqrt(np.outer(np.diag(self.noise), np.diag(self.design)))

    @cached_property
    def errors(self) -> Floats:
        """Draws of the error of ``matrix``: a fixed quadrature rule, of shape ``(draws, d, 1 + d)``."""
        return _root(self.noise) @ normal_quadrature((_DRAWS, *self.matrix.shape)) @ _root(self.design).T

    @property
    def of_map(self) -> Floats:
        """∂F/∂x."""
        return self.matrix[:, 1:] + np.eye(len(self.matrix))

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.of(self.of_map, self.of_map + self.errors[:, :, 1:], self.tau)

    def newton(self, basis: Floats) -> Floats:
        """Return the matrix that turns G into the step to its root within the span of ``basis``."""
        return -basis @ np.linalg.pinv(self.matrix @ basis)

    def step_error(self, basis: Floats) -> float:
        """Return the relative error of a Newton step. Near 1, not even its sign is known."""
        if np.linalg.svd(self.matrix @ basis, compute_uv=False)[-1] < _SINGULAR:
            return math.inf
        relative = basis.T @ self.newton(basis) @ self.errors @ basis
        return math.sqrt(np.mean(np.abs(np.linalg.eigvals(relative)).max(axis=1) ** 2))

    @cached_property
    def tangent(self) -> tuple[Floats, float]:
        """The unit vector along which G stays zero, and its uncertainty as an angle."""
        clean = self.matrix.copy()
        clean[:, 0] = hard_threshold(clean[:, 0], self.se[:, 0])
        tangent = np.linalg.svd(clean)[2][-1] if clean[:, 0].any() else np.eye(clean.shape[1])[0]
        cosines = np.linalg.svd(self.matrix + self.errors)[2][:, -1] @ tangent
        return unit(tangent), math.sqrt(max(0.0, 1 - np.mean(cosines**2)))

    def with_pairs(self, before: Floats, after: Floats) -> Jacobian:
        """Replace ∂G/∂x by what free replicas tell: their x ``before`` and ``after`` τ, of shape ``(n, d)``.

        The cloud's value, which lifting may have biased, remains only in directions that do not fluctuate.
        """
        before, after = before - before.mean(axis=0), after - after.mean(axis=0)
        if (power := np.sum(before**2)) < NEGLIGIBLE**2:
            return self
        fit = least_squares(before, after - before @ self.of_map.T, WEAK_PRIOR * power)
        design, matrix = np.diag(np.diag(self.design)), self.matrix.copy()
        design[1:, 1:], matrix[:, 1:] = fit.design, matrix[:, 1:] + fit.coefficients.T
        return Jacobian(matrix, fit.noise, design, self.tau)


def _root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))
