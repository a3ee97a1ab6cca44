"""Curves in two parameters: the arguments of the run that follows one, and its results as the user sees them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._coordinates.family import ModelFamily, made_by
from .._engine.driver import Driver
from .._methods.curves.clouds import terms_for
from .._methods.curves.memory import learnt
from .._methods.curves.source import KINDS, Source, nearest, source_of
from .._methods.node import Node
from .._methods.settings import Settings
from .._results.branch import Branch
from .._results.curve import Curve, CurvePoint, CurveSpecial
from .._results.events import Event, Fit, Point, SpecialPoint
from .._simulators.contract import require_whole_p
from .._simulators.model import Floats, Model, System
from .._support.limits import one_of, pair, real

_OPTIONS = (
    *("direction", "p_bounds", "log_q", "at", "ds", "tol", "max_points", "scale", "seed", "budget"),
    *("tau", "M", "sigma", "adapt", "n_fit", "lifting", "tau_min", "tau_max", "M_min", "M_max"),
    *("workers", "executor", "checkpoint", "resume", "interventions"),
)
_shown: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()  # so that a point stays the same object


def curve_arguments(
    driver: Driver, special: SpecialPoint, family: Any, q: Any, bounds: Any, parameter: Any, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the arguments of the `Continuation` that follows ``special``, a point in the method's coordinates."""
    if isinstance(driver.model, ModelFamily) or special.kind not in KINDS:
        raise ValueError(f"a {special.kind} point cannot be followed; a fold, a Hopf point or a period doubling can")
    options = {one_of("option of follow", name, _OPTIONS): value for name, value in given.items() if value is not None}
    q = real("q, the second parameter's value in this run,", getattr(family, "value", None) if q is None else q)
    record, parameter = driver.record, str(parameter or getattr(family, "parameter", "q"))
    low, high = (real("bounds", end) for end in pair("bounds", bounds, f"(low, high) of {parameter}"))
    if low < high and not low <= q <= high:
        raise ValueError(f"q={q:g} is outside bounds={bounds!r}, which are those of {parameter}")
    settings, first = record.settings, made_by(family, q, parameter)
    source = source_of(record.nodes, special, both_ways="direction" not in options and low < q < high)
    _require_like(driver.model, first, source, settings)
    p_bounds = _p_bounds(first, options.pop("p_bounds", settings.bounds), driver, special)
    model = ModelFamily(family, first, parameter, source, driver.coordinates, p_bounds, np.shape(settings.start[1]))
    y = np.append(np.clip(special.p, *model.p_bounds), special.x)

    index = nearest(record.nodes, special)
    node, states = record.nodes[index], driver.given
    if source.path:
        own = {"method": "steered curve", "tau": node.knobs.tau, "sigma": node.knobs.sigma}
    else:
        own = {"method": "curve", "tau": _first_tau(first, source, node), "n_fit": terms_for(source.kind, len(y) - 1)}
        own["sigma"] = node.point.sigma
        own["lifting"] = min(settings.lifting, first.max_lifting)
        states = (record.histories.get(index + 1) or states) if options.get("lifting", own["lifting"]) else ()
    # A τ that the user has fixed may be a forcing's period.
    own["adapt"] = ("tau",) * ("tau" in settings.adapt and source.kind != "period doubling") + ("M", "sigma")
    tau = options.get("tau", own["tau"])
    if isinstance(tau, float | int):
        own |= {"tau_min": min(settings.tau_min, tau), "tau_max": max(settings.tau_max, tau)}
    place = repr((y.tolist(), q, options.get("direction"))).encode()
    own["seed"] = int(np.random.SeedSequence([settings.seed, *place]).generate_state(1)[0])
    own |= {"workers": driver.dispatcher.workers, "executor": driver.dispatcher.executor}
    own |= {"log_p": options.pop("log_q", None), "conserve": False, "state": states[0] if states else None}
    return {"model": model, "start": (q, tuple(y.tolist())), "bounds": bounds, **own, **options}


def _first_tau(model: System, source: Source, node: Node) -> float:
    """Return the run's τ; but for a period doubling an odd one, since only that shows the sign."""
    if source.kind != "period doubling" or not model.integer_tau:
        return node.point.tau
    return 2 * math.ceil(node.point.tau / 2) - 1 if source.heal else 1


