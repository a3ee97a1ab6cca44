"""The ways in which steering fails, with advice for when a shorter step does not help."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from ..._estimation.control import MOST_WEIGHT, room
from ..._results.events import StopReason
from ..node import Node
from ..outcomes import Miss
from ..trail import Trail
from .memory import SteeredMemory

_CRAMPED = 0.15  # of the bounds: a branch that needs feedback and is lost so near to one was lost for want of room
_MOST_EXTINCTIONS = 3  # in a run
_ADVICE = {
    "absorbed": "Near {where} the simulator falls into a state that it never leaves, as when a population dies out. "
    "A larger system gets closer to that state. If this is the start, choose a p at which it stays active. A model "
    "whose states cannot be copied gets further with copy=, since the run can then go back after a loss.",
    "no grip": "Near {where} a mode loses its stability that p cannot reach, as at a symmetry-breaking branch point, "
    "so no feedback on p can hold it. Steer by a parameter that pushes that mode, such as a field; or start a new run "
    'beyond it; or give a lift and use method="settled".',
    "bound": "At {where} the branch is as near a bound as it can be held, since feedback must move p both ways. "
    "Widen bounds to go further.",
    "no root": "No steady state could be held at the start, {where}: {reason}. The simulator may oscillate or drift "
    "there, or not respond to p. Start at a p where plain simulation comes to rest, and try check_model.",
    "limit": "The branch runs into a limit of x near {where}, and feedback cannot hold a state on a limit.",
    "lost": "Feedback could not hold the branch past {where}: {reason}. A larger system has less noise, and wider "
    "bounds give p more room. Or rewind a few points and tune a shorter tau; or observe what else changes slowly. "
    "If a growth rate was nearing zero with no fold in sight, a mode that p cannot reach may be losing its stability.",
}


def failure(trail: Trail, name: str, reason: str) -> Miss:
    """Return a miss for ``reason``, which ends the run as ``name`` if no other try does better."""
    return Miss(reason, stop=StopReason(name, _ADVICE[name].format(where=trail.where, reason=reason)))


def lost(trail: Trail, memory: SteeredMemory, reason: str) -> Miss:
    """Return the miss for replicas that were not held, with its likeliest cause."""
    leeway = room((trail.low[0], trail.high[0]), trail.origin[0]) / trail.scale[0]
    cause = cause_of_loss(trail.nodes, memory.gripped, leeway)
    # Tighter feedback gives neither grip nor room.
    final = cause == "no grip" or (cause == "bound" and memory.weight >= MOST_WEIGHT / 2)
    return replace(failure(trail, cause, reason), final=final)


def absorbed(trail: Trail, extinctions: int) -> Miss:
    """Return the miss for replicas that have died out. Shorter steps would only creep up to where all of them do."""
    miss = failure(trail, "absorbed", "replicas fell into a state that never changes")
    return replace(miss, final=extinctions >= _MOST_EXTINCTIONS)


def cause_of_loss(nodes: Sequence[Node], gripped: bool, room: float) -> str:
    """Name why replicas were lost, by the last points, since those are measured better than a try that failed.

    ``gripped`` is of that try, and ``room`` the scaled distance of the last point from the nearer bound.
    """
    if not nodes:
        return "no root"
    grips = [cast(SteeredMemory, node.memory).gripped for node in nodes[-2:] if node.point.index]
    if not all(grips or [gripped]):
        return "no grip"
    return "bound" if nodes[-1].point.stability != "stable" and room < _CRAMPED else "lost"
