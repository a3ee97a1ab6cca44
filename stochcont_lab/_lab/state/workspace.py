"""What a dashboard holds: its diagrams, its overlays and what the user has picked."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import Any

from ..._diagram import Diagram
from ..._results.colours import SERIES
from ..._results.events import Event, Point
from ..._results.overlays import Trace, trace
from ..._results.vertical import Vertical
from ..._runs.continuation import Continuation
from ...plots._words import counted
from .player import Player
from .track import Axes, Study, Track
from .worker import Goal, Worker


class Workspace:
    """A diagram for each model, and the ``active`` run, which obeys the controls. Its dashboards all share it.

    Attributes
    ----------
    lock
        Held to change or draw it: controls call back on the kernel's threads, and the worker redraws on its own.
    tracks
        The runs of all ``studies``, as of the last `catch_up`.
    dropped
        What was taken out, and can be brought back.
    saved
        The file that was last written or opened, and the `contents` that it holds.
    """

    def __init__(self) -> None:
        self.lock, self.worker = threading.RLock(), Worker(self._completing)
        self.studies: list[Study] = []
        self.tracks: list[Track] = []
        self.dropped: list[Track] = []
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
        return "all" if self.active.study.whole else "end"

    @property
    def contents(self) -> object:
        """Changes when a file of all branches would."""
        return [(track.label, b.points, b.specials) for track in self.tracks if (b := track.run.branch)]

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
        alike = [other for other in self.tracks if other.axes == track.axes]
        return SERIES[alike.index(track) % len(SERIES) if track in alike else 0]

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

    def gathered(self, tracks: list[Track]) -> Diagram:
        """Return ``tracks`` as one diagram."""
        diagram = tracks[0].study.diagram
        if list(diagram.runs.items()) != [(track.label, track.run) for track in tracks]:
            diagram = Diagram.of({track.label: track.run for track in tracks}, diagram.depth)
            for track in tracks:
                diagram.hide(track.label, track.hidden)
        return diagram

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

    def offer(self, source: Continuation | Diagram, label: str = "") -> None:
        """Add what was picked from a menu or opened. It replaces earlier offers that the user has not touched."""
        busy = self.active.study if self.worker.goal not in (None, "watch") else None
        touched = [t.study for t in self.tracks if t.run.branch or t.run.interventions or t.fit]
        self.studies = [study for study in self.studies if not study.offered or study in (busy, *touched)]
        self._list()
        self.add(source, label).study.offered = True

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
        self.worker.pause()
        if len(diagram.runs) > 1:
            diagram.remove(track.name)
        else:
            self.studies.remove(track.study)
        self.dropped = [track]
        self._list()
        self.activate(self.alike[-1] if self.alike[-1] is not track else self.tracks[-1])
        return f"Removed {track.label}, with {counted(len(track.run.branch), 'point')}. Bring back undoes that."

    def bring_back(self) -> None:
        """Add the runs that were last dropped."""
        dropped, self.dropped = self.dropped, []
        for track in dropped:
            self.add(track.run, track.label, track.study if track.study in self.studies else None)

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
        self.chosen = picked

    def redo_from_chosen(self) -> None:
        """Drop the chosen point and all after it."""
        if self.chosen is not None:
            track, point = self.chosen
            self.activate(track)
            self.worker.rewind_to(point.index)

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
