"""The rules by which a diagram grows: which run to begin next, and which to stop or to drop."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._engine.journal import Intervention
from .._estimation.geometry import unit
from .._results.events import SpecialPoint, StopReason
from .._runs.continuation import Continuation
from .._simulators.contract import x_limits
from .overlap import Overlap, outline, overlap
from .plan import OTHER_WAY, SEARCH, START, SWITCH, Member, Plan, special_points

MOST_BRANCHES = 200  # no figure can show more, and a count so high comes from false branch points
_OUTWARD = 0.3  # of a unit heading leads over a limit of x; less is noise in the other components
_FINER, _FINEST = 20, 1e4  # by how much a switch that found nothing cuts its scale of x at a time, and in all
_BESIDE = 8  # points of the parent on either side of a branch point


def grown(plan: Plan) -> Plan | None:
    """Take the next way on that has not been tried, if there is one."""
    for names, number, special, side in _ways(plan):
        if plan.tried.intersection(names):
            continue
        parent, plan = plan.members[number], replace(plan, tried=plan.tried.union(names))
        if len(plan.members) >= MOST_BRANCHES:
            return plan.noting(f"The diagram has {MOST_BRANCHES} branches, so no more are begun. Try a smaller depth.")
        if special is None:
            return plan.with_member(Member(_other_way(parent.run), "", OTHER_WAY, number, parent.depth, on_trial=True))
        try:
            run = parent.run._switched(special, side)
        except ValueError as error:
            return plan.noting(f"The diagram cannot switch at {_place(parent, special.p)}: {error}.")
        return plan.with_member(Member(run, "", SWITCH, number, parent.depth + 1, special.found_at, on_trial=True))
    return None


def lacks_other_way(plan: Plan, number: int) -> bool:
    """Whether a member leaves a start from which the other direction is still to be followed."""
    member = plan.members[number]
    driver, settings = member.driver, member.run.settings
    has_room = settings.heading is not None or settings.start[0] != settings.bounds[settings.direction < 0]
    is_open = driver.stop_reason(driver.record) != "closed loop" and not plan.other_way(number)
    return member.how in (START, SEARCH) and member.steady and has_room and is_open


def _ways(plan: Plan) -> Iterator[tuple[tuple[str, ...], int, SpecialPoint | None, int]]:
    """Yield the names of each way on, the member that it leaves, and the special point and side if it is a switch.

    A special point is named by its p and also by the point that revealed it, since its p may be amended later.
    """
    for number, member in plan.members.items():
        if member.driver.record.nodes and lacks_other_way(plan, number):
            yield (f"{number} other way",), number, None, 0
    for number, specials in sorted(special_points(plan).items(), key=lambda item: plan.members[item[0]].depth):
        member = plan.members[number]
        for i, special in enumerate(specials if member.steady else ()):
            ordinal = sum(other.found_at == special.found_at for other in specials[:i])
            names = repr(special.p), f"at point {special.found_at}/{ordinal}"
            if special.kind == "branch" and member.depth < plan.depth:
                for side in (side for side in (1, -1) if _has_room(member, special, side)):
                    yield tuple(f"{number} switch {name} {side:+d}" for name in names), number, special, side
            elif special.kind == "hopf" and plan.cycles:
                yield tuple(f"{number} cycle {name}" for name in names), number, special, 1


def _has_room(member: Member, special: SpecialPoint, side: int) -> bool:
    """Whether the first step on this side stays within the bounds and limits."""
    settings, scale = member.run.settings, member.driver.record.shown[special.found_at].scale
    heading, y = side * unit(special.crossing / scale), np.append(special.p, special.x)
    low, high = map(np.append, settings.bounds, x_limits(member.run.model, settings.components))
    room = np.where(heading > 0, high - y, y - low) / scale
    return not np.any((np.abs(heading) > _OUTWARD) & (room < np.abs(heading) * settings.ds / 2))


def _other_way(run: Continuation) -> Continuation:
    """Return a run from the same start in the other direction.

    With the same seed its first point is the same, even where the start could settle on either of two branches.
    Redoing the second then gives it random numbers of its own.
    """
    if (settings := run.settings).heading is not None:
        return run.spawn(direction=-settings.direction)
    settings = replace(run._derived(direction=-settings.direction), seed=settings.seed)
    return run._sibling(settings, run._driver.given or (), [Intervention(1, rewind=0)])


def reviewed(plan: Plan, number: int) -> tuple[Plan, StopReason | None]:
    """Judge a member by its last points. Return the plan, without it if it found nothing new, and why to stop it."""
    member, kin = plan.members[number], plan.kin(number)
    outlines = {key: outline(other.driver) for key, other in kin.items()}
    met, ended = overlap(number, outlines), member.run.branch.stop_reason not in (None, "budget", "model error")
    own_points = len(outlines[number].y) - (member.how == OTHER_WAY)
    if member.on_trial and member.how == SEARCH and ended and not own_points:
        return plan.without(number), None  # what the search took for a state was an oscillation, or still drifting
    if member.on_trial and member.run.branch.stop_reason == "no root" and (finer := _finer(plan, member)):
        return plan.changed(number, run=finer), None
    if met is None or not (met.sure or ended):
        return plan, None
    if member.on_trial and met.count >= own_points > 0:
        if _fell_back(plan, member, met):
            place = _place(member, member.run.settings.start[0])
            plan = plan.noting(f"A switch at {place} fell back onto the branch that it left. Try a smaller ds or tol.")
        return plan.without(number), None
    if ended:
        return plan, None
    if met.other == number:
        return plan, StopReason("closed loop", "The branch came back to where it has been, so it is complete.")
    place = _place(member, member.run.branch[-1].p)
    return plan, StopReason("joined", f"At {place} the branch runs along one that the diagram already has.")


def _finer(plan: Plan, member: Member) -> Continuation | None:
    """Return the same switch on a smaller scale of x, about which a branch that lies along p has told nothing."""
    settings, parent = member.run.settings, plan.members.get(-1 if member.parent is None else member.parent)
    if member.at is None or parent is None or settings.x_size is None or settings.scale is not None:
        return None
    size, nodes = np.divide(settings.x_size, _FINER), parent.driver.record.shown[member.at :]
    if not nodes or np.any(size * _FINEST < nodes[0].scale[1:]):
        return None
    return member.run._sibling(member.run._derived(x_size=size), ())


def _fell_back(plan: Plan, member: Member, met: Overlap) -> bool:
    """Whether a switch has found only the stretch of its parent that passes straight through the branch point."""
    if member.at is None or not member.steady or met.other != member.parent or abs(met.index - member.at) > _BESIDE:
        return False
    return not any(node.corner for node in plan.members[met.other].driver.record.nodes[member.at : member.at + 1])


def _place(member: Member, p: float) -> str:
    return f"{member.run.model.parameter} = {p:.5g}"
