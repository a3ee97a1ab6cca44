"""Counting the calls of the simulator, and keeping them within a budget."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from .._results.cost import Cost


class OutOfBudget(Exception):
    """An ensemble was not begun, because it might take more calls than the budget leaves."""

    def __init__(self, needed: int, left: int) -> None:
        super().__init__(needed, left)
        self.needed, self.left = needed, left

    def __str__(self) -> str:
        return f"the next simulation takes up to {self.needed:,} calls, and {self.left:,} are left"


@dataclass
class Meter:
    """Counts the calls of one piece of work, such as a point. All ensembles of that work share it.

    Attributes
    ----------
    allowance
        Given the meter's `position`, returns how many calls may still be made.
    report
        Is told of each further cost.
    before, calls, simulated
        The calls that count as made before this work began; and the calls and the simulated time of the work itself.
    """

    allowance: Callable[[int], float] = lambda position: math.inf
    report: Callable[[Cost], None] = lambda cost: None
    before: int = 0
    calls: int = 0
    simulated: float = 0.0

    @property
    def position(self) -> int:
        return self.before + self.calls

    @property
    def left(self) -> float:
        return max(self.allowance(self.position), 0)

    def charge(self, calls: int, simulated: float) -> None:
        self.calls, self.simulated = self.calls + calls, self.simulated + simulated
        self.report(Cost(calls, simulated))
