"""A branch of oscillations as the two lines that a diagram draws for it."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from .branch import Branch
from .events import Point
from .heights import against_record
from .vertical import Vertical


def lines(branch: Branch, vertical: Vertical) -> list[Branch]:
    """Return a branch of steady states as it is, and one of oscillations as its upper and its lower edge.

    Each edge has the same points, with x moved to where ``vertical`` is greatest or least on their cycles. A recorded
    quantity has one value for a whole cycle, so it gives one line in either case.
    """
    if vertical.record is not None:
        return [against_record(branch, vertical.record)]
    if not len(branch) or branch[0].cycle is None:
        return [branch]
    edges = []
    # Plain simulation may find a large oscillation at once, so no line leads there from the Hopf point or a small one.
    for source, group in itertools.groupby(branch, lambda point: point.cycle and point.cycle.source):
        own, solved = list(group), source == "shooting"
        for end in ("max", "min"):
            points = tuple(_moved(point, vertical, end) for point in own)
            specials = tuple(replace(s, x=_carried(s.x, s.found_at, branch, points)) for s in branch.specials if solved)
            edges.append(replace(branch, points=points, specials=specials, origin=branch.origin if solved else None))
    return edges


def _moved(point: Point, vertical: Vertical, end: str) -> Point:
    assert point.cycle is not None
    x, se = getattr(point.cycle, f"x_{end}"), getattr(point.cycle, f"x_{end}_se")
    if vertical.index is None:
        x = point.cycle.loop[getattr(np, f"arg{end}")(vertical.values(point.cycle.loop))].reshape(np.shape(x))
    return replace(point, x=x, x_se=se)


def _carried(x: float | np.ndarray, found_at: int, branch: Branch, edge: tuple[Point, ...]) -> np.ndarray:
    """Interpolate an edge between the two points, up to ``found_at``, that are nearest to ``x``."""
    distances = np.array([np.linalg.norm(point.x - np.asarray(x)) for point in branch.points[: found_at + 1]])
    near = np.argsort(distances)[:2]
    return np.average([edge[i].x for i in near], axis=0, weights=1 / (distances[near] + np.finfo(float).tiny ** 0.5))
