"""Looking for other stable states at one value of p, by plain simulation from scattered starts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from typing import cast

import numpy as np
from numpy.typing import NDArray

from .._engine.driver import Driver
from .._ensembles.ensemble import Ensembles, Outcome, key_of
from .._ensembles.meter import Meter
from .._estimation.significance import SIGNIFICANT_IN_A_RUN
from .._results.events import Steps
from .._runs.continuation import Continuation
from .._simulators.contract import knob, paired, x_limits
from .._simulators.copying import offspring
from .._simulators.model import ExecutorError, Floats, ModelError
from .overlap import Outline, foot, outline

_ACTIVITY = "looking for other states"
_STARTS = 32  # lifted ones; a basin that takes up a tenth of them is missed once in 30 values of p
_MADE = 4  # replicas for each way of preparing the model's own first state
_REACH = (0.1, 30.0)  # scales from the known branches, between which starts are spread evenly in the logarithm
_NEARER = (1, 5, 25)  # by which the reach is cut in turn, if the model refuses such starts
_LOOK = 16  # intervals in a round
_ROUNDS = 5  # each twice as long as the last
_STILL = 2e-3  # scaled: so small a drift or gap counts as none, even with no noise
_MOST_NEW = 8  # states at one p; more are a continuum, such as a pattern that can slide
_STREAM = (2**32 - 1, 1)  # stands for a place in the keys of its random streams, and is no point's


def search(runs: Sequence[Continuation], p: float, meter: Meter) -> Steps[list[Continuation]]:
    """Return a run from each state at ``p`` that none of ``runs`` has. The first has points, and lends settings."""
    first, known = runs[0], [outline(run._driver) for run in runs]
    driver, record = first._driver, first._driver.record
    coordinates, near = driver.coordinates, int(np.argmin([abs(node.point.p - p) for node in record.shown]))
    model = coordinates.model(driver.model._simulator(), record.settings, record.shown[near].point.x)
    inner, scale = coordinates.settings(record.settings), record.nodes[-1].scale
    key = (*key_of(driver.initial.seed), *_STREAM, int(np.float64(p).view(np.uint64)))
    ensembles = coordinates.ensembles(driver.dispatcher.for_model(model), key, np.shape(inner.start[1]), meter)
    y = np.append(coordinates.inner_p(p), record.nodes[near].y[1:])
    tau = knob(model, "tau", _relaxation_time(driver))

    found: list[Outcome] = []
    if model._has("create"):
        found += yield from _quenched(ensembles, y[0], () if model.embodies_p else inner.bounds, tau)
    if model._has("lift"):
        found += yield from _lifted(ensembles, y, scale, x_limits(model, len(y) - 1), tau)

    starts: list[Continuation] = []
    taken: list[Floats] = []
    shown_scale = np.append(scale[0], record.shown[-1].scale[1:])
    for outcome in found:
        outcome, steady = yield from _settled(ensembles, y[0], outcome, tau, scale[1:])
        rows = coordinates.place(np.insert(outcome.x[_LOOK // 2 :], 0, y[0], axis=2))[:, :, 1:]
        for i in np.flatnonzero(steady):
            mean, spread = np.append(y[0], rows[:, i].mean(axis=0)), np.append(0, rows[:, i].std(axis=0))
            if len(starts) < _MOST_NEW and _is_new(mean, spread, shown_scale, known, taken):
                taken.append(mean)
                starts.append(_from(first, np.append(p, mean[1:]), offspring(outcome.states, np.array([i]))))
    return starts


def _relaxation_time(driver: Driver) -> float:
    """Return the time that is usual for the slowest mode along the branch, or τ if that is longer."""
    nodes = driver.record.nodes
    taus = np.array([node.point.tau for node in nodes])
    rates = np.array([np.abs(node.spectrum.growth).min() + node.spectrum.growth_se.min() for node in nodes])
    return float(np.median(np.fmax(taus, np.minimum(1 / rates, _LOOK * taus))))


def _quenched(ensembles: Ensembles, p: float, bounds: Sequence[float], tau: float) -> Steps[list[Outcome]]:
    """Make first states at ``p``, and others that have settled at each bound and may have kept what they were there."""
    outcomes = []
    for made_at in (p, *bounds):
        states = (yield from ensembles.from_nothing(_ACTIVITY, made_at, _MADE)).states
        outcomes.append((yield from ensembles.from_states(_ACTIVITY, made_at, states, [tau] * _LOOK, (), True)))
    return outcomes


def _lifted(
    ensembles: Ensembles, y: Floats, scale: Floats, limits: tuple[Floats, Floats], tau: float
) -> Steps[list[Outcome]]:
    """Lift at starts that are scattered about ``y``, and nearer to it if the model raises an exception."""
    for nearer in _NEARER:
        x = scattered(y[1:], scale[1:] / nearer, *limits, nearer == 1, ensembles.rng())
        try:
            lifted = ensembles.from_lifting(_ACTIVITY, np.insert(x, 0, y[0], axis=1), (), [tau], lenient=True)
            return [(yield from _quietly(lifted))]
        except ModelError as error:
            if nearer == _NEARER[-1] or isinstance(error, ExecutorError):
                raise
    return []


def _quietly(steps: Steps[Outcome]) -> Steps[Outcome]:
    """Take ``steps`` without NumPy's warnings, since far-flung starts are expected to overflow.

    The setting must not last across a yield: it would reach the caller, and only the same thread could undo it.
    """
    with closing(steps):
        while True:
            try:
                with np.errstate(all="ignore"):
                    event = next(steps)
            except StopIteration as end:
                return cast(Outcome, end.value)
            yield event


def scattered(x: Floats, scale: Floats, low: Floats, high: Floats, fill: bool, rng: np.random.Generator) -> Floats:
    """Return starts at all distances from ``x``. With ``fill``, those that fall outside the limits fill them evenly."""
    strata = (np.arange(_STARTS // 2) + rng.random(_STARTS // 2)) / (_STARTS // 2)
    directions = rng.standard_normal((_STARTS // 2, len(x)))
    radii = _REACH[0] * (_REACH[1] / _REACH[0]) ** strata / np.linalg.norm(directions, axis=1)
    starts = x + np.concatenate([side * radii[:, None] * directions for side in (1, -1)]) * scale
    edge = np.clip(starts, low, high)
    other = np.where(np.isfinite(high - low) & fill, np.where(starts < low, high, low), x)
    # Most of them near the limit, where a state that is small beside the known one would lie.
    return np.where(starts == edge, starts, edge + (other - edge) * rng.random(starts.shape) ** 2)


def _settled(
    ensembles: Ensembles, p: float, outcome: Outcome, tau: float, scale: Floats
) -> Steps[tuple[Outcome, NDArray[np.bool_]]]:
    """Go on until no replica drifts. Return the last round of those that have not blown up, and which are steady."""
    states, steady = outcome.states, np.zeros(0, bool)
    for doubling in range(_ROUNDS if len(states) else 0):
        outcome = yield from ensembles.from_states(_ACTIVITY, p, states, [tau * 2**doubling] * _LOOK, (), True)
        outcome = Outcome(x := outcome.x[:, np.isfinite(outcome.x[-1, :, 0])], states := outcome.states)
        drift = np.abs(np.subtract(*(half.mean(axis=0) for half in np.split(x, 2))))
        jitter = np.diff(x, axis=0).std(axis=0) / math.sqrt(2)
        steady = np.all(drift <= 2 * jitter + _STILL * scale, axis=1)
        if steady.all():
            break
    return (outcome, steady) if len(steady) else (Outcome(np.zeros((_LOOK, 0, len(scale))), states), steady)


def _is_new(y: Floats, spread: Floats, scale: Floats, known: Sequence[Outline], taken: Sequence[Floats]) -> bool:
    """Whether a state that wanders by ``spread`` about ``y`` is none of those ``taken``, nor on a ``known`` branch."""
    if any(
        np.all(np.abs(known[0].gap(y, other)) <= SIGNIFICANT_IN_A_RUN * spread + SIGNIFICANT_IN_A_RUN * _STILL * scale)
        for other in taken
    ):
        return False
    return not any(foot(y, spread / 2, scale, branch) for branch in known)


def _from(first: Continuation, y: Floats, state: NDArray[np.generic]) -> Continuation:
    """Return a run like ``first`` from the point ``y``, at which a replica ended in ``state``."""
    driver, settings = first._driver, first.settings
    y = np.append(y[0], np.clip(y[1:], *x_limits(first.model, settings.components)))
    size = paired(driver.record.shown[-1].scale, settings.vector)[1]
    start = paired(y, settings.vector)
    derived = first._derived(start=start, direction=None, heading=None, x_size=size)
    return first._sibling(derived, (state,) if driver.method.states_used(derived) else ())
