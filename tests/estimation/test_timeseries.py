"""Means and tests for correlated samples, with their coverage and false alarms counted."""

import numpy as np
import pytest
from scipy.signal import lfilter

from stochcont_lab._estimation.significance import critical_value
from stochcont_lab._estimation.timeseries import (
    avoids_its_mean,
    correlation_time,
    has_moved,
    is_drifting,
    mean_with_error,
    next_sample_size,
    reading_noise,
    repeats,
    stands_still,
    stayers,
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


@pytest.mark.parametrize("memory", [0, 0.6, 0.98])
def test_many_replicas_give_a_true_error_and_test_however_slowly_each_decorrelates(memory):
    samples = [correlated(seed, memory, (10, 32, 1)) for seed in range(1000)]
    assert 0.93 < np.mean([abs(np.divide(*mean_with_error(series))[0]) < 1.96 for series in samples]) < 0.99
    assert sum(is_drifting(series)[0] for series in samples) <= 8


def test_a_component_that_never_changes_has_exactly_that_mean_and_no_error():
    mean, se = mean_with_error(np.insert(correlated(1), 0, 0.1, axis=2))
    assert (mean[0], se[0]) == (0.1, 0) and se[1] > 0


def test_a_drift_that_is_significant_but_harmless_counts_as_none():
    series = 1e-6 * correlated(1) + np.linspace(0, 1e-3, 200)[:, None, None]
    assert is_drifting(series, harmless=4e-4)[0] and not is_drifting(series, harmless=6e-4)[0]


def test_a_short_later_series_is_seldom_said_to_have_moved_unless_it_has():
    pairs = [(correlated(seed, 0.3, (10, 16, 1)), correlated(seed + 5000, 0.3, (64, 2, 1))) for seed in range(1000)]
    assert sum(has_moved(earlier, later)[0] for earlier, later in pairs) <= 8
    assert sum(has_moved(earlier, later + 1)[0] for earlier, later in pairs) >= 980
    assert not any(has_moved(earlier, later + 1, harmless=2)[0] for earlier, later in pairs)


def test_the_correlation_time_is_that_of_an_autoregression():
    assert correlation_time(correlated(1, 0.6, (200, 400, 1)))[0] == pytest.approx(1.6 / 0.4 / 2, rel=0.2)


def test_replicas_that_have_left_or_are_absorbed_do_not_stay():
    series, on_limit = correlated(1, shape=(20, 30, 1)), np.arange(30)[:, None] == 2
    series[-3:, 0], series[5, 1], series[-6:, 2] = 10, 20, -1
    assert np.flatnonzero(~stayers(series, np.ones(1), on_limit)).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("done", "needed", "drifting", "expected"),
    [
        (10, 9, False, 10),
        (10, 11, False, 13),
        (10, 20, False, 22),
        (10, 900, False, 40),
        (10, 9, True, 20),
        (0, 6, False, 6),
        (90, 900, True, 100),
        (100, 900, False, 100),
    ],
)
def test_a_sample_grows_by_what_its_error_asks_for_within_limits(done, needed, drifting, expected):
    assert next_sample_size(done, needed, 100, drifting) == pytest.approx(expected)
