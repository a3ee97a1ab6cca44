"""All that has been measured along a steered branch: its points, and the visits between them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..._estimation.bifurcations import Located, Path
from ..._estimation.geometry import length
from ..._estimation.spectrum import Spectrum
from ..._results.events import SpecialPoint
from ..._support.arrays import Floats
from ..node import Node
from ..trail import Trail
from .memory import SteeredMemory


def row_of(place: float, y: Floats, se: Floats, spectrum: Spectrum) -> tuple[float, ...]:
    """Return a measurement as it is remembered: its place, the leading growth rate and y, with their errors."""
    growth_se = float(spectrum.growth_se[0]) if spectrum.modulus[0] else math.inf  # the fit showed no dynamics
    return (place, float(spectrum.growth[0]), growth_se, *y.tolist(), *se.tolist())


def measured_path(nodes: Sequence[Node], visits: Sequence[tuple[float, ...]]) -> Path:
    """Return the points and the ``visits`` in their order, with the leading growth rate as the test function."""
    table = np.array([*(row_of(node.point.index, node.y, node.se, node.spectrum) for node in nodes), *visits])
    table = table[np.argsort(table[:, 0], kind="stable")]
    y, se = (part / nodes[-1].scale for part in np.hsplit(table[:, 3:], 2))
    return Path(table[:, 0], y, se, table[:, 1], table[:, 2])


def spans_of(nodes: Sequence[Node]) -> list[tuple[float, float]]:
    """Return the span of each special point. An older file has none, and there the nearest point stands in."""
    spans, scale = list(cast(SteeredMemory, nodes[-1].memory).spans), nodes[-1].scale
    for special in [special for node in nodes for special in node.specials][len(spans) :]:
        y = np.append(special.p, special.x)
        nearest = min(range(special.found_at + 1), key=lambda i: length((nodes[i].y - y) / scale))
        spans.append((max(nearest - 1, 0), min(nearest + 1, special.found_at)))
    return spans


def located_special(kind: str, found: Located, node: Node, trail: Trail) -> SpecialPoint:
    """Return the special point that ``node`` revealed, in the model's units."""
    y = trail.clip(found.y * trail.scale)
    x = y[1:] if np.ndim(node.point.x) else float(y[1])
    return SpecialPoint(kind, float(y[0]), float(found.se[0] * trail.scale[0]), x, node.point.index, 0 * y)
