"""What passes between the predictor, a corrector and the run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .ensemble import Outcome
from .events import Fit, Point, SpecialPoint
from .model import Floats
from .settings import Knobs
from .stability import Spectrum


@dataclass(frozen=True)
class Aim:
    """Where to look for the next point.

    Attributes
    ----------
    y
        The prediction ``(p, x_0, ...)``.
    tangent
        The unit direction of travel in scaled coordinates; None at the start.
    step
        The scaled distance from the last point.
    fixed_p
        Whether to correct at this p, rather than across ``tangent``.
    limit
        The component of ``y`` that was put on a limit of x, because the branch runs into it; else 0.
    """

    y: Floats
    tangent: Floats | None
    step: float
    fixed_p: bool
    limit: int = 0


@dataclass(frozen=True)
class Estimate:
    """A corrector's answer, in the model's units.

    ``tangent`` is the branch's direction according to the cloud, of any sign and length, and ``tangent_se`` its
    uncertainty as an angle.
    """

    y: Floats
    se: Floats
    status: str
    spectrum: Spectrum
    tangent: Floats
    tangent_se: float
    fit: Fit
    outcome: Outcome


@dataclass(frozen=True)
class Miss:
    """Why a corrector found no point.

    ``blind`` is the prediction itself, if that could stand in for one. ``beyond`` is a root at which the model may
    not be called. ``flat`` says that G has no slope, which a shorter step would not mend.
    """

    reason: str
    blind: Estimate | None = None
    beyond: Floats | None = None
    flat: bool = False


@dataclass(frozen=True)
class Memory:
    """What the settled method has learnt about the model on the way.

    Attributes
    ----------
    firm_tau
        The last τ that matched a relaxation time.
    escape_rate
        The relaxation rate at which free replicas last left the branch.
    p_gain
        How strongly G responds to p, in scaled coordinates.
    p_reach
        The distance in p over which the multipliers stay nearly the same.
    widest
        The σ up to which G is nearly linear.
    leeway
        By how much pinned points may lie off the line of free ones, since noise shifts the two differently.
    heal
        The healing time as a fraction of τ; negative until the model's states have been seen.
    """

    firm_tau: float = 0.0
    escape_rate: float = 0.0
    p_gain: float = 1.0
    p_reach: float = 1.0
    widest: float = 1.0
    leeway: float = 0.0
    heal: float = -1.0


@dataclass(frozen=True, eq=False)
class Node:
    """An accepted point with all that the next step needs, apart from microstates.

    Attributes
    ----------
    tangent
        The cloud's direction of the branch, in the model's units and the sense of travel.
    corner
        Whether the run turned here to follow a limit of x.
    specials
        The bifurcations that this point revealed.
    knobs, scale, memory
        The values with which the next point starts.
    """

    point: Point
    spectrum: Spectrum
    tangent: Floats
    corner: bool
    specials: tuple[SpecialPoint, ...]
    knobs: Knobs
    scale: Floats
    memory: Memory

    @property
    def y(self) -> Floats:
        return np.append(self.point.p, self.point.x)

    @property
    def se(self) -> Floats:
        return np.append(self.point.p_se, self.point.x_se)
