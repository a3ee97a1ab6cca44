"""A diagram's plan and lifetimes as JSON, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .._coordinates.family import ModelFamily
from .._ensembles.dispatch import Dispatcher
from .._runs import lifetime_files
from .._runs.continuation import Continuation
from .._runs.diagram_lifetimes import wanted_from
from .._runs.lifetimes import Lifetimes
from .._simulators.missing import MissingModel
from .._simulators.model import Model
from .._support.limits import one_of, real, whole
from .plan import Member, Plan

if TYPE_CHECKING:
    from .._storage import Document, SavedFile


def document(identity: str, plan: Plan, finished: bool, lifetimes: Lifetimes | None) -> Document:
    from .._storage import Document

    branches = [
        {"number": number, **{name: value for name, value in vars(member).items() if name != "run"}}
        for number, member in plan.members.items()
    ]
    description = {name: value for name, value in vars(plan).items() if name != "members"}
    description |= {"tried": sorted(plan.tried), "branches": branches, "other_cost": vars(plan.other_cost)}
    runs = {_group(number): (member.driver, member.driver.record) for number, member in plan.members.items()}
    if lifetimes is not None:
        for number in [n for n, member in plan.members.items() if member.run.model is lifetimes.model][:1]:
            description |= {"lifetimes": lifetime_files.describe(lifetimes), "lifetimes_of": number}
    return Document(identity, runs, finished, description)


def saved_lifetimes(file: SavedFile, plan: Plan, workers: int | None, executor: Any) -> Lifetimes | None:
    """Return the lifetimes that ``file`` holds beside the branches of ``plan``, if it holds any."""
    if (member := plan.members.get((file.diagram or {}).get("lifetimes_of", -1))) is None:
        return None
    wanted = wanted_from({own.name: own.run for own in plan.members.values() if own.name}, member.run)
    return lifetime_files.revived(Lifetimes, file, None, workers, executor, wanted)


def _group(number: int) -> str:
    return f"runs/{number}"


def saved_plan(
    file: SavedFile, model: Any, schedules: Mapping[str, Any], workers: int | None, executor: Any, family: Any = None
) -> Plan:
    """Return the plan in ``file``, with the user's ``model``, ``schedules`` and ``family`` as `load` takes them."""
    from .._storage.container import blaming

    with blaming(file.path):
        plan, kinds = _described(file)
    models = _models(plan, kinds, model, family)
    if unused := [
        n for n, f in schedules.items() if f is not None and not any(r.has_schedule(n) for r in file.runs.values())
    ]:
        raise ValueError(f"the diagram has no schedule of {unused[0]}; to change it, load it and tune its runs")
    for number in plan.members:
        saved = file.runs[_group(number)]
        own = {name: schedule for name, schedule in schedules.items() if saved.has_schedule(name)}
        driver = saved.revived(models.get(kinds[number]), own)
        models[kinds[number]] = driver.model
        driver.take_over(Dispatcher(driver.model._simulator(), workers, executor))
        plan = plan.changed(number, run=Continuation._around(driver))
    return plan


def _described(file: SavedFile) -> tuple[Plan, dict[int, int]]:
    """Return the plan, whose runs have stand-ins for their code, and for each member the number of its model."""
    from .._storage.description import saved_cost

    saved = file.diagram or {}

    def number(name: str, value: Any) -> int | None:
        return None if value is None else whole(name, value, 0)

    members, kinds = {}, {}
    for entry in saved["branches"]:
        group = _group(key := whole("number", entry["number"], 0))
        kinds[key] = whole("model", saved["runs"][group]["model"], 0)
        members[key] = Member(
            Continuation._around(file.runs[group].driver),
            str(entry["name"]),
            str(entry["how"]),
            number("parent", entry["parent"]),
            whole("depth", entry["depth"], 0),
            number("at", entry["at"]),
            bool(entry["on_trial"]),
            bool(entry["hidden"]),
        )
    names = [member.name for member in members.values() if member.name]
    if not names or len(set(names)) < len(names):
        raise ValueError("its branches do not each have a name of their own")
    plan = Plan(
        members,
        whole("depth", saved["depth"], 0),
        tuple(real("search", p) for p in saved["search"]),
        bool(saved["cycles"]),
        frozenset(map(str, saved["tried"])),
        tuple(map(str, saved["notes"])),
        count=whole("count", saved["count"], max(members) + 1),
        revision=whole("revision", saved["revision"], 0),
        budget=number("budget", saved.get("budget")),
        shares=bool(saved.get("shares")),
        other_cost=saved_cost(saved.get("other_cost")),
    )
    return replace(plan, active=one_of("active branch", saved["active"], [None, *members])), kinds


def _models(plan: Plan, kinds: Mapping[int, int], given: Any, family: Any) -> dict[int, Any]:
    """Return the user's models and families by their numbers.

    A single model is the first that the file cannot rebuild, and a single family that of every curve that lacks one.
    """
    saved = {kinds[number]: member.run.model for number, member in plan.members.items()}
    if family is None and callable(given) and not isinstance(given, Model):
        given, family = None, given
    lacking = [kind for kind, model in saved.items() if isinstance(model, ModelFamily) and model.family is None]
    families = dict.fromkeys(lacking, family)
    if isinstance(given, Mapping):
        numbers = {member.name: number for number, member in plan.members.items() if member.name}
        return families | {kinds[numbers[one_of("branch", name, numbers)]]: model for name, model in given.items()}
    missing = (kind for kind, model in saved.items() if isinstance(model, MissingModel))
    return families | ({} if given is None else {next(missing, next(iter(saved))): given})
