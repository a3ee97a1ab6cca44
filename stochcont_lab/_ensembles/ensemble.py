"""The lift, evolve, restrict map over an ensemble."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._results.cost import Cost
from .._results.events import Progress, Steps
from .._simulators.model import Floats, Model, ModelError, States
from .dispatch import Dispatcher
from .jobs import Job
from .meter import Meter, OutOfBudget

SURVEY_KEY = (2**32 - 1, 0)  # takes the place of a point's number in the keys of the survey's random streams


@dataclass(frozen=True)
class Outcome:
    """What became of ``n`` replicas: ``x`` after each leg, of shape ``(legs, n, d)``, and their final states.

    The ``control``, if it was asked for, is a control variate for the last x. It is 0 if the model has none.
    """

    x: Floats
    states: States
    control: Floats | None = None

    @property
    def known_noise(self) -> Floats:
        """The part of the last x that is known to have the mean zero."""
        return np.zeros_like(self.x[-1]) if self.control is None else self.control


def ancestors(n: int, available: int) -> Any:
    """Say which of ``available`` earlier replicas each of ``n`` descends from, keeping their order."""
    return np.arange(n) * available // n


def key_of(seed: int | None) -> tuple[int, ...]:
    """Return the start of every stream's key. Its length is fixed, so that no two seeds share a stream."""
    return tuple(np.random.SeedSequence(seed).generate_state(4).tolist())


def first_key(key: tuple[int, ...]) -> tuple[int, ...]:
    """Return the key of the first block of the first ensemble that `Ensembles` makes from ``key``."""
    return (*key, 1, 1)


