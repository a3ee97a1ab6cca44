"""A loaded run goes on as the saved one would have."""

import itertools
import os
import pickle
import subprocess
import sys
import warnings
from collections import namedtuple
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import systems
from toys import boxed, field, finished, line, plain, quick, relax, stepped

import stochcont_lab as scl
from stochcont_lab import models

SMALL = {"n_fit": 6, "M": 1, "M_max": 2, "tau_max": 4, "max_points": 4, "seed": 3, "workers": 1}
BUILT_IN = [
    (models.Ising(16), (1.6, 0.97), (1.5, 2.2), {"lifting": 2, "M": 4, "M_max": 4, "tau_max": 20}),
    (models.Ising(16), (1.6, 0.97), (1.5, 2.2), {"method": "paper", "M": 4, "M_max": 4, "tau_max": 20}),
    (models.SwiftHohenberg(1, noise=1e-3), (0.4, 0.5), (0.2, 0.6), {}),
    (models.SwiftHohenberg(2, observable="modes"), (0.3, (0.6, 0.0)), (0.2, 0.6), {}),
    (models.ActiveIsing((24, 6), plateau="fitted"), (3.0, 0.5), (2.0, 5.0), {"method": "paper", "adapt": (), "tau": 1}),
    (models.ZGB(24), 0.45, (0.42, 0.55), {"M": 4, "M_max": 4}),
    (models.Network.from_antimony("=> X; k\n X => ; X\n X = 1; k = 1", "k", size=2000), 1, (1, 2), {}),
]
FINISH = """
import pickle, sys
import stochcont_lab as scl
from toys import finished
runs = [scl.load(path, workers=1) for path in sys.argv[1:]]
pickle.dump([(finished(run), finished(run.replay())) for run in runs], sys.stdout.buffer)
"""


def test_built_in_models_go_on_and_replay_exactly_in_a_new_process(tmp_path):
    assert {type(case[0]).__name__ for case in BUILT_IN} == set(models.__all__)
    paths, expected = [tmp_path / f"{i}.h5" for i in range(len(BUILT_IN))], []
    for path, (model, start, bounds, options) in zip(paths, BUILT_IN, strict=True):
        run = stepped(scl.Continuation(model, start, bounds, **SMALL | options), 3)
        run.tune(n_fit=7)
        run.rewind(1)
        next(event for event in run.events() if isinstance(event, scl.Fit))
        run.tune(tau=3)
        run.save(path)
        expected.append(finished(run))
        assert len(run.branch) == 4
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, Path(systems.__file__).parents[:2]))}
    child = subprocess.run([sys.executable, "-c", FINISH, *paths], env=environment, stdout=subprocess.PIPE, check=True)
    assert pickle.loads(child.stdout) == [(branch, branch) for branch in expected]


def test_special_points_survive_and_the_other_branch_is_the_same(tmp_path):
    model = systems.pitchfork()
    run = scl.Continuation(model, (-0.5, 0.0), (-0.5, 0.5), ds=0.1, scale=(1, 1), seed=1)
    expected = finished(run)
    run.save(tmp_path / "run.h5")
    loaded = scl.load(tmp_path / "run.h5", model)
    assert finished(loaded) == expected
    assert loaded.branch.special_points.kind.tolist() == ["branch"]
    assert plain(loaded.switch(0).step()) == plain(run.switch(0).step())


@pytest.mark.parametrize("points", [0, 2])
def test_a_starting_state_is_saved(tmp_path, points):
    run = stepped(quick(state=np.linspace(-1, 1, 8), max_points=3), points)
    run.save(tmp_path / "run.h5")
    loaded = scl.load(tmp_path / "run.h5", field())
    assert finished(loaded) == finished(loaded.replay()) == finished(run) != finished(quick(max_points=3))


AGENTS = np.dtype([("x", "f8"), ("alive", "?")])
ARRAY_LIKE = {
    "floats": (float, float),
    "integers": (lambda x: round(x * 1e6), lambda n: n / 1e6),
    "numpy scalars": (np.float32, float),
    "complex arrays": (lambda x: np.full((2, 3), x + 1j), lambda a: a[0, 0].real),
    "ragged arrays": (lambda x: np.full((1 + int(abs(x) * 1e4) % 5, 2), x), lambda a: a[0, 0]),
    "records": (lambda x: np.array([(x, True)], AGENTS), lambda a: a["x"][0]),
    "nested": (lambda x: {"x": [x, (1, np.arange(int(abs(x) * 1e4) % 3))], "é": None}, lambda d: d["x"][0]),
}
Box = namedtuple("Box", "x")
OBJECTS = {
    "tuples": (Box, lambda box: box.x),
    "huge integers": (lambda x: round(x * 1e30), lambda n: n / 1e30),
    "masked arrays": (lambda x: np.ma.array([x, 0], mask=[0, 1]), lambda a: a[0]),
}
BRIEF = {"method": "paper", "adapt": (), "max_points": 4}


