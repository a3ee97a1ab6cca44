"""The period and envelope of a stable oscillation, from plain simulation at fixed p. Coordinates are scaled."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._ensembles.ensemble import Outcome, ancestors
from ..._estimation.geometry import NEGLIGIBLE
from ..._estimation.spectrum import SIGNIFICANT, Spectrum
from ..._results.events import Cycle, Steps
from ..._simulators.contract import flat
from ..._simulators.copying import offspring
from ..._simulators.model import Floats
from ..cloud import make_fit
from ..outcomes import Estimate, Miss
from ..work import Work
from . import laps

TOL = 5e-3  # of the scale, or of the oscillation if that is larger: laps differ far more than a steady state's means
NO_OSCILLATION = "there is no oscillation that can be told from noise"
_PERIODS, _ROUNDS = 8, 5  # in the first round, and how many rounds, each as long as all before it
_LEAST_LAPS = 3  # of every replica
_LEVELS = (0.3, 0.7)  # of the range, between which x must swing for a lap to count
_TAILS = 0.01  # of the samples at either end lie outside that range, so that a spike of 2% of a period counts
_IRREGULAR = 0.3  # the scatter of the laps' durations, over their mean, up to which there is a period to speak of
_RINGING = 0.2  # the scatter of their sizes; noise that rings a stable state gives 0.25 and more
_DOUBTFUL = 1.3  # times those limits may be chance in the first round
_STILL = 1e-3  # a relative drift of the size that counts as none


@dataclass(frozen=True)
class _Watched:
    """For each replica, the duration, the least x and the greatest x of each lap as rows; and their mean loop."""

    rows: list[Floats]
    loop: Floats
    lead: int

    @property
    def sizes(self) -> list[Floats]:
        """From trough to peak, in the component by which laps are counted."""
        return [np.diff(one[:, 1:].reshape(len(one), 2, -1)[:, :, self.lead], axis=1)[:, 0] for one in self.rows]

    @property
    def irregularity(self) -> float:
        """1 where the laps just pass for an oscillation."""
        durations, sizes = np.concatenate(self.rows)[:, 0], np.concatenate(self.sizes)
        return float(max(durations.std() / durations.mean() / _IRREGULAR, sizes.std() / sizes.mean() / _RINGING))

    @property
    def drifts(self) -> bool:
        changes = np.array([sizes[len(sizes) // 2 :].mean() - sizes[: len(sizes) // 2].mean() for sizes in self.sizes])
        chance = SIGNIFICANT * changes.std(ddof=1) / math.sqrt(len(changes))
        return bool(abs(changes.mean()) > chance + _STILL * np.concatenate(self.sizes).mean())

    def mean(self) -> tuple[Floats, Floats]:
        """Return the mean lap and its standard errors, which come from the spread between replicas."""
        counts, sums = np.array([len(one) for one in self.rows]), np.array([one.sum(axis=0) for one in self.rows])
        mean = sums.sum(axis=0) / counts.sum()
        return mean, (sums - np.outer(counts, mean)).std(axis=0, ddof=1) / counts.mean() / math.sqrt(len(counts))


def watch(work: Work, p: float) -> Steps[Estimate | Miss]:
    """Simulate at ``p`` until the laps of the last two thirds of the time no longer drift, and are known within tol."""
    work.listen(p)
    outcome, tau, scale = (yield from _first_states(work, p)), work.knobs.tau, work.scale[1:]
    series, watched, status = outcome.x / scale, None, "unconverged"
    for count in range(_ROUNDS):
        more = max(len(series), math.ceil(_PERIODS * max(work.memory.period / tau, 4)))
        outcome = yield from work.go_on("watching the oscillation", p, outcome.states, [tau] * more)
        series = np.concatenate([series, outcome.x / scale])
        if (watched := _best(series[len(series) // 3 :])) is None or watched.drifts:
            continue
        if watched.irregularity > (1 if count else _DOUBTFUL):
            break
        (mean, se), size = watched.mean(), np.ptp(watched.loop, axis=0) * (work.settings.tol is None)
        if np.all(se[1:].reshape(2, -1) <= work.tol(TOL) * np.maximum(1, size)) and watched.irregularity < 1:
            status = "ok"
            break
    if watched is None or watched.irregularity > 1:
        return Miss(NO_OSCILLATION)
    mean, se = watched.mean()
    (low, high), (low_se, high_se) = (_ends(part, scale, work.settings.vector) for part in (mean, se))
    cycle = Cycle(
        float(mean[0] * tau), float(se[0] * tau), low, low_se, high, high_se, "simulation", watched.loop * scale
    )
    y, errors = np.append(p, cycle.loop[np.argmax(cycle.loop[:, watched.lead])]), np.append(0, high_se)
    # The picture is the change of each lap's size against that size.
    u, g = (
        np.concatenate(part) * scale[watched.lead]
        for part in zip(*((s[:-1], np.diff(s)) for s in watched.sizes), strict=True)
    )
    groups = np.array_split(np.argsort(u), min(len(u), work.settings.n_fit))
    u, g = (np.array([part[group].mean() for group in groups]) for part in (u - u.mean(), g))
    yield (fit := make_fit(u, g, work.knobs, y, np.eye(len(y))[1 + watched.lead], math.nan))
    work.remember(period=cycle.period)
    yield from work.adjust("tau", cycle.period / laps.samples_wanted(series[-more:], mean[0]), "to suit this cycle")
    unknown = Spectrum(nan := np.full(1, np.nan), nan, nan, np.zeros((1, len(scale))), cycle.period)
    return Estimate(work.clip(y), errors, status, unknown, np.eye(len(y))[0], math.inf, fit, outcome, cycle)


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
        states = offspring(work.history[0], ancestors(count, len(work.history[0])))
        return (yield from work.go_on(activity, p, states, [0]))
    return (yield from work.ensembles.from_nothing(activity, p, count))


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
        copies = np.broadcast_to(path[:, np.newaxis], (len(path), len(rises), path.shape[1]))
        times = laps.crossing(copies[:, :, lead] - high, rises - 1)
        ends = (copies[:, 1:], times[:-1], times[1:])
        extremes = [sign * laps.peaks(sign * ends[0], *ends[1:]) for sign in (-1, 1)]
        rows.append(np.column_stack([np.diff(times), *extremes]))
        loops.append(laps.mean_loop(*ends))
    return _Watched(rows, np.mean(loops, axis=0), lead)
