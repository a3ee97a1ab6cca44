"""The paper's Ising results, through the engine."""

import numpy as np
import pytest

import stochcont_lab as scl
from stochcont_lab.models import Ising

ADAPTIVE = {"method": "paper", "ds": 0.4, "n_fit": 10, "tol": 0.02, "tau_max": 100, "workers": 1}
BY_HAND = {"method": "paper", "adapt": (), "ds": 0.1, "n_fit": 64, "M": 1, "sigma": 0.05, "workers": 1}


# The references are the mean and spread of ten clouds from a separate implementation. The first is the mean of
# only two, so its spreads are scaled from the other rows.
@pytest.mark.parametrize(
    ("tau", "M", "clouds", "theta", "theta_spread", "delta", "delta_spread"),
    [
        (496, 39, 4, 0.99, 0.04, 0.0044, 0.0010),
        (496, 2, 20, 0.96, 0.17, 0.022, 0.007),
        (10, 39, 20, 0.65, 0.03, 0.0071, 0.0009),
    ],
)
def test_the_three_clouds(tau, M, clouds, theta, theta_spread, delta, delta_spread):
    fits = [
        scl.probe(Ising(100), at=(3.1, 0.0), tau=tau, M=M, sigma=0.05, n_fit=20, seed=seed, workers=1)
        for seed in range(clouds)
    ]
    assert np.mean([fit.theta for fit in fits]) == pytest.approx(-theta, abs=theta_spread)
    assert np.mean([fit.delta for fit in fits]) == pytest.approx(delta, abs=delta_spread)


def end_of_the_ordered_branch(lifting, seed):
    """Follow the branch down to m = 0.2 with τ rising to 70, and extend T′ against m² to m = 0."""
    run = scl.Continuation(
        Ising(size=160),
        start=(1.6, 0.98),
        bounds=(1.6, 2.6),
        lifting=lifting,
        tau=lambda temperature: np.interp(temperature, (1.4, 2.27), (1, 70)),
        seed=seed,
        **BY_HAND,
    )
    while run.step().x > 0.25:
        pass
    steep = run.branch.to_frame().query("x < 0.6")
    return np.polyfit(steep.x**2, steep.p, 1)[1]


def test_first_order_lifting_ends_nearer_the_critical_point_than_random_lifting():
    random, first = ([end_of_the_ordered_branch(order, seed) for seed in range(3)] for order in (0, 1))
    assert 2.40 < min(random) < max(random) < 2.47
    assert Ising.critical_temperature < min(first) < max(first) < min(random) - 0.03


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("settings", [ADAPTIVE, BY_HAND | {"tau": 100}], ids=["adaptive", "by hand"])
def test_random_lifting_holds_the_disordered_branch(settings, seed):
    run = scl.Continuation(Ising(size=200), start=(3.4, 0.0), bounds=(1.4, 3.4), lifting=0, seed=seed, **settings)
    points = run.run().to_frame()
    assert points.p.iloc[-1] == 1.4
    assert points.x.abs().max() < 0.02
    assert (points.theta[points.p > 2.55] < 0).all()
    assert (points.theta[points.p < 2.25] > 0).all()
