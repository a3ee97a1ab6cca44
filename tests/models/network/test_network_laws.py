"""What is simulated, against exact distributions."""

import math

import numpy as np
import pytest
from networks import birth_and_death, reaction, sbml
from networks import math as mathml
from scipy import linalg, stats

import stochcont_lab as scl
from stochcont_lab.models import Network


def final(model, time, replicas=4000, p=None):
    return scl.simulate(model, p, [time], replicas=replicas, seed=1, workers=1).filter(regex="^x").to_numpy().squeeze()


def assert_distributed(counts, probabilities):
    expected = np.asarray(probabilities) * len(counts)
    seen, common = np.bincount(np.rint(counts).astype(int), minlength=len(expected)), expected > 5
    assert len(seen) == len(expected)
    assert stats.chi2.sf(np.sum((seen - expected)[common] ** 2 / expected[common]), common.sum() - 1) > 1e-3


def test_a_nonlinear_network_follows_its_master_equation_in_time(kernel):
    laws = [("", "X", "2 + 9*X^2.5/(40 + X^2.5)"), ("X X", "", "0.05*X*(X - 1)"), ("X", "", "0.3*X")]
    model = Network.from_sbml(sbml({"X": 1}, [reaction(f"r{i}", *law) for i, law in enumerate(laws)]))
    n = np.arange(50.0)
    flows = np.diag((2 + 9 * n**2.5 / (40 + n**2.5))[:-1], 1) + np.diag((0.05 * n * (n - 1))[2:], -2)
    flows += np.diag(0.3 * n[1:], -1)
    assert_distributed(final(model, 1.5, 20_000), linalg.expm(1.5 * (flows - np.diag(flows.sum(axis=1))))[1])


def test_each_replica_has_its_own_p(kernel):
    model = Network.from_sbml(birth_and_death(first=0), "k")
    p, rng = np.tile([0.0, 3.0, 30.0], 1001), np.random.default_rng(0)
    x = model.restrict(model.evolve(model.create(p, rng), p, 1.0, rng)).reshape(-1, 3)
    assert not x[:, 0].any()
    for counts, k in zip(x.T[1:], (3, 30), strict=True):
        assert_distributed(counts, stats.poisson.pmf(np.arange(60), k * (1 - math.exp(-1))))


@pytest.mark.filterwarnings("ignore:.*use up")
def test_every_function_has_its_value(kernel):
    """Z is 3 for good, but no constant. Each function of it is the rate of a counter."""
    from math import acos, acosh, asin, asinh, atan, atanh, cos, cosh, exp, log, sin, sinh, tan, tanh

    known = {
        "exp(Z/4) + ln(Z) + log10(Z) + log(2, Z)": exp(0.75) + log(3) + log(3, 10) + log(3, 2),
        "sqrt(Z) + root(3, Z) + 2^Z + (Z - 5)^Z/4 + (Z - 3)^1.5 + Z^-2": 3**0.5 + 3 ** (1 / 3) + 6 + 1 / 9,
        "floor(Z/2) + 2*ceil(Z/2) + abs(1 - Z) + factorial(Z)": 13,
        "sin(Z) - cos(Z) + tan(1/Z) + sec(1/Z)": sin(3) - cos(3) + tan(1 / 3) + 1 / cos(1 / 3),
        "arcsin(1/Z) + 2*arccos(1/Z) + arctan(Z) + arccot(Z)": asin(1 / 3) + 2 * acos(1 / 3) + atan(3) + atan(1 / 3),
        "sinh(1/Z) + cosh(1/Z) + tanh(Z) + coth(Z)": sinh(1 / 3) + cosh(1 / 3) + tanh(3) + 1 / tanh(3),
        "arcsinh(Z) + arccosh(Z) + arctanh(1/Z)": asinh(3) + acosh(3) + atanh(1 / 3),
        "piecewise(1, Z < 3, 2, Z >= 3 && Z != 4, 5) + piecewise(7, xor(Z == 3, Z <= 9) || !(Z > 1), pi)": 2 + math.pi,
    }
    counters = {f"C{i}": 0 for i in range(len(known))}
    reactions = [reaction(f"r{i}", "", f"C{i}", law) for i, law in enumerate(known)] + [reaction("never", "Z", "", "0")]
    model = Network.from_sbml(sbml({"Z": 3, **counters}, reactions), observable=list(counters), size=100)
    expected = np.array(list(known.values()))
    assert np.all(np.abs(final(model, 100, 8).mean(axis=0) / 100 - expected) < 4 * np.sqrt(expected / 8e4))


def test_a_rate_that_is_not_finite_names_its_reaction(kernel):
    model = Network.from_sbml(birth_and_death(birth="sqrt(k - X)", first=12), "k")
    with pytest.raises(scl.ModelError, match=r"reaction 'made' is not finite \(nan\) at X = 12, k = 10"):
        final(model, 1)


def test_a_negative_rate_runs_backwards_until_nothing_is_left(kernel):
    model = Network.from_sbml(birth_and_death(death="0*X", first=40), "k")
    assert_distributed(40 - final(model, 2, p=-3), stats.poisson.pmf(np.arange(41), 6))
    assert not final(model, 100, 8, p=-3).any()


def test_a_reaction_waits_for_its_reactants():
    assert set(final(Network.from_sbml(sbml({"X": 5}, [reaction("r", "X X", "", "X^2")])), 100, 32)) == {1}


