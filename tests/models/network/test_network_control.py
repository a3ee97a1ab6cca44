"""The control variate of a network takes away noise and leaves the mean, which the master equation gives exactly."""

import numpy as np
import pytest
from scipy import linalg, optimize

import stochcont_lab as scl
from stochcont_lab._estimation.control_variates import helpful, removed_covariance
from stochcont_lab._estimation.map_fit import fit_map
from stochcont_lab.models import Network
from stochcont_lab.models._network.martingale import stretches

PAIRS = "=> X; k\n 2 X => X; X^2\n X = 1; k = 4"


def generator(k, size, most):
    n = np.arange(most + 1.0)
    matrix = np.diag(np.full(most, k * size), 1) + np.diag((n**2 / size)[1:], -1)
    return matrix - np.diag(matrix.sum(axis=1))


def controlled(model, x, p, tau, n, pieces=1):
    rng, p = np.random.default_rng(1), np.full(n, float(p))
    states, total = model.lift(np.tile(x, (n, 1)), p, rng), 0
    for left in reversed(range(pieces)):
        states, control = model._evolve_with_control(states, p, tau / pieces, rng, left * tau / pieces)
        total = total + control
    return model.restrict(states).reshape(n, -1), total


@pytest.mark.parametrize(("size", "pieces", "gain"), [(2, 1, 1), (100, 1, 1.5), (100, 3, 2)])
def test_the_mean_is_that_of_the_master_equation_far_from_a_steady_state(kernel, size, pieces, gain):
    x, control = controlled(Network.from_antimony(PAIRS, "k", size=size), 1, 4, 0.4, 40_000, pieces)
    most = 3 * size + 30
    exact = linalg.expm(0.4 * generator(4, size, most))[size] @ np.arange(most + 1) / size
    assert control.mean() == pytest.approx(0, abs=4 * control.std() / 200)
    assert (x - control).mean() == pytest.approx(exact, abs=4 * (x - control).std() / 200)
    assert (x - control).std() < x.std() / gain


def test_most_noise_goes_from_slow_and_fast_species_alike(kernel):
    text = "=> A; k\n A => B; 300*A\n B => A; 100*B\n B => ; B^2\n A = 0.3367; B = 1; k = 1"
    model = Network.from_antimony(text, "k", ["A", "B"], size=3000)
    x, control = controlled(model, [1.01 / 3, 1], 1, 0.5, 64)
    assert np.all((x - control).std(axis=0) < x.std(axis=0) / 5)


@pytest.mark.parametrize("rate", [0, -1, -1e9, 1e9, 50j])
@pytest.mark.parametrize("event_rate", [0, 1e3, 1e12])
def test_stretches_fill_the_time_and_are_few(rate, event_rate):
    lengths, weights = stretches(np.array([[rate.real, rate.imag], [-rate.imag, rate.real]]), 2, 0.5, event_rate)
    assert lengths.sum() == pytest.approx(2)
    assert np.all(lengths > 0)
    assert len(lengths) == len(weights) <= 65
    assert np.isfinite(weights).all()


def test_points_lie_on_the_exact_roots_and_their_errors_cover_the_shift_by_noise():
    size, n = 100, np.arange(401)
    run = scl.Continuation(Network.from_antimony(PAIRS, "k", size=size), 2, (2, 6), seed=1, workers=1)
    for point in run.run(progress=False):
        change = linalg.expm(point.tau * generator(point.p, size, n[-1])) @ n - n
        root = optimize.brentq(np.interp, 50, 350, (n, change)) / size
        assert point.x == pytest.approx(root, abs=4 * point.x_se)
        assert point.x == pytest.approx(point.p**0.5, abs=4 * point.x_se)


def test_a_control_is_used_only_where_it_helps():
    before, noise, other = np.random.default_rng(1).standard_normal((3, 200, 2))
    control = np.column_stack([0.9 * noise[:, 0], other[:, 1]])
    assert np.array_equal(helpful(control, before, 30 * before + noise), control * [1, 0])
    whole = removed_covariance(rest := noise - control, control) + rest.T @ rest / 200
    assert whole == pytest.approx(noise.T @ noise / 200)


def test_a_fit_keeps_the_true_spread_apart_from_its_own_error():
    rng = np.random.default_rng(1)
    y, (known, unknown) = rng.uniform(-0.1, 0.1, (400, 2)), rng.standard_normal((2, 400, 1))
    fit = fit_map(y, 0.5 * y[:, 1:] + 0.02 * known + 0.001 * unknown, 0.1, 1.0, control=0.02 * known)
    assert (fit.noise[0], fit.scatter[0, 0] ** 0.5) == pytest.approx((0.02, 0.001), rel=0.15)
    assert fit.jacobian(np.zeros(2)).of_map[0, 0] == pytest.approx(0.5, abs=0.004)
