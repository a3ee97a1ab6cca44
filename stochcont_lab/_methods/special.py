"""Bifurcations, from the changes between points whose stability is decided."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial

from .._estimation.geometry import ROUNDING, across, length, unit
from .._estimation.spectrum import CERTAIN, SIGNIFICANT
from .._results.events import SpecialPoint, Steps
from .._simulators.model import Floats
from .node import Node
from .outcomes import Aim, Estimate
from .trail import Trail, smooth_stretch
from .work import Work

_ON_LIMIT = 1e-6  # scaled: the error of a point without noise
_LEVEL = 0.05  # the slope below which a branch runs along a limit rather than into it
_ROTATING = 0.02  # radians over τ, beyond their error; a double real multiplier splits by about this much
_FITTED = 5  # points, one more than a cubic needs
_EXTRAPOLATED = 8  # points, if one parabola fits them all: beyond its ends, a fit amplifies their noise
_STEEP = 0.3  # of a step beside a fold must go into x, for a polynomial in x to follow p
_SAME = 0.5  # of the mean step: two turns cannot be told apart within it
_MOST_WEIGHT = 1e-3  # of the largest error is the least that counts, so that no one point decides a fit
_TRANSVERSE = 0.1  # of a mode must lie across the branch, to give the direction of the other
_PARALLEL = 0.99  # the cosine between a step and a mode, beyond which no second branch could leave along that mode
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
        offset = np.append(0, spectrum.modes[k]) * estimate.fit.sigma * work.scale
        outcome = yield from work.lift("testing a sign", estimate.y + sides * offset, [1], estimate.outcome.states)
        along = outcome.x[0] / work.scale[1:] @ spectrum.modes[k]
        angle[k] = np.pi * (along[::2].mean() < along[1::2].mean())
    return replace(estimate, spectrum=replace(spectrum, angle=angle))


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
    if len(turns := _turns(usable, first)) > 1:
        return _folds(usable, turns)
    near = usable[max(0, min(first - 2, len(usable) - _FITTED)) :]
    if usable[first].tangent[0] * last.tangent[0] < 0:
        # Where p turns back with no change of stability, the branch has passed through a pitchfork.
        found = turning(near, "fold" if change % 2 else "branch")
        if found and not _listed(found[0], near):
            return found
    elif change % 2 and (sense := _extremum(near) or _at_rest(usable[first], last, k)):
        return turning(near, "fold", sense)
    return _crossings(usable, first, k, k + change)[:: 1 if after > before else -1]


def _listed(special: SpecialPoint, nodes: Sequence[Node]) -> bool:
    """Whether ``nodes`` have revealed this turn already. Just past it, noise can swing a tangent back."""
    ys, _ = _scaled(nodes, scale := nodes[-1].scale)
    gaps = (np.append(old.p - special.p, np.subtract(old.x, special.x)) for node in nodes for old in node.specials)
    return any(length(gap / scale) < _SAME * _arc(ys)[-1] / len(nodes) for gap in gaps)


def _extremum(nodes: Sequence[Node]) -> float:
    """Return 1 or -1 if p has a new maximum or minimum among ``nodes``. On a fold, a tangent's sense is all noise."""
    p, se = np.array([(node.y[0], node.se[0]) for node in nodes]).T
    for sense in () if any(node.specials for node in nodes) else (1.0, -1.0):
        i = np.argmax(sense * p)
        if np.all(sense * (p[i] - p[[0, -1]]) > SIGNIFICANT * np.hypot(se[i], se[[0, -1]])):
            return sense
    return 0.0


def _at_rest(before: Node, after: Node, k: int) -> float:
    """Return the sense in which p came, if it stands still while the branch runs along the mode ``k``, as on a fold."""
    still = abs(after.y[0] - before.y[0]) < SIGNIFICANT * math.hypot(before.se[0], after.se[0])
    along = abs(unit((after.y - before.y) / after.scale)[1:] @ unit(after.spectrum.modes[k]))
    return math.copysign(1, before.tangent[0]) if still and along > _PARALLEL else 0.0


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
    if rest and rest[0].kind == own.kind and abs(rest[0].p - own.p) <= CERTAIN * math.hypot(rest[0].p_se, own.p_se):
        return (_crossing(nodes, first, slice(k, k + 2), own.kind), *rest[1:])
    return (own, *rest)


def _turns(nodes: Sequence[Node], first: int) -> list[tuple[int, int]]:
    """Return the indices of the nodes between which p turns back, from ``first`` to the last.

    Folds that lie close together leave stability undecided all the way. A node there tells the sense of travel if its
    own tangent and its neighbours agree on it.
    """

    def tells(i: int) -> bool:
        before, node, after = nodes[i - 1 : i + 2]
        noise = math.hypot(before.se[0], after.se[0], node.memory.leeway * node.scale[0])
        sound = before.point.status == after.point.status == "ok"
        return sound and (after.y[0] - before.y[0]) * np.sign(node.tangent[0]) > CERTAIN * noise

    known = [first, *filter(tells, range(first + 1, len(nodes) - 1)), len(nodes) - 1]
    return [(a, b) for a, b in itertools.pairwise(known) if nodes[a].tangent[0] * nodes[b].tangent[0] < 0]


