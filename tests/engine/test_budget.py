"""The cost of a run is what its simulator counts, and a budget is never exceeded."""

import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import families
import numpy as np
import pytest
from toys import finished, line, quick, relax, stepped

import stochcont_lab as scl
from stochcont_lab._methods.settled.method import SettledMethod
from stochcont_lab._methods.table import METHODS


class Counted:
    """An ``evolve`` that logs its calls and the time that they cover, and is interrupted at the call ``interrupt``."""

    def __init__(self, evolve=relax):
        self._evolve, self._log, self._interrupt = evolve, [], None

    def __call__(self, x, p, tau, rng):
        self._log.append((np.size(p), tau))
        if len(self._log) == self._interrupt:
            raise KeyboardInterrupt
        return self._evolve(x, p, tau, rng)

    @property
    def calls(self):
        return sum(n for n, _ in self._log)

    def agrees_with(self, cost):
        return cost.calls == self.calls and cost.simulated == pytest.approx(sum(n * tau for n, tau in self._log))


def in_pieces(evolve):
    model = line(evolve)
    model.longest_call = lambda p: 0.4
    return model


def with_twins(evolve):
    model = line(evolve, integer_p=True)
    model.embodies_p = True
    return model


def without_lift(evolve, **options):
    return scl.FunctionModel(
        initial=lambda p, rng: 1.0 * p, evolve=evolve, restrict=lambda x: x, vectorized=True, **options
    )


