"""The one corrector, on a problem that needs no simulator; and the promise that everything goes through it."""

import ast
import math
import sys
from pathlib import Path
from types import SimpleNamespace

import families
import numpy as np
import pytest
import systems
from oscillators import hopf

import stochcont_lab as scl
from stochcont_lab._methods import corrector
from stochcont_lab._methods.corrector import Problem, Resample, SampleSize, correct
from stochcont_lab._methods.outcomes import Aim, Estimate, Miss
from stochcont_lab._methods.trail import Trail
from stochcont_lab._results.events import result_of


class Known(Problem):
    """Its root is known, but is believed only within 0.01 of a centre, and it takes so many samples."""

    attempts = 8

    def __init__(self, root, needed=100, tangent=None, **size):
        trail = Trail((), np.zeros(2), np.ones(2), np.array([-1, 0]), np.ones(2), 0.0, "")
        work = SimpleNamespace(listen=lambda p: None, scale=np.ones(2), trail=trail, knobs=SimpleNamespace(ds=0.04))
        super().__init__(work, Aim(np.zeros(2), tangent, 0.04, False))
        self.root, self.needed, self.size, self.centres, self.totals = np.array([0, root]), needed, size, [], []

    def sample(self, centre):
        self.centres.append(centre[1])
        yield from self.extend(10)

    def extend(self, total):
        self.totals.append(total)
        yield from ()

    def review(self, patient):
        yield from ()
        far = abs(self.root[1] - self.centres[-1]) > 0.01
        return (
            Resample(self.root) if far else SampleSize(self.totals[-1], self.needed, **{"most": math.inf} | self.size)
        )

    def conclude(self, size):
        yield from ()
        return Estimate(self.root, None, "ok" if size.suffices else "unconverged", None, None, 0, None)


def test_the_centre_moves_within_a_trust_region_and_then_the_sample_grows():
    assert result_of(correct(problem := Known(0.6))).status == "ok"
    assert problem.centres == pytest.approx([0, 0.25, 0.5, 0.6])
    assert problem.totals[3:] == pytest.approx([10, 40, 110])


@pytest.mark.parametrize(("size", "last"), [({"most": 50}, 50), ({"futile": 99}, 10)])
def test_a_sample_that_cannot_suffice_is_flagged(size, last):
    assert result_of(correct(problem := Known(0.0, **size))).status == "unconverged"
    assert problem.totals[-1] == last


def test_a_root_beyond_two_steps_or_beyond_a_limit_is_missed():
    assert "too far" in result_of(correct(Known(0.09, tangent=np.eye(2)[0]))).reason
    assert isinstance(result_of(correct(Known(0.07, tangent=np.eye(2)[0]))), Estimate)
    assert isinstance(missed := result_of(correct(Known(-0.05))), Miss) and missed.beyond[1] == -0.05


def test_steady_states_curves_and_cycles_all_go_through_it(monkeypatch):
    solved, size = set(), corrector.next_sample_size

    def spy(*arguments):
        solved.add(type(sys._getframe(2).f_locals.get("problem")).__name__)
        return size(*arguments)

    monkeypatch.setattr(corrector, "next_sample_size", spy)

    def first_special(model, start, bounds):
        run = scl.Continuation(model, start, bounds, seed=1)
        next(event for event in run.events() if isinstance(event, scl.SpecialPoint))
        return run

    assert scl.Continuation(families.cusp(0.01, False, [])(1.0), -1, (-1, 1), seed=1).step()
    fold = first_special(systems.cusp(), (0.3, -0.8), (0, 0.5))
    assert fold.follow(0, families.cusp(0.002, True, []), q=1.0, bounds=(0.9, 1)).step() and "Clouds" in solved
    solved.remove("Clouds")
    oscillator = first_special(hopf(), (-0.1, (0.0, 0.0)), (-0.4, 0.3))
    assert oscillator.follow(0, lambda q: hopf(), q=0, bounds=(0, 1)).step() and oscillator.switch(0).step()
    assert solved >= {"HeldState", "SteadyState", "Clouds", "ReturnMap"}


def test_only_generators_take_the_mutable_work():
    """A rule names what it reads, so that it can be tested on values."""
    takers = {
        function.name
        for file in Path(corrector.__file__).parent.rglob("*.py")
        for function in ast.parse(file.read_text(encoding="utf-8")).body
        if isinstance(function, ast.FunctionDef)
        and any(ast.unparse(argument.annotation) == "Work" for argument in function.args.args)
        and not ast.unparse(function.returns).startswith(("Steps", "Advance"))
    }
    assert takers == {"member_work"}  # which makes another
