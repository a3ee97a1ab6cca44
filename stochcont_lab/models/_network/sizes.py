"""Whether a network's counts make sense at its size, and which size to try."""

from __future__ import annotations

import math
import warnings

import numpy as np

from .deterministic import Flow, flow
from .kinetics import Kinetics
from .linear_noise import Sketch, sketches

_COMFORTABLE = 2000  # molecules of the most plentiful species: a noise of 2%, and quick to simulate
_NONE, _NOISY = 0.05, 20  # of the same: hardly ever a molecule; and too few for a branch to be told from noise
_SLOW, _UNCOUNTABLE = 1e9, 2.0**52  # of the same: minutes for each replica to turn over once; and beyond a double
_ROUNDED = 0.1  # the share of the initial amounts that rounding to whole molecules may take or add
_RANGE = 4  # the factor by which p is expected to vary either way, before the bounds of a run are known
_MOST_NOISE, _MOST_SHIFT = 0.04, 0.005  # of a species' largest amount; and of the branch, by noise
MOST_STATES = 0.9  # of those along a branch must bear that shift, since the estimate fails beside a bifurcation
_EVENTS_FOR_NOISE, _EVENTS_FOR_SHIFT = 1e6, 1e7  # of one replica in a relaxation time, which each is worth at most
_ABSENT = 1e-8  # of the most plentiful species; less than this is the rounding of a species that has died out
_MOST_RAISES = 15  # each to the next of 1, 2, 5, 10, ...


def round_up(size: float) -> float:
    """Return the next of 1, 2 and 5 times a power of ten."""
    decade = math.floor(math.log10(size))
    return next(own for digit in (1, 2, 5, 10, 20) if (own := float(f"{digit}e{decade}")) >= size)


def least(equations: Flow) -> float:
    """Return a round size at which the most plentiful species has a few thousand molecules."""
    return round_up(_COMFORTABLE / equations.largest) if equations.largest else 1.0


def suggested(equations: Flow, bounds: tuple[float, float] | None = None) -> float:
    """Raise the `least` size until noise neither blurs nor moves the branches within ``bounds``, or it is too slow."""
    size, found = least(equations), sketches(equations, bounds or _expected_bounds(equations))
    for _ in range(_MOST_RAISES):
        larger = round_up(1.5 * size)
        if not any(_is_worth_raising(own, found, size, larger) for own in found):
            break
        size = larger
    return size


def _expected_bounds(equations: Flow) -> tuple[float, float] | None:
    if not equations.has_parameter:
        return None
    low, high = sorted((equations.own_p / _RANGE, equations.own_p * _RANGE))
    return (low, high) if low < high else (0.0, 1.0)


def _is_worth_raising(sketch: Sketch, found: list[Sketch], size: float, larger: float) -> bool:
    largest, events = np.max([own.largest for own in found], axis=0), sketch.events * larger / sketch.rate
    most = _MOST_NOISE / 2 if sketch.is_crossed else _MOST_NOISE  # noise rounds off the corners of a crossing
    blurred = np.any((sketch.noise(size) > most * largest) & (largest > _ABSENT * largest.max()))
    if blurred and events <= _EVENTS_FOR_NOISE:
        return True
    return bool(events <= _EVENTS_FOR_SHIFT and np.quantile(sketch.shifts(size), MOST_STATES) > _MOST_SHIFT)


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
        f"at size={kinetics.size:g} {problem}. Try size={least(flow(kinetics)):g}: that is the number of "
        "molecules in one unit of the file's substance"
    )
