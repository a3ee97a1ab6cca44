"""The return map on a Poincaré section, which is a plane across the flow. Coordinates are scaled.

A place on the plane is ``w = (p, z)``, where z has one component less than x.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.arrays import Floats
from .geometry import orthogonal_basis
from .jacobian import WEAK_PRIOR
from .newton import Root
from .regression import least_squares
from .timeseries import mean_with_error


@dataclass(frozen=True)
class Section:
    """The plane through the x of the point ``through``, with this unit ``normal``."""

    through: Floats
    normal: Floats

    @cached_property
    def axes(self) -> Floats:
        """The columns ``(p, x)`` that belong to p and to each component of z."""
        axes = np.zeros((len(self.through), len(self.normal)))
        axes[0, 0], axes[1:, 1:] = 1, orthogonal_basis(self.normal)
        return axes

    def flat(self, y: Floats) -> Floats:
        return (y - self.through) @ self.axes

    def full(self, w: Floats) -> Floats:
        return self.through + w @ self.axes.T


@dataclass(frozen=True)
class Laps:
    """A row for each lap: the place ``w`` at which it began, the z at which it ended, and its ``measures``.

    Those are its duration, and the least and the greatest x in both senses of `laps.summits`.
    """

    w: Floats
    after: Floats
    measures: Floats

    def joined(self, other: Laps | None) -> Laps:
        return (
            self
            if other is None
            else Laps(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))
        )


def at_fixed_point(pool: Laps, last: Laps, root: Root) -> tuple[Floats, Floats, float]:
    """Return the measures at the fixed point, their standard errors, and the relative scatter of one lap's duration.

    The ``last`` laps, which began at the ``root``, give the values. The ``pool`` tells how these vary with where a lap
    begins and ends, and so carries them over to a lap that does both at the root.
    """
    places, both = (np.column_stack([laps.w, laps.after]) for laps in (pool, last))
    slopes = _slopes(places, pool.measures)
    values = last.measures + (np.append(root.z, root.z[1:]) - both) @ slopes
    (mean, se), by_root = mean_with_error(values[np.newaxis]), slopes[: len(root.z)].copy()
    by_root[1:] += slopes[len(root.z) :]
    shifts = np.sqrt(np.abs(np.diag(by_root.T @ root.covariance @ by_root)))
    return mean, np.hypot(se, shifts), float(se[0] * math.sqrt(len(values)) / mean[0])


def timing_noise(laps: Laps) -> float:
    """Return the relative scatter of the laps' durations, apart from what the places at which they began explain."""
    duration = laps.measures[:, 0]
    return float(np.std(duration - laps.w @ _slopes(laps.w, duration)) / duration.mean())


def _slopes(places: Floats, values: Floats) -> Floats:
    places = places - places.mean(axis=0)
    return least_squares(places, values - values.mean(axis=0), WEAK_PRIOR**2 * np.sum(places**2) + 1e-300).coefficients
