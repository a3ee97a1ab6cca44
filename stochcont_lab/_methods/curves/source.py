"""What a curve takes over from the run that found its first point. It is plain data, so that a file can hold it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._estimation.geometry import length, unit
from ..._results.events import SpecialPoint
from ..node import Node
from ..steered.memory import SteeredMemory

KINDS = ("fold", "hopf", "period doubling")
_AROUND = 5  # points, which show the shape of a fold

Numbers = tuple[float, ...]


@dataclass(frozen=True)
class Waypoint:
    """A point ``(p, x_0, ...)``, with the interval and the feedback that held it. All is in the model's units."""

    y: Numbers
    tau: float
    gain: Numbers
    spread: Numbers


@dataclass(frozen=True)
class Source:
    """A special point, in the coordinates of its run's method.

    Attributes
    ----------
    both_ways
        Whether the curve is followed to both sides of it.
    scale
        The run's scale of ``(p, x_0, ...)``.
    error
        The scaled standard error of its p.
    mode, frequency
        The scaled direction of its critical mode, and that mode's angular frequency.
    heal
        The fraction of τ for which a lifting has to heal.
    curvature
        At a fold, scaled p changes by this times the square of the distance along ``mode``.
    weight, path
        If the run was steered: its feedback's weight, and its points from the start to the fold.
    """

    kind: str
    both_ways: bool
    scale: Numbers
    error: float
    mode: Numbers
    frequency: float
    heal: float
    curvature: float
    weight: float
    path: tuple[Waypoint, ...]


def nearest(nodes: Sequence[Node], special: SpecialPoint) -> int:
    """Return the index of the measured point that is nearest to ``special``."""
    y, scale = np.append(special.p, special.x), nodes[special.found_at].scale
    before = range(special.found_at + 1)
    return min(before, key=lambda i: (nodes[i].point.status == "blind", length((nodes[i].y - y) / scale)))


def source_of(nodes: Sequence[Node], special: SpecialPoint, both_ways: bool) -> Source:
    """Describe ``special``, which the run with these ``nodes`` found."""
    node = nodes[index := nearest(nodes, special)]
    scale, spectrum, memory = node.scale, node.spectrum, node.memory
    # Of a Hopf point's modes, those that do not rotate come last.
    k = int(np.argmin(np.abs(spectrum.modulus - 1) + (special.kind == "hopf") * (spectrum.angle == 0)))
    mode, curvature = unit(spectrum.modes[k]), 0.0
    if special.kind == "fold":
        first = max(0, min(index - _AROUND // 2, special.found_at + 1 - _AROUND))
        around = np.array([q.y - np.append(special.p, special.x) for q in nodes[first : special.found_at + 1]]) / scale
        mode = unit((node.tangent / scale)[1:])
        u = around[:_AROUND, 1:] @ mode
        curvature = float(around[:_AROUND, 0] @ u**2 / (np.sum(u**4) or math.inf))
    path = [
        Waypoint(tuple(q.y.tolist()), q.knobs.tau, q.memory.gain, q.memory.spread)
        for q in nodes[: index + 1]
        if isinstance(q.memory, SteeredMemory) and special.kind == "fold"
    ]
    return Source(
        kind=special.kind,
        both_ways=both_ways,
        scale=tuple(scale.tolist()),
        error=float(np.nan_to_num(special.p_se / scale[0])),
        mode=tuple(mode.tolist()),
        frequency=float(spectrum.angle[k] / spectrum.tau),
        heal=max(0.0, float(getattr(memory, "heal", 0.0))),
        curvature=curvature,
        weight=float(getattr(memory, "weight", 1.0)),
        path=tuple(path),
    )
