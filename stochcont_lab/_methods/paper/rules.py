"""The rules of section II C of the paper, and the estimate that a cloud gives. σ and roots are scaled."""

from __future__ import annotations

import math

import numpy as np

from ..._estimation.geometry import angle, unit
from ..._estimation.significance import SIGNIFICANT_IN_A_RUN
from ..._estimation.spectrum import RESOLUTION, Spectrum
from ..._results.events import Fit
from ..._sampling.sampler import Outcome
from ..._simulators.model import Floats
from ..advice import MAX_FACTOR
from ..outcomes import Aim, Estimate
from ..trail import Trail

MARGIN, NARROWING = 1.2, 0.9  # the paper's safety factors
THETA_BAND, DELTA_BAND = (0.8, 1.2), (0.5, 1.0)  # of θ_d and Δ_d, within which the paper changes nothing
_SECANT_LAG = 0.6  # of the last turn: half of it on a circle, and a little for a bend that tightens
_NO_SLOPE = 1e6  # caps the relative error of θ, so that it stays a number


def vague(fit: Fit) -> bool:
    """Whether θ cannot be told from zero, so that the root means little."""
    return not SIGNIFICANT_IN_A_RUN * fit.delta < np.std(fit.u) * math.sqrt(len(fit.u) - 2)


def first_tau(last: float, before: float) -> float:
    """τ_n = τ_{n−1} + (τ_{n−1} − τ_{n−2})."""
    return max(2 * last - before, last / MAX_FACTOR)


def next_tau(tau: float, slope: float) -> float:
    """τ = τ·θ_d/|θ|, where ``slope`` is |θ|/θ_d."""
    return tau / np.clip(slope, 1 / MAX_FACTOR, MAX_FACTOR)


def next_M(M: int, excess: float) -> float:
    """M = 1.2·M·(Δ/Δ_d)², where ``excess`` is Δ/Δ_d."""
    return M * min(MARGIN * min(excess, MAX_FACTOR) ** 2, MAX_FACTOR)


def narrower_sigma(fit: Fit, excess: float, x_scale: float) -> float:
    """σ = 0.9·σ·Δ_d/Δ, as long as the cloud holds its root and outspans its scatter."""
    return max(NARROWING * fit.sigma / excess, max(MARGIN * abs(fit.root), SIGNIFICANT_IN_A_RUN * fit.delta) / x_scale)


def normal_to(aim: Aim) -> Floats:
    """Return the scaled direction of the cloud."""
    if aim.fixed_p or aim.tangent is None:
        return np.array([0.0, 1.0])
    return np.array([-aim.tangent[1], aim.tangent[0]]) * math.copysign(1, aim.tangent[0])


def towards_root(trail: Trail, fit: Fit, reach: float) -> Floats:
    reach *= trail.scale[1]
    return trail.clip(fit.center + np.clip(fit.root, -reach, reach) * fit.direction)


def estimate(trail: Trail, aim: Aim, fit: Fit, outcome: Outcome, ds: float, status: str) -> Estimate:
    """Return the root of ``fit``; or its middle, uncertain by the step ``ds``, if the status is ``"blind"``."""
    normal, blind, scale = normal_to(aim), status == "blind", trail.scale
    root = 0.0 if blind else fit.root
    y = fit.center + root * fit.direction
    # A cloud that is cut by a limit is one-sided, and its curvature puts a root on that limit just beyond it.
    if abs(y[1] - trail.clip(y)[1]) < fit.sigma * scale[1] / 2:
        y[1] = trail.clip(y)[1]
    spread, scatter = float(np.std(fit.u)) or math.inf, fit.delta / math.sqrt(len(fit.u) - 2)
    se = ds * scale[1] if blind else scatter * math.hypot(1, (root - fit.u.mean()) / spread)

    tangent, turn = np.array([1.0, 0.0]), 0.0
    if aim.tangent is not None:
        tangent = unit((y - (trail.origin if trail.nodes else aim.y - aim.step * aim.tangent * scale)) / scale)
        turn = angle(tangent, aim.tangent)
    # The secant lags behind the tangent, which makes ∂G/∂x uncertain on a tilted line.
    mu_se = abs(fit.theta) * math.hypot(normal[1] * min(scatter / spread, _NO_SLOPE), _SECANT_LAG * turn * normal[0])
    mu, mu_se = np.array([1 + fit.theta * normal[1]]), math.inf if blind else max(mu_se, RESOLUTION)
    spectrum = Spectrum(np.abs(mu), np.array([mu_se]), np.angle(mu), np.ones((1, 1)), fit.tau)
    return Estimate(y, np.abs(se * fit.direction), status, spectrum, tangent * scale, math.inf, outcome, fit)
