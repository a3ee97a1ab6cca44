"""Find out whether a deep copy of a state is a simulator of its own. The copy of a handle is not."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from .._ensembles.ensemble import Ensembles, Outcome
from .._results.events import Steps
from .._simulators.copying import deep_copy
from .._simulators.model import Floats, Model, States
from .._simulators.owning import as_block

_ACTIVITY = "testing a copy of a state"
_MOST_HANDLES = 16  # whole numbers in the state of one replica; an array with more is a lattice
_LONGER = 4  # times as long is each further try, if x has not moved


def copies_are_independent(
    model: Model, ensembles: Ensembles, y: Floats, ps: Sequence[float], tau: float
) -> Steps[bool]:
    """Evolve a state from near ``y``, and then a copy that was taken before, with the same random numbers.

    The copy must not move with the original, and must then end where the original did. Each of ``ps`` is tried in
    turn, until x moves at all. The random streams of ``ensembles`` are left as they are.
    """
    for k, p in enumerate(ps):
        first, time = (yield from _made(model, ensembles, y)), tau * _LONGER**k
        if _is_plain_data(first.states):
            return True
        try:
            twin = as_block(map(deep_copy, first.states)) if first.states.dtype == object else first.states.copy()
        except Exception:
            return False
        moved = (yield from _evolved(ensembles, first.states, p, [time]))[-1]
        if np.array_equal(moved, first.x[-1]):
            continue
        waiting, followed = yield from _evolved(ensembles, twin, p, [0, time])
        if np.array_equal(waiting, moved):
            return False
        if np.array_equal(followed, moved):
            return True
        # That proves a fault only in a model which can repeat itself.
        again = yield from _made(model, ensembles, y)
        return not np.array_equal((yield from _evolved(ensembles, again.states, p, [time]))[-1], moved)
    return True


def states_are_separate(model: Model, ensembles: Ensembles, y: Floats, tau: float) -> Steps[bool]:
    """Whether a new state stays as it is while another evolves. It does not if all of them stand for one simulator."""
    one, other = (yield from _made(model, ensembles, y)), (yield from _made(model, ensembles, y))
    moved = (yield from _evolved(ensembles, one.states, y[0], [tau]))[-1]
    waiting = (yield from _evolved(ensembles, other.states, y[0], [0]))[-1]
    return np.array_equal(waiting, other.x[-1]) or not np.array_equal(waiting, moved)


def _made(model: Model, ensembles: Ensembles, y: Floats) -> Steps[Outcome]:
    if model._has("create"):
        return copy.copy(ensembles).from_nothing(_ACTIVITY, y[0], 1)
    return copy.copy(ensembles).from_lifting(_ACTIVITY, y[np.newaxis], None, [0])


def _evolved(ensembles: Ensembles, states: States, p: float, legs: Sequence[float]) -> Steps[Floats]:
    return (yield from copy.copy(ensembles).from_states(_ACTIVITY, p, states, legs)).x


def _is_plain_data(states: States) -> bool:
    state = states[0]
    if isinstance(state, np.ndarray | np.generic) and state.dtype != object:
        return state.dtype.kind in "fcb" or state.size > _MOST_HANDLES
    return isinstance(state, float | complex)
