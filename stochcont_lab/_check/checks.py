"""The checks of `check_model`, each of which gives a finding."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._coordinates import BrokenLawError
from .._methods.table import default_method
from .._results.events import Point
from .._runs.continuation import Continuation
from .._runs.simulate import simulate
from .._simulators.contract import checked_point, checked_start, knob, require_model, require_room, require_whole_p
from .._simulators.model import Floats, Model, ModelError, States
from .._support.limits import positive, whole
from .kinds import NEARBY, conservation, nearby
from .report import SHARED_NOISE, Finding, ModelReport, duration, failure, rng_finding
from .running import check_running
from .trials import REPLICAS, Trials

_LIFTS = 64
_SETTLING = 50  # times the first tau, to get an x where none is given
# What a point of the settled method takes if its first settings suffice: its replicas, and the relaxation
# times for which each is evolved.
_POINT_REPLICAS, _POINT_TAUS = 64, 15


def check_model(
    model: Model, at: float | tuple[float, Any], *, tau: float | None = None, seconds: float = 10.0, seed: int = 0
) -> ModelReport:
    """Try a model out near one point, and say in plain words what is wrong with it.

    Parameters
    ----------
    model
        The simulator. It is called on this thread only, and at values of p up to 50% from the one given.
    at
        A value of p; or ``(p, x)``, best near a steady state, for a model with a lifting.
    tau
        The first time to evolve for; by default the model's own, or 1. Give it if your unit of time is long.
    seconds
        Roughly how long to search for the relaxation time, and to time a point.
    seed
        Seeds the trials.

    Examples
    --------
    >>> def evolve(x, p, tau, rng):  # x relaxes to p
    ...     return p + (x - p) * np.exp(-tau) + 0.01 * rng.standard_normal()
    >>> model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x)
    >>> scl.check_model(model, at=(1, 1), seconds=1).ok
    True
    """
    require_model(model)
    seconds, seed = positive("seconds", seconds), whole("seed", seed, 0)
    try:
        p, x = checked_start(model, "at", at)
        require_whole_p(model, "the p of at", p)
        if tau is None:
            default = model.defaults(default_method(model)).get("tau", 1)
            tau = default(p) if callable(default) else default
        first = knob(model, "tau", tau)
        if not model._has("lift"):
            return check_running(model, (p, x), first, seconds, seed)
        if None in np.ravel(x):
            x = (
                simulate(model, p, [_SETTLING * first], seed=seed, workers=1)
                .iloc[0, 3:]
                .to_numpy()
                .reshape(np.shape(x))
                .tolist()
            )
            p, x = checked_point(model, "at", (p, x))
    except ModelError as error:
        return ModelReport((failure(error),))
    require_room(model, _LIFTS, 1, "trials")
    laws, named = conservation(model, (p, x), first, seed)
    with contextlib.suppress(BrokenLawError):
        return _check_lifted(Trials(model, (p, x), seed, laws), first, seconds, named)
    return _check_lifted(Trials(model, (p, x), seed), first, seconds, [])


def _check_lifted(trials: Trials, first: float, seconds: float, findings: list[Finding]) -> ModelReport:
    """Try a model that has a lifting, from the time ``first``, and add to ``findings``."""
    relaxation = cost = None
    try:
        findings.append(_lifting(trials, "lift", None))
        # A first, untimed call, in which the model may compile.
        findings.append(_sharing(trials, first))
        deadline = time.monotonic() + seconds
        tried, relaxation = trials.relaxation_time(first, seconds)
        findings += _dynamics(trials, tried)
        if relaxation is None:
            text = (
                f"No relaxation was seen up to tau = {tried:.3g}. Try a larger tau=, or a p further from a bifurcation."
            )
            findings.append(Finding("time scale", "note", text))
        else:
            relaxation = knob(trials.model, "tau", float(f"{relaxation:.2g}"))
            cost = _cost(trials, relaxation, deadline)
            text = (
                f"x changes on a time scale of about {relaxation:g}, so start with tau={relaxation:g}. A point then "
                f"takes roughly {duration(cost)} on one core, and more near a bifurcation or with a smaller tol."
            )
            findings.append(Finding("time scale", "ok", text))
    except BrokenLawError:
        raise
    except ModelError as error:
        findings.append(failure(error))
    return ModelReport(tuple(findings), relaxation, cost)


def _lifting(trials: Trials, name: str, history: Sequence[States] | None) -> Finding:
    """Check that restricting undoes lifting, up to rounding and to noise that averages out."""
    order = np.random.default_rng(0).permuted(np.tile(np.linspace(-1, 1, _LIFTS), (len(trials.x), 1)), axis=1).T
    for reach in (0.05, 0.25, 1.0):  # wider if x is a count so small that it comes in coarse steps
        asked = trials.near(reach * order)
        got = trials.lift(asked, history=history).x[0]
        if min(len(np.unique(column)) for column in got.T) > 4:
            break
    for j, (x, back) in enumerate(zip(asked.T, got.T, strict=True)):
        if _disagree(x, back, trials.size[j]):
            which, worst = (
                f" in component {trials.components[j]}" * (np.size(trials.at[1]) > 1),
                np.argmax(np.abs(back - x)),
            )
            text = (
                f"restrict does not give back the x that {name} was asked for{which}: {x[worst]:.6g} came back as "
                f"{back[worst]:.6g}. Check that both use the same units and order."
            )
            return Finding(name, "fault", text)
    return Finding(name, "ok", f"restrict gives back the x that {name} was asked for, within {_gap(got, asked)}.")


def _disagree(x: Floats, back: Floats, size: float) -> bool:
    levels = np.unique(back)
    if len(levels) == 1:
        return True
    rounding, error, dx = np.diff(levels).min(), back - x, x - x.mean()
    tilt = (dx @ error) / (dx @ dx)
    noise = np.std(error - tilt * dx)
    offset = abs(error.mean()) > 5 * noise / math.sqrt(len(x)) + 0.75 * rounding + 2e-3 * size
    return bool(offset or abs(tilt) > 5 * noise / np.linalg.norm(dx) + rounding / np.ptp(x) + 0.05)


def _gap(a: Floats, b: Floats) -> str:
    return f"{np.abs(a - b).max():.2g}" if np.any(a != b) else "rounding"


def _sharing(trials: Trials, tau: float) -> Finding:
    """Check that making and evolving one state leaves another alone."""
    kept = trials.lift(trials.aside(1))
    trials.lift(trials.near(np.zeros((1, 1))), tau, stream=1)
    if np.array_equal(trials.evolve(kept.states, 0), kept.x[0]):
        return Finding("states", "ok", "Each replica has a state of its own.")
    text = (
        "The x of one replica changed while it was left alone. lift must make a new state each time, and restrict "
        "must neither change the state nor draw random numbers."
    )
    return Finding("states", "fault", text)


def _dynamics(trials: Trials, tau: float) -> Iterator[Finding]:
    outcome = trials.lift(trials.aside(), tau)
    before, after = outcome.x
    yield _values(trials, outcome.states, before, after, tau)
    if trials.model.max_lifting:
        yield _lifting(trials, "relift", [outcome.states])
        if not np.array_equal(trials.evolve(outcome.states, 0), after):
            yield Finding("history", "fault", "relift changed the states in its history. It must work on copies.")
    repeatable = np.array_equal(trials.lift(trials.aside(), tau).x, outcome.x)
    yield rng_finding(repeatable)
    yield _replicas(trials, tau, after)
    if repeatable:
        yield _parameter(trials, tau, after)


def _values(trials: Trials, states: States, before: Floats, after: Floats, tau: float) -> Finding:
    slack = 1e-9 * trials.size
    if (outside := (after < trials.low - slack) | (after > trials.high + slack)).any():
        text = f"evolve led to x = {after[outside][0]:.6g}, outside limits={trials.given.limits}."
        return Finding("values", "fault", text)
    if np.array_equal(before, after):
        text = f"evolve left x exactly as it was, even over tau = {tau:.3g}. Does it return the new state?"
        return Finding("values", "fault", text)
    try:
        trials.model.snapshot(states, after.reshape(len(after), *trials.shape))
    except Exception as error:
        return Finding("values", "fault", f"The model's snapshot raised {error!r}.")
    return Finding("values", "ok", "x has the right shape, and is finite and within its limits.")


def _replicas(trials: Trials, tau: float, first: Floats) -> Finding:
    """Check that replicas are independent, from three ensembles of which ``first`` is one."""
    ensembles = np.array([first, *(trials.lift(trials.aside(), tau, stream).x[1] for stream in (1, 2))])
    # Vectorized arithmetic can round equal replicas differently.
    rounding = 1e-12 * trials.size
    within, between = ensembles.std(axis=1, ddof=1).mean(axis=0), ensembles.mean(axis=1).std(axis=0, ddof=1)
    if np.any(between > 5 * within / math.sqrt(REPLICAS) + rounding):
        return SHARED_NOISE
    seeded, differ = trials.seeds_itself(tau), np.any(within > rounding)
    advice = "seems to seed a generator of its own, and does not draw on rng. Take that seed from rng."
    if not differ and seeded:
        return Finding("replicas", "fault", f"All replicas are identical: {seeded[-1]} {advice}")
    if not differ:
        text = "All replicas are identical. That is right for a deterministic model; a random one has a fixed seed."
        return Finding("replicas", "note", text)
    if "evolve" in seeded:
        return Finding("replicas", "note", f"They differ, but may share their noise: evolve {advice}")
    return Finding("replicas", "ok", f"They differ, by a standard deviation of {within.max():.2g}.")


def _parameter(trials: Trials, tau: float, after: Floats) -> Finding:
    """Check that p matters. With the same random numbers, any difference at all is its doing."""
    low, high = trials.model.parameter_limits
    tried = []
    for fraction in (0.02, -0.02, 0.5, -0.5):
        p = trials.p + fraction * (abs(trials.p) or 1)
        if trials.model.integer_p:
            p = math.ceil(p) if fraction > 0 else math.floor(p)
        if not low < p < high:
            continue
        try:
            moved = trials.lift(trials.aside(), tau, p=p).x[1]
        except ModelError:  # this p may be one that the model rightly refuses
            continue
        if not np.array_equal(moved, after):
            return Finding("parameter", "ok", f"{trials.model.parameter} has an effect on x.")
        tried.append(f"{p:.4g}")
    if not tried:
        return Finding("parameter", "note", f"The model failed at each p that was tried beside {trials.p:.4g}.")
    text = f"p has no effect: x came out the same at p = {trials.p:.4g}, {', '.join(tried)}. Does evolve use its p?"
    return Finding("parameter", "fault", text)


def _cost(trials: Trials, tau: float, deadline: float) -> float:
    """Time the first points of a real run if they fit before ``deadline``, and else scale up from one ensemble."""
    # A block of replicas often costs little more than one replica, so a whole block is timed.
    n = min(max(REPLICAS, trials.model.block), _POINT_REPLICAS)
    states = trials.lift(trials.aside(n)).states
    began = time.monotonic()
    trials.evolve(states, tau)
    cost = (time.monotonic() - began) * _POINT_REPLICAS / n * _POINT_TAUS
    if began + 2 * cost > deadline:
        return cost
    began, count, bounds = time.monotonic(), 0, nearby(trials.model, trials.p, NEARBY)
    # A run may fail for reasons that are not the model's, such as a poor guess of x.
    with contextlib.suppress(ModelError, ValueError):
        run = Continuation(trials.given, trials.at, bounds, tau=tau, max_points=3, seed=0, workers=1)
        for event in run.events(progress=True):
            if isinstance(event, Point):
                count += 1
                cost = (time.monotonic() - began) / count
            if time.monotonic() > deadline:
                return cost if count else max(cost, time.monotonic() - began)
    return cost
