"""Stability from an uncertain Jacobian."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._support.arrays import Floats
from .geometry import ROUNDING
from .significance import SIGNIFICANT

RESOLUTION = 1e-5  # of a multiplier, even without noise
VISIBLE = 0.3  # the |μ| below which a mode has all but died away, so that its logarithm and angle mean little


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The multipliers μ, the eigenvalues of ∂F/∂x over the time ``tau``, largest modulus first.

    Attributes
    ----------
    modulus, se
        |μ| and its standard error.
    angle
        |arg μ|.
    modes
        The real part of each eigenvector, as rows, in scaled coordinates.
    """

    modulus: Floats
    se: Floats
    angle: Floats
    modes: Floats
    tau: float

    @classmethod
    def of(cls, matrix: Floats, draws: Floats, tau: float) -> Spectrum:
        """Find the multipliers of ``matrix``, with errors from ``draws`` of it within its uncertainty.

        Draws hold where first-order perturbation fails: when two eigenvalues are about to collide.
        """
        mu, vectors = np.linalg.eig(matrix)
        order = np.argsort(-np.abs(mu), kind="stable")
        mu, modes = mu[order], vectors.T[order].real
        drawn = -np.sort(-np.abs(np.linalg.eigvals(draws)), axis=1)
        se = np.sqrt(np.mean((drawn - np.abs(mu)) ** 2, axis=0))
        return cls(np.abs(mu), np.maximum(se, RESOLUTION), np.abs(np.angle(mu)), modes, tau)

    @property
    def _margin(self) -> Floats:
        return (self.modulus - 1) / self.se

    @property
    def label(self) -> str:
        if np.any(self._margin > SIGNIFICANT):
            return "unstable"
        return "stable" if np.all(self._margin < -SIGNIFICANT) else "undetermined"

    @cached_property
    def unstable(self) -> int | None:
        """The number of growing directions, or None if the noise leaves any direction open."""
        return int(np.sum(self._margin > 0)) if np.all(np.abs(self._margin) > SIGNIFICANT) else None

    @cached_property
    def growth(self) -> Floats:
        """Re ln μ / τ, which can be compared between points with different τ."""
        return np.log(np.maximum(self.modulus, ROUNDING)) / self.tau

    @property
    def decay_rate(self) -> float:
        """The rate at which the leading mode relaxes, as far as one interval resolves it."""
        return -math.log(max(self.modulus[0], VISIBLE)) / self.tau

    @cached_property
    def growth_se(self) -> Floats:
        return np.minimum(self.se / np.maximum(self.modulus, ROUNDING), 1) / self.tau

    def tilted(self, nonlinearity: float) -> Spectrum:
        """Add to the errors what the cubic terms of a map with this ``nonlinearity`` may do to a quadratic fit."""
        return replace(self, se=np.hypot(self.se, nonlinearity**2 * np.minimum(self.modulus, 1)))

    def summary(self, stability: str | None = None) -> dict[str, Any]:
        """Return the fields of a `Point` that follow from the multipliers, and from a label that is known."""
        # Of two equal angles, the second belongs to the conjugate.
        signs = {angle: itertools.cycle((1, -1) if 0 < angle < np.pi else (1,)) for angle in self.angle.tolist()}
        turn = np.array([angle * next(signs[angle]) if angle in signs else angle for angle in self.angle.tolist()])
        return {
            "growth_rates": self.growth + 1j * turn / self.tau,
            "growth_rates_se": self.growth_se,
            "n_unstable": max(int(np.sum(self._margin > SIGNIFICANT)), int(stability == "unstable")),
        }

    @cached_property
    def pace(self) -> float:
        """|ln μ| of the leading multiplier: τ in units of the system's own time.

        A fast rotation that has not died away counts too, so that ωτ stays below π/2.
        """
        visible = self.modulus > np.maximum(VISIBLE, VISIBLE / 2 + SIGNIFICANT * self.se)
        return float(np.hypot(self.growth[0] * self.tau, np.max(self.angle * visible)))
