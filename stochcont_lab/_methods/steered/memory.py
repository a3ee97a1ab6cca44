"""What the steered method carries from point to point."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from ..._estimation.control import MOST_WEIGHT, WEIGHT
from ..._simulators.model import Floats
from ..node import Memory


@dataclass(frozen=True)
class SteeredMemory(Memory):
    """The feedback that holds the last point, and what was measured on the way. All is in the model's units.

    Attributes
    ----------
    gain
        `Feedback.gain`, flattened.
    holding
        Whether the point was averaged under feedback. If not, it is firmly stable and was simulated plainly.
    weight
        How much more a scaled deviation of x weighs than one of p, in the design of the gain.
    pace
        `Loop.pace` under that gain. It is infinite if x has always answered p within one interval.
    shortest
        The τ below which x is known to answer p at once all the same, because the reading itself shows p.
    gripped
        False if the leading mode has slowed down, and p does not act on it.
    spread
        The standard deviation of each component of x under the feedback.
    shift
        How far the mean of ``(p, x_0, ...)`` under the feedback lies from the branch, because the branch is curved.
    released
        What plain simulation showed of a label that the multipliers leave open: −1 stable, +1 unstable, 0 nothing.
    extinctions
        How often replicas have fallen into a state that never changes.
    made
        How many replicas were asked for when the present ones were made.
    past
        The last intervals of the replicas, with which the next point's fit begins.
    visits
        The measurements that were made on going back, between the points, each as `row_of` gives it.
    spans
        For each special point so far, the places along the branch between which it surely lies. A place counts points.
    """

    gain: tuple[float, ...] = ()
    holding: bool = False
    weight: float = field(default=WEIGHT, metadata={"column": "stiffness"})
    pace: float = math.inf
    shortest: float = 0.0
    gripped: bool = True
    spread: tuple[float, ...] = ()
    shift: tuple[float, ...] = ()
    released: int = 0
    extinctions: int = 0
    made: int = 0
    past: Floats | None = None
    visits: tuple[tuple[float, ...], ...] = ()
    spans: tuple[tuple[float, float], ...] = ()


def tightened(memory: SteeredMemory) -> SteeredMemory:
    """Return the memory with which to try again after replicas were lost."""
    return replace(memory, holding=True, past=None, weight=min(2 * memory.weight, MOST_WEIGHT))
