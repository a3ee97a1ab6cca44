"""The secant predictor, which respects the bounds of p, requested values of p and the limits of x."""

from __future__ import annotations

import math

import numpy as np

from .._estimation.geometry import length, unit
from .._methods.interface import Method
from .._methods.outcomes import Aim
from .._methods.settings import Settings
from .._methods.trail import Trail
from .._simulators.contract import flat
from .._simulators.model import Floats

_STRETCH = 1.25  # a step may be this much longer than planned, to land on a value of p
_APPROACH = 0.65  # of the distance to a limit of x, so that points crowd towards it and none falls on it


def first_stop(settings: Settings, here: float, p: float) -> float | None:
    """Return the first bound or requested value on the way from ``here`` to ``p``, if there is one."""
    passed = [q for q in (*settings.bounds, *settings.at) if here < q <= p or p <= q < here]
    return min(passed, key=lambda q: abs(q - here), default=None)


def landing(trail: Trail, towards: Floats, p: float) -> Aim:
    """Aim at the fixed value ``p``, on the line from the last point to ``towards``."""
    start = trail.origin
    chord = (towards - start) * (p - start[0]) / (towards[0] - start[0])
    y = trail.clip(np.append(p, (start + chord)[1:]))
    return Aim(y, unit(chord / trail.scale), length(chord / trail.scale), fixed_p=True)


def onto_limit(trail: Trail, settings: Settings, tangent: Floats) -> Aim:
    """Aim at the limit of x that lies ahead, a little past the p at which the branch meets it."""
    distance, j = trail.distance_to_limit(tangent)
    y = trail.origin + distance * tangent * trail.scale
    sense = math.copysign(1, y[0] - trail.stretch[-4:][0].y[0])
    y[0] += sense * settings.ds / 2 * trail.scale[0]
    y[0] = y[0] if (stop := first_stop(settings, trail.origin[0], y[0])) is None else stop
    y[j] = trail.high[j] if tangent[j] > 0 else trail.low[j]
    return Aim(trail.clip(y), sense * np.eye(len(y))[0], distance + settings.ds / 2, fixed_p=True, limit=j)


def predict(method: Method, trail: Trail, settings: Settings, step: float, avoid_limit: bool) -> Aim:
    """Return where to look for the next point."""
    start = trail.origin
    if trail.nodes:
        tangent = method.direction(trail, settings.ds)
    elif settings.heading is not None:
        tangent, step = unit(flat(settings.heading, settings.components) / trail.scale), 2 * step
    else:
        return Aim(start, None, 0.0, fixed_p=True)
    distance, _ = trail.distance_to_limit(tangent)
    reach = start + min(_STRETCH * step, distance) * tangent * trail.scale
    if (p := first_stop(settings, start[0], reach[0])) is not None:
        gap = (p - start[0]) / (tangent[0] * trail.scale[0])
        if gap <= step:
            return landing(trail, reach, p)
        step = gap / 2  # two even steps, rather than a full one and a sliver
    if trail.nodes and distance < settings.ds / 2 and not avoid_limit:
        return onto_limit(trail, settings, tangent)
    step = min(step, _APPROACH * distance)
    return Aim(trail.clip(start + step * tangent * trail.scale), tangent, step, fixed_p=False)
