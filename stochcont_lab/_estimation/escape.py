"""Escape from a metastable state: the drift and diffusion of the progress towards the goal, and the rate of arrival."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtri, stdtrit

from .._support.arrays import Floats
from .timeseries import is_drifting, mean_with_error

_LEAST_STEPS, _MOST_GROUPS = 300, 60  # steps for one drift, which then gives the slope of the potential to 0.1
_QUIETEST = 0.1  # of the median spread: the least that is believed, since bins are as narrow as the spread
_COVERED = 0.975  # the quantile up to which errors are made to behave like normal ones
_HARMLESS_DRIFT = 0.1  # of the rate


@dataclass(frozen=True)
class Profile:
    """The mean ``drift`` and the ``spread`` of the change of progress over one interval, at ascending ``places``."""

    places: Floats
    drift: Floats
    spread: Floats

    @property
    def slope(self) -> Floats:
        """By how much the potential, −ln of the density, rises over one spread: −2 drift / spread (Kramers, Moyal)."""
        return -2 * self.drift / self.spread

    @property
    def potential(self) -> Floats:
        return np.asarray(cumulative_trapezoid(self.slope / self.spread, self.places, initial=0))

    def scaled(self, factor: float) -> Profile:
        """Return the profile for an interval that is ``factor`` times as long."""
        return Profile(self.places, factor * self.drift, math.sqrt(factor) * self.spread)


def profile_of(steps: Floats) -> Profile:
    """Estimate the profile from rows ``(progress, change)``."""
    ordered = steps[np.argsort(steps[:, 0], kind="stable")]
    groups = np.array_split(ordered, int(np.clip(len(steps) // _LEAST_STEPS, 1, _MOST_GROUPS)))
    places, drift, spread = np.transpose([(*group.mean(axis=0), group[:, 1].std()) for group in groups])
    return Profile(places, drift, np.maximum(spread, _QUIETEST * (np.median(spread) or spread.max() or 1.0)))


@dataclass(frozen=True)
class Flux:
    """The weight that arrived in one batch of intervals, per unit of time.

    Attributes
    ----------
    rate
        All of it.
    scatter
        The root of the sum of the squares of what each excursion from the metastable state brought.
    transit
        The mean time that it took from there.
    """

    rate: float
    scatter: float
    transit: float

    @classmethod
    def of(cls, arrivals: Floats, time: float) -> Flux:
        """Sum up rows ``(weight, age, excursion)`` that came within ``time``."""
        if not len(arrivals):
            return cls(0.0, 0.0, 0.0)
        weight, age, excursion = arrivals.T
        brought = np.bincount(np.unique(excursion, return_inverse=True)[1], weight)
        return cls(float(weight.sum()) / time, math.hypot(*brought) / time, float(np.average(age, weights=weight)))

    @classmethod
    def mean(cls, batches: list[Flux]) -> Flux:
        """Return the flux over all of these equally long ``batches``."""
        rate, n = sum(batch.rate for batch in batches), len(batches)
        transit = sum(batch.rate / (rate or 1) * batch.transit for batch in batches)
        return cls(rate / n, math.hypot(*(batch.scatter for batch in batches)) / n, transit)


@dataclass(frozen=True)
class Rate:
    """A rate of escape, and the standard error of its logarithm.

    Attributes
    ----------
    unevenness
        The variance of one batch over the square of the mean. Far above 1, the mean rests on a few batches. Most
        samples then lack even those, and come out too low with too small an error.
    drifting
        Whether later batches differ from earlier ones, so that the transient is not over.
    """

    value: float
    log_se: float
    unevenness: float
    drifting: bool


def rate_of(batches: list[list[Flux]]) -> Rate:
    """Average the flux of consecutive ``batches``, each of which has an entry for every independent group of walkers.

    The error is the larger of that from batch means and that from the excursions, which are nearly independent (Chan
    and Lai, 2013). It is widened by Student's t.
    """
    whole = Flux.mean([flux for batch in batches for flux in batch])
    if not whole.rate:
        return Rate(0.0, math.inf, math.inf, False)
    series = np.array([[[flux.rate / whole.rate] for flux in batch] for batch in batches])
    se = max(float(mean_with_error(series)[1][0]), whole.scatter / whole.rate)
    se *= stdtrit(max(series.size - 1, 1), _COVERED) / ndtri(_COVERED)
    drifting = len(series) > 1 and bool(is_drifting(series, _HARMLESS_DRIFT)[0])
    return Rate(whole.rate, float(se), float(series.var(ddof=1)), drifting)


def lattice_spacing(values: Floats) -> float:
    """Return the step of which all differences between ``values`` are multiples, as those of a count are; or 0."""
    gaps = np.diff(np.unique(values))
    if not len(gaps := gaps[gaps > 1e-9 * np.abs(values).max()]):
        return 0.0
    multiples = gaps / gaps.min()
    return float(gaps.min()) if np.allclose(multiples, np.rint(multiples), rtol=0, atol=1e-3) else 0.0
