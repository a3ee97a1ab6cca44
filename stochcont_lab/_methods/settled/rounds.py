"""The settling phase: rounds with the least lifting that keeps the ensemble on the branch. Coordinates are scaled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._ensembles.ensemble import Outcome
from ..._estimation.geometry import across, length
from ..._estimation.spectrum import CERTAIN
from ..._results.events import Steps
from ..._simulators.model import Floats, States
from ..work import Work
from .averages import (
    EXACT_TOL,
    LEAST_ROUNDS,
    NOISY_TOL,
    Settled,
    correlation_time,
    drifts,
    error_ratio,
    judged,
    mean,
    more_rounds,
    standard_error,
    stayers,
)
from .cloud import Cloud

MAX_ESCAPED = 0.15  # of the replicas; if more leave, those that stay are no fair sample
_FREE_ROUNDS, _BURN_IN = 16, 3 / 8  # at first, and the share that is dropped: six relaxation times
_CORRELATION_TIMES = 20  # must pass, so that a slow mode has had time to show
_NEWTON_STEPS = 25  # with an error of 0.4 a step, these gain ten digits
_OVERSHOOT = 10  # times below tol is where Newton's method stops, since its last step understates the error
_IDENTICAL = 1e-11  # copies that differ by less differ by rounding


def settle_free(work: Work, cloud: Cloud, root: Floats, tangent: Floats, n: int) -> Steps[Settled | None]:
    """Let ``n`` replicas run at fixed p with no lifting. Return None if they do not stay."""
    tau, tol, scale = work.knobs.tau, work.tol(NOISY_TOL), work.scale
    p = float(work.clip(root * scale)[0])
    # Random lifting gives x a kick as it heals, which could throw replicas out of a small basin.
    kicked = not work.settings.lifting and not cloud.collapsed
    start = np.tile((cloud.lifting_for(root) if kicked else root) * scale, (n, 1))
    outcome = yield from work.lift("settling", start, [0] + [tau] * _FREE_ROUNDS, cloud.outcome.states)
    series, least_burn = outcome.x / scale[1:], 0
    while True:
        stayed, rounds = stayers(series, cloud.surface.noise, work.on_limit(outcome.x[-1])), len(series) - 1
        if stayed.mean() < 1 - MAX_ESCAPED:
            return None
        burn = max(least_burn, int(rounds * _BURN_IN))
        x = series[burn:, stayed]
        jacobian = cloud.jacobian.with_pairs(x[:-1].reshape(-1, x.shape[2]), x[1:].reshape(-1, x.shape[2]))
        if jacobian.spectrum.label != "stable":
            return None
        newton = jacobian.newton(np.eye(len(root))[:, 1:])[1:]
        means = x[:-1].mean(axis=0) + (x[-1] - x[0]) @ newton.T / (len(x) - 1)
        estimates = np.column_stack([np.full(len(means), root[0]), means])
        ratio = error_ratio(standard_error(across(estimates, tangent)), tol)
        needed = max(burn + (rounds - burn) * ratio**2, _CORRELATION_TIMES * correlation_time(x, means))
        if drifting := drifts(x[1:], tol):
            least_burn = rounds // 2
        more, status = more_rounds(rounds, needed, drifting)
        if not more:
            break
        outcome = yield from work.go_on(f"settling, round {rounds + 1}", p, outcome.states, [tau] * more)
        series = np.concatenate([series, outcome.x / scale[1:]])
    heirs = np.where(stayed, np.arange(len(stayed)), np.resize(np.flatnonzero(stayed), len(stayed)))
    outcome = Outcome(outcome.x[-1:, heirs], outcome.states[heirs])
    return Settled(mean(estimates), standard_error(estimates), status, jacobian, outcome)


@dataclass(frozen=True)
class _Round:
    """For each replica: where it was after healing, its estimate of the point, and that estimate's bias."""

    healed: Floats
    estimates: Floats
    bias: Floats
    outcome: Outcome


