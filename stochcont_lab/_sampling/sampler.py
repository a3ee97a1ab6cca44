"""All that a method may ask of the simulator."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._ensembles.ensemble import Ensembles, Outcome, ancestors
from .._ensembles.jobs import BlowUp
from .._results.events import Steps
from .._simulators.copying import available, offspring
from .._simulators.model import Floats, States, System
from .._simulators.records import checked_records
from . import losses
from .feedback import Feedback, Sample, under_feedback

__all__ = ["BlowUp", "Outcome", "Sampler", "ancestors", "copies", "has_hidden_variables"]

Region = tuple[Floats, Floats]  # a middle and half-widths in x; a replica that leaves it has blown up


class Sampler:
    """Runs the ensembles of one point. Everything is in the model's units.

    A rare replica that blows up is replaced, in `lift` and in `go_on`. More of them raise `BlowUp`.

    Attributes
    ----------
    latest
        What became of the last ensemble.
    """

    def __init__(self, system: System, ensembles: Ensembles, records_tried: bool = True) -> None:
        self._system, self.ensembles, self._records_tried = system, ensembles, records_tried
        self.latest: Outcome | None = None

    @property
    def calls(self) -> int:
        """The calls of the simulator that count as made since the run began."""
        return self.ensembles.meter.position

    @property
    def simulated(self) -> float:
        """The time that this piece of work has simulated, summed over the replicas."""
        return self.ensembles.meter.simulated

    def rng(self) -> np.random.Generator:
        """Return a new random stream for the method's own use."""
        return self.ensembles.rng()

    def create(self, activity: str, p: float, n: int) -> Steps[Outcome]:
        """Have the model make ``n`` first states of its own at ``p``."""
        return self.ensembles.from_nothing(activity, p, n)

    def lift(
        self,
        activity: str,
        y: Floats,
        history: Sequence[States] | None,
        times: Sequence[float],
        region: Region,
        controlled: bool = False,
    ) -> Steps[Outcome]:
        """Lift at the rows ``(p, x_0, ...)`` of ``y``, and evolve and measure for each of ``times`` in turn.

        A ``history`` of None asks for random lifting, and an empty one for the model's initial structure. If
        ``controlled``, the outcome has the model's control variate, unless a replica had to be replaced.
        """
        first = yield from self.ensembles.from_lifting(activity, y, history, times, True, controlled)
        sound, outcome = losses.survivors(first, *region)
        if not sound.all():
            if losses.rare(sound):
                second = yield from self.ensembles.from_lifting(activity, y[~sound], history, times, True)
            if not (losses.rare(sound) and losses.survivors(second, *region)[0].all()):
                raise BlowUp.at(self._system._shown(y[~sound][0, 0]), sum(times))
            outcome = yield from losses.refilled(sound, outcome, second)
        return self._noted(outcome, times)

    def go_on(self, activity: str, p: float, states: States, times: Sequence[float], region: Region) -> Steps[Outcome]:
        """Evolve ``states``, which are used up, at ``p`` with no lifting."""
        first = yield from self.ensembles.from_states(activity, p, states, times, (), True)
        sound, outcome = losses.survivors(first, *region)
        if not sound.all():
            if not (sound.any() and losses.rare(sound)):
                raise BlowUp.at(self._system._shown(p), sum(times))
            parents: NDArray[np.intp] = np.arange(np.sum(~sound))
            spare = Outcome(outcome.x[:, parents], offspring(outcome.states, parents))
            outcome = yield from losses.refilled(sound, outcome, spare)
        return self._noted(outcome, times)

    def under_feedback(
        self, activity: str, states: States, past: Floats, law: Feedback, offsets: Floats, tau: float, records: int = 0
    ) -> Steps[Sample]:
        """Evolve ``states``, which have shown the series ``past``, under a ``law``, for each row of ``offsets``."""
        sample = yield from under_feedback(self.ensembles, activity, states, past, law, offsets, tau, records)
        if np.isfinite(sample.series[-1]).all():
            self.latest = Outcome(sample.series[-1:, :, 1:], sample.states)
        return sample

    def records(self, activity: str, p: float, states: States, times: Sequence[float]) -> Steps[Floats]:
        """Evolve ``states``, which are used up, and return the model's records after each of ``times``."""
        readings = []
        for time in times:
            states = (yield from self.ensembles.from_states(activity, p, states, [time])).states
            readings.append(checked_records(self._system, states))
        return np.array(readings)

    def _noted(self, outcome: Outcome, times: Sequence[float]) -> Outcome:
        self.latest = outcome
        if any(times) and not self._records_tried:
            # A faulty record shows now, and not only at the end of the first point.
            checked_records(self._system, outcome.states[:2])
            self._records_tried = True
        return outcome


def copies(states: States, n: int) -> States:
    """Return ``n`` copies that are spread evenly over ``states``, and keep their order.

    States that cannot be copied are handed on themselves, and may then be fewer.
    """
    return offspring(states, available(states, ancestors(n, len(states))))


def has_hidden_variables(state: object, components: int) -> bool:
    """A state that holds no more numbers than the observable has nothing to heal."""
    if isinstance(state, np.ndarray):
        return state.dtype == object or state.size > components
    parts = state if isinstance(state, list | tuple) else [state]
    return len(parts) > components or not all(isinstance(part, numbers.Number) for part in parts)
