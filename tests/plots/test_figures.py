import base64
import json
import math
import re
from xml.etree import ElementTree

import lab_runs
import made_up
import numpy as np
import pandas as pd
import pytest
from bokeh.models import LinearColorMapper

from stochcont_lab import Diagram, Snapshot, plots
from stochcont_lab.plots._labels import offsets
from stochcont_lab.plots._pane import BokehPane
from stochcont_lab.plots._still import Still


def data(figure, name):
    return figure.select_one({"name": name}).data


@pytest.mark.parametrize("length", [25, 300])
def test_the_diagram_holds_the_points_their_errors_and_the_folds(length):
    branch = made_up.s_curve(length)
    figure, frame = plots.diagram(branch), branch.to_frame()
    for column in ("p", "x", "p_se", "x_se", "tau", "stability"):
        assert list(data(figure, "points")[column]) == frame[column].tolist()
    errors = data(figure, "errors")
    assert errors["x1"][::2] == pytest.approx(frame.x + frame.x_se)
    assert errors["p0"][1::2] == pytest.approx(frame.p - frame.p_se)
    assert data(figure, "special_points")["p"] == branch.special_points.p.tolist()
    assert data(figure, "flags")["p"] == [branch[3].p]
    assert data(figure, "key")["label"] == ["stable", "unstable", "undetermined", "flagged"]
    assert figure.legend[0] in figure.right
    assert "try a larger τ or M" in data(figure, "points")["status"][3]


def test_stability_is_told_by_shape_when_colour_tells_the_branch():
    figure = plots.diagram(made_up.s_curve(), made_up.s_curve(9), labels=["fine", "coarse"])
    points = pd.DataFrame(data(figure, "points"))
    assert len(points[["label", "colour"]].drop_duplicates()) == points.colour.nunique() == 2
    assert len(points[["stability", "marker"]].drop_duplicates()) == points.marker.nunique() == 3
    assert data(figure, "lines")["dash"][:5] == ["solid", "dotted", "dashed", "dotted", "solid"]


def test_special_points_at_one_place_share_a_label():
    specials = data(plots.diagram(made_up.s_curve(), made_up.s_curve(9)), "special_points")
    assert specials["kind"] == ["fold"] * 4
    assert specials["text"] == ["fold", "fold", "", ""]


@pytest.mark.parametrize("seed", range(5))
def test_labels_cover_neither_each_other_nor_a_star(seed):
    spots = np.random.default_rng(seed).uniform(0.4, 0.6, (8, 2))
    names = ["fold", "branch point", "Hopf", "period doubling"] * 2
    ways = offsets(spots, names, np.array([[0.0, 0.0], [1.0, 1.0]]))
    pixels = spots * (360, 220)
    boxes = [(at + way, (3 * len(name), 6)) for at, way, name in zip(pixels, ways, names, strict=True) if way]
    assert len(boxes) >= 3
    for i, (middle, half) in enumerate(boxes):
        for other, reach in [*boxes[:i], *((at, (3, 3)) for at in pixels)]:
            assert np.any(np.abs(middle - other) >= np.add(half, reach))


def test_a_tooltip_gives_no_error_where_there_is_none():
    run = lab_runs.parabola()
    run.step()
    points = data(plots.diagram(run), "points")
    assert (points["p_text"], "±" in points["x_text"][0]) == (["0"], True)


def test_the_still_picture_is_well_formed_and_its_labels_stay_text():
    branch = made_up.s_curve(parameter="</text><script>\x01", observables=("ρ & σ",))
    html = Still([plots.diagram(branch, labels=["<b>"]), plots.cloud(made_up.fit())], "<i>").html
    (encoded,) = re.findall('base64,([^"]+)', html)
    picture = ElementTree.fromstring(base64.b64decode(encoded))
    assert {"</text><script>", "ρ & σ", "<b>", "★", "0", "-0.5"} <= {part.text for part in picture}
    stable = sum(point.stability == "stable" for point in branch)
    hollow = [path for path in picture.findall("{*}path") if path.get("fill") == "none" and "m" in path.get("d")]
    assert (len(picture.findall("{*}circle")), len(hollow)) == (stable, len(branch) - stable)
    assert "<i>" not in html


def test_a_function_of_x_can_be_on_the_vertical_axis():
    branch = made_up.s_curve(observables=("a", "b"))
    x = branch.to_frame().x_0
    figure = plots.diagram(branch, component="norm", overlays=lambda p: (3, 4))
    assert data(figure, "points")["x"] == pytest.approx(5**0.5 * x.abs())
    assert (figure.yaxis.axis_label, set(data(figure, "overlay_curves")["x"][0])) == ("‖x‖", {5})
    figure = plots.diagram(branch, component=lambda x: x[1] - x[0])
    assert data(figure, "points")["x"] == pytest.approx(x)
    assert data(figure, "special_points")["x"] == pytest.approx([-0.577, 0.577])


def test_a_component_has_its_own_label_and_numbers():
    branch = made_up.s_curve(parameter="$$T$$", observables=("a", "b"))
    figure = plots.diagram(branch, component=1, overlays=lambda p: (p, 2 * p))
    assert data(figure, "points")["x"] == branch.to_frame().x_1.tolist()
    assert figure.yaxis.axis_label == "b"
    assert "$$" not in figure.xaxis.axis_label
    assert figure.xaxis.axis_label.replace("\u200b", "") == "$$T$$"
    curves = data(figure, "overlay_curves")
    assert curves["x"][0] == pytest.approx(2 * np.array(curves["p"][0]))


