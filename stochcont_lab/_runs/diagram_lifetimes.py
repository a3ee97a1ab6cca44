"""The lifetimes of the metastable states of a diagram or a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._results.branch import Branch
from .._simulators.contract import x_limits
from .._support.limits import one_of
from .lifetime_arguments import Record, Wanted, checked_values, with_functions
from .lifetimes import Lifetimes
from .metastable import States

_OPTIONS = ("until", "x", "coordinate", "seed", "budget", "workers", "executor", "checkpoint", "resume")


def wanted_from(runs: Mapping[str, Any], first: Any) -> Wanted:
    """Return what the branches of steady states among ``runs`` show of the model of the ``first``."""
    steady = {name: run for name, run in runs.items() if run._driver.method.subject == "steady states"}
    branches: dict[str, Branch] = {name: run.branch for name, run in steady.items() if run.model is first.model}
    settings = first.settings
    states = States(branches, x_limits(first.model, settings.components), settings.vector)
    tau = float(np.median([q.tau for branch in branches.values() for q in branch] or 1))
    return Wanted(first.model, np.shape(settings.start[1]), tau, states=states, log_p=settings.log_p)


def lifetimes_of(diagram: Any, first: Any, at: Any, tol: float, options: Mapping[str, Any]) -> Lifetimes:
    """Return the lifetimes that ``diagram.lifetimes`` is asked for, of the model of the run ``first``."""
    if first is None:
        raise ValueError("lifetimes are those of steady states, and no branch of them has been followed yet")
    given = {one_of("option of lifetimes", name, _OPTIONS): value for name, value in options.items()}
    wanted = with_functions(wanted_from(diagram.runs, first), *(given.get(name) for name in _OPTIONS[:3]))
    assert wanted.states is not None
    model, ends_anyway = wanted.model, given.get("until") is not None
    if at is None:
        values = wanted.states.spread(wanted.log_p, ends_anyway)
        values = sorted({float(round(p)) for p in values}) if model.integer_p else values
    else:
        values = checked_values(model, at)
    if not (targets := wanted.targets_at(values)):
        where = "at these values of p" if at is not None else "anywhere"
        raise ValueError(
            f"the diagram shows no stable state {where} that has another state beside it. Complete the diagram, or say "
            "with until= where a state has ended"
        )
    run, dispatcher = Lifetimes.__new__(Lifetimes), first._driver.dispatcher
    own = {"seed": first.settings.seed, "workers": dispatcher.workers, "executor": dispatcher.executor} | given
    record = Record(targets, may_add=at is None)
    run._begin(wanted, record, tol, own["seed"], own.get("budget"), own["workers"], own["executor"])
    run._diagram = diagram
    run._take_up(given.get("checkpoint"), given.get("resume", False), given.get("seed"))
    return run
