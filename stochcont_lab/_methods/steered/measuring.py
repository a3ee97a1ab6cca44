"""Measure one steady state: move the replicas there, hold them, and average until the error is small."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._estimation import cross_section
from ..._estimation.control import INFORMATION, PACE, Loop, is_informative
from ..._estimation.cross_section import CrossSection
from ..._estimation.geometry import ROUNDING, error_ratio, length, towards
from ..._estimation.local_model import LocalModel, SteadyState, identify, least_rows
from ..._estimation.timeseries import avoids_its_mean, is_drifting, mean_with_error, stands_still
from ..._results.events import Steps
from ..._simulators.model import Floats
from ..corrector import Problem, Resample, SampleSize
from ..fits import published
from ..outcomes import Aim, Estimate, Miss
from ..work import Work
from .adapting import redesigned, retune
from .failures import absorbed, lost
from .replicas import SETTLING, Replicas

TOL = 2e-3  # scaled: under a pixel of a printed figure
_TOL_OF_NOISE = 1 / 10  # the default tol is at least this much of the noise, which bounds the cost of a point
LEAST_INTERVALS = 16  # of each replica in an average, or ten relaxation times
LEAST_CALLS = 88  # of all replicas together, which give the error itself to a fifth
MOST_CALLS = 40_000  # for a tol that the user asks for
_FUTILE = 4 * MOST_CALLS  # intervals, beyond which a tol is given up at once
_PATIENCE = 8  # times the least calls is the most that the default tol gets
_FLAT_PATIENCE = 12  # the same where the branch is flat
_DRIFT_PATIENCE = 3  # times as much again, while the replicas drift
FLAT = 0.25  # the share of a step that goes into p, below which folds could hide in the noise
_OPEN_LABEL = 0.045  # the error of a multiplier at which its label may be left open
_PROBE_SHARE = 0.02  # of the budget
_DELAYS = 6  # of the response to p: the least time for which an average lasts
_MOST_STARTS = 6  # of an average, each after a change of the target or the feedback
_MOST_PUSHES = 2  # of the target, when the replicas come to rest short of it
CLEAR = 4  # times the leeway of a point is the shortest step that surely leads on
_RUNS_AWAY = 1.9  # a multiplier with which x gets too far within one interval for a linear model
_SWINGS = 2.5  # times the spread that noise and dither explain
_FAR = 15  # standard deviations of x, which no chance extinction spans
_STAYS = 6  # standard deviations of x, within which a stable state stays


@dataclass(frozen=True)
class Measurement:
    """A steady state in scaled coordinates, from the intervals ``held`` of the replicas' history.

    Attributes
    ----------
    plain
        Whether there was no feedback in those intervals.
    tol
        The error that was wanted.
    converged
        Whether nothing drifts, and the error meets any ``tol`` that the user has set.
    """

    state: SteadyState
    model: LocalModel
    loop: Loop
    held: slice
    plain: bool
    tol: Floats
    converged: bool


def least_calls(components: int) -> int:
    return max(LEAST_CALLS, 3 * least_rows(components))


class HeldState(Problem):
    """A steady state of running replicas, found with no more calls than ``allowance`` if that can be done.

    Under feedback the replicas come to rest where the branch cuts the line of the control law, so they find the root by
    themselves. A state that is expected to be firmly stable is averaged with the feedback off. The sample size counts
    the intervals of one replica.

    Attributes
    ----------
    measurement
        All that is known of the state, once it is found.
    """

    attempts = _MOST_STARTS
    measurement: Measurement

    def __init__(self, work: Work, aim: Aim, replicas: Replicas, allowance: float) -> None:
        super().__init__(work, aim)
        self._replicas, self._end = replicas, work.sampler.calls + allowance
        self._target, self._pushes = aim.y, 0
        self._push = min(max(aim.step, CLEAR * work.memory.leeway), work.settings.ds)

    def miss(self, reason: str) -> Miss:
        return self._lost("no feedback was found that settles the replicas")

    def _lost(self, reason: str) -> Miss:
        return lost(self.work.trail, self.work.memory, reason)

    def sample(self, centre: Floats) -> Steps[CrossSection | Miss]:
        work, replicas = self.work, self._replicas
        replicas.follow_knobs()
        if not replicas.are_held((yield from replicas.move("steering to the branch", self._target))).all():
            return self._lost("replicas escaped")
        calls = min(least_calls(work.settings.components), (self._end - work.sampler.calls) / 2)
        self._least, self._plain = max(LEAST_INTERVALS, replicas.intervals(calls)), not work.memory.holding
        self._held, self._drifting = slice(len(replicas.history), len(replicas.history)), False
        return (yield from self.extend(self._least))

    def extend(self, total: float) -> Steps[CrossSection | Miss]:
        work, replicas, done = self.work, self._replicas, self._held.stop - self._held.start
        if self._plain:
            catch_at = work.settings.ds * work.scale[1:] + _STAYS * replicas.spread
            rows = yield from replicas.release("simulating with no feedback", int(total - done), catch_at, record=True)
        else:
            rows = yield from replicas.hold("averaging", int(total - done), record=True)
        if not replicas.are_held(rows).all():
            return self._lost("replicas escaped")
        if stands_still(rows[:, :, 1:]).any() and not (yield from _revive(replicas, resting=self._plain)):
            # Replicas that have run away from a threshold may well end in such a state too.
            if np.any(np.abs(rows[-1, :, 1:] - replicas.target[1:]) > _FAR * replicas.spread):
                return self._lost("replicas escaped")
            work.remember(extinctions=work.memory.extinctions + 1)
            return absorbed(work.trail, work.memory.extinctions)
        self._caught = self._plain and bool(np.ptp(rows[:, :, 0]))
        self._held = slice(self._held.start + self._drifting * done // 2, len(replicas.history))
        self._model = identify(replicas.series, work.knobs.tau, self._held)
        return cross_section.of_series(replicas.series, self._model)

    def review(self, patient: bool) -> Steps[SampleSize | Resample]:
        work, replicas, model, plain, scale = self.work, self._replicas, self._model, self._plain, self.work.scale
        knobs, series = work.knobs, replicas.series[self._held]
        work.listen(replicas.target[0])
        work.memory, loop = redesigned(work.memory, model, work.trail, work.knobs.sigma)
        p = self.aim.y[0] if self.aim.fixed_p else replicas.target[0] if plain else None
        state = _steady_state(model, series, None if p is None else p / scale[0], plain)
        if plain or is_informative(model):
            replicas.target = work.clip(towards(model.centre, state.y, work.settings.ds) * scale)
            replicas.target[0] = replicas.target[0] if p is None else p
            work.remember(shift=tuple((state.shift * scale).tolist()))
        self._target = replicas.target
        if self._caught or (plain and model.order and model.spectrum.modulus[0] >= 1):
            work.remember(holding=True)
            self._target = work.clip(model.centre * scale)
            self._target[0] = self.aim.y[0] if self.aim.fixed_p else self._target[0]
            return Resample()
        if (knobs.tau, knobs.M) != (work.knobs.tau, work.knobs.M):
            return Resample()
        unfit = loop.pace < PACE / 3 or model.spectrum.modulus[0] > _RUNS_AWAY
        if is_informative(model) and unfit and (yield from retune(work, model, loop)):
            return Resample()
        spread = length(np.hypot(loop.noise, loop.dithered * work.knobs.sigma))
        if not plain and is_informative(model) and in_transit(series, state.y, spread, work.settings.ds):
            return Resample()
        return self._size(series, state, loop)

    def _size(self, series: Floats, state: SteadyState, loop: Loop) -> SampleSize:
        """Say how long the average must be for the error, the label, the delay of the response and the effect of p."""
        work, model, plain, (done, count) = self.work, self._model, self._plain, series.shape[:2]
        flat = abs(model.tangent[0]) < FLAT and not plain
        tol = work.tol(max(TOL, _TOL_OF_NOISE * float(loop.noise.max()) * (not flat)))
        # A drift of G counts if it moves the point by its error.
        harmless = length(state.se) / (np.linalg.norm(model.newton(model.tangent), axis=0) + ROUNDING)
        self._drifting = bool(is_drifting(series @ model.jacobian.T, harmless).any())
        # One open label among decided ones is settled in hindsight, at no cost.
        labels = {model.spectrum.label, *(node.spectrum.label for node in work.nodes[-1:])}
        open_label = not plain and model.order > 0 and labels == {"undetermined"}
        wishes = (
            done * (model.spectrum.se[0] / _OPEN_LABEL) ** 2 * open_label,
            _DELAYS * loop.delay,
            done * INFORMATION / (model.information + 1) * (not plain),
        )
        needed = max(done * error_ratio(state.error, tol) ** 2, min(max(wishes), _PATIENCE * self._least))
        usual = (_FLAT_PATIENCE if flat else _PATIENCE) * self._least * (_DRIFT_PATIENCE if self._drifting else 1)
        most = MOST_CALLS if work.settings.tol is not None else usual * count
        left = min(self._end - work.sampler.calls, most - done * count) // count
        converged = not self._drifting and (error_ratio(state.error, tol) <= 1 or work.settings.tol is None)
        self.measurement = Measurement(state, model, loop, self._held, plain, tol, converged)
        return SampleSize(done, needed, done + left * (left >= SETTLING), self._drifting, _FUTILE)

    def conclude(self, size: SampleSize) -> Steps[Estimate | Resample | Miss]:
        yield from ()
        work, replicas, model, state = self.work, self._replicas, self._model, self.measurement.state
        if (self._plain or not is_informative(model)) and avoids_its_mean(replicas.series[self._held, :, 1:]):
            return self._lost("x oscillates about the state, or switches between two")
        if self._pushes < _MOST_PUSHES and _falls_short(self.aim, state.y - work.origin / work.scale):
            self._target = work.clip(replicas.target + self._push * self.aim.normal * work.scale)
            self._pushes += 1
            return Resample()
        y, se, tangent = (part * work.scale for part in (state.y, state.se, model.tangent))
        return Estimate(y, se, "ok", model.spectrum, tangent, model.tangent_se, replicas.outcome)


def _steady_state(model: LocalModel, series: Floats, p: float | None, plain: bool) -> SteadyState:
    """Return the steady state at the scaled ``p``, or else the one nearest to where the replicas were held."""
    if p is None:
        return model.steady_state(model.centre, model.tangent)
    state = model.steady_state(np.append(p, model.centre[1:]), np.eye(len(model.centre))[0], plain)
    # With no dither, the scatter of x gives its error without any model.
    least_se = np.append(0, mean_with_error(series[:, :, 1:])[1]) * plain
    return replace(state, se=np.maximum(state.se, least_se), error=np.maximum(state.error, least_se))


def in_transit(series: Floats, y: Floats, spread: float, ds: float) -> bool:
    """Whether the scaled ``series`` lies far from the steady state ``y``, or swings by more than its due ``spread``.

    The state is then extrapolated from a transient, and no longer average mends that.
    """
    far = length(y - series.mean(axis=(0, 1))) > max(ds / 4, spread)
    return far or length(series.std(axis=(0, 1))) > _SWINGS * spread


def _falls_short(aim: Aim, chord: Floats) -> bool:
    """Whether the ``chord`` from the last point hardly leads on. Feedback places a point only roughly."""
    # Round a fold, p turns back and only x goes on.
    return not aim.fixed_p and float(max(chord @ aim.normal, chord[1:] @ aim.normal[1:] * 2)) < aim.step / 8


def _revive(replicas: Replicas, resting: bool) -> Steps[bool]:
    """Whether replicas that stood still with no dither move again with one, so that they rest and are not dead."""
    if not resting:
        return False
    rows = yield from replicas.spare().hold("testing a state that stands still", 2 * LEAST_INTERVALS)
    return bool(np.ptp(rows[:, :, 1:], axis=0).any(axis=1).all())


def probe(work: Work, replicas: Replicas, most_calls: float, patient: bool = False) -> Steps[LocalModel | None]:
    """Hold the replicas where they are until their response to the dither is known, or ``most_calls`` are made.

    It gives up early if there is no sign of a response; if ``patient``, not so early.
    Returns None if they were not held.
    """
    more = (
        max(
            LEAST_INTERVALS,
            replicas.intervals(min(least_calls(work.settings.components), work.calls_left * _PROBE_SHARE)),
        )
        + SETTLING
    )
    most = min(most_calls, _PATIENCE * least_calls(work.settings.components))
    while True:
        if not replicas.are_held((yield from replicas.hold("finding the response to p", more))).all():
            return None
        model, done = identify(replicas.series, work.knobs.tau), len(replicas.history)
        yield published(cross_section.of_series(replicas.series, model), work.knobs, work.scale)
        worth = most if model.responds.any() else patient * most / 1.5
        if model.information >= INFORMATION or 2 * done * len(replicas) > worth:
            return model
        more = done
