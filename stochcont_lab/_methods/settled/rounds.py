"""Rounds at the root of a cloud, with the least lifting that keeps the replicas there. Coordinates are scaled.

Every round gives each replica an estimate of the point, one Newton step from where it is. Their mean is the point.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..._estimation.geometry import across, error_ratio, length
from ..._estimation.jacobian import Jacobian
from ..._estimation.significance import SIGNIFICANT, SIGNIFICANT_IN_A_RUN, soft_threshold
from ..._estimation.timeseries import correlation_time, has_moved, is_drifting, mean_with_error, stayers
from ..._results.events import Steps
from ..._sampling.sampler import Outcome, copies
from ..._simulators.model import Floats, States
from ..corrector import SampleSize
from ..work import Work
from .cloud import Cloud

NOISY_TOL = 2e-3  # about a pixel of the diagram
EXACT_TOL = 1e-6  # without noise; few simulators are themselves more exact
LEAST_ROUNDS = 6  # the fewest in which a drift can show
MAX_ROUNDS = 250  # ten times the usual number; beyond it a flag serves better than a wait
_FUTILE, _LEAST_STEP = 1.5 * MAX_ROUNDS, 1 / 8  # as in `SampleSize`; many replicas tell well how many rounds are needed
MAX_ESCAPED = 0.15  # of the replicas; if more leave, those that stay are no fair sample
_FREE_ROUNDS, _BURN_IN = 16, 3 / 8  # at first, and the share that is dropped: six relaxation times
_CORRELATION_TIMES = 16  # must pass, so that the burn-in outlasts the slowest mode that shows
_LONG_RUN = 128  # rounds, for which a few replicas go on in case a far slower mode is hidden
_HARMLESS_DRIFT = 1e-3  # of tol
_UNHEALED = 0.05  # of tol: a bias that is worth a longer healing
_NEWTON_STEPS = 25  # with an error of 0.4 a step, these gain ten digits
_OVERSHOOT = 10  # times below tol is where Newton's method stops, since its last step understates the error
_IDENTICAL = 1e-11  # copies that differ by less differ by rounding


@dataclass(frozen=True)
class Settled:
    """The point ``y`` with its standard errors, and the final ensemble. If ``unhealed``, the lifting still shows."""

    y: Floats
    se: Floats
    status: str
    jacobian: Jacobian
    outcome: Outcome
    unhealed: bool = False


class Rounds(ABC):
    """``n`` replicas that begin at the ``root`` of a ``cloud``, where the branch has this ``tangent``.

    Attributes
    ----------
    least
        The number of rounds to begin with.
    """

    least: int

    def __init__(self, work: Work, cloud: Cloud, root: Floats, tangent: Floats, n: int) -> None:
        self._work, self._cloud, self._root, self._tangent, self._n = work, cloud, root, tangent, n
        self._tol, self._least_burn_in = work.tol(NOISY_TOL), 0

    @abstractmethod
    def run(self, total: int) -> Steps[SampleSize | None]:
        """Go on to ``total`` rounds, and say how many are needed; or return None if the replicas have left."""

    @abstractmethod
    def result(self, status: str) -> Steps[Settled]:
        """Return the point. Its ``status`` is that which its error alone would give it."""

    def _size(self, rounds: int, estimates: Floats, watched: Floats, bias: Floats | float = 0.0) -> SampleSize:
        """Say how many rounds ``tol`` takes, from the last ``estimates``, and whether the series ``watched`` drifts."""
        ratio = error_ratio(np.hypot(mean_with_error(across(estimates, self._tangent))[1], bias), self._tol)
        if drifting := bool(is_drifting(watched, _HARMLESS_DRIFT * self._tol.min()).any()):
            self._least_burn_in = rounds // 2
        return SampleSize(rounds, rounds + len(estimates) * (ratio**2 - 1), MAX_ROUNDS, drifting, _FUTILE, _LEAST_STEP)


class FreeRounds(Rounds):
    """Plain simulation at fixed p, with no lifting after the first."""

    least = _FREE_ROUNDS
    _series: Floats | None = None

    def run(self, total: int) -> Steps[SampleSize | None]:
        work, cloud, scale, tau = self._work, self._cloud, self._work.scale, self._work.knobs.tau
        if self._series is None:
            # Random lifting gives x a kick as it heals, which could throw replicas out of a small basin.
            kicked = not work.settings.lifting and not cloud.collapsed
            start = np.tile((cloud.lifting_for(self._root) if kicked else self._root) * scale, (self._n, 1))
            self._last = yield from work.lift("settling", start, [0] + [tau] * total, cloud.outcome.states)
            self._series = self._last.x / scale[1:]
        else:
            activity, times = f"settling, round {len(self._series)}", [tau] * (total + 1 - len(self._series))
            self._last = yield from work.go_on(activity, self._p, self._last.states, times)
            self._series = np.concatenate([self._series, self._last.x / scale[1:]])
        self._stayed = stayers(self._series, cloud.map.noise, work.on_limit(self._last.x[-1]))
        if self._stayed.mean() < 1 - MAX_ESCAPED:
            return None
        x = self._series[max(self._least_burn_in, int(total * _BURN_IN)) :, self._stayed]
        self._jacobian = cloud.jacobian.with_pairs(x[:-1].reshape(-1, x.shape[2]), x[1:].reshape(-1, x.shape[2]))
        if self._jacobian.spectrum.label != "stable":
            return None
        self._estimates = self._newton_steps(x)
        size = self._size(total, self._estimates, x[1:])
        return replace(size, needed=max(size.needed, _CORRELATION_TIMES * correlation_time(x[1:]).max()))

    def result(self, status: str) -> Steps[Settled]:
        stayed = self._stayed
        heirs = np.where(stayed, np.arange(len(stayed)), np.resize(np.flatnonzero(stayed), len(stayed)))
        outcome = Outcome(self._last.x[-1:, heirs], self._last.states[heirs])
        if status == "ok" and (yield from self._moves_on(outcome.states)):
            status = "contradicted"
        return Settled(*mean_with_error(self._estimates), status, self._jacobian, outcome)

    def _moves_on(self, states: States) -> Steps[bool]:
        """Let one block of copies run on, and test whether they end elsewhere.

        A structure that is doomed may change so slowly that x seems at rest in many short runs, but not in a long one.
        A block costs the same however few replicas it holds. So if blocks are large, there is no such run.
        """
        assert self._series is not None
        work, n = self._work, min(max(self._work.model.block, 2), len(states))
        rounds = min(max(_FREE_ROUNDS * len(states) // 2, 2 * _LONG_RUN) // n, _LONG_RUN)
        if rounds < 2 * len(self._series) or work.sampler.ensembles.paired:
            return False
        activity, times = "checking the point by a longer simulation", [work.knobs.tau] * rounds
        x = (yield from work.go_on(activity, self._p, copies(states, n), times)).x
        y = self._estimates.mean(axis=(0, 1))
        # Noise alone takes a replica out of a shallow well, and that says nothing against the point.
        spread = np.maximum(self._series[-LEAST_ROUNDS:, self._stayed].std(axis=(0, 1)), self._cloud.map.noise)
        stayed = stayers(x / work.scale[1:], spread, work.on_limit(x[-1]), y[1:])
        if not stayed.any():
            return True
        late = self._newton_steps(x[rounds // 2 - 1 :, stayed] / work.scale[1:])
        return bool(has_moved(self._estimates[:, :, 1:], late[:, :, 1:], self._tol).any())

    @property
    def _p(self) -> float:
        return float(self._work.clip(self._root * self._work.scale)[0])

    def _newton_steps(self, x: Floats) -> Floats:
        """Return the estimates of ``(p, x_0, ...)`` from each round of the series ``x``."""
        newton = self._jacobian.newton(np.eye(len(self._root))[:, 1:])[1:]
        return np.insert(x[:-1] + np.diff(x, axis=0) @ newton.T, 0, self._root[0], axis=2)


@dataclass(frozen=True)
class _Round:
    """For each replica: where it was after healing, its estimate of the point, and that estimate's bias.

    ``scatter`` is the noise of one replica over τ, in the noisiest component.
    """

    healed: Floats
    estimates: Floats
    bias: Floats
    outcome: Outcome
    scatter: float


def _held_round(work: Work, cloud: Cloud, lift_at: Floats, n: int, newest: States, name: str) -> Steps[_Round]:
    tau, scale = work.knobs.tau, work.scale
    half = tau // 2 if work.model.integer_tau else tau / 2
    halves = [half, tau - half] if cloud.healing_time and half else [tau]
    lifted, times = np.tile(lift_at * scale, (n, 1)), [cloud.healing_time, *halves]
    outcome = yield from work.lift(name, lifted, times, newest, controlled=True)
    x, newton = outcome.x / scale[1:], cloud.newton
    healed = np.column_stack([np.full(n, lift_at[0]), x[0]])
    # Healing moves x off the corrector's plane, so each step goes back to the plane as well as to the root.
    off_plane = (healed - cloud.root) - (healed - cloud.root) @ cloud.basis @ cloud.basis.T
    change = x[-1] - x[0] - outcome.known_noise / scale[1:] * cloud.map.controlled
    estimates = healed - off_plane + (change - off_plane @ cloud.jacobian.matrix.T) @ newton.T
    # A healed steady state drifts in neither half of τ. If the halves differ, the lifting still shows.
    unequal = (x[2] - x[1]) / halves[1] - (x[1] - x[0]) / half if len(halves) == 2 else 0 * x[0]
    return _Round(healed, estimates, unequal * tau / 2 @ newton.T, outcome, float((x[-1] - x[0]).std(axis=0).max()))


class HeldRounds(Rounds):
    """The replicas are lifted back to the running estimate before every round, until that is beyond ``reach``.

    Attributes
    ----------
    y, se
        The running estimate and its standard errors.
    scatter
        The noise of one replica over τ, in the last round.
    """

    def __init__(self, work: Work, cloud: Cloud, root: Floats, tangent: Floats, n: int, reach: float) -> None:
        super().__init__(work, cloud, root, tangent, n)
        # A structure that is handed on from round to round needs a burn-in of its own.
        self._structured = cloud.healing_time > 0 and work.settings.lifting > 0
        self.least, self._reach = LEAST_ROUNDS * (1 + self._structured), reach
        self._lifted, self._last = [cloud.lifting_for(root)], cloud.outcome
        self._rounds: list[tuple[Floats, Floats, Floats]] = []

    def run(self, total: int) -> Steps[SampleSize | None]:
        cloud = self._cloud
        while (rounds := len(self._lifted)) <= total:
            activity = f"settling, round {rounds}"
            last = yield from _held_round(self._work, cloud, self._lifted[-1], self._n, self._last.states, activity)
            self.scatter = last.scatter
            self._rounds.append((last.healed.mean(axis=0), last.estimates, last.bias))
            burn_in = min(rounds - 1, max(self._least_burn_in, rounds // 3 if self._structured else 1))
            healed, estimates, self._bias = map(np.array, zip(*self._rounds[burn_in:], strict=True))
            lifted, healed = np.mean(self._lifted[burn_in:], axis=0), healed.mean(axis=0)
            self.y, se = mean_with_error(estimates)
            # The error of the Jacobian matters as far as the ensemble was held away from the root.
            misplaced = cloud.step_error * np.abs((self.y - healed) @ cloud.basis @ cloud.basis.T)
            self.se, self._kick, self._last = np.hypot(se, misplaced), length(healed - lifted), last.outcome
            if length(self.y - self._root) > self._reach + SIGNIFICANT_IN_A_RUN * length(self.se):
                return None
            self._lifted.append(cloud.lifting_for(self.y, (lifted, healed)))
        return self._size(total, estimates, estimates, across(misplaced, self._tangent))

    def result(self, status: str) -> Steps[Settled]:
        yield from ()
        settled = Settled(self.y, self.se, status, self._cloud.jacobian, self._last)
        return judged(settled, self._bias, self._kick, self._tangent, self._tol)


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
    bias = last.bias[np.newaxis, :1] * (error_ratio(last.bias[0], tol) > max(1.0, _OVERSHOOT * ratio))
    return judged(settled, bias, length(last.healed[0] - lift_at), tangent, tol)


def judged(settled: Settled, bias: Floats, kick: float, tangent: Floats, tol: Floats) -> Settled:
    """Flag the point if the ``bias`` of its estimates, a series like them, surely exceeds ``tol``.

    Noise on a curved G causes such a bias too. It is put down to the lifting only if healing gave x a larger ``kick``.
    """
    mean, se = mean_with_error(across(bias, tangent))
    excess = error_ratio(soft_threshold(mean, se), tol)
    unhealed = excess > _UNHEALED and kick > length(mean) + SIGNIFICANT * length(settled.se)
    return replace(settled, status="biased" if excess > 1 else settled.status, unhealed=unhealed)
