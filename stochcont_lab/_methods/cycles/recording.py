"""The recorded quantities of an oscillation, which are their means over one period."""

from __future__ import annotations

import numpy as np

from ..._estimation.records import Recorded
from ..._estimation.timeseries import mean_with_error
from ..._results.events import Cycle, Steps
from ..._sampling.sampler import BlowUp, copies
from ..._simulators.model import States
from ..work import Work

_PHASES = 32  # readings in a period
_REPLICAS = 16


def over_one_period(work: Work, p: float, states: States, cycle: Cycle) -> Steps[Recorded]:
    """Take copies of the final ``states`` round the ``cycle`` once more, and average what they record on the way.

    The error has three parts: the spread between replicas; the change if every other reading is left out, which shows
    a spike that the readings barely resolve; and the relative error of the cycle itself, times the quantity's swing.
    """
    states = copies(states, min(_REPLICAS, len(states)))
    times = np.linspace(0, cycle.period, _PHASES + 1)
    times = np.unique(np.rint(times)).astype(int) if work.model.integer_tau else times
    steps = np.diff(times)
    try:
        series = yield from work.sampler.records("recording over a period", p, states, steps.tolist())
    except BlowUp:
        unknown = np.full(len(work.model.record_names), np.nan)
        return unknown, unknown
    series[:, :, ~np.isfinite(series).all(axis=(0, 1))] = np.nan
    # The trapezoidal rule on a closed loop.
    means = np.average(series, axis=0, weights=steps + np.roll(steps, -1))
    (mean, between), loop = mean_with_error(means[np.newaxis]), series.mean(axis=1)
    swing = np.linalg.norm(np.subtract(cycle.x_max, cycle.x_min) / work.scale[1:])
    of_size = np.linalg.norm(np.hypot(cycle.x_max_se, cycle.x_min_se) / work.scale[1:]) / (swing or 1.0)
    relative = np.hypot(of_size, (cycle.period_se + abs(times[-1] - cycle.period)) / cycle.period)
    return mean, np.linalg.norm([between, loop[::2].mean(axis=0) - mean, relative * np.ptp(loop, axis=0) / 2], axis=0)
