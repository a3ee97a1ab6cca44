"""Go after special points: notice each, return to it, and measure around it until it is placed well enough."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._estimation.bifurcations import SPAN_ERRORS, Located, Path
from ..._estimation.geometry import ROUNDING
from ..._estimation.significance import critical_value
from ..._estimation.smoothing import deepest_fall
from ..._results.events import Steps
from ..._simulators.model import Floats
from ..node import Node
from ..special import special_points
from ..work import Work
from .excursion import Excursion
from .measured import located_special
from .measuring import FLAT, LEAST_INTERVALS, least_calls
from .planning import calls_so_far

_MOST_FLAT = 5  # steps; a longer flat stretch has enough points to show a pair by itself
_SEARCH = 24_000  # calls at most, for a pair of folds that gets more likely with each look
_SUSPECT = -1, 0, 1, 2, 2.5  # standard errors by which p must seem to fall back after each look, to get a longer one
_LIKELY = 2.5  # standard errors of a fall to the last point, which is then looked at without delay
_APART = 0.3  # of a step: the least distance between the first visits, which have to show the shape too
_REACH = 1.5  # standard errors of its place, to each side of a special point, at which it is visited
_GROWTH = 0.4, 3  # the least and the most calls of a round of visits, over those of all earlier rounds
_HOPELESS = 5e6  # calls, which no tol is worth without a budget that allows them
_MOST_ROUNDS = 16  # of visits to one special point

Locate = Callable[[Path], Located]


def pursue(work: Work, excursion: Excursion, tol: float, allowance: float) -> Steps[None]:
    """List the special points that the last point reveals, each placed within the scaled ``tol`` in p if possible."""
    for locate in (yield from _search_for_turn(work, excursion, min(_SEARCH, work.calls_left / 4))):
        excursion.add("fold", (yield from _narrow(work, excursion, locate, tol, allowance)))
    for _ in range(2):  # a step may have leapt over a pair
        if (turn := _next_fold(excursion)) is not None:
            excursion.add("fold", (yield from _narrow(work, excursion, turn, tol, allowance)))
    decided = [node.point.index for node in work.nodes[:-1] if node.spectrum.unstable is not None]
    for special in special_points(work.nodes, 0):
        if _is_oscillatory(special.kind, work.nodes[decided[-1]], work.nodes[-1], work.model.integer_tau):
            found = Located(
                np.append(special.p, special.x) / work.scale,
                np.full(len(work.scale), special.p_se / work.scale[0]),
                (decided[-1], special.found_at),
            )
            if "stable" in (work.nodes[decided[-1]].spectrum.label, work.nodes[-1].spectrum.label):
                locate = partial(Path.zero_of_test, low=decided[-1], high=special.found_at)
                found = yield from _narrow(work, excursion, locate, tol, allowance)
            excursion.add(special.kind, found)


def _is_oscillatory(kind: str, before: Node, last: Node, whole_steps: bool) -> bool:
    """Whether a special point that the multipliers show between ``before`` and the last point is no fold.

    At a branch point p has no grip, so feedback cannot pass one, and a multiplier of +1 is a fold. The mode that grows
    must therefore turn; and it can only flip from one interval to the next in a model that goes in whole steps.
    """
    angle = max((before.spectrum, last.spectrum), key=lambda spectrum: spectrum.unstable or 0).angle
    return bool(angle[0]) and (kind == "hopf" or (kind == "period doubling" and whole_steps))


def refine(work: Work, excursion: Excursion, k: int, tol: float, allowance: float) -> Steps[None]:
    """Measure around the special point ``k`` until its scaled error in p is at most ``tol``, and amend it."""
    listed = [(node, special) for node in work.nodes for special in node.specials]
    (node, special), (low, high) = listed[k], excursion.spans[k]
    locate: Locate = partial(Path.zero_of_test, low=math.floor(low), high=math.ceil(high))
    if special.kind == "fold":
        # It lies between the middles of the stretches that lead to the folds before and after it.
        places = [sum(span) / 2 for span, (_, s) in zip(excursion.spans, listed, strict=True) if s.kind == "fold"]
        before = max((place for place in places if place < (low + high) / 2), default=0.0)
        after = min((place for place in places if place > (low + high) / 2), default=len(work.nodes) - 1)
        path = excursion.measured
        sense = math.copysign(1, special.p / work.scale[0] - np.interp(before, path.place, path.y[:, 0]))
        locate = partial(Path.turning_point, sense=sense, low=before, high=after)
    found = yield from _narrow(work, excursion, locate, tol, allowance)
    excursion.spans[k], amended = found.span, located_special(special.kind, found, node, work.trail)
    specials = tuple(amended if one is special else one for one in node.specials)
    work.nodes = tuple(replace(one, specials=specials) if one is node else one for one in work.nodes)


def _next_fold(excursion: Excursion) -> Locate | None:
    """Return how to locate the fold at which p has turned back beyond its noise, if it has."""
    ahead, sense = excursion.since_last_fold()
    turn = ahead.first_turn(sense)
    return turn and partial(Path.turning_point, sense=sense, low=ahead.place[0], high=turn[1])


def _search_for_turn(work: Work, excursion: Excursion, allowance: float) -> Steps[list[Locate]]:
    """Measure again where p may have turned back unnoticed, for as long as that gets more likely with each look.

    Between stable points, an unstable state proves a pair of folds even if they are too close for p to show them.
    Returns how to locate such a pair.
    """
    ahead, sense = excursion.since_last_fold()
    first, last = math.ceil(ahead.place[0]), len(work.nodes) - 1
    steps = np.diff([node.y / work.scale for node in work.nodes[first:]], axis=0).reshape(-1, len(work.scale))
    high, low, fall = deepest_fall(sense * ahead.y[:, 0], ahead.error, ahead.onward)
    stable = work.nodes[last].point.stability == "stable"
    if stable and (count := flat_steps(sense * steps[:, 0] / (np.linalg.norm(steps[:, 1:], axis=1) + ROUNDING))):
        begins = last - 1 - count
        places = (begins + (np.arange(count) + 0.5 if count > 1 else np.arange(1, 5) / 5)).tolist()
        between = begins, last - 1
        excursion.look_closely()
    elif fall > _LIKELY and ahead.place[low] == last and len(steps) > _MOST_FLAT:
        places, between = ahead.place[[high, low]].tolist(), (first, last)
    else:
        return []
    flanked = {work.nodes[i].point.stability for i in (max(between[0] - 1, first), last)} == {"stable"}
    calls, end = (
        max(calls_so_far(work.spending), 4 * least_calls(work.settings.components)),
        work.sampler.calls + allowance,
    )
    for look, suspect in enumerate(_SUSPECT):
        wanted = min(calls * len(places) * 2**look, end - work.sampler.calls)
        if _next_fold(excursion) or not (yield from excursion.visit(places, wanted)):
            break
        stretch = excursion.measured.between(*between)
        high, low, fall = deepest_fall(sense * stretch.y[:, 0], stretch.error, stretch.onward)
        middle, growth = stretch.highest_test() if flanked else (0, -math.inf)
        if growth > critical_value(len(stretch.place)) and not _next_fold(excursion):
            return [
                partial(Path.turning_point, sense=sense, low=between[0], high=middle),
                partial(Path.turning_point, sense=-sense, low=middle, high=last),
            ]
        if max(fall, growth) < suspect:
            break
        places = [middle] if growth > 0 else stretch.place[[high, low]].tolist()
    return []


def flat_steps(slopes: Floats) -> int:
    """Return how many steps before the last could hide a pair of folds, if the last has just left them.

    ``slopes`` are the scaled dp/dx of the steps. One is suspect if it is small, or far smaller than its neighbours.
    """
    if len(slopes) < 3 or slopes[-1] < FLAT:
        return 0
    count = next((i for i, slope in enumerate(slopes[-2::-1]) if slope >= FLAT), 0)
    return count if 0 < count <= _MOST_FLAT else int(not count and FLAT <= slopes[-2] < min(slopes[-3], slopes[-1]) / 2)


def _narrow(work: Work, excursion: Excursion, locate: Locate, tol: float, allowance: float) -> Steps[Located]:
    """Measure about a special point until its error in p is at most ``tol``, or ``allowance`` calls are spent."""
    found, began = locate(excursion.measured), work.sampler.calls
    for round_ in range(_MOST_ROUNDS):
        # An error falls with the square root of the calls.
        spent, lacking = work.sampler.calls - began, (found.se[0] / max(tol, ROUNDING)) ** 2 - 1
        if lacking <= 0 or (spent * lacking > _HOPELESS and math.isinf(allowance)):
            break
        reach = max(_REACH * np.ptp(found.span) / 2 / SPAN_ERRORS, _APART / (1 + round_))
        places = np.clip(np.mean(found.span) + reach * np.array([-1, 0, 1]), 0, len(work.nodes) - 1)
        calls = max(
            len(places) * max(least_calls(work.settings.components), LEAST_INTERVALS * work.replicas),
            spent * float(np.clip(lacking, *_GROWTH)),
        )
        if not (yield from excursion.visit(places.tolist(), min(calls, allowance - spent))):
            break
        found = locate(excursion.measured)
    return found
