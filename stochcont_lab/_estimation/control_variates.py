"""Control variates: noise that a model knows to have the mean zero can be taken away without causing a bias."""

from __future__ import annotations

import numpy as np

from .._support.arrays import Floats
from .geometry import ROUNDING
from .regression import least_squares


def helpful(control: Floats, before: Floats, after: Floats) -> Floats:
    """Return ``control``, with 0 in each column where taking it from ``after`` would not lessen the noise.

    Each argument has a row for each replica. The noise is what a linear function of ``before`` does not explain.
    """
    if not control.any():
        return control
    X = before - before.mean(axis=0)
    ridge = ROUNDING * np.sum(X**2, axis=0) + 1e-300
    plain, controlled = (least_squares(X, Y - Y.mean(axis=0), ridge).residuals for Y in (after, after - control))
    return np.where(np.abs(controlled).sum(axis=0) < np.abs(plain).sum(axis=0), control, 0.0)


def removed_covariance(residuals: Floats, control: Floats) -> Floats:
    """Return by how much the covariance of the replicas exceeds that of the ``residuals``, which lack ``control``."""
    shared = control.T @ residuals
    return (control.T @ control + shared + shared.T) / len(control)
