"""How long a metastable state lasts."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._simulators.model import Floats

Place = float | tuple[float, ...]

ADVICE = {
    "unconverged": "the error stayed above tol, because too few excursions from the state carry most of the flux. "
    "x may be a poor measure of progress: give a better one as coordinate=",
    "unreached": "no walker got to until. If that lies beyond the next stable state, choose a nearer one. Otherwise x "
    "is a poor measure of progress: give a better one as coordinate=",
    "returns": "the simulator soon comes back from until, so the lifetime depends on how often it is looked at. Choose "
    "an until that lies well past the barrier",
    "no state": "no state lasts here for more than a few relaxation times. Check x and until",
}


@dataclass(frozen=True)
class Target:
    """A state whose lifetime is wanted.

    Attributes
    ----------
    x
        Roughly where it is, or None for wherever the simulator settles.
    until
        The x that ends it. It is None if a function of x says so, or if there is no way out.
    branch
        The name of the branch that it lies on, and ``stretch`` counts that diagram's stable stretches.
    listed
        Whether it has a row in the table. One that is measured only for its landscape has not.
    """

    p: float
    x: Place | None = None
    until: Place | None = None
    branch: str = ""
    stretch: int = 0
    listed: bool = True


@dataclass(frozen=True, eq=False)
class Lifetime:
    """The mean time for which the simulator stays in one metastable state.

    Attributes
    ----------
    p, x, until
        The parameter, the mean x of the state, and the x at which it counts as ended.
    lifetime, log_se
        The mean time, and the standard error of its natural logarithm.
    status
        ``"ok"``, or why to distrust it: ``"unconverged"``, ``"unreached"``, ``"returns"`` or ``"no state"``.
    simulated
        The time that was simulated for it, summed over the walkers.
    branch
        The name of its branch, if it comes from a diagram.
    method
        ``"weighted ensemble"``, or ``"plain"`` where plain simulation was cheaper.
    tau, bins, walkers
        The time between two resamplings, the bins of progress, and the walkers in each of the independent groups.
    relaxation, transit
        The time in which x forgets itself within the state, and the mean duration of an escape.
    """

    p: float
    x: Place
    until: Place
    lifetime: float = math.nan
    log_se: float = math.nan
    status: str = "no state"
    simulated: float = 0.0
    branch: str = ""
    method: str = "plain"
    tau: float = math.nan
    bins: int = 1
    walkers: int = 0
    relaxation: float = math.nan
    transit: float = math.nan
    # Rows (x, density, its standard error) of the first component of x, while the state lasts.
    _density: Any = field(default=(), repr=False)
    _stretch: int = field(default=0, repr=False)

    @property
    def advice(self) -> str:
        """What is wrong with it and what to try, or nothing if it is ``"ok"``."""
        return ADVICE.get(self.status, "")


@dataclass(frozen=True, eq=False)
class Front:
    """How far the walkers at ``p`` have come: the mean ``weight`` in each bin of ``progress`` that holds any.

    Progress is 0 in the state and 1 at ``until``, unless it is the user's own ``coordinate``.
    """

    p: float
    progress: Floats = field(repr=False)
    weight: Floats = field(repr=False)

    def __post_init__(self) -> None:
        for array in (self.progress, self.weight):
            np.asarray(array).flags.writeable = False
