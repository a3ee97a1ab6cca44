"""One step of continuation: predict, correct, and shorten the step until the point can be trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from . import paper, settled
from .bench import Bench
from .events import Point, Steps, StopReason
from .geometry import length
from .guards import closes_loop, next_step, objection, shortest_step
from .model import ModelError, States
from .node import Aim, Estimate, Miss, Node
from .predictor import distance_to_limit, first_stop, landing, onto_limit, origin, predict, smooth_stretch
from .scaling import grown_scale
from .settings import Knobs, Settings
from .special import is_corner, special_points

MAX_BLIND = 8  # points in a row
_MAX_TRIES = 14


def advance(bench: Bench) -> Steps[tuple[Node, States] | StopReason]:
    """Find the next point and its final microstates, or the reason why there is none."""
    bench.listen(origin(bench)[0])
    fallback: tuple[Aim, Estimate, Knobs] | None = None
    by_paper, tried_limit = bench.settings.method == "paper", False
    aim = predict(bench)
    for _ in range(_MAX_TRIES):
        knobs, memory = bench.knobs, bench.memory
        aim, found = yield from _correct(bench, aim)
        if isinstance(found, Estimate):
            if (reason := objection(bench, aim, found)) is None:
                return _accept(bench, aim, found)
            found = Miss(reason)
        if found.blind is not None and _blind_run(bench.nodes) < MAX_BLIND and not aim.limit:
            fallback = fallback or (aim, found.blind, bench.knobs)
        if aim.tangent is None:
            break
        if not by_paper and bench.nodes:
            # What was learnt off the branch does not hold on it.
            bench.memory = memory
            for name in ("tau", "sigma"):
                yield from bench.adjust(name, getattr(knobs, name), "as before the rejected step")
        tried_limit |= bool(aim.limit)
        if not tried_limit and bench.nodes and distance_to_limit(bench, aim.tangent)[0] < 1.5 * bench.settings.ds:
            aim = onto_limit(bench, aim.tangent)
            continue
        if fallback and found.flat:
            break
        shorter = min(bench.knobs.ds, aim.step) / 2
        if shorter < shortest_step(bench):
            break
        yield from bench.adjust("ds", shorter, found.reason)
        if by_paper and bench.knobs.sigma > shorter:
            yield from bench.adjust("sigma", shorter, "σ may not exceed ds")
        aim = predict(bench, tried_limit)
    if fallback:
        aim, estimate, knobs = fallback
        adapted = {name: getattr(knobs, name) for name in (*bench.settings.adapt, "ds")}
        bench.knobs = replace(bench.knobs, **adapted)
        return _accept(bench, aim, estimate)
    assert isinstance(found, Miss)
    return _failure(bench, found.reason, tried_limit)


def _correct(bench: Bench, aim: Aim) -> Steps[tuple[Aim, Estimate | Miss]]:
    """Correct a prediction; again at fixed p if that carried it past a bound or a requested value."""
    correct = paper.correct if bench.settings.method == "paper" else settled.correct
    found = yield from correct(bench, aim)
    y = found.y if isinstance(found, Estimate) else found.beyond
    if y is not None and not aim.fixed_p and (p := first_stop(bench, y[0])) is not None:
        aim = landing(bench, y, p)
        found = yield from correct(bench, aim)
    return aim, found


def _blind_run(nodes: Sequence[Node]) -> int:
    return next((i for i, node in enumerate(reversed(nodes)) if node.point.status != "blind"), len(nodes))


def _accept(bench: Bench, aim: Aim, found: Estimate) -> tuple[Node, States]:
    settings, fit, y, se, outcome = bench.settings, found.fit, found.y, found.se, found.outcome
    x, x_se = (y[1:], se[1:]) if settings.vector else (float(y[1]), float(se[1]))
    try:
        snapshot = bench.model.snapshot(outcome.states, outcome.x[-1].reshape(-1, *np.shape(x)))
    except Exception as error:
        raise ModelError(f"the model's snapshot raised {error!r}") from error
    point = Point(
        index=len(bench.nodes),
        p=float(y[0]),
        x=x,
        p_se=float(se[0]),
        x_se=x_se,
        theta=fit.theta,
        delta=fit.delta,
        multiplier=float(found.spectrum.modulus[0]),
        stability=found.spectrum.label,
        tau=fit.tau,
        M=fit.M,
        sigma=fit.sigma,
        ds=aim.step or bench.knobs.ds,
        status=found.status,
        fit=fit,
        snapshot=snapshot,
    )
    corner = is_corner(bench, aim, found)
    forward = settings.direction * np.eye(len(y))[0] if aim.tangent is None else (y - origin(bench)) / bench.scale
    tangent = found.tangent * math.copysign(1, (found.tangent / bench.scale) @ forward)
    if aim.tangent is not None and (corner or not bench.nodes):
        tangent = (aim.tangent if corner else forward) * bench.scale
    grows = settings.scale is None and bench.nodes
    scale = grown_scale(bench.scale, y - bench.nodes[0].y) if grows else bench.scale
    knobs = replace(bench.knobs, ds=next_step(bench, aim, found))
    node = Node(point, found.spectrum, tangent, corner, (), knobs, scale, bench.memory)
    return replace(node, specials=special_points([*smooth_stretch(bench.nodes), node], aim.limit)), outcome.states


def _failure(bench: Bench, reason: str, at_limit: bool) -> StopReason:
    where = f"{bench.model.parameter} = {origin(bench)[0]:.6g}"
    if not bench.nodes:
        return StopReason(
            "no root",
            f"No steady state was found near the start at {where}: {reason}. Try a guess of x from a plain "
            "simulation, a p further from any bifurcation, or another tau; check_model tests the model itself.",
        )
    if at_limit:
        return StopReason(
            "limit",
            f"The branch runs into a limit of x after {where}, and no steady state was found along it.",
        )
    return StopReason(
        "lost",
        f"The branch could not be followed past {where}: {reason}. Rewind a few points and tune a smaller ds or "
        "tol, or a larger M; if the branch ends here, start a new run beyond it.",
    )


def finished(settings: Settings, nodes: Sequence[Node]) -> StopReason | None:
    """Return why no further point is wanted, if so."""
    if not nodes:
        return None
    last = nodes[-1]
    low, high = settings.bounds
    arrived = len(nodes) > 1 or settings.heading is not None
    if arrived and not low < last.point.p < high:
        return StopReason("bound", f"The branch reached the bound {last.point.p:g}. Widen bounds to go further.")
    ys = np.array([node.y for node in (*nodes[:6], *nodes[6:][-2:])]) / last.scale
    if closes_loop(ys, length(np.hypot(last.se, nodes[0].se) / last.scale) * (last.point.status == "ok")):
        return StopReason("closed loop", "The branch came back to its start, so it is complete.")
    if len(nodes) >= settings.max_points:
        return StopReason("max points", f"The run has {len(nodes)} points. Tune max_points to go on.")
    return None
