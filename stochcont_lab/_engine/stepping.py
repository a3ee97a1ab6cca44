"""One step of continuation: predict, correct, and shorten the step until the point can be trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._ensembles.jobs import BlowUp
from .._estimation.geometry import length
from .._estimation.significance import SIGNIFICANT
from .._methods.guards import closes_loop, off_heading
from .._methods.interface import Method
from .._methods.node import Node
from .._methods.outcomes import Aim, Estimate, Miss
from .._methods.scaling import grown_scale
from .._methods.settings import Knobs, Settings
from .._methods.special import is_corner
from .._methods.trail import Trail
from .._methods.work import Work
from .._results.events import Point, Steps, StopReason
from .._simulators.model import ModelError, States
from .predictor import first_stop, landing, onto_limit, predict

MAX_BLIND = 8  # points in a row, which is enough to cross a branch point
_MAX_TRIES = 14  # nine halvings reach the shortest step, and a few tries go on limits
_LIMIT_AHEAD = 1.5  # longest steps; a limit of x that is this near may be why a step failed
_CALMING = 4, 2.0  # tries, and the factor between them; beyond that the prediction is more likely at fault
_CALMING_AT_START = 10, 3.0  # where τ may be too long by decades


def advance(method: Method, work: Work) -> Steps[tuple[Node, States] | StopReason]:
    """Find the next point and its final microstates, or the reason why there is none."""
    work.listen(work.origin[0])
    if not work.nodes:
        yield from method.begin(work)
    fallback: tuple[Aim, Estimate, Knobs] | None = None
    tried_limit, stop = False, None
    aim = predict(method, work.trail, work.settings, work.knobs.ds, not method.follows_limits)
    for _ in range(_MAX_TRIES):
        knobs, memory = work.knobs, work.memory
        aim, found = yield from _correct(method, work, aim)
        if isinstance(found, Estimate):
            return (yield from _accept(method, work, aim, found))
        stop = found.stop or stop
        if found.blind is not None and _blind_run(work.nodes) < MAX_BLIND and not aim.limit:
            fallback = fallback or (aim, found.blind, work.knobs)
        if aim.tangent is None or found.final:
            break
        yield from method.retreat(work, knobs, memory)
        tried_limit |= bool(aim.limit)
        avoid_limit = tried_limit or not method.follows_limits or not work.nodes
        if not avoid_limit and work.trail.distance_to_limit(aim.tangent)[0] < _LIMIT_AHEAD * work.settings.ds:
            aim = onto_limit(work.trail, work.settings, aim.tangent)
            continue
        shorter = min(work.knobs.ds, aim.step) / 2
        if (fallback and found.flat) or shorter < method.shortest_step(work.trail, work.settings.ds):
            break
        yield from method.shorten(work, shorter, found.reason)
        aim = predict(method, work.trail, work.settings, work.knobs.ds, avoid_limit)
    if fallback:
        aim, estimate, knobs = fallback
        work.knobs = replace(work.knobs, **{name: getattr(knobs, name) for name in (*work.settings.adapt, "ds")})
        return (yield from _accept(method, work, aim, estimate))
    assert isinstance(found, Miss)
    if found.error is not None:
        raise found.error
    return stop or _failure(work.trail, work.settings, found.reason, tried_limit, method.hint(work.memory))


def _correct(method: Method, work: Work, aim: Aim) -> Steps[tuple[Aim, Estimate | Miss]]:
    """Correct a prediction; again at fixed p if that carried it past a bound or a requested value. Then judge it."""
    found = yield from _calmly(method, work, aim)
    y = found.y if isinstance(found, Estimate) else found.beyond
    if y is not None and not aim.fixed_p and (p := first_stop(work.settings, work.origin[0], y[0])) is not None:
        aim = landing(work.trail, y, p)
        found = yield from _calmly(method, work, aim)
    if isinstance(found, Miss):
        return aim, found
    if np.any(found.y != work.clip(found.y)):
        return aim, Miss("the root lies outside the bounds of p or the limits of x")
    if work.nodes:
        reason = method.objection(work.trail, aim, found, work.knobs.ds, work.settings.ds)
    else:
        reason = off_heading(work.trail, found) if work.settings.heading else None
    return aim, Miss(reason) if reason else found


def _calmly(method: Method, work: Work, aim: Aim) -> Steps[Estimate | Miss]:
    """Correct a prediction, with a shorter τ and a narrower σ each time that replicas blow up."""
    (tries, factor), knobs = _CALMING if work.nodes else _CALMING_AT_START, work.knobs
    try:
        while True:
            try:
                return (yield from method.correct(work, aim))
            except BlowUp as error:
                tries -= 1
                if not (tries and (yield from work.hold_down(factor, "replicas blew up"))):
                    work.knobs = replace(work.knobs, **{name: getattr(knobs, name) for name in work.settings.adapt})
                    return Miss("replicas blew up", error=error)
    finally:
        work.ceilings.clear()


def _blind_run(nodes: Sequence[Node]) -> int:
    return next((i for i, node in enumerate(reversed(nodes)) if node.point.status != "blind"), len(nodes))


def _accept(method: Method, work: Work, aim: Aim, found: Estimate) -> Steps[tuple[Node, States]]:
    settings, fit, y, se, outcome = work.settings, found.fit, found.y, found.se, found.outcome
    assert fit is not None
    x, x_se = (y[1:], se[1:]) if settings.vector else (float(y[1]), float(se[1]))
    try:
        snapshot = work.model.snapshot(outcome.states, outcome.x[-1].reshape(-1, *np.shape(x)))
    except Exception as error:
        raise ModelError(f"the model's snapshot raised {error!r}") from error
    names = work.model.record_names
    means, errors = (found.recorded or (yield from method.recorded(work, found))) if names else ((), ())
    point = Point(
        index=len(work.nodes),
        p=float(y[0]),
        x=x,
        p_se=float(se[0]),
        x_se=x_se,
        theta=fit.theta,
        delta=fit.delta,
        multiplier=float(found.spectrum.modulus[0]),
        tau=fit.tau,
        M=fit.M,
        sigma=fit.sigma,
        ds=aim.step or work.knobs.ds,
        status=found.status,
        fit=fit,
        snapshot=snapshot,
        cycle=found.cycle,
        recorded=dict(zip(names, map(float, means), strict=True)),
        recorded_se=dict(zip(names, map(float, errors), strict=True)),
        **found.spectrum.summary(found.stability),
        stability=found.stability or found.spectrum.label,
    )
    trail = work.trail
    corner = bool(aim.limit) and is_corner(trail, method.direction(trail, settings.ds), aim, found)
    forward = settings.direction * np.eye(len(y))[0] if aim.tangent is None else trail.chord(y)
    if aim.tangent is not None and work.nodes:  # a step within the noise does not show which way the run is going
        forward = forward + SIGNIFICANT * trail.noise(work.nodes[-1]) * aim.tangent
    tangent = found.tangent * math.copysign(1, (found.tangent / work.scale) @ forward)
    if aim.tangent is not None and corner:
        along = found.tangent * (np.arange(len(y)) != aim.limit)  # the branch on the limit, in the sense of p
        tangent = along / along[0] * aim.tangent[0] * work.scale[0] if along[0] else aim.tangent * work.scale
    elif aim.tangent is not None and not work.nodes:
        tangent = forward * work.scale
    grows = settings.scale is None and work.nodes
    scale = grown_scale(work.scale, y - work.nodes[0].y, found.reach) if grows else work.scale
    knobs = replace(work.knobs, ds=method.next_step(trail, aim, found, work.knobs.ds, settings.ds))
    node = Node(point, found.spectrum, tangent, corner, (), knobs, scale, work.memory)
    return replace(node, specials=method.special_points([*trail.stretch, node], aim.limit)), outcome.states


def _failure(trail: Trail, settings: Settings, reason: str, at_limit: bool, hint: str) -> StopReason:
    where = trail.where
    if not trail.nodes and settings.heading:
        return StopReason(
            "no root",
            f"No other branch was found beside the branch point at {where}: {reason}. If it is small beside the scale "
            "of x, give the first run a smaller x_size or scale.",
        )
    if not trail.nodes:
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
        "tol, or a larger M; if the branch ends here, start a new run beyond it." + hint,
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
