"""The settled method's rules for τ, M, σ and the scale. Coordinates are scaled."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._estimation.geometry import NEGLIGIBLE, ROUNDING, across, error_ratio, length, unit
from ..._estimation.significance import DECISIVE, hard_threshold, soft_threshold
from ..._estimation.spectrum import VISIBLE, Spectrum
from ..._simulators.model import Floats
from ..._support.arrays import Mask
from ..scaling import MOST_GROWTH, expected_range
from ..trail import Trail
from .cloud import WEAK_HEALING, WIDEST, Cloud
from .crossings import slow_trend
from .memory import SettledMemory
from .rounds import LEAST_ROUNDS

Wish = tuple[float, str]  # the value that a rule wants, and why

_TAU_FACTOR = 4  # the most by which one noisy μ may change τ
_HELD_GROWTH, _BEYOND_FIRM = 1.5, 3  # of τ, a point and in all: the aim |ln μ| = 1 diverges at a bifurcation
_STEP_CHANGE = 0.5  # of ln μ over a step: half a step from a branch point, G then has a clear slope
_AMPLE_GAIN = 2.0  # of G with p. At a fold that locates the root, and a longer τ only lets replicas slide away
_FREE_SPREAD, _HELD_SPREAD = 0.25, 0.1  # of one replica over τ: beyond it the ensemble is no longer at one place
_FREE_PACE = 0.3  # the least |ln μ| at which free replicas forget their start within the usual rounds
_FIRMER = 1.3  # times the relaxation rate at which replicas last escaped, before they are let go again
_CLEAR_STEP, _CLEAR_GROWTH = 0.2, 1.25  # an error of Newton's step, and a μ, with which a longer τ tells nothing new
_BROKEN = 0.6  # the nonlinearity at which a cloud says nothing even of the sign of a slope
_HOPELESS = 30  # rounds of the largest ensemble, to reach tol
_BELOW_TOL = 3  # times: a shift is not worth a shorter τ for the sake of an error smaller than that


def tau_for_pace(spectrum: Spectrum) -> Wish:
    """Aim at |ln μ| = 1. Within the error of μ, lean towards leaving τ as it is."""
    pace, mu, se = spectrum.pace, spectrum.modulus[0], spectrum.se[0]
    if pace < 1:
        pace = min(1.0, pace + se)
    elif mu < VISIBLE:
        pace = max(1.0, min(pace, -math.log(mu + se)))
    else:
        pace = max(1.0, pace - se / max(mu, 1))
    return spectrum.tau / np.clip(pace, 1 / _TAU_FACTOR, _TAU_FACTOR), f"|ln μ| was {spectrum.pace:.2g}"


def longest_tau(tau: float, trail: Trail, memory: SettledMemory, ds: float, free: bool, whole: bool) -> Wish:
    """Limit the growth of τ from the last point, since the relaxation time diverges at a bifurcation."""
    if not trail.nodes:
        return math.inf, ""
    last, last_tau = trail.nodes[-1], trail.nodes[-1].point.tau
    _, growth, trend = slow_trend(trail, last.y / trail.scale, last.spectrum)
    stepwise = min(max(_HELD_GROWTH * last_tau, last_tau + whole), _BEYOND_FIRM * memory.firm_tau or math.inf)
    at_fold = math.inf if last.spectrum.angle[0] else max(min(last_tau, tau), tau * _AMPLE_GAIN / memory.p_gain)
    longest = _TAU_FACTOR * max(last_tau, memory.firm_tau) if free else min(stepwise, at_fold)
    if trend and (ample := max(_STEP_CHANGE / abs(trend * ds), last_tau * (growth * trend > 0))) < longest:
        return ample, "μ changes enough from step to step to show the crossing"
    return longest, "relaxation is slow here, so τ grows only by steps"


def tau_for_spread(tau: float, noise: float) -> Wish:
    return tau * max(1 / _TAU_FACTOR, _HELD_SPREAD / noise), "the replicas spread too far"


def tau_for_curvature(cloud: Cloud, free: bool) -> Wish:
    """Where G is curved across a cloud that is hardly wider than its noise, only a shorter τ makes it straighter."""
    limit = _BROKEN if free else CURVED if len(cloud.g) > 1 else _BROKEN / 2  # one component alone can bear more
    cramped = cloud.map.nonlinearity > limit and cloud.knobs.sigma < 2 * _LEAST_WIDTH * _least_noise(cloud)
    return cloud.knobs.tau / 2 if cramped else math.inf, "G is curved within the reach of the noise"


def tau_for_coarsening(cloud: Cloud, tol: Floats, most_M: int) -> Wish:
    """A randomly lifted structure may coarsen for ever, so that μ stays the same while τ and the noise grow."""
    clear = cloud.step_error <= _CLEAR_STEP and cloud.jacobian.spectrum.modulus[0] >= _CLEAR_GROWTH
    hopeless = cloud.healing_time and clear and _M_rounds(cloud, cloud.jacobian.tangent[0], tol) > _HOPELESS * most_M
    return (
        0.7 * cloud.knobs.tau if hopeless else math.inf,
        "a longer τ would only amplify the noise",
    )  # half the variance


def tau_for_shift(cloud: Cloud, shift: float, trail: Trail, tol: Floats, firm_tau: float, most_M: int) -> Wish:
    """Keep the `noise_shift` at half the error of a point, while τ stays long enough to show a slope."""
    tau, last = cloud.knobs.tau, trail.nodes[-1]
    error = np.clip(trail.noise(last), tol.min() / _BELOW_TOL, tol.min())
    least = max(last.point.tau / _TAU_FACTOR, firm_tau / _TAU_FACTOR**2)
    if cloud.healing_time and cloud.step_error > _GOOD_STEP / 2:  # within their own time, hidden variables flatten G
        least = max(least, min(tau, firm_tau), firm_tau / 2)
    if most_M <= cloud.knobs.M:  # a shifted point is better than none
        least = max(least, tau * min((cloud.step_error / _CLEAR_STEP) ** 2, _TAU_FACTOR))
    return max(tau * error / (2 * shift), least), "noise would shift the point, since G is curved"


def noise_shift(cloud: Cloud, trail: Trail, whole: bool) -> float:
    """Return how far noise moves a held point across the branch. It grows as τ.

    Replicas spread during τ, and where G is curved their mean G is not G at their mean: they differ by half the
    curvature times the mean variance, which is half the final one. The curvature is taken from the cloud or from the
    bend of the branch, whichever shows more.
    """
    tangent, _ = cloud.jacobian.tangent
    along = unit(tangent[1:]) if len(cloud.g) > 1 else np.ones(1)  # the bend of the branch tells of no other direction
    shifts = [trail.curvature() * float(along @ cloud.map.spread @ along) / 4]
    if len(cloud.g) == 1:
        # The response of G across the branch, which is small only at a branch point.
        response = length(cloud.jacobian.matrix) + length(cloud.jacobian.se)
        shifts.append(length(cloud.map.noise_drift) / response)
    elif cloud.step_error < _CLEAR_STEP:
        shifts.append(length(across(cloud.newton @ cloud.map.noise_drift, tangent)))
    # The replicas spread while they heal too. Within a single step of a map they have no time to.
    return max(shifts) * (1 + (2 * cloud.healing_time - whole) / cloud.knobs.tau)


def can_run_free(
    cloud: Cloud, memory: SettledMemory, longest: float, allowed: Callable[[float], float], tau_max: float
) -> bool:
    """Whether lifting could bias the point, and the branch seems so firmly stable that none is needed.

    ``longest`` is the τ that they may have, and ``allowed`` gives the nearest τ that the settings permit.
    """
    spectrum = cloud.jacobian.spectrum
    decay = -float(spectrum.growth[0])
    if not cloud.healing_time or spectrum.label == "unstable" or decay <= 0 or cloud.noise > _FREE_SPREAD:
        return False
    if cloud.collapsed:
        return True
    if decay < _FIRMER * memory.escape_rate:
        return False
    if allowed(1 / decay) <= spectrum.tau:
        return True  # if τ is held short, more rounds make up for it
    tau = allowed(min(spectrum.tau / spectrum.pace, longest))
    return decay * tau > _FREE_PACE or tau >= tau_max


CURVED = 0.12  # the quadratic part of G against the linear that is aimed at
_AMPLE_WIDTH, _FAIR_WIDTH, _LEAST_WIDTH = 12, 5, 2.5  # times the noise: μ to 0.02, 0.04 and 0.09 from 64 replicas
_NARROWEST = 50  # clouds to a step; a narrower one would show the simulator's rounding
_LIFTING_STEPS = 10  # errors of lifting in a σ, so that the cloud has enough distinct values
_SIGMA_FACTOR, _LEAST_SIGMA = 0.1, 1e-7  # the most that one cloud narrows σ, and where differences drown in rounding
_MOST_THROW = 100  # the most that a component is narrowed, since a prediction must still fall inside the cloud
_RELAXING = 1.4  # a cloud, for a limit that no longer shows


def wanted_sigma(cloud: Cloud, ds: float, widest: float) -> Wish:
    """Make the cloud wide against the noise, and narrow against the curvature of G."""
    wide = min(max(_AMPLE_WIDTH * cloud.noise, ds / _NARROWEST), max(ds / 2, min(_FAIR_WIDTH * cloud.noise, WIDEST)))
    if (coarse := min(_LIFTING_STEPS * cloud.lifting_error, WIDEST)) > min(wide, widest):
        return coarse, "lifting is too coarse for a narrower cloud"
    if widest < wide:
        return widest, "G is curved across a wider cloud"
    return wide, f"to suit a noise of {cloud.noise:.2g}"


def cloud_shape(cloud: Cloud, sigma: float, ds: float) -> tuple[float, ...]:
    """Return the share of σ for each component, which is at least its share of the noise and of the lifting's error.

    Short of that, a component goes no wider than half a step, nor so wide that it throws another out of the cloud.
    """
    need = np.maximum(_FAIR_WIDTH * cloud.map.noise, _LIFTING_STEPS * cloud.lifting_errors)
    need, jacobian = need / (need.max() or 1), cloud.jacobian
    shape = np.maximum(need, min(1, ds / 2 / sigma))
    drive = soft_threshold(jacobian.of_map, jacobian.se[:, 1:]) * (1 - np.eye(len(need)))
    throw = np.max(drive * shape / shape[:, None], axis=0) / max(1.0, jacobian.spectrum.modulus[0])
    shape = np.maximum(need, shape / np.clip(throw, 1, _MOST_THROW))
    return tuple((shape / shape.max()).tolist())


def _least_noise(cloud: Cloud) -> float:
    """Return the σ at which the cloud is as wide as the noise, in the component that has the most room."""
    return float(np.min(cloud.map.noise / cloud.shape))


def widest_sigma(cloud: Cloud, before: float) -> float:
    """Return the σ up to which G is nearly linear."""
    nonlinearity = cloud.map.nonlinearity
    # Where noise sets the width of the healed cloud, a smaller σ would not narrow it.
    if not nonlinearity or (cloud.healing_time and np.linalg.norm(cloud.healing[:, 1:], 2) < WEAK_HEALING):
        return min(1.0, _RELAXING * before)
    # A cloud narrower than its noise has no slope, however straight G is across it.
    least = max(min(_LEAST_WIDTH * _least_noise(cloud), WIDEST), _LEAST_SIGMA)
    return min(1.0, max(cloud.knobs.sigma * max(CURVED / nonlinearity, _SIGMA_FACTOR), least))


def p_gain(cloud: Cloud) -> float:
    """Return how strongly G responds to p, less two standard errors."""
    return length(cloud.jacobian.matrix[:, 0]) - 2 * length(cloud.jacobian.se[:, 0])


_MU_ERROR = 0.03  # over a relaxation time is enough, however near |μ| is to 1
_GOOD_STEP, _WORST_STEP = 0.1, 3  # the error of Newton's step that is aimed at, and the most of those that is believed
_USUAL_ROUNDS = 24  # to reach tol: enough to see a drift, and few enough that M shares the work
_M_FACTORS = (0.5, 8)  # from one cloud to the next; too few replicas cost more than too many


def _M_rounds(cloud: Cloud, tangent: Floats, tol: Floats) -> float:
    """Return the product of M and the rounds that ``tol`` takes."""
    steps = across(cloud.newton.T, tangent).T
    errors = np.sqrt(np.maximum(np.diag(steps @ cloud.map.scatter @ steps.T), 0))
    return error_ratio(errors, tol) ** 2 / cloud.n_fit


def settling_M(cloud: Cloud, tangent: Floats, tol: Floats) -> float:
    """Return the M that reaches ``tol`` in the fewest rounds. The cloud's may be larger, for the Jacobian's sake."""
    return _M_rounds(cloud, tangent, tol) / LEAST_ROUNDS


def wanted_M(cloud: Cloud, tangent: Floats, free: bool, tol: Floats, firm_tau: float) -> Wish:
    """Take enough replicas to decide stability, to trust Newton's step, and to reach ``tol`` in few rounds."""
    spectrum, M = cloud.jacobian.spectrum, cloud.knobs.M
    enough = _MU_ERROR * math.sqrt(spectrum.tau / max(firm_tau, spectrum.tau))
    excess = np.max(spectrum.se / np.maximum(np.abs(spectrum.modulus - 1) / DECISIVE, enough))
    options = [(M * float(excess) ** 2, "stability was hard to tell from noise")]
    if not free:
        # A vector's error is that of its worst direction, and beside a crossing the slope is dear.
        good = _GOOD_STEP if len(cloud.g) == 1 and spectrum.pace > _STEP_CHANGE else _CLEAR_STEP
        options.append((M * min(cloud.step_error / good, _WORST_STEP) ** 2, "the slope of G was uncertain"))
    if cloud.step_error < 1:
        options.append((_M_rounds(cloud, tangent, tol) / _USUAL_ROUNDS, "to reach tol"))
    wanted, reason = max(options)
    return float(np.clip(wanted, *np.multiply(M, _M_FACTORS))), reason if wanted > M else "fewer replicas will do"


