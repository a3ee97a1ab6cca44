"""The paper's method, as the engine sees it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from ..._estimation.geometry import length, unit
from ..._estimation.records import Recorded, at_point
from ..._results.events import Fit, Steps
from ..._simulators.model import Floats, System
from ..._simulators.records import checked_records
from ..advice import MAX_FACTOR, SOUND, Advice, Bands, cloud_advice
from ..interface import Method
from ..node import Memory
from ..outcomes import Aim, Estimate, Miss
from ..settings import Knobs, Settings
from ..special import with_signs
from ..trail import Trail
from ..work import Work
from .corrector import DEFAULT_TOL, correct
from .rules import DELTA_BAND, MARGIN, THETA_BAND

_M_MAX, _TAU_RANGE = 256, 100  # M and τ diverge at a bifurcation, and here only these limits hold them
_SLIVER = 5  # times shorter than ds is a step that only landed on a requested p
_MOST_HALVINGS = 2  # of the step, as in the paper


class Paper(Method):
    """Fixed steps along the secant of the last two points, with no test of where they lead."""

    tol = DEFAULT_TOL
    charts: ClassVar[Mapping[str, str]] = {}

    def correct(self, work: Work, aim: Aim) -> Steps[Estimate | Miss]:
        found = yield from correct(work, aim)
        return (yield from with_signs(work, found)) if isinstance(found, Estimate) else found

    def defaults(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"M_max": _M_MAX, "tau_max": _TAU_RANGE * given["first_tau"]}

    def check(self, model: System, settings: Settings) -> None:
        super().check(model, settings)
        if settings.vector:
            raise ValueError('method="paper" follows a scalar observable only; use method="settled" for a vector')

    def direction(self, trail: Trail, longest: float) -> Floats:
        # The paper takes the last two points as they are. It has no slivers, which land on a requested p.
        return trail.secant(-2 if trail.nodes[-1].point.ds > longest / _SLIVER else None)

    def objection(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> None:
        return None

    def next_step(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> float:
        return min(2 * ds, longest)

    def shortest_step(self, trail: Trail, longest: float) -> float:
        return longest / 2**_MOST_HALVINGS

    def retreat(self, work: Work, knobs: Knobs, memory: Memory) -> Steps[None]:
        yield from ()

    def shorten(self, work: Work, ds: float, reason: str) -> Steps[None]:
        yield from super().shorten(work, ds, reason)
        if work.knobs.sigma > ds:
            yield from work.adjust("sigma", ds, "σ may not exceed ds")

    def recorded(self, work: Work, estimate: Estimate) -> Steps[Recorded]:
        """The final states are those of a whole cloud, along which p varies. So the place in it is a regressor too."""
        fit, outcome, scale = estimate.fit, estimate.outcome, work.scale
        assert fit is not None
        if len(outcome.states) != len(fit.u) * fit.M:  # M was tuned between the repeats of a cloud
            return (yield from super().recorded(work, estimate))
        lifted = fit.center + np.outer(np.repeat(fit.u, fit.M), fit.direction)
        along = (lifted - estimate.y) / scale @ unit(fit.direction / scale)
        offsets = np.column_stack([(outcome.x[-1] - estimate.y[1]) / scale[1], along, along**2])
        errors = np.array([estimate.se[1] / scale[1], length(estimate.se / scale), 0.0])
        return at_point(checked_records(work.model, outcome.states), offsets, errors)

    def bands(self, settings: Settings, scale: Floats) -> Bands:
        tol = super().bands(settings, scale)["delta"][1]
        low, high = (end * settings.theta_target for end in THETA_BAND)
        return {"theta": (low, high), "delta": (DELTA_BAND[0] * tol, tol)}

    def advise(self, fit: Fit, settings: Settings, scale: Floats, suggest: Callable[..., Advice | None]) -> Advice:
        bands, pace = self.bands(settings, scale), abs(fit.theta)
        (low, high), excess = bands["theta"], min(fit.delta / bands["delta"][1], MAX_FACTOR)
        wasteful = pace > high and "tau" not in settings.adapt
        advice = cloud_advice(fit, suggest, scale[1], pace, settings.theta_target, low, wasteful)
        if advice is None and excess > 1:
            advice = suggest("The scatter Δ is above tol", "M", MARGIN * fit.M * excess**2, excess > 2)
        return advice or SOUND
