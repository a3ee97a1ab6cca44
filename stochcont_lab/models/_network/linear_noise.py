"""What the rate equations and their linear noise say about a range of p, before anything is simulated.

This serves to choose a size and settings, and to warn. No reported point comes from it.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from ..._simulators.model import Floats
from .deterministic import Flow, in_log_p

MOST_SPECIES = 60  # for which following the branches takes about a second
_STATES = 16  # along each branch
_DRAWS = 64  # pairs of opposite fluctuations, over which a rate is averaged
_NEUTRAL = 1e-9  # of the fastest rate: a mode that is slower does not relax at all
FAINT = 0.1  # of a species' largest amount on a branch; where it has less, a shift counts against this much


@dataclass(frozen=True, eq=False)
class State:
    """A steady state of the rate equations. Matrices act on the directions in which reactions can move the amounts.

    Attributes
    ----------
    rates
        The eigenvalues of the ``jacobian``.
    diffusion
        The covariance that the amounts gain in unit time, at size 1.
    events
        The number of reactions that fire in unit time, at size 1.
    """

    p: float
    amounts: Floats
    jacobian: Floats
    rates: np.ndarray
    diffusion: Floats
    events: float

    @classmethod
    def at(cls, equations: Flow, p: float, amounts: Floats) -> State:
        jacobian = equations.free @ equations.jacobian(p, amounts) @ equations.free.T
        steps = equations.free @ equations.matrix
        fluxes = np.abs(np.nan_to_num(equations.rates(np.array([p]), amounts[:, np.newaxis])[:, 0], posinf=0, neginf=0))
        return cls(p, amounts, jacobian, np.linalg.eigvals(jacobian), (steps * fluxes) @ steps.T, float(fluxes.sum()))

    @property
    def unstable(self) -> int:
        """The number of growing modes."""
        return int(np.sum(self.rates.real > 0))

    @property
    def slowest(self) -> float:
        """The rate of the slowest mode that moves at all, rotation included."""
        moduli = np.abs(self.rates)
        return float(moduli[moduli > _NEUTRAL * moduli.max()].min()) if moduli.any() else 0.0


class Sketch:
    """Some ``states`` along a ``branch``, whose rows are (p, amounts)."""

    def __init__(self, equations: Flow, branch: Floats) -> None:
        self._equations, self.branch = equations, branch
        self.largest = branch[:, 1:].max(axis=0)
        steps = np.diff(branch, axis=0) / _nonzero(np.append(np.ptp(branch[:, 0]), self.largest))
        way = np.append(0, np.cumsum(np.linalg.norm(steps, axis=1)))
        rows = np.unique(np.searchsorted(way, np.linspace(0, way[-1], _STATES)).clip(0, len(way) - 1))
        self.states = [State.at(equations, float(y[0]), y[1:]) for y in branch[rows]]
        self.rate = float(np.median([state.slowest for state in self.states]))
        self.events = float(np.median([state.events for state in self.states]))

    @property
    def is_crossed(self) -> bool:
        """Whether another branch crosses this one: a real mode changes its sign more often than p turns back."""
        senses = np.sign(np.diff(self.branch[:, 0]))
        changes = np.count_nonzero(np.diff([state.unstable for state in self.states]) % 2)
        return bool(changes > np.count_nonzero(np.diff(senses[senses != 0])))

    @cached_property
    def covariances(self) -> list[Floats]:
        """The covariance of the amounts in each state, at size 1.

        It is unbounded at a bifurcation and on an unstable branch. But a run holds its replicas there, so no mode is
        taken to relax more slowly than at half the branch's usual `rate`.
        """
        free, found = self._equations.free, []
        for state in self.states:
            held = state.jacobian - max(state.rates.real.max() + self.rate / 2, 0) * np.eye(len(free))
            found.append(free.T @ solve_continuous_lyapunov(held, -state.diffusion) @ free)
        return found

    def noise(self, size: float) -> Floats:
        """Return the usual standard deviation of each amount."""
        return np.sqrt(np.median([np.diag(covariance) for covariance in self.covariances], axis=0).clip(0) / size)

    def shifts(self, size: float) -> Floats:
        """Return for each state by what share noise moves the branch there."""
        return np.array([self._shift(k, size) for k in range(len(self.states))])

    def culprit(self, k: int, size: float) -> int:
        """Return the species without whose fluctuation the state ``k`` would be shifted least."""
        return int(np.argmin([self._shift(k, size, j) for j in range(len(self.largest))]))

    def _shift(self, k: int, size: float, still: int | None = None) -> float:
        """Average the drift over Gaussian fluctuations, and see how far the branch must move to make up for it.

        For small noise this is the first correction of van Kampen's expansion. A finite spread also feels a
        saturation or a threshold, which a derivative does not. The move is the shortest in relative terms, so at a
        fold it is one in p. The species ``still`` does not fluctuate.
        """
        state, (values, vectors), (slope, response) = self.states[k], self._spreads[k], self._responses[k]
        middle = state.amounts[:, np.newaxis]
        offsets = np.maximum((vectors * np.sqrt(values.clip(0) / size)) @ _normal_draws(len(values)), -middle)
        if still is not None:
            offsets[still] = 0
        rates = self._equations.rates(np.full(1 + 2 * _DRAWS, state.p), np.hstack([middle, middle + offsets]))
        # A reaction waits while there are fewer molecules than it takes.
        matrix, counts = self._equations.matrix.tocoo(), (middle + offsets) * size
        for j, r, step in zip(matrix.row, matrix.col, matrix.data, strict=True):
            if step < 0 and j != still:
                rates[r, 1:][(counts[j] <= (-step - 0.5) * (step < -1)) & (rates[r, 1:] > 0)] = 0
        with np.errstate(all="ignore"):
            drifts = matrix @ rates
            bend = np.nan_to_num(drifts[:, 1:] - drifts[:, :1] - slope @ offsets, posinf=0, neginf=0).mean(axis=1)
        return float(np.abs(response @ bend).max())

    @cached_property
    def _spreads(self) -> list[tuple[Floats, Floats]]:
        return [tuple(np.linalg.eigh(covariance)) for covariance in self.covariances]  # type: ignore[misc]

    @cached_property
    def _responses(self) -> list[tuple[Floats, Floats]]:
        """For each state: the slope of the drift, and the matrix from an added drift to the relative move."""
        equations, found, width = self._equations, [], float(np.ptp(self.branch[:, 0]))
        for state in self.states:
            scale = np.append(max(abs(state.p), FAINT * width), np.maximum(state.amounts, FAINT * self.largest))
            inverse = equations.across(np.append(state.p, state.amounts), scale)[:, : len(equations.free)]
            found.append((equations.jacobian(state.p, state.amounts), inverse @ equations.free))
        return found


@lru_cache(maxsize=32)
def sketches(equations: Flow, bounds: tuple[float, float] | None) -> list[Sketch]:
    """Return a sketch of each branch within ``bounds``; or else of the one state that the network settles in."""
    if not equations.feasible:
        return []
    with np.errstate(all="ignore"):
        few = len(equations.own_course) <= MOST_SPECIES
        branches = equations.branches(bounds, in_log_p(bounds), rough=True) if bounds and few else []
        if not branches and (own := equations.steady(equations.own_p, equations.own_course)) is not None:
            branches = [own[np.newaxis]]
        found = []
        for branch in branches:
            with contextlib.suppress(np.linalg.LinAlgError):  # a rate has no finite slope there
                found.append(Sketch(equations, branch))
        return [sketch for sketch in found if 0 < sketch.rate < math.inf]


@lru_cache(maxsize=4)
def _normal_draws(count: int) -> Floats:
    """Return a fixed rule for averaging: columns with the mean 0, and with unit covariance if they are enough."""
    draws = np.random.default_rng(0).standard_normal((count, _DRAWS))
    if count < _DRAWS:
        draws = np.linalg.qr(draws.T)[0].T * math.sqrt(_DRAWS)
    return np.hstack([draws, -draws])


def _nonzero(scale: Floats) -> Floats:
    return np.where(scale > 0, scale, 1.0)
