"""Oscillations past a Hopf point, against exact cycles. benchmarks/cycles.py has the defaults and many seeds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oscillators import hopf
from systems import sde
from toys import finished, plain, stepped

import stochcont_lab as scl
from stochcont_lab._estimation import laps
from stochcont_lab._methods.cycles import shooting
from stochcont_lab._results.envelope import lines
from stochcont_lab._results.vertical import Vertical


def born(model, bounds=(-0.4, 0.2), x=(0.0, 0.0), **options):
    """Return a run that has just passed its Hopf point."""
    run = scl.Continuation(
        model, bounds[0] if x is None else (bounds[0], x), bounds, **{"ds": 0.08, "seed": 4} | options
    )
    assert next(event for event in run.events() if isinstance(event, scl.SpecialPoint)).kind == "hopf"
    return run


@pytest.fixture(scope="module")
def parent():
    return born(hopf())


@pytest.fixture(scope="module")
def subcritical(parent):
    return parent.switch(0).run(progress=False)


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_the_first_cycle_lies_within_its_error_although_its_root_is_at_the_edge_of_a_cloud(seed):
    first = born(hopf(), seed=seed).switch(0).step()
    r = first.cycle.x_max[0]
    assert first.p == pytest.approx(r**4 - r**2, abs=4 * first.p_se)


def test_a_first_newton_step_is_not_taken_for_a_cycle(parent, monkeypatch):
    monkeypatch.setattr(shooting, "_REACH", 0)  # Newton's method now gives up after one step, so shooting must fail
    cycles = parent.switch(0).run(progress=False)
    assert {*cycles.to_frame().source} == {"simulation"}


def test_an_unstable_cycle_is_followed_round_its_fold(subcritical):
    frame = subcritical.to_frame()
    r = frame.x_0_max
    assert {*frame.status, *frame.source} == {"ok", "shooting"}
    assert np.abs(frame.p - (r**4 - r**2)).max() < 0.004
    assert np.abs(frame.x_1_min + r).max() < 0.004
    assert frame.period.tolist() == pytest.approx((2 * np.pi / (1 + r**2 / 2)).tolist(), rel=0.003)
    assert not (frame.stability == np.where(r**2 < 0.5, "stable", "unstable")).any()
    assert (frame.stability != "undetermined").mean() > 0.8
    (fold,) = subcritical.specials
    assert (fold.kind, fold.p, subcritical.stop_reason) == ("fold", pytest.approx(-0.25, abs=0.004), "bound")


def test_growth_rates_are_floquet_exponents_and_the_loop_is_the_cycle(subcritical):
    point = min(subcritical, key=lambda q: abs(q.cycle.x_max[0] - 0.5))
    r = np.hypot(*point.x)
    assert point.growth_rates == pytest.approx([2 * r**2 - 4 * r**4], abs=0.03)
    assert np.hypot(*point.cycle.loop.T) == pytest.approx(r, abs=0.01)


def test_a_cycle_is_drawn_as_its_envelope(subcritical, parent, tmp_path):
    pytest.importorskip("matplotlib")
    low, high = subcritical.save_figure(tmp_path / "a.png", parent, dpi=40).get_ylim()
    assert low < -1 < 1 < high


@pytest.mark.parametrize("lifted", [True, False])
def test_a_cycle_pauses_tunes_rewinds_and_resumes_with_the_same_numbers(parent, lifted, tmp_path):
    run = parent.switch(0)
    if not lifted:
        options = {"method": "envelope", "heading": (0, (1, 0)), "tau": 0.13, "ds": 0.2, "seed": 1}
        run = scl.Continuation(hopf(lifted=False), (0, (0, 0)), (-0.1, 1), **options)
    run.checkpoint = tmp_path / "cycle.h5"
    stepped(run, 2).tune(M=6, max_points=4)
    stepped(run, 1).rewind(1)
    next(run.events())
    run.save(tmp_path / "cycle.h5")
    loaded = scl.load(tmp_path / "cycle.h5", run.model, checkpoint=False)
    assert finished(loaded) == finished(run) == finished(run.replay()) == plain(scl.load(run.checkpoint).branch)
    assert run.branch[-1].M == 6


def test_without_a_lifting_plain_simulation_gives_the_stable_cycle():
    run = born(hopf(0.01, subcritical=False, lifted=False), (-0.3, 0.5), None, ds=0.15)
    branch = run.switch(0).run(progress=False)
    assert [edge.origin for edge in lines(branch, Vertical("u", 0))] == [branch.origin] * 2
    frame = branch.to_frame().query("p > 0.1")
    assert {*frame.source, *frame.stability, *frame.status} == {"simulation", "stable", "ok"}
    assert frame.x_0_max.tolist() == pytest.approx(np.sqrt(frame.p).tolist(), rel=0.03)
    assert frame.period.tolist() == pytest.approx((2 * np.pi / (1 + frame.p / 2)).tolist(), rel=0.01)
    assert frame.multiplier.isna().all() and frame.p.max() == 0.5


def test_where_noise_drowns_the_phase_plain_simulation_takes_over():
    frame = born(hopf(0.05, subcritical=False), (-0.6, 1), ds=0.15).switch(0).run(progress=False).to_frame()
    assert {*frame.source} == {"simulation"}
    assert frame.x_0_max.iloc[-1] == pytest.approx(1, abs=0.05)


def test_a_diagram_follows_a_cycle_between_two_hopf_points_once_and_keeps_a_conserved_total():
    def drift(x, p):
        u, v, _ = x.T
        growth = 0.25 - p * p - u * u - v * v
        return np.column_stack([growth * u - v, growth * v + u, v - growth * u])

    plain_model = sde(drift, 0.0, dt=0.3)
    diagram = scl.Diagram(plain_model, (-0.8, (0, 0, 1)), (-0.8, 0.8), cycles=True, ds=0.1, seed=1).run(progress=False)
    assert diagram.overview.stop_reason.tolist() == ["bound", "hopf"]
    cycle = diagram.to_frame().query("branch == 'branch 2'")
    assert np.hypot(cycle.p, cycle.x_0_max).tolist() == pytest.approx([0.5] * len(cycle), abs=0.01)
    assert (cycle.x_2_min + cycle.x_0_max).tolist() == pytest.approx([1] * len(cycle), abs=0.005)


def test_cycles_start_only_at_a_hopf_point():
    with pytest.raises(ValueError, match="starts at a Hopf point"):
        scl.Continuation(hopf(), (0.1, (0.3, 0.0)), (0, 1), method="cycles")


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(30, 90), st.floats(0.05, 1), st.floats(-0.3, 0.3))
def test_laps_of_an_ellipse(period, width, phase):
    angle = 2 * np.pi * np.arange(round(1.4 * period))[:, None] / period + phase
    series = np.stack([np.cos(angle), width * np.sin(angle)], axis=-1)
    end = laps.returns(series, np.array([1.0, 0]), np.array([0, 1.0]), np.zeros(1))
    assert end == pytest.approx(period * (1 - phase / (2 * np.pi)), rel=1e-4)
    assert laps.summits(series, end - period * 0.9, end)[1, 0] == pytest.approx([1, width], rel=1e-3)


def test_a_cycle_that_runs_into_a_saddle_ends_with_an_infinite_period():
    """The normal form of Bogdanov and Takens has a homoclinic orbit near p = −0.36."""
    model = sde(lambda x, p: np.column_stack([x[:, 1], x[:, 0] ** 2 - 0.25 + (p - x[:, 0]) * x[:, 1]]), 0.001, dt=0.1)
    with np.errstate(all="ignore"):
        branch = born(model, (-0.6, 0.3), (-0.5, 0.0), ds=0.06).switch(0).run(progress=False)
    assert (branch.stop_reason, branch[-1].p) == ("infinite period", pytest.approx(-0.38, abs=0.02))