_NOISE_ROOM = 20  # times its noise is the least scale of a component, so that a cloud can be wider than the noise
_IDLE_ROOM = 200  # the same for a component of unknown size, such as a velocity, lest its noise steer the others
_LIFTING_ROOM = 100  # times its error of lifting, so that a cloud of a tenth of the scale holds distinct values
_MOST_RESPONSE, _EXPLOSIVE = 10, 5  # the most that coupling widens a scale, and the μ at which τ is too long to tell
_AGAIN = 0.5  # a factor on a scale that was right already


def calm(cloud: Cloud) -> bool:
    """Whether the replicas' spread is plain noise, rather than a burst that a shorter τ would avoid."""
    spectrum = cloud.jacobian.spectrum
    drowned = cloud.noise > _NOISE_ROOM * cloud.knobs.sigma and spectrum.label == "undetermined"
    return bool(spectrum.modulus[0] < _EXPLOSIVE or (drowned and not cloud.map.nonlinearity))


def shows_no_units(cloud: Cloud, factors: Floats) -> Mask:
    """Tell which components lie at 0 and ask for a much smaller scale, although theirs came from a cloud at the root.

    An absent species does: its slope, noise and misfit all shrink with the cloud, so it would ask without end.
    """
    return (factors < _AGAIN) & (np.abs(cloud.root) < cloud.map.width)[1:]


