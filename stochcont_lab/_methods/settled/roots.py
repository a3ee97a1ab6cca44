"""Rules that say where a cloud puts the root, and what to report of it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._estimation.geometry import NEGLIGIBLE, ROUNDING, length
from ..._estimation.spectrum import CERTAIN, SIGNIFICANT
from ..._simulators.model import Floats
from ..outcomes import Aim, Estimate, Miss
from ..trail import Trail
from .averages import Settled
from .cloud import WEAK_HEALING, Cloud, Mask

USABLE_STEP = 0.4  # the relative error of Newton's step, up to which it still converges
_DAMPING = 0.25  # of a step where G has no slope, which then follows the flow for four times τ
_LONGEST_MOVE = 0.25  # of a cloud's middle, beyond which its Jacobian says little
_STUCK = 1e-3  # of a move or a σ: what is left of it counts as nothing
_EDGE = 0.25  # of σ: a one-sided cloud may put a root that is on a limit this far from it
_STRAIGHT = 0.1  # radians a step, with which a prediction can stand in for a point
_NO_DRIFT, _NO_NOISE, _SOME_NOISE = 1e-10, 1e-5, 1e-4  # rounding in G; what a fit leaves of it; surely more than that
_HARMLESS = 0.15  # the nonlinearity up to which a slope's bias is below its usual error
_QUIET = 0.02  # of σ: a scatter that the cubic part of G could explain


def tangent_at(aim: Aim, cloud: Cloud) -> Floats:
    return cloud.jacobian.tangent[0] if aim.tangent is None else aim.tangent


def reach(aim: Aim, cloud: Cloud) -> float:
    """Return how far from the prediction a root may lie before the search is given up: two steps, and its error."""
    return (
        math.inf
        if aim.tangent is None
        else 2 * aim.step * aim.freedom + CERTAIN * length(cloud.root_se) + cloud.noise / 2
    )


def quiet(cloud: Cloud) -> bool:
    """Whether the model may have no noise at all."""
    return cloud.noise < max(_NO_NOISE, _QUIET * cloud.fit.sigma)


def movable(cloud: Cloud) -> bool:
    """Whether lifting elsewhere would move the healed cloud."""
    return not cloud.collapsed and np.linalg.svd(cloud.healing[:, 1:], compute_uv=False)[-1] > WEAK_HEALING


def displaced(cloud: Cloud, center: Floats, ds: float) -> bool:
    """Whether healing carried the cloud over half a step from the scaled ``center``, where G is wanted."""
    return length(cloud.surface.nearest(center) - center) > ds / 2 and movable(cloud)


def _drifts(cloud: Cloud) -> bool:
    return bool(np.any(np.abs(cloud.g) > CERTAIN * cloud.g_se + _NO_DRIFT))


def lost(trail: Trail, aim: Aim, cloud: Cloud, free_step: float) -> bool:
    """Whether the cloud has to move to hold its root. Free replicas find their own way over half of ``free_step``."""
    if cloud.unresolved:
        return False
    if cloud.step_error >= USABLE_STEP:
        return aim.tangent is None and _drifts(cloud)
    outside = np.abs(cloud.root - cloud.surface.nearest(cloud.root))
    beyond_limits = np.abs(cloud.root - trail.clip(cloud.root * trail.scale) / trail.scale)
    slack = SIGNIFICANT * cloud.root_se + NEGLIGIBLE + (free_step / 2 if cloud.noise > _SOME_NOISE else 0.0)
    return not (np.all(outside <= slack) and np.all(beyond_limits <= slack + _EDGE * cloud.fit.sigma))


def recentered(trail: Trail, aim: Aim, cloud: Cloud, center: Floats) -> Floats | Miss:
    """Move the middle of the cloud towards the root, in the model's units."""
    step = cloud.root - center / trail.scale
    if cloud.step_error >= USABLE_STEP:
        # Damped: Newton's step in the directions that have a slope, and with the flow in the others.
        step[1:] = np.linalg.lstsq(_DAMPING * np.eye(len(cloud.g)) - cloud.jacobian.matrix[:, 1:], cloud.g)[0]
    elif length(cloud.root - aim.y / trail.scale) > reach(aim, cloud):
        return Miss("the root lies too far from the prediction")
    step[0] *= not aim.fixed_p
    step *= min(1, max(_LONGEST_MOVE, aim.step) / (length(step) or 1))
    moved = trail.clip(center + step * trail.scale)
    if length((moved - center) / trail.scale) < _STUCK * length(step):
        return Miss("the root lies outside the bounds of p or the limits of x", beyond=cloud.root * trail.scale)
    return moved


