"""What a dashboard holds: its diagrams, its overlays and what the user has picked."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..._diagram import Diagram
from ..._diagram.plan import Member
from ..._engine.driver import Record
from ..._results.colours import SERIES
from ..._results.events import Event, Point
from ..._results.overlays import Trace, trace
from ..._results.vertical import Vertical
from ..._runs.continuation import Continuation
from ..._runs.diagram_lifetimes import lifetimes_of
from ..._runs.lifetimes import Lifetimes
from ...plots._words import counted
from .player import Player
from .track import Axes, Study, Track
from .undo import Step, Steps
from .worker import Goal, Worker

_LIFETIME_TOL = 0.2


class Workspace:
    """A diagram for each model, and the ``active`` run, which obeys the controls. Its dashboards all share it.

    Attributes
    ----------
    lock
        Held to change or draw it: controls call back on the kernel's threads, and the worker redraws on its own.
    tracks
        The runs of all ``studies``, as of the last `catch_up`.
    steps
        What has dropped something, and can be undone.
    chosen, starred
        The point that the user has clicked, and the row of the special point; each with its run.
    written
        The files that it may replace unasked, each with what tells whether another has written to it since.
    saved
        The file that was last written or opened, and the `contents` that it holds.
    """

    def __init__(self) -> None:
        self.lock, self.worker = threading.RLock(), Worker(self._completing)
        self.studies: list[Study] = []
        self.tracks: list[Track] = []
        self.steps = Steps()
        self.written: dict[Path, tuple[int, ...]] = {}
        self.starred: tuple[Track, int] | None = None
        self.chosen: tuple[Track, Point] | None = None
        self.saved: tuple[str, object] = ("", None)
        self._verticals: dict[Axes, Vertical] = {}
        self._overlays: dict[tuple[Axes, str | None], dict[str, Any]] = {}
        self._sampled: tuple[Any, list[Trace]] = (None, [])

    @classmethod
    def of(cls, sources: list[Continuation | Diagram]) -> Workspace:
        """Return the workspace that ``sources`` were last in, with the branches that it has gained; or a new one."""
        homes = {getattr(source, "_workspace", None) for source in sources} - {None}
        return homes.pop() if len(homes) == 1 else cls()  # type: ignore[return-value]

    @property
    def active(self) -> Track:
        return self.worker.track

    @property
    def goal(self) -> Goal:
        """What Run does."""
        if (lifetimes := self.lifetimes) is not None and lifetimes.stop_reason != "done":
            return "lifetimes"
        return "all" if self.active.study.whole else "end"

    @property
    def contents(self) -> object:
        """Changes when a file of all branches would."""
        lifetimes = [own.rows for study in self.studies if (own := study.diagram.measured_lifetimes) and own.rows]
        return [(track.label, b.points, b.specials) for track in self.tracks if (b := track.run.branch)] + lifetimes

    @property
    def alike(self) -> list[Track]:
        """The runs that have the axes of the active one."""
        return [track for track in self.tracks if track.axes == self.active.axes] or [self.active]

    @property
    def shown(self) -> list[Track]:
        """Those of them that are drawn."""
        return [t for t in self.alike if not t.hidden and (t.run.branch or t is self.active)]

    def colour(self, track: Track) -> str:
        """Return the colour of ``track``, which stays when another is hidden."""
        curves = list(dict.fromkeys(self.curve_label(other) for other in self.tracks if other.axes == track.axes))
        return SERIES[curves.index(label) % len(SERIES) if (label := self.curve_label(track)) in curves else 0]

    def curve_label(self, track: Track) -> str:
        """Return the label under which ``track`` is drawn, which both ways from one start share."""
        plan = track.study.diagram._plan
        name = next((plan.curve_name(n) for n, member in plan.members.items() if member.run is track.run), None)
        return next((t.label for t in self.tracks if t.study is track.study and t.name == name), track.label)

    @property
    def span(self) -> tuple[float, float]:
        """The range of p that the drawn runs can cover."""
        lows, highs = zip(*(track.span for track in self.shown or [self.active]), strict=True)
        return min(lows), max(highs)

    @property
    def log_p(self) -> bool:
        """Whether their axis of p is logarithmic."""
        return self.span[0] > 0 and any(track.log_p for track in self.shown or [self.active])

    @property
    def vertical(self) -> Vertical:
        """What the diagram has on its vertical axis. It is set as ``component=`` is."""
        axes = self.active.axes
        return self._verticals.get(axes) or Vertical.of(0, axes[1], self.active.vector)

    @vertical.setter
    def vertical(self, choice: Any) -> None:
        track = self.active
        vertical = Vertical.of(choice, track.axes[1], track.vector, self.record_names)
        vertical.values([track.placed(q).x for q in track.run.branch])  # one that fails must not fail every frame
        self._verticals[self.active.axes] = vertical

    @property
    def record_names(self) -> list[str]:
        """The recorded quantities of the runs that have the axes of the active one."""
        return list(dict.fromkeys(name for track in self.alike for name in track.run.branch.record_names))

    @property
    def overlays(self) -> dict[str, Any]:
        """The overlays of the diagram, by label. Each recorded quantity has its own."""
        return self._overlays.setdefault((self.active.axes, self.vertical.record), {})

    def add(self, source: Continuation | Diagram, label: str = "", study: Study | None = None) -> Track:
        """Add a diagram, or a run to ``study`` or else to the diagram of its model. Hand it the controls."""
        if isinstance(source, Diagram):
            study = next((study for study in self.studies if study.diagram is source), None)
            if study is None:
                self.studies.append(study := Study(source, whole=True))
            runs = source.runs
            return self._take_up(runs.get(source.active or "") or next(iter(runs.values())))
        if not any(track.run is source for track in self.tracks):
            study = study or next((t.study for t in self.tracks if t.run.model is source.model), None)
            labels = {track.label for track in self.tracks}
            label = label or next(
                n for i in range(len(labels) + 1) if (n := f"branch {len(labels) + 1 + i}") not in labels
            )
            if study in self.studies:
                study.diagram.add(source, _unlike(label, labels))
            else:
                self.studies.append(Study(Diagram.of({_unlike(label, labels): source})))
        return self._take_up(source)

    def _take_up(self, run: Continuation) -> Track:
        self._list()
        self.activate(track := next(track for track in self.tracks if track.run is run))
        return track

    def offer(
        self, source: Continuation | Diagram, label: str = "", instead_of: Sequence[Study] = (), name: str = ""
    ) -> None:
        """Add what was picked from a menu, or opened from the file ``name`` and ``instead_of`` some studies.

        Undo brings those back. It also replaces earlier offers that the user has not touched.
        """
        if self.studies and self.active.study in instead_of:
            self.worker.pause()
        busy = self.active.study if self.worker.goal not in (None, "watch") else None
        touched = [t.study for t in self.tracks if t.study.has_results or t.run.interventions or t.fit]
        self.studies = [study for study in self.studies if not study.offered or study in (busy, *touched)]
        gone = [study for study in self.studies if study in instead_of]
        self.studies = [study for study in self.studies if study not in gone]
        self._list()
        if name and isinstance(source, Continuation):  # a file stays apart from other runs of its model
            self.studies.append(Study(Diagram.of({_unlike(label, [t.label for t in self.tracks]): source})))
            self._list()
        (new := self.add(source, label).study).offered = True
        if gone:
            self.steps.note(self._exchanging(f"open {name or label}", gone, [new]))

    def _exchanging(self, words: str, coming: list[Study], going: list[Study], removes: bool = False) -> Step:
        return Step(words, self._exchange, (coming, going), lambda change: change[0], removes)

    def _exchange(self, change: tuple[list[Study], list[Study]]) -> tuple[list[Study], list[Study]]:
        """Put the first studies in and take the second out, unless nothing would be left. Return the reverse."""
        coming, going = change
        self.worker.pause()
        coming = [study for study in coming if study not in self.studies]
        staying = [study for study in self.studies if study not in going]
        self.studies = sorted([*staying, *coming], key=lambda study: study.serial) or self.studies
        self._list()
        self._hand_over(next((track for track in self.tracks if track.study in coming), None))
        return going, coming

    def _hand_over(self, track: Track | None) -> None:
        """Give the controls to ``track``, or else to another if the active one has gone."""
        alike = [other for other in self.tracks if other.axes == self.active.axes] or self.tracks
        self.activate(track or (self.active if self.active in self.tracks else alike[-1]))

    def inherit(self, studies: list[Study]) -> None:
        """Let Undo and Bring back add the ``studies`` of a dashboard that this one replaces."""
        self.steps.note(self._exchanging("replace the last dashboard", studies, [], removes=True))

    def follow(self, run: Continuation, label: str = "") -> None:
        """Add ``run``, which was made from the active one, and set it going."""
        self.add(run, label, self.active.study)
        self.worker.start()

    def activate(self, track: Track) -> None:
        """Hand the controls to ``track``. The run that had them pauses."""
        if getattr(self.worker, "track", None) is not track:
            self.worker.turn_to(track)
        self.chosen = None

    def rename(self, name: str) -> None:
        """Give the active run another name."""
        track, name = self.active, name.strip()
        if any(other.label == name for other in self.tracks if other is not track):
            raise ValueError(f"there is already a branch named {name!r}")
        track.study.diagram.rename(track.name, name)
        track.study.named = True

    def remove(self) -> str:
        """Take the active run out, and say so."""
        track, diagram = self.active, self.active.study.diagram
        if len(self.tracks) == 1:
            raise ValueError("the only branch cannot be removed")
        words = f"remove {track.label}"
        if len(diagram.runs) > 1:
            swap, study = partial(self._swap_member, diagram, diagram._number(track.name)), track.study
            self.steps.do(Step(words, swap, None, lambda member: member and study in self.studies, removes=True))
        else:
            self.steps.do(self._exchanging(words, [], [track.study], removes=True))
        return f"Removed {track.label}, with {counted(len(track.run.branch), 'point')}. Undo brings it back."

    def _swap_member(self, diagram: Diagram, number: int, member: Member | None) -> Member | None:
        """Put ``member`` back into its diagram as it was. If it is None, take out the one with that number."""
        self.worker.pause()
        if (present := diagram._plan.members.get(number)) is not None and len(diagram.runs) > 1:
            diagram.remove(present.name)
        elif present is None and member is not None:
            diagram._change(lambda plan: plan.with_back(number, member))
        self._list()
        self._hand_over(next((track for track in self.tracks if member and track.run is member.run), None))
        return present

    @property
    def last_removal(self) -> Step | None:
        return next((step for step in reversed(self.steps.done) if step.removes and step.holding), None)

    def bring_back(self) -> str:
        """Undo the last removal of branches."""
        if (step := self.last_removal) is None:
            return ""
        self.steps.do(step.reverse())
        return f"Undid: {step.words}."

    def drop_points(self, track: Track, index: int) -> None:
        """Drop point ``index`` of ``track``, all after it, and the one in progress."""
        before = track.run._driver.record
        track.drop_from(index)
        if (count := len(before.nodes) - index) > 0:
            words = f"drop {counted(count, 'point')} of {track.label}"
            self.steps.note(
                Step(words, partial(self._swap_record, track), [before], lambda held: any(map(track.lacks, held)))
            )

    def _swap_record(self, track: Track, held: list[Record]) -> list[Record]:
        """Exchange the run's record for the one that is ``held``, as soon as the run is between two events."""
        self.worker.pause()
        self.worker.between_events(lambda: held.append(track.go_back_to(held.pop())))
        return held

    def try_again(self) -> None:
        """Measure a new first cloud for the current point: the one in progress, or else the last accepted."""
        track, self.chosen = self.active, None
        branch, shown = track.run.branch, track.fit
        index = len(branch) - (not (track.in_progress or self.worker.busy or track.error is not None or not branch))

        def restart() -> None:
            self.drop_points(track, index)
            track.fit, track.pending, track.trying = shown, True, True

        self.worker.between_events(restart)
        self.worker.start("fit")

    def clear_overlays(self) -> None:
        overlays = self.overlays

        def swap(other: dict[str, Any]) -> dict[str, Any]:
            present = dict(overlays)
            overlays.clear()
            overlays.update(other)
            return present

        self.steps.do(Step("clear the overlays", swap, {}))

    @property
    def lifetimes(self) -> Lifetimes | None:
        """Those of the active diagram, if they have the axes of the active run."""
        own = self.active.study.diagram.measured_lifetimes
        return own if own is not None and own.model is self.active.run.model else None

    def measure_lifetimes(self) -> None:
        """Go on with the lifetimes of the active model. If there are none, or all are done, plan them anew."""
        track, diagram = self.active, self.active.study.diagram
        if (old := self.lifetimes) is None or old.stop_reason == "done":
            new = lifetimes_of(diagram, track.run, None, _LIFETIME_TOL, {})
            new.horizon = old.horizon if old else None

            def swap(other: Lifetimes | None) -> Lifetimes | None:
                self.worker.pause()
                present, diagram._lifetimes = diagram._lifetimes, other
                return present

            if (before := swap(new)) is not None:
                self.steps.note(Step("measure the lifetimes anew", swap, before, lambda other: other and other.rows))
        self.chosen = None
        self.worker.start("lifetimes")

    @property
    def specials(self) -> list[tuple[Track, int]]:
        """Each special point of the steady states on screen once, as its run and its row in that run's list."""
        tracks = [track for track in self.shown if track.is_steady]
        listed = Diagram.of({track.label: track.run for track in tracks}).branches if tracks else {}
        return [(t, k) for t in tracks for k, s in enumerate(t.run.branch.specials) if s in listed[t.label].specials]

    def watch(self, wanted: bool) -> None:
        """Play the simulator, from the chosen point or else from the start; or stop that."""
        track, point = self.chosen or (self.active, None)
        self.worker.turn_to(track)
        if wanted:
            self.chosen, self.worker.player = None, Player(track.run, point)
            self.worker.start("watch")

    def choose(self, track: Track, index: int) -> None:
        """Pick a point to inspect, or let go of it if it was picked. At rest, its branch gets the controls."""
        points = track.run.branch.points
        # The run may have been rewound since the page was drawn.
        picked = (track, points[index]) if index < len(points) else None
        picked = None if picked == self.chosen else picked
        if picked and not (self.worker.busy or self.worker.player):
            self.activate(track)
        self.chosen, self.starred = picked, None

    def redo_from_chosen(self) -> None:
        """Drop the chosen point and all after it."""
        if self.chosen is not None:
            track, point = self.chosen
            self.activate(track)
            self.worker.pause()
            self.worker.between_events(lambda: self.drop_points(track, point.index))

    def catch_up(self) -> None:
        """Allow for whatever was done to the diagrams and their runs from elsewhere."""
        self._list()
        if self.active not in self.tracks and not self.worker.busy:  # a run on trial has found nothing new
            self.worker.track = self.alike[-1] if self.alike[-1] in self.tracks else self.tracks[-1]
        for track in self.tracks:
            if not (self.worker.busy and track is self.active):
                track.catch_up()
        if self.chosen:
            (track, point), self.chosen = self.chosen, None
            # A point that its method has amended is a new object with the same snapshot. A rewound one is gone.
            for now in track.run.branch.points[point.index : point.index + 1] if track in self.tracks else ():
                self.chosen = (track, now) if now.snapshot is point.snapshot else None

    def _list(self) -> None:
        known = {id(track.run): track for track in self.tracks}
        tracks: dict[str, Track] = {}
        for study in self.studies:
            hidden, vars(study.diagram)["_workspace"] = study.diagram.hidden, self
            for name, run in study.diagram.runs.items():
                track = known.get(id(run)) or Track(run, study)
                if track not in tracks.values():
                    track.study, track.name, track.hidden = study, name, name in hidden
                    track.label, vars(run)["_workspace"] = _unlike(name, tracks), self
                    tracks[track.label] = track
        self.tracks = list(tracks.values())

    def _completing(self, track: Track) -> Iterator[tuple[Track, Event]]:
        """Complete the diagram of ``track``, and yield each event with the run that it belongs to."""
        diagram = track.study.diagram
        for event in diagram.events(progress=True):
            if (run := diagram.runs.get(diagram.active or "", track.run)) is not track.run:
                with self.lock:
                    self._list()
                    track = next((other for other in self.tracks if other.run is run), track)
            yield track, event

    def overlay(self, label: str, overlay: Any) -> None:
        """Add an overlay, once it has proved drawable."""
        trace(label, overlay, self.span, self.vertical)
        self.overlays[label] = overlay
        self._sampled = (None, [])

    def traces(self) -> list[Trace]:
        """Return the overlays as numbers. They are kept, since a user's function may be slow."""
        span, vertical, log_p = self.span, self.vertical, self.log_p
        if (key := (self.active.axes, span, log_p, vertical, tuple(self.overlays))) != self._sampled[0]:
            self._sampled = (key, [])  # an overlay that fails on a wider span must not fail every frame
            self._sampled = (key, [trace(*item, span, vertical, log_p) for item in self.overlays.items()])
        return self._sampled[1]


def _unlike(name: str, taken: Any) -> str:
    """Return ``name``, with a number after it if it is ``taken``."""
    return next(new for new in (name, *(f"{name} ({n + 2})" for n in range(len(taken)))) if new not in taken)
