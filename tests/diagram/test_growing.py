"""What a diagram finds by itself, against known diagrams. benchmarks/whole_diagrams.py has many seeds."""

from concurrent.futures import ThreadPoolExecutor

import diagrams
import numpy as np
import pytest
from diagrams import mismatches
from systems import sde, sis
from toys import line, relax

import stochcont_lab as scl

COARSE = {"ds": 0.08, "seed": 3}


def drawn(system, **options):
    arguments, expected = system()
    return scl.Diagram(**arguments | COARSE | options).run(progress=False), expected


def test_a_subcritical_pitchfork_gives_its_branch_point_and_both_folds_once():
    diagram, expected = drawn(diagrams.subcritical)
    assert mismatches(diagram, expected) == []
    frame = diagram.to_frame().query("status == 'ok'")
    assert np.abs(frame.x * (frame.p + frame.x**2 - frame.x**4)).max() < 0.005
    assert diagram.overview[["how", "parent", "stop_reason"]].to_numpy().tolist() == [
        ["start", "", "bound"],
        *[["switch", "branch 1", "bound"]] * 2,
    ]
    assert diagram.special_points.branch.tolist() == list(diagram.runs) == ["branch 1", "branch 2", "branch 3"]
    assert diagram.branches["branch 3"].origin.p == diagram.special_points.p[0]
    assert diagram.notes == ()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("size", [0.16, 0.005])
def test_a_branch_that_is_small_beside_the_scale_of_its_parent_is_found_with_its_fold(size):
    model = sde(lambda x, p: x * (p + (x / size) ** 2 - (x / size) ** 4), 0.002 * size, dt=0.1)
    diagram = scl.Diagram(model, (-0.4, 0.0), (-0.4, 0.2), **COARSE)
    folds = (event for event in diagram.events() if isinstance(event, scl.SpecialPoint) and event.kind == "fold")
    fold = next(folds)
    assert (fold.p, fold.x / size, diagram.active) == (
        pytest.approx(-0.25, abs=0.02),
        pytest.approx(0.7, abs=0.1),
        "branch 2",
    )


def test_a_transcritical_crossing_gives_both_lines_and_a_start_on_it_is_noticed():
    diagram, expected = drawn(diagrams.transcritical, start=(0.001, 0.0), tau=2.0)
    assert mismatches(diagram, expected, 0.02) == []
    ends = sorted((run.branch[-1].p, round(run.branch[-1].x, 1)) for run in diagram.runs.values())
    assert ends == [(-1, -1), (-1, 0), (1, 0), (1, 1)]


def test_a_closed_loop_is_followed_once_from_two_starts():
    diagram, expected = drawn(diagrams.loop, start=[(0.0, 1.0), (0.5, -0.9)])
    assert mismatches(diagram, expected, 0.02) == []
    assert diagram.overview.stop_reason.tolist() == ["closed loop", "joined"]
    if (points := len(diagram.runs["branch 2"].branch)) == 4:
        pytest.xfail("three points span just under the length that shows an overlap, so a fourth is measured")
    assert points <= 3


def test_depth_limits_the_switches_and_can_be_raised():
    diagram, expected = drawn(diagrams.two_pitchforks, depth=1, bounds=(-0.3, 0.8), ds=0.1)
    assert (mismatches(diagram, expected, 0.02), len(diagram.runs)) == ([], 3)
    diagram.depth = 2
    ends = {tuple(run.branch[-1].x.round(1) + 0) for run in diagram.run(progress=False).runs.values()}
    assert ends == {(0, 0), *((u, v) for u in (0.9, -0.9) for v in (0, 0.5, -0.5))}
    assert diagram.overview.depth.tolist() == [0, 1, 1, 2, 2, 2, 2]


def test_a_branch_between_two_branch_points_is_not_followed_twice():
    diagram, expected = drawn(diagrams.bubble)
    assert mismatches(diagram, expected, 0.02) == []
    ring = diagram.to_frame().query("abs(x) > 0.1 and status == 'ok'")
    way = np.sort(np.arctan2(ring.x, ring.p))
    assert np.diff(way).max() < 0.9
    assert len(ring) < 45


def test_the_search_finds_an_isola_only_on_request():
    diagram, expected = drawn(diagrams.isola, search=False)
    assert len(diagram.runs) == 1
    diagram.search = 3
    assert mismatches(diagram.run(progress=False), expected, 0.02) == []
    assert diagram.overview.how.tolist() == ["start", "search"]


