"""A quadratic fit of the map F(p, x) to a cloud of replicas, and how far it can be trusted. Coordinates are scaled."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtri

from .._support.arrays import Floats, Mask
from .control_variates import helpful, removed_covariance
from .geometry import ROUNDING
from .jacobian import WEAK_PRIOR, Jacobian
from .regression import Regression
from .significance import FALSE_ALARM, SIGNIFICANT_IN_A_RUN, critical_value, hard_threshold
from .surface import Surface, Terms, fit_surface, monomials

_COLLAPSED = 3e-4  # of σ: a spread so narrow that the slope across it is rounding
_SPARE, _SPARE_FOR_VECTORS = 2.5, 1.5  # replicas for each coefficient; a vector has many, and needs the cross terms
_CHANCE = 1.2  # times the power that noise should have, since that power is itself estimated
_FORGOTTEN = 0.3  # a multiplier below which the curvature of F has all but died away, and tells little
_TILT = 2.3  # the relative error that a cubic term leaves in the slope, over the relative misfit


@dataclass(frozen=True)
class MapFit:
    """G(p, x) = F(p, x) − x over the time ``tau``, as a response ``surface``.

    Attributes
    ----------
    spread
        The covariance of one replica's noise.
    scatter
        What a control variate leaves of it, which sets the errors of the fit.
    nonlinearity
        The size of all that is not linear in F, against the linear part or the cloud.
    """

    surface: Surface
    tau: float
    spread: Floats
    scatter: Floats
    nonlinearity: float

    @property
    def width(self) -> Floats:
        """The standard deviation of the cloud in each of ``(p, x_0, ...)``."""
        return np.diag(self.surface.frame)

    @property
    def noise(self) -> Floats:
        """The standard deviation of one replica about the surface, for each component."""
        return np.sqrt(np.abs(np.diag(self.spread)))

    @property
    def controlled(self) -> Mask:
        """The components in which a control variate has lessened the noise."""
        return np.diag(self.scatter) < np.diag(self.spread)

    def jacobian(self, y: Floats) -> Jacobian:
        """Return the slope of G at ``y``, or at the nearest place that the cloud covers."""
        return self.surface.jacobian(self.surface.nearest(y), self.tau)

    @property
    def noise_drift(self) -> Floats:
        """The part of G that comes from noise acting on its curvature, where that is significant.

        Noise enters all through τ, and meets the curvature of the map over the time that is left. For one mode with the
        multiplier μ, that sums to the quadratic term of F at the final `spread`, over μ(1 + μ).
        """
        mu = max(self.jacobian(self.surface.centre).spectrum.modulus[0], _FORGOTTEN)
        covariance = np.pad(self.spread, (1, 0)) / np.outer(self.width, self.width) / (mu * (1 + mu))
        weights = np.array([covariance[term] if len(term) == 2 else 0.0 for term in self.surface.terms])
        return hard_threshold(weights @ self.surface.coefficients, self.surface.se(weights))

    def bends(self, y: Floats) -> Floats:
        """Return the distance in each component of x over which a relaxation rate changes by its own size.

        The rates are the diagonal of ∂G/∂x, which has no units. The distance is infinite where it is unknown.
        """
        surface, bends = self.surface, np.full(len(y), math.inf)
        rates = np.abs(np.diag(self.jacobian(y).matrix[:, 1:]))
        if len(rates) > 1:
            rates = np.maximum(rates, 1)  # a vector's own rates may vanish while it relaxes through its couplings
        curved = [(k, term) for k, term in enumerate(surface.terms) if len(term) == 2 and term[0]]
        # The scale of a whole run rests on this, so all the terms share the false alarms of a run.
        limit = critical_value(len(curved) / FALSE_ALARM)
        for k, (a, b) in curved:
            for i, j in {(a, b), (b, a)}:
                factor = (1 + (a == b)) / (self.width[a] * self.width[b])
                curvature = factor * abs(surface.coefficients[k, i - 1])
                se = factor * math.sqrt(surface.noise[i - 1, i - 1] * surface.design[k, k])
                if curvature > max(limit * se, WEAK_PRIOR):
                    bends[j] = min(bends[j], rates[i - 1] / curvature)
        return bends[1:]


def room_for_replicates(n: int, size: int) -> bool:
    """Whether half of ``n`` replicas suffice for a quadratic in ``size`` variables."""
    return n % 2 == 0 and n / 2 >= _SPARE * (size + 1) * (size + 2) / 2


def fit_map(
    y: Floats, x_after: Floats, sigma: float, tau: float, replicated: bool = False, control: Floats | None = None
) -> MapFit:
    """Fit F to replicas that started at the rows of ``y = (p, x_0, ...)`` and reached ``x_after`` in the time ``tau``.

    Quadratic terms are included as far as the replicas suffice. They keep the curvature out of the root, and give the
    slope at the edge of a one-sided cloud.

    Parameters
    ----------
    sigma
        The half-width with which the cloud was lifted.
    replicated
        Whether the second half of the replicas began at the same places as the first. Noise can then be told from a
        shape that the polynomial misses, such as a threshold.
    control
        A control variate for ``x_after``.
    """
    control = np.zeros_like(x_after) if control is None else helpful(control, y, x_after)
    (n, size), width = y.shape, np.maximum(y.std(axis=0), WEAK_PRIOR * sigma)
    terms = _affordable_terms(n, size)
    # A direction in which the replicas have collapsed gets μ = 0, which is what collapsed them.
    ridge = np.full(len(terms), WEAK_PRIOR)
    ridge[: 1 + size] = 0, ROUNDING, *(_COLLAPSED * sigma / width[1:]) ** 2
    surface, fit = fit_surface(terms, y.mean(axis=0), np.diag(width), np.eye(size)[1:], y, x_after - control, ridge)
    scatter, noise = (replicated and _lack_of_fit(fit)) or (fit.noise, fit.noise)
    nonlinearity = _nonlinearity(fit, width, np.diag(noise - scatter))
    spread = scatter + removed_covariance(fit.residuals, control)
    return MapFit(replace(surface, noise=noise), tau, spread, scatter, nonlinearity)


def _affordable_terms(n: int, size: int) -> Terms:
    """Return all quadratic terms, or only the squares, or none of them."""
    every = monomials(size, 2)
    if n >= (_SPARE if size == 2 else _SPARE_FOR_VECTORS) * len(every):
        return every
    return tuple(term for term in every if len(set(term)) < 2) if n >= _SPARE * (1 + 2 * size) else every[: 1 + size]


def _lack_of_fit(fit: Regression) -> tuple[Floats, Floats] | None:
    """Make the F test for lack of fit. If it fails, return the noise's covariance without and with the misfit."""
    first, second = np.split(fit.residuals, 2)
    freedom = len(first) - fit.X.shape[1]
    pure = (first - second).T @ (first - second) / (2 * len(first))
    whole = (first + second).T @ (first + second) / (2 * freedom)
    chance = fdtri(freedom, len(first), 1 - FALSE_ALARM / 2 / len(pure))
    return (pure, whole) if np.any(np.diag(whole) > chance * np.diag(pure)) else None


def _nonlinearity(fit: Regression, width: Floats, misfit: Floats) -> float:
    """Count the quadratic part as far as noise cannot explain it, and the ``misfit`` as far as it tilts the slope."""
    n, curved = len(fit.X), fit.X.shape[1] - 1 - len(width)
    if not curved:
        return 0.0
    basis = np.linalg.qr(fit.X)[0]
    power = (basis.T @ fit.X @ fit.coefficients) ** 2
    # Weighted by each replica's own residual, since noise often grows with x.
    chance = np.sum(basis[:, -curved:] ** 2, axis=1) @ fit.residuals**2
    chance *= _CHANCE + SIGNIFICANT_IN_A_RUN * math.sqrt(2 / curved)
    linear = np.maximum(power[1:-curved].sum(axis=0), n * np.sum(width[1:] ** 2))
    excess = np.maximum(power[-curved:].sum(axis=0) - chance, 0) + _TILT**2 * n * np.maximum(misfit, 0) / 2
    return math.sqrt(np.max(excess / linear))
