"""The two-dimensional Ising model under Metropolis dynamics."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._simulators.model import Floats, Model, States
from .._simulators.snapshot import Snapshot
from .._support.limits import one_of, positive, real, require_memory, whole
from . import _ising_kernel as ising_kernel
from . import _ising_lifting as ising_lifting
from ._jit import compiling

_ATTEMPTS_A_CALL = 2e7  # about 0.1 s on a lattice that fits in the cache
_CACHED_SITES = 2**18  # larger lattices wait for memory
_WORKING_BYTES = 32  # a site, for one block of replicas: the states, their copies, and the kernel's lattice


@dataclass(frozen=True, repr=False)
class Ising(Model):
    """Spins ±1 on a periodic square lattice, with Metropolis flips at random sites.

    The energy is −Σ s s′ − h Σ s in units of the coupling J. The parameter is the temperature T′ = kT/J or the
    field h, and the observable is the magnetisation m. Time is counted in sweeps of ``size**2`` attempts.

    Every lifting gives the requested m to the nearest spin: order 0 arranges
    the spins at random, order 1 flips random spins of the last state, and higher orders flip them near the
    sites that changed between the last states.

    A state is a row of 64-bit words with a bit for each spin. `spins` unpacks it.

    Parameters
    ----------
    size
        Sites along each side, at least 2.
    field
        The field h, between −2 and 2. A positive one favours spins that point up.
    parameter, temperature
        With ``parameter="field"``, p is the field, and the temperature T′ must be given.

    Attributes
    ----------
    critical_temperature
        The exact T′ of the transition on an infinite lattice.

    Examples
    --------
    >>> m = scl.simulate(models.Ising(64), p=1.8, times=[200], seed=1).x[0]
    >>> bool(abs(m - models.Ising.onsager(1.8)) < 0.03)
    True
    """

    size: int = 100
    field: float = 0.0
    parameter: str = "T′"
    temperature: float | None = None

    critical_temperature: ClassVar[float] = 2 / math.log(1 + math.sqrt(2))
    observable = "m"
    limits = (-1.0, 1.0)
    parameter_limits = (0.0, math.inf)
    integer_tau = True
    max_lifting = math.inf
    block = ising_kernel.LANES
    thread_safe = _takes_any_block = True

    def __post_init__(self) -> None:
        size = whole("size", self.size, least=2)
        require_memory(f"a lattice of size {size}", _WORKING_BYTES * float(size) * size)
        varies_field = one_of("parameter", self.parameter, ("temperature", "T′", "field")) == "field"
        if not abs(field := real("field", self.field)) <= (most := ising_kernel.STRONGEST_FIELD):
            raise ValueError(f"field must lie within ±{most:g}, not {self.field!r}")
        if (varies_field and field) or varies_field == (self.temperature is None):
            raise ValueError('give either parameter="field" and a temperature, or a field and no temperature')
        own: dict[str, Any] = {"size": size, "field": field, "parameter": "field" if varies_field else "T′"}
        if varies_field:
            own |= {"temperature": positive("temperature", self.temperature), "parameter_limits": (-most, most)}
        vars(self).update(own)

    def __repr__(self) -> str:
        if self.temperature is not None:
            return f"Ising(size={self.size}, parameter='field', temperature={self.temperature!r})"
        return f"Ising(size={self.size}{f', field={self.field!r}' * bool(self.field)})"

    def _conditions(self, p: Any, n: int) -> tuple[Floats, Floats]:
        """Return the temperature and the field of each of ``n`` replicas."""
        pair = (p, self.field) if self.temperature is None else (self.temperature, p)
        return np.full(n, pair[0], dtype=float), np.full(n, pair[1], dtype=float)

    @staticmethod
    def onsager(temperature: ArrayLike) -> Floats:
        """Return the exact magnetisation of the infinite lattice (Onsager, Yang), for overlays."""
        with np.errstate(over="ignore", divide="ignore"):
            return np.maximum(1 - np.sinh(2 / np.asarray(temperature, dtype=float)) ** -4, 0) ** 0.125

    def spins(self, states: States) -> NDArray[np.int8]:
        """Unpack one state, or a block of them, to lattices of ±1 with shape ``(..., size, size)``."""
        packed = np.ascontiguousarray(states, dtype="<u8").view(np.uint8)
        bits = np.unpackbits(packed, axis=-1, count=self.size**2, bitorder="little").view(np.int8)
        return (2 * bits - 1).reshape(*packed.shape[:-1], self.size, self.size)

    def adopt(self, state: Any) -> States:
        """Pack a lattice of ±1 with shape ``(size, size)``."""
        lattice = np.asarray(state)
        if lattice.shape != (self.size, self.size):
            raise ValueError(f"state must have shape {(self.size, self.size)}, not {lattice.shape}")
        if not np.isin(lattice, (-1, 1)).all():
            raise ValueError("state must hold only spins of +1 and -1")
        bits = np.pad(lattice.ravel() == 1, (0, -lattice.size % 64))
        return np.packbits(bits, bitorder="little").view("<u8")[np.newaxis]

    def create(self, p: Floats, rng: np.random.Generator) -> States:
        """Make lattices with all spins up."""
        return self.lift(np.ones(len(p)), p, rng)

    def lift(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        return ising_lifting.random_lattices(self.size, self._ups(x), rng)

    def relift(self, history: Sequence[States], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        ups = self._ups(x)
        history = [self._checked(states, len(ups)) for states in history]
        return ising_lifting.adjusted_lattices(history, self.size, ups, rng)

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        temperatures, fields = self._conditions(p, len(states))
        attempts = whole("tau", tau, least=0) * self.size**2
        if not self._checked(states, len(states)).flags.carray:
            states = states.copy()
        for first in range(0, len(states), ising_kernel.LANES):
            lanes = slice(first, first + ising_kernel.LANES)
            own = fields[lanes] if fields[lanes].any() else None
            ising_kernel.metropolis(states[lanes], self.size, temperatures[lanes], attempts, rng, own)
        return states

    def restrict(self, states: States) -> Floats:
        return (2 * ising_lifting.count_up(states) - self.size**2) / self.size**2

    def defaults(self, method: str) -> Mapping[str, Any]:
        if method == "steered":
            return {"tau": 10}
        shared: dict[str, Any] = {"lifting": 1, "tau": 10} | ({"scale": (1.0, 1.0)} if self.temperature is None else {})
        if method == "paper":
            return shared | {"n_fit": 20, "M": 10, "M_min": 3, "M_max": 64, "tau_max": 1000, "ds": 0.1, "sigma": 0.05}
        return shared | {"n_fit": 16, "M": 8, "M_min": 8, "M_max": 16, "tau_max": 20000, "ds": 0.04, "tol": 1e-3}

    def longest_call(self, p: Floats) -> float:
        sites = self.size**2
        cost = ising_kernel.relative_cost(self._conditions(p, len(p))[0][: ising_kernel.LANES])
        cost *= 1 if sites <= _CACHED_SITES else 2
        return max(1, int(_ATTEMPTS_A_CALL / (cost * sites)))

    def prepare(self) -> Iterator[str]:
        return compiling(ising_kernel.KERNELS + ising_lifting.KERNELS, _rehearse)

    def replica_bytes(self) -> int:
        return 8 * -(-(self.size**2) // 64)

    def snapshot(self, states: States, x: Floats) -> Snapshot:
        return Snapshot(image=self.spins(states[len(states) // 2]), label="spins of one replica")

    def _ups(self, x: Floats) -> NDArray[np.int64]:
        """Return the numbers of up spins that come nearest to the magnetisations ``x``."""
        m = np.asarray(x, dtype=float)
        if m.ndim != 1 or not (np.abs(m) <= 1).all():
            raise ValueError(f"x must hold one magnetisation between -1 and 1 for each replica, not {x!r}")
        return np.rint((1 + m) / 2 * self.size**2).astype(np.int64)

    def _checked(self, states: States, replicas: int) -> States:
        """Refuse foreign states, since the kernels do not check their indices."""
        shape = (replicas, self.replica_bytes() // 8)
        if states.dtype != np.uint64 or states.shape != shape:
            raise ValueError(f"states of {self!r} must be uint64 with shape {shape}, not {states.dtype} {states.shape}")
        if (used := self.size**2 % 64) and int(states[:, -1].max(initial=0)) >> used:
            raise ValueError(f"these states hold more spins than {self!r} has")
        return states


def _rehearse() -> None:
    model, one, rng = Ising(2), np.ones(1), np.random.default_rng(0)
    states = model.evolve(model.lift(one, one, rng), one, 1, rng)
    model.relift([states, states], one, one, rng)
