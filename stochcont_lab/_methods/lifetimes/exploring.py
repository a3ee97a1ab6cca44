"""The pilot run of a weighted ensemble, which finds its bins, its interval and the length of its transient.

The variance is least if walkers are spread evenly along the way, measured in steps of their own noise (Aristoff and
Zuckerman, 2020). So bins are a fixed share of a step wide, and all get the same number of walkers.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ..._estimation.escape import Flux, Profile, profile_of
from ..._results.events import Steps
from ..._results.lifetime import Front
from ..._sampling.sampler import Sampler
from ..._sampling.walkers import Round, Route, Scheme, Walkers, walk
from ..._simulators.contract import knob
from ..._simulators.model import Floats, Model
from ..._support.arrays import Mask

FIRST_PER_BIN = 5
_WIDTH = 0.45  # of a step; with the slope below, the weight then falls by at most a third from one bin to the next
_SLOPE = 0.9  # of the potential over one step. Beyond 1, a few steps carry most of the weight that advances
_DOWNHILL, _WIDER = 4, 4  # by which the potential has fallen from its top, past which bins are so many times wider
_BEHIND = np.arange(-3, 0, 0.5)  # edges on the far side of the state, in standard deviations, for its landscape
_AHEAD = 24  # bins beyond the foremost walker
_MOST_BINS = 4000
_LONGEST, _SHORTEST = 1 / 4, 1 / 3  # of the relaxation time: τ at most; and at least, over the height of the barrier
_LEAST_INTERVALS, _KEPT_STEPS = 12, 60_000
_PATIENCE = 2_000, 40_000  # intervals: before a front that has long stood still is given up, and in all
_TRANSITS = 2.5  # mean durations of an escape, after which the flux is steady


@dataclass(frozen=True)
class Pilot:
    """The last ``round`` of a pilot run, the ``scheme`` that it arrived at, and its ``flux``, which is 0 if none came.

    ``steps`` is the length of the way up to the barrier, in steps of a walker.
    """

    round: Round
    scheme: Scheme
    flux: Flux
    steps: float


def explore(
    sampler: Sampler,
    model: Model,
    p: float,
    walkers: Walkers,
    route: Route,
    scheme: Scheme,
    relaxation: float,
    until_steady: bool = True,
) -> Steps[Pilot]:
    """Lay bins ahead of the walkers until they reach the goal, and ``until_steady`` until they do so steadily."""
    spread = float(walkers.progress.std()) or abs(route.home) or 1.0
    tau = knob(model, "tau", _LONGEST * relaxation)
    profile = Profile(np.array([route.home]), np.zeros(1), np.array([spread * math.sqrt(2 * _LONGEST)]))
    steps, elapsed, done, front, advanced = np.zeros((0, 2)), 0.0, 0, route.home, 0
    while True:
        edges = bin_edges(profile, route.home, spread, front)
        scheme, intervals = (
            replace(scheme, tau=tau, edges=edges, per_bin=FIRST_PER_BIN),
            max(_LEAST_INTERVALS, done // 4),
        )
        (last,) = yield from walk(sampler.ensembles, "looking for the way out", p, [walkers], route, scheme, intervals)
        yield front_of(p, scheme, last.bins)
        walkers, elapsed, done = last.walkers, elapsed + intervals * tau, done + intervals
        steps, flux = np.vstack([last.steps, steps])[:_KEPT_STEPS], Flux.of(last.arrivals, intervals * tau)
        if (furthest := float(np.max(last.steps.sum(axis=1), initial=walkers.progress.max()))) > front:
            front, advanced = furthest, done
        profile = profile_of(steps)
        steady = flux.rate > 0 and (not until_steady or elapsed > _TRANSITS * flux.transit)
        if steady or done > _PATIENCE[1] or (not flux.rate and done > max(_PATIENCE[0], 4 * advanced)):
            return Pilot(last, scheme, flux, steps_uphill(profile, route.home))
        wanted = knob(model, "tau", wanted_tau(profile, route.home, tau, relaxation))
        if not 0.8 < wanted / tau < 1.5:
            profile, steps, tau = profile.scaled(wanted / tau), steps[:0], wanted


def wanted_tau(profile: Profile, home: float, tau: float, relaxation: float) -> float:
    """Return the interval over which the potential rises by about 1 in one step, where it is steepest.

    A reading with noise of its own looks steep at any τ, so there is a least one that goes with the barrier's height.
    """
    if not (ahead := profile.places >= home).any():
        return tau
    steepest, height = np.quantile(profile.slope[ahead], 0.85), float(np.ptp(profile.potential[ahead]))
    wanted = tau * np.clip((_SLOPE / max(steepest, 1e-3)) ** 2, 1 / 4, 2)
    return float(np.clip(wanted, _SHORTEST * relaxation / (3 + height), _LONGEST * relaxation))


def _is_downhill(profile: Profile, home: float) -> Mask:
    potential = np.where(profile.places >= home, profile.potential, -np.inf)
    return potential < np.maximum.accumulate(potential) - _DOWNHILL


def steps_uphill(profile: Profile, home: float) -> float:
    counted = (profile.places >= home) & ~_is_downhill(profile, home)
    return float(np.trapezoid(counted / profile.spread, profile.places))


def bin_edges(profile: Profile, home: float, spread: float, front: float) -> Floats:
    """Return edges from behind ``home``, where progress has this ``spread``, to beyond the ``front``."""
    widths = _WIDTH * profile.spread * np.where(_is_downhill(profile, home), _WIDER, 1)
    places = np.linspace(home, max(front, home) + _AHEAD * widths[-1], 1000)
    count = cumulative_trapezoid(1 / np.interp(places, profile.places, widths), places, initial=0)
    ahead = np.interp(np.linspace(0, count[-1], min(math.ceil(count[-1]), _MOST_BINS) + 1), count, places)
    return np.append(home + spread * _BEHIND, ahead)


def front_of(p: float, scheme: Scheme, weight: Floats) -> Front:
    """Return the mean ``weight`` of the bins, each at its middle."""
    edges = np.concatenate([scheme.edges[:1], scheme.edges, scheme.edges[-1:]]) if len(scheme.edges) else np.zeros(2)
    return Front(p, ((edges[1:] + edges[:-1]) / 2)[weight > 0], weight[weight > 0])
