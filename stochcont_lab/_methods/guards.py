"""Tests that a corrected point continues the branch, and the control of the step."""

from __future__ import annotations

import math

import numpy as np

from .._estimation.geometry import across, angle, length, unit
from .._estimation.significance import SIGNIFICANT
from .outcomes import Aim, Estimate
from .trail import Trail

MAX_TURN = math.acos(0.9)  # between successive secants, as in MatCont
_TARGET_TURN = 0.22  # radians a step: half the most, so that few steps are rejected
_STEP_FACTORS = (0.6, 1.5)  # from one step to the next, since one turn is a noisy guide
_FIRST_ROUGHNESS = 2.5  # times the usual turn is allowed after a direction that came from a single cloud
_ASKEW = 0.8  # radians between a first step and the branch at its end; on a parabola it is at most 0.34
_FALLEN = 0.1  # of its distance to a limit of x is left: a point has jumped to the branch on that limit
_MOST_HALVINGS = 512  # the longest step over the shortest, where there is no noise to set that


def turn(trail: Trail, aim: Aim, estimate: Estimate, ds: float) -> float:
    """Return the angle between the step and its prediction, less what noise could explain."""
    assert aim.tangent is not None
    chord = trail.chord(estimate.y)
    measured = next((node for node in reversed(trail.stretch) if node.point.status != "blind"), trail.nodes[-1])
    scatter = math.hypot(length(across(estimate.se / trail.scale, aim.tangent)), 2 * trail.noise(measured))
    # A sliver of a step, on to a requested p, has no direction to speak of.
    along = ds / 2 if aim.fixed_p and aim.step < ds / 4 else chord @ aim.tangent
    return math.atan2(max(0.0, length(across(chord, aim.tangent)) - 2 * scatter), along)


def off_course(trail: Trail, aim: Aim, estimate: Estimate, ds: float) -> str | None:
    """Say why the place or the tangent of a point shows that it is not on the same branch, if it does."""
    assert aim.tangent is not None
    chord, error = trail.chord(estimate.y), length(estimate.se / trail.scale)
    own = estimate.tangent / trail.scale
    disagreement = min(angle(own, chord), angle(-own, chord))
    # A direction from one cloud is rough. If the next cloud's agrees with the step instead, that is believed.
    first = len(trail.stretch) < 2
    if first and disagreement < MAX_TURN / 2 and chord @ aim.tangent > 0:
        return None
    if length(chord) > 2 * max(aim.step, ds) * aim.freedom + 4 * (error + trail.leeway):
        return "the point jumped"
    if aim.limit:
        return None
    distance, j = trail.distance_to_limit(aim.tangent)
    room = abs((trail.high if aim.tangent[j] > 0 else trail.low)[j] - estimate.y[j]) / trail.scale[j]
    if j and room < _FALLEN * distance * abs(aim.tangent[j]):
        return "the point fell onto a limit of x"
    # A secant is rough too, for a step much shorter than itself.
    roughness = _FIRST_ROUGHNESS if first else np.clip(trail.nodes[-1].point.ds / aim.step, 1, 8) ** 0.5
    if turn(trail, aim, estimate, ds) > roughness * MAX_TURN:
        return "the branch turned sharply"
    slack = SIGNIFICANT * (estimate.tangent_se + (error + trail.noise(trail.nodes[-1])) / aim.step)
    return "the point lies on a branch with another direction" if disagreement > MAX_TURN + slack else None


def off_heading(trail: Trail, estimate: Estimate) -> str | None:
    """Say why the first point after a branch point is not on a branch that comes straight from there, if it is not."""
    own, chord = estimate.tangent / trail.scale, trail.chord(estimate.y)
    askew = min(angle(own, chord), angle(-own, chord)) > _ASKEW + SIGNIFICANT * estimate.tangent_se
    return "the branch there does not come from the branch point" if askew else None


def next_step(trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> float:
    """Return the step after this point: shorter on a bend, and back towards ``longest`` otherwise."""
    if aim.tangent is None or not trail.nodes or aim.limit:
        return longest / 2
    factor = np.clip(_TARGET_TURN / (turn(trail, aim, estimate, ds) + 1e-9), *_STEP_FACTORS)
    return float(np.clip(ds * factor, min(longest, shortest_step(trail, longest)), longest))


def shortest_step(trail: Trail, longest: float) -> float:
    """Return the step below which halving is no use."""
    if not trail.nodes:
        return longest / 4
    return min(longest / 4, max(longest / _MOST_HALVINGS, 2 * trail.noise(trail.nodes[-1])))


def closes_loop(ys: np.ndarray, se: float) -> bool:
    """Whether the last step of the scaled path ``ys`` passes its first point, going the same way."""
    if len(ys) < 8:
        return False
    step, offset = ys[-1] - ys[-2], ys[0] - ys[-2]
    along = offset @ unit(step)
    near = length(across(offset, unit(step))) < 0.15 * length(step) + 4 * se
    return bool(near and -0.2 * length(step) <= along <= length(step) and angle(step, ys[1] - ys[0]) < 1)
