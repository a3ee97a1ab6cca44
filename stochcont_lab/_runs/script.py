"""Write the Python that repeats a run."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._engine.arguments import resolve
from .._engine.journal import Intervention
from .._methods.settings import Settings
from .._methods.table import default_method
from .._simulators.model import System

_TAKEN = ("scl", "model", "state", "run", "branch")


class _Name(str):
    """Appears in the script without quotes."""

    def __repr__(self) -> str:
        return str(self)


def replay_script(model: System, settings: Settings, has_state: bool, interventions: Sequence[Intervention]) -> str:
    """Return the source. What cannot be written out (a user's model, a schedule, a state) appears as a name."""
    needed: dict[str, str] = {}
    schedules: dict[str, Any] = {}

    def source(name: str, value: Any) -> Any:
        if not callable(value):
            return value
        for variable, function in schedules.items():
            if function == value:
                return _Name(variable)
        own = getattr(value, "__name__", "")
        candidates = itertools.chain([own, f"{name}_schedule"], (f"{name}_schedule{n}" for n in itertools.count(2)))
        variable = next(word for word in candidates if word.isidentifier() and word not in {*schedules, *_TAKEN})
        schedules[variable], needed[variable] = value, f"a schedule of {name}"
        return _Name(variable)

    lines = ["import stochcont_lab as scl"]
    built_in = type(model).__module__.startswith("stochcont_lab.models.")
    if built_in:
        lines.append(f"from stochcont_lab.models import {type(model).__name__}")
    arguments = [repr(model) if built_in else "model"]
    arguments += [f"{name}={source(name, value)!r}" for name, value in _essential(model, settings).items()]
    if not built_in:
        needed["model"] = "your model"
    if has_state:
        needed["state"] = "the starting microstate"
        arguments.append("state=state")
    if interventions:
        plain = [replace(i, changes={k: source(k, v) for k, v in i.changes.items()}) for i in interventions]
        arguments.append("interventions=[\n" + "".join(f"        scl.{entry!r},\n" for entry in plain) + "    ]")
    lines += ["", *(f"# Define {name} first: {what}." for name, what in needed.items())]
    lines += [
        "run = scl.Continuation(",
        *(f"    {argument}," for argument in arguments),
        ")",
        "branch = run.run()",
    ]
    return "\n".join(lines) + "\n"


def _essential(model: System, settings: Settings) -> dict[str, Any]:
    """Leave out each argument whose default gives the same settings."""
    arguments = settings.arguments()
    for name in reversed([name for name in arguments if name not in ("start", "bounds", "method", "seed")]):
        try:
            if resolve(model, arguments | {name: None}) == settings:
                arguments[name] = None
        except ValueError:
            continue
    if settings.method == default_method(model):
        arguments["method"] = None
    if None in np.ravel(settings.start[1]):
        arguments["start"] = settings.start[0]
    return {name: value for name, value in arguments.items() if value is not None}
