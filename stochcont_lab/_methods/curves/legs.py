"""The two legs of a curve that starts inside its bounds. Each is followed to its end, one after the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..._results.events import StopReason
from ..node import Node
from ..settings import Settings
from .memory import learnt


def chain(nodes: Sequence[Node], leg: int) -> list[Node]:
    """Return the points in their order along the curve, with their tangents towards the end of ``leg``."""

    def facing(node: Node) -> Node:
        return node if learnt(node).leg == leg else replace(node, tangent=-node.tangent)

    other, own = ([node for node in nodes[1:] if learnt(node).leg == which] for which in (1 - leg, leg))
    return [facing(node) for node in (*other[::-1], nodes[0], *own)]


def end_of(settings: Settings, nodes: Sequence[Node], leg: int) -> StopReason | None:
    """Return why ``leg`` cannot go on, if it cannot."""
    latest = learnt(nodes[-1])
    if latest.failure and leg != latest.leg:
        return StopReason(latest.failure, latest.advice)
    last = next((node for node in reversed(nodes[1:]) if learnt(node).leg == leg), None)
    if last is not None and learnt(last).on_edge:
        return StopReason("bound", "The curve reached a bound of p. Follow it with wider p_bounds to go further.")
    q, side = (last or nodes[0]).point.p, settings.direction * (-1) ** leg
    if not settings.bounds[0] < q < settings.bounds[1] and (last or q == settings.bounds[side > 0]):
        return StopReason("bound", f"The curve reached the bound {q:g}. Widen bounds to go further.")
    return None


def open_legs(settings: Settings, nodes: Sequence[Node]) -> list[int]:
    """Return the legs that can go on, beginning with that of the last point."""
    latest = learnt(nodes[-1])
    legs = (latest.leg, 1 - latest.leg)[: 1 + latest.both_ways]
    return [leg for leg in legs if end_of(settings, nodes, leg) is None]


def together(reasons: Sequence[StopReason | None]) -> StopReason:
    """Return one reason for the ends of all legs. It has the name of one that is not a bound, if there is one."""
    given = sorted((reason for reason in reasons if reason is not None), key=lambda reason: reason == "bound")
    advice = list(dict.fromkeys(reason.advice for reason in given))
    if len(advice) > 1 and len(cure := {text.rpartition(". ")[2] for text in advice}) == 1:
        advice[0] = advice[0].removesuffix(f" {cure.pop()}")  # it is said once, at the end
    return StopReason(given[0].name, " At its other end: ".join(advice))
