"""Directions and distances in scaled coordinates."""

from __future__ import annotations

import math

import numpy as np

from .._support.arrays import Floats

NEGLIGIBLE = 1e-9  # a scaled distance far below any tol, and far above rounding
ROUNDING = 1e-12  # what arithmetic leaves of a zero, in numbers near 1


def length(v: Floats) -> float:
    return float(np.linalg.norm(v))


def unit(v: Floats) -> Floats:
    return v / (length(v) or 1.0)


def across(v: Floats, tangent: Floats) -> Floats:
    """Return the part of ``v`` (or of each of its rows) that is orthogonal to the unit vector ``tangent``."""
    return v - np.multiply.outer(v @ tangent, tangent)


def angle(a: Floats, b: Floats) -> float:
    return math.acos(np.clip(unit(a) @ unit(b), -1, 1))


def orthogonal_basis(direction: Floats) -> Floats:
    """Return orthonormal columns that span everything orthogonal to ``direction``."""
    if not direction[1:].any():
        return np.eye(len(direction))[:, 1:]  # exact zeros, so that p stays exactly fixed
    return np.linalg.svd(direction[np.newaxis])[2][1:].T


def error_ratio(errors: Floats, tol: Floats) -> float:
    """Compare errors across the branch, ``(p, x_0, ...)``, with those wanted in x: 1 is just good enough."""
    return float(np.max(np.hypot(errors[0], errors[1:]) / tol))


def towards(start: Floats, goal: Floats, reach: float) -> Floats:
    """Return ``goal``, or the place at the distance ``reach`` on the way there."""
    return start + min(length(goal - start), reach) * unit(goal - start)