WHOLE = {"start": (2, 2.0), "bounds": (2, 12), "max_points": 4}
KINDS = {
    "settled": lambda evolve, **more: quick(line(evolve), **more),
    "paper": lambda evolve, **more: quick(line(evolve), method="paper", **more),
    "one at a time": lambda evolve, **more: quick(line(evolve, vectorized=False), max_points=3, **more),
    "threads": lambda evolve, **more: quick(line(evolve, vectorized=False), max_points=3, workers=2, **more),
    "in pieces": lambda evolve, **more: quick(in_pieces(evolve), **more),
    "whole p": lambda evolve, **more: quick(line(evolve, integer_p=True), **WHOLE, **more),
    "whole p and tau": lambda evolve, **more: quick(line(evolve, integer_p=True, integer_tau=True), **WHOLE, **more),
    "whole p in ln p": lambda evolve, **more: quick(line(evolve, integer_p=True), log_p=True, **WHOLE, **more),
    "twins": lambda evolve, **more: quick(with_twins(evolve), **WHOLE, **more),
    "surveyed": lambda evolve, **more: quick(
        line(lambda x, p, tau, rng: evolve(x.T, p, tau, rng).T), start=(0, (0.1, 0.1)), max_points=3, **more
    ),
    "steered": lambda evolve, **more: scl.Continuation(without_lift(evolve), 0, (0, 1), max_points=3, seed=1, **more),
    "steered, whole p": lambda evolve, **more: scl.Continuation(
        without_lift(evolve, integer_p=True), 2, (2, 40), max_points=3, seed=1, **more
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_cost_is_what_the_simulator_counts_and_stays_within_any_budget(kind):
    run = KINDS[kind](evolve := Counted())
    assert run.cost == scl.Cost()
    run.run(False)
    assert evolve.agrees_with(run.cost) and run.cost.seconds > 0
    for budget in (0, 7, run.cost.calls // 5):
        short = KINDS[kind](evolve := Counted(), budget=budget)
        reason = short.run(False).stop_reason
        assert evolve.agrees_with(short.cost) and evolve.calls <= budget
        assert reason == "budget" or kind.startswith("steered")  # which may plan to do with less
    short.tune(budget=None)
    spent = short.cost.calls
    assert short.run(False).stop_reason != "budget"
    assert evolve.agrees_with(short.cost) and (short.cost.calls > spent or reason != "budget")


def test_a_budget_that_is_just_enough_changes_nothing():
    expected = finished(run := quick())
    assert finished(quick(budget=run.cost.calls)) == expected
    assert "tune(budget=" in quick(budget=run.cost.calls - 1).run(False).stop_reason.advice


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_costs_the_same(pool):
    (here := quick(budget=1500)).run(False)
    with pool(1) as executor:
        (there := quick(budget=1500, executor=executor)).run(False)
    assert replace(there.cost, seconds=0) == replace(here.cost, seconds=0) and there.branch.stop_reason == "budget"


def test_a_curve_counts_the_calls_of_all_its_members():
    family = families.cusp(0.005, seen=(seen := []))
    run = scl.Continuation(family(1.0), (0.3, -0.8), (-1, 1), seed=3)
    while not run.branch.specials:
        run.step()
    seen.clear()
    curve = run.follow(0, family, q=1.0, bounds=(0.2, 2), budget=5000)
    assert curve.run(False).stop_reason == "budget"
    assert 0 < curve.cost.calls == sum(len(p) for _, p, _ in seen) <= 5000


def test_rewound_and_interrupted_points_stay_in_the_cost():
    run = stepped(quick(line(evolve := Counted())), 3)
    run.rewind(2)
    evolve._interrupt = len(evolve._log) + 3
    with pytest.raises(KeyboardInterrupt):
        run.step()
    run.run(False)
    assert evolve.agrees_with(run.cost)


def test_a_budget_that_is_lowered_within_a_point_holds_at_once():
    run = quick(line(evolve := Counted()))
    next(run.events())
    run.tune(budget=(spent := run.cost.calls))
    assert run.run(False).stop_reason == "budget" and evolve.calls == spent


@pytest.mark.parametrize("budget", [-1, 2.5, "many", math.nan, True])
def test_a_budget_must_be_a_count(budget):
    for make in (lambda: quick(budget=budget), lambda: scl.Diagram(line(), (0, 0), (0, 1), budget=budget)):
        with pytest.raises((TypeError, ValueError), match="budget"):
            make()


def test_the_log_shows_calls_spent_and_left(capsys):
    (run := quick(budget=100_000)).run()
    assert f"{run.cost.calls:,} calls, {100_000 - run.cost.calls:,} left; done" in capsys.readouterr().err


class Planning(SettledMethod):
    """Its numbers depend on every digit of what is left, both before and after its own spending."""

    def correct(self, work, aim):
        before = work.calls_left
        found = yield from super().correct(work, aim)
        return replace(found, se=found.se * (1 + 1e-9 * before + 1e-7 * work.calls_left))


@pytest.fixture
def planned(monkeypatch):
    monkeypatch.setitem(METHODS, "planning", Planning())
    return lambda model=None, **options: quick(model or line(), method="planning", **{"budget": 50_000} | options)


def test_a_plan_is_the_same_after_an_interrupt_or_a_load(planned, tmp_path):
    expected = finished(planned())
    assert finished(planned(budget=50_001)) != expected
    run = stepped(planned(model := line(evolve := Counted()), checkpoint=tmp_path / "checkpoint.h5"), 2)
    assert scl.load(run.checkpoint, model).cost == run.cost
    assert finished(scl.load(run.checkpoint, model, checkpoint=False)) == expected
    evolve._interrupt = len(evolve._log) + 3
    with pytest.raises(KeyboardInterrupt):
        run.step()
    run.save(tmp_path / "within.h5")
    assert (loaded := scl.load(tmp_path / "within.h5", model)).cost == run.cost
    assert finished(run) == finished(loaded) == expected


def test_a_replay_plans_as_its_original_did_after_a_stop_and_a_rewind(planned, tmp_path):
    run = planned(budget=1000)
    assert run.run(False).stop_reason == "budget"
    run.save(tmp_path / "run.h5")
    (run := scl.load(tmp_path / "run.h5", run.model)).tune(budget=50_000)
    next(stepped(run, 2).events())
    run.rewind(1)
    expected = finished(run)
    assert run.branch.stop_reason == "bound"
    assert finished(again := run.replay()) == expected
    assert again.cost.calls + sum(entry.abandoned for entry in run.interventions) == run.cost.calls


def crossing(evolve, **options):
    """The lines x = 0 and x = p, with a search that finds nothing."""
    settings = {"n_fit": 8, "M": 2, "M_max": 4, "ds": 0.15, "search": 1, "seed": 2} | options
    return scl.Diagram(line(evolve), (-0.5, 0.0), (-1, 1), **settings)


def transcritical(x, p, tau, rng):
    for _ in range(steps := math.ceil(tau / 0.25)):
        x = x + tau / steps * np.tanh(x * (p - x)) + 1e-4 * np.sqrt(tau / steps) * rng.standard_normal(x.shape)
    return x


def test_a_diagram_shares_its_budget_and_goes_on_with_more(tmp_path):
    whole = crossing(evolve := Counted(transcritical)).run(False)
    assert evolve.agrees_with(whole.cost) and len(whole.runs) == 4
    assert whole.cost.calls > sum(run.cost.calls for run in whole.runs.values())

    diagram = crossing(evolve := Counted(transcritical), budget=whole.cost.calls // 3).run(False)
    assert evolve.agrees_with(diagram.cost) and evolve.calls <= diagram.budget
    assert "budget" in set(diagram.overview.stop_reason) and (diagram.overview.points[:2] > 1).all()
    assert diagram.complete and "diagram.tune(budget=" in diagram.notes[0]
    (first := diagram.runs["branch 1"]).tune(budget=None)
    first.run(False)
    assert evolve.calls <= diagram.budget

    diagram.save(tmp_path / "diagram.h5")
    loaded = scl.load(tmp_path / "diagram.h5", diagram.model)
    assert (loaded.cost, loaded.budget) == (diagram.cost, diagram.budget)
    loaded.tune(budget=10 * whole.cost.calls)
    assert not loaded.complete
    assert set(loaded.run(False).overview.stop_reason) == {"bound"}
    assert len(loaded.runs) == 4 and evolve.agrees_with(loaded.cost)
    loaded.remove("branch 4")
    assert evolve.agrees_with(loaded.cost)


def test_a_search_stops_at_the_budget_and_goes_on_without_one():
    diagram = crossing(evolve := Counted(transcritical), search=0, depth=0).run(False)
    diagram.search = 1
    diagram.tune(budget=diagram.cost.calls + 100)
    assert "search" in diagram.run(False).notes[0] and evolve.calls <= diagram.budget
    diagram.tune(budget=None)
    assert diagram.run(False).notes == () and evolve.agrees_with(diagram.cost)