@pytest.mark.parametrize("kind", ARRAY_LIKE)
def test_states_that_are_arrays_or_numbers_are_saved(tmp_path, kind):
    model = boxed(*ARRAY_LIKE[kind])
    run = stepped(quick(model, **BRIEF), 2)
    run.save(tmp_path / "run.h5")
    loaded = scl.load(tmp_path / "run.h5", model)
    assert finished(loaded) == finished(run)
    assert loaded.interventions == ()


@pytest.mark.parametrize("kind", OBJECTS)
def test_other_states_are_left_out_and_the_run_says_that_it_makes_new_ones(tmp_path, kind):
    model = boxed(*OBJECTS[kind])
    stepped(quick(model, **BRIEF), 2).save(tmp_path / "run.h5")
    with pytest.warns(UserWarning, match="makes new ones"):
        loaded = scl.load(tmp_path / "run.h5", model)
    assert finished(loaded) == finished(loaded.replay())
    assert loaded.interventions == (scl.Intervention(2, rewind=0, afresh=True),)
    assert len(loaded.branch) == 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("structured", [False, True])
def test_random_lifting_needs_no_states(tmp_path, structured):
    model = boxed(*OBJECTS["tuples"], structured)
    run = stepped(quick(model, lifting=0, **BRIEF), 2)
    run.save(tmp_path / "run.h5")
    assert finished(scl.load(tmp_path / "run.h5", model)) == finished(run)


def test_a_replay_is_refused_if_its_starting_state_was_left_out(tmp_path):
    model = boxed(*OBJECTS["tuples"])
    quick(model, state=Box(0.1), **BRIEF).save(tmp_path / "run.h5")
    with pytest.warns(UserWarning, match="makes new ones"):
        loaded = scl.load(tmp_path / "run.h5", model)
    with pytest.raises(RuntimeError, match="state="):
        loaded.replay()
    assert "state=state" in loaded.script()


def test_without_the_model_the_branch_is_read_and_going_on_is_refused(tmp_path):
    model = field(parameter="ρ₀", observable="<script>")
    run = stepped(quick(model, max_points=4), 2)
    run.save(tmp_path / "run.h5")
    loaded = scl.load(tmp_path / "run.h5")
    assert plain(loaded.branch) == plain(run.branch)
    assert (loaded.current, loaded.scale, loaded.settings) == (run.current, run.scale, run.settings)
    with pytest.raises(RuntimeError, match=r"load\(path, model="):
        loaded.step()
    loaded.save(tmp_path / "again.h5")
    assert finished(scl.load(tmp_path / "again.h5", model)) == finished(run)


def test_schedules_are_passed_again(tmp_path):
    path, first, second = tmp_path / "run.h5", lambda p: 1 + p, lambda p: 2 - p
    run = stepped(quick(tau=first, max_points=4), 1)
    run.tune(tau=second)
    stepped(run, 1).save(path)
    expected = finished(run)
    assert finished(scl.load(path, field(), tau=second)) == expected
    assert finished(scl.load(path, field(), tau=[first, second]).replay()) == expected
    without = scl.load(path, field())
    assert without.current.tau == without.branch[-1].tau
    with pytest.raises(RuntimeError, match=r"load\(path, tau="):
        without.step()
    without.tune(tau=0.5)
    assert without.step().tau == 0.5
    with pytest.raises(ValueError, match="no schedule of sigma"):
        scl.load(path, field(), sigma=first)
    with pytest.raises(TypeError, match="list of all 2"):
        scl.load(path, field(), tau=3)


def test_another_model_is_noticed(tmp_path):
    scl.Continuation(models.Ising(8), (2, 0.9), (1, 3)).save(tmp_path / "ising.h5")
    quick().save(tmp_path / "own.h5")
    assert scl.load(tmp_path / "ising.h5", models.Ising(8)).model == models.Ising(8)
    for name, model in (("ising.h5", models.Ising(9)), ("ising.h5", line()), ("own.h5", models.Ising(8))):
        with pytest.raises(ValueError, match="was made with"):
            scl.load(tmp_path / name, model)
    with pytest.warns(UserWarning, match="parameter='p'"):
        scl.load(tmp_path / "own.h5", field(parameter="T"))


