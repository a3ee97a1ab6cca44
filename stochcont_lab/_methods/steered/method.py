"""The steered method, as the engine sees it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np

from ..._estimation.geometry import ROUNDING, length
from ..._estimation.timeseries import correlation
from ..._results.events import Fit, SpecialPoint, Steps, StopReason
from ..._simulators.model import Floats, System
from ..advice import Advice, Bands, slope_error
from ..corrector import correct
from ..guards import turn
from ..interface import Advance, Method
from ..node import Node
from ..outcomes import Aim, Estimate, Miss
from ..settings import Knobs, Settings
from ..trail import Trail
from ..work import Work
from .concluding import conclude
from .excursion import Excursion
from .failures import failure, lost
from .hindsight import with_hindsight
from .locating import pursue, refine
from .measuring import CLEAR, TOL, HeldState
from .memory import SteeredMemory, tightened
from .planning import SPECIAL_TOL, affordable_replicas, calls_for_point, calls_for_special
from .recovering import regain_grip, sooner
from .start import at_last_point, start

_SLIVER = 1 / 8  # of a step: the predictor takes less only where points crowd towards a limit of x
_USUAL_TURN = 0.4  # radians from one step to the next
_STEP_FACTORS = 0.5, 1.5  # from one step to the next
_ON_A_CORNER = 0.25  # of the longest step: the shortest that a bend alone leads to
_JUMP = 1.5  # longest steps, beyond the noise; feedback places a point only roughly, however short the step
_SHORTEST = 1 / 100  # of the longest step; a failure that lasts so long has another cause


class Steered(Method):
    """Replicas run on from point to point, and are never lifted."""

    memory = SteeredMemory
    tol = TOL
    follows_limits = False
    traces = True
    refines = True
    knobs: ClassVar[Mapping[str, str]] = {
        "tau": "the interval after which p is set anew",
        "M": "how many replicas run side by side",
        "sigma": "the dither, a random wiggle of p, as a fraction of the bounds",
    }

    def begin(self, work: Work) -> Steps[None]:
        if (affordable := affordable_replicas(work.spending)) < work.knobs.M:
            yield from work.adjust("M", affordable, "to suit the budget")
        yield from start(work)

    def correct(self, work: Work, aim: Aim) -> Steps[Estimate | Miss]:
        if not aim.fixed_p and aim.step < _SLIVER * work.knobs.ds:
            return failure(work.trail, "limit", "the branch runs into a limit of x")
        replicas = yield from at_last_point(work)
        if work.memory.past is None and work.nodes and not (yield from regain_grip(work, replicas)):
            return lost(work.trail, work.memory, "replicas escaped")
        problem = HeldState(work, aim, replicas, calls_for_point(work.spending))
        if isinstance(found := (yield from correct(problem)), Miss):
            return found
        return (yield from conclude(work, replicas, problem.measurement, found.fit, aim.fixed_p))

    def next_point(self, work: Work, advance: Callable[[Method, Work], Advance]) -> Advance:
        """Find the next point, go back to any special point that it reveals, and settle labels in hindsight."""
        if isinstance(found := (yield from advance(self, work)), StopReason):
            return found
        node, states = found
        work.nodes, work.history, work.scale, work.origin = (*work.nodes, node), (states,), node.scale, node.y
        excursion, tol = Excursion(work), float(work.tol(SPECIAL_TOL).min())
        yield from pursue(work, excursion, tol, calls_for_special(work.spending))
        if work.settings.budget is not None and len(work.nodes) > 1 and node.point.p in work.settings.bounds:
            # At the end of the branch, the special points share what is left of the budget.
            tol *= work.settings.tol is not None
            for k in range(count := len(excursion.spans)):
                yield from refine(work, excursion, k, tol, work.calls_left / (count - k))
        return (yield from _come_back(work, excursion))

    def refine(self, work: Work, k: int, tol: float) -> Advance:
        yield from refine(work, excursion := Excursion(work), k, tol / work.scale[0], work.calls_left)
        return (yield from _come_back(work, excursion))

    def special_points(self, nodes: Sequence[Node], limit: int) -> tuple[SpecialPoint, ...]:
        return ()  # `next_point` finds them, since that takes more measurements

    def defaults(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"lifting": 0, "n_fit": 1, "M": 2, "M_min": 1, "M_max": 32, "sigma": 0.01, "ds": 0.1}

    def check(self, model: System, settings: Settings) -> None:
        if model.embodies_p:
            raise ValueError(
                f"{type(model).__name__} cannot be steered: its state embodies {model.parameter}, which therefore "
                'cannot change while it runs. Use method="settled"'
            )
        if settings.heading is not None:
            raise ValueError('method="steered" cannot leave a branch point; start a new run on the other branch')
        if settings.lifting:
            raise ValueError('method="steered" lifts nothing, so lifting must be 0')

    def states_used(self, settings: Settings) -> int:
        return 1

    def next_step(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> float:
        if aim.tangent is None or not trail.nodes:
            return longest / 2
        factor = np.clip(_USUAL_TURN / (turn(trail, aim, estimate, ds) + ROUNDING), *_STEP_FACTORS)
        shortest = min(max(_ON_A_CORNER * longest, CLEAR * trail.leeway), max(2 * ds, _ON_A_CORNER * longest))
        return float(min(max(ds * factor, shortest), longest))

    def shortest_step(self, trail: Trail, longest: float) -> float:
        # Each try is tighter than the last, which is worth a few even where noise makes a shorter step no use.
        return _SHORTEST * longest

    def objection(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> str | None:
        spread = length(np.array(cast(SteeredMemory, trail.nodes[-1].memory).spread) / trail.scale[1:])
        chord = trail.chord(estimate.y)
        if length(chord) > _JUMP * longest + 2 * spread:
            return "the point jumped"
        onward = chord @ aim.normal > 0 or chord[1:] @ aim.normal[1:] > 0
        return None if aim.fixed_p or onward else "the point lies behind the last"

    def retreat(self, work: Work, knobs: Knobs, memory: Any) -> Steps[None]:
        yield from super().retreat(work, knobs, replace(tightened(memory), extinctions=work.memory.extinctions))
        if work.nodes:
            yield from work.adjust(
                "tau", knobs.tau * sooner(work.nodes[-1], work.memory, knobs.tau), "to suit tighter feedback"
            )

    def bands(self, settings: Settings, scale: Floats) -> Bands:
        # The default tol follows the noise, so it is no band.
        return {} if settings.tol is None else {"delta": super().bands(settings, scale)["delta"]}

    def advise(self, fit: Fit, settings: Settings, scale: Floats, suggest: Callable[..., Advice | None]) -> Advice:
        assert fit.trace is not None
        by_hand = {"tau", "sigma"} - {*settings.adapt}
        clipped = np.isin(fit.trace[:, 0], settings.bounds).mean()
        findings = [
            fit.multiplier > math.e and suggest("x runs away within one interval", "tau", fit.tau / 2, True),
            "tau" in by_hand
            and correlation(fit.trace[:, np.newaxis, 1:], 0).min() > 0.95
            and suggest("x hardly moves in one interval, which wastes calls", "tau", 4 * fit.tau, False),
            "sigma" in by_hand
            and slope_error(fit) > 0.3
            and suggest("The response to p is lost in the noise", "sigma", 2 * fit.sigma, True),
            fit.multiplier > 1
            and 0.1 < clipped < 1
            and Advice("The feedback is often clipped: widen bounds.", {}, True),
        ]
        held = "p follows x to hold the state" if np.ptp(fit.trace[:, 0]) else "the state is stable and p is fixed"
        return next((f for f in findings if isinstance(f, Advice)), Advice(f"This fit is sound: {held}."))


def _come_back(work: Work, excursion: Excursion) -> Advance:
    """End an excursion, and return the last point as the engine wants it: apart from the earlier ones."""
    yield from excursion.finish()
    *earlier, node = with_hindsight(work.nodes)
    work.nodes = tuple(earlier)
    return node, work.history[0]
