"""The dashboard shows what was spent, lets the budget be raised, and draws what was recorded."""

import numpy as np
import pytest
from lab_runs import control, drawn, parabola, press, relaxing, text

import stochcont_lab as scl

BUDGET, AXIS = "The most calls", "on its vertical axis"


@pytest.mark.parametrize("whole", [False, True], ids=["run", "diagram"])
def test_the_budget_is_raised_after_a_stop(whole):
    source = scl.Diagram(relaxing(), (0, 0), (-1, 1), ds=0.2, seed=1, budget=1500) if whole else parabola(budget=300)
    press(lab := scl.Lab(source), "Run")
    budget = int(control(lab, BUDGET).value)
    assert f"{source.cost.calls:,} calls, {budget - source.cost.calls:,} left" in text(lab) and "Stopped" in text(lab)
    control(lab, BUDGET).value = "-5"
    assert "budget must be a whole number" in text(lab) and control(lab, BUDGET).value == str(budget)
    control(lab, BUDGET).value = "1,000,000"
    press(lab, "Run")
    assert {run.branch.stop_reason for run in lab.runs} == {"bound"}
    assert f"{10**6 - source.cost.calls:,} left" in text(lab)
    control(lab, BUDGET).value = ""
    assert " left" not in text(lab)


def test_a_record_is_chosen_as_the_vertical_axis():
    run = parabola(relaxing(record={"<b>rate": lambda x: 5 + x}))
    lab = scl.Lab(run, overlays={"exact": np.square})
    press(lab, "Step")
    control(lab, AXIS).label = "<b>rate"
    press(lab, "One fit", "Run")
    np.testing.assert_array_equal(drawn(lab), run.to_frame()["<b>rate"])
    assert not lab._workspace.traces()
    lab._workspace.choose(lab._workspace.active, 0)
    lab._refresh()
    assert "&lt;b&gt;rate = 5.0" in text(lab) or "&lt;b&gt;rate = 4.9" in text(lab)
    control(lab, AXIS).label = "x"
    assert len(lab._workspace.traces()) == 1
