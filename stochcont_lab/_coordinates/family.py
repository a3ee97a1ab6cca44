"""The family of models that a curve follows, as the user gave it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._methods.curves.family import Family
from .._methods.curves.source import Source
from .._results.curve import NAMES
from .._sampling.sampler import Sampler
from .._simulators.contract import require_model
from .._simulators.managed import managed
from .._simulators.missing import NotSavedError
from .._simulators.model import Floats, Model, ModelError, States
from .._simulators.snapshot import Snapshot
from .coordinates import Coordinates

_KEPT = 4  # members, since a measurement goes back and forth between three


@dataclass(frozen=True)
class _Range:
    """What `Coordinates.model` reads of a run's settings."""

    start: tuple[float, Any]
    bounds: tuple[float, float]


class ModelFamily(Family):
    """The user's function of q, whose models are shown to a curve's method in the first run's coordinates.

    Attributes
    ----------
    family, first
        The user's function of q, or None if a file did not hold it; and its model at the start.
    source, coordinates
        The special point, and the coordinates of the run that found it. The observable is in those.
    user_bounds, shape
        The range of p and the shape of x, as the user knows them.
    script
        Python that repeats the first run and begins its call of ``follow``; empty if an older file did not hold it.
    """

    def __init__(
        self,
        family: Callable[[float], Model] | None,
        first: Model,
        parameter: str,
        source: Source,
        coordinates: Coordinates,
        user_bounds: tuple[float, float],
        shape: tuple[int, ...],
        script: str = "",
    ) -> None:
        self.script = script
        self.family, self.first, self.parameter, self.source = family, first, parameter, source
        self.coordinates, self.user_bounds, self.shape, self.vector = coordinates, user_bounds, shape, bool(shape)
        self.p_bounds: tuple[float, float] = tuple(coordinates.inner_p(np.array(user_bounds)).tolist())
        self.integer_tau, self.max_lifting, self.block = first.integer_tau, first.max_lifting, first.block
        self.observable = [str(first.parameter), *coordinates.inner_x(self.x_labels)]
        self.record_names = first.record_names
        self._members: dict[float, Model] = {}
        self._latest = managed(first, coordinates.copyable)

    def __repr__(self) -> str:
        return f"the {NAMES[self.source.kind]} of {self.first!r} against {self.parameter}"

    @property
    def x_labels(self) -> tuple[str, ...]:
        """One label for each component of the user's x."""
        if not isinstance(label := self.first.labels(), str):
            return tuple(map(str, label))
        return tuple(f"{label}_{j}" for j in range(self.shape[0])) if self.shape else (label,)

    def with_family(self, family: Callable[[float], Model], first: Model) -> ModelFamily:
        """Return the same, with the user's code in place."""
        return ModelFamily(
            family, first, self.parameter, self.source, self.coordinates, self.user_bounds, self.shape, self.script
        )

    def member(self, q: float, y: Floats, parent: Sampler) -> tuple[Model, Sampler]:
        """Return the model at ``q`` as a method sees it near ``y = (p, x_0, ...)``, and what runs it."""
        if self.family is None:
            raise NotSavedError(
                f"this curve follows {self!r}, and a file holds no code: to go on, pass the family again, as "
                "load(path, family)"
            )
        if (model := self._members.get(q)) is None:
            model = made_by(self.family, q, self.parameter)
            self._members = dict([*self._members.items(), (q, model)][-_KEPT:])
        self._latest, x = managed(model, self.coordinates.copyable), self.coordinates.place(y)[1:].reshape(self.shape)
        where: Any = _Range((y[0], tuple(x) if self.shape else float(x)), self.user_bounds)
        inner = self.coordinates.model(model, where, x)
        shape = (len(y) - 1,) if self.shape else ()
        ensembles = self.coordinates.ensembles(*parent.ensembles.offshoot(inner), shape, parent.ensembles.meter)
        return inner, Sampler(inner, ensembles, records_tried=False)

    def place(self, y: Floats) -> str:
        """Name the p of ``y = (p, x_0, ...)``, for a message."""
        return f"{self.first.parameter} = {self.coordinates.outer_p(y[0]):.6g}"

    def _simulator(self) -> Model:
        return self.first

    def adopt(self, state: Any) -> States:
        """Take a whole block of the first run's states."""
        return state

    def read_records(self, states: States) -> Floats:
        return self._latest.read_records(states)

    def replica_bytes(self) -> int:
        return self.first.replica_bytes()

    def snapshot(self, states: States, x: Floats) -> Snapshot:
        return self._latest.snapshot(states, self.coordinates.place(x)[:, 1:].reshape(-1, *self.shape))


def made_by(family: Any, q: float, parameter: str) -> Model:
    """Return ``family(q)``, if that is a model."""
    if isinstance(family, Model) or not callable(family):
        raise TypeError(
            f"family must be a function that takes a value of {parameter} and returns a model, not {family!r}"
        )
    try:
        model = family(float(q))
    except Exception as error:
        raise ModelError(f"the family raised {error!r} at {parameter} = {q:.6g}") from error
    try:
        require_model(model)
    except TypeError as error:
        raise TypeError(f"the family must return a model, and at {parameter} = {q:.6g} it did not: {error}") from None
    return model
