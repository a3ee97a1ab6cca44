"""The record of what the user did to a run, exact enough to do it again."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class Intervention:
    """One call of ``tune`` or ``rewind``.

    Attributes
    ----------
    point
        How many points the run had: the index of the point in progress.
    changes
        The arguments of ``tune``.
    tick
        How often the engine had read its settings within that point.
    rewind
        The number of points dropped, or None for ``tune``.
    afresh
        Whether the microstates were gone after the rewind, so that the run lifted afresh.
    """

    point: int
    changes: Mapping[str, Any] = field(default_factory=dict)
    tick: int = 0
    rewind: int | None = None
    afresh: bool = False

    def __repr__(self) -> str:
        given = [
            f"{name}={value!r}" for name in ("changes", "tick", "afresh") if (value := getattr(self, name))
        ]
        rewind = [] if self.rewind is None else [f"rewind={self.rewind}"]
        return f"Intervention({', '.join([f'point={self.point}', *rewind, *given])})"


class Journal:
    """Interventions in the order in which they take effect. ``lock`` guards it against other threads.

    Attributes
    ----------
    closed
        Those that came before the point in progress.
    open
        The tunings within the point in progress.
    script
        Those that a replay has yet to reach.
    point, tick
        Where the run is. A point that is begun again after an interruption passes the same ticks again.
    """

    def __init__(self, script: Iterable[Intervention] = ()) -> None:
        self.lock = threading.RLock()
        self.closed: list[Intervention] = []
        self.open: list[Intervention] = []
        self.script = deque(script)
        self.point = self.tick = 0

    @property
    def entries(self) -> tuple[Intervention, ...]:
        with self.lock:
            return (*self.closed, *self.open)

    @property
    def rewinds(self) -> int:
        return sum(entry.rewind is not None for entry in self.closed)

    def tune(self, changes: Mapping[str, Any]) -> None:
        with self.lock:
            self.open.append(Intervention(self.point, dict(changes), self.tick))

    def follow_script(self, tick: int) -> Intervention | None:
        """Take over the scripted tunings that are due, and return the scripted rewind if one is."""
        with self.lock:
            while self.script and (self.script[0].point, self.script[0].tick) <= (self.point, tick):
                if self.script[0].rewind is not None:
                    return self.script[0]
                self.open.append(replace(self.script.popleft(), point=self.point, tick=tick))
            return None

    def read(self, tick: int) -> list[Mapping[str, Any]]:
        """Return the changes that take effect at ``tick``."""
        with self.lock:
            self.follow_script(tick)
            self.tick = max(self.tick, tick + 1)
            return [entry.changes for entry in self.open if entry.tick == tick]

    def accept(self) -> None:
        """Close the point in progress. Tunings that came after its last cloud pass to the next."""
        with self.lock:
            self.closed += [entry for entry in self.open if entry.tick < self.tick]
            self._begin(self.point + 1, [entry for entry in self.open if entry.tick >= self.tick])

    def rewind(self, n: int, afresh: bool) -> None:
        """Abandon the point in progress and ``n`` before it. Its tunings pass to the point that is next."""
        with self.lock:
            self.closed.append(Intervention(self.point, rewind=n, afresh=afresh))
            self._begin(self.point - n, self.open)

    def _begin(self, point: int, carried: list[Intervention]) -> None:
        self.point, self.tick = point, 0
        self.open = [replace(entry, point=point, tick=0) for entry in carried]
