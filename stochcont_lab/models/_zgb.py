"""The catalyst of Ziff, Gulari and Barshad, "Kinetic phase transitions in an irreversible surface-reaction model"."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._simulators.model import Floats, Model, States
from .._simulators.snapshot import Snapshot
from .._support.limits import require_memory, whole
from ._jit import compiling
from ._zgb_kernel import CO, EMPTY, OXYGEN, adsorb, neighbours

_TRIALS_A_CALL = 1e7  # about 0.1 s
_LARGEST = 4096  # so that 32 random bits pick a site evenly, to 0.4%
_BYTES_A_SITE = 64  # the table of neighbours while it is built, and a block of lattices


@dataclass(frozen=True)
class ZGB(Model):
    """CO and O₂ strike random sites of a periodic square lattice, and neighbouring CO and O leave as CO₂.

    The parameter is the fraction y of CO in the gas, and the observable is the CO coverage. In one unit of time,
    ``size**2`` molecules strike. A state is an int8 array of shape ``(size, size)``: 0 for an empty site, 1 for CO
    and 2 for oxygen. It has no lifting, so it is steered.

    Parameters
    ----------
    size
        Sites along each side, from 4 to 4096.

    Examples
    --------
    >>> coverage = scl.simulate(models.ZGB(16), p=0.9, times=[100], seed=1).x[0]  # far past the tipping point
    >>> float(coverage)
    1.0
    """

    size: int = 64

    parameter = "CO in the gas"
    observable = "CO coverage"
    limits = (0.0, 1.0)
    parameter_limits = (0.0, 1.0)
    block = 4
    thread_safe = _takes_any_block = True

    def __post_init__(self) -> None:
        if (size := whole("size", self.size, least=4)) > _LARGEST:
            raise ValueError(f"size must be at most {_LARGEST}, not {self.size!r}")
        require_memory(f"a lattice of size {size}", _BYTES_A_SITE * size * size)
        object.__setattr__(self, "size", size)

    def create(self, p: Floats, rng: np.random.Generator) -> States:
        """Make empty lattices."""
        return np.zeros((len(p), self.size, self.size), np.int8)

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        # The kernel does not check its indices.
        if states.dtype != np.int8 or states.shape[1:] != (self.size, self.size):
            raise ValueError(f"states of {self!r} must be int8 lattices of its size, not {states.dtype} {states.shape}")
        states, y = np.require(states, requirements=["C", "W"]), np.full(len(states), p, dtype=float)
        seed = np.uint64(rng.bit_generator.random_raw())
        # A part of a trial is made with that probability, so that many short calls add up to one long one.
        trials, part = divmod(round(tau * self.size**2, 9), 1)
        trials += part > 0 and rng.random() < part
        adsorb(states.reshape(len(states), -1), neighbours(self.size), y, int(trials), seed)
        return states

    def restrict(self, states: States) -> Floats:
        return np.array([np.count_nonzero(lattice) for lattice in states == CO]) / self.size**2

    def adopt(self, state: Any) -> States:
        lattice = np.asarray(state)
        if lattice.shape != (self.size, self.size) or not np.isin(lattice, (EMPTY, CO, OXYGEN)).all():
            raise ValueError(f"state must be a lattice of shape {(self.size, self.size)} that holds only 0, 1 and 2")
        return lattice.astype(np.int8)[np.newaxis]

    def longest_call(self, p: Floats) -> float:
        return _TRIALS_A_CALL / (len(p) * self.size**2)

    def prepare(self) -> Iterator[str]:
        return compiling([adsorb], _rehearse)

    def replica_bytes(self) -> int:
        return self.size**2

    def snapshot(self, states: States, x: Floats) -> Snapshot:
        return Snapshot(
            image=states[len(states) // 2], names=("empty", "CO", "oxygen"), label="the surface of one replica"
        )


def _rehearse() -> None:
    model, y, rng = ZGB(4), np.full(1, 0.5), np.random.default_rng(0)
    model.evolve(model.create(y, rng), y, 1, rng)
