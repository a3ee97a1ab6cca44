"""The measure of progress from a metastable state to its goal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._estimation.significance import SIGNIFICANT
from ..._sampling.walkers import Route
from ..._simulators.model import Floats

_RAYS = 200  # random directions in which a goal is looked for
_DISTANCES = np.geomspace(0.5, 1e4, 60)  # along each, in standard deviations of x


def towards(origin: Floats, goal: Floats, spread: Floats) -> Route:
    """Return the straight way to ``goal``. Each component that changes by more than its ``spread`` counts alike."""
    way = goal - origin
    gradient = way / (way**2 + (SIGNIFICANT * spread) ** 2 + np.finfo(float).tiny)
    return Route(origin, gradient / (gradient @ way or 1.0))


def into(has_arrived: Callable[[Any], Any], x: Floats, limits: tuple[Floats, Floats]) -> tuple[Route, Floats] | None:
    """Return the way from the samples ``x`` to the likeliest place that ``has_arrived``, and that place, if any.

    For a normal law that is the nearest place by the Mahalanobis distance. Progress runs across its contours.
    """
    origin, covariance = x.mean(axis=0), np.atleast_2d(np.cov(x.T))
    covariance += np.diag(1e-6 * np.diag(covariance) + 1e-12 * np.diag(covariance).max() + np.finfo(float).tiny)
    root, test = np.linalg.cholesky(covariance), Route(origin, 0 * origin, has_arrived)
    rays = np.vstack([root, -root, np.random.default_rng(0).standard_normal((_RAYS, len(origin)))])
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True) @ root.T
    for distance in _DISTANCES:
        if (hits := test.arrived(places := np.clip(origin + distance * rays, *limits))).any():
            way = (goal := places[np.argmax(hits)]) - origin
            gradient = np.linalg.solve(covariance, way)
            return Route(origin, gradient / (gradient @ way), has_arrived), goal
    return None
