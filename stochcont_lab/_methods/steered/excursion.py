"""Lead the replicas back along a steered branch, to measure between its points."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from ..._estimation.bifurcations import Located, Path
from ..._estimation.control import WEIGHT
from ..._estimation.geometry import NEGLIGIBLE, length
from ..._estimation.local_model import identify
from ..._estimation.timeseries import stands_still
from ..._results.events import Steps
from ..work import Work
from .adapting import redesigned
from .measured import located_special, measured_path, row_of, spans_of
from .measuring import LEAST_INTERVALS, least_calls, probe
from .memory import SteeredMemory
from .replicas import GLIDE, SETTLING, Replicas
from .start import at_last_point

_MOST_SHARPNESS = 4  # the factor by which feedback is made quicker and tighter for a visit
_PROBES = 3  # times the least calls of a point: a shorter visit would all go into designing that feedback
_LONGEST_VISIT = 50_000  # calls


class Excursion:
    """The replicas on their way back along the points of ``work``, to measure between them.

    They travel from point to point, each time with the feedback that held it, so a single simulator will do.

    Attributes
    ----------
    visits, spans
        As in `SteeredMemory`.
    """

    def __init__(self, work: Work) -> None:
        self._work, self._place = work, len(work.nodes) - 1
        self._replicas: Replicas | None = None
        self._lost, self._sharpness = False, 1
        self.visits, self.spans = list(work.memory.visits), spans_of(work.nodes)

    @property
    def measured(self) -> Path:
        return measured_path(self._work.nodes, self.visits)

    def since_last_fold(self) -> tuple[Path, float]:
        """Return what lies past the last fold, and the sense in which p goes there."""
        nodes = self._work.nodes
        specials = [special for node in nodes for special in node.specials]
        folds = [span[1] for span, special in zip(self.spans, specials, strict=True) if special.kind == "fold"]
        ahead = self.measured.between(min(max(folds, default=0), len(nodes) - 1), math.inf)
        return ahead, self._work.settings.direction * (-1) ** len(folds)

    def add(self, kind: str, found: Located) -> None:
        """List a special point, as one that the last point has revealed."""
        (*earlier, last), (low, high), (ahead, sense) = self._work.nodes, found.span, self.since_last_fold()
        if kind == "fold" and (turn := ahead.first_turn(sense)):
            high = max(high, turn[0])  # or a fit that ends before the measured turn would leave it to be found again
        special = located_special(kind, found, last, self._work.trail)
        self._work.nodes = (*earlier, replace(last, specials=(*last.specials, special)))
        self.spans.append((low, high))

    def look_closely(self) -> None:
        """Make the visits from now on with tighter feedback, for features that are narrower than the spread of x."""
        self._sharpness = min(2 * self._sharpness, _MOST_SHARPNESS)

    def affordable(self, places: Iterable[float]) -> float:
        """Return the calls that the budget leaves for measuring at ``places``, after the way there and back."""
        places, last = list(places), len(self._work.nodes) - 1
        moves = abs(self._place - min(places)) + last - min(places) + 2 * len(places)
        return 0 if self._lost else self._work.calls_left - moves * (GLIDE + SETTLING) * self._work.replicas

    def visit(self, places: Iterable[float], calls: float) -> Steps[bool]:
        """Measure at each of ``places``, with about so many ``calls`` in all. Return whether that could be done."""
        work, places = self._work, sorted(places, key=lambda place: abs(place - self._place))
        calls = min(calls, self.affordable(places)) / len(places)
        if calls < max(least_calls(work.settings.components) / 2, LEAST_INTERVALS * work.replicas):
            return False
        for place in places:
            if not (yield from self._measure(place, int(min(calls, _LONGEST_VISIT)))):
                self._lost = True
                return False
        return True

    def _measure(self, place: float, calls: int) -> Steps[bool]:
        """Add one visit at ``place``. Return whether the replicas were held."""
        work, nearest, before = self._work, round(place), min(int(place), len(self._work.nodes) - 2)
        ends = work.nodes[before].y, work.nodes[before + 1].y
        replicas = yield from self._travel(nearest)
        target = ends[0] + (place - before) * (ends[1] - ends[0])
        if self._lost or not (yield from replicas.lead("going back to a special point", work.nodes[nearest], target)):
            return False
        since, end = max(len(replicas.history) - GLIDE - SETTLING, 0), work.sampler.calls + calls
        if self._sharpness > 1 and calls > _PROBES * least_calls(work.settings.components):
            if not (yield from self._sharpen(replicas)):
                return False
            since = 0
        intervals = max(int(end - work.sampler.calls) // len(replicas), LEAST_INTERVALS)
        rows = yield from replicas.hold("measuring at a special point", intervals)
        if not replicas.are_held(rows).all() or stands_still(rows[:, :, 1:]).any():
            return False
        model = identify(replicas.series[since:], work.knobs.tau, slice(-len(rows), None))
        state = model.steady_state(model.centre, model.tangent)
        if length(state.y - target / work.scale) > work.settings.ds + length(replicas.spread / work.scale[1:]):
            return False
        if length(state.bias) > length(state.error):
            self.look_closely()
        # The replicas settle near the target and not on it, and the order along the branch must be the true one.
        chord = (ends[1] - ends[0]) / work.scale
        along = before + (state.y - ends[0] / work.scale) @ chord / (chord @ chord)
        place = float(np.clip(along, max(before - 1, 0), min(before + 2, len(work.nodes) - 1) - NEGLIGIBLE))
        self.visits.append(row_of(place, state.y * work.scale, state.se * work.scale, model.spectrum))
        return True

    def _sharpen(self, replicas: Replicas) -> Steps[bool]:
        """Hold x more tightly. A longer average is no use once the shift by curvature makes most of the error."""
        work = self._work
        work.knobs = replace(work.knobs, tau=work.allowed("tau", work.knobs.tau / self._sharpness))
        work.remember(weight=WEIGHT * self._sharpness)
        replicas.forget()
        if (model := (yield from probe(work, replicas, (_PROBES - 1) * least_calls(work.settings.components)))) is None:
            return False
        work.memory = redesigned(work.memory, model, work.trail, work.knobs.sigma)[0]
        work.remember(shift=())
        return bool(replicas.are_held((yield from replicas.hold("tightening the feedback", SETTLING))).all())

    def _travel(self, index: int) -> Steps[Replicas]:
        """Lead the replicas to the point before ``index`` on their way."""
        work = self._work
        if self._replicas is None:
            self._replicas = yield from at_last_point(work)
        for k in range(self._place, index, 1 if index > self._place else -1)[1:]:
            self._lost = self._lost or not (yield from self._replicas.lead("going along the branch", work.nodes[k]))
        self._place = index
        return self._replicas

    def finish(self) -> Steps[None]:
        """Return to the last point, and leave what was learnt in its memory.

        If the replicas were lost on the way, the run goes on from the states that they were copied from.
        """
        work, last = self._work, self._work.nodes[-1]
        memory = replace(cast(SteeredMemory, last.memory), visits=tuple(self.visits), spans=tuple(self.spans))
        if self._replicas is not None:
            replicas = yield from self._travel(len(work.nodes) - 1)
            if not self._lost and (yield from replicas.lead("going on along the branch", last)):
                work.history, memory = (replicas.states,), replace(memory, past=replicas.past)
        work.nodes = (*work.nodes[:-1], replace(work.nodes[-1], memory=memory))
