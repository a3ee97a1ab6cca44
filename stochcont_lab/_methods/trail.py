"""The branch behind the point in progress, and its geometry."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._estimation.geometry import angle, length, unit
from .._estimation.significance import DECISIVE
from .._simulators.model import Floats
from .node import Node

_RECENT = 64  # nodes, so that a step costs the same however long the branch is
_SECANT_SPAN = 6  # the most nodes that a secant reaches back; further, it would lag behind a bend


def smooth_stretch(nodes: Sequence[Node]) -> Sequence[Node]:
    """Return the recent nodes, as far back as the last corner."""
    nodes = nodes[-_RECENT:]
    return nodes[next((i for i in reversed(range(len(nodes))) if nodes[i].corner), 0) :]


@dataclass(frozen=True)
class Trail:
    """The accepted points, seen in one scale. Vectors are ``(p, x_0, ...)``, in the model's units unless scaled.

    Attributes
    ----------
    origin
        The last point, or else the start.
    low, high
        The corners of the box in which the model may be called.
    leeway
        As in `Memory`.
    where
        The last point's p, in words for a message.
    """

    nodes: Sequence[Node]
    origin: Floats
    scale: Floats
    low: Floats
    high: Floats
    leeway: float
    where: str

    @property
    def stretch(self) -> Sequence[Node]:
        return smooth_stretch(self.nodes)

    def clip(self, y: Floats) -> Floats:
        return np.clip(y, self.low, self.high)

    def chord(self, y: Floats) -> Floats:
        """Return the scaled step from the last point to ``y``."""
        return (y - self.origin) / self.scale

    def noise(self, node: Node) -> float:
        """Return how far noise may have put a point off the line of travel. A blind point is on it."""
        return 0.0 if node.point.status == "blind" else math.hypot(length(node.se / self.scale), self.leeway)

    def secant(self, base: int | None = None) -> Floats:
        """Return the scaled unit direction of travel, from ``stretch[base]`` or the latest node clear of the noise."""
        *earlier, last = self.stretch[-_SECANT_SPAN - 1 :]
        if not earlier:
            return unit(last.tangent / self.scale)
        clear = (
            node
            for node in reversed(earlier)
            if length(self.chord(node.y)) > DECISIVE * math.hypot(self.noise(node), self.noise(last)) + 1e-9
        )
        first = next(clear, earlier[0]) if base is None else self.stretch[base]
        return unit((last.y - first.y) / self.scale)

    def curvature(self) -> float:
        """Return the scaled curvature of the branch behind the last point, less what noise could explain."""
        if len(nodes := self.stretch) < 3:
            return 0.0
        first, second = np.diff([node.y / self.scale for node in nodes[-3:]], axis=0)
        gap = (length(first) + length(second)) / 2
        return max(0.0, angle(first, second) - 2 * self.noise(nodes[-2]) / gap) / gap if gap else 0.0

    def distance_to_limit(self, tangent: Floats) -> tuple[float, int]:
        """Return how far the last point is from a limit of x along ``tangent``, and the component that meets it."""
        velocity = tangent * self.scale
        room = np.where(velocity > 0, self.high, self.low) - self.origin
        heading_there = (np.abs(tangent) > 1e-6) & (np.abs(room) > 1e-6 * self.scale)
        heading_there[0] = False
        distances = np.where(heading_there, room / np.where(heading_there, velocity, 1), np.inf)
        return float(distances.min()), int(distances.argmin())
