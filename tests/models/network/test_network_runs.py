"""Lifting, branches, and the same numbers everywhere."""

import itertools
import sys

import numpy as np
import pytest
from networks import birth_and_death, math, reaction, sbml, switch

import stochcont_lab as scl
from stochcont_lab.models import Network


def binding(**options):
    """2 A + E ⇌ C and C → E + 2 B → E + 2 A, with two conserved totals. That of E is set by a parameter."""
    steps = [("A A E", "C", "k*A*A*E"), ("C", "E B B", "C"), ("B B", "A A", "B*B")]
    rule = f'<initialAssignment symbol="E">{math("total")}</initialAssignment>'
    rules = f"<listOfInitialAssignments>{rule}</listOfInitialAssignments>"
    parameters = '<parameter id="k" value="1"/><parameter id="total" value="3"/>'
    reactions = [reaction(f"r{i}", *step) for i, step in enumerate(steps)]
    return Network.from_sbml(
        sbml({"A": 10.1, "B": 0, "C": 0, "E": 1}, reactions, parameters, rules=rules), size=10, **options
    )


def first_points(run, n=2):
    return [(point.p, *np.ravel(point.x)) for point in itertools.islice(run, n)]


def test_a_lifting_keeps_the_totals_and_has_the_right_mean():
    assert (binding().labels(), binding().limits) == (("B", "C"), ((0, 0), (10.1, 3)))
    model, rng, p = binding(parameter="k", observable=list("ABCE")), np.random.default_rng(0), np.ones(2000)
    wanted = [10.1 - 2.33 - 2 * 1.27, 2.33, 1.27, 3 - 1.27]
    assert model.restrict(model.lift(np.tile(wanted, (2000, 1)), p, rng)).mean(axis=0) == pytest.approx(
        wanted, abs=0.01
    )
    a, b, c, e = counts = np.round(10 * model.restrict(model.lift(rng.uniform(0, 12, (2000, 4)), p, rng)).T, 9)
    assert counts.min() == 0
    assert (set(a + b + 2 * c), set(c + e), set(b % 2)) == ({101}, {30}, {0})


def test_a_parameter_may_be_a_conserved_total():
    model, rng = binding(parameter="total", observable=["C", "E", "B"]), np.random.default_rng(0)
    p = np.full(2000, 2.345)
    x = model.restrict(model.evolve(model.lift(np.tile([1, 1.345, 2], (2000, 1)), p, rng), p, 0.1, rng))
    assert model.embodies_p
    assert x[:, :2].sum(axis=1).mean() == pytest.approx(2.345, abs=0.004)


def test_a_species_stands_for_its_total():
    model, rng = binding(parameter="A", observable=list("ABCE"), values={"C": 0.5}), np.random.default_rng(0)
    assert (model.value, model.species["C"], model.parameters["E"], model.embodies_p) == (10.1, 0.5, 3, True)
    p = np.full(8, 6.0)
    a, b, c, e = model.restrict(model.evolve(model.create(p, rng), p, 1, rng)).T
    assert (a + b + 2 * c, c + e) == (pytest.approx(7), pytest.approx(3.5))


def test_what_is_worked_out_from_an_initial_value_follows_it():
    rule = f'<initialAssignment symbol="k">{math("2*X")}</initialAssignment>'
    text = birth_and_death(rules=f"<listOfInitialAssignments>{rule}</listOfInitialAssignments>")
    assert Network.from_sbml(text, values={"X": 4}).parameters["k"] == 8


def test_the_method_follows_from_what_is_observed():
    assert switch().labels() == ("X", "Y")
    assert scl.Continuation(switch(), 8, (4, 10)).settings.method == "settled"
    few = switch().replace(observable="X")
    assert scl.Continuation(few, 8, (4, 10)).settings.method == "steered"
    with pytest.raises(ValueError, match="cannot be lifted"):
        scl.Continuation(few, 8, (4, 10), method="settled")


def test_the_deterministic_branch_passes_its_fold():
    p, x = switch().deterministic((4, 10))
    on = x[:, 0] > 0
    assert np.abs(x[on, 0] ** 2 - p[on] * x[on, 0] + 1.5 * p[on]).max() < 1e-6
    assert x[on, 1] == pytest.approx(x[on, 0] ** 2 / p[on])
    assert (p[on].min(), x[on, 0].min(), x[on, 0].max()) == pytest.approx((6, 5 - 10**0.5, 5 + 10**0.5), abs=2e-3)


def test_a_run_finds_the_fold():
    branch = scl.Continuation(switch(), 7, (5, 7), seed=1, tol=0.02).run(progress=False)
    (fold,) = branch.specials
    assert (fold.kind, fold.p) == ("fold", pytest.approx(6, rel=0.02))
    assert (branch.points[0].stability, branch.points[-1].stability) == ("stable", "unstable")


def test_a_family_shares_one_kernel():
    family = switch().family("k4")
    assert (family.parameter, family.value, family(2).parameters) == ("k4", 1.5, switch().parameters | {"k4": 2})
    first, second = (family(q)._kinetics.simulator(np.ones(1))[0].advance.kernel for q in (1, 2.5))
    assert first is second
    assert scl.simulate(family(1), None, [9], replicas=32, seed=1).x_0.mean() == pytest.approx(4 + 8**0.5, abs=0.15)


def test_the_same_numbers_on_threads_on_dask_and_after_loading(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")

    def run(**options):
        return scl.Continuation(switch().replace(size=50), 9, (8, 10), seed=2, tol=0.05, **options)

    expected = first_points(run(workers=1))
    assert first_points(run(workers=2)) == expected
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(**options) as client:
        assert first_points(run(executor=client)) == expected
    (saved := run()).step()
    saved.save(tmp_path / "run.h5")
    exec(saved.script().replace("branch = run.run()", ""), scope := {})
    assert scope["run"].model == saved.model
    monkeypatch.setitem(sys.modules, "libsbml", None)
    assert first_points(scl.load(tmp_path / "run.h5"), 1) == expected[1:]
    (point,) = scl.load(tmp_path / "run.h5").branch.points
    assert (point.snapshot.names, point.snapshot.profile) == (("X", "Y"), pytest.approx(50 * point.x, rel=0.05))
    with pytest.raises(ValueError, match="the run was made with"):
        scl.load(tmp_path / "run.h5", switch())


def test_an_automatic_size_gives_way_to_that_of_a_saved_run(tmp_path):
    def network(size):
        return Network.from_sbml(birth_and_death(), "k", size=size)

    (run := scl.Continuation(network(7), 10, (9, 11), seed=1, tol=0.1)).step()
    run.save(tmp_path / "run.h5")
    assert network("auto").size != scl.load(tmp_path / "run.h5", network("auto")).model.size == 7
    with pytest.raises(ValueError, match="the run was made with"):
        scl.load(tmp_path / "run.h5", network(8))


def test_names_stay_text(tmp_path):
    text = birth_and_death().replace('id="X"', 'id="X" name="=&lt;/script&gt;&lt;img src=x&gt;$\\frac$"')
    run = scl.Continuation(Network.from_sbml(text, "k", size=20), 10, (9, 11), seed=1, tol=0.1, max_points=2)
    branch = run.run(progress=False)
    branch.save_html(tmp_path / "a.html")
    branch.save_figure(tmp_path / "a.svg")
    pages = [run._repr_html_(), branch._repr_html_(), *((tmp_path / name).read_text() for name in ("a.html", "a.svg"))]
    assert not any("<img src=x" in page for page in pages)
    assert "img src=x" in pages[2]
