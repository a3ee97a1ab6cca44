"""The counts that reactions can reach from a first state. They obey every conservation law, parity included."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from ..._simulators.model import Floats
from .propensities import Changes

_NULL = 1e-11  # of the largest eigenvalue of NNᵀ; a chain of 5,000 species has one of 1e-7
_DENOMINATOR = 10**6  # of a fractional stoichiometry
_DIGITS = 6  # of a count that is a sum of such fractions
_REPAIRS = 60  # of a lifting that has negative counts, before the first state is taken in its place


def stoichiometry(changes: Changes, species: int) -> csr_array:
    """Return the matrix N, with a row for each species and a column for each reaction."""
    j, r, steps = np.reshape([(j, r, step) for r, change in enumerate(changes) for j, step in change], (-1, 3)).T
    return csr_array((steps, (j.astype(int), r.astype(int))), shape=(species, len(changes)))


def directions(matrix: csr_array) -> tuple[Floats, Floats]:
    """Return orthonormal rows that span what reactions can change, and others that span the conserved sums."""
    lengths = np.sqrt((matrix * matrix).sum(axis=0))
    unit = matrix * (1 / np.where(lengths > 0, lengths, 1))
    values, vectors = np.linalg.eigh((unit @ unit.T).toarray())
    free = values > _NULL * values.max(initial=0)
    return vectors.T[free], vectors.T[~free]


def rounded(x: Floats, rng: np.random.Generator) -> Floats:
    """Round up or down at random, so that the mean is kept."""
    return np.floor(np.round(x, _DIGITS) + rng.random(x.shape))


class Lattice:
    """Splits species into `independent` ones and the rest, which follow from conserved totals.

    Species that come early in ``order`` are the first to be taken as independent.
    """

    def __init__(self, changes: Changes, order: Sequence[int]) -> None:
        rows = [{j: Fraction(step).limit_denominator(_DENOMINATOR) for j, step in own} for own in set(changes)]
        self._pivots, basis = _echelon(sorted(rows, key=lambda row: sorted(row.items())), order)
        self._basis = np.reshape([[float(row.get(j, 0)) for j in range(len(order))] for row in basis], (-1, len(order)))
        self.independent = sorted(self._pivots)
        self.link = np.round(np.linalg.solve(self._basis[:, self.independent], self._basis), 14)

    def completed(self, independent: Floats, origin: Floats) -> Floats:
        """Return rows of all counts, which have the totals of ``origin``."""
        if self.link.shape[0] == self.link.shape[1]:
            return independent
        return np.round(origin + (independent - origin[..., self.independent]) @ self.link, _DIGITS)

    def near(self, independent: Floats, origin: Floats, rng: np.random.Generator) -> Floats:
        """Return counts with the totals of ``origin`` whose mean is as asked, unless some would be negative."""
        counts, wanted, rows = origin.copy(), independent.copy(), np.arange(len(origin))
        columns = self.link.T
        lengths = np.maximum(np.sum(columns**2, axis=1), np.finfo(float).eps)
        for _ in range(_REPAIRS):
            exact = origin[rows] + (wanted[rows] - origin[rows][:, self.independent]) @ self.link
            trial = origin[rows]
            for j, step in zip(self._pivots, self._basis, strict=True):
                trial = trial + np.outer(rounded((exact[:, j] - trial[:, j]) / step[j], rng), step)
            trial = np.round(trial, _DIGITS)
            good = np.all(trial >= 0, axis=1)
            counts[rows[good]] = trial[good]
            if good.all():
                break
            # Move onto the limit that is most overstepped, which leaves species of other laws as they are.
            rows, short = rows[~good], np.minimum(exact, trial)[~good]
            worst = short.argmin(axis=1)
            wanted[rows] -= columns[worst] * (short.min(axis=1) / lengths[worst])[:, np.newaxis]
        return counts

    def most(self, j: int, origin: Floats) -> float:
        """Return the largest count of species ``j`` that the totals allow."""
        if self.link.shape[0] == self.link.shape[1]:
            return np.inf
        unit = np.abs(origin).max() or 1.0
        best = linprog(-self.link[:, j], A_ub=-self.link.T, b_ub=origin / unit, bounds=(None, None))
        return float(np.round(origin[j] - best.fun * unit, _DIGITS)) if best.success else np.inf


def _echelon(rows: list[dict[int, Fraction]], order: Sequence[int]) -> tuple[list[int], list[dict[int, Fraction]]]:
    """Reduce by Euclid's algorithm, which keeps the set of whole-number combinations. Return pivots and their rows."""
    pivots, basis = [], []
    for j in order:
        while len(having := sorted((row for row in rows if row.get(j)), key=lambda row: abs(row[j]))) > 1:
            for row in having[1:]:
                times = round(row[j] / having[0][j])
                for k, step in having[0].items():
                    row[k] = row.get(k, 0) - times * step
        if having:
            pivots.append(j)
            basis.append(having[0])
            rows = [row for row in rows if row is not having[0] and any(row.values())]
    return pivots, basis
