"""The settled method, as the engine sees it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ..._estimation.geometry import angle, unit
from ..._results.events import Steps, StopReason
from ..._simulators.model import Floats, System
from ..corrector import correct
from ..guards import MAX_TURN, stability_leaps, turn
from ..interface import Method
from ..outcomes import Aim, Estimate, Miss
from ..settings import Settings
from ..special import with_signs
from ..trail import Trail
from ..work import Work
from .crossings import beside_crossing, drawn_aside, leap, rebounds, slow_trend, straddling
from .memory import SettledMemory
from .problem import SteadyState
from .rounds import NOISY_TOL
from .tuning import stalled

_FIRST_CLOUDS = 40  # to a step: it is easier to see that a cloud is too narrow than too wide
_SPARE_VALUES = 4  # beyond one for each component: for p, the mean, and two to show the scatter
_SHORT_STEP = 0.25  # of the longest, as after two halvings
_LAG = MAX_TURN / 2  # radians by which a secant may lag behind the tangent
_VAGUER = 3  # times the last point's error in the tangent: the step has ended within a much sharper turn
_STALLED = StopReason(
    "lost",
    "The state holds more than x, and noise is strong: replicas spread too far before the rest of the state has "
    'relaxed, so tau shrinks, M grows and points are flagged. Try method="steered", which never lifts; or tune tau '
    "by hand to go on.",
)


class SettledMethod(Method):
    """Clouds in every direction give a Jacobian, and further rounds give the point and its error."""

    memory = SettledMemory
    tol = NOISY_TOL

    def correct(self, work: Work, aim: Aim) -> Steps[Estimate | Miss]:
        if {"tau", "M"} <= set(work.settings.adapt) and stalled(work.trail.stretch):
            return Miss("hidden variables and noise leave no good τ", stop=_STALLED)
        found = yield from correct(SteadyState(work, aim))
        return (yield from with_signs(work, found)) if isinstance(found, Estimate) else found

    def defaults(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"sigma": given["ds"] / _FIRST_CLOUDS} if "sigma" in given["adapt"] else {}

    def check(self, model: System, settings: Settings) -> None:
        super().check(model, settings)
        if settings.n_fit < (least := settings.components + _SPARE_VALUES):
            raise ValueError(f"n_fit must be at least {least} to give a Jacobian with errors, not {settings.n_fit}")

    def next_step(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> float:
        k, growth, trend = slow_trend(trail, estimate.y / trail.scale, estimate.spectrum)
        if growth * trend > 0:  # that crossing lies behind, and another may be close ahead
            k, growth, trend = slow_trend(trail, estimate.y / trail.scale, estimate.spectrum, rank=1)
        step = super().next_step(trail, aim, estimate, ds, longest)
        if estimate.spectrum.angle[k]:
            return step
        return straddling(step, longest, growth, trend, trail.curvature(), estimate.status == "blind")

    def shorten(self, work: Work, ds: float, reason: str) -> Steps[None]:
        index = len(work.nodes)
        if index and work.memory.leapt_at != index and (over := leap(work.trail, 2 * ds, work.settings.ds)):
            work.remember(leapt_at=index)
            ds, reason = over, f"{reason}, so the step goes over the crossing ahead"
        yield from super().shorten(work, ds, reason)

    def direction(self, trail: Trail, longest: float) -> Floats:
        if (course := trail.course()) is not None:
            return course
        # In a sharp turn the secant lags so far behind that no step along it is short enough.
        secant, last = trail.secant(), trail.nodes[-1]
        own = unit(last.tangent / trail.scale)
        error = math.inf if last.point.status == "blind" else getattr(last.memory, "tangent_se", math.inf)
        # Beside a branch point G is flat, and the slightest offset swings the cloud's tangent to the other branch.
        if angle(own, secant) <= _LAG or beside_crossing(trail, longest):
            return secant
        return unit(secant + (own - secant) / (1 + (error / _LAG) ** 2))  # each weighted by its precision

    def hint(self, memory: SettledMemory) -> str:
        return ' The state holds more than x, so try method="steered", which never lifts.' * (memory.heal > 0)

    def objection(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> str | None:
        if (reason := super().objection(trail, aim, estimate, ds, longest)) is not None or aim.limit:
            return reason
        if drawn_aside(trail, aim, estimate, longest):
            return "the point lies on a crossing"
        if rebounds(trail, aim, estimate, longest):
            return "stability did not change at the crossing"
        before = getattr(trail.nodes[-1].memory, "tangent_se", math.inf)
        vague = max(MAX_TURN / 3, _VAGUER * before) < estimate.tangent_se < math.inf
        if vague and turn(trail, aim, estimate, ds) > MAX_TURN / 3:
            return "the branch turns, and the cloud does not show where to"
        if ds <= _SHORT_STEP * longest and estimate.tangent_se == math.inf:
            return None  # with hidden variables the rates depend on τ, so a leap proves nothing
        return "stability changed abruptly" if stability_leaps(trail, estimate) else None
