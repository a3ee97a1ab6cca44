"""What the checks need to know of whole values of p and of conservation laws."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._coordinates import Laws, find_laws
from .._ensembles.dispatch import Dispatcher
from .._ensembles.ensemble import Ensembles
from .._results.events import result_of
from .._runs.continuation import Continuation
from .._simulators.model import Model
from .report import Finding

NEARBY = 0.1  # of p: the half-width of the bounds of a trial run


def nearby(model: Model, p: float, fraction: float) -> tuple[float, float]:
    """Return values of p that the model takes, about this ``fraction`` below and above ``p``."""
    reach = min(fraction * (abs(p) or 1), *(abs(end - p) / 2 for end in model.parameter_limits))
    if not model.integer_p:
        return p - reach, p + reach
    # A count of 1 or 0 may be the least that makes sense.
    low, high = p if p in (0, 1) else math.floor(p - reach), math.ceil(p + reach)
    return low if low > model.parameter_limits[0] else p, high if high < model.parameter_limits[1] else p


def conservation(model: Model, at: tuple[float, Any], tau: float, seed: int) -> tuple[Laws | None, list[Finding]]:
    """Return the laws that a run from ``at`` would hold, and a finding that names them if there are any."""
    if np.size(at[1]) < 2:
        return None, []
    settings = Continuation(model, at, nearby(model, at[0], NEARBY), tau=tau, adapt=()).settings
    ensembles = Ensembles(Dispatcher(model, 1, None), (seed,), np.shape(at[1]))
    if (laws := result_of(find_laws(model, settings, (), ensembles))) is None:
        return None, []
    text = (
        f"The model conserves {' and '.join(laws.formulas(model))}. A run holds "
        "that, and leaves the neutral direction out of stability."
    )
    return laws, [Finding("conservation", "note", text)]