def test_the_search_needs_no_lifting():
    def evolve(x, p, tau, rng):
        return relax(x, p + 3 * (x > 1.5), tau, rng)

    model = scl.FunctionModel(
        initial=lambda p, rng: 3 * (rng.random(len(p)) < 0.35), evolve=evolve, restrict=lambda x: x, vectorized=True
    )
    diagram = scl.Diagram(model, 0.0, (0, 1), search=2, ds=0.3, seed=1).run(progress=False)
    frame = diagram.to_frame()
    assert {round(offset, 1) + 0 for offset in frame.x - frame.p} == {0, 3}
    assert frame.groupby(frame.x > 1.5).p.agg(["min", "max"]).to_numpy().tolist() == [[0, 1], [0, 1]]


def test_a_threshold_on_a_limit_gives_three_half_branches():
    diagram = scl.Diagram(sis(), (2.0, 0.5), (0.5, 2), **COARSE).run(progress=False)
    assert mismatches(diagram, [("branch", 1, 0)], 0.05) == []
    extinct = diagram.to_frame().query("x == 0 and abs(p - 1) > 0.2")
    assert (extinct.p.min(), extinct.p.max()) == (0.5, 2)
    assert not ((extinct.stability == "stable") & (extinct.p > 1)).any()
    assert diagram.notes == ()


def test_two_crossings_within_one_step_of_an_unstable_branch_are_both_found():
    model = sde(lambda x, p: x * (p[:, None] - [-0.2, 0.21, 0.25]), 1e-5, dt=0.25)
    branch = scl.Continuation(model, (0.0, np.zeros(3)), (0, 0.5), ds=0.3, seed=1).run(progress=False)
    assert branch.special_points.p.tolist() == pytest.approx([0.21, 0.25], abs=0.005)
    assert [np.argmax(special.crossing) for special in branch.specials] == [2, 3]
    assert branch.to_frame().n_unstable.iloc[[0, -1]].tolist() == [1, 3]
    assert branch[-1].growth_rates == pytest.approx([0.7, 0.29, 0.25], abs=0.01)


def test_growth_rates_of_a_spiral_come_as_a_conjugate_pair():
    model = sde(lambda x, p: x @ [[-0.2, 1], [-1, -0.2]], 1e-4)
    point = scl.Continuation(model, (0.0, (0.0, 0.0)), (0, 1), seed=1).step()
    assert point.growth_rates == pytest.approx([-0.2 + 1j, -0.2 - 1j], abs=3 * point.growth_rates_se[0])
    assert point.growth_rates_se[0] < 0.05


def test_a_branch_that_fails_does_not_stop_the_others():
    def evolve(x, p, tau, rng):
        if p.max() > 0.8:
            raise RuntimeError("too hot")
        return relax(x, p, tau, rng)

    diagram = scl.Diagram(line(evolve), (0.5, 0.5), (0, 1), **COARSE).run(progress=False)
    assert diagram.overview.stop_reason.tolist() == ["model error", "bound"]
    assert "branch 1 stopped early" in repr(diagram) and "too hot" in diagram.notes[0]
    with pytest.raises(scl.ModelError, match="too hot"):
        scl.Diagram(line(evolve), (0.9, 0.9), (0, 1)).run(progress=False)


def test_a_method_that_cannot_switch_says_so(monkeypatch):
    def check(self, model, settings):
        if settings.heading is not None:
            raise ValueError("it cannot leave a branch point")

    monkeypatch.setattr(type(scl.Continuation(line(), (0, 0), (0, 1))._driver.method), "check", check)
    diagram, _ = drawn(diagrams.transcritical, start=(-1.0, 0.0))
    (note,) = diagram.notes
    assert note.startswith("The diagram cannot switch at p = ") and len(diagram.runs) == 1


def test_a_fold_just_behind_the_start_of_a_loop_is_listed_once_and_as_a_fold():
    arguments, expected = diagrams.isola()
    arguments |= {"start": (-0.444, 2.229), "search": False}
    assert not diagrams.mismatches(scl.Diagram(**arguments, seed=1).run(progress=False), expected)


@pytest.mark.parametrize("first", [0, 1])
def test_a_search_can_go_on_in_another_thread_and_leaves_the_callers_warnings_alone(first):
    diagram = scl.Diagram(line(), (0.0, 0.0), (0, 1), ds=0.5, seed=1).run(progress=False)
    diagram.search, before = 1, np.geterr()
    events = diagram.events(progress=True)
    with ThreadPoolExecutor(1) as other:
        for _ in range(first):
            next(events)
        while other.submit(next, events, None).result() and next(events, None):
            assert np.geterr() == other.submit(np.geterr).result() == before
    assert diagram.complete
