"""Whether a network's counts make sense at its size, and which size to try."""

from __future__ import annotations

import math
import warnings

import numpy as np

from .deterministic import Flow, flow
from .kinetics import Kinetics

_COMFORTABLE = 2000  # molecules of the most plentiful species: a noise of 2%, and quick to simulate
_NONE, _NOISY = 0.05, 20  # of the same: hardly ever a molecule; and too few for a branch to be told from noise
_SLOW, _UNCOUNTABLE = 1e9, 2.0**52  # of the same: minutes for each replica to turn over once; and beyond a double
_ROUNDED = 0.1  # the share of the initial amounts that rounding to whole molecules may take or add


def suggested(equations: Flow) -> float:
    """Return a round size at which the most plentiful species has a few thousand molecules."""
    if not equations.largest:
        return 1.0
    decade = math.floor(math.log10(wanted := _COMFORTABLE / equations.largest))
    return next(size for digit in (1, 2, 5, 10, 20) if (size := float(f"{digit}e{decade}")) >= wanted)


def require_countable(kinetics: Kinetics, chosen: bool) -> None:
    """Refuse a size at which the counts are absurd. One that the user has ``chosen`` gets a warning, if it can work."""
    first = kinetics.first_amounts(kinetics.some_p)[0, kinetics.read] * kinetics.size
    most = first.max() if first.max(initial=0) >= 1 else flow(kinetics).largest * kinetics.size
    if absurd := most > _SLOW or 0 < most < _NONE:
        problem = f"the most plentiful species has {most:.2g} molecules, which is too {'many' if most > 1 else 'few'}"
    elif np.abs(first - np.rint(first)).sum() > _ROUNDED * first.sum() and most < _NOISY:
        problem = "there are too few molecules to hold the initial amounts, which are rounded"
    else:
        return
    if most > _UNCOUNTABLE or (absurd and not chosen):
        raise ValueError(_advice(kinetics, problem))
    warnings.warn(_advice(kinetics, problem), stacklevel=4)


def warn_if_noisy(kinetics: Kinetics) -> None:
    """Tell a user who is about to follow a branch with only a few molecules."""
    if 0 < (most := flow(kinetics).largest * kinetics.size) < _NOISY:
        problem = f"the most plentiful species has {most:.2g} molecules, which is too few to follow a branch"
        warnings.warn(_advice(kinetics, problem), stacklevel=5)


def _advice(kinetics: Kinetics, problem: str) -> str:
    return (
        f"at size={kinetics.size:g} {problem}. Try size={suggested(flow(kinetics)):g}: that is the number of "
        "molecules in one unit of the file's substance"
    )
