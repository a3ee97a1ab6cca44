"""The simulated drift is that of the file's equations, or the user is told."""

import math
import warnings

import numpy as np
import pytest
from networks import birth_and_death, reaction, sbml
from networks import math as mathml

import stochcont_lab as scl
from stochcont_lab.models import Network
from stochcont_lab.models._network import mathml as functions

# These networks are many, and each runs briefly, so they share the kernel that needs no compiling of its own.
pytestmark = [pytest.mark.parametrize("kernel", ["sparse"], indirect=True), pytest.mark.usefixtures("kernel")]
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def ends(model, time, replicas=16):
    return scl.simulate(model, None, [time], replicas=replicas, seed=1, workers=1).filter(regex="^x").to_numpy()


def drift(model):
    """Return the mean change of the counts in unit time, at the initial state."""
    own = model._kinetics
    propensities = own.simulator(own.some_p)[0].propensities
    rates = propensities.rates(own.some_p, dict(zip(own.tracked, own.origin[:, None], strict=True)))[:, 0]
    assert rates.min() >= 0
    steps = [[dict(change).get(k, 0) for change in propensities.program.changes] for k in range(len(own.tracked))]
    return np.array(steps) @ rates


def random_law(rng, depth=3):
    """A formula that is finite wherever A and B are not negative."""
    if not depth or rng.random() < 0.15:
        return str(rng.choice(["A", "B", "A", "B", "k", "cell", "1", "2", "0.3", "(-1.5)"]))
    a, b = random_law(rng, depth - 1), random_law(rng, depth - 1)
    forms = [f"({a} - {b})", f"({a} + {b})", f"{a}*{b}", f"({a} - {b})*{a}", f"(-{a})", f"({a})^{rng.integers(2, 4)}"]
    forms += [f"{a}/(1 + ({b})^2)", f"A*(A - 1)*{a}", f"B*(B - 1)*(B - 2)*{a}", f"A^0.5*{a}"]
    return str(rng.choice(forms))


@pytest.mark.filterwarnings("error:.*misread", "ignore")
def test_random_laws_have_their_drift_and_no_amount_goes_negative():
    rng = np.random.default_rng(0)
    for _ in range(80):
        law, volume, size = random_law(rng), rng.choice([0.5, 1, 4]), rng.choice([1, 8, 64])
        counts, k = rng.integers(2, 4 * size * volume + 3, 2), rng.choice([-2.0, 0.7])
        reactants, products, steps = [("A", "B", (-1, 1)), ("A A", "B", (-2, 1)), ("B", "A A", (2, -1))][
            rng.integers(3)
        ]
        text = sbml(
            dict(zip("AB", counts / size, strict=True)),
            [reaction("r", reactants, products, law, reversible=rng.random() < 0.5)],
            f'<parameter id="k" value="{k}"/>',
            volume,
        )
        model = Network.from_sbml(text, "k" if "k" in law and rng.random() < 0.5 else None, ["A", "B"], size)
        values = dict(zip("AB", counts / size / volume, strict=True), k=k, cell=volume)
        rate = eval(law.replace("^", "**"), values)
        assert drift(model) / size == pytest.approx(np.multiply(steps, rate), rel=1e-9, abs=1e-9), law
        assert ends(model, 5 / (1 + abs(rate)) / size, 4).min() >= 0, law


def test_one_less_than_a_concentration_may_be_negative():
    model = Network.from_sbml(birth_and_death("X*(X - 1)*(3 - X)", "0", first=0.5), size=1000)
    assert ends(model, 5).max() < 0.01


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ('<cn type="integer" base="2">101</cn>', 5),
        ("<cn base='16'> A.8 </cn>", 10.5),
        ('<cn base="2" type="rational">11<sep/>10</cn>', 1.5),
        ("root(3, -2*X)", -(6 ** (1 / 3))),
        ("arcsinh(-2e7*X)", math.asinh(-6e7)),
        ("tanh(2e-14*X)", 6e-14),
        ("sinh(1e-14*X) + arctanh(1e-15*X) + arcsinh(1e-16*X)", 3.33e-14),
        ("arccos(1 - X/2^41)", math.acos(1 - 3 / 2**41)),
    ],
)
@pytest.mark.filterwarnings("error:.*misread", "ignore")
def test_numbers_and_functions_at_their_extremes(formula, value):
    law = MATH.format(formula) if formula.startswith("<") else formula
    assert drift(Network.from_sbml(birth_and_death(law, "0*X"))) == pytest.approx([value], rel=1e-9, abs=0)


