"""What a run has cost."""

from __future__ import annotations

from dataclasses import astuple, dataclass


@dataclass(frozen=True)
class Cost:
    """What a run or a diagram has spent, with its first trials, rejected steps and rewound points. Costs can be added.

    Attributes
    ----------
    calls
        The calls of the model's ``evolve``. One call for a batch of n replicas counts as n.
    simulated
        The time simulated, in the model's units and summed over the replicas.
    seconds
        The time on the clock for which the run has worked. Pauses do not count.
    """

    calls: int = 0
    simulated: float = 0.0
    seconds: float = 0.0

    def __add__(self, other: Cost) -> Cost:
        return Cost(self.calls + other.calls, self.simulated + other.simulated, self.seconds + other.seconds)

    def __sub__(self, other: Cost) -> Cost:
        return Cost(*(max(mine - theirs, 0) for mine, theirs in zip(astuple(self), astuple(other), strict=True)))


def calls_in_words(cost: Cost, budget: int | None) -> str:
    """Say how many calls have been made, and how many a ``budget`` leaves."""
    return f"{cost.calls:,} calls" + ("" if budget is None else f", {max(budget - cost.calls, 0):,} left")
