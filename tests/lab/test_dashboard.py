"""The dashboard's Python side, driven through its widgets without a browser."""

import sys
import time

import ipywidgets
import lab_runs
import made_up
import pandas as pd
import pytest
import systems
from lab_runs import Gate, control, drawn, parabola, press, relaxing, text, threads
from labdriver import until

import stochcont_lab as scl
from stochcont_lab._lab.presets import PRESETS, script_of
from stochcont_lab._lab.state.advice import advise
from stochcont_lab.models import Ising


@pytest.mark.parametrize("method", ["settled", "paper"])
def test_pausing_changes_no_result(method):
    def make():
        return scl.Continuation(Ising(16), (1.5, 0.98), (1.5, 1.7), method=method, tol=0.005, seed=3, workers=1)

    lab = scl.Lab(make())
    press(lab, "One fit", "Step", "One fit")
    for _ in range(5):
        lab.start()
        time.sleep(0.01)
        lab.pause()
    press(lab, "Run")
    pd.testing.assert_frame_equal(lab.run.to_frame(), make().run(progress=False).to_frame(), check_exact=True)
    assert drawn(lab) == lab.run.to_frame().x.tolist()


def test_a_built_in_model_pauses_inside_one_long_evolve():
    lab = scl.Lab(scl.Continuation(Ising(64), (1.8, 0.95), (1.8, 2), tau=10**9, adapt=(), seed=1, workers=1))
    lab.start()
    until(lambda: (progress := lab._workspace.worker.progress) and progress.fraction > 0)
    assert "measuring a cloud" in until(lambda: "Point 0: meas" in text(lab) and text(lab))
    press(lab, "Pause")
    assert (threads(), len(lab.run.branch)) == ([], 0)


def test_controls_answer_while_a_users_model_is_in_a_call():
    gate = Gate()
    lab = scl.Lab(parabola(relaxing(gate=gate)))
    lab.start()
    gate.reached.wait()
    control(lab, "Pause").click()
    assert "Pausing" in text(lab)
    control(lab, "Type τ").value = "5"
    control(lab, "Try again").click()
    assert lab.run.current.tau == 5
    gate.open.set()
    lab.wait()
    press(lab, "Accept")
    assert [point.tau for point in lab.run.branch] == [5]


def test_trying_again_redoes_the_last_point_and_replays():
    lab = scl.Lab(parabola())
    press(lab, "Step", "Step", "Step")
    before = [point.x for point in lab.run.branch]
    control(lab, "τ").value = 4.0004
    press(lab, "Try again", "Try again", "Accept")
    after = [point.x for point in lab.run.branch]
    assert (after[:2], len(after), lab.run.branch[2].tau) == (before[:2], 3, 4)
    assert after[2] != before[2]
    assert [point.x for point in lab.run.replay().run(progress=False)][:3] == after


def test_a_model_error_is_shown_and_raised_and_keeps_the_points():
    lab = scl.Lab(parabola(relaxing(fails_above=0.35)))
    with pytest.raises(scl.ModelError, match="broke"):
        press(lab, "Run")
    assert "&lt;b&gt;simulator" in text(lab)
    assert len(drawn(lab)) == len(lab.run.branch) >= 3


def test_a_model_that_exits_is_an_error_too():
    lab = scl.Lab(parabola(scl.FunctionModel(lambda x, p, rng: x, lambda *_: sys.exit(3), float)))
    with pytest.raises((SystemExit, scl.ModelError)):
        press(lab, "Run")
    assert "Failed" in text(lab)


def test_two_dashboards_of_one_run_share_its_worker():
    run = lab_runs.endless(0.01)
    first, second = scl.Lab(run), scl.Lab(run)
    first.start()
    second.start()
    assert threads().count("stochcont-worker") == 1
    until(lambda: len(run.branch) > 2)
    press(second, "Pause")
    assert drawn(first) == drawn(second) == [point.x for point in run.branch]
    control(first, "Type M").value = "9"
    assert control(second, "Type M").value == "9"


