"""States that are not plain data: each is closed exactly once, and no two replicas share a simulator."""

import copy
import runpy
import time
from pathlib import Path

import numpy as np
import pytest
from outside import FOLD, Library
from toys import finished, line, relax, stepped

import stochcont_lab as scl

RECIPES = Path(__file__).parents[1] / "benchmarks/recipes"
HOOKS = [("copy", "close"), ("dump", "restore", "close"), ("close",), ("lift", "relift", "copy", "close")]


def short(model, **options):
    return scl.Continuation(model, -1, (-1, 1), **{"seed": 2, "max_points": 4} | options)


def has_both_folds(branch):
    found = [
        (s.kind, abs(s.p - exact) < 0.001 + 3 * s.p_se) for s, exact in zip(branch.specials, (FOLD, -FOLD), strict=True)
    ]
    return found == [("fold", True)] * 2 and branch.stop_reason == "bound"


@pytest.mark.parametrize("hooks", HOOKS, ids="-".join)
@pytest.mark.parametrize("fault", [None, RuntimeError("crash"), KeyboardInterrupt()], ids=repr)
def test_every_state_is_closed_once_whatever_happens(hooks, fault):
    library = Library()
    try:
        with short(library.model(*hooks)) as run:
            stepped(run, 2).rewind(1)
            stepped(run, 1).tune(M=5)
            stepped(run, 1).tune(M=3)
            library.fault = fault
            run.run(progress=False)
    except (scl.ModelError, KeyboardInterrupt) as error:
        assert fault is error or fault is error.__cause__
    assert library.made and not library.slots
    assert "lift" in hooks or library.most <= 4 * 5
    library.fault = None
    with run:
        assert len(run.run(progress=False)) == 4
    assert not library.slots


@pytest.mark.parametrize("hooks", HOOKS, ids="-".join)
def test_the_other_entry_points_close_their_states_too(hooks):
    model = (library := Library()).model(*hooks)
    scl.simulate(model, 0.5, [1], replicas=3)
    assert scl.check_model(model, -1.0).ok
    with scl.Diagram(model, -0.9, (-1, 1), max_points=2, search=1, seed=1) as diagram:
        assert len(diagram.run(progress=False).runs) >= 2
    assert not library.slots


def test_the_users_own_state_is_not_closed():
    for options in ({}, {"copy": False}):
        own = (library := Library()).open(-1.3)
        with short(library.model("close", *["copy"] * (not options), **options), state=own, M=1) as run:
            stepped(run, 2)
        assert list(library.slots) == [own]


def test_hooks_give_the_numbers_of_plain_data_and_a_file_resumes_from_the_dumps(tmp_path):
    expected = finished(short(Library().model("copy", "close")))
    with short(Library().model(*HOOKS[1]), checkpoint=tmp_path / "run.h5") as run:
        stepped(run, 2)
    scl.load(tmp_path / "run.h5").save(tmp_path / "again.h5")
    with (
        pytest.warns(UserWarning, match="may not be the model"),
        scl.load(
            tmp_path / "again.h5", Library().model(*HOOKS[1], record={}, parameter="p", observable="y")
        ) as resumed,
    ):
        assert [q.x for q in resumed.run(progress=False)] == [q.x for q in run.run(progress=False)]
    assert finished(run) == expected


@pytest.mark.parametrize("wrapped", [False, True], ids=["bare", "with a stored reading"])
def test_handles_with_no_hooks_are_found_out(wrapped, tmp_path):
    library = Library()

    def evolve(state, p, tau, rng):
        return {"handle": (handle := library.evolve(state["handle"], p, tau, rng)), "x": library.slots[handle]}

    def initial(p, rng):
        return {"handle": library.initial(p, rng), "x": -1.0}

    model = scl.FunctionModel(initial=initial, evolve=evolve, restrict=lambda s: s["x"]) if wrapped else library.model()
    stepped(run := short(model, M=4), 1).tune(M=16)
    stepped(run, 1)
    assert len(set(library.used[-16:])) == 16
    run.save(tmp_path / "run.h5")
    with pytest.warns(UserWarning, match="microstates of this run were not saved"):
        scl.load(tmp_path / "run.h5", model)


