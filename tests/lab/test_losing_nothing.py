"""No click loses work, and what the dashboard shows is what runs."""

import html
import re

import lab_runs
import lab_sequences
import pytest
import systems
from lab_runs import Gate, control, drawn, parabola, press, relaxing, text
from labdriver import until

import stochcont_lab as scl

FOLDING = "=> X; a\n 2 X => 3 X; 2*X^2/(1 + X^2)\n X => ; k*X\n X=2; a=0.05; k=0.9"


@pytest.mark.parametrize("seed", [*range(17), 10022, 10049, 10135])
def test_random_actions_lose_nothing(seed, tmp_path):
    """benchmarks/dashboard_sequences.py has many seeds."""
    lab_sequences.play(seed, tmp_path)


def test_trying_again_before_the_first_cloud_of_a_point_keeps_the_last_point():
    (gate := Gate()).open.set()
    lab = scl.Lab(parabola(relaxing(gate=gate)))
    press(lab, "Step", "Step")
    points = drawn(lab)
    gate.open.clear(), gate.reached.clear()
    lab.start()
    gate.reached.wait()
    control(lab, "Pause").click()
    gate.open.set()
    lab.wait()
    press(lab, "Try again")
    assert drawn(lab) == points


def test_work_that_was_undone_outlives_the_next_action():
    lab = scl.Lab(parabola())
    press(lab, "Step", "Step", "Try again", "Accept", "Step")
    redone = drawn(lab)
    press(lab, "Undo", "Try again", "Undo", "Undo")
    assert drawn(lab) == redone


def run_script(lab, **names):
    """Run what the Python tab shows, and return the branch that it makes."""
    lab._tabs.selected_index = 4
    exec(html.unescape(re.sub("</?pre>", "", lab._pages[4].widget.value)), names)
    return names["branch"]


@pytest.mark.parametrize("lifted", [True, False])
def test_a_branch_from_here_starts_at_the_dragged_p_and_its_script_runs(lifted):
    model = systems.cusp(0.01)
    if not lifted:
        model = scl.FunctionModel(
            initial=lambda p, rng: 0 * p + 1, evolve=model.evolve, restrict=lambda x: x, vectorized=True
        )
    lab = scl.Lab(scl.Continuation(model, (0.2, 1.1) if lifted else 0.2, (0, 1), tau=2, max_points=2, seed=1))
    control(lab, "Watch").value = True
    until(lambda: len(lab._workspace.worker.player.samples))
    press(lab, "Pause")
    control(lab, "Drag to change the parameter").value = 100
    press(lab, "Start from here")
    assert "had not yet run at p = 0.5" in text(lab)
    for branch in (lab.run.branch, run_script(lab, model=model)):
        assert (len(branch), branch[0].p, branch[0].x) == pytest.approx((2, 0.5, 1.1915), abs=0.01)


def test_the_script_of_a_fold_curve_of_a_network_from_a_file_runs(tmp_path, monkeypatch):
    pytest.importorskip("antimony")
    (path := tmp_path / "switch.ant").write_text(FOLDING)
    network = scl.models.Network.from_antimony(path, "k", size=2000)
    lab = scl.Lab(scl.Continuation(network, 0.9, (0.9, 1.2), tol=0.01, ds=0.2, seed=1, workers=1))
    lab._workspace.worker.pause_at.add("special")
    press(lab, "Run")
    lab._board._tapped(0, "special_points")
    lab._refresh()
    assert control(lab, "Follow").layout.display is None
    follow = scl.Continuation.follow
    with monkeypatch.context() as patch:
        patch.setattr(scl.Continuation, "follow", lambda *given, **options: follow(*given, **options, max_points=1))
        control(lab, "Follow").click()
        lab.wait()
    assert len(lab.run.branch) == 1
    assert [(q.p, q.x) for q in run_script(lab)] == [(q.p, q.x) for q in lab.run.branch]


def test_a_saved_run_with_a_schedule_and_no_point_is_shown(tmp_path):
    parabola(tau=lambda p: 2 + p).save(path := tmp_path / "run.h5")
    lab = scl.Lab(scl.load(path))
    for index in range(5):
        lab._tabs.selected_index = index
    assert ("Ready" in text(lab), "scl-bad" in text(lab)) == (True, False)
    lab = scl.Lab(scl.load(path, lab_runs.relaxing(), tau=lambda p: 2 + p))
    press(lab, "Step")
    assert lab.run.branch[0].tau == 2