def test_closing_stops_the_run_and_frees_the_widgets():
    scl.Lab(parabola()).close()  # makes the one widget that all dashboards share
    alive = len(ipywidgets.widgets.widget._instances)
    lab = scl.Lab(lab_runs.endless(0.01))
    lab.start()
    lab.close()
    assert (threads(), len(ipywidgets.widgets.widget._instances)) == ([], alive)
    assert lab.run.step() is not None
    with pytest.raises(RuntimeError, match="closed"):
        lab.start()


def test_a_schedule_gives_way_to_auto_and_wider_bounds_go_on():
    lab = scl.Lab(parabola(tau=lambda p: 2 + p, bounds=(0, 0.2)))
    press(lab, "Run")
    assert control(lab, "Type τ").value == "2.2"
    control(lab, "adapt τ").value = True
    control(lab, "highest value").value = "0.4"
    press(lab, "Run")
    assert (lab.run.settings.adapt, lab.run.branch[-1].p) == (("tau",), 0.4)


def test_refusals_are_shown_and_change_nothing(tmp_path):
    lab = scl.Lab(parabola())
    control(lab, "Python expression").value = "no_such_thing"
    control(lab, "parameter of the new guess").value = "7"
    control(lab, "observable of the new guess").value = "0"
    control(lab, "file name").value = str(tmp_path / "missing" / "branch")
    for label, message in [
        ("Draw", "NameError"),
        ("Start here", "outside bounds"),
        ("Open", "branch.h5"),
        ("HTML", "missing"),
    ]:
        press(lab, label)
        assert message in text(lab)
    assert (len(lab.runs), lab._workspace.overlays) == (1, {})
    with pytest.raises(TypeError, match="needs a Continuation"):
        scl.Lab(Ising())


def test_a_file_is_replaced_only_by_its_own_button(tmp_path):
    lab, path = scl.Lab(parabola()), tmp_path / "mine.py"
    path.write_text("precious")
    control(lab, "file name").value = str(path)
    press(lab, "Script", "Script")
    assert (path.read_text(), "Press Replace" in text(lab)) == ("precious", True)
    press(lab, "Replace")
    assert path.read_text() == lab.run.script()
    press(lab, "Undo")
    assert path.read_text() == "precious"


def test_a_users_run_is_saved_while_it_goes_and_opened_with_its_model(tmp_path):
    lab = scl.Lab(lab_runs.endless(0.01))
    control(lab, "file name").value = str(tmp_path / "run")
    lab.start()
    until(lambda: lab.run.branch)
    control(lab, "Save").click()
    until(lambda: "Wrote" in text(lab))
    first = lab.run
    press(lab, "Step", "Step", "Open", "Step")
    original, opened = ([point.x for point in run.branch] for run in (first, *lab.runs))
    assert 1 < len(opened) <= len(original)
    assert opened == original[: len(opened)]
    press(lab, "Undo")
    assert lab.runs == (first,)


def test_a_branch_of_another_model_gets_its_own_diagram_and_nothing_is_lost():
    lab = scl.Lab(parabola())
    press(lab, "Step")
    lab.add(lab_runs.two_components(), "vector")
    assert drawn(lab) == []
    press(lab, "Remove")
    assert drawn(lab) == [lab.run.branch[0].x]


def watch(lab, condition):
    """Wait until the latest sample ``(t, p, x...)`` of the watched simulator meets ``condition``."""
    until(lambda: len(samples := lab._workspace.worker.player.samples) and condition(*samples[-1]))


