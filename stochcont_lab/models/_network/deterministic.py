"""The limit of infinite size: where its rate equations lead, and their branch of steady states."""

from __future__ import annotations

import math
import threading
import warnings
from functools import cached_property, lru_cache

import numpy as np
from scipy.integrate import LSODA

from ..._simulators.model import Floats
from .formulas import Formulas
from .kinetics import MOST_FOR_ALGEBRA, Kinetics
from .lattice import directions

_ONE_AT_A_TIME = threading.Lock()  # LSODA has global state in older SciPy
_ODE_STEPS, _ODE_WORK = (200, 2000), 100_000  # the range of the most steps, and their product with the reactions
_FOREVER, _RUNAWAY = 1e15, 1e30
_NUDGE, _FLOOR = 1e-7, 1e-9  # of an amount, for a derivative; and of the largest amount, below which one counts as 0
_NEWTON_STEPS, _CONVERGED = 12, 1e-9
_LONGEST, _ROUGH, _SHORTEST = 0.01, 0.1, 1e-7  # steps, in units of the bounds and of the amounts so far
_MOST_LENGTH = 30  # of a branch, in the same units
_STRAIGHT = 0.99  # the least cosine between successive tangents
_DECADES = 300
_SEEDS, _FEW_SEEDS = 5, 2  # values of p from which a branch is sought


def in_log_p(bounds: tuple[float, float]) -> bool:
    """Whether ``bounds`` span so many decades that a branch is followed in steps of ln p."""
    return bounds[1] >= _DECADES * bounds[0] > 0


@lru_cache(maxsize=32)
def flow(kinetics: Kinetics) -> Flow:
    return Flow(kinetics)


