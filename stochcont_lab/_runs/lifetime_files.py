"""Lifetimes as JSON, and back. A file holds them in the description of a diagram, which may have no branches."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._results.lifetime import ADVICE, Lifetime, Target
from .._simulators.contract import MAX_COMPONENTS
from .._support.files import PathLike
from .._support.limits import one_of, positive, real, whole
from .lifetime_arguments import Record, Wanted

if TYPE_CHECKING:
    from .._storage import Document, SavedFile

_WORDS = ("status", "branch", "method")


def describe(run: Any) -> dict[str, Any]:
    """Return all of it but the model as JSON."""
    wanted, record = run._wanted, run._record
    given = {"until": wanted.has_arrived or wanted.until, "x": wanted.x, "coordinate": wanted.coordinate}
    return {
        **{name: None if callable(given[name]) else _json(given[name]) for name in ("until", "x")},
        "functions": wanted.lacking or " and ".join(f"{name}=" for name, value in given.items() if callable(value)),
        "from_diagram": wanted.from_diagram,
        "shape": wanted.shape,
        "tau": wanted.tau,
        "tol": run._tol,
        "seed": run._seed,
        "budget": run.budget,
        "horizon": run.horizon,
        "cost": vars(run.cost),
        "targets": [vars(target) for target in record.targets],
        "done": [{name.lstrip("_"): _json(value) for name, value in vars(row).items()} for row in record.done],
        "may_add": record.may_add,
    }


def _json(value: Any) -> Any:
    """JSON has no number for NaN or infinity, so they are written as text."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_json(item) for item in value]
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value


def _numbers(value: Any) -> Any:
    return tuple(map(_numbers, value)) if isinstance(value, list) else None if value is None else float(value)


def document(run: Any) -> Document:
    from .._storage import Document
    from .._storage.description import describe_model

    own = {"lifetimes": describe(run), "opens_as": "lifetimes", "revision": run._revision}
    finished = run.stop_reason == "done"
    if run._diagram is None:
        return Document(run._identity, {}, finished, own | {"model": describe_model(run.model, run._first_code)})
    branches = run._diagram._document()
    return Document(run._identity, branches.runs, finished, {**branches.diagram, **own})


def _record(saved: Mapping[str, Any], shape: tuple[int, ...]) -> Record:
    def place(value: Any) -> Any:
        if (numbers := _numbers(value)) is not None and np.shape(numbers) != shape:
            raise ValueError(f"a lifetime's x does not have the shape {shape}")
        return numbers

    def row(values: Mapping[str, Any]) -> Lifetime:
        own: Any = {item.name: values[item.name.lstrip("_")] for item in fields(Lifetime)}
        own = {name: str(value) if name in _WORDS else _numbers(value) for name, value in own.items()}
        own |= {name: whole(name, own[name], 0) for name in ("bins", "walkers", "_stretch")}
        own |= {name: place(values[name]) for name in ("x", "until")}
        one_of("status", own["status"], ["ok", *ADVICE])
        if any(len(cell) != 3 for cell in own["_density"]):
            raise ValueError("a landscape does not have three columns")
        return Lifetime(**own)

    targets = tuple(
        Target(
            real("p", t["p"]), place(t["x"]), place(t["until"]), str(t["branch"]), int(t["stretch"]), bool(t["listed"])
        )
        for t in saved["targets"]
    )
    if len(saved["done"]) > len(targets):
        raise ValueError("it has more lifetimes than were wanted")
    return Record(targets, tuple(map(row, saved["done"])), bool(saved["may_add"]))


def revived(kind: Any, file: SavedFile, model: Any, workers: Any, executor: Any, wanted: Wanted | None = None) -> Any:
    """Return the lifetimes in ``file``, as an object of that ``kind``. ``wanted`` comes from its diagram, if any."""
    from .._storage.container import blaming
    from .._storage.description import saved_cost, saved_model, supplied_model

    described = file.diagram or {}
    with blaming(file.path):
        saved = described["lifetimes"]
        shape = tuple(whole("shape", n) for n in saved["shape"])
        if len(shape) > 1 or sum(shape) > MAX_COMPONENTS:
            raise ValueError(f"no observable has the shape {shape}")
        own: Any = wanted.model if wanted else saved_model(described["model"])
        given = {"until": _numbers(saved["until"]), "x": _numbers(saved["x"]), "lacking": str(saved["functions"])}
        given |= {} if saved["from_diagram"] else {"states": None}
        tau, record, run = positive("tau", saved["tau"]), _record(saved, shape), kind.__new__(kind)
        arguments = positive("tol", saved["tol"]), whole("seed", saved["seed"], 0), saved["budget"]
    own = own if wanted else supplied_model(own, model)
    run._begin(replace(wanted or Wanted(own, shape, tau), tau=tau, **given), record, *arguments, workers, executor)
    with blaming(file.path):
        run._cost, run.horizon = saved_cost(saved["cost"]), saved["horizon"]
        if described.get("opens_as") == "lifetimes":
            run._identity, run._revision = file.identity, whole("revision", described["revision"], 0)
    return run


def resume_from(run: Any, path: PathLike, seed: int | None) -> None:
    """Have a new ``run`` go on with the lifetimes in a file, if those began as it does."""
    from .._storage import read

    if ((file := read(path)).diagram or {}).get("opens_as") != "lifetimes":
        raise ValueError(f"{path} holds no lifetimes, but a run or a diagram: choose another checkpoint")
    saved = revived(type(run), file, run.model, None, None, run._wanted if run._wanted.from_diagram else None)
    targets = run._record.targets
    if saved._record.targets[: len(targets)] != targets or saved._tol != run._tol or seed not in (None, saved._seed):
        raise ValueError(
            f"the lifetimes in {path} began with another at, until, x, tol or seed: resume them with the same "
            "arguments, or choose another checkpoint"
        )
    for name in ("_record", "_seed", "_cost", "_horizon", "_identity", "_revision"):
        setattr(run, name, getattr(saved, name))
