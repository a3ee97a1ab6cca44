"""How many calls a steered run gives to each point and each special point."""

from __future__ import annotations

import math

from ..work import Work

_EXPECTED_LENGTH = 4.0  # of a branch, scaled: an S-curve crosses the bounds about twice, and takes short steps too
_AHEAD = 0.25  # of that length is always expected to be still to come
_SPARED = 0.25  # of the budget is kept for the start and the special points
_SPECIAL_TOL = (
    8e-4  # of the bounds, which is less than half of a point's error: a special point is what a diagram is read for
)
_SPECIAL_CALLS = 9  # times the calls of a usual point is the most that a special point gets by default
_USUAL_CALLS = 600  # are counted for a point even if it took fewer
_DEAR_CALLS = 1600  # are counted at most, so that one dear excursion does not pay for a dearer one
_LEAST_INTERVALS = 45  # that a point takes of each replica, with the way there


def _points_ahead(work: Work) -> float:
    expected = _EXPECTED_LENGTH / work.settings.ds
    return max(min(max(expected - len(work.nodes), _AHEAD * expected), work.settings.max_points - len(work.nodes)), 1)


def calls_for_point(work: Work) -> float:
    """Return the share of the budget for the next point. It shrinks if the branch is longer than expected."""
    return (1 - _SPARED) * work.calls_left / _points_ahead(work)


def calls_so_far(work: Work) -> float:
    """Return the calls that a point has taken on average, within a limit."""
    return min(work.ensembles.meter.position / len(work.nodes), _DEAR_CALLS)


def calls_for_special(work: Work) -> float:
    """Return the most calls for placing one special point as it is found."""
    usual = math.inf if work.settings.tol is not None else _SPECIAL_CALLS * max(calls_so_far(work), _USUAL_CALLS)
    return min(usual, _SPARED / 2 * work.calls_left)


def affordable_replicas(work: Work) -> float:
    """Return how many replicas the budget allows. Each must be led along the whole branch, so few cost less."""
    return max(calls_for_point(work) // _LEAST_INTERVALS, 1) if math.isfinite(work.calls_left) else math.inf


def special_tol(work: Work) -> float:
    """Return the scaled error in p that is wanted of a special point."""
    return float(work.tol(_SPECIAL_TOL).min())