def strayed(cloud: Cloud, settled: Settled) -> bool:
    """Whether the point ended so far from the root, or from a curved cloud, that the slope of G there is unknown."""
    outside = np.abs(settled.y - cloud.surface.nearest(settled.y)) - SIGNIFICANT * settled.se
    return settled.astray or bool(cloud.surface.nonlinearity * np.max(outside / cloud.surface.width) > USABLE_STEP / 2)


def snapped(trail: Trail, aim: Aim, cloud: Cloud) -> tuple[Floats, bool]:
    """Put the root on any limit of x that it cannot be told from, and tell if it was. There may be no noise there."""
    y = root = np.clip(cloud.root, cloud.low, cloud.high)
    for limit in (trail.low, trail.high):
        near = CERTAIN * cloud.root_se + np.where(aim.y == limit, _EDGE, _STUCK) * cloud.fit.sigma
        y = np.append(y[0], np.where(np.abs(root - limit / trail.scale) <= near, limit / trail.scale, y)[1:])
    return y, bool(np.any((y == cloud.low)[1:] | (y == cloud.high)[1:]))


def without_slope(trail: Trail, aim: Aim, cloud: Cloud, stuck: Mask) -> Miss:
    """G has no slope to speak of, as at a branch point. If it is zero too, the prediction is as good as any."""
    y, jacobian = aim.y / trail.scale, cloud.jacobian
    if _drifts(cloud) or length(cloud.surface.nearest(y) - y) > max(aim.step / 2, cloud.fit.sigma):
        return Miss("G has no slope here that can be told from noise")
    se = max(aim.step, cloud.fit.sigma) * np.sqrt(np.sum(cloud.basis**2, axis=1))
    blind = estimate(trail, aim, cloud, Settled(y, se, "blind", jacobian, cloud.outcome), stuck)
    blind = replace(blind, spectrum=replace(blind.spectrum, se=blind.spectrum.se + np.inf))
    # If G has a slope in some other direction, or the branch is bending, a shorter step may yet find it.
    flat = np.linalg.svd(jacobian.matrix, compute_uv=False)[-1] < SIGNIFICANT * length(jacobian.se)
    straight = trail.curvature() * aim.step < _STRAIGHT
    return Miss("G is zero within noise all across the cloud", blind, flat=bool(flat) and straight)


def estimate(trail: Trail, aim: Aim, cloud: Cloud, settled: Settled, stuck: Mask) -> Estimate:
    """Return the point in the model's units, with the multipliers and the tangent at its own place."""
    jacobian, y, se = settled.jacobian, settled.y * trail.scale, settled.se * trail.scale
    if jacobian is cloud.jacobian:
        jacobian = cloud.surface.jacobian(cloud.surface.nearest(settled.y))
    if aim.fixed_p:
        y[0] = aim.y[0]
    if not settled.se.any() and np.allclose(y, aim.y, rtol=ROUNDING, atol=0):
        y = aim.y.copy()  # undo the rounding of scaling, so that a point on a limit stays on it
    y[1:][stuck], se[1:][stuck] = aim.y[1:][stuck], 0.0
    y[1:] = np.where(np.abs(y - trail.clip(y)) <= CERTAIN * se + NEGLIGIBLE * trail.scale, trail.clip(y), y)[1:]
    tangent, tangent_se = jacobian.tangent
    if stuck.any():
        tangent = np.eye(len(y))[0] if stuck.all() else tangent * np.append(1, ~stuck)
    if cloud.healing_time:
        tangent_se = math.inf  # hidden variables lag behind p, which tilts the cloud's tangent
    spectrum = jacobian.spectrum
    if settled.jacobian is cloud.jacobian:
        # Where the quadratic part of F is large, the cubic part is about its square, and that tilts the slope.
        tilt = max(0.0, cloud.surface.nonlinearity**2 - _HARMLESS**2) * np.minimum(spectrum.modulus, 1)
        spectrum = replace(spectrum, se=np.hypot(spectrum.se, tilt))
    return Estimate(y, se, settled.status, spectrum, tangent * trail.scale, tangent_se, cloud.fit, settled.outcome)
