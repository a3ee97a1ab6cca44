"""A diagram that is edited, saved, killed and exported."""

import subprocess
import sys
from pathlib import Path

import diagrams
import families
import pandas as pd
import pytest
from toys import QUICK, field, line, plain, quick, stepped

import stochcont_lab as scl
from stochcont_lab.models import SwiftHohenberg

NAME = '=<b>"ρ", $\\frac{$</b>'


def results(diagram):
    return plain(list(diagram.branches.values())), diagram.overview.to_numpy().tolist(), diagram.notes


@pytest.fixture(scope="module")
def whole():
    return diagrams.crossing().run(progress=False)


@pytest.fixture
def copy(whole, tmp_path):
    whole.save(tmp_path / "copy.h5")
    return scl.load(tmp_path / "copy.h5", whole.model)


def test_a_diagram_that_is_loaded_again_and_again_ends_as_an_unbroken_one(whole, tmp_path):
    assert whole.overview.how.tolist() == ["start", "other way", "switch", "switch"]
    diagram, loads = diagrams.crossing(checkpoint=tmp_path / "a.h5"), 0
    while [event for _, event in zip(range(17), diagram.events(), strict=False)]:
        diagram.save(tmp_path / "b.h5")
        diagram, loads = scl.load(tmp_path / "b.h5", diagram.model), loads + 1
    assert loads > 4
    assert results(diagram) == results(whole)


