"""Turning points and zeros of known curves, from a few noisy values."""

import numpy as np
import pytest

from stochcont_lab._estimation.smoothing import deepest_fall, first_turn, highest_rise, maximum, zero

U, SE = np.linspace(-1, 1, 9) + 0.07, np.full(9, 0.02)
IN_ORDER = np.triu(np.ones((30, 30), bool), 1)


def noisy(values, seed):
    return values + SE[0] * np.random.default_rng(seed).standard_normal(len(values))


@pytest.mark.parametrize("curve", [-(U**2), -(U**2) + 0.4 * U**3, np.cos(2 * U) - 1], ids=["even", "skew", "cosine"])
def test_the_error_of_a_maximum_covers_it(curve):
    found = [maximum(U, noisy(curve, seed), SE) for seed in range(60)]
    assert np.mean([abs(peak.value) < 1.96 * peak.value_se < 2.5 * SE[0] for peak in found]) >= 0.88
    assert np.mean([abs(peak.u) < 1.96 * peak.u_se for peak in found]) >= 0.88


def test_the_error_of_a_zero_covers_it():
    found = [zero(U, noisy(0.3 * U + 0.1 * U**2, seed), SE) for seed in range(60)]
    assert np.mean([abs(root.u) < 1.96 * root.u_se < 0.15 for root in found]) >= 0.88


def test_noise_on_a_level_sequence_seldom_feigns_a_turn():
    turns = [first_turn(noisy(np.zeros(30), seed), np.full(30, SE[0]), IN_ORDER) for seed in range(500)]
    assert sum(turn is not None for turn in turns) <= 4


def test_a_fall_too_slow_for_single_values_shows_in_their_means():
    values = np.append(np.linspace(-1, 0, 5), np.linspace(0, -5 * SE[0], 25))
    assert deepest_fall(values, np.full(30, SE[0]), IN_ORDER)[2] < 4
    assert first_turn(values, np.full(30, SE[0]), IN_ORDER) == (4, 30)


def test_neighbours_that_are_each_too_noisy_show_a_rise_together():
    assert highest_rise(np.array([-9, 2, 2, 2, 2, -9.0]), np.ones(6)) == (3, 4)


def test_a_turn_ends_where_the_sequence_rises_again():
    assert first_turn(np.array([0, 1, 2, 1, 0, 1, 2.0]), SE[:7], IN_ORDER[:7, :7]) == (2, 5)


def test_values_that_have_only_changed_places_make_no_turn():
    onward = IN_ORDER[:4, :4].copy()
    onward[1, 2] = False
    assert first_turn(np.array([0, 2, 1, 3.0]), SE[:4], onward) is None
