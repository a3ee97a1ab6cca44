"""Design the feedback afresh after replicas were lost, or when they are new."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from ..._estimation.geometry import ROUNDING
from ..._estimation.spectrum import VISIBLE
from ..._results.events import Steps
from ..work import Work
from .adapting import redesign
from .control import PACE, is_informative, widest_dither
from .measuring import probe
from .memory import SteeredMemory
from .planning import calls_for_point
from .replicas import Replicas

_HARDER = 1.5  # how much faster the feedback acts for each doubling of its stiffness
_SOONEST = 0.4  # the least factor on τ at one go
_MOST_PROBES, _MOST_SHORTENINGS = 3, 6


def sooner(work: Work, tau: float) -> float:
    """Return the factor on ``tau`` with which the stiffer feedback would not overshoot.

    τ shrinks no more than that, since a shorter interval tells less for a call.
    """
    last = work.nodes[-1]
    if last.point.multiplier < VISIBLE and tau > _SOONEST**_MOST_SHORTENINGS * last.knobs.tau:
        # x was all but at rest after one interval, so no gain could act in time.
        return float(np.clip(work.memory.shortest / tau, _SOONEST, 1))
    pace = work.memory.pace * _harder(work) * tau / last.knobs.tau
    return float(np.clip(_HARDER * PACE / pace, _SOONEST, 1)) if math.isfinite(pace) else 1.0


def regain_grip(work: Work, replicas: Replicas) -> Steps[bool]:
    """Find the response to p at the last point, under the gain that held it, and design a stiffer one.

    Returns whether the replicas stayed there meanwhile.
    """
    if not work.nodes[-1].point.multiplier:
        work.remember(gain=())  # the last point needed none, and the old gain may be what threw the replicas off
    if hardened := _harder(work) > _HARDER * (1 + ROUNDING):
        _harden(work)  # a try with the old gain has failed too, and it may be the dither that tips the replicas
    for _ in range(_MOST_PROBES):
        replicas.follow_knobs()
        if (model := (yield from probe(work, replicas, calls_for_point(work)))) is None:
            if not replicas.replace_lost(replicas.history):
                return False
            replicas.forget()
            continue
        if is_informative(model) and model.order:
            redesign(work, model)
            return True
        if is_informative(model):
            shorter = float(np.clip(work.memory.shortest, _SOONEST * work.knobs.tau, work.knobs.tau))
            moved = yield from work.adjust("tau", shorter, "x answers p within one interval")
        else:
            wider = max(min(2 * work.knobs.sigma, widest_dither(work.memory.stiffness)), work.knobs.sigma)
            moved = yield from work.adjust("sigma", wider, "to see a response")
        if not moved:
            break
    if not hardened:
        _harden(work)
    return True


def _harden(work: Work) -> None:
    """Raise the old gain on x, for want of a fit from which to design a stiffer one."""
    gain = np.reshape(work.memory.gain, (-1, len(work.scale))).copy()
    gain[:, 1:] *= _harder(work)
    work.remember(gain=tuple(gain.ravel().tolist()))


def _harder(work: Work) -> float:
    """Return how much faster the feedback is to act than at the last point."""
    return _HARDER ** math.log2(work.memory.stiffness / cast(SteeredMemory, work.nodes[-1].memory).stiffness)
