"""What the engine asks of a simulator."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support.arrays import Floats
from .snapshot import Snapshot, default_snapshot

States = NDArray[Any]


class ModelError(RuntimeError):
    """The model raised an exception, or returned something that the engine cannot use."""


class ExecutorError(ModelError):
    """The executor failed, and not the model, so nothing can go on until it is replaced."""


class System:
    """What a run must know of the thing that it follows: labels, limits and sizes. `Model` describes each attribute.

    A model is a system that can be simulated. A curve in two parameters follows a family of models, which cannot.
    """

    parameter: str = "p"
    observable: str | Sequence[str] = "x"
    limits: tuple[ArrayLike, ArrayLike] | None = None
    parameter_limits: tuple[float, float] = (-math.inf, math.inf)
    period: float | Sequence[float | None] | None = None
    integer_tau: bool = False
    integer_p: bool = False
    max_lifting: float = 0
    block: int = 64
    thread_safe: bool = False
    embodies_p: bool = False
    record_names: tuple[str, ...] = ()
    _lifts_exactly: bool = False  # whether x and p fix the state, although it holds more numbers than x
    _takes_any_block: bool = False  # whether a call may have more replicas than ``block``

    def read_records(self, states: States) -> Floats:
        """Measure the quantities in ``record_names``: a row for each state, and a column for each name."""
        if self.record_names:
            raise NotImplementedError(f"{type(self).__name__} has record_names, so it must implement read_records")
        return np.zeros((len(states), 0))

    def adopt(self, state: Any) -> States:
        """Check the one microstate that a user gave as ``state=``, and return it as a block of one."""
        return np.array(state)[np.newaxis]

    def labels(self) -> str | Sequence[str]:
        """Return the label of x, or one for each component."""
        return self.observable

    def defaults(self, method: str) -> Mapping[str, Any]:
        """Return the arguments of `Continuation` that suit this model under ``method``."""
        return {}

    def replica_bytes(self) -> int:
        """Return the size of one stored state, or 0 if unknown, so that too large an ensemble is refused."""
        return 0

    def snapshot(self, states: States, x: Floats) -> Snapshot:
        """Picture an ensemble whose observables are ``x``."""
        return default_snapshot(states[len(states) // 2], x)

    def _advice(
        self, method: str, start: tuple[float, Any], bounds: tuple[float, float], log_p: bool
    ) -> dict[str, Any]:
        """Return further defaults for a new run. They may depend on its start and bounds, and complete the start."""
        return {}

    def _notes(self, points: Sequence[Any], bounds: tuple[float, float]) -> tuple[str, ...]:
        """Return what a user should know about these points of a run."""
        return ()

    def _shown(self, p: float) -> float:
        """Return the value by which the user knows this ``p``, for a message."""
        return p

    def _resuming(self, saved: System) -> Self:
        """Return this system with whatever it chose by itself, such as a size, as the ``saved`` one had it."""
        return self

    def _calls(self, p: Floats | None, tau: float, feedback: bool = False) -> int:
        """Return how often one `evolve`, or with ``feedback`` one `_interval`, calls the user's for each replica.

        If ``p`` is None, return the most for any p.
        """
        return 1

    def _has(self, name: str) -> bool:
        """Whether it implements the optional method ``name`` of a model."""
        return False

    def _simulator(self) -> Model:
        """Return the model that runs at the start."""
        raise NotImplementedError


class Model(System, ABC):
    """A simulator that works on blocks of replicas.

    `FunctionModel` is the short way to make one. Subclass this to control batching and defaults.

    In every method ``states`` is an array whose first axis counts ``n`` replicas (of dtype ``object`` for
    arbitrary Python states), ``p`` has shape ``(n,)`` and may differ between replicas, and ``x`` has shape
    ``(n,)``, or ``(n, d)`` for a vector observable. All randomness must come from ``rng``.

    Attributes
    ----------
    parameter, observable
        Labels of p and x; a sequence of labels for a vector.
    limits
        The range that x can take, as two numbers or two sequences. No lifting is asked for outside it.
    parameter_limits
        The open range of p in which the model makes sense.
    period
        If x is an angle, its period; or one value or None for each component.
    integer_tau, integer_p
        Whether time is counted in whole steps, and whether p is a whole number.
    max_lifting
        The highest order of structure lifting. Above 0, the model implements `relift`.
    block
        The most replicas in one call. Each block has its own random stream and is one unit of parallel work.
    thread_safe
        Whether blocks may run on several threads without the user asking for it.
    embodies_p
        Whether a state holds its own p, as a particle number holds a density, so that only a lifting can change it.
    record_names
        The names of the quantities that `read_records` gives. They are averaged at each point, and not steered.
    copy, close, dump, restore
        For states that are not plain data, methods that each take one state, as in `FunctionModel`. ``copy = False``
        says that there is no way to copy one.
    """

    copy: Any = None
    close: Any = None
    dump: Any = None
    restore: Any = None

    def create(self, p: Floats, rng: np.random.Generator) -> States:
        """Make any microstates from which the simulator settles. A model needs this or `lift`."""
        raise NotImplementedError(f"{type(self).__name__} cannot make a state without x")

    def lift(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Make fresh microstates whose observables are ``x``."""
        raise NotImplementedError(f"{type(self).__name__} has no lifting")

    @abstractmethod
    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        """Return the states after time ``tau``. They may be changed in place."""

    @abstractmethod
    def restrict(self, states: States) -> Floats:
        """Measure the observable of each state."""

    def relift(self, history: Sequence[States], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Make new states at ``x`` from each replica's earlier final states, newest first.

        ``history`` has one entry for each order of lifting, or fewer early in a run. It must not be changed.
        """
        raise NotImplementedError(f"{type(self).__name__} has no structure lifting")

    def initial(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Make the states that structure lifting starts from, while there is no history."""
        return self.lift(x, p, rng)

    def longest_call(self, p: Floats) -> float:
        """Return the longest ``tau`` for one `evolve` of this block.

        The engine cuts longer times into pieces, and can pause between them.
        """
        return math.inf

    def prepare(self) -> Iterator[str]:
        """Do any slow set-up, such as compiling. It is called before each ensemble.

        Yield a few words on what is being done from time to time. They are shown, and the run can pause there.
        """
        yield from ()

    def _has(self, name: str) -> bool:
        """Whether it implements the optional method ``name``."""
        return getattr(type(self), name) is not getattr(Model, name)

    def _simulator(self) -> Model:
        return self

    def _apply(self, function: Callable[[Any], Any], states: States) -> Any:
        """Return the values of a user's ``function`` of a state."""
        return [function(state) for state in states]

    def _relift_copies(self, history: Sequence[States], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        """Do as `relift`, with a ``history`` that is a copy already."""
        return self.relift(history, x, p, rng)

    def _interval(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> tuple[States, Any]:
        """Evolve and restrict. Feedback calls this so often that `FunctionModel` has a leaner way."""
        states = self.evolve(states, p, tau, rng)
        return states, self.restrict(states)

    def _evolve_with_control(
        self, states: States, p: Floats, tau: float, rng: np.random.Generator, later: float
    ) -> tuple[States, Floats | None]:
        """Evolve, and also return a control variate for the x that will be read a time ``later``, if there is one.

        It has a row for each replica. Its mean is exactly zero, and it should be close to the noise that ``tau`` adds.
        """
        return self.evolve(states, p, tau, rng), None
