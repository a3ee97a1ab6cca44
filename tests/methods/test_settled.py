"""The settled method against known answers. benchmarks/accuracy.py repeats these over many seeds."""

import numpy as np
import pandas as pd
import pytest
import systems

import stochcont_lab as scl
from stochcont_lab.models import Ising

FOLDS = np.array([systems.CUSP_FOLD, -systems.CUSP_FOLD])


def follow(model, start, bounds, seed=1, **options):
    return scl.Continuation(model, start, bounds, seed=seed, **options).run(progress=False)


def assert_special(branch, kind, truth, within):
    assert branch.stop_reason == "bound"
    assert branch.special_points.kind.tolist() == [kind] * len(truth)
    np.testing.assert_allclose(branch.special_points.p, truth, atol=within, rtol=0)


@pytest.fixture(scope="module")
def cusps():
    return [follow(systems.cusp(), (-1, -1.3), (-1, 1), seed, tol=2e-4) for seed in range(5)]


def test_error_bars_cover_the_curve_as_often_as_they_should(cusps):
    frame = pd.concat([branch.to_frame() for branch in cusps])
    good = frame[frame.status == "ok"]
    assert len(good) > 0.97 * len(frame)
    assert 0.91 < (systems.cusp_deviations(good).abs() < 1.96).mean() < 0.99


def test_ok_points_meet_tol_across_the_branch(cusps):
    frame = pd.concat([branch.to_frame() for branch in cusps]).query("status == 'ok' and p_se > 0")
    assert frame.x_se.max() <= 2e-4


def test_folds_are_found_with_errors_that_cover_them(cusps):
    for branch in cusps:
        assert_special(branch, "fold", FOLDS, 0.003)
        assert np.all(np.abs(branch.special_points.p - FOLDS) < 5 * branch.special_points.p_se)


def test_stability_labels_are_right_and_mostly_decided(cusps):
    frame = pd.concat([branch.to_frame() for branch in cusps])
    decided = frame[frame.stability != "undetermined"]
    assert len(decided) > 0.85 * len(frame)
    assert ((decided.stability == "unstable") == (decided.x.abs() < 3**-0.5)).mean() >= 0.99


def test_tau_follows_the_relaxation_time(cusps):
    frame = cusps[0].to_frame().query("abs(x) > 1")
    rate = 3 * frame.x**2 - 1
    assert (rate * frame.tau).between(0.4, 2).all()
    np.testing.assert_allclose(frame.multiplier, np.exp(-rate * frame.tau), atol=0.12)


@pytest.mark.parametrize("wrap", [lambda model: model, systems.with_hidden_variable], ids=["exact", "hidden"])
def test_ten_times_the_noise(wrap):
    assert_special(follow(wrap(systems.cusp(0.02)), (-1, -1.3), (-1, 1), tol=2e-3), "fold", FOLDS, 0.005)


def test_units_need_no_settings():
    model = systems.cusp(p_unit=1e-6, x_unit=1e4, time_unit=100)
    assert_special(follow(model, (-1e-6, -1.3e4), (-1e-6, 1e-6)), "fold", 1e-6 * FOLDS, 3e-9)


def test_a_large_offset_in_x_needs_no_settings():
    assert_special(follow(systems.cusp(offset=1000), (-1, 998.7), (-1, 1)), "fold", FOLDS, 0.003)


def test_x_may_grow_thirtyfold():
    branch = follow(systems.hill_switch(), (0.1, 0.1), (0.1, 1.2))
    assert branch[-1].x > 30 * branch[0].x
    assert_special(branch, "fold", systems.hill_folds(), 0.003)


def test_a_deterministic_model_is_solved_tightly_with_one_replica():
    branch = follow(systems.cusp(0), (-1, -1.3), (-1, 1), M=1)
    frame = branch.to_frame()
    assert (frame.status == "ok").all()
    assert (frame.p + frame.x - frame.x**3).abs().max() < 1e-5
    assert_special(branch, "fold", FOLDS, 3e-4)


