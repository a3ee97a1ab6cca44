"""CSV tables and figures for print."""

import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from made_up import s_curve
from toys import quick, stepped

LABELS = ["<script>alert(1)</script>", "ρ₀", 'a, "b"\nc', r"$\frac{$"]


def test_the_csv_holds_every_number_exactly(tmp_path):
    branch = stepped(quick(), 3).branch
    branch.to_csv(tmp_path / "la branche é.csv")
    table = pd.read_csv(tmp_path / "la branche é.csv", index_col="point", dtype=str)
    frame = branch.to_frame()
    pd.testing.assert_frame_equal(
        table[frame.columns].astype(frame.dtypes).reset_index(drop=True), frame, check_exact=True
    )


@pytest.mark.parametrize("label", [*LABELS, "=1+1", "+1", "-x", "@SUM(A1)", " =1", "\t=1"])
def test_labels_stay_text_in_the_csv(tmp_path, label):
    s_curve(parameter=label, observables=("u", label)).to_csv(tmp_path / "branch.csv")
    table = pd.read_csv(tmp_path / "branch.csv")
    assert {*table.p_label, *table.x_1_label} == {label if label in LABELS else f"'{label}"}
    assert table.p.min() < 0


@pytest.fixture
def _matplotlib():
    pytest.importorskip("matplotlib")


@pytest.mark.usefixtures("_matplotlib")
@pytest.mark.parametrize(("name", "start"), [("a.pdf", b"%PDF"), ("a.svg", b"<?xml"), ("a.PNG", b"\x89PNG")])
def test_the_type_of_figure_follows_the_name(tmp_path, name, start):
    s_curve().save_figure(tmp_path / name, dpi=60)
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.usefixtures("_matplotlib")
def test_a_figure_names_all_that_it_shows_as_plain_text(tmp_path):
    branch = s_curve(parameter=LABELS[0], observables=("u", LABELS[3]))
    overlays = {"=1+1": np.tanh, "sweep": pd.DataFrame({"p": [0, 1], "x": [0, 1], "x_se": [0.1, 0.1]})}
    branch.save_figure(tmp_path / "a.svg", branch, component=1, labels=["ρ₀", "_b"], overlays=overlays)
    texts = {element.text for element in ElementTree.parse(tmp_path / "a.svg").iterfind(".//{*}text")}
    assert {
        LABELS[0],
        LABELS[3],
        "ρ₀",
        "_b",
        *overlays,
        "stable",
        "unstable",
        "undetermined",
        "flagged",
        "fold",
    } <= texts


@pytest.mark.usefixtures("_matplotlib")
def test_a_run_without_points_can_be_exported(tmp_path):
    quick().branch.save_figure(tmp_path / "a.svg")
    quick().branch.to_csv(tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").empty


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.doc", {}, "'.pdf', '.svg', '.png'"),
        ("a.png", {"component": 1}, "component"),
        ("a.png", {"labels": ["a", "b"]}, "labels"),
        ("a.png", {"dpi": 1e7}, "memory"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, name, options, message):
    with pytest.raises(ValueError, match=message):
        s_curve().save_figure(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_without_matplotlib_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[figures\]"):
        s_curve().save_figure(tmp_path / "a.pdf")


def test_a_branch_saves_its_page(tmp_path):
    s_curve().save_html(tmp_path / "a.html", title="An S")
    assert "<title>An S</title>" in (tmp_path / "a.html").read_text(encoding="utf-8")
