"""The secant predictor, which respects the bounds of p, requested values of p and the limits of x."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .bench import Bench
from .geometry import angle, length, unit
from .model import Floats
from .node import Aim, Node
from .settings import flat

_RECENT = 64  # nodes, so that a step costs the same however long the branch is
_STRETCH = 1.25  # a step may be this much longer than planned, to land on a value of p


def smooth_stretch(nodes: Sequence[Node]) -> Sequence[Node]:
    """Return the recent nodes, as far back as the last corner."""
    nodes = nodes[-_RECENT:]
    return nodes[next((i for i in reversed(range(len(nodes))) if nodes[i].corner), 0) :]


def noise(bench: Bench, node: Node) -> float:
    """Return how far noise may have put a point off the line of travel. A blind point is on it."""
    return 0.0 if node.point.status == "blind" else math.hypot(length(node.se / bench.scale), bench.memory.leeway)


def _clear_of(bench: Bench, nodes: Sequence[Node], end: int) -> int | None:
    """Find the latest node before ``end`` that is far enough from it for their secant to be more than noise."""
    for i in reversed(range(max(0, end - 6), end)):
        gap = length((nodes[end].y - nodes[i].y) / bench.scale)
        if gap > 5 * math.hypot(noise(bench, nodes[i]), noise(bench, nodes[end])) + 1e-9:
            return i
    return max(0, end - 6) if end else None


def travel(bench: Bench) -> Floats:
    """Return the unit direction of travel at the last point, in scaled coordinates."""
    nodes = smooth_stretch(bench.nodes)
    # The paper takes the last two points as they are. It has no slivers, which land on a requested p.
    as_published = bench.settings.method == "paper" and nodes[-1].point.ds > bench.settings.ds / 5
    base = len(nodes) - 2 if as_published else _clear_of(bench, nodes, len(nodes) - 1)
    if base is None or base < 0:
        return unit(nodes[-1].tangent / bench.scale)
    return unit((nodes[-1].y - nodes[base].y) / bench.scale)


def curvature(bench: Bench) -> float:
    """Return the scaled curvature of the branch behind the last point, less what noise could explain."""
    nodes = smooth_stretch(bench.nodes)
    if len(nodes) < 3:
        return 0.0
    first, second = np.diff([node.y / bench.scale for node in nodes[-3:]], axis=0)
    gap = (length(first) + length(second)) / 2
    return max(0.0, angle(first, second) - 2 * noise(bench, nodes[-2]) / gap) / gap if gap else 0.0


def rate_gradient(bench: Bench) -> float:
    """Return how fast the leading growth rate has changed with scaled x lately, less what noise could explain."""
    nodes = [node for node in smooth_stretch(bench.nodes)[-5:] if node.point.status != "blind"]
    if not nodes:
        return 0.0
    chord = (nodes[-1].y - nodes[0].y) / bench.scale
    first, last = nodes[0].spectrum, nodes[-1].spectrum
    change = abs(last.growth[0] - first.growth[0]) - math.hypot(last.growth_se[0], first.growth_se[0])
    return max(0.0, change) * length(chord[1:]) / (length(chord) ** 2 or 1.0)


def origin(bench: Bench) -> Floats:
    return bench.nodes[-1].y if bench.nodes else flat(bench.settings.start, bench.settings.components)


def first_stop(bench: Bench, p: float) -> float | None:
    """Return the first bound or requested value on the way from the last point to ``p``, if there is one."""
    here = origin(bench)[0]
    passed = [q for q in (*bench.settings.bounds, *bench.settings.at) if here < q <= p or p <= q < here]
    return min(passed, key=lambda q: abs(q - here), default=None)


def landing(bench: Bench, towards: Floats, p: float) -> Aim:
    """Aim at the fixed value ``p``, on the line from the last point to ``towards``."""
    start = origin(bench)
    chord = (towards - start) * (p - start[0]) / (towards[0] - start[0])
    y = bench.clip(np.append(p, (start + chord)[1:]))
    return Aim(y, unit(chord / bench.scale), length(chord / bench.scale), fixed_p=True)


def distance_to_limit(bench: Bench, tangent: Floats) -> tuple[float, int]:
    """Return how far the last point is from a limit of x along ``tangent``, and the component that meets it."""
    start, velocity = origin(bench), tangent * bench.scale
    room = np.where(velocity > 0, bench.high, bench.low) - start
    heading_there = (np.abs(tangent) > 1e-6) & (np.abs(room) > 1e-6 * bench.scale)
    heading_there[0] = False
    distances = np.where(heading_there, room / np.where(heading_there, velocity, 1), np.inf)
    return float(distances.min()), int(distances.argmin())


def onto_limit(bench: Bench, tangent: Floats) -> Aim:
    """Aim at the limit of x that lies ahead, a little past the p at which the branch meets it."""
    distance, j = distance_to_limit(bench, tangent)
    y = origin(bench) + distance * tangent * bench.scale
    sense = math.copysign(1, y[0] - smooth_stretch(bench.nodes)[-4:][0].y[0])
    y[0] += sense * bench.settings.ds / 2 * bench.scale[0]
    y[0] = y[0] if (stop := first_stop(bench, y[0])) is None else stop
    y[j] = bench.high[j] if tangent[j] > 0 else bench.low[j]
    return Aim(bench.clip(y), sense * np.eye(len(y))[0], distance + bench.settings.ds / 2, fixed_p=True, limit=j)


def predict(bench: Bench, avoid_limit: bool = False) -> Aim:
    """Return where to look for the next point."""
    settings, start, step = bench.settings, origin(bench), bench.knobs.ds
    if not bench.nodes and settings.heading is None:
        return Aim(start, None, 0.0, fixed_p=True)
    if settings.heading is not None and not bench.nodes:
        tangent, step = unit(flat(settings.heading, settings.components) / bench.scale), 2 * step
    else:
        tangent = travel(bench)
    distance, _ = distance_to_limit(bench, tangent)
    reach = start + min(_STRETCH * step, distance) * tangent * bench.scale
    if (p := first_stop(bench, reach[0])) is not None:
        gap = (p - start[0]) / (tangent[0] * bench.scale[0])
        if gap <= step:
            return landing(bench, reach, p)
        step = gap / 2  # two even steps, rather than a full one and a sliver
    if bench.nodes and distance < settings.ds / 2 and not avoid_limit:
        return onto_limit(bench, tangent)
    step = min(step, 0.65 * distance)
    return Aim(bench.clip(start + step * tangent * bench.scale), tangent, step, fixed_p=False)
