"""Formulas as one flat list of nodes, each of which refers to earlier ones by their index.

A node is ``("number", value)``; ``("amount", j)`` for species j; ``("constant", default, i)`` for the i-th value that a
user can set; or one of `OPERATORS` followed by its operands. Truth is 1 or 0.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from operator import add, mul, truediv
from typing import Any

import numpy as np
from scipy.special import gamma

from ..._simulators.model import Floats

Node = tuple[Any, ...]

MAX_NODES = 300_000
CANCELLED = 1e-13  # of its terms: a difference this small is rounding, and must not keep a reaction running
_HIGHEST_POWER = 16  # that is written as a product


def _difference(a: Any, b: Any) -> Any:
    return np.where(np.abs(a - b) < CANCELLED * np.abs(a), 0.0, a - b)


# The number of operands, and the meaning. Each kernel has its own form of every one.
OPERATORS: dict[str, tuple[int, Callable[..., Any]]] = {
    "mul": (2, mul),
    "add": (2, add),
    "div": (2, truediv),
    "sub": (2, _difference),
    "excess": (2, lambda a, b: np.maximum(a - b, 0.0)),
    "pow": (2, np.power),
    "less": (2, lambda a, b: 1.0 * np.less(a, b)),
    "equal": (2, lambda a, b: 1.0 * np.equal(a, b)),
    "if": (3, lambda condition, a, b: np.where(condition != 0, a, b)),
    "exp": (1, np.exp),
    "log": (1, np.log),
    "floor": (1, np.floor),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "atan": (1, np.arctan),
    "gamma": (1, gamma),
}


def operands(node: Node) -> tuple[int, ...]:
    """Return the indices of the nodes that ``node`` reads."""
    return node[1:] if node[0] in OPERATORS else node[1:2] if node[0] == "constant" else ()


def beneath(nodes: Sequence[Node], roots: Iterable[int], opaque: Callable[[int], bool] = lambda i: False) -> list[int]:
    """Return ``roots`` and all that they read, in ascending order, without looking into ``opaque`` nodes."""
    found, waiting = set(), list(roots)
    while waiting:
        if (i := waiting.pop()) not in found:
            found.add(i)
            waiting += () if opaque(i) else operands(nodes[i])
    return sorted(found)


def leaves(nodes: Sequence[Node], roots: Iterable[int], kind: str, given: Collection[int] = ()) -> set[int]:
    """Return which amounts or constants the ``roots`` read. A constant that is ``given`` does not read its default."""
    read = beneath(nodes, roots, lambda i: nodes[i][0] == "constant" and nodes[i][2] in given)
    return {nodes[i][-1] for i in read if nodes[i][0] == kind}


class Graph:
    """A list of nodes that grows. Equal nodes are stored once, and ``varies`` tells which depend on an amount."""

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes: list[Node] = []
        self.varies: list[bool] = []
        self._known: dict[Node, int] = {}
        for node in nodes:
            self._append(node)

    def __call__(self, *node: Any) -> int:
        """Return the index of this node."""
        if node not in self._known:
            if len(self.nodes) >= 4 * MAX_NODES:  # rates are rewritten, which takes room beyond that of the file
                raise ValueError(f"the network's formulas have more than {MAX_NODES:,} terms, which is the limit")
            self._append(node)
        return self._known[node]

    def _append(self, node: Node) -> None:
        self._known.setdefault(node, len(self.nodes))
        self.varies.append(node[0] == "amount" or any(self.varies[i] for i in operands(node)))
        self.nodes.append(node)

    def number(self, value: float) -> int:
        """Return a node of this value. Only finite numbers are stored, so that nodes compare equal and suit JSON."""
        if math.isfinite(value):
            return self("number", float(value))
        return self("div", self.number(0 if math.isnan(value) else math.copysign(1, value)), self.number(0))

    def fold(self, operator: str, terms: Sequence[int]) -> int:
        """Return the sum or the product of any number of terms."""
        return reduce(lambda a, b: self(operator, a, b), terms) if terms else self.number(operator == "mul")

    def factors(self, root: int, whole: Callable[[int], int | None] = lambda i: None) -> dict[int, int]:
        """Write ``root`` as a product, and return the power of each factor. Constant parts are left in one piece.

        ``whole`` gives the value of an exponent, if that is a whole number for good.
        """
        powers, pending = {}, {root: 1}
        while pending:
            power = pending.pop(i := max(pending))
            kind, *parts = self.nodes[i]
            exponent = whole(parts[1]) if kind == "pow" else None
            inner = {"mul": (1, 1), "div": (1, -1)}.get(kind, () if exponent is None else (exponent,))
            if inner and self.varies[i] and abs(power * inner[0]) <= _HIGHEST_POWER:
                for part, times in zip(parts, inner, strict=False):
                    pending[part] = pending.get(part, 0) + power * times
            elif power:
                powers[i] = power
        return dict(reversed(powers.items()))

    def product(self, powers: Iterable[tuple[int, int]]) -> int:
        """Undo `factors`, with one division at most."""
        powers = list(powers)
        above, below = ([i for i, power in powers for _ in range(sign * power)] for sign in (1, -1))
        return self("div", self.fold("mul", above), self.fold("mul", below)) if below else self.fold("mul", above)


class Formulas:
    """Evaluates some ``roots`` with NumPy. What depends neither on amounts nor on p is worked out once.

    ``given`` holds the values of constants that differ from their defaults, and ``free`` is the constant that is p.
    """

    def __init__(
        self, nodes: Sequence[Node], roots: Sequence[int], given: Mapping[int, float], free: int | None = None
    ) -> None:
        self._fixed: dict[int, Any] = {}
        self._steps: list[tuple[int, Node]] = []
        self._p: int | None = None

        def is_set(i: int) -> bool:
            return nodes[i][0] == "constant" and (nodes[i][2] == free or nodes[i][2] in given)

        with np.errstate(all="ignore"):
            for i in beneath(nodes, roots, is_set):
                node = nodes[i]
                if is_set(i) and node[2] == free:
                    self._p = i
                elif is_set(i) or node[0] == "number":
                    self._fixed[i] = np.float64(given[node[2]] if is_set(i) else node[1])
                elif node[0] != "amount" and all(j in self._fixed for j in operands(node)):
                    self._fixed[i] = _value(node, self._fixed, ())
                else:
                    self._steps.append((i, node))
        self.fixed = np.array([self._fixed.get(i, np.nan) for i in roots], dtype=float)
        self.moving = [(row, i) for row, i in enumerate(roots) if i not in self._fixed]
        self._fixed = {j: self._fixed[j] for _, node in self._steps for j in operands(node) if j in self._fixed}

    @property
    def reads_p(self) -> bool:
        return self._p is not None

    def __call__(self, p: Floats, amounts: Any = ()) -> Floats:
        """Return an array of shape ``(roots, n)``. ``p`` and each ``amounts[j]`` have the shape ``(n,)``.

        An amount may also be a NumPy scalar, which is much quicker than an array of one.
        """
        values = self._fixed | ({} if self._p is None else {self._p: p})
        if self._steps:
            with np.errstate(all="ignore"):
                for i, node in self._steps:
                    values[i] = _value(node, values, amounts)
        result = np.repeat(self.fixed[:, np.newaxis], len(p), axis=1)
        for row, i in self.moving:
            result[row] = values[i]
        return result


def _value(node: Node, values: Mapping[int, Any], amounts: Any) -> Any:
    if node[0] not in OPERATORS:
        return amounts[node[1]] if node[0] == "amount" else values[node[1]]
    count, function = OPERATORS[node[0]]
    return function(values[node[1]], values[node[2]]) if count == 2 else function(*[values[i] for i in node[1:]])


def essence(nodes: Sequence[Node], roots: Sequence[int], given: Mapping[int, float], free: int | None) -> list[int]:
    """Return a hash for each of ``roots``, in which its constant parts count only by their values."""
    graph = Graph(nodes)
    used = beneath(nodes, roots, lambda i: not graph.varies[i])
    fixed = [i for i in used if not graph.varies[i]]
    values = Formulas(nodes, fixed, given, free)(np.array([0.37, 2.9]))  # two values of p tell how they depend on it
    hashes = {i: _digest(f"{a:.12g} {b:.12g}") for i, (a, b) in zip(fixed, values.tolist(), strict=True)}
    for i in used:
        if graph.varies[i]:
            kind, *rest = nodes[i]
            hashes[i] = _digest(f"{kind} {[hashes[j] for j in operands(nodes[i])] or rest}")
    return [hashes[root] for root in roots]


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())
