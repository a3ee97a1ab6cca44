"""The two ways to follow an oscillation, as the engine sees them."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..._estimation.bifurcations import END_AHEAD, vanishes_ahead
from ..._estimation.geometry import length
from ..._estimation.laps import SAMPLES
from ..._estimation.records import Recorded
from ..._results.events import Fit, SpecialPoint, Steps, StopReason
from ..._sampling.sampler import BlowUp
from ..._simulators.model import Floats, System
from ..advice import Advice, Bands, slope_error
from ..corrector import correct
from ..interface import Advance, Method
from ..node import Node
from ..outcomes import Aim, Estimate, Miss
from ..settings import Settings
from ..trail import Trail
from ..work import Work
from . import shooting, watching
from .memory import CycleMemory
from .recording import over_one_period

_SCAN = 6  # values of p, each twice as far from the Hopf point as the last, at which an oscillation is looked for
_FEW_STEPS = 16  # in a period of a model that counts them are too few to place a replica on a plane
_SHRUNK = StopReason("hopf", "The cycle shrinks to a steady state, so the branch ends at a Hopf point.")


class _Oscillations(Method):
    """A run starts at a Hopf point, with its mode as ``heading``, and with a τ that is 1/`SAMPLES` of its period."""

    subject = "cycles"
    memory = CycleMemory
    follows_limits = False
    knobs: ClassVar[Mapping[str, str]] = {
        "tau": "the time between two looks at a replica on its way round",
        "M": "how many replicas make each point of the cloud",
        "sigma": "how far the cloud reaches to each side, as a fraction of the scale of x",
    }

    def defaults(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"sigma": given["ds"] / 4}

    def check(self, model: System, settings: Settings) -> None:
        if settings.heading is None:
            raise ValueError(f'method="{settings.method}" starts at a Hopf point: find one, and call run.switch')
        if callable(settings.tau):
            raise ValueError("on a cycle, tau is the time between samples, and takes no schedule")

    @abstractmethod
    def next_cycle(self, work: Work, advance: Callable[[Method, Work], Advance]) -> Advance:
        """Do as `next_point`, once the period is known."""

    def next_point(self, work: Work, advance: Callable[[Method, Work], Advance]) -> Advance:
        work.remember(period=work.memory.period or SAMPLES * work.knobs.tau)
        found = yield from self.next_cycle(work, advance)
        if not isinstance(found, StopReason) or found == "hopf":
            return found
        # Replicas that blow up beyond a cycle's end are to be expected. If they do on its last point, the model fails.
        yield from watching.go_round_once(work)
        if _period_diverges(work.trail):
            return StopReason(
                "infinite period",
                f"Just past {work.trail.where}, the period grows without bound. The cycle ends there on a steady "
                "state, at a homoclinic orbit or at a fold that lies on the cycle.",
            )
        return found

    def special_points(self, nodes: Sequence[Node], limit: int) -> tuple[SpecialPoint, ...]:
        found = super().special_points(nodes, limit)
        return tuple(replace(special, kind="torus") if special.kind == "hopf" else special for special in found)

    def recorded(self, work: Work, estimate: Estimate) -> Steps[Recorded]:
        assert estimate.cycle is not None
        return over_one_period(work, float(estimate.y[0]), estimate.outcome.states, estimate.cycle)

    def bands(self, settings: Settings, scale: Floats) -> Bands:
        return {}

    def advise(self, fit: Fit, settings: Settings, scale: Floats, suggest: Callable[..., Advice | None]) -> Advice:
        if math.isnan(fit.multiplier):
            return Advice("This is plain simulation. The cloud shows how the size of one lap changes by the next.")
        vague = slope_error(fit) > 1 and suggest("The line is lost in the noise", "M", 4 * fit.M, True)
        return vague or Advice("This fit is sound. The cloud shows how far a replica has moved after one lap.")


class Watching(_Oscillations):
    """Plain simulation at one p after another, on the side of the Hopf point where the steady state is unstable."""

    tol = watching.TOL

    def next_cycle(self, work: Work, advance: Callable[[Method, Work], Advance]) -> Advance:
        if isinstance(found := (yield from advance(self, work)), StopReason):
            return found
        node, states = found
        # Simulation sees nothing else.
        return replace(node, point=replace(node.point, stability="stable")), states

    def correct(self, work: Work, aim: Aim) -> Steps[Estimate | Miss]:
        try:
            found: Estimate | Miss = Miss(watching.NO_OSCILLATION)
            for p in [aim.y[0]] if _under_way(work.nodes) else _scanned(work.trail, work.settings, aim):
                if isinstance(
                    found := (yield from correct(watching.Envelope(work, replace(aim, y=np.append(p, aim.y[1:]))))),
                    Estimate,
                ):
                    break
        except BlowUp:
            found = Miss("replicas blew up")
        if isinstance(found, Estimate):
            return found
        advice = (
            f"In plain simulation beyond {work.trail.where}, {found.reason}. It may end at a Hopf point or a fold of "
            "cycles, or its period may grow without bound. A larger system shows smaller oscillations."
        )
        return replace(found, stop=StopReason("no oscillation", advice))

    def states_used(self, settings: Settings) -> int:
        return 1

    def direction(self, trail: Trail, longest: float) -> Floats:
        return np.eye(len(trail.origin))[0] * math.copysign(1, trail.nodes[-1].tangent[0])

    def objection(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> str | None:
        return None

    def next_step(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> float:
        return min(longest, 1.5 * ds)

    def shortest_step(self, trail: Trail, longest: float) -> float:
        return longest / 4 if _under_way(trail.nodes) else math.inf


def _period_diverges(trail: Trail) -> bool:
    """Whether the square of the frequency is about to vanish, as it does in a straight line at a fold on the cycle."""
    periods = np.array([node.point.cycle.period for node in trail.nodes if node.point.cycle])
    p = np.array([node.y[:1] for node in trail.nodes]) / trail.scale[0]
    return len(periods) > 1 and vanishes_ahead(p, periods**-2, END_AHEAD)


def _under_way(nodes: Sequence[Node]) -> bool:
    """Whether the last point comes from plain simulation, as all later ones then do."""
    return any(node.point.cycle and node.point.cycle.source == "simulation" for node in nodes[-1:])


def _scanned(trail: Trail, settings: Settings, aim: Aim) -> list[float]:
    """Return the values of p at which to look for a first oscillation, beyond the Hopf point and the last point."""
    sense = settings.direction
    edge = sense * max(sense * settings.start[0], sense * trail.origin[0])
    values = edge + sense * settings.ds * trail.scale[0] * 2.0 ** np.arange(-1, _SCAN - 1)
    return list(dict.fromkeys([*aim.y[:1][: int(aim.fixed_p)], *np.clip(values, *settings.bounds).tolist()]))


class Shooting(_Oscillations):
    """The fixed point of the return map, for as long as that can be followed; and from there on `Watching`."""

    tol = shooting.TOL

    def next_cycle(self, work: Work, advance: Callable[[Method, Work], Advance]) -> Advance:
        memory, knobs, stop = work.memory, work.knobs, None
        coarse = work.model.integer_tau and memory.period < _FEW_STEPS
        if not (_under_way(work.nodes) or coarse or work.settings.components < 2):
            if not isinstance(found := (yield from advance(self, work)), StopReason):
                return found
            stop, work.memory = found, memory
            work.knobs = replace(work.knobs, **{name: getattr(knobs, name) for name in work.settings.adapt})
            if _radii(work.nodes)[-2:].argmin() == 1:
                return _SHRUNK if _nearly_gone(work.nodes, 4) else stop
            yield from work.adjust("ds", work.settings.ds, "shooting has failed, so plain simulation takes over")
        found = yield from Watching().next_cycle(work, advance)
        return stop if stop and work.nodes and isinstance(found, StopReason) else found

    def correct(self, work: Work, aim: Aim) -> Steps[Estimate | Miss]:
        try:
            return (yield from shooting.find_cycle(work, aim))
        except BlowUp:
            return Miss("replicas blew up")

    def ending(self, settings: Settings, nodes: Sequence[Node], usual: StopReason | None) -> StopReason | None:
        return usual or (_SHRUNK if _nearly_gone(nodes, 1.5) else None)


def _radii(nodes: Sequence[Node]) -> Floats:
    """Return the scaled size of the last cycles that were solved for, after a 0 for the Hopf point."""
    cycles = [node.point.cycle for node in nodes[-2:]]
    shot = [cycle for cycle in cycles if cycle and cycle.source == "shooting"]
    return np.array([0, *(length(np.ravel(c.x_max - c.x_min) / nodes[-1].scale[1:]) for c in shot)])


def _nearly_gone(nodes: Sequence[Node], steps: float) -> bool:
    """Whether the cycle shrinks so fast that it is gone within so many ``steps``, or within two of the usual length."""
    if len(radii := _radii(nodes)) < 3 or (change := radii[1] - radii[2]) <= 0:
        return False
    return bool(radii[2] < max(steps * change, 8**0.5 * steps * nodes[-1].point.ds))
