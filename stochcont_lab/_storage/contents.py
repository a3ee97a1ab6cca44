"""A run or a diagram as named arrays: all of it, or what a file lacks of it."""

from __future__ import annotations

import functools
import importlib.metadata
import itertools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._engine.driver import Driver, History, Record
from .._simulators.model import States
from .._simulators.owning import stored_bytes
from .._support.limits import plain
from . import states, tables
from .description import Schedules, describe_coordinates, describe_model
from .patches import changes
from .ragged import Arrays, under

_REWIND_BYTES = 16 * 2**20  # of earlier points' microstates, which only a rewind would use


@dataclass(frozen=True)
class Document:
    """What one file is to hold: a run, or a diagram of runs, at one moment.

    Attributes
    ----------
    runs
        Each driver with its record, by the group that holds them. A run that is alone has the root, "".
    diagram
        A diagram's own description, as JSON. Its ``revision`` counts the changes made to it.
    """

    identity: str
    runs: Mapping[str, tuple[Driver, Record]]
    finished: bool
    diagram: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, driver: Driver) -> Document:
        record = driver.record
        return cls(driver.identity, {"": (driver, record)}, driver.stop_reason(record) is not None)


@dataclass(frozen=True)
class Held:
    """What a file holds of a run.

    Attributes
    ----------
    blocks
        The number of each block of microstates that is in use, by its ``id``; and the block, to keep that its own.
    next_block
        The first number that no block has had.
    """

    record: Record | None = None
    blocks: Mapping[int, tuple[int, States]] = field(default_factory=dict)
    next_block: int = 0


@dataclass(frozen=True)
class Written:
    """What a file holds: of each run by its group, and as the JSON of a diagram."""

    runs: Mapping[str, Held] = field(default_factory=dict)
    diagram: Any = None


def contents(document: Document, written: Written, checkpoint: bool) -> tuple[Arrays, Written]:
    """Return the arrays that bring a file from what is ``written`` in it to ``document``, and its new state."""
    arrays: Arrays = {}
    after = {group: written.runs.get(group, Held()) for group in document.runs}
    for group, (driver, record) in document.runs.items():
        if not group or after[group].record is not record:
            own, after[group] = _run(driver, record, after[group], checkpoint)
            arrays |= under(group, own) if group else own
    if document.diagram is None:
        return arrays, Written(after)
    models = [id(driver.model) for driver, _ in document.runs.values()]
    runs = {
        group: {"identity": driver.identity, "model": models.index(id(driver.model))}
        for group, (driver, _) in document.runs.items()
    }
    whole = _text({**document.diagram, "version": _version(), "checkpoint": checkpoint, "runs": runs})
    diagram = json.loads(whole.tobytes())
    if written.diagram is None:
        arrays["diagram"] = whole
    else:
        arrays["diagram_changes"] = _text(changes(written.diagram, diagram))
    return arrays, Written(after, diagram)


def _text(description: Mapping[str, Any]) -> Any:
    return np.frombuffer(json.dumps(description, allow_nan=False, default=plain).encode(), np.uint8)


def _run(driver: Driver, record: Record, held: Held, checkpoint: bool) -> tuple[Arrays, Held]:
    before = held.record.nodes if held.record else ()
    # From the first node that was rewound or amended, all are written again.
    same = itertools.takewhile(lambda pair: pair[0] is pair[1], zip(before, record.nodes, strict=False))
    first = sum(1 for _ in same)
    nodes, blocks = record.nodes[first:], _Blocks(held)
    # A given state that is a handle is still a bare number, which would mean nothing in another process.
    bare = bool(driver.given) and not driver.coordinates.copyable
    given, histories = None if bare else blocks.add(driver.given), {} if bare else _histories(driver, record, blocks)
    run = {
        "version": _version(),
        "checkpoint": checkpoint,
        "model": describe_model(driver.model, driver.first_code),
        **progress(driver, record),
        "coordinates": describe_coordinates(driver),
        "cost": vars(driver.cost),
        "spent": record.spent,
        "first_point": first,
        "special_points": sum(len(node.specials) for node in nodes),
        "first_block": held.next_block,
        "states": blocks.kinds,
        "given": given,
        "found_state": driver.found_state,
        "histories": histories,
    }
    after = Held(record, blocks.used, held.next_block + len(blocks.kinds))
    arrays = tables.encode(nodes)
    if not driver.coordinates.plain:
        arrays = under(tables.INNER, arrays) | tables.results(record.shown[first:])
    return {"run": _text(run), **arrays, **blocks.arrays}, after


def progress(driver: Driver, record: Record) -> dict[str, Any]:
    """Return, as JSON, how a run began, what was done to it and how far it has come."""
    journal, schedules = record.journal, Schedules()
    return {
        "settings": schedules.describe(driver.initial.arguments()),
        **{
            part: [schedules.describe_entry(entry) for entry in getattr(journal, part)]
            for part in ("closed", "open", "script")
        },
        "schedules": schedules.names(),
        "points": len(record.nodes),
        "tick": journal.tick,
        "emitted": record.emitted,
        "knobs": record.knobs and vars(record.knobs),
        "interrupted": record.interrupted,
        "failure": record.failure and [record.failure.name, record.failure.advice],
    }


def _histories(driver: Driver, record: Record, blocks: _Blocks) -> dict[str, list[int]]:
    """Add the microstates that the next point is made from, and those for a rewind while there is room."""
    ahead = [*record.journal.open, *record.journal.script]
    settings = itertools.accumulate(ahead, lambda s, entry: replace(s, **entry.changes), initial=record.opening)
    used, count = any(map(driver.method.states_used, settings)), len(record.nodes)
    # A replay that has rewinds ahead of it must find the same microstates as its original did.
    spare = math.inf if any(entry.rewind for entry in record.journal.script) else _REWIND_BYTES
    numbers = {}
    for k, history in sorted(record.histories.items(), reverse=True, key=lambda item: item[0]):
        if k == 0 or (used and k == count):
            numbers[str(k)] = blocks.add(history)
        elif used and (size := blocks.added_by(history)) <= spare:
            numbers[str(k)], spare = blocks.add(history), spare - size
    return {k: history for k, history in numbers.items() if history is not None}


class _Blocks:
    """The blocks of microstates that a description refers to. Each goes into a file once."""

    def __init__(self, held: Held) -> None:
        self.kinds: list[Any] = []
        self.arrays: Arrays = {}
        self.used: dict[int, tuple[int, States]] = {}
        self._held = held

    def added_by(self, history: History) -> int:
        """Estimate the bytes of those of its blocks that are not yet in use."""
        return sum(stored_bytes(block) for block in history if id(block) not in self.used)

    def add(self, history: History | None) -> list[int] | None:
        """Return the numbers of a history's blocks, or None if it cannot be stored."""
        if history is None:
            return None
        known = {**self._held.blocks, **self.used}
        new = {id(block): block for block in history if id(block) not in known}
        encoded = {key: stored for key, block in new.items() if (stored := states.encode(block))}
        if len(encoded) < len(new):
            return None
        for key, (how, arrays) in encoded.items():
            number = self._held.next_block + len(self.kinds)
            known[key] = number, new[key]
            self.kinds.append(how)
            self.arrays |= under(f"states/{number}", arrays)
        self.used |= {id(block): known[id(block)] for block in history}
        return [known[id(block)][0] for block in history]


@functools.cache
def _version() -> str:
    try:
        return importlib.metadata.version("stochcont_lab")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
