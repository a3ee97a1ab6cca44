"""The actions that have dropped something, so that each can be undone and done again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_MOST_STEPS = 100


@dataclass(eq=False)
class Step:
    """What was done, in the ``words`` that follow "Undo".

    Attributes
    ----------
    swap, other
        ``swap`` puts ``other`` in place, and returns what was there. So undoing and redoing are the same.
    holds
        Given ``other``, it says whether that has something which the dashboard now lacks.
    removes
        Whether it has taken branches out.
    """

    words: str
    swap: Callable[[Any], Any]
    other: Any
    holds: Callable[[Any], object] = bool
    removes: bool = False

    def take(self) -> None:
        self.other = self.swap(self.other)

    @property
    def holding(self) -> bool:
        return bool(self.holds(self.other))

    def reverse(self) -> Step:
        """Return its undoing, as a step of its own."""
        return Step(f"take back “{self.words}”", lambda _: self.take(), None, lambda _: self.holding)


class Steps:
    """Those that are ``done``, and those that are ``undone``; in each list the latest is last."""

    def __init__(self) -> None:
        self.done: list[Step] = []
        self.undone: list[Step] = []

    def note(self, step: Step) -> None:
        """Note a step that has just been taken. If only Redo could reach some work, Undo now leads there instead."""
        undone = self.undone if any(other.holding for other in self.undone) else []
        self.done = [*self.done, *undone[::-1], *(other.reverse() for other in undone), step][-_MOST_STEPS:]
        self.undone = []

    def do(self, step: Step) -> None:
        step.take()
        self.note(step)

    def undo(self) -> str:
        """Undo the latest step, and say so."""
        return f"Undid: {_moved(self.done, self.undone)}." if self.done else ""

    def redo(self) -> str:
        return f"Did again: {_moved(self.undone, self.done)}." if self.undone else ""


def _moved(source: list[Step], target: list[Step]) -> str:
    source[-1].take()
    target.append(source.pop())
    return target[-1].words
