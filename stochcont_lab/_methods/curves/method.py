"""Following a special point, as the engine sees it: q is its parameter, and ``(p, x_0, ...)`` its observable."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..._estimation.bifurcations import END_AHEAD, vanishes_ahead
from ..._estimation.control import MOST_WEIGHT
from ..._estimation.curve_points import SIDE
from ..._estimation.geometry import ROUNDING, across, angle, length, unit
from ..._estimation.significance import SIGNIFICANT, SIGNIFICANT_IN_A_RUN
from ..._results.curve import NAMES
from ..._results.events import Fit, Point, SpecialPoint, Steps, StopReason
from ..._simulators.model import Floats, ModelError, System
from ..advice import Advice, Bands
from ..corrector import correct
from ..guards import MAX_TURN
from ..interface import Advance, Method
from ..node import Node
from ..outcomes import Aim, Estimate, Miss
from ..settings import Knobs, Settings
from ..trail import Trail
from ..work import Work
from . import legs, setpoints, widths
from .clouds import BOGDANOV_TAKENS, Clouds, critical_count, terms_for
from .family import Family, family_of, where
from .landmarks import landmarks
from .memory import CurveMemory, learnt
from .source import Waypoint

_SURE = 0.1  # radians: a tangent with less error than this is a better guide than a secant
_TURN = 0.15  # radians of the tangent in a step; before a cusp the bend tightens fast
_LONGER = 1.5  # the growth of a step from one point to the next
_HALVED = 64, 10  # the longest step over the shortest: without noise, and at least
_SPARE = 3  # replicas for each term of the polynomial, at the least
_FIRST_TRIES = 3  # under feedback, each tighter than the last
_TIGHTER = 1.25  # the gain, and the inverse of the width and τ, after replicas were lost


class Following(Method):
    """What does not depend on how G is measured."""

    subject = "special points"
    memory = CurveMemory
    follows_limits = False
    charts: ClassVar[Mapping[str, str]] = {"theta": "other |μ|", "delta": "error"}

    @abstractmethod
    def arrive(self, work: Work) -> Steps[None]:
        """Get the microstates from the last point found, the first of ``work.nodes``, to the last of those."""

    def check(self, model: System, settings: Settings) -> None:
        if not isinstance(model, Family):
            raise ValueError(
                f'method="{settings.method}" is that of a curve in two parameters; call run.follow for one'
            )

    def begin(self, work: Work) -> Steps[None]:
        source = family_of(work.model).source
        if work.settings.scale is None:
            work.scale = np.append(work.scale[0], source.scale)
        mode = unit(np.array(source.mode) * source.scale[1:] / work.scale[SIDE:])
        work.remember(both_ways=source.both_ways, modes=tuple(mode.tolist()), frequency=source.frequency)
        yield from ()

    def next_point(self, work: Work, advance: Callable[[Method, Work], Advance]) -> Advance:
        nodes, history = work.nodes, work.history
        ends: dict[int, StopReason] = {}
        try:
            if not nodes:
                found = yield from advance(self, work)
                return _worded(found, work.trail, family_of(work.model)) if isinstance(found, StopReason) else found
            for leg in legs.open_legs(work.settings, nodes) or [learnt(nodes[-1]).leg]:
                work.nodes, work.history = legs.chain(nodes, leg), history
                if leg != learnt(nodes[-1]).leg:
                    end, failed = work.nodes[-1], ends.get(1 - leg, StopReason("", ""))
                    work.origin, work.knobs = end.y, replace(work.knobs, **_adapting(work.settings, end.knobs))
                    work.memory = replace(learnt(end), leg=leg, failure=failed.name, advice=failed.advice)
                    yield from self.arrive(work)
                if not isinstance(found := (yield from advance(self, work)), StopReason):
                    return found
                ends[leg] = _worded(found, work.trail, family_of(work.model))
        except ModelError as error:
            raise type(error)(f"{error}, on the way from {where(work.model, work.origin)}") from error
        finally:
            work.nodes = nodes  # a leg's view of them is no amendment
        both = range(1 + learnt(nodes[-1]).both_ways)
        return legs.together([ends.get(leg) or legs.end_of(work.settings, nodes, leg) for leg in both])

    def ending(self, settings: Settings, nodes: Sequence[Node], usual: StopReason | None) -> StopReason | None:
        if not nodes or (usual == "closed loop" and not any(learnt(node).leg for node in nodes)):
            return usual
        if not legs.open_legs(settings, nodes):
            both = range(1 + learnt(nodes[-1]).both_ways)
            return legs.together([legs.end_of(settings, nodes, leg) for leg in both])
        full = StopReason("max points", f"The run has {len(nodes)} points. Tune max_points to go on.")
        return full if len(nodes) >= settings.max_points else None

    def direction(self, trail: Trail, longest: float) -> Floats:
        last, secant = trail.nodes[-1], trail.secant()
        own, error = unit(last.tangent / trail.scale), learnt(last).tangent_se
        return own if error < _SURE or angle(own, secant) > max(MAX_TURN / 2, SIGNIFICANT * error) else secant

    def objection(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> str | None:
        assert aim.tangent is not None
        # The x of a fold is much noisier than its p, so chords say less here than on a branch, and tangents more.
        noise = math.hypot(length(estimate.se / trail.scale), trail.noise(trail.nodes[-1]))
        if (
            length(across(trail.chord(estimate.y), aim.tangent))
            > max(aim.step, ds / 2) / 2 + SIGNIFICANT_IN_A_RUN * noise
        ):
            return "the point jumped"
        return "the curve turned sharply" if _turn(trail, estimate) > MAX_TURN else None

    def next_step(self, trail: Trail, aim: Aim, estimate: Estimate, ds: float, longest: float) -> float:
        if not trail.nodes:
            return longest / 2
        step = min(_LONGER * ds, longest, aim.step * _TURN / (_turn(trail, estimate) or ROUNDING))
        return ds if aim.step < ds / 2 else max(step, ds / _LONGER**2, self.shortest_step(trail, longest))

    def shortest_step(self, trail: Trail, longest: float) -> float:
        return min(max(super().shortest_step(trail, longest), longest / _HALVED[0]), longest / _HALVED[1])

    def special_points(self, nodes: Sequence[Node], limit: int) -> tuple[SpecialPoint, ...]:
        return landmarks(nodes)

    def bands(self, settings: Settings, scale: Floats) -> Bands:
        # The default tol follows the noise, so it is no band.
        return {} if settings.tol is None else {"delta": super().bands(settings, scale)["delta"]}

    def readings(self, point: Point, scale: Floats) -> tuple[float, float]:
        q_se, p_se = point.p_se, np.ravel(point.x_se)[0]
        return point.multiplier or math.nan, math.hypot(p_se, q_se * scale[1] / scale[0])

    def advise(self, fit: Fit, settings: Settings, scale: Floats, suggest: Callable[..., Advice | None]) -> Advice:
        return Advice("This is G̃ along the critical mode. At a fold it should touch zero without crossing it.")


def _worded(reason: StopReason, trail: Trail, family: Family) -> StopReason:
    """Put the engine's advice for a branch that ends with this ``trail`` in the terms of a curve."""
    kind, place = NAMES[family.source.kind], where(family, trail.origin)
    if reason == "lost" and family.source.kind == "hopf":
        # The square of the frequency falls in a straight line to a Bogdanov-Takens point, which noise hides.
        parameters = np.array([node.y[:SIDE] for node in trail.nodes]) / trail.scale[:SIDE]
        if vanishes_ahead(parameters, np.array([learnt(node).frequency for node in trail.nodes]) ** 2, END_AHEAD):
            return StopReason("ended", f"Just past {place}, the frequency falls to zero. {BOGDANOV_TAKENS}")
    advice = {
        "no root": f"The family has no {kind} near {place}. Its model at that value must be the one in which "
        "the run found the point. If it is, noise may hide the point: try a larger M.",
        "lost": f"The {kind} could not be followed past {place}. It may cease to exist there, as where the "
        "branch meets another. If not, rewind a few points and tune a smaller ds or tol.",
    }
    return StopReason(reason.name, advice.get(reason.name, reason.advice))


