"""The Swift-Hohenberg equation, with or without noise."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._simulators.contract import MAX_COMPONENTS
from .._simulators.model import Floats, Model, States
from .._simulators.snapshot import Snapshot
from .._support.limits import one_of, positive, real, require_memory, whole
from . import _swift_hohenberg_kernel as spectral
from ._jit import compiling

_ROUND_OFF = 1e-12  # a field or a mode weaker than this has no shape worth keeping
# By dimension: enough to hide the cost of calling a transform, and few enough to stay in the cache.
_CELLS_IN_A_BLOCK = {1: 2**14, 2: 2**16}
_WORK_ARRAYS = 16


@dataclass(frozen=True)
class SwiftHohenberg(Model):
    """∂Ψ/∂t = εΨ − Ψ³ − (1 + ∇²)²Ψ + √D·η on a periodic line or square. The parameter is ε.

    A state is the field Ψ, of shape ``(grid,)`` or ``(grid, grid)``. η is white in space and time.

    Parameters
    ----------
    dim
        1 or 2.
    noise
        The noise strength D. At 0 the model is deterministic.
    pattern
        What a run starts from: ``"stripes"``, ``"squares"`` (in 2D) or ``"flat"``. The flat state is
        disturbed with stripes, its least stable direction.
    observable
        ``"norm"``, the root mean square of Ψ − ⟨Ψ⟩; or ``"modes"``, the amplitude A of the critical wave
        A·cos(kx + φ). In 2D that is the vector of the amplitudes along x and y.
    grid
        Cells along a side. By default 32 for each wavelength of 2π in 1D, and 16 in 2D.
    length
        The side of the domain.
    modes
        In 1D, numbers n of waves in the domain. x is then the signed amplitudes of their cosines, whatever
        ``observable`` says. Ψ and η are kept even, so that the pattern cannot slide.

    Examples
    --------
    >>> point = scl.Continuation(models.SwiftHohenberg(), start=(0.3, 0.4), bounds=(0.1, 0.3)).step()
    >>> round(point.x, 2)  # near the square root of 2ε/3
    0.45
    """

    dim: int = 1
    noise: float = 0.0
    pattern: str = "stripes"
    observable: str = "norm"
    grid: int = None  # type: ignore[assignment]
    length: float = 2 * math.pi
    modes: tuple[int, ...] | None = None

    parameter = "ε"
    parameter_limits = (-1e3, 1e3)  # the time step shrinks as 1/ε
    max_lifting = 1
    thread_safe = True

    def __post_init__(self) -> None:
        dim = one_of("dim", whole("dim", self.dim), (1, 2))
        noise = real("noise", self.noise)
        if not 0 <= noise <= 1e4:
            raise ValueError(f"noise must be from 0 to 10000, not {self.noise!r}")
        one_of("pattern", self.pattern, ("stripes", "squares", "flat"))
        one_of("observable", self.observable, ("norm", "modes"))
        if self.pattern == "squares" and dim == 1:
            raise ValueError("pattern='squares' needs dim=2")
        if self.pattern == "squares" and noise and self.observable == "norm":
            raise ValueError("noise turns squares into stripes, and the norm cannot hold them: use observable='modes'")
        object.__setattr__(self, "length", positive("length", self.length))
        if self.length < 1:
            raise ValueError(f"length must be at least 1, not {self.length!r}; one wavelength is 2π")
        if self.modes is not None:
            object.__setattr__(self, "modes", _checked_modes(self.modes, dim))
            object.__setattr__(self, "observable", "modes")
        least = 4 * max([self._waves, *(self.modes or ())])
        grid = whole("grid", least * 8 // dim if self.grid is None else self.grid, least)
        require_memory(f"a grid of {grid:.4g} cells a side", _WORK_ARRAYS * 8 * min(grid, 1e30) ** dim)
        for name, value in {"dim": dim, "noise": noise, "grid": grid}.items():
            object.__setattr__(self, name, value)

    @property
    def limits(self) -> tuple[Any, Any] | None:  # type: ignore[override]
        if self.modes:
            return None
        return ((0.0, 0.0), (math.inf, math.inf)) if self._vector else (0.0, math.inf)

    @property
    def block(self) -> int:  # type: ignore[override]
        return max(_CELLS_IN_A_BLOCK[self.dim] // self.grid**self.dim, 1)

    def labels(self) -> str | Sequence[str]:
        if self.modes:
            return tuple(f"A_{n}" for n in self.modes)
        if self.observable == "norm":
            return "‖δΨ‖"
        return ("A_x", "A_y") if self._vector else "A"

    def create(self, p: Floats, rng: np.random.Generator) -> States:
        """Make the critical waves of ``pattern``, of a middling amplitude."""
        amplitudes = {"stripes": (0.5, 0.0), "squares": (0.5, 0.5), "flat": (0.0, 0.0)}[self.pattern]
        return self._superpose(np.tile(amplitudes[: self.dim], (len(p), 1)))

    def lift(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Make white noise of norm ``x``, or waves of amplitudes ``x``: the ``modes``, or critical at random phases."""
        if self.modes:
            return x @ self._cosines
        if self.observable == "modes":
            phases = np.exp(2j * np.pi * rng.random((len(x), self.dim)))
            return self._superpose(x.reshape(phases.shape) * phases)
        return self._rescaled(rng.standard_normal((len(x), *self._shape)), x)

    def initial(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Make the critical waves of ``pattern``."""
        if self.modes:
            return self.lift(x, p, rng)
        if self.observable == "modes":
            return self._superpose(x.reshape(len(x), self.dim))
        amplitudes = [1.0, 1.0] if self.pattern == "squares" else [math.sqrt(2), 0.0]
        return self._superpose(np.outer(x, amplitudes[: self.dim]))

    def relift(self, history: Sequence[States], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Rescale the last fields, or only their critical waves."""
        fields = history[0]
        if self.modes:
            return fields + self.lift(x - self.restrict(fields), p, rng)
        if self.observable == "modes":
            old = self._critical(fields)
            phases = np.exp(1j * np.where(np.abs(old) > _ROUND_OFF, np.angle(old), 0))
            return fields + self._superpose(x.reshape(old.shape) * phases - old)
        fields = self._symmetrised(fields) if self.pattern == "squares" else fields.copy()
        flat = self.restrict(fields) < _ROUND_OFF
        fields[flat] = self.initial(np.ones(flat.sum()), p[flat], rng)
        return self._rescaled(fields, x) + fields.mean(axis=self._axes, keepdims=True)

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        eps = np.broadcast_to(p, len(states))
        return spectral.advance(states, eps, tau, self.noise, self.length, rng, even=bool(self.modes))

    def restrict(self, states: States) -> Floats:
        if self.modes:
            return states @ self._cosines.T * (2 / self.grid)
        if self.observable == "norm":
            return states.std(axis=self._axes)
        amplitudes = np.abs(self._critical(states))
        return amplitudes if self._vector else amplitudes[:, 0]

    def adopt(self, state: Any) -> States:
        field = np.asarray(state)
        if field.shape != self._shape or field.dtype.kind not in "iuf" or not np.isfinite(field).all():
            raise ValueError(
                f"state must be a finite real field of shape {self._shape}, not {field.dtype} of shape {field.shape}"
            )
        return field.astype(np.float64)[np.newaxis]

    def defaults(self, method: str) -> Mapping[str, Any]:
        if method == "steered":
            return {"tau": 2.0}
        if self.modes:
            # Neighbouring modes differ little in growth, so steps follow the bounds and τ may be long.
            terms = (len(self.modes) + 2) * (len(self.modes) + 3) // 2  # of a quadratic in ε and the amplitudes
            quiet = {} if self.noise else {"M": 1, "M_min": 1, "M_max": 1, "tol": 1e-7, "n_fit": 3 * terms}
            return {"lifting": 1, "tau": 10.0} | quiet
        shared = {"lifting": 1, "scale": (1.0, 1.0), "tau": 2.0, "tau_min": 0.1, "tau_max": 200.0}
        if self._vector:
            shared |= {"n_fit": 28}  # enough for a fit that is quadratic in ε and both amplitudes
        if not self.noise:
            own = {"ds": 0.02, "n_fit": 6, "tol": 2e-4} if method == "paper" else {"ds": 0.05, "tol": 1e-7}
            return shared | own | {"M": 1, "M_min": 1, "M_max": 1}
        # Noise rounds the bifurcation off, which bounds the relaxation time, and it scatters the replicas.
        felt = self.noise * 2 * math.pi / self.length**self.dim
        shared |= {"tau_max": _rounded(np.clip(1.5 / math.sqrt(felt), 0.2, 200))}
        scatter = (felt / 1e-3) ** 0.2
        if method == "settled":
            return shared | {"ds": 0.05, "tol": _rounded(5e-4 * scatter)}
        ds, most = _rounded(0.02 * max(scatter, 1)), min(max(2**19 // self.grid**self.dim, 16), 4096)
        return shared | {"ds": ds, "n_fit": 20, "tol": ds / 5, "M": 10, "M_max": most}

    def longest_call(self, p: Floats) -> float:
        # A step costs about 25 ns a cell, plus the overhead of about 4000 cells.
        steps = max(4e6 // (len(p) * self.grid**self.dim + 4000), 1)
        return steps * spectral.longest_step(float(p.max()), self.noise)

    def prepare(self) -> Iterator[str]:
        return compiling(spectral.KERNELS, _rehearse)

    def replica_bytes(self) -> int:
        return 8 * self.grid**self.dim

    def snapshot(self, states: States, x: Floats) -> Snapshot:
        field = states[len(states) // 2]
        if self.dim == 1:
            return Snapshot(profile=field, label="Ψ of one replica")
        return Snapshot(image=field, label="Ψ of one replica")

    @property
    def _vector(self) -> bool:
        return self.observable == "modes" and self.dim == 2

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.grid,) * self.dim

    @property
    def _axes(self) -> tuple[int, ...]:
        return (1, 2)[: self.dim]

    @property
    def _waves(self) -> int:
        """The number of waves along a side that grows fastest."""
        fitting = self.length / (2 * math.pi)
        nearest = (max(math.floor(fitting), 1), math.ceil(fitting))
        return min(nearest, key=lambda n: abs(1 - (n / fitting) ** 2))

    @property
    def _wave(self) -> Any:
        return np.exp(2j * np.pi * self._waves * np.arange(self.grid) / self.grid)

    @property
    def _cosines(self) -> Floats:
        return np.cos(2 * np.pi * np.outer(self.modes or (), np.arange(self.grid)) / self.grid)

    def _critical(self, fields: States) -> Any:
        """Return the complex amplitudes of the critical waves along x and y, of shape ``(n, dim)``."""
        profiles = [fields] if self.dim == 1 else [fields.mean(axis=1), fields.mean(axis=2)]
        return 2 * (np.stack(profiles, axis=1) * self._wave.conj()).mean(axis=-1)

    def _superpose(self, amplitudes: Any) -> States:
        """Make the fields that hold only the critical waves of these complex amplitudes."""
        profiles = (amplitudes[..., np.newaxis] * self._wave).real
        if self.dim == 1:
            return profiles[:, 0].copy()
        return profiles[:, 0, np.newaxis, :] + profiles[:, 1, :, np.newaxis]

    def _rescaled(self, fields: States, norms: Floats) -> States:
        deviations = fields - fields.mean(axis=self._axes, keepdims=True)
        return deviations * np.expand_dims(norms / fields.std(axis=self._axes), self._axes)

    def _symmetrised(self, fields: States) -> States:
        """Average each field with its mirror image in the diagonal through its crests.

        Otherwise round-off grows along the direction that the norm cannot see, and squares become stripes.
        """
        along_x, along_y = self._critical(fields).T
        offset = np.angle(along_x * along_y.conj())[:, np.newaxis, np.newaxis] / self._waves
        rows, columns = spectral.mode_numbers(2, self.grid)
        mirror = spectral.forward(fields.swapaxes(1, 2)) * np.exp(1j * offset * (columns - rows))
        return (fields + spectral.inverse(mirror, self.grid)) / 2


def _checked_modes(modes: Any, dim: int) -> tuple[int, ...]:
    if dim != 1:
        raise ValueError("modes needs dim=1")
    given = itertools.islice(modes, MAX_COMPONENTS + 1) if np.iterable(modes) else [modes]
    numbers = tuple(whole("each of modes", n) for n in given)
    if not 0 < len(set(numbers)) == len(numbers) <= MAX_COMPONENTS:
        raise ValueError(f"modes must be 1 to {MAX_COMPONENTS} different numbers of waves, not {modes!r}")
    return numbers


def _rounded(value: float) -> float:
    return float(f"{value:.1g}")


def _rehearse() -> None:
    spectral.advance(np.zeros((1, 4)), np.zeros(1), 0.1, 1e-3, 2 * math.pi, np.random.default_rng(0))
