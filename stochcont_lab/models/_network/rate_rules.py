"""From differential equations to reactions whose mean they are.

The equations are multiplied out, and each term becomes a reaction. A term that occurs in several equations is one
reaction that changes all their variables at once, so that sums which the equations conserve stay conserved. This is
the idea of Fages, Gay and Soliman, "Inferring reaction systems from ordinary differential equations".
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from .formulas import CANCELLED, Graph, beneath
from .scheme import Reaction

Monomial = tuple[tuple[int, int], ...]  # pairs of a node and its power, in ascending order
Polynomial = dict[Monomial, float]

_MOST_TERMS = 256  # of a product of sums; a larger one stays in its brackets
_MOST_MOLECULES = 8  # that one event changes a species by; terms whose coefficients differ more are not one reaction
_ARITHMETIC = ("add", "sub", "mul", "div")


def inferred(graph: Graph, equations: Mapping[int, int], names: Sequence[str]) -> list[Reaction]:
    """Return reactions for ``equations``, which hold the node of the rate of change of each species' amount."""
    coefficients: dict[Monomial, dict[int, float]] = {}
    for j, terms in zip(equations, _multiplied_out(graph, list(equations.values())), strict=True):
        for monomial, coefficient in terms.items():
            coefficients.setdefault(monomial, {})[j] = coefficient
    reactions = []
    for monomial, left in coefficients.items():
        while left:
            unit = min(map(abs, left.values()))
            steps = {j: round(c / unit) for j, c in left.items() if _is_small_whole(c / unit)}
            left = {j: c for j, c in left.items() if j not in steps}
            label = f"for a term in the rate of {' and '.join(repr(names[j]) for j in steps)}"
            rate = graph.product([(graph.number(unit), 1), *monomial])
            reactions.append(Reaction(label, rate, tuple((j, graph.number(step)) for j, step in steps.items())))
    return reactions


def _is_small_whole(ratio: float) -> bool:
    return abs(ratio) < _MOST_MOLECULES + 0.5 and math.isclose(ratio, round(ratio), rel_tol=CANCELLED)


def _multiplied_out(graph: Graph, roots: Sequence[int]) -> list[Polynomial]:
    sums: dict[int, Polynomial] = {}

    def whole(i: int) -> Polynomial:
        return sums[i] if len(sums[i]) == 1 else {((i, 1),): 1.0}

    for i in beneath(graph.nodes, roots, lambda i: graph.nodes[i][0] not in _ARITHMETIC):
        kind, *reads = graph.nodes[i]
        if kind in ("add", "sub"):
            sums[i] = _sum(sums[reads[0]], sums[reads[1]], 1 if kind == "add" else -1)
        elif kind in ("mul", "div"):
            a, b = reads
            # Dividing by a sum of species often goes with a factor that keeps it from 0, as in (1 − x)/(K + 1 − x).
            # Its terms, apart, would each have a pole.
            saturates = kind == "div" and graph.varies[b] and len(sums[b]) > 1
            left, right = sums[a], sums[b] if kind == "mul" else _inverse(whole(b))
            if len(left) * len(right) > _MOST_TERMS or (saturates and min(left.values(), default=0) < 0):
                left, right = whole(a), whole(b) if kind == "mul" else right
            sums[i] = _product(left, right)
        elif kind == "number":
            sums[i] = {(): reads[0]} if reads[0] else {}
        else:
            sums[i] = {((i, 1),): 1.0}
        if not all(map(math.isfinite, sums[i].values())):
            sums[i] = {((i, 1),): 1.0}
    return [sums[root] for root in roots]


def _sum(a: Polynomial, b: Polynomial, sign: int) -> Polynomial:
    total = a | {monomial: a.get(monomial, 0) + sign * coefficient for monomial, coefficient in b.items()}
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def _inverse(term: Polynomial) -> Polynomial:
    return {tuple((i, -power) for i, power in monomial): 1 / coefficient for monomial, coefficient in term.items()}


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for first, c in a.items():
        for second, d in b.items():
            powers = dict(first)
            for i, power in second:
                powers[i] = powers.get(i, 0) + power
            monomial = tuple(sorted((i, power) for i, power in powers.items() if power))
            # Rules that square each other double their powers, which must not be written out.
            if any(abs(power) > _MOST_TERMS for _, power in monomial):
                return {(): math.inf}
            total[monomial] = total.get(monomial, 0) + c * d
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}
