"""Models that show another model in other coordinates. Its microstates stay as they are."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .contract import declared_limits, periods, x_limits
from .model import Floats, Model, States
from .snapshot import Snapshot

_SLICES = 16  # of one call with a fractional p; the noise from rounding p falls in proportion, and 4 lose folds
_FEEDBACK_SLICES = 4  # are enough for an interval of feedback, which is short and wiggles p anyway
_ROUNDING = 1e-13  # relative, of a p that has been through a logarithm and a scale


class Wrapper(Model):
    """Passes every call on to ``model``, whose x has this ``shape``. A subclass changes p or x on the way."""

    def __init__(self, model: Model, shape: tuple[int, ...]) -> None:
        self.model, self.shape = model, shape
        self.parameter, self.observable = model.parameter, model.labels()
        self.limits = x_limits(model, math.prod(shape))
        self.parameter_limits, self.embodies_p = model.parameter_limits, model.embodies_p
        self.integer_tau, self.integer_p, self.max_lifting = model.integer_tau, model.integer_p, model.max_lifting
        self.block, self.thread_safe = model.block, model.thread_safe
        self.record_names, self._lifts_exactly = model.record_names, model._lifts_exactly

    def _their_p(self, p: Floats) -> Floats:
        return p

    def _their_x(self, x: Floats, p: Floats) -> Floats:
        return x

    def _our_x(self, x: Any) -> Floats:
        return x

    def _has(self, name: str) -> bool:
        return self.model._has(name)

    def _shown(self, p: float) -> float:
        return self.model._shown(p)

    def create(self, p: Floats, rng: np.random.Generator) -> States:
        return self.model.create(self._their_p(p), rng)

    def lift(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        return self._make("lift", (), x, p, rng)

    def initial(self, x: Floats, p: Floats, rng: np.random.Generator) -> States:
        return self._make("initial", (), x, p, rng)

    def relift(self, history: Sequence[States], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        return self._make("relift", (history,), x, p, rng)

    def _make(self, how: str, past: tuple[Any, ...], x: Floats, p: Floats, rng: np.random.Generator) -> States:
        return getattr(self.model, how)(*past, self._their_x(x, p), self._their_p(p), rng)

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        return self.model.evolve(states, self._their_p(p), tau, rng)

    def restrict(self, states: States) -> Floats:
        return self._our_x(self.model.restrict(states))

    def read_records(self, states: States) -> Floats:
        return self.model.read_records(states)

    def _calls(self, p: Floats | None, tau: float, feedback: bool = False) -> int:
        return self.model._calls(None if p is None else self._their_p(p), tau, feedback)

    def _interval(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> tuple[States, Any]:
        states, x = self.model._interval(states, self._their_p(p), tau, rng)
        return states, self._our_x(x)

    def longest_call(self, p: Floats) -> float:
        return self.model.longest_call(self._their_p(p))

    def prepare(self) -> Iterator[str]:
        return self.model.prepare()

    def replica_bytes(self) -> int:
        return self.model.replica_bytes()

    def snapshot(self, states: States, x: Floats) -> Snapshot:
        return self.model.snapshot(states, x)


class Logarithmic(Wrapper):
    """Its parameter is ln p. ``bounds`` are those of p, which rounding must not lead out of."""

    def __init__(self, model: Model, shape: tuple[int, ...], bounds: tuple[float, float]) -> None:
        super().__init__(model, shape)
        self.bounds, self.parameter_limits = bounds, (-math.inf, math.inf)

    def _their_p(self, p: Floats) -> Floats:
        return np.minimum(np.maximum(np.exp(p), self.bounds[0]), self.bounds[1])

    def _shown(self, p: float) -> float:
        return math.exp(p)

    def _evolve_with_control(
        self, states: States, p: Floats, tau: float, rng: np.random.Generator, later: float
    ) -> tuple[States, Floats | None]:
        return self.model._evolve_with_control(states, self._their_p(p), tau, rng, later)


class Whole(Wrapper):
    """Takes any p for a model that needs a whole one, by sharing the time out between the two nearest."""

    def _their_p(self, p: Floats) -> Floats:
        return np.rint(p)

    def evolve(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> States:
        return self._sliced(states, p, tau, rng, _SLICES)

    def _interval(self, states: States, p: Floats, tau: float, rng: np.random.Generator) -> tuple[States, Any]:
        states = self._sliced(states, p, tau, rng, _FEEDBACK_SLICES)
        return states, self.restrict(states)

    def _calls(self, p: Floats | None, tau: float, feedback: bool = False) -> int:
        if p is not None and is_whole(p).all():
            return 1
        return self._slices(tau, _FEEDBACK_SLICES if feedback else _SLICES)

    def _slices(self, tau: float, wanted: int) -> int:
        return min(wanted, int(tau)) if self.integer_tau else wanted

    def _sliced(self, states: States, p: Floats, tau: float, rng: np.random.Generator, count: int) -> States:
        """Evolve in ``count`` slices, at whole values whose mean is ``p`` on average."""
        if (whole := is_whole(p)).all():
            return self.model.evolve(states, np.rint(p), tau, rng)
        # A share that rounding alone has made must not lead past a bound.
        below = np.where(whole, np.rint(p), np.floor(p))
        share, phase = np.where(whole, 0.0, p - below), rng.random(len(p))
        for k in range(count := self._slices(tau, count)):
            above = np.floor(phase + (k + 1) * share) - np.floor(phase + k * share)
            states = self.model.evolve(
                states, below + above, (tau + k) // count if self.integer_tau else tau / count, rng
            )
        return states


def is_whole(p: Any) -> Any:
    """Tell where ``p`` differs from a whole number by no more than rounding."""
    return np.abs(p - np.rint(p)) <= _ROUNDING * (1 + np.abs(p))


class Unwrapped(Wrapper):
    """Its angles have no cut: each is the one within half a period of ``around``."""

    def __init__(self, model: Model, shape: tuple[int, ...], around: Floats) -> None:
        super().__init__(model, shape)
        period, low = periods(model, len(around)), declared_limits(model, len(around))[0]
        self._angle, self._limited = (period > 0).reshape(shape), ((period > 0) & np.isfinite(low)).reshape(shape)
        self._period = np.where(period > 0, period, 1.0).reshape(shape)
        self._around, self._low = np.nan_to_num(around).reshape(shape), np.where(self._limited, low.reshape(shape), 0)

    def _their_x(self, x: Floats, p: Floats) -> Floats:
        return np.where(self._limited, self._low + (x - self._low) % self._period, x)

    def _our_x(self, x: Any) -> Floats:
        return x - self._angle * self._period * np.rint((x - self._around) / self._period)


def unwrapped(model: Model, x: Any) -> Model:
    """Return the model with its angles, if it has any, unwrapped about ``x``."""
    return model if model.period is None else Unwrapped(model, np.shape(x), np.ravel(x).astype(float))
