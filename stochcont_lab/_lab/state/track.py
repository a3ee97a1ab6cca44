"""A run, with the latest news of it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field

from ..._diagram import Diagram
from ..._engine.driver import Record
from ..._results.branch import Branch
from ..._results.curve import Curve, in_plane
from ..._results.events import Adjustment, Event, Fit, Point
from ..._runs.continuation import Continuation
from ..._simulators.snapshot import Snapshot

Axes = tuple[str, tuple[str, ...]]


def as_drawn(branch: Branch) -> Branch:
    return branch.plane if isinstance(branch, Curve) else branch


@dataclass(eq=False)
class Study:
    """A diagram, with how it came into the dashboard.

    Attributes
    ----------
    whole
        Whether it came as a diagram, so that Run completes it.
    offered
        Whether it came from a menu or a file, so that it makes way for the next while it has no points.
    named
        Whether the user has named a branch.
    serial
        Its place among the studies, to which it returns after an Undo.
    """

    diagram: Diagram
    whole: bool = False
    offered: bool = False
    named: bool = False
    serial: int = field(default_factory=itertools.count().__next__)

    @property
    def has_results(self) -> bool:
        """Whether it has points or lifetimes, or has had a branch that Undo may put back."""
        diagram = self.diagram
        found = any(run.branch for run in diagram.runs.values()) or diagram._plan.count > len(diagram._plan.members)
        return found or diagram.measured_lifetimes is not None


class Track:
    """What the dashboard shows of a run, beyond its points.

    Attributes
    ----------
    name, label, hidden
        Its name in its study's diagram, one that no other in the dashboard has, and whether figures leave it out.
    axes
        The labels of p and x; or of p and q, if it ``is_curve``. Runs that share them are drawn together.
    fit, last_fit, snapshot
        The newest cloud, the one to compare it with, and a recent microstate.
    pending
        Whether ``fit`` belongs to a point that is not accepted yet.
    trying
        Whether that point is being tried again by hand.
    adjustment, error, note
        Why the engine last changed a setting, what failed, and why it paused.
    """

    fit: Fit | None
    last_fit: Fit | None
    snapshot: Snapshot | None
    pending: bool
    _tip: Point | None

    def __init__(self, run: Continuation, study: Study) -> None:
        self.run, self.study = run, study
        self.name = self.label = ""
        self.hidden = False
        self.is_curve, subject = isinstance(run.branch, Curve), run._driver.method.subject
        self.is_steady, self.is_cycles = subject == "steady states", subject == "cycles"
        drawn = as_drawn(run.branch)
        self.axes: Axes = drawn.parameter, drawn.observables
        self.vector, self.log_p, self.log_x = drawn.vector, drawn.log_p, getattr(drawn, "log_q", False)
        self.adjustment: Adjustment | None = None
        self.error: BaseException | None = None
        self.note = ""
        self._show_tip()

    @property
    def span(self) -> tuple[float, float]:
        """The range of p that it can cover. A curve's ``bounds`` are those of q."""
        return getattr(self.run.model, "user_bounds", None) or self.run.settings.bounds

    @property
    def budgeted(self) -> Continuation | Diagram:
        """What keeps the budget that holds for it: its diagram if that has had one or came whole, and else the run."""
        diagram = self.study.diagram
        whole = self.study.whole and self.run.settings.budget is None
        return diagram if whole or diagram._plan.shares else self.run

    @property
    def budget(self) -> int | None:
        return owner.budget if isinstance(owner := self.budgeted, Diagram) else owner.settings.budget

    def placed(self, point: Point) -> Point:
        """Return one of its points as it is drawn."""
        return in_plane(point) if self.is_curve else point

    def take(self, event: Event) -> None:
        """Note an event of the run."""
        if isinstance(event, Adjustment):
            self.adjustment = event
        elif isinstance(event, Fit):
            self.last_fit = self.fit if self.pending else None
            self.fit, self.pending = event, True
        elif isinstance(event, Point):
            self._tip, self.fit, self.snapshot = event, event.fit, event.snapshot
            self.pending = self.trying = False

    def drop_from(self, index: int) -> None:
        """Drop point ``index`` and all after it."""
        self.run.rewind(max(len(self.run.branch) - index, 0))
        self.error, self.note, self.adjustment = None, "", None
        self._show_tip()

    def go_back_to(self, record: Record) -> Record:
        """Make the run what it was at ``record``, and return what it is now."""
        present = self.run._driver.swap(record)
        self.error, self.note, self.adjustment = None, "", None
        self._show_tip()
        return present

    def lacks(self, record: Record) -> bool:
        """Say whether another ``record`` of the run has points that the present one does not."""
        own = self.run._driver.record.nodes
        return len(record.nodes) > len(own) or any(a is not b for a, b in zip(record.nodes, own, strict=False))

    @property
    def in_progress(self) -> bool:
        """Whether a point has been begun, even if it has no cloud yet."""
        return self.pending or self.run._driver.record.journal.tick > 0

    def catch_up(self) -> None:
        """Notice if the run was driven or rewound from elsewhere."""
        points = self.run.branch.points
        if (points[-1] if points else None) is not self._tip:
            self._show_tip()

    def _show_tip(self) -> None:
        points = self.run.branch.points
        self._tip = points[-1] if points else None
        self.fit = points[-1].fit if points else None
        self.snapshot = points[-1].snapshot if points else None
        self.last_fit = None
        self.pending = self.trying = False
