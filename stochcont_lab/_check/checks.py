"""The checks of a model that has a lifting, each of which gives a finding."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._coordinates import BrokenLawError
from .._results.events import Point
from .._runs.continuation import Continuation
from .._simulators.contract import knob, require_room
from .._simulators.model import Floats, ModelError, States
from .kinds import NEARBY, conservation, copies_finding, nearby
from .report import SHARED_NOISE, Checked, Finding, rng_finding
from .timing import CallCost, OutOfTime, Timed
from .trials import REPLICAS, Trials

_LIFTS = 64
_SEARCH_SHARE = 0.5  # of the time that is left; the checks after the search need the rest
# What a point of the settled method takes if its first settings suffice: its replicas, and the relaxation
# times for which each is evolved.
POINT_REPLICAS, POINT_TAUS = 64, 15


def check_lifted(model: Timed, at: tuple[float, Any], cost: CallCost, seed: int, checked: Checked) -> None:
    """Try a model that has a lifting, and add to ``checked``."""
    require_room(model, _LIFTS, 1, "trials")
    checked.add(*copies_finding(model, at, checked.tried, seed))
    (laws, named), before = conservation(model, at, checked.tried, seed), list(checked.findings)
    with contextlib.suppress(BrokenLawError):
        checked.add(*named)
        return _check(Trials(model, at, seed, laws), cost, checked)
    checked.findings = before
    _check(Trials(model, at, seed), cost, checked)


def _check(trials: Trials, cost: CallCost, checked: Checked) -> None:
    clock, relaxation = trials.given, None
    checked.add(_lifting(trials, "lift", None), _sharing(trials, checked.tried))
    if cost.of(2 * REPLICAS * len(trials.x), checked.tried) < _SEARCH_SHARE * clock.left:
        checked.tried, relaxation = trials.relaxation_time(checked.tried, _SEARCH_SHARE * clock.left)
    if relaxation is None:
        text = (
            f"No relaxation was seen up to tau = {checked.tried:.3g}. Try more seconds=, a larger tau=, or a p further "
            "from a bifurcation."
        )
    else:
        checked.tau = knob(trials.model, "tau", float(f"{relaxation:.2g}"))
        text = f"x changes on a time scale of about {checked.tau:g}, so start with tau={checked.tau:g}."
    checked.add(Finding("time scale", "ok" if checked.tau else "note", text))
    few = cost.of(REPLICAS, checked.tried) > clock.left / REPLICAS
    for finding in _dynamics(trials, checked.tried, 2 if few else REPLICAS):
        checked.add(finding)
    if checked.tau and 2 * cost.of(POINT_REPLICAS, POINT_TAUS * checked.tau) < clock.left:
        _time_points(trials, checked)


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


def _dynamics(trials: Trials, tau: float, n: int) -> Iterator[Finding]:
    outcome = trials.lift(trials.aside(n), tau)
    before, after = outcome.x
    yield _values(trials, outcome.states, before, after, tau)
    if trials.model.max_lifting:
        yield _lifting(trials, "relift", [outcome.states])
        if not np.array_equal(trials.evolve(outcome.states, 0), after):
            yield Finding("history", "fault", "relift changed the states in its history. It must work on copies.")
    repeatable = np.array_equal(trials.lift(trials.aside(n), tau).x, outcome.x)
    yield rng_finding(repeatable)
    if repeatable:
        yield _parameter(trials, tau, after)
    yield _replicas(trials, tau, after if n == REPLICAS else trials.lift(trials.aside(), tau).x[1])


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
            moved = trials.lift(trials.aside(len(after)), tau, p=p).x[1]
        except ModelError:  # this p may be one that the model rightly refuses
            continue
        if not np.array_equal(moved, after):
            return Finding("parameter", "ok", f"{trials.model.parameter} has an effect on x.")
        tried.append(f"{p:.4g}")
    if not tried:
        return Finding("parameter", "note", f"The model failed at each p that was tried beside {trials.p:.4g}.")
    text = f"p has no effect: x came out the same at p = {trials.p:.4g}, {', '.join(tried)}. Does evolve use its p?"
    return Finding("parameter", "fault", text)


def _time_points(trials: Trials, checked: Checked) -> None:
    """Time the first points of a real run, for as long as there is time."""
    began, bounds = time.monotonic(), nearby(trials.model, trials.p, NEARBY)
    # A run may fail for reasons that are not the model's, such as a poor guess of x.
    with (
        contextlib.suppress(ModelError, ValueError, OutOfTime),
        Continuation(trials.given, trials.at, bounds, tau=checked.tau, max_points=3, seed=0, workers=1) as run,
    ):
        for event in run.events():
            if isinstance(event, Point):
                checked.point = (time.monotonic() - began) / (1 + event.index)
