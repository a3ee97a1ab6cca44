"""The dynamics of a simulator near one steady state, identified from its response to p.

A series has the shape ``(intervals, replicas, 1 + d)``: the p of each interval, and the reading x at its end. Each
coordinate is scaled so that the whole diagram spans about 1. The model of order n is

    x(t) = c + Σ₁ⁿ Aₖ x(t − k) + Σ₀ⁿ bₖ p(t − k) + curvature + C(L) e(t).

Any linear system with n variables has this form, whichever of them are hidden, and whatever noise drives them or is
added to the reading. Since p is a regressor, the model describes the simulator without the feedback.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from .armax import ArmaxFit, regress
from .geometry import orthogonal_basis
from .regression import least_squares, normal_quadrature
from .significance import SIGNIFICANT, critical_value
from .spectrum import Spectrum
from .surface import SHIFT_ERROR
from .timeseries import excess_variance

_MOST_ORDER = 4
_PILOT_LAGS = 6  # of the plain regression that gives the size of the noise and a first prediction of x
_ROWS_A_REGRESSOR = 8  # the fewest with which a fit is more than noise
_WARM_UP = 3  # intervals that only start the filter 1/C
_PENALTY = 3.0  # in χ², for each coefficient of a higher order; between Akaike's criterion and Schwarz's
_LINEAR_PRIOR = 3.0  # the size of a coefficient between two coordinates of unit variance
_BEND = 6.0  # the curvature to expect, against the slope: that of an S-curve which fills the diagram
_CURVED_AXES = 3  # the principal axes of (p, x) that get quadratic terms; each more adds noise to the point
_RESOLUTION = 1e-3  # of the spread of x: what the model leaves unexplained even where there is no noise
_UNIT_ROOT = 9.0  # over the length of a series: how near to 1 a root of C cannot be resolved (Davis and Dunsmuir, 1996)
_SHORT = 20  # over the rows of an average: what the error of its own error adds to the variance, as in Student's t
_DRAWS = 48  # of the coefficients, which give the error of a multiplier to 10%


@dataclass(frozen=True)
class SteadyState:
    """A steady state ``y = (p, x_0, ...)`` and its standard errors.

    Attributes
    ----------
    error
        The part of ``se`` that lies across the branch and shrinks with time.
    shift
        How far curvature has put the mean under feedback from ``y``.
    """

    y: Floats
    se: Floats
    error: Floats
    shift: Floats

    @property
    def bias(self) -> Floats:
        """The part of ``se`` that does not shrink with time, which is what may be left of the shift."""
        return SHIFT_ERROR * np.abs(self.shift)


@dataclass(frozen=True)
class LocalModel:
    """The model about ``centre``, the mean of the intervals in which the state was held.

    Attributes
    ----------
    coefficients, covariances
        For each component of x, those of the regressors 1, p(t) … p(t − n), x(t − 1) … x(t − n), and the curvature.
    moving_average
        C for each component, of shape ``(d, 1 + n)``.
    innovations
        e while the state was held, of shape ``(intervals, replicas, d)``.
    noise
        Its covariance.
    axes, mean_curvature
        The directions of ``(p, x_0, ...)`` in which curvature is fitted, as columns; and the mean of its regressors.
    intervals
        The length of the series.
    """

    centre: Floats
    coefficients: Floats
    covariances: Floats
    moving_average: Floats
    innovations: Floats
    noise: Floats
    axes: Floats
    mean_curvature: Floats
    intervals: int
    tau: float

    @property
    def order(self) -> int:
        return self.moving_average.shape[1] - 1

    @property
    def inputs(self) -> Floats:
        """bₖ, of shape ``(1 + n, d)``."""
        return self.coefficients[:, 1 : 2 + self.order].T

    @property
    def autoregression(self) -> Floats:
        """Aₖ, of shape ``(n, d, d)``."""
        d = len(self.coefficients)
        return self._lags(self.coefficients).reshape(d, self.order, d).swapaxes(0, 1)

    def _lags(self, coefficients: Floats) -> Floats:
        return coefficients[..., 2 + self.order : -len(self.mean_curvature)]

    @cached_property
    def _lasting(self) -> Floats:
        """The matrix that gives the linear regressors for a lasting deviation of ``(p, x_0, ...)``."""
        one, n = np.eye(len(self.centre)), self.order
        return np.vstack([0 * one[:1], *[one[:1]] * (1 + n), *[one[1:]] * n, 0 * one[[0] * len(self.mean_curvature)]])

    def _covariance(self, regressors: Floats) -> Floats:
        """Return the covariance of the model's prediction for these ``regressors``."""
        se, size = np.sqrt(np.abs(self.covariances @ regressors @ regressors)), np.sqrt(np.diag(self.noise))
        return np.outer(se / size, se / size) * self.noise

    @cached_property
    def jacobian(self) -> Floats:
        """∂G/∂(p, x), of shape ``(d, 1 + d)``, where G is the predicted change of x for a state at rest."""
        return self.coefficients @ self._lasting - np.eye(len(self.centre))[1:]

    @property
    def lasting_noise(self) -> Floats:
        """The covariance of the mean of G over a long series, times its length."""
        return self.noise * np.outer(*[self.moving_average.sum(axis=1)] * 2)

    @cached_property
    def tangent(self) -> Floats:
        """The unit direction of the branch, along which G stays zero."""
        return np.linalg.svd(self.jacobian)[2][-1]

    @cached_property
    def tangent_se(self) -> float:
        """The standard error of `tangent`, as an angle."""
        step = self.newton(self.tangent)
        return math.sqrt(abs(np.trace(step @ self._covariance(self._lasting @ self.tangent) @ step.T)))

    @cached_property
    def responds(self) -> NDArray[np.bool_]:
        """Whether each component of x answers p, at once or in the end, beyond what noise could feign."""
        first, lasting = np.eye(len(self._lasting))[1], self._lasting[:, 0]
        z = [self.coefficients @ c / np.sqrt(np.diag(self._covariance(c))) for c in (first, lasting)]
        return np.abs(z).max(axis=0) > critical_value(np.size(z))

    @cached_property
    def information(self) -> float:
        """Wald's χ² for the effect of p on x. Its inverse square root is the relative error of that effect."""
        b = slice(1, 2 + self.order)
        return float(
            np.sum(
                self.inputs.T[..., np.newaxis]
                * np.linalg.solve(self.covariances[:, b, b], self.inputs.T[..., np.newaxis])
            )
        )

    def reaches_leading_mode(self) -> bool:
        """Test whether p acts on the mode with the largest multiplier, so that feedback could hold it."""
        if not self.order:
            return True
        mu, vectors = np.linalg.eig(_companion(self._lags(self.coefficients)).T)
        mu, left = mu[k := np.argmax(np.abs(mu))], vectors[: len(self.noise), k]
        powers = np.zeros(len(self._lasting), complex)
        powers[1 : 2 + self.order] = mu ** np.arange(self.order, -1, -1)
        variance = np.abs(left) ** 2 @ np.abs(self.covariances @ powers @ powers.conj())
        return bool(abs(left @ self.coefficients @ powers) > SIGNIFICANT * math.sqrt(variance))

    def newton(self, normal: Floats) -> Floats:
        """Return the matrix that turns G into the step to the branch, at right angles to ``normal``."""
        basis = orthogonal_basis(normal)
        return -basis @ np.linalg.pinv(self.jacobian @ basis)

    def steady_state(self, near: Floats, normal: Floats, plain: bool = False) -> SteadyState:
        """Return where the branch cuts the plane through ``near`` at right angles to ``normal``.

        Feedback makes the mean of G zero, and not G at the mean. The two differ by the curvature times the variance,
        which is removed here. With ``plain`` it is left in, which gives the mean of a simulation without feedback.
        """
        newton, one = self.newton(normal), np.eye(len(self._lasting))[0]
        curved = slice(-len(self.mean_curvature), None)
        shift = newton @ self.coefficients[:, curved] @ self.mean_curvature * (not plain)
        # The way to the point tells of its dynamics, but only the intervals at the point may place it.
        misfit = self.innovations.mean(axis=(0, 1)) * self.moving_average.sum(axis=1)
        z = near - self.centre
        z = z + newton @ (self.coefficients[:, 0] + misfit + self.jacobian @ z)
        regressors = one + self._lasting @ z
        regressors[curved] = _curvature(z @ self.axes) + plain * self.mean_curvature
        z = z + newton @ (self.coefficients @ regressors + misfit - z[1:])

        # A short series cannot tell a root of C near 1 from one at 1, with which the mean would have no error at all.
        unresolved = _UNIT_ROOT / self.intervals / self.moving_average.sum(axis=1) * (self.order > 0)
        excess = np.sqrt(excess_variance(self.innovations) + unresolved**2 + _SHORT / self.innovations[:, :, 0].size)
        covariance = self._covariance(regressors) * np.outer(excess, excess)
        across = newton - np.outer(self.tangent, self.tangent @ newton)
        se, error = (np.sqrt(np.abs(np.sum(step @ covariance * step, axis=1))) for step in (newton, across))
        return SteadyState(self.centre + z, np.hypot(se, SHIFT_ERROR * shift), error, shift)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The leading d + 1 multipliers over one interval, so that one observable can show a complex pair."""
        d = len(self.coefficients)
        values, vectors = np.linalg.eigh(self.covariances)
        errors = np.einsum(
            "jab,njb->nja", vectors, np.sqrt(np.abs(values)) * normal_quadrature((_DRAWS, *values.shape))
        )
        drawn = _companion(self._lags(self.coefficients + errors))
        whole = Spectrum.of(_companion(self._lags(self.coefficients)), drawn, self.tau)
        modulus, se, angle = (
            np.pad(part[: d + 1], (0, max(0, d + 1 - len(part))), constant_values=fill)
            for part, fill in ((whole.modulus, 0), (whole.se, _RESOLUTION), (whole.angle, 0))
        )
        # A series that shows no dynamics does not show that they are fast: the response may be lost in the noise.
        se[0] = se[0] if self.order else 1.0
        return Spectrum(modulus, se, angle, np.pad(whole.modes[:, :d], ((0, 1), (0, 0)))[: d + 1], self.tau)


def least_rows(d: int) -> int:
    """Return the intervals, of all replicas together, that a first-order model of d components needs."""
    return _ROWS_A_REGRESSOR * (d + 2)


def identify(series: Floats, tau: float, held: slice = slice(None)) -> LocalModel:
    """Fit the local model, of the order that an information criterion picks.

    Parameters
    ----------
    series
        Of shape ``(intervals, replicas, 1 + d)``. p must have been moved at random for some of the time.
    tau
        The length of an interval.
    held
        The intervals in which the state was at the point of interest. The others, such as the way from the last
        point, add to what is known of the dynamics: they show the lasting effect of p, which a quick dither cannot.
    """
    intervals, replicas, width = series.shape
    lags = max(1, min(_PILOT_LAGS, intervals // 6, intervals * replicas // (_ROWS_A_REGRESSOR * width)))
    here = np.zeros(intervals, bool)
    here[held] = True
    here[: lags + min(_WARM_UP, intervals // 8)] = False
    centre = series[here].mean(axis=(0, 1))
    z, here = series - centre, here[lags:]
    size = np.sqrt(np.mean(z**2, axis=(0, 1)))
    size = np.where(size > 0, size, 1e-12)
    x, floor = z[lags:, :, 1:], (_RESOLUTION * size[1:]) ** 2

    def linear(order: int) -> tuple[Floats, Floats]:
        """Return the linear regressors, and the size of each."""
        past = [z[lags - k : intervals - k] for k in range(order + 1)]
        columns = [np.ones_like(x[:, :, :1]), *(row[:, :, :1] for row in past), *(row[:, :, 1:] for row in past[1:])]
        return np.concatenate(columns, axis=2), np.concatenate([[1], *[size[:1]] * (order + 1), *[size[1:]] * order])

    # The curvature is a function of the predicted x, which, unlike the reading, is independent of the innovation.
    X, sizes = linear(lags)
    rows = X.reshape(-1, len(sizes)) / sizes
    pilot = least_squares(rows, x.reshape(len(rows), -1), _RESOLUTION**2).coefficients
    predicted, pilot = (rows @ pilot).reshape(x.shape), pilot.T / sizes
    causes = np.concatenate([z[lags:, :, :1], predicted], axis=2)
    axes = np.linalg.eigh(np.tensordot(causes, causes, ((0, 1), (0, 1))))[1][:, ::-1][:, :_CURVED_AXES]
    curvature = _curvature(causes @ axes)
    by_x = pilot[:, 2 + lags :].reshape(width - 1, lags, -1).sum(axis=1) - np.eye(width - 1)
    slopes = np.hypot(pilot[:, 1 : 2 + lags].sum(axis=1), np.linalg.norm(by_x, axis=1)) + _RESOLUTION
    bends = np.append(np.full(curvature.shape[2] - 1, _BEND), _BEND**2)

    # Noise may differ along the branch. Where it was greater on the way, the way counts for less.
    squares = np.mean((x - predicted) ** 2, axis=1) + floor
    noise, elsewhere = squares[here].mean(axis=0), squares[~here if not here.all() else here].mean(axis=0)
    weights = np.where(here[:, np.newaxis], 1, np.minimum(noise / elsewhere, 1))
    weights[: min(_WARM_UP, intervals // 8)] = 0
    count = np.count_nonzero(weights[:, 0]) * replicas

    def fitted(order: int, lower: list[ArmaxFit]) -> list[ArmaxFit]:
        X, sizes = linear(order)
        X, fits = np.concatenate([X, curvature], axis=2), []
        for j in range(width - 1):
            prior = np.append(_LINEAR_PRIOR * size[1 + j] / sizes, slopes[j] * bends)
            guesses = (
                [np.convolve(lower[j].moving_average, [1, c]) for c in (0, -0.5, -0.85)] if order else [np.ones(1)]
            )
            fits.append(regress(x[:, :, j], X, weights[:, j], noise[j] / prior**2, guesses))
        return fits

    def criterion(fits: list[ArmaxFit]) -> float:
        errors = np.stack([fit.innovations for fit in fits], axis=2) * np.sqrt(weights)[:, np.newaxis]
        left = np.tensordot(errors, errors, ((0, 1), (0, 1))) / count + np.diag(floor)
        unknowns = len(fits[0].coefficients) + len(fits[0].moving_average)
        # The fraction is Hurvich and Tsai's correction for a short series.
        return count * np.linalg.slogdet(left)[1] + _PENALTY * len(fits) * unknowns * count / max(count - unknowns, 1)

    fits = best = fitted(0, [])
    for order in range(1, min(lags, _MOST_ORDER) + 1):
        fits = fitted(order, fits)
        if criterion(fits) < criterion(best) and not any(fit.is_degenerate for fit in fits):
            best = fits
        elif order > 1:
            break

    innovations = np.stack([fit.innovations[here] for fit in best], axis=2)
    freedom = innovations[:, :, 0].size * max(
        1 - (len(best[0].coefficients) + len(best[0].moving_average)) / count, 0.1
    )
    noise = np.tensordot(innovations, innovations, ((0, 1), (0, 1))) / freedom + np.diag(floor)
    return LocalModel(
        centre=centre,
        coefficients=np.array([fit.coefficients for fit in best]),
        covariances=np.array([fit.covariance * noise[j, j] for j, fit in enumerate(best)]),
        moving_average=np.array([fit.moving_average for fit in best]),
        innovations=innovations,
        noise=noise,
        axes=axes,
        mean_curvature=curvature[here].mean(axis=(0, 1)),
        intervals=intervals,
        tau=tau,
    )


def _curvature(u: Floats) -> Floats:
    """Return the products of the coordinates ``u`` along the last axis, and the cube of the first."""
    pairs = itertools.combinations_with_replacement(range(u.shape[-1]), 2)
    return np.stack([*(u[..., i] * u[..., j] for i, j in pairs), u[..., 0] ** 3], axis=-1)


def _companion(lags: NDArray[Any]) -> Floats:
    """Return the matrix that moves the last few x on by one interval at fixed p, from ``(A₁ … Aₙ)`` side by side."""
    *batch, d, width = lags.shape
    matrix = np.zeros((*batch, max(width, d), max(width, d))) + np.eye(max(width, d), k=-d)
    matrix[..., :d, :width] = lags
    return matrix
