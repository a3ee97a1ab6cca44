"""Small experiments on a model, outside any run."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from types import CodeType
from typing import Any

import numpy as np

from .._coordinates import Laws, Reduced
from .._ensembles.ensemble import Ensembles, Outcome
from .._methods.scaling import magnitude
from .._results.events import result_of
from .._simulators.contract import Vector, knob, x_limits
from .._simulators.managed import managed
from .._simulators.model import Floats, States
from .._simulators.wrappers import unwrapped
from .timing import Timed

REPLICAS = 16
_SEEDING = {"default_rng", "RandomState", "Random", "SeedSequence", "PRNGKey", "manual_seed", "seed"}


class Trials:
    """Runs ensembles near ``at``, on this thread. The same ``stream`` gives the same random numbers.

    Attributes
    ----------
    given, at
        The user's model and point.
    model, components, x
        That model with no cut in its angles, the components that ``laws`` leave free, and their values.
    size
        A rough magnitude of each component of x.
    """

    def __init__(self, model: Timed, at: tuple[float, Vector], seed: int, laws: Laws | None = None) -> None:
        self.given, self.at, self.model = model, at, unwrapped(managed(model), at[1])
        self.components = laws.kept if laws else list(range(np.size(at[1])))
        if laws:
            self.model = Reduced(self.model, laws)
        self.p, self.x = at[0], np.ravel(at[1])[self.components]
        self.low, self.high = x_limits(self.model, len(self.x))
        self.size = magnitude(np.abs(self.x), self.model)
        self._seed, self.shape = seed, self.x.shape if laws else np.shape(at[1])

    def near(self, offsets: Any) -> Floats:
        """Return a row of x for each row of ``offsets``, which are fractions of `size`."""
        return np.clip(self.x + offsets * self.size, self.low, self.high)

    def aside(self, n: int = REPLICAS) -> Floats:
        """Return ``n`` copies of an x close by, since the x given may be one at which nothing ever happens."""
        return self.near(np.full((n, 1), 0.05) * np.where(self.x + 0.05 * self.size < self.high, 1, -1))

    def lift(
        self,
        x: Floats,
        tau: float = 0,
        stream: int = 0,
        p: float | None = None,
        history: Sequence[States] | None = None,
    ) -> Outcome:
        """Lift a replica at each row of ``x``, and restrict it before and after ``tau``."""
        y = np.column_stack([np.full(len(x), self.p if p is None else p), x])
        return result_of(self._ensembles(stream).from_lifting("", y, history, [0, tau]))

    def evolve(self, states: States, tau: float) -> Floats:
        """Return x after ``tau`` more."""
        return result_of(self._ensembles(0).from_states("", self.p, states, [tau])).x[0]

    def _ensembles(self, stream: int) -> Ensembles:
        return self.given.ensembles(self.model, (self._seed, stream), self.shape)

    def relaxation_time(self, tau: float, seconds: float) -> tuple[float, float | None]:
        """Search from ``tau`` for the time in which two nearby ensembles part or meet by a factor of e.

        Returns the last time that was tried, and the one sought; None if ``seconds`` were too few to find it.
        """
        began, reach, short, long, tried = time.monotonic(), 0.05, 0.0, math.inf, tau
        for _ in range(16):
            tried, lap = tau, time.monotonic()
            factor, error = self._spreading(tau, reach)
            pace = abs(math.log(max(factor, 1e-3)))
            if error > 0.2 * max(factor, 1) and reach < 0.3:
                reach *= 2
            elif 0.4 <= pace <= 1.8:
                return tau, tau / pace
            else:
                short, long = (tau, long) if pace < 0.4 else (short, tau)
                wanted = math.sqrt(short * long) if short > 0 and long < math.inf else tau * (4 if short else 0.25)
                if (tau := knob(self.model, "tau", wanted)) == tried or long < 1.5 * short:
                    return tried, tau
            now = time.monotonic()
            if now - began + (now - lap) * tau / tried > seconds:
                break
        return tried, None

    def _spreading(self, tau: float, reach: float) -> tuple[float, float]:
        """Return the factor by which the most lasting gap between ensembles changes in ``tau``, and its error."""
        jacobian, noise = [], 0.0
        for j, offset in enumerate(reach * np.eye(len(self.x))):
            upper, lower = (self.lift(self.near(np.tile(side, (REPLICAS, 1))), tau).x for side in (offset, -offset))
            before, after = (upper - lower) / self.size
            if not (gap := before[:, j].mean()):
                return 1.0, math.inf
            jacobian.append(after.mean(axis=0) / gap)
            noise = max(noise, after[:, j].std() / abs(gap) / math.sqrt(REPLICAS))
        return float(np.abs(np.linalg.eigvals(jacobian)).max()), noise

    def seeds_itself(self, tau: float) -> list[str]:
        """Name those of lift and evolve that leave ``rng`` untouched, yet run code that seeds a generator.

        No experiment tells a fixed seed from a deterministic model, so this looks at the code that runs.
        """
        rng, p, x = np.random.default_rng(self._seed), np.array([self.p]), self.aside(1).reshape(1, *self.shape)
        states: list[States] = []
        calls = {
            "lift": lambda: states.append(self.model.lift(x, p, rng)),
            "evolve": lambda: self.model.evolve(states[0], p, tau, rng),
        }
        culprits = []
        for name, call in calls.items():
            before = rng.bit_generator.state
            if _SEEDING & _names_used(call) and rng.bit_generator.state == before:
                culprits.append(name)
        return culprits


def _names_used(call: Callable[[], Any]) -> set[str]:
    """Make the call, and return the names and keywords in the Python and numba code that it ran."""
    ran: dict[CodeType, dict[str, Any]] = {}
    free = sys.getprofile() is None
    if free:
        sys.setprofile(lambda frame, event, argument: ran.setdefault(frame.f_code, frame.f_globals))
    try:
        call()
    finally:
        if free:
            sys.setprofile(None)
    return {name for code, scope in ran.items() for name in _names(code, scope)}


def _names(code: CodeType, scope: dict[str, Any]) -> Iterator[str]:
    if scope.get("__name__", "").startswith(("stochcont_lab.", "numba.")):
        return
    yield from code.co_names
    yield from (word for item in code.co_consts if isinstance(item, tuple) for word in item if isinstance(word, str))
    for name in code.co_names:
        compiled: Any = scope.get(name)
        if type(compiled).__module__.startswith("numba.") and hasattr(compiled, "py_func"):
            yield from compiled.py_func.__code__.co_names
