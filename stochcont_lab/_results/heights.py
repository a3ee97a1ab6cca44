"""A branch with a recorded quantity in the place of x, as a diagram draws it."""

from __future__ import annotations

import math
from dataclasses import fields, replace

import numpy as np

from .._simulators.model import Floats
from .branch import Branch
from .events import SpecialPoint

_NOISE_EXTENT = 500  # standard errors; at the default tol, the range of a component that truly changes


def against_record(branch: Branch, name: str) -> Branch:
    """Return ``branch`` with the quantity ``name`` as its x. A point that has no value of it gets NaN.

    Nothing is measured at a special point itself, so its height is interpolated. The point from which the branch was
    switched belongs to another branch, and is left out.
    """
    points = tuple(
        replace(point, x=point.recorded.get(name, math.nan), x_se=point.recorded_se.get(name, math.nan))
        for point in branch
    )
    heights = np.array([point.x for point in points])
    placed = (replace(special, x=_interpolated(special, branch, heights)) for special in branch.specials)
    specials = tuple(special for special in placed if math.isfinite(special.x))
    # A plain branch, also if this is the plane of a curve, whose band and logarithmic axis are those of q.
    plain = Branch(**{item.name: getattr(branch, item.name) for item in fields(Branch)})
    return replace(plain, points=points, specials=specials, observables=(name,), vector=False, origin=None)


def _interpolated(special: SpecialPoint, branch: Branch, heights: Floats) -> float:
    """Interpolate ``heights`` at the nearest place on the branch's polygon. At a fold, p alone would not tell that."""
    if len(branch) < 2:
        return float(heights[0]) if len(branch) else math.nan
    corners = np.array([np.append(item.p, item.x) for item in (*branch, special)])
    corners[:, 0] = np.log(corners[:, 0]) if branch.log_p else corners[:, 0]
    # A component that changes by no more than its noise must not decide which step is nearest.
    noise = np.append(0.0, np.median([np.nan_to_num(np.ravel(point.x_se)) for point in branch], axis=0))
    extent = np.ptp(corners, axis=0) + _NOISE_EXTENT * noise
    offsets = (corners[:-1] - corners[-1]) / np.where(extent > 0, extent, 1)
    starts, steps = offsets[:-1], np.diff(offsets, axis=0)
    shares = np.clip(-np.vecdot(starts, steps) / np.maximum(np.vecdot(steps, steps), np.finfo(float).tiny), 0, 1)
    i = np.argmin(np.linalg.norm(starts + shares[:, np.newaxis] * steps, axis=1))
    return float(heights[i] + shares[i] * (heights[i + 1] - heights[i]))
