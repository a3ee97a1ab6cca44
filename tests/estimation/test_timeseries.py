"""Means and tests for correlated samples, with their coverage and false alarms counted."""

import numpy as np
import pytest
from scipy.signal import lfilter

from stochcont_lab._estimation.significance import critical_value
from stochcont_lab._estimation.timeseries import (
    avoids_its_mean,
    is_drifting,
    mean_with_error,
    reading_noise,
    repeats,
    stands_still,
)


def correlated(seed, memory=0.6, shape=(200, 2, 1)):
    """A stationary series of unit variance."""
    white = np.random.default_rng(seed).standard_normal((shape[0] + 200, *shape[1:]))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], white, axis=0)[200:]


def test_the_critical_value_is_three_errors_and_grows_with_the_comparisons():
    assert critical_value() == pytest.approx(3, abs=0.001)
    assert critical_value() < critical_value(10) < critical_value(10, freedom=8)


@pytest.mark.parametrize("memory", [0, 0.6, 0.9])
def test_the_error_of_a_mean_covers_it(memory):
    z = [np.divide(*mean_with_error(correlated(seed, memory))) for seed in range(400)]
    assert 0.92 < np.mean(np.abs(z) < 1.96) < 0.99


def test_a_drift_is_found_and_seldom_feigned():
    trend = np.linspace(0, 3, 200)[:, None, None]
    assert sum(is_drifting(correlated(seed))[0] for seed in range(1000)) <= 8
    assert sum(is_drifting(correlated(seed) + trend)[0] for seed in range(100)) >= 85


def test_a_cycle_and_two_wells_avoid_their_mean_and_a_well_does_not():
    noise, time = 0.2 * correlated(1), np.arange(200)[:, None, None]
    assert avoids_its_mean(np.sin(time) + noise)
    assert avoids_its_mean(np.sign(np.sin(time / 20)) + noise)
    assert not any(avoids_its_mean(correlated(seed)) for seed in range(200))


def test_a_replica_that_has_died_stands_still_and_a_small_count_does_not():
    dead = correlated(1)
    dead[-8:, 1] = 0
    assert stands_still(dead).tolist() == [False, True]
    counts = [np.random.default_rng(seed).poisson(0.3, (200, 2, 1)) for seed in range(200)]
    assert not any(stands_still(series).any() for series in counts)
    assert repeats(counts[0]) == pytest.approx(0.6, abs=0.06)


def test_noise_in_the_reading_is_told_from_that_of_the_state():
    states = [correlated(seed, 0.9, (48, 8, 1)) for seed in range(100)]
    assert not any(reading_noise(series)[0] for series in states)
    found = [reading_noise(series + correlated(seed + 100, 0, (48, 8, 1)))[0] for seed, series in enumerate(states)]
    assert np.all(np.abs(np.subtract(found, 1)) < 0.25)
