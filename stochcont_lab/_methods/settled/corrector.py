"""The settled corrector: probe until a cloud gives a sound Jacobian, then settle the ensemble on its root."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..._ensembles.ensemble import Outcome
from ..._estimation.geometry import length
from ..._results.events import Steps
from ..outcomes import Aim, Estimate, Miss
from ..work import Work
from . import roots
from .adapting import prepare_next, rescale, retune
from .averages import NOISY_TOL, Settled
from .cloud import HEAL, Cloud, Mask, measure
from .crossings import near_crossing
from .growth import sharpened
from .rounds import settle_exactly, settle_free, settle_held
from .tuning import can_run_free, longest_tau, noise_shift, settling_M

MAX_CLOUDS = 8  # for one prediction; by then a shorter step is the better remedy
MAX_CLOUDS_AT_START = 40  # where τ, σ and the scale may each be wrong by decades
_LAST_CLOUDS = 2  # keep their knobs, so that a search can end
_MAX_RESCALINGS = 8  # so that the scale and the knobs cannot chase each other
_SUSPECT_STEP = 3  # times shorter, as after two halvings: free replicas may be leaking out of their basin
_LONGER_HEALING = 3  # what is left of a lifting is then cubed
_SOUND_STATES = 0.3  # the nonlinearity up to which a cloud's final states are fit to lift from
_MOST_SHIFT = 2  # times tol or the error; the shift is only known to about this factor
_RETEST = 2  # times the τ within which no replica left a limit: one may well leave it now
_COPIES = 4  # of one replica, which show whether there is noise


def correct(work: Work, aim: Aim) -> Steps[Estimate | Miss]:
    """Find the point near the prediction, with its standard error and stability."""
    may_run_free = not work.nodes or work.knobs.ds > min(work.nodes[-1].knobs.ds, work.settings.ds) / _SUSPECT_STEP
    may_run_free = may_run_free and not (work.memory.heal and near_crossing(work.trail, work.settings.ds))
    stuck, absorbed = yield from _stuck(work, aim)
    while True:
        tested = work.knobs.tau
        if isinstance(probed := (yield from _probe(work, aim, may_run_free, stuck)), Miss):
            return probed
        cloud, free = probed
        if stuck.any() and work.knobs.tau > _RETEST * tested:
            before, (stuck, absorbed) = stuck, (yield from _stuck(work, aim))
            if np.any(before != stuck):
                continue
        settled: Settled | None
        if absorbed is not None:
            free, settled = False, Settled(aim.y / work.scale, 0 * aim.y, "ok", cloud.jacobian, absorbed)
        elif free or cloud.step_error <= roots.USABLE_STEP:
            settled = yield from _settle(work, aim, cloud, free)
        else:
            return roots.without_slope(work.trail, aim, cloud, stuck)
        if settled is None:
            work.remember(escape_rate=-float(cloud.jacobian.spectrum.growth[0]))
            may_run_free = False
        elif settled.unhealed and work.memory.heal == HEAL:
            work.remember(heal=_LONGER_HEALING * HEAL)
        elif not free and absorbed is None and roots.strayed(cloud, settled):
            return Miss("the ensemble settled outside its cloud")
        else:
            estimate = roots.estimate(work.trail, aim, cloud, settled, stuck)
            estimate = replace(estimate, spectrum=(yield from sharpened(work, cloud, estimate)))
            work.remember(tangent_se=min(estimate.tangent_se, math.pi))
            yield from prepare_next(work, aim, cloud, settled, free)
            return estimate


def _stuck(work: Work, aim: Aim) -> Steps[tuple[Mask, Outcome | None]]:
    """Tell which components of the prediction lie on a limit that no replica leaves. If all do, give the ensemble."""
    if not (stuck := work.on_limit(aim.y[1:])).any():
        return stuck, None
    outcome = yield from work.lift("testing a limit of x", np.tile(aim.y, (work.replicas, 1)), [work.knobs.tau])
    stuck &= np.all(outcome.x == aim.y[1:], axis=(0, 1))
    return stuck, outcome if stuck.all() else None


def _probe(work: Work, aim: Aim, may_run_free: bool, stuck: Mask) -> Steps[tuple[Cloud, bool] | Miss]:
    """Measure clouds until τ, M and σ suit the place and one holds its root. Tell too if replicas can run free."""
    center, lift_at, newest, rescalings, rooted = aim.y, aim.y, None, 0, False
    budget, root_known = MAX_CLOUDS if work.nodes else MAX_CLOUDS_AT_START, stuck.all()
    for count in range(1, budget + 1):
        work.listen(center[0])
        scale = work.scale
        cloud = yield from measure(work, aim, center / scale, lift_at / scale, newest, may_run_free, stuck)
        yield cloud.fit
        longest = longest_tau(cloud.fit.tau, work.trail, work.memory, work.settings.ds, True, False)[0]
        free = may_run_free and can_run_free(
            cloud, work.memory, longest, partial(work.allowed, "tau"), work.settings.tau_max
        )
        if cloud.surface.nonlinearity < _SOUND_STATES and work.settings.lifting:
            newest = cloud.outcome.states
        changed = yield from retune(work, aim, cloud, free, count < budget - _LAST_CLOUDS)
        if work.nodes and not root_known and count < budget and roots.displaced(cloud, center / scale, work.knobs.ds):
            lift_at = cloud.lifting_for(center / scale) * scale
            continue
        lost = not root_known and roots.lost(work.trail, aim, cloud, work.settings.ds if free else 0.0)
        # With too long a τ, every cloud points to the nearest attractor.
        if lost and work.knobs.tau >= cloud.fit.tau:
            if isinstance(moved := roots.recentered(work.trail, aim, cloud, center), Miss):
                return moved
            center = lift_at = moved
            if cloud.step_error < roots.USABLE_STEP and roots.movable(cloud):
                lift_at = cloud.lifting_for(center / scale) * scale
        may_rescale = aim.tangent is None and rescalings < _MAX_RESCALINGS and work.settings.scale is None
        if may_rescale and (yield from rescale(work, cloud, center, not (lost or changed), rooted)):
            rescalings, rooted = rescalings + 1, rooted or not (lost or changed)
        elif not (lost or changed):
            return cloud, free
    return Miss("the clouds did not close in on a root")


def _settle(work: Work, aim: Aim, cloud: Cloud, free: bool) -> Steps[Settled | None]:
    """Settle on the cloud's root by the gentlest means. Return None if free replicas do not stay there."""
    tangent, tol = roots.tangent_at(aim, cloud), work.tol(NOISY_TOL)
    root = np.clip(cloud.root, cloud.low, cloud.high)
    snapped, on_limit = roots.snapped(work.trail, aim, cloud)
    if on_limit or roots.quiet(cloud):
        settled = yield from settle_exactly(work, cloud, snapped, tangent, work.replicas if on_limit else _COPIES)
        if settled is not None:
            return settled
    replicas = work.settings.n_fit * min(work.knobs.M, work.allowed("M", settling_M(cloud, tangent, tol)))
    if free:
        return (yield from settle_free(work, cloud, root, tangent, replicas))
    settled = yield from settle_held(work, cloud, root, tangent, replicas, roots.reach(aim, cloud))
    shift = noise_shift(cloud, work.trail, work.model.integer_tau) if work.nodes else 0.0
    return replace(settled, status="biased") if shift > _MOST_SHIFT * max(tol.min(), length(settled.se)) else settled
