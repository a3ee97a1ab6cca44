"""Blocks of microstates as plain arrays.

Python objects are stored level by level: all the lists in a block become their lengths and one sequence of their
items, and so on down to arrays, numbers and text. So the number of datasets does not grow with the replicas.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._simulators.model import States
from .._simulators.owning import Hooks, Owned, are_owned
from .container import is_plain
from .ragged import Arrays, Read, cut, pack, under, unpack, within

_NUMERIC = "biufc"
_DEEPEST = 32  # levels of nesting, far within what Python's stack and JSON allow
_SEQUENCES = {"list": list, "tuple": tuple}


class _UnstorableError(Exception):
    """Plain arrays would not give the same states back."""


def encode(states: States) -> tuple[Any, Arrays] | None:
    """Return how a block is stored, as JSON, and its arrays; or None if they would not give the same states back."""
    if states.dtype != object:
        plain = type(states) is np.ndarray and states.size and is_plain(states.dtype, _NUMERIC)
        return ("block", {"values": states}) if plain else None
    if are_owned(states):
        # Only what has been dumped already: another thread may be running the simulators.
        dumps = [owned.data for owned in states]
        return None if None in dumps else ("dumped", pack([np.frombuffer(data, np.uint8) for data in dumps]))
    if states.ndim != 1:
        return None
    try:
        for state in states:
            _require_tree(state, set(), _DEEPEST)
        return _encoded(states.tolist())
    except _UnstorableError:
        return None


def decode(how: Any, read: Read) -> States:
    """Undo `encode`."""
    states = _numeric(read("values")) if how == "block" else _objects(_decoded(how, read))
    if not states.size:
        raise ValueError("a block of microstates is empty")
    return states


def _require_tree(item: Any, seen: set[int], depth: int) -> None:
    """Refuse a state that holds one changeable part in two places, which would come back as two parts."""
    if id(item) in seen or not depth:
        raise _UnstorableError
    if type(item) in (list, dict, np.ndarray):
        seen.add(id(item))
    if type(item) in (list, dict, tuple):
        for part in (*item, *item.values()) if type(item) is dict else item:
            _require_tree(part, seen, depth - 1)


def _encoded(items: Sequence[Any]) -> tuple[Any, Arrays]:
    numbers: dict[Any, int] = {}
    sorts = [numbers.setdefault((type(item), type(item) is np.ndarray and item.dtype), len(numbers)) for item in items]
    if len(numbers) > 1:
        groups: list[list[Any]] = [[] for _ in numbers]
        for item, sort in zip(items, sorts, strict=True):
            groups[sort].append(item)
        return _nested("mixed", sorts, groups)
    kind = type(items[0]) if items else type(None)
    if kind in (list, tuple, dict):
        parts = [[part for item in items for part in item]]
        if kind is dict:
            parts.append([value for item in items for value in item.values()])
        return _nested(kind.__name__, [len(item) for item in items], parts)
    if kind is type(None):
        return "none", {"values": np.zeros(len(items), np.uint8)}
    if kind is str:
        return "text", pack([np.frombuffer(item.encode(errors="surrogatepass"), np.uint8) for item in items])
    if kind is np.ndarray and is_plain(items[0].dtype, _NUMERIC):
        return "ragged", pack(items)
    if kind in (bool, int, float, complex) or issubclass(kind, np.number | np.bool_):
        values = np.array(items)
        # Python's integers can outgrow NumPy's.
        if values.dtype.kind in ("iu" if kind is int else _NUMERIC):
            return "numpy scalars" if issubclass(kind, np.generic) else "numbers", {"values": values}
    raise _UnstorableError


def _nested(name: str, values: Sequence[int], parts: Sequence[Sequence[Any]]) -> tuple[Any, Arrays]:
    how, arrays = [name], {"values": np.array(values, np.int64)}
    for i, (inner, stored) in enumerate(map(_encoded, parts)):
        how.append(inner)
        arrays |= under(str(i), stored)
    return how, arrays


def _decoded(how: Any, read: Read) -> list[Any]:
    values = _numeric(read("values"))
    if values.ndim != 1:
        raise ValueError(f"microstates cannot be of shape {values.shape}")
    if isinstance(how, list):
        parts = [_decoded(inner, within(str(i), read)) for i, inner in enumerate(how[1:])]
        return _assembled(how[0], values.tolist(), parts)
    if how == "none":
        return [None] * len(values)
    if how in ("numbers", "numpy scalars"):
        return values.tolist() if how == "numbers" else list(values)
    if how == "dumped":
        return [Owned(Hooks(copyable=True), (), data.tobytes()) for data in unpack(values, read("shapes"))]
    if how not in ("ragged", "text", "arrays"):
        raise ValueError(f"microstates are stored in an unknown way, {how!r}")
    shapes = read("shapes")
    # Format 1 has no column of ranks.
    arrays = unpack(values, np.insert(shapes, 0, shapes.shape[-1], axis=-1) if how == "arrays" else shapes)
    return [array.tobytes().decode(errors="surrogatepass") for array in arrays] if how == "text" else arrays


def _assembled(name: str, values: list[int], parts: list[list[Any]]) -> list[Any]:
    if name == "mixed":
        if np.bincount(np.clip(values, -1, len(parts))).tolist() != list(map(len, parts)):
            raise ValueError("the parts of the microstates do not add up")
        queues = [iter(part) for part in parts]
        return [next(queues[sort]) for sort in values]
    pieces = [cut(f"the microstates' {name}s", _objects(part), values) for part in parts]
    if name == "dict":
        return [dict(zip(keys, items, strict=True)) for keys, items in zip(*pieces, strict=True)]
    return [_SEQUENCES[name](piece) for piece in pieces[0]]


def _numeric(values: States) -> States:
    if not is_plain(values.dtype, _NUMERIC):
        raise ValueError(f"microstates cannot be of type {values.dtype}")
    return values


def _objects(items: Iterable[Any]) -> States:
    return np.fromiter(items, dtype=object)
