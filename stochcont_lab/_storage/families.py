"""The model of a curve in two parameters as JSON, apart from its first member."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from .._coordinates import Coordinates
from .._coordinates.family import ModelFamily
from .._methods.curves.source import KINDS, Source, Waypoint
from .._simulators.contract import MAX_COMPONENTS
from .._simulators.managed import is_built_in
from .._support.limits import one_of, real, whole


def describe(model: ModelFamily) -> dict[str, Any]:
    """Return ``model`` as JSON. The family of a built-in model is known by the parameter that it varies."""
    return {
        "varies": getattr(model.family, "parameter", None) if is_built_in(model.family) else None,
        "parameter": model.parameter,
        "source": {"stiffness" if name == "weight" else name: value for name, value in asdict(model.source).items()},
        "coordinates": asdict(model.coordinates),
        "p_bounds": model.user_bounds,
        "shape": model.shape,
        "script": model.script,
    }


def shape_of(described: Mapping[str, Any]) -> tuple[int, ...]:
    """Return the shape of the members' observable."""
    shape = tuple(whole("shape", size) for size in described["shape"])
    if len(shape) > 1 or max(shape, default=1) > MAX_COMPONENTS:
        raise ValueError(f"no observable has the shape {shape}")
    return shape


def rebuilt(described: Mapping[str, Any], first: Any, coordinates: Coordinates) -> ModelFamily:
    """Undo `describe`, as far as that needs none of the user's code."""
    shape, (low, high) = shape_of(described), (real("p_bounds", end) for end in described["p_bounds"])
    if not (low < high and (low > 0 or not coordinates.log_p)):
        raise ValueError(f"a curve cannot have p_bounds={low, high}")
    source = _source(described["source"], len(coordinates.inner_x((0,) * max(shape, default=1))))
    family = first.family(str(described["varies"])) if described["varies"] and hasattr(first, "family") else None
    return ModelFamily(
        family,
        first,
        str(described["parameter"]),
        source,
        coordinates,
        (low, high),
        shape,
        str(described.get("script", "")),
    )


def _source(saved: Mapping[str, Any], d: int) -> Source:
    def numbers(values: Any, *shape: int) -> tuple[float, ...]:
        checked = [real("a number of a curve's source", value) for value in values]
        return tuple(np.reshape(checked, shape).ravel().tolist()) if checked or -1 not in shape else ()

    path = [
        Waypoint(numbers(w["y"], 1 + d), real("tau", w["tau"]), numbers(w["gain"], -1, 1 + d), numbers(w["spread"], -1))
        for w in saved["path"]
    ]
    return Source(
        kind=one_of("kind of curve", saved["kind"], KINDS),
        both_ways=bool(saved["both_ways"]),
        scale=numbers(saved["scale"], 1 + d),
        mode=numbers(saved["mode"], d),
        path=tuple(path),
        **{name: real(name, saved[name]) for name in ("error", "frequency", "heal", "curvature")},
        weight=real("stiffness", saved["stiffness"]),
    )
