"""Write the Python that repeats a run."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._coordinates.family import ModelFamily
from .._engine.arguments import advised, resolve
from .._engine.driver import Driver
from .._engine.journal import Intervention, plain_setting
from .._methods.settings import Settings
from .._methods.table import default_method
from .._simulators.managed import is_built_in
from .._simulators.model import System

_TAKEN = ("scl", "model", "state", "run", "branch", "family", "curve")
_NOT_REPEATED = ("workers", "executor", "checkpoint", "resume", "interventions")
_WITHOUT_STATE = (
    "# This branch began from a state that a simulation had reached, which a script cannot hold. So this run starts",
    "# from its first point, with other random numbers. replay() on the branch's own run repeats it exactly.",
)


class _Name(str):
    """Appears in the script without quotes."""

    def __repr__(self) -> str:
        return str(self)


class _Names:
    """The variables that a script leaves to its reader: a model, a state, schedules."""

    def __init__(self) -> None:
        self.needed: dict[str, str] = {}
        self._schedules: dict[str, Any] = {}

    def source(self, name: str, value: Any) -> Any:
        """Return ``value``, or a variable in its place if it is a schedule of ``name``."""
        if not callable(value):
            return plain_setting(value)
        for variable, function in self._schedules.items():
            if function == value:
                return _Name(variable)
        own, taken = getattr(value, "__name__", ""), {*self._schedules, *_TAKEN}
        candidates = itertools.chain([own, f"{name}_schedule"], (f"{name}_schedule{n}" for n in itertools.count(2)))
        variable = next(word for word in candidates if word.isidentifier() and word not in taken)
        self._schedules[variable], self.needed[variable] = value, f"a schedule of {name}"
        return _Name(variable)

    def arguments(self, values: Mapping[str, Any], interventions: Sequence[Intervention] = ()) -> list[str]:
        """Return the lines of these keyword arguments."""
        lines = [f"    {name}={self.source(name, value)!r}," for name, value in values.items()]
        plain = [replace(i, changes={k: self.source(k, v) for k, v in i.changes.items()}) for i in interventions]
        if plain:
            lines += ["    interventions=[", *(f"        scl.{entry!r}," for entry in plain), "    ],"]
        return lines

    def notes(self) -> list[str]:
        return [f"# Define {name} first: {what}." for name, what in self.needed.items()]


def replay_script(driver: Driver) -> str:
    """Return the source. What cannot be written out (a user's model, a schedule, a state) appears as a name."""
    journal = driver.record.journal
    interventions, names = journal.entries + journal.script, _Names()
    if not isinstance(model := driver.model, ModelFamily):
        return "\n".join([*_making(driver, interventions), "branch = run.run()", ""])
    if not model.script:
        raise ValueError("this curve was saved without the run that it began from, so it has no script; use replay()")
    arguments = names.arguments({}, interventions)
    return "\n".join([*names.notes(), model.script, *arguments, ")", "branch = curve.run()", ""])


def start_of_curve_script(driver: Driver, k: int, family: Any, arguments: Mapping[str, Any]) -> str:
    """Return the source that repeats a run as far as it has come, and begins its call of ``follow``."""
    journal, names = driver.record.journal, _Names()
    last = Intervention(journal.point, {"max_points": journal.point})
    entries = [*journal.closed, *(replace(entry, tick=0) for entry in journal.open), last]
    if is_built_in(family):
        family = f"run.model.family({family.parameter!r})"
    else:
        family, names.needed["family"] = "family", "your function from the second parameter to a model"
    given = {name: value for name, value in arguments.items() if value is not None and name not in _NOT_REPEATED}
    call = ["curve = run.follow(", f"    {k},", f"    {family},", *names.arguments(given)]
    return "\n".join([*_making(driver, entries), "run.run()", "", *names.notes(), *call])


def _making(driver: Driver, interventions: Sequence[Intervention]) -> list[str]:
    """Return the lines that make the run, as the variable ``run``."""
    model, settings, names = driver.model, driver.initial, _Names()
    lines, has_state = ["import stochcont_lab as scl"], driver.given is None or len(driver.given) > 0
    if is_built_in(model):
        lines.append(f"from stochcont_lab.models import {type(model).__name__}")
    else:
        names.needed["model"] = "your model"
    if has_state and driver.found_state:
        has_state, lines = False, [*lines, "", *_WITHOUT_STATE]
        first = next((node.point for node in driver.record.shown), None)
        settings = replace(settings, start=(settings.start[0], plain_setting(first.x))) if first else settings
    values = _essential(model, settings, has_state)
    if has_state:
        values["state"], names.needed["state"] = _Name("state"), "the starting microstate"
    arguments = names.arguments(values, interventions)
    own = repr(model) if is_built_in(model) else "model"
    return [*lines, "", *names.notes(), "run = scl.Continuation(", f"    {own},", *arguments, ")"]


def _essential(model: System, settings: Settings, has_state: bool) -> dict[str, Any]:
    """Leave out each argument whose default gives the same settings."""
    arguments = settings.arguments()
    for name in reversed([name for name in arguments if name not in ("start", "bounds", "method", "seed")]):
        try:
            if resolve(model, arguments | {name: None}) == settings:
                arguments[name] = None
        except ValueError:
            continue
    if advised(model, arguments, has_state) != settings:
        arguments["adapt"] = settings.adapt  # any choice of the user's keeps the model from advising
    if settings.method == default_method(model):
        arguments["method"] = None
    if None in np.ravel(settings.start[1]):
        arguments["start"] = settings.start[0]
    return {name: value for name, value in arguments.items() if value is not None}
