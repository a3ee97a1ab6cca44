"""Means and tests for correlated samples. A series has the shape ``(intervals, replicas, components)``."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats
from .geometry import ROUNDING
from .significance import FALSE_ALARM, SIGNIFICANT, critical_value

_BATCHES = 8  # in all, if the replicas are fewer: more would be too short to outlast the correlations
_KURTOSIS_OF_A_PEAK = 2.0  # it is 3 about a stable state, 2.2 at a pitchfork, and 1.5 on a cycle
_RELAXING = 0.1  # the negative correlation of successive steps that a slow relaxation may explain
_MOST_GROWTH = 4.0  # of a sample from one round to the next, since the error that says how far to go is rough
_STRAYED, _ESCAPED = 7, 12  # spreads from the median, now and at any time: beyond chance, even with heavy tails
_MAD = 1.5  # standard deviations in a median absolute deviation
_LEAST_STILL = 4  # intervals without a change, however rare a repeated value is


def batch_means(series: Floats, batches: int) -> Floats:
    """Cut each replica's series into consecutive ``batches``, and return their means in the place of the intervals."""
    return np.array([part.mean(axis=0) for part in np.array_split(series, min(batches, len(series)))])


def excess_variance(series: Floats) -> Floats:
    """Return how many times the variance of the mean exceeds that of uncorrelated samples, by batch means.

    It is at least 1, since a few batches may agree by chance.
    """
    means = np.concatenate(batch_means(series, math.ceil(_BATCHES / series.shape[1])))
    uncorrelated = series.var(axis=(0, 1)) * len(means) / (series.shape[0] * series.shape[1])
    return np.maximum(means.var(axis=0, ddof=1) / np.where(uncorrelated > 0, uncorrelated, np.inf), 1)


def mean_with_error(series: Floats) -> tuple[Floats, Floats]:
    """Return the mean of each component and its standard error.

    The series is prewhitened by its correlation r from one interval to the next. What is left gets its error from
    batch means, and that is divided by 1 − r (Andrews and Monahan, 1992).
    """
    # Measured from the first sample, a component that never changes has exactly that mean, and no error.
    mean = series[0, 0] + (series - series[0, 0]).mean(axis=(0, 1))
    if len(series) < 2:
        return mean, np.sqrt(np.mean((series[0] - mean) ** 2, axis=0) / max(series.shape[1] - 1, 1))
    before, after = series[:-1] - mean, series[1:] - mean
    power, count = np.sum(before**2, axis=(0, 1)), after.shape[0] * after.shape[1]
    r = np.clip(np.sum(before * after, axis=(0, 1)) / np.where(power > 0, power, 1), 0, 1 - 1 / len(series))
    white = after - r * before
    return mean, np.sqrt(white.var(axis=(0, 1)) * excess_variance(white) / count) / (1 - r)


