"""Check a label against the simulator: with the feedback off, a stable state must stay and an unstable one leave."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._estimation.control import open_loop
from ..._estimation.local_model import identify
from ..._estimation.significance import FALSE_ALARM
from ..._estimation.spectrum import Spectrum
from ..._estimation.timeseries import stands_still
from ..._results.events import Steps
from ..._simulators.model import Floats
from ..work import Work
from .measuring import Measurement
from .planning import calls_for_point
from .replicas import GLIDE, SETTLING, Replicas

_LONGEST = 48  # intervals of a release
_RELAXATIONS = 4  # for which a stable state is watched
_AWAY = 4  # standard deviations of x under feedback, from which a replica has left
_NEAR_LIMIT = 10  # such standard deviations, since x wanders further with no feedback
_LIFE_TEST = 4, 400  # copies, and intervals of each
_UNCHANGED = 1.5  # times that standard deviation, within which it has not even begun to


@dataclass(frozen=True)
class Verdict:
    """What a release showed: the ``spectrum`` with its intervals added to the fit, and what the replicas did."""

    spectrum: Spectrum
    contradicted: bool = False
    left_both_ways: bool = False
    stayed: bool = False


def horizon(spectrum: Spectrum, replicas: int) -> float:
    """Return the intervals within which a label shows: a stable state has relaxed, or an unstable one surely left."""
    growth = math.log(max(spectrum.modulus[0], FALSE_ALARM))
    if spectrum.label == "stable":
        return _RELAXATIONS / -growth
    if spectrum.label == "unstable":
        # A replica is still there only if noise put it very near the state, and all of them must have had that luck.
        return math.log(_AWAY / FALSE_ALARM ** (1 / replicas)) / math.log(spectrum.modulus[0] - spectrum.se[0])
    return math.inf


def never_moved(offsets: Floats, spread: Floats) -> bool:
    """Whether released replicas, at these ``offsets`` from the state, end as near to it as feedback had held them."""
    late = offsets[len(offsets) // 2 :]
    return bool(np.all(np.abs(late.mean(axis=0)) < spread) and np.all(late.std(axis=0) < _UNCHANGED * spread))


def exits(offsets: Floats, radius: Floats) -> Floats:
    """Return the offset at which each replica that left first got beyond ``radius``, in units of that."""
    beyond = np.any(np.abs(offsets) >= radius, axis=2)
    leavers = np.flatnonzero(beyond.any(axis=0))
    return offsets[beyond.argmax(axis=0)[leavers], leavers] / radius


def dies_out(work: Work, replicas: Replicas, found: Measurement) -> Steps[bool]:
    """Near a limit of x, let copies run freely for long, and return whether any falls into a state that never changes.

    Feedback can keep up a small population that would not last by itself, however stable it is on average.
    """
    y, spare = work.clip(found.state.y * work.scale), replicas.spare()
    near = np.any(np.minimum(y - work.low, work.high - y)[1:] < _NEAR_LIMIT * replicas.spread)
    copies, intervals = _LIFE_TEST
    if not near or spare.shares_states(replicas) or calls_for_point(work.spending) < copies * intervals:
        return False
    spare.select(np.arange(copies) % len(spare))
    spare.target = y
    rows = yield from spare.release("checking that the state lasts", intervals, np.full(len(y) - 1, np.inf))
    return bool(stands_still(rows[:, :, 1:]).any())


def release(work: Work, replicas: Replicas, found: Measurement) -> Steps[tuple[Verdict, Replicas]]:
    """Let the replicas run at the p of ``found``, and catch each as it leaves, so that none has to be copied.

    Returns the verdict and the replicas with which to go on.
    """
    spectrum, scale, spare = found.model.spectrum, work.scale, replicas.spare()
    needed, spread = horizon(spectrum, len(replicas)), replicas.history[found.held, :, 1:].std(axis=(0, 1))
    radius = np.maximum(work.settings.ds * scale[1:] / 2, _AWAY * spread)
    if spectrum.label == "stable":
        radius = np.maximum(radius, _AWAY * open_loop(found.model).noise[1:] * scale[1:])
    replicas.target = work.clip(found.state.y * scale)
    intervals = math.ceil(np.clip(needed if found.model.order else 0, 2 * SETTLING, _LONGEST))
    rows = yield from replicas.release("checking the label with no feedback", intervals, radius)
    offsets = rows[:, :, 1:] - replicas.target[1:]
    left = exits(offsets, radius)
    if len(left) and np.isfinite(rows).all():
        rows = yield from replicas.hold("catching the replicas", GLIDE + SETTLING)
    caught = replicas.are_held(rows).all()

    if spectrum.label == "stable":
        verdict = Verdict(spectrum, contradicted=len(left) > len(replicas) / 2)
    elif spectrum.label == "unstable":
        verdict = Verdict(spectrum, contradicted=needed <= _LONGEST and not len(left) and never_moved(offsets, spread))
    else:
        spectrum = identify(replicas.series, work.knobs.tau, found.held).spectrum if caught else spectrum
        verdict = Verdict(
            spectrum, left_both_ways=len(left) > len(replicas) / 2 and (left @ left.T).min() < 0, stayed=not len(left)
        )
    return verdict, replicas if caught else spare
