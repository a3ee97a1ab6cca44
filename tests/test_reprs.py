import math
import subprocess
import sys

import lab_runs
import made_up
import pytest
from bs4 import BeautifulSoup

from stochcont_lab._results.reprs import branch_html, fit_html, run_html, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.912348, 0.00031, "0.91235 ± 0.00031"),
        (2.0, 0.01, "2.000 ± 0.01"),
        (244.28, 12.0, "244 ± 12"),
        (0.0, 0.002, "0.0 ± 0.002"),
        (1.8, 0.0, "1.8"),
        (1.8, math.inf, "1.8 ± inf"),
    ],
)
def test_a_number_is_written_to_its_error(value, error, text):
    assert with_error(value, error) == text


def test_a_branch_shows_its_ends_its_folds_and_its_doubts():
    page = BeautifulSoup(branch_html(made_up.s_curve(observables=("a", "b"))), "html.parser")
    assert [row.td.text for row in page("tr")[1:]] == [*"01234⋮", "20", "21", "22", "23", "24"]
    assert page.text.count("fold: p = ") == 2
    assert "flagged: 1 blind" in page.text
    assert "bound: It reached a bound." in page.text


def test_labels_stay_text():
    run = lab_runs.parabola(lab_runs.relaxing(parameter="<script>p", observable="<img>"))
    assert "none yet" in run_html(run)
    run.step()
    for html in (run_html(run), branch_html(run.branch)):
        page = BeautifulSoup(html, "html.parser")
        assert not page(["script", "img"])
        assert "<img> against <script>p" in page.text


def test_a_fit_is_sketched_even_without_a_root():
    page = BeautifulSoup(fit_html(made_up.fit(theta=-0.93)), "html.parser")
    assert len(page("circle")) == 12
    assert "slope θ: -0.93" in page.text
    flat = made_up.fit(theta=0.0)
    object.__setattr__(flat, "root", math.inf)
    assert "nan" not in fit_html(flat)


def test_neither_bokeh_nor_widgets_are_loaded():
    code = "import sys, stochcont_lab._results.reprs; sys.exit(bool({'bokeh', 'ipywidgets'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
