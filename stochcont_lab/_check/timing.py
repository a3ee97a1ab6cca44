"""The clock of `check_model`: what a call of the model costs, and when the time is up."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ensembles.dispatch import Dispatcher
from .._ensembles.ensemble import Ensembles
from .._results.events import result_of
from .._simulators.contract import flat, knob
from .._simulators.copying import offspring
from .._simulators.managed import Passing
from .._simulators.model import Floats, Model, States
from .._simulators.owning import Keeper
from .report import Finding, duration

_LONGER = 4  # times as long is the second call that is timed
_REPEATS, _TIMING_SHARE = 12, 0.1  # of each, while that takes no more than this share of the time
_WORTH_BATCHING = 2e-3  # seconds: a fixed part above this is not Python's own


class OutOfTime(BaseException):
    """The time for the checks is up. It is no `Exception`, so that nothing takes it for a fault of the model."""


class Timed(Passing):
    """The user's model, which begins no call after its ``deadline``. ``keeper`` closes the states of the trials."""

    def __init__(self, model: Model, seconds: float) -> None:
        super().__init__(model)
        self.copy, self.close, self.dump, self.restore = model.copy, model.close, model.dump, model.restore
        self.seconds, self.deadline, self.keeper = seconds, math.inf, Keeper()

    @property
    def left(self) -> float:
        return self.deadline - time.monotonic()

    def _require_time(self) -> None:
        if self.left < 0:
            raise OutOfTime

    def _make(self, how: str, *arguments: Any) -> States:
        self._require_time()
        return super()._make(how, *arguments)

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        self._require_time()
        return super().evolve(states, p, tau, rng)

    def ensembles(self, model: Model, key: tuple[int, ...], shape: tuple[int, ...]) -> Ensembles:
        """Return what runs ``model``, which is this one or wraps it, on the calling thread."""
        dispatcher = Dispatcher(model, 1, None)
        dispatcher.keeper = self.keeper
        return Ensembles(dispatcher, key, shape)


@dataclass(frozen=True)
class CallCost:
    """A call for a ``batch`` of replicas takes ``fixed + per_time * tau`` seconds, and a copy of them ``copying``."""

    fixed: float
    per_time: float
    copying: float
    batch: int

    def of(self, replicas: float, tau: float) -> float:
        """Return the seconds in which so many ``replicas`` are each evolved once."""
        return replicas / self.batch * (self.fixed + self.per_time * tau)


def call_cost(model: Timed, at: tuple[float, Any], tau: float, replicas: int) -> CallCost:
    """Time calls of two lengths, and start the model's clock. What its first call takes to compile does not count."""
    source, n = model.ensembles(model, (0,), np.shape(at[1])), min(replicas, model.block)
    y, longer = np.tile(flat(at, np.size(at[1])), (n, 1)), knob(model, "tau", _LONGER * tau)
    made = source.from_nothing("", at[0], n) if np.isnan(y).any() else source.from_lifting("", y, None, [0])
    states = result_of(made).states

    def timed(length: float) -> float:
        nonlocal states
        began = time.monotonic()
        states = result_of(source.from_states("", at[0], states, [length])).states
        return time.monotonic() - began

    first, short = timed(tau), [timed(tau)]
    long: list[float] = []
    model.deadline = time.monotonic() + model.seconds - min(first, short[0]) - short[0]
    while _LONGER * short[0] < model.left and len(long) < _REPEATS:
        long.append(timed(longer))
        if model.left < (1 - _TIMING_SHARE) * model.seconds:
            break
        short.append(timed(tau))
    if not long and model.left > 0 and (shorter := knob(model, "tau", tau / _LONGER)) < tau:
        long, longer = [timed(shorter)], shorter
    began = time.monotonic()
    offspring(states, np.arange(n))
    slope = (min(long) - min(short)) / (longer - tau) if long else math.inf
    per_time = float(np.clip(slope, 0, min(short) / tau))
    return CallCost(min(short) - per_time * tau, per_time, time.monotonic() - began, n)


def cost_finding(cost: CallCost, tau: float, known: bool, run: float, replicas: int) -> Finding:
    """Say what a call and a run take. ``known`` says that ``tau`` is the model's time scale, and no mere guess."""
    whose = f" for {cost.batch} replicas" * (cost.batch > 1)
    text = (
        f"A call{whose} takes {cost.fixed:.2g} s, plus {cost.per_time:.2g} s for each unit of time. A whole branch "
        f"with {replicas} replicas should take about {duration(run)} on one core"
        + ("." if known else f", if tau = {tau:.3g} suits the model.")
    )
    if cost.fixed < max(cost.per_time * tau, _WORTH_BATCHING):
        return Finding("cost", "ok", text)
    how = "raise M, since more replicas cost little more"
    if cost.batch == 1:
        how = "put all replicas into one call, with vectorized=True"
    return Finding("cost", "note", f"{text} The fixed part dominates, so batching pays: {how}.")
