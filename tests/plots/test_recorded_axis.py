"""A recorded quantity on the vertical axis, in every kind of figure."""

import numpy as np
import oscillators
import pytest
import systems
from toys import stepped

import stochcont_lab as scl
from stochcont_lab import plots

NAME = "<img src=x> $$rate$$"


@pytest.fixture(scope="module")
def run():
    model = systems.cusp()
    record = {NAME: lambda x: 10 + 2 * x, "nowhere": lambda x: x * np.nan}
    model = scl.FunctionModel(model.lift, model.evolve, model.restrict, vectorized=True, record=record)
    (run := scl.Continuation(model, (-1, -1.3), (-1, 1), ds=0.1, seed=1)).run(False)
    return run


def data(figure, name):
    return figure.select_one({"name": name}).data


def test_points_errors_and_folds_are_drawn_at_the_recorded_height(run):
    frame, figure = run.to_frame(), plots.diagram(run, component=NAME, overlays={"table": run.to_frame()})
    np.testing.assert_array_equal(data(figure, "points")["x"], frame[NAME])
    np.testing.assert_array_equal(data(figure, "overlay_points")["x"], frame[NAME])
    np.testing.assert_allclose(data(figure, "errors")["x1"][::2], frame[NAME] + frame[f"{NAME}_se"])
    np.testing.assert_allclose(data(figure, "special_points")["x"], 10 + 2 * run.branch.special_points.x, atol=0.02)


def test_files_keep_its_name_as_text(run, tmp_path):
    axes = scl.Diagram.of(run).save_figure(tmp_path / "figure.svg", component=NAME)
    assert 7 < axes.get_ylim()[0] < axes.get_ylim()[1] < 13 and "rate" in axes.get_ylabel()
    run.branch.save_html(tmp_path / "page.html", component=NAME)
    assert "<img src=x" not in (tmp_path / "page.html").read_text(encoding="utf-8") + run.branch._repr_html_()


def test_one_without_values_draws_nothing_and_an_unknown_one_is_refused(run, tmp_path):
    assert not len(data(plots.diagram(run, component="nowhere"), "special_points")["x"])
    run.branch.save_figure(tmp_path / "figure.png", component="nowhere", dpi=30)
    with pytest.raises(ValueError, match="nowhere"):
        plots.diagram(run, component="energy")


def test_a_cycle_is_one_line_and_a_curve_is_drawn_against_p(run, tmp_path):
    model = oscillators.hopf(subcritical=False)
    record = {"square": lambda z: z[:, 0] ** 2}
    model = scl.FunctionModel(model.lift, model.evolve, model.restrict, vectorized=True, record=record)
    (rest := scl.Continuation(model, (-0.1, (0.0, 0.0)), (-0.2, 0.2), n_fit=8, M_max=8, ds=0.15, seed=1)).run(False)
    curve = run.follow(0, lambda q: run.model, q=1, bounds=(0.1, 100), log_q=True)
    for result, name in ((stepped(rest.switch(0), 2), "square"), (stepped(curve, 2), NAME)):
        figure = plots.diagram(result, component=name)
        assert sorted(data(figure, "points")["x"]) == sorted(result.to_frame()[name])
        assert result.branch.save_figure(tmp_path / "figure.svg", component=name).get_yscale() == "linear"
