"""Run replicas side by side while their p is set anew, at short intervals, from what they show."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .._ensembles.ensemble import Ensembles, joined
from .._results.events import Steps
from .._simulators.model import Floats, Model, ModelError, States
from .._simulators.records import checked_records

_SLICE_SECONDS = 0.02  # of work at one go; the caller decides on pauses between these


@dataclass(frozen=True)
class Feedback:
    """The law p = target[0] − Σ gain · (earlier (p, x) − target) + offset, cut to ``bounds``.

    Attributes
    ----------
    target
        ``(p, x_0, ...)``.
    gain
        Of shape ``(lags, 1 + d)``, the latest interval last.
    halt_at
        How far each component of x may get from the target. Beyond, its block is halted before the simulator blows up.
    catch_at
        If given, the replicas are released: each runs at ``target[0]`` until a component of its x is this far from
        the target, and only then comes under the law.
    """

    target: Floats
    gain: Floats
    bounds: tuple[float, float]
    halt_at: Floats
    catch_at: Floats | None = None


@dataclass(frozen=True)
class Sample:
    """What replicas did under feedback.

    Attributes
    ----------
    series
        Of shape ``(intervals, replicas, 1 + d)``: the p of each interval, and x at its end. It is NaN after a halt.
    recorded
        The model's records after each interval, if they were asked for, in the same layout.
    """

    series: Floats
    recorded: Floats
    states: States


def under_feedback(
    ensembles: Ensembles,
    activity: str,
    states: States,
    past: Floats,
    law: Feedback,
    offsets: Floats,
    tau: float,
    records: int = 0,
) -> Steps[Sample]:
    """Evolve ``states``, which are used up, by ``tau`` for each row of ``offsets``, which has a column for each.

    ``past`` is their series so far, and ``records`` the number of the model's records, if they are to be read.
    """
    blocks = ensembles.blocks(len(states))
    groups = [blocks] if ensembles.serial else [[block] for block in blocks]
    jobs = [_Job.of(group, states, past, law, offsets, tau, ensembles.shape, records) for group in groups]
    yield from ensembles.run_jobs(activity, jobs)
    # In one layout however it was grouped, since that decides the order in which sums are rounded.
    series = np.concatenate([job.history[:, len(law.gain) :] for job in jobs]).swapaxes(0, 1)
    recorded = np.concatenate([job.recorded for job in jobs], axis=1)
    return Sample(np.ascontiguousarray(series), recorded, joined([block for job in jobs for block in job.states]))


@dataclass
class _Job:
    """The work on several blocks, which share the cost of the feedback's arithmetic.

    Each block has its own random stream and its own rows, so the numbers do not depend on how blocks are grouped.

    Attributes
    ----------
    rows, states, rngs
        For each block: its replicas within the job, their states, and its stream.
    history
        The series, of shape ``(replicas, lags + intervals, 1 + d)``.
    plan
        For each interval and replica, the part of p that does not depend on the history.
    released
        Which replicas have yet to be caught.
    running, waiting
        The blocks that are not halted, and those that have yet to do the present interval.
    """

    rows: list[slice]
    states: list[States]
    rngs: list[np.random.Generator]
    history: Floats
    recorded: Floats
    plan: Floats
    released: NDArray[np.bool_]
    law: Feedback
    tau: float
    shape: tuple[int, ...]
    running: list[int]
    waiting: list[int] = field(default_factory=list)
    done: int = 0
    calls: int = 0
    simulated: float = 0.0

    @classmethod
    def of(
        cls,
        blocks: Sequence[tuple[tuple[int, ...], slice]],
        states: States,
        past: Floats,
        law: Feedback,
        offsets: Floats,
        tau: float,
        shape: tuple[int, ...],
        records: int,
    ) -> _Job:
        """Make the job for consecutive ``blocks`` of an ensemble, each a key and a slice."""
        own, lags = slice(blocks[0][1].start, blocks[-1][1].stop), len(law.gain)
        plan = law.target[0] + np.sum(law.gain * law.target) + offsets[:, own]
        history = np.full((plan.shape[1], lags + len(plan), len(law.target)), np.nan)
        history[:, :lags] = past[np.maximum(np.arange(-lags, 0), -len(past)), own].swapaxes(0, 1)
        return cls(
            rows=[slice(b.start - own.start, b.stop - own.start) for _, b in blocks],
            states=[states[b] for _, b in blocks],
            rngs=[np.random.default_rng(key) for key, _ in blocks],
            history=history,
            recorded=np.full((*plan.shape, records), np.nan),
            plan=plan,
            released=np.full(plan.shape[1], law.catch_at is not None),
            law=law,
            tau=tau,
            shape=shape,
            running=list(range(len(blocks))),
        )

    @property
    def finished(self) -> bool:
        return self.done == len(self.plan) or not self.running

    @property
    def fraction(self) -> float:
        return self.done / len(self.plan)

    @property
    def blocks(self) -> Sequence[States]:
        return self.states

    def planned_calls(self, model: Model) -> int:
        return self.plan.size * model._calls(None, self.tau, feedback=True)

    def advance(self, model: Model) -> None:
        """Work on for a moment."""
        deadline, law = time.monotonic() + _SLICE_SECONDS, self.law
        (lags, width), gain, (low, high) = law.gain.shape, law.gain.ravel(), law.bounds
        windows = self.history.reshape(len(self.history), -1)
        while not self.finished:
            n = self.done
            now = self.history[:, lags + n]
            if not self.waiting:
                wanted = self.plan[n] - np.vecdot(windows[:, n * width : (n + lags) * width], gain)
                wanted[self.released] = law.target[0]
                np.fmin(np.fmax(wanted, low), high, out=now[:, 0])
                self.waiting = self.running[::-1]
            while self.waiting:
                self._interval(model, self.waiting.pop(), now)
                if self.waiting and time.monotonic() > deadline:
                    return
            self.done += 1
            distance = np.abs(now[:, 1:] - law.target[1:])
            if law.catch_at is not None:
                self.released &= (distance < law.catch_at).all(axis=1)
            if not (near := distance <= law.halt_at).all():
                self.running = [b for b in self.running if near[self.rows[b]].all()]
            if time.monotonic() > deadline:
                return

    def _interval(self, model: Model, b: int, now: Floats) -> None:
        """Take the block ``b`` through one interval, and write its x into the row ``now``."""
        rows = self.rows[b]
        p = now[rows, 0].copy()
        self.calls += len(p) * model._calls(p, self.tau, feedback=True)
        self.simulated += len(p) * self.tau
        try:
            self.states[b], now[rows, slice(1, None) if self.shape else 1] = model._interval(
                self.states[b], p, self.tau, self.rngs[b]
            )
        except ModelError:
            raise
        except Exception as error:
            where = f"near p={model._shown(p[0]):.6g}"
            raise ModelError(f"the model's evolve or restrict raised {error!r} {where}") from error
        if self.recorded.size and np.isfinite(now[rows]).all():
            self.recorded[self.done, rows] = checked_records(model, self.states[b])