def scale_factors(cloud: Cloud, size: Floats, assumed: Floats, at_root: bool) -> Floats:
    """Return by what to multiply the scale of each component of x.

    ``size`` is that of the guess or the cloud's middle. ``assumed`` stands in for it where the guess was 0, and is 0
    elsewhere.
    """
    jacobian, fit = cloud.jacobian, cloud.map
    if cloud.unresolved:  # the lifting's steps are wider than the cloud, by an unknown factor
        hidden = np.ptp(cloud.outcome.x[0], axis=0) == 0
        return np.where(hidden, np.clip(cloud.high - cloud.low, 1, _MOST_RESPONSE)[1:], 1.0)
    # A component must leave room for its noise, its lifting, and its response to the others.
    coupling = np.abs(hard_threshold(jacobian.matrix, jacobian.se)[:, 1:]) * (1 - np.eye(len(size))) * (assumed == 0)
    least = np.maximum(_NOISE_ROOM * fit.noise, np.minimum(coupling.sum(axis=1) / 2, _MOST_RESPONSE))
    coarse = np.minimum(_LIFTING_ROOM * cloud.lifting_errors, (cloud.high - cloud.low)[1:])
    if not at_root:
        return np.max([least * calm(cloud), coarse, np.maximum(size, 1)], axis=0)
    tangent, _ = jacobian.tangent
    slope, least = np.abs(tangent[1:]) / max(abs(tangent[0]), ROUNDING), np.maximum(least, coarse)
    slope_se = np.sqrt(cloud.newton[1:] ** 2 @ jacobian.se[:, 0] ** 2)
    # A component that moves with p shows its units by that, and one that symmetry holds at 0 does not.
    shown = np.clip(assumed, slope, np.maximum(MOST_GROWTH * slope, _NOISE_ROOM * least))
    size = np.maximum(size, np.where((assumed > 0) & (slope > DECISIVE * slope_se + NEGLIGIBLE), shown, assumed))
    if len(size) > 1:
        least = np.maximum(least, np.minimum(_IDLE_ROOM * fit.noise, (cloud.high - cloud.low)[1:]) * (assumed > 0))
    return np.maximum(least, expected_range(size, slope, fit.bends(cloud.root)))
