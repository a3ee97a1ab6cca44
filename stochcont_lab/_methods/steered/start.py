"""Get replicas to the start of a steered run, or back to its last point when their states are gone."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._estimation.control import WIDEST_DITHER, open_loop
from ..._estimation.geometry import length
from ..._estimation.local_model import LocalModel, identify
from ..._estimation.timeseries import has_moved
from ..._results.events import Steps
from ..._simulators.contract import knob
from ..._simulators.model import Floats, States
from ..._simulators.owning import can_copy
from ..corrector import correct
from ..outcomes import Aim, Miss
from ..relaxing import settle
from ..trail import Trail
from ..work import Work
from .adapting import needs_feedback, redesigned
from .measuring import TOL, HeldState, least_calls
from .memory import SteeredMemory, tightened
from .replicas import Replicas
from .timescale import find_response

_WIDEST_SEARCH = 0.16  # of the bounds: σ at the start, where the response need only show, and not be linear
_LOG_SCALE = 1.0  # of ln p, at most: over a wider dither, a response that is linear in p is too curved
_RESOLVED = 12  # standard deviations of x in its scale, so that a step is more than one of them
_SLOPES = 2  # the scale of x over its change across the bounds at the first slope, since a branch steepens
_LOOK, _MOST_WAITS = 16, 8  # intervals in a look for a slow drift, and such looks
_MOST_STEPS = 200  # on the way to a given x


def start(work: Work) -> Steps[None]:
    """Settle, find the time scale and the scale of x, and steer to the x of the start if it has one."""
    wanted, given, widest = work.origin, work.history, _WIDEST_SEARCH
    work.remember(made=work.replicas)
    while True:
        tau = yield from settle(work, work.replicas)
        if work.settings.log_p and work.settings.scale is None:
            work.scale = np.append(min(work.scale[0], _LOG_SCALE), work.scale[1:])
        yield from work.adjust("tau", tau, "x drifted for that long")
        replicas = yield from Replicas.resume(work, work.history[0], work.origin)
        model, tipped = yield from find_response(work, replicas, work.allowed("sigma", widest))
        if not tipped:
            break
        yield from work.adjust("tau", tau, "to search again")
        work.history, widest = given, work.knobs.sigma / 2
        yield from work.adjust("sigma", widest, "a wider dither tipped the state")
    if model is None:
        return
    waited = yield from _outlast_drift(work, replicas)
    if work.settings.scale is None:
        work.scale = np.append(work.scale[0], _x_scale(work.trail, model))
    yield from work.adjust("sigma", min(work.knobs.sigma, WIDEST_DITHER), "to keep the response linear")
    if not replicas.follow_knobs():
        work.history = work.history if waited else (replicas.states,)
        work.remember(past=None if waited else replicas.past)
        model = identify(replicas.series, work.knobs.tau)
        work.memory, loop = redesigned(work.memory, model, work.trail, work.knobs.sigma)
        work.remember(holding=needs_feedback(work.trail, model, loop))
    if not np.isnan(wanted).any():
        yield from _walk(work, wanted)


def _outlast_drift(work: Work, replicas: Replicas) -> Steps[bool]:
    """Wait for as long as x is found to have moved since it seemed to have settled, and return whether it had.

    A drift too slow to show within one average shows over the whole search for the time scale. Each wait is as long
    as all that went before it, and takes few calls.
    """
    spare, p, tau, elapsed = replicas.spare(), work.origin[0], work.knobs.tau, replicas.elapsed
    states, interval = spare.states, 2 * tau
    for waits in range(_MOST_WAITS):
        outcome = yield from work.go_on("looking for a slow drift", p, states, [interval] * _LOOK)
        late, states = outcome.x[_LOOK // 2 :], outcome.states
        x = late.mean(axis=(0, 1))
        # The start was averaged in the same way, so it had much the same scatter.
        if not has_moved(late - x + work.origin[1:], late, TOL * work.scale[1:]).any():
            break
        work.origin, interval = np.append(p, x), knob(work.model, "tau", max(elapsed * 2**waits / _LOOK, tau))
    if waits:
        work.history = (states,)
    return waits > 0


def _x_scale(trail: Trail, model: LocalModel) -> Floats:
    """Guess the range of each component of x from its noise, and from its change across the bounds at this slope."""
    x, scale, loop = trail.origin[1:], trail.scale[1:], open_loop(model)
    slope = np.abs(loop.response[:, 1:].sum(axis=0)) * model.responds * scale
    guess = np.maximum(_SLOPES * slope, _RESOLVED * loop.noise[1:] * scale)
    guess = np.maximum(np.minimum(guess, (trail.high - trail.low)[1:]), 1e-9 * np.abs(x))
    return np.where(guess > 1e-9 * scale, guess, scale)


def _walk(work: Work, wanted: Floats) -> Steps[None]:
    """Follow the branch, unrecorded, for as long as that brings x nearer to the one in ``wanted``."""
    step, nearest, aim = work.settings.ds, math.inf, Aim(work.origin, None, 0.0, fixed_p=True)
    first_scale = work.scale[1:]
    for _ in range(_MOST_STEPS):
        replicas, memory = (
            (yield from Replicas.resume(work, work.history[0], work.origin)),
            replace(work.memory, holding=True),
        )
        work.memory = memory
        found = yield from correct(HeldState(work, aim, replicas, 2 * least_calls(work.settings.components)))
        if isinstance(found, Miss):
            work.memory, step = tightened(memory), step / 2
            if aim.tangent is None or step < work.settings.ds / 8:
                break
            tangent = aim.tangent
        else:
            work.history, work.origin, tangent = (replicas.states,), found.y, found.tangent / work.scale
            gap = ((wanted - work.origin) / work.scale)[1:]
            tangent = tangent * math.copysign(1, tangent[1:] @ gap if aim.tangent is None else tangent @ aim.tangent)
            unsure = found.tangent_se * length(gap) * (aim.tangent is None)
            distance = length((wanted - work.origin)[1:] / first_scale)
            if distance >= nearest or tangent[1:] @ gap < step / 2 * length(tangent[1:]) ** 2 + unsure:
                break
            nearest = distance
            if work.settings.scale is None:
                work.scale = np.maximum(work.scale, np.append(0, np.abs(wanted - work.origin)[1:]))
            step = min(1.5 * step, work.settings.ds)
        aim = Aim(work.clip(work.origin + step * tangent * work.scale), tangent, step, fixed_p=False)
    work.origin = np.append(wanted[0], work.origin[1:])


def at_last_point(work: Work) -> Steps[Replicas]:
    """Return replicas at the last point: copies of its states, or else new ones that are led there.

    Simulators that cannot be copied may have escaped since, and are then led there from the start. New ones are
    needed if that fails, if more are wanted, or if the states are gone.
    """
    too_few = False  # M has been raised beyond the simulators that there are, and they cannot be copied
    if work.history and work.nodes and not can_copy(work.history[0]):
        work.remember(made=min(work.memory.made, work.replicas))
        too_few = work.replicas > max(work.memory.made, len(work.history[0]))
    if work.history and not too_few:
        replicas = yield from Replicas.resume(work, work.history[0], work.origin, work.memory.past)
        if not work.nodes or replicas.are_held(replicas.history).all():
            return replicas
        if not can_copy(replicas.states) and (yield from _retrace(work, (replicas.states,))):
            return (yield from Replicas.resume(work, work.history[0], work.origin))
    yield from _retrace(work, ())
    return (yield from Replicas.resume(work, work.history[0], work.origin))


def _retrace(work: Work, history: tuple[States, ...]) -> Steps[bool]:
    """Lead replicas along the accepted points with the feedback that held each, and return whether they arrived.

    They begin from the states in ``history``, or are new if it is empty.
    """
    nodes, settings, kept = work.nodes, work.settings, (work.origin, work.knobs, work.scale, work.memory)
    work.nodes, work.origin, work.memory = (), nodes[0].y, SteeredMemory()
    work.history, work.knobs, arrived = history, replace(work.knobs, tau=nodes[0].point.tau), True
    yield from start(work)
    replicas = yield from Replicas.resume(work, work.history[0], work.origin)
    for node in nodes:
        work.scale = node.scale
        if not (arrived := (yield from replicas.lead("leading replicas back along the branch", node))):
            break
    work.nodes, work.settings, work.history = nodes, settings, (replicas.states,)
    work.origin, work.knobs, work.scale, work.memory = kept
    work.remember(past=None, made=work.memory.made if history else work.replicas)
    return arrived
