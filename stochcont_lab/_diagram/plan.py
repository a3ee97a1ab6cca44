"""What a diagram consists of, and what follows from that."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._engine.driver import Driver
from .._methods.node import Node
from .._results.cost import Cost
from .._results.events import SpecialPoint
from .._runs.continuation import Continuation
from .overlap import same_special

START, OTHER_WAY, SWITCH, SEARCH = "start", "other way", "switch", "search"
_SEAM = 8  # points on either side of a start, within which noise may hide a change of stability
_APART = 8  # points between two sightings, before one run can have passed the same special point twice


@dataclass(frozen=True)
class Member:
    """A run, and its place in a diagram.

    Attributes
    ----------
    name
        Empty while the run waits for its turn, unseen.
    how, parent, depth
        How it came about, from which member, and after how many switches.
    at
        The index of the parent's point that revealed the special point which it leaves.
    on_trial
        Whether the diagram began it by itself, and drops it again if it finds nothing new.
    """

    run: Continuation
    name: str = ""
    how: str = START
    parent: int | None = None
    depth: int = 0
    at: int | None = None
    on_trial: bool = False
    hidden: bool = False

    @property
    def driver(self) -> Driver:
        return self.run._driver

    @property
    def steady(self) -> bool:
        return self.driver.method.subject == "steady states"


@dataclass(frozen=True)
class Plan:
    """A diagram at one moment, but for the state of its runs. What is to be done next follows from both.

    Attributes
    ----------
    members
        By numbers, which are never used again.
    depth, search, cycles
        As in `Diagram`; ``search`` as values of p.
    tried
        Names for each way on that has been taken, so that none is taken twice or after its branch was removed.
    active
        The member that is being worked on.
    count, revision
        How many members there have been, and how many changes.
    budget, shares
        As in `Diagram`; and whether it has ever had one, so that the budgets of its runs are shares of that.
    other_cost
        What was spent on searches, and on runs that are no longer members.
    """

    members: Mapping[int, Member] = field(default_factory=dict)
    depth: int = 2
    search: tuple[float, ...] = ()
    cycles: bool = False
    tried: frozenset[str] = frozenset()
    notes: tuple[str, ...] = ()
    active: int | None = None
    count: int = 0
    revision: int = 0
    budget: int | None = None
    shares: bool = False
    other_cost: Cost = field(default_factory=Cost)

    def with_member(self, member: Member) -> Plan:
        return replace(self, members={**self.members, self.count: member}, count=self.count + 1)

    def changed(self, number: int, **changes: object) -> Plan:
        return replace(self, members={**self.members, number: replace(self.members[number], **changes)})  # type: ignore[arg-type]

    def without(self, number: int) -> Plan:
        members = {key: member for key, member in self.members.items() if key != number}
        return replace(self, members=members, active=None if self.active == number else self.active)

    def noting(self, note: str) -> Plan:
        return self if note in self.notes else replace(self, notes=(*self.notes, note))

    def free_name(self) -> str:
        """Return a name that comes after those in use."""
        taken = {member.name for member in self.members.values() if member.name}
        return next(name for n in itertools.count(len(taken) + 1) if (name := f"branch {n}") not in taken)

    def kin(self, number: int) -> dict[int, Member]:
        """Return the members that may find the same points as this one, itself included."""

        def kind(member: Member) -> tuple[object, ...]:
            driver = member.driver
            return id(driver.model), driver.method.subject, driver.initial.log_p, np.shape(driver.initial.start[1])

        return {key: member for key, member in self.members.items() if kind(member) == kind(self.members[number])}

    def next_search(self) -> float | None:
        """Return the first value of p that has yet to be searched."""
        return next((p for p in self.search if f"search {p!r}" not in self.tried), None)

    @property
    def search_halt(self) -> str:
        """The name in ``tried`` which says that the present budget was not enough for the searches."""
        return f"search within {self.budget}"

    def curve_name(self, number: int) -> str:
        """Return the name under which a member is drawn. The other way from a start continues the first way's curve."""
        member = self.members[number]
        first = self.members.get(-1 if member.parent is None or member.how != OTHER_WAY else member.parent)
        return first.name if first and not first.hidden and re.fullmatch(r"branch \d+", member.name) else member.name

    def with_back(self, number: int, member: Member) -> Plan:
        """Undo `without`. What the member has cost then counts as its own again."""
        if member.name in (other.name for other in self.members.values()):
            member = replace(member, name=self.free_name())
        members = dict(sorted({**self.members, number: member}.items()))
        return replace(self, members=members, other_cost=self.other_cost - member.driver.cost)

    def joined(self, other: Plan) -> Plan:
        """Return the plan with the members of ``other`` after its own, and with the ways on that both have tried."""
        members = {
            self.count + number: replace(m, parent=None if m.parent is None else self.count + m.parent)
            for number, m in other.members.items()
        }
        ways = (name.partition(" ") for name in other.tried)
        tried = {f"{self.count + int(number)} {way}" for number, _, way in ways if number.isdigit()}
        return replace(
            self,
            members={**self.members, **members},
            tried=self.tried | tried,
            notes=(*self.notes, *other.notes),
            count=self.count + other.count,
            other_cost=self.other_cost + other.other_cost,
        )

    def other_way(self, number: int) -> Member | None:
        return next((m for m in self.members.values() if (m.parent, m.how) == (number, OTHER_WAY)), None)


