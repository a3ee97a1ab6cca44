"""The special points of a curve: cusps, and turns in q. Coordinates are scaled."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._estimation.bifurcations import Located
from ..._estimation.geometry import ROUNDING, length, unit
from ..._estimation.significance import SIGNIFICANT
from ..._results.events import SpecialPoint
from ..node import Node
from ..special import path_of
from .memory import learnt

_PLANAR = 0.3  # of the tangent lies in the plane of q and p at a turn; at a cusp none does


def landmarks(nodes: Sequence[Node]) -> tuple[SpecialPoint, ...]:
    """Return what the last of ``nodes`` reveals. Each holds its standard errors in the place of ``crossing``."""
    return _cusp(nodes) or _turn(nodes)


def _cusp(nodes: Sequence[Node]) -> tuple[SpecialPoint, ...]:
    """Find where the bend of the branch at its fold has turned over."""
    bends = [np.array(learnt(node).bend) for node in nodes]
    decided = [i for i, node in enumerate(nodes) if length(bends[i]) > SIGNIFICANT * learnt(node).bend_se]
    if len(decided) < 2 or decided[-1] != len(nodes) - 1 or bends[decided[-2]] @ bends[-1] > 0:
        return ()
    signed = np.array([length(bend) * math.copysign(1, bend @ bends[-1]) for bend in bends])
    path = path_of(nodes, signed, np.array([learnt(node).bend_se for node in nodes]) + ROUNDING)
    return (_special("cusp", path.zero_of_test(decided[-2], decided[-1]), nodes[-1]),)


def _turn(nodes: Sequence[Node]) -> tuple[SpecialPoint, ...]:
    """Find where q has turned back while p goes on."""
    tangents = np.array([unit(node.tangent / nodes[-1].scale) for node in nodes])
    errors = np.array([learnt(node).tangent_se for node in nodes])
    decided = np.flatnonzero(np.abs(tangents[:, 0]) > SIGNIFICANT * errors)
    if len(decided) < 2 or decided[-1] != len(nodes) - 1:
        return ()
    before, now = tangents[decided[-2]], tangents[-1]
    if before[0] * now[0] > 0 or unit(before[:2]) @ unit(now[:2]) < -_PLANAR or before[1] * now[1] < 0:
        return ()
    path = path_of(nodes, tangents[:, 0], errors + ROUNDING)
    return (_special("turn", path.zero_of_test(decided[-2], decided[-1]), nodes[-1]),)


def _special(kind: str, found: Located, last: Node) -> SpecialPoint:
    y, se = found.y * last.scale, found.se * last.scale
    return SpecialPoint(kind, float(y[0]), float(se[0]), y[1:], last.point.index, se)