class Ensembles:
    """Runs ensembles one after another, each with random streams of its own that derive from ``key``.

    Their calls are charged to ``meter``.

    Attributes
    ----------
    paired
        Whether each replica is a pair of states of which only one is handed out, so that a copy cannot run on.
    """

    paired = False

    def __init__(
        self, dispatcher: Dispatcher, key: tuple[int, ...], shape: tuple[int, ...], meter: Meter | None = None
    ) -> None:
        self.meter = meter or Meter()
        self._dispatcher, self._key, self.shape = dispatcher, key, shape
        self._count = 0

    @property
    def serial(self) -> bool:
        """Whether all jobs run on the calling thread."""
        return self._dispatcher.serial

    def rng(self) -> np.random.Generator:
        """Return a stream for the engine's own use."""
        return np.random.default_rng((*self._next_key(), 0))

    def of(self, model: Model) -> Ensembles:
        """Return ensembles with the streams that these would have, for another ``model``."""
        other = copy.copy(self)
        other._dispatcher = self._dispatcher.for_model(model)
        return other

    def offshoot(self, model: Model) -> tuple[Dispatcher, tuple[int, ...]]:
        """Return the dispatcher and the key for ensembles of another ``model``, with streams of their own."""
        return self._dispatcher.for_model(model), (*self._next_key(), 0)

    def from_lifting(
        self,
        activity: str,
        y: Floats,
        history: Sequence[States] | None,
        legs: Sequence[float],
        lenient: bool = False,
        controlled: bool = False,
    ) -> Steps[Outcome]:
        """Lift a replica at each row ``(p, x_0, ...)`` of ``y``, then evolve and restrict it for each leg.

        A ``history`` of None asks for random lifting, and an empty one for the model's initial structure.
        If ``lenient``, a replica that blows up ends with NaN for x, and has no final state. If ``controlled``, the
        outcome has the model's control variate.
        """
        how = "lift" if history is None else "relift" if history else "initial"
        x = y[:, 1:].reshape(len(y), *self.shape)
        lineage = [(past, ancestors(len(y), len(past))) for past in history or ()]
        jobs = [
            Job(key, how, y[b, 0].copy(), x[b].copy(), [past[i[b]] for past, i in lineage], None, legs, self.shape)
            for key, b in self.blocks(len(y))
        ]
        for job in jobs:
            job.lenient, job.control = lenient, np.zeros((len(job.p), y.shape[1] - 1)) if controlled else None
        return (yield from self._run(activity, jobs))

    def from_nothing(self, activity: str, p: float, n: int) -> Steps[Outcome]:
        """Have the model make ``n`` first states of its own at ``p``."""
        ps = np.full(n, p)
        jobs = [Job(key, "create", ps[b], None, (), None, [0], self.shape) for key, b in self.blocks(n)]
        if len(early := self._dispatcher.keeper.made_early.pop(jobs[0].key, ())) == len(jobs[0].p):
            jobs[0] = replace(jobs[0], how="", states=early)
        return (yield from self._run(activity, jobs))

    def from_states(
        self,
        activity: str,
        p: float,
        states: States,
        legs: Sequence[float],
        sweep: Sequence[float] = (),
        lenient: bool = False,
    ) -> Steps[Outcome]:
        """Evolve ``states`` further at ``p``, or at a value of ``sweep`` for each leg. They are used up."""
        jobs = [
            Job(key, "", np.full(len(states[b]), p), None, (), states[b], legs, self.shape, sweep, lenient)
            for key, b in self.blocks(len(states))
        ]
        return (yield from self._run(activity, jobs))

    def _next_key(self) -> tuple[int, ...]:
        self._count += 1
        return (*self._key, self._count)

    def blocks(self, n: int) -> list[tuple[tuple[int, ...], slice]]:
        """Split a new ensemble of ``n`` replicas into blocks, and return each one's random key and its rows."""
        key, size = self._next_key(), self._dispatcher.model.block
        return [((*key, 1 + i), slice(first, first + size)) for i, first in enumerate(range(0, n, size))]

    def _run(self, activity: str, jobs: list[Job]) -> Steps[Outcome]:
        yield from self.run_jobs(activity, jobs)
        x = np.concatenate([job.measured for job in jobs], axis=1)
        controls = [job.control for job in jobs if job.control is not None]
        return Outcome(x, joined([job.states for job in jobs]), np.concatenate(controls) if controls else None)

    def run_jobs(self, activity: str, jobs: list[Any]) -> Steps[None]:
        """Finish ``jobs``, which are `Runnable`, and charge their calls to the meter as they are made.

        An executor replaces the entries of the list, so read the results from the list afterwards.

        Raises
        ------
        OutOfBudget
            Before any job begins, if together they might take more calls than are left.
        """
        model, planned = self._dispatcher.model, 0
        for waiting in model.prepare():
            yield Progress(waiting, 0.0)
        yield Progress(activity, 0.0)
        if math.isfinite(left := self.meter.left) and (planned := sum(job.planned_calls(model) for job in jobs)) > left:
            raise OutOfBudget(planned, int(left))
        charged, keeper = Cost(), self._dispatcher.keeper

        def charge(at_least: int = 0) -> None:
            nonlocal charged
            now = Cost(int(max(sum(job.calls for job in jobs), at_least)), float(sum(job.simulated for job in jobs)))
            before, charged = charged, now
            self.meter.charge(now.calls - before.calls, now.simulated - before.simulated)
            for job in jobs:
                for block in job.blocks:
                    keeper.claim(block)

        keeper.close_dropped()
        # If the jobs are broken off, other threads and processes may make calls that are never reported.
        unreported = 0 if self._dispatcher.serial else planned
        try:
            with closing(self._dispatcher.run(jobs)) as running:
                for _ in running:
                    charge()
                    yield Progress(activity, sum(job.fraction for job in jobs) / len(jobs))
            unreported = 0
        finally:
            charge(at_least=unreported)


def joined(blocks: list[States]) -> States:
    """Return the states of several blocks as one."""
    try:
        return np.concatenate(blocks)
    except ValueError as error:
        raise ModelError(f"blocks of states differ in shape; return them as a list ({error})") from error
