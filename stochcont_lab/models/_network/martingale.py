"""A control variate for the counts after a time: the part of them that is due to the luck of the draw.

A reaction fires a whole number of times, where its propensity, integrated along the path, would have it fire a
slightly different number. That surplus is a martingale, so its mean is exactly zero. Each surplus is carried forward to
the end of the run by the linearised rate equations, and the sum is nearly all the noise in the final counts. Taking it
away leaves their mean as it is. The linearisation decides only how much noise is left, and can cause no bias.

Henderson and Glynn describe the idea in "Approximating martingales for variance reduction in Markov process
simulation" (2002).
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from ..._simulators.model import Floats

_CHANGE = 0.25  # of the weights within a stretch, which leaves about a hundredth of the variance
_LEAST_EVENTS = 100  # of one replica in a stretch, which has a fixed cost
_MOST_STRETCHES = 64  # follow the modes; one more takes the time that is left
_EXPLOSIVE = 1e12  # a weight that tells of nothing but a linearisation that has failed
_PROBE = 0.01  # of a count, and at least one molecule, is the step of the finite differences


def probes(counts: Floats) -> Floats:
    """Return the columns of counts at which `linearised` needs the propensities."""
    steps = np.diag(np.maximum(_PROBE * counts, 1.0))
    return np.hstack([counts[:, np.newaxis] + steps, np.maximum(counts[:, np.newaxis] - steps, 0)])


def linearised(changes: Floats, places: Floats, propensities: Floats) -> Floats:
    """Return the Jacobian of the drift, from the ``propensities`` at the ``places`` that `probes` gave."""
    (upper, lower), (high, low) = np.split(propensities, 2, axis=1), np.split(places, 2, axis=1)
    return np.nan_to_num(changes @ (upper - lower) / np.diag(high - low), posinf=0, neginf=0)


def stretches(jacobian: Floats, time: float, later: float, event_rate: float) -> tuple[Floats, Floats]:
    """Cut ``time`` into stretches, and return their lengths and the matrices that carry a surplus in each to the end.

    The end comes ``later`` than ``time``. Towards it the stretches are short, since fast modes have no time to forget.
    """
    rates, lags = np.linalg.eigvals(jacobian), [later]
    shortest = _LEAST_EVENTS / event_rate if event_rate else time
    while lags[-1] < later + time and len(lags) <= _MOST_STRETCHES:
        # A mode that has decayed matters less, by the power that makes the variance least for a number of stretches.
        pace = float(np.max(np.abs(rates) * np.exp(np.minimum(rates.real, 0) * lags[-1] * 2 / 3)))
        lags.append(lags[-1] + max(_CHANGE / pace if pace else time, shortest))
    ends = np.array([later + time, *(lag for lag in lags[:0:-1] if lag < later + time), later])
    with np.errstate(all="ignore"):
        weights = expm(jacobian * ((ends[:-1] + ends[1:]) / 2)[:, np.newaxis, np.newaxis])
    return -np.diff(ends), weights if np.abs(weights).max() < _EXPLOSIVE else np.zeros_like(weights)
