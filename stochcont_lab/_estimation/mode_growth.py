"""The multiplier of one mode, from replicas that were displaced along that mode alone.

A quadratic fit takes the cubic part of F for a slope, which matters where a growth rate is all but zero. Along one
mode, or in the plane of one rotation, a cubic has so few terms that it can be fitted too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from .._support.arrays import Floats
from .control_variates import helpful, removed_covariance
from .geometry import NEGLIGIBLE, ROUNDING
from .regression import least_squares
from .significance import FALSE_ALARM, soft_threshold
from .surface import fit_surface, monomials

_LEAST_PRESENT = 6  # replicas off the limit: twice the number of coefficients
_PEAK = 11**0.5  # of a quintic Legendre polynomial at the edge, over its root mean square
_NEXT_TERM = 0.25  # times the square of the nonlinearity is how far the terms that are left out may tilt the slope


@dataclass(frozen=True)
class ModeGrowth:
    """The ``modulus`` of a multiplier, with its standard error.

    Attributes
    ----------
    nonlinearity
        The size of the higher terms at the edge of the data, against the linear ones.
    chance, tilt
        The parts of ``se`` that more replicas would lessen, and that narrower data would.
    """

    modulus: float
    se: float
    nonlinearity: float
    chance: float
    tilt: float


def mode_coordinates(matrix: Floats, multiplier: complex) -> tuple[Floats, Floats]:
    """Return real rows that span the mode of ``matrix`` nearest to ``multiplier``, and the rows that measure it.

    There is one of each for a real mode, and two for a rotation. The other modes do not show in the measurement.
    """
    values, vectors = np.linalg.eig(matrix)
    k = int(np.argmin(np.abs(values - multiplier)))
    right, left = vectors[:, k], np.linalg.pinv(vectors)[k]
    if not values[k].imag:
        return np.array([right.real]), np.array([left.real])
    return np.array([right.real, right.imag]), 2 * np.array([left.real, -left.imag])


def fit_mode(before: Floats, after: Floats, at_se: Floats, control: Floats | None = None) -> ModeGrowth:
    """Fit a cubic to the mode's coordinates ``after`` some time, and return its multiplier where they began at 0.

    Parameters
    ----------
    before, after
        Of shape ``(replicas, 1)``, or ``(replicas, 2)`` for a rotation.
    at_se
        The errors of the place that counts as 0. Where F is curved, they are errors of its slope too.
    control
        A control variate for ``after``.
    """
    control = np.zeros_like(after) if control is None else helpful(control, before, after)
    after = after - control
    count, edge = before.shape[1], np.abs(before).max() or 1.0
    terms, zero = monomials(count, 3), np.zeros(count)
    surface, fit = fit_surface(terms, zero, edge * np.eye(count), np.zeros((count, count)), before, after)
    se = np.sqrt(np.abs(np.outer(np.diag(surface.design), np.diag(surface.noise))))
    linear = np.linalg.norm(surface.coefficients[1 : 1 + count], 2)
    nonlinearity = float(np.linalg.norm(soft_threshold(surface.coefficients, se)[1 + count :], axis=1).max() / linear)
    nonlinearity = max(nonlinearity, _PEAK * _misfit(before / edge, after) / linear)
    # The replicas' variance grows from nothing to that of the residuals, and smears the cubic terms into a slope.
    spread = surface.noise + removed_covariance(fit.residuals, control)
    surface = surface.deconvolved(slice(None), spread / edge**2 / 2)
    slope, slopes = surface.slope(zero), surface.weights(zero)[1]
    modulus = abs(float(np.linalg.det(slope))) ** (1 / count)
    # By Jacobi's formula, ln|μ| changes by the mean diagonal of the relative change of the slope.
    weights = slopes.T @ np.linalg.pinv(slope) / count
    biases = [np.sum(weights * bias) for bias in surface.biases]
    misplaced = at_se @ np.abs(surface.inverse.T @ np.tensordot(surface.derivatives @ surface.coefficients, weights, 2))
    chance = np.sqrt(abs(surface.covariance(weights[np.newaxis])[0, 0]))
    error = np.linalg.norm([chance, misplaced, tilt := _NEXT_TERM * nonlinearity**2, *biases])
    return ModeGrowth(modulus, float(modulus * error), nonlinearity, float(modulus * chance), modulus * tilt)


def _misfit(u: Floats, after: Floats) -> float:
    """Return the root mean square of what a quintic in ``u`` explains beyond a cubic, and beyond chance by the F test.

    A map that steepens and then levels off at another attractor may have no cubic term at all.
    """
    designs = [np.column_stack([u[:, list(term)].prod(axis=1) for term in monomials(u.shape[1], d)]) for d in (3, 5)]
    extra, freedom = designs[1].shape[1] - designs[0].shape[1], len(u) - designs[1].shape[1]
    if freedom < 1:
        return 0.0
    cubic, quintic = (np.sum(least_squares(X, after, ROUNDING).residuals ** 2) for X in designs)
    chance = fdtri(extra, freedom, 1 - FALSE_ALARM) * extra * quintic / freedom
    return float(np.sqrt(max(cubic - quintic - chance, 0) / len(u)))


def fit_invading_mode(before: Floats, after: Floats) -> ModeGrowth:
    """Do as `fit_mode` for a real mode that leads away from a limit of x, as an invading species does.

    The data lie on one side, where a free cubic would tell little of the slope at their edge. But F(0) = 0 is known,
    and the variance of a count grows in proportion to it, so this is weighted least squares with no constant term.
    """
    present = np.abs(before[:, 0]) > NEGLIGIBLE
    if present.sum() <= _LEAST_PRESENT:
        return ModeGrowth(0.0, np.inf, 0.0, np.inf, 0.0)
    u, size = before[present, 0], np.sqrt(np.abs(before[present, 0]))
    fit = least_squares(
        np.vander(u / np.abs(u).max(), 3, True) * size[:, np.newaxis], after[present, 0] / u * size, ROUNDING
    )
    modulus, se = abs(float(fit.coefficients[0])), np.sqrt(np.diag(fit.design) * fit.noise)
    nonlinearity = float(soft_threshold(fit.coefficients, se)[1:].max() / (modulus or 1.0))
    tilt = _NEXT_TERM * nonlinearity**3 * modulus
    return ModeGrowth(modulus, float(np.hypot(se[0], tilt)), nonlinearity, float(se[0]), tilt)
