"""Quantities that are recorded beside x: their values and errors under each method, and their way into tables."""

import numpy as np
import oscillators
import pandas as pd
import pytest
import systems
from toys import exchange, finished, line, quick, relax, stepped

import stochcont_lab as scl
from stochcont_lab._estimation.records import at_point


def recording(model, **record):
    """Return a vectorized ``model`` whose state is its x, with these records."""
    return scl.FunctionModel(model.lift, model.evolve, model.restrict, vectorized=True, record=record)


def test_the_regression_has_honest_errors_for_a_cloud_that_is_off_centre():
    rng, scores = np.random.default_rng(0), []
    for _ in range(400):
        x, point = 1 + rng.standard_normal((40, 1)), 0.05 * rng.standard_normal()
        mean, se = at_point(2 + 3 * x + rng.standard_normal((40, 1)), x - point, np.array([0.05]))
        scores.append((mean[0] - 2) / se[0])
    assert abs(np.mean(scores)) < 0.15 and 0.9 < np.std(scores) < 1.15


@pytest.mark.parametrize("method", ["settled", "paper"])
def test_a_record_is_right_within_its_error_on_stable_and_unstable_stretches(method):
    """On the cusp's branch x³ − x is p, which the simulator is never asked for."""
    model = recording(systems.cusp(0.005), cubic=lambda x: x**3 - x, twice=lambda x: 2 * x, one=np.ones_like)
    frame = scl.Continuation(model, (-1, -1.3), (-1, 1), method=method, seed=1).run(False).to_frame()
    assert (frame.stability == "unstable").sum() > 5
    np.testing.assert_allclose(frame.twice, 2 * frame.x, atol=1e-9)
    np.testing.assert_allclose(frame.twice_se, 2 * frame.x_se, atol=1e-9)
    assert (frame.one == 1).all() and (frame.one_se == 0).all()
    scores = ((frame.cubic - frame.p) / (frame.cubic_se + frame.p_se))[frame.status == "ok"]
    assert 0.6 < scores.std() < 1.5 and scores.abs().max() < 4.5


def test_a_hidden_quantity_with_noise_of_its_own_is_averaged():
    def evolve(state, p, tau, rng):
        return {"x": relax(state["x"], p, tau, rng), "spikes": rng.poisson(10 + 20 * p)}

    record = {"rate": lambda state: state["spikes"]}
    model = scl.FunctionModel(lambda x, p, rng: {"x": x}, evolve, lambda state: state["x"], record=record)
    for method in ("settled", "paper"):
        frame = quick(model, start=(0.5, 0.5), method=method, n_fit=12, M=4, ds=0.04).run(False).to_frame()
        assert 0.5 < np.sqrt(np.mean(((frame.rate - 10 - 20 * frame.p) / frame.rate_se) ** 2)) < 1.6


def test_recording_changes_neither_the_points_nor_the_cost():
    plain, recorded = quick(line()), quick(line(record={"square": np.square}))
    assert recorded.to_frame().columns[-2:].tolist() == ["square", "square_se"]
    assert plain.run(False).to_frame().equals(recorded.run(False).to_frame().iloc[:, :-2])
    assert plain.cost.calls == recorded.cost.calls


def test_it_passes_through_a_logarithm_and_a_conserved_total():
    model = recording(exchange(), first=lambda x: x[:, 0])
    frame = quick(model, start=(1, (0.5, 0.5)), bounds=(1, 4), log_p=True, max_points=3).run(False).to_frame()
    np.testing.assert_allclose(frame["first"], frame.x_0, atol=1e-9)


