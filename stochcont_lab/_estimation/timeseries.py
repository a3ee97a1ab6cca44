"""Means and tests for correlated samples. A series has the shape ``(intervals, replicas, components)``."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .._simulators.model import Floats
from .significance import FALSE_ALARM, critical_value

_BATCHES = 8  # in all, if the replicas are fewer: more would be too short to outlast the correlations
_KURTOSIS_OF_A_PEAK = 2.0  # it is 3 about a stable state, 2.2 at a pitchfork, and 1.5 on a cycle
_RELAXING = 0.1  # the negative correlation of successive steps that a slow relaxation may explain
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
    mean = series.mean(axis=(0, 1))
    before, after = series[:-1] - mean, series[1:] - mean
    power, count = np.sum(before**2, axis=(0, 1)), after.shape[0] * after.shape[1]
    r = np.clip(np.sum(before * after, axis=(0, 1)) / np.where(power > 0, power, 1), 0, 1 - 1 / len(series))
    white = after - r * before
    return mean, np.sqrt(white.var(axis=(0, 1)) * excess_variance(white) / count) / (1 - r)


def is_drifting(series: Floats) -> NDArray[np.bool_]:
    """Test each component for a trend in time that the replicas share.

    A straight line is fitted to batch means, and its slope follows Student's t if a batch outlasts the correlations.
    If it does not, the test says yes too often, and a longer series is the cure for both.
    """
    means = batch_means(series, max(_BATCHES // series.shape[1], _BATCHES // 2))
    batches, replicas, components = means.shape
    time, means = np.arange(batches) - (batches - 1) / 2, means - means.mean(axis=0)
    slope = time @ means.mean(axis=1) / (time @ time)
    freedom = replicas * (batches - 1) - 1
    scatter = np.sum((means - np.multiply.outer(time, slope)[:, np.newaxis]) ** 2, axis=(0, 1)) / freedom
    return np.abs(slope) > critical_value(components, freedom) * np.sqrt(scatter / replicas / (time @ time))


def avoids_its_mean(series: Floats) -> bool:
    """Test whether a component shuns its own mean, as on a cycle or between two wells, by its kurtosis.

    A count with two or three values can look like that about a stable state, so it is not judged.
    """
    values = series.reshape(-1, series.shape[2])
    limit = min(_KURTOSIS_OF_A_PEAK, 3 - critical_value() * math.sqrt(12 / len(values)))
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
