"""Where a special point lies on a branch that is known at a few noisy places. Coordinates are scaled.

A fold is a turning point of p, and any other special point is a zero of a test function, such as a growth rate. Either
is found on the curves that Gaussian-process regression allows, so its error covers noise and interpolation alike.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from .geometry import length, unit
from .regression import straight_line
from .significance import SIGNIFICANT
from .smoothing import Location, first_turn, highest_rise, maximum, plausible_curves, zero

SPAN_ERRORS = 2  # standard errors of its place, to each side of a special point
FLANK = 3  # points to each side of a special point, which show the shape of the branch there
END_AHEAD = 0.3  # of the bounds: how far the end of a branch that was lost may be extrapolated
_STEEP = 0.2  # of a step beside a fold must go into x, for p to be a function of x


@dataclass(frozen=True)
class Located:
    """A special point ``y`` with its standard errors, and the ``span`` of places within which it surely lies."""

    y: Floats
    se: Floats
    span: tuple[float, float]


@dataclass(frozen=True)
class Path:
    """Measurements in their order along a branch.

    Attributes
    ----------
    place
        For each, the index of its point; or a fraction, if it was made between two points.
    y, se
        Rows ``(p, x_0, ...)``, and their standard errors.
    test, test_se
        A test function and its standard error, which is infinite where it is unknown.
    """

    place: Floats
    y: Floats
    se: Floats
    test: Floats
    test_se: Floats

    def only(self, rows: NDArray[np.bool_]) -> Path:
        return Path(*(column[rows] for column in vars(self).values()))

    def between(self, low: float, high: float) -> Path:
        return self.only((low <= self.place) & (self.place <= high))

    @property
    def error(self) -> Floats:
        """The distance by which each measurement may be off the branch."""
        return np.linalg.norm(self.se, axis=1)

    @property
    def onward(self) -> NDArray[np.bool_]:
        """Tell for each pair whether the second comes later, and x has significantly gone on the way it was going.

        At a fold, p turns back while x goes on. Where both turn back, noise has only changed the order of two points.
        """
        x, error = self.y[:, 1:], np.linalg.norm(self.se[:, 1:], axis=1)
        behind, ahead = (np.column_stack([np.interp(self.place + k, self.place, u) for u in x.T]) for k in (-2, 1))
        directions = np.array([unit(chord) for chord in ahead - behind])
        progress = np.einsum("ik,ijk->ij", directions, x - x[:, np.newaxis])
        return np.triu(progress > SIGNIFICANT * np.hypot(error[:, np.newaxis], error))

    def first_turn(self, sense: float) -> tuple[float, float] | None:
        """Test whether p, which sets out in this ``sense``, turns back beyond its noise.

        Returns the place of its extremum, and the last place before it has surely turned again.
        """
        turn = first_turn(sense * self.y[:, 0], self.error, self.onward)
        return turn and (float(self.place[turn[0]]), float(self.place[turn[1] - 1]))

    def turns(self) -> list[tuple[float, float, float]]:
        """Find where p significantly goes one way and then the other.

        Returns the sense in which p comes to each turn, and the places between which it lies.
        """
        for sense in (1.0, -1.0):
            if turn := self.first_turn(sense):
                top = int(np.argmax(self.place == turn[0]))
                if sense * (self.y[top, 0] - self.y[0, 0]) > SIGNIFICANT * math.hypot(*self.error[[0, top]]):
                    return [(sense, self.place[0], turn[1]), *self.between(turn[0], math.inf).turns()]
        return []

    def highest_test(self) -> tuple[float, float]:
        """Return the place at which the test function is most surely positive, and by how many standard errors."""
        if not len((known := self.only(np.isfinite(self.test_se))).place):
            return float(self.place[0]), -math.inf
        index, z = highest_rise(known.test, known.test_se)
        return float(known.place[index]), z

    def turning_point(self, sense: float, low: float, high: float, flank: int = FLANK) -> Located:
        """Locate the greatest ``sense`` · p between the places ``low`` and ``high``, from ``flank`` points a side."""
        inside = self.between(low, high)
        p, error = sense * inside.y[:, 0], inside.error
        top = np.argmax(p - error)
        level = inside.place[p[top] - p <= SIGNIFICANT * np.hypot(error, error[top])]
        near = self.between(max(level.min() - flank, low - 1), min(level.max() + flank, high + 1))
        core = self.between(math.floor(level.min() - 1), math.ceil(level.max() + 1))
        u = near._progress(np.append(0, unit(core.y[-1, 1:] - core.y[0, 1:])))
        # An error along the branch is one in p too, where the branch slopes.
        before, after = np.maximum(np.arange(len(u)) - 1, 0), np.minimum(np.arange(len(u)) + 1, len(u) - 1)
        chords = np.linalg.norm(near.y[after] - near.y[before], axis=1)
        steepness = np.maximum(np.abs(u[after] - u[before]) / np.maximum(chords, 1e-300), _STEEP)
        within = (low <= near.place) & (near.place <= high)
        found = maximum(u, sense * near.y[:, 0], near.error / steepness, u[within].min(), u[within].max())
        rest = near._at(u, found)
        return Located(np.append(sense * found.value, rest.y[1:]), np.append(found.value_se, rest.se[1:]), rest.span)

    def zero_of_test(self, low: float, high: float) -> Located:
        """Locate where the test function changes its sign, between the places ``low`` and ``high``."""
        near = self.between(low - FLANK + 1, high + FLANK - 1)
        near = near.only(np.isfinite(near.test_se))
        u, weights = near.y @ unit(near.y[-1] - near.y[0]), near.test_se**-2
        ends = np.interp([low - 1 / 2, high + 1 / 2], near.place, u)
        rise = np.average((u - np.average(u, weights=weights)) * near.test, weights=weights)
        return near._at(u, zero(u, near.test * math.copysign(1, rise), near.test_se, ends.min(), ends.max()))

    def extrapolated(self, j: int, value: float) -> Located:
        """Return where the branch, as a function of its coordinate ``j``, reaches this ``value`` of it."""
        # An error in that coordinate is one in the others too, where the branch slopes.
        chord = np.abs(self.y[-1] - self.y[0])
        se = np.hypot(self.se, np.outer(self.se[:, j], chord / (chord[j] or length(chord))))
        return Path(self.place, self.y, se, self.test, self.test_se)._at(self.y[:, j], Location(value, 0, 0, 0))

    def _progress(self, direction: Floats) -> Floats:
        """Return how far each measurement lies along ``direction``; or along the branch, if that turns away from it."""
        points = self.only(self.place == np.rint(self.place))
        steps, noise = np.diff(points.y, axis=0), SIGNIFICANT * np.hypot(points.error[1:], points.error[:-1])
        if np.all(steps @ direction >= _STEEP * (lengths := np.linalg.norm(steps, axis=1)) - noise):
            return self.y @ direction
        return np.interp(self.place, points.place, np.append(0, np.cumsum(lengths)))

    def _at(self, u: Floats, found: Location) -> Located:
        """Interpolate each coordinate at a place on the scale ``u``. Its error includes that of the place."""
        grid = found.u + found.u_se * np.array([-1, 0, 1])
        # A coordinate that was held has no error of its own, but the branch has one there.
        errors = np.where(self.se > 0, self.se, self.se.max(axis=0))
        curves = np.array([plausible_curves(u, y, se, grid) for y, se in zip(self.y.T, errors.T, strict=True)])
        y = curves.mean(axis=1)
        se = np.hypot(curves[:, :, 1].std(axis=1), np.abs(np.diff(y)).mean(axis=1))
        low, high = np.interp(found.u + SPAN_ERRORS * found.u_se * np.array([-1, 1]), np.sort(u), self.place)
        return Located(y[:, 1], se, (float(low), float(high)))


def vanishes_ahead(parameters: Floats, values: Floats, reach: float) -> bool:
    """Whether a positive test function, known at the rows of ``parameters``, has a zero soon after the last of them.

    It must have lost half of its greatest value, and a straight line through its values within ``reach`` of the last
    place must come to zero within ``reach`` ahead.
    """
    behind = np.linalg.norm(parameters - parameters[-1], axis=1)
    first = min(len(values) - 2, int(np.flatnonzero(np.append(True, behind > reach))[-1]))
    if first < 0 or values[-1] > values.max() / 2 or not behind[first:].any():
        return False
    level, slope, _ = straight_line(behind[first:], values[first:], np.ones(len(values) - first))
    return level < slope * reach
