"""From a rate law, which is a net flux, to the rates of events in each direction."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from .formulas import CANCELLED, Formulas, Graph, beneath, leaves

_PROBES = 256  # states in which a law is tried for its sign
_DECADES, _PRESENT = 30, 0.7  # the range of their amounts, and the share that is not 0. They are whole, to suit X² − X
_DEEPEST = 12  # sums within products within sums, in which a difference is looked for


def falling_factors(graph: Graph, powers: Mapping[int, int]) -> list[int]:
    """Return the factors X − 1, X − 2, … of a product that holds X(X − 1)(X − 2)…, the ways to pick molecules."""
    steps, found = {graph.nodes[i]: i for i in powers if graph.varies[i] and graph.nodes[i][0] == "sub"}, []
    for x in dict.fromkeys(node[1] for node in steps):
        k, is_factor = 1, all(powers.get(i, 0) > 0 for i in graph.factors(x) if graph.varies[i])
        while is_factor and powers.get(step := steps.get(("sub", x, graph.number(k)), -1)) == 1:
            found.append(step)
            k += 1
    return found


def split(
    graph: Graph, law: int, reactants: Collection[int], products: Collection[int], marked: bool
) -> tuple[int, int | None]:
    """Return the forward and the backward rate of a reversible law, or the law and None if it is a single flux.

    A law is reversible if it is a difference that can turn negative, which 1 − I/(K + I) cannot. One that is not
    ``marked`` so must prove it by turning its products into reactants where there are none. That leaves
    logistic growth, or k (total − X), the single event that its author wrote.
    """
    forward, backward = _parts(graph, law, products, _DEEPEST)
    if forward is None or backward is None:
        return law, None
    if not marked and not (reactants and leaves(graph.nodes, [backward], "amount") & set(products)):
        return law, None
    return (forward, backward) if _reverses(graph, forward, backward, () if marked else reactants) else (law, None)


def _parts(graph: Graph, root: int, products: Collection[int], depth: int) -> tuple[int | None, int | None]:
    """Write ``root`` as a − b, at the outermost place where that can be done. None stands for nothing."""
    kind, *inner = graph.nodes[root]
    if not graph.varies[root] or not depth:
        return (None, graph("sub", graph.number(0), root)) if _is_negated(graph, root) else (root, None)
    if kind == "if":
        zero, (a, b) = graph.number(0), (_parts(graph, i, products, depth - 1) for i in inner[1:])
        sides = [graph("if", inner[0], *(zero if i is None else i for i in side)) for side in zip(a, b, strict=True)]
        return (root, None) if a[1] is None and b[1] is None else (sides[0], sides[1])
    if kind in ("add", "sub"):
        terms = _terms(graph, root)
        parts = [_parts(graph, term, products, depth - 1)[::sign] for term, sign in terms]
        outer = [
            part if None in part else (term, None)[::sign] for part, (term, sign) in zip(parts, terms, strict=True)
        ]
        if all(any(part[side] is not None for part in outer) for side in (0, 1)):
            parts = outer
        plus, minus = ([i for part in parts if (i := part[side]) is not None] for side in (0, 1))
        return graph.fold("add", plus) if plus else None, graph.fold("add", minus) if minus else None
    powers = graph.factors(root)
    kept_whole = {root, *falling_factors(graph, powers)}
    options = [(i, _parts(graph, i, products, depth - 1)) for i, n in powers.items() if n == 1 and i not in kept_whole]
    options = [(i, part) for i, part in options if part[1] is not None]
    if not options:
        return root, None
    chosen, part = max(options, key=lambda o: any(j in products for j in leaves(graph.nodes, [o[1][1] or 0], "amount")))
    rest = [(i, power) for i, power in powers.items() if i != chosen]
    forward, backward = (None if side is None else graph.product([*rest, (side, 1)]) for side in part)
    return forward, backward


def _is_negated(graph: Graph, i: int) -> bool:
    """Whether a constant is written with a minus sign in front."""
    kind, *inner = graph.nodes[i]
    if kind in ("mul", "div") and not graph.varies[i]:
        while graph.nodes[i][0] in ("mul", "div"):
            i = graph.nodes[i][1]
        kind, *inner = graph.nodes[i]
    return (kind == "number" and inner[0] < 0) or (kind == "sub" and graph.nodes[inner[0]] == ("number", 0.0))


def _terms(graph: Graph, root: int) -> list[tuple[int, int]]:
    """Return the terms of a sum from left to right, each with its sign. One in brackets stays whole."""
    terms = []
    while graph.nodes[root][0] in ("add", "sub") and graph.varies[root]:
        kind, root, last = graph.nodes[root]
        terms.append((last, 1 if kind == "add" else -1))
    return [(root, 1)] * (graph.nodes[root] != ("number", 0.0)) + terms[::-1]


def _reverses(graph: Graph, forward: int, backward: int, absent: Collection[int]) -> bool:
    """Whether the backward rate exceeds a sound forward one in some state that lacks the ``absent`` species."""
    roots, rng = [forward, backward], np.random.default_rng(0)
    constants = [i for i in beneath(graph.nodes, roots) if graph.nodes[i][0] == "constant"]
    values = Formulas(graph.nodes, constants, {}).fixed
    # One that is 0 or has no value is likely to be given another.
    given = {graph.nodes[i][2]: 1.0 for i, value in zip(constants, values, strict=True) if not abs(value) > 0}
    reach = _DECADES * rng.random(_PROBES) ** 3
    amounts = {
        j: np.rint(10 ** (reach * rng.random(_PROBES))) * (rng.random(_PROBES) < _PRESENT * (j not in absent))
        for j in sorted(leaves(graph.nodes, roots, "amount"))
    }
    a, b = Formulas(graph.nodes, roots, given)(np.zeros(_PROBES), amounts)
    return bool(np.any((a >= 0) & (b > a * (1 + CANCELLED))))
