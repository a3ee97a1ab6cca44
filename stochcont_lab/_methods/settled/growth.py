"""A second look at growth rates that a point's own cloud leaves in doubt. Coordinates are scaled.

Newton's method needs a τ of less than half a turn, over which a fast rotation barely grows. And the two points on
either side of a crossing decide where it lies. Clouds of their own serve both better than a larger τ or M.
"""

from __future__ import annotations

import math

import numpy as np

from ..._ensembles.jobs import BlowUp
from ..._estimation.geometry import ROUNDING, length
from ..._estimation.spectrum import RESOLUTION, SIGNIFICANT, VISIBLE, Spectrum
from ..._results.events import Steps
from ..._simulators.model import Floats
from ..outcomes import Estimate
from ..trail import Trail
from ..work import Work
from .cloud import Cloud, design, half_widths, squeezed
from .crossings import slow_trend
from .surface import Surface

_LOOKS = 4  # at most; three resolve a growth that is a thousand times slower than the rotation
_EFFORTS = (3, 16)  # times the last cloud: the least that makes up for extrapolating, and the most at one go
_BUDGET = 50  # times the usual cloud, or a few whole points, is the most that a real mode is worth in all
_BUDGET_TURNING = 200  # the same for a complex pair, since nothing else locates a Hopf point
_FAST = 7  # times faster than any growth: a rotation beyond it holds τ so short that it needs a larger budget
_EXTRAPOLATION = 2.5  # times the variance of a plain cloud
_WORSE = 2  # times the first cloud's standard error is still preferred, for having no bias
_TURNING = 3  # times faster than it grows or decays: a mode that rotates so fast is what holds τ short
_DECISIVE = 5  # standard errors between a growth rate and zero
_OF_RANGE, _RECENT = 20, 10  # standard errors in the largest growth rate of the last points are enough in any case
_OF_STEP = 40  # standard errors in the change over a step, which then locates a crossing to a fiftieth of one
_OF_STEP_TURNING = 20  # the same for a complex pair, whose longer looks would be more biased than precise
_LONGEST = 0.7  # |ln μ| over the whole look, so that the cloud neither collapses nor bursts
_LEAST_GAIN = 2  # times the last look's effort, below which another is not worth its cost
_CALMER = 1.5  # times narrower, and its square shorter, after a look that was too curved
_NOISE_TILT = 0.75  # what the final variance of the noise counts against a uniform cloud's: 5/6 in 1D, 5/7 in 2D
_LEFT_OVER = 0.25  # of the tilt, in frequency as well as growth, may be due to terms above the cubic
_MOST_TILT = 0.1  # of a slope, between the two clouds; beyond it, what is left over grows as its square
_BURST, _QUIET = 1.6, 0.02  # the outer cloud's noise over the inner's, beyond √2 for counts; and of σ, what is no noise
_BATCHES = 128  # of the largest ensemble make a look, over the squared size of (p, x), since the regression grows so
_ON_LIMIT = 3  # times shorter: noise grows from nothing on a limit of x, and that tilts the slope as τ²
_LINEAR = 0.35  # the nonlinearity of the outer cloud beyond which terms above the cubic count


