"""Find the time scale of a simulator that nothing is known of, from its response to p."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._estimation.control import INFORMATION, WIDEST_DITHER, is_informative, open_loop, wanted_tau
from ..._estimation.local_model import LocalModel
from ..._estimation.timeseries import repeats, stands_still
from ..._results.events import Steps
from ..._simulators.model import Floats
from ..work import Work
from .measuring import probe
from .planning import calls_for_point
from .replicas import Replicas

_MOST_ROUNDS = 20  # of the search for the time scale
_FACTOR = 4  # by which τ or σ changes at most in one round
_MOST_BLIND = 3, 5  # rounds in which τ grows with no response in sight, and shrinks with no delay in sight
_TIPPED = 10  # standard deviations of x; a dither is widened only until it moves x by a few
_RARE = 0.3  # the share of intervals without a change of x, beyond which they are too short to count its events
_CLOSE_ENOUGH = 2  # the factor by which τ may be off at the start
_NO_DELAY = "a shorter interval shows no delay either"


def find_response(work: Work, replicas: Replicas, widest: float) -> Steps[tuple[LocalModel | None, bool]]:
    """Dither p with no feedback, and adapt τ and σ until the response of x shows and takes a few intervals.

    Only the response to p can give the time scale: noise in the reading looks like fast relaxation in x itself.
    Returns the local model, or None if x stands still; and whether widening σ, up to ``widest``, tipped the state.
    """
    search, narrowest, spread = Search(), work.knobs.sigma, np.full(work.settings.components, np.inf)
    for _ in range(_MOST_ROUNDS):
        work.listen(work.origin[0])
        replicas.follow_knobs()
        tau, sigma = work.knobs.tau, work.knobs.sigma
        # At a bound, half of a dither about the start would be cut off.
        margin = min(sigma * work.scale[0], (work.high - work.low)[0] / 2)
        p = np.clip(work.origin[0], work.low[0] + margin, work.high[0] - margin)
        replicas.target = np.append(p, work.origin[1:])
        # More calls cost more than a wider dither, until that is so wide that it might tip the state.
        wide = sigma >= min(widest, WIDEST_DITHER)
        model = yield from probe(work, replicas, calls_for_point(work.spending) if wide else 0, patient=sigma >= widest)
        x = replicas.history[:, :, 1:]
        if sigma <= narrowest:
            spread = np.where(np.ptp(x, axis=(0, 1)) > 0, x.std(axis=(0, 1)), np.inf)
        elif model is None or has_tipped(x - work.origin[1:], spread):
            return None, True
        if model is None or (stands_still(x).all() and sigma >= widest):
            return None, False
        rare = _RARE < repeats(x) < 1 and search.may_lengthen
        if model.information < INFORMATION and sigma < widest and not rare:
            factor = np.clip(math.sqrt(2 * INFORMATION / (model.information + 1)), _CLOSE_ENOUGH, _FACTOR)
            yield from work.adjust(
                "sigma", min(factor * sigma, widest if wide else WIDEST_DITHER, widest), "to see a response"
            )
            replicas.forget()
            continue
        direct, (search, wanted, reason) = search.direct, next_interval(search, model, rare)
        if search.direct and search.answered and not direct:
            work.remember(shortest=min(_FACTOR * tau, wanted / _CLOSE_ENOUGH))
        if not (yield from work.adjust("tau", wanted, reason)):
            if search.direct or not search.answered:
                break
            # τ can get no shorter, and the answer still comes at once.
            search = replace(search, direct=True)
            if not (yield from work.adjust("tau", search.answered or tau, _NO_DELAY)):
                break
    return model, False


def has_tipped(offsets: Floats, spread: Floats) -> bool:
    """Whether a replica ends far from the start, given its ``offsets`` from there and the first ``spread`` of x.

    A count is noisier at a shorter τ, so the usual change from one reading to the next may be the larger measure.
    """
    usual = np.maximum(spread, np.mean(np.abs(np.diff(offsets, axis=0)), axis=(0, 1)) / 2)
    return bool(np.any(np.abs(offsets[-len(offsets) // 4 :].mean(axis=0)) > _TIPPED * usual))


@dataclass(frozen=True)
class Search:
    """How far the search for the time scale has come.

    Attributes
    ----------
    longer, shorter
        How often τ has grown with no response in sight, and shrunk with no delay in sight.
    answered
        The longest τ at which the response came at once, if no delay has shown since.
    direct
        Whether a shorter τ has proved to be no use, as when the reading itself shows p.
    finished
        Whether there is no need to try a longer τ either.
    noise
        That of x at ``answered``.
    """

    longer: int = 0
    shorter: int = 0
    answered: float | None = None
    direct: bool = False
    finished: bool = False
    noise: float = 0.0

    @property
    def may_lengthen(self) -> bool:
        return self.longer < _MOST_BLIND[0] and not self.shorter


def next_interval(search: Search, model: LocalModel, rare: bool) -> tuple[Search, float, str]:
    """Return the τ to try after ``model``, with the reason; or its own if that will do.

    ``rare`` says that x often does not change at all within an interval.
    """
    tau, loop = model.tau, open_loop(model)
    (wanted, reason), noise = wanted_tau(model, loop), math.sqrt(np.trace(model.noise))
    if not is_informative(model) and search.answered and not search.direct and noise > _FACTOR * search.noise:
        # The response is drowning in the noise of a count, and the time scale may be any that was tried. Too long
        # a τ is mended at the first loss, whereas too short a one would hide the dynamics for good.
        return replace(search, direct=True, finished=True), search.answered / _CLOSE_ENOUGH, "to count more events"
    if not is_informative(model) and (rare or not model.responds.any() or not loop.is_immediate):
        if search.shorter:
            # The response has faded, so the time scale lies between this τ and the last.
            return (
                replace(search, answered=None, direct=True),
                tau * (1 if search.direct else _CLOSE_ENOUGH),
                "to see a response",
            )
        if search.may_lengthen:
            return replace(search, longer=search.longer + 1), tau * _FACTOR, "to see a response"
        if rare or search.direct or model.responds.any():
            return search, tau, reason
        # Nothing has shown at any τ, so the middle of those tried is the least wrong.
        return replace(search, direct=True), tau / _FACTOR ** (search.longer / 2), "no interval shows a response"
    if loop.is_immediate and not search.direct and not rare:
        if search.answered and search.shorter == _MOST_BLIND[1] + search.longer:
            return replace(search, direct=True), search.answered, _NO_DELAY
        search = replace(search, answered=search.answered or tau, shorter=search.shorter + 1)
        search = replace(search, noise=noise) if search.answered == tau else search
        return search, tau / _FACTOR, "x answers p within one interval"
    if loop.is_immediate and search.direct and search.answered and not search.finished:
        # What comes at once may be the reading alone, with the state still to follow.
        if tau < _FACTOR ** _MOST_BLIND[0] * search.answered:
            return search, tau * _FACTOR, "to look for a slower response"
        return replace(search, finished=True), search.answered * _FACTOR, "a longer interval shows no delay either"
    off = abs(math.log(wanted / tau)) > math.log(_CLOSE_ENOUGH)
    return replace(search, answered=None), float(np.clip(wanted, tau / _FACTOR, tau * _FACTOR)) if off else tau, reason