def _folds(nodes: Sequence[Node], turns: Sequence[tuple[int, int]]) -> tuple[SpecialPoint, ...]:
    """Locate a fold in each of ``turns``, from the nodes about it, as far back as the turn before."""
    folds: list[SpecialPoint] = []
    for (_, since), (a, b) in itertools.pairwise([(0, 1), *turns]):
        near = nodes[max(a - 2, since - 1) : b + 2]
        folds += turning(near, "fold", math.copysign(1, nodes[a].tangent[0]))
    return tuple(replace(fold, found_at=nodes[-1].point.index) for fold in folds)


class _Curve:
    """A weighted polynomial fit that knows its own statistical error."""

    def __init__(self, s: Floats, values: Floats, se: Floats, degree: int) -> None:
        self._middle, self._span = s.mean(), np.ptp(s) or 1.0
        self._degree = min(degree, len(s) - 1)
        weights = 1 / np.maximum(se, se.max() * _MOST_WEIGHT or 1.0)
        weights /= weights.max()
        solve = np.linalg.pinv(self._powers(s) * weights[:, None]) * weights
        self._response = solve * se
        domain = [self._middle - self._span, self._middle + self._span]
        self.polynomial = Polynomial(solve @ values, domain=domain)

    def _powers(self, s: Floats) -> Floats:
        return np.vander((s - self._middle) / self._span, self._degree + 1, increasing=True)

    def se(self, s: float) -> float:
        return length(self._powers(np.array([s])) @ self._response)


def _zero_near(polynomial: Polynomial, guess: float, low: float, high: float) -> float | None:
    zeros = polynomial.roots().astype(complex)
    roots = [float(zero.real) for zero in zeros if abs(zero.imag) < ROUNDING and low <= zero.real <= high]
    return min(roots, key=lambda root: abs(root - guess), default=None)


def _scaled(nodes: Sequence[Node], scale: Floats) -> tuple[Floats, Floats]:
    """Return the scaled points, and the size of each one's error."""
    return np.array([node.y for node in nodes]) / scale, np.array([length(node.se / scale) for node in nodes])


def _arc(ys: Floats) -> Floats:
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(ys, axis=0), axis=1)))


def _along(s: Floats, ys: Floats, where: float) -> Floats:
    """Interpolate the path ``ys`` with a parabola through the three points nearest to ``where``."""
    near = np.argsort(np.abs(s - where))[:3]
    return np.polynomial.polynomial.polyfit(s[near] - where, ys[near], len(near) - 1)[0]


def _special(kind: str, y: Floats, p_se: float, crossing: Floats, node: Node) -> SpecialPoint:
    y, crossing = y * node.scale, unit(crossing) * (kind == "branch")
    crossing = crossing * math.copysign(1, crossing[np.argmax(np.abs(crossing))]) * node.scale
    x = y[1:] if np.ndim(node.point.x) else float(y[1])
    return SpecialPoint(kind, float(y[0]), float(p_se * node.scale[0]), x, node.point.index, crossing)


def turning(nodes: Sequence[Node], kind: str, sense: float = 0.0) -> tuple[SpecialPoint, ...]:
    """Locate the extremum of p, a maximum if ``sense`` is 1. Its error includes the cubic's gap to a parabola."""
    ys, se = _scaled(nodes, nodes[-1].scale)
    s, p = ys[:, 1:] @ unit(ys[-1, 1:] - ys[0, 1:]), ys[:, 0]
    if np.any(np.diff(s) < _STEEP * np.diff(_arc(ys)) - SIGNIFICANT * np.hypot(se[1:], se[:-1])):
        s = _arc(ys)  # x turns back too, so p is no function of it
    sense = sense or -np.sign(nodes[-1].tangent[0])
    # Before an earlier fold, p may have been more extreme still.
    since = max((i - 1 for i, node in enumerate(nodes[:-1]) if i and node.specials), default=0)
    extreme = since + int(np.argmax(p[since:] * sense))
    cubic = _Curve(s, p, se, 3)
    if len(s) > _FITTED - 1 and np.any(np.abs(cubic.polynomial(s) - p) > CERTAIN * se + nodes[-1].memory.leeway):
        # No cubic follows a turn this sharp so far, so drop the farther end that the extremum can spare.
        reach = [length(ys[end] - ys[extreme]) * (abs(end - extreme) > 1) for end in (0, len(s) - 1)]
        narrower = nodes[1:] if reach[0] > reach[1] else nodes[:-1]
        return tuple(replace(found, found_at=nodes[-1].point.index) for found in turning(narrower, kind, sense))
    where = _zero_near(cubic.polynomial.deriv(), s[extreme], s.min(), s.max()) if len(s) > 2 else None
    along_p = np.eye(ys.shape[1])[0]
    if where is None or sense * cubic.polynomial.deriv(2)(where) > 0:  # a cubic has an extremum of each kind
        rough = _special(kind, ys[extreme], math.hypot(np.ptp(p[-3:]), se[extreme]), along_p, nodes[-1])
        return (rough,) if kind == "fold" else ()
    near = np.argsort(np.abs(s - where))[:3]
    parabola = _Curve(s[near], p[near], se[near], 2)
    y = np.append(cubic.polynomial(where), _along(s, ys, where)[1:])
    p_se = math.hypot(cubic.se(where), y[0] - parabola.polynomial(where))
    return (_special(kind, y, p_se, along_p, nodes[-1]),)


