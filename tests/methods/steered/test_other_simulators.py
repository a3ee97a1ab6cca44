"""Steering on simulators whose readings are noisy, whose calls are dear, or whose states cannot be copied."""

import threading
from dataclasses import replace

import microscopic
import numpy as np
import pytest
import systems
from exact_branches import ExactBranch
from random_simulators import RandomSimulator
from toys import plain

import stochcont_lab as scl
from stochcont_lab._estimation.spectrum import Spectrum
from stochcont_lab._methods.steered import concluding
from stochcont_lab._methods.steered import start as starting

FOLDS = [systems.CUSP_FOLD, -systems.CUSP_FOLD]


def steer(functions, start=-1, bounds=(-1, 1), seed=1, **options):
    run = scl.Continuation(scl.FunctionModel(**functions), start, bounds, seed=seed, **options)
    run.run(progress=False)
    return run


def one_simulator(system, made):
    """Return the functions of a vectorized ``system`` for a single state that cannot be copied."""

    def initial(p, rng):
        made.append(p)
        return [system["initial"](np.array([p]), rng), threading.Lock()]

    def evolve(state, p, tau, rng):
        state[0] = system["evolve"](state[0], np.array([p]), tau, rng)
        return state

    return {"initial": initial, "evolve": evolve, "restrict": lambda state: float(system["restrict"](state[0])[0])}


@pytest.mark.parametrize("noise", [0.02, 0.1])
def test_a_noisy_reading_gives_both_folds_and_nothing_wrong(noise):
    exact = ExactBranch.from_curve(*microscopic.cusp_branch(), (-1, 1))
    assert exact.judge(steer(microscopic.noisy_reading(microscopic.cusp(), noise)).branch, 1).faults == []


def test_counted_spikes_give_both_folds():
    branch = steer(microscopic.spiking(), -6, (-7, -1), direction=1).branch
    assert branch.special_points.p.tolist() == pytest.approx([-2.934, -5.066], abs=0.03)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_simulator_is_followed_without_a_fault(seed):
    system = RandomSimulator(seed)
    assert system.judge(system.run().branch).faults == []


def test_corners_are_followed():
    branch = steer(microscopic.piecewise_linear(), -1.2, (-1.2, 1.2)).branch
    assert (branch[-1].p, branch.special_points.p.tolist()) == (1.2, pytest.approx([0.5, -0.5], abs=0.03))


def test_a_pair_of_folds_within_one_step_is_found():
    def evolve(x, p, tau, rng):  # the folds lie at x = ±0.2 and p = ∓0.016
        steps = int(np.ceil(tau / 0.05))
        for kick in 0.003 * np.sqrt(tau / steps) * rng.standard_normal((steps, len(x))):
            x = x + (p + 0.12 * x - x**3) * tau / steps + kick
        return x

    branch = steer(microscopic.cusp() | {"evolve": evolve}, scale=(2, 5)).branch
    assert branch.special_points.p.tolist() == pytest.approx([0.016, -0.016], abs=0.003)


def test_the_cusp_takes_few_calls():
    assert np.median([steer(microscopic.cusp(), seed=seed).cost.calls for seed in range(5)]) < 8000


def test_one_simulator_that_cannot_be_copied_covers_the_branch_within_its_budget():
    run = steer(one_simulator(microscopic.cusp(), made := []), M=1, budget=3000)
    assert run.branch.stop_reason == "bound" and 2700 < run.cost.calls <= 3000
    assert run.branch.special_points.p.tolist() == pytest.approx(FOLDS, abs=0.008)
    assert len(made) <= 2, "one state shows the shape of x, and one makes the run"


def test_one_simulator_that_escapes_is_led_back_and_not_replaced(monkeypatch):
    retrace, led = starting._retrace, []
    monkeypatch.setattr(starting, "_retrace", lambda work, history: led.append(len(history)) or retrace(work, history))
    system = RandomSimulator(49)  # its folds are so sharp that the first try at each fails
    functions = one_simulator({name: getattr(system, name) for name in ("initial", "evolve", "restrict")}, made := [])
    assert system.judge(steer(functions, system.start, system.bounds, M=1).branch).faults == []
    assert any(led) and len(made) == 2


def test_refine_narrows_one_special_point_and_is_saved_and_replayed(tmp_path):
    run = steer(microscopic.cusp(), checkpoint=tmp_path / "run.h5")
    before, calls = run.branch, run.cost.calls
    fold = run.refine(-2, tol=3e-4)
    assert before.specials[0].p_se > 3e-4 >= fold.p_se and abs(fold.p - FOLDS[0]) < 4 * fold.p_se
    assert run.branch.specials == (fold, before.specials[1]) and run.branch.stop_reason == "bound"
    assert [q.p for q in run.branch] == [q.p for q in before] and run.cost.calls > calls
    assert run.interventions == (scl.Intervention(len(before), refine=(0, 3e-4)),)
    loaded = scl.load(tmp_path / "run.h5", run.model, checkpoint=False)
    scope = {"model": run.model}
    exec(run.script().replace("run.run()", "run.run(progress=False)"), scope)
    for branch in (loaded.branch, loaded.replay().run(progress=False), scope["branch"]):
        assert plain(branch) == plain(run.branch) and branch.specials[0].p == fold.p
    assert loaded.refine(1, tol=3e-4).p == run.refine(1, tol=3e-4).p


