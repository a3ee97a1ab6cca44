"""Accepted points as tables, with a column for each field of the engine's dataclasses.

Columns are found by name. One that a release does not know is ignored, and one that a file lacks takes the
field's default, so a field that is added later must have one. A field whose shape may differ from row to row, or
that may be None, is stored beside its table as a ragged array.
"""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Sequence
from dataclasses import MISSING, Field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._estimation.spectrum import Spectrum
from .._methods.node import Memory, Node
from .._methods.settings import Knobs
from .._results.events import Cycle, Fit, Point, SpecialPoint
from .._simulators.records import require_record_names
from .._simulators.snapshot import IMAGE_SIDE, PROFILE_LENGTH, Snapshot
from .._support.limits import require_memory
from .container import Source
from .ragged import Arrays, cut, pack, under, unpack

INNER = "method"  # the group of the tables, if they are not in the user's coordinates
_SPECTRAL = ("growth_rates", "growth_rates_se")
# The fields that have tables of their own, or follow from one.
_ELSEWHERE = {
    Point: ("fit", "snapshot", "cycle", "recorded", "recorded_se", *_SPECTRAL),
    Fit: ("u", "g"),
    Node: ("point", "spectrum", "specials", "knobs", "memory"),
}
# The fields that are vectors (p, x_0, ...).
_VECTORS = {Fit: ("center", "direction"), SpecialPoint: ("crossing",), Node: ("tangent", "scale")}
_CURVES = ("profile", "fitted", "values")
_RECORDED = {"point": "int", "name": "str", "mean": "float", "se": "float"}  # the columns of that table
_KINDS = {"str": "S", "bool": "b", "int": "biu", "float": "biuf"}


def results(nodes: Sequence[Node]) -> Arrays:
    """Return the tables of the points and the special points alone."""
    specials = [special for node in nodes for special in node.specials]
    points = [node.point for node in nodes]
    cycles = [point.cycle for point in points if point.cycle]
    tables = _stored("points", points) | _stored("special_points", specials) | _stored("cycles", cycles)
    if rows := [(q.index, name, mean, q.recorded_se[name]) for q in points for name, mean in q.recorded.items()]:
        tables["recorded"] = _table(**dict(zip(_RECORDED, zip(*rows, strict=True), strict=True)))
    return tables


def encode(nodes: Sequence[Node]) -> Arrays:
    """Return the tables of ``nodes``."""
    if not nodes:
        return {}
    fits, snapshots = [node.point.fit for node in nodes], [node.point.snapshot for node in nodes]
    pictures = [_deflated(snapshot) for snapshot in snapshots]
    shapes = [(0, 0) if snapshot.image is None else snapshot.image.shape for snapshot in snapshots]
    lengths = {name: [0 if (part := getattr(s, name)) is None else len(part) for s in snapshots] for name in _CURVES}
    return {
        **results(nodes),
        **_stored("clouds", fits, n_fit=[len(fit.u) for fit in fits]),
        "cloud_values": _table(u=np.concatenate([fit.u for fit in fits]), g=np.concatenate([fit.g for fit in fits])),
        **_stored("spectra", [node.spectrum for node in nodes]),
        **_stored("steps", nodes),
        **_stored("knobs", [node.knobs for node in nodes]),
        **_stored("memory", [node.memory for node in nodes]),
        "snapshots": _table(
            label=[str(s.label) for s in snapshots],
            names=[json.dumps(s.names) for s in snapshots],
            image=shapes,
            **lengths,
            bytes=list(map(len, pictures)),
        ),
        "snapshot_bytes": np.frombuffer(b"".join(pictures), np.uint8),
    }


