"""Rules that say where a cloud puts the root, and what to report of it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._estimation.geometry import NEGLIGIBLE, ROUNDING, length
from ..._estimation.significance import SIGNIFICANT, SIGNIFICANT_IN_A_RUN, soft_threshold
from ..._simulators.model import Floats
from ..._support.arrays import Mask
from ..corrector import USABLE_STEP
from ..outcomes import Aim, Estimate, Miss
from ..trail import Trail
from .cloud import WEAK_HEALING, Cloud
from .rounds import Settled

_DAMPING = 0.25  # of a step where G has no slope, which then follows the flow for four times τ
_STUCK = 1e-3  # of σ: a root so near a limit is on it
_EDGE = 0.25  # of σ: a one-sided cloud may put a root that is on a limit this far from it
_STRAIGHT = 0.1  # radians a step, with which a prediction can stand in for a point
_NO_DRIFT, _NO_NOISE, _SOME_NOISE = 1e-10, 1e-5, 1e-4  # rounding in G; what a fit leaves of it; surely more than that
_UNEVEN = 10  # times the noise at the root is more than a noise that grows with x can explain
_COLLAPSE, _SUITED = 1e-3, (0.01, 5)  # of the first point's τ; and the range of |ln μ| that a τ can be meant for
_QUIET = 0.02  # of σ: a scatter that the cubic part of G could explain


def tangent_at(aim: Aim, cloud: Cloud) -> Floats:
    return cloud.jacobian.tangent[0] if aim.tangent is None else aim.tangent


def quiet(cloud: Cloud) -> bool:
    """Whether the model may have no noise at all."""
    return cloud.noise < max(_NO_NOISE, _QUIET * cloud.knobs.sigma)


def misleading(cloud: Cloud, scatter: float) -> bool:
    """Whether replicas at the root ``scatter`` far less than the cloud's do about its fit.

    Its slope is then that of a few replicas that jumped, as an angle does at its cut, and says nothing of the root.
    """
    residual = math.sqrt(np.diag(cloud.surface.noise).max())
    return residual > max(_UNEVEN * scatter, _QUIET * cloud.knobs.sigma)


def at_a_jump(trail: Trail, cloud: Cloud) -> bool:
    """Whether τ has collapsed, and still does not suit the multiplier. No shorter time makes a jump of x gentler."""
    collapsed = bool(trail.nodes) and cloud.knobs.tau < _COLLAPSE * trail.nodes[0].point.tau
    return collapsed and not _SUITED[0] < abs(math.log(cloud.jacobian.spectrum.modulus[0] + ROUNDING)) < _SUITED[1]


def movable(cloud: Cloud) -> bool:
    """Whether lifting elsewhere would move the healed cloud."""
    return not cloud.collapsed and np.linalg.svd(cloud.healing[:, 1:], compute_uv=False)[-1] > WEAK_HEALING


def displaced(cloud: Cloud, center: Floats, ds: float) -> bool:
    """Whether healing carried the cloud over half a step from the scaled ``center``, where G is wanted."""
    return length(cloud.surface.nearest(center) - center) > ds / 2 and movable(cloud)


def _drifts(cloud: Cloud) -> bool:
    return bool(np.any(np.abs(cloud.g) > SIGNIFICANT_IN_A_RUN * cloud.g_se + _NO_DRIFT))


def lost(trail: Trail, aim: Aim, cloud: Cloud, free_step: float) -> bool:
    """Whether the cloud has to move to hold its root. Free replicas find their own way over half of ``free_step``."""
    if cloud.unresolved:
        return False
    if cloud.step_error >= USABLE_STEP:
        return aim.tangent is None and _drifts(cloud)
    outside = np.abs(cloud.root - cloud.surface.nearest(cloud.root))
    beyond_limits = np.abs(cloud.root - trail.clip(cloud.root * trail.scale) / trail.scale)
    slack = SIGNIFICANT * cloud.root_se + NEGLIGIBLE + (free_step / 2 if cloud.noise > _SOME_NOISE else 0.0)
    return not (np.all(outside <= slack) and np.all(beyond_limits <= slack + _EDGE * cloud.knobs.sigma))


def next_centre(aim: Aim, cloud: Cloud, centre: Floats) -> Floats:
    """Return where the next cloud should lie, if the one about ``centre`` does not hold its root."""
    step = cloud.root - centre
    if cloud.step_error >= USABLE_STEP:
        # Damped: Newton's step in the directions that have a slope, and with the flow in the others.
        step[1:] = np.linalg.lstsq(_DAMPING * np.eye(len(cloud.g)) - cloud.jacobian.matrix[:, 1:], cloud.g)[0]
    step[0] *= not aim.fixed_p
    return centre + step


def outside_cloud(cloud: Cloud, y: Floats, se: Floats, drifting: bool) -> bool:
    """Whether the point ``y`` has left the cloud, so that the slope of G there is unknown.

    That matters if G is curved, or if Newton's steps are still ``drifting``, as they do with a wrong slope.
    """
    outside = np.max(soft_threshold(y - cloud.surface.nearest(y), se) / cloud.map.width)
    return bool(outside > 0 if drifting else cloud.map.nonlinearity * outside > USABLE_STEP / 2)


def snapped(trail: Trail, aim: Aim, cloud: Cloud) -> tuple[Floats, bool]:
    """Put the root on any limit of x that it cannot be told from, and tell if it was. There may be no noise there."""
    y = root = np.clip(cloud.root, cloud.low, cloud.high)
    for limit in (trail.low, trail.high):
        near = SIGNIFICANT_IN_A_RUN * cloud.root_se + np.where(aim.y == limit, _EDGE, _STUCK) * cloud.knobs.sigma
        y = np.append(y[0], np.where(np.abs(root - limit / trail.scale) <= near, limit / trail.scale, y)[1:])
    return y, bool(np.any((y == cloud.low)[1:] | (y == cloud.high)[1:]))


def without_slope(trail: Trail, aim: Aim, cloud: Cloud, stuck: Mask) -> Miss:
    """G has no slope to speak of, as at a branch point. If it is zero too, the prediction is as good as any."""
    y, jacobian = aim.y / trail.scale, cloud.jacobian
    if _drifts(cloud) or length(cloud.surface.nearest(y) - y) > max(aim.step / 2, cloud.knobs.sigma):
        return Miss("G has no slope here that can be told from noise")
    se = max(aim.step, cloud.knobs.sigma) * np.sqrt(np.sum(cloud.basis**2, axis=1))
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
        jacobian = cloud.map.jacobian(settled.y)
    if aim.fixed_p:
        y[0] = aim.y[0]
    if not settled.se.any() and np.allclose(y, aim.y, rtol=ROUNDING, atol=0):
        y = aim.y.copy()  # undo the rounding of scaling, so that a point on a limit stays on it
    y[1:][stuck], se[1:][stuck] = aim.y[1:][stuck], 0.0
    y[1:] = np.where(
        np.abs(y - trail.clip(y)) <= SIGNIFICANT_IN_A_RUN * se + NEGLIGIBLE * trail.scale, trail.clip(y), y
    )[1:]
    tangent, tangent_se = jacobian.tangent
    if stuck.any():
        tangent = np.eye(len(y))[0] if stuck.all() else tangent * np.append(1, ~stuck)
    if cloud.healing_time:
        tangent_se = math.inf  # hidden variables lag behind p, which tilts the cloud's tangent
    spectrum = jacobian.spectrum.tilted(cloud.map.nonlinearity)
    return Estimate(y, se, settled.status, spectrum, tangent * trail.scale, tangent_se, settled.outcome)
