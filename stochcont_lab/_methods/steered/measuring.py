"""Measure one steady state: move the replicas there, hold them, and average until the error is small."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._estimation.geometry import length, unit
from ..._estimation.local_model import LocalModel, SteadyState, identify, least_rows
from ..._estimation.timeseries import avoids_its_mean, is_drifting, mean_with_error, stands_still
from ..._results.events import Fit, Steps
from ..._simulators.model import Floats
from ..outcomes import Aim, Miss
from ..work import Work
from .adapting import redesign, retune
from .control import INFORMATION, PACE, Loop, is_informative
from .failures import absorbed, lost
from .picture import picture
from .replicas import SETTLING, Replicas

TOL = 2e-3  # scaled: under a pixel of a printed figure
_TOL_OF_NOISE = 1 / 10  # the default tol is at least this much of the noise, which bounds the cost of a point
LEAST_INTERVALS = 16  # of each replica in an average, or ten relaxation times
LEAST_CALLS = 88  # of all replicas together, which give the error itself to a fifth
MOST_CALLS = 40_000  # for a tol that the user asks for
_PATIENCE = 8  # times the least calls is the most that the default tol gets
_FLAT_PATIENCE = 12  # the same where the branch is flat
_DRIFT_PATIENCE = 3  # times as much again, while the replicas drift
FLAT = 0.25  # the share of a step that goes into p, below which folds could hide in the noise
_OPEN_LABEL = 0.045  # the error of a multiplier at which its label may be left open
_PROBE_SHARE = 0.02  # of the budget
_DELAYS = 6  # of the response to p: the least time for which an average lasts
_GROWTH = (1.3, 4)  # of an average from one round to the next, since the error that says how far to go is rough
_MOST_STARTS = 6  # of an average, each after a change of the target or the feedback
_MOST_PUSHES = 2  # of the target, when the replicas come to rest short of it
CLEAR = 4  # times the leeway of a point is the shortest step that surely leads on
_UNSETTLED = 2.5  # times the spread that the model predicts
_RUNS_AWAY = 1.9  # a multiplier with which x gets too far within one interval for a linear model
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
    fit: Fit
    held: slice
    plain: bool
    tol: Floats
    converged: bool


def error_ratio(errors: Floats, tol: Floats) -> float:
    """Compare errors across the branch, ``(p, x_0, ...)``, with those wanted: 1 is just good enough."""
    return float(np.max(np.hypot(errors[0], errors[1:]) / tol))


def least_calls(work: Work) -> int:
    return max(LEAST_CALLS, 3 * least_rows(work.settings.components))


def measure(work: Work, replicas: Replicas, aim: Aim, allowance: float) -> Steps[Measurement | Miss]:
    """Find a steady state near ``aim``, with no more calls than ``allowance`` if that can be done.

    Under feedback the replicas come to rest where the branch cuts the line of the control law, so no iteration is
    needed to find the branch. The average only begins anew if it was made in the wrong way.
    """
    target, pushed, end = aim.y, 0, work.ensembles.meter.position + allowance
    push = min(max(aim.step, CLEAR * work.memory.leeway), work.settings.ds)
    for _ in range(_MOST_STARTS):
        replicas.follow_knobs()
        if not replicas.are_held((yield from replicas.move("steering to the branch", target))).all():
            return lost(work, "replicas escaped")
        if isinstance(found := (yield from _average(work, replicas, aim, end)), np.ndarray):
            target = found
        elif isinstance(found, Miss) or pushed == _MOST_PUSHES or not _falls_short(work, aim, found.state):
            return found
        else:
            target, pushed = work.clip(replicas.target + push * aim.normal * work.scale), pushed + 1
    return lost(work, "no feedback was found that settles the replicas")


def _falls_short(work: Work, aim: Aim, state: SteadyState) -> bool:
    """Whether ``state`` has hardly got beyond the last point. Feedback places a point only roughly along the branch."""
    if aim.fixed_p:
        return False
    # Round a fold, p turns back and only x goes on.
    chord = state.y - work.origin / work.scale
    return float(max(chord @ aim.normal, chord[1:] @ aim.normal[1:] * 2)) < aim.step / 8


def _average(work: Work, replicas: Replicas, aim: Aim, end: float) -> Steps[Measurement | Miss | Floats]:
    """Average in rounds until the error is small or the meter reaches ``end``; or return where to begin anew.

    A state that is expected to be firmly stable is averaged with the feedback off, which is plain simulation.
    """
    scale, meter, plain = work.scale, work.ensembles.meter, not work.memory.holding
    least = max(LEAST_INTERVALS, replicas.intervals(min(least_calls(work), (end - meter.position) / 2)))
    first, more = len(replicas.history), least
    while True:
        if plain:
            catch_at = work.settings.ds * scale[1:] + _STAYS * replicas.spread
            rows = yield from replicas.release("simulating with no feedback", more, catch_at, record=True)
        else:
            rows = yield from replicas.hold("averaging", more, record=True)
        if not replicas.are_held(rows).all():
            return lost(work, "replicas escaped")
        if stands_still(rows[:, :, 1:]).any() and not (yield from _revive(replicas, resting=plain)):
            # Replicas that have run away from a threshold may well end in such a state too.
            fell = np.abs(rows[-1, :, 1:] - replicas.target[1:]) > _FAR * replicas.spread
            return lost(work, "replicas escaped") if fell.any() else absorbed(work)
        series, held = replicas.series, slice(first, len(replicas.history))
        model = identify(series, work.knobs.tau, held)
        yield (fit := picture(series, model, work.knobs, scale))
        knobs = work.knobs
        work.listen(replicas.target[0])
        loop = redesign(work, model)

        at_p = plain or aim.fixed_p
        p = aim.y[0] if aim.fixed_p else replicas.target[0]
        near = np.append(p / scale[0], model.centre[1:])
        state = model.steady_state(
            near if at_p else model.centre, np.eye(len(near))[0] if at_p else model.tangent, plain
        )
        if plain:
            # With no dither, the scatter of x gives its error without any model.
            least_se = np.append(0, mean_with_error(series[held, :, 1:])[1])
            state = replace(state, se=np.maximum(state.se, least_se), error=np.maximum(state.error, least_se))
        if plain or is_informative(model):
            replicas.target = work.clip(_towards(model.centre, state.y, work.settings.ds) * scale)
            replicas.target[0] = p if at_p else replicas.target[0]
            work.remember(shift=tuple((state.shift * scale).tolist()))
        if plain and (np.ptp(rows[:, :, 0]) or (model.order and model.spectrum.modulus[0] >= 1)):
            work.remember(holding=True)
            return work.clip(
                np.append(aim.y[0] if aim.fixed_p else model.centre[0] * scale[0], model.centre[1:] * scale[1:])
            )
        if (knobs.tau, knobs.M) != (work.knobs.tau, work.knobs.M):
            return replicas.target
        unfit = loop.pace < PACE / 3 or model.spectrum.modulus[0] > _RUNS_AWAY
        if is_informative(model) and unfit and (yield from retune(work, model, loop)):
            return replicas.target
        if not plain and is_informative(model) and _is_unsettled(work, series[held], model, loop, state):
            return replicas.target

        flat = abs(model.tangent[0]) < FLAT and not plain
        tol, done = work.tol(max(TOL, _TOL_OF_NOISE * float(loop.noise.max()) * (not flat))), held.stop - first
        drifts = bool(is_drifting(series[held] @ model.jacobian.T).any()) and _matters(series[held], model, state)
        # One open label among decided ones is settled in hindsight, at no cost.
        labels = {model.spectrum.label, *(node.spectrum.label for node in work.nodes[-1:])}
        open_label = not plain and model.order > 0 and labels == {"undetermined"}
        needed = max(
            done * error_ratio(state.error, tol) ** 2,
            min(done * (model.spectrum.se[0] / _OPEN_LABEL) ** 2, _PATIENCE * least) * open_label,
            min(_DELAYS * loop.delay, _PATIENCE * least),
            min(done * INFORMATION / (model.information + 1), _PATIENCE * least) * (not plain),
        )
        usual = (_FLAT_PATIENCE if flat else _PATIENCE) * least * len(replicas)
        most = MOST_CALLS if work.settings.tol is not None else usual * (_DRIFT_PATIENCE if drifts else 1)
        left = min(end - meter.position, most - done * len(replicas)) // len(replicas)
        if (needed <= done and not drifts) or left < SETTLING or needed > _GROWTH[1] * MOST_CALLS:
            if (plain or not is_informative(model)) and avoids_its_mean(series[held, :, 1:]):
                return lost(work, "x oscillates about the state, or switches between two")
            converged = not drifts and (error_ratio(state.error, tol) <= 1 or work.settings.tol is None)
            return Measurement(state, model, loop, fit, held, plain, tol, converged)
        first += drifts * done // 2
        more = int(min(done * (1 if drifts else np.clip(1.1 * needed / done, *_GROWTH) - 1), left))


def _matters(series: Floats, model: LocalModel, state: SteadyState) -> bool:
    """Whether a drift is as large as the error of the point. With little noise, a far smaller one is significant."""
    early, late = (part.mean(axis=(0, 1)) for part in np.array_split(series, 2))
    return length(model.newton(model.tangent) @ model.jacobian @ (late - early)) > length(state.se)


def _revive(replicas: Replicas, resting: bool) -> Steps[bool]:
    """Whether replicas that stood still with no dither move again with one, so that they rest and are not dead."""
    if not resting:
        return False
    rows = yield from replicas.spare().hold("testing a state that stands still", 2 * LEAST_INTERVALS)
    return bool(np.ptp(rows[:, :, 1:], axis=0).any(axis=1).all())


def _towards(start: Floats, goal: Floats, reach: float) -> Floats:
    """Return ``goal``, or the place at the distance ``reach`` on the way there."""
    return start + min(length(goal - start), reach) * unit(goal - start)


def _is_unsettled(work: Work, series: Floats, model: LocalModel, loop: Loop, state: SteadyState) -> bool:
    """Whether the replicas were far from ``state``, or swung about more than the new gain would let them."""
    expected = length(np.hypot(loop.noise, loop.dithered * work.knobs.sigma))
    far = length(state.y - model.centre) > max(work.settings.ds / 4, expected)
    return far or length(series.std(axis=(0, 1))) > _UNSETTLED * expected


def probe(work: Work, replicas: Replicas, most_calls: float, patient: bool = False) -> Steps[LocalModel | None]:
    """Hold the replicas where they are until their response to the dither is known, or ``most_calls`` are made.

    It gives up early if there is no sign of a response; if ``patient``, not so early.
    Returns None if they were not held.
    """
    more = max(LEAST_INTERVALS, replicas.intervals(min(least_calls(work), work.calls_left * _PROBE_SHARE))) + SETTLING
    most = min(most_calls, _PATIENCE * least_calls(work))
    while True:
        if not replicas.are_held((yield from replicas.hold("finding the response to p", more))).all():
            return None
        model, done = identify(replicas.series, work.knobs.tau), len(replicas.history)
        yield picture(replicas.series, model, work.knobs, work.scale)
        worth = most if model.responds.any() else patient * most / 1.5
        if model.information >= INFORMATION or 2 * done * len(replicas) > worth:
            return model
        more = done
