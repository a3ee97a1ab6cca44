"""Models, settings and interventions as JSON."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, astuple, fields
from typing import Any

import numpy as np

from .._coordinates import Coordinates, Laws
from .._coordinates.family import ModelFamily, made_by
from .._engine.driver import Driver
from .._engine.journal import Intervention
from .._methods.settings import ADAPTABLE, Settings
from .._results.cost import Cost
from .._simulators.contract import require_model
from .._simulators.fingerprint import fingerprint, is_other_code, name_of
from .._simulators.missing import MissingModel, MissingSchedule
from .._simulators.model import Model, System
from .._support.limits import one_of, real, whole
from . import families
from .tables import tuples

_FIRST_FIELDS = ("point", "changes", "tick", "rewind", "afresh")  # of an intervention, which every file has
# The only classes that a file can name, with the type and shape of their microstates in the file.
_BUILT_IN: dict[str, Callable[[Any], tuple[str, tuple[int, ...]]]] = {
    "ActiveIsing": lambda model: ("int32", (2, *model.size[::-1])),
    "Ising": lambda model: ("uint64", (model.replica_bytes() // 8,)),
    "Network": lambda model: ("float64", (model.replica_bytes() // 8,)),
    "SwiftHohenberg": lambda model: ("float64", (model.grid,) * model.dim),
    "ZGB": lambda model: ("int8", (model.size, model.size)),
}


def describe_model(model: System, first_code: str | None = None) -> dict[str, Any]:
    """Return a built-in model's name and fields, or what is needed to show the results of a user's.

    ``first_code`` is its fingerprint before it ran, which differs from the present one if it keeps a count, say.
    """
    if isinstance(model, ModelFamily):
        return {"family_of": describe_model(model.first), **families.describe(model)}
    kind: Any = type(model)
    if kind.__name__ in _BUILT_IN and kind is _built_in(kind.__name__):
        if hasattr(kind, "to_data"):
            return {"built_in": kind.__name__, "data": kind.to_data(model)}
        own = {item.name: getattr(model, item.name) for item in fields(kind) if item.init}
        return {"built_in": kind.__name__, "fields": own}
    labels = model.labels()
    return {
        "name": name_of(model),
        "parameter": str(model.parameter),
        "observable": labels if isinstance(labels, str) else list(map(str, labels)),
        "integer_tau": bool(model.integer_tau),
        "block": int(model.block),
        "period": _period(model.period),
        "integer_p": bool(model.integer_p),
        "record": list(model.record_names),
        "code": model.code
        if isinstance(model, MissingModel)
        else sorted({fingerprint(model), first_code or ""} - {""}),
    }


def _period(period: Any) -> Any:
    return list(map(_period, period)) if np.iterable(period) else period and float(period)


def describe_coordinates(driver: Driver) -> dict[str, Any] | None:
    """Return what a run's survey found, if it has been made."""
    return asdict(driver.coordinates) if driver.surveyed else None


def saved_coordinates(described: Mapping[str, Any], d: int, log_p: bool) -> Coordinates:
    """Undo `describe_coordinates`, for a run with ``d`` components."""
    laws, around = described.get("laws"), described.get("around")
    if laws is not None:
        laws = Laws(**{item.name: tuples(laws[item.name]) for item in fields(Laws)})
        k = len({whole("a derived component", j, 0) for j in laws.derived} & {*range(d)})
        shapes = [np.array(part, dtype=float).shape for part in astuple(laws)]
        if not 0 < k < d or shapes != [(k,), (k, 2 + d - k), (k,), (d - k,)]:
            raise ValueError(f"the conservation laws do not suit {d} components")
    around = around and tuple(np.array(around, dtype=float).reshape(d).tolist())
    return Coordinates(log_p, laws, around, bool(described.get("twins")), bool(described.get("copyable", True)))


def saved_cost(described: Mapping[str, Any] | None) -> Cost:
    """Return the cost that a file holds as JSON. Before format 4 none was kept, so the count starts anew."""
    if described is None:
        return Cost()
    return Cost(
        whole("calls", described["calls"], 0), *(real(name, described[name]) for name in ("simulated", "seconds"))
    )


def saved_model(described: Mapping[str, Any]) -> System:
    """Return the built-in model, or a stand-in for a user's."""
    if "family_of" in described:
        theirs, d = described["coordinates"], max(families.shape_of(described), default=1)
        coordinates = saved_coordinates(theirs, d, bool(theirs["log_p"]))
        return families.rebuilt(described, saved_model(described["family_of"]), coordinates)
    if "built_in" in described:
        kind = _built_in(one_of("built-in model", described["built_in"], _BUILT_IN))
        if hasattr(kind, "from_data"):
            return kind.from_data(described["data"])
        return kind(**{name: tuples(value) for name, value in described["fields"].items()})
    labels = described["observable"]
    return MissingModel(
        str(described["name"]),
        str(described["parameter"]),
        labels if isinstance(labels, str) else tuple(map(str, labels)),
        bool(described["integer_tau"]),
        whole("block", described["block"]),
        described.get("period"),
        bool(described.get("integer_p")),
        tuple(map(str, described.get("code", ()))),
        tuple(described.get("record", ())),
    )


