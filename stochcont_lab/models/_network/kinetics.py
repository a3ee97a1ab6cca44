"""A scheme with its parameter, observables and size chosen: what a state is, and how it is made and evolved."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..._simulators.contract import MAX_COMPONENTS
from ..._simulators.model import Floats, ModelError
from . import martingale
from .formulas import Formulas, leaves
from .lattice import Lattice, directions, rounded, stoichiometry
from .propensities import SIZE, Propensities, changes_of
from .scheme import Scheme
from .simulator import Simulator

MOST_FOR_ALGEBRA = 500  # species, for which dense linear algebra is quick
_MOST_WITH_LAWS = 200  # species; more never have so few independent ones that they could be lifted
_FEW = 3  # species that are observed by default, if the independent ones are too many
_PLENTY = 2.0**52  # molecules of a supply that must never run out
_ROUNDING = 1e-14
_PROBES = np.array([0.37, 1.0, 2.9])  # times p, to see what depends on it


class Choice(NamedTuple):
    """Indices of the constant that is p and of what is observed, or None; the size; and constants that are set."""

    free: int | None
    observed: tuple[int, ...] | None
    size: float
    values: tuple[tuple[int, float], ...]


@lru_cache(maxsize=32)
def kinetics(scheme: Scheme, choice: Choice) -> Kinetics:
    """Remember the latest ones, since a worker is sent its model anew with every job."""
    return Kinetics(scheme, choice)


class Kinetics:
    """Counts are those of the `tracked` species: the ones that a rate reads or that are observed.

    A state holds the independent counts alone, so that it has no hidden variables, unless the totals depend on p or the
    network is large. The counts of any other `supplies` follow, and last comes p, if an observable depends on it.
    """

    def __init__(self, scheme: Scheme, choice: Choice) -> None:
        self.scheme, self.size, self.free, nodes = scheme, choice.size, choice.free, scheme.nodes
        self.given = dict(choice.values) | {SIZE: choice.size}
        own = [] if self.free is None else [scheme.constants[self.free].node]
        self.own_p = np.append(Formulas(nodes, own, self.given).fixed, 0.0)[:1]
        self.some_p = np.nan_to_num(self.own_p, nan=1.0)
        self.laws = [reaction.rate for reaction in scheme.reactions]
        read = leaves(nodes, self.laws, "amount")
        quantities = scheme.observable.quantities
        if choice.observed is not None:
            seen = leaves(nodes, [quantities[i].node for i in choice.observed], "amount")
        else:
            seen = set() if read else {j for reaction in scheme.reactions for j, _ in reaction.changes}
        self.tracked = tracked = sorted(read | seen)
        self.read = [k for k, j in enumerate(tracked) if j in read]
        self.supplies = [j for j in scheme.supplies if j not in tracked]
        self.changes = changes_of(scheme, tracked, self.given, self.free)
        if not any(self.changes):
            raise ValueError("no reaction changes a species that is observed or that a rate depends on")
        self._require_values()
        self.matrix = stoichiometry(self.changes, len(tracked))
        self.initial = Formulas(nodes, [scheme.initial[j] for j in tracked], self.given, self.free)
        self._first_supplies = Formulas(nodes, [scheme.initial[j] for j in self.supplies], self.given, self.free)
        self.origin = np.rint(self.first_amounts(self.some_p)[0] * self.size)

        self.lattice: Lattice | None = None
        if len(tracked) <= _MOST_WITH_LAWS and len(directions(self.matrix)[0]) <= MAX_COMPONENTS:
            # The most plentiful species of a law is derived from the others, by the file's own values.
            plenty = np.nan_to_num(Formulas(nodes, [scheme.initial[j] for j in tracked], {}).fixed)
            self.lattice = Lattice(self.changes, np.argsort(plenty, kind="stable").tolist())
        self.embodies_p = self.initial.reads_p and self._totals_move()
        self._reduced = None if self.embodies_p else self.lattice
        self.observed = choice.observed or self._default_observed()
        self.outputs = Formulas(nodes, [quantities[i].node for i in self.observed], self.given, self.free)
        self._stored = len(self._reduced.independent if self._reduced else tracked)
        self.width = self._stored + len(self.supplies) + self.outputs.reads_p
        self._simulators: dict[bool, Simulator] = {}

    def _require_values(self) -> None:
        scheme, settled = self.scheme, {*self.given, *([] if self.free is None else [self.free])}
        roots = self.laws + [scheme.initial[j] for j in self.tracked + self.supplies]
        used = sorted(leaves(scheme.nodes, roots, "constant", settled) - settled)
        values = Formulas(scheme.nodes, [scheme.constants[i].node for i in used], self.given, self.free)(self.some_p)
        if missing := [i for i, value in zip(used, values[:, 0], strict=True) if math.isnan(value)]:
            raise ValueError(f"there is no value for {scheme.settable.listed(missing)}; give one with values=")

    def _totals_move(self) -> bool:
        with np.errstate(all="ignore"):
            amounts = np.nan_to_num(self.initial((self.some_p[0] or 1) * _PROBES))
            totals = directions(self.matrix)[1] @ amounts
        return bool(
            np.any(np.ptp(totals, axis=1) > 1e-9 * np.ptp(amounts, axis=1).max() + _ROUNDING * np.abs(amounts).max())
        )

    @cached_property
    def conserved(self) -> list[int]:
        """The tracked species that belong to a conserved total. They are not looked for in a very large network."""
        if len(self.tracked) > MOST_FOR_ALGEBRA:
            return []
        return [self.tracked[k] for k in np.flatnonzero(np.sum(directions(self.matrix)[1] ** 2, axis=0) > _ROUNDING)]

    def _default_observed(self) -> tuple[int, ...]:
        """Return the independent species, or else a few on which p acts most directly."""
        if self.lattice:
            return tuple(self.tracked[k] for k in self.lattice.independent)
        nodes, pairs = self.scheme.nodes, zip(self.laws, self.changes, strict=True)
        near = [k for law, own in pairs if self.free in leaves(nodes, [law], "constant", self.given) for k, _ in own]
        others = [k for own in self.changes for k, _ in own]
        return tuple(self.tracked[k] for k in list(dict.fromkeys(near + others))[:_FEW])

    def first_amounts(self, p: Floats) -> Floats:
        """Return a row of the file's initial amounts for each p."""
        amounts = self.initial(p).T
        for k in range(len(self.tracked)):
            if not np.all((amounts[:, k] >= 0) & (amounts[:, k] < math.inf)):
                name = self.scheme.species[self.tracked[k]].id
                raise ValueError(f"the species {name!r} starts at {amounts[:, k].min():g}, which cannot be counted")
        return amounts

    def first_counts(self, p: Floats, rng: np.random.Generator) -> Floats:
        """Return the initial counts. Totals that depend on p are rounded at random, or they would move in jumps."""
        if not self.initial.reads_p:
            return np.tile(self.origin, (len(p), 1))
        counts = self.first_amounts(p) * self.size
        return rounded(counts, rng) if self.embodies_p else np.rint(counts)

    def counts(self, states: Floats) -> Floats:
        """Return the count of every tracked species in each state."""
        stored = states[:, : self._stored]
        return self._reduced.completed(stored, self.origin) if self._reduced else stored

    def states(self, counts: Floats, p: Floats, supplies: Floats | None = None) -> Floats:
        """Undo `counts`. The ``supplies`` are by default those of the file's initial state."""
        columns = [counts[:, self._reduced.independent] if self._reduced else counts]
        if self.supplies:
            columns.append(np.rint(self._first_supplies(p).T * self.size).clip(0) if supplies is None else supplies)
        return np.ascontiguousarray(np.column_stack(columns + [p] * self.outputs.reads_p))

    def observe(self, amounts: Floats, p: Floats) -> Floats:
        """Return a row of observables for each row of ``amounts``."""
        return self.outputs(p, dict(zip(self.tracked, amounts.T, strict=True))).T

    @cached_property
    def places(self) -> list[int]:
        """For each observable its place among the counts, or −1 if it is no tracked species."""
        return [self.tracked.index(i) if i in self.tracked else -1 for i in self.observed]

    @cached_property
    def can_lift(self) -> bool:
        """Whether the observables are species, and fix all the others."""
        if self.lattice is None or -1 in self.places:
            return False
        return bool(np.linalg.matrix_rank(self.lattice.link[:, self.places]) == len(self.lattice.link))

    def lift(self, x: Floats, p: Floats, rng: np.random.Generator) -> Floats:
        """Make states whose mean is ``x``. A steady state needs its supplies held up, so they are made plentiful."""
        assert self.lattice is not None
        origin = self.first_counts(p, rng)
        counts = self.lattice.near(self._independent(x * self.size, origin, p), origin, rng)
        return self.states(counts, p, np.full((len(p), len(self.supplies)), _PLENTY))

    def amounts_at(self, x: Floats, p: float) -> Floats:
        """Return the amounts of the tracked species where the observables are ``x``, with no rounding."""
        assert self.lattice is not None
        origin = self.first_amounts(ps := np.array([p]))
        moves = self._independent(x[np.newaxis], origin, ps) - origin[:, self.lattice.independent]
        return (origin + moves @ self.lattice.link)[0]

    def _independent(self, x: Floats, origin: Floats, p: Floats) -> Floats:
        """Return rows of the independent amounts that give ``x``, with the totals of ``origin``."""
        assert self.lattice is not None
        wanted = x / self.observe(np.ones_like(origin), p)
        return origin[:, self.lattice.independent] + (wanted - origin[:, self.places]) @ self._inverse

    @cached_property
    def _inverse(self) -> Any:
        assert self.lattice is not None
        return np.linalg.pinv(self.lattice.link[:, self.places])

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The range of each observable that the conservation laws leave."""
        low = np.array([0.0 if k >= 0 else -math.inf for k in self.places])
        high = np.full(len(low), math.inf)
        if self._reduced and not self.outputs.reads_p:
            most = [self._reduced.most(k, self.origin) for k in range(len(self.tracked))]
            ends = self.observe(np.array([most]) / self.size, self.some_p)[0]
            high = np.where((np.array(self.places) >= 0) & (ends > low), ends, high)
        return low, high

    def simulator(self, p: Floats) -> tuple[Simulator, Floats]:
        """Return the simulator that suits these ``p``, and its constants there. It is rare for the first not to."""
        for any_p in (False, True):
            if any_p not in self._simulators:
                rates = Propensities(self.scheme, self.tracked + self.supplies, self.given, self.free, any_p)
                self._simulators[any_p] = Simulator(rates)
            simulator = self._simulators[any_p]
            if simulator.propensities.suits(constants := simulator.propensities.constants(p)):
                break
        return simulator, constants

    def _all_counts(self, states: Floats) -> Floats:
        return np.column_stack([self.counts(states), states[:, self._stored : self._stored + len(self.supplies)]])

    def evolve(self, states: Floats, p: Floats, tau: float, rng: np.random.Generator) -> Floats:
        simulator, constants = self.simulator(p)
        return self._checked(simulator, p, *simulator.run(self._all_counts(states), constants, tau, rng))

    def evolve_with_control(
        self, states: Floats, p: Floats, tau: float, rng: np.random.Generator, later: float
    ) -> tuple[Floats, Floats]:
        """Return the new states, and the `martingale` that is a control variate for the observables a time ``later``.

        The observables must be species. The rate equations are linearised about the mean of the states.
        """
        (simulator, constants), counts, n = self.simulator(p), self._all_counts(states), len(self.tracked)
        changes, places = simulator.changes[:n].toarray(), martingale.probes(counts[:, :n].mean(axis=0))
        by_species = dict(zip(self.tracked, places, strict=True)) | dict.fromkeys(self.supplies, _PLENTY)
        rates = np.nan_to_num(simulator.propensities.rates(np.full(2 * n, p[len(p) // 2]), by_species), posinf=0)
        jacobian, control = martingale.linearised(changes, places, rates), np.zeros((len(p), n))
        for length, weight in zip(*martingale.stretches(jacobian, tau, later, rates.sum(axis=0).mean()), strict=True):
            after, faulty, integrals = simulator.run_with_integrals(counts, constants, length, rng)
            control += (after[:, :n] - counts[:, :n] - integrals @ changes.T) @ weight.T
            counts = after
            if faulty.any():
                break
        return self._checked(simulator, p, counts, faulty), self.observe(control / self.size, p)

    def _checked(self, simulator: Simulator, p: Floats, counts: Floats, faulty: Any) -> Floats:
        if faulty.any():
            k = int(np.argmax(faulty))
            raise self._fault(simulator.propensities, counts[k], p[k])
        return self.states(counts[:, : len(self.tracked)], p, counts[:, len(self.tracked) :])

    def _fault(self, propensities: Propensities, counts: Floats, p: float) -> ModelError:
        scheme, by_species = self.scheme, dict(zip(self.tracked + self.supplies, counts[:, np.newaxis], strict=True))
        rates = propensities.rates(np.array([p]), by_species)[:, 0] / self.size
        r = propensities.sources[worst := int(np.argmax(rates))]  # NaN counts as the largest
        read = sorted(leaves(scheme.nodes, [self.laws[r]], "amount"))[:MAX_COMPONENTS]
        values = Formulas(scheme.nodes, [scheme.species[j].node for j in read], self.given, self.free)
        shown = values(np.array([p]), {j: count / self.size for j, count in by_species.items()})[:, 0]
        where = [f"{scheme.species[j].id} = {value:.6g}" for j, value in zip(read, shown, strict=True)]
        where += [] if self.free is None else [f"{scheme.constants[self.free].id} = {p:.6g}"]
        return ModelError(
            f"the rate of the reaction {scheme.reactions[r].label} is not finite "
            f"({rates[worst]:.3g}){' at ' * bool(where)}{', '.join(where)}."
        )

    @cached_property
    def event_rate(self) -> float:
        """A rough number of events of one replica in a unit of time, from a short trial that is always the same."""
        simulator, constants = self.simulator(self.some_p)
        first = np.append(self.origin, np.full(len(self.supplies), _PLENTY))[np.newaxis]
        simulator.rehearse(first, constants)
        counts = np.vstack([first, simulator.trial(first, constants)])
        by_species = dict(zip(self.tracked + self.supplies, counts.T, strict=True))
        rates = simulator.propensities.rates(np.repeat(self.some_p, 2), by_species)
        highest = float(np.nan_to_num(rates, posinf=0).sum(axis=0).max())
        return 2.0 ** round(math.log2(highest)) if highest else 0.0
