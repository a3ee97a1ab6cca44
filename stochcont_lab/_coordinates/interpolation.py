"""Ensembles for a parameter that is a whole number and is part of the state, such as a number of agents."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._ensembles.dispatch import Dispatcher
from .._ensembles.ensemble import Ensembles, Outcome
from .._ensembles.meter import Meter
from .._results.events import Steps
from .._simulators.copying import offspring
from .._simulators.model import Floats, States
from .._simulators.wrappers import is_whole

Map = Callable[[Any], Any]


class InterpolatedEnsembles(Ensembles):
    """Runs each replica at both whole numbers next to its p, and interpolates x. The states are those of the nearer.

    Each of the two keeps its p from one lifting to the next. Rounding each replica at random
    would cost half as much, but a method would take the lasting differences for a slow mode. ``outward`` and
    ``inward`` map the method's p to the model's and back. Further options are ignored: the two stay in step, so a
    replica that blows up is never left out.
    """

    paired = True

    def __init__(
        self,
        dispatcher: Dispatcher,
        key: tuple[int, ...],
        shape: tuple[int, ...],
        outward: Map,
        inward: Map,
        meter: Meter | None,
    ) -> None:
        super().__init__(dispatcher, key, shape, meter)
        self._outward, self._inward = outward, inward
        self._pair: tuple[States, States] | None = None

    def from_lifting(
        self, activity: str, y: Floats, history: Sequence[States] | None, legs: Sequence[float], *_: Any, **__: Any
    ) -> Steps[Outcome]:
        near, far, weight = self._neighbours(y[:, 0])
        first = yield from super().from_lifting(activity, np.column_stack([near, y[:, 1:]]), history, legs)
        if not weight.any():
            return first
        second = yield from super().from_lifting(activity, np.column_stack([far, y[:, 1:]]), history, legs)
        return self._between(first, second, weight[:, None])

    def from_states(
        self, activity: str, p: float, states: States, legs: Sequence[float], *_: Any, **__: Any
    ) -> Steps[Outcome]:
        near, far, weight = self._neighbours(p)
        if not (weight and any(legs)):
            return (yield from super().from_states(activity, near, states, legs))
        others = self._pair[1] if self._pair and self._pair[0] is states else offspring(states, np.arange(len(states)))
        first = yield from super().from_states(activity, near, states, legs)
        return self._between(first, (yield from super().from_states(activity, far, others, legs)), weight)

    def _neighbours(self, inner: Any) -> tuple[Any, Any, Any]:
        """Return the nearer and the further whole number, and the weight of the further."""
        p = self._outward(inner)
        near = np.rint(p)
        gap = np.where(is_whole(p), 0.0, p - near)
        return self._inward(near), self._inward(near + np.sign(gap)), np.abs(gap)

    def _between(self, near: Outcome, far: Outcome, weight: Any) -> Outcome:
        self._pair = near.states, far.states
        return replace(near, x=near.x + weight * (far.x - near.x))
