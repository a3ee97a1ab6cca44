"""The checks of a model that has no lifting, and can only be run."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from .._ensembles.dispatch import Dispatcher
from .._ensembles.ensemble import Ensembles, Outcome
from .._estimation.local_model import identify
from .._estimation.timeseries import reading_noise
from .._results.events import Point, result_of
from .._runs.continuation import Continuation
from .._sampling.feedback import Feedback, under_feedback
from .._simulators.contract import checked_start, knob, x_limits
from .._simulators.copying import offspring
from .._simulators.model import Model
from .._simulators.wrappers import unwrapped
from .kinds import conservation, nearby
from .report import SHARED_NOISE, Finding, ModelReport, duration, rng_finding

_REPLICAS = 8
_INTERVALS = 48
_WIGGLES = (0.04, 0.4)  # of p: a small one first, since a large one may tip the system
_SMALL = 0.01  # the size that a series is given for the fit, which is that of a response with no curvature to speak of
_GLIMPSES = 8  # in an interval, so that the state hardly moves from one to the next


def check_running(model: Model, at: Any, tau: float, seconds: float, seed: int) -> ModelReport:
    """Try the model as the steered method would use it."""
    p, x = checked_start(model, "at", at)

    def ensembles() -> Ensembles:
        return Ensembles(Dispatcher(model, 1, None), (seed,), np.shape(x))

    def trial(source: Ensembles, time: float) -> Outcome:
        return result_of(source.from_states("", p, result_of(source.from_nothing("", p, _REPLICAS)).states, [0, time]))

    outcome, source = trial(ensembles(), tau), ensembles()
    findings = [_states(source, p, tau), _values(model, outcome)]
    findings.append(rng_finding(np.array_equal(trial(ensembles(), tau).x, outcome.x)))
    if findings[0].check == "restrict":
        del findings[-1]  # the readings differ, whatever evolve does with its rng
    if any(finding.verdict == "fault" for finding in findings[:2]):
        return ModelReport(tuple(findings))
    tau, floor, cost = _first_point(model, p, tau, seconds, seed)
    settled = trial(source, 8 * tau)
    if np.ptp(settled.x[-1], axis=0).any():
        findings.append(Finding("replicas", "ok", f"They differ, by about {settled.x[-1].std(axis=0).max():.2g}."))
    elif not np.array_equal(trial(source, 8 * tau).x, settled.x):
        return ModelReport((*findings, SHARED_NOISE))
    else:
        text = "All replicas are identical. The model is deterministic, has a fixed seed, or is stuck at this p."
        findings.append(Finding("replicas", "note", text))
    about = Dispatcher(unwrapped(model, settled.x[-1, 0].reshape(np.shape(x))), 1, None)
    grip, delayed = _grip(model, Ensembles(about, (seed, 1), np.shape(x)), settled, p, tau)
    findings += [grip, *_reading(model, Ensembles(about, (seed, 2), np.shape(x)), settled, p, tau)]
    findings += conservation(model, (p, x), tau, seed)[1]
    if cost is None:
        text = f"No first point was found in {seconds:g} s. Give more seconds=, or a p further from a bifurcation."
        return ModelReport((*findings, Finding("time scale", "note", text)))
    return ModelReport((*findings, time_scale(tau, floor and not model.integer_tau, delayed, cost)), tau, cost)


def time_scale(tau: float, at_floor: bool, delayed: bool, cost: float) -> Finding:
    """Judge the interval that a run has chosen. ``delayed`` says that the response to p outlasts it."""
    took = f"The first point took {duration(cost)} on one core."
    if at_floor:
        text = f"τ has fallen to its least value, {tau:.2g}, so it says nothing of the model. Give tau= and tau_min=."
        return Finding("time scale", "note", f"{text} {took}")
    if not delayed:
        text = (
            f"x shows no delay in answering p at τ = {tau:.2g}, so its time scale is not known. A run goes on looking."
        )
        return Finding("time scale", "note", f"{text} {took}")
    return Finding("time scale", "ok", f"p is set anew about every {tau:.2g}. {took}")


def _states(source: Ensembles, p: float, tau: float) -> Finding:
    """Check that evolving one state leaves another alone, and its own copy too."""
    kept, other = (result_of(source.from_nothing("", p, 1)) for _ in range(2))
    if not np.array_equal(result_of(source.from_states("", p, kept.states, [0])).x, kept.x):
        text = (
            "Two readings of one state differ. If restrict adds noise, steering copes with that, but a seed cannot "
            "repeat the run: draw the noise in evolve and keep it in the state. It must not change the state."
        )
        shared = kept.states.dtype == object and kept.states[0] is other.states[0]
        return Finding("restrict", "fault" if shared else "note", text)
    twin = offspring(other.states, [0])
    copyable = twin.dtype != object or twin[0] is not other.states[0] or np.isscalar(twin[0]) or type(twin[0]) is tuple
    result_of(source.from_states("", p, other.states, [tau]))
    for states, x in [(kept.states, kept.x), (twin, other.x)][: 1 + copyable]:
        if not np.array_equal(result_of(source.from_states("", p, states, [0])).x, x):
            text = (
                "The x of one replica changed while it was left alone. initial must make a new state each time, which "
                "holds all that changes."
            )
            return Finding("states", "fault", text)
    if not copyable:
        text = "A state cannot be deep-copied, so a run can neither go back to its last good states nor be repeated."
        return Finding("states", "note", text)
    return Finding("states", "ok", "Each replica has a state of its own.")


def _values(model: Model, outcome: Outcome) -> Finding:
    low, high = x_limits(model, outcome.x.shape[2])
    if (outside := (outcome.x < low) | (outcome.x > high)).any():
        return Finding("values", "fault", f"x was {outcome.x[outside][0]:.6g}, outside limits={model.limits}.")
    return Finding("values", "ok", "x has the right shape, and is finite and within its limits.")


def _first_point(model: Model, p: float, tau: float, seconds: float, seed: int) -> tuple[float, bool, float | None]:
    """Return the τ that a run settles on, whether it is the least allowed, and the seconds of a timely first point."""
    began = time.monotonic()
    run = Continuation(model, p, nearby(model, p, _WIGGLES[1]), tau=tau, seed=seed, workers=1)
    for event in run.events(progress=True):
        if isinstance(event, Point):
            return event.tau, event.tau <= run.settings.tau_min, time.monotonic() - began
        if time.monotonic() > began + seconds:
            return run.current.tau, False, None
    return tau, False, None


def _grip(model: Model, source: Ensembles, settled: Outcome, p: float, tau: float) -> tuple[Finding, bool]:
    """Toss a coin for p in every interval. See whether x follows it, and whether it takes longer than one to."""
    past, name = np.column_stack([np.full(_REPLICAS, p), settled.x[-1]])[np.newaxis], model.parameter
    for fraction in _WIGGLES:
        coins, (low, high) = source.rng().choice([-1.0, 1.0], (_INTERVALS, _REPLICAS)), nearby(model, p, fraction)
        reach = max(p - low, high - p)
        law = Feedback(past[0, 0], 0 * past[0, :1], (low, high), np.full(past.shape[2] - 1, np.inf))
        states = offspring(settled.states, np.arange(_REPLICAS))
        series = result_of(under_feedback(source, "", states, past, law, reach * coins, tau)).series
        size = series.std(axis=(0, 1))
        if (
            np.isfinite(series).all()
            and (fit := identify(_SMALL * series / np.where(size > 0, size, 1), tau)).responds.any()
        ):
            text = f"{name} has a grip on x: x follows changes of ±{reach:.2g} as it runs."
            return Finding("grip", "ok", text), fit.order > 0
    text = (
        f"{name} has no grip on x: x did not follow changes of ±{reach:.2g}, so feedback cannot hold it. evolve must "
        "use the p of each call, not one stored in the state. If x is stuck or on a line of symmetry, try another p."
    )
    return Finding("grip", "fault", text), False


def _reading(model: Model, source: Ensembles, settled: Outcome, p: float, tau: float) -> list[Finding]:
    """Look for noise in the reading, if the model can be read so often that its state hardly moves in between."""
    if (short := knob(model, "tau", tau / _GLIMPSES)) > 2 * tau / _GLIMPSES:
        return []
    states = offspring(settled.states, np.arange(_REPLICAS))
    if not (noise := reading_noise(result_of(source.from_states("", p, states, [short] * _INTERVALS)).x).max()):
        return [Finding("reading", "ok", "x shows no noise of its own, beyond that of the state.")]
    text = (
        f"x has noise of its own, as a count or a rate does: about {noise:.2g} when it is read every {short:.2g}. "
        "Steering allows for that, at the price of more calls."
    )
    return [Finding("reading", "note", text)]
