"""A response surface: a polynomial with uncertain coefficients, fitted to what replicas did near one point."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from .geometry import NEGLIGIBLE
from .jacobian import Jacobian
from .regression import Regression, least_squares

Terms = tuple[tuple[int, ...], ...]  # each lists its factors in order, as numbers of coordinates

SHIFT_ERROR = 0.3  # the relative error of a correction for noise on a curved G, which knows only the modes that show
_MARGIN = 0.3  # in local coordinates, beyond the outermost replica: so far, a slope is still as good as inside


def monomials(size: int, degree: int) -> Terms:
    """Return all terms in ``size`` coordinates up to this ``degree``, the lowest degrees first."""
    every = (itertools.combinations_with_replacement(range(size), power) for power in range(degree + 1))
    return tuple(itertools.chain(*every))


@functools.lru_cache(maxsize=8)
def _calculus(terms: Terms, size: int) -> tuple[NDArray[np.intp], Floats]:
    """Return each term's factors as a column, padded with ``size``; and the matrices that differentiate."""
    derivatives, row = np.zeros((size, len(terms), len(terms))), {term: i for i, term in enumerate(terms)}
    for term, i in row.items():
        for place, k in enumerate(term):
            derivatives[k, row[term[:place] + term[place + 1 :]], i] += 1
    degree = max(map(len, terms))
    return np.array([term + (size,) * (degree - len(term)) for term in terms]).T, derivatives


def features(terms: Terms, local: Floats) -> Floats:
    """Return the value of each term at each row of ``local``."""
    padded = np.ones((len(local), local.shape[1] + 1))
    padded[:, :-1] = local
    return functools.reduce(np.multiply, (padded[:, factor] for factor in _calculus(terms, local.shape[1])[0]))


@dataclass(frozen=True)
class Surface:
    """G(z) = polynomial(local coordinates of z) − ``outputs`` · z, which vanishes at steady states.

    The vector z holds the parameters and then x, in scaled coordinates.

    Attributes
    ----------
    centre, frame
        z = centre + frame · local coordinates, which are of size 1 across the data.
    extent
        The least and the greatest local coordinates of the data.
    coefficients
        Of shape ``(terms, d)``. The covariance of ``[s, i]`` and ``[t, j]`` is ``design[s, t] * noise[i, j]``.
    biases
        Changes of the coefficients that the data cannot rule out, each counted as one standard error.
    """

    terms: Terms
    centre: Floats
    frame: Floats
    extent: Floats
    outputs: Floats
    coefficients: Floats
    design: Floats
    noise: Floats
    biases: tuple[Floats, ...] = ()

    @cached_property
    def inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(self.frame), dtype=float)

    def local(self, z: Floats) -> Floats:
        return (z - self.centre) @ self.inverse.T

    def nearest(self, z: Floats) -> Floats:
        """Return the point nearest to ``z`` that the data cover: ``z`` itself, if they do."""
        local = self.local(z)
        return z + self.frame @ (np.clip(local, self.extent[0] - _MARGIN, self.extent[1] + _MARGIN) - local)

    @property
    def derivatives(self) -> Floats:
        """For each local coordinate, the matrix that turns coefficients into those of the derivative."""
        return _calculus(self.terms, len(self.centre))[1]

    def weights(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the weights of the coefficients in the polynomial at ``z``, and in its derivative along each axis."""
        value = features(self.terms, self.local(z)[np.newaxis])[0]
        return value, self.along(value)

    def along(self, weights: Floats) -> Floats:
        """Turn the ``weights`` of one quantity into those of its derivative along each axis."""
        return self.inverse.T @ (weights @ self.derivatives)

    def value(self, z: Floats) -> Floats:
        """Return G at each row of ``z``."""
        return features(self.terms, self.local(z)) @ self.coefficients - z @ self.outputs.T

    def se(self, weights: Floats) -> Floats:
        """Return the standard error of each component of ``weights`` · coefficients."""
        return np.sqrt(np.diag(self.noise) * max(0.0, float(weights @ self.design @ weights)))

    def slope(self, z: Floats) -> Floats:
        """Return ∂G/∂z, with a row for each component of G."""
        return (self.weights(z)[1] @ self.coefficients).T - self.outputs

    def jacobian(self, z: Floats, tau: float) -> Jacobian:
        """Return the slope in the last parameter and in x, with its errors, if G is the change of x over ``tau``."""
        own = slice(-1 - len(self.outputs), None)
        slopes = self.weights(z)[1][own]
        matrix = (slopes @ self.coefficients).T - self.outputs[:, own]
        return Jacobian(matrix, self.noise, slopes @ self.design @ slopes.T, tau)

    def covariance(self, weights: Floats) -> Floats:
        """Return the statistical covariance of quantities with these ``weights``, of shape ``(k, terms, d)``."""
        return np.tensordot(self.design @ weights @ self.noise, weights, ((1, 2), (1, 2)))

    def with_prior(
        self, term: tuple[int, ...], beside: Sequence[tuple[int, ...]], share: float, output: Floats
    ) -> Self:
        """Assume that in this ``output``, the size of a ``term`` is about a ``share`` of those ``beside`` it.

        The prior is Gaussian, and the other terms are measured as if this one were absent.
        """
        k, others = self.terms.index(term), [self.terms.index(other) for other in beside]
        column, variance = self.design[:, k], float(output @ self.noise @ output)
        without = (self.coefficients - np.outer(column / column[k], self.coefficients[k])) @ output
        prior = (share * np.abs(without[others]).sum()) ** 2
        gain = column * variance / (column[k] * variance + prior or 1.0)
        coefficients = self.coefficients - np.outer(gain, self.coefficients[k])
        return replace(self, coefficients=coefficients, design=self.design - np.outer(gain, column))

    def deconvolved(self, axes: slice, variance: Floats) -> Self:
        """Take out what noise adds to G where it is curved: half its curvature times the noise's mean ``variance``.

        The variance is that of the local coordinates ``axes``, averaged over the time in which the replicas spread.
        """
        second = np.sum(np.tensordot(variance, self.derivatives[axes], 1) @ self.derivatives[axes], axis=0)
        matrix = np.eye(len(self.terms)) - second / 2
        corrected = matrix @ self.coefficients
        biases = (*self.biases, SHIFT_ERROR * (corrected - self.coefficients))
        return replace(self, coefficients=corrected, design=matrix @ self.design @ matrix.T, biases=biases)


def fit_surface(
    terms: Terms,
    centre: Floats,
    frame: Floats,
    outputs: Floats,
    z: Floats,
    values: Floats,
    ridge: Floats | float = NEGLIGIBLE,
) -> tuple[Surface, Regression]:
    """Fit the polynomial to the ``values`` that were measured at the rows of ``z``.

    ``ridge`` is the penalty of each term for each row. It gives no slope to a direction in which the rows do not
    differ. The other arguments are the attributes of `Surface`.
    """
    local, offset = (z - centre) @ np.linalg.inv(frame).T, values.mean(axis=0)
    fit = least_squares(features(terms, local), values - offset, len(z) * ridge)
    coefficients = np.vstack([fit.coefficients[0] + offset, fit.coefficients[1:]])
    extent = np.array([local.min(axis=0), local.max(axis=0)])
    return Surface(terms, centre, frame, extent, outputs, coefficients, fit.design, fit.noise), fit