def _require_like(model: System, first: Model, source: Source, settings: Settings) -> None:
    if not (source.path or first._has("lift")):
        why = "the run lifted" if source.kind == "fold" else "only a fold can be followed by feedback"
        raise ValueError(f"the family's models need a lift, since {why}")
    labels = first.labels()
    if not isinstance(labels, str) and len(labels) != settings.components:
        raise ValueError(f"the family's models observe {labels!r}, but the run's observes {model.labels()!r}")
    if (first.integer_tau, first.integer_p) != (model.integer_tau, model.integer_p):
        raise ValueError("the family's models must have the same integer_tau and integer_p as the run's")


def _p_bounds(model: System, given: Any, driver: Driver, special: SpecialPoint) -> tuple[float, float]:
    low, high = (real("p_bounds", end) for end in pair("p_bounds", given, "(low, high)"))
    p = float(np.clip(driver.coordinates.outer_p(special.p), *driver.record.settings.bounds))
    if not (low <= p <= high and low < high):
        raise ValueError(f"p_bounds={given!r} must be (low, high), and hold the special point's p={p:g}")
    least, most = model.parameter_limits
    if low <= (least := max(least, 0) if driver.coordinates.log_p else least) or high >= most:
        raise ValueError(f"p_bounds={given!r} must lie inside the range {(least, most)} that the run can step in")
    require_whole_p(model, "p_bounds", (low, high))
    return low, high


def as_curve(model: System, branch: Branch, nodes: Sequence[Node]) -> Branch:
    """Return the results of a run of ``model`` as the user sees them. They change only if it is a curve's."""
    if not isinstance(model, ModelFamily):
        return branch
    points, specials = (
        tuple(as_event(model, item, nodes) for item in part) for part in (branch.points, branch.specials)
    )
    return Curve(
        points=points,  # type: ignore[arg-type]
        specials=specials,  # type: ignore[arg-type]
        stop_reason=branch.stop_reason,
        parameter=str(model.first.parameter),
        observables=model.x_labels,
        vector=model.vector,
        method=branch.method,
        log_p=model.coordinates.log_p,
        model_records=branch.model_records,
        kind=model.source.kind,
        second=model.parameter,
        log_q=branch.log_p,
    )


def as_event(model: System, event: Event, nodes: Sequence[Node]) -> Event:
    """Return an event of a run of ``model`` as the user sees it. To the engine, a curve's q is p."""
    if not isinstance(model, ModelFamily) or not isinstance(event, Fit | Point | SpecialPoint):
        return event
    if isinstance(event, Fit):
        return model.coordinates.fit(replace(event, center=event.center[1:], direction=event.direction[1:]))
    if (known := _shown.get(event)) is not None:
        return known
    values: dict[str, Any] = {item.name: getattr(event, item.name) for item in fields(event)}
    values |= {"q": event.p, "q_se": event.p_se}
    y = np.asarray(event.x)
    if isinstance(event, SpecialPoint):
        values |= _placed(model, y, event.crossing[1:])
        values["crossing"] = np.zeros(1 + np.size(values.pop("x_se")))
        return _shown.setdefault(event, CurveSpecial(**values))
    values |= _placed(model, y, np.asarray(event.x_se)) | {"fit": as_event(model, event.fit, nodes)}
    leg = next((learnt(node).leg for node in nodes[event.index : event.index + 1]), 0)
    return _shown.setdefault(event, CurvePoint(**values, leg=leg))


def _placed(model: ModelFamily, y: Floats, se: Floats) -> dict[str, Any]:
    """Map ``y = (p, x_0, ...)`` and its errors out of the coordinates of the run that found the special point."""
    outer, se = model.coordinates.place(y), np.abs(model.coordinates.slope(y)) @ se
    p = dict(zip(model.p_bounds, model.user_bounds, strict=True)).get(y[0], outer[0])
    x, x_se = (outer[1:], se[1:]) if model.vector else (float(outer[1]), float(se[1]))
    return {"p": float(p), "p_se": float(se[0]), "x": x, "x_se": x_se}
