"""The checks of a model that has no lifting, and can only be run."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._ensembles.ensemble import Ensembles, Outcome
from .._estimation.local_model import identify
from .._estimation.timeseries import reading_noise
from .._results.events import result_of
from .._runs.continuation import Continuation
from .._sampling.feedback import Feedback, under_feedback
from .._simulators.contract import knob, x_limits
from .._simulators.copying import offspring
from .._simulators.managed import managed
from .._simulators.model import Model
from .._simulators.owning import can_copy
from .._simulators.wrappers import unwrapped
from .kinds import conservation, copies_finding, nearby
from .report import SHARED_NOISE, Checked, Finding, rng_finding
from .timing import CallCost, OutOfTime, Timed

_REPLICAS = 8
_INTERVALS = 48
_WIGGLES = (0.04, 0.4)  # of p: a small one first, since a large one may tip the system
_SMALL = 0.01  # the size that a series is given for the fit, which is that of a response with no curvature to speak of
_GLIMPSES = 8  # in an interval, so that the state hardly moves from one to the next


def check_running(model: Timed, at: tuple[float, Any], cost: CallCost, seed: int, checked: Checked) -> None:
    """Try the model as the steered method would use it, and add to ``checked``. The cheap checks come first."""
    (p, x), tau = at, checked.tried
    checked.add(*copies_finding(model, at, tau, seed))
    dear = model.close is not None or cost.of(_REPLICAS * _INTERVALS, tau) > model.left
    simulator, n = managed(model), 2 if dear else _REPLICAS

    def ensembles() -> Ensembles:
        return model.ensembles(simulator, (seed,), np.shape(x))

    def trial(source: Ensembles, time: float) -> Outcome:
        return result_of(source.from_states("", p, result_of(source.from_nothing("", p, n)).states, [0, time]))

    outcome, source = trial(ensembles(), tau), ensembles()
    if not checked.add(states := _states(source, p, tau), _values(model, outcome)):
        return
    if states.check != "restrict":  # or else the readings differ, whatever evolve does with its rng
        checked.add(rng_finding(np.array_equal(trial(ensembles(), tau).x, outcome.x)))
    at_floor = _first_point(model, p, seed, checked) and not model.integer_tau
    settled = trial(source, 8 * (tau := checked.tried))
    # Where x counts rare events, the replicas of one ensemble may well be alike by chance.
    again = settled if np.ptp(settled.x[-1], axis=0).any() else trial(source, 8 * tau)
    if np.ptp(again.x[-1], axis=0).any():
        checked.add(Finding("replicas", "ok", f"They differ, by about {again.x[-1].std(axis=0).max():.2g}."))
    elif not np.array_equal(again.x, settled.x):
        checked.add(SHARED_NOISE)
        return
    else:
        text = "All replicas are identical. The model is deterministic, has a fixed seed, or is stuck at this p."
        checked.add(Finding("replicas", "note", text))
    about = unwrapped(simulator, settled.x[-1, 0].reshape(np.shape(x)))
    grip, delayed = _grip(model, model.ensembles(about, (seed, 1), np.shape(x)), settled, p, tau)
    checked.add(grip, time_scale(checked.tau, at_floor, delayed))
    checked.add(*_reading(model, model.ensembles(about, (seed, 2), np.shape(x)), settled, p, tau))
    checked.add(*conservation(model, at, tau, seed)[1])


def time_scale(tau: float | None, at_floor: bool, delayed: bool) -> Finding:
    """Judge the interval that a run has chosen. ``delayed`` says that the response to p outlasts it."""
    if tau is None:
        text = "No first point was found in the time. Give more seconds=, or a p further from a bifurcation."
    elif at_floor:
        text = f"τ has fallen to its least value, {tau:.2g}, so it says nothing of the model. Give tau= and tau_min=."
    elif not delayed:
        text = (
            f"x shows no delay in answering p at τ = {tau:.2g}, so its time scale is not known. A run goes on looking."
        )
    else:
        return Finding("time scale", "ok", f"p is set anew about every {tau:.2g}.")
    return Finding("time scale", "note", text)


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
    result_of(source.from_states("", p, other.states, [tau]))
    for states, x in [(kept.states, kept.x), (twin, other.x)][: 1 + can_copy(twin)]:
        if not np.array_equal(result_of(source.from_states("", p, states, [0])).x, x):
            text = (
                "The x of one replica changed while it was left alone. initial must make a new state each time, which "
                "holds all that changes."
            )
            return Finding("states", "fault", text)
    return Finding("states", "ok", "Each replica has a state of its own.")


def _values(model: Model, outcome: Outcome) -> Finding:
    low, high = x_limits(model, outcome.x.shape[2])
    if (outside := (outcome.x < low) | (outcome.x > high)).any():
        return Finding("values", "fault", f"x was {outcome.x[outside][0]:.6g}, outside limits={model.limits}.")
    return Finding("values", "ok", "x has the right shape, and is finite and within its limits.")


def _first_point(model: Timed, p: float, seed: int, checked: Checked) -> bool:
    """Note the τ that a run settles on, within half of the time that is left. Return whether it is its least."""
    deadline, model.deadline = model.deadline, model.deadline - model.left / 2
    try:
        bounds = nearby(model, p, _WIGGLES[1])
        with Continuation(model, p, bounds, tau=checked.tried, seed=seed, workers=1) as run:
            try:
                checked.tau = point.tau if (point := run.step()) else None
            finally:
                checked.tried, checked.calls = checked.tau or run.current.tau, run.cost.calls
        return checked.tried <= run.settings.tau_min
    except OutOfTime:
        return False
    finally:
        model.deadline = deadline


def _grip(model: Model, source: Ensembles, settled: Outcome, p: float, tau: float) -> tuple[Finding, bool]:
    """Toss a coin for p in every interval. See whether x follows it, and whether it takes longer than one to."""
    n, name = len(settled.states), model.parameter
    past = np.column_stack([np.full(n, p), settled.x[-1]])[np.newaxis]
    for fraction in _WIGGLES:
        coins, (low, high) = (
            source.rng().choice([-1.0, 1.0], (_INTERVALS * _REPLICAS // n, n)),
            nearby(model, p, fraction),
        )
        reach = max(p - low, high - p)
        law = Feedback(past[0, 0], 0 * past[0, :1], (low, high), np.full(past.shape[2] - 1, np.inf))
        states = offspring(settled.states, np.arange(n))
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
    states = offspring(settled.states, np.arange(len(settled.states)))
    series = result_of(source.from_states("", p, states, [short] * _INTERVALS)).x
    if np.any(_GLIMPSES * np.abs(series).max(axis=(0, 1)) < np.abs(settled.x[-1]).min(axis=0)):
        text = "x is far larger after a long call than after short ones. If it counts events, divide the count by tau."
        return [Finding("reading", "fault", text)]
    if not (noise := reading_noise(series).max()):
        return [Finding("reading", "ok", "x shows no noise of its own, beyond that of the state.")]
    text = (
        f"x has noise of its own, as a count or a rate does: about {noise:.2g} when it is read every {short:.2g}. "
        "Steering allows for that, at the price of more calls."
    )
    return [Finding("reading", "note", text)]
