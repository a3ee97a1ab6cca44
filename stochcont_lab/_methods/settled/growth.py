"""A second look at growth rates that a point's own cloud leaves open. Coordinates are scaled.

Newton's method needs a τ of less than half a turn, over which a fast rotation barely grows. And the two points on
either side of a crossing decide where it lies. Clouds along that one mode serve both better than a larger τ or M.
"""

from __future__ import annotations

import math

import numpy as np

from ..._estimation.geometry import NEGLIGIBLE, ROUNDING
from ..._estimation.mode_growth import ModeGrowth, fit_invading_mode, fit_mode, mode_coordinates
from ..._estimation.significance import DECISIVE, SIGNIFICANT
from ..._estimation.spectrum import RESOLUTION, VISIBLE, Spectrum
from ..._results.events import Steps
from ..._sampling.designs import latin_hypercube, nodes_on_line
from ..._sampling.sampler import BlowUp
from ..._simulators.model import Floats
from ..outcomes import Estimate
from ..trail import Trail
from ..work import Work
from .cloud import WIDEST, Cloud
from .crossings import slow_trend
from .roots import quiet

_LOOKS = 4  # at most; three resolve a growth that is a thousand times slower than the rotation
_EFFORTS = (3, 16)  # times the last cloud: the least that makes up for fitting a cubic, and the most at one go
_MARGIN = 1.5  # times the effort that would just do, since errors are themselves estimated
_BUDGET = 50  # times the usual cloud, or a few whole points, is the most that a real mode is worth in all
_BUDGET_TURNING = 200  # the same for a complex pair, since nothing else locates a Hopf point
_FAST = 7  # times faster than any growth: a rotation beyond it holds τ so short that it needs a larger budget
_WORSE = 2  # times the old standard error is still preferred, since a look is less tilted than a cloud
_TURNING = 3  # times faster than it grows or decays: a mode that rotates so fast is what holds τ short
_OF_RANGE, _RECENT = 20, 10  # standard errors in the largest growth rate of the last points are enough in any case
_OF_STEP = 30  # standard errors in the change over a step, which then locates a crossing to a fortieth of one
_LONGEST = 0.7  # |ln μ| over the whole look, so that the cloud neither collapses nor bursts
_LINEAR = 0.15  # the nonlinearity that is aimed at; beyond twice that, a look is of no use
_ON_LIMIT = 3  # times shorter: noise grows from nothing on a limit of x, and that tilts the slope as τ²
_BATCHES = 32  # of the largest ensemble make a look at most