def decode(source: Source, indices: range, specials: int, shape: tuple[int, ...], memory: type[Memory]) -> list[Node]:
    """Rebuild the nodes with these ``indices`` and ``specials`` special points. The observable has this ``shape``."""
    if not (count := len(indices)):
        return []

    def rows(kind: type, name: str, n: int = count, **others: Sequence[Any]) -> list[Any]:
        return _rows(source, kind, name, n, shape, others)

    snapshots = _snapshots(source.array("snapshots"), source.array("snapshot_bytes"), count)
    sizes, values = _column(source.array("clouds"), "n_fit", "int"), source.array("cloud_values")
    cloud: Any = {name: cut(name, np.array(_column(values, name, "float")), sizes) for name in ("u", "g")}
    spectra, knobs, learnt = rows(Spectrum, "spectra"), rows(Knobs, "knobs"), rows(memory, "memory")
    for s in spectra:
        if not s.modulus.shape == s.se.shape == s.angle.shape == s.modes.shape[:-1] == (len(s.modes),):
            raise ValueError("the parts of a spectrum differ in length")
    summaries = [spectrum.summary() for spectrum in spectra]
    # Before format 4, the number of unstable directions always followed from the spectrum.
    derived = {*_SPECTRAL, "n_unstable"} - {*(source.array("points").dtype.names or ())}
    spectral: Any = {name: [summary[name] for summary in summaries] for name in derived}
    cycles = rows(Cycle, "cycles") if source.has("cycles") else [None] * count
    if any(cycle and np.shape(cycle.loop)[1:] != (math.prod(shape),) for cycle in cycles):
        raise ValueError("a loop does not have a column for each component of x")
    fits, recorded = rows(Fit, "clouds", **cloud), _recorded(source, indices)
    points = rows(Point, "points", fit=fits, snapshot=snapshots, cycle=cycles, **spectral, **recorded)
    if [point.index for point in points] != list(indices):
        raise ValueError("the points are not numbered in order")
    found: list[tuple[SpecialPoint, ...]] = [()] * count
    for special in rows(SpecialPoint, "special_points", specials) if specials else ():
        if special.found_at not in indices:
            raise ValueError(f"a special point belongs to point {special.found_at}, which does not exist")
        found[special.found_at - indices.start] += (special,)
    return rows(Node, "steps", point=points, specials=found, spectrum=spectra, knobs=knobs, memory=learnt)


def _recorded(source: Source, indices: range) -> dict[str, Any]:
    """Return the fields ``recorded`` and ``recorded_se`` of the points with these ``indices``."""
    means: list[dict[str, float]] = [{} for _ in indices]
    errors: list[dict[str, float]] = [{} for _ in indices]
    if source.has("recorded"):
        columns = [_column(source.array("recorded"), name, kind) for name, kind in _RECORDED.items()]
        require_record_names(tuple({*columns[1]}))
        for index, name, mean, se in zip(*columns, strict=True):
            if index not in indices:
                raise ValueError(f"a recorded quantity belongs to point {index}, which does not exist")
            means[index - indices.start][name], errors[index - indices.start][name] = mean, se
    return {"recorded": means, "recorded_se": errors}


def _fixed_shape(kind: type, item: Field[Any], observable: tuple[int, ...] = ()) -> tuple[int, ...] | None:
    """Return the shape that a field has in every row, or None if it is ragged."""
    if item.name in _VECTORS.get(kind, ()):
        return (math.prod(observable) + 1,)
    return observable if item.type == "Observable" else () if _annotation(item) in _KINDS else None


def _name(item: Field[Any]) -> str:
    return item.metadata.get("column", item.name)


def _annotation(item: Field[Any]) -> str:
    return item.type.__name__ if type(item.type) is type else str(item.type)


def _stored(name: str, items: Sequence[Any], **more: Any) -> Arrays:
    """Return the table ``name`` of these dataclasses, and their ragged fields."""
    if not items:
        return {}
    kind, columns = type(items[0]), {}
    ragged: Arrays = {}
    for item in fields(kind):
        if item.name not in _ELSEWHERE.get(kind, ()):
            values = [getattr(row, item.name) for row in items]
            if _fixed_shape(kind, item) is not None:
                columns[_name(item)] = values
            elif any(value is not item.default for value in values):
                ragged |= under(f"ragged/{name}/{item.name}", pack(values))
    return {name: _table(**columns, **more), **ragged}


