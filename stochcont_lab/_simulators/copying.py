"""Copies of microstates that are Python objects."""

from __future__ import annotations

import contextlib
import copy
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .model import ModelError, States
from .owning import are_owned, as_block, can_copy

_DEEPEST = 200_000  # calls: a grid of agents that know their neighbours takes about ten for each
_STACK_BYTES = 255 * 2**20  # reserved, not used, for where Python recurses in C; Windows refuses 256 MiB
_ONE_AT_A_TIME = threading.Lock()  # both limits belong to the whole process


def deep_copy(state: Any) -> Any:
    """Copy ``state``, even if its parts refer to each other in chains too long for Python's usual stack."""
    if type(state) in (int, float, str):
        return state
    if type(state) is np.ndarray and state.dtype != object:
        return state.copy(order="K")
    with contextlib.suppress(RecursionError):
        return copy.deepcopy(state)
    with _ONE_AT_A_TIME, ThreadPoolExecutor(1) as pool:
        limit, stack = sys.getrecursionlimit(), threading.stack_size(_STACK_BYTES)
        try:
            sys.setrecursionlimit(max(limit, _DEEPEST))
            return pool.submit(copy.deepcopy, state).result()
        finally:
            threading.stack_size(stack)
            pool.shutdown()
            sys.setrecursionlimit(limit)


def offspring(states: States, parents: Any, must_copy: bool = False) -> States:
    """Return independent copies of ``states[parents]``.

    States that cannot be copied are handed on themselves, as long as none is needed twice, unless ``must_copy``.
    """
    chosen = states[parents]
    if states.dtype != object or (not (can_copy(states) or must_copy) and _are_distinct(chosen)):
        return chosen
    try:
        return as_block(map(deep_copy, chosen))
    except Exception as error:
        if are_owned(states):
            raise
        if _are_distinct(chosen) and not must_copy:
            return chosen
        raise ModelError(
            f"a replica had to be replaced by a copy of another, and its state cannot be copied ({error!r}); "
            "give the model copy=, or keep what cannot be copied outside the state"
        ) from error


def available(states: States, parents: Any) -> Any:
    """Return ``parents``; but if the states cannot be copied, only the first that stands for each simulator."""
    if can_copy(states):
        return parents
    return parents[np.sort(np.unique([id(state) for state in states[parents]], return_index=True)[1])]


def _are_distinct(states: States) -> bool:
    return len(set(map(id, states))) == len(states)
