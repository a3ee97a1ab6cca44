"""Special points on paths whose shape is known."""

import numpy as np
import pytest

from stochcont_lab._estimation.bifurcations import Path, vanishes_ahead


def path(p, x, se, seed=0, test=None, test_se=np.inf):
    rng, n = np.random.default_rng(seed), len(p)
    y, errors = np.column_stack([p + rng.normal(0, se, n), x]), np.column_stack([np.full(n, se), np.zeros(n)])
    values = np.zeros(n) if test is None else test + rng.normal(0, test_se, n)
    return Path(np.arange(n, dtype=float), y, errors, values, np.full(n, test_se))


def test_a_turning_point_is_covered_when_only_two_points_lie_beyond_it():
    x = np.linspace(-0.2, 0.06, 7)
    found = [path(-2 * x**2 + x**3, x, 3e-4, seed).turning_point(1, 0, 6, flank=5) for seed in range(100)]
    assert np.mean([abs(one.y[0]) < 1.96 * one.se[0] for one in found]) > 0.9
    assert np.median([one.se[0] for one in found]) < 4e-4 and abs(np.mean([one.y[1] for one in found])) < 0.003


def test_a_turning_point_is_found_where_x_turns_back_just_before_it():
    angle = np.linspace(-1.9, 0.35, 10)
    found = path(np.cos(angle), np.cos(angle + 0.6), 1e-5).turning_point(1, 0, 9, flank=5)
    assert found.y == pytest.approx([1, np.cos(0.6)], abs=0.01) and abs(found.y[0] - 1) < 3 * found.se[0] < 0.01


def test_the_zero_of_a_curved_test_function_is_covered():
    p = np.linspace(-0.1, 0.02, 4)
    found = [path(p, p / 2, 0, seed, p + 3 * p**2, 0.002).zero_of_test(2, 3) for seed in range(100)]
    assert np.mean([abs(one.y[0]) < 1.96 * one.se[0] for one in found]) > 0.9
    assert np.median([one.se[0] for one in found]) < 0.004


def test_a_branch_is_carried_on_to_a_limit():
    x = np.linspace(0.3, 0.05, 8)
    found = [path(1 / (1 - x), x, 5e-4, seed).extrapolated(1, 0.0) for seed in range(50)]
    assert np.mean([abs(one.y[0] - 1) < 1.96 * one.se[0] for one in found]) > 0.88 and found[0].se[0] < 0.005


def test_turns_are_found_in_their_order_and_seldom_feigned():
    x = np.linspace(-1.2, 1.2, 25)
    assert [turn[0] for turn in path(x**3 - x, x, 0.01).turns()] == [1, -1]
    assert [turn[0] for turn in path(x[8:] ** 3 - x[8:], x[8:], 0.01).turns()] == [-1]
    assert sum(bool(path(0 * x, x, 0.01, seed).turns()) for seed in range(300)) <= 2


@pytest.mark.parametrize(
    ("values", "vanishes"),
    [
        (lambda p: 1.05 - p, True),
        (lambda p: 1.5 - p, False),
        (lambda p: 0.1 + np.exp(-9 * p), False),
        (lambda p: 0.1 + p, False),
    ],
)
def test_a_test_function_vanishes_ahead_only_if_it_is_still_falling_and_nearly_there(values, vanishes):
    p = np.linspace(0, 1, 30)
    noisy = values(p) + 0.005 * np.random.default_rng(1).standard_normal(30)
    assert vanishes_ahead(p[:, np.newaxis], noisy, 0.15) == vanishes
