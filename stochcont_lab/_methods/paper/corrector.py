"""The published corrector: clouds on the orthogonal line, with adaptive τ, M and σ (section II C)."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._estimation.cross_section import fit_line
from ..._results.events import Fit, Steps
from ..._sampling.designs import nodes_on_line
from ..._sampling.sampler import Outcome
from ..._simulators.model import Floats
from ..advice import MAX_FACTOR
from ..fits import make_fit
from ..outcomes import Aim, Estimate, Miss
from ..work import Work
from . import rules
from .rules import DELTA_BAND, MARGIN, NARROWING, THETA_BAND, vague

MAX_CLOUDS, MAX_CLOUDS_AT_START = 12, 36  # for one prediction, and for the start, which is a rough guess
C3R_REPEATS = 3  # as in the paper
DEFAULT_TOL = 0.004  # Δ_d in scaled coordinates: a tenth of the default step
_FIRST_MOVE = 0.2  # of the scale, towards a root that the start's cloud does not hold; a line says little further off
_VAGUE_EXCESS = 1.5  # is taken for Δ/Δ_d at least, while the slope is lost in noise, so that M grows


def correct(work: Work, aim: Aim) -> Steps[Estimate | Miss]:
    """Find the root of G̃ on the line through the prediction."""
    if len(work.nodes) >= 2 and work.knobs.tau == (last := work.nodes[-1].point.tau):
        guess = rules.first_tau(last, work.nodes[-2].point.tau)
        yield from work.adjust("tau", guess, "extrapolated from the last two points")
    if aim.tangent is None and not aim.y[1] and work.settings.scale is None:
        yield from _find_scale(work, aim)
    center, outliers = aim.y, []
    for _ in range(MAX_CLOUDS_AT_START if aim.tangent is None else MAX_CLOUDS):
        work.listen(center[0])
        fit, outcome = yield from _cloud(work, aim, center)
        yield fit
        root, excess = abs(fit.root) / work.scale[1], float(fit.delta / work.scale[1] / work.tol(DEFAULT_TOL)[0])
        inside, near = root <= fit.sigma and not vague(fit), fit.sigma < root < work.knobs.ds / MARGIN
        if not inside and aim.tangent is None:
            center = rules.towards_root(work.trail, fit, max(_FIRST_MOVE, 2 * fit.sigma))
        elif near and (yield from work.adjust("sigma", MARGIN * root, "the root lay outside the cloud")):
            continue
        elif root > fit.sigma and len(work.nodes) < 2 and not vague(fit):
            # Without a secant the first step is flat, and on a steep branch no shorter one would do better.
            center = rules.towards_root(work.trail, fit, 2 * work.knobs.ds)
            continue
        if (yield from _adapt(work, fit, excess, inside)):
            continue
        if inside:
            # With M in the user's hands and no tol, there is no Δ_d to miss.
            precise = excess <= 1 or (work.settings.tol is None and "M" not in work.settings.adapt)
            return rules.estimate(work.trail, aim, fit, outcome, work.knobs.ds, "ok" if precise else "unconverged")
        if aim.tangent is not None:
            # C³R: a root outside the cloud may be an outlier, so measure again before believing it.
            outliers.append(fit)
            if "sigma" in work.settings.adapt or len(outliers) > C3R_REPEATS:
                fit = sorted(outliers, key=lambda repeat: abs(repeat.root))[len(outliers) // 2]
                break
    root, point = (
        abs(fit.root) / work.scale[1],
        partial(rules.estimate, work.trail, aim, fit, outcome, work.knobs.ds),
    )
    if vague(fit) and aim.tangent is not None:
        return Miss("the cloud has no clear slope", point("blind"), flat=True)
    if root <= fit.sigma:
        return point("unconverged")
    if aim.tangent is None:
        return Miss("no cloud held a root")
    if root <= work.knobs.ds and "sigma" not in work.settings.adapt:
        return point("extrapolated")
    return Miss("the root lies outside the widest cloud", point("blind"))


def _find_scale(work: Work, aim: Aim) -> Steps[None]:
    """A guess of 0 gives no scale. Widen the assumed one until lifting can tell the halves of a cloud apart."""
    for _ in range(MAX_CLOUDS):
        offsets = np.outer([-1 / 2, 0, 1 / 2], [0, work.knobs.sigma * work.scale[1]])
        outcome = yield from work.lift("looking at a microstate", aim.y + offsets, [0])
        if np.ptp(outcome.x) or work.scale[1] >= work.high[1] - work.low[1]:
            return
        work.scale = work.scale * [1, MAX_FACTOR]


def _cloud(work: Work, aim: Aim, center: Floats) -> Steps[tuple[Fit, Outcome]]:
    normal, n_fit = rules.normal_to(aim), work.settings.n_fit
    direction = normal * work.scale / work.scale[1]
    u = nodes_on_line(center, direction, work.knobs.sigma * work.scale[1], n_fit, work.low, work.high)
    y = center + np.repeat(u, work.knobs.M)[:, None] * direction
    outcome = yield from work.lift("measuring a cloud", y, [work.knobs.tau])
    g = (outcome.x[0, :, 0] - y[:, 1]).reshape(n_fit, -1).mean(axis=1)
    # G vanishes along the branch, so the slope across it gives ∂G/∂x = θ·n_x.
    return make_fit(u, g, work.knobs, center, direction, abs(1 + fit_line(u, g)[0] * normal[1])), outcome


def _adapt(work: Work, fit: Fit, excess: float, inside: bool) -> Steps[bool]:
    """Adapt τ, else M, else σ, and return whether any moved. ``excess`` is Δ/Δ_d."""
    slope, scatter = abs(fit.theta) / work.settings.theta_target, f"Δ was {fit.delta:.2g}"
    tau = fit.tau if THETA_BAND[0] < slope < THETA_BAND[1] else rules.next_tau(fit.tau, slope)
    if tau != fit.tau and (yield from work.adjust("tau", tau, f"|θ| was {abs(fit.theta):.2g}")):
        # M goes along with τ only where θ is too noisy to steer by.
        if vague(fit) and excess * slope >= 1:
            yield from work.adjust("M", rules.next_M(fit.M, excess * slope), scatter)
        return True
    felt = max(excess, _VAGUE_EXCESS) if vague(fit) else excess
    if not DELTA_BAND[0] < felt < DELTA_BAND[1] and (yield from work.adjust("M", rules.next_M(fit.M, felt), scatter)):
        return True
    if inside and excess > 1 and (sigma := rules.narrower_sigma(fit, excess, work.scale[1])) < NARROWING * fit.sigma:
        return (yield from work.adjust("sigma", sigma, f"Δ stayed at {fit.delta:.2g}"))
    return False
