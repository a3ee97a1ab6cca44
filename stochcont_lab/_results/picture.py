"""What a diagram shows: which line is solid, which marker is filled, and which point is flagged.

Bokeh, matplotlib and the two small SVG pictures all draw this, and choose only their colours and fonts.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from .._simulators.model import Floats
from .branch import Branch
from .curve import Plane
from .envelope import lines
from .events import Point, SpecialPoint
from .vertical import Vertical


class Look(NamedTuple):
    shape: str
    filled: bool
    dash: Literal["solid", "dashed", "dotted"]


# Stability is told by marker and line, so that a figure survives grey print.
LOOKS = {
    "stable": Look("circle", True, "solid"),
    "unstable": Look("square", False, "dashed"),
    "undetermined": Look("diamond", False, "dotted"),
}
SIMULATED = "triangle"  # marks an oscillation that only plain simulation has shown
_BAND, _SWEPT = 0.25, 0.08  # opacities


@dataclass(frozen=True)
class Mark:
    """A point with the height ``x``. It has error bars if it is ``barred``; a curve has a band instead."""

    point: Point
    x: float
    x_se: float
    barred: bool

    @property
    def shape(self) -> str:
        cycle = self.point.cycle
        return SIMULATED if cycle and cycle.source == "simulation" else LOOKS[self.point.stability].shape

    @property
    def filled(self) -> bool:
        return LOOKS[self.point.stability].filled

    @property
    def flagged(self) -> bool:
        return self.point.status != "ok"


@dataclass(frozen=True)
class Picture:
    """One branch.

    Attributes
    ----------
    strokes
        Its lines, each as a stability and rows ``(p, x)``.
    shades
        A curve's error band, or what an oscillation sweeps: each an opacity and the rows of an outline.
    stars
        Its special points, each with its height.
    """

    marks: list[Mark]
    strokes: list[tuple[str, Floats]]
    shades: list[tuple[float, Floats]]
    stars: list[tuple[SpecialPoint, float]]


def picture(branch: Branch, vertical: Vertical) -> Picture:
    """Describe a branch, with ``vertical`` on the vertical axis."""
    edges, drawn = lines(branch, vertical), Picture([], [], [], [])
    paths = [_path(edge, vertical) for edge in edges]
    for edge, path in zip(edges, paths, strict=True):
        errors = vertical.errors([q.x for q in edge], [q.x_se for q in edge]).tolist()
        for q, x, x_se in zip(edge, path[len(path) - len(edge) :, 1].tolist(), errors, strict=True):
            drawn.marks.append(Mark(q, x, x_se, bool(np.isfinite(x_se + q.p_se)) and not isinstance(edge, Plane)))
        drawn.strokes.extend(_strokes(path, [q.stability for q in edge]))
        drawn.stars.extend((special, float(vertical.values([special.x])[0])) for special in edge.specials)
    if isinstance(plane := edges[0], Plane) and plane:
        near, far = plane.band()
        drawn.shades.append((_BAND, np.concatenate([near, far[::-1]])))
    for upper, lower in zip(paths[::2], paths[1::2], strict=False):
        drawn.shades.append((_SWEPT, np.concatenate([upper, lower[::-1]])))
    return drawn


def _path(line: Branch, vertical: Vertical) -> Floats:
    """Return the rows ``(p, x)`` of a line, from the special point that it leaves, if there is one."""
    places: list[Point | SpecialPoint] = [*([line.origin] if line.origin and line else []), *line]
    return np.column_stack([[q.p for q in places], vertical.values([q.x for q in places])])


def _strokes(path: Floats, stabilities: Sequence[str]) -> Iterator[tuple[str, Floats]]:
    """Cut a ``path`` into lines of one stability. Between two unlike points, each has the half that is next to it."""
    labels, first = [*stabilities[: len(path) - len(stabilities)], *stabilities], 0
    for stability, group in groupby(labels if len(path) > 1 else ()):
        end = first + len(list(group))
        rows = path[max(first - 1, 0) : end + 1].copy()
        if first:
            rows[0] = (path[first - 1] + path[first]) / 2
        if end < len(path):
            rows[-1] = (path[end - 1] + path[end]) / 2
        yield stability, rows
        first = end
