"""Where the simulation of a network departs from its file's equations, found by trying random states."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..._simulators.model import Floats
from .formulas import Formulas, leaves
from .kinetics import Kinetics
from .lattice import stoichiometry
from .literal import Literal
from .propensities import SIZE, Changes, Propensities, changes_of
from .scheme import Scheme

_STATES = 64
_DECADES = (-2, 1)  # the range of an amount in them, about its typical one
_ABSENT = 0.3  # the share of the amounts that are 0, where a drain is looked for
_AGREEMENT = 1e-6  # of the fluxes through a species; the two readings round differently
_LEAST_EVENTS = 1000  # that every count suffices for, so that no reaction waits for a reactant
_MOST_FOR_RANK = 50  # species, among which conserved sums are counted; it takes as many states
_NEGLIGIBLE = 1e-11  # a singular value that is rounding
_MOST_NAMED = 10


def audited(scheme: Scheme, text: str) -> tuple[Scheme, list[str]]:
    """Return the ``scheme`` of an SBML ``text`` with its supplies marked, and what the user must be told of it."""
    with np.errstate(all="ignore"):
        trial = _Trial(scheme, dict.fromkeys(_left_open(scheme), 1.0))
        supplies, placeholders = trial.unread_reactants()
        findings = [
            (trial.misread(text), _MISREAD),
            (supplies, _SUPPLY),
            (placeholders, _PLACEHOLDER),
            (trial.unconserved() if "rateRule" in text else [], _UNCONSERVED),
        ]
    remarks = [words.format(trial.named(places)) for places, words in findings if places]
    return replace(scheme, supplies=tuple(trial.species[k] for k in supplies)), remarks


def warn_if_drained(kinetics: Kinetics) -> None:
    """Tell of species that the equations can take below zero, at this size and with these values."""
    scheme, p = kinetics.scheme, {} if kinetics.free is None else {kinetics.free: float(kinetics.some_p[0])}
    with np.errstate(all="ignore"):
        trial, counted = _Trial(scheme, kinetics.given | p), set(kinetics.tracked) - set(scheme.supplies)
        places = [k for k in trial.drained(kinetics.size) if trial.species[k] in counted]
    if places:
        warnings.warn(_DRAINED.format(trial.named(places)), stacklevel=4)


def _left_open(scheme: Scheme) -> list[int]:
    """Return the constants to which the file gives no value, so that the user must."""
    values = Formulas(scheme.nodes, [constant.node for constant in scheme.constants], {}).fixed
    unknown = np.flatnonzero(np.isnan(values)).tolist()
    return [i for i in unknown if leaves(scheme.nodes, [scheme.constants[i].node], "constant") == {i}]


_MISREAD = (
    "The file may have been misread: two independent readings of it disagree on the initial amount or the rate of "
    "change of {}. Check its formulas for unusual MathML, and for differences of nearly equal numbers."
)
_DRAINED = (
    "In some states the file's equations use up {} even where there is none. A simulated reaction waits for its "
    "reactants, so there it departs from the equations."
)
_SUPPLY = (
    "No rate depends on {}, which reactions use up. A simulation stops those reactions when none is left, whereas the "
    "file's equations go below zero. For a supply that never runs out, make it a boundary species ($ in Antimony)."
)
_PLACEHOLDER = (
    "No rate depends on {}, which seems to stand for an endless source. It is not counted, and never runs out, unless "
    "it is observed."
)
_UNCONSERVED = (
    "The rate rules seem to conserve a sum of {} that the inferred reactions do not, so noise will make it wander. "
    "Write each flux in the same way in all the equations that it enters."
)


class _Trial:
    """The ``species`` that reactions change, in random states. Others are known by their place in that list."""

    def __init__(self, scheme: Scheme, given: Mapping[int, float]) -> None:
        self._given = dict(given)
        self._scheme, nodes, rng = scheme, scheme.nodes, np.random.default_rng(0)
        self.species = species = sorted({j for reaction in scheme.reactions for j, _ in reaction.changes})
        self._changes: Changes = changes_of(scheme, species, self._given, None)
        self._matrix = stoichiometry(self._changes, len(species))
        self._laws = Formulas(nodes, [reaction.rate for reaction in scheme.reactions], self._given)
        self._read = leaves(nodes, [reaction.rate for reaction in scheme.reactions], "amount")
        self._all_first = Formulas(nodes, scheme.initial, self._given).fixed
        self._first = first = self._all_first[species]
        symbols = Formulas(nodes, [scheme.species[j].node for j in species], self._given)
        self._unit = np.nan_to_num(1 / symbols(np.zeros(1), np.ones((len(scheme.species), 1)))[:, 0], nan=1, posinf=1)
        known = (first > 0) & (first < np.inf)
        typical = np.where(
            known, first, np.abs(self._unit) * (np.median((first / self._unit)[known]) if known.any() else 1)
        )
        amounts = np.where(typical > 0, typical, 1)[:, None] * 10 ** rng.uniform(*_DECADES, (len(species), _STATES))
        largest_step = max((abs(step) for change in self._changes for _, step in change), default=1)
        self._size = _LEAST_EVENTS * max(largest_step, 1) / amounts.min(initial=np.inf)
        self._counts = np.rint(amounts * self._size)
        self._amounts = self._counts / self._size
        self._present = rng.random(amounts.shape) > _ABSENT

    def named(self, places: Sequence[int]) -> str:
        names = ", ".join(repr(self._scheme.species[self.species[k]].id) for k in places[:_MOST_NAMED])
        return names + f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)

    def _by_species(self, rows: Iterable[Floats], size: float = 1) -> dict[int, Floats]:
        """Number ``rows`` as the scheme does. A variable whose rate rule has no terms keeps its initial amount."""
        unchanged = {j: np.full(_STATES, self._all_first[j] * size) for j in self._read}
        return unchanged | dict(zip(self.species, rows, strict=True))

    def _rates(self, amounts: Floats) -> Floats:
        return self._laws(np.zeros(_STATES), self._by_species(amounts))

    def misread(self, text: str) -> list[int]:
        """Return the species whose drift under the propensities, or initial amount, is not that of the file."""
        scheme, count = self._scheme, len(self.species)
        counted = self.species + sorted(self._read - set(self.species))
        propensities = Propensities(scheme, counted, self._given | {SIZE: self._size}, None)
        rates = propensities.rates(np.zeros(_STATES), self._by_species(self._counts, self._size)) / self._size
        matrix = stoichiometry(propensities.program.changes, len(counted))[:count]
        places = {scheme.species[j].id: k for k, j in enumerate(self.species)}
        drift, gross = np.zeros((count, _STATES)), np.nan_to_num(abs(matrix) @ rates, posinf=0)
        try:
            literal = Literal(text, dict(zip(places, self._amounts, strict=True)))
            first, fluxes = np.array([literal.first_amount(name) for name in places]), list(literal.fluxes())
        except (LookupError, RuntimeError, TypeError, ValueError):  # libSBML has let something pass that is no MathML
            return list(range(count))
        for name, flux in fluxes:
            drift[places[name]] += flux
            gross[places[name]] += np.abs(flux)
        wrong = np.isfinite(drift) & ~(np.abs(matrix @ rates - drift) <= _AGREEMENT * gross + np.finfo(float).tiny)
        wrong_first = np.isfinite(first) & ~np.isclose(self._first, first, rtol=_AGREEMENT, atol=0)
        return np.flatnonzero(wrong.any(axis=1) | wrong_first).tolist()

    def drained(self, size: float) -> list[int]:
        """Return the species whose amounts the equations lower from zero, in some state of whole molecules."""
        amounts = np.rint(self._amounts * size) / size * self._present
        rates = self._rates(amounts)
        falls = (amounts == 0) & (self._matrix @ rates < -_AGREEMENT * (abs(self._matrix) @ np.abs(rates)))
        return np.flatnonzero(falls.any(axis=1)).tolist()

    def unread_reactants(self) -> tuple[list[int], list[int]]:
        """Return the species that are used up though no rate reads them: real supplies, and placeholders.

        Many files write "nothing" as a species, such as EmptySet, with a nominal amount of 0 or 1. It is known by
        being both the source and the sink of some other species, or by being used though there can never be any.
        """
        gives: dict[int, set[int]] = {}
        takes: dict[int, set[int]] = {}
        for change in self._changes:
            for k, step in change:
                if self.species[k] not in self._read:
                    (gives if step < 0 else takes).setdefault(k, set()).update(i for i, n in change if n * step < 0)
        nominal = (self._first == 0) | (self._first == 1) | np.isclose(self._first / self._unit, 1)
        placeholders = [
            k for k in sorted(gives) if (nominal[k] and gives[k] & takes[k] if k in takes else self._first[k] == 0)
        ]
        return sorted(gives.keys() - placeholders), placeholders

    def unconserved(self) -> list[int]:
        """Return the species of any sum that the drift leaves constant, although single reactions change it."""
        read = np.flatnonzero([j in self._read for j in self.species])
        if not 0 < len(read) <= _MOST_FOR_RANK:
            return []
        matrix, rates = self._matrix[read].toarray(), self._rates(self._amounts)
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        if rates.shape[1] <= len(read):
            return []
        # Rows and columns are scaled to a like size, since rates differ by decades between species and states.
        gross = np.abs(matrix) @ np.abs(rates)
        rows = np.median(gross, axis=1, keepdims=True)
        rows[rows == 0] = 1
        sums, values, _ = np.linalg.svd(matrix @ rates / rows / np.maximum((gross / rows).max(axis=0), 1))
        # Reactions that never fire, as when a rate constant is 0, break nothing.
        sums, moves = sums.T[values < _NEGLIGIBLE * values[0]], matrix * np.median(np.abs(rates), axis=1) / rows
        broken = np.abs(sums @ moves).max(axis=1) > _AGREEMENT
        return read[(np.abs(sums[broken]) > _AGREEMENT).any(axis=0)].tolist()
