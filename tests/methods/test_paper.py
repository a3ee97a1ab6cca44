"""Each rule of the published algorithm, read back from the events of a run."""

import itertools

import numpy as np
import pytest
import systems
from hypothesis import given, settings
from hypothesis import strategies as st

import stochcont_lab as scl
from stochcont_lab._estimation.cross_section import fit_line


def relaxing(noise=0.001, root=lambda p: 0 * p, rate=lambda p: 1.0):
    """An Ornstein–Uhlenbeck process, advanced exactly."""

    def evolve(x, p, tau, rng):
        mu = np.exp(-rate(p) * tau)
        return root(p) + mu * (x - root(p)) + noise * np.sqrt(1 - mu**2) * rng.standard_normal(len(x))

    return scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, vectorized=True)


def paper_run(model, **options):
    options = {"scale": (1, 1), "ds": 0.1, "seed": 1} | options
    return scl.Continuation(model, (0, 0), (0, 1), method="paper", **options)


def fits(run, count=None):
    return list(itertools.islice((event for event in run.events() if isinstance(event, scl.Fit)), count))


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0.1, 10), st.sampled_from([-1, 1]), st.floats(-1, 1), st.integers(3, 50), st.integers(0, 1000))
def test_the_fit_is_the_papers_formula(size, sign, root, n, seed):
    u = np.linspace(-1, 1, n)
    g = sign * size * (u - root) + 0.01 * np.random.default_rng(seed).standard_normal(n)
    theta, b = np.polyfit(u, g, 1)
    delta = np.sqrt(np.mean(((g - b) / theta - u) ** 2))
    np.testing.assert_allclose(fit_line(u, g), [theta, -b / theta, delta], rtol=1e-7, atol=1e-12)


def test_probe_measures_the_exact_slope_and_scatter():
    fit = scl.probe(relaxing(0.01), at=(0, 0.01), tau=1, M=25, sigma=0.05, n_fit=200, seed=1)
    np.testing.assert_allclose(fit.u, np.linspace(-0.05, 0.05, 200))
    assert fit.theta == pytest.approx(np.exp(-1) - 1, abs=0.02)
    assert fit.root == pytest.approx(-0.01, abs=1e-3)
    assert fit.delta == pytest.approx(0.01 * np.sqrt(1 - np.exp(-2)) / 5 / (1 - np.exp(-1)), rel=0.15)
    with pytest.raises(ValueError):
        fit.u[0] = 0


def test_tau_moves_in_proportion_until_theta_is_in_its_band():
    first, second, *_, last = fits(paper_run(relaxing(), tau=0.2, theta_target=0.7, adapt=["tau"], max_points=1))
    assert second.tau == pytest.approx(first.tau * 0.7 / abs(first.theta))
    assert 0.8 * 0.7 < abs(last.theta) < 1.2 * 0.7


def test_M_follows_the_square_of_delta():
    first, second = fits(paper_run(relaxing(0.01), tau=5, M=4, tol=0.003, adapt=["M"]), 2)
    assert np.ceil(1.2 * first.M * (first.delta / 0.003) ** 2) == second.M


def test_limits_hold_and_a_missed_tol_is_flagged():
    run = paper_run(relaxing(0.01), tau=0.1, tau_max=0.5, M_max=6, tol=1e-4, max_points=3)
    clouds = fits(run)
    assert max(fit.tau for fit in clouds) == 0.5 and max(fit.M for fit in clouds) == 6
    assert "ok" not in {point.status for point in run.branch}


def test_sigma_widens_to_hold_the_root():
    run = paper_run(relaxing(1e-5, root=lambda p: 0.5 * p), tau=9, sigma=0.01, adapt=["sigma"])
    run.step()
    first, second = fits(run, 2)
    assert second.sigma == pytest.approx(1.2 * abs(first.root)) and abs(second.root) < second.sigma


