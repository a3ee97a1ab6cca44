"""Drives runs in the background."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Literal

from ..._results.events import Event, Fit, Point, Progress
from ...plots._words import special_name
from .advice import advise
from .player import Player
from .track import Track

Goal = Literal["end", "point", "fit", "all", "watch", "lifetimes"]

GOOD_ENDS = ("bound", "closed loop", "max points", "joined", "ended", "hopf", "infinite period")
FRAME_TIME = 0.2  # seconds between redraws, at the least
DRAWING_SHARE = 0.03  # of one core; a slow redraw makes the frames rarer, not the run slower


class Worker:
    """Pulls events on a thread that lives only until the goal is reached, so that one thing runs at a time.

    A second thread calls the ``listeners`` a few times a second meanwhile, so that the last event is drawn even
    if the model then stays in one call for an hour.

    Parameters
    ----------
    completing
        Given a track, it yields the events that complete its diagram, each with its own track.

    Attributes
    ----------
    track
        The run that it drives.
    player
        The plain simulation of that run's model, while the user watches it.
    goal
        What to stop after; None when paused, or about to be.
    progress
        What the engine is doing.
    pause_at
        May hold ``"poor"`` and ``"special"``.
    """

    track: Track

    def __init__(self, completing: Callable[[Track], Iterator[tuple[Track, Event]]]) -> None:
        self._completing = completing
        self.listeners: list[Callable[[], None]] = []
        self.pause_at: set[str] = set()
        self.player: Player | None = None
        self.goal: Goal | None = None
        self.progress: Progress | None = None
        self.busy = False
        self._orders = 0  # counts the starts, so that the thread notices a new one
        self._errands: deque[Callable[[], None]] = deque()
        self._pictured = 0.0
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def start(self, goal: Goal = "end") -> None:
        """Go on until ``goal``. Returns at once."""
        with self._lock:
            self._orders += 1
            self.goal, self.track.error, self.track.note = goal, None, ""
            self.track.trying &= goal == "fit"
            if goal != "watch":
                self.player = None
            if not self.busy:
                self.busy = True
                self._thread = threading.Thread(
                    target=self._work, args=[self._thread], name="stochcont-worker", daemon=True
                )
                self._thread.start()

    def pause(self) -> None:
        """Stop at the engine's next event. Returns at once."""
        self.goal = None

    def turn_to(self, track: Track) -> None:
        """Pause, and drive ``track`` from now on."""
        with self._lock:
            self._orders += 1
            self.goal, self.player, self.track = None, None, track

    def join(self, timeout: float | None = None) -> bool:
        """Wait until the worker has stopped and drawn its last frame, and say whether it has."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        # Sleeping, not Thread.join: an interrupt inside that can mark a live thread as ended.
        while (thread := self._thread) is not None and (self.busy or thread.is_alive()):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    def between_events(self, errand: Callable[[], None]) -> None:
        """Run ``errand`` on the worker's thread if it is busy, so that no event from before it is taken after it."""
        with self._lock:
            if self.busy:
                self._errands.append(errand)
                return
        errand()

    def _work(self, predecessor: threading.Thread | None) -> None:
        if predecessor is not None:
            predecessor.join()  # it is at most drawing its last frame
        done = threading.Event()
        painter = threading.Thread(target=self._paint, args=[done], name="stochcont-painter", daemon=True)
        painter.start()
        while True:
            with self._lock:
                # Run may have been pressed again since the pause was noticed.
                self.busy = self.goal is not None or bool(self._errands)
                if not self.busy:
                    self.progress = None
                    break
                orders, track, goal = self._orders, self.track, self.goal
            try:
                reached = self._pull(orders, track, goal)
            except BaseException as error:  # even a model's sys.exit() must show, not end the thread silently
                (self.track if orders == self._orders else track).error, reached = error, True
            with self._lock:
                if reached and orders == self._orders:
                    self.goal = None
        done.set()
        painter.join()

    def _pull(self, orders: int, track: Track, goal: Goal | None) -> bool:
        """Take events until ``goal`` is reached or the user has other wishes, and say which."""
        while self._errands:
            self._errands.popleft()()
        if goal is None:
            return False
        for source, event in self._events(track, goal):
            with self._lock:
                if source is not track and orders == self._orders:
                    source.note, source.error = "", None
                    self.track = track = source
            if isinstance(event, Progress):
                self.progress = event
            source.take(event)
            stopping = (reached := self._reached(track, goal, event)) or self.goal is None or orders != self._orders
            measured = isinstance(event, Fit) or (isinstance(event, Progress) and event.fraction == 0)
            if goal not in ("watch", "lifetimes") and (measured or (stopping and source.pending)):
                self._picture(source, at_once=stopping)
            if stopping:
                return reached
        track.trying = False
        # A run that lost its branch keeps the cloud that failed, to be tried again.
        track.pending &= track.run.branch.stop_reason not in GOOD_ENDS
        return True

    def _events(self, track: Track, goal: Goal) -> Iterator[tuple[Track, Event]]:
        if goal == "all":
            return self._completing(track)
        if goal == "lifetimes" and (lifetimes := track.study.diagram.measured_lifetimes) is not None:
            return ((track, event) for event in lifetimes.events(progress=True))
        player = self.player
        return ((track, event) for event in (player.events() if player else track.run.events(progress=True)))

    def _reached(self, track: Track, goal: Goal, event: Event) -> bool:
        if isinstance(event, Fit) and "poor" in self.pause_at and advise(event, track.run).poor:
            track.note = "the fit is poor"
        elif isinstance(event, Point):
            found = [s for s in track.run.branch.specials if s.found_at == event.index]
            if found and "special" in self.pause_at:
                track.note = f"it found a special point: {special_name(found[0].kind)} at {found[0].p:.5g}"
            elif event.status != "ok" and "poor" in self.pause_at:
                track.note = f"the last point is {event.status}"
        return bool(track.note) or isinstance(event, {"fit": Fit, "point": Point}.get(goal, ()))

    def _picture(self, track: Track, at_once: bool) -> None:
        """Take a snapshot if one is due. It is done on this thread, since the model may not be thread-safe."""
        began = time.monotonic()
        if began > self._pictured or at_once:
            track.snapshot = track.run.snapshot()
            self._pictured = began + max(2 * FRAME_TIME, (time.monotonic() - began) / DRAWING_SHARE)

    def _paint(self, done: threading.Event) -> None:
        rest, last = FRAME_TIME, False
        while not last:
            last = done.wait(rest)
            began = time.thread_time()
            try:
                for listener in list(self.listeners):
                    listener()
            except Exception as error:
                self.track.error, self.goal = error, None
            rest = min(max(FRAME_TIME, (time.thread_time() - began) / DRAWING_SHARE), 2.0)
