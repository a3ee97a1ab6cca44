"""Design the feedback afresh after replicas were lost, or when they are new."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ..._estimation.control import PACE, is_informative, widest_dither
from ..._estimation.spectrum import VISIBLE
from ..._results.events import Steps
from ..node import Node
from ..work import Work
from .adapting import redesigned
from .measuring import probe
from .memory import SteeredMemory
from .planning import calls_for_point
from .replicas import Replicas

_HARDER = 1.5  # how much faster the feedback acts for each doubling of its weight
_SOONEST = 0.4  # the least factor on τ at one go
_MOST_PROBES, _MOST_SHORTENINGS = 3, 6


def sooner(last: Node, memory: SteeredMemory, tau: float) -> float:
    """Return the factor on ``tau`` with which the tighter feedback would not overshoot.

    τ shrinks no more than that, since a shorter interval tells less for a call.
    """
    if last.point.multiplier < VISIBLE and tau > _SOONEST**_MOST_SHORTENINGS * last.knobs.tau:
        # x was all but at rest after one interval, so no gain could act in time.
        return float(np.clip(memory.shortest / tau, _SOONEST, 1))
    pace = memory.pace * _harder(last, memory) * tau / last.knobs.tau
    return float(np.clip(_HARDER * PACE / pace, _SOONEST, 1)) if math.isfinite(pace) else 1.0


def regain_grip(work: Work, replicas: Replicas) -> Steps[bool]:
    """Find the response to p at the last point, under the gain that held it, and design a tighter one.

    Returns whether the replicas stayed there meanwhile.
    """
    if not work.nodes[-1].point.multiplier:
        work.remember(gain=())  # the last point needed none, and the old gain may be what threw the replicas off
    for _ in range(_MOST_PROBES):
        replicas.follow_knobs()
        if (model := (yield from probe(work, replicas, calls_for_point(work.spending)))) is None:
            if not replicas.replace_lost(replicas.history):
                return False
            replicas.forget()
            continue
        if is_informative(model) and model.order:
            work.memory = redesigned(work.memory, model, work.trail, work.knobs.sigma)[0]
            return True
        if is_informative(model):
            shorter = float(np.clip(work.memory.shortest, _SOONEST * work.knobs.tau, work.knobs.tau))
            moved = yield from work.adjust("tau", shorter, "x answers p within one interval")
        else:
            wider = max(min(2 * work.knobs.sigma, widest_dither(work.memory.weight)), work.knobs.sigma)
            moved = yield from work.adjust("sigma", wider, "to see a response")
        if not moved:
            break
    work.memory = _hardened(work.nodes[-1], work.memory)
    return True


def _hardened(last: Node, memory: SteeredMemory) -> SteeredMemory:
    """Raise the old gain on x, for want of a fit from which to design a tighter one."""
    gain = np.reshape(memory.gain, (-1, len(last.y))).copy()
    gain[:, 1:] *= _harder(last, memory)
    return replace(memory, gain=tuple(gain.ravel().tolist()))


def _harder(last: Node, memory: SteeredMemory) -> float:
    """Return how much faster the feedback in ``memory`` is to act than at the ``last`` point."""
    return _HARDER ** math.log2(memory.weight / cast(SteeredMemory, last.memory).weight)