@pytest.mark.parametrize("lifted", [True, False])
def test_watching_finds_the_other_state_and_starts_a_branch_there(lifted):
    model = systems.cusp(0.01)
    if not lifted:
        model = scl.FunctionModel(
            initial=lambda p, rng: 0 * p - 1, evolve=model.evolve, restrict=lambda x: x, vectorized=True
        )
    lab = scl.Lab(first := scl.Continuation(model, (-0.2, -1.1) if lifted else -0.2, (-1, 1), tau=2, seed=1))
    control(lab, "Watch").value = True
    watch(lab, lambda t, p, x: p == -0.2 and x < -1)
    control(lab, "Drag to change the parameter").value = 200
    control(lab, "Faster").click()
    watch(lab, lambda t, p, x: p == 1 and x > 1.2)
    control(lab, "parameter of the simulation").value = "7"
    assert "outside the bounds" in text(lab)
    control(lab, "parameter of the simulation").value = "0"
    watch(lab, lambda t, p, x: p == 0 and abs(x - 1) < 0.03)
    control(lab, "Start from here").click()
    until(lambda: lab.run.branch)
    lab.pause()
    assert (lab.run.branch[0].p, lab.run.branch[0].x) == pytest.approx((0, 1), abs=0.02)
    assert (lab.runs[0] is first, len(first.branch), control(lab, "Watch").value) == (True, 0, False)


def test_watching_changes_no_result_and_shows_a_models_error():
    lab = scl.Lab(parabola(relaxing(fails_above=0.9), bounds=(-1, 1), max_points=4))
    press(lab, "Step", "One fit")
    control(lab, "Watch").value = True
    control(lab, "parameter of the simulation").value = "0.95"
    until(lambda: "Failed" in text(lab))
    control(lab, "parameter of the simulation").value = "0.5"
    control(lab, "Play").click()
    watch(lab, lambda t, p, x: abs(x - 0.25) < 0.01)
    control(lab, "Watch").value = False
    press(lab, "Run")
    assert drawn(lab) == [point.x for point in parabola(max_points=4)]


def test_a_state_that_embodies_p_is_made_anew_when_p_is_dragged():
    model = scl.FunctionModel(lambda x, p, rng: p, lambda state, p, tau, rng: state, float)
    model.embodies_p = True
    lab = scl.Lab(parabola(model))
    control(lab, "Watch").value = True
    watch(lab, lambda t, p, x: t > 0)
    control(lab, "parameter of the simulation").value = "0.5"
    watch(lab, lambda t, p, x: p == x == 0.5)


def test_a_flagged_point_says_what_to_try_and_is_not_called_sound():
    lab = scl.Lab(parabola(tol=1e-7, adapt="M", M_max=4))
    press(lab, "Step")
    assert "Point 0 is unconverged" in text(lab)
    assert "sound" not in text(lab)
    lab._workspace.choose(lab._workspace.active, 0)
    lab._refresh()
    assert "Flagged as unconverged: the error stayed above tol" in text(lab)


@pytest.mark.parametrize("name", PRESETS)
def test_the_python_of_a_preset_makes_the_same_run(name):
    run, names = PRESETS[name](), {}
    exec(script_of(run).replace("branch = run.run()", ""), names)
    assert (names["run"].model, names["run"].current) == (run.model, run.current)
    assert names["run"].settings.arguments() | {"tau": 0} == run.settings.arguments() | {"tau": 0}


@pytest.mark.parametrize(
    ("method", "cloud", "changes", "poor"),
    [
        ("paper", {}, {}, False),
        ("paper", {"theta": -0.2}, {"tau": 50}, True),
        ("paper", {"theta": 4.0}, {"tau": 2.5}, False),
        ("paper", {"root": 0.1}, {"sigma": 0.12}, True),
        ("paper", {"delta": 0.015}, {"M": 170}, True),
        ("paper", {"delta": 0.5}, {"M": 64}, True),
        ("settled", {"theta": -5.0}, {}, False),
        ("settled", {"multiplier": 0.05}, {}, False),
        ("settled", {"multiplier": 0.01, "delta": 0.001}, {"tau": 2.2}, False),
        ("settled", {"multiplier": 0.95}, {"tau": 100}, True),
    ],
)
def test_advice_follows_the_methods_rules(method, cloud, changes, poor):
    advice = advise(made_up.fit(**cloud), parabola(method=method, tol=0.005, scale=(1, 1)))
    assert (advice.changes, advice.poor) == (changes, poor)