class Flow:
    """The rate equations of the species that rates read.

    Attributes
    ----------
    matrix
        Their stoichiometry.
    free
        Orthonormal rows that span the directions in which reactions can move them.
    """

    def __init__(self, kinetics: Kinetics) -> None:
        self._kinetics, self._rows = kinetics, kinetics.read
        self._species = [kinetics.tracked[k] for k in self._rows]
        self._laws = Formulas(kinetics.scheme.nodes, kinetics.laws, kinetics.given, kinetics.free)
        self.own_p, self.has_parameter = float(kinetics.some_p[0]), kinetics.free is not None
        self._courses: dict[float, Floats] = {}
        self.feasible = 0 < len(self._rows) <= MOST_FOR_ALGEBRA
        if self.feasible:
            self.matrix = kinetics.matrix[self._rows]
            self.free, self._conserved = directions(self.matrix)

    def _first(self, p: Floats) -> Floats:
        return self._kinetics.initial(p)[self._rows]

    def rates(self, p: Floats, amounts: Floats) -> Floats:
        """Return a row for each reaction, given one of ``amounts`` for each species."""
        return self._laws(p, dict(zip(self._species, amounts, strict=True)))

    def drift(self, p: Floats, amounts: Floats) -> Floats:
        return self.matrix @ self.rates(p, amounts)

    def jacobian(self, p: float, amounts: Floats) -> Floats:
        nudges = _NUDGE * np.maximum(np.abs(amounts), _FLOOR * np.abs(amounts).max() or 1.0)
        drifts = self.drift(np.full(len(nudges) + 1, p), amounts[:, None] + np.insert(np.diag(nudges), 0, 0, axis=1))
        return np.nan_to_num((drifts[:, 1:] - drifts[:, :1]) / nudges)

    def course(self, p: float) -> Floats:
        """Return where the file's initial state leads: a steady state, a late average, or itself if it runs away."""
        if p not in self._courses:
            self._courses[p] = self._integrated(p)
        return self._courses[p]

    def _integrated(self, p: float) -> Floats:
        ps, most = np.array([p]), np.clip(_ODE_WORK // len(self._kinetics.laws), *_ODE_STEPS)
        path = [self._first(ps)[:, 0]]
        with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            solver = LSODA(
                lambda t, a: self.drift(ps, np.maximum(a, 0))[:, 0],
                0,
                path[0],
                _FOREVER,
                rtol=1e-5,
                atol=_FLOOR * path[0].max() or 1 / _RUNAWAY,
                jac=lambda t, a: self.jacobian(p, np.maximum(a, 0)),
            )
            while solver.status == "running" and len(path) < most:
                solver.step()
                if not np.abs(solver.y).max() < _RUNAWAY:
                    return path[0]
                path.append(np.maximum(solver.y, 0))
        if solver.status != "finished":
            return np.mean(path[len(path) // 2 :], axis=0)
        return path[0] if self.steady(p, path[-1]) is None else path[-1]

    @property
    def own_course(self) -> Floats:
        return self.course(self.own_p)

    @cached_property
    def largest(self) -> float:
        """The largest amount, at the start or once the network has settled."""
        first = float(self._kinetics.first_amounts(self._kinetics.some_p)[0, self._rows].max(initial=0))
        return max(first, float(self.own_course.max())) if self.feasible else first

    @cached_property
    def times(self) -> tuple[float, float] | None:
        """The shortest and the longest time scale where the network settles, if it has any."""
        if not self.feasible:
            return None
        jacobian = self.jacobian(self.own_p, self.own_course)
        rates = np.abs(np.linalg.eigvals(self.free @ jacobian @ self.free.T))
        rates = rates[rates > _FLOOR * rates.max(initial=0)]
        return (1 / rates.max(), 1 / rates.min()) if len(rates) else None

    def _equations(self, p: float, amounts: Floats, nudge: float) -> tuple[Floats, Floats]:
        """Return what vanishes at a steady state with the file's totals, and its derivative in (p, amounts)."""
        ps, twice = np.array([p, p + nudge]), np.column_stack([amounts, amounts])
        values = np.vstack([self.free @ self.drift(ps, twice), self._conserved @ (twice - self._first(ps))])
        by_amounts = np.vstack([self.free @ self.jacobian(p, amounts), self._conserved])
        return values[:, 0], np.column_stack([(values[:, 1] - values[:, 0]) / nudge, by_amounts])

    def residual(self, y: Floats) -> Floats:
        """Return the drift in the `free` directions at y = (p, amounts), and then the excess of each total."""
        p, amounts = y[:1], y[1:, np.newaxis]
        return np.append(self.free @ self.drift(p, amounts), self._conserved @ (amounts - self._first(p)))

    def across(self, y: Floats, scale: Floats) -> Floats:
        """Return the matrix from a change of the `residual` to the shortest move, in ``scale``, that makes it."""
        derivative = np.nan_to_num(self._equations(y[0], y[1:], _NUDGE * (scale[0] or 1))[1]) * scale
        lengths = np.linalg.norm(derivative, axis=1)
        lengths[lengths == 0] = 1
        return np.linalg.pinv(derivative / lengths[:, np.newaxis], rcond=_FLOOR) / lengths

    def _solve(self, y: Floats, normal: Floats, scale: Floats) -> tuple[Floats, Floats] | None:
        """Newton's method from y = (p, amounts), across ``normal``. Return the root and its tangent, in ``scale``."""
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                values, derivative = self._equations(y[0], y[1:], _NUDGE * (abs(y[0]) or scale[0]))
                sides = np.column_stack([np.append(-values, 0), np.eye(len(y))[-1]])
                try:
                    step, tangent = np.linalg.solve(np.vstack([derivative * scale, normal]), sides).T
                except np.linalg.LinAlgError:
                    return None
                y = y + step * scale
                if np.abs(step).max() < _CONVERGED:
                    y = np.append(y[0], np.where(np.abs(y[1:]) < _CONVERGED * scale[1:], 0, y[1:]))
                    return (y, tangent / np.linalg.norm(tangent)) if y[1:].min() >= 0 else None
        return None

    def steady(self, p: float, guess: Floats) -> Floats | None:
        """Return the steady state (p, amounts) to which Newton's method leads from a ``guess``, if it does."""
        scale = np.append(abs(p) or 1, np.full(len(guess), guess.max() or 1.0))
        found = self._solve(np.append(p, guess), np.eye(len(scale))[0], scale)
        return None if found is None else found[0]

    def branches(self, bounds: tuple[float, float], log_p: bool, rough: bool = False) -> list[Floats]:
        """Return rows (p, amounts) along each branch that the file's initial state, or a scaled one, leads to.

        A ``rough`` search has fewer starts and longer steps.
        """
        done: list[Floats] = []
        seeds, longest = (_FEW_SEEDS, _ROUGH) if rough else (_SEEDS, _LONGEST)
        for p in (np.geomspace if log_p else np.linspace)(*bounds, seeds).tolist():
            first = self._first(np.array([p]))[:, 0]
            for guess in (self.course(p), *(first * factor for factor in (1, 10, 100))):
                y = self.steady(p, guess)
                if y is None or any(self.passes(branch, y) for branch in done):
                    continue
                back, on = (self._followed(y, sense, bounds, log_p, longest) for sense in (-1, 1))
                new = np.array([*back[::-1], y, *on])
                # A branch that was lost on the way may be found whole from its other side.
                done = [old for old in done if not all(self.passes(new, old[k]) for k in (0, len(old) // 2, -1))]
                done.append(new)
        return done

    def passes(self, branch: Floats, y: Floats) -> bool:
        """Whether the steady state ``y`` lies on a ``branch``."""
        offset = branch[:, 0] - y[0]
        offset[np.abs(offset) <= _CONVERGED * np.abs(branch[:, 0]).max()] = 0
        across = np.flatnonzero(offset[:-1] * offset[1:] < 0)
        share = (offset[across] / (offset[across] - offset[across + 1]))[:, np.newaxis]
        guesses = np.vstack([branch[offset == 0], branch[across] + share * (branch[across + 1] - branch[across])])
        roots = (self.steady(y[0], guess[1:]) for guess in guesses)
        near = (np.allclose(root, y, rtol=1e-4, atol=1e-7 * y[1:].max()) for root in roots if root is not None)
        return any(near)

    def _followed(
        self, start: Floats, sense: int, bounds: tuple[float, float], log_p: bool, longest: float
    ) -> list[Floats]:
        """Pseudo-arclength continuation, until the branch leaves the bounds, ends, or closes."""
        points: list[Floats] = []
        (low, high), y, step = bounds, start, longest
        along_p, reach = np.eye(len(y))[0], np.abs(y[1:])
        way = sense * along_p
        while len(points) < _MOST_LENGTH / longest and step > _SHORTEST:
            sizes = np.maximum(reach, _LONGEST * reach.max() or self.largest or 1.0)
            scale = np.append(y[0] * math.log(high / low) if log_p else high - low, sizes)
            if not points and (here := self._solve(y, sense * along_p, scale)):
                way = here[1] * scale
            heading = way / scale / np.linalg.norm(way / scale)
            guess = y + step * heading * scale
            if last := not low <= guess[0] <= high:
                end = np.clip(guess[0], low, high)
                if abs(end - y[0]) <= _CONVERGED * scale[0]:
                    break
                guess = np.append(end, (y + (end - y[0]) / (guess[0] - y[0]) * (guess - y))[1:])
            found = self._solve(guess, along_p * heading[0] if last else heading, scale)
            if found is None or found[1] @ heading < _STRAIGHT or not (last or low <= found[0][0] <= high):
                step /= 2
                continue
            y, way, reach = found[0], found[1] * scale, np.maximum(reach, found[0][1:])
            points.append(np.append(guess[0], y[1:]) if last else y)
            if last or (len(points) > 1 / longest and np.linalg.norm((y - start) / scale) < step):
                break
            step = min(2 * step, longest)
        return points
