"""The period and envelope of a stable oscillation, from plain simulation at fixed p. Coordinates are scaled."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._estimation import laps
from ..._estimation.cross_section import CrossSection, binned
from ..._estimation.geometry import NEGLIGIBLE
from ..._estimation.spectrum import Spectrum
from ..._estimation.timeseries import is_drifting, mean_with_error
from ..._results.events import Cycle, Steps
from ..._sampling.sampler import Outcome, copies
from ..._simulators.contract import flat, knob
from ..._simulators.model import Floats
from ..corrector import Problem, SampleSize
from ..fits import published
from ..outcomes import Estimate, Miss
from ..work import Work

TOL = 5e-3  # of the scale, or of the oscillation if that is larger: laps differ far more than a steady state's means
NO_OSCILLATION = "there is no oscillation that can be told from noise"
_PERIODS, _LONGEST = 8, 16  # in the first round, and how many times longer the simulation may get
_LEAST_LAPS = 3  # of every replica
_LEVELS = (0.3, 0.7)  # of the range, between which x must swing for a lap to count
_TAILS = 0.01  # of the samples at either end lie outside that range, so that a spike of 2% of a period counts
_IRREGULAR = 0.3  # the scatter of the laps' durations, over their mean, up to which there is a period to speak of
_RINGING = 0.2  # the scatter of their sizes; noise that rings a stable state gives 0.25 and more
_DOUBTFUL = 1.3  # times those limits may be chance in the first round
_STILL = 1e-3  # a relative drift of the size that counts as none


@dataclass(frozen=True)
class _Watched:
    """The last laps of each replica, counted by the component ``lead``, and their mean ``loop``.

    ``laps`` has the shape ``(laps, replicas, 1 + 2 d)``, and holds each one's duration, least x and greatest x.
    """

    laps: Floats
    loop: Floats
    lead: int

    @property
    def sizes(self) -> Floats:
        """From trough to peak, in the component by which laps are counted."""
        return np.diff(self.laps[:, :, 1 + self.lead :: self.loop.shape[1]])

    @property
    def irregularity(self) -> float:
        """1 where the laps just pass for an oscillation."""
        durations, sizes = self.laps[:, :, 0], self.sizes
        return float(max(durations.std() / durations.mean() / _IRREGULAR, sizes.std() / sizes.mean() / _RINGING))


class Envelope(Problem):
    """The mean lap of plain simulation at the aim's p, over the last two thirds of the time. It counts samples."""

    attempts = 1

    def sample(self, centre: Floats) -> Steps[None]:
        work = self.work
        self._outcome = yield from _first_states(work, centre[0])
        self._series = self._outcome.x / work.scale[1:]
        self._least = math.ceil(_PERIODS * max(work.memory.period / work.knobs.tau, 4))
        yield from self._run(self._least)

    def extend(self, total: float) -> Steps[None]:
        yield from self._run(math.ceil(total) - len(self._series))

    def _run(self, samples: int) -> Steps[None]:
        work, times = self.work, [self.work.knobs.tau] * samples
        self._outcome = yield from work.go_on("watching the oscillation", self.aim.y[0], self._outcome.states, times)
        self._series = np.concatenate([self._series, self._outcome.x / work.scale[1:]])
        self._watched = _best(self._series[len(self._series) // 3 :])

    def review(self, patient: bool) -> Steps[SampleSize | Miss]:
        yield from ()
        work, watched, done, most = self.work, self._watched, len(self._series), _LONGEST * self._least
        if watched is None or is_drifting(watched.sizes, _STILL * watched.sizes.mean()).any():
            return SampleSize(done, done, most, drifting=True)
        if watched.irregularity > (_DOUBTFUL if done < 2 * self._least else 1):
            return Miss(NO_OSCILLATION)
        tol = work.tol(TOL) * np.maximum(1, np.ptp(watched.loop, axis=0) * (work.settings.tol is None))
        ratio = np.max(mean_with_error(watched.laps)[1][1:].reshape(2, -1) / tol)
        return SampleSize(done, done * ratio**2, most, drifting=watched.irregularity >= 1)

    def conclude(self, size: SampleSize) -> Steps[Estimate | Miss]:
        work, watched, tau, scale = self.work, self._watched, self.work.knobs.tau, self.work.scale[1:]
        if watched is None or watched.irregularity > 1:
            return Miss(NO_OSCILLATION)
        mean, se = mean_with_error(watched.laps)
        (low, high), (low_se, high_se) = (_ends(part, scale, work.settings.vector) for part in (mean, se))
        period, loop = float(mean[0] * tau), watched.loop * scale
        cycle = Cycle(period, float(se[0] * tau), low, low_se, high, high_se, "simulation", loop)
        y = np.append(self.aim.y[0], loop[np.argmax(loop[:, watched.lead])])
        # What is shown is the change of each lap's size against that size.
        sizes, axes = watched.sizes[:, :, 0], np.eye(len(y))
        u, g = binned((sizes[:-1] - sizes[:-1].mean()).ravel(), np.diff(sizes, axis=0).ravel(), work.settings.n_fit)
        section = CrossSection(u, g, y / work.scale, axes[1 + watched.lead], math.nan, component=1 + watched.lead)
        yield (fit := published(section, work.knobs, work.scale))
        work.remember(period=period)
        samples = laps.samples_wanted(self._series[len(self._series) // 2 :], mean[0])
        yield from work.adjust("tau", period / samples, "to suit this cycle")
        unknown = Spectrum(nan := np.full(1, np.nan), nan, nan, np.zeros((1, len(scale))), period)
        status, se = "ok" if size.suffices else "unconverged", np.append(0, high_se)
        return Estimate(work.clip(y), se, status, unknown, axes[0], math.inf, self._outcome, fit, cycle)


def go_round_once(work: Work) -> Steps[None]:
    """Simulate for one period at the last point, or at the Hopf point. A blow-up there raises its error."""
    p, activity, times = work.origin[0], "checking the last cycle", [knob(work.model, "tau", work.memory.period)]
    if work.model._has("lift"):
        yield from work.lift(activity, np.tile(work.origin, (2, 1)), times)
    else:
        yield from work.go_on(activity, p, (yield from _first_states(work, p)).states, times)


def _ends(lap: Floats, scale: Floats, vector: bool) -> Any:
    """Return the least and the greatest x of a row of `_Watched`, in the model's units."""
    ends = lap[1:].reshape(2, -1) * scale
    return ends if vector else ends[:, 0].tolist()


def _first_states(work: Work, p: float) -> Steps[Outcome]:
    """Go on from the last point's states, or lift on its cycle, or let the model make states."""
    count, activity = max(2 * work.knobs.M, 4), "making the first states"
    if work.model._has("lift"):
        assert work.settings.heading is not None
        away = 0 if work.nodes else 2 * work.settings.ds * flat(work.settings.heading, work.settings.components)
        return (yield from work.lift(activity, np.tile(np.append(p, (work.origin + away)[1:]), (count, 1)), [0]))
    if work.history:
        return (yield from work.go_on(activity, p, copies(work.history[0], count), [0]))
    return (yield from work.sampler.create(activity, p, count))


def _best(series: Floats) -> _Watched | None:
    """Count laps by the component that gives the most regular ones."""
    found = (watched for j in range(series.shape[2]) if (watched := _laps(series, j)))
    return min(found, key=lambda watched: round(watched.irregularity, 1), default=None)


def _laps(series: Floats, lead: int) -> _Watched | None:
    """Cut the paths wherever the component ``lead`` has risen from the lower of two levels to the upper."""
    bottom, top = np.quantile(series[:, :, lead], [_TAILS, 1 - _TAILS])
    if top - bottom < 1e3 * NEGLIGIBLE:
        return None
    low, high = bottom + np.array(_LEVELS) * (top - bottom)
    rows, loops = [], []
    for path in series.swapaxes(0, 1):
        outside = np.flatnonzero((path[:-2, lead] < low) | (path[:-2, lead] >= high))
        above = path[outside, lead] >= high
        if len(rises := outside[1:][above[1:] & ~above[:-1]]) <= _LEAST_LAPS:
            return None
        repeated = np.broadcast_to(path[:, np.newaxis], (len(path), len(rises), path.shape[1]))
        times = laps.crossing(repeated[:, :, lead] - high, rises - 1)
        ends = (repeated[:, 1:], times[:-1], times[1:])
        extremes = [sign * laps.peaks(sign * ends[0], *ends[1:]) for sign in (-1, 1)]
        rows.append(np.column_stack([np.diff(times), *extremes]))
        loops.append(laps.mean_loop(*ends))
    count = min(map(len, rows))
    return _Watched(np.stack([row[-count:] for row in rows], axis=1), np.mean(loops, axis=0), lead)
