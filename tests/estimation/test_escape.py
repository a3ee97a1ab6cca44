"""Splitting and the rate of escape, on arrays with a known answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stochcont_lab._estimation.escape import Flux, lattice_spacing, profile_of, rate_of
from stochcont_lab._results import lifetime_tables
from stochcont_lab._results.lifetime import Lifetime
from stochcont_lab._sampling.walkers import resample

EDGES = np.linspace(0.1, 0.9, 9)


def weight_in_bins(progress, weight):
    return np.bincount(np.searchsorted(EDGES, progress, "right"), weight, 10)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 60), st.integers(1, 8))
def test_every_bin_keeps_its_weight_however_small(seed, count, per_bin):
    rng = np.random.default_rng(seed)
    progress, weight = rng.random(count), 10 ** rng.uniform(-200, 0, count)
    parents, new = resample(progress, weight, EDGES, per_bin, rng)
    np.testing.assert_allclose(weight_in_bins(progress[parents], new), weight_in_bins(progress, weight), rtol=1e-12)
    assert (weight_in_bins(progress[parents], None)[weight_in_bins(progress, None) > 0] >= per_bin).all()


def test_every_walker_keeps_its_weight_on_average():
    rng = np.random.default_rng(1)
    progress, weight = rng.random(30), rng.random(30)
    kept = np.array([np.bincount(*resample(progress, weight, EDGES, 2, rng), 30) for _ in range(2000)])
    assert (np.abs(kept.mean(axis=0) - weight) <= 4 * kept.std(axis=0) / np.sqrt(2000) + 1e-12).all()


def test_the_profile_of_a_linear_drift_has_a_parabola_for_its_potential():
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 1, 60_000)
    profile = profile_of(np.column_stack([places, -0.1 * places + 0.1 * rng.standard_normal(len(places))]))
    np.testing.assert_allclose(profile.potential, 10 * profile.places**2, atol=0.4)


def test_walkers_from_one_excursion_count_as_one_arrival():
    assert Flux.of(np.array([[0.1, 1, 7], [0.2, 4, 7], [0.4, 3, 8]]), time=10) == Flux(
        pytest.approx(0.07), pytest.approx(0.05), pytest.approx(3)
    )


def batches(rates):
    return [[Flux(rate, 0, 1) for rate in row] for row in rates]


def test_the_error_of_a_rate_covers_it_and_a_steady_flux_is_seldom_said_to_drift():
    rng = np.random.default_rng(1)
    rates = [rate_of(batches(rng.exponential(1e-30, (8, 4)))) for _ in range(400)]
    assert 0.92 < np.mean([abs(np.log(rate.value / 1e-30)) < 1.96 * rate.log_se for rate in rates]) < 0.995
    assert np.mean([rate.drifting for rate in rates]) < 0.02


def test_a_flux_that_rests_on_one_batch_is_uneven_and_one_that_grows_is_drifting():
    rng = np.random.default_rng(1)
    rates = rng.uniform(0.9, 1.1, (16, 4))
    assert rate_of(batches(rates * np.arange(1, 17)[:, None])).drifting
    assert rate_of(batches(rates)).unevenness < 0.1
    rates[5, 2] = 100
    assert rate_of(batches(rates)).unevenness > 10


@pytest.mark.parametrize(("values", "spacing"), [([3, 5, 9, 5], 2), ([0.1, 0.35, 0.6], 0.25), ([0, 1, np.pi], 0)])
def test_the_spacing_of_a_count_is_found(values, spacing):
    assert lattice_spacing(np.array(values, dtype=float)) == pytest.approx(spacing)


def test_two_curves_of_lifetimes_cross_within_the_error():
    rng, misses = np.random.default_rng(1), []
    for _ in range(200):
        rows = [
            Lifetime(
                p, state, 1 - state, np.exp(10 + slope * (p - 0.43) + 0.2 * rng.normal()), 0.2, "ok", _stretch=state
            )
            for state, slope in enumerate((-12, 8))
            for p in np.linspace(0, 1, 8)
        ]
        [(p, se)] = lifetime_tables.coexistence(rows, log_p=False)
        misses.append(abs(p - 0.43) / se)
    assert np.mean(np.less(misses, 1.96)) > 0.9 and max(misses) < 4