def test_a_run_that_failed_keeps_its_reason(tmp_path):
    run = quick(line(lambda x, p, tau, rng: x * np.nan))
    with pytest.raises(scl.ModelError):
        run.step()
    run.save(tmp_path / "run.h5")
    with pytest.warns(UserWarning, match="may not be the model"):
        mended = scl.load(tmp_path / "run.h5", line())
    assert str(mended.branch.stop_reason) == str(run.branch.stop_reason)
    assert finished(mended) == finished(quick(line()))


def test_the_points_are_a_table_that_needs_only_h5py(tmp_path):
    run = stepped(quick(), 3)
    run.save(tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5") as file:
        table = pd.DataFrame(file["points"][:])
    numeric = run.to_frame().select_dtypes("number").drop(columns="n_unstable")  # it follows from the multipliers
    pd.testing.assert_frame_equal(table[numeric.columns], numeric, check_exact=True)


def shifted(shift):
    return line(lambda x, p, tau, rng: relax(x, p + shift, tau, rng))


def from_a_notebook(shift):
    """Its constant is a global that a comprehension reads, and another global is named like an attribute."""
    names = {"relax": relax, "SHIFT": shift, "size": next(CELLS)}
    exec("def evolve(x, p, tau, rng): return [relax(x, p + SHIFT, tau, rng) for _ in [x.size]][0]", names)
    return line(names["evolve"])


CELLS = itertools.count()


class Counting(scl.Model):
    def __init__(self, shift):
        self.shift, self.calls = shift, 0

    def lift(self, x, p, rng):
        return x

    def evolve(self, states, p, tau, rng):
        self.calls += 1
        return relax(states, p + self.shift, tau, rng)

    def restrict(self, states):
        return states


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [shifted, from_a_notebook, Counting])
def test_a_model_with_the_same_names_and_other_physics_is_noticed(tmp_path, make):
    run = stepped(quick(make(0.0), checkpoint=tmp_path / "run.h5"), 2)
    for same in (run.model, make(0.0)):
        scl.load(run.checkpoint, same)
    with pytest.warns(UserWarning, match="other code or constants"):
        scl.load(run.checkpoint, make(0.01))


def test_random_lifting_saves_no_microstates_and_can_still_be_turned_off(tmp_path):
    stepped(quick(lifting=0, **BRIEF), 2).save(tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5") as file:
        assert "states" not in file
    loaded = scl.load(tmp_path / "run.h5", field())
    next(loaded.events(progress=True))
    loaded.tune(lifting=1)
    assert finished(loaded) == finished(loaded.replay())


def test_a_run_from_a_larger_machine_opens_and_goes_on_once_it_fits(tmp_path, monkeypatch):
    stepped(quick(M_max=1000), 1).save(tmp_path / "run.h5")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "8")
    run = scl.load(tmp_path / "run.h5", field())
    with pytest.raises(ValueError, match=r"M_max .* memory"):
        run.step()
    run.tune(M_max=4)
    assert run.step().index == 1


def test_numpy_numbers_are_taken_and_saved(tmp_path):
    numbers = {
        "tau": np.float32(2),
        "M": np.int8(2),
        "seed": np.array(5),
        "direction": np.array(1),
        "at": np.array(0.5),
    }
    changes = {"tol": np.float16(0.5), "bounds": np.array([0, 0.75]), "max_points": np.array(3)}
    with warnings.catch_warnings(action="error"):
        run = quick(
            start=(np.array(0), np.float32(0)), interventions=[scl.Intervention(np.int64(2), changes)], **numbers
        )
        run.tune(sigma=lambda p: np.where(p < 1, 0.1, 0.2))
        run.rewind(np.array(0))
        stepped(run, 1).save(tmp_path / "run.h5")
        quick(interventions=[scl.Intervention(2, changes)]).save(tmp_path / "script.h5")
    assert scl.load(tmp_path / "run.h5").settings.tau == 2
    assert "bounds': (0.0, 0.75)" in scl.load(tmp_path / "script.h5").script()
    scl.Continuation(models.Ising(np.array(8)), (2, 0.9), (1, 3)).save(tmp_path / "ising.h5")
    assert scl.load(tmp_path / "ising.h5").model == models.Ising(8)


def test_the_first_example_of_the_manual_runs_twice(tmp_path, monkeypatch):
    code = (Path(__file__).parents[2] / "docs/saving.md").read_text(encoding="utf-8").split("```")[1]
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        exec(code.removeprefix("python"), {"scl": scl, "model": line(), "start": (0, 0), "bounds": (0, 0.1)})
