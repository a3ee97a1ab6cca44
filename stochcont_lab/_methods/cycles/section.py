"""The return map on a plane across the flow, and its fixed point. Coordinates are scaled.

A place on the plane is ``w = (p, z)``, where z has one component less than x.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._estimation.geometry import orthogonal_basis
from ..._simulators.model import Floats
from ..settled.surface import Jacobian, Surface

_NEWTON_STEPS = 3  # on the fitted surface, which is all but linear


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


@dataclass(frozen=True)
class Root:
    """The fixed point ``w`` that a pool of laps gives, within the span of ``basis`` from the section's origin.

    Attributes
    ----------
    errors
        Columns that are independent errors of ``w``, each of one standard deviation.
    step_error
        The relative error of a Newton step.
    """

    surface: Surface
    jacobian: Jacobian
    w: Floats
    errors: Floats
    step_error: float

    @classmethod
    def of(cls, laps: Laps, basis: Floats, sigma: float) -> Root:
        surface = Surface(laps.w, laps.after, sigma, float(laps.measures[:, 0].mean()), twins=False)
        w = basis @ basis.T @ laps.w.mean(axis=0)
        for _ in range(_NEWTON_STEPS):
            anchor = surface.nearest(w)
            jacobian, (g, g_se) = surface.jacobian(anchor), surface.value(anchor)
            newton = jacobian.newton(basis)
            w = w + newton @ (g + jacobian.matrix @ (w - anchor))
        return cls(surface, jacobian, w, newton * g_se, jacobian.step_error(basis))

    @property
    def noise(self) -> float:
        """The scatter of one lap's end."""
        return float(self.surface.noise.max())


def measured(pool: Laps, last: Laps, root: Root) -> tuple[Floats, Floats, float]:
    """Return the measures at the root, their standard errors, and the relative scatter of one lap's duration.

    The ``last`` laps, which began at the root, give the values. The ``pool`` tells how these vary with where a lap
    begins and ends, and so carries them over to a lap that does both at the root.
    """
    places, both = (np.column_stack([laps.w, laps.after]) for laps in (pool, last))
    slopes = np.linalg.lstsq(places - places.mean(axis=0), pool.measures - pool.measures.mean(axis=0), rcond=1e-6)[0]
    values = last.measures + (np.append(root.w, root.w[1:]) - both) @ slopes
    shifts = np.vstack([root.errors, root.errors[1:]]).T @ slopes
    scatter, mean = values.std(axis=0, ddof=1), values.mean(axis=0)
    return mean, np.hypot(scatter / math.sqrt(len(values)), np.linalg.norm(shifts, axis=0)), float(scatter[0] / mean[0])