def state_layout(model: Model) -> tuple[str, tuple[int, ...]]:
    """Return the type and shape of one microstate of a built-in model."""
    return _BUILT_IN[type(model).__name__](model)


def supplied(saved: System, given: Any, settings: Settings) -> System:
    """Return the model with which a saved run goes on, if the user has ``given`` this model or family."""
    if given is None or given is saved or isinstance(given, MissingModel):
        return given or saved
    if not isinstance(saved, ModelFamily):
        return supplied_model(saved, given)
    if (family := given.family if isinstance(given, ModelFamily) else given) is None:
        return given
    first = made_by(family, settings.start[0], saved.parameter)
    require_same_model(saved.first, first)
    return saved.with_family(family, first)


def supplied_model(saved: System, given: Any) -> Any:
    """Return the model that the user has ``given`` in the place of the ``saved`` one, or else that."""
    if given is None:
        return saved
    require_model(given)
    require_same_model(saved, given := given._resuming(saved))
    return given


def require_same_model(saved: System, model: Model) -> None:
    """Refuse a model that is certainly not the saved one, and warn of one that seems not to be."""
    require_model(model)
    was, now = describe_model(saved), describe_model(model)
    if "built_in" in was or "built_in" in now:
        if saved != model:
            raise ValueError(f"the run was made with {saved!r}, not with {model!r}")
        return
    code = was.pop("code")
    del was["record"]  # what is recorded has no bearing on the branch
    changed = [f"{key}={was[key]!r}" for key in was if was[key] != now[key]]
    if is_other_code(model, code):
        changed.append("other code or constants")
    if changed:
        warnings.warn(
            f"This may not be the model that made the run, which had {', '.join(changed)}. If it simulates something "
            "else, going on would mix two systems in one branch: start a new run instead.",
            stacklevel=6,
        )


def _built_in(name: str) -> Any:
    from .. import models

    return getattr(models, name)


class Schedules:
    """The functions that each knob has followed, numbered in order. JSON holds only their numbers and names."""

    def __init__(self) -> None:
        self.known: dict[str, list[Any]] = {knob: [] for knob in ADAPTABLE}

    def describe(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return settings or tunings as JSON."""
        return {name: self._mention(name, value) if callable(value) else value for name, value in values.items()}

    def describe_entry(self, entry: Intervention) -> dict[str, Any]:
        """Return an intervention as JSON.

        A field that format 1 lacks is left out while it has its default, so that the entries of an older checkpoint
        are still recognised as this run's.
        """
        usual = vars(Intervention(entry.point))
        own = {name: value for name, value in vars(entry).items() if name in _FIRST_FIELDS or value != usual[name]}
        return own | {"changes": self.describe(entry.changes), "afresh": bool(entry.afresh)}

    def _mention(self, knob: str, function: Any) -> dict[str, int]:
        known = self.known[knob]
        if function not in known:
            known.append(function)
        return {"schedule": known.index(function)}

    def names(self) -> dict[str, list[str]]:
        """Return the names of all that have been described."""
        return {
            knob: [f.name if isinstance(f, MissingSchedule) else getattr(f, "__name__", "a function") for f in known]
            for knob, known in self.known.items()
        }

    def expect(self, names: Mapping[str, Sequence[str]]) -> None:
        """Put a stand-in in the place of each schedule that a file names."""
        self.known = {knob: [MissingSchedule(knob, str(name)) for name in names[knob]] for knob in ADAPTABLE}

    def supply(self, knob: str, given: Any, latest: Any) -> None:
        """Put the user's list in the place of a knob's stand-ins, or one function in the place of ``latest``."""
        known = self.known[knob]
        if not known:
            raise ValueError(f"the run has no schedule of {knob}; to change {knob}, load it and call tune")
        if callable(given):
            known[known.index(latest) if latest in known else -1] = given
        elif isinstance(given, list | tuple) and len(given) == len(known) and all(map(callable, given)):
            known[:] = given
        else:
            raise TypeError(f"{knob} must be the run's schedule or a list of all {len(known)}, not {given!r}")

    def restore(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Undo `describe`."""
        return {
            name: self.known[name][value["schedule"]] if isinstance(value, dict) else tuples(value)
            for name, value in values.items()
        }

    def restore_entry(self, entry: Mapping[str, Any]) -> Intervention:
        """Undo `describe_entry`."""
        changes = self.restore(entry["changes"])
        names = {*_FIRST_FIELDS, *(item.name for item in fields(Intervention) if item.name in entry)}
        values: dict[str, Any] = {name: tuples(entry[name]) for name in names}
        values["changes"] = changes
        return Intervention(**values)
