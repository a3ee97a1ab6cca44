"""Telling whether two runs have found the same thing, from their points alone."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._engine.driver import Driver
from .._estimation.significance import SIGNIFICANT_IN_A_RUN
from .._methods.node import Node
from .._results.events import SpecialPoint
from .._simulators.contract import periods
from .._simulators.model import Floats

_UNSEEN = 3e-3  # scaled: what two runs may differ by beyond their errors, which is about the default tol
_MOST_TURN = 0.5  # radians at one node; more than that is a corner or noise, and no guide to the arc between nodes
_LONG = 6  # times the width of a branch: over such a length, only one that runs alongside stays within it
_SURE = 6  # points in a row on another branch, whatever their stability and spacing
_OWN = 12  # of its last points are too near for a run to be said to meet itself
_SAME_P, _SAME_X = 0.25, 1.0  # steps between two sightings of a special point; at a fold, x is far less sure than p
OPEN = -1  # stands for a number of unstable directions that is not decided


@dataclass(frozen=True, eq=False)
class Outline:
    """The measured points of a run, as rows ``(p or ln p, x...)``.

    Attributes
    ----------
    index
        The number of each in its branch.
    se, scale
        In the units of ``y``.
    unstable
        How many directions grow, or `OPEN`.
    period
        Of each column; 0 if it is no angle.
    """

    index: NDArray[np.intp]
    y: Floats
    se: Floats
    scale: Floats
    unstable: NDArray[np.intp]
    period: Floats

    def gap(self, a: Floats, b: Floats) -> Floats:
        """Return ``a - b``, the short way round for angles."""
        return a - b - self.period * np.rint((a - b) / np.where(self.period > 0, self.period, 1))


_outlines: weakref.WeakKeyDictionary[Node, Outline] = weakref.WeakKeyDictionary()  # by the last node


def outline(driver: Driver) -> Outline:
    record, columns = driver.record, 1 + driver.initial.components
    if record.nodes and (known := _outlines.get(record.nodes[-1])):
        return known
    pairs = [pair for pair in zip(record.nodes, record.shown, strict=True) if pair[0].point.status != "blind"]

    def rows(name: str) -> Floats:
        values = [np.append(getattr(inner, name)[0], _x(shown, name)) for inner, shown in pairs]
        return np.reshape(values, (-1, columns))

    counts = [OPEN if (n := node.spectrum.unstable) is None else n for node, _ in pairs]
    index, period = [node.point.index for node, _ in pairs], np.append(0, periods(driver.model, columns - 1))
    se = np.nan_to_num(rows("se"), posinf=0)
    made = Outline(np.array(index, int), rows("y"), se, rows("scale"), np.array(counts, int), period)
    if record.nodes:
        _outlines[record.nodes[-1]] = made
    return made


def _x(node: Node, name: str) -> Any:
    """Return the x part of a node's ``y``, ``se`` or ``scale``. A cycle is known by its peaks, whatever its phase."""
    if (cycle := node.point.cycle) and name != "scale":
        return cycle.x_max if name == "y" else cycle.x_max_se
    return getattr(node, name)[1:]


@dataclass(frozen=True)
class Foot:
    """Where a point lies on an outline: after its row ``row``, within the scaled ``width``."""

    row: int
    width: float


def foot(y: Floats, se: Floats, scale: Floats, other: Outline, rows: int | None = None) -> Foot | None:
    """Return where the point ``y`` lies on the first ``rows`` of ``other``, if it does within their errors."""
    if (n := len(other.y[:rows])) < 2:
        return None
    scale = np.maximum(scale, other.scale[1:n])
    steps, offsets = np.diff(other.y[:n], axis=0) / scale, other.gap(y, other.y[: n - 1]) / scale
    lengths = np.maximum(np.linalg.norm(steps, axis=1), np.finfo(float).tiny ** 0.25)
    along = np.sum(offsets * steps, axis=1) / lengths**2
    distance = np.linalg.norm(offsets - np.clip(along, 0, 1)[:, None] * steps, axis=1)
    cosines = np.sum(steps[1:] * steps[:-1], axis=1) / (lengths[1:] * lengths[:-1])
    turns = np.pad(np.minimum(np.arccos(np.clip(cosines, -1, 1)), _MOST_TURN), 1)
    arc = lengths * np.maximum(turns[1:], turns[:-1]) / 4  # twice the height of a circle's arc over its chord
    errors = np.hypot(se, np.maximum(other.se[: n - 1], other.se[1:n])) / scale
    width = SIGNIFICANT_IN_A_RUN * np.linalg.norm(errors, axis=1) + arc + _UNSEEN
    k = int(np.argmin(distance / width))
    beyond = (k == 0 and along[k] < 0) or (k == n - 2 and along[k] > 1)
    return Foot(k, float(width[k])) if distance[k] < width[k] and not beyond else None