def test_a_diagram_that_is_killed_resumes_in_a_new_process(whole, tmp_path):
    script = f"""
import os, sys
sys.path.insert(0, {str(Path(diagrams.__file__).parent)!r})
import diagrams
diagram = diagrams.crossing(checkpoint=sys.argv[1], resume=True)
for event in diagram.events():
    if diagram.active == "branch 3" and len(diagram.runs["branch 3"].branch) == 2:
        os._exit(9)
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.h5"]).returncode == 9
    assert scl.load(tmp_path / "a.h5").overview.points.tolist()[2:] == [2]
    with pytest.raises(FileExistsError, match="resume=True"):
        diagrams.crossing(checkpoint=tmp_path / "a.h5")
    with pytest.raises(ValueError, match="began with seed"):
        diagrams.crossing(checkpoint=tmp_path / "a.h5", resume=True, seed=99)
    stale = scl.load(tmp_path / "a.h5", whole.model)
    assert results(diagrams.crossing(checkpoint=tmp_path / "a.h5", resume=True).run(progress=False)) == results(whole)
    with pytest.raises(FileExistsError, match="another copy"):
        stale.run(progress=False)
    assert results(scl.load(tmp_path / "a.h5")) == results(whole)


def test_edits_are_checkpointed_and_a_removed_branch_stays_away(copy, tmp_path):
    copy.checkpoint = tmp_path / "a.h5"
    copy.rename("branch 3", NAME)
    copy.hide("branch 1")
    removed = copy.remove("branch 4")
    copy.runs[NAME].rewind(2)
    copy.runs[NAME].step()
    loaded = scl.load(tmp_path / "a.h5", copy.model, checkpoint=False)
    assert (results(loaded), loaded.hidden) == (results(copy), ("branch 1",))
    assert list(loaded.run(progress=False).runs) == ["branch 1", "branch 2", NAME]
    assert copy.add(removed) == "branch 4"
    assert copy.overview.parent.tolist() == ["", *["branch 1"] * 3]


def test_runs_made_by_hand_are_related_and_completed_without_doubles(whole):
    first = whole.runs["branch 1"]
    diagram = scl.Diagram.of({"flat": first, "up": first.switch(0)}).run(progress=False)
    assert diagram.overview[["branch", "how", "parent"]].to_numpy().tolist() == [
        ["flat", "start", ""],
        ["up", "switch", "flat"],
        ["branch 3", "other way", "flat"],
        ["branch 4", "switch", "flat"],
    ]


def test_runs_of_several_models_share_a_file(tmp_path):
    runs = {"line": quick(line()), "field": quick(field()), "SH": scl.Continuation(SwiftHohenberg(), 0.5, (0.1, 1))}
    stepped(runs["field"], 1)
    scl.Diagram.of(runs).save(tmp_path / "a.h5")
    loaded = scl.load(tmp_path / "a.h5", {name: runs[name].model for name in ("line", "field")})
    assert [run.model for run in loaded.runs.values()] == [run.model for run in runs.values()]
    assert plain(loaded.runs["field"].step()) == plain(runs["field"].step())


def test_a_run_and_a_diagram_do_not_resume_each_other(whole, tmp_path):
    whole.save(tmp_path / "diagram.h5")
    quick().save(tmp_path / "run.h5")
    with pytest.raises(ValueError, match="holds a diagram"):
        quick(checkpoint=tmp_path / "diagram.h5", resume=True)
    with pytest.raises(ValueError, match="holds one run"):
        diagrams.crossing(checkpoint=tmp_path / "run.h5", resume=True)


def test_exports_hold_all_branches_and_names_stay_text(copy, tmp_path):
    plt = pytest.importorskip("matplotlib.pyplot")
    copy.rename("branch 3", NAME)
    copy.hide("branch 1")
    copy.to_csv(tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert table.branch.unique().tolist() == ["branch 1", "branch 2", f"'{NAME}", "branch 4"]
    assert table.p.tolist() == pytest.approx(copy.to_frame().p.tolist())
    assert '<b>"' not in copy._repr_html_() and "branch 4" in copy._repr_html_()
    figure, (left, right) = plt.subplots(1, 2)
    assert copy.save_figure(tmp_path / "a.png", ax=right, component=lambda x: 10 * x, dpi=40) is right
    legend = [text.get_text() for text in right.get_legend().get_texts()]
    assert legend[:3] == ["branch 2", NAME.replace("$", r"\$"), "branch 4"]
    assert (right.get_ylim()[1] > 9, left.has_data()) == (True, False)
    plt.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": -1}, "depth"),
        ({"search": [2.0]}, "within bounds"),
        ({"search": 10**9}, "up to 1000"),
        ({"search": [0.0] * 1001}, "up to 1000"),
        ({"start": []}, "empty"),
        ({"start": [(0, 0), (2, 0)]}, "outside bounds"),
        ({"start": [(0, 0), (0.5, 0)], "heading": (1, 1)}, "one start"),
        ({"resume": True}, "needs checkpoint"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        scl.Diagram(line(), **QUICK | options)


def test_bad_names_are_refused(copy):
    for name, new, message in [
        ("nope", "a", "'branch 1'"),
        ("branch 1", "branch 2", "already"),
        ("branch 1", " ", "text"),
    ]:
        with pytest.raises(ValueError, match=message):
            copy.rename(name, new)
    assert len(copy.runs) == 4


def test_a_curve_keeps_its_cusp_in_a_diagram_and_in_its_exports(tmp_path):
    family = families.cusp(0.005, True, [])
    run = scl.Continuation(family(0.3), (0, -0.55), (-0.1, 0.1), ds=0.1, seed=1)
    next(event for event in run.events() if isinstance(event, scl.SpecialPoint))
    curve = run.follow(0, family, q=0.3, bounds=(-0.3, 0.3))
    diagram = scl.Diagram.of({"folds": curve, "first": run})
    pd.testing.assert_frame_equal(curve.run(progress=False).special_points, diagram.branches["folds"].special_points)
    (cusp,) = diagram.special_points.query("kind == 'cusp'").itertuples()
    assert (cusp.p, cusp.q) == pytest.approx((0, 0), abs=0.03)
    diagram.save(tmp_path / "both.h5")
    diagram.save_html(tmp_path / "both.html")
    assert "cusp" in scl.load(tmp_path / "both.h5").save_figure(tmp_path / "both.svg").get_legend_handles_labels()[1]
