"""A curve is a run like any other: it is paused, tuned, rewound, saved, drawn and added to a diagram."""

import functools
from concurrent.futures import ThreadPoolExecutor

import families
import numpy as np
import pandas as pd
import pytest

import stochcont_lab as scl
from stochcont_lab.models import Network

WILHELM = "Y => 2 X; k1*Y\n 2 X => X + Y; X^2\n X + Y => Y; X*Y\n X => ; k4*X\n X=6; Y=4.5; k1=8; k4=1.5"
BOTH = pytest.mark.parametrize("lift", [True, False], ids=["settled", "steered"])


@functools.cache
def found(lift):
    """Return the cusp's family, and a run that has just passed its fold at q = 1."""
    family = families.cusp(0.005, lift)
    run = scl.Continuation(family(1.0), (0.1, -0.94) if lift else 0.1, (-1, 1), seed=3)
    while not run.branch.specials:
        run.step()
    return family, run


def short(lift, **options):
    family, run = found(lift)
    return run.follow(0, family, q=1.0, bounds=(0.97, 1.02), parameter="T", ds=0.4, **options)


@functools.cache
def finished(lift):
    curve = short(lift)
    curve.run(False)
    return curve


def same(first, second):
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), check_exact=True)


@BOTH
def test_from_inside_the_bounds_it_goes_to_both_of_them(lift):
    frame = finished(lift).to_frame()
    assert list(frame.columns[:5]) == ["q", "p", "p_se", "q_se", "x"]
    assert frame.q[0] == 1 and frame.groupby("leg").q.last().tolist() == [1.02, 0.97]
    assert np.abs(families.cusp_deviations(frame)).max() < 4
    assert finished(lift).branch.stop_reason == "bound"
    assert [point.q for point in finished(lift).branch.along] == sorted(frame.q)


def test_a_direction_gives_one_leg_and_wider_bounds_reopen_both():
    assert short(True, direction=-1).run(False).to_frame().q.max() == 1
    curve = finished(True).replay()
    curve.run(False)
    curve.tune(bounds=(0.95, 1.04))
    assert curve.run(False).to_frame().groupby("leg").q.last().tolist() == [1.04, 0.95]


@BOTH
def test_paused_tuned_rewound_and_resumed_it_gives_the_same_numbers(lift, tmp_path):
    curve = short(lift)
    curve.step(), curve.step()
    curve.rewind(1)
    next(event for event in curve.events() if isinstance(event, scl.Fit))
    curve.tune(M=24)
    curve.save(tmp_path / "curve.h5")
    curve.run(False)
    resumed = scl.load(tmp_path / "curve.h5", found(lift)[0])
    with ThreadPoolExecutor(2) as resumed.executor:
        resumed.run(False)
    same(resumed, curve)
    assert curve.to_frame().M.iloc[-1] == 24 and curve.to_frame().p[1] != finished(lift).to_frame().p[1]
    if lift:
        same(curve.replay().run(False), curve)


def test_without_its_family_a_file_is_read_but_cannot_go_on(tmp_path):
    curve = short(True, checkpoint=tmp_path / "curve.h5")
    point = curve.step()
    assert (point.q, point.leg) == (1.0, 0) and point is curve.branch[0]
    loaded = scl.load(tmp_path / "curve.h5", checkpoint=False)
    same(loaded, curve)
    with pytest.raises(RuntimeError, match=r"load\(path, family\)"):
        loaded.step()
    with pytest.raises(TypeError, match="family must be a function"):
        scl.load(tmp_path / "curve.h5", found(True)[1].model)
    with pytest.warns(UserWarning, match="may not be the model"):
        scl.load(tmp_path / "curve.h5", families.cusp(0.3))
    same(short(True, checkpoint=tmp_path / "curve.h5", resume=True).run(False), finished(True))


def test_a_diagram_keeps_its_curves(tmp_path):
    (family, run), curve = found(True), short(True)
    curve.step()
    scl.Diagram.of({"branch": run.replay(), "fold": curve}).save(tmp_path / "all.h5")
    diagram = scl.load(tmp_path / "all.h5", run.model, family=family)
    same(diagram.runs["fold"].run(False), finished(True))
    assert diagram.to_frame().query("branch == 'fold'").q.notna().all()
    assert diagram.save_figure(tmp_path / "all.png").get_ylabel() == "x"


def test_exports_show_the_plane_of_p_and_q(tmp_path):
    branch = finished(True).branch
    branch.to_csv(tmp_path / "curve.csv")
    table = pd.read_csv(tmp_path / "curve.csv")
    assert np.allclose(table.p, branch.to_frame().p) and set(table.q_label) == {"T"}
    axes = branch.save_figure(tmp_path / "curve.pdf")
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("p", "T")
    assert axes.patches[0].get_path().contains_point((branch[0].p + branch[0].p_se, branch[0].q))
    assert not axes.patches[0].get_path().contains_point((branch[0].p + 3 * branch[0].p_se, branch[0].q))
    assert "Curve of a fold, in p and T" in finished(True)._repr_html_() and "<th>T</th>" in branch._repr_html_()
    with pytest.raises(ValueError, match="figure of their own"):
        branch.save_figure(tmp_path / "both.pdf", found(True)[1])


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"k": 1}, IndexError, "no special point 1"),
        ({"family": families.cusp()(1.0)}, TypeError, "family must be a function"),
        ({"family": lambda q: q}, TypeError, "family must return a model"),
        ({"family": lambda q: 1 / 0}, scl.ModelError, "family raised ZeroDivisionError"),
        ({"family": families.cusp(lift=False)}, ValueError, "need a lift"),
        ({"q": 3.0}, ValueError, "q=3 is outside bounds"),
        ({"q": None}, TypeError, "second parameter"),
        ({"bounds": (2, 0)}, ValueError, "low < high"),
        ({"p_bounds": (-1, 0)}, ValueError, "hold the special point"),
        ({"M": 1}, ValueError, "n_fit × M must be at least"),
        ({"heading": (1, 1)}, ValueError, "option of follow"),
    ],
)
def test_bad_arguments_are_named(changes, error, words):
    family, run = found(True)
    with pytest.raises(error, match=words):
        run.follow(**{"k": 0, "family": family, "q": 1.0, "bounds": (0, 2)} | changes)


def test_a_family_that_is_not_the_runs_is_told_so():
    family, run = found(True)
    branch = run.follow(0, family, q=-0.5, bounds=(-1, 0)).run(False)
    assert not len(branch) and branch.stop_reason == "no root" and "must be the one" in branch.stop_reason.advice


def test_a_networks_family_is_rebuilt_from_the_file(tmp_path):
    network = Network.from_antimony(WILHELM, "k1", size=100)
    run = scl.Continuation(network, (6.3, (3.85, 2.35)), (4, 10), direction=-1, seed=1)
    while not run.branch.specials:
        run.step()
    curve = run.follow(0, network.family("k4"), bounds=(1.49, 1.5), ds=2, tol=0.05)
    curve.step()
    curve.save(tmp_path / "curve.h5")
    same(scl.load(tmp_path / "curve.h5").run(False), curve.run(False))
    assert curve.branch.second == "k4" and curve.branch[-1].p == pytest.approx(4 * 1.49, rel=0.03)
