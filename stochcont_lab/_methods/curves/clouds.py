"""Measuring G by lifting: clouds that are wide along the critical modes, at three values of q."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..._estimation.curve_points import SIDE, CurveRoot, cloud_terms, with_small_quartic
from ..._estimation.geometry import ROUNDING, length
from ..._estimation.jacobian import Jacobian
from ..._estimation.newton import TestFunction, flipping, pair, rotating, singular
from ..._estimation.significance import hard_threshold
from ..._estimation.spectrum import Spectrum
from ..._estimation.surface import Surface, fit_surface
from ..._results.events import Steps
from ..._sampling.designs import latin_hypercube, three_levels
from ..._simulators.model import Floats
from ..outcomes import Aim, Miss
from ..work import Work
from . import widths
from .family import member_work
from .problem import Bifurcation, without

BOGDANOV_TAKENS = (
    "The Hopf point ceases to exist there: its curve ends on that of a fold, at a Bogdanov-Takens point, or in a map "
    "perhaps on that of a period doubling."
)
_BURN_IN = 1, 6  # clouds in which a structure is only handed on: after a step, and after a jump
_WIDENING = 1.25  # of σ from one point to the next
_SAME_MODES = 0.35  # radians, over the slack, by which the cloud may point past the critical modes
_LEAST_TURN = 0.05  # radians over τ, below which a pair of multipliers is as good as real


def critical_count(kind: str) -> int:
    return 2 if kind == "hopf" else 1


def terms_for(kind: str, components: int) -> int:
    """Return how many terms the polynomial of a cloud has."""
    return len(cloud_terms(SIDE + components, critical_count(kind)))


class Clouds(Bifurcation):
    """Each replica is lifted at a place of its own and evolved once. `spent` counts them."""

    fine = 5e-4

    def __init__(self, work: Work, aim: Aim, jumped: bool) -> None:
        super().__init__(work, aim)
        self._kind, self._count = self.family.source.kind, critical_count(self.family.source.kind)
        # A fold is told by the value of G, and the others by its slope, for which the run took more replicas too.
        self.coarse = 2e-3 if self._kind == "fold" else 1e-3
        self.cheap, self.most = (times * work.settings.n_fit for times in (40, 2000))
        self._structured = self.family.source.heal > 0 and work.settings.lifting > 0
        self._burn_in, self._history = _BURN_IN[jumped] * self._structured, work.history
        self._kick, self._narrowed = np.zeros(len(work.scale)), False

    @property
    def spent(self) -> float:
        return len(self.z)

    @property
    def test(self) -> TestFunction:
        if self._kind == "hopf":
            return partial(rotating, self._angle)
        return singular if self._kind == "fold" else flipping

    def start(self, centre: Floats) -> Steps[Surface | Miss]:
        work, size = self.work, len(centre)
        self._tau, self._angle = work.knobs.tau, work.memory.frequency * work.knobs.tau
        self._basis = widths.completed(np.reshape(work.memory.modes, (self._count, -1)))
        q_side, p_side, x_side = work.memory.sides
        room = np.ptp([work.settings.bounds, self.family.p_bounds], axis=1) / work.scale[:SIDE] / 4
        self._frame = np.diag(np.append(np.minimum([q_side, p_side], room), np.zeros(size - SIDE)))
        self._frame[SIDE:, SIDE:] = self._basis * np.where(
            np.arange(size - SIDE) < self._count, work.knobs.sigma, x_side
        )
        self._centre = centre
        for _ in range(self._burn_in):
            healed = (yield from self._cloud(work.settings.n_fit * work.settings.M_min))[0]
            self._kick[SIDE:] += (healed.mean(axis=0) - centre)[SIDE:]
        self._burn_in = 0
        self.z, self._halfway, self.values = yield from self._cloud(work.replicas)
        if self.family.source.heal:
            self._centre = np.append(centre[:SIDE], self.z.mean(axis=0)[SIDE:])
        self._kick = self._kick + self._centre - centre
        return self._fitted()

    def add(self, total: float) -> Steps[Surface | Miss]:
        parts: list[tuple[Floats, ...]] = [(self.z, self._halfway, self.values)]
        while (left := total - sum(len(part[0]) for part in parts)) > 0:
            n = self.work.settings.n_fit * self.work.allowed("M", left / self.work.settings.n_fit)
            parts.append((yield from self._cloud(n)))
        self.z, self._halfway, self.values = map(np.concatenate, zip(*parts, strict=True))
        return self._fitted()

    def _cloud(self, n: int) -> Steps[tuple[Floats, ...]]:
        """Return where ``n`` replicas were after healing, and their x halfway through τ and at its end."""
        work, scale, half = self.work, self.work.scale, np.diag(self._frame)
        heal = self.family.source.heal * self._tau
        heal, early = (math.ceil(heal), self._tau // 2) if work.model.integer_tau else (heal, self._tau / 2)
        self._halved = bool(heal) and 2 * early == self._tau
        times = [heal, early, early] if self._halved else [heal, self._tau]
        middle, rng, parts = self._centre - self._kick, work.sampler.rng(), []
        p_range = np.clip(middle[1] + np.array([-1, 1]) * half[1], *np.divide(self.family.p_bounds, scale[1]))
        levels = three_levels(middle[0], half[0], np.divide(work.settings.bounds, scale[0]))
        for q, count in zip(levels, (n // 4, n // 4, n - 2 * (n // 4)), strict=True):
            local = latin_hypercube(-np.ones(len(middle)), np.ones(len(middle)), count, rng)
            z = middle + local @ self._frame.T
            z[:, 0], z[:, 1] = q, np.interp(local[:, 1], [-1, 1], p_range)
            member = member_work(work, np.append(q, middle[1:]) * scale)
            member.history = self._history
            outcome = yield from member.lift("measuring a cloud", z[:, 1:] * scale[1:], times)
            x = outcome.x / scale[SIDE:]
            parts.append((np.column_stack([z[:, :SIDE], x[0]]), x[1], x[-1]))
        self.states, self.x = outcome.states, outcome.x[-1]
        self._history = (self.states, *self._history)[: work.settings.lifting]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _fitted(self) -> Surface:
        """Fit F, and take out what noise adds where F is curved: a quarter of the curvature times the variance."""
        size, wide = len(self._centre), slice(SIDE, SIDE + self._count)
        terms, outputs = cloud_terms(size, self._count), np.eye(size)[SIDE:]
        surface = fit_surface(terms, self._centre, self._frame, outputs, self.z, self.values)[0]
        variance = surface.inverse[wide, SIDE:] @ surface.noise @ surface.inverse[wide, SIDE:].T
        # Within a single step of a map, replicas have no time to spread.
        within = 1 - self.work.model.integer_tau / self._tau
        self._nonlinearity, self._noise = (
            widths.relative_width(surface, self._count),
            widths.noise(surface, self._count),
        )
        surface = with_small_quartic(surface, surface.inverse[SIDE, SIDE:]) if self._kind == "fold" else surface
        surface = surface.deconvolved(wide, within * variance / 2)
        biases = (
            widths.tilt(surface, self._count, self._nonlinearity),
            *([self._unhealed(surface)] if self._halved else []),
        )
        return replace(surface, biases=surface.biases + biases)

    def _unhealed(self, surface: Surface) -> Floats:
        """Return what is left of the lifting, as a change of the coefficients: G differs between the halves of τ."""
        later = np.column_stack([self.z[:, :SIDE], self._halfway])
        first, second = (
            fit_surface(surface.terms, surface.centre, surface.frame, surface.outputs, z, x)[0]
            for z, x in ((self.z, self._halfway), (later, self.values))
        )
        gap, change = first.coefficients[0] - second.coefficients[0], np.zeros_like(surface.coefficients)
        change[0] = hard_threshold(gap, np.hypot(*(half.se(np.eye(len(change))[0]) for half in (first, second))))
        return change

    def _jacobian(self, surface: Surface, root: CurveRoot) -> Jacobian:
        return surface.jacobian(root.z if root.found else surface.centre, self._tau)

    def _critical(self, mu: np.ndarray) -> list[int]:
        if self._kind == "hopf":
            return pair(mu, self._angle)
        return [int(np.argmin(np.abs(mu - (1 if self._kind == "fold" else -1))))]

    def judge(self, surface: Surface, root: CurveRoot) -> Spectrum | Miss:
        spectrum = self._jacobian(surface, root).spectrum
        mu = spectrum.modulus * np.exp(1j * spectrum.angle)
        critical = self._critical(mu)[:1]
        if self._kind == "hopf":
            critical = np.argsort(np.abs(mu - mu[critical[0]]), kind="stable")[:2].tolist()
            if not _LEAST_TURN < spectrum.angle[critical[0]] < math.pi - _LEAST_TURN:
                return self.stop("ended", "the two critical multipliers meet and stop rotating", BOGDANOV_TAKENS)
        return without(spectrum, critical)

    def flaw(self, surface: Surface) -> bool:
        return self._nonlinearity > widths.BROKEN

    def retune(self, surface: Surface, root: CurveRoot, slack: float) -> Steps[bool]:
        work, memory, sigma, count = self.work, self.work.memory, self.work.knobs.sigma, self._count
        jacobian = self._jacobian(surface, root)
        mu, vectors = np.linalg.eig(jacobian.of_map)
        critical = self._critical(mu)
        modes, angle = widths.spanning(vectors[:, critical]), float(np.abs(np.angle(mu[critical])).min())
        before = self._basis[:, :count].T
        changed = widths.mismatch(before, modes) > _SAME_MODES * (slack - 1)
        work.remember(modes=tuple(modes.ravel().tolist()), frequency=angle / self._tau or memory.frequency)

        def off(ratio: float) -> bool:
            return not 1 / slack < ratio < slack

        wanted = widths.wanted_sigma(sigma, self._nonlinearity, self._noise / math.sqrt(max(self.spent, self.cheap)))
        self._narrowed |= wanted * slack < sigma
        if work.nodes or self._narrowed:  # a few replicas may not show a curvature that was seen before
            wanted = min(wanted, _WIDENING * sigma)
        if off(wanted / sigma):
            changed |= yield from work.adjust("sigma", wanted, "to balance noise against the curvature of G")
        sides = widths.wanted_sides(surface, count, work.knobs.sigma / sigma)
        if work.nodes:
            sides = tuple(np.minimum(sides, _WIDENING * np.array(memory.sides)).tolist())
        if any(off(new / old) for new, old in zip(sides, memory.sides, strict=True)):
            work.remember(sides=sides)
            changed = True
        if self._kind != "period doubling":
            push = length(np.linalg.svd(jacobian.matrix[:, 1:])[0][:, -1] @ surface.slope(surface.centre)[:, :SIDE])
            pace = angle if self._kind == "hopf" else push
            # Hidden variables need the run's τ to heal in, unless a rotation would be lost in it.
            healing = self.family.source.heal and (self._kind == "fold" or angle < math.pi / 2)
            tau, reason = widths.wanted_tau(self._tau, max(pace, ROUNDING), self._noise * self._nonlinearity)
            first = next((node.point.tau for node in work.nodes if not node.point.index), 0.0)
            tau = min(max(tau, self._tau * bool(healing)), widths.MOST_SLOWING * first or self._tau)
            if off(tau / self._tau):
                changed |= yield from work.adjust("tau", tau, reason)
        return changed
