"""The one rate of false alarms at which the estimators' tests are made."""

from __future__ import annotations

import math

from scipy.special import ndtri, stdtrit

FALSE_ALARM = 0.0027  # the chance that a test reports what is not there; for a normal variate, three standard errors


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
