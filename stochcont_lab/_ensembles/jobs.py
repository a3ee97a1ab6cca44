"""Lift, evolve and restrict one block of replicas, in pieces that can be paused or sent elsewhere."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from .._simulators.model import Floats, Model, ModelError, States


class BlowUp(ModelError):
    """Replicas left the range of numbers."""

    @classmethod
    def at(cls, p: float, time: float) -> BlowUp:
        return cls(
            f"the model gave NaN, infinity or a huge value at p={p:.6g} within time {time:.4g}. If its integrator is "
            "unstable, shorten its time step; a run may get past it if you tune a lower tau or sigma, or rewind"
        )


class Runnable(Protocol):
    """What `Ensembles.run_jobs` asks of a job. It may be pickled, and be advanced on any thread or in another process.

    Attributes
    ----------
    calls, simulated
        The calls of the user's ``evolve`` so far and the time that they covered, both summed over the replicas. A job
        adds to them just before each call, so that one which fails or is interrupted is counted too.
    """

    calls: int
    simulated: float

    @property
    def finished(self) -> bool:
        """Whether it has nothing left to do."""

    @property
    def fraction(self) -> float:
        """How much of it is done, from 0 to 1."""

    @property
    def blocks(self) -> Sequence[Any]:
        """The blocks of states that it has at the moment."""

    def planned_calls(self, model: Model) -> int:
        """Return the most that ``calls`` can come to. It is asked before the job begins, if there is a budget."""

    def advance(self, model: Model) -> None:
        """Work on for a moment."""


@dataclass
class Job:
    """The work on one block. Its numbers depend on ``key`` alone, not on where or in how many goes it runs.

    Attributes
    ----------
    key
        Seeds the block's random stream.
    how
        The model's method that makes the states: ``"create"``, ``"lift"``, ``"initial"`` or ``"relift"``; or empty.
    legs
        Times to evolve for. The states are restricted after each, which gives ``measured``.
    shape
        The shape of one observable.
    sweep
        The p of each leg, if it changes.
    lenient
        Whether a replica that gives NaN or overflows is dropped, rather than an error. It then measures NaN, and
        ``alive`` marks the replicas whose ``p`` and ``states`` are left.
    control
        The model's control variate for the last measurement, which is summed up here; or None if it is not wanted.
    """

    key: tuple[int, ...]
    how: str
    p: Floats
    x: Floats | None
    history: Sequence[States]
    states: Any
    legs: Sequence[float]
    shape: tuple[int, ...]
    sweep: Sequence[float] = ()
    lenient: bool = False
    control: Floats | None = None
    alive: Any = None
    measured: list[Floats] = field(default_factory=list)
    rng: Any = None
    longest: float = 0.0
    pieces_done: int = 0
    elapsed: float = 0.0
    calls: int = 0
    simulated: float = 0.0

    @property
    def finished(self) -> bool:
        return len(self.measured) == len(self.legs)

    @property
    def fraction(self) -> float:
        return self.elapsed / (sum(self.legs) or 1)

    @property
    def blocks(self) -> Sequence[Any]:
        return [self.states]

    def planned_calls(self, model: Model) -> int:
        total = 0
        for i, leg in enumerate(self.legs):
            if leg:
                p = np.full(len(self.p), self.sweep[i]) if self.sweep else self.p
                # It is kept, so that the job is cut as it was planned even if the model would answer otherwise later.
                self.longest = (not self.sweep and self.longest) or model.longest_call(p)
                pieces = _pieces(leg, self.longest, model.integer_tau)
                total += len(p) * pieces * model._calls(p, _piece(leg, pieces, pieces - 1, model.integer_tau))
        return total

    def advance(self, model: Model) -> None:
        """Lift, or evolve by one piece of the present leg."""
        if self.rng is None:
            self.rng = np.random.default_rng(self.key)
        if self.how:
            past = (self.history,) if self.how == "relift" else ()
            x = () if self.x is None else (self.x,)
            self.states = self._states(model, self.how, *past, *x, self.p, self.rng)
            self.how, self.history = "", ()
            return
        self.alive = np.ones(len(self.p), bool) if self.alive is None else self.alive
        try:
            self._evolve(model)
        except ModelError as error:
            if not (self.lenient and isinstance(error.__cause__, OverflowError | FloatingPointError)):
                raise
            self._keep(np.zeros(len(self.p), bool))
        if not len(self.p):
            self.measured += [self._padded(np.nan)] * (len(self.legs) - len(self.measured))

    def _keep(self, sound: Any) -> None:
        self.alive[self.alive] = sound
        self.p, self.states = self.p[sound], np.asarray(self.states)[sound]

    def _padded(self, x: Any) -> Floats:
        padded = np.full((len(self.alive), math.prod(self.shape)), np.nan)
        padded[self.alive] = x
        return padded

    def _evolve(self, model: Model) -> None:
        leg = self.legs[len(self.measured)]
        if self.sweep and not self.pieces_done:
            self.p, self.longest = np.full(len(self.p), self.sweep[len(self.measured)]), 0.0
        self.longest = self.longest or model.longest_call(self.p)
        pieces = _pieces(leg, self.longest, model.integer_tau)
        if leg:
            tau = _piece(leg, pieces, self.pieces_done, model.integer_tau)
            self.calls += len(self.p) * model._calls(self.p, tau)
            self.simulated += len(self.p) * tau
            if self.control is None or len(self.measured) < len(self.legs) - 1:
                self.states = self._states(model, "evolve", self.states, self.p, tau, self.rng)
            else:
                self._evolve_with_control(model, tau, tau * (pieces - 1 - self.pieces_done))
            self.elapsed += tau
        self.pieces_done += 1
        if self.pieces_done == pieces:
            self.measured.append(self._observables(model))
            self.pieces_done = 0

    def _evolve_with_control(self, model: Model, tau: float, later: float) -> None:
        assert self.control is not None
        arguments = self.states, self.p, tau, self.rng, later
        states, control = self._call(model._evolve_with_control, "evolve", model, *arguments)
        self.states = self._counted("evolve", states)
        if control is not None:
            self.control[self.alive] += control

    def _call(self, method: Callable[..., Any], name: str, model: Model, *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except ModelError:
            raise
        except Exception as error:
            raise ModelError(f"the model's {name} raised {error!r} near p={model._shown(self.p[0]):.6g}") from error

    def _states(self, model: Model, name: str, *arguments: Any) -> States:
        return self._counted(name, self._call(getattr(model, name), name, model, *arguments))

    def _counted(self, name: str, states: States) -> States:
        if np.shape(states)[:1] != self.p.shape:
            raise ModelError(f"{name} must return {len(self.p)} states along the first axis, not {np.shape(states)}")
        return states

    def _observables(self, model: Model) -> Floats:
        x = self._call(model.restrict, "restrict", model, self.states)
        try:
            if np.iscomplexobj(x):
                raise TypeError("they are complex")
            x = np.array(x, dtype=float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"restrict must give real numbers, equally many for each replica ({error})") from error
        if x.shape != (len(self.p), *self.shape):
            raise ModelError(
                f"restrict gave an array of shape {x.shape} for {len(self.p)} replicas, "
                f"but the x that was lifted has shape {self.shape}"
            )
        x = x.reshape(len(x), -1)
        if not (sound := np.isfinite(x).all(axis=1)).all():
            if not self.lenient:
                raise BlowUp.at(model._shown(self.p[np.argmin(sound)]), self.elapsed)
            self._keep(sound)
        return self._padded(x[sound])


def _pieces(leg: float, longest: float, integer: bool) -> int:
    count = max(1, math.ceil(leg / longest))
    return min(count, max(1, int(leg))) if integer else count


def _piece(leg: float, pieces: int, done: int, integer: bool) -> float:
    """Return the length of the piece after ``done`` others. The last is the longest."""
    return (leg + done) // pieces if integer else leg / pieces


def work(model: Model, jobs: list[Runnable], seconds: float) -> list[Runnable]:
    """Advance ``jobs`` in order until they are finished or ``seconds`` have passed."""
    deadline = time.monotonic() + seconds
    for job in jobs:
        while not job.finished:
            job.advance(model)
            if time.monotonic() > deadline:
                return jobs
    return jobs
