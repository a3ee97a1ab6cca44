"""What the settled method carries from point to point."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..node import Memory


@dataclass(frozen=True)
class SettledMemory(Memory):
    """What the settled method has learnt about the model on the way.

    Attributes
    ----------
    firm_tau
        The last τ that matched a relaxation time.
    escape_rate
        The relaxation rate at which free replicas last left the branch.
    p_gain
        How strongly G responds to p, in scaled coordinates.
    widest
        The σ up to which G is nearly linear.
    heal
        The healing time as a fraction of τ; negative until the model's states have been seen.
    shape
        The half-width of a cloud in each component of x, as a fraction of σ; empty if they are all 1.
    tangent_se
        The error of the last point's tangent, in radians.
    leapt_at
        The index of the last point for which a failed step was made longer, to get over a crossing.
    """

    firm_tau: float = 0.0
    escape_rate: float = 0.0
    p_gain: float = 1.0
    widest: float = 1.0
    heal: float = -1.0
    shape: tuple[float, ...] = ()
    tangent_se: float = math.pi
    leapt_at: int = -1