def test_a_rational_stoichiometry():
    count = MATH.format('<cn type="rational">3<sep/>2</cn>')
    made = f'species="X"><stoichiometryMath>{count}</stoichiometryMath></speciesReference></listOfProducts>'
    assert drift(Network.from_sbml(birth_and_death().replace('species="X"/></listOfProducts>', made))) == [1.5 * 10 - 3]


def test_a_misreading_is_noticed(monkeypatch):
    monkeypatch.setitem(functions._UNARY, "tanh", ("atan", "a"))
    with pytest.warns(UserWarning, match="misread.*'X'"):
        Network.from_sbml(birth_and_death("tanh(X)"))


@pytest.mark.parametrize(("observable", "end"), [("X", 0), ("Y", 5)])
def test_a_constant_drain_stops_whichever_species_is_observed(observable, end):
    text = sbml({"X": 5, "Y": 0}, [reaction("drain", "X", "Y", "2"), reaction("never", "Y", "", "0*Y")])
    with pytest.warns(UserWarning, match="No rate depends on 'X'.*boundary species"):
        model = Network.from_sbml(text, observable=observable)
    assert set(ends(Network.from_data(model.to_data()), 50).ravel()) == {end}


def test_a_drain_of_a_species_that_is_read_is_told():
    with pytest.warns(UserWarning, match="use up 'X' even where there is none"):
        Network.from_sbml(birth_and_death("X/10", "k"))


def test_a_species_that_stands_for_nothing_never_runs_out():
    text = sbml({"X": 0, "Empty": 1}, [reaction("made", "Empty", "X", "100"), reaction("lost", "X", "Empty", "X")])
    with pytest.warns(UserWarning, match="'Empty'.*endless source"):
        assert ends(Network.from_sbml(text), 10).mean() == pytest.approx(100, abs=10)


def with_rate_rules(rules, parameters, volume=1):
    listed = "".join(f'<rateRule variable="{name}">{mathml(rule)}</rateRule>' for name, (_, rule) in rules.items())
    species = {name: f'initialConcentration="{first}"' for name, (first, _) in rules.items()}
    parameters = "".join(f'<parameter id="{name}" value="{value}"/>' for name, value in parameters.items())
    text = sbml(species, [], parameters, volume, rules=f"<listOfRules>{listed}</listOfRules>")
    return text.replace("<listOfReactions></listOfReactions>", "")


def test_each_term_of_a_rate_rule_is_a_reaction():
    """x′ = k − x is then birth and death, whose count is Poisson."""
    with pytest.raises(ValueError, match=r"rate rule for 'x'.*infer_reactions=True") as refusal:
        Network.from_antimony(text := "x' = k - x; k = 20; x = 0")
    assert "steady state" not in str(refusal.value)
    model = Network.from_antimony(text, "k", infer_reactions=True)
    x = ends(model, 10, 2000)
    assert (x.mean(), x.var()) == pytest.approx((20, 20), rel=0.1)
    assert repr(Network.from_data(model.to_data())).endswith("infer_reactions=True)")


def test_inferred_reactions_keep_what_the_equations_conserve():
    rules = {"A": (4, "2*(b*C - a*A^2) + 2*c*C"), "C": (1, "a*A^2 - (b + c)*C")}
    with warnings.catch_warnings(action="error"):
        text = with_rate_rules(rules, {"a": 1, "b": 2, "c": 3}, volume=2)
        model = Network.from_sbml(text, observable=["A", "C"], size=10, infer_reactions=True)
    assert drift(model) / 20 == pytest.approx([-22, 11])
    assert ends(model, 3) @ [1, 2] == pytest.approx(6)


def test_a_total_that_inference_breaks_is_told():
    rules = {"A": (4, "B - a*A"), "B": (1, "same*A - B")}
    with pytest.warns(UserWarning, match="conserve a sum of 'A', 'B'"):
        Network.from_sbml(with_rate_rules(rules, {"a": 2, "same": 2}), infer_reactions=True)
