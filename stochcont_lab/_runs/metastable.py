"""The metastable states that a diagram shows, and where each of them goes when it tips."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from .._results.branch import Branch
from .._results.lifetime import Target
from .._simulators.model import Floats

_SPREAD = 6  # values of p on each stretch where a state is metastable
_GRID = 400  # values of p, among which those stretches are looked for
_SAME = 0.03  # of the diagram's extent: states so near each other are one
_PAST = 3  # times as far as the unstable state lies the goal, if no state is known beyond it
_REAL = ("ok", "unconverged", "biased")  # the statuses of points that show a state, if only roughly


@dataclass(frozen=True)
class Stretch:
    """Consecutive points of one branch that have one stability, as rows ``(p, x_0, ...)`` in the order of p."""

    branch: str
    stable: bool
    rows: Floats

    def at(self, p: float) -> Floats | None:
        if not self.rows[0, 0] <= p <= self.rows[-1, 0]:
            return None
        return np.array([np.interp(p, self.rows[:, 0], column) for column in self.rows.T[1:]])


def stretches_of(branches: Mapping[str, Branch]) -> list[Stretch]:
    """Cut branches of steady states at their changes of stability. An undetermined point decides nothing."""
    found = []
    for name, branch in branches.items():
        decided = (q for q in branch if q.stability != "undetermined" and q.status in _REAL)
        for stable, points in groupby(decided, lambda q: q.stability == "stable"):
            rows = np.array([np.append(q.p, q.x) for q in points])
            found.append(Stretch(name, stable, rows[np.argsort(rows[:, 0])]))
    return found


def crossings(branch: Branch, p: float) -> list[Floats]:
    """Return each x at which a branch passes ``p``, whatever its stability and its flags there."""
    rows = [np.append(q.p, q.x) for q in branch if q.status != "blind"]
    passing = ((a, b) for a, b in pairwise(rows) if (a[0] <= p) != (b[0] <= p))
    return [(a + (b - a) * (p - a[0]) / (b[0] - a[0]))[1:] for a, b in passing]


class States:
    """The steady states of a diagram at any p. ``limits`` are the least and the greatest x."""

    def __init__(self, branches: Mapping[str, Branch], limits: tuple[Floats, Floats], vector: bool) -> None:
        self._stretches, self._limits, self._vector = stretches_of(branches), limits, vector
        self._branches = list(branches.values())
        self._rows = np.vstack([stretch.rows for stretch in self._stretches] or [np.ones(1 + len(limits[0]))])
        self._scale = np.where((extent := np.ptp(self._rows[:, 1:], axis=0)) > 0, extent, np.inf)
        # A stable stretch goes on across a start, where another branch takes it up.
        self._numbers = list(range(len(self._stretches)))
        for i, one in enumerate(self._stretches):
            for j, other in enumerate(self._stretches[:i]):
                if one.stable and other.stable and any(self._meets(one, other, p) for p in other.rows[[0, -1], 0]):
                    self._numbers[i] = self._numbers[j]

    def _distance(self, a: Floats, b: Floats) -> float:
        return float(np.linalg.norm((a - b) / self._scale))

    def _meets(self, one: Stretch, other: Stretch, p: float) -> bool:
        a, b = one.at(p), other.at(p)
        return a is not None and b is not None and self._distance(a, b) < _SAME

    def _place(self, x: Floats) -> Any:
        return tuple(x.tolist()) if self._vector else float(x[0])

    def targets(self, p: float) -> list[Target]:
        """Return each stable state at ``p``. One that nothing is known to end has no ``until``."""
        here = [(i, x) for i, stretch in enumerate(self._stretches) if (x := stretch.at(p)) is not None]
        stable: list[tuple[int, Floats]] = []
        for i, x in here:
            if self._stretches[i].stable and all(self._distance(x, known) >= _SAME for _, known in stable):
                stable.append((i, x))
        unstable = [x for i, x in here if not self._stretches[i].stable]
        targets = []
        for i, x in stable:
            until = self._goal(p, x, [other for j, other in stable if j != i], unstable)
            goal = None if until is None else self._place(until)
            targets.append(Target(p, self._place(x), goal, self._stretches[i].branch, self._numbers[i]))
        return targets

    def _goal(self, p: float, x: Floats, stable: Sequence[Floats], unstable: Sequence[Floats]) -> Floats | None:
        """Return the nearest other stable state, or else what lies beyond the nearest unstable one."""
        if np.all(np.minimum(x - self._limits[0], self._limits[1] - x) == 0):
            return None  # a state on a limit, such as an extinct population, is not left
        if stable:
            return min(stable, key=lambda other: self._distance(x, other))
        if not unstable:
            return None
        barrier = min(unstable, key=lambda other: self._distance(x, other))
        way = (barrier - x) / self._scale
        known = (other for branch in self._branches for other in crossings(branch, p))
        beyond = [other for other in known if (other - barrier) / self._scale @ way > _SAME * np.linalg.norm(way)]
        guess = np.clip(x + _PAST * (barrier - x), *self._limits)
        return min(beyond, key=lambda other: self._distance(barrier, other), default=guess)

    def spread(self, log_p: bool, every: bool) -> list[float]:
        """Return values of p that are spread over each range in which some state has a way out, or ``every``."""
        grid = (np.geomspace if log_p else np.linspace)(self._rows[:, 0].min(), self._rows[:, 0].max(), _GRID)

        def leaving(p: float) -> tuple[int, ...]:
            return tuple(sorted(target.stretch for target in self.targets(p) if every or target.until is not None))

        ranges = [(own, list(values)) for own, values in groupby(grid.tolist(), leaving)]
        ranges = [(own, values) for own, values in ranges if own]
        # Beside a fold the stretches end at slightly different p, and those slivers get no values of their own.
        longest = max((len(values) for _, values in ranges), default=0)
        counts = [(values, round(_SPREAD * len(values) / longest)) for _, values in ranges]
        return [values[int((k + 0.5) / count * len(values))] for values, count in counts for k in range(count)]
