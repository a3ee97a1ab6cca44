"""The active Ising model of Solon and Tailleur, "Flocking with discrete symmetry"."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._simulators.model import Floats, Model, States
from .._simulators.snapshot import Snapshot
from .._support.limits import one_of, positive, real, require_memory, whole
from . import _active_ising_band as bands
from ._active_ising_kernel import KERNELS, Counts, advance, sweeps_per_time
from ._jit import compiling, waiting
from ._trapezoid import fit_trapezoid

_MOST_PARTICLES = 2 * 10**8
_BYTES_A_SITE = 100  # the state, the kernel's padded copy, and the weights of a lifting
# A band dissolves once its gap is about as narrow as a flank. These are gaps, in flank widths, at which a run
# may start from a band, and at which one is safe to seed.
_ROOM_TO_START, _ROOM_TO_SEED = 1.2, 1.5
_FLANKS_MAY_MISS = 0.01  # in Φ, about the noise of the fit


@dataclass(frozen=True)
class ActiveIsing(Model):
    """Particles on a periodic lattice, which align their spins on each site and drift along them.

    The parameter is the mean density ρ₀, and the observable is the liquid fraction ``Φ = |⟨m⟩|/m_l``. A state
    is an integer array of shape ``(2, L_y, L_x)``: the numbers of up and of down spins on each site.

    Parameters
    ----------
    size
        ``(L_x, L_y)``. Bands travel along x.
    beta, bias, diffusion
        The paper's β, ε and D. A particle flips at rate exp(−sβm/ρ), and hops at rates D(1 ± sε) along x
        and D along y.
    plateau
        ``"held"`` keeps the m_l of a band that the model grows when first used, so Φ passes 1 in a dense
        liquid. ``"fitted"`` takes m_l from the trapezoid fit of each state, so every liquid has Φ = 1.
    seed_band
        Whether structure lifting replaces a uniform liquid by a band, at densities where one would last.
        Turn it off to follow the metastable liquid. It acts only with a held plateau.

    Examples
    --------
    >>> run = scl.Continuation(models.ActiveIsing((100, 16)), start=(3.0, 0.46), bounds=(3.0, 4.0))
    >>> run.settings.method, run.settings.lifting
    ('settled', 1)
    """

    size: tuple[int, int] = (100, 100)
    beta: float = 2.0
    bias: float = 0.9
    diffusion: float = 1.0
    plateau: str = "held"
    seed_band: bool = True

    parameter = "ρ₀"
    observable = "Φ"
    max_lifting = 2  # the paper calls its hybrid lifting both first and second order
    thread_safe = True
    embodies_p = True

    def __post_init__(self) -> None:
        if not isinstance(self.size, Sequence | np.ndarray) or len(self.size) != 2:
            raise TypeError(f"size must be a pair (L_x, L_y), not {self.size!r}")
        size = tuple(whole("size", side, 2) for side in self.size)
        require_memory(f"size={size}", _BYTES_A_SITE * math.prod(min(side, 1e30) for side in size))
        if math.prod(size) > _MOST_PARTICLES // 10:
            raise ValueError(f"size={size} is too large: the limit is {_MOST_PARTICLES // 10:,} sites")
        object.__setattr__(self, "size", size)
        # Below β = 1 there is no liquid. Beyond the other ends, growing the first band would take minutes.
        for name, low, high in (("beta", 1.1, 6), ("bias", 0, 1), ("diffusion", 0, 50)):
            if not low <= (value := real(name, getattr(self, name))) <= high:
                raise ValueError(f"{name} must be from {low} to {high}, not {value!r}")
            object.__setattr__(self, name, value)
        positive("diffusion", self.diffusion)
        one_of("plateau", self.plateau, ("held", "fitted"))
        object.__setattr__(self, "seed_band", bool(one_of("seed_band", self.seed_band, (True, False))))

    @property
    def m_l(self) -> float:
        """The liquid's magnetisation per site, measured on the model's own band in a few seconds."""
        return self._coexistence.plateau

    @property
    def limits(self) -> tuple[float, float]:  # type: ignore[override]
        return 0.0, math.inf if self.plateau == "held" else 1.0

    @property
    def parameter_limits(self) -> tuple[float, float]:  # type: ignore[override]
        return 0.0, _MOST_PARTICLES / self._sites

    @property
    def block(self) -> int:  # type: ignore[override]
        return min(max(10_000 // self._sites, 1), 4)

    def create(self, p: Floats, rng: np.random.Generator) -> States:
        """Make a band where the box has room for one, and elsewhere a half-ordered state."""
        return self.initial(np.full(len(p), 0.5), p, rng)

    def lift(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Scatter the particles evenly, with the spins that give Φ = ``x``.

        With a fitted plateau any uniform liquid has Φ = 1, so they are scattered into a band of width ``x``.
        """
        return np.stack([self._scattered(phi, density, rng) for phi, density in zip(x, p, strict=True)])

    def initial(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Make a band where the box has room for one and ``x`` is not 0; elsewhere a gas or a liquid."""
        states = self.lift(x, p, rng)
        for state, phi, density in zip(states, x, p, strict=True):
            if phi > 0 and self._holds_band(density, _ROOM_TO_START):
                state[:] = self._band(density, rng)
                self._adjust(state, phi, density, rng)
        return states

    def relift(self, history: Sequence[States], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Add, remove and flip particles on the flanks of a band, or anywhere in a uniform state."""
        states = history[0].copy()
        for state, phi, density in zip(states, x, p, strict=True):
            # A fitted Φ would jump from 1 to the band's width, and no run could follow that.
            seeding = self.seed_band and self.plateau == "held" and self._holds_band(density, _ROOM_TO_SEED)
            if seeding and (fit := bands.trapezoid(state)).phase == "liquid":
                band = self._band(density, rng)
                state[:] = band if fit.height > 0 else bands.mirrored(band)
            self._adjust(state, phi, density, rng)
        return states

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        for state in states:
            advance(state, tau, self.beta, self.bias, self.diffusion, rng)
        return states

    def restrict(self, states: States) -> Floats:
        if self.plateau == "held":
            return np.abs([bands.profile(state).mean() for state in states]) / self.m_l
        profiles = map(bands.profile, states)
        ratios = [abs(m.mean() / height) if (height := fit_trapezoid(m).height) else 0.0 for m in profiles]
        return np.minimum(ratios, 1.0)

    def adopt(self, state: Any) -> States:
        counts, shape = np.asarray(state), (2, *self.size[::-1])
        if counts.shape != shape or counts.dtype.kind not in "iu" or counts.min() < 0:
            raise ValueError(
                f"state must count the up and down spins in non-negative integers of shape {shape}, "
                f"not {counts.dtype} of shape {counts.shape}"
            )
        if counts.sum(dtype=float) > _MOST_PARTICLES:
            raise ValueError(f"state holds more than {_MOST_PARTICLES:,} particles")
        return counts.astype(np.int32)[np.newaxis]

    def defaults(self, method: str) -> Mapping[str, Any]:
        shared = {"lifting": 1, "scale": (1.0, 1.0), "M": 2, "tau": 8.0, "tau_max": 100.0, "sigma": 0.05}
        if method == "paper":
            return shared | {"n_fit": 15, "M_min": 1, "M_max": 8, "ds": 0.1, "tol": 0.01, "theta_target": 0.7}
        # ⟨m⟩ relaxes in a few units of time, but a shorter τ would leave the band's shape no time to follow.
        shared |= {"n_fit": 8, "M_min": 2, "M_max": 4, "ds": 0.25, "tol": 2e-3, "tau_min": 8.0}
        if self.plateau == "held":
            return shared
        # A fitted Φ follows that slow shape.
        slow = {"tau": 150.0, "tau_min": 150.0, "tau_max": 300.0}
        return shared | slow | {"tol": 5e-3, "sigma": 0.15, "adapt": ("tau", "M")}

    def longest_call(self, p: Floats) -> float:
        attempts = sweeps_per_time(self.beta, self.diffusion) * max(p.sum() * self._sites, 1)
        return 3e7 / attempts  # at about 5 ns each

    def prepare(self) -> Iterator[str]:
        yield from compiling(KERNELS, _rehearse)
        yield from waiting("growing a band to measure m_l, which happens once", lambda: self.m_l)

    def replica_bytes(self) -> int:
        return 8 * self._sites

    def snapshot(self, states: States, x: Floats) -> Snapshot:
        state = states[len(states) // 2]
        profile = bands.profile(state)
        fit = fit_trapezoid(profile)
        fitted = fit.height * fit.shape(len(profile))
        return Snapshot(state[0] - state[1], profile, fitted, label=f"magnetisation: {fit.phase}")

    @property
    def _sites(self) -> int:
        return math.prod(self.size)

    @property
    def _coexistence(self) -> bands.Coexistence:
        return bands.coexistence(self.beta, self.bias, self.diffusion)

    def _particles(self, density: float) -> int:
        return round(density * self._sites)

    def _holds_band(self, density: float, room: float) -> bool:
        phases = self._coexistence
        return phases.fraction(density) > 0 and phases.room(density, self.size[0]) > room

    def _band(self, density: float, rng: np.random.Generator) -> Counts:
        weights = self._coexistence.band(self._coexistence.fraction(density), self.size)
        return bands.scatter(self._particles(density), weights, rng)

    def _scattered(self, phi: float, density: float, rng: np.random.Generator) -> Counts:
        if self.plateau == "fitted":
            return bands.scatter(self._particles(density), self._coexistence.band(phi, self.size), rng)
        state = np.zeros((2, *self.size[::-1]), np.int32)
        self._adjust(state, phi, density, rng)
        return state

    def _adjust(self, state: Counts, phi: float, density: float, rng: np.random.Generator) -> None:
        """Bring ``state`` to this Φ, or as near as its particles allow, keeping its direction of travel."""
        particles, rightwards = self._particles(density), state[0].sum() >= state[1].sum()
        fit, fitted = bands.trapezoid(state), self.plateau == "fitted"
        plateau = abs(fit.height) if fitted and fit.height else self.m_l
        majority = round((particles + min(phi * plateau * self._sites, particles)) / 2)
        up = majority if rightwards else particles - majority
        bands.adjust(state, up, particles - up, fit.flanks(self.size[0]), rng)
        # A fitted Φ is the band's width, which changes on its flanks can move only a little way.
        if fitted and abs(self.restrict(state[np.newaxis])[0] - phi) > _FLANKS_MAY_MISS:
            band = self._scattered(phi, density, rng)
            state[:] = band if rightwards else bands.mirrored(band)


def _rehearse() -> None:
    advance(np.ones((2, 2, 2), np.int32), 1.0, 2.0, 0.0, 1.0, np.random.default_rng(0))
