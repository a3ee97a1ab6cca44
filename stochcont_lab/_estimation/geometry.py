"""Directions and distances in scaled coordinates."""

from __future__ import annotations

import math

import numpy as np

from .._simulators.model import Floats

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


def significant(value: Floats, se: Floats, z: float = 3.0) -> Floats:
    """Return ``value`` where it differs from zero by ``z`` standard errors, and zero elsewhere."""
    return np.where(np.abs(value) > z * se, value, 0.0)
