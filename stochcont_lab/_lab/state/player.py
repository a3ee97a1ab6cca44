"""Plays one replica of a run's simulator, with p in the user's hand."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from ..._ensembles.ensemble import Ensembles, Outcome, key_of
from ..._methods.table import METHODS
from ..._results.events import Event, Point, Progress, Steps
from ..._runs.continuation import Continuation
from ..._simulators.contract import flat, knob, paired, require_whole_p, x_limits
from ..._simulators.copying import offspring
from ..._simulators.managed import managed
from ..._simulators.model import Floats, States
from ..._simulators.snapshot import Snapshot
from ..._support.limits import real

KEPT = 400  # samples, which fill the plot of x(t)
_BATCH, _BEAT = 4, 0.1  # samples, and the least seconds that they take: the plot fills in ten seconds
_RECENT = 20  # samples whose mean is taken for where the simulator is


class Player:
    """Plain simulation from ``point``, or else from the start of ``run``. It leaves the run as it is.

    Attributes
    ----------
    p, interval
        The parameter, and the time between samples.
    samples
        The latest rows ``(t, p, x_0, ...)``.
    snapshot
        A picture of the latest state.
    """

    def __init__(self, run: Continuation, point: Point | None = None) -> None:
        self.run, self._model = run, managed(run.model, run._driver.coordinates.copyable)
        self._first = flat(run.settings.start if point is None else (point.p, point.x), run.settings.components)
        self._given = run._driver.given if point is None else None
        self.p = float(np.rint(self._first[0]) if self._model.integer_p else self._first[0])
        self.interval: float = knob(self._model, "tau", (point or run.current).tau / _BATCH)
        self.restart()

    def set_p(self, p: float) -> None:
        low, high = self.run.settings.bounds
        if not low <= real(self._model.parameter, p) <= high:
            raise ValueError(f"{self._model.parameter} = {p:g} is outside the bounds; widen them under Settings")
        require_whole_p(self._model, self._model.parameter, p)
        self.p = p

    def set_interval(self, interval: float) -> None:
        self.interval = knob(self._model, "tau", interval)
        self._steps = self._play()  # a long call is not waited for

    def restart(self) -> None:
        """Begin again from a new first state, at the p that is set."""
        self.samples: Floats = np.empty((0, 1 + len(self._first)))
        self.snapshot: Snapshot | None = None
        self._states: States | None = None
        self._steps = self._play()

    def events(self) -> Iterator[Event]:
        """Go on for ever. It can be abandoned and called again."""
        try:
            while True:
                yield next(self._steps)
        except Exception:
            self._steps = self._play()
            raise

    def branch_from_here(self) -> Continuation:
        """Return a run that starts in the state that is shown, at the p that is set."""
        run, states, samples = self.run, self._states, self.samples[-_RECENT:]
        if states is None:
            raise ValueError("the simulator has no state yet: press Play")
        p, settings, last = self.p, run.settings, float(samples[-1, 1])
        x = samples[samples[:, 1] == last, 2:].mean(axis=0) if self._model.period is None else samples[-1, 2:]
        guess = paired(np.append(p, np.clip(x, *x_limits(self._model, len(x)))), settings.vector)
        given = (offspring(states, np.zeros(1, int)),) if METHODS[settings.method].states_used(settings) else ()
        given = () if self._model.embodies_p and p != last else given
        direction = {settings.bounds[0]: 1, settings.bounds[1]: -1}.get(p, settings.direction)
        start = p if given and self._model._has("create") else guess  # from p alone, the state settles first
        return run._sibling(run._derived(start=start, direction=direction, heading=None), given)

    def _play(self) -> Iterator[Event]:
        model, shape = self._model, np.shape(self.run.settings.start[1])
        ensembles = Ensembles(self.run._driver.dispatcher.for_model(model), key_of(None), shape)
        while True:
            began, p, interval = time.monotonic(), self.p, self.interval
            states, samples, mine = self._states, self.samples, self._steps
            if states is None or (model.embodies_p and p != samples[-1, 1]):
                legs, outcome = [0.0], (yield from self._made(ensembles, p))
            else:
                legs = [interval] * _BATCH
                outcome = yield from ensembles.from_states("simulating", p, offspring(states, np.zeros(1, int)), legs)
            times = (samples[-1, 0] if len(samples) else 0) + np.cumsum(legs)
            samples = np.vstack([samples, np.column_stack([times, [p] * len(legs), outcome.x[:, 0]])])[-KEPT:]
            shot = model.snapshot(outcome.states, outcome.x[-1].reshape(1, *shape))
            if shot.values is not None and len(shot.values) == 1 and shot.image is None and shot.profile is None:
                label = "the latest values" if shot.label == "the replicas" else shot.label
                shot = Snapshot(values=samples[:, 2], label=label)  # one replica makes no histogram
            if mine is self._steps:
                self.samples, self.snapshot, self._states = samples, shot, outcome.states
            time.sleep(max(0.0, began + _BEAT - time.monotonic()))
            yield Progress("simulating", 0.0)

    def _made(self, ensembles: Ensembles, p: float) -> Steps[Outcome]:
        activity, x = "making a first state", self.samples[-1, 2:] if len(self.samples) else self._first[1:]
        if self._given and not self._model.embodies_p:
            return ensembles.from_states(activity, p, offspring(self._given[0], np.zeros(1, int)), [0])
        if self._model._has("lift") and not np.isnan(x).any():
            return ensembles.from_lifting(activity, np.append(p, x)[np.newaxis], (), [0])
        return ensembles.from_nothing(activity, p, 1)