def test_replicas_that_would_all_be_one_simulator_are_refused():
    model = (library := Library()).model(initial=lambda p, rng: library.slots.update({0: -1.0}) or 0)
    with pytest.raises(scl.ModelError, match=r"one simulator.*M=1"):
        short(model).step()


def test_one_simulator_that_cannot_be_copied_gives_a_whole_branch():
    with short((library := Library()).model("close", copy=False), M=1, max_points=200) as run:
        assert has_both_folds(run.run(progress=False))
        assert (library.created, library.made) == (1, 1)
    with run.replay() as again:
        assert finished(again) == finished(run)


def test_a_subclass_has_the_same_hooks_and_keeps_methods_of_its_own_with_their_names():
    library = Library()

    class Handles(scl.Model):
        def create(self, p, rng):
            return np.array([library.initial(each, rng) for each in p])

        def evolve(self, states, p, tau, rng):
            return np.array([library.evolve(*pair, tau, rng) for pair in zip(states.tolist(), p, strict=True)])

        def restrict(self, states):
            return [library.slots[handle] for handle in states]

        def close(self, state):
            del library.slots[state]

        def copy(self):
            return copy.copy(self)

    with short(Handles()) as run:
        assert len(run.run(progress=False)) == 4
    assert library.made and not library.slots


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dump": bytes}, "go together"),
        ({"copy": True}, "copy must be a function"),
        ({"close": lambda: 0}, "one argument"),
    ],
)
def test_hooks_that_cannot_work_are_refused(options, words):
    with pytest.raises(TypeError, match=words):
        Library().model(**options)


@pytest.mark.parametrize("lifts", [False, True])
def test_check_model_keeps_to_its_time_and_splits_the_cost_of_a_call(lifts, monkeypatch):
    clock = [0.0]

    def evolve(x, p, tau, rng):
        clock[0] += 0.25 + 0.01 * tau
        return relax(x, p, tau, rng)

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    model = (
        line(evolve, vectorized=False) if lifts else scl.FunctionModel(None, evolve, float, initial=lambda p, rng: 0.0)
    )
    report = scl.check_model(model, (0.5, 0.5) if lifts else 0.5, seconds=10)
    assert 9 < clock[0] < 10.4
    assert (report.seconds_per_call, report.seconds_per_time) == pytest.approx((0.25, 0.01))
    assert {"values", "rng", "time"} <= {finding.check for finding in report.findings}
    assert "vectorized=True" in str(report) and "looks sound" not in str(report)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_forecast_of_a_steered_run_is_within_a_factor_of_three(seed, monkeypatch):
    library = Library()
    model = library.model("copy", "close")
    monkeypatch.setattr(time, "monotonic", lambda: 1e-3 * len(library.used))  # each call takes a millisecond
    forecast = scl.check_model(model, -1, seed=seed).seconds_per_run
    with scl.Continuation(model, -1, (-1, 1), seed=seed) as run:
        run.run(progress=False)
    assert 1 / 3 < forecast / (1e-3 * run.cost.calls) < 3


def test_the_recipe_for_a_child_process_finds_its_folds_and_leaves_no_process(monkeypatch):
    recipe, children = runpy.run_path(str(RECIPES / "child_process.py")), []
    launch = recipe["subprocess"].Popen
    monkeypatch.setattr("subprocess.Popen", lambda *a, **k: children.append(launch(*a, **k)) or children[-1])
    with scl.Continuation(recipe["model"], **recipe["arguments"], seed=1) as run:
        assert has_both_folds(run.run(progress=False))
    assert all(child.poll() is not None for child in children)


def test_the_recipe_for_mesa_runs():
    recipe = runpy.run_path(str(RECIPES / "mesa_agents.py"))
    point = scl.Continuation(recipe["model"], **recipe["arguments"], seed=1).step()
    assert (point.status, point.x) == ("ok", pytest.approx(0.0033, abs=0.001))
