"""Plain simulation from a first state until it has settled, on a time scale that is not known."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._estimation.timeseries import correlation, is_drifting
from .._results.events import Steps
from .._sampling.sampler import Outcome, copies
from .._simulators.contract import knob, paired
from .._simulators.copying import available, offspring
from .._simulators.model import Floats
from .scaling import first_scale
from .work import Work

_REPLICAS = 8  # enough to tell a drift from noise
_GLANCE, _LOOK = 4, 16  # intervals in a round: to see whether x remembers itself, and whether it still drifts
_MEMORY = 0.5  # the correlation of successive x at which an interval is about one relaxation time
_MOST_SHORTENINGS = 8  # by a factor 4 each
_MOST_FROZEN = 7  # doublings of the interval with no change at all, before x is taken to be stuck
_STILL = 1e-7  # of the way that x has come: a drift this small counts as none, even with no noise
_APART = 6  # standard deviations of one replica, by which two lie in different basins


def relax(work: Work) -> Steps[float]:
    """Do as `settle`, but first shorten the interval until x remembers itself, as it does if it is the state."""
    p, tau = work.origin[0], work.knobs.tau
    outcome = yield from _first_states(work, _REPLICAS)
    first = outcome.x[-1]
    for _ in range(_MOST_SHORTENINGS):
        outcome = yield from work.go_on("finding the time scale", p, outcome.states, [tau] * _GLANCE)
        shorter = knob(work.model, "tau", max(tau / 4, work.settings.tau_min))
        if shorter == tau or np.any(correlation(outcome.x, (0, 1)) > _MEMORY) or not np.ptp(outcome.x, axis=1).any():
            break
        tau = shorter
    return (yield from _until_steady(work, outcome, first, tau))


def settle(work: Work, n: int) -> Steps[float]:
    """Let ``n`` replicas settle at the start's p, and make the result the start and the history of ``work``.

    Returns an interval over which x forgets itself. It is never shorter than the present τ.
    """
    outcome = yield from _first_states(work, n)
    return (yield from _until_steady(work, outcome, outcome.x[-1], work.knobs.tau))


def _until_steady(work: Work, outcome: Outcome, first: Floats, tau: float) -> Steps[float]:
    """Double the interval until x neither drifts nor remembers itself. ``first`` is the x with which it began."""
    p, n = work.origin[0], len(first)
    for doublings in itertools.count():
        outcome = yield from work.go_on("letting the state settle", p, outcome.states, [tau] * _LOOK)
        frozen = np.all(outcome.x == first) and doublings < _MOST_FROZEN
        if (not frozen and _steady(outcome.x, first)) or 2 * tau > work.settings.tau_max:
            break
        tau *= 2
    members = _majority(outcome.x)
    x = np.clip(outcome.x[_LOOK // 2 :, members].mean(axis=(0, 1)), work.low[1:], work.high[1:])
    work.origin, work.history = (
        np.append(p, x),
        (offspring(outcome.states, available(outcome.states, np.resize(members, n))),),
    )
    work.settings = replace(work.settings, start=paired(work.origin, work.settings.vector))
    work.scale = first_scale(work.model, work.settings)
    return tau


def _first_states(work: Work, n: int) -> Steps[Outcome]:
    p, activity = work.origin[0], "making the first states"
    if work.history:
        return (yield from work.go_on(activity, p, copies(work.history[0], n), [0]))
    if work.model._has("lift") and not np.isnan(work.origin).any():
        return (yield from work.sampler.lift(activity, np.tile(work.origin, (n, 1)), (), [0], work.region))
    return (yield from work.sampler.create(activity, p, n))


def _steady(x: Floats, first: Floats) -> bool:
    harmless = _STILL * np.abs(x[-1] - first).max(axis=0)
    return bool(np.all((np.ptp(x, axis=0).max(axis=0) <= harmless) | ~(is_drifting(x) | (correlation(x, 0) > _MEMORY))))


def _majority(x: Floats) -> NDArray[np.intp]:
    """Return the replicas in the basin that holds most of them."""
    means, spread = x.mean(axis=0), np.sqrt(x.var(axis=0).mean(axis=0))
    together = np.all(np.abs(means[:, None] - means) <= _APART * spread + _STILL * np.abs(means).max(axis=0), axis=2)
    return np.flatnonzero(together[np.argmax(together.sum(axis=1))])