def test_concentrations_rules_functions_and_a_reactions_own_parameter():
    text = sbml(
        {"X": 'initialConcentration="7"', "S": 'initialAmount="8" boundaryCondition="true"'},
        [
            reaction("made", "S", "X", "cell * product(k, twice)", own='<parameter id="k" value="0.5"/>'),
            reaction("lost", "X", "", "cell * k * X"),
        ],
        '<parameter id="k" value="2"/><parameter id="twice" constant="false"/>',
        volume=4,
        functions=f'<functionDefinition id="product">{mathml("lambda(k, X, k*X)")}</functionDefinition>',
        rules=f'<listOfInitialAssignments><initialAssignment symbol="X">{mathml("S + k")}</initialAssignment>'
        f'</listOfInitialAssignments><listOfRules><assignmentRule variable="twice">{mathml("2*S")}</assignmentRule>'
        "</listOfRules>",
    )
    model = Network.from_sbml(text, "made.k", size=3)
    assert (model.parameters, model.species) == ({"k": 2, "made.k": 0.5, "S": 2, "cell": 4}, {"X": 4})
    assert_distributed(12 * final(model, 8), stats.poisson.pmf(np.arange(50), 12))
    assert_distributed(12 * final(model.replace(parameter="S"), 8, p=1), stats.poisson.pmf(np.arange(50), 6))


def test_a_reversible_difference_becomes_two_reactions():
    model = Network.from_sbml(sbml({"A": 20, "B": 0}, [reaction("r", "A", "B", "cell*(A - 3*B)/2", reversible=True)]))
    assert model.labels() == "B"
    assert_distributed(final(model, 8), stats.binom.pmf(np.arange(21), 20, 0.25))


@pytest.mark.parametrize(
    ("law", "forward", "backward"),
    [
        ("2*A - 3*B", 10, 6),
        ("-3*B + 2*A", 10, 6),
        ("A/(1 + A + B)*(1 - B/(4*A))", 5 / 8, 0.5 / 8),
        ("2*A*(A - 1) - B", 40, 2),
        ("2*A - 3*(9 - A)", 10, 12),
        ("piecewise(A - B, A > 1, 0)", 5, 2),
        ("A*(A - 1)/2", 10, 0),
        ("(A^2 - A)/2", 10, 0),
        ("A*(1 - B/(2 + B))", 2.5, 0),
        ("(1 - 0.2)*A", 4, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*use up")
def test_only_a_law_that_can_reverse_is_split(law, forward, backward):
    assert rates_each_way(law, True) == pytest.approx([forward, backward])


@pytest.mark.parametrize(
    ("law", "forward", "backward"), [("2*A - 3*B", 10, 6), ("A*(1 - B/4)", 2.5, 0), ("A*(1 - B)", 0, 5)]
)
def test_an_unmarked_law_is_split_only_if_it_turns_products_into_reactants(law, forward, backward):
    assert rates_each_way(law, False) == pytest.approx([forward, backward])


def rates_each_way(law, reversible):
    """Return the propensities of A → B and of B → A, at A = 5 and B = 2."""
    text = sbml({"A": 5, "B": 2}, [reaction("r", "A", "B", law, reversible=reversible)])
    own = Network.from_sbml(text, observable=["A", "B"])._kinetics.simulator(np.zeros(1))[0].propensities
    rates = own.rates(np.zeros(1), np.array([[5.0], [2.0]]))[:, 0]
    forwards = np.array([dict(change)[1] > 0 for change in own.program.changes])
    return [rates[forwards].sum(), rates[~forwards].sum()]


def test_level_3_with_modules_a_conversion_factor_and_fractions():
    text = """
    model part(X)
      decay: X => ; X
    end
    model *whole()
      one: part(P); => 0.5 P; 8; P = 0
    end
    """
    x = final(Network.from_antimony(text, observable="P"), 10)
    assert set(x % 1) == {0, 0.5}
    converted = sbml({"X": 0}, [reaction("r", "", "X", "5")], '<parameter id="f" value="3"/>')
    import libsbml

    document = libsbml.readSBMLFromString(converted)
    assert document.setLevelAndVersion(3, 2, False)
    document.getModel().setConversionFactor("f")
    assert_distributed(final(Network.from_sbml(document.toSBML()), 1) / 3, stats.poisson.pmf(np.arange(30), 5))


@pytest.mark.parametrize("kernel", ["sparse"], indirect=True)
def test_more_than_twenty_species_need_no_options(kernel):
    """In a chain of first-order steps, every count is Poisson."""
    names = [f"S{i}" for i in range(30)]
    steps = [
        reaction(f"r{a}", a, b, f"{1 + i % 3}*{a}")
        for i, (a, b) in enumerate(zip(names, [*names[1:], ""], strict=True))
    ]
    text = sbml(dict.fromkeys(names, 3), [reaction("in", "", "S0", "k"), *steps], '<parameter id="k" value="6"/>')
    few = Network.from_sbml(text, "k", size=1)
    assert (few.labels(), scl.Continuation(few, 6, (1, 9), seed=1).settings.method) == (("S0", "S1", "S2"), "steered")
    x = final(few.replace(observable=names), 40, 64)
    assert x.reshape(-1, 3).mean(axis=0) == pytest.approx([6, 3, 2], abs=0.35)