def test_sigma_narrows_when_curvature_keeps_delta_high():
    model = systems.sde(lambda x, p: -x - 4 * x * x, 0)
    first, second = fits(paper_run(model, tau=0.5, M=1, tol=1e-3, adapt=["sigma"]), 2)
    assert first.delta > 1e-3 and second.sigma < first.sigma and second.delta < first.delta


def test_the_first_tau_of_a_point_is_extrapolated():
    run = paper_run(relaxing(rate=lambda p: np.exp(-4 * p)), theta_target=0.5, adapt=["tau"])
    while len(run.branch) < 2 or run.branch[-1].tau == run.branch[-2].tau:
        run.step()
    before, last = run.branch[-2].tau, run.branch[-1].tau
    assert fits(run, 1)[0].tau == pytest.approx(2 * last - before)


def test_ds_is_reduced_when_the_root_is_out_of_reach():
    def root(p):
        return 15 * np.maximum(p - 0.1, 0) ** 2

    point = paper_run(relaxing(1e-4, root), tau=9, max_points=3).run(progress=False)[2]
    assert point.ds == 0.05
    assert point.x == pytest.approx(root(point.p), abs=1e-3)


def test_a_blind_step_keeps_the_direction_and_is_flagged():
    model = relaxing(1e-4, root=lambda p: np.where(abs(p - 0.5) < 0.09, 1.0, 0.0))
    frame = paper_run(model, tau=9, adapt=["sigma"]).run(progress=False).to_frame()
    blind = frame[frame.status == "blind"]
    assert len(blind) and (blind.stability == "undetermined").all()
    assert frame.p.iloc[-1] == 1 and frame.x.abs().max() < 0.01


def test_c3r_repeats_a_cloud_whose_root_is_an_outlier():
    calls, base = itertools.count(), relaxing()

    def evolve(x, p, tau, rng):
        return base.evolve(x, p, tau, rng) + (0.08 if next(calls) == 3 else 0)

    model = scl.FunctionModel(base.lift, evolve, base.restrict, vectorized=True)
    run = paper_run(model, tau=9, adapt=())
    assert len(fits(run)) == len(run.branch) + 1
    assert run.to_frame().x.abs().max() < 0.002


def test_a_schedule_is_followed_until_a_value_replaces_it():
    run = paper_run(relaxing(), tau=lambda p: 2 + p)
    points = [run.step() for _ in range(3)]
    assert [point.tau for point in points] == pytest.approx([2, 2.1, 2.2], abs=1e-3)
    run.tune(tau=7)
    assert run.step().tau == 7


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_structure_lifting_gets_the_final_states_of_earlier_points_newest_first(order):
    seen = []

    def relift(history, x, p, rng):
        seen.append([round(state["p"], 2) for state in history])
        return {"x": x}

    def evolve(state, p, tau, rng):
        return {"x": 1e-4 * rng.standard_normal(), "p": p}

    model = scl.FunctionModel(lambda x, p, rng: {"x": x}, evolve, lambda state: state["x"], relift=relift)
    paper_run(model, lifting=order, adapt=(), max_points=5).run(progress=False)
    assert seen[-1:] == ([[0.3, 0.2, 0.1][:order]] if order else [])


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_cusp_is_followed_through_both_folds(seed):
    branch = scl.Continuation(systems.cusp(0.01), (-1, -1.3), (-1, 1), method="paper", seed=seed).run(progress=False)
    frame = branch.to_frame()
    assert frame.p.iloc[-1] == 1 and frame.x.is_monotonic_increasing
    assert (frame.p + frame.x - frame.x**3).abs().max() < 0.02
    np.testing.assert_allclose(branch.special_points.p, [systems.CUSP_FOLD, -systems.CUSP_FOLD], atol=0.01)
    decided = frame[frame.stability != "undetermined"]
    assert ((decided.stability == "unstable") == (decided.x.abs() < 3**-0.5)).all()
