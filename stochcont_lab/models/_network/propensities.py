"""Rates in the file's units become propensities of whole counts, as a short list of instructions."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._simulators.model import Floats
from .directions import falling_factors
from .formulas import OPERATORS, Formulas, Graph, beneath, leaves, operands
from .scheme import Scheme

SIZE = -1  # the index of the constant that is the number of molecules in a unit of substance
_EXACT = ("less", "equal", "floor")  # a threshold must see count/size itself, and not a product that rounds otherwise
_COUNTS = ("amount", "excess")  # factors that are finite wherever the counts are
_NEVER_NEGATIVE = (*_COUNTS, "less", "equal", "exp")
_KEEPING_SIGN = ("add", "mul", "div", "floor", "atan")  # these are not negative unless an operand is

Changes = tuple[tuple[tuple[int, float], ...], ...]


class Program(NamedTuple):
    """All that a kernel knows of a network. It holds no rate constant, so it serves at any size and any p.

    Its registers are the counts, then the constants, then the result of each instruction.

    Attributes
    ----------
    instructions
        Each is the place of an operator in `OPERATORS`, followed by registers.
    rates
        For each reaction, the register of its propensity, which is never negative.
    changes
        For each reaction, pairs of a count's register and what is added to it.
    """

    counts: int
    constants: int
    instructions: tuple[tuple[int, ...], ...]
    rates: tuple[int, ...]
    changes: Changes


def changes_of(scheme: Scheme, species: Sequence[int], given: Mapping[int, float], free: int | None) -> Changes:
    """Return for each reaction what it adds to some ``species``, which are numbered by their place in that list."""
    place = {j: k for k, j in enumerate(species)}
    wanted = [[(place[j], node) for j, node in each.changes if j in place] for each in scheme.reactions]
    steps = Formulas(scheme.nodes, [node for own in wanted for _, node in own], given, free)
    if steps.reads_p or not np.isfinite(steps.fixed).all():
        raise ValueError("every stoichiometry must have a finite value that does not depend on the parameter")
    values = iter(steps.fixed.tolist())
    return tuple(tuple((k, step) for k, _ in own if (step := next(values))) for own in wanted)


class Propensities:
    """The `program` for the ``counted`` species, with the formulas of its `constants` and of its `rates`.

    A rate r that is not certain to be positive becomes two propensities, max(r, 0) forwards and max(−r, 0) backwards,
    so that their difference is r whatever its sign. No reaction takes a count below zero.

    A constant that depends on p is taken to be positive unless ``any_p`` is set; `suits` tells if that is true.
    ``sources`` holds the scheme's reaction for each propensity.
    """

    def __init__(
        self, scheme: Scheme, counted: Sequence[int], given: Mapping[int, float], free: int | None, any_p: bool = False
    ) -> None:
        self._graph = graph = Graph(scheme.nodes)
        self._given, self._free, self._open = given, free, {*given, free}
        changes = changes_of(scheme, counted, given, free)
        fractional = {counted[k] for change in changes for k, step in change if step % 1}
        laws = self._in_counts([self._picking(reaction.rate, fractional) for reaction in scheme.reactions])
        certain, zero = self._never_negative(laws, any_p), graph.number(0)
        ways = [(r, law if law in certain else graph("excess", law, zero), changes[r]) for r, law in enumerate(laws)]
        for r, law in enumerate(laws):
            if law not in certain:
                # Written so, it is 0 where the law is 0/0 for want of a reactant.
                backward = graph("if", graph("less", law, zero), graph("sub", zero, law), zero)
                ways.append((r, backward, tuple((k, -step) for k, step in changes[r])))
        rates = [self._waiting(rate, {counted[k]: n for k, n in change}, fractional) for _, rate, change in ways]
        self.sources = [r for r, _, _ in ways]
        self.program, constants = _assembled(graph, rates, counted, tuple(change for _, _, change in ways))
        self.constants = Formulas(graph.nodes, constants, given, free)
        self.rates = Formulas(graph.nodes, rates, given, free)
        self._assumed = [row for row, i in self.constants.moving if i in certain]

    def suits(self, constants: Floats) -> bool:
        """Whether these values of the `constants` have the signs that the program counts on."""
        return not (constants[self._assumed] < 0).any()

    def _picking(self, law: int, fractional: Collection[int]) -> int:
        """Write X(X − 1) as X max(X − 1, 0) if X is always whole. That is the same, and is seen to be positive."""
        graph = self._graph
        powers = graph.factors(law)
        steps = [i for i in falling_factors(graph, powers) if self._is_count(graph.nodes[i][1], fractional)]
        for step in steps:
            powers[graph("excess", *graph.nodes[step][1:])] = powers.pop(step)
        return graph.product(powers.items()) if steps else law

    def _is_count(self, x: int, fractional: Collection[int]) -> bool:
        """Whether the node ``x`` is the number of molecules of a species."""
        graph = self._graph
        (kind, j, *_), *others = (graph.nodes[i] for i in graph.factors(x) if graph.varies[i])
        if others or kind != "amount" or j in fractional:
            return False
        value, counts = Formulas(graph.nodes, [x], self._given, self._free), np.array([1.0, 2.0])
        return not value.reads_p and np.array_equal(value(0 * counts, {j: counts / self._given[SIZE]})[0], counts)

    def _never_negative(self, laws: Sequence[int], any_p: bool) -> set[int]:
        """Return the nodes of ``laws`` whose form shows that they are not negative at any counts."""
        graph = self._graph
        used = beneath(graph.nodes, laws, lambda i: not graph.varies[i])
        fixed = [i for i in used if not graph.varies[i]]
        constants = Formulas(graph.nodes, fixed, self._given, self._free)
        certain = {i for i, value in zip(fixed, constants.fixed, strict=True) if value >= 0}
        certain |= set() if any_p else {i for _, i in constants.moving}
        for i in used:
            kind, *reads = graph.nodes[i]
            deciding = reads if kind in _KEEPING_SIGN else {"pow": reads[:1], "if": reads[1:]}.get(kind)
            if graph.varies[i] and (kind in _NEVER_NEGATIVE or (deciding and certain.issuperset(deciding))):
                certain.add(i)
        return certain

    def _waiting(self, rate: int, change: Mapping[int, float], fractional: Collection[int]) -> int:
        """Stop a reaction while it lacks a reactant. Under mass action of one molecule each, it stops by itself."""
        graph, powers = self._graph, self._graph.factors(rate)
        plain = all(not graph.varies[i] or (graph.nodes[i][0] in _COUNTS and n > 0) for i, n in powers.items())
        for j, step in change.items():
            count = graph("amount", j)
            if step < 0 and not (plain and step == -1 and count in powers and j not in fractional):
                rate = graph("if", graph("less", count, graph.number(-step)), graph.number(0), rate)
        return rate

    def _in_counts(self, laws: Sequence[int]) -> list[int]:
        """Rewrite laws so that an "amount" is a count, with the constant factors of each product gathered in one."""
        graph = self._graph
        size = graph("constant", graph.number(1), SIZE)
        literal: dict[int, int] = {}
        for i in beneath(graph.nodes, laws, lambda i: not graph.varies[i]):
            kind = graph.nodes[i][0]
            if kind == "amount" or not graph.varies[i]:
                literal[i] = graph("div", i, size) if graph.varies[i] else i
            else:
                literal[i] = graph(kind, *(literal[j] for j in operands(graph.nodes[i])))
        roots = [graph("mul", size, literal[law]) for law in laws]
        products: dict[int, dict[int, int]] = {}
        waiting = list(roots)
        while waiting:
            if (i := waiting.pop()) not in products:
                products[i] = powers = graph.factors(i, self._whole)
                inner = [graph.nodes[j] for j in powers if graph.varies[j] and graph.nodes[j][0] not in _EXACT]
                waiting += [j for node in inner for j in operands(node)]
        tidy: dict[int, int] = {}
        for i, powers in sorted(products.items()):
            # A tiny volume and a huge size are multiplied first, since a high power of either may overflow.
            fixed: dict[int, list[int]] = {}
            for j, power in powers.items():
                if not graph.varies[j]:
                    fixed.setdefault(power, []).append(j)
            parts = [(graph.product((graph.fold("mul", own), n) for n, own in fixed.items()), 1)] if fixed else []
            for j, power in powers.items():
                if graph.varies[j]:
                    kind, *reads = graph.nodes[j]
                    parts.append((j if kind in (*_EXACT, "amount") else graph(kind, *(tidy[k] for k in reads)), power))
            tidy[i] = graph.product(parts)
        return [tidy[root] for root in roots]

    def _whole(self, exponent: int) -> int | None:
        nodes = self._graph.nodes
        if self._graph.varies[exponent] or self._open & leaves(nodes, [exponent], "constant"):
            return None
        value = float(Formulas(nodes, [exponent], {}).fixed[0])
        return int(value) if value.is_integer() else None


def _assembled(graph: Graph, rates: list[int], counted: Sequence[int], changes: Changes) -> tuple[Program, list[int]]:
    """Return the program, and the node of each of its constants."""
    used = beneath(graph.nodes, rates, lambda i: not graph.varies[i])
    constants = [i for i in used if not graph.varies[i]]
    steps = [i for i in used if graph.varies[i] and graph.nodes[i][0] != "amount"]
    order = [*(graph("amount", j) for j in counted), *constants, *steps]
    register, codes = {i: k for k, i in enumerate(order)}, list(OPERATORS)
    instructions = tuple((codes.index(graph.nodes[i][0]), *(register[j] for j in graph.nodes[i][1:])) for i in steps)
    return Program(len(counted), len(constants), instructions, tuple(register[i] for i in rates), changes), constants