def _crossing(nodes: Sequence[Node], first: int, modes: slice, kind: str) -> SpecialPoint:
    """Locate the zero of a growth rate. Its error includes the difference between a line and a parabola."""
    extra = min(first, 1)
    nodes = nodes[first - extra :]
    ys, se = _scaled(nodes, nodes[-1].scale)
    s = _arc(ys)
    growth = np.array([node.spectrum.growth[modes].mean() for node in nodes])
    growth_se = np.array([node.spectrum.growth_se[modes].mean() for node in nodes])
    low, high = s[extra], s[-1]
    line = _Curve(s[extra:], growth[extra:], growth_se[extra:], 1)
    linear = _zero_near(line.polynomial, low, low, high)
    if linear is None:
        where, error = (low + high) / 2, (high - low) / 2
    else:
        parabola = _Curve(s, growth, growth_se, 2)
        curved = _zero_near(parabola.polynomial, linear, low, high)
        slope, gap = abs(line.polynomial.deriv()(linear)), 0.0 if curved is None else curved - linear
        # The parabola is believed as far as it differs from the line by more than its own noise.
        noise = parabola.se(linear) / slope
        belief = gap**2 / (gap**2 + noise**2) if gap else 0.0
        where = linear + belief * gap
        error = math.hypot(line.se(where) / slope, gap / 2, belief * noise)
    tangent = unit(ys[-1] - ys[extra])
    mode = across(np.append(0, nodes[-1].spectrum.modes[modes.start]), tangent)
    crossing = mode if length(mode) > _TRANSVERSE else across(np.eye(len(tangent))[0], tangent)
    p_se = math.hypot(error * tangent[0], se[-1] * math.sqrt(max(0.0, 1 - tangent[0] ** 2)))
    return _special(kind, _along(s, ys, where), p_se, crossing, nodes[-1])


def _meeting(nodes: Sequence[Node], corner: Node, j: int) -> tuple[SpecialPoint, ...]:
    """Extrapolate the branch to the limit of x on which ``corner`` lies."""
    nodes = [node for node in nodes if node.point.status != "blind"]
    if len(nodes) < 2:
        return ()
    k = int(np.argmin(np.abs(nodes[-1].spectrum.growth)))
    fastest = max(abs(node.spectrum.growth[k]) - node.spectrum.growth_se[k] for node in nodes)
    if (rate := abs(nodes[-1].spectrum.growth[k])) > _SLOWED * fastest:
        return ()
    for count in (_EXTRAPOLATED, _FITTED):
        ys, se = _scaled(nodes[-count:], corner.scale)
        se = se * length(ys[-1] - ys[0]) / abs(ys[-1, j] - ys[0, j])
        parabola = _Curve(ys[:, j], ys[:, 0], se, 2)
        if np.all(np.abs(parabola.polynomial(ys[:, j]) - ys[:, 0]) < SIGNIFICANT * se):
            break
    y, line = corner.y / corner.scale, _Curve(ys[-2:, j], ys[-2:, 0], se[-2:], 1)
    p_se = math.hypot(parabola.se(y[j]), parabola.polynomial(y[j]) - line.polynomial(y[j]))
    beyond = (y[0] - parabola.polynomial(y[j])) * np.sign(corner.tangent[0])
    if beyond < SIGNIFICANT * p_se and rate > _STALLED * fastest:
        return ()  # the branch has only reached the limit, as it may at a bound of p
    meeting = np.append(parabola.polynomial(y[j]) if beyond > 0 else y[0], _along(ys[:, j], ys, y[j])[1:])
    meeting = np.where(np.arange(len(y)) == j, y, meeting)
    return (_special("branch", meeting, p_se, corner.tangent / corner.scale, corner),)
