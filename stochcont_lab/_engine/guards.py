"""Tests that a corrected point continues the branch, and the control of the step."""

from __future__ import annotations

import math

import numpy as np

from .bench import Bench
from .geometry import across, angle, length, unit
from .node import Aim, Estimate
from .predictor import distance_to_limit, noise, origin, smooth_stretch

MAX_TURN = math.acos(0.9)  # between successive secants, as in MatCont
_TARGET_TURN = 0.22


def turn(bench: Bench, aim: Aim, estimate: Estimate) -> float:
    """Return the angle between the step and its prediction, less what noise could explain."""
    assert aim.tangent is not None
    chord = (estimate.y - origin(bench)) / bench.scale
    scatter = math.hypot(length(across(estimate.se / bench.scale, aim.tangent)), 2 * noise(bench, bench.nodes[-1]))
    # A sliver of a step, on to a requested p, has no direction to speak of.
    along = bench.knobs.ds / 2 if aim.fixed_p and aim.step < bench.knobs.ds / 4 else chord @ aim.tangent
    return math.atan2(max(0.0, length(across(chord, aim.tangent)) - 2 * scatter), along)


def objection(bench: Bench, aim: Aim, estimate: Estimate) -> str | None:
    """Say why the point cannot be trusted to lie on the same branch, if it cannot."""
    if np.any(estimate.y != bench.clip(estimate.y)):
        return "the root lies outside the bounds of p or the limits of x"
    if bench.settings.method == "paper" or aim.tangent is None or not bench.nodes:
        return None
    chord = (estimate.y - origin(bench)) / bench.scale
    own = estimate.tangent / bench.scale
    disagreement = min(angle(own, chord), angle(-own, chord))
    # A direction from one cloud is rough. If the next cloud's agrees with the step instead, that is believed.
    first = len(smooth_stretch(bench.nodes)) < 2
    if first and disagreement < MAX_TURN / 2 and chord @ aim.tangent > 0:
        return None
    doubt = length(estimate.se / bench.scale) + bench.memory.leeway
    if length(chord) > 2 * max(aim.step, bench.knobs.ds) + 4 * doubt:
        return "the point jumped"
    if aim.limit:
        return None
    distance, j = distance_to_limit(bench, aim.tangent)
    room = abs((bench.high if aim.tangent[j] > 0 else bench.low)[j] - estimate.y[j]) / bench.scale[j]
    if j and room < 0.1 * distance * abs(aim.tangent[j]):
        return "the point fell onto a limit of x"
    # A secant is rough too, for a step much shorter than itself.
    roughness = 2.5 if first else np.clip(bench.nodes[-1].point.ds / aim.step, 1, 8) ** 0.5
    if turn(bench, aim, estimate) > roughness * MAX_TURN:
        return "the branch turned sharply"
    slack = 3 * estimate.tangent_se + 3 * (length(estimate.se / bench.scale) + noise(bench, bench.nodes[-1])) / aim.step
    if disagreement > MAX_TURN + slack:
        return "the point lies on a branch with another direction"
    return "stability changed abruptly" if _abrupt(bench, estimate) else None


def _abrupt(bench: Bench, estimate: Estimate) -> bool:
    """Along one branch a growth rate passes smoothly through zero. Between two branches it leaps."""
    nodes = smooth_stretch(bench.nodes)
    counts = (nodes[-1].spectrum.unstable, estimate.spectrum.unstable)
    if len(nodes) < 2 or counts[0] is None or counts[1] is None or counts[0] == counts[1]:
        return False
    if bench.knobs.ds <= bench.settings.ds / 4 and estimate.tangent_se == math.inf:
        return False  # with hidden variables the rates depend on τ, so a leap proves nothing
    k, spectra = min(counts[0], counts[1]), [nodes[-2].spectrum, nodes[-1].spectrum, estimate.spectrum]
    before, last, now = (spectrum.growth[k] for spectrum in spectra)
    gaps = np.linalg.norm(np.diff([nodes[-2].y, nodes[-1].y, estimate.y], axis=0) / bench.scale, axis=1)
    stretch = max(1.0, gaps[1] / gaps[0])
    error = length(np.array([spectrum.growth_se[k] for spectrum in spectra]))
    return bool(abs(now - last) > stretch * (3 * abs(last - before) + 6 * error))


def next_step(bench: Bench, aim: Aim, estimate: Estimate) -> float:
    """Return the step after this point: shorter on a bend, and back towards ``ds`` otherwise."""
    ds, longest = bench.knobs.ds, bench.settings.ds
    if bench.settings.method == "paper":
        return min(2 * ds, longest)
    if aim.tangent is None or not bench.nodes or aim.limit:
        return longest / 2
    factor = np.clip(_TARGET_TURN / (turn(bench, aim, estimate) + 1e-9), 0.6, 1.5)
    return float(np.clip(ds * factor, min(longest, shortest_step(bench)), longest))


def shortest_step(bench: Bench) -> float:
    """Return the step below which halving is no use."""
    ds = bench.settings.ds
    if bench.settings.method == "paper" or not bench.nodes:
        return ds / 4
    return min(ds / 4, max(ds / 512, 2 * noise(bench, bench.nodes[-1])))


def closes_loop(ys: np.ndarray, se: float) -> bool:
    """Whether the last step of the scaled path ``ys`` passes its first point, going the same way."""
    if len(ys) < 8:
        return False
    step, offset = ys[-1] - ys[-2], ys[0] - ys[-2]
    along = offset @ unit(step)
    near = length(across(offset, unit(step))) < 0.15 * length(step) + 4 * se
    return bool(near and -0.2 * length(step) <= along <= length(step) and angle(step, ys[1] - ys[0]) < 1)
