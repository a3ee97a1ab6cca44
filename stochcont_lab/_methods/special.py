"""Which special points lie between two points whose stability is decided. `Path` then locates each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._estimation.bifurcations import Located, Path
from .._estimation.geometry import across, length, unit
from .._estimation.significance import SIGNIFICANT, SIGNIFICANT_IN_A_RUN
from .._results.events import SpecialPoint, Steps
from .._simulators.model import Floats
from .node import Node
from .outcomes import Aim, Estimate
from .trail import Trail, smooth_stretch
from .work import Work

_ON_LIMIT = 1e-6  # scaled: the error of a point without noise
_LEVEL = 0.05  # the slope below which a branch runs along a limit rather than into it
_ROTATING = 0.02  # radians over τ, beyond their error; a double real multiplier splits by about this much
_BEHIND = 5  # points before a fold, which must show its shape, since only one or two lie beyond it
_EXTRAPOLATED = 8  # points, from which a branch is carried on to a limit of x
_TRANSVERSE = 0.1  # of a mode must lie across the branch, to give the direction of the other
_ACROSS, _PARALLEL = 0.9, 0.99  # cosines to a mode, of a step and of a tangent: no second branch could leave along it
_SLOWED, _STALLED = 0.8, 0.3  # of its fastest: relaxation slows where branches meet, and all but stops on arrival


def is_corner(trail: Trail, direction: Floats, aim: Aim, found: Estimate) -> bool:
    """Whether the branch has met another that lies on a limit of x, rather than levelled off against it."""
    j = aim.limit
    if abs(found.y[j] - aim.y[j]) > SIGNIFICANT * found.se[j] + _ON_LIMIT * trail.scale[j]:
        return False
    return bool(abs(direction[j]) > _LEVEL)


def with_signs(work: Work, estimate: Estimate) -> Steps[Estimate]:
    """Give the angle π to each mode that has just crossed the unit circle, if one step of the model turns it over.

    An even τ hides the sign that tells a period doubling from a branch point.
    """
    spectrum = estimate.spectrum
    counts = (node.spectrum.unstable for node in reversed(work.trail.stretch))
    before, now = next((count for count in counts if count is not None), None), spectrum.unstable
    if not work.model.integer_tau or spectrum.tau % 2 or before is None or now is None:
        return estimate
    angle, sides = spectrum.angle.copy(), np.resize([1.0, -1.0], (2 * work.replicas, 1))
    for k in (k for k in range(min(before, now), max(before, now)) if not angle[k]):
        offset = np.append(0, spectrum.modes[k]) * work.knobs.sigma * work.scale
        outcome = yield from work.lift("testing a sign", estimate.y + sides * offset, [1], estimate.outcome.states)
        along = outcome.x[0] / work.scale[1:] @ spectrum.modes[k]
        angle[k] = np.pi * (along[::2].mean() < along[1::2].mean())
    return replace(estimate, spectrum=replace(spectrum, angle=angle))


def path_of(nodes: Sequence[Node], test: Floats | None = None, test_se: Floats | None = None) -> Path:
    """Return ``nodes`` in the scale of the last, placed from 0 on, with the values of a ``test`` function."""
    y, se = (np.array([getattr(node, name) for node in nodes]) / nodes[-1].scale for name in ("y", "se"))
    unknown = np.full(len(nodes), np.inf)
    return Path(np.arange(len(nodes), dtype=float), y, se, *((unknown,) * 2 if test is None else (test, test_se)))


def special_points(nodes: Sequence[Node], limit: int) -> tuple[SpecialPoint, ...]:
    """Return what the last of ``nodes`` reveals. ``limit`` is the component in which a corner lies on a limit."""
    last = nodes[-1]
    if last.corner:
        return _meeting(smooth_stretch(nodes[:-1]), last, limit)
    usable = [node for node in smooth_stretch(nodes) if node.point.status != "blind"]
    decided = [i for i, node in enumerate(usable) if node.spectrum.unstable is not None]
    if len(decided) < 2 or usable[decided[-1]] is not last:
        return ()
    first = decided[-2]
    before, after = usable[first].spectrum.unstable or 0, last.spectrum.unstable or 0
    change, k = abs(after - before), min(before, after)
    since = max([first - _BEHIND, *(i for i in range(first + 1) if not i or usable[i].specials)])
    path = path_of(usable)
    turns = path.between(since, math.inf).turns()
    # The tangent shows a turn sooner than p does, but on the turn itself its sense is all noise.
    sense = -turns[-1][0] if turns else math.copysign(1, usable[first].tangent[0])
    if change % 2 != len(turns) % 2 and (
        last.tangent[0] * sense < 0 or (change % 2 and _runs_along(usable[first:], k))
    ):
        turns.append(
            (sense, max(first, int(np.argmax(-sense * path.y[since:, 0])) + since) if turns else since, len(usable) - 1)
        )
    # Where p turns back with no change of stability, the branch has passed through a pitchfork.
    kind, along_p = "branch" if len(turns) % 2 > change % 2 else "fold", np.eye(len(last.y))[0]
    found = tuple(_special(kind, path.turning_point(*turn, _BEHIND), along_p, last) for turn in turns)
    return found or _crossings(usable, first, k, k + change)[:: 1 if after > before else -1]


def _runs_along(nodes: Sequence[Node], k: int) -> bool:
    """Whether the branch runs along its mode ``k`` somewhere among ``nodes``, as it does at a fold alone."""
    mode, scale = np.append(0, unit(nodes[-1].spectrum.modes[k])), nodes[-1].scale
    directions = [(nodes[-1].y - nodes[0].y) / scale, *(node.tangent / scale for node in nodes)]
    return abs(float(unit(directions[0]) @ mode)) > _ACROSS and max(abs(unit(v) @ mode) for v in directions) > _PARALLEL


def _crossings(nodes: Sequence[Node], first: int, k: int, end: int) -> tuple[SpecialPoint, ...]:
    """Locate the crossings of the modes from ``k`` to before ``end``. Modes that cross at one place count once."""
    if k >= end:
        return ()
    rotation = max(node.spectrum.angle[k] - SIGNIFICANT * node.spectrum.se[k] for node in nodes[first:])
    if k + 1 < end and rotation > _ROTATING:
        return (_crossing(nodes, first, slice(k, k + 2), "hopf"), *_crossings(nodes, first, k + 2, end))
    flips = any(node.spectrum.angle[k] == math.pi for node in nodes[first:])
    own = _crossing(nodes, first, slice(k, k + 1), "period doubling" if flips else "branch")
    rest = _crossings(nodes, first, k + 1, end)
    apart = rest and abs(rest[0].p - own.p) > SIGNIFICANT_IN_A_RUN * math.hypot(rest[0].p_se, own.p_se)
    if rest and rest[0].kind == own.kind and not apart:
        return (_crossing(nodes, first, slice(k, k + 2), own.kind), *rest[1:])
    return (own, *rest)


def _crossing(nodes: Sequence[Node], first: int, modes: slice, kind: str) -> SpecialPoint:
    """Locate the zero of the mean growth rate of these ``modes``, between the node ``first`` and the last."""
    growth, se = np.transpose([(n.spectrum.growth[modes].mean(), n.spectrum.growth_se[modes].mean()) for n in nodes])
    path = path_of(nodes, growth, se)
    tangent = unit(path.y[-1] - path.y[first])
    mode = across(np.append(0, nodes[-1].spectrum.modes[modes.start]), tangent)
    crossing = mode if length(mode) > _TRANSVERSE else across(np.eye(len(tangent))[0], tangent)
    return _special(kind, path.zero_of_test(first, len(nodes) - 1), crossing, nodes[-1])


def _meeting(nodes: Sequence[Node], corner: Node, j: int) -> tuple[SpecialPoint, ...]:
    """Extrapolate the branch to the limit of x on which ``corner`` lies."""
    nodes = [node for node in nodes if node.point.status != "blind"]
    if len(nodes) < 2:
        return ()
    k = int(np.argmin(np.abs(nodes[-1].spectrum.growth)))
    fastest = max(abs(node.spectrum.growth[k]) - node.spectrum.growth_se[k] for node in nodes)
    if (rate := abs(nodes[-1].spectrum.growth[k])) > _SLOWED * fastest:
        return ()
    path, y = path_of([*nodes[-_EXTRAPOLATED:], corner]), corner.y / corner.scale
    found = path.between(0, len(path.place) - 2).extrapolated(j, y[j])
    beyond = (y[0] - found.y[0]) * np.sign(corner.tangent[0])
    if beyond < SIGNIFICANT * found.se[0] and rate > _STALLED * fastest:
        return ()  # the branch has only reached the limit, as it may at a bound of p
    meeting = np.where(np.arange(len(y)) == j, y, np.append(found.y[0] if beyond > 0 else y[0], found.y[1:]))
    return (_special("branch", replace(found, y=meeting), corner.tangent / corner.scale, corner),)


def _special(kind: str, found: Located, crossing: Floats, node: Node) -> SpecialPoint:
    y, crossing = found.y * node.scale, unit(crossing) * (kind == "branch")
    crossing = crossing * math.copysign(1, crossing[np.argmax(np.abs(crossing))]) * node.scale
    x = y[1:] if np.ndim(node.point.x) else float(y[1])
    return SpecialPoint(kind, float(y[0]), float(found.se[0] * node.scale[0]), x, node.point.index, crossing)
