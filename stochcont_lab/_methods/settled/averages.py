"""The statistics of rounds: the point, its error, and when to stop. Coordinates are scaled.

Every round gives each replica a Newton estimate of the point. A replica is averaged over its own rounds, and the
standard error is the spread between replicas, so correlations in time do not spoil it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._ensembles.ensemble import Outcome
from ..._estimation.geometry import ROUNDING, across, length
from ..._estimation.spectrum import SIGNIFICANT
from ..._simulators.model import Floats
from .surface import Jacobian

NOISY_TOL = 2e-3  # about a pixel of the diagram
EXACT_TOL = 1e-6  # without noise; few simulators are themselves more exact
LEAST_ROUNDS = 6  # the fewest in which a drift can show
MAX_ROUNDS = 250  # ten times the usual number; beyond it a flag serves better than a wait
_MARGIN = 1.5  # times the rounds so far outlast a drift; as many times the most are not worth beginning
_HARMLESS_DRIFT = 1e-3  # of tol
_STRAYED, _ESCAPED = 7, 12  # spreads from the median, now and at any time: beyond chance, even with heavy tails
_MAD = 1.5  # standard deviations in a median absolute deviation
_STILL = 4  # rounds without a change, on a limit, mean that a replica is absorbed
_UNHEALED = 0.05  # of tol: a bias that is worth a longer healing


@dataclass(frozen=True)
class Settled:
    """The point ``y`` with its standard errors, and the final ensemble.

    If ``unhealed``, lifting still shows. If ``astray``, the rounds led so far from the cloud's root that they were
    given up, and ``y`` is no root.
    """

    y: Floats
    se: Floats
    status: str
    jacobian: Jacobian
    outcome: Outcome
    unhealed: bool = False
    astray: bool = False


def error_ratio(errors: Floats, tol: Floats) -> float:
    """Compare errors across the branch, ``(p, x_0, ...)``, with those wanted: 1 is just good enough."""
    return float(np.max(np.hypot(errors[0], errors[1:]) / tol))


def standard_error(estimates: Floats) -> Floats:
    if len(estimates) < 2:
        return np.zeros(estimates.shape[1])
    return (estimates - estimates[0]).std(axis=0, ddof=1) / math.sqrt(len(estimates))


def mean(values: Floats) -> Floats:
    """Average over the first axis, exactly so where all entries agree, as a fixed p does."""
    return values[0] + (values - values[0]).mean(axis=0)


def drifts(values: Floats, tol: Floats) -> bool:
    """Whether the first third of ``values``, of shape ``(rounds, replicas, k)``, differs from the rest."""
    third = max(1, len(values) // 3)
    change = values[third:].mean(axis=0) - values[:third].mean(axis=0)
    chance = np.maximum(SIGNIFICANT * standard_error(change), _HARMLESS_DRIFT * tol)
    return bool(np.any(np.abs(change.mean(axis=0)) > chance))


def more_rounds(done: int, needed: float, drifting: bool) -> tuple[int, str]:
    """Return how many rounds to add, from an eighth to a half of those ``done``; and the status if that is none."""
    needed = max(needed, _MARGIN * done * drifting)
    if needed <= done or needed > _MARGIN * MAX_ROUNDS:
        return 0, "ok" if needed <= done else "unconverged"
    return min(math.ceil(np.clip(needed - done, max(2, done / 8), done / 2 + 1)), MAX_ROUNDS - done), "unconverged"


def stayers(series: Floats, noise: Floats, on_limit: np.ndarray) -> np.ndarray:
    """Tell which replicas are still in the ensemble's basin, never were far outside it, and are not absorbed."""
    recent = series[len(series) // 2 :]
    middle = np.median(recent, axis=(0, 1))
    spread = np.maximum(_MAD * np.median(np.abs(recent - middle), axis=(0, 1)), noise) + ROUNDING
    distance = np.max(np.abs(series - np.median(series, axis=1, keepdims=True)) / spread, axis=2)
    absorbed = np.all(series[-_STILL:] == series[-1], axis=(0, 2)) & np.any(on_limit, axis=1)
    return (distance[-1] < _STRAYED) & (distance.max(axis=0) < _ESCAPED) & ~absorbed


def correlation_time(x: Floats, means: Floats) -> float:
    """Return the integrated autocorrelation time in rounds, from how much the replicas' ``means`` differ."""
    variance = x.var(axis=(0, 1))
    return float(np.max((len(x) - 1) * means.var(axis=0) / (2 * np.where(variance > ROUNDING**2, variance, np.inf))))


def judged(settled: Settled, bias: Floats, kick: float, tangent: Floats, tol: Floats) -> Settled:
    """Flag the point if the replicas' ``bias`` surely exceeds ``tol``.

    Noise on a curved G causes such a bias too. It is put down to the lifting only if healing gave x a larger ``kick``.
    """
    bias = across(bias, tangent)
    excess = error_ratio(np.maximum(np.abs(bias.mean(axis=0)) - SIGNIFICANT * standard_error(bias), 0), tol)
    unhealed = excess > _UNHEALED and kick > length(bias.mean(axis=0)) + SIGNIFICANT * length(settled.se)
    return replace(settled, status="biased" if excess > 1 else settled.status, unhealed=unhealed)
