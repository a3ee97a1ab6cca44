"""How many calls a steered run gives to each point and each special point."""

from __future__ import annotations

import math

from ..work import Spending

_EXPECTED_LENGTH = 4.0  # of a branch, scaled: an S-curve crosses the bounds about twice, and takes short steps too
_AHEAD = 0.25  # of that length is always expected to be still to come
_SPARED = 0.25  # of the budget is kept for the start and the special points
SPECIAL_TOL = 8e-4  # of the bounds, less than half of a point's error: special points are what a diagram is read for
_SPECIAL_CALLS = 9  # times the calls of a usual point is the most that a special point gets by default
_USUAL_CALLS = 600  # are counted for a point even if it took fewer
_DEAR_CALLS = 1600  # are counted at most, so that one dear excursion does not pay for a dearer one
_LEAST_INTERVALS = 45  # that a point takes of each replica, with the way there


def _points_ahead(spending: Spending) -> float:
    expected = _EXPECTED_LENGTH / spending.settings.ds
    return max(
        min(max(expected - spending.points, _AHEAD * expected), spending.settings.max_points - spending.points), 1
    )


def calls_for_point(spending: Spending) -> float:
    """Return the share of the budget for the next point. It shrinks if the branch is longer than expected."""
    return (1 - _SPARED) * spending.left / _points_ahead(spending)


def calls_so_far(spending: Spending) -> float:
    """Return the calls that a point has taken on average, within a limit."""
    return min(spending.spent / spending.points, _DEAR_CALLS)


def calls_for_special(spending: Spending) -> float:
    """Return the most calls for placing one special point as it is found."""
    usual = (
        math.inf if spending.settings.tol is not None else _SPECIAL_CALLS * max(calls_so_far(spending), _USUAL_CALLS)
    )
    return min(usual, _SPARED / 2 * spending.left)


def affordable_replicas(spending: Spending) -> float:
    """Return how many replicas the budget allows. Each must be led along the whole branch, so few cost less."""
    return max(calls_for_point(spending) // _LEAST_INTERVALS, 1) if math.isfinite(spending.left) else math.inf
