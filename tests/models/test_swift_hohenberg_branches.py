"""Whole Swift-Hohenberg branches with default settings, against Newton's method and the stationary law."""

import numpy as np
import pytest

import stochcont_lab as scl
from stochcont_lab.models import SwiftHohenberg

# ε: norm and leading eigenvalue, by Newton's method on the Fourier modes.
STEADY = {
    "stripes": {0.45: (0.5483610276, -0.42694), 0.2: (0.3653381069, -0.19543), 0.02: (0.1154760665, -0.01995)},
    "squares": {0.45: (0.4513774071, 0.29506), 0.2: (0.2993905289, 0.13234), 0.02: (0.0943206977, 0.01332)},
}
# ε: mean norm under the stationary law exp(−2F/D), by Markov chain Monte Carlo, with errors below 0.00025.
NOISY = {
    0.001: {0.2: 0.364888, 0.05: 0.179729, 0.0: 0.083193, -0.1: 0.035045},
    1.0: {0.1: 0.478524, 0.0: 0.4592},
}


def points_at(model, table, guess):
    run = scl.Continuation(model, (max(table), guess), (min(table), max(table)), at=list(table), seed=1, workers=1)
    points = {point.p: point for point in run}
    return [points[eps] for eps in table]


@pytest.mark.parametrize("pattern", STEADY)
def test_norms_match_newtons_method(pattern):
    points = points_at(SwiftHohenberg(2, pattern=pattern), STEADY[pattern], 0.5)
    assert [q.x for q in points] == pytest.approx([norm for norm, _ in STEADY[pattern].values()], abs=1e-6)
    assert {q.status for q in points} == {"ok"}


@pytest.mark.parametrize(
    ("pattern", "guess", "stability"), [("stripes", (0.8, 0.0), "stable"), ("squares", (0.5, 0.5), "unstable")]
)
def test_modes_give_the_true_stability(pattern, guess, stability):
    points = points_at(SwiftHohenberg(2, pattern=pattern, observable="modes"), STEADY[pattern], guess)
    assert {q.stability for q in points} == {stability}
    rates = [np.log(q.multiplier) / q.tau for q in points]
    assert rates == pytest.approx([rate for _, rate in STEADY[pattern].values()], rel=0.05)


@pytest.mark.parametrize("method", ["settled", "paper"])
def test_the_flat_state_turns_unstable_at_zero(method):
    run = scl.Continuation(SwiftHohenberg(2, pattern="flat"), (-0.09, 0.0), (-0.09, 0.1), method=method, seed=1)
    points = list(run)
    assert (points[0].stability, points[-1].stability) == ("stable", "unstable")
    assert run.branch.special_points.p.item() == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("grid", [15, 32])
@pytest.mark.parametrize("noise", NOISY)
def test_noisy_norms_match_the_stationary_law(noise, grid):
    for point in points_at(SwiftHohenberg(noise=noise, grid=grid), NOISY[noise], 0.4):
        assert point.x == pytest.approx(NOISY[noise][point.p], abs=3 * point.x_se + 0.001)
        assert point.x_se < 0.0025
