"""From libSBML's document to a `Scheme`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

from .directions import split
from .formulas import MAX_NODES, Graph
from .mathml import applied
from .rate_rules import inferred
from .recursion import Step, result
from .scheme import INITIAL, Quantity, Reaction, Scheme, require_at_most

# libSBML's numbers for faults in metaids, SBO terms, units, annotations and notes; none bears on the dynamics.
_COSMETIC = {*range(10307, 10310), 10311, *range(10401, 10405), *range(10501, 10600), *range(10701, 10900)}
_HARMLESS = {"core", "layout", "render", "groups"}
_NOT_OF_THE_STATE = {"time": "depends on time explicitly", "delay": "has a delay", "rate_of": "uses rateOf"}
_MOST_NAMED = 10


def read(text: str, ignore_events: bool, infer_reactions: bool) -> tuple[Scheme, list[str]]:
    """Return the network in checked SBML, and remarks for the user; or refuse it with the reason."""
    import libsbml

    document = libsbml.readSBMLFromString(text)
    _require_readable(document)
    _require_reactions(document.getModel(), ignore_events, infer_reactions)
    reader = _Reader(document.getModel())
    scheme, assumed = reader.scheme(), ", ".join(list(reader.assumed)[: 2 * _MOST_NAMED])
    return scheme, [f"The file leaves values open, so {assumed}."] * bool(assumed)


def _require_readable(document: Any) -> None:
    spaces = document.getNamespaces()
    for i in range(spaces.getLength() if document.getLevel() > 2 else 0):
        uri, prefix = spaces.getURI(i), spaces.getPrefix(i)
        package = uri.rpartition("/")[0].rpartition("/")[2]
        # libSBML takes a package for required if the file does not say.
        if prefix and not {package, uri[-4:]} & _HARMLESS and document.getPackageRequired(uri):
            raise ValueError(f"it requires the SBML package {prefix!r} ({uri}), which cannot be read")
    for error in map(document.getError, range(document.getNumErrors())):
        serious = (error.isError() or error.isFatal()) and error.getErrorId() not in _COSMETIC
        if serious and error.getPackage() in ("", "core"):
            raise ValueError(f"it is not valid SBML at line {error.getLine()}: {' '.join(error.getMessage().split())}")
    if document.getLevel() < 2:
        raise ValueError("it is SBML Level 1, and only Levels 2 and 3 can be read")
    if document.getModel() is None:
        raise ValueError("it holds no model")


def _require_reactions(model: Any, ignore_events: bool, infer_reactions: bool) -> None:
    """Refuse a model that is changed by anything but reactions, and name the options that would get round it."""
    rules, problems = list(model.getListOfRules()), []
    if any(rule.isAlgebraic() for rule in rules):
        raise ValueError("it has an algebraic rule, which cannot be simulated; write it as an assignment rule")
    events = [f"the event {each.getId() or each.getName() or 'without an id'!r}" for each in model.getListOfEvents()]
    if events and not ignore_events:
        advice = "Events cannot be simulated; ignore_events=True reads the network as it is until one fires"
        problems.append(f"{', '.join(events[:_MOST_NAMED])}. {advice}")
    equations = [f"a rate rule for {rule.getVariable()!r}" for rule in rules if rule.isRate()]
    if equations and not infer_reactions:
        advice = (
            "A differential equation does not say what its noise is; infer_reactions=True makes each term a reaction"
        )
        problems.append(f"{', '.join(equations[:_MOST_NAMED])}. {advice}")
    if problems:
        raise ValueError(f"it has {'. It also has '.join(problems)}")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise ValueError(
                f"the reaction {reaction.getId()!r} is marked fast, which is an algebraic rule in disguise"
            )
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            raise ValueError(f"the reaction {reaction.getId()!r} has no rate law")
    if not model.getNumReactions() and not equations:
        raise ValueError("it has no reactions")


@cache
def _kinds() -> dict[int, str]:
    """Return the MathML name for each of libSBML's types of node."""
    import libsbml

    prefixes = ("AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_", "AST_CONSTANT_", "AST_NAME_", "AST_")
    names = {
        getattr(libsbml, name): name.removeprefix(next(p for p in prefixes if name.startswith(p))).lower()
        for name in dir(libsbml)
        if name.startswith("AST_") and not name.startswith("AST_TYPECODE")
    }
    return names | {libsbml.AST_CONSTANT_E: "exponentiale"}


