"""The working state of the point in progress."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._results.events import Adjustment, Steps
from .._sampling import losses
from .._sampling.sampler import Outcome, Region, Sampler
from .._simulators.contract import flat, knob, x_limits
from .._simulators.model import Floats, States, System
from .node import Memory, Node
from .scaling import first_scale
from .settings import ADAPTABLE, Settings, first_knobs, scaled_tol, turned
from .trail import Trail

_NARROW = 0.1  # of a step: a cloud this narrow is not what makes replicas blow up


@dataclass(frozen=True)
class Spending:
    """The calls that a run with these ``settings`` has ``spent`` on so many ``points``, and those that are ``left``."""

    spent: int
    left: float
    points: int
    settings: Settings


class Work:
    """The state that changes while one point is found. It is thrown away if the point is abandoned.

    A method's outline reads and changes it. Its rules are functions of the values that they need.

    Attributes
    ----------
    history
        The final microstates of the last points, newest first.
    sampler
        Runs the model.
    origin
        The last point, or else the start.
    memory
        Of the method's own type.
    ceilings
        The τ and σ beyond which they have proved too large at this prediction.
    """

    def __init__(
        self,
        model: System,
        settings: Settings,
        nodes: Sequence[Node],
        history: Sequence[States],
        sampler: Sampler,
        first_memory: Memory,
        tunings: Callable[[Settings], tuple[Settings, Mapping[str, Any]]],
    ) -> None:
        self.model, self.settings, self.nodes, self.history = model, settings, nodes, tuple(history)
        self.sampler, self._tunings = sampler, tunings
        self.origin = nodes[-1].y if nodes else flat(settings.start, settings.components)
        self.knobs = nodes[-1].knobs if nodes else first_knobs(model, settings)
        self.scale = nodes[-1].scale if nodes else first_scale(model, settings)
        self.memory: Any = nodes[-1].memory if nodes else first_memory
        self.ceilings: dict[str, float] = {}
        self._limits = x_limits(model, settings.components)

    @property
    def low(self) -> Floats:
        """The least ``(p, x_0, ...)`` at which the model may be called."""
        return np.append(self.settings.bounds[0], self._limits[0])

    @property
    def high(self) -> Floats:
        """The greatest ``(p, x_0, ...)`` at which the model may be called."""
        return np.append(self.settings.bounds[1], self._limits[1])

    @property
    def trail(self) -> Trail:
        where = f"{self.model.parameter} = {self.model._shown(self.origin[0]):.6g}"
        return Trail(self.nodes, self.origin, self.scale, self.low, self.high, self.memory.leeway, where)

    @property
    def replicas(self) -> int:
        return self.settings.n_fit * self.knobs.M

    @property
    def calls_left(self) -> float:
        """How many intervals of feedback the budget still allows, summed over the replicas; infinite if there is none.

        This is the number to plan with, since it is the same whenever the point is begun again or replayed. For that
        it leaves out calls that were made twice because of an interrupt, so `OutOfBudget` may come a little sooner.
        """
        if (budget := self.settings.budget) is None:
            return math.inf
        each = self.model._calls(None, self.knobs.tau, feedback=True)
        return float(max(budget - self.sampler.calls, 0) // each)

    @property
    def spending(self) -> Spending:
        return Spending(self.sampler.calls, self.calls_left, len(self.nodes), self.settings)

    def clip(self, y: Floats) -> Floats:
        return np.clip(y, self.low, self.high)

    def on_limit(self, x: Floats) -> NDArray[np.bool_]:
        """Tell which components of ``x``, or of each of its rows, lie exactly on a limit."""
        return (x == self._limits[0]) | (x == self._limits[1])

    def tol(self, default: float) -> Floats:
        """Return the error wanted in each component of x, in scaled coordinates."""
        return scaled_tol(self.settings, self.scale, default)

    def listen(self, p: float) -> None:
        """Take up the user's changes, and the schedules' values at ``p``."""
        self.settings, changed = self._tunings(self.settings)
        self.knobs = turned(self.model, self.knobs, self.settings, changed, p)

    def allowed(self, name: str, wanted: float) -> Any:
        """Return the value nearest to ``wanted`` that the knob ``name`` may adapt to."""
        s = self.settings
        if name in ADAPTABLE and name not in s.adapt:
            return getattr(self.knobs, name)
        if name == "M":
            return math.ceil(min(max(wanted, s.M_min), s.M_max))
        wanted = min(wanted, self.ceilings.get(name, math.inf))
        if name == "tau":
            wanted = min(max(wanted, s.tau_min), s.tau_max)
        return knob(self.model, name, wanted)

    def adjust(self, name: str, wanted: float, reason: str) -> Steps[bool]:
        """Move a knob towards ``wanted`` as far as allowed, and return whether it moved."""
        value = self.allowed(name, wanted)
        if value == getattr(self.knobs, name):
            return False
        self.knobs = replace(self.knobs, **{name: value})
        yield Adjustment(name, value, reason)
        return True

    def remember(self, **values: Any) -> None:
        self.memory = replace(self.memory, **values)

    def lift(
        self, activity: str, y: Floats, times: Sequence[float], newest: States | None = None, controlled: bool = False
    ) -> Steps[Outcome]:
        """Lift at the rows of ``y`` in the run's order of lifting, and evolve for each of ``times`` in turn.

        ``newest`` are final states from within this point, which go ahead of the history.
        """
        past, order = self.history if newest is None else (newest, *self.history), self.settings.lifting
        return self.sampler.lift(
            activity, self.clip(y), past[:order] if order else None, times, self.region, controlled
        )

    def go_on(self, activity: str, p: float, states: States, times: Sequence[float]) -> Steps[Outcome]:
        """Evolve ``states`` further with no lifting."""
        return self.sampler.go_on(activity, p, states, times, self.region)

    @property
    def region(self) -> Region:
        """The range of x outside which a replica counts as blown up."""
        return np.nan_to_num(self.origin[1:]), self.scale[1:] * (losses.HUGE if self.nodes else losses.HUGE_AT_START)

    def hold_down(self, factor: float, reason: str) -> Steps[bool]:
        """Divide τ and σ by ``factor``, and keep them from growing past that. Return whether either could change."""
        moved = False
        narrow = _NARROW * self.settings.ds
        for name, ceiling in (("tau", self.knobs.tau / factor), ("sigma", max(self.knobs.sigma / factor, narrow))):
            self.ceilings[name] = ceiling
            moved |= yield from self.adjust(name, getattr(self.knobs, name), reason)
        return moved
