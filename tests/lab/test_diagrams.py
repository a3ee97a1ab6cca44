"""Several branches, files and networks in the dashboard, driven through its widgets."""

import gc
import time

import lab_runs
import numpy as np
import oscillators
import pandas as pd
import pytest
import rare_events
import systems
from lab_runs import control, drawn, fork, parabola, press, text

import stochcont_lab as scl
from stochcont_lab import plots
from stochcont_lab._lab import notebook

SWITCH = "Y => 2 X; k1*Y\n 2 X => X + Y; X^2\n X + Y => Y; X*Y\n X => ; k4*X\n X=6; Y=4.5; k1=8; k4=1.5"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A pitchfork's diagram, and the file that holds it."""
    diagram, path = scl.Diagram.of(fork()).run(progress=False), tmp_path_factory.mktemp("saved") / "fork.h5"
    diagram.save(path)
    return diagram, path


def source(lab, name):
    return lab._board.diagram.figure.select_one({"name": name}).data


def pick(lab, label):
    control(lab, "controls act on").label = label


def test_completing_with_pauses_gives_the_diagram_and_its_branches_meet(finished):
    lab = scl.Lab(fork())
    assert control(lab, "Complete diagram").layout.display == "none"
    press(lab, "Step")
    for _ in range(8):
        control(lab, "Complete diagram").click()
        time.sleep(0.03)
        lab.pause()
    press(lab, "Complete diagram")
    frame = finished[0].to_frame()
    pd.testing.assert_frame_equal(lab.diagram.to_frame(), frame, check_exact=True)
    assert drawn(lab) == frame.x.tolist()
    assert "3 branches and 1 special point" in text(lab)
    (p,) = source(lab, "special_points")["p"]
    lines = source(lab, "lines")
    leaving = [xs[1] for ps, xs in zip(lines["p"], lines["x"], strict=True) if ps[0] == p]
    assert sorted(np.sign(leaving)) == [-1, 1]

    pick(lab, "branch 1")
    rates = lab._board._strip._rates.data
    assert rates["rate"] == [point.growth_rates[0].real for point in lab.run.branch]
    assert len(set(rates["colour"])) == 2


def test_run_completes_a_diagram_and_its_notes_are_shown():
    model = lab_runs.relaxing(fails_above=0.35)
    lab = scl.Lab(scl.Diagram.of(parabola(model)))
    press(lab, "Run")
    assert lab.runs[1].branch[-1].p == -1
    assert "may be incomplete" in text(lab)
    assert "branch 1 stopped early (model error)" in text(lab)
    assert "<b>simulator" not in text(lab)


def test_rename_hide_remove_and_bring_back(finished):
    lab = scl.Lab(finished[1])
    assert "3 branches" in text(lab)
    colours = dict(zip(*(source(lab, "points")[column] for column in ("label", "colour")), strict=True))
    name = control(lab, "name of the active")
    lab._tabs.selected_index = 1
    name.value = "branch 2"
    assert ("already a branch" in text(lab), name.value) == (True, "branch 1")
    name.value = "<i>flat"
    control(lab, "hidden").value = True
    assert (lab.diagram.hidden, "<i>" in text(lab)) == (("<i>flat",), False)
    points = source(lab, "points")
    assert set(zip(points["label"], points["colour"], strict=True)) == set(list(colours.items())[1:])

    pick(lab, "branch 3")
    run = lab.run
    press(lab, "Remove")
    assert (f"Removed branch 3, with {len(run.branch)} points" in text(lab), len(lab.runs)) == (True, 2)
    press(lab, "Bring back")
    assert lab.diagram.runs["branch 3"] is run


def test_files_hold_every_branch_or_say_which_they_lack(finished, tmp_path):
    lab = scl.Lab(scl.load(finished[1]))
    lab.add(other := lab_runs.two_components(), "branch 2")
    press(lab, "Step")
    pick(lab, "branch 3")
    control(lab, "hidden").value = True
    control(lab, "file name").value = str(tmp_path / "all")
    press(lab, "Save", "CSV", "HTML")
    assert "Not in it: branch 3, branch 2 (2)." in text(lab)
    saved, names = scl.load(tmp_path / "all.h5"), ["branch 1", "branch 2", "branch 3", "branch 2 (2)"]
    assert (list(saved.runs), saved.hidden) == (names, ("branch 3",))
    assert saved.overview.parent.tolist() == ["", "branch 1", "branch 1", ""]
    assert saved.runs[names[-1]].branch[0].x.tolist() == other.branch[0].x.tolist()
    assert pd.read_csv(tmp_path / "all.csv").branch.unique().tolist() == names
    assert plots.diagram(saved).select_one({"name": "key"}).data["label"][:3] == [*names[:2], "stable"]


def test_a_new_dashboard_of_a_run_has_the_branches_of_the_last():
    lab = scl.Lab(run := parabola(max_points=3))
    press(lab, "Run", "Other way")
    points = drawn(lab)
    lab.close()
    del lab
    gc.collect()
    assert drawn(scl.Lab(run)) == points
    assert len(points) == 6


def test_a_list_a_dictionary_and_a_function_on_the_vertical_axis():
    def total(x):
        return x.sum()

    first = lab_runs.two_components()
    x = first.step().x
    lab = scl.Lab({"one": first, "two": first.spawn((0.4, (0.16, 0.6)))}, component=total)
    assert (list(lab.diagram.runs), drawn(lab)) == (["one", "two"], [x.sum()])
    control(lab, "vertical axis").label = "‖x‖"
    assert drawn(lab) == [np.linalg.norm(x)]
    assert len(scl.Lab([parabola(), parabola()]).runs) == 2
    for wrong in ([], [first, 3]):
        with pytest.raises(TypeError, match="needs a Continuation"):
            scl.Lab(wrong)
    with pytest.raises(FileNotFoundError):
        scl.Lab("nowhere.h5")