class _Reader:
    """Gives each symbol a node: one for its value as time goes on, and one for its value at the ``first`` moment."""

    def __init__(self, model: Any) -> None:
        self._model, self._graph = model, Graph()
        self._things: dict[str, tuple[str, Any]] = {}
        reactions = list(model.getListOfReactions())
        references = [item for reaction in reactions for item, _ in _references(reaction) if item.isSetId()]
        for kind, items in {
            "parameter": model.getListOfParameters(),
            "species": model.getListOfSpecies(),
            "compartment": model.getListOfCompartments(),
            "reaction": reactions,
            "stoichiometry": references,
            "function": model.getListOfFunctionDefinitions(),
        }.items():
            for item in items:
                if item.getId() in self._things:
                    raise ValueError(f"the id {item.getId()!r} is used twice")
                self._things[item.getId()] = kind, item
        rules = list(model.getListOfRules())
        formulas = self._formulas([(rule.getVariable(), rule) for rule in rules])
        has_rate = [rule.getVariable() for rule in rules if rule.isRate() and rule.isSetMath()]
        self._equations, self._rules = {name: formulas.pop(name) for name in has_rate}, formulas
        # A parameter that follows a rate rule is counted like a species.
        names = dict.fromkeys([*(item.getId() for item in model.getListOfSpecies()), *self._equations])
        self._species = {name: j for j, name in enumerate(names)}
        for name in self._equations:
            if (kind := self._things[name][0]) not in ("species", "parameter"):
                raise ValueError(f"the {kind} {name!r} follows a rate rule, and must be constant")
        self._starts = self._formulas([(item.getSymbol(), item) for item in model.getListOfInitialAssignments()])
        self._changed = {*self._equations, *(name for reaction in reactions for name in self._changed_by(reaction))}
        # Constants are numbered as a user would list them, and not as formulas happen to meet them.
        order = [item.getId() for item in model.getListOfParameters()]
        order += [f"{each.getId()}.{item.getId()}" for each in reactions for item in _own_parameters(each)]
        order += [*self._species, *(item.getId() for item in model.getListOfCompartments())]
        settable = dict.fromkeys(name for name in order if name not in self._rules and name not in self._changed)
        settable |= dict.fromkeys(name + INITIAL for name in self._species if name in self._changed)
        self._numbers = {name: i for i, name in enumerate(settable)}
        self._constants: dict[str, Quantity] = {}
        self._known: dict[Any, int | None] = {}  # None while it is being worked out
        self.assumed: dict[str, None] = {}
        self._visits = 0

    def _formulas(self, items: list[tuple[str, Any]]) -> dict[str, Any]:
        formulas = {}
        for name, item in items:
            if name in formulas or self._things.get(name, ("reaction",))[0] in ("reaction", "function"):
                raise ValueError(f"{name!r} is assigned twice, or is assigned and not declared")
            if item.isSetMath():
                formulas[name] = item.getMath()
        return formulas

    def scheme(self) -> Scheme:
        graph, model = self._graph, self._model
        reactions = [way for reaction in model.getListOfReactions() for way in self._ways(reaction)]
        equations = {self._species[name]: result(self._rate_of_amount(name)) for name in self._equations}
        reactions += inferred(graph, equations, list(self._species))
        species = [self._quantity(name) for name in self._species]
        initial = [result(self._first_amount(name)) for name in self._species]
        parameters = [self._quantity(item.getId()) for item in model.getListOfParameters()]
        ruled = [item for item in parameters if item.id in self._rules]
        constants = tuple(self._constants.get(name) or self._quantity(name) for name in self._numbers)
        return Scheme(tuple(graph.nodes), constants, tuple(species), tuple(initial), tuple(ruled), tuple(reactions))

    def _quantity(self, name: str) -> Quantity:
        return Quantity(name, self._things[name][1].getName(), result(self._symbol(name, False, "the model")))

    def _changed_by(self, reaction: Any) -> list[str]:
        """Return the species on which a reaction has a net effect."""
        net: dict[str, float] = {}
        for item, sign in _references(reaction):
            if self._things.get(name := item.getSpecies(), ("",))[0] != "species":
                raise ValueError(f"the reaction {reaction.getId()!r} uses the species {name!r}, which is not declared")
            formula = item.isSetStoichiometryMath() or item.getId() in self._rules or item.getId() in self._starts
            net[name] = net.get(name, 0) + (
                math.nan if formula or item.getDenominator() != 1 else sign * item.getStoichiometry()
            )
        free = [(name, self._things[name][1]) for name, change in net.items() if change != 0]
        changed = [name for name, item in free if not (item.getBoundaryCondition() or item.getConstant())]
        for name in (name for name in changed if name in self._rules or name in self._equations):
            raise ValueError(f"both a rule and the reaction {reaction.getId()!r} set the species {name!r}")
        return changed

    def _ways(self, reaction: Any) -> list[Reaction]:
        graph, name, zero = self._graph, reaction.getId(), self._graph.number(0)
        label = repr(name) + f" ({reaction.getName()})" * (reaction.getName() not in ("", name))
        changes = dict.fromkeys(self._changed_by(reaction), zero)
        for item, sign in _references(reaction):
            if (species := item.getSpecies()) in changes:
                where = f"the stoichiometry of {species!r} in {name!r}"
                count = result(self._symbol(item.getId(), False, where) if item.isSetId() else self._count(item, where))
                own = self._things[species][1].getConversionFactor() or self._model.getConversionFactor()
                count = graph("mul", count, result(self._symbol(own, False, where))) if own else count
                if graph.varies[count]:
                    raise ValueError(f"{where} depends on other species, and must be constant")
                changes[species] = graph("add" if sign > 0 else "sub", changes[species], count)
        forward = tuple((self._species[species], node) for species, node in changes.items())
        left, right = (
            {self._species[item.getSpecies()] for item, s in _references(reaction) if s == side} for side in (-1, 1)
        )
        reactants = (left - right) & dict(forward).keys()
        law = result(self._symbol(name, False, "the model"))
        law, backward = split(graph, law, reactants, right, reaction.getReversible())
        ways = [Reaction(label, law, forward)]
        if backward is not None:
            ways.append(Reaction(f"{label}, backward", backward, tuple((j, graph("sub", zero, n)) for j, n in forward)))
        return ways

    def _rate_of_amount(self, name: str) -> Step:
        rate = yield self._formula(self._equations[name], {}, False, f"the rate rule for {name!r}")
        volume = yield self._volume(name)
        return rate if volume < 0 else self._graph("mul", rate, volume)

    def _count(self, reference: Any, where: str) -> Step:
        if reference.isSetStoichiometryMath():
            return (yield self._formula(reference.getStoichiometryMath().getMath(), {}, False, where))
        if math.isnan(reference.getStoichiometry()):
            self.assumed[f"{where} is taken to be 1"] = None
            return self._graph.number(1)
        # libSBML takes a rational number out of its formula, and keeps it in two parts.
        return self._graph.number(reference.getStoichiometry() / (reference.getDenominator() or math.nan))

    def _once(self, key: tuple[Any, ...], step: Step) -> Step:
        if key not in self._known:
            self._known[key] = None
            self._known[key] = yield step
        if (node := self._known[key]) is None:
            raise ValueError(f"{key[0]!r} is defined in terms of itself")
        return node

    def _symbol(self, name: str, first: bool, where: str) -> Step:
        if self._things.get(name, ("function",))[0] == "function":
            raise ValueError(f"{where} uses {name!r}, which is not declared")
        return self._once((name, first), self._meaning(name, first))

    def _meaning(self, name: str, first: bool) -> Step:
        (kind, item), graph = self._things[name], self._graph
        if name in self._rules:
            node = yield self._formula(self._rules[name], {}, first, f"the rule for {name!r}")
            if kind == "compartment" and graph.varies[node]:
                raise ValueError(f"the size of the compartment {name!r} depends on species, and must be constant")
            return node
        if kind == "reaction":
            law, own = item.getKineticLaw(), {}
            for local in _own_parameters(item):
                value = graph.number(local.getValue() if local.isSetValue() else math.nan)
                names = f"{item.getName()}\n{local.getName()}"
                own[local.getId()] = self._constant(f"{name}.{local.getId()}", names, value)
            return (yield self._formula(law.getMath(), own, first, f"the rate of the reaction {name!r}"))
        if name in self._changed and not first:
            amount, volume = graph("amount", self._species[name]), (yield self._volume(name))
            return amount if volume < 0 else graph("div", amount, volume)
        value = yield self._first_value(name)
        id_ = name + INITIAL * (name in self._changed)
        return value if kind == "stoichiometry" else self._constant(id_, item.getName(), value)

    def _constant(self, id_: str, name: str, default: int) -> int:
        node = self._graph("constant", default, self._numbers[id_])
        return self._constants.setdefault(id_, Quantity(id_, name, node)).node

    def _first_value(self, name: str) -> Step:
        (kind, item), graph = self._things[name], self._graph
        if name in self._starts:
            return (yield self._formula(self._starts[name], {}, True, f"the initial assignment to {name!r}"))
        if kind == "stoichiometry":
            return (yield self._count(item, f"the stoichiometry {name!r}"))
        if kind == "parameter":
            return graph.number(item.getValue() if item.isSetValue() else math.nan)
        if kind == "compartment":
            if not item.isSetSize():
                self.assumed[f"the compartment {name!r} is given the size 1"] = None
            return graph.number(item.getSize() if item.isSetSize() else 1)
        volume = yield self._volume(name)
        if item.isSetInitialAmount():
            amount = graph.number(item.getInitialAmount())
            return amount if volume < 0 else graph("div", amount, volume)
        if not item.isSetInitialConcentration():
            self.assumed[f"{name!r} starts at 0"] = None
            return graph.number(0)
        value = graph.number(item.getInitialConcentration())
        if volume < 0 and item.getInitialConcentration():
            return graph("mul", value, (yield self._symbol(item.getCompartment(), False, f"the species {name!r}")))
        return value

    def _first_amount(self, name: str) -> Step:
        if name not in self._changed:
            return self._graph.number(0)
        value, volume = (yield self._symbol(name, True, "the model")), (yield self._volume(name))
        return value if volume < 0 else self._graph("mul", value, volume)

    def _volume(self, name: str) -> Step:
        """Return the node of the compartment's size if the species' symbol is a concentration, and else −1."""
        kind, species = self._things[name]
        if kind == "parameter":
            return -1
        kind, compartment = self._things.get(species.getCompartment(), ("", None))
        if kind != "compartment":
            raise ValueError(f"the species {species.getId()!r} lies in no declared compartment")
        if species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return -1
        return (yield self._symbol(compartment.getId(), False, "the model"))

    def _formula(self, tree: Any, own: Mapping[str, int], first: bool, where: str) -> Step:
        self._visits += 1
        require_at_most("terms in its formulas", self._visits, MAX_NODES)
        if tree is None:
            raise ValueError(f"{where} has no formula")
        if tree.isNumber():
            return self._graph.number(tree.getValue())
        kind = _kinds().get(tree.getType(), "unknown")
        if kind == "name":
            return own[name] if (name := tree.getName()) in own else (yield self._symbol(name, first, where))
        if kind in _NOT_OF_THE_STATE:
            raise ValueError(f"{where} {_NOT_OF_THE_STATE[kind]}, and a rate may depend only on the present amounts")
        arguments = []
        for i in range(tree.getNumChildren()):
            arguments.append((yield self._formula(tree.getChild(i), own, first, where)))
        if kind == "function":
            return (yield self._call(tree.getName(), arguments, first, where))
        if (node := applied(self._graph, kind, arguments)) is None:
            raise ValueError(
                f"{where} applies {tree.getName() or kind} to {len(arguments)} values, which cannot be read"
            )
        return node

    def _call(self, name: str, arguments: list[int], first: bool, where: str) -> Step:
        kind, function = self._things.get(name, ("", None))
        if kind != "function" or function.getNumArguments() != len(arguments):
            raise ValueError(f"{where} calls {name!r} with {len(arguments)} arguments, and no such function is defined")
        if self._known.get((name, "open")):
            raise ValueError(f"the function {name!r} calls itself")
        own = {function.getArgument(i).getName(): node for i, node in enumerate(arguments)}
        self._known[name, "open"] = 1
        node = yield self._once((name, first, *arguments), self._formula(function.getBody(), own, first, where))
        self._known[name, "open"] = 0
        return node


def _references(reaction: Any) -> list[tuple[Any, int]]:
    """Return the reactants with the sign −1, and the products with +1."""
    sides = (reaction.getListOfReactants(), -1), (reaction.getListOfProducts(), 1)
    return [(item, sign) for side, sign in sides for item in side]


def _own_parameters(reaction: Any) -> Any:
    law = reaction.getKineticLaw()
    return law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
