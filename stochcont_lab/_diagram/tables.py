"""What a diagram has found, as tables and figures."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .._results import shortcuts
from .._results.branch import Branch
from .._results.curve import Curve
from .._results.export import labelled, write_csv
from .._support.files import PathLike
from .plan import Plan, special_points

COMPLETE = ("bound", "closed loop", "joined", "hopf", "infinite period", "ended")


class Results:
    """The part of `Diagram` that only reads its plan."""

    _plan: Plan

    @property
    def branches(self) -> dict[str, Branch]:
        """The results so far, by name. A special point that several branches share is in only the first."""
        specials = special_points(plan := self._plan)
        named = ((member.name, member.run.branch, specials[n]) for n, member in plan.members.items() if member.name)
        # A curve shares none, and shows its own in other coordinates.
        return {name: b if isinstance(b, Curve) else replace(b, specials=tuple(own)) for name, b, own in named}

    def to_frame(self) -> pd.DataFrame:
        """Return all points as one table, with the name of each one's ``branch`` first."""
        return _stacked(self.branches, lambda branch: branch.to_frame())

    @property
    def special_points(self) -> pd.DataFrame:
        """Each special point once, with the ``branch`` on which it was first found."""
        return _stacked(self.branches, lambda branch: branch.special_points)

    @property
    def overview(self) -> pd.DataFrame:
        """A row for each ``branch``: ``how`` it came from its ``parent``, its ``points``, and why it stopped."""
        members, rows = self._plan.members, []
        for member in (member for member in members.values() if member.name):
            branch, parent = member.run.branch, members.get(-1 if member.parent is None else member.parent)
            stop = (reason.name, reason.advice) if (reason := branch.stop_reason) else ("", "")
            flagged = sum(point.status != "ok" for point in branch)
            rows.append(
                [member.name, member.how, parent.name if parent else "", member.depth, len(branch), flagged, *stop]
            )
        return pd.DataFrame(
            rows, columns=["branch", "how", "parent", "depth", "points", "flagged", "stop_reason", "advice"]
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What the diagram could not do, a sentence or two each: branches that failed, and switches not made."""
        plan = self._plan
        reasons = ((member.name, member.run.branch.stop_reason) for member in plan.members.values())
        early = {name: why for name, why in reasons if why and why not in COMPLETE}
        short = [name for name, why in early.items() if why == "budget" and plan.budget is not None]
        failed = [
            f"{name} stopped early ({why.name}). {why.advice}" for name, why in early.items() if name not in short
        ]
        if plan.next_search() is not None and (short or plan.search_halt in plan.tried):
            short.append("the search for other states")
        if short:
            failed.append(
                f"The budget of {plan.budget:,} calls was not enough for {', '.join(short)}. "
                "To go on, raise the total with diagram.tune(budget=...)."
            )
        return (*failed, *plan.notes)

    def to_csv(self, path: PathLike) -> None:
        """Write all points as `Branch.to_csv` does, each with the name of its branch."""
        write_csv(_stacked(self.branches, labelled), path)

    def save_figure(self, path: PathLike | None = None, ax: Any = None, **options: Any) -> Any:
        """Draw the branches that are not hidden, and return matplotlib's axes. See `Branch.save_figure`."""
        return shortcuts.save_figure(self, path, ax=ax, **options)

    save_html = shortcuts.save_html

    def _drawn(self) -> list[tuple[str, Branch]]:
        """Return the visible branches that have the axes of the first. They take over the marks of hidden ones."""
        plan = self._plan
        visible = Results()
        visible._plan = replace(
            plan, members={key: member for key, member in plan.members.items() if not member.hidden}
        )
        numbers = {member.name: number for number, member in plan.members.items()}
        named = [(plan.curve_name(numbers[name]), branch) for name, branch in visible.branches.items()]
        return [
            (name, b)
            for name, b in named
            if (b.parameter, b.observables) == (named[0][1].parameter, named[0][1].observables)
        ]

    def __repr__(self) -> str:
        branches = self.branches.values()
        parts = [
            f"{len(branches)} branches, {sum(map(len, branches))} points",
            ", ".join(f"{s.kind} at {s.p:.5g} ± {s.p_se:.2g}" for branch in branches for s in branch.specials),
            *self.notes,
        ]
        return f"<Diagram: {'; '.join(filter(None, parts))}>"

    def _repr_html_(self) -> str:
        from .._results.reprs import diagram_html

        return diagram_html(self)


def _stacked(branches: Mapping[str, Branch], table: Callable[[Branch], pd.DataFrame]) -> pd.DataFrame:
    frames = [table(branch).assign(branch=name) for name, branch in branches.items()]
    frame = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    return frame[["branch", *frame.columns.drop("branch")]]