def _rows(
    source: Source, kind: type, name: str, count: int, observable: tuple[int, ...], others: dict[str, Sequence[Any]]
) -> list[Any]:
    """Undo `_stored`. ``others`` are the fields that are stored elsewhere."""
    table, columns = source.array(name), dict(others)
    if table.shape != (count,) or not table.dtype.names:
        raise ValueError(f"the table {name} should have {count} rows, and has the shape {table.shape}")
    for item in (item for item in fields(kind) if item.name not in others):
        shape, group = _fixed_shape(kind, item, observable), f"ragged/{name}/{item.name}"
        if shape is None and source.has(group):
            arrays = unpack(source.array(f"{group}/values"), source.array(f"{group}/shapes"))
            columns[item.name] = [_typed(array, item) for array in arrays]
        elif _name(item) in table.dtype.names or item.default is item.default_factory is MISSING:
            columns[item.name] = _column(table, _name(item), _annotation(item), shape)
    if any(len(column) != count for column in columns.values()):
        raise ValueError(f"a field of the table {name} does not have {count} rows")
    return [kind(**{field: column[i] for field, column in columns.items()}) for i in range(count)]


def _typed(array: NDArray[Any] | None, item: Field[Any]) -> Any:
    """Return one value of a ragged field as its annotation has it."""
    annotation = _annotation(item)
    if "None" not in annotation if array is None else array.dtype.kind not in "biufc":
        raise ValueError(f"{item.name} holds something that is not {annotation}")
    if array is None or (array.ndim and not annotation.startswith("tuple")):
        return array
    return tuples(array.tolist())


def tuples(value: Any) -> Any:
    """Turn nested lists into tuples."""
    return tuple(map(tuples, value)) if isinstance(value, list) else value


def _table(**columns: Any) -> NDArray[Any]:
    arrays = {
        name: np.array([text.encode(errors="replace") for text in column] if isinstance(column[0], str) else column)
        for name, column in columns.items()
    }
    table = np.empty(len(next(iter(arrays.values()))), [(name, a.dtype, a.shape[1:]) for name, a in arrays.items()])
    for name, array in arrays.items():
        table[name] = array
    return table


def _column(table: NDArray[Any], name: str, annotation: str, shape: tuple[int, ...] | None = ()) -> list[Any]:
    """Return a column as Python values, or as arrays of this ``shape``; of any, if that is None."""
    if name not in (table.dtype.names or ()):
        raise ValueError(f"the column {name} is missing")
    column = table[name]
    if column.dtype.kind not in _KINDS.get(annotation, "iuf") or shape not in (None, column.shape[1:]):
        raise ValueError(f"the column {name} holds {table.dtype[name]}, not {annotation} of shape {shape}")
    if annotation == "str":
        return [text.decode(errors="replace") for text in column]
    return [row.copy() for row in column] if column.ndim > 1 else column.tolist()


def _deflated(snapshot: Snapshot) -> bytes:
    parts = (getattr(snapshot, name) for name in ("image", *_CURVES))
    return zlib.compress(b"".join(part.astype("<f4").tobytes() for part in parts if part is not None))


def _snapshots(table: NDArray[Any], data: NDArray[Any], count: int) -> list[Snapshot]:
    if table.shape != (count,) or data.dtype != np.uint8:
        raise ValueError(f"there should be {count} snapshots")
    images = [tuple(shape.tolist()) for shape in _column(table, "image", "int", (2,))]
    curves = list(zip(*(_column(table, name, "int") for name in _CURVES), strict=True))
    if not all(0 <= min(shape) <= max(shape) <= IMAGE_SIDE for shape in images) or not all(
        0 <= min(lengths) <= max(lengths) <= PROFILE_LENGTH for lengths in curves
    ):
        raise ValueError("a snapshot declares a size that no snapshot has")
    sizes = [(math.prod(shape), *lengths) for shape, lengths in zip(images, curves, strict=True)]
    require_memory("the snapshots", 4 * sum(map(sum, sizes)))
    packed = cut("snapshot_bytes", data, _column(table, "bytes", "int"))
    snapshots, labels = [], _column(table, "label", "str")
    names = map(json.loads, _column(table, "names", "str") if "names" in (table.dtype.names or ()) else ["[]"] * count)
    for label, own, shape, size, stream in zip(labels, names, images, sizes, packed, strict=True):
        try:
            raw = zlib.decompressobj().decompress(stream.tobytes(), 4 * sum(size) + 4)
        except zlib.error as error:
            raise ValueError(f"a snapshot cannot be unpacked ({error})") from error
        picture, *lines = cut("a snapshot", np.frombuffer(raw, "<f4"), size)
        parts = zip(("image", *_CURVES), (picture.reshape(shape), *lines), strict=True)
        snapshots.append(Snapshot(**{name: part for name, part in parts if part.size}, label=label, names=own))
    return snapshots