def sharpened(work: Work, cloud: Cloud, estimate: Estimate) -> Steps[Spectrum]:
    """Return the multipliers of a point, after more replicas or a longer time if they are needed and allowed."""
    spectrum, y, settings = estimate.spectrum, estimate.y / work.scale, work.settings
    if not settings.adapt:
        return spectrum
    sigma = max(cloud.fit.sigma, min(settings.ds, work.memory.widest) * ("sigma" in settings.adapt))
    short, time, M = cloud.surface.jacobian(cloud.surface.nearest(y)).of_map, spectrum.tau, cloud.fit.M
    batches = math.ceil(_BATCHES / len(y) ** 2) if "M" in settings.adapt else 1
    longest, most_M = math.inf, batches * work.allowed("M", math.inf)
    if batches > 1 and work.on_limit(estimate.y[1:]).any():
        longest = time = work.allowed("tau", time / _ON_LIMIT)
        M = math.ceil(M * spectrum.tau / time)
    usual, spent = float(np.median([q.point.tau * q.point.M for q in work.trail.stretch] or 0)), 0.0
    tilts = np.zeros_like(spectrum.se)
    for _ in range(_LOOKS):
        first = spectrum is estimate.spectrum
        k, shortfall = _shortfall(spectrum, y, work.trail, settings.ds, first)
        gain = _EXTRAPOLATION * (cloud.fit.sigma / sigma) ** 2 if first else 1
        effort = time * M * float(np.clip(gain * shortfall**2, *_EFFORTS))
        left = (_budget(spectrum, k, work.trail, usual) - spent) * time / (time + cloud.healing_time)
        if first and 0 < left < math.inf:  # a cloud that was dear is no less tilted for that
            M = min(M, max(1, math.floor(left / time / _EFFORTS[0])))
        effort = min(effort, left)
        if shortfall <= 1 or effort < _EFFORTS[0] * time * M:
            break
        fastest = max(abs(spectrum.growth[k]) + SIGNIFICANT * spectrum.growth_se[k], spectrum.growth[0])
        # Time and replicas cost the same. Time bends G, but a rotation and hidden variables average out in it.
        shared = max(math.sqrt(effort * time / M) if spectrum.angle[k] or cloud.healing_time else 0, effort / most_M)
        longer = max(time, work.allowed("tau", min(shared, _LONGEST / fastest, longest)))
        more = min(max(M, math.ceil(effort / longer)), most_M)
        if longer * more < _LEAST_GAIN * time * M and not first:
            break
        # A longer look must be narrower, or its outer cloud relaxes onto a cycle and hides part of the tilt.
        sigma /= np.clip(math.sqrt(tilts[k] * longer / time / _MOST_TILT), 1, _CALMER**2)
        spent += (longer + cloud.healing_time) * more
        if (look := (yield from _look(work, cloud, estimate, sigma, longer, more))) is None:
            sigma, longest = sigma / _CALMER, longer / _CALMER**2
            tilts = tilts / _CALMER**2
        else:
            time, M = longer, more
            spectrum, tilts = _merged(spectrum, short, *look, y, estimate.se / work.scale, _WORSE if first else 1)
    return spectrum