def sharpened(work: Work, cloud: Cloud, estimate: Estimate) -> Steps[Spectrum]:
    """Return the multipliers of a point, after more replicas or a longer time if they are needed and allowed."""
    spectrum, y, settings = estimate.spectrum, estimate.y / work.scale, work.settings
    if not settings.adapt:
        return spectrum
    usual = float(np.median([node.point.tau * node.point.M for node in work.trail.stretch] or 0))
    usual = min(usual, cloud.knobs.tau * cloud.knobs.M)  # the first clouds of a run are often far too large
    most_M = work.allowed("M", math.inf) * (_BATCHES if "M" in settings.adapt else 1)
    width = 2 * max(cloud.knobs.sigma, min(settings.ds, work.memory.widest, WIDEST) * ("sigma" in settings.adapt))
    time, M, spent, longest = spectrum.tau, cloud.knobs.M, 0.0, math.inf
    chance = 0.0  # the error of growth that noise would give another look with the effort of the last
    seen: set[float] = set()  # the modes that have been looked at, by their angles
    if work.on_limit(estimate.y[1:]).any() and "M" in settings.adapt:
        longest = time = work.allowed("tau", time / _ON_LIMIT)
        M = math.ceil(M * spectrum.tau / time)
    for _ in range(_LOOKS):
        k, shortfall = _shortfall(spectrum, y, work.trail, settings.ds, not (seen or quiet(cloud)))
        if shortfall <= 1:
            break
        if seen:  # the looks are averaged, so the next has only to make up what is missing
            times = max(1.0, _MARGIN * (chance / spectrum.growth_se[k]) ** 2 * (shortfall**2 - 1))
        else:  # a cubic has 2.5 times a line's error of slope
            share = min(1.0, cloud.jacobian.spectrum.se[k] / spectrum.se[k])
            times = max(_EFFORTS[0], (2.5 * share * cloud.knobs.sigma / width * shortfall) ** 2)
        left = (_budget(spectrum, k, work.trail, usual) - spent) * time / (time + cloud.healing_time)
        if not seen and 0 < left < math.inf:  # a cloud that was dear is no less tilted for that
            M = min(M, max(1, math.floor(left / time / _EFFORTS[0])))
        effort = min(time * M * min(times, _EFFORTS[1]), left)
        if left < _EFFORTS[0] * time * M:
            break
        fastest = max(abs(spectrum.growth[k]) + SIGNIFICANT * spectrum.growth_se[k], spectrum.growth[0])
        # Time and replicas cost the same. Time bends G, but a rotation and hidden variables average out in it.
        shared = max(math.sqrt(effort * time / M) if spectrum.angle[k] or cloud.healing_time else 0, effort / most_M)
        longer = max(time, work.allowed("tau", min(shared, _LONGEST / fastest, longest)))
        more = min(max(M, math.ceil(effort / longer)), most_M)
        spent += (longer + cloud.healing_time) * more
        multiplier = spectrum.modulus[k] * np.exp(1j * spectrum.angle[k])
        found = yield from _look(work, cloud, estimate, multiplier, width, longer, more)
        if found is None or found.nonlinearity > 2 * _LINEAR:
            width, longest = width / 2, longer
            continue
        angle = spectrum.angle[k]
        spectrum = _with_growth(spectrum, k, found, longer, angle in seen)
        narrowing = _narrowing(found)
        time, M, width = longer, more, width / narrowing
        chance = narrowing * found.chance / max(found.modulus, VISIBLE) / longer
        seen.add(angle)
    return spectrum


def _look(
    work: Work, cloud: Cloud, estimate: Estimate, multiplier: complex, width: float, time: float, M: int
) -> Steps[ModeGrowth | None]:
    """Measure the growth of one mode over ``time``, up to ``width`` from the point. Give None if replicas burst."""
    y, scale, n_fit = estimate.y / work.scale, work.scale, work.settings.n_fit
    modes, readers = mode_coordinates(cloud.map.jacobian(y).of_map, multiplier)
    reach, middle = width / np.max(np.abs(modes).sum(axis=0) / cloud.shape), cloud.lifting_for(y)
    low, high = np.full(len(modes), -reach), np.full(len(modes), reach)
    if len(modes) == 1:
        low[0], high[0] = nodes_on_line(middle, np.append(0, modes[0]), reach, 2, cloud.low, cloud.high)
    if not np.all(high - low > reach / 2):
        return None
    lifted = middle + np.insert(latin_hypercube(low, high, n_fit * M, work.sampler.rng()) @ modes, 0, 0, axis=1)
    times, parts = [cloud.healing_time, time], []
    try:
        for batch in np.array_split(lifted * scale, math.ceil(M / work.allowed("M", math.inf))):
            parts.append(
                (yield from work.lift("measuring growth", batch, times, estimate.outcome.states, controlled=True))
            )
    except BlowUp:
        return None
    before, after = (np.concatenate([part.x for part in parts], axis=1) / scale[1:] - y[1:]) @ readers.T
    if min(-low[0], high[0]) < NEGLIGIBLE:
        return fit_invading_mode(before, after)
    control = np.concatenate([part.known_noise for part in parts]) / scale[1:] @ readers.T
    return fit_mode(before, after, np.abs(readers) @ (estimate.se / scale)[1:], control)


