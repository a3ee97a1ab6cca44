"""Which lifetimes are wanted: the arguments of `Lifetimes`, checked, and the states that they stand for at any p."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._methods.table import default_method
from .._results.lifetime import Lifetime, Target
from .._simulators.contract import checked_point, checked_start, require_model, require_whole_p
from .._simulators.missing import NotSavedError
from .._simulators.model import Model
from .._support.limits import real
from .metastable import States

_MOST_VALUES = 1000


@dataclass(frozen=True)
class Record:
    """The lifetimes that are wanted, and the first of them, which are ``done``. The next is a pure function of these.

    ``may_add`` says whether both states are still to be measured once more, where they seem to coexist.
    """

    targets: tuple[Target, ...]
    done: tuple[Lifetime, ...] = ()
    may_add: bool = False


@dataclass(frozen=True)
class Wanted:
    """What says which states are meant at a given p: ``until`` and ``x`` as the user gave them, or a diagram.

    Attributes
    ----------
    shape, tau
        The shape of x, and a first guess of the time in which it relaxes.
    has_arrived
        ``until``, if that is a function of x.
    states
        Those of the diagram, if there is one.
    lacking
        The arguments that were functions, if a file did not hold them.
    """

    model: Model
    shape: tuple[int, ...]
    tau: float
    until: Any = None
    x: Any = None
    has_arrived: Callable[[Any], Any] | None = None
    coordinate: Callable[[Any], Any] | None = None
    states: States | None = None
    log_p: bool = False
    lacking: str = ""

    @property
    def from_diagram(self) -> bool:
        return self.states is not None

    def targets_at(self, values: Iterable[float], every: bool = False) -> tuple[Target, ...]:
        """Return the states at these values of p that have a way out; or ``every`` stable state."""
        if self.lacking:
            raise NotSavedError(f"a file holds no code: to measure more, pass {self.lacking} again, with resume=True")
        targets = (target for p in values for target in self._at(p))
        return tuple(target for target in targets if every or self.has_arrived or target.until is not None)

    def _at(self, p: float) -> list[Target]:
        x, until = self._place("x", p), self._place("until", p)
        targets = [Target(p, x)] if self.states is None else self.states.targets(p)
        if self.states is not None and x is not None:
            targets = sorted(targets, key=lambda target: np.linalg.norm(np.asarray(target.x) - x))[:1]
        if until is None and self.has_arrived is None:
            return targets
        if until is not None and until == x:
            raise ValueError(f"until must differ from x, and both are {x!r} at p={p:g}")
        return [replace(target, until=until) for target in targets if until is None or target.x != until]

    def _place(self, name: str, p: float) -> Any:
        if (value := getattr(self, name)) is None:
            return None
        place = checked_point(self.model, name, (p, value(p) if callable(value) else value))[1]
        if np.shape(place) != self.shape:
            raise ValueError(f"{name} must have the shape {self.shape} of what the model observes, not be {place!r}")
        return place


def checked_values(model: Model, at: Any) -> list[float]:
    """Return ``at`` as distinct values of p that the model takes, in the order given."""
    require_model(model)
    given = itertools.islice(at, _MOST_VALUES + 1) if np.iterable(at) and not isinstance(at, str) else [at]
    if not 0 < len(values := [real("at", p) for p in given]) <= _MOST_VALUES:
        raise ValueError(f"at takes from 1 to {_MOST_VALUES} values of p")
    require_whole_p(model, "at", values)
    if outside := [p for p in values if not model.parameter_limits[0] < p < model.parameter_limits[1]]:
        raise ValueError(f"at holds p={outside[0]:g}, outside the model's range {model.parameter_limits}")
    return list(dict.fromkeys(values))


def wanted_of(model: Model, at: list[float], until: Any, x: Any, coordinate: Any) -> Wanted:
    """Check the arguments of a run that has no diagram."""
    if until is None:
        raise TypeError("until must say where the state has ended: a value of x, or a function")
    if x is None and not model._has("create"):
        raise TypeError("this model has no initial, so give x: roughly where the metastable state is")
    first = checked_start(model, "x", at[0] if x is None else (at[0], x(at[0]) if callable(x) else x))[1]
    tau = model.defaults(default_method(model)).get("tau", 1)
    return with_functions(Wanted(model, np.shape(first), tau(at[0]) if callable(tau) else tau), until, x, coordinate)


def with_functions(wanted: Wanted, until: Any, x: Any, coordinate: Any) -> Wanted:
    """Put in the user's arguments, and find out whether a function ``until`` is one of p or of x."""
    if not (coordinate is None or callable(coordinate)):
        raise TypeError(f"coordinate must be a function of a state, not {coordinate!r}")
    of_x = callable(until) and bool(wanted.shape) and _answers_yes_or_no(until, wanted.shape)
    return replace(
        wanted, until=None if of_x else until, has_arrived=until if of_x else None, x=x, coordinate=coordinate
    )


def _answers_yes_or_no(function: Callable[[Any], Any], shape: tuple[int, ...]) -> bool:
    try:
        return isinstance(function(np.ones(shape)), bool | np.bool_)
    except Exception:
        return False
