"""The corrector. Steady states, folds, Hopf points and cycles are all problems that are handed to it.

It is Newton's method for noisy equations: sample about a centre, and solve a fitted model of the samples. If the root
lies where the model is not to be trusted, move the centre there. If not, add samples until its error is small enough.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from .._estimation.cross_section import CrossSection
from .._estimation.geometry import length, towards
from .._estimation.significance import SIGNIFICANT_IN_A_RUN
from .._estimation.timeseries import next_sample_size
from .._results.events import Fit, Steps
from .._simulators.model import Floats
from .fits import published
from .outcomes import Aim, Estimate, Miss
from .trail import Trail
from .work import Work

USABLE_STEP = 0.4  # the relative error of Newton's step, up to which it still converges
LONGEST_MOVE = 0.25  # of a centre, scaled; beyond it, a local model says little
_LAST_ATTEMPTS = 2  # keep their knobs, so that a search can end
_STUCK = 1e-3  # of a move: what the bounds and limits leave of it counts as nothing


@dataclass(frozen=True)
class Resample:
    """The samples so far are to be dropped. New ones are wanted about the same centre, or nearer to a ``root``.

    That is in the model's units, and ``error`` is the scaled distance by which noise may have moved it.
    """

    root: Floats | None = None
    error: float = 0.0


@dataclass(frozen=True)
class SampleSize:
    """How much has been sampled, how much the wanted errors would take, and the most that may be afforded.

    The unit is the problem's own, such as replicas or rounds. If more than ``futile`` is needed, a flag serves better
    than a wait. ``least_step`` is as in `next_sample_size`.
    """

    done: float
    needed: float
    most: float
    drifting: bool = False
    futile: float = math.inf
    least_step: float = 0.3

    @property
    def next(self) -> float:
        """The size to go on to, which is ``done`` if there is none."""
        return (
            self.done
            if self.needed > self.futile
            else next_sample_size(self.done, self.needed, self.most, self.drifting, self.least_step)
        )

    @property
    def suffices(self) -> bool:
        return self.needed <= self.done and not self.drifting


class Problem(ABC):
    """Equations for one point near the prediction ``aim``, with a way to sample them.

    Attributes
    ----------
    attempts
        How often it may be sampled anew.
    """

    attempts: int

    def __init__(self, work: Work, aim: Aim) -> None:
        self.work, self.aim = work, aim

    @abstractmethod
    def sample(self, centre: Floats) -> Steps[CrossSection | Miss | None]:
        """Drop all samples, take new ones about ``centre`` and fit them. Return what there is to show of the fit."""

    @abstractmethod
    def extend(self, total: float) -> Steps[CrossSection | Miss | None]:
        """Add to the samples until there are about ``total``, and fit them again."""

    @abstractmethod
    def review(self, patient: bool) -> Steps[SampleSize | Resample | Miss]:
        """Judge the fit. If ``patient``, a knob that is well off may be adapted, which calls for new samples."""

    @abstractmethod
    def conclude(self, size: SampleSize) -> Steps[Estimate | Resample | Miss]:
        """Return the point, now that no more samples are to be had, and adapt the knobs for the next."""

    @property
    def reach(self) -> float:
        """The scaled distance from the prediction within which the root is looked for: two steps."""
        aim = self.aim
        return math.inf if aim.tangent is None else 2 * max(aim.step, self.work.knobs.ds / 2) * aim.freedom

    def miss(self, reason: str) -> Miss:
        """Return the miss for a search that has failed."""
        return Miss(reason)


def correct(problem: Problem) -> Steps[Estimate | Miss]:
    """Find the point near the problem's prediction, with its standard errors."""
    work, centre, fit = problem.work, problem.aim.y, None
    for left in reversed(range(problem.attempts)):
        work.listen(centre[0])
        sampled = yield from problem.sample(centre)
        while not isinstance(sampled, Miss):
            if sampled is not None:
                yield (fit := published(sampled, work.knobs, work.scale))
            if not isinstance(size := (yield from problem.review(left >= _LAST_ATTEMPTS)), SampleSize):
                found: Estimate | Resample | Miss = size
                break
            if size.next <= size.done:
                found = yield from problem.conclude(size)
                break
            sampled = yield from problem.extend(size.next)
        else:
            return sampled
        if not isinstance(found, Resample):
            return _with_fit(found, fit)
        if found.root is not None:
            if length((found.root - problem.aim.y) / work.scale) > problem.reach + SIGNIFICANT_IN_A_RUN * found.error:
                return problem.miss("the root lies too far from the prediction")
            if (moved := moved_centre(work.trail, centre, found.root, problem.aim.step)) is None:
                return Miss("the root lies outside the bounds of p or the limits of x", beyond=found.root)
            centre = moved
    return problem.miss("the samples did not close in on a root")


def moved_centre(trail: Trail, centre: Floats, root: Floats, step: float) -> Floats | None:
    """Move ``centre`` towards ``root`` within the trust region. Return None if bounds and limits hold it fast."""
    move = towards(0 * centre, (root - centre) / trail.scale, max(LONGEST_MOVE, step))
    moved = trail.clip(centre + move * trail.scale)
    return None if length((moved - centre) / trail.scale) < _STUCK * length(move) else moved


def _with_fit(found: Estimate | Miss, fit: Fit | None) -> Estimate | Miss:
    if isinstance(found, Estimate):
        return replace(found, fit=found.fit or fit)
    return replace(found, blind=found.blind and replace(found.blind, fit=fit))
