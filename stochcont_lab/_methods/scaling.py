"""The units in which steps and clouds are measured, when neither the user nor the model gives them."""

from __future__ import annotations

import numpy as np

from .._simulators.contract import flat, x_limits
from .._simulators.model import Floats, System
from .settings import Settings

MOST_GROWTH = 30  # times its size is the most that x is expected to grow, since near a fold its slope is unbounded
_BENDS = 6  # span an S-curve
_MOST_OFFSET = 1000  # times its range is the most that the size of x is put down to an offset


def first_scale(model: System, settings: Settings) -> Floats:
    """Return the scale of ``(p, x_0, ...)`` before anything is measured: the bounds, and the size of the guess."""
    if settings.scale is not None:
        return flat(settings.scale, settings.components)
    size = np.abs(np.nan_to_num(flat(settings.start, settings.components)[1:]))
    if settings.x_size is not None:
        size = np.maximum(size, settings.x_size)
    elif settings.heading is not None:
        size = np.maximum(size, np.abs(flat(settings.heading, settings.components)[1:]))
    return np.append(settings.bounds[1] - settings.bounds[0], magnitude(size, model))


def magnitude(size: Floats, model: System) -> Floats:
    """Replace the zeros in the ``size`` of x by its largest component, or else by the range of x."""
    low, high = x_limits(model, len(size))
    return np.where(size > 0, size, size.max() or np.where(np.isfinite(high - low), high - low, 1.0))


def expected_range(size: Floats, slope: Floats, bend: Floats) -> Floats:
    """Guess how far x will range from its ``size`` and ``slope`` at the start, all in scaled coordinates.

    ``bend`` is the distance in x over which ∂G/∂x changes by its own size. A large offset in x says nothing about the
    size of the branch's features, and the bend does.
    """
    reach = np.clip(np.abs(slope), size, MOST_GROWTH * size)
    return np.clip(_BENDS * bend, reach / _MOST_OFFSET, reach)


def grown_scale(scale: Floats, travelled: Floats, reach: Floats | float = 0.0) -> Floats:
    """Widen the scale of x to how far the branch has ``travelled`` from its start, or seems set to ``reach``."""
    return np.append(scale[0], np.maximum(np.maximum(scale, reach), np.abs(travelled))[1:])