@pytest.mark.parametrize("root", [math.sqrt, np.sqrt, lambda p: p**0.5])
def test_a_function_leaves_a_gap_where_it_is_undefined(root):
    curves = data(plots.diagram(made_up.s_curve(), overlays={"root": root}), "overlay_curves")
    p, x = np.array(curves["p"][0]), np.array(curves["x"][0])
    assert np.isnan(x[p < 0]).all()
    assert x[p > 0] == pytest.approx(np.sqrt(p[p > 0]))


def test_tables_are_markers_and_pairs_are_lines():
    overlays = {
        "named": pd.DataFrame({"x_se": [0.5], "x": [2.0], "p": [1.0]}),
        "unnamed": pd.DataFrame({"note": ["a"], "T": [3], "m": [4]}),
        "pair": ([0, 1], [5, 6]),
    }
    figure = plots.diagram(made_up.s_curve(), overlays=overlays)
    marks = data(figure, "overlay_points")
    assert (marks["p"], marks["x"], marks["low"]) == ([1, 3], [2, 4], [1.5, 4])
    assert data(figure, "overlay_curves")["x"] == [[5, 6]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"component": 1}, "component must be below 1"),
        ({"labels": ["a", "b"]}, "2 names for 1"),
        ({"overlays": {"odd": 3}}, "overlay 'odd' must be"),
        ({"overlays": ([1, 2], [1])}, "one x for each p"),
        ({"overlays": pd.DataFrame({"p": [1]})}, "needs numeric columns"),
        ({"overlays": lambda p: 1 / 0}, "undefined"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plots.diagram(made_up.s_curve(), **options)


@pytest.mark.parametrize("draw", [plots.diagram, plots.cloud, plots.snapshot, plots.settings, plots.show])
def test_a_wrong_kind_of_object_is_refused(draw):
    with pytest.raises(TypeError, match="not str"):
        draw("branch")


def test_the_cloud_has_its_line_root_and_bar():
    fit = made_up.fit(theta=-2.0, root=0.01, delta=0.004)
    figure = plots.cloud(fit)
    assert data(figure, "cloud_points")["g"] == fit.g.tolist()
    assert data(figure, "cloud_fit")["g"] == pytest.approx([0.12, -0.08])
    assert ("|μ| = 0.37" in figure.title.text, "σ: ±0.05" in figure.xaxis.axis_label) == (True, True)
    bar = data(figure, "cloud_root")
    assert bar["low"] + bar["root"] + bar["high"] == pytest.approx([0.006, 0.01, 0.014])
    assert data(plots.cloud(made_up.fit(root=40.0)), "cloud_root")["root"] == []


def test_snapshots_of_each_kind():
    field = np.array([[-1.0, 3.0], [np.nan, 0.0]])
    figure = plots.snapshot(Snapshot(image=field))
    np.testing.assert_array_equal(data(figure, "snapshot_image")["image"][0], field)
    colours = figure.select_one(LinearColorMapper)
    assert (colours.low, colours.high) == (-3, 3)

    figure = plots.snapshot(Snapshot(image=field, profile=np.array([0.0, 10.0]), fitted=np.array([1.0, 9.0])))
    assert data(figure, "snapshot_fitted")["v"].tolist() == [1, 9]
    assert data(figure, "snapshot_image")["dh"] == [12]

    assert sum(data(plots.snapshot(Snapshot(values=np.full(7, 2.5))), "snapshot_bars")["count"]) == 7


def test_the_strip_has_bands_and_marks_that_follow_a_rewind():
    run = lab_runs.parabola(tol=0.01, theta_target=0.5)
    run.step()
    run.tune(tau=3)
    for _ in range(3):
        run.step()
    run.tune(M=8)
    run.step()
    run.rewind(3)
    run.step()
    strip = plots.settings(run)
    assert data(strip, "settings")["tau"] == [2, 3, 3]
    assert data(strip, "interventions") == {"row": [0.5, 1.5], "text": ["τ = 3", "M = 8; rewound 3"]}
    assert (data(strip, "theta_band")["low"], data(strip, "delta_band")["high"]) == ([0.4], [0.01])
    assert data(plots.settings(run.branch), "theta_band")["low"] == []


def test_a_shown_figure_can_be_shown_again(capsys):
    figure = plots.diagram(lab_runs.parabola())
    plots.show(figure)
    plots.show(figure)
    assert len(capsys.readouterr().out) < 200


def test_the_pane_keeps_only_the_latest_state():
    figure = plots.diagram(made_up.s_curve())
    pane, sizes = BokehPane([figure]), []
    for count in range(100, 120):
        with pane.frame():
            figure.title.text = str(count)
        sizes.append(len(pane.get_state()))
    assert len(set(sizes)) == 1
    (slot,) = pane.get_state()["_frames"]
    assert json.loads(pane.get_state()[slot]["event"])["new"] == "119"
    pane.close()


def test_both_ways_from_a_start_are_one_curve_that_needs_no_name(tmp_path):
    pytest.importorskip("matplotlib")
    diagram = Diagram.of(lab_runs.parabola(max_points=3)).run(progress=False)
    figure, axes = plots.diagram(diagram), diagram.save_figure(tmp_path / "curve.svg")
    assert (len(diagram.runs), len(set(data(figure, "points")["colour"]))) == (2, 1)
    assert data(figure, "key")["label"] == [text.get_text() for text in axes.get_legend().get_texts()] == ["stable"]
    assert len({line.get_color() for line in axes.lines}) == 1
