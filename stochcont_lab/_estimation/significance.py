"""The one rate of false alarms at which every statistical test is made."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri, stdtrit

from .._support.arrays import Floats

FALSE_ALARM = 0.0027  # the chance that a test reports what is not there; for a normal variate, three standard errors
_POINTS_IN_A_RUN = 40  # on a usual branch


def critical_value(comparisons: float = 1, freedom: float = math.inf) -> float:
    """Return the number of standard errors from which a difference is significant.

    Parameters
    ----------
    comparisons
        How many differences are looked at. They share the rate of false alarms, by Bonferroni's rule.
    freedom
        The degrees of freedom of the standard error, if it is itself estimated from few values.
    """
    tail = FALSE_ALARM / 2 / max(comparisons, 1)
    return float(-ndtri(tail) if math.isinf(freedom) else -stdtrit(freedom, tail))


SIGNIFICANT = critical_value()  # 3 standard errors, for a single test
SIGNIFICANT_IN_A_RUN = critical_value(_POINTS_IN_A_RUN)  # 4, for a test at every point that must not err in a whole run
DECISIVE = SIGNIFICANT + 2  # the size of effect, in standard errors, that a test then misses only once in 40 times


def hard_threshold(value: Floats, se: Floats) -> Floats:
    """Return ``value`` where it differs significantly from zero, and zero elsewhere."""
    return np.where(np.abs(value) > SIGNIFICANT * se, value, 0.0)


def soft_threshold(value: Floats, se: Floats) -> Floats:
    """Return the size of ``value``, less what noise could explain: max(|value| − z·se, 0)."""
    return np.maximum(np.abs(value) - SIGNIFICANT * se, 0.0)
