"""A digest of a user's model, which tells it from another whose functions have the same names."""

from __future__ import annotations

import dis
import functools
import hashlib
import re
import sys
from collections.abc import Iterator, Sequence
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from .model import Model, System

_DEEPEST = 8  # steps from the model, through attributes and the functions that it calls
_MOST_ITEMS = 64  # in a container that is looked into; larger ones are data or logs rather than constants


def name_of(model: System) -> str:
    """Return the model's repr, without the addresses that differ from process to process."""
    return re.sub(" at 0x[0-9a-fA-F]+", "", repr(model))[:200]


def fingerprint(model: System) -> str:
    """Return a digest of the model's code and constants, after the name of the Python whose bytecode that is."""
    words = "\0".join(_words(model, {}, _DEEPEST)).encode(errors="replace")
    return f"{sys.implementation.cache_tag}:{hashlib.sha256(words).hexdigest()[:16]}"


def is_other_code(model: System, known: Sequence[str]) -> bool:
    """Say whether the model has none of the ``known`` fingerprints, as far as this Python can compare them."""
    own = fingerprint(model)
    return own not in known and any(other.partition(":")[0] == own.partition(":")[0] for other in known)


def _words(thing: Any, seen: dict[int, Any], depth: int) -> Iterator[str]:
    if thing is None or isinstance(thing, bool | float | complex | str | bytes | np.generic):
        yield str(thing)
    elif isinstance(thing, int):
        yield hex(thing)
    elif isinstance(thing, np.ndarray):
        # A large one may be a buffer that the simulator works in.
        yield str(thing.tolist() if thing.size <= _MOST_ITEMS and thing.dtype.kind in "biufc" else thing.shape)
    elif depth and id(thing) not in seen:
        seen[id(thing)] = thing
        for part in _parts(thing):
            yield from _words(part, seen, depth - 1)


def _parts(thing: Any) -> list[Any]:
    """Return what ``thing`` is made of, leaving out libraries and whatever tends to change while a model runs."""
    if type(thing).__module__.startswith("numba."):
        return [getattr(thing, "py_func", None)]
    if isinstance(thing, CodeType):
        texts = [item for item in thing.co_consts if isinstance(item, str)]  # docstrings and messages
        return [thing.co_code, *thing.co_names, *(item for item in thing.co_consts if item not in texts)]
    if isinstance(thing, FunctionType):
        return [] if _is_ours(thing) else [thing.__code__, *_surroundings(thing)]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, *_constants(thing.__self__)]
    if isinstance(thing, Model):
        own = [kind for kind in type(thing).__mro__ if issubclass(kind, Model) and not _is_ours(kind)]
        return [getattr(thing, "_functions", None), *(part for item in (thing, *own) for part in _constants(item))]
    if isinstance(thing, tuple | dict) and len(thing) <= _MOST_ITEMS:
        return list(thing.values() if isinstance(thing, dict) else thing)
    return []


def _surroundings(function: FunctionType) -> Iterator[Any]:
    """Yield a function's defaults and closure, and the constants and functions of its own module that it names."""
    yield from (function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # a variable that has no value yet
            continue
    for name in _globals_read(function.__code__):
        if name in function.__globals__:
            value = function.__globals__[name]
            if not callable(value) or getattr(value, "__module__", None) == function.__module__:
                yield value


@functools.lru_cache(maxsize=256)
def _globals_read(code: CodeType) -> tuple[str, ...]:
    own = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    return *own, *(name for inner in code.co_consts if isinstance(inner, CodeType) for name in _globals_read(inner))


def _constants(owner: Any) -> list[Any]:
    """Return an object's methods and public attributes. The private ones are often caches."""
    members = list(getattr(owner, "__dict__", {}).items())
    return [value for name, value in members if not name.startswith("_") or isinstance(value, FunctionType)]


def _is_ours(thing: Any) -> bool:
    return str(thing.__module__).startswith("stochcont_lab.")
