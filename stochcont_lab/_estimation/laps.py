"""Laps in sampled paths. A series has the shape ``(samples, replicas, d)``, and times are counted in samples."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Floats

SAMPLES = 48  # in a period; a cubic through them follows a circle to one part in 100,000
LOOP = 64  # rows in the picture of a cycle
_FINE = 512  # phases, between which a sine is within 2 parts in 100,000 of its peak
_NEAR = 1 / 8  # of a lap: further than this, noise does not move a peak while the phase stands clear of it
_AWAY = 0.5  # of its greatest distance from the start tells a lap's far side from noise about the section
_ROUND = 0.5 * (2 * np.pi / SAMPLES) ** 2  # the second differences of a circle so sampled, over its diameter
_NOISE = 5  # times the median second difference, which noise alone does not exceed
_MOST_SAMPLES = 1000


def at(series: Floats, times: Floats) -> Floats:
    """Interpolate each replica's path with a cubic, at ``times`` of shape ``(..., replicas)``."""
    first = np.clip(np.floor(times).astype(int) - 1, 0, len(series) - 4)
    u, replicas = (times - first)[..., np.newaxis], np.arange(series.shape[1])
    weights = (
        -(u - 1) * (u - 2) * (u - 3) / 6,
        u * (u - 2) * (u - 3) / 2,
        -u * (u - 1) * (u - 3) / 2,
        u * (u - 1) * (u - 2) / 6,
    )
    return np.sum([weight * series[first + k, replicas] for k, weight in enumerate(weights)], axis=0)


def crossing(height: Floats, before: np.ndarray) -> Floats:
    """Return when each column of ``height`` passes zero, which it does after the sample ``before``."""
    replicas = np.arange(height.shape[1])
    low, rise = height[before, replicas], height[before + 1, replicas] - height[before, replicas]
    rise = np.where(rise > 0, rise, 1.0)
    times = before - low / rise
    for _ in range(3):
        times = np.clip(times - at(height[..., np.newaxis], times)[:, 0] / rise, before, before + 1)
    return times


def returns(series: Floats, through: Floats, normal: Floats, since: Floats) -> Floats:
    """Return when each replica next passes up through the plane, after it has been away. It is NaN if it does not."""
    height, later = (series - through) @ normal, np.arange(len(series))[:, np.newaxis] > since
    distance = np.linalg.norm(series - at(series, np.nan_to_num(since)), axis=2) * later
    away = distance > _AWAY * distance.max(axis=0)
    back = (height[:-1] < 0) & (height[1:] >= 0) & np.maximum.accumulate(away)[:-1] & ~(away[:-1] & away[1:])
    back[-2:] = False  # a cubic, and the peak that may lie on the plane, need samples beyond
    return np.where(back.any(axis=0), crossing(height, back.argmax(axis=0)), np.nan)


def peaks(series: Floats, begin: Floats, end: Floats) -> Floats:
    """Return the greatest value of each replica's components between these times, from a parabola through three."""
    index = np.arange(len(series))[:, np.newaxis]
    inside = (index > begin) & (index <= end + 1) & (index < len(series) - 1)
    top = np.where(inside[..., np.newaxis], series, -np.inf).argmax(axis=0)[np.newaxis]
    left, middle, right = (np.take_along_axis(series, top + k, axis=0)[0] for k in (-1, 0, 1))
    bend = 2 * middle - left - right
    is_peak = (middle >= np.maximum(left, right)) & (bend > 0)
    return middle + is_peak * (right - left) ** 2 / (8 * np.where(is_peak, bend, 1))


def mean_loop(series: Floats, begin: Floats, end: Floats, rows: int = LOOP) -> Floats:
    """Average the laps, each stretched to the same duration."""
    return at(series, begin + np.outer(np.arange(rows) / rows, end - begin)).mean(axis=1)


def summits(series: Floats, begin: Floats, end: Floats) -> Floats:
    """Return each replica's components at the phase where the mean lap has its peak, and at their own peaks near it."""
    phases, lap = np.argmax(mean_loop(series, begin, end, _FINE), axis=0) / _FINE, end - begin
    # A peak just after the beginning is taken from the next lap, so that it has samples on both sides.
    times = begin + np.outer(phases + (phases < _NEAR), lap)
    alike = [at(series[:, :, [j]], np.minimum(time, len(series) - 1))[:, 0] for j, time in enumerate(times)]
    own = [peaks(series[:, :, [j]], time - _NEAR * lap, time + _NEAR * lap)[:, 0] for j, time in enumerate(times)]
    return np.array([alike, own]).swapaxes(1, 2)


def roughness(series: Floats) -> Floats:
    """Return the noise from one sample to the next in each component, for replicas that began alike."""
    return np.median(np.diff(series, 2, axis=0).std(axis=1), axis=0)


def samples_wanted(series: Floats, samples: float) -> float:
    """Return how many samples a period needs for its sharpest turn, from a ``series`` that has ``samples`` in one."""
    bends = np.linalg.norm(np.diff(series, 2, axis=0), axis=2)
    sharpest = np.median(bends.max(axis=0) - _NOISE * np.median(bends, axis=0))
    diameter = float(np.median(np.linalg.norm(np.ptp(series, axis=0), axis=1))) or 1.0
    return float(np.clip(samples * np.sqrt(max(0.0, sharpest) / diameter / _ROUND), SAMPLES, _MOST_SAMPLES))
