"""The units in which steps and clouds are measured, when neither the user nor the model gives them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .model import Floats, Model
from .settings import Settings, flat, x_limits


def first_scale(model: Model, settings: Settings) -> Floats:
    """Return the scale of ``(p, x_0, ...)`` before anything is measured: the bounds, and the size of the guess."""
    if settings.scale is not None:
        return flat(settings.scale, settings.components)
    size = np.abs(flat(settings.start, settings.components)[1:])
    if settings.heading is not None:
        size = np.maximum(size, np.abs(flat(settings.heading, settings.components)[1:]))
    low, high = x_limits(model, settings.components)
    unknown = size.max() or np.where(np.isfinite(high - low), high - low, 1.0)
    return np.append(settings.bounds[1] - settings.bounds[0], np.where(size > 0, size, unknown))


def measured_scale(guess: Floats, y: Floats, noise: Floats, slope: Floats, bend: float) -> Floats:
    """Revise the scale from a cloud at the start ``y``. All arguments are in the model's units.

    ``slope`` is dx/dp, ``noise`` the scatter of one replica, and ``bend`` the distance in x over which ∂G/∂x
    changes by its own size.
    """
    size = np.maximum(guess[1:], np.abs(y[1:]))
    expected_range = np.clip(np.abs(slope) * guess[0], size, 30 * size)
    # A large offset in x says nothing about the size of the branch's features, and the bend does.
    features = np.clip(10 * bend, expected_range / 1000, expected_range)
    return np.append(guess[0], np.maximum(features, 20 * noise))


def grown_scale(scale: Floats, visited: Sequence[Floats]) -> Floats:
    """Widen the scale of x to the range that the branch has covered."""
    return np.append(scale[0], np.maximum(scale, np.ptp(visited, axis=0))[1:])
