"""The settled method, as the engine sees it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ..._estimation.geometry import angle, unit
from ..._results.events import Steps
from ..._simulators.model import Floats, System
from ..corrector import correct
from ..guards import MAX_TURN
from ..interface import Method
from ..outcomes import Aim, Estimate, Miss
from ..settings import Settings
from ..special import with_signs
from ..trail import Trail
from ..work import Work
from .crossings import drawn_aside, leap, slow_trend, straddling
from .memory import SettledMemory
from .problem import SteadyState
from .rounds import NOISY_TOL

_FIRST_CLOUDS = 40  # to a step: it is easier to see that a cloud is too narrow than too wide
_SPARE_VALUES = 4  # beyond one for each component: for p, the mean, and two to show the scatter
_LAG = MAX_TURN / 2  # radians by which a secant may lag behind the tangent


class SettledMethod(Method):
    """Clouds in every direction give a Jacobian, and further rounds give the point and its error."""

    memory = SettledMemory
    tol = NOISY_TOL

    def correct(self, work: Work, aim: Aim) -> Steps[Estimate | Miss]:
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
        # In a sharp turn the secant lags so far behind that no step along it is short enough.
        secant, last = trail.secant(), trail.nodes[-1]
        own = unit(last.tangent / trail.scale)
        error = math.inf if last.point.status == "blind" else getattr(last.memory, "tangent_se", math.inf)
        if angle(own, secant) <= _LAG:
            return secant
        return unit(secant + (own - secant) / (1 + (error / _LAG) ** 2))  # each weighted by its precision

    def hint(self, memory: SettledMemory) -> str:
        return ' The state holds more than x, so try method="steered", which never lifts.' * (memory.heal > 0)

    def objection(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> str | None:
        if (reason := super().objection(trail, aim, estimate, ds, longest)) is not None or aim.limit:
            return reason
        return "the point lies on a crossing" if drawn_aside(trail, aim, estimate, longest) else None
