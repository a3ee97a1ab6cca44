"""The record of what the user did to a run, exact enough to do it again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._methods.settings import Settings
from .._simulators.model import System
from .._support.limits import positive, whole
from .arguments import tuned


@dataclass(frozen=True)
class Intervention:
    """One call of ``tune``, ``rewind`` or ``refine``.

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
    abandoned
        For a rewind under a budget, the calls that had gone into points which were never finished. A replay does not
        make them again, but counts them as spent, so that it plans as its original did.
    refine
        The arguments ``(k, tol)`` of ``refine``. It gives the next point new random numbers, so ``rewind`` is 0.
    """

    point: int
    changes: Mapping[str, Any] = field(default_factory=dict)
    tick: int = 0
    rewind: int | None = None
    afresh: bool = False
    abandoned: int = 0
    refine: tuple[int, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "changes", {name: plain_setting(value) for name, value in dict(self.changes).items()})
        object.__setattr__(self, "afresh", bool(self.afresh))
        for name in ("point", "tick", "abandoned", *(() if self.rewind is None else ("rewind",))):
            object.__setattr__(self, name, whole(name, getattr(self, name), 0))
        if self.refine is not None:
            k, tol = self.refine
            object.__setattr__(self, "refine", (whole("k", k, 0), positive("tol", tol)))
            object.__setattr__(self, "rewind", 0)
        if self.rewind is not None and self.changes:
            raise ValueError("an intervention either tunes or rewinds, not both")
        if (self.rewind or 0) > self.point:
            raise ValueError(f"cannot rewind {self.rewind} points: the run has {self.point}")

    def __repr__(self) -> str:
        optional = ("changes", "tick", "afresh", "abandoned", "refine")
        given = [f"{name}={value!r}" for name in optional if (value := getattr(self, name))]
        rewind = [] if self.rewind is None or self.refine else [f"rewind={self.rewind}"]
        return f"Intervention({', '.join([f'point={self.point}', *rewind, *given])})"


def plain_setting(value: Any) -> Any:
    """Return a setting without NumPy's types, as a file or a script needs it."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return tuple(map(plain_setting, value)) if isinstance(value, list | tuple) else value


def folded(model: System, settings: Settings, entries: Iterable[Intervention]) -> Settings:
    """Apply the tunings among ``entries`` to ``settings``, in order."""
    for entry in entries:
        if entry.changes:
            settings = tuned(model, settings, entry.changes)
    return settings


@dataclass(frozen=True)
class Journal:
    """Interventions in the order in which they take effect. Each method returns a new journal.

    Attributes
    ----------
    closed
        Those that came before the point in progress.
    open
        The tunings within the point in progress.
    script
        Those that a replay has yet to reach.
    point, tick
        Where the run is; tick 0 means that the point is not begun. A point that is begun again after an
        interruption passes the same ticks again.
    rewinds
        How many of ``closed`` are rewinds.
    """

    closed: tuple[Intervention, ...] = ()
    open: tuple[Intervention, ...] = ()
    script: tuple[Intervention, ...] = ()
    point: int = 0
    tick: int = 0
    rewinds: int = 0

    @property
    def entries(self) -> tuple[Intervention, ...]:
        return self.closed + self.open

    def due(self, tick: int) -> Intervention | None:
        """Return the next scripted intervention, if the run has come to it."""
        if self.script and (self.script[0].point, self.script[0].tick) <= (self.point, tick):
            return self.script[0]
        return None

    def tune(self, changes: Mapping[str, Any]) -> Journal:
        return replace(self, open=(*self.open, Intervention(self.point, changes, self.tick)))

    def follow_script(self, tick: int) -> Journal:
        """Take over the scripted tunings that are due, up to the first rewind."""
        journal = self
        while (entry := journal.due(tick)) is not None and entry.rewind is None:
            journal = replace(journal.tune(entry.changes), script=journal.script[1:])
        return journal

    def reach(self, tick: int) -> Journal:
        """Note that the engine reads its settings at ``tick``. Later tunings wait for the next."""
        return self if tick < self.tick else replace(self.follow_script(tick), tick=tick + 1)

    def accept(self) -> Journal:
        """Close the point in progress. Tunings that came after its last cloud pass to the next."""
        read = [entry for entry in self.open if entry.tick < self.tick]
        return self._begin(self.point + 1, read, self.open[len(read) :])

    def rewind(self, n: int, afresh: bool, abandoned: int = 0) -> Journal:
        """Abandon the point in progress and ``n`` before it. Its tunings pass to the point that is next."""
        entry = Intervention(self.point, rewind=n, afresh=afresh, abandoned=abandoned)
        return replace(self._begin(self.point - n, [entry], self.open), rewinds=self.rewinds + 1)

    def refined(self, read: int) -> Journal:
        """Close the refinement that heads the script, which was made with the first ``read`` of the open tunings."""
        journal = self._begin(self.point, [*self.open[:read], self.script[0]], self.open[read:])
        return replace(journal, script=self.script[1:], rewinds=self.rewinds + 1)

    def _begin(self, point: int, closing: list[Intervention], carried: Iterable[Intervention]) -> Journal:
        opening = tuple(replace(entry, point=point, tick=0) for entry in carried)
        return replace(self, closed=(*self.closed, *closing), open=opening, point=point, tick=0)