def test_schlogl_through_its_upper_fold():
    branch = follow(systems.schlogl(), (200, 85), (200, 300), tol=0.5, scale=(280, 280))
    assert_special(branch, "fold", [244.28], 2)
    assert branch[-1].stability == "unstable"
    assert branch[-1].x == pytest.approx(247.6, abs=3)


def test_co_oxidation_has_two_hopf_points():
    branch = follow(systems.co_oxidation(), (19, (0.4, 0.01, 0.55)), (19, 23))
    assert_special(branch, "hopf", [20.2395, 21.2779], 0.1)
    assert {"x_2", "x_2_se"} <= set(branch.to_frame())
    first = branch.special_points.iloc[0]
    np.testing.assert_allclose(first[["x_0", "x_1", "x_2"]].astype(float), [0.3401, 0.0219, 0.6109], atol=0.01)


def test_an_epidemic_is_followed_to_its_threshold_and_on_along_extinction():
    lifted = []
    branch = follow(systems.sis(seen=lifted), (1.5, 0.33), (0.7, 1.5))
    frame = branch.to_frame()
    assert min(lifted) == 0
    assert_special(branch, "branch", [1], 0.03)
    endemic = frame[(frame.p > 1.05) & (frame.status == "ok")]
    np.testing.assert_allclose(endemic.x, 1 - 1 / endemic.p, atol=0.01)
    assert (frame.x[frame.p < 0.98] == 0).all()


def test_extinction_loses_stability_at_the_threshold():
    branch = follow(systems.sis(), (0.6, 0), (0.6, 1.5))
    frame = branch.to_frame()
    assert (frame.x == 0).all()
    assert (frame.stability[frame.p < 0.9] == "stable").all()
    assert (frame.stability[frame.p > 1.15] == "unstable").all()
    assert_special(branch, "branch", [1], 0.05)


def test_switching_at_a_pitchfork():
    run = scl.Continuation(systems.pitchfork(), (-0.5, 0), (-0.5, 0.5), seed=1)
    assert_special(run.run(progress=False), "branch", [0], 0.02)
    for side in (1, -1):
        frame = run.switch(0, side).run(progress=False).to_frame()
        assert frame.p.iloc[-1] == 0.5
        far = frame[frame.p > 0.05]
        np.testing.assert_allclose(far.x, side * np.sqrt(far.p), atol=0.005)
        assert (far.stability == "stable").all()


def test_a_pitchfork_passed_from_the_side_is_a_branch_point_and_no_fold():
    branch = follow(systems.pitchfork(0.0005), (0.5, 0.7), (-0.5, 0.5))
    assert_special(branch, "branch", [0], 0.01)
    assert branch[-1].x == pytest.approx(-(0.5**0.5), abs=0.005)


def test_a_circle_is_followed_once():
    branch = follow(systems.circle(), (0, 1), (-2, 2))
    frame = branch.to_frame()
    assert branch.stop_reason == "closed loop"
    turned = np.unwrap(np.arctan2(frame.p, frame.x))
    assert np.all(np.diff(turned) > 0)
    assert turned[-1] == pytest.approx(2 * np.pi, abs=0.2)
    np.testing.assert_allclose(branch.special_points.p, [1, -1], atol=0.003)


def test_a_map_with_whole_steps():
    taus = set()

    def evolve(x, p, tau, rng):
        taus.add(type(tau))
        for _ in range(tau):
            x = p * x * (1 - x) + 1e-4 * rng.standard_normal(x.shape)
        return x

    model = scl.FunctionModel(lambda x, p, rng: x, evolve, lambda x: x, vectorized=True, integer_tau=True)
    branch = follow(model, (1.5, 0.3), (1.5, 3.4))
    frame = branch.to_frame()
    assert taus == {int}
    np.testing.assert_allclose(frame.x, 1 - 1 / frame.p, atol=1e-3)
    assert (frame.stability[frame.p > 3.1] == "unstable").all()
    assert_special(branch, "period doubling", [3], 0.01)