def test_on_a_cycle_it_is_the_mean_over_a_period():
    model = recording(oscillators.hopf(subcritical=False), square=lambda z: z[:, 0] ** 2, first=lambda z: z[:, 0])
    run = scl.Continuation(model, (-0.1, (0.0, 0.0)), (-0.2, 0.2), n_fit=8, M_max=8, ds=0.15, seed=1)
    run.run(False)
    frame = stepped(run.switch(0), 3).to_frame()
    assert np.all(np.abs(frame.square - frame.p / 2) < 4 * (frame.square_se + frame.p_se / 2))
    assert np.all(np.abs(frame["first"]) < 4 * frame.first_se) and frame.square_se.iloc[-1] < frame.square.iloc[-1] / 10


def test_on_a_curve_it_is_that_of_the_special_point():
    def family(q):
        return recording(systems.sde(lambda x, p: p + q * x - x**3, 0.005, dt=0.1), square=np.square)

    run = scl.Continuation(family(1.0), (0.3, -0.8), (-1, 1), seed=3)
    while not run.branch.specials:
        run.step()
    frame = stepped(run.follow(0, family, q=1.0, bounds=(0.5, 2)), 3).to_frame()
    assert np.all(np.abs(frame.square - frame.q / 3) < 4 * frame.square_se) and frame.square_se.max() < 0.03


def test_a_subclass_records_through_its_hook():
    class Relaxing(scl.Model):
        record_names = ("double",)

        def lift(self, x, p, rng):
            return x.copy()

        def evolve(self, states, p, tau, rng):
            return relax(states, p, tau, rng)

        def restrict(self, states):
            return states

    with pytest.raises(scl.ModelError, match="must implement read_records"):
        quick(Relaxing()).step()
    Relaxing.read_records = lambda self, states: 2 * states[:, None]
    point = quick(Relaxing()).step()
    assert point.recorded == {"double": pytest.approx(2 * point.x)}


def test_records_are_saved_and_may_be_added_to_a_run_that_goes_on(tmp_path):
    model = line(record={"=1+1, <b>ρ": np.square})
    expected = finished(quick(model))
    run = stepped(quick(model, checkpoint=tmp_path / "run.h5"), 3)
    assert scl.load(run.checkpoint).to_frame().equals(run.to_frame())
    assert finished(scl.load(run.checkpoint, model, checkpoint=False)) == expected
    frame = stepped(scl.load(run.checkpoint, line(record={"cube": lambda x: x**3})), 1).to_frame()
    assert frame.cube.isna().tolist() == frame["=1+1, <b>ρ"].notna().tolist() == [True, True, True, False]

    scl.Diagram.of(run).to_csv(tmp_path / "points.csv")
    assert {"'=1+1, <b>ρ", "'=1+1, <b>ρ_se"} < set(pd.read_csv(tmp_path / "points.csv").columns)


@pytest.mark.parametrize(
    "names", [["x"], ["tau"], ["x_3_se"], ["period"], ["branch"], ["p_label"], ["a", "a_se"], [""], ["a\nb"], [1]]
)
def test_a_name_that_cannot_head_a_column_is_refused(names):
    with pytest.raises((TypeError, ValueError), match="recorded quantit"):
        line(record=dict.fromkeys(names, np.square))


@pytest.mark.parametrize("record", [np.square, [np.square], {"rate": 3}])
def test_record_must_hold_functions_by_name(record):
    with pytest.raises(TypeError, match=r"record.* must be a"):
        line(record=record)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    "function", [lambda x: None, lambda x: "3", lambda x: x * 1j, lambda x: [x, x], lambda x: {}, lambda x: x.rate]
)
def test_a_function_that_gives_no_real_number_is_refused_after_one_ensemble(function, vectorized):
    run = quick(line(record={"rate": function}, vectorized=vectorized))
    with pytest.raises(scl.ModelError, match=r"record\['rate'\] (must return|raised)"):
        run.step()
    assert run.cost.calls <= 24


def test_a_quantity_that_is_undefined_somewhere_is_nan_there():
    frame = quick(line(record={"late": lambda x: np.where(x > 0.5, x, np.nan)})).run(False).to_frame()
    assert frame.late[frame.p < 0.4].isna().all() and frame.late_se[frame.p > 0.6].notna().all()
