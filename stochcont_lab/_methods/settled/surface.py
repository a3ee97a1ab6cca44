"""G as a function of (p, x), by regression on a cloud that has offsets in every direction.

All coordinates here are scaled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import fdtri, stdtrit

from ..._estimation.geometry import NEGLIGIBLE, ROUNDING, significant, unit
from ..._estimation.spectrum import CERTAIN, SIGNIFICANT, Spectrum
from ..._simulators.model import Floats

_DRAWS = 200  # of the Jacobian's error, which give a standard error to 5%
_SINGULAR = 1e-7  # a slope of G that finite differences cannot tell from none
_PRIOR = 1e-6  # the weight of an assumption that must decide only where the data say nothing
_COLLAPSED = 3e-4  # of σ: a spread so narrow that the slope across it is rounding
_SPARE, _SPARE_FOR_VECTORS = 2.5, 1.5  # replicas for each coefficient; a vector has many, and needs the cross terms
_THREE_SIGMA = 0.99865  # the normal quantile of three standard errors
_CHANCE = 1.2  # times the power that noise should have, since that power is itself estimated
_TILT = 2.3  # the relative error that a cubic term leaves in the slope, over the relative misfit
_CLEAR_CURVATURE = 5  # standard errors, since the scale of a whole run rests on it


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
        return _root(self.noise) @ _normal_draws(self.matrix.shape) @ _root(self.design).T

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
        clean[:, 0] = significant(clean[:, 0], self.se[:, 0])
        tangent = np.linalg.svd(clean)[2][-1] if clean[:, 0].any() else np.eye(clean.shape[1])[0]
        cosines = np.linalg.svd(self.matrix + self.errors)[2][:, -1] @ tangent
        return unit(tangent), math.sqrt(max(0.0, 1 - np.mean(cosines**2)))

    def with_pairs(self, before: Floats, after: Floats) -> Jacobian:
        """Replace ∂G/∂x by what free replicas tell: their x ``before`` and ``after`` τ, of shape ``(n, d)``.

        The cloud's value, which lifting may have biased, remains only in directions that do not fluctuate.
        """
        before, after = before - before.mean(axis=0), after - after.mean(axis=0)
        information = before.T @ before
        if np.trace(information) < NEGLIGIBLE**2:
            return self
        prior = _PRIOR * np.trace(information) * np.eye(len(information))
        design = np.diag(np.diag(self.design))
        design[1:, 1:] = np.linalg.inv(information + prior)
        of_map = (self.of_map @ prior + after.T @ before) @ design[1:, 1:]
        residuals = after - before @ of_map.T
        matrix = np.column_stack([self.matrix[:, 0], of_map - np.eye(len(of_map))])
        return Jacobian(matrix, residuals.T @ residuals / len(residuals), design, self.tau)


@lru_cache(maxsize=1)
def _normal_draws(shape: tuple[int, ...]) -> Floats:
    normal = np.random.default_rng(0).standard_normal((_DRAWS, *shape))
    return normal / np.sqrt(np.mean(normal**2, axis=0))


def _root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def room_for_twins(n: int, size: int) -> bool:
    """Whether half of ``n`` replicas suffice for a quadratic in ``size`` variables."""
    return n % 2 == 0 and n / 2 >= _SPARE * (size + 1) * (size + 2) / 2


def _told_apart(residuals: Floats, terms: int) -> tuple[Floats, Floats] | None:
    """Return the covariance of the noise, and the one that bears on the fit; None if the lack-of-fit test passes."""
    first, second = np.split(residuals, 2)
    pure = (first - second).T @ (first - second) / (2 * len(first))
    whole = (first + second).T @ (first + second) / (2 * (len(first) - terms))
    chance = fdtri(len(first) - terms, len(first), 1 - (1 - _THREE_SIGMA) / len(pure))
    return (pure, whole) if np.any(np.diag(whole) > chance * np.diag(pure)) else None


class Surface:
    """A polynomial fit of F to replicas that started at the rows of ``y`` and reached ``x_after``.

    Quadratic terms are included as far as the replicas suffice. They keep the curvature out of the root, and give
    the slope at the edge of a one-sided cloud. If the second half of the replicas are ``twins`` of the first, lifted at
    the same places, then noise can be told from a shape that the polynomial misses, such as a threshold.

    Attributes
    ----------
    scatter
        The covariance of one replica's noise.
    nonlinearity
        The size of all that is not linear in F, against the linear part or the cloud.
    """

    def __init__(self, y: Floats, x_after: Floats, sigma: float, tau: float, twins: bool) -> None:
        n, size = y.shape
        self._tau = tau
        self._mean, self.width = y.mean(axis=0), np.maximum(y.std(axis=0), _PRIOR * sigma)
        self._low, self._high = y.min(axis=0), y.max(axis=0)
        first, second = np.triu_indices(size)
        if n < (_SPARE if size == 2 else _SPARE_FOR_VECTORS) * (1 + size + len(first)):
            first = second = np.arange(size) if n >= _SPARE * (1 + 2 * size) else np.arange(0)
        self._pairs = first, second
        features = self._features(y)
        # A direction in which the replicas have collapsed gets μ = 0, which is what collapsed them.
        ridge = np.concatenate([[0, ROUNDING], (_COLLAPSED * sigma / self.width[1:]) ** 2, np.full(len(first), _PRIOR)])
        inverse = np.linalg.inv(features.T @ features + n * np.diag(ridge))
        self._offset = x_after.mean(axis=0)
        self._coefficients = inverse @ features.T @ (x_after - self._offset)
        residuals = x_after - self._offset - features @ self._coefficients
        freedom = max(1, n - features.shape[1])
        self.scatter = self._noise = residuals.T @ residuals / freedom
        if twins:
            self.scatter, self._noise = _told_apart(residuals, features.shape[1]) or (self.scatter, self._noise)
        # Widened so that three standard errors mean the same with few replicas as with many.
        self._covariance = inverse * (stdtrit(freedom, _THREE_SIGMA) / SIGNIFICANT) ** 2
        self.nonlinearity = self._nonlinearity(features, residuals) if len(first) else 0.0

    def _features(self, y: Floats) -> Floats:
        z = (y - self._mean) / self.width
        return np.column_stack([np.ones(len(z)), z, z[:, self._pairs[0]] * z[:, self._pairs[1]]])

    @property
    def noise(self) -> Floats:
        """The scatter of one replica about the surface, for each component."""
        return np.sqrt(np.diag(self.scatter))

    def _se(self, weights: Floats) -> Floats:
        return np.sqrt(np.diag(self._noise) * max(0.0, weights @ self._covariance @ weights))

    def nearest(self, y: Floats) -> Floats:
        """Return the point nearest to ``y`` that the cloud covers."""
        margin = 0.3 * self.width
        return np.clip(y, self._low - margin, self._high + margin)

    def value(self, y: Floats) -> tuple[Floats, Floats]:
        """Return G at ``y``, and its standard error."""
        features = self._features(y[np.newaxis])[0]
        g = self._offset + features @ self._coefficients - y[1:]
        return g, self._se(features)

    def jacobian(self, y: Floats) -> Jacobian:
        # Central differences are exact for a quadratic.
        steps = np.diag(self.width)
        derivative = (self._features(y + steps) - self._features(y - steps)) / (2 * self.width[:, None])
        matrix = (derivative @ self._coefficients).T - np.eye(len(y))[1:]
        return Jacobian(matrix, self._noise, derivative @ self._covariance @ derivative.T, self._tau)

    def _nonlinearity(self, features: Floats, residuals: Floats) -> float:
        """Count the quadratic part as far as noise cannot explain it, and the misfit as far as it tilts the slope."""
        terms = len(self._pairs[0])
        basis = np.linalg.qr(features)[0]
        power = (basis.T @ features @ self._coefficients) ** 2
        # Weighted by each replica's own residual, since noise often grows with x.
        chance = np.sum(basis[:, -terms:] ** 2, axis=1) @ residuals**2 * (_CHANCE + CERTAIN * math.sqrt(2 / terms))
        linear = np.maximum(power[1:-terms].sum(axis=0), len(features) * np.sum(self.width[1:] ** 2))
        misfit = len(features) * np.maximum(np.diag(self._noise - self.scatter), 0) / 2
        return math.sqrt(np.max((np.maximum(power[-terms:].sum(axis=0) - chance, 0) + _TILT**2 * misfit) / linear))

    @property
    def noise_drift(self) -> Floats:
        """The part of G that comes from noise acting on its curvature, where that is significant.

        Over τ the covariance of the replicas grows from nothing to the residual one, so half of it counts.
        """
        first, second = self._pairs
        covariance = np.pad(self.scatter, (1, 0)) / np.outer(self.width, self.width)
        weights = np.zeros(len(self._coefficients))
        weights[len(weights) - len(first) :] = covariance[first, second] / 2
        return significant(weights @ self._coefficients, self._se(weights))

    def bends(self, y: Floats) -> Floats:
        """Return the distance in each component of x over which a relaxation rate changes by its own size.

        The rates are the diagonal of ∂G/∂x, which has no units. The distance is infinite where it is unknown.
        """
        rates, bends = np.abs(np.diag(self.jacobian(y).matrix[:, 1:])), np.full(len(y), math.inf)
        if len(rates) > 1:
            rates = np.maximum(rates, 1)  # a vector's own rates may vanish while it relaxes through its couplings
        for k, (a, b) in enumerate(zip(*self._pairs, strict=True), start=1 + len(y)):
            for i, j in {(a, b), (b, a)} if a else ():
                factor = (1 + (a == b)) / (self.width[a] * self.width[b])
                curvature = factor * abs(self._coefficients[k, i - 1])
                se = factor * math.sqrt(self._noise[i - 1, i - 1] * self._covariance[k, k])
                if curvature > max(_CLEAR_CURVATURE * se, _PRIOR):
                    bends[j] = min(bends[j], rates[i - 1] / curvature)
        return bends[1:]
