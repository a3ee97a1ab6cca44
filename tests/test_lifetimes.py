"""Lifetimes against the exact passage times of birth-death processes, and what a user can do with them."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import rare_events
from rare_events import epidemic, epidemic_lifetime
from systems import sde

import stochcont_lab as scl
from stochcont_lab._methods.lifetimes import exploring
from stochcont_lab._runs.metastable import States
from stochcont_lab.models import Network


def measured(model, at, until, **options):
    return scl.Lifetimes(model, at, until, **({"seed": 1, "workers": 1} | options)).run(progress=False)


def assert_right(row, exact):
    assert row.status == "ok" and row.log_se <= 0.2
    assert abs(np.log(row.lifetime / exact)) < 3 * row.log_se


def test_an_epidemic_dies_out_when_the_master_equation_says():
    short, long = measured(epidemic(100), [1.3, 2], 0).rows
    assert_right(short, epidemic_lifetime(100, 1.3))
    assert_right(long, epidemic_lifetime(100, 2))
    assert (short.method, long.method) == ("plain", "weighted ensemble")
    assert long.simulated < long.lifetime / 100


def test_a_hidden_species_does_not_spoil_the_lifetime():
    model, arguments, exact = rare_events.random_gene(np.random.default_rng(1))
    assert_right(measured(model, 1, **arguments).rows[0], exact)


def with_a_bystander(size):
    """The epidemic, with noise that has no part in it as a second component of x."""
    inner = epidemic(size)

    def evolve(states, p, tau, rng):
        return np.column_stack([inner.evolve(states[:, 0].astype(int), p, tau, rng), rng.normal(size=len(p))])

    def initial(p, rng):
        return np.tile([size / 2, 0], (len(p), 1))

    return scl.FunctionModel(initial=initial, evolve=evolve, restrict=lambda states: states, vectorized=True)


@pytest.mark.parametrize(
    "options",
    [{"until": (0, 0)}, {"until": lambda x: x[0] <= 0}, {"until": (0, 0), "coordinate": lambda s: s[..., 0]}],
    ids=["a place", "a condition", "a coordinate"],
)
def test_the_goal_of_a_vector(options):
    assert_right(measured(with_a_bystander(60), 2, **options).rows[0], epidemic_lifetime(60, 2))


def test_a_coordinate_that_is_noise_gives_no_wrong_lifetime_but_advice(monkeypatch):
    monkeypatch.setattr(exploring, "_PATIENCE", (100, 400))  # to give up within a second
    lifetimes = measured(with_a_bystander(100), 2, (0, 0), coordinate=lambda s: s[..., 1])
    assert lifetimes.rows[0].status != "ok" and "coordinate=" in lifetimes.notes[0]


def test_a_state_that_does_not_exist_is_flagged():
    (row,) = measured(epidemic(60), 0.5, 0).rows
    assert row.status == "no state" and np.isnan(row.lifetime)


def test_a_goal_from_which_the_simulator_soon_returns_is_flagged():
    assert measured(epidemic(100), 2, 25).rows[0].status == "returns"


def test_states_that_share_a_simulator_are_refused():
    table, handles = {}, itertools.count()

    def initial(p, rng):
        table[handle := next(handles)] = 1.0
        return handle

    def evolve(handle, p, tau, rng):
        table[handle] += (1 - table[handle]) * min(tau, 1) + 0.1 * rng.normal()
        return handle

    with pytest.raises(scl.ModelError, match="copy="):
        measured(scl.FunctionModel(initial=initial, evolve=evolve, restrict=table.get), 1, 0)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"at": []}, "from 1 to 1000"),
        ({"at": itertools.count(1)}, "from 1 to 1000"),
        ({"at": np.nan}, "at"),
        ({"until": None}, "until must say"),
        ({"until": (0, 0)}, "until"),
        ({"x": 0}, "must differ"),
        ({"tol": 0}, "tol"),
        ({"coordinate": 3}, "coordinate must be a function"),
        ({"resume": True}, "checkpoint="),
    ],
)
def test_a_bad_argument_is_named(wrong, words):
    with pytest.raises((TypeError, ValueError), match=words):
        scl.Lifetimes(epidemic(60), **({"at": 2, "until": 0} | wrong))


def test_a_checkpoint_resumes_with_its_functions_and_opens_without_them(tmp_path):
    def make(**options):
        return scl.Lifetimes(epidemic(40), [2, 2.2], lambda p: 0, seed=1, **options)

    next(event for event in make(checkpoint=tmp_path / "l.h5").events() if isinstance(event, scl.Lifetime))
    whole = make().run(progress=False).to_frame()
    assert scl.load(tmp_path / "l.h5").to_frame().equals(whole[:1])
    assert make(checkpoint=tmp_path / "l.h5", resume=True).run(progress=False).to_frame().equals(whole)


@pytest.fixture(scope="module")
def schlogl():
    model = Network.from_antimony(rare_events.SCHLOGL, "k", size=1)
    diagram = scl.Diagram(model, 40, (20, 300), seed=1, workers=1).run(progress=False)
    return diagram, diagram.lifetimes([185, 200, 215], tol=0.3).run(progress=False)


def test_the_two_states_of_a_diagram_coexist_where_the_master_equation_says(schlogl):
    [(p, se)] = schlogl[1].coexistence.to_numpy()
    assert abs(p - 197.04) < 3 * se < 9
    both = schlogl[1].to_frame().query("p == 200").lifetime
    np.testing.assert_allclose(schlogl[1].tipping(np.sqrt(both.prod())).p, [p, p], atol=9)


def test_the_landscape_is_the_stationary_law(schlogl):
    table, law = schlogl[1].landscape(200), rare_events.stationary_law(*rare_events.schlogl_rates(200))
    z = (table.potential + np.log(np.interp(table.x, np.arange(len(law)), law))) / table.potential_se
    assert len(z) > 100 and np.abs(z).max() < 4


def test_lifetimes_are_saved_with_their_diagram(schlogl, tmp_path):
    diagram, lifetimes = schlogl
    diagram.save(tmp_path / "diagram.h5")
    assert scl.load(tmp_path / "diagram.h5").measured_lifetimes.to_frame().equals(lifetimes.to_frame())


def test_a_state_is_found_where_the_first_states_drain_into_it():
    """The simulator starts in the shallow well, which it leaves while it settles."""
    inner = sde(lambda x, p: p + x - x**3, 0.3, dt=0.1)
    model = scl.FunctionModel(
        initial=lambda p, rng: -np.ones(len(p)), evolve=inner.evolve, restrict=lambda x: x, vectorized=True
    )
    (row,) = measured(model, 0.21, -0.87, x=1.09, tol=0.4).rows
    assert row.status == "ok" and row.x == pytest.approx(1.09, abs=0.05)


def test_the_goal_is_the_state_beyond_the_barrier_even_if_that_has_no_label():
    def point(x):
        stability = "stable" if x > 0.58 else "unstable" if x > -0.58 else "undetermined"
        return SimpleNamespace(p=x**3 - x, x=x, stability=stability, status="ok")

    states = States({"S": [point(x) for x in np.linspace(-1.3, 1.3, 80)]}, (-np.ones(1) * 9, np.ones(1) * 9), False)
    (target,) = states.targets(0.3)
    assert (target.x, target.until) == pytest.approx((1.125, -0.786), abs=0.01)
