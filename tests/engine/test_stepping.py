"""What both methods owe to bounds, limits and requested values, and how they fail."""

import numpy as np
import pytest
import systems

import stochcont_lab as scl

pytestmark = pytest.mark.parametrize("method", ["settled", "paper"])


def watched(model, seen):
    def evolve(x, p, tau, rng):
        seen.extend([p.min(), p.max()])
        return model.evolve(x, p, tau, rng)

    return scl.FunctionModel(model.lift, evolve, model.restrict, vectorized=True)


@pytest.mark.parametrize("start, bounds, end", [((-1, -1.3), (-1, 0.3), 0.3), ((0.37, -0.7), (-0.2, 0.37), -0.2)])
def test_it_starts_and_ends_on_a_bound_and_never_calls_beyond(method, start, bounds, end):
    seen = []
    branch = scl.Continuation(watched(systems.cusp(), seen), start, bounds, method=method, seed=1).run(progress=False)
    assert (branch[0].p, branch[-1].p, branch[-1].p_se) == (start[0], end, 0)
    assert bounds[0] <= min(seen) and max(seen) <= bounds[1]
    assert branch.stop_reason == "bound" and branch.stop_reason.advice


def test_requested_values_are_hit_on_every_pass(method):
    run = scl.Continuation(systems.cusp(), (-1, -1.3), (-1, 1), at=[0, 0.25], method=method, seed=1)
    frame = run.run(progress=False).to_frame()
    np.testing.assert_allclose(frame.x[frame.p == 0], [-1, 0, 1], atol=0.003)
    assert (frame.p == 0.25).sum() == 3


def test_it_starts_on_an_unstable_branch_and_goes_the_way_asked(method):
    run = scl.Continuation(systems.cusp(), (0, 0.1), (-0.2, 0.2), direction=-1, method=method, seed=1)
    frame = run.run(progress=False).to_frame()
    assert (frame.p.diff().dropna() < 0).all()
    assert frame.x.abs().max() < 0.25
    assert frame.stability.iloc[0] == "unstable"


def test_a_start_without_a_root_says_what_to_try(method):
    model = systems.sde(lambda x, p: 1 + 0.5 * np.sin(x), 0.01, dt=0.2)
    branch = scl.Continuation(model, (0, 1), (0, 1), method=method, tau_max=20, seed=1).run(progress=False)
    assert len(branch) == 0 and branch.to_frame().empty
    assert branch.stop_reason == "no root"
    assert "Try" in branch.stop_reason.advice


def test_a_branch_that_ends_is_not_continued_as_good(method):
    model = systems.sde(lambda x, p: np.where(p < 0.5, 1.0, 3.0) - x, 0.002, dt=0.2)
    branch = scl.Continuation(model, (0, 1), (0, 1), method=method, tau_max=5, seed=1).run(progress=False)
    good = branch.to_frame().query("status == 'ok'")
    assert branch.stop_reason == "lost"
    assert good.p.max() > 0.4
    np.testing.assert_allclose(good.x, 1, atol=0.02)


@pytest.mark.parametrize("failure", [lambda x: x * np.nan, lambda x: 1 / 0], ids=["nan", "exception"])
def test_a_failing_model_keeps_the_accepted_points(method, failure):
    cusp = systems.cusp()

    def evolve(x, p, tau, rng):
        return failure(x) if p.max() > -0.5 else cusp.evolve(x, p, tau, rng)

    model = scl.FunctionModel(cusp.lift, evolve, cusp.restrict, vectorized=True)
    run = scl.Continuation(model, (-1, -1.3), (-1, 1), method=method, seed=1)
    with pytest.raises(scl.ModelError, match=r"NaN|ZeroDivisionError"):
        run.run(progress=False)
    assert len(run.branch) > 4
    assert run.branch.stop_reason == "model error"
    assert np.isfinite(run.to_frame().x).all()


def test_max_points(method):
    run = scl.Continuation(systems.cusp(), (-1, -1.3), (-1, 1), method=method, max_points=3)
    assert len(run.run(progress=False)) == 3
    assert run.branch.stop_reason == "max points"


def test_steps_within_the_noise_never_turn_a_run_round(method):
    at = [p + gap for p in np.arange(-0.95, -0.62, 0.04) for gap in (0, 1e-5)]
    for seed in range(6):
        run = scl.Continuation(systems.cusp(0.02), (-1, -1.3), (-1, -0.6), at=at, method=method, seed=seed)
        assert run.run(progress=False)[-1].p == -0.6


def test_two_requested_values_may_be_closer_than_the_noise(method):
    at = [-0.9, -0.89999, -0.8, -0.79999]
    run = scl.Continuation(systems.cusp(0.02), (-1, -1.3), (-1, -0.6), at=at, method=method, seed=1)
    frame = run.run(progress=False).to_frame()
    assert set(at) < set(frame.p) and frame.p.iloc[-1] == -0.6
    assert (frame.p + frame.x - frame.x**3).abs().max() < 0.03
