"""Replicas that blow up. A few are left out, and more are a reason to ask less of the model."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._ensembles.ensemble import Outcome
from .._results.events import Adjustment, Steps
from .._simulators.model import Floats

RARE = 0.03  # of an ensemble, or a single replica: so few that the others are still a fair sample
HUGE, HUGE_AT_START = 1e4, 1e12  # scales from the last point; at the start, the scale itself may be far too small


def survivors(outcome: Outcome, origin: Floats, reach: Floats) -> tuple[NDArray[np.bool_], Outcome]:
    """Tell which replicas kept their x within ``reach`` of ``origin``, and return those alone."""
    sound = np.all(np.abs(outcome.x - origin) < reach, axis=(0, 2))
    if sound.all():
        return sound, outcome
    return sound, Outcome(outcome.x[:, sound], outcome.states[sound[np.isfinite(outcome.x[-1, :, 0])]])


def rare(sound: NDArray[np.bool_]) -> bool:
    return bool(np.sum(~sound) <= max(1, RARE * len(sound)))


def refilled(sound: NDArray[np.bool_], kept: Outcome, spare: Outcome) -> Steps[Outcome]:
    """Put the replicas that were ``kept`` back in their places and ``spare`` ones in the gaps, and say so."""
    yield Adjustment("left out", len(spare.states), f"of {len(sound)} replicas blew up, and others took their place")
    order = np.argsort(np.argsort(~sound, kind="stable"))
    x, states = np.concatenate([kept.x, spare.x], axis=1), np.concatenate([kept.states, spare.states])
    return Outcome(x[:, order], states[order])
