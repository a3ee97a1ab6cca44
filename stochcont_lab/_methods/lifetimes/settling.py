"""Let replicas settle in a metastable state, and find how fast they forget where in it they were."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._estimation.timeseries import correlation, is_drifting, repeats
from ..._results.events import Steps
from ..._sampling.sampler import Sampler
from ..._simulators.contract import knob
from ..._simulators.copying import offspring
from ..._simulators.model import Floats, Model, States
from ..._support.arrays import Mask

REPLICAS = 32
_ACTIVITY = "letting the state settle"
_GLANCE, _LOOK = 4, 16  # intervals in a round: to see whether x remembers itself, and whether it still drifts
_MEMORY = 0.5  # the correlation of successive x at which an interval is about one relaxation time
_SHORTER, _MOST_SHORTENINGS, _MOST_DOUBLINGS = 4, 8, 24
_LEAST_LEFT = 4  # replicas of a round must stay, or the state does not last


@dataclass(frozen=True)
class Settled:
    """Replicas in a metastable state: their ``states``, their last ``series`` of x, and its ``relaxation`` time."""

    states: States
    series: Floats
    relaxation: float

    @property
    def samples(self) -> Floats:
        return self.series.reshape(-1, self.series.shape[2])


def settle(
    sampler: Sampler, model: Model, p: float, states: States, tau: float, stay: Callable[[Floats], Mask]
) -> Steps[Settled | None]:
    """Double the interval, from about ``tau``, until x neither drifts nor remembers itself. ``states`` are used up.

    ``stay`` tells from a series which replicas have not left the state. Returns None if too few of them do.
    """
    tau = yield from _short_enough(sampler, model, p, states, tau)
    for _ in range(_MOST_DOUBLINGS):
        outcome = yield from sampler.ensembles.from_states(_ACTIVITY, p, states, [tau] * _LOOK)
        if len(left := np.flatnonzero(stay(outcome.x))) < _LEAST_LEFT:
            return None
        series, states = outcome.x[:, left], offspring(outcome.states, np.resize(left, REPLICAS))
        memory = correlation(series, 0).max()
        if memory < _MEMORY and repeats(series) < 1 and not is_drifting(series).any() and _is_stirred(series):
            return Settled(
                states, series[:, np.resize(np.arange(len(left)), REPLICAS)], tau / -math.log(max(memory, 0.2))
            )
        tau *= 2
    return None


def _is_stirred(series: Floats) -> bool:
    """Whether most replicas have moved. A count that seldom changes seems to have no memory while none has."""
    return bool(np.ptp(series, axis=0).any(axis=1).mean() > 1 / 2)


def _short_enough(sampler: Sampler, model: Model, p: float, states: States, tau: float) -> Steps[float]:
    """Shorten ``tau`` until x remembers itself. If it never does, the reading is noisy, and ``tau`` stays."""
    for shortenings in range(_MOST_SHORTENINGS):
        shorter = knob(model, "tau", tau / _SHORTER**shortenings)
        copies = offspring(states, np.arange(REPLICAS // 2) % len(states))
        series = (yield from sampler.ensembles.from_states(_ACTIVITY, p, copies, [shorter] * _GLANCE)).x
        if correlation(series, (0, 1)).max() > _MEMORY or (model.integer_tau and shorter == 1):
            return shorter
    return tau