def _turn(trail: Trail, estimate: Estimate) -> float:
    """Return the angle between the tangents of the last point and the new one, less what noise could explain."""
    last = trail.nodes[-1]
    turn = angle(last.tangent / trail.scale, estimate.tangent / trail.scale)
    return max(0.0, min(turn, math.pi - turn) - math.hypot(estimate.tangent_se, learnt(last).tangent_se))


def _adapting(settings: Settings, knobs: Knobs) -> dict[str, Any]:
    return {name: getattr(knobs, name) for name in settings.adapt} | {"ds": min(knobs.ds, settings.ds)}


class LiftedCurve(Following):
    """Fits a polynomial to clouds about the prediction, and finds the point on that."""

    knobs: ClassVar[Mapping[str, str]] = {
        "tau": "how long each replica evolves",
        "M": "how many replicas a cloud has for each term of its polynomial",
        "sigma": "the half-width of the cloud along the critical mode",
    }

    def defaults(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"M": 8, "M_min": 8}

    def check(self, model: System, settings: Settings) -> None:
        super().check(model, settings)
        least = _SPARE * terms_for(family_of(model).source.kind, settings.components - 1)
        fewest = settings.M_min if "M" in settings.adapt or callable(settings.M) else settings.M
        if settings.n_fit * fewest < least:
            raise ValueError(f"n_fit × M must be at least {least} to locate this point, not {settings.n_fit * fewest}")

    def begin(self, work: Work) -> Steps[None]:
        yield from super().begin(work)
        # A run knows only one direction of a rotation's plane. The first cloud, which is round, shows the other.
        modes = widths.completed(np.array([work.memory.modes])).T[: critical_count(family_of(work.model).source.kind)]
        sigma = work.knobs.sigma
        work.remember(modes=tuple(modes.ravel().tolist()), sides=(sigma / 4, sigma / 4, sigma))

    def arrive(self, work: Work) -> Steps[None]:
        yield from ()

    def correct(self, work: Work, aim: Aim) -> Steps[Estimate | Miss]:
        jumped = not (work.nodes and work.history) or work.nodes[-1].point.index != len(work.nodes) - 1
        return correct(Clouds(work, aim, jumped))


