"""Regression, response surfaces and Newton's method on them, against maps whose roots and slopes are known."""

from functools import partial

import numpy as np
import pytest

from stochcont_lab._estimation import cross_section
from stochcont_lab._estimation.curve_points import bend, cloud_terms, curve_root
from stochcont_lab._estimation.map_fit import fit_map
from stochcont_lab._estimation.mode_growth import fit_invading_mode, fit_mode, mode_coordinates
from stochcont_lab._estimation.newton import flipping, rotating, singular, solve
from stochcont_lab._estimation.regression import least_squares, straight_line
from stochcont_lab._estimation.significance import SIGNIFICANT
from stochcont_lab._estimation.surface import fit_surface, monomials

AT_FIXED_P = np.array([[0.0], [1.0]])


def coverage(z):
    return np.mean(np.abs(z) < 1.96)


def cloud(seed, curved=0.0, slope=0.5, n=64, replicated=False, shape=lambda x: 0):
    """Replicas within 0.1 of the origin, under a map whose fixed point at p = 0 is x = 0.02."""
    rng = np.random.default_rng(seed)
    y = np.tile(rng.uniform(-0.1, 0.1, (n // (1 + replicated), 2)), (1 + replicated, 1))
    u = y[:, 1] - 0.02
    after = 0.02 + slope * u + 0.3 * y[:, 0] + curved * u**2 + shape(u) + 0.005 * rng.standard_normal(n)
    return y, after[:, None]


def test_least_squares_agrees_with_numpy_and_keeps_its_rate_of_false_alarms_with_few_rows():
    rng = np.random.default_rng(1)
    X, Y = np.column_stack([np.ones(6), np.arange(6.0)]), rng.standard_normal((6, 20_000))
    fit = least_squares(X, Y[:, :3])
    np.testing.assert_allclose(fit.coefficients, np.linalg.lstsq(X, Y[:, :3])[0])
    every = least_squares(X, Y)
    se = np.sqrt(every.design[1, 1] * np.sum(every.residuals**2, axis=0) / every.freedom)
    assert 35 < np.sum(np.abs(every.coefficients[1]) > SIGNIFICANT * se) < 75  # 0.27% of them is 54


def test_a_weighted_line_has_the_error_that_its_slope_shows():
    rng, s, se = np.random.default_rng(1), np.arange(5.0), np.array([0.1, 1, 0.3, 2, 0.5])
    levels, slopes, errors = np.transpose([straight_line(s, 1 + 2 * s + rng.normal(0, se), se) for _ in range(1000)])
    assert (levels.mean(), slopes.mean(), slopes.std()) == pytest.approx((1, 2, errors[0]), rel=0.06)


def test_the_root_and_the_multiplier_of_a_curved_map_are_covered():
    fits = [fit_map(*cloud(seed, curved=1), 0.1, 1.0) for seed in range(300)]
    roots = [solve(fit.surface, np.zeros(2), AT_FIXED_P)[0] for fit in fits]
    spectra = [fit.jacobian(np.array([0, 0.02])).spectrum for fit in fits]
    assert all(root.converged and root.z[0] == 0 for root in roots)
    assert 0.93 < coverage([(root.z[1] - 0.02) / root.se[1] for root in roots]) < 0.99
    assert 0.93 < coverage([(s.modulus[0] - 0.5) / s.se[0] for s in spectra]) < 0.99


def test_a_root_beyond_the_data_is_only_a_first_step():
    y, after = cloud(1)
    root, first = solve(fit_map(y, after + 0.3, 0.1, 1.0).surface, np.zeros(2), AT_FIXED_P)
    assert root is first and not root.converged and root.z[1] == pytest.approx(0.62, abs=0.05)


def test_a_neutral_map_is_seldom_given_a_label_or_a_curvature():
    fits = [fit_map(*cloud(seed, slope=1), 0.1, 1.0) for seed in range(600)]
    assert sum(fit.jacobian(np.zeros(2)).spectrum.label != "undetermined" for fit in fits) <= 6
    assert sum(fit.nonlinearity > 0 for fit in fits) <= 12


def test_replicates_tell_a_threshold_from_noise():
    step = partial(cloud, replicated=True, shape=lambda u: 0.05 * (np.abs(u) < 0.02))
    fit = fit_map(*step(1), 0.1, 1.0, replicated=True)
    assert fit.noise[0] == pytest.approx(0.005, rel=0.3) and fit.nonlinearity > 0.3
    assert fit_map(*step(1), 0.1, 1.0).noise[0] > 0.012


@pytest.mark.parametrize("rate", [-1, 0.01, 0.8])
def test_the_drift_that_noise_adds_is_that_of_a_simulation(rate):
    """Paths of dx = (rate x + x²) dt + 0.02 dW come in opposite pairs, so that their mean shows the drift alone."""
    rng = np.random.default_rng(1)
    y = np.vstack([rng.uniform(-0.15, 0.15, (20_000, 2)), np.zeros((4000, 2))])
    x = y[:, 1].copy()
    for _ in range(100):
        kicks = 0.002 * rng.standard_normal(22_000)
        x += (rate * x + x * x) / 100 + np.append(kicks, -kicks[20_000:])
    fit = fit_map(y[:20_000], x[:20_000, None], 0.15, 1.0)
    assert fit.noise_drift[0] == pytest.approx(x[20_000:].mean(), rel=0.3)


def test_deconvolving_recovers_a_polynomial_that_noise_has_smeared():
    z, variance = np.linspace(-1, 1, 50)[:, None], 0.04
    smeared = z**3 + 3 * variance * z + z**2 + variance
    surface = fit_surface(monomials(1, 3), np.zeros(1), np.eye(1), np.zeros((1, 1)), z, smeared)[0]
    found = surface.deconvolved(slice(None), np.array([[variance]])).coefficients[:, 0]
    np.testing.assert_allclose(found, [0, 0, 1, 1], atol=1e-6)


def test_a_cross_section_has_the_slope_and_the_root_of_its_cloud():
    y, after = cloud(1)
    jacobian, root = fit_map(y, after, 0.1, 1.0).jacobian(np.zeros(2)), np.array([0, 0.02])
    line = cross_section.of_cloud(y, after - y[:, 1:], jacobian, root, np.eye(2)[0], 16)
    theta, zero, _ = cross_section.fit_line(line.u, line.g)
    assert (theta, line.centre[1] + zero) == pytest.approx((-0.5, 0.02), abs=0.025)


@pytest.mark.parametrize(
    ("test", "critical"),
    [
        (singular, [[-0.5, 0.2], [0, 0]]),
        (flipping, [[-2, 0.2], [0, -0.5]]),
        (partial(rotating, 1.0), [[np.cos(1) - 1, np.sin(1)], [-np.sin(1), np.cos(1) - 1]]),
    ],
    ids=["fold", "period doubling", "hopf"],
)
def test_a_test_function_vanishes_at_its_bifurcation_with_the_derivative_it_gives(test, critical):
    change = 1e-6 * np.array([[1, 2], [3, 4]])
    value, derivative = test(np.array(critical) + change)
    assert abs(test(np.array(critical, float))[0]) < 1e-12
    assert value == pytest.approx(np.sum(derivative * change), rel=1e-3)


def test_a_fold_of_the_cusp_is_covered_with_its_tangent_and_its_bend():
    fold, widths = np.array([0.75, 0.25, -0.5]), np.array([0.02, 0.02, 0.2])  # of G = p + q x − x³, as (q, p, x)
    z_scores = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        z = fold + widths * rng.uniform(-1, 1, (200, 3))
        q, p, x = z.T
        after = x + p + q * x - x**3 + 0.005 * rng.standard_normal(200)
        surface = fit_surface(cloud_terms(3, 1), fold + 0.003, np.diag(widths), np.eye(3)[2:], z, after[:, None])[0]
        root = curve_root(surface, singular, fold, np.eye(3)[0])
        z_scores.append((root.z - fold)[1:] / root.se[1:])
    assert np.all(np.abs(np.mean(np.abs(z_scores) < 1.96, axis=0) - 0.95) < 0.05)
    assert root.tangent[1] / root.tangent[0] == pytest.approx(0.5, abs=0.15)
    assert bend(surface, root.z)[0][1] < 0


def test_a_mode_is_measured_without_the_others():
    matrix = np.array([[0.6, 0.7, 0.1], [-0.7, 0.6, 0.2], [0, 0.1, 0.3]])
    for multiplier, count in ((0.6 + 0.7j, 2), (0.3, 1)):
        modes, readers = mode_coordinates(matrix, multiplier)
        np.testing.assert_allclose(readers @ modes.T, np.eye(count), atol=1e-12)
        np.testing.assert_allclose(readers @ matrix, readers @ matrix @ modes.T @ readers, atol=1e-12)


@pytest.mark.parametrize("turn", [0, 1], ids=["real", "rotating"])
def test_a_cubic_does_not_tilt_the_growth_of_a_mode(turn):
    z = []
    for seed in range(800):
        rng = np.random.default_rng(seed)
        before = rng.uniform(-0.1, 0.1, (200, 1 + turn))
        rotation = np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]]) if turn else np.eye(1)
        after = before @ rotation * (1.02 - 10 * np.sum(before**2, axis=1, keepdims=True))
        found = fit_mode(before, after + 0.003 * rng.standard_normal(before.shape), np.zeros(1 + turn))
        z.append((found.modulus - 1.02) / found.se)
    assert coverage(z) > 0.92 and 0.6 < np.std(z) < 1.15


def test_a_map_that_levels_off_is_called_nonlinear_although_it_has_no_cubic_term():
    rng = np.random.default_rng(1)
    before = rng.uniform(-1, 1, (200, 1))
    bend, noise = np.polynomial.legendre.legval(before, [0, 0, 0, 0, 0, -0.7]), rng.normal(0, 0.05, before.shape)
    assert fit_mode(before, 2 * before + bend + noise, np.zeros(1)).nonlinearity > 0.3
    assert fit_mode(before, 2 * before + noise, np.zeros(1)).nonlinearity == 0


def test_the_growth_of_an_invader_is_covered_although_it_saturates_and_its_noise_grows():
    z = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        before = rng.integers(0, 100, (400, 1)) / 2000
        found = fit_invading_mode(before, rng.poisson(2000 * 1.1 * before / (1 + 4 * before)) / 2000)
        z.append((found.modulus - 1.1) / found.se)
    assert 0.91 < coverage(z) < 0.99