def _narrowing(found: ModeGrowth) -> float:
    """Return by how much to narrow the next look, so that it is nearly linear, and less tilted than it is noisy.

    Where the cubic term leads, the tilt falls as the fourth power of the width, while the noise grows as the first.
    """
    balanced = (2 * found.tilt / found.chance) ** (1 / 5) if found.chance else 2.0
    return max(1.0, math.sqrt(2 * found.nonlinearity / _LINEAR), min(balanced, 2.0))


def _with_growth(spectrum: Spectrum, k: int, found: ModeGrowth, time: float, seen: bool) -> Spectrum:
    """Give the mode ``k`` and its conjugate the growth that was ``found`` over ``time``.

    A look that is far less precise than the old value counts for nothing: its replicas have left the point's
    neighbourhood. If the mode has been ``seen`` by an earlier look that agrees, the two are averaged.
    """
    power, old, old_se = spectrum.tau / time, spectrum.modulus[k], spectrum.se[k]
    new = max(found.modulus, VISIBLE) ** power
    new_se = max(power * new * found.se / max(found.modulus, VISIBLE), RESOLUTION)
    if found.modulus < VISIBLE or new_se > _WORSE * old_se:
        return spectrum
    if seen and abs(new - old) < SIGNIFICANT * math.hypot(new_se, old_se):
        weight = old_se**2 / (old_se**2 + new_se**2)
        shared = math.sqrt(max(1 - (found.chance / (found.se or 1)) ** 2, 0))  # of the error, which both may have
        new, new_se = old + weight * (new - old), min(old_se, new_se * max(math.sqrt(weight), shared))
    own = (spectrum.modulus == old) & (spectrum.angle == spectrum.angle[k])
    modulus, se = np.where(own, new, spectrum.modulus), np.where(own, new_se, spectrum.se)
    order = np.argsort(-modulus, kind="stable")
    return Spectrum(modulus[order], se[order], spectrum.angle[order], spectrum.modes[order], spectrum.tau)


def _budget(spectrum: Spectrum, k: int, trail: Trail, usual: float) -> float:
    """Return the time, summed over M, that the mode ``k`` is worth where a cloud takes the ``usual``.

    A rotation holds τ short, so it is worth more by the square of how much faster it is than any growth so far.
    """
    if not _rotating(spectrum)[k]:
        return _BUDGET * usual
    span = max((abs(node.spectrum.growth[k]) for node in trail.stretch), default=0.0)
    if not span:
        return math.inf
    return _BUDGET_TURNING * usual * max(1.0, spectrum.angle[k] / spectrum.tau / span / _FAST) ** 2


def _rotating(spectrum: Spectrum) -> np.ndarray:
    fast = spectrum.angle > _TURNING * np.maximum(np.abs(spectrum.growth) * spectrum.tau, spectrum.se)
    return fast & (spectrum.angle < math.pi) & (spectrum.modulus > VISIBLE)


def _shortfall(spectrum: Spectrum, y: Floats, trail: Trail, ds: float, doubted: bool) -> tuple[int, float]:
    """Return the mode whose growth is least sure, and its standard error over the one that would do.

    Beside a crossing a ``doubted`` cloud never does: its noise may hide a curvature that tilts it beyond its error.
    """
    recent = [node.spectrum for node in trail.stretch[-_RECENT:] if node.spectrum.unstable is not None]
    span = np.max([np.abs(before.growth) for before in recent], axis=0) if recent else 0.0
    enough = np.maximum(np.abs(spectrum.growth) / DECISIVE, span / _OF_RANGE) + RESOLUTION / spectrum.tau
    shortfall = np.where(_rotating(spectrum), spectrum.growth_se / enough, 0.0)
    k, growth, trend = slow_trend(trail, y, spectrum)
    crossed = bool(recent) and spectrum.unstable not in (None, recent[-1].unstable)
    if trend and (crossed or abs(growth) < abs(trend * ds)):
        wanted = abs(trend * ds) / _OF_STEP
        shortfall[k] = max(shortfall[k], spectrum.growth_se[k] / wanted, doubted + ROUNDING)
    shortfall *= spectrum.se > RESOLUTION
    return int(np.argmax(shortfall)), float(shortfall.max())
