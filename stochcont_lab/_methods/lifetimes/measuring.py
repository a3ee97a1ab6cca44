"""Measure one lifetime: settle, make a pilot run, and average the flux of independent groups of walkers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._estimation.escape import Flux, Rate, lattice_spacing, rate_of
from ..._estimation.significance import SIGNIFICANT
from ..._estimation.timeseries import mean_with_error
from ..._results.events import Adjustment, Steps
from ..._results.lifetime import Lifetime, Target
from ..._sampling.sampler import Sampler
from ..._sampling.walkers import LEAST_WEIGHT, Emptied, Route, Scheme, Walkers, walk
from ..._simulators.contract import knob, require_room, x_limits
from ..._simulators.copying import offspring
from ..._simulators.model import Floats, Model, States
from ..._support.arrays import Mask
from . import routes
from .exploring import FIRST_PER_BIN, Pilot, explore, front_of
from .settling import REPLICAS, Settled, settle

_GROUPS = 4  # of walkers, which share nothing but their start
_LEAST_BATCHES, _MOST_BATCHES = 4, 32  # of each group; beyond that pairs are merged, so that memory does not grow
_UNEVEN = 1.5  # the relative variance of a batch, above which there are too few walkers to trust its mean
_MOST_DOUBLINGS = 5  # of the walkers in a bin
_MOST_EFFORT = 300  # times what a perfect measure of progress would take
_PLAIN_WALKERS, _PLAIN_BATCHES = 16, 16  # in each group; and the batches for a state with no way out
_LOOKS_IN_TRANSIT = 16  # at a plain run, so that its arrival is seen soon enough
_ELSEWHERE = 1 / 3  # of the way to the goal: a state that settles so far from the x asked for is another one
_CELLS = 64  # at least, between a state and its goal
_LOOK_AFTER, _RETURNED = 4, 1 / 4  # relaxation times after the arrival, and the share that may be back by then


@dataclass(frozen=True)
class Request:
    """All that the lifetimes of one run share. ``has_arrived`` and ``coordinate`` are as in `Route`."""

    model: Model
    tol: float
    has_arrived: Callable[[Any], Any] | None
    coordinate: Callable[[Any], Any] | None


def measure(sampler: Sampler, request: Request, target: Target, tau: float) -> Steps[Lifetime]:
    """Return the lifetime of ``target``. ``tau`` is a guess of its relaxation time."""
    shape, p = sampler.ensembles.shape, target.p
    x, until = (np.full(shape, np.nan) if place is None else place for place in (target.x, target.until))
    result = Lifetime(p, _placed(x, shape), _placed(until, shape), branch=target.branch, _stretch=target.stretch)
    try:
        if (settled := (yield from _in_its_state(sampler, request, target, tau))) is None:
            return result
        result = replace(result, x=_placed(settled.samples.mean(axis=0), shape), relaxation=settled.relaxation)
        if (found := _route(request, target, settled)) is None:
            return replace(result, status="unreached")
        route, goal = found
        result = replace(result, until=_placed(goal, shape)) if route.has_arrived else result
        return (yield from _escape(sampler, request, target, settled, route, goal, result))
    except Emptied:
        return result


def _placed(x: Any, shape: tuple[int, ...]) -> Any:
    return tuple(np.ravel(x).tolist()) if shape else float(np.ravel(x)[0])


def _in_its_state(sampler: Sampler, request: Request, target: Target, tau: float) -> Steps[Settled | None]:
    """Settle where the target is. A model with no lifting that settles elsewhere is pushed there by splitting."""
    model, p, x = request.model, target.p, None if target.x is None else np.ravel(target.x)

    def stay(series: Floats) -> Mask:
        """Tell which replicas have not been at the goal."""
        middle = np.median(series[0], axis=0) if x is None else x
        if target.until is None:
            route = Route(middle, 0 * middle, request.has_arrived)
        else:
            route = routes.towards(middle, np.ravel(target.until), series.std(axis=0).mean(axis=0))
        arrived = route.arrived(series.reshape(-1, len(middle))).reshape(series.shape[:2])
        return arrived.sum(axis=0) == 0

    if x is not None and model._has("lift"):
        y = np.tile(np.append(p, x), (REPLICAS, 1))
        states = (yield from sampler.ensembles.from_lifting("making the first states", y, (), [0])).states
    else:
        states = (yield from sampler.create("making the first states", p, REPLICAS)).states
        if x is not None and (states := (yield from _pushed(sampler, model, target, states, tau))) is None:
            return None
    settled = yield from settle(sampler, model, p, states, tau, stay)
    return None if settled is None or _is_elsewhere(target, settled) else settled


def _is_elsewhere(target: Target, settled: Settled) -> bool:
    if target.x is None:
        return False
    gap, spread = np.abs(np.median(settled.samples, axis=0) - target.x), settled.series.std(axis=0).mean(axis=0)
    way = np.abs(target.x if target.until is None else np.subtract(target.until, target.x))
    return bool(np.any(gap > np.maximum(_ELSEWHERE * way, SIGNIFICANT * spread)))


def _pushed(sampler: Sampler, model: Model, target: Target, states: States, tau: float) -> Steps[Any]:
    """Return states near the target's x, from the model's own first ``states``; or None if there is no way there."""
    first = offspring(states, np.arange(len(states)))
    settled = yield from settle(sampler, model, target.p, states, tau, lambda x: np.ones(x.shape[1], bool))
    if settled is None:  # states that all end at the goal may well have passed through the target on their way
        return first
    if not _is_elsewhere(target, settled):
        return settled.states
    origin, spread = np.median(settled.samples, axis=0), settled.series.std(axis=0).mean(axis=0)
    route = routes.towards(origin, np.ravel(np.array(target.x)), spread)
    walkers = Walkers.of(settled.states, route.share(settled.series[-1]))
    scheme = Scheme(tau, np.zeros(0), FIRST_PER_BIN, np.array([0.0, 1.0]))
    pilot = yield from explore(sampler, model, target.p, walkers, route, scheme, settled.relaxation, until_steady=False)
    return offspring(arrived, np.arange(REPLICAS) % len(arrived)) if len(arrived := pilot.round.arrived) else None


def _route(request: Request, target: Target, settled: Settled) -> tuple[Route, Floats] | None:
    """Return the way out of the state, and the x of its goal. Without a goal, there is no progress."""
    x = settled.samples
    if target.until is not None:
        found: Any = routes.towards(x.mean(axis=0), goal := np.ravel(target.until), x.std(axis=0)), goal
    elif request.has_arrived is None:
        return Route(x.mean(axis=0), np.zeros(x.shape[1])), x.mean(axis=0)
    else:
        found = routes.into(request.has_arrived, x, x_limits(request.model, x.shape[1]))
    if found is None or request.coordinate is None:
        return found
    route = replace(found[0], coordinate=request.coordinate)
    own, share = route.progress(request.model, settled.states, settled.series[-1]), route.share(settled.series[-1])
    # It is taken to grow towards the goal, unless it clearly falls as x moves that way.
    falls = own.std() and share.std() and np.corrcoef(own, share)[0, 1] * math.sqrt(len(own)) < -SIGNIFICANT
    return replace(route, sign=(sign := -1.0 if falls else 1.0), home=sign * own.mean()), found[1]


def cell_edges(samples: Floats, start: float, goal: float) -> Floats:
    """Return the cells of the landscape. Each holds equally many values of a count, and both ways have the same."""
    spacing, spread = lattice_spacing(samples), float(samples.std())
    width = (abs(goal - start) or 12 * spread or 1.0) / _CELLS
    unit = spacing or 1.0
    width = max(unit * 2.0 ** math.floor(math.log2(width / unit)), spacing)
    offset = samples[0] - unit * np.rint(samples[0] / unit) - spacing / 2 if spacing else 0.0
    low, high = min(goal, start - 6 * spread), max(goal, start + 6 * spread)
    width *= 2 ** max(0, math.ceil(math.log2((high - low) / width / (8 * _CELLS) + 1e-9)))
    return offset + width * np.arange(math.floor(low / width) - 1, math.ceil(high / width) + 2)


def _escape(
    sampler: Sampler, request: Request, target: Target, settled: Settled, route: Route, goal: Floats, result: Lifetime
) -> Steps[Lifetime]:
    model, p, relaxation, x = request.model, target.p, settled.relaxation, settled.samples[:, 0]
    cells = cell_edges(x, np.ravel(result.x if target.x is None else target.x)[0], goal[0])
    plain = Scheme(knob(model, "tau", relaxation / 4), np.zeros(0), _PLAIN_WALKERS, cells)
    at_home = Walkers.of(settled.states, route.progress(model, settled.states, settled.series[-1]))
    if not route.gradient.any():
        batches = _Batches([at_home.copy() for _ in range(_GROUPS)], plain, math.ceil(8 * relaxation / plain.tau))
        for _ in range(_PLAIN_BATCHES):
            yield from batches.add(sampler, p, route)
        return replace(result, lifetime=math.inf, status="ok", _density=batches.density())

    pilot = yield from explore(sampler, model, p, at_home.copy(), route, plain, relaxation)
    if pilot.flux.rate < 1e30 * LEAST_WEIGHT:
        return replace(result, status="unreached")
    scheme, transit = _production(pilot), max(pilot.flux.transit, relaxation)
    # The time that each method takes for a relative error of 1, and the least that the weighted ensemble takes.
    ideal = 4 * max(pilot.steps, 1) ** 2 * scheme.tau
    least = _GROUPS * (1 + _LEAST_BATCHES) * transit * len(pilot.round.walkers.states) / FIRST_PER_BIN * scheme.per_bin
    walkers, most = pilot.round.walkers, _MOST_EFFORT * max(ideal / request.tol**2, least / 10)
    if is_plain := 1 / pilot.flux.rate < max(2 * ideal, least * request.tol**2):
        scheme, walkers = replace(plain, tau=max(plain.tau, knob(model, "tau", transit / _LOOKS_IN_TRANSIT))), at_home
    batches = _Batches([walkers.copy() for _ in range(_GROUPS)], scheme, math.ceil(transit / scheme.tau))
    rate = yield from _average(sampler, request, p, route, batches, most, is_plain)

    status = "ok" if rate.log_se <= request.tol and not rate.drifting else "unconverged" if rate.value else "unreached"
    if status == "ok" and (yield from _comes_back(sampler, model, p, route, pilot.round.arrived, relaxation)):
        status = "returns"
    return replace(
        result,
        lifetime=1 / rate.value if rate.value else math.nan,
        log_se=rate.log_se,
        status=status,
        method="plain" if is_plain else "weighted ensemble",
        tau=scheme.tau,
        bins=batches.occupied,
        walkers=len(batches.groups[0].states),
        transit=batches.whole.transit,
        _density=batches.density(),
    )


def _production(pilot: Pilot) -> Scheme:
    """Return the pilot's scheme, with enough walkers that the flux over one transit varies by less than its mean.

    With walkers spread evenly over n steps, a relative variance of 1 takes 4 n² steps in all, and somewhat more since
    steps are not short.
    """
    scheme, occupied = pilot.scheme, np.flatnonzero(pilot.round.bins)
    wanted = 8 * pilot.steps**2 * scheme.tau / max(pilot.flux.transit, scheme.tau) / len(occupied)
    return replace(scheme, edges=scheme.edges[: occupied[-1] + 2], per_bin=max(FIRST_PER_BIN, math.ceil(wanted)))


class _Batches:
    """Independent ``groups`` of walkers, and what each has brought in consecutive batches of so many ``intervals``."""

    def __init__(self, groups: list[Walkers], scheme: Scheme, intervals: int) -> None:
        self.groups, self.scheme, self.intervals, self.occupied = groups, scheme, intervals, 1
        self.fluxes: list[list[Flux]] = []
        self._cells: list[Floats] = []
        self._rounds = 1  # in a batch

    @property
    def whole(self) -> Flux:
        return Flux.mean([flux for batch in self.fluxes for flux in batch])

    def add(self, sampler: Sampler, p: float, route: Route) -> Steps[None]:
        fluxes, cells, scheme = [], [], self.scheme
        for _ in range(self._rounds):
            rounds = yield from walk(
                sampler.ensembles, "counting escapes", p, self.groups, route, scheme, self.intervals
            )
            self.groups, bins = [own.walkers for own in rounds], np.mean([own.bins for own in rounds], axis=0)
            self.occupied = int(np.count_nonzero(bins))
            fluxes.append([Flux.of(own.arrivals, self.intervals * scheme.tau) for own in rounds])
            cells.append([own.cells for own in rounds])
            yield front_of(p, scheme, bins)
        self.fluxes.append([Flux.mean(list(group)) for group in zip(*fluxes, strict=True)])
        self._cells.append(np.mean(cells, axis=0))

    def merge_pairs(self) -> None:
        pairs = range(len(self.fluxes) % 2, len(self.fluxes), 2)
        self.fluxes = [[Flux.mean(list(pair)) for pair in zip(*self.fluxes[i : i + 2], strict=True)] for i in pairs]
        self._cells, self._rounds = [np.mean(self._cells[i : i + 2], axis=0) for i in pairs], 2 * self._rounds

    def drop(self, count: int) -> None:
        del self.fluxes[:count], self._cells[:count]

    def restart(self, per_bin: int, intervals: int) -> None:
        self.scheme, self.intervals, self._rounds = replace(self.scheme, per_bin=per_bin), intervals, 1
        self.drop(len(self.fluxes))

    def density(self) -> tuple[tuple[float, ...], ...]:
        """Return rows of x, its density and the error of that, for the cells that most batches have seen."""
        cells, edges = np.array(self._cells), self.scheme.cells
        size = np.maximum(cells.mean(axis=(0, 1)), LEAST_WEIGHT)
        rows = np.column_stack([(edges[1:] + edges[:-1]) / 2, *(np.array(mean_with_error(cells / size)) * size)])
        rows[:, 1:] /= edges[1] - edges[0]
        return tuple(map(tuple, rows[(cells > 0).mean(axis=(0, 1)) > 1 / 2].tolist()))


def _average(
    sampler: Sampler, request: Request, p: float, route: Route, batches: _Batches, most: float, is_plain: bool
) -> Steps[Rate]:
    """Add batches until the rate is known to ``tol``, or the time ``most`` has been simulated.

    The first batch is left out, since the groups begin as copies of each other.
    """
    doublings = 0
    yield from batches.add(sampler, p, route)
    batches.drop(1)
    while True:
        require_room(request.model, _GROUPS * batches.occupied * batches.scheme.per_bin, 0, "walkers")
        yield from batches.add(sampler, p, route)
        if len(batches.fluxes) < _LEAST_BATCHES:
            continue
        rate, scheme = rate_of(batches.fluxes), batches.scheme
        uneven, transit = not is_plain and rate.unevenness > _UNEVEN, batches.whole.transit / scheme.tau
        if sampler.simulated > most or (uneven and doublings == _MOST_DOUBLINGS and rate.unevenness > 4 * _UNEVEN):
            return replace(rate, drifting=rate.drifting or uneven)
        if uneven and doublings < _MOST_DOUBLINGS:
            doublings += 1
            batches.restart(2 * scheme.per_bin, max(batches.intervals, math.ceil(transit)))
            yield Adjustment(
                "walkers", 2 * scheme.per_bin, "in each bin, since a few excursions carry most of the flux"
            )
        elif rate.drifting:
            batches.drop(len(batches.fluxes) // 2)
        elif rate.log_se <= request.tol and not uneven:
            return rate
        elif len(batches.fluxes) >= _MOST_BATCHES:
            batches.merge_pairs()


def _comes_back(sampler: Sampler, model: Model, p: float, route: Route, arrived: States, time: float) -> Steps[bool]:
    """Whether states that have ``arrived`` are soon most of the way back."""
    copies, legs = (
        offspring(arrived, np.arange(_PLAIN_WALKERS) % len(arrived)),
        [knob(model, "tau", _LOOK_AFTER * time)],
    )
    after = yield from sampler.ensembles.from_states("looking past the goal", p, copies, legs, lenient=True)
    return bool(np.mean(route.share(after.x[-1]) < _ELSEWHERE) > _RETURNED)
