"""Checks of single arguments, and of what fits in memory."""

from __future__ import annotations

import contextlib
import contextvars
import gc
import math
import numbers
import os
import sys
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .quotas import granted_memory

_LARGEST_MEMORY = 2**45
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not say
_MOST_OBJECTS = 10**6  # to look at in one state
_anywhere = contextvars.ContextVar("anywhere", default=False)


def plain(value: Any) -> Any:
    """Return a NumPy scalar or an array of no dimensions as Python's own value, and anything else as it is."""
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value


def real(name: str, value: Any) -> float:
    """Return ``value`` as a finite float, or refuse it by name."""
    number: Any = plain(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    with contextlib.suppress(OverflowError):
        if math.isfinite(number):
            return float(number)
    raise ValueError(f"{name} must be finite, not {value!r}")


def positive(name: str, value: Any) -> float:
    """Return ``value`` as a float above zero, or refuse it by name."""
    if real(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an integer of at least ``least``, or refuse it by name."""
    real(name, value)
    if value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    """Return ``value`` if it is among ``choices``, or refuse it and list them."""
    if isinstance(plain(value), np.ndarray) or value not in list(choices):
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")
    return plain(value)


class TooLargeError(ValueError):
    """Something does not fit in the memory that this process may use."""


def memory_budget() -> int:
    """Return the most bytes that a lattice or an ensemble may need: half of what this process may use."""
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        installed = _ASSUMED_MEMORY
    return min([installed, *granted_memory()]) // 2


def require_memory(what: str, size: float) -> None:
    """Refuse ``what`` before it is allocated if it needs ``size`` bytes and they do not fit."""
    if size > (budget := _LARGEST_MEMORY if _anywhere.get() else memory_budget()):
        raise TooLargeError(
            f"{what} needs about {size / 2**30:.3g} GiB of memory, and the limit is {budget / 2**30:.3g} GiB "
            f"({'more than any machine has' if _anywhere.get() else 'half of what this machine or job has'})"
        )


@contextlib.contextmanager
def on_any_machine() -> Iterator[None]:
    """Refuse only sizes that fit nowhere. This is for describing a run, while nothing is allocated for it."""
    token = _anywhere.set(True)
    try:
        yield
    finally:
        _anywhere.reset(token)


def footprint(states: NDArray[Any]) -> int:
    """Estimate the bytes that a block of states takes, from the first if they are Python objects."""
    if states.dtype != object:
        return states.nbytes
    seen: set[int] = set()
    total, waiting = 0, [states.flat[0]]
    while waiting and len(seen) < _MOST_OBJECTS:
        if id(item := waiting.pop()) in seen or callable(item) or isinstance(item, type(sys)):
            continue
        seen.add(id(item))
        total += item.nbytes if isinstance(item, np.ndarray) else sys.getsizeof(item)
        waiting += gc.get_referents(item)
    return total * states.size


def pair(name: str, value: Any, form: str) -> tuple[Any, Any]:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair {form}, not {value!r}") from None
    return first, second


def numbers_in(name: str, value: Any, check: Callable[[str, Any], float]) -> float | tuple[float, ...]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str) or not np.iterable(value):
        return check(name, value)
    return tuple(check(name, item) for item in value)
