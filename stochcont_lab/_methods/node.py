"""What a run keeps of each accepted point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._estimation.spectrum import Spectrum
from .._results.events import Point, SpecialPoint
from .._simulators.model import Floats
from .settings import Knobs


@dataclass(frozen=True)
class Memory:
    """What a method has learnt about the model on the way. A subclass adds numbers or tuples of them, with defaults.

    A field that has been renamed gives the name that files know it by as ``metadata={"column": ...}``.

    Attributes
    ----------
    leeway
        How far off the line of their neighbours points may lie, beyond their standard errors, in scaled coordinates.
    """

    leeway: float = 0.0


@dataclass(frozen=True, eq=False)
class Node:
    """A node of the polygon that traces the branch: a `Point`, with what the next step needs but microstates.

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