@dataclass(frozen=True)
class Overlap:
    """The last ``count`` points of a run lie on the run ``other``, the last of them near its point ``index``.

    It is ``sure`` if they cannot be those of a branch that crosses or passes by.
    """

    other: int
    index: int
    count: int
    sure: bool


def overlap(number: int, outlines: Mapping[int, Outline]) -> Overlap | None:
    """Tell how the run ``number`` has come to run along one of ``outlines``, which include its own, if it has."""
    own = outlines[number]
    feet: list[tuple[int, Foot, bool]] = []
    for i in reversed(range(len(own.y))[-_SURE:]):
        found = (hit for key, other in outlines.items() if (hit := _shared(own, i, key, other)))
        if (hit := max(found, key=lambda hit: hit[2], default=None)) is None:
            break
        feet.append(hit)
    if not feet:
        return None
    key, place, _ = feet[0]
    # The span is measured on the same scale as the width that it is compared with.
    scale = np.maximum(own.scale[-1], outlines[key].scale[place.row + 1])
    span = np.linalg.norm((own.y[-1] - own.y[-len(feet)]) / scale)
    long = span > _LONG * min(place.width for _, place, _ in feet)
    sure = len(feet) == _SURE or (long and any(alike for *_, alike in feet))
    return Overlap(key, int(outlines[key].index[place.row]), len(feet), bool(sure))


def _shared(own: Outline, i: int, key: int, other: Outline) -> tuple[int, Foot, bool] | None:
    """Return where row ``i`` lies on ``other`` unless their stability differs, and whether that is surely alike."""
    if (place := foot(own.y[i], own.se[i], own.scale[i], other, max(0, i - _OWN) if other is own else None)) is None:
        return None
    ends = slice(place.row, place.row + 2)
    if other is own and (np.diff(own.y[ends], axis=0)[0] * (own.y[i] - own.y[i - 1])) @ own.scale[i] ** -2.0 < 0:
        return None  # the other side of a narrow fold
    counts, count = set(other.unstable[ends].tolist()), int(own.unstable[i])
    # Where the other's stability changes, a branch that crosses it there is like one of the two ends.
    return (key, place, counts - {OPEN} == {count}) if count in counts or OPEN in (count, *counts) else None


def same_special(a: SpecialPoint, of_a: Driver, b: SpecialPoint, of_b: Driver) -> bool:
    """Whether two special points, found by these runs, are one."""
    if a.kind != b.kind:
        return False
    (ya, se_a, step_a), (yb, se_b, step_b) = _located(a, of_a), _located(b, of_b)
    gap, step = np.abs(outline(of_a).gap(ya, yb)), np.maximum(step_a, step_b)
    error = SIGNIFICANT_IN_A_RUN * np.hypot(se_a, se_b)
    return bool(gap[0] <= error + _SAME_P * step[0] and np.all(gap[1:] <= (_SAME_X + error / step[0]) * step[1:]))


def _located(special: SpecialPoint, driver: Driver) -> tuple[Floats, float, Floats]:
    """Return a special point as a row of its outline, with the error of that p and the longest step there."""
    record, log_p = driver.record, driver.coordinates.log_p
    k = min(special.found_at, len(record.nodes) - 1)
    step = record.settings.ds * np.append(record.nodes[k].scale[0], record.shown[k].scale[1:])
    se = min(float(np.nan_to_num(special.p_se)) / (special.p if log_p else 1), step[0] / 2)
    return np.append(driver.coordinates.inner_p(special.p), special.x), se, step
