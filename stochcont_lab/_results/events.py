"""The immutable things that a run yields."""

from __future__ import annotations

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._simulators.model import Floats
from .._simulators.snapshot import Snapshot
from .lifetime import Front, Lifetime
from .shortcuts import fit_summary

Observable = float | Floats


class _Frozen:
    """Makes the arrays of a frozen dataclass read-only as well."""

    def __post_init__(self) -> None:
        for item in fields(self):  # type: ignore[arg-type]
            if isinstance(value := getattr(self, item.name), np.ndarray):
                value = value.copy()
                value.flags.writeable = False
                object.__setattr__(self, item.name, value)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(_Frozen):
    """One cloud of G̃ and the straight line through it, ``g ≈ theta * (u - root)``.

    Attributes
    ----------
    u, g
        Position across the branch and the change G̃ over ``tau``, both of shape ``(n_fit,)`` and in units of x
        (of its first component, for a vector). ``u`` grows towards larger x, or under feedback in
        whichever of p and x it lies more along.
    theta, root, delta
        The slope, the zero of the line, and the paper's horizontal scatter Δ about it.
    tau, M, sigma
        The settings that made the cloud.
    center, direction
        The cloud lies on the line ``center + u * direction``. Both are ``(p, x_0, x_1, ...)``.
    multiplier
        The modulus of the leading eigenvalue of ∂F/∂x, as far as this cloud tells.
    trace
        Under feedback, one replica's last intervals: a row ``(p, x_0, ...)`` for each. Otherwise None.
    """

    u: Floats
    g: Floats
    theta: float
    root: float
    delta: float
    tau: float
    M: int
    sigma: float
    center: Floats
    direction: Floats
    multiplier: float
    trace: Floats | None = None

    def __repr__(self) -> str:
        return (
            f"Fit(theta={self.theta:.3g}, root={self.root:.3g}, delta={self.delta:.3g}, "
            f"tau={self.tau:.4g}, M={self.M}, sigma={self.sigma:.3g}, n_fit={len(self.u)})"
        )

    _repr_html_ = fit_summary


@dataclass(frozen=True, eq=False)
class Cycle(_Frozen):
    """The oscillation that passes through a point.

    Attributes
    ----------
    period, x_min, x_max
        Its period, and the least and greatest x within one: the means over many laps. Each has its ``_se``.
    loop
        The mean x at equal times through one period, a row for each.
    source
        ``"shooting"`` if it was solved for, stable or not; ``"simulation"`` if plain simulation showed it.
    """

    period: float
    period_se: float
    x_min: Observable
    x_min_se: Observable
    x_max: Observable
    x_max_se: Observable
    source: str
    loop: Floats = field(repr=False)


@dataclass(frozen=True, eq=False)
class Point(_Frozen):
    """An accepted point of the branch.

    Attributes
    ----------
    index
        Its row in the branch.
    p, x, p_se, x_se
        The point, and the components of one standard error across the branch.
    theta, delta
        Slope and scatter of its last cloud.
    multiplier, stability
        Modulus of the leading eigenvalue of ∂F/∂x, and ``"stable"``, ``"unstable"`` or ``"undetermined"``.
    tau, M, sigma, ds
        The settings that made it.
    status
        ``"ok"``, or why to distrust it: ``"unconverged"``, ``"biased"``, ``"extrapolated"``, ``"blind"``, or
        ``"contradicted"`` if plain simulation from its own state did not do what ``stability`` says.
    fit, snapshot
        Its last cloud, and a picture of its microstate.
    growth_rates, growth_rates_se
        ln(μ)/τ for every multiplier μ, complex, the leading one first; and the standard errors of the real parts.
    n_unstable
        How many directions grow beyond doubt.
    cycle
        On a branch of oscillations, the one on which x lies. The multipliers are then its Floquet multipliers.
    recorded, recorded_se
        The mean of each quantity that the model records, and its standard error, by name.
    """

    index: int
    p: float
    x: Observable
    p_se: float
    x_se: Observable
    theta: float
    delta: float
    multiplier: float
    stability: str
    tau: float
    M: int
    sigma: float
    ds: float
    status: str
    fit: Fit = field(repr=False)
    snapshot: Snapshot = field(repr=False)
    growth_rates: NDArray[np.complex128] = field(default_factory=lambda: np.zeros(0, complex), repr=False)
    growth_rates_se: Floats = field(default_factory=lambda: np.zeros(0), repr=False)
    n_unstable: int = 0
    cycle: Cycle | None = field(default=None, repr=False)
    recorded: Mapping[str, float] = field(default_factory=dict, repr=False)
    recorded_se: Mapping[str, float] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, eq=False)
class SpecialPoint(_Frozen):
    """A bifurcation, located between accepted points.

    Attributes
    ----------
    kind
        ``"fold"``, ``"branch"``, ``"hopf"`` or ``"period doubling"``; on a cycle, ``"torus"`` for ``"hopf"``.
    p, p_se, x
        Where it is.
    found_at
        The index of the point that revealed it.
    crossing
        At a branch point, the direction ``(p, x_0, ...)`` in which `Continuation.switch` leaves; else zeros.
    """

    kind: str
    p: float
    p_se: float
    x: Observable
    found_at: int
    crossing: Floats = field(repr=False)


@dataclass(frozen=True)
class Adjustment:
    """The engine changed the setting ``name`` to ``value`` by itself, for ``reason``.

    The name ``"left out"`` counts replicas that blew up.
    """

    name: str
    value: float
    reason: str

    def __str__(self) -> str:
        symbol = {"tau": "τ", "sigma": "σ"}.get(self.name, self.name)
        return f"{symbol} → {self.value:.4g}: {self.reason}"


@dataclass(frozen=True)
class Progress:
    """What the engine is doing within a point, and the fraction of that which is done."""

    activity: str
    fraction: float


class StopReason(str):
    """The name of the reason why a run ended, with a sentence of ``advice``. It compares equal to its name."""

    advice: str

    def __new__(cls, name: str, advice: str) -> StopReason:
        self = super().__new__(cls, name)
        self.advice = advice
        return self

    @property
    def name(self) -> str:
        return str.__str__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return StopReason, (self.name, self.advice)

    def __str__(self) -> str:
        return f"{self.name}: {self.advice}"

    def __repr__(self) -> str:
        return f"StopReason({self.name!r}, {self.advice!r})"


Event = Fit | Point | SpecialPoint | Adjustment | Progress | Front | Lifetime

_Result = TypeVar("_Result")
# A piece of the engine: it yields events as it works, and returns its result.
Steps = Generator[Event, None, _Result]


def result_of(steps: Steps[_Result]) -> _Result:
    """Run a piece of the engine to its end, ignoring its events."""
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        return finished.value