def test_a_run_goes_on_after_refine_as_its_replay_does():
    run = scl.Continuation(scl.FunctionModel(**microscopic.cusp()), -1, (-1, 1), seed=2)
    next(q for q in run if run.branch.specials)
    next(event for event in run.events() if isinstance(event, scl.Fit))
    run.tune(ds=0.08)
    run.refine(0, tol=5e-4)
    assert plain(run.run(progress=False)) == plain(run.replay().run(progress=False))
    assert len(run.branch.specials) == 2


def test_refine_keeps_to_the_budget_and_says_so():
    run = steer(microscopic.cusp())
    run.tune(budget=(budget := run.cost.calls + 2000))
    with pytest.warns(UserWarning, match="above tol=1e-05"):
        run.refine(0, tol=1e-5)
    assert budget - 1000 < run.cost.calls <= budget


def test_refine_refuses_what_it_cannot_do():
    run = steer(microscopic.cusp())
    with pytest.raises(IndexError, match="no special point 2"):
        run.refine(2, tol=0.001)
    with pytest.raises(ValueError, match="tol"):
        run.refine(0, tol=0)
    with pytest.raises(ValueError, match='method="steered"'):
        scl.Continuation(systems.cusp(), (-1, -1.3), (-1, 1)).refine(0, tol=0.001)


@pytest.mark.parametrize(("start", "multiplier"), [((0, 0.0), 0.5), ((0, -1.0), 1.6)], ids=["leaves", "stays"])
def test_a_label_that_plain_simulation_belies_is_contradicted(start, multiplier, monkeypatch):
    """The fit is made to say the opposite of the truth, as slow hidden structure might."""

    def misled(work, replicas, found, *rest):
        true = found.model.spectrum
        vars(found.model)["spectrum"] = Spectrum(
            np.array([multiplier, 0]), np.full(2, 0.01), 0 * true.angle, true.modes, true.tau
        )
        return concluding.conclude(work, replicas, replace(found, plain=False), *rest)

    honest = steer(microscopic.cusp(), start, max_points=1, tau=0.5, adapt=("sigma",)).branch[0]
    monkeypatch.setattr("stochcont_lab._methods.steered.method.conclude", misled)
    point = steer(microscopic.cusp(), start, max_points=1, tau=0.5, adapt=("sigma",)).branch[0]
    assert (honest.status, point.status) == ("ok", "contradicted") and honest.stability != point.stability


def test_a_population_that_only_feedback_keeps_alive_is_contradicted():
    def evolve(n, p, tau, rng):  # an infection among 300, with its threshold at p = 1
        for _ in range(steps := int(np.ceil(tau / 0.1))):
            n = n + rng.binomial(300 - n, p * n / 300 * tau / steps) - rng.binomial(n, tau / steps)
        return n

    functions = {"initial": lambda p, rng: np.full(len(p), 150), "evolve": evolve, "restrict": lambda n: n / 300}
    branch = steer(functions | {"vectorized": True, "limits": (0, 1)}, 2, (0, 2), ds=0.05).branch
    assert branch.stop_reason == "absorbed"
    assert {q.status for q in branch if q.p > 1.4} == {"ok"} and branch[-1].status == "contradicted"


def test_a_start_beside_a_fold_is_not_tipped_by_the_search_for_a_response():
    point = steer(microscopic.noisy_reading(microscopic.cusp(), 0.1), 0.25, max_points=1).branch[0]
    assert point.x == pytest.approx(-0.838, abs=0.05)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_check_model_reports_noise_in_the_reading_and_still_finds_the_grip(noise):
    report = scl.check_model(scl.FunctionModel(**microscopic.noisy_reading(microscopic.cusp(), noise)), at=-0.5)
    verdicts = {finding.check: finding.verdict for finding in report.findings}
    assert report.ok and (verdicts["grip"], verdicts["reading"]) == ("ok", "note" if noise else "ok")
    assert 0.03 < report.tau < 2


def test_check_model_takes_noise_that_restrict_draws_for_no_fault():
    rng = np.random.default_rng(1)
    functions = microscopic.cusp() | {"restrict": lambda x: x + 0.02 * rng.standard_normal(x.shape)}
    report = scl.check_model(scl.FunctionModel(**functions), at=-0.5)
    assert report.ok and "noise of its own" in str(report)


def test_check_model_does_not_call_a_time_scale_fine_that_it_has_not_seen():
    instant = microscopic.cusp() | {"evolve": lambda x, p, tau, rng: p + 0.01 * rng.standard_normal(len(p))}
    report = scl.check_model(scl.FunctionModel(**instant), at=-0.5)
    assert [finding.verdict for finding in report.findings if finding.check == "time scale"] == ["note"]
    assert report.tau > 0.01


def test_a_turn_that_was_placed_too_early_is_not_listed_again_at_every_later_point():
    """With this seed, the visits to the second corner disagree, and the fit of its fold ends before the turn."""
    model = scl.FunctionModel(**microscopic.piecewise_linear())
    branch = scl.Continuation(model, -1.2, (-1.2, 1.2), seed=65000).run(progress=False)
    assert len(branch.specials) >= 2
    assert branch[branch.specials[-1].found_at].x < 0.8