def _held_round(work: Work, cloud: Cloud, lift_at: Floats, n: int, newest: States, name: str) -> Steps[_Round]:
    tau, scale = work.knobs.tau, work.scale
    half = tau // 2 if work.model.integer_tau else tau / 2
    halves = [half, tau - half] if cloud.healing_time and half else [tau]
    outcome = yield from work.lift(name, np.tile(lift_at * scale, (n, 1)), [cloud.healing_time, *halves], newest)
    x, newton = outcome.x / scale[1:], cloud.newton
    healed = np.column_stack([np.full(n, lift_at[0]), x[0]])
    # Healing moves x off the corrector's plane, so each step goes back to the plane as well as to the root.
    off_plane = (healed - cloud.root) - (healed - cloud.root) @ cloud.basis @ cloud.basis.T
    estimates = healed - off_plane + (x[-1] - x[0] - off_plane @ cloud.jacobian.matrix.T) @ newton.T
    # A healed steady state drifts in neither half of τ. If the halves differ, the lifting still shows.
    unequal = (x[2] - x[1]) / halves[1] - (x[1] - x[0]) / half if len(halves) == 2 else 0 * x[0]
    return _Round(healed, estimates, unequal * tau / 2 @ newton.T, outcome)


def settle_held(work: Work, cloud: Cloud, root: Floats, tangent: Floats, n: int, reach: float) -> Steps[Settled]:
    """Lift ``n`` replicas back to the running estimate before every round. Give up beyond ``reach`` of ``root``."""
    tol, structured = work.tol(NOISY_TOL), cloud.healing_time > 0 and work.settings.lifting > 0
    # A structure that is handed on from round to round needs a burn-in of its own.
    goal, least_burn, status = LEAST_ROUNDS * (1 + structured), 0, "unconverged"
    lifted, healed, estimates, bias, newest = [cloud.lifting_for(root)], [], [], [], cloud.outcome.states
    while True:
        last = yield from _held_round(work, cloud, lifted[-1], n, newest, f"settling, round {len(lifted)}")
        healed.append(last.healed.mean(axis=0))
        estimates.append(last.estimates)
        bias.append(last.bias)
        rounds, newest = len(lifted), last.outcome.states
        kept = slice(min(rounds - 1, max(least_burn, rounds // 3 if structured else 1)), None)
        means, start, where = mean(np.array(estimates[kept])), np.mean(lifted[kept], 0), np.mean(healed[kept], 0)
        y = mean(means)
        lifted.append(cloud.lifting_for(y, (start, where)))
        # The error of the Jacobian matters as far as the ensemble was held away from the root.
        shaky = cloud.step_error * np.abs((y - where) @ cloud.basis @ cloud.basis.T)
        se = np.hypot(standard_error(means), shaky)
        if length(y - root) > reach + CERTAIN * length(se):
            return Settled(y, se, "unconverged", cloud.jacobian, last.outcome, astray=True)
        if rounds < goal:
            continue
        ratio = error_ratio(np.hypot(standard_error(across(means, tangent)), across(shaky, tangent)), tol)
        if drifting := drifts(np.array(estimates[kept]), tol.min()):
            least_burn = rounds // 2
        more, status = more_rounds(rounds, kept.start + (rounds - kept.start) * ratio**2, drifting)
        if not more:
            break
        goal = rounds + more
    settled = Settled(y, se, status, cloud.jacobian, last.outcome)
    return judged(settled, np.mean(bias[kept], axis=0), length(where - start), tangent, tol)


def settle_exactly(work: Work, cloud: Cloud, root: Floats, tangent: Floats, n: int) -> Steps[Settled | None]:
    """Iterate Newton's method on one replica. Return None if ``n`` copies of it show that there is noise."""
    tol, lift_at, y, newest = work.tol(EXACT_TOL), root, root, cloud.outcome.states[:1]
    for count in range(_NEWTON_STEPS):
        last = yield from _held_round(work, cloud, lift_at, 1 if count else n, newest, "Newton's method")
        if np.ptp(last.estimates, axis=0).max() > _IDENTICAL:
            return None
        change, y = np.abs(last.estimates[0] - y), last.estimates[0]
        change = np.maximum(change, np.abs((y - last.healed[0]) @ cloud.basis @ cloud.basis.T))
        if (ratio := error_ratio(change, tol)) < 1 / _OVERSHOOT or length(y - root) > 1:
            break
        lift_at, newest = cloud.lifting_for(y, (lift_at, last.healed[0])), last.outcome.states[:1]
    settled = Settled(y, change, "ok" if ratio <= 1 else "unconverged", cloud.jacobian, last.outcome)
    # What is left of Newton's iteration makes the halves of τ differ too.
    bias = last.bias[:1] * (error_ratio(last.bias[0], tol) > max(1.0, _OVERSHOOT * ratio))
    return judged(settled, bias, length(last.healed[0] - lift_at), tangent, tol)
