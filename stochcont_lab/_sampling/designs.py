"""Where the replicas of a cloud are lifted."""

from __future__ import annotations

import numpy as np

from .._simulators.model import Floats


def latin_hypercube(low: Floats, high: Floats, n: int, rng: np.random.Generator, replicated: bool = False) -> Floats:
    """Spread ``n`` places evenly over each side of a box. If ``replicated``, the second half repeats the first."""
    return np.tile(rng.permuted(np.linspace(low, high, n // (1 + replicated)), axis=0), (1 + replicated, 1))


def nodes_on_line(center: Floats, direction: Floats, reach: float, n_fit: int, low: Floats, high: Floats) -> Floats:
    """Return ``n_fit`` equidistant u in ±``reach``, cut to keep ``center + u * direction`` in the box."""
    moving = direction != 0
    ends = np.array([low - center, high - center])[:, moving] / direction[moving]
    return np.linspace(max(-reach, ends.min(axis=0).max()), min(reach, ends.max(axis=0).min()), n_fit)


def three_levels(q: float, half: float, bounds: Floats) -> tuple[float, float, float]:
    """Return three values within the ``bounds`` that are ``half`` apart. The last is ``q``."""
    if q - half < bounds[0]:
        return q + 2 * half, q + half, q
    return (q - 2 * half, q - half, q) if q + half > bounds[1] else (q - half, q + half, q)
