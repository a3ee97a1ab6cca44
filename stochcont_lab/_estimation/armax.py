"""ArmaxFit with moving-average errors, by the prediction-error method (Ljung, *System Identification*).

With earlier outputs and inputs as regressors, this is an ARMAX model. Plain least squares is biased there, since the
noise of a reading is both in the error and in the regressors. The innovations, which this fit makes small, are
independent of all that came before, so it is consistent under feedback too.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from .._support.arrays import Floats
from .regression import least_squares

_SLOWEST_ROOT = 0.95  # of C; beyond it, the unknown start of the filter would outlast a short series
_MOST_ITERATIONS = 12
_CONVERGED = 0.05  # a fall in χ², which moves the estimate by a fifth of its error
_STEP_FRACTIONS = (1, 0.3, 0.08)  # of a Gauss-Newton step, tried in turn


@dataclass(frozen=True)
class ArmaxFit:
    """The fit of y = X θ + C(L) e, where L shifts back by one interval and e is white.

    Attributes
    ----------
    coefficients, covariance
        θ, and its covariance for innovations of unit variance.
    moving_average
        The coefficients of C, of which the first is 1.
    innovations
        e, of shape ``(intervals, replicas)``.
    cost
        The weighted sum of their squares, with the penalty of the prior.
    """

    coefficients: Floats
    covariance: Floats
    moving_average: Floats
    innovations: Floats
    cost: float

    @property
    def is_degenerate(self) -> bool:
        """Whether a complex pair of roots of C lies on its limit. Such a fit has only matched a chance sinusoid."""
        roots = np.roots(self.moving_average)
        return bool(np.any((roots.imag > 0) & (np.abs(roots) > _SLOWEST_ROOT - 1e-3)))


def with_roots_within(polynomial: Floats, radius: float) -> Floats:
    """Return the monic ``polynomial`` with each root that lies beyond ``radius`` drawn in to it."""
    if np.abs(polynomial[1:]) @ radius ** -np.arange(1.0, len(polynomial)) <= 1:
        return polynomial
    roots = np.roots(polynomial)
    return np.poly(roots * radius / np.maximum(np.abs(roots), radius)).real.astype(float)


def regress(y: Floats, X: Floats, weights: Floats, ridge: Floats, guesses: Iterable[Floats]) -> ArmaxFit:
    """Fit y = X θ + C(L) e by Gauss-Newton steps in C, with θ solved for at each.

    Parameters
    ----------
    y, X
        Of shape ``(intervals, replicas)`` and ``(intervals, replicas, regressors)``.
    weights
        For each interval, in inverse proportion to the variance of its innovations.
    ridge
        For each coefficient, the variance of the innovations over that of its Gaussian prior.
    guesses
        Polynomials C of the order wanted. The search starts from the best. ``[[1]]`` gives ridge regression.
    """
    data, root = np.concatenate([X, y[:, :, np.newaxis]], axis=2), np.sqrt(weights)[:, np.newaxis, np.newaxis]

    def solved(C: Floats) -> tuple[float, Floats, Floats, Floats]:
        filtered = lfilter([1.0], C, data, axis=0) if len(C) > 1 else data
        rows = (filtered * root).reshape(-1, data.shape[2])
        fit = least_squares(rows[:, :-1], rows[:, -1], ridge)
        return float(np.sum(fit.residuals**2) + ridge @ fit.coefficients**2), C, fit.coefficients, filtered

    cost, C, theta, filtered = min(map(solved, map(np.asarray, guesses)), key=lambda fit: fit[0])
    converged = False
    for iteration in range(_MOST_ITERATIONS + 1):
        innovations, variance = filtered @ np.append(-theta, 1), cost / (np.count_nonzero(weights) * y.shape[1])
        echoes = np.zeros((*y.shape, len(C) - 1))
        for lag in range(1, len(C)):
            echoes[lag:, :, lag - 1] = innovations[:-lag]
        echoes = lfilter([1.0], C, echoes, axis=0) if len(C) > 1 else echoes
        gradient = (np.concatenate([filtered[:, :, :-1], echoes], axis=2) * root).reshape(y.size, -1)
        # The coefficients of C are of size 1 at most, which is their prior.
        penalty = np.append(ridge, np.full(len(C) - 1, variance + ridge.min()))
        covariance = np.linalg.inv(gradient.T @ gradient + np.diag(penalty))
        if converged or len(C) == 1 or iteration == _MOST_ITERATIONS:
            break
        descent = gradient.T @ (innovations * root[:, :, 0]).ravel() - np.append(ridge * theta, 0 * C[1:])
        step = np.append(0, (covariance @ descent)[len(theta) :])
        trials = (solved(with_roots_within(C + fraction * step, _SLOWEST_ROOT)) for fraction in _STEP_FRACTIONS)
        if (better := next((trial for trial in trials if trial[0] < cost), None)) is None:
            break
        converged = cost - better[0] < _CONVERGED * variance
        cost, C, theta, filtered = better
    return ArmaxFit(theta, covariance[: len(theta), : len(theta)], C, innovations, cost)
