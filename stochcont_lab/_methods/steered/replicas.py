"""The running replicas of the steered method, with all that they have shown since their interval last changed."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from ..._estimation.control import DITHER_MEMORY
from ..._results.events import Steps
from ..._sampling.feedback import Feedback
from ..._sampling.sampler import BlowUp, Outcome, ancestors
from ..._simulators.copying import available, offspring
from ..._simulators.model import Floats, ModelError, States
from ..node import Node
from ..work import Work

GLIDE = 6  # intervals in which the target moves on, since a jump would give p a violent kick
SETTLING = 6  # intervals, or over three relaxation times, in which x catches up
_PAST = 800  # the most intervals, of all replicas together, that are kept for the next point's fit
_RUNAWAY = 0.8  # of the scale of x, beyond the noise: many steps, so that only a runaway gets there
_NOISE = 6  # standard deviations of x, which noise hardly ever exceeds
_RECENT = 6  # intervals, after which a chance excursion would be over
_DITHER_LIMIT = 1.7  # standard deviations; wider swings would add little information, and might tip the state


class Replicas:
    """Replicas under the feedback, interval and dither that ``work`` has at the moment.

    Attributes
    ----------
    history
        Their series in the model's units, of shape ``(intervals, replicas, 1 + d)``.
    recorded
        The model's records in the same layout, or NaN where they were not read.
    target
        The ``(p, x_0, ...)`` at which they were last held.
    elapsed
        The time for which each has run.
    """

    def __init__(self, work: Work, states: States, history: Floats, target: Floats) -> None:
        self._work, self._tau = work, work.knobs.tau
        self.states, self.history, self.target = states, history, target
        self._since_move, self.elapsed = len(history), 0.0
        self.recorded = np.full((*history.shape[:2], len(work.model.record_names)), np.nan)

    @classmethod
    def resume(cls, work: Work, states: States, target: Floats, past: Floats | None = None) -> Steps[Replicas]:
        """Go on from copies of ``states``, which were held at ``target`` and may have shown the series ``past``."""
        parents = available(states, ancestors(work.replicas, len(states)))
        now = yield from work.go_on("copying the last states", target[0], offspring(states, parents), [0])
        replicas = cls(work, now.states, np.insert(now.x, 0, target[0], axis=2), target)
        # States that cannot be copied may have been elsewhere since.
        if past is None or not past.shape[1] == len(states) == len(parents):
            return replicas
        if np.all(np.abs(now.x[0] - past[-1, :, 1:]) < _NOISE * replicas.spread):
            return cls(work, now.states, past, target)
        return replicas

    def __len__(self) -> int:
        return len(self.states)

    @property
    def series(self) -> Floats:
        """`history` in scaled coordinates."""
        return self.history / self._work.scale

    @property
    def past(self) -> Floats:
        """What they have shown since they last moved, which is worth carrying to the next point."""
        return self.history[-min(self._since_move, self.intervals(_PAST)) :].copy()

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.history[-1:, :, 1:], self.states)

    @property
    def spread(self) -> Floats:
        return np.array(self._work.memory.spread or np.full(len(self.target) - 1, np.inf))

    def intervals(self, calls: float) -> int:
        """Return the intervals in which the replicas together make so many ``calls``."""
        return math.ceil(calls / len(self))

    def spare(self) -> Replicas:
        """Return copies, to fall back on if these are lost. States that cannot be copied are shared."""
        return Replicas(self._work, offspring(self.states, np.arange(len(self))), self.past, self.target)

    def shares_states(self, other: Replicas) -> bool:
        """Whether these and ``other`` are the same simulators, which could not be copied."""
        return self.states.dtype == object and self.states[0] is other.states[0]

    def forget(self) -> None:
        """Start the history anew."""
        self.history, self.recorded, self._tau = self.history[-1:], self.recorded[-1:], self._work.knobs.tau

    def follow_knobs(self) -> bool:
        """Take up a new τ or M, which voids the history, and return whether there was one."""
        parents = available(self.states, ancestors(self._work.replicas, len(self)))
        if resized := len(parents) != len(self):
            self.select(parents)
        if changed := resized or self._work.knobs.tau != self._tau:
            self.forget()
        return changed

    def select(self, parents: NDArray[np.intp]) -> None:
        """Put copies of the replicas ``parents`` in the place of all."""
        self.states = offspring(self.states, parents)
        self.history, self.recorded = self.history[:, parents], self.recorded[:, parents]

    def move(self, activity: str, target: Floats) -> Steps[Floats]:
        """Glide to a new ``target`` and settle there. Return the new rows of `history`."""
        behind = np.maximum(1 - np.arange(1, GLIDE + SETTLING + 1) / GLIDE, 0)[:, np.newaxis]
        way, self.target, self._since_move = self.target - target, target, 0
        offsets = behind * (way[0] + np.sum(self._gain * way)) + self._dither(len(behind))
        return (yield from self._run(activity, offsets, False, None, np.abs(way[1:])))

    def hold(self, activity: str, intervals: int, record: bool = False) -> Steps[Floats]:
        """Run under feedback and dither. Return the new rows of `history`."""
        return (yield from self._run(activity, self._dither(intervals), record))

    def release(self, activity: str, intervals: int, catch_at: Floats, record: bool = False) -> Steps[Floats]:
        """Run at the target's p, and catch any replica that gets ``catch_at`` from its x. Return the new rows."""
        return (yield from self._run(activity, np.zeros((intervals, len(self))), record, catch_at))

    def lead(self, activity: str, node: Node, target: Floats | None = None) -> Steps[bool]:
        """Move to ``node``, or to a ``target`` near it, with the interval and the feedback that held it.

        Replicas that are lost on the way are replaced by copies of the others. Returns whether any arrived.
        """
        work = self._work
        work.knobs = replace(work.knobs, tau=node.knobs.tau, sigma=node.knobs.sigma)
        work.remember(**{name: getattr(node.memory, name) for name in ("gain", "spread", "shift")})
        self.follow_knobs()
        return self.replace_lost((yield from self.move(activity, node.y if target is None else target)))

    def replace_lost(self, rows: Floats) -> bool:
        """Replace those that end ``rows`` far from the target by copies of the others. Return whether all are held."""
        held = self.are_held(rows)
        if held.any() and not held.all():
            try:
                self.select(np.resize(np.flatnonzero(held), len(self)))
            except ModelError:
                return False
        return bool(held.any())

    def are_held(self, rows: Floats) -> NDArray[np.bool_]:
        """Tell which replicas end ``rows`` near the target."""
        reach = 2 * self._work.settings.ds * self._work.scale[1:] + _NOISE / 2 * self.spread
        away = np.abs(rows[-_RECENT:, :, 1:] - self.target[1:])
        return np.all(away.min(axis=0) < reach, axis=1)

    @property
    def _gain(self) -> Floats:
        return np.reshape(self._work.memory.gain or 0 * self.target, (-1, len(self.target)))

    def _dither(self, intervals: int) -> Floats:
        white = self._work.sampler.rng().standard_normal((intervals, len(self)))
        white[1:] *= math.sqrt(1 - DITHER_MEMORY**2)
        smooth = np.clip(lfilter([1.0], [1, -DITHER_MEMORY], white, axis=0), -_DITHER_LIMIT, _DITHER_LIMIT)
        return self._work.knobs.sigma * self._work.scale[0] * smooth

    def _run(
        self, activity: str, offsets: Floats, record: bool, catch_at: Floats | None = None, way: Floats | float = 0.0
    ) -> Steps[Floats]:
        work, (intervals, replicas), names = self._work, offsets.shape, len(self._work.model.record_names)
        halt_at = _RUNAWAY * work.scale[1:] + _NOISE * self.spread + way
        # A law through the target itself would let the replicas slide along the branch.
        shift = np.array(work.memory.shift or 0.0) * (catch_at is None)
        law = Feedback(self.target + shift, self._gain, work.settings.bounds, halt_at, catch_at)
        sample = yield from work.sampler.under_feedback(
            activity, self.states, self.history, law, offsets, self._tau, names * record
        )
        self.states, self.history = sample.states, np.concatenate([self.history, sample.series])
        self._since_move, self.elapsed = self._since_move + intervals, self.elapsed + intervals * self._tau
        recorded = sample.recorded if record else np.full((intervals, replicas, names), np.nan)
        self.recorded = np.concatenate([self.recorded, recorded])
        if not np.isfinite(sample.series[-1]).all():
            self._require_runaway(self.history[-intervals - 1 :], halt_at)
        return sample.series

    def _require_runaway(self, rows: Floats, halt_at: Floats) -> None:
        """Report a NaN that came out of the blue, and not at the end of a runaway, as a blow-up."""
        calm = np.all(np.abs(rows[:-1, :, 1:] - self.target[1:]) < halt_at / 2, axis=2)
        if (sudden := calm & ~np.isfinite(rows[1:, :, 1:]).all(axis=2) & np.isfinite(rows[1:, :, 0])).any():
            raise BlowUp.at(self._work.model._shown(rows[1:, :, 0][sudden][0]), self._tau)
