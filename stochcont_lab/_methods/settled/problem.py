"""A steady state by lifting: clouds until one has a sound Jacobian and holds its root, then rounds at that root."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..._estimation.cross_section import CrossSection
from ..._estimation.geometry import length
from ..._estimation.significance import SIGNIFICANT_IN_A_RUN
from ..._results.events import Steps
from ..._sampling.sampler import Outcome
from ..._simulators.model import Floats, States
from ..corrector import USABLE_STEP, Problem, Resample, SampleSize, moved_centre
from ..outcomes import Aim, Estimate, Miss
from ..work import Work
from . import roots
from .adapting import prepare_next, rescale, retune
from .cloud import HEAL, Cloud, measure
from .growth import sharpened
from .rounds import NOISY_TOL, FreeRounds, HeldRounds, Rounds, Settled, settle_exactly
from .tuning import can_run_free, longest_tau, noise_shift, settling_M

_MOST_CLOUDS = 10, 40  # for one prediction; and at the start, where τ, σ and the scale may each be wrong by decades
_MAX_RESCALINGS = 8  # so that the scale and the knobs cannot chase each other
_LONGER_HEALING = 3  # what is left of a lifting is then cubed
_SOUND_STATES = 0.3  # the nonlinearity up to which a cloud's final states are fit to lift from
_MOST_SHIFT = 2  # times tol or the error; the shift is only known to about this factor
_RETEST = 2  # times the τ within which no replica left a limit: one may well leave it now
_HELD_TOGETHER = 16  # replicas, as many as a scalar x has for each M
_COPIES = 4  # of one replica, which show whether there is noise


class SteadyState(Problem):
    """G(p, x) = 0, where G is the mean change of x over τ after a lifting. Its sample size counts rounds."""

    def __init__(self, work: Work, aim: Aim) -> None:
        super().__init__(work, aim)
        self.attempts = _MOST_CLOUDS[not work.nodes]
        self._may_run_free = True
        self._lift_at, self._stuck, self._tested_tau = aim.y, work.on_limit(aim.y[1:]), 0.0
        self._absorbed: Outcome | None = None
        self._newest: States | None = None
        self._healed_by: tuple[Cloud, Floats] | None = None
        self._centre, self._rescalings, self._rooted = aim.y, 0, False

    @property
    def reach(self) -> float:
        return super().reach + self._cloud.noise / 2

    def sample(self, centre: Floats) -> Steps[CrossSection]:
        work, scale = self.work, self.work.scale
        if self._stuck.any() and work.knobs.tau > _RETEST * self._tested_tau:
            yield from self._test_limits()
        if self._healed_by:
            cloud, its_scale = self._healed_by
            self._lift_at = cloud.lifting_for(centre / its_scale) * its_scale
        elif np.any(centre != self._centre):
            self._lift_at = centre
        self._centre, self._healed_by = centre, None
        self._size: SampleSize | None = None
        self._rounds: Rounds | None = None
        self._cloud = yield from measure(
            work, self.aim, centre / scale, self._lift_at / scale, self._newest, self._may_run_free, self._stuck
        )
        return self._cloud.section

    def _test_limits(self) -> Steps[None]:
        """Find the components of the prediction that lie on a limit which no replica leaves."""
        work, y, self._tested_tau = self.work, self.aim.y, self.work.knobs.tau
        outcome = yield from work.lift("testing a limit of x", np.tile(y, (work.replicas, 1)), [work.knobs.tau])
        self._stuck = self._stuck & np.all(outcome.x == y[1:], axis=(0, 1))
        self._absorbed = outcome if self._stuck.all() else None

    def review(self, patient: bool) -> Steps[SampleSize | Resample | Miss]:
        if self._rounds is None:
            return (yield from self._review_cloud(patient)) or (yield from self._begin_rounds())
        if isinstance(self._rounds, HeldRounds) and roots.misleading(self._cloud, self._rounds.scatter):
            self.work.remember(widest=self._cloud.knobs.sigma / 2)
            if (yield from self.work.adjust("sigma", self.work.memory.widest, "x jumps within a wider cloud")):
                return Resample()
            return Miss("x jumps within the cloud")
        if self._size is not None:
            held = self._rounds if isinstance(self._rounds, HeldRounds) else None
            return (held and self._elsewhere(held.y, held.se, self._size.drifting)) or self._size
        if not self._free:
            return Miss("the ensemble settled outside its cloud")
        self.work.remember(escape_rate=-float(self._cloud.jacobian.spectrum.growth[0]))
        self._may_run_free = False
        return Resample()

    def _elsewhere(self, y: Floats, se: Floats, drifting: bool) -> Resample | None:
        """Ask for a cloud about ``y``, if the last one says nothing of it."""
        if self._free or not roots.outside_cloud(self._cloud, y, se, drifting):
            return None
        self._healed_by = (self._cloud, self.work.scale) if roots.movable(self._cloud) else None
        return Resample(y * self.work.scale, length(se))

    def _review_cloud(self, patient: bool) -> Steps[Resample | None]:
        """Adapt the knobs, the scale and the place of the lifting. Return None if this cloud will do."""
        work, aim, cloud, scale, ds = self.work, self.aim, self._cloud, self.work.scale, self.work.settings.ds
        longest = longest_tau(cloud.knobs.tau, work.trail, work.memory, ds, True, False)[0]
        allowed = partial(work.allowed, "tau")
        self._free = self._may_run_free and can_run_free(cloud, work.memory, longest, allowed, work.settings.tau_max)
        if cloud.map.nonlinearity < _SOUND_STATES and work.settings.lifting:
            self._newest = cloud.outcome.states
        changed = yield from retune(work, aim, cloud, self._free, patient)
        centre, root_known = self._centre / scale, self._stuck.all()
        if work.nodes and not root_known and patient and roots.displaced(cloud, centre, work.knobs.ds):
            self._healed_by = cloud, scale
            return Resample()
        lost = not root_known and roots.lost(work.trail, aim, cloud, ds if self._free else 0.0)
        again = Resample()
        # With too long a τ, every cloud points to the nearest attractor.
        if lost and work.knobs.tau >= cloud.knobs.tau:
            again = Resample(roots.next_centre(aim, cloud, centre) * scale, length(cloud.root_se))
            self._healed_by = (cloud, scale) if cloud.step_error < USABLE_STEP and roots.movable(cloud) else None
        if aim.tangent is None and self._rescalings < _MAX_RESCALINGS and work.settings.scale is None:
            place = self._centre if again.root is None else moved_centre(work.trail, self._centre, again.root, 0)
            at_root = not (lost or changed)
            if (yield from rescale(work, cloud, self._centre if place is None else place, at_root, self._rooted)):
                self._rescalings, self._rooted = self._rescalings + 1, self._rooted or at_root
                return replace(again, root=place)
        retest = self._stuck.any() and work.knobs.tau > _RETEST * self._tested_tau
        return again if lost or changed or retest else None

    def _begin_rounds(self) -> Steps[SampleSize | Resample | Miss]:
        """Choose the gentlest means that keep replicas at the cloud's root."""
        work, aim, cloud, scale = self.work, self.aim, self._cloud, self.work.scale
        self._exact: Settled | None = None
        if self._absorbed is not None:
            self._exact, self._free = Settled(aim.y / scale, 0 * aim.y, "ok", cloud.jacobian, self._absorbed), False
            return SampleSize(1, 1, 1)
        if "tau" in work.settings.adapt and roots.at_a_jump(work.trail, cloud):
            return Miss("x jumps within the cloud")
        if not self._free and cloud.step_error > USABLE_STEP:
            return roots.without_slope(work.trail, aim, cloud, self._stuck)
        tangent, root = roots.tangent_at(aim, cloud), np.clip(cloud.root, cloud.low, cloud.high)
        snapped, on_limit = roots.snapped(work.trail, aim, cloud)
        if on_limit or roots.quiet(cloud):
            self._exact = yield from settle_exactly(
                work, cloud, snapped, tangent, work.replicas if on_limit else _COPIES
            )
            if self._exact is not None:
                return self._elsewhere(self._exact.y, self._exact.se, False) or SampleSize(1, 1, 1)
        wanted = settling_M(cloud, tangent, work.tol(NOISY_TOL))
        n = min(work.replicas, work.settings.n_fit * work.allowed("M", wanted))
        if not self._free and "M" in work.settings.adapt:  # held rounds fit nothing, so they need not fill a cloud
            n = min(
                n, _HELD_TOGETHER * max(math.ceil(work.settings.n_fit * wanted / _HELD_TOGETHER), work.settings.M_min)
            )
        if self._free:
            # Plain simulation finds x at any p, so a cloud that the lifting has biased need not choose that p.
            root[0] = np.clip(root[0], *(aim.y[0] / scale[0] + aim.step * np.array([-1, 1]) / 4))
        common = work, cloud, root, tangent, n
        reach = self.reach + SIGNIFICANT_IN_A_RUN * length(cloud.root_se)
        self._rounds = FreeRounds(*common) if self._free else HeldRounds(*common, reach)
        return SampleSize(0, self._rounds.least, math.inf)

    def extend(self, total: float) -> Steps[None]:
        assert self._rounds is not None
        self._size = yield from self._rounds.run(math.ceil(total))

    def conclude(self, size: SampleSize) -> Steps[Estimate | Resample | Miss]:
        work, cloud, settled = self.work, self._cloud, self._exact
        if self._rounds is not None:
            settled = yield from self._rounds.result("ok" if size.suffices else "unconverged")
        assert settled is not None
        if isinstance(self._rounds, HeldRounds):
            shift, error = noise_shift(cloud, work.trail, work.model.integer_tau), length(settled.se)
            if work.nodes and shift > _MOST_SHIFT * max(work.tol(NOISY_TOL).min(), error):
                settled = replace(settled, status="biased")
            elif shift > error > 0:  # no number of replicas makes a point surer than that
                settled = replace(settled, se=settled.se * shift / error)
        if settled.unhealed and work.memory.heal == HEAL:
            work.remember(heal=_LONGER_HEALING * HEAL)
            return Resample()
        estimate = roots.estimate(work.trail, self.aim, cloud, settled, self._stuck)
        estimate = replace(estimate, spectrum=(yield from sharpened(work, cloud, estimate)))
        work.remember(tangent_se=min(estimate.tangent_se, math.pi))
        yield from prepare_next(work, self.aim, cloud, settled, self._free)
        return estimate
