"""The weighted ensemble (Huber and Kim, 1996): walkers are split as they near a goal, and carry their probability.

Weight that arrives is put back into the metastable state. In the steady state that results, the flux into the goal is
the inverse of the mean time to get there (the Hill relation).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._ensembles.ensemble import Ensembles, joined
from .._ensembles.jobs import BlowUp
from .._results.events import Steps
from .._simulators.copying import offspring
from .._simulators.model import Floats, Model, ModelError, States
from .._simulators.records import real_numbers
from .._support.arrays import Mask

LEAST_WEIGHT = 1e-290  # the first walkers over a barrier weigh far less than those that follow, and must not underflow
_ROUNDING = 1e-9  # of the way to the goal
_MOST_STEPS = 30_000  # that a round returns of those that its walkers took
_MOST_SHARES = 4  # of walkers in one bin
_MOST_ARRIVED = 16  # states that a round keeps


@dataclass(frozen=True)
class Route:
    """The way from a metastable state to its goal.

    Attributes
    ----------
    origin, gradient
        ``(x - origin) @ gradient`` is 0 in the state and 1 at the goal. It is the measure of progress.
    has_arrived
        If given, this function of x says where the goal is.
    coordinate, sign
        If given, this function of a state, times the sign, measures progress instead.
    home
        The progress up to which a walker counts as being in the metastable state.
    """

    origin: Floats
    gradient: Floats
    has_arrived: Callable[[Any], Any] | None = None
    coordinate: Callable[[Any], Any] | None = None
    sign: float = 1.0
    home: float = 0.0

    def share(self, x: Floats) -> Floats:
        """Return how much of the way to the goal lies behind each row of ``x``."""
        return (x - self.origin) @ self.gradient

    def arrived(self, x: Floats) -> Mask:
        if self.has_arrived is None:
            return self.share(x) >= 1 - _ROUNDING
        try:
            return np.array([bool(self.has_arrived(row)) for row in x], dtype=bool)
        except Exception as error:
            raise ModelError(f"until raised {error!r}") from error

    def progress(self, model: Model, states: States, x: Floats) -> Floats:
        if self.coordinate is None:
            return self.share(x)
        try:
            values = model._apply(self.coordinate, states)
        except Exception as error:
            raise ModelError(f"coordinate raised {error!r}") from error
        if not np.isfinite(values := real_numbers("coordinate", values, (len(states),))).all():
            raise ModelError("coordinate must return a finite number for every state")
        return self.sign * values


@dataclass(frozen=True)
class Walkers:
    """The states of an ensemble with their ``weight``, which sums to 1, and their ``progress``.

    Attributes
    ----------
    age, excursion
        The time since each was last at home, and a number that it shares with those that left home as one walker.
    """

    states: States
    weight: Floats
    progress: Floats
    age: Floats
    excursion: NDArray[np.int64]

    @classmethod
    def of(cls, states: States, progress: Floats) -> Walkers:
        n = len(states)
        return cls(states, np.full(n, 1 / n), progress, np.zeros(n), np.arange(n))

    def copy(self) -> Walkers:
        return replace(self, states=offspring(self.states, np.arange(len(self.states))))


@dataclass(frozen=True)
class Scheme:
    """Walkers run for ``tau``, and then each bin between ``edges`` that has any is given ``per_bin`` of them.

    ``cells`` are the edges of a histogram of the first component of x.
    """

    tau: float
    edges: Floats
    per_bin: int
    cells: Floats


@dataclass
class Round:
    """What one ensemble did in a number of intervals.

    Attributes
    ----------
    arrivals
        A row ``(weight, age, excursion)`` for each walker that reached the goal.
    bins, cells
        The mean weight in each bin of progress, and in each cell of x.
    steps
        Rows ``(progress, change)`` of single walkers over one interval.
    arrived
        Some of the states that reached the goal.
    """

    walkers: Walkers
    bins: Floats
    cells: Floats
    arrivals: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    steps: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    arrived: Any = ()


def resample(
    progress: Floats, weight: Floats, edges: Floats, per_bin: int, rng: np.random.Generator
) -> tuple[Any, Any]:
    """Draw ``per_bin`` walkers of equal weight in each occupied bin, systematically in the order of their progress.

    A bin also takes the walkers of empty ones just behind it, as there are between the values of a small count.
    Returns the parent and the weight of each. Every bin keeps its weight, and every walker does on average.
    """
    order = np.argsort(progress, kind="stable")
    bins = np.searchsorted(edges, progress[order], "right")
    firsts = np.flatnonzero(np.diff(bins, prepend=-1))
    counts, totals = np.diff(firsts, append=len(order)), np.add.reduceat(weight[order], firsts)
    # Weights differ by many decades, so each bin is scaled to one unit.
    cumulative = np.cumsum(weight[order] / np.repeat(totals, counts))
    wanted = per_bin * np.minimum(np.diff(bins[firsts], prepend=bins[0] - 1), _MOST_SHARES)
    own = np.repeat(np.arange(len(firsts)), wanted)
    ranks = np.arange(len(own)) - (np.cumsum(wanted) - wanted)[own]
    marks = own + (rng.random(len(firsts))[own] + ranks) / wanted[own]
    picks = np.clip(np.searchsorted(cumulative, marks), firsts[own], (firsts + counts - 1)[own])
    return order[picks], np.maximum(totals / wanted, LEAST_WEIGHT)[own]


def walk(
    ensembles: Ensembles,
    activity: str,
    p: float,
    groups: Sequence[Walkers],
    route: Route,
    scheme: Scheme,
    intervals: int,
) -> Steps[list[Round]]:
    """Take each of the independent ``groups``, which are used up, through so many ``intervals``."""
    jobs = [
        _Job(
            Round(own, np.zeros(len(scheme.edges) + 1), np.zeros(len(scheme.cells) - 1)),
            p,
            route,
            scheme,
            intervals,
            rng,
        )
        for own, rng in zip(groups, ensembles.rng().spawn(len(groups)), strict=True)
    ]
    yield from ensembles.run_jobs(activity, jobs)
    return [job.round for job in jobs]


@dataclass
class _Job:
    """The work on one group of walkers. Its numbers depend on ``rng`` alone."""

    round: Round
    p: float
    route: Route
    scheme: Scheme
    intervals: int
    rng: np.random.Generator
    done: int = 0
    calls: int = 0
    simulated: float = 0.0

    @property
    def finished(self) -> bool:
        return self.done == self.intervals

    @property
    def fraction(self) -> float:
        return self.done / self.intervals

    @property
    def blocks(self) -> Sequence[States]:
        return [self.round.walkers.states]

    def planned_calls(self, model: Model) -> int:
        return self.intervals * len(self.round.bins) * self.scheme.per_bin

    def advance(self, model: Model) -> None:
        """Resample the walkers, and take them through one interval."""
        own, scheme, route, old = self.round, self.scheme, self.route, self.round.walkers
        parents, weight = resample(old.progress, old.weight, scheme.edges, scheme.per_bin, self.rng)
        states, x = self._evolved(model, _descendants(old.states, parents))
        before, progress, arrived = old.progress[parents], route.progress(model, states, x), route.arrived(x)
        home = progress <= route.home
        age = np.where(home & ~arrived, 0.0, old.age[parents] + scheme.tau)
        excursion = np.where(home, old.excursion.max() + 1 + np.arange(len(x)), old.excursion[parents])
        share, cell = weight * ~arrived / self.intervals, np.searchsorted(scheme.cells, x[:, 0], "right")
        own.bins += np.bincount(np.searchsorted(scheme.edges, progress, "right"), share, len(own.bins))
        own.cells += np.bincount(cell, share, len(own.cells) + 2)[1:-1]
        if len(own.steps) < _MOST_STEPS:
            own.steps = np.vstack([own.steps, np.column_stack([before, progress - before])])
        own.walkers, self.done = Walkers(states, weight, progress, age, excursion), self.done + 1
        if arrived.any():
            self._recycle(arrived, home)

    def _recycle(self, arrived: Mask, home: Mask) -> None:
        """Note the walkers that have ``arrived``, and give their weight to those at ``home``."""
        own, all_ = self.round, self.round.walkers
        own.arrivals = np.vstack([own.arrivals, np.column_stack([all_.weight, all_.age, all_.excursion])[arrived]])
        if len(own.arrived) < _MOST_ARRIVED:
            own.arrived = joined([*[own.arrived][: len(own.arrived)], all_.states[arrived]])[:_MOST_ARRIVED]
        if arrived.all():
            raise Emptied
        left = Walkers(*(column[~arrived] for column in vars(all_).values()))
        heirs = home[~arrived] | (left.progress == left.progress.min())
        weight = left.weight * np.where(heirs, 1 + all_.weight[arrived].sum() / left.weight[heirs].sum(), 1)
        own.walkers = replace(left, weight=weight)

    def _evolved(self, model: Model, states: States) -> tuple[States, Floats]:
        n, tau = len(states), self.scheme.tau
        size, parts, readings = n if model._takes_any_block else model.block, [], []
        for first in range(0, n, size):
            p = np.full(len(block := states[first : first + size]), self.p)
            self.calls, self.simulated = self.calls + len(p), self.simulated + len(p) * tau
            try:
                parts.append(model.evolve(block, p, tau, self.rng))
                readings.append(np.array(model.restrict(parts[-1]), dtype=float).reshape(len(p), -1))
            except ModelError:
                raise
            except Exception as error:
                raise ModelError(f"the model's evolve or restrict raised {error!r} at p={self.p:.6g}") from error
        if not np.isfinite(x := np.concatenate(readings)).all():
            raise BlowUp.at(self.p, tau)
        return joined(parts), x


class Emptied(ModelError):
    """Every walker of a group reached the goal within one interval, so the state is not metastable."""


def _descendants(states: States, parents: NDArray[np.intp]) -> States:
    """Return ``states[parents]``, with copies only for the second and later children, which follow the first."""
    children, again = states[parents], np.flatnonzero(parents[1:] == parents[:-1]) + 1
    if states.dtype == object and len(again):
        children[again] = offspring(states, parents[again], must_copy=True)
    return children
