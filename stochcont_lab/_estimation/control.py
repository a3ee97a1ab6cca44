"""The design of the feedback, its interval τ and its dither σ, from a local model. Coordinates are scaled."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

from .._support.arrays import Floats
from .armax import with_roots_within
from .geometry import ROUNDING, length, unit
from .local_model import LocalModel
from .significance import SIGNIFICANT

PACE = 0.8  # relaxation times in an interval: successive intervals tell something new, and p keeps up
DITHER_MEMORY = 0.5  # the correlation of successive values of the dither, which puts its power where x can follow
WIDEST_DITHER = 0.08  # of the bounds; over more, the response to p is no longer linear
WEIGHT = 2.0  # the feedback still holds if the scaled slope dp/dx of the branch changes by this much within a step
MOST_WEIGHT = 16.0  # beyond it, p is all noise
INFORMATION = 64.0  # the χ² that is wanted, with which the effect of p is known to an eighth
_LEAST_INFORMATION = 25.0  # with which it is known to a fifth
_MOST_GROWTH, _MOST_TURN = 0.4, 0.9  # of a mode within an interval: ln |μ|, and radians
_LASTING = 0.45  # |μ| from which a mode outlives a few intervals
_OBSERVER = 0.5  # the slowest pole of the state estimate; the best for noisy readings is too slow to follow a branch
_DEADBEAT = 1.5  # weight times the effect of p in one interval: more would hold x no better, and let p wander
_NEGLIGIBLE = 0.03  # the weight at which the filter's memory is cut off
_LARGEST_STATE = 48  # of the design, so that many observables get fewer lags
_HORIZON = 100  # intervals of a predicted response
_LEAST_ECHO = 0.6  # of the noise in x, however large that is; with less, a fit may mistake the feedback for the model
_RESPONSE = 0.18, 0.4  # of a step: the least and the most by which the dither moves x
_IMMEDIATE = 0.25  # of the response in the first interval; less than this after it is only a tail
_FIRM = 0.5  # of the pace under feedback; a state that returns this fast by itself needs none


@dataclass(frozen=True)
class Loop:
    """A gain, and what the local model predicts under it.

    Attributes
    ----------
    gain
        Of shape ``(lags, 1 + d)``, the latest interval first.
    response
        Of ``(p, x_0, ...)`` to a unit pulse of p, a row for each interval.
    noise
        The standard deviations of ``(p, x_0, ...)`` that come from the simulator's noise.
    """

    gain: Floats
    response: Floats
    noise: Floats

    @cached_property
    def _echo(self) -> Floats:
        """The size of the response of x. The first interval is left out, since a reading may show p at once."""
        return np.linalg.norm(self.response[1:, 1:], axis=1)

    @cached_property
    def pace(self) -> float:
        """The interval in units of the time in which most of the response fades; infinite if all comes at once."""
        delay = np.arange(len(self._echo)) @ unit(self._echo) ** 2
        return math.log1p(1 / delay) / 2 if delay else math.inf

    @property
    def is_immediate(self) -> bool:
        """Whether nearly all of the response of x comes within the first interval."""
        return length(self._echo) < _IMMEDIATE * length(self.response[0, 1:])

    @cached_property
    def delay(self) -> float:
        """The mean delay of the response, in intervals. Unlike `pace`, it shows a faint and slow tail."""
        return float(np.arange(len(self._echo)) @ self._echo / (self._echo.sum() or 1.0))

    @cached_property
    def dithered(self) -> Floats:
        """The standard deviations of ``(p, x_0, ...)`` that come from a dither of size 1."""
        smooth = lfilter([math.sqrt(1 - DITHER_MEMORY**2)], [1, -DITHER_MEMORY], self.response, axis=0)
        return np.linalg.norm(smooth, axis=0)


def _state_space(model: LocalModel) -> tuple[Floats, Floats]:
    """Return A and B of z′ = A z + B p, where z is the last few rows of a series, the latest first.

    Dividing the model by C turns it into a Kalman filter, which predicts x from the past of p and x alone.
    """
    n, width = model.order, len(model.centre)
    observers = [with_roots_within(C, _OBSERVER) for C in model.moving_average]
    slowest = max(np.abs(np.roots(C)).max(initial=_NEGLIGIBLE) for C in observers)
    lags = max(n, 1, min(n + round(math.log(_NEGLIGIBLE) / math.log(slowest)) - 1, _LARGEST_STATE // width))
    A, B = np.eye(lags * width, k=-width), np.eye(lags * width, 1)
    for j, C in enumerate(observers):
        rows = np.zeros((1 + lags, width))
        rows[: 1 + n, 0], rows[1 : 1 + n, 1:], rows[0, 1 + j] = model.inputs[:, j], model.autoregression[:, j], -1
        filtered = lfilter([1.0], C, rows, axis=0)
        # What is cut off goes to the last lag, so that the lasting effects stay right.
        filtered[-1] += rows.sum(axis=0) / C.sum() - filtered.sum(axis=0)
        A[1 + j], B[1 + j] = filtered[1:].ravel(), filtered[0, 0]
    return A, B


def _loop(model: LocalModel, A: Floats, B: Floats, gain: Floats) -> Loop:
    width = len(model.centre)
    closed, pulses = A - B * gain.ravel(), np.zeros((len(A), width))
    pulses[:, :1], pulses[1:width, 1:] = B, np.linalg.cholesky(model.noise)
    closed = closed / max(np.abs(np.linalg.eigvals(closed)).max(), 1)
    responses = np.empty((_HORIZON, width, width))
    for k in range(_HORIZON):
        responses[k], pulses = pulses[:width], closed @ pulses
    return Loop(gain, responses[:, :, 0], np.sqrt(np.sum(responses[:, :, 1:] ** 2, axis=(0, 2))))


def open_loop(model: LocalModel) -> Loop:
    """Return what the simulator does with no feedback. A growing mode is taken as neutral."""
    A, B = _state_space(model)
    return _loop(model, A, B, np.zeros((len(A) // len(model.centre), len(model.centre))))


def regulator(model: LocalModel, weight: float) -> Loop | None:
    """Return the linear-quadratic regulator, which keeps p² + (weight · x)² least; or None if no gain holds.

    It draws x to the branch about as fast as G grows across it, whether the branch is stable, folding or unstable.
    """
    (A, B), width = _state_space(model), len(model.centre)
    weights = np.zeros(len(A))
    # Trying to hold a component that p does not move would only feed its noise into p.
    weights[1:width] = min(weight, _DEADBEAT / (np.abs(model.inputs).max() + ROUNDING)) ** 2 * (
        model.responds | ~model.responds.any()
    )
    try:
        cost = solve_discrete_are(A, B, np.diag(weights), np.eye(1), balanced=False)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return _loop(model, A, B, (B.T @ cost @ A / (1 + B.T @ cost @ B)).reshape(-1, width))


def brisk_regulator(model: LocalModel, weight: float) -> Loop | None:
    """Return the `regulator`, made tighter if it is slow and a mode that turns fast forbids a longer interval."""
    if (loop := regulator(model, weight)) is None:
        return None
    lacking = PACE / 2 / max(loop.pace * wanted_tau(model, loop)[0] / model.tau, ROUNDING)
    return loop if lacking <= 1 else regulator(model, min(lacking * weight, MOST_WEIGHT))


def wanted_tau(model: LocalModel, loop: Loop) -> tuple[float, str]:
    """Make the interval as long as the feedback allows, since each costs a call of the simulator.

    Where the response to p shows no time scale, there is no reason to change it.
    """
    spectrum, options = model.spectrum, [(PACE / loop.pace or 1.0, "to suit the response to p")]
    lasting = spectrum.modulus > np.maximum(_LASTING, SIGNIFICANT * spectrum.se)
    if (growth := math.log(spectrum.modulus[lasting].max(initial=1))) > 0:
        options.append((_MOST_GROWTH / growth, "a mode grows fast"))
    if turn := spectrum.angle[0] * lasting[0]:
        options.append((_MOST_TURN / turn, "a mode turns fast"))
    factor, reason = min(options)
    return model.tau * factor, reason


def widest_dither(weight: float) -> float:
    """Return the most that σ may be. Tight feedback undoes much of the dither, so it can take more."""
    return WIDEST_DITHER * min(math.sqrt(weight / WEIGHT), 2)


def wanted_sigma(loop: Loop, step: float, longest: float, widest: float = WIDEST_DITHER) -> float:
    """Return the dither that moves x as much as noise does. Less would tell too little, and more shift the point."""
    least, most = _RESPONSE[0] * step, _RESPONSE[1] * longest
    noise = length(loop.noise[1:])
    visible = np.clip(most, _LEAST_ECHO * noise, noise) / max(length(loop.dithered[1:]), ROUNDING)
    return min(max(least / length(loop.dithered), float(visible)), widest)


def is_informative(model: LocalModel) -> bool:
    """Whether the effect of p is known well enough to design feedback from it."""
    return model.information >= _LEAST_INFORMATION


def is_firm(model: LocalModel, loop: Loop) -> bool:
    """Whether the state seems to be stable, and to return so fast by itself that feedback would gain little."""
    spectrum, slowest = model.spectrum, math.exp(-_FIRM * min(loop.pace, 2 * PACE))
    fast = not model.order or (spectrum.label == "stable" and spectrum.modulus[0] < slowest)
    return fast and is_informative(model)


def room(bounds: tuple[float, float], p: float) -> float:
    """Return how far ``p`` is from the nearer bound, in the model's units."""
    return min(p - bounds[0], bounds[1] - p)