def test_ten_components():
    rates = np.linspace(1, 3, 10)
    model = systems.sde(lambda x, p: rates * (p[:, None] * rates - x), 0.01, dt=0.1)
    frame = follow(model, (1, rates), (1, 1.2)).to_frame()
    x, se = (frame[[f"x_{j}{suffix}" for j in range(10)]].to_numpy() for suffix in ("", "_se"))
    assert (frame.stability == "stable").all()
    assert np.all(np.abs(x - np.outer(frame.p, rates)) < 5 * (se + np.outer(frame.p_se, rates)))


def test_ising_meets_onsager_within_its_errors():
    frame = follow(Ising(64), (1.8, 0.95), (1.8, 2.15)).to_frame()
    assert (frame.status == "ok").all() and (frame.stability == "stable").all()
    assert 0.4 < np.sqrt(np.mean(((frame.x - Ising.onsager(frame.p)) / frame.x_se) ** 2)) < 1.7


def test_ising_zero_magnetisation_by_random_lifting():
    branch = follow(Ising(64), (3.4, 0), (1.4, 3.4), lifting=0, ds=0.2, tol=5e-3)
    frame = branch.to_frame()
    assert branch.stop_reason == "bound"
    assert (frame.stability[frame.p > 2.5] == "stable").all()
    assert (frame.stability[frame.p < 2.1] != "stable").all()
    assert frame.x.abs().max() < 0.03


def test_a_point_that_misses_tol_says_so():
    branch = follow(systems.cusp(0.02), (-1, -1.3), (-1, 1), tol=1e-6, M_max=4, max_points=3)
    assert [point.status for point in branch] == ["unconverged"] * 3


def test_a_lifting_that_never_heals_is_flagged():
    """On an unstable branch the ensemble has to be pinned, and each lifting kicks a slow hidden variable."""

    def evolve(states, p, tau, rng):
        x, hidden = states.T
        for _ in range(20):
            x = x + tau / 20 * (x - p + hidden) + 1e-3 * np.sqrt(tau / 20) * rng.standard_normal(len(x))
            hidden = hidden * np.exp(-0.3 * tau / 20)
        return np.column_stack([x, hidden])

    def lift(x, p, rng):
        return np.column_stack([x, np.full(len(x), 0.3)])

    model = scl.FunctionModel(lift, evolve, lambda states: states[:, 0], vectorized=True)
    frame = follow(model, (1, 0.8), (1, 1.3), tol=1e-3).to_frame()
    assert len(frame) > 3 and (frame.x - frame.p).abs().min() > 0.01
    assert (frame.status == "biased").all()


def test_settings_by_hand_are_obeyed():
    run = scl.Continuation(systems.cusp(), (-1, -1.3), (-1, 0), tau=0.7, M=3, sigma=0.015, adapt=(), seed=1)
    fits = [event for event in run.events() if isinstance(event, scl.Fit)]
    assert len(fits) >= len(run.branch) > 5
    assert {(fit.tau, fit.M, fit.sigma) for fit in fits} == {(0.7, 3, 0.015)}
    assert all(fit.theta < 0 for fit in fits)


def test_a_lifting_that_kicks_x_further_than_a_step():
    """Lifting leaves a fast variable at 0, and x moves by a tenth of itself before that has caught up."""

    def evolve(states, p, tau, rng):
        x, y = states.T
        steps = int(np.ceil(tau / 0.05))
        h = tau / steps
        for _ in range(steps):
            x, y = x + h * (p + y - x * x * x) + 0.01 * np.sqrt(h) * rng.standard_normal(len(x)), y + 10 * h * (x - y)
        return np.column_stack([x, y])

    model = scl.FunctionModel(lambda x, p, rng: np.column_stack([x, 0 * x]), evolve, lambda s: s[:, 0], vectorized=True)
    assert_special(follow(model, (-1, -1.3), (-1, 1)), "fold", FOLDS, 0.003)


def test_a_noisy_start_at_small_x_takes_its_first_steps():
    for seed in range(25):
        run = scl.Continuation(systems.schlogl(), (20, 6), (20, 300), max_points=3, seed=seed)
        assert len(run.run(progress=False)) == 3
