"""Running a program of propensities on the kernel that suits its size."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import NDArray

from ..._simulators.model import Floats
from .lanes import HEAD, LANES, Lanes
from .lattice import stoichiometry
from .propensities import Propensities
from .sparse import Sparse

_MOST_FOR_LANES = 300  # reactions and instructions, beyond which updating only what has changed is faster
_STEPS_A_CALL, _MOST_CALLS = 2**22, 2**8  # of the kernel, between which Ctrl-C is heard; and for one run
_TRIAL_STEPS = 2**15


class Simulator:
    """Advances rows of counts, one for each replica. Its ``constants`` have a column for each."""

    def __init__(self, propensities: Propensities) -> None:
        self.propensities, program = propensities, propensities.program
        self.advance = (Lanes if len(program.rates) + len(program.instructions) <= _MOST_FOR_LANES else Sparse)(program)
        self._rows = slice(HEAD, HEAD + program.counts)
        self.changes = stoichiometry(program.changes, program.counts)

    def _advanced(self, table: Floats, steps: int) -> Floats:
        """The kernel for small networks is built on internals of numba, which a new release may change."""
        try:
            return (advance := self.advance)(table, steps)
        except Exception as error:
            if isinstance(advance, Sparse) or isinstance(error, MemoryError):
                raise
            warnings.warn(
                f"The fast kernel for small networks does not compile with this numba ({repr(error)[:200]}). The "
                "general kernel takes its place: it is as exact, but slower, and draws other random numbers.",
                stacklevel=2,
            )
        self.advance = Sparse(self.propensities.program)
        return self.advance(table, steps)

    def run(
        self, counts: Floats, constants: Floats, time: float, rng: np.random.Generator
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the counts after ``time``, and which replicas have met a rate that is not finite and stopped there."""
        table = self._finished(_table(counts, constants, time, rng), time)
        return table[self._rows].T, np.isnan(table[0])

    def run_with_integrals(
        self, counts: Floats, constants: Floats, time: float, rng: np.random.Generator
    ) -> tuple[Floats, NDArray[np.bool_], Floats]:
        """Do as `run`, and also return for each replica the integral of each propensity over the time."""
        zeros = np.zeros((len(self.propensities.program.rates), len(counts)))
        table = self._finished(_table(counts, np.vstack([constants, zeros]), time, rng), time)
        return table[self._rows].T, np.isnan(table[0]), table[-len(zeros) :].T

    def _finished(self, table: Floats, time: float) -> Floats:
        for _ in range(_MOST_CALLS):
            table = self._advanced(table, _STEPS_A_CALL)
            if not table[0].max() > 0:
                return table
        raise OverflowError(
            f"a replica took {_STEPS_A_CALL * _MOST_CALLS:.0e} events without reaching time {time:.3g}: "
            "its counts grow without bound, or size is too large"
        )

    def trial(self, counts: Floats, constants: Floats) -> Floats:
        """Return the counts after a fixed number of events, which are the same at every call."""
        table = _table(counts, constants, np.finfo(float).max, np.random.default_rng(0))
        return self._advanced(table, _TRIAL_STEPS)[self._rows].T

    def rehearse(self, counts: Floats, constants: Floats) -> None:
        """Have the kernel compiled that a whole block of replicas will use, given the rows of one."""
        copies = 2 * LANES
        self.run(np.repeat(counts, copies, axis=0), np.repeat(constants, copies, axis=1), 0, np.random.default_rng(0))


def _table(counts: Floats, constants: Floats, time: float, rng: np.random.Generator) -> Floats:
    seeds = rng.bit_generator.random_raw((HEAD - 1, len(counts))).view(float)
    return np.concatenate([np.full((1, len(counts)), float(time)), seeds, counts.T, constants])