def _look(
    work: Work, cloud: Cloud, estimate: Estimate, sigma: float, time: float, M: int
) -> Steps[tuple[Surface, Surface] | None]:
    """Measure F over ``time`` at fixed p, across ``sigma`` and twice that; or give None if it is too curved."""
    y, surfaces, n = estimate.y / work.scale, [], work.settings.n_fit
    for width, replicas in ((2 * sigma, n * max(M // 3, min(M, 2))), (sigma, n * M)):
        half = np.append(0, half_widths(width, len(y), work.memory, first=False)[1:])
        low, high = (np.clip(cloud.lifting_for(y) + side * half, cloud.low, cloud.high) for side in (-1, 1))
        lifted, twins = design(low, high, replicas, work.ensembles.rng())
        lifted = np.clip(squeezed(lifted, estimate.spectrum, cloud.healing_time + time), cloud.low, cloud.high)
        legs, parts = [cloud.healing_time, time], []
        try:
            for batch in np.array_split(lifted * work.scale, math.ceil(replicas / n / work.allowed("M", math.inf))):
                parts.append((yield from work.lift("measuring growth", batch, legs, estimate.outcome.states)).x)
        except BlowUp:
            return None
        healed, after = np.concatenate(parts, axis=1) / work.scale[1:]
        surfaces.append(Surface(np.column_stack([lifted[:, 0], healed]), after, width, time, twins))
        if surfaces[-1].nonlinearity > _LINEAR:
            return None
    outer, inner = surfaces
    return None if length(outer.noise) > _BURST * length(inner.noise) + _QUIET * sigma else (inner, outer)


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


def _shortfall(spectrum: Spectrum, y: Floats, trail: Trail, ds: float, first: bool) -> tuple[int, float]:
    """Return the mode whose growth is most in doubt, and its standard error over the one that would do.

    Beside a crossing the ``first`` cloud never does, since it may be tilted by more than its error.
    """
    recent = [node.spectrum for node in trail.stretch[-_RECENT:] if node.spectrum.unstable is not None]
    span = np.max([np.abs(before.growth) for before in recent], axis=0) if recent else 0.0
    enough = np.maximum(np.abs(spectrum.growth) / _DECISIVE, span / _OF_RANGE) + RESOLUTION / spectrum.tau
    shortfall = np.where(_rotating(spectrum), spectrum.growth_se / enough, 0.0)
    k, growth, trend = slow_trend(trail, y, spectrum)
    crossed = bool(recent) and spectrum.unstable not in (None, recent[-1].unstable)
    if trend and (crossed or abs(growth) < abs(trend * ds)):
        wanted = abs(trend * ds) / (_OF_STEP_TURNING if spectrum.angle[k] else _OF_STEP)
        shortfall[k] = max(shortfall[k], spectrum.growth_se[k] / wanted, first + ROUNDING)
    shortfall *= spectrum.se > RESOLUTION
    return int(np.argmax(shortfall)), float(shortfall.max())


def _merged(
    spectrum: Spectrum, short: Floats, inner: Surface, outer: Surface, y: Floats, y_se: Floats, worse: float
) -> tuple[Spectrum, Floats]:
    """Take each mode's growth from a look at ``y``, unless its error is ``worse`` times larger and no tilt shows.

    The cubic part of G tilts a slope in proportion to the variance of the replicas, that of the cloud and of their
    noise. The two clouds differ in it, so the tilt is extrapolated away. The modes are those of the ``short`` ∂F/∂x,
    since after many turns the two of a pair may coincide. Also returns by what share the two slopes surely differ.
    """
    mu, right = np.linalg.eig(short)
    match = np.argmin(np.abs(mu - (spectrum.modulus * np.exp(1j * spectrum.angle))[:, None]), axis=1)
    left, right = np.linalg.pinv(right)[match], right[:, match]

    def along(maps: Floats) -> np.ndarray:
        return np.sum(left.T * (maps @ right), axis=-2)

    jacobians = [surface.jacobian(surface.nearest(y)) for surface in (inner, outer)]
    near, far = (along(jacobian.of_map) for jacobian in jacobians)
    near_se, far_se = (np.abs(along(one.of_map + one.errors[:, :, 1:])).std(axis=0) for one in jacobians)
    narrow, wide = (np.abs(left) ** 2 @ surface.width[1:] ** 2 for surface in (inner, outer))
    spread = np.sum((left @ inner.scatter) * left.conj(), axis=1).real / np.maximum(np.abs(near), 1)
    lever = (narrow + _NOISE_TILT * spread) / np.maximum(wide - narrow, narrow + ROUNDING**2)
    size = np.maximum(np.abs(near) + lever * (np.abs(near) - np.abs(far)), VISIBLE)
    # The point is not quite on the branch, and the rate varies across it.
    aside = [along(outer.jacobian(outer.nearest(y) + step).of_map) for step in np.diag(y_se)[1:]]
    misplaced = np.linalg.norm(np.abs(aside) - np.abs(far), axis=0)
    tilts = np.maximum(np.abs(far - near) - np.hypot(near_se, far_se), 0) / np.maximum(np.abs(near), VISIBLE)
    left_over = np.maximum(_LEFT_OVER, _LEFT_OVER * tilts / _MOST_TILT) * lever * np.abs(far - near)
    error = np.linalg.norm([(1 + lever) * near_se, lever * far_se, misplaced, left_over], axis=0)
    power = spectrum.tau / jacobians[0].tau
    se = np.maximum(power * size ** (power - 1) * error, RESOLUTION)
    tilted = (np.abs(far - near) > SIGNIFICANT * np.hypot(near_se, far_se)) & (worse > 1)
    better = (size > VISIBLE) & ((se < worse * spectrum.se) | tilted)
    modulus, se = np.where(better, size**power, spectrum.modulus), np.where(better, se, spectrum.se)
    order = np.argsort(-modulus, kind="stable")
    merged = Spectrum(modulus[order], se[order], spectrum.angle[order], spectrum.modes[order], spectrum.tau)
    return merged, tilts[order]
