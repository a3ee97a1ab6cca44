"""Measuring a fold with no lifting: each replica is held by feedback at a setpoint of its own along the branch.

The means of p and x at a setpoint are a steady state, whatever is hidden. A polynomial through them gives the fold.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._estimation.control import MOST_WEIGHT, regulator, room, wanted_sigma, wanted_tau
from ..._estimation.curve_points import SIDE, CurveRoot, with_small_quartic
from ..._estimation.geometry import ROUNDING, length, unit
from ..._estimation.local_model import identify
from ..._estimation.newton import TestFunction, singular
from ..._estimation.significance import SIGNIFICANT_IN_A_RUN
from ..._estimation.spectrum import Spectrum
from ..._estimation.surface import Surface, fit_surface
from ..._estimation.timeseries import stands_still
from ..._results.events import Progress, Steps
from ..._sampling.feedback import Feedback
from ..._sampling.sampler import ancestors
from ..._simulators.copying import offspring
from ..._simulators.model import Floats
from ..outcomes import Aim, Miss
from ..steered.memory import SteeredMemory
from ..steered.replicas import Replicas
from ..steered.start import start
from ..work import Work
from .family import family_of, member_work
from .problem import Bifurcation, without
from .source import Waypoint
from .widths import completed

_TERMS = ((), (0,), (2,), (0, 2), (2, 2), (2, 2, 2), (2, 2, 2, 2))  # of q and the distance u along the mode
LEAST_REPLICAS = 2 * len(_TERMS)
_GLIDE, _SETTLING = 8, 8  # intervals: to reach new setpoints, and for x to catch up at least
_LEAST_INTERVALS = 40  # enough for a fit of the dynamics
_LEASH = 0.8  # of the scale of x: only a runaway gets there
_DEPTH, _FINE = 15, 1.05  # errors of the fold in its depth, and the steps in which a width is sought
_WIDTHS = 0.1, 0.35  # that low noise would do with, and beyond which a quartic no longer follows the branch
_SPREADS = 1.5, 3.0  # of x in the width: the least that shows a fold, and what is wanted
_STEEPEST = 0.5  # slope of p at the outer setpoints, over the weight, with which one gain holds them all
_OF_ROOM = 0.6  # of the way to a limit of x, where a population could die out
_UNCLEAR = 0.5  # a step_error that would take six times the data to mend
_CRAMPED = 0.15  # of the scale of p: replicas that are lost so near a bound were lost for want of room
_STEP = 1.4  # the most by which τ or the weight changes at one go, since the gain is known only as it was


def lead(work: Work, way: Sequence[tuple[float, Waypoint]]) -> Steps[None]:
    """Lead the last replicas along the ``way``, each step at its own q. At the start of a run, make new ones."""
    states: Any = work.history[0] if work.history else None
    since = work.origin[1:]
    for q, point in way:
        y = np.array(point.y)
        member = member_work(work, np.append(q, y), SteeredMemory(gain=point.gain, spread=point.spread))
        member.knobs = replace(member.knobs, tau=point.tau)
        if point is family_of(work.model).source.path[0]:
            member.settings = replace(member.settings, adapt=("tau", "sigma"))
            member.memory, memory = SteeredMemory(), member.memory
            yield from (event for event in start(member) if isinstance(event, Progress))
            states, member.memory, member.knobs = member.history[0], memory, replace(member.knobs, tau=point.tau)
            since = y
        replicas = yield from Replicas.resume(member, states, since)
        if (held := replicas.are_held((yield from replicas.move("leading replicas to the fold", y)))).any():
            states, since = replicas.states[held], y
    work.history = (states,)


def wanted_width(shape: Sequence[float], spread: float, weight: float, error: float = 0.0) -> float:
    """Return how far out to hold replicas: until p, of this ``shape``, has changed by many times its ``error``.

    That is well beyond their ``spread``, unless p gets too steep for the feedback.
    """
    width = float(np.clip(_SPREADS[1] * spread, *_WIDTHS))
    while width < _WIDTHS[1] and abs(shape[0]) * width**2 + abs(shape[1]) * width**3 / 2 < _DEPTH * error:
        width *= _FINE
    while width > _SPREADS[0] * spread and _slope(shape, width) > _STEEPEST * weight:
        width /= _FINE
    return width


def _slope(shape: Sequence[float], u: float) -> float:
    return 2 * abs(shape[0]) * u + 3 * abs(shape[1]) * u * u


class Setpoints(Bifurcation):
    """Half of the replicas run at each of two values of q. `spent` counts the intervals of one."""

    fine, coarse, cheap, most = 1e-3, 5e-3, _LEAST_INTERVALS, 2500

    def __init__(self, work: Work, aim: Aim) -> None:
        super().__init__(work, aim)
        self.states, self._since = work.history[0], work.origin[1:]
        self._record: Any = None

    @property
    def spent(self) -> float:
        return len(self._record) - self._burn

    @property
    def test(self) -> TestFunction:
        return singular

    def start(self, centre: Floats) -> Steps[Surface | Miss]:
        work, memory, scale, n = self.work, self.work.memory, self.work.scale, self.work.replicas
        self._centre, self._tau, self._basis = centre, work.knobs.tau, completed(np.array([memory.modes]))
        self._gain, self._width = np.reshape(memory.gain, (-1, len(centre) - 1)), memory.width
        low, high = np.divide(work.settings.bounds, scale[0])
        half = min(memory.sides[0], (high - low) / 4)
        self._q = np.clip(centre[0], low + half, high - half) + half * np.array([-1, 1])
        # The two halves interleave along the branch, and each replica keeps its place in the order.
        self._halves = slice(0, n // 2), slice(n // 2, n)
        u = np.linspace(-1, 1, n)[np.argsort(np.arange(n) % 2 == 0, kind="stable")] * memory.width
        offsets = np.column_stack([memory.shape[0] * u**2 + memory.shape[1] * u**3, np.outer(u, memory.modes)])
        self._targets = (centre[1:] + offsets) * scale[1:]
        self._members = [member_work(work, np.append(q, centre[1:]) * scale) for q in self._q]
        now = yield from self._members[0].go_on(
            "copying the last states", self._since[0], offspring(self.states, ancestors(n, len(self.states))), [0]
        )
        self.states, self._record = now.states, np.column_stack([np.full(n, self._since[0]), now.x[0]])[np.newaxis]
        self._since, self._burn = centre[1:] * scale[1:], 1 + _GLIDE + _SETTLING
        return (yield from self._run(self._burn - 1 + _LEAST_INTERVALS, self._record[0]))

    def add(self, total: float) -> Steps[Surface | Miss]:
        return (yield from self._run(max(math.ceil(total - self.spent), _SETTLING), self._targets))

    def _run(self, intervals: int, since: Floats) -> Steps[Surface | Miss]:
        """Run on, with targets that glide from ``since`` to the setpoints, and fit all that has been averaged."""
        work, scale, target = self.work, self.work.scale, self._centre[1:] * self.work.scale[1:]
        law = Feedback(target, self._gain, self.family.p_bounds, _LEASH * scale[SIDE:])
        behind = np.maximum(1 - np.arange(1, intervals + 1) / _GLIDE, 0)[:, np.newaxis, np.newaxis]
        away = self._targets + behind * (since - self._targets) - target
        offsets = away[:, :, 0] + away @ self._gain.sum(axis=0)
        offsets += work.knobs.sigma * scale[1] * work.sampler.rng().standard_normal(offsets.shape)
        rows, states = [], []
        for member, half in zip(self._members, self._halves, strict=True):
            sample = yield from member.sampler.under_feedback(
                "averaging",
                self.states[half],
                self._record[:, half],
                law,
                offsets[:, half],
                self._tau,
            )
            rows.append(sample.series)
            states.append(sample.states)
        self._record, self.states = np.concatenate([self._record, np.concatenate(rows, axis=1)]), np.concatenate(states)
        self.x = self._record[-1, :, 1:]
        return self._mishap() or self._fitted()

    def _mishap(self) -> Miss | None:
        x, scale = self._record[self._burn :, :, 1:], self.work.scale
        off = (x - self._targets[:, 1:]) / scale[SIDE:]
        reach = (
            max(self._width, self.work.knobs.ds)
            + SIGNIFICANT_IN_A_RUN * np.array(self.work.memory.spread) / scale[SIDE:]
        )
        dead, gone = stands_still(x).any(), not np.all(np.abs(off[-_SETTLING:]).min(axis=0) < reach)
        self.work.remember(escaped=bool(dead or gone or length(np.median(off[-1], axis=0)) > _LEASH / 2))
        if dead:
            advice = "A population may have died out. A larger system gets closer to that state."
            return self.stop("absorbed", "replicas fell into a state that never changes", advice)
        return self.miss("replicas escaped") if self.work.memory.escaped else None

    def miss(self, reason: str) -> Miss:
        scale = self.work.scale
        if self.work.nodes and room(self.family.p_bounds, self._centre[1] * scale[1]) < _CRAMPED * scale[1]:
            advice = "Feedback must move p both ways, so follow it with wider p_bounds to go further."
            return self.stop("bound", "the fold is as near a bound of p as it can be held", advice)
        return Miss(reason)

    def _fitted(self) -> Surface | Miss:
        scale, size = self.work.scale, len(self._centre)
        series = self._record[self._burn :] / scale[1:]
        # With each replica's own mean taken out, all of them show the dynamics at the fold.
        pooled = series - series.mean(axis=0) + self._centre[1:]
        self._dynamics = dynamics = identify(pooled, self._tau)
        centre, mean = (dynamics.steady_state(dynamics.centre, dynamics.tangent, plain) for plain in (False, True))
        causes = np.column_stack([series[1:, :, 0].mean(axis=0), series[:-1, :, 1:].mean(axis=0)])
        drift = (series[-1] - series[0])[:, 1:] / (len(series) - 1)
        steady = causes + drift @ dynamics.newton(np.append(0, self._basis[:, 0])).T + centre.y - mean.y
        q = np.repeat(self._q, [half.stop - half.start for half in self._halves])
        self.z = np.column_stack([q, steady])
        frame = np.diag([np.ptp(self._q) / 2, 1.0, *np.zeros(size - SIDE)])
        frame[SIDE:, SIDE:] = self._basis * np.append(self._width, np.ones(size - SIDE - 1))
        outputs = np.delete(np.linalg.inv(frame), [0, SIDE], axis=0)
        self.values, middle = self.z @ outputs.T, np.append(self._centre[0], steady.mean(axis=0))
        surface = fit_surface(_TERMS, middle, frame, outputs, self.z, self.values)[0]
        surface = with_small_quartic(surface, np.eye(size - SIDE)[0])
        # Two values of q cannot show a curvature in it, which is taken to be 1.
        biases = np.zeros((2, *surface.coefficients.shape))
        biases[0, 0], biases[1, 0, 0] = outputs[:, 1:] @ centre.se, abs(np.prod(self._q - self._centre[0])) / 2
        return replace(surface, biases=tuple(biases))

    def _room(self, z: Floats) -> float:
        """Return how far setpoints can be from ``z``, without coming near a limit of x."""
        member, scale = self._members[0], self.work.scale[1:]
        gaps = np.minimum(z[1:] - member.low / scale, member.high / scale - z[1:])[1:]
        return _OF_ROOM * float(np.min(np.abs(gaps) / (np.abs(self._basis[:, 0]) + ROUNDING)))

    def judge(self, surface: Surface, root: CurveRoot) -> Spectrum | Miss:
        spectrum = self._dynamics.spectrum
        return without(spectrum, [int(np.argmin(np.abs(spectrum.modulus * np.exp(1j * spectrum.angle) - 1)))])

    def flaw(self, surface: Surface) -> bool:
        # Each setpoint would scatter this much if all were well; slow structure may add to that, but not without end.
        step = self._dynamics.newton(np.append(0, self._basis[:, 0]))[0]
        return bool(
            surface.noise[0, 0]
            > (SIGNIFICANT_IN_A_RUN**2) * max(step @ self._dynamics.lasting_noise @ step / self.spent, self.fine**2)
        )

    def retune(self, surface: Surface, root: CurveRoot, slack: float) -> Steps[bool]:
        work, memory, scale, dynamics = self.work, self.work.memory, self.work.scale[1:], self._dynamics
        z = root.z if root.found and root.outside[0] < 1 else surface.centre
        mode = np.append([0, 0], self._basis[:, 0])
        second = mode @ surface.along(slope := mode @ surface.weights(z)[1])
        weights = np.array([second / 2, mode @ surface.along(second) / 6])
        # A change of shape that noise has made would misplace the outer setpoints.
        change = weights @ surface.coefficients[:, 0] - memory.shape
        errors = np.sqrt(np.abs(np.diag(weights @ surface.design @ weights.T) * surface.noise[0, 0]))
        shape = (memory.shape + change**3 / (change**2 + (2 * errors) ** 2 + ROUNDING)).tolist()
        spread, error = length(np.array(memory.spread) / scale[1:]), math.sqrt(surface.noise[0, 0] * self.spent)
        error *= 2 / math.sqrt(len(self.z) * self.cheap)
        width = wanted_width(shape, spread, self.family.source.weight, error)
        width = float(np.clip(min(width, self._room(z)), self._width / _STEP, self._width * _STEP))
        weight = max(self.family.source.weight, _slope(shape, width + spread) / _STEEPEST / 2, memory.weight / 1.1)
        if (loop := regulator(dynamics, weight := min(weight, MOST_WEIGHT))) is None:
            return False
        tau, reason = wanted_tau(dynamics, loop)
        # Wider setpoints are worth a new start only while the fold is unclear.
        widens = width > self._width * (_STEP + 1) / 2 and root.step_error > _UNCLEAR
        if slack > _STEP and 1 / slack < tau / self._tau < slack and not widens:
            return False
        gain = loop.gain[::-1] * scale[0] / scale
        work.remember(
            modes=tuple(unit(self._basis @ np.append(1, (slope @ surface.coefficients)[1:])).tolist()),
            shape=tuple(shape),
            width=width,
            weight=weight,
            gain=tuple(gain.ravel().tolist()),
            spread=tuple((loop.noise[1:] * scale[1:]).tolist()),
            sides=(float(np.clip(math.sqrt(root.across(root.chance)), work.settings.ds / 20, work.settings.ds / 2)),),
        )
        wiggle = wanted_sigma(loop, work.settings.ds, work.settings.ds) / 2
        yield from work.adjust("sigma", np.clip(wiggle, *work.knobs.sigma * np.array([1 / 4, 2])), "to suit the noise")
        moved = yield from work.adjust("tau", np.clip(tau, self._tau / _STEP, self._tau * _STEP), reason)
        return moved or widens
