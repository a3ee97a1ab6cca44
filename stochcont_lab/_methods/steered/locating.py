"""Go after special points: notice each, return to it, and measure around it until it is placed well enough."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._estimation.geometry import ROUNDING
from ..._estimation.significance import critical_value
from ..._estimation.smoothing import deepest_fall, first_turn
from ..._results.events import SpecialPoint, Steps
from ..._simulators.model import Floats
from ..node import Node
from ..special import special_points
from ..work import Work
from .excursion import Excursion
from .measured import SPAN_ERRORS, Located, Measured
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

Locate = Callable[[Measured], Located]


def pursue(work: Work, excursion: Excursion, tol: float, allowance: float) -> Steps[None]:
    """List the special points that the last point reveals, each placed within the scaled ``tol`` in p if possible."""
    for locate in (yield from _search_for_turn(work, excursion, min(_SEARCH, work.calls_left / 4))):
        _list(work, excursion, "fold", (yield from _narrow(work, excursion, locate, tol, allowance)))
    for _ in range(2):  # a step may have leapt over a pair
        if (turn := _next_fold(work, excursion)) is not None:
            _list(work, excursion, "fold", (yield from _narrow(work, excursion, turn, tol, allowance)))
    decided = [node.point.index for node in work.nodes[:-1] if node.spectrum.unstable is not None]
    for special in special_points(work.nodes, 0):
        if _is_oscillatory(work, special.kind, work.nodes[decided[-1]]):
            found = Located(
                np.append(special.p, special.x) / work.scale,
                special.p_se / work.scale[0],
                (decided[-1], special.found_at),
            )
            if "stable" in (work.nodes[decided[-1]].spectrum.label, work.nodes[-1].spectrum.label):
                locate = partial(Measured.crossing, low=decided[-1], high=special.found_at)
                found = yield from _narrow(work, excursion, locate, tol, allowance)
            _list(work, excursion, special.kind, found)


def _is_oscillatory(work: Work, kind: str, before: Node) -> bool:
    """Whether a special point that the multipliers show between ``before`` and the last point is no fold.

    At a branch point p has no grip, so feedback cannot pass one, and a multiplier of +1 is a fold. The mode that grows
    must therefore turn; and it can only flip from one interval to the next in a model that goes in whole steps.
    """
    angle = max((before.spectrum, work.nodes[-1].spectrum), key=lambda spectrum: spectrum.unstable or 0).angle
    return bool(angle[0]) and (kind == "hopf" or (kind == "period doubling" and work.model.integer_tau))


def refine(work: Work, excursion: Excursion, k: int, tol: float, allowance: float) -> Steps[None]:
    """Measure around the special point ``k`` until its scaled error in p is at most ``tol``, and amend it."""
    listed = [(node, special) for node in work.nodes for special in node.specials]
    (node, special), (low, high) = listed[k], excursion.spans[k]
    locate: Locate = partial(Measured.crossing, low=math.floor(low), high=math.ceil(high))
    if special.kind == "fold":
        # It lies between the middles of the stretches that lead to the folds before and after it.
        places = [sum(span) / 2 for span, (_, s) in zip(excursion.spans, listed, strict=True) if s.kind == "fold"]
        before = max((place for place in places if place < (low + high) / 2), default=0.0)
        after = min((place for place in places if place > (low + high) / 2), default=len(work.nodes) - 1)
        sense = math.copysign(1, special.p - np.interp(before, *_p_along(excursion)))
        locate = partial(Measured.fold, sense=sense, low=before, high=after)
    found = yield from _narrow(work, excursion, locate, tol, allowance)
    excursion.spans[k], amended = found.span, _special(work, special.kind, found, node)
    specials = tuple(amended if one is special else one for one in node.specials)
    work.nodes = tuple(replace(one, specials=specials) if one is node else one for one in work.nodes)


def _p_along(excursion: Excursion) -> tuple[np.ndarray, np.ndarray]:
    measured = excursion.measured
    return measured.place, measured.y[:, 0] * measured.scale[0]


def _since_last_fold(work: Work, excursion: Excursion) -> tuple[Measured, float]:
    """Return what lies past the last fold, and the sense in which p goes there."""
    specials = [special for node in work.nodes for special in node.specials]
    folds = [span[1] for span, special in zip(excursion.spans, specials, strict=True) if special.kind == "fold"]
    return excursion.measured.between(
        min(max(folds, default=0), len(work.nodes) - 1), math.inf
    ), work.settings.direction * (-1) ** len(folds)


def _next_fold(work: Work, excursion: Excursion) -> Locate | None:
    """Return how to locate the fold at which p has turned back beyond its noise, if it has."""
    ahead, sense = _since_last_fold(work, excursion)
    if (turn := first_turn(sense * ahead.y[:, 0], ahead.error, ahead.onward)) is None:
        return None
    return partial(Measured.fold, sense=sense, low=ahead.place[0], high=ahead.place[turn[1] - 1])


def _search_for_turn(work: Work, excursion: Excursion, allowance: float) -> Steps[list[Locate]]:
    """Measure again where p may have turned back unnoticed, for as long as that gets more likely with each look.

    Between stable points, an unstable state proves a pair of folds even if they are too close for p to show them.
    Returns how to locate such a pair.
    """
    ahead, sense = _since_last_fold(work, excursion)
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
    calls, end = max(calls_so_far(work), 4 * least_calls(work)), work.ensembles.meter.position + allowance
    for look, suspect in enumerate(_SUSPECT):
        wanted = min(calls * len(places) * 2**look, end - work.ensembles.meter.position)
        if _next_fold(work, excursion) or not (yield from excursion.visit(places, wanted)):
            break
        stretch = excursion.measured.between(*between)
        high, low, fall = deepest_fall(sense * stretch.y[:, 0], stretch.error, stretch.onward)
        middle, growth = stretch.most_unstable() if flanked else (0, -math.inf)
        if growth > critical_value(len(stretch.place)) and not _next_fold(work, excursion):
            return [
                partial(Measured.fold, sense=sense, low=between[0], high=middle),
                partial(Measured.fold, sense=-sense, low=middle, high=last),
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
    found, meter = locate(excursion.measured), work.ensembles.meter
    began = meter.position
    for round_ in range(_MOST_ROUNDS):
        # An error falls with the square root of the calls.
        spent, lacking = meter.position - began, (found.p_se / max(tol, ROUNDING)) ** 2 - 1
        if lacking <= 0 or (spent * lacking > _HOPELESS and math.isinf(allowance)):
            break
        reach = max(_REACH * np.ptp(found.span) / 2 / SPAN_ERRORS, _APART / (1 + round_))
        places = np.clip(np.mean(found.span) + reach * np.array([-1, 0, 1]), 0, len(work.nodes) - 1)
        calls = max(
            len(places) * max(least_calls(work), LEAST_INTERVALS * work.replicas),
            spent * float(np.clip(lacking, *_GROWTH)),
        )
        if not (yield from excursion.visit(places.tolist(), min(calls, allowance - spent))):
            break
        found = locate(excursion.measured)
    return found


def _list(work: Work, excursion: Excursion, kind: str, found: Located) -> None:
    last = work.nodes[-1]
    work.nodes = (*work.nodes[:-1], replace(last, specials=(*last.specials, _special(work, kind, found, last))))
    excursion.spans.append(found.span)


def _special(work: Work, kind: str, found: Located, node: Node) -> SpecialPoint:
    y = work.clip(found.y * work.scale)
    x = y[1:] if work.settings.vector else float(y[1])
    return SpecialPoint(kind, float(y[0]), float(found.p_se * work.scale[0]), x, node.point.index, 0 * y)