def test_a_fold_is_followed_in_a_function_of_the_notebook(tmp_path, monkeypatch):
    def family(a):
        return systems.sde(lambda x, p: p + a - x * x, 0.002, dt=0.1)  # its fold is at p = −a

    monkeypatch.setattr(notebook, "functions", lambda: {"family": family})
    lab = scl.Lab(scl.Continuation(family(0), (0.3, 0.55), (-0.3, 0.3), ds=0.15, seed=1))
    press(lab, "Run")
    lab._tabs.selected_index = 1
    for words, value in (("in this branch", "0"), ("least value", "-0.03"), ("greatest value", "0.03")):
        control(lab, words).value = value
    control(lab, "Follow").click()
    lab.run.tune(ds=0.3)
    lab.wait()
    p, q = (np.array(source(lab, "points")[column]) for column in "px")
    assert (lab._board.diagram.figure.yaxis.axis_label, q.min(), q.max()) == ("a", -0.03, 0.03)
    assert p == pytest.approx(-q, abs=0.005)
    assert len(source(lab, "bands")["p"][0]) == 2 * len(p)
    lab._board._tapped(0)
    lab._refresh()
    assert source(lab, "chosen") == {"p": [p[0]], "x": [q[0]]}
    control(lab, "file name").value = str(tmp_path / "both")
    press(lab, "Save")
    saved = scl.load(tmp_path / "both.h5")
    assert list(saved.runs) == ["branch 1", "fold in a"]
    assert "fold in a" in plots.save_html(tmp_path / "both.html", saved).read_text()


def test_an_oscillation_is_followed_and_drawn_as_an_envelope_and_as_loops(tmp_path):
    model = oscillators.hopf(subcritical=False)
    lab = scl.Lab(scl.Continuation(model, (-0.2, (0, 0)), (-0.2, 0.2), ds=0.15, scale=(1, 1), seed=1))
    press(lab, "Run")
    lab._tabs.selected_index = 1
    press(lab, "Switch")
    points = pd.DataFrame(source(lab, "points")).query("label == 'cycles'")
    assert points.x.abs().tolist() == pytest.approx(np.sqrt(points.p), abs=0.01)
    assert (points.x > 0).sum() == (points.x < 0).sum() == len(lab.run.branch) > 2
    for figure in (lab._board._loops[0].figure, plots.loops(lab.diagram)):
        loops = figure.select_one({"name": "cycles"}).data
        assert np.hypot(loops["u"][0], loops["v"][0]) == pytest.approx(0.2**0.5, abs=0.01)
    lab._board._tapped(points.index[-1])
    lab._refresh()
    assert (len(source(lab, "chosen")["x"]), "period 5.7" in text(lab)) == (2, True)
    assert "Phase plane" in plots.save_html(tmp_path / "cycles.html", lab.diagram).read_text()


def test_a_network_is_opened_set_up_and_run_with_no_code(tmp_path, monkeypatch):
    pytest.importorskip("antimony")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "switch.ant").write_text(SWITCH)
    (tmp_path / "page.xml").write_text("<html><body>Not found</body></html>")
    lab = scl.Lab()
    menu = control(lab, "A built-in model")
    menu.value = "page.xml"
    assert ("page.xml" in text(lab), menu.value) == (True, "Catalyst: through the tipping point")
    menu.value = "switch.ant"
    control(lab, "horizontal axis").value = "k4"
    control(lab, "range begins").value = "4"  # beyond its end
    control(lab, "range begins").value = "1"
    control(lab, "range ends").value = "1.7"
    control(lab, "number of molecules").value = "300"
    (run,) = lab.runs
    assert (run.model.parameter, run.model.size, run.settings.bounds) == ("k4", 300, (1, 1.7))
    press(lab, "Step")

    def exact(k4):
        return (4 + np.sqrt(16 - 8 * k4)) ** 2 / 8  # Y, on the upper branch

    assert drawn(lab) == pytest.approx([exact(1.5)], rel=0.02)
    (k4,), (x,) = (np.array(source(lab, "overlay_curves")[column]) for column in "px")
    assert x[x > 2] == pytest.approx(exact(k4[x > 2]), rel=1e-3)
    assert k4[x > 2].min() == pytest.approx(1, abs=0.02)
    control(lab, "number of molecules").value = "600"
    assert [run.model.size for run in lab.runs] == [300, 600]


def test_lifetimes_are_drawn_exported_and_saved_with_where_the_state_tips(tmp_path):
    lifetimes = scl.Lifetimes(rare_events.epidemic(40), [1.6, 2], 0, tol=0.4, seed=1)
    lab = scl.Lab(lifetimes)
    press(lab, "Run")
    short, long = (row.lifetime for row in lifetimes.rows)
    control(lab, "you will watch").value = str((short * long) ** 0.5)

    def panel(name):
        return lab._board._lifetimes.figure.select_one({"name": name}).data

    assert panel("lifetime_points")["time"] == [short, long]
    assert panel("lifetime_tipping")["p"] == pytest.approx([1.8], abs=0.02)
    control(lab, "file name").value = str(tmp_path / "epidemic")
    press(lab, "SVG", "HTML", "Save", "Open")
    assert "scl-bad" not in text(lab)
    assert all("tips within" in (tmp_path / f"epidemic.{end}").read_text() for end in ("svg", "html"))
    assert lab.diagram.measured_lifetimes is not lifetimes
    assert (panel("lifetime_points")["time"], len(panel("lifetime_tipping")["p"])) == ([short, long], 1)
