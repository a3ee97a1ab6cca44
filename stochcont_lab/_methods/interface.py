"""What the engine asks of a method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from .._estimation.geometry import length
from .._estimation.records import Recorded, at_point
from .._results.events import Fit, Point, SpecialPoint, Steps, StopReason
from .._simulators.model import Floats, States, System
from .._simulators.records import checked_records
from .._support.limits import whole
from .advice import SOUND, Advice, Bands, cloud_advice, slope_error
from .guards import next_step, off_course, shortest_step
from .node import Memory, Node
from .outcomes import Aim, Estimate, Miss
from .relaxing import relax
from .settings import Knobs, Settings, scaled_tol
from .special import special_points
from .trail import Trail
from .work import Work

Advance = Steps[tuple[Node, States] | StopReason]


class Method(ABC):
    """A way to find the point near a prediction. Only `correct` is required; the rest suits a Newton-like corrector.

    Attributes
    ----------
    subject
        What its points are: ``"steady states"``, ``"cycles"`` or ``"special points"``.
    memory
        The type of what it carries from point to point, in ``work.memory``.
    tol
        The default of ``tol``, in scaled coordinates.
    follows_limits
        Whether it can go on along a limit of x that the branch runs into.
    refines
        Whether it can `refine` a special point.
    knobs
        What τ, M and σ mean to it.
    traces
        Whether its fits have a ``trace``.
    charts
        The titles of the charts that show its `readings` in the place of θ and Δ.
    """

    subject = "steady states"
    memory: type[Memory] = Memory
    tol = 2e-3
    follows_limits = True
    traces = False
    refines = False
    knobs: ClassVar[Mapping[str, str]] = {
        "tau": "how long each replica evolves",
        "M": "how many replicas make each point of the cloud",
        "sigma": "how far the cloud reaches to each side, as a fraction of the scale of x",
    }
    charts: ClassVar[Mapping[str, str]] = {"theta": "pace |ln μ|", "delta": "standard error"}

    @abstractmethod
    def correct(self, work: Work, aim: Aim) -> Steps[Estimate | Miss]:
        """Find the point near the prediction. Yield events on the way, and call ``work.listen`` before each fit."""

    def defaults(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the arguments of `Continuation` in which it differs from the engine's, which are ``given``."""
        return {}

    def check(self, model: System, settings: Settings) -> None:
        """Raise a `ValueError` if it cannot work with this model or these settings."""
        if not model._has("lift"):
            raise ValueError(f'method="{settings.method}" needs a lift, and this model has none; leave method out')
        whole("n_fit", settings.n_fit, 3)

    def states_used(self, settings: Settings) -> int:
        """Return how many of the last points' microstates the next point is made from."""
        return settings.lifting

    def next_point(self, work: Work, advance: Callable[[Method, Work], Advance]) -> Advance:
        """Have the engine ``advance`` by one point: from the last, unless ``work`` is first put somewhere else.

        It may amend earlier points by giving ``work.nodes`` other entries. They are kept if it returns a new point.
        """
        return advance(self, work)

    def refine(self, work: Work, k: int, tol: float) -> Advance:
        """Narrow the special point ``k`` until its ``p_se`` is at most ``tol``, and return the last point once more."""
        raise ValueError("this method cannot go back to a special point")

    def ending(self, settings: Settings, nodes: Sequence[Node], usual: StopReason | None) -> StopReason | None:
        """Return why no further point is wanted, if so. ``usual`` is what the engine makes of the last point."""
        return usual

    def begin(self, work: Work) -> Steps[None]:
        """Get ready for the first point. If the start has no x, simulate until the state has settled."""
        if np.isnan(work.origin).any():
            yield from relax(work)

    def direction(self, trail: Trail, longest: float) -> Floats:
        """Return the scaled unit direction in which to predict. ``longest`` is the setting ``ds``."""
        return trail.secant()

    def objection(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> str | None:
        """Say why a point, one step ``ds`` on, cannot be trusted to lie on the same branch, if it cannot."""
        return off_course(trail, aim, estimate, ds)

    def next_step(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> float:
        """Return the step after an accepted point."""
        return next_step(trail, aim, estimate, ds, longest)

    def shortest_step(self, trail: Trail, longest: float) -> float:
        """Return the step below which halving is no use."""
        return shortest_step(trail, longest)

    def retreat(self, work: Work, knobs: Knobs, memory: Memory) -> Steps[None]:
        """Get ready for another try. The rejected one began with these ``knobs`` and ``memory``."""
        if work.nodes:
            # What was learnt off the branch does not hold on it.
            work.memory = memory
            for name in ("tau", "sigma"):
                yield from work.adjust(name, getattr(knobs, name), "after a rejected step")

    def shorten(self, work: Work, ds: float, reason: str) -> Steps[None]:
        """Take a shorter step."""
        yield from work.adjust("ds", ds, reason)

    def recorded(self, work: Work, estimate: Estimate) -> Steps[Recorded]:
        """Return the recorded quantities at an accepted point, from its final states."""
        yield from ()
        outcome, scale = estimate.outcome, work.scale[1:]
        offsets = (outcome.x[-1] - estimate.y[1:]) / scale
        # The states of a curve come from a cloud that is spread in both parameters.
        spread = self.subject == "special points"
        return at_point(checked_records(work.model, outcome.states), offsets, estimate.se[1:] / scale, spread)

    def special_points(self, nodes: Sequence[Node], limit: int) -> tuple[SpecialPoint, ...]:
        """Return what the last of ``nodes`` reveals. ``limit`` is the component in which a corner lies on a limit."""
        return special_points(nodes, limit)

    def hint(self, memory: Any) -> str:
        """Return a sentence to add to the advice of a run that is lost, from what was learnt of the model."""
        return ""

    def bands(self, settings: Settings, scale: Floats) -> Bands:
        """Return the intervals that it aims at, by the chart on which they are drawn."""
        tol = scaled_tol(settings, scale, self.tol)[0] * scale[1]
        return {"theta": (0.4, 2.5), "delta": (tol / 10, tol)}

    def readings(self, point: Point, scale: Floats) -> tuple[float, float]:
        """Return |ln μ|, and the standard error across the branch in the units of ``tol``."""
        pace = abs(math.log(point.multiplier)) if point.multiplier > 0 else math.nan
        return pace, length(np.append(point.p_se, point.x_se) / scale) * scale[1]

    def advise(self, fit: Fit, settings: Settings, scale: Floats, suggest: Callable[..., Advice | None]) -> Advice:
        """Name the worst fault of ``fit``. ``suggest(fault, knob, value, poor)`` words a change."""
        low, high = self.bands(settings, scale)["theta"]
        pace = abs(math.log(max(fit.multiplier, 1e-300)))
        # Too long a τ only costs time, so it is worth a word only when clear of the noise and in the user's hands.
        clear = not math.exp(-high) - 2 * slope_error(fit) < fit.multiplier < 1
        wasteful = pace > high and clear and "tau" not in settings.adapt
        shown = f"|μ| = {fit.multiplier:.3g}"
        faults = f"{shown} is near 1, so x moves little within τ", f"{shown} is far from 1"
        return cloud_advice(fit, suggest, scale[1], pace, 1.0, low, wasteful, faults) or SOUND
