"""The steered method against known branches."""

import microscopic
import numpy as np
import pandas as pd
import pytest
import systems
from toys import relax

import stochcont_lab as scl
from stochcont_lab.models import Ising


def steer(functions, start, bounds, seed=1, **options):
    return scl.Continuation(scl.FunctionModel(**functions), start, bounds, seed=seed, **options)


def line(evolve=relax, **options):
    return {"initial": lambda p, rng: 0 * p, "evolve": evolve, "restrict": lambda x: x, "vectorized": True} | options


@pytest.mark.parametrize("units", [(1, 1, 1, 0), (1e-6, 1e4, 100, 0), (1e3, 1e-5, 0.02, 1e-3)])
def test_the_cusp_in_any_units_has_true_errors_and_labels(units):
    p_unit, x_unit, _, offset = units
    functions = microscopic.cusp(0.01, *units)
    branches = [steer(functions, -p_unit, (-p_unit, p_unit), seed).run(progress=False) for seed in range(4)]
    for branch in branches:
        folds = branch.special_points
        assert (branch.method, branch.stop_reason, folds.kind.tolist()) == ("steered", "bound", ["fold"] * 2)
        assert np.all(np.abs(folds.p / p_unit - [systems.CUSP_FOLD, -systems.CUSP_FOLD]) < 0.005)
    frame = pd.concat([branch.to_frame() for branch in branches])
    frame[["p", "p_se"]] /= p_unit
    frame["x"], frame["x_se"] = (frame.x - offset) / x_unit, frame.x_se / x_unit
    assert (frame.status == "ok").all()
    assert 0.7 < np.sqrt(np.mean(systems.cusp_deviations(frame) ** 2)) < 1.2
    decided = frame[frame.stability != "undetermined"]
    assert ((decided.stability == "unstable") == (decided.x.abs() < 3**-0.5)).all()
    assert len(decided) > 0.85 * len(frame)


def test_a_firm_branch_that_grows_a_hundredfold_needs_few_points_and_has_its_labels():
    def evolve(n, p, tau, rng):  # molecules that are made at a rate e^p, and last one unit of time
        return rng.binomial(n, np.exp(-tau)) + rng.poisson(100 * np.exp(p) * -np.expm1(-tau))

    branch = steer(line(evolve, initial=lambda p, rng: np.zeros(len(p), int)), 0, (0, np.log(100))).run(progress=False)
    assert branch.stop_reason == "bound" and len(branch) < 22
    for q in branch:
        assert (q.stability, q.status) == ("stable", "ok")
        assert abs(q.x - 100 * np.exp(q.p)) < 5 * (q.x_se + q.x * q.p_se)


def test_without_noise_the_errors_are_small_and_still_hold():
    frame = steer(microscopic.cusp(0), -1, (-1, 1)).run(progress=False).to_frame()
    error = frame.p_se + (1 - 3 * frame.x**2).abs() * frame.x_se
    assert ((frame.p + frame.x - frame.x**3).abs() < 4 * error + 1e-7).all()
    assert error.max() < 1e-3
    assert frame.x.iloc[-1] > 1.3


def test_a_firm_branch_is_often_plain_simulation_up_to_its_bounds_which_are_never_passed():
    seen = []

    def evolve(x, p, tau, rng):
        seen.extend(p)
        return relax(x, p, tau, rng)

    branch = steer(line(evolve), 0, (0, 1), at=[0.37]).run(progress=False)
    assert (min(seen), max(seen)) == (0, 1)
    assert {0, 0.37, 1} <= {q.p for q in branch}
    for q in branch:
        assert (q.stability, q.status) == ("stable", "ok")
        assert abs(q.x - q.p) < 4 * (q.x_se + q.p_se)
    # The others have a dither, which keeps the gain up to date.
    plain = [q for q in branch if np.allclose(q.fit.trace[-40:, 0], q.p, rtol=0, atol=1e-15)]
    assert len(plain) >= len(branch) / 3 and {q.p_se for q in plain} == {0}


def test_a_requested_p_is_met_on_the_unstable_branch_too():
    points = [q for q in steer(microscopic.cusp(), -1, (-1, 1), at=[0.0]) if q.p == 0]
    assert [q.stability for q in points] == ["stable", "unstable", "stable"]
    assert all(abs(q.x - x) < 4 * q.x_se for q, x in zip(points, (-1, 0, 1), strict=True))


@pytest.mark.parametrize(("guess", "x"), [(0.1, 0), (0.9, 1), (-1.2, -1)])
def test_a_start_with_x_is_steered_to(guess, x):
    point = steer(microscopic.cusp(), (0, guess), (-1, 1)).step()
    assert point.p == 0
    assert abs(point.x - x) < 4 * point.x_se < 0.02


def test_a_model_with_a_lift_can_be_steered_from_an_unstable_start():
    point = scl.Continuation(systems.cusp(0.01), (0, 0.05), (-1, 1), method="steered", seed=1).step()
    assert (point.stability, abs(point.x) < 4 * point.x_se) == ("unstable", True)


def test_noise_along_a_vertical_stretch_gives_no_fold():
    def evolve(x, p, tau, rng):  # every x between −1 and 1 is steady at p = 0
        steps = int(np.ceil(tau / 0.2))
        for _ in range(steps):
            x = x + (p - x + np.clip(x, -1, 1)) * tau / steps + 0.02 * np.sqrt(tau / steps) * rng.normal(size=x.shape)
        return x

    branch = steer(line(evolve, initial=lambda p, rng: p - 1), -1, (-1, 1)).run(progress=False)
    assert (branch.stop_reason, branch.specials) == ("bound", ())
    assert {q.stability for q in branch if abs(q.x) < 0.8} == {"undetermined"}


