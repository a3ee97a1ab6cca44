"""What the checks need to know of whole values of p, of copies of states and of conservation laws."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._coordinates import Laws, copies_are_independent, find_laws
from .._results.events import result_of
from .._runs.continuation import Continuation
from .._simulators.contract import flat
from .._simulators.managed import hooks_of
from .._simulators.model import Model
from .report import Finding
from .timing import Timed

NEARBY = 0.1  # of p: the half-width of the bounds of a trial run


def nearby(model: Model, p: float, fraction: float) -> tuple[float, float]:
    """Return values of p that the model takes, about this ``fraction`` below and above ``p``."""
    reach = min(fraction * (abs(p) or 1), *(abs(end - p) / 2 for end in model.parameter_limits))
    if not model.integer_p:
        return p - reach, p + reach
    # A count of 1 or 0 may be the least that makes sense.
    low, high = p if p in (0, 1) else math.floor(p - reach), math.ceil(p + reach)
    return low if low > model.parameter_limits[0] else p, high if high < model.parameter_limits[1] else p


def conservation(model: Timed, at: tuple[float, Any], tau: float, seed: int) -> tuple[Laws | None, list[Finding]]:
    """Return the laws that a run from ``at`` would hold, and a finding that names them if there are any."""
    if np.size(at[1]) < 2:
        return None, []
    settings = Continuation(model, at, nearby(model, at[0], NEARBY), tau=tau, adapt=()).settings
    ensembles = model.ensembles(model, (seed,), np.shape(at[1]))
    if (laws := result_of(find_laws(model, settings, (), ensembles))) is None:
        return None, []
    text = (
        f"The model conserves {' and '.join(laws.formulas(model))}. A run holds "
        "that, and leaves the neutral direction out of stability."
    )
    return laws, [Finding("conservation", "note", text)]


def copies_finding(model: Timed, at: tuple[float, Any], tau: float, seed: int) -> list[Finding]:
    """Test a deep copy of a state, if the model has not said how to copy one. If it fails, the trials make none."""
    y, ensembles = flat(at, np.size(at[1])), model.ensembles(model, (seed, 4), np.shape(at[1]))
    if hooks_of(model) or result_of(copies_are_independent(model, ensembles, y, at[:1], tau)):
        return []
    model.copy = False
    text = (
        "A deep copy of a state fails, or is not an independent simulator. A run does without copies, at the price of "
        "more calls whenever it loses a replica. Give copy=, or dump= and restore=, if there is a way."
    )
    return [Finding("copies", "note", text)]
