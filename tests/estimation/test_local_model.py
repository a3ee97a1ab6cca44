"""The local model, on exact series of linear systems under feedback."""

import numpy as np
import pytest
from linear_systems import CASES, TAU, Linear
from scipy.linalg import expm
from scipy.signal import lfilter

from stochcont_lab._estimation.armax import regress, with_roots_within
from stochcont_lab._estimation.control import regulator
from stochcont_lab._estimation.local_model import identify

SEEDS = range(60)


@pytest.mark.parametrize("name", CASES)
def test_the_multiplier_the_tangent_and_the_point_have_honest_errors(name):
    system = CASES[name]
    # In a short series, a hidden variable may be too faint to be seen, and then it biases the fit.
    models = [identify(system.series(seed, 400 if name == "hidden" else 100), TAU) for seed in SEEDS]
    states = [model.steady_state(model.centre, model.tangent) for model in models]
    normal = np.array([-system.slope, 1]) / np.hypot(system.slope, 1)
    multipliers = [(m.spectrum.modulus[0] - system.multiplier) / m.spectrum.se[0] for m in models]
    tangents = [m.tangent @ normal / m.tangent_se for m in models]
    points = [state.y @ normal / (state.se @ np.abs(normal)) for state in states]
    for z in (multipliers, tangents, points):
        assert np.mean(np.abs(z) < 1.96) >= 0.85
        assert np.median(np.abs(z)) > 0.3, "the errors are far too large"
    wrong = "stable" if system.multiplier > 1 else "unstable"
    assert wrong not in {model.spectrum.label for model in models}


def test_least_squares_calls_an_unstable_state_stable_where_the_local_model_does_not():
    series = CASES["noisy reading"].series(1, intervals=400)
    regressors = np.column_stack([series[:-1, :, 1].ravel(), series[1:, :, 0].ravel()])
    assert np.linalg.lstsq(regressors, series[1:, :, 1].ravel())[0][0] < 0.9
    assert identify(series, TAU).spectrum.label == "unstable"


def test_one_observable_shows_an_oscillation():
    system = CASES["oscillation"]
    frequency = np.abs(np.linalg.eigvals(system.A).imag).max()
    assert identify(system.series(1, intervals=400), TAU).spectrum.angle[0] == pytest.approx(TAU * frequency, rel=0.05)


def test_a_response_is_seldom_found_where_p_has_no_effect():
    deaf = Linear([[-1]], [0], [0.01], 0)
    assert sum(identify(deaf.series(seed), TAU).responds.any() for seed in range(100)) <= 2


def test_the_shift_by_curvature_is_removed():
    """x′ = x + τ (p − 3x²) + noise has its fold at zero, where feedback holds the mean of p at 3 var x."""
    rng, x, rows = np.random.default_rng(1), np.zeros(8), []
    for _ in range(2000):
        p = -1.5 * x + 0.03 * rng.standard_normal(8)
        x = x + TAU * (p - 3 * x**2) + 0.02 * rng.standard_normal(8)
        rows.append(np.column_stack([p, x]))
    model = identify(np.array(rows), TAU)
    state = model.steady_state(model.centre, model.tangent)
    assert model.centre[0] > 4 * state.error[0] and abs(state.y[0]) < 2 * state.error[0]


@pytest.mark.parametrize("name", CASES)
def test_the_regulator_holds_the_true_system(name):

    system, n = CASES[name], len(CASES[name].b)
    gain = regulator(identify(system.series(2, intervals=300), TAU), 2.0).gain
    step = expm(TAU * np.block([[np.array(system.A), np.array(system.b)[:, None]], [np.zeros((1, n + 1))]]))[:n]
    z, past = np.ones(n), np.zeros_like(gain)
    for _ in range(200):
        p = -np.sum(gain * past)
        z = step @ np.append(z, p)
        past = np.vstack([[p, z[0] + system.direct * p], past[:-1]])
    assert np.abs(z).max() < 1e-3


def test_a_moving_average_is_fitted_along_with_the_regressors():
    rng = np.random.default_rng(1)
    X, noise = rng.standard_normal((500, 4, 2)), rng.standard_normal((500, 4))
    fit = regress(X @ [2, -1] + lfilter([1, -0.7], [1], noise, axis=0), X, np.ones(500), np.zeros(2), [[1, 0]])
    assert np.all(np.abs(fit.coefficients - [2, -1]) < 3 * np.sqrt(np.diag(fit.covariance)))
    assert fit.moving_average == pytest.approx([1, -0.7], abs=0.05)


def test_roots_beyond_a_radius_are_drawn_in_and_the_others_stay():
    assert np.sort(np.roots(with_roots_within(np.poly([2, -0.2]), 0.5))) == pytest.approx([-0.2, 0.5])
