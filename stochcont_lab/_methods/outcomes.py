"""What passes between the predictor and a corrector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._estimation.spectrum import Spectrum
from .._results.events import Cycle, Fit, StopReason
from .._sampling.sampler import Outcome
from .._simulators.model import Floats, ModelError

_STEEPEST = 10.0  # scaled slope of the other components, on a branch that one component's limit holds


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

    @property
    def normal(self) -> Floats:
        """The scaled direction at right angles to which the point is corrected."""
        return np.eye(len(self.y))[0] if self.fixed_p or self.tangent is None else self.tangent

    @property
    def freedom(self) -> float:
        """How many times further off than usual the point may lie. The slope of a branch on a limit is not known."""
        return _STEEPEST if self.limit and len(self.y) > 2 else 1.0


@dataclass(frozen=True)
class Estimate:
    """A corrector's answer, in the model's units.

    ``tangent`` is the branch's direction according to the cloud, of any sign and length, and ``tangent_se`` its
    uncertainty as an angle. ``reach`` is how far each coordinate seems set to range, if the method can tell.
    ``recorded`` holds the means and standard errors of the model's recorded quantities. If it is None, the engine has
    `Method.recorded` work them out once the point is accepted. ``stability`` is the label, if the method knows more
    than ``spectrum`` tells. The corrector fills in ``fit``, the last that was shown.
    """

    y: Floats
    se: Floats
    status: str
    spectrum: Spectrum
    tangent: Floats
    tangent_se: float
    outcome: Outcome
    fit: Fit | None = None
    cycle: Cycle | None = None
    reach: Floats | float = 0.0
    recorded: tuple[Floats, Floats] | None = None
    stability: str | None = None


@dataclass(frozen=True)
class Miss:
    """Why a corrector found no point.

    ``blind`` is the prediction itself, if that could stand in for one. ``beyond`` is a root at which the model may
    not be called. ``flat`` says that G has no slope, which a shorter step would not mend. ``stop`` is the reason with
    which the run ends if no shorter step does better, where the corrector knows more than that it is lost.
    ``error`` is raised in that case, if the model is at fault. ``final`` says that no other try is wanted.
    """

    reason: str
    blind: Estimate | None = None
    beyond: Floats | None = None
    flat: bool = False
    stop: StopReason | None = None
    error: ModelError | None = None
    final: bool = False