def is_drifting(series: Floats, harmless: Floats | float = 0.0) -> NDArray[np.bool_]:
    """Test each component for a trend in time that the replicas share.

    A straight line is fitted to each replica's batch means, and the mean slope follows Student's t. Many replicas give
    its error by their scatter, however slowly each one decorrelates. With few, the batches give it, and must outlast
    the correlations. If they do not, the test says yes too often, and a longer series is the cure for both.

    Parameters
    ----------
    series
        Of shape ``(intervals, replicas, components)``, with two intervals or more.
    harmless
        A change between the two halves of the series that counts as none. With little noise, a far smaller one would
        be significant.
    """
    means = batch_means(series, max(_BATCHES // series.shape[1], _BATCHES // 2))
    batches, replicas, components = means.shape
    time, means = np.arange(batches) - (batches - 1) / 2, means - means.mean(axis=0)
    slopes = np.tensordot(time, means, 1) / (time @ time)
    slope = slopes.mean(axis=0)
    if replicas > _BATCHES:
        freedom, variance = replicas - 1, slopes.var(axis=0, ddof=1)
    else:
        freedom = replicas * (batches - 1) - 1
        variance = np.sum((means - np.multiply.outer(time, slope)[:, np.newaxis]) ** 2, axis=(0, 1))
        variance = variance / freedom / (time @ time)
    significant = np.abs(slope) > critical_value(components, freedom) * np.sqrt(variance / replicas)
    return significant & (np.abs(slope) * batches / 2 > harmless)


def next_sample_size(done: float, needed: float, most: float, drifting: bool = False, least_step: float = 0.3) -> float:
    """Return the size to which a sample should grow next, or ``done`` if it should not grow.

    Parameters
    ----------
    done, most
        Its present size, and the largest that may be afforded.
    needed
        The size that seems to be needed. An error falls with the square root of the size.
    drifting
        Whether its mean still drifts. It is then doubled, so that its first half can be dropped.
    least_step
        The least share by which it grows. It aims a third of that beyond what is needed, to spare one more round.
    """
    if needed <= done and not drifting:
        return done
    wanted = np.clip((1 + least_step / 3) * needed, (1 + least_step) * done, _MOST_GROWTH * done) if done else needed
    return max(done, min(2 * done if drifting else float(wanted), most))


def correlation(series: Floats, axis: int | tuple[int, ...]) -> Floats:
    """Return how much each component remembers its last value. A drift counts as memory.

    The variance is taken along ``axis``: over time alone, or over the replicas too.
    """
    variance = np.atleast_2d(series.var(axis=axis, ddof=1)).mean(axis=0)
    jumps = np.mean(np.diff(series, axis=0) ** 2, axis=(0, 1))
    return np.where(jumps > 0, 1 - jumps / np.where(variance > 0, 2 * variance, 1), 0.0)


def correlation_time(series: Floats) -> Floats:
    """Return each component's integrated autocorrelation time in intervals, from how the replicas' means differ."""
    variance = series.var(axis=(0, 1))
    return len(series) * series.mean(axis=0).var(axis=0) / (2 * np.where(variance > ROUNDING**2, variance, np.inf))


def has_moved(earlier: Floats, later: Floats, harmless: Floats | float = 0.0) -> NDArray[np.bool_]:
    """Test whether the mean of a ``later`` series differs from that of an ``earlier`` one, by more than ``harmless``.

    The later one may be too short to show its own error. If nothing has changed, that follows from the earlier one's.
    """
    (before, before_se), (after, after_se) = mean_with_error(earlier), mean_with_error(later)
    se = np.hypot(before_se, np.maximum(after_se, before_se * math.sqrt(earlier.size / later.size)))
    return np.abs(after - before) > np.maximum(critical_value(len(se), earlier.size / len(se)) * se, harmless)


def stayers(
    series: Floats, least_spread: Floats, on_limit: NDArray[np.bool_], middle: Floats | None = None
) -> NDArray[np.bool_]:
    """Tell which replicas are still in the basin about ``middle``, never were far outside it, and are not absorbed.

    By default the middle is the median of the replicas. ``on_limit`` tells which components of each end on a limit.
    """
    recent = series[len(series) // 2 :]
    spread = _MAD * np.median(np.abs(recent - np.median(recent, axis=(0, 1))), axis=(0, 1))
    offsets = series - (np.median(series, axis=1, keepdims=True) if middle is None else middle)
    distance = np.max(np.abs(offsets) / (np.maximum(spread, least_spread) + ROUNDING), axis=2)
    absorbed = np.all(series[-_LEAST_STILL:] == series[-1], axis=(0, 2)) & np.any(on_limit, axis=1)
    return (distance[-1] < _STRAYED) & (distance.max(axis=0) < _ESCAPED) & ~absorbed


def avoids_its_mean(series: Floats) -> bool:
    """Test whether a component shuns its own mean, as on a cycle or between two wells, by its kurtosis.

    A count with two or three values can look like that about a stable state, so it is not judged.
    """
    values = series.reshape(-1, series.shape[2])
    limit = min(_KURTOSIS_OF_A_PEAK, 3 - SIGNIFICANT * math.sqrt(12 / len(values)))
    deviations = (column - column.mean() for column in values.T if len(np.unique(column)) > 3)
    return any(np.mean(z**4) < limit * np.mean(z**2) ** 2 for z in deviations)


def reading_noise(series: Floats) -> Floats:
    """Return the standard deviation of the noise that belongs to each reading alone, or zero if none is significant.

    The series must be read so often that the state hardly relaxes. Its steps are then independent, and noise in the
    reading makes successive differences correlate negatively, with a covariance of minus its variance (Roll, 1984).
    """
    steps = np.diff(series, axis=0)
    covariance, variance = np.mean(steps[1:] * steps[:-1], axis=(0, 1)), np.mean(steps**2, axis=(0, 1))
    chance = critical_value(series.shape[2]) / math.sqrt(steps[1:, :, 0].size)
    return np.sqrt(np.where(covariance < -(_RELAXING + chance) * variance, -covariance, 0))


def repeats(series: Floats) -> float:
    """Return the share of intervals in which x does not change at all, as a small count often does not."""
    return float(np.all(series[1:] == series[:-1], axis=2).mean())


def stands_still(series: Floats) -> NDArray[np.bool_]:
    """Tell which replicas have stood still for longer than chance explains, given how often x repeats otherwise."""
    same = np.all(series[1:] == series[:-1], axis=2)
    still = np.argmin(np.vstack([same[::-1], np.zeros(same.shape[1], bool)]), axis=0)
    repeated, others = same.sum() - still.sum(), same.size - still.sum()
    # The test is made again and again in a run, and one false alarm would end it.
    too_long = 2 * math.log(FALSE_ALARM) / math.log((repeated + 1) / (others + 2))
    return (still == len(same)) & (others == 0) | (still >= max(_LEAST_STILL, too_long))
