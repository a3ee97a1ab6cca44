"""All that has been measured along a steered branch, and the special points that it shows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ..._estimation.geometry import length, unit
from ..._estimation.significance import critical_value
from ..._estimation.smoothing import Location, highest_rise, maximum, zero
from ..._estimation.spectrum import Spectrum
from ..._simulators.model import Floats
from ..node import Node
from .memory import SteeredMemory

SPAN_ERRORS = 2  # standard errors of its place, to each side of a special point
_FLANK = 3  # points to each side of a special point, which show the shape of the branch there
_STEEP = 0.2  # of a step beside a fold must go into x, for p to be a function of x


def row_of(place: float, y: Floats, se: Floats, spectrum: Spectrum) -> tuple[float, ...]:
    """Return one measurement as a row of `Measured.table`."""
    growth_se = float(spectrum.growth_se[0]) if spectrum.modulus[0] else math.inf  # the fit showed no dynamics
    return (place, float(spectrum.growth[0]), growth_se, *y.tolist(), *se.tolist())


@dataclass(frozen=True)
class Located:
    """A special point ``y``, scaled, and the ``span`` of places along the branch within which it surely lies."""

    y: Floats
    p_se: float
    span: tuple[float, float]


@dataclass(frozen=True)
class Measured:
    """The points and the visits between them, in their order along the branch.

    Attributes
    ----------
    table
        A row for each, in the model's units: its place, the leading growth rate and its error, ``(p, x_0, ...)`` and
        their errors. The place of a point is its index, and that of a visit lies between two of them.
    """

    table: Floats
    scale: Floats

    @classmethod
    def of(cls, nodes: Sequence[Node], visits: Sequence[tuple[float, ...]]) -> Measured:
        table = np.array([*(row_of(node.point.index, node.y, node.se, node.spectrum) for node in nodes), *visits])
        return cls(table[np.argsort(table[:, 0], kind="stable")], nodes[-1].scale)

    def between(self, low: float, high: float) -> Measured:
        return Measured(self.table[(low <= self.place) & (self.place <= high)], self.scale)

    @property
    def place(self) -> Floats:
        return self.table[:, 0]

    @property
    def y(self) -> Floats:
        return self.table[:, 3 : 3 + len(self.scale)] / self.scale

    @property
    def se(self) -> Floats:
        return self.table[:, 3 + len(self.scale) :] / self.scale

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
        return np.triu(progress > critical_value() * np.hypot(error[:, np.newaxis], error))

    def most_unstable(self) -> tuple[float, float]:
        """Return the place at which the leading mode most surely grows, and by how many standard errors."""
        if not len(known := self.table[np.isfinite(self.table[:, 2])]):
            return float(self.place[0]), -math.inf
        index, z = highest_rise(known[:, 1], known[:, 2])
        return float(known[index, 0]), z

    def fold(self, sense: float, low: float, high: float) -> Located:
        """Locate the greatest ``sense`` · p between the places ``low`` and ``high``."""
        inside = self.between(low, high)
        p, error = sense * inside.y[:, 0], inside.error
        top = np.argmax(p - error)
        level = inside.place[p[top] - p < critical_value() * np.hypot(error, error[top])]
        near = self.between(max(level.min() - _FLANK, low - 1), min(level.max() + _FLANK, high + 1))
        core = self.between(math.floor(level.min() - 1), math.ceil(level.max() + 1))
        direction = np.append(0, unit(core.y[-1, 1:] - core.y[0, 1:]))
        near = Measured(near.table[near._advancing(direction, inside.place[top])], self.scale)
        u = near.y @ direction
        # An error in x is one in p too, where the branch slopes.
        chords = near.y[np.minimum(np.arange(len(u)) + 1, len(u) - 1)] - near.y[np.maximum(np.arange(len(u)) - 1, 0)]
        steepness = np.maximum(np.abs(chords @ direction) / np.maximum(np.linalg.norm(chords, axis=1), 1e-300), _STEEP)
        within = (low <= near.place) & (near.place <= high)
        found = maximum(u, sense * near.y[:, 0], near.error / steepness, u[within].min(), u[within].max())
        y = np.append(sense * found.value, near._at(u, found.u)[1:])
        return Located(y, found.value_se, near._span(u, found))

    def crossing(self, low: float, high: float) -> Located:
        """Locate where the leading growth rate changes its sign, between the places ``low`` and ``high``."""
        near = self.between(low - _FLANK + 1, high + _FLANK - 1)
        near = Measured(near.table[np.isfinite(near.table[:, 2])], self.scale)
        direction, growth = unit(near.y[-1] - near.y[0]), near.table[:, 1]
        u = near.y @ direction
        ends = np.interp([low - 1 / 2, high + 1 / 2], near.place, u)
        rise = np.average((u - np.average(u, weights=(weights := near.table[:, 2] ** -2))) * growth, weights=weights)
        found = zero(u, growth * math.copysign(1, rise), near.table[:, 2], ends.min(), ends.max())
        p_se = math.hypot(found.u_se * direction[0], float(np.median(near.se[:, 0])))
        return Located(near._at(u, found.u), p_se, near._span(u, found))

    def _advancing(self, direction: Floats, place: float) -> NDArray[np.bool_]:
        """Tell which measurements lie on the stretch about ``place`` that goes on in ``direction``."""
        points = self.place == np.rint(self.place)
        steps, ends = np.diff(self.y[points], axis=0), self.place[points]
        noise = critical_value() * np.hypot(self.error[points][1:], self.error[points][:-1])
        back = steps @ direction < _STEEP * np.linalg.norm(steps, axis=1) - noise
        first = ends[1:][back & (ends[1:] < place - 1)].max(initial=-np.inf)
        return (first <= self.place) & (self.place <= ends[:-1][back & (ends[:-1] > place + 1)].min(initial=np.inf))

    def _at(self, u: Floats, where: float) -> Floats:
        """Interpolate the branch by a parabola that is weighted towards ``where``."""
        gaps = (u - where) / (np.ptp(u) or 1.0)
        weights = 1 / (gaps**2 + np.sort(gaps**2)[:3].mean() + 1e-12)
        powers = np.vander(gaps, min(3, len(u)), increasing=True)
        return np.linalg.lstsq(powers * weights[:, np.newaxis], self.y * weights[:, np.newaxis])[0][0]

    def _span(self, u: Floats, found: Location) -> tuple[float, float]:
        low, high = np.interp(found.u + SPAN_ERRORS * found.u_se * np.array([-1, 1]), np.sort(u), self.place)
        return float(low), float(high)


def spans_of(nodes: Sequence[Node]) -> list[tuple[float, float]]:
    """Return the span of each special point. An older file has none, and there the nearest point stands in."""
    spans, scale = list(cast(SteeredMemory, nodes[-1].memory).spans), nodes[-1].scale
    for special in [special for node in nodes for special in node.specials][len(spans) :]:
        y = np.append(special.p, special.x)
        nearest = min(range(special.found_at + 1), key=lambda i: length((nodes[i].y - y) / scale))
        spans.append((max(nearest - 1, 0), min(nearest + 1, special.found_at)))
    return spans
