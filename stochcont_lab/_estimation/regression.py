"""Linear regression. Every fit of the package, from a straight line to a response surface, is made with this."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.arrays import Floats
from .significance import SIGNIFICANT, critical_value


@dataclass(frozen=True)
class Regression:
    """The fit of Y = X B + E, whose rows of E are independent and have one covariance.

    Attributes
    ----------
    coefficients
        B, with a row for each regressor.
    information
        XᵀX plus the ridge.
    """

    X: Floats
    Y: Floats
    coefficients: Floats
    information: Floats

    @cached_property
    def residuals(self) -> Floats:
        return self.Y - self.X @ self.coefficients

    @property
    def freedom(self) -> int:
        return max(1, self.X.shape[0] - self.X.shape[1])

    @cached_property
    def noise(self) -> Floats:
        """The covariance of a row of E."""
        return self.residuals.T @ self.residuals / self.freedom

    @cached_property
    def inverse(self) -> Floats:
        """The covariance of a column of B, if its noise is known to have unit variance."""
        return np.asarray(np.linalg.inv(self.information), dtype=float)

    @cached_property
    def design(self) -> Floats:
        """The covariance of ``B[s, i]`` and ``B[t, j]`` is ``design[s, t] * noise[i, j]``.

        It is widened by Student's t, so that a test has the same rate of false alarms with few rows as with many.
        """
        return self.inverse * (critical_value(freedom=self.freedom) / SIGNIFICANT) ** 2


def least_squares(X: Floats, Y: Floats, ridge: Floats | float = 0.0) -> Regression:
    """Find the B that makes |Y − X B|² + Σ ridge · B² least.

    Parameters
    ----------
    X, Y
        Of shape ``(rows, regressors)``, and ``(rows,)`` or ``(rows, outputs)``. To weigh the rows, divide both by
        each row's standard error.
    ridge
        For each regressor, the variance of the noise over that of its coefficient's Gaussian prior.
    """
    information = X.T @ X + ridge * np.eye(X.shape[1])
    return Regression(X, Y, np.asarray(np.linalg.solve(information, X.T @ Y), float), information)


def straight_line(s: Floats, values: Floats, se: Floats) -> tuple[float, float, float]:
    """Fit values = a + b s, given each value's standard error. Return a, b, and the standard error of b."""
    middle = np.average(s, weights=se**-2)
    fit = least_squares(np.column_stack([1 / se, (s - middle) / se]), values / se)
    level, slope = fit.coefficients
    return float(level - slope * middle), float(slope), float(np.sqrt(fit.inverse[1, 1]))


@functools.lru_cache(maxsize=16)
def normal_quadrature(shape: tuple[int, ...]) -> Floats:
    """Return fixed normal variates of exactly unit variance along the first axis.

    They carry the error of a fit through a function that is not linear, and always give the same answer.
    """
    normal = np.random.default_rng(0).standard_normal(shape)
    return normal / np.sqrt(np.mean(normal**2, axis=0))
