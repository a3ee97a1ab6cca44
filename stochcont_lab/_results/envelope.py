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
    for source, group in itertools.groupby(branch, lambda point: point.cycle and point.cycle.source):
        own, solved = list(group), source == "shooting"
        origin = branch.origin if solved or (own[0] is branch[0] and _grows_from_origin(branch)) else None
        for end in ("max", "min"):
            points = tuple(_moved(point, vertical, end) for point in own)
            specials = tuple(replace(s, x=_carried(s.x, s.found_at, branch, points)) for s in branch.specials if solved)
            edges.append(replace(branch, points=points, specials=specials, origin=origin))
    return edges


def _grows_from_origin(branch: Branch) -> bool:
    """Whether the first cycles fit a square-root growth from the Hopf point. Simulation may find a large one at once.

    The square of the amplitude, in a straight line through the first two, must have lost half of itself there.
    """
    if branch.origin is None or len(branch) < 2:
        return False
    first, second = (np.sum(np.square(q.cycle.x_max - q.cycle.x_min)) for q in branch.points[:2] if q.cycle)
    return bool((second - first) * abs(branch[0].p - branch.origin.p) > first / 2 * abs(branch[1].p - branch[0].p))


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