class SteeredCurve(Following):
    """Holds replicas on both sides of a fold by feedback. They run on from point to point."""

    knobs: ClassVar[Mapping[str, str]] = {
        "tau": "the interval after which p is set anew",
        "M": "how many replicas are held along the branch",
        "sigma": "the random wiggle of p, as a fraction of its bounds",
    }

    def defaults(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"lifting": 0, "n_fit": 1, "M": 20, "M_min": 20, "M_max": 20, "ds": 0.1}

    def check(self, model: System, settings: Settings) -> None:
        super().check(model, settings)
        if settings.lifting:
            raise ValueError("a steered curve lifts nothing, so lifting must be 0")
        if not callable(settings.M) and settings.n_fit * settings.M < setpoints.LEAST_REPLICAS:
            raise ValueError(
                f"M must be at least {setpoints.LEAST_REPLICAS}, since errors come from the replicas' scatter"
            )

    def states_used(self, settings: Settings) -> int:
        return 1

    def begin(self, work: Work) -> Steps[None]:
        yield from super().begin(work)
        source = family_of(work.model).source
        last, shape = source.path[-1], (source.curvature, 0.0)
        width = setpoints.wanted_width(shape, length(last.spread / work.scale[SIDE:]), source.weight)
        work.remember(gain=last.gain, spread=last.spread, weight=source.weight, shape=shape, width=width)
        work.remember(sides=(work.settings.ds / 4,))
        yield from setpoints.lead(work, self._way(work, []))

    def _way(self, work: Work, nodes: Sequence[Node], afresh: bool = True) -> list[tuple[float, Waypoint]]:
        """Return the way along ``nodes``; ``afresh``, from the start of the run that found the fold."""
        path = family_of(work.model).source.path if afresh else ()
        own = [(n.y[0], Waypoint(tuple(n.y[1:]), n.knobs.tau, learnt(n).gain, learnt(n).spread)) for n in nodes]
        return [(work.settings.start[0], point) for point in path] + own

    def arrive(self, work: Work) -> Steps[None]:
        if work.history:
            yield from setpoints.lead(work, self._way(work, work.nodes, afresh=False))

    def correct(self, work: Work, aim: Aim) -> Steps[Estimate | Miss]:
        if not work.history:
            first = next(i for i, node in enumerate(work.nodes) if not node.point.index)
            yield from setpoints.lead(work, self._way(work, work.nodes[first:]))
        for _ in range(1 if work.nodes else _FIRST_TRIES):
            knobs, memory = work.knobs, work.memory
            found = yield from correct(setpoints.Setpoints(work, aim))
            if work.nodes or not work.memory.escaped:
                break
            yield from self.retreat(work, knobs, memory)
        return found

    def retreat(self, work: Work, knobs: Knobs, memory: Any) -> Steps[None]:
        if not work.memory.escaped:
            return
        work.memory = replace(
            memory,
            gain=tuple(_TIGHTER * part for part in memory.gain),
            weight=min(_TIGHTER * memory.weight, MOST_WEIGHT),
            width=memory.width / _TIGHTER,
        )
        yield from work.adjust("tau", knobs.tau / _TIGHTER, "after a rejected step")
