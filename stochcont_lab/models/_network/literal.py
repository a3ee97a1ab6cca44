"""A second, plain reading of an SBML file, against which the first is checked.

It takes the XML as it stands, evaluates MathML with NumPy's own functions, and rewrites nothing. It shares neither
libSBML nor `formulas` with the first reading, so a fault of either shows as a difference between the two.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from scipy.special import gamma

from ..._simulators.model import Floats
from .documents import tree_of
from .recursion import Step, result


def _chain(function: Callable[..., Any], empty: float) -> Callable[..., Any]:
    return lambda *values: reduce(function, values) if values else empty


def _relation(holds: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: reduce(np.logical_and, (holds(a, b) for a, b in pairwise(values)), True)


def _root(*values: Any) -> Any:
    degree, x = (2, *values)[-2:]
    return np.where(degree % 2 == 1, np.sign(x) * np.abs(x) ** (1 / degree), x ** (1 / degree))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "plus": _chain(np.add, 0),
    "times": _chain(np.multiply, 1),
    "and": _chain(np.logical_and, 1),
    "or": _chain(np.logical_or, 0),
    "xor": _chain(np.logical_xor, 0),
    "min": _chain(np.minimum, math.nan),
    "max": _chain(np.maximum, math.nan),
    **{name: _relation(getattr(operator, name)) for name in ("lt", "gt", "eq")},
    **{"leq": _relation(operator.le), "geq": _relation(operator.ge), "neq": _relation(operator.ne)},
    **{name: getattr(np, name) for name in ("divide", "power", "exp", "abs", "floor")},
    **{"ln": np.log, "ceiling": np.ceil, "not": np.logical_not, "rem": np.fmod, "root": _root},
    "minus": lambda a, b=None: -a if b is None else a - b,
    "log": lambda a, b=None: np.log10(a) if b is None else np.log(b) / np.log(a),
    "factorial": lambda a: gamma(a + 1),
    "quotient": lambda a, b: np.trunc(a / b),
    "implies": lambda a, b: np.logical_or(a == 0, b),
}
for _name, _reciprocal in (("sin", "csc"), ("cos", "sec"), ("tan", "cot")):
    for _end in ("", "h"):
        _forth, _back = getattr(np, _name + _end), getattr(np, f"arc{_name}{_end}")
        _FUNCTIONS |= {_name + _end: _forth, _reciprocal + _end: lambda a, f=_forth: 1 / f(a)}
        _FUNCTIONS |= {f"arc{_name}{_end}": _back, f"arc{_reciprocal}{_end}": lambda a, f=_back: f(1 / a)}
_CONSTANTS = {"pi": math.pi, "exponentiale": math.e, "true": 1, "false": 0, "infinity": math.inf}
_CONSTANTS |= {"csymbol": 6.02214179e23}  # Avogadro's number; the other symbols have been refused
_WRAPPERS = ("math", "semantics", "degree", "logbase", "stoichiometryMath")


class Literal:
    """The equations of a valid SBML ``text``, where the species that change have these ``amounts``, by id."""

    def __init__(self, text: str, amounts: Mapping[str, Floats]) -> None:
        self._model = model = tree_of(text).findall("model")[0]
        self._amounts = amounts
        lists = ("Compartments", "Species", "Parameters", "Reactions", "FunctionDefinitions")
        items = [item for name in lists for item in model.findall(f"listOf{name}/*")]
        self._items = {item.get("id"): item for item in items + model.findall("listOfReactions/*/*/speciesReference")}
        self._rules = self._formulas("listOfRules/assignmentRule", "variable")
        self._starts = self._formulas("listOfInitialAssignments/initialAssignment", "symbol")
        self._known: dict[Any, Any] = {}

    def _formulas(self, path: str, key: str) -> dict[str, Element]:
        items = self._model.findall(path)
        return {item.attrib[key]: formula for item in items for formula in item.findall("math") if len(formula)}

    def first_amount(self, name: str) -> float:
        """Return the initial amount of a species."""
        with np.errstate(all="ignore"):
            return float(result(self._value(name, True)) * result(self._volume(name)))

    def fluxes(self) -> Iterator[tuple[str, Any]]:
        """Yield a species and what is added to its amount in unit time, for each rate rule and part in a reaction."""
        for name, formula in self._formulas("listOfRules/rateRule", "variable").items():
            yield name, result(self._evaluated(formula, {}, False)) * result(self._volume(name))
        for reaction in self._model.findall("listOfReactions/reaction"):
            for side, sign in (("Reactants", -1), ("Products", 1)):
                for part in reaction.findall(f"listOf{side}/speciesReference"):
                    species = self._items[name := part.attrib["species"]]
                    if name in self._amounts and not _is_true(species, "boundaryCondition"):
                        count = self._value(part.attrib["id"], False) if part.get("id") else self._stated(part)
                        factor = species.get("conversionFactor") or self._model.get("conversionFactor")
                        flux = sign * result(count) * result(self._value(reaction.attrib["id"], False))
                        yield name, flux * (result(self._value(factor, False)) if factor else 1)

    def _value(self, name: str, first: bool) -> Step:
        """Return the value of a symbol now, or at the ``first`` moment."""
        if (name, first) not in self._known:
            item = self._items[name]
            if name in self._rules:
                value = yield self._evaluated(self._rules[name], {}, first)
            elif item.tag == "reaction":
                own = {each.get("id"): np.float64(each.get("value", 1)) for each in item.findall("kineticLaw/*/*[@id]")}
                value = yield self._evaluated(item.findall("kineticLaw/math")[0], own, first)
            elif name in self._amounts and not first:
                value = self._amounts[name] / (yield self._volume(name))
            else:
                value = (
                    yield self._evaluated(self._starts[name], {}, True) if name in self._starts else self._stated(item)
                )
            self._known[name, first] = value
        return self._known[name, first]

    def _stated(self, item: Element) -> Step:
        """Return the value that an element gives itself. One that the file leaves open is 1, or 0 for a species."""
        if (formula := item.find("stoichiometryMath")) is not None:
            return (yield self._evaluated(formula, {}, False))
        if item.tag != "species":
            return np.float64(item.get({"compartment": "size", "parameter": "value"}.get(item.tag, "stoichiometry"), 1))
        amount = np.float64(item.get("initialAmount", 0))
        if concentration := float(item.get("initialConcentration", 0)):
            amount = concentration * (yield self._value(item.attrib["compartment"], False))
        return amount / (yield self._volume(item.attrib["id"]))

    def _volume(self, name: str) -> Step:
        """Return the amount for which the symbol of a species is 1."""
        item = self._items[name]
        if item.tag != "species" or _is_true(item, "hasOnlySubstanceUnits"):
            return 1.0
        is_point = float(self._items[item.attrib["compartment"]].get("spatialDimensions", 3)) == 0
        return 1.0 if is_point else (yield self._value(item.attrib["compartment"], False))

    def _evaluated(self, node: Element, own: Mapping[Any, Any], first: bool) -> Step:
        if node.tag in _WRAPPERS:
            return (yield self._evaluated(_inside(node), own, first))
        if node.tag == "ci":
            return own[name] if (name := (node.text or "").strip()) in own else (yield self._value(name, first))
        if node.tag == "cn":
            parts = [part.strip() for part in node.itertext()]
            rational = node.get("type") == "rational"
            return np.float64(parts[0]) / np.float64(parts[1]) if rational else _number(*parts)
        if node.tag == "piecewise":
            value = math.nan
            for piece in [*node.findall("otherwise"), *reversed(node.findall("piece"))]:
                holds = (yield self._evaluated(piece[1], own, first)) != 0 if piece.tag == "piece" else True
                value = np.where(holds, (yield self._evaluated(piece[0], own, first)), value)  # type: ignore[assignment]
            return value
        if node.tag != "apply":
            return np.float64(_CONSTANTS.get(node.tag, math.nan))
        values = []
        for child in node[1:]:
            values.append((yield self._evaluated(child, own, first)))
        if node[0].tag == "ci":
            return (yield self._called((node[0].text or "").strip(), values, first))
        name = node[0].get("definitionURL", "").rpartition("/")[2] if node[0].tag == "csymbol" else node[0].tag
        return np.asarray(_FUNCTIONS[name](*values), dtype=float)

    def _called(self, name: str, values: list[Any], first: bool) -> Step:
        if (key := (name, first, *(np.asarray(value).tobytes() for value in values))) not in self._known:
            *variables, body = next(self._items[name].findall("math")[0].iter("lambda"))
            names = ["".join(variable.itertext()).strip() for variable in variables]
            self._known[key] = yield self._evaluated(body, dict(zip(names, values, strict=True)), first)
        return self._known[key]


def _inside(wrapper: Element) -> Element:
    return next(child for child in wrapper if child.tag not in ("notes", "annotation"))


def _number(mantissa: str, exponent: str = "0") -> Any:
    return np.float64(mantissa) * np.float64(f"1e{exponent}")


def _is_true(item: Element, attribute: str) -> bool:
    return item.get(attribute, "").strip() in ("true", "1")
