"""The functions of MathML, in terms of the few operators that kernels have."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from .formulas import OPERATORS, Graph

_SMALL = 1e-3  # below this, two terms of a series are more exact than a difference of exponentials


def _odd(cubic: float, formula: Any) -> Any:
    """Return an odd function that is a + ``cubic`` a³ near 0, where its ``formula`` would lose its digits."""
    series = ("mul", "a", ("add", 1, ("mul", cubic, ("mul", "a", "a"))))
    return ("if", ("less", ("mul", "a", "a"), _SMALL**2), series, formula)


_ARCSINH_OF_ABS = ("add", ("ln", ("abs", "a")), ("ln", ("add", 1, ("root", ("add", 1, ("pow", "a", -2))))))
# Each is a tree of operators, other functions and numbers, in which "a" and "b" are the arguments.
_UNARY: dict[str, Any] = {
    "exp": ("exp", "a"),
    "ln": ("log", "a"),
    "floor": ("floor", "a"),
    "sin": ("sin", "a"),
    "cos": ("cos", "a"),
    "arctan": ("atan", "a"),
    "minus": ("sub", 0, "a"),
    "not": ("equal", "a", 0),
    "root": ("pow", "a", 0.5),
    "log": ("div", ("log", "a"), math.log(10)),
    "abs": ("if", ("less", "a", 0), ("minus", "a"), "a"),
    "ceiling": ("minus", ("floor", ("minus", "a"))),
    "factorial": ("gamma", ("add", "a", 1)),
    "tan": ("div", ("sin", "a"), ("cos", "a")),
    "sinh": _odd(1 / 6, ("div", ("sub", ("exp", "a"), ("exp", ("minus", "a"))), 2)),
    "cosh": ("div", ("add", ("exp", "a"), ("exp", ("minus", "a"))), 2),
    "tanh": _odd(-1 / 3, ("sub", 1, ("div", 2, ("add", ("exp", ("mul", 2, "a")), 1)))),
    "arcsin": ("atan", ("div", "a", ("root", ("sub", 1, ("mul", "a", "a"))))),
    "arccos": ("mul", 2, ("atan", ("root", ("div", ("sub", 1, "a"), ("add", 1, "a"))))),
    "arctanh": _odd(1 / 3, ("div", ("ln", ("div", ("add", 1, "a"), ("sub", 1, "a"))), 2)),
    "arcsinh": _odd(-1 / 6, ("if", ("less", "a", 0), ("minus", _ARCSINH_OF_ABS), _ARCSINH_OF_ABS)),
    "arccosh": ("ln", ("add", "a", ("root", ("sub", ("mul", "a", "a"), 1)))),
}
for _name, _inverse in {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}.items():
    _UNARY[_name] = ("div", 1, (_inverse, "a"))
    _UNARY[f"arc{_name}"] = (f"arc{_inverse}", ("div", 1, "a"))
_RATIO = ("div", "a", "b")
_ODD_ROOT_OF_NEGATIVE = ("and", ("less", "b", 0), ("equal", ("abs", ("rem", "a", 2)), 1))
_BINARY: dict[str, Any] = {
    "minus": ("sub", "a", "b"),
    "divide": _RATIO,
    "power": ("pow", "a", "b"),
    "root": (
        "mul",
        ("if", _ODD_ROOT_OF_NEGATIVE, -1, 1),
        ("pow", ("if", _ODD_ROOT_OF_NEGATIVE, ("minus", "b"), "b"), ("div", 1, "a")),
    ),
    "log": ("div", ("ln", "b"), ("ln", "a")),
    "quotient": ("if", ("less", _RATIO, 0), ("ceiling", _RATIO), ("floor", _RATIO)),
    "rem": ("sub", "a", ("mul", "b", ("quotient", "a", "b"))),
    "implies": ("or", ("not", "a"), "b"),
}
_RELATIONS: dict[str, Any] = {
    "lt": ("less", "a", "b"),
    "gt": ("less", "b", "a"),
    "leq": ("not", ("less", "b", "a")),
    "geq": ("not", ("less", "a", "b")),
    "eq": ("equal", "a", "b"),
    "neq": ("not", ("equal", "a", "b")),
}
# For any number of arguments: the result for none, and how one more is taken in.
_CHAINS: dict[str, tuple[float, Any]] = {
    "plus": (0, ("add", "a", "b")),
    "times": (1, ("mul", "a", "b")),
    "and": (1, ("if", "a", ("not", ("not", "b")), 0)),
    "or": (0, ("if", "a", 1, ("not", ("not", "b")))),
    "xor": (0, ("not", ("equal", ("not", "a"), ("not", "b")))),
    "min": (math.nan, ("if", ("less", "b", "a"), "b", "a")),
    "max": (math.nan, ("if", ("less", "a", "b"), "b", "a")),
}
_CONSTANTS = {"pi": math.pi, "exponentiale": math.e, "true": 1, "false": 0, "avogadro": 6.02214179e23}


def applied(graph: Graph, name: str, arguments: Sequence[int]) -> int | None:
    """Return the node of a MathML function, or None if there is no such function of so many arguments."""

    def filled(tree: Any, *values: int) -> int:
        return _filled(graph, tree, dict(zip("ab", values, strict=False)).__getitem__)

    if name in _CONSTANTS and not arguments:
        return graph.number(_CONSTANTS[name])
    if name in _CHAINS:
        result = arguments[0] if arguments else graph.number(_CHAINS[name][0])
        for argument in arguments[1:]:
            result = filled(_CHAINS[name][1], result, argument)
        return result
    if name in _RELATIONS:
        return graph.fold("mul", [filled(_RELATIONS[name], *pair) for pair in pairwise(arguments)])
    if name == "root" and len(arguments) == 2 and graph.nodes[arguments[0]] == ("number", 2.0):
        return filled(_UNARY[name], arguments[1])  # the square root is common, and needs no test of its sign
    if name == "piecewise":
        result = arguments[-1] if len(arguments) % 2 else graph.number(math.nan)
        for value, condition in reversed(list(zip(arguments[::2], arguments[1::2], strict=False))):
            result = graph("if", condition, value, result)
        return result
    tree = {1: _UNARY, 2: _BINARY}.get(len(arguments), {}).get(name)
    return None if tree is None else filled(tree, *arguments)


def _filled(graph: Graph, tree: Any, argument: Callable[[str], int]) -> int:
    if not isinstance(tree, tuple):
        return argument(tree) if isinstance(tree, str) else graph.number(tree)
    name, parts = tree[0], [_filled(graph, part, argument) for part in tree[1:]]
    node = graph(name, *parts) if name in OPERATORS else applied(graph, name, parts)
    assert node is not None
    return node
