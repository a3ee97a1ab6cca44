"""Reading a run or a diagram from its file."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._engine.arguments import resolve
from .._engine.driver import Driver, History, Record
from .._engine.journal import Journal, folded
from .._ensembles.dispatch import Dispatcher
from .._methods.node import Node
from .._methods.settings import Knobs, Settings
from .._results.events import StopReason
from .._simulators.contract import knob, require_room
from .._simulators.missing import MissingModel, MissingSchedule
from .._simulators.model import States, System
from .._support.files import PathLike, located
from .._support.limits import on_any_machine, whole
from . import patches, states, tables
from .container import Source, blaming, opened
from .description import Schedules, saved_coordinates, saved_cost, saved_model, state_layout, supplied
from .ragged import within


@dataclass(frozen=True)
class SavedFile:
    """What a sound file holds. The fields are as in `Document`."""

    path: Path
    identity: str
    runs: Mapping[str, SavedRun]
    checkpoint: bool
    diagram: Mapping[str, Any] | None


def read(path: PathLike) -> SavedFile:
    """Return the run or the diagram in a file, with stand-ins for its code."""
    runs: dict[str, SavedRun] = {}
    diagram = None
    with opened(path := located(path)) as parts, blaming(path):
        for part in parts:
            identity, (diagram, changed) = _identity(part.attribute("identity")), descriptions(part, diagram)
            for group, run in changed.items():
                with part.inside(group):
                    (runs.get(group) or runs.setdefault(group, SavedRun(path, run))).add(part, run)
            runs = {group: runs[group] for group in (diagram["runs"] if diagram else [""])}
        for group, saved in runs.items():
            saved.complete(_identity(diagram["runs"][group]["identity"]) if diagram else identity)
        return SavedFile(path, identity, runs, (diagram or changed[""])["checkpoint"] is True, diagram)


def _identity(text: Any) -> str:
    if not isinstance(text, str) or not re.fullmatch("[0-9a-f]{32}", text):
        raise KeyError("identity")
    return text


def descriptions(
    part: Source, before: dict[str, Any] | None
) -> tuple[dict[str, Any] | None, dict[str, dict[str, Any]]]:
    """Return the JSON that tells of the diagram, if there is one, and of each run that ``part`` holds, by its group.

    ``before`` is the diagram's as the earlier parts have left it.
    """
    if part.has("diagram_changes"):
        diagram = patches.changed(before, json.loads(part.array("diagram_changes").tobytes()))
    elif part.has("diagram"):
        diagram = json.loads(part.array("diagram").tobytes())
    else:
        return None, {"": json.loads(part.array("run").tobytes())}
    groups = [group for group in diagram["runs"] if part.has(f"{group}/run")]
    return diagram, {group: json.loads(part.array(f"{group}/run").tobytes()) for group in groups}


class SavedRun:
    """One run of the file at ``path``, as its parts add up. ``driver`` has stand-ins for its code."""

    def __init__(self, path: Path, run: Mapping[str, Any]) -> None:
        self._path, self._run, self._schedules = path, run, Schedules()
        self._nodes: list[Node] = []
        self._blocks: dict[int, States] = {}
        self.driver = _standing_in(run, self._schedules)

    def add(self, part: Source, run: Mapping[str, Any]) -> None:
        """Take in a part, whose description of the run is ``run``."""
        driver, nodes, blocks, self._run = self.driver, self._nodes, self._blocks, run
        indices = range(whole("first_point", run.get("first_point", 0), 0), whole("points", run["points"], 0))
        if not indices.start <= min(len(nodes), indices.stop):
            raise ValueError(f"the points before {indices.start} are missing")
        described, settings = run.get("coordinates") or {}, driver.initial
        coordinates = driver.coordinates = saved_coordinates(described, settings.components, settings.log_p)
        specials, x = whole("special_points", run["special_points"], 0), coordinates.inner_x(driver.initial.start[1])
        with part.inside("" if coordinates.plain else tables.INNER):
            nodes[indices.start :] = tables.decode(part, indices, specials, np.shape(x), driver.method.memory)
        for number, how in enumerate(run["states"], run.get("first_block", 0)):
            blocks[number] = _block(driver.model, part, number, how)
        self._blocks = {n: blocks[n] for numbers in (run["given"] or (), *run["histories"].values()) for n in numbers}

    def complete(self, identity: str) -> None:
        """Check what the parts have added up to, and put it into ``driver``."""
        run, nodes, coordinates = self._run, self._nodes, self.driver.coordinates

        def history(numbers: list[int]) -> History:
            return tuple(self._blocks[number] for number in numbers)

        driver = self.driver = _standing_in(run, self._schedules)
        for knobs in {node.knobs for node in nodes}:
            for name, value in vars(knobs).items():
                knob(driver.model, name, value)
        with on_any_machine():
            require_room(driver.model, max((node.knobs.M for node in nodes), default=0), 0, "M")
        driver.identity, driver.coordinates, driver.surveyed = identity, coordinates, bool(run.get("coordinates"))
        driver.given = None if run["given"] is None else history(run["given"])
        histories = {int(k): history(numbers) for k, numbers in run["histories"].items()}
        driver.record = replace(driver.record, nodes=tuple(nodes), histories=histories)

    def has_schedule(self, name: str) -> bool:
        return bool(self._schedules.known[name])

    def require_beginning(self, arguments: Mapping[str, Any]) -> None:
        """Refuse settings with which the run did not begin. Its first schedules are taken from them."""
        for name, value in arguments.items():
            began, now = getattr(self.driver.initial, name), getattr(self.driver.record.settings, name)
            if callable(value) and callable(began):
                self._schedules.supply(name, value, began)
            elif name == "start" and value[0] == began[0] and None in np.append(value[1], began[1]):
                continue  # the model may have supplied the x for one of them
            elif value not in (began, now):
                raise ValueError(
                    f"the run in {self._path} began with {name}={'a schedule' if callable(began) else repr(began)}, "
                    f"not {value!r}: resume it with the same arguments and then call tune, or choose another checkpoint"
                )

    def revived(self, model: Any, given: Mapping[str, Any]) -> Driver:
        """Return the run with the user's model or family and ``given`` schedules, which any fault lies with."""
        saved, old = self.driver, self.driver.record
        model = supplied(saved.model, model, saved.initial)
        for name, schedule in given.items():
            if schedule is not None:
                self._schedules.supply(name, schedule, getattr(old.settings, name))
        driver = _described(self._run, model, self._schedules)
        driver.identity, driver.given = saved.identity, saved.given
        driver.coordinates, driver.surveyed = saved.coordinates, saved.surveyed
        driver.record = record = replace(
            driver.record,
            nodes=old.nodes,
            shown=driver.shown(old.nodes, old.journal),
            histories=old.histories,
            # A tuning that replaces a missing schedule has to start the point over.
            interrupted=old.interrupted or _lacks_schedule(driver.record),
        )
        stopped = driver.stop_reason(record) not in (None, "model error", "max points", "budget")
        lacks = driver.method.states_used(record.settings) and len(record.nodes) not in record.histories
        if lacks and not (stopped or isinstance(model._simulator(), MissingModel)):
            warnings.warn(
                "The microstates of this run were not saved, because they are not plain data and the model has no "
                "dump=. It makes new ones at its next point, so it goes on with other random numbers than the saved "
                "run would have.",
                stacklevel=3,
            )
        return driver