def related(plan: Plan, run: Continuation) -> Member:
    """Return a member for a run that the user made, with the relations that its settings show."""
    own = run._driver.initial
    for number, other in plan.members.items():
        theirs = other.driver.initial
        for special in other.run.branch.specials if own.heading else ():
            if own.start[0] == np.clip(special.p, *own.bounds) and np.shape(own.start[1]) == np.shape(special.x):
                return Member(run, "", SWITCH, number, other.depth + 1, special.found_at)
        if other.run.model is run.model and (theirs.start, theirs.direction) == (own.start, -own.direction):
            return Member(run, "", OTHER_WAY, number, other.depth)
    return Member(run)


def special_points(plan: Plan) -> dict[int, list[SpecialPoint]]:
    """Return each special point once, under the first member that found it."""
    listed: dict[int, list[SpecialPoint]] = {number: [] for number in plan.members}
    seen = [(n, s, True) for n, m in plan.members.items() for node in m.driver.record.shown for s in node.specials]
    seen += [(n, s, False) for n in plan.members for s in _across_start(plan, n)]
    for number, special, own in sorted(seen, key=lambda one: (not one[2], plan.members[one[0]].depth)):
        driver = plan.members[number].driver
        earlier = (
            (other, member.driver)
            for key, member in plan.kin(number).items()
            for other in listed[key]
            if not (own and key == number and special.found_at - other.found_at < _APART)
        )
        if not any(same_special(special, driver, *pair) for pair in earlier):
            listed[number].append(special)
    return {number: sorted(specials, key=lambda s: s.found_at) for number, specials in listed.items()}


def _across_start(plan: Plan, number: int) -> Iterator[SpecialPoint]:
    """Yield what shows only when the points on both sides of a start are read as one branch."""
    member, back = plan.members[number], plan.other_way(number)
    driver, behind = member.driver, []
    nodes = driver.record.nodes
    if back and back.driver.coordinates == driver.coordinates and back.driver.method is driver.method:
        unmarked = itertools.takewhile(lambda node: not node.specials, _smooth(back.driver.record.nodes[1:]))
        behind = [replace(node, tangent=-node.tangent) for node in unmarked][::-1]
    elif driver.stop_reason(driver.record) == "closed loop" and driver.model.period is None:
        behind = _smooth(nodes[-2::-1])[::-1]
    ahead = _smooth(nodes) if behind and member.steady and driver.initial.heading is None else []
    path = behind  # with its special points, so that a turn which is listed there is not found again
    for node in ahead:
        path.append(replace(node, specials=driver.method.special_points([*path, replace(node, specials=())], 0)))
        yield from driver.shown(path[-1:], driver.record.journal)[0].specials if path[-1].specials else ()


def _smooth(nodes: tuple[Node, ...]) -> list[Node]:
    return list(itertools.takewhile(lambda node: not node.corner, nodes[:_SEAM]))