@pytest.mark.parametrize("observed", [slice(0, 2), 0], ids=["both", "one hidden"])
def test_a_brusselator_is_held_past_its_hopf_point(observed):
    run = steer(microscopic.brusselator(1000.0, observed), 1.5, (1, 3))
    next(q for q in run if q.p > 2.3)
    branch = run.branch
    assert [(s.kind, abs(s.p - 2) < 0.1) for s in branch.specials] == [("hopf", True)]
    assert not any(q.stability == ("stable" if q.p > 2 else "unstable") for q in branch)


def test_a_map_that_counts_steps_passes_its_folds():
    def evolve(x, p, tau, rng):
        for _ in range(tau):
            x = np.tanh(1.5 * x + p) + 0.005 * rng.standard_normal(x.shape)
        return x

    fold = 1.5 * 3**-0.5 - np.arctanh(3**-0.5)
    branch = steer(line(evolve, initial=lambda p, rng: p, integer_tau=True), -0.6, (-0.6, 0.6)).run(progress=False)
    assert np.allclose(branch.special_points.p, [fold, -fold], atol=0.005)


def test_a_built_in_model_can_be_steered():
    point = scl.Continuation(Ising(32), 2.0, (1.8, 2.2), method="steered", seed=1).step()
    assert abs(point.x - Ising.onsager(2.0)) < 4 * point.x_se < 0.02


@pytest.mark.parametrize("cubic", [-1.0, 1.0])
def test_a_mode_that_p_cannot_reach_ends_the_run_with_advice(cubic):
    branch = steer(microscopic.unreachable(cubic), 0, (0, 1)).run(progress=False)
    assert branch.stop_reason == "no grip"
    assert "p cannot reach" in branch.stop_reason.advice
    assert 0.3 < branch[-1].p < 0.52
    good = [q for q in branch if q.status == "ok"]
    assert len(good) >= 3 and all(np.all(np.abs(q.x - (q.p, 0)) < 5 * (q.x_se + q.p_se)) for q in good)


def test_a_lattice_that_dies_out_gives_no_point():
    branch = steer(microscopic.contact(16), 2.5, (1, 3), direction=-1, tol=0.02).run(progress=False)
    assert branch.stop_reason == "absorbed"
    assert min(q.x for q in branch) > 0.05
    dead = steer(microscopic.contact(16), 1.1, (1, 3)).run(progress=False)
    assert (len(dead), dead.stop_reason) == (0, "absorbed")


def test_a_state_that_only_rests_at_a_bound_is_a_point():
    def evolve(n, p, tau, rng):
        return rng.binomial(n, np.exp(-0.1 * tau)) + rng.poisson(-10 * p * np.expm1(-0.1 * tau))

    functions = line(evolve, initial=lambda p, rng: np.zeros(len(p), int), limits=(0, np.inf))
    branch = steer(functions, 0, (0, 50)).run(progress=False)
    assert (branch[0].p, branch[-1].p) == (0, 50)
    assert all(abs(q.x - 10 * q.p) <= 4 * (q.x_se + 10 * q.p_se) + 1e-9 for q in branch)


def test_an_unstable_branch_stops_short_of_a_bound_and_says_why():
    branch = steer(microscopic.cusp(), 0.1, (0, 1)).run(progress=False)
    assert branch.stop_reason == "bound"
    assert "feedback" in branch.stop_reason.advice
    # With p cut off at the bound, the very last label may stay open.
    assert 0 < branch[-1].p < 0.1 and "unstable" in {q.stability for q in branch[-2:]}
    assert "stable" not in {q.stability for q in branch if q.x > -0.5}


def test_an_oscillation_is_not_taken_for_a_stable_state():
    branch = steer(microscopic.brusselator(300.0, 1), 2.9, (2.8, 3), max_points=2, tol=0.05).run(progress=False)
    assert (len(branch), branch.stop_reason) == (0, "no root") and "oscillates" in branch.stop_reason.advice


def test_a_simulator_that_blows_up_off_its_branch_ends_with_advice_and_no_wrong_point():
    def evolve(x, p, tau, rng):  # dx = (1 − p² − 25 (x − p)²) dt reaches −∞ in a finite time
        steps = int(np.ceil(tau / 0.01))
        with np.errstate(all="ignore"):
            for kick in 0.005 * np.sqrt(tau / steps) * rng.standard_normal((steps, len(x))):
                x = x + (1 - p**2 - 25 * (x - p) ** 2) * tau / steps + kick
        return x

    branch = steer(line(evolve, initial=lambda p, rng: p + 0.2), 0, (-2, 2)).run(progress=False)
    assert branch.stop_reason in ("no grip", "lost")  # the effect of p changes its sign just before the fold
    assert max(q.p for q in branch) > 0.8
    residuals = [1 - q.p**2 - 25 * (q.x - q.p) ** 2 for q in branch if q.status == "ok"]
    assert len(residuals) >= 3 and np.abs(residuals).max() < 0.03


def test_a_slow_drift_is_waited_out():
    def evolve(state, p, tau, rng):  # x follows p quickly, and also a hidden variable that decays slowly
        state[:, 1] *= np.exp(-tau / 300)
        state[:, 0] = relax(state[:, 0], p + state[:, 1], tau, rng)
        return state

    functions = line(evolve, initial=lambda p, rng: np.tile([0.0, 0.1], (len(p), 1)), restrict=lambda s: s[:, 0])
    branch = steer(functions, 0, (0, 1), max_points=3).run(progress=False)
    assert [q.status for q in branch] == ["ok"] * 3
    assert all(abs(q.x - q.p) < 0.003 + 4 * q.x_se for q in branch)


def test_a_tol_that_cannot_be_met_is_flagged():
    assert steer(line(), 0.5, (0, 1), tol=1e-7).step().status == "unconverged"
