"""When the rules of `tuning` are applied: at once if a cloud is spoilt, and otherwise for the next point."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._estimation.spectrum import Spectrum
from ..._results.events import Steps
from ..._simulators.model import Floats
from ..outcomes import Aim
from ..scaling import first_scale
from ..work import Work
from . import tuning
from .cloud import COARSE, VAGUE_MULTIPLIER, Cloud
from .roots import tangent_at
from .rounds import NOISY_TOL, Settled

# A wish is ignored while its ratio to the knob lies in a band. A new cloud is dear, so these bands are wide.
_TAU_BAND, _M_BAND = (0.55, 2.2), (0.0, 4.0)
_VAGUE_TAU_BAND, _VAGUE_M_BAND = (0.55, 1.4), (0.0, 1.5)  # narrower where the cloud leaves something open
_SIGMA_BAND = (0.5, 1.5)
_NEXT_BAND = (0.85, 1.15)  # between points a change is free, and only jitter is kept out
_VAGUE_STEP = 0.15  # the relative error of Newton's step at which a better cloud saves rounds
_GAINS = (1e-3, 1e4)  # keep the cloud's width in p finite
_FIRM_PACE, _FIRM_PACES = 0.5, (0.2, 2)  # |ln μ| that tells a relaxation time, and the range in which it is believed
_LEEWAY = 0.1  # of one replica's noise: by this much, what is left of a lifting moves a held point
_RESCALE_AT_ROOT, _RESCALE_ON_THE_WAY = 1.5, 3  # the factors that are worth a new cloud
_UNREADABLE = 0.5  # the nonlinearity beyond which a cloud says nothing of the scale


def retune(work: Work, aim: Aim, cloud: Cloud, free: bool, patient: bool) -> Steps[bool]:
    """Learn from a cloud. If ``patient``, change what spoils it, and return whether another is needed."""
    spectrum, sigma, nonlinearity = cloud.jacobian.spectrum, work.knobs.sigma, cloud.map.nonlinearity
    widest = tuning.widest_sigma(cloud, work.memory.widest)
    work.remember(p_gain=float(np.clip(tuning.p_gain(cloud), *_GAINS)), widest=widest)
    if not patient:
        return False
    vague = spectrum.unstable is None or (cloud.step_error > _VAGUE_STEP and not free)
    too_narrow = vague or spectrum.se[0] > VAGUE_MULTIPLIER or cloud.lifting_error > COARSE * sigma
    band = _SIGMA_BAND[0] if nonlinearity > 2 * tuning.CURVED else 0.0, _SIGMA_BAND[1] if too_narrow else math.inf
    changed = not (cloud.collapsed or cloud.unresolved) and (
        yield from _adapt_tau(work, cloud, spectrum, free, _VAGUE_TAU_BAND if vague else _TAU_BAND)
    )
    if work.nodes and work.knobs.tau < cloud.knobs.tau:
        work.ceilings["tau"] = math.sqrt(work.knobs.tau * cloud.knobs.tau)  # or it would swing back and forth
    if work.knobs.tau < cloud.knobs.tau and cloud.lifting_error <= COARSE * sigma:
        band = band[0], math.inf  # the noise that asks for a wider cloud is that of too long a τ
    changed |= yield from _adapt_sigma(work, cloud, band)
    wish = tuning.wanted_M(cloud, tangent_at(aim, cloud), free, work.tol(NOISY_TOL), work.memory.firm_tau)
    return changed or (yield from _grant(work, "M", wish, _VAGUE_M_BAND if vague else _M_BAND))


def prepare_next(work: Work, aim: Aim, cloud: Cloud, settled: Settled, free: bool) -> Steps[None]:
    """Make the small corrections that were not worth another cloud, for the next point."""
    spectrum = settled.jacobian.spectrum
    if (free or spectrum.pace > _FIRM_PACE) and spectrum.unstable is not None:
        work.remember(firm_tau=spectrum.tau / float(np.clip(spectrum.pace, *_FIRM_PACES)))
    if spectrum.label == "unstable":
        work.remember(escape_rate=0.0)
    held_with_hidden = work.memory.heal and not free and settled.se.any()
    work.remember(leeway=_LEEWAY * cloud.noise if held_with_hidden else work.memory.leeway / 2)
    yield from _adapt_sigma(work, cloud, _NEXT_BAND)
    wish = tuning.wanted_M(cloud, tangent_at(aim, cloud), free, work.tol(NOISY_TOL), work.memory.firm_tau)
    yield from _grant(work, "M", wish, _NEXT_BAND)
    yield from _adapt_tau(work, cloud, spectrum, free, _NEXT_BAND)


def _grant(work: Work, name: str, wish: tuning.Wish, band: tuple[float, float]) -> Steps[bool]:
    """Follow a wish unless it is within ``band`` of the knob, and return whether the knob moved."""
    return not band[0] <= wish[0] / getattr(work.knobs, name) <= band[1] and (yield from work.adjust(name, *wish))


def _adapt_sigma(work: Work, cloud: Cloud, band: tuple[float, float]) -> Steps[bool]:
    moved = yield from _grant(work, "sigma", tuning.wanted_sigma(cloud, work.settings.ds, work.memory.widest), band)
    adapts = "sigma" in work.settings.adapt and len(cloud.g) > 1
    work.remember(shape=tuning.cloud_shape(cloud, work.knobs.sigma, work.settings.ds) if adapts else ())
    return moved


def _adapt_tau(work: Work, cloud: Cloud, spectrum: Spectrum, free: bool, band: tuple[float, float]) -> Steps[bool]:
    """Aim at |ln μ| = 1, as far as every other rule allows."""
    tau, whole, tol, most_M = spectrum.tau, work.model.integer_tau, work.tol(NOISY_TOL), work.allowed("M", math.inf)
    longest = tuning.longest_tau(tau, work.trail, work.memory, work.settings.ds, free, whole)
    wishes = [tuning.tau_for_pace(spectrum), longest, tuning.tau_for_curvature(cloud, free)]
    # Noise that dwarfs an automatic scale at the start is a reason to widen the scale instead.
    unscaled = not work.nodes and work.settings.scale is None and cloud.noise > 1 and tuning.calm(cloud)
    if not free and cloud.noise and not unscaled:
        wishes.append(tuning.tau_for_spread(tau, cloud.noise))
    if not work.settings.lifting:
        wishes.append(tuning.tau_for_coarsening(cloud, tol, most_M))
    if work.nodes and not free and (shift := tuning.noise_shift(cloud, work.trail, whole)) > 0:
        wishes.append(tuning.tau_for_shift(cloud, shift, work.trail, tol, work.memory.firm_tau, most_M))
    return (yield from _grant(work, "tau", min(wishes), band))


def rescale(work: Work, cloud: Cloud, center: Floats, at_root: bool, rooted: bool) -> Steps[bool]:
    """Take the scale of x from a cloud at the start. Return whether it changed so much as to need a new cloud.

    Once it is ``rooted``, taken from a cloud at the root, the size of the guess no longer widens it.
    """
    yield from ()
    if cloud.map.nonlinearity > _UNREADABLE and not cloud.unresolved:
        return False
    guess, first = np.abs(work.origin[1:]), first_scale(work.model, work.settings)[1:]
    size, assumed = np.maximum(guess, np.abs(center[1:])), np.where(guess == 0, first, 0)
    size, assumed = (np.minimum(v / work.scale[1:], 1 if rooted else math.inf) for v in (size, assumed))
    factor = tuning.scale_factors(cloud, size, assumed, at_root)
    if rooted:
        factor = np.where((guess == 0) & tuning.shows_no_units(cloud, factor), first / work.scale[1:], factor)
    if np.all(np.abs(np.log(factor)) < math.log(_RESCALE_AT_ROOT if at_root else _RESCALE_ON_THE_WAY)):
        return False
    narrowing = float(1 / factor[0]) if len(factor) == 1 and not cloud.unresolved and cloud.noise < 1 else 1.0
    if "sigma" in work.settings.adapt:
        work.knobs = replace(work.knobs, sigma=work.knobs.sigma * narrowing)
    work.remember(widest=work.memory.widest * narrowing, p_gain=max(work.memory.p_gain * narrowing, _GAINS[0]))
    work.remember(shape=())
    work.scale = work.scale * np.append(1, factor)
    return True