def _lacks_schedule(record: Record) -> bool:
    return any(isinstance(value, MissingSchedule) for value in record.settings.arguments().values())


@on_any_machine()
def _described(run: Mapping[str, Any], model: System, schedules: Schedules) -> Driver:
    """Return the run as far as its JSON tells it, checked as the arguments of a new one are."""
    # A run from before these options goes on as it began.
    arguments = {"log_p": False, "conserve": False} | schedules.restore(run["settings"])
    if arguments["seed"] is None:
        raise KeyError("seed")
    initial = resolve(model, {name: arguments.get(name) for name in Settings.__dataclass_fields__})
    closed, within, script = (tuple(map(schedules.restore_entry, run[part])) for part in ("closed", "open", "script"))
    count, tick, emitted = (whole(name, run[name], 0) for name in ("points", "tick", "emitted"))
    journal = Journal(closed, within, script, count, tick, sum(entry.rewind is not None for entry in closed))
    opening = folded(model, initial, closed)
    settings = folded(model, opening, within)
    folded(model, settings, script)
    failure = run["failure"] and StopReason(*map(str, run["failure"]))
    driver = Driver(model, initial, (), Dispatcher(model._simulator(), None, None))
    knobs = Knobs(**{name: knob(model, name, value) for name, value in run["knobs"].items()}) if run["knobs"] else None
    driver.cost, spent = saved_cost(run.get("cost")), whole("spent", run.get("spent", 0), 0)
    driver.found_state = bool(run.get("found_state"))
    driver.record = Record(
        opening, settings, journal, (), {}, failure or None, bool(run["interrupted"]), emitted, knobs, spent=spent
    )
    return driver


@on_any_machine()
def _standing_in(run: Mapping[str, Any], schedules: Schedules) -> Driver:
    schedules.expect(run["schedules"])
    return _described(run, saved_model(run["model"]), schedules)


def _block(model: System, source: Source, number: int, how: Any) -> States:
    block = states.decode(how, within(f"states/{number}", source.array))
    if isinstance(simulator := model._simulator(), MissingModel):
        return block
    # The compiled kernels of the built-in models do not check their indices.
    if how != "block" or (block.dtype, block.shape[1:]) != state_layout(simulator):
        raise ValueError(f"microstates of type {block.dtype} and shape {block.shape} are not those of {simulator!r}")
    return block
