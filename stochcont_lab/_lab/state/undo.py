"""The actions that have dropped something, so that each can be undone and done again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_MOST_STEPS = 100


@dataclass(eq=False)
class Step:
    """What was done, in the ``words`` that follow "Undo". ``swap`` puts ``other`` in place, and returns what was there.

    So undoing and redoing are the same. A step ``removes`` if it has taken branches out.
    """

    words: str
    swap: Callable[[Any], Any]
    other: Any
    removes: bool = False

    def take(self) -> None:
        self.other = self.swap(self.other)


class Steps:
    """Those that are ``done``, and those that are ``undone``; in each list the latest is last."""

    def __init__(self) -> None:
        self.done: list[Step] = []
        self.undone: list[Step] = []

    def note(self, step: Step) -> None:
        """Note a step that has just been taken."""
        self.done, self.undone = [*self.done, step][-_MOST_STEPS:], []

    def do(self, step: Step) -> None:
        step.take()
        self.note(step)

    def undo(self, step: Step | None = None) -> str:
        """Undo ``step``, or else the latest, and say so."""
        return f"Undid: {_moved(step, self.done, self.undone)}." if self.done else ""

    def redo(self) -> str:
        return f"Did again: {_moved(None, self.undone, self.done)}." if self.undone else ""


def _moved(step: Step | None, source: list[Step], target: list[Step]) -> str:
    (step := step or source[-1]).take()
    source.remove(step)
    target.append(step)
    return step.words
