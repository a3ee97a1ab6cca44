"""Whether noise has moved the points of a run far from the steady states of the rate equations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..._simulators.model import Floats
from . import sizes
from .deterministic import flow
from .kinetics import Kinetics
from .linear_noise import FAINT, MOST_SPECIES, Sketch, sketches

# The p of a point, its x, and the standard errors of both.
Measured = tuple[float, tuple[float, ...], float, tuple[float, ...]]

_FAR, _NEAR = 0.05, 0.01  # of p or of an amount
_CERTAIN = 4  # standard errors
_NEWTON_STEPS, _CONVERGED = 20, 1e-4


def notes(kinetics: Kinetics, points: Sequence[Any], bounds: tuple[float, float]) -> tuple[str, ...]:
    """If a run's good ``points`` are far from the deterministic limit, say how far, and which species is to blame.

    That is measured if the observables fix the whole state. Otherwise it is estimated from the linear noise.
    """
    equations, good = flow(kinetics), [q for q in points if q.status == "ok" and q.cycle is None]
    measured = [(q.p, tuple(np.ravel(q.x).tolist()), q.p_se, tuple(np.ravel(q.x_se).tolist())) for q in good]
    if not good or not equations.feasible or len(kinetics.read) > MOST_SPECIES:
        return ()
    with np.errstate(all="ignore"):
        found = _measured(kinetics, measured, bounds) if kinetics.can_lift else _expected(kinetics, bounds)
        if found is None or not found[0] > _FAR:
            return ()
        share, steady = found
        there = Sketch(equations, steady[np.newaxis])
        if not there.rate:
            return ()
        k = there.culprit(0, kinetics.size)
    name = kinetics.scheme.observable.label(kinetics.tracked[kinetics.read[k]])
    larger = max(sizes.suggested(equations, bounds), sizes.round_up(kinetics.size * share / _NEAR))
    return (
        f"At size={kinetics.size:g}, noise {'moves' if kinetics.can_lift else 'is expected to move'} the branch by "
        f"{share:.0%} from its deterministic limit near p = {steady[0]:.3g}, mostly through {name!r}, which has "
        f"{steady[1 + k] * kinetics.size:.2g} molecules there. For the limit itself, try size={larger:g}.",
    )


def _expected(kinetics: Kinetics, bounds: tuple[float, float]) -> tuple[float, Floats] | None:
    shifts = [
        pair
        for own in sketches(flow(kinetics), bounds)
        for pair in zip(own.shifts(kinetics.size), own.states, strict=True)
    ]
    if not shifts:
        return None
    share, state = sorted(shifts, key=lambda pair: pair[0])[int(sizes.MOST_STATES * (len(shifts) - 1))]
    return share, np.append(state.p, state.amounts)


def _measured(
    kinetics: Kinetics, points: Sequence[Measured], bounds: tuple[float, float]
) -> tuple[float, Floats] | None:
    found = [near for point in points if (near := _nearest(kinetics, point, bounds)) is not None]
    if not found:
        return None
    steady, move, error = np.swapaxes(found, 0, 1)
    # A species that has all but vanished at one end of the branch is judged against its amount elsewhere.
    floor = FAINT * np.append(bounds[1] - bounds[0], np.max([steady, steady + move], axis=(0, 1))[1:])
    against = np.maximum(np.maximum(np.abs(steady), floor), np.finfo(float).tiny)
    shares = np.max(np.abs(move) / against * (np.abs(move) > _CERTAIN * error), axis=1)
    return float(shares.max()), steady[np.argmax(shares)]


@lru_cache(maxsize=4096)
def _nearest(kinetics: Kinetics, point: Measured, bounds: tuple[float, float]) -> Floats | None:
    """Return three rows (p, amounts): the nearest steady state in relative terms, the way from it, and its error."""
    (p, x, p_se, x_se), equations, rows = point, flow(kinetics), kinetics.read
    here = np.append(p, kinetics.amounts_at(np.array(x), p)[rows])
    nudged = [kinetics.amounts_at(np.add(x, step), p)[rows] - here[1:] for step in np.diag(x_se)]
    scale = np.append(max(abs(p), FAINT * (bounds[1] - bounds[0])), np.maximum(here[1:], 1 / kinetics.size))
    # The error of one coordinate spreads to all others, in proportion to their sizes.
    error = scale * np.linalg.norm(np.append(p_se, np.linalg.norm(nudged, axis=0)) / scale)
    y = here
    for _ in range(_NEWTON_STEPS):
        step = -equations.across(y, scale) @ np.nan_to_num(equations.residual(y))
        y = np.append(y[0] + step[0] * scale[0], np.maximum(y[1:] + step[1:] * scale[1:], 0))
        if np.abs(step).max() < _CONVERGED:
            return np.array([y, here - y, error])
    return None
