"""One point of a curve in two parameters, as a problem for the corrector."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ..._estimation import cross_section
from ..._estimation.cross_section import CrossSection
from ..._estimation.curve_points import SIDE, CurveRoot, bend, curve_root
from ..._estimation.geometry import NEGLIGIBLE, length, towards
from ..._estimation.newton import TestFunction
from ..._estimation.significance import SIGNIFICANT_IN_A_RUN
from ..._estimation.spectrum import Spectrum
from ..._estimation.surface import Surface
from ..._results.events import Steps, StopReason
from ..._sampling.sampler import Outcome
from ..._simulators.model import Floats, States
from ..corrector import Problem, Resample, SampleSize
from ..outcomes import Aim, Estimate, Miss
from ..work import Work
from .family import family_of, member_work, where

_STEEP = 0.75  # the share of q in a step from which the point is found at fixed q, so that p alone has an error
_MOST_STARTS = 6, 24  # of a measurement, for one prediction and for the first; the last two keep their knobs
_INSIDE = 0.6  # of the data's half-width, within which the polynomial is nearly as sure as in the middle
_FIRST_REACH = 0.25  # from the special point, beyond which the family's bifurcation is another one
_SLACK = 1.6, 1.1  # the factors by which a knob must be off to be worth a new measurement, and a change for the next
_LOOSEST = 5e-3  # across the curve: a few pixels, however roughly the run located its special point
_OF_STEP = 3  # errors of any kind in a step, so that the points keep their order
_ALONG, _DEARER = 4e-3, 4  # the error along the curve that is aimed at, for up to so many times what is cheap
_CLEAR = 0.25  # the step_error of a root up to which its errors hold
_FAIR = 2.0  # times the default tol is not worth a flag
_HOPELESS = 4  # times the most data: if a sixteenth of the most says that so much is needed, a flag serves better


class Bifurcation(Problem):
    """G = 0 together with a test function of ∂G/∂x, solved on a response surface. A subclass samples G.

    Attributes
    ----------
    fine, coarse
        The scaled errors across the curve that it aims at while that is cheap, and that it insists on.
    cheap, most
        The greatest `spent` for each.
    z, values
        The data that the last surface was fitted to.
    """

    fine: float
    coarse: float
    cheap: float
    most: float
    z: Floats
    values: Floats
    states: States
    x: Floats

    def __init__(self, work: Work, aim: Aim) -> None:
        super().__init__(work, aim)
        self.family, self.attempts, self._rootless = family_of(work.model), _MOST_STARTS[not work.nodes], 0
        self._box = np.array([work.settings.bounds, self.family.p_bounds]).T / work.scale[:SIDE]

    @property
    @abstractmethod
    def spent(self) -> float:
        """How much data there is, in its own unit."""

    @property
    @abstractmethod
    def test(self) -> TestFunction: ...

    @abstractmethod
    def start(self, centre: Floats) -> Steps[Surface | Miss]:
        """Measure anew about the scaled ``centre``."""

    @abstractmethod
    def add(self, total: float) -> Steps[Surface | Miss]:
        """Add to the data, towards this ``total``."""

    @abstractmethod
    def retune(self, surface: Surface, root: CurveRoot, slack: float) -> Steps[bool]:
        """Adapt what is off by a factor ``slack``, and return whether anything was."""

    @abstractmethod
    def judge(self, surface: Surface, root: CurveRoot) -> Spectrum | Miss:
        """Return the multipliers with the critical ones set to zero, or say why the root is not what is followed."""

    @abstractmethod
    def flaw(self, surface: Surface) -> bool:
        """Whether the polynomial may be too simple for these data."""

    def stop(self, name: str, reason: str, advice: str) -> Miss:
        """Return a miss that ends this side of the curve as ``name``, unless a shorter step does better."""
        return Miss(
            reason, stop=StopReason(name, f"Near {where(self.work.model, self.work.origin)}, {reason}. {advice}")
        )

    @property
    def reach(self) -> float:
        return super().reach if self.work.nodes else _FIRST_REACH

    def sample(self, centre: Floats) -> Steps[CrossSection | Miss]:
        centre = centre / self.work.scale
        return self._solved((yield from self.start(np.append(np.clip(centre[:SIDE], *self._box), centre[SIDE:]))))

    def extend(self, total: float) -> Steps[CrossSection | Miss]:
        return self._solved((yield from self.add(total)))

    def _solved(self, surface: Surface | Miss) -> CrossSection | Miss:
        if isinstance(surface, Miss):
            return surface
        self._surface, (root, self._held) = surface, _root(surface, self.test, self.aim, self.work.scale, self._box)
        self._root = root
        return cross_section.of_surface(surface, self.z, self.values, root.z if root.found else surface.centre, SIDE)

    def review(self, patient: bool) -> Steps[SampleSize | Resample | Miss]:
        work, surface, root = self.work, self._surface, self._root
        # Past a cusp there is no root, and more data would only make sure of that.
        self._rootless += not root.found and root.outside[1] <= _INSIDE and self.spent >= self.cheap
        if self._rootless > 1 and self.aim.step > work.settings.ds / _OF_STEP:
            return self.miss("no such point lies near the prediction")
        size, again = self._size(), Resample()
        done = size.next <= size.done
        if root.outside[1] > _INSIDE or (done and not (root.found and root.outside[0] <= 1)):
            # Beyond the data, the polynomial gives only a direction.
            goal = towards(surface.centre, root.z, self.reach / 2) * work.scale
            again = Resample(goal, min(length(root.se), self.reach / SIGNIFICANT_IN_A_RUN))
        if (patient and (yield from self.retune(surface, root, _SLACK[0]))) or again.root is not None:
            return again
        if done:
            return self.miss("noise hides the point") if root.step_error > _FAIR * _CLEAR else size
        knobs = work.knobs
        work.listen(work.clip(surface.centre * work.scale)[0])
        return size if work.knobs == knobs else again

    @property
    def _error_ratio(self) -> float:
        """The root's error over that which is insisted on, across the curve or in any direction."""
        work, root = self.work, self._root
        coarse = min(max(self.coarse, self.family.source.error), max(self.coarse, _LOOSEST))
        whole = math.sqrt(abs(np.trace(root.chance))) / max(_OF_STEP * coarse, work.settings.ds / _OF_STEP)
        return max(root.across(root.chance) / float(work.tol(coarse)[0]), whole)

    def _size(self) -> SampleSize:
        root, spent = self._root, self.spent
        # Where it is x that changes, the error along the curve places a cusp.
        along = math.sqrt(abs(np.trace(root.chance[:SIDE, :SIDE]))) / _ALONG
        along *= length(root.tangent[:SIDE]) < _STEEP and self.family.source.kind == "fold"
        wishes = (root.across(root.chance) / self.fine, self.cheap), (along, _DEARER * self.cheap)
        wanted = max(min(spent * excess**2, most) for excess, most in wishes) * (self.work.settings.tol is None)
        needed = max(wanted, spent * max(self._error_ratio, root.step_error / _CLEAR) ** 2)
        futile = _HOPELESS * self.most if _HOPELESS**2 * spent > self.most else math.inf
        return SampleSize(spent, needed, self.most, futile=futile)

    def conclude(self, size: SampleSize) -> Steps[Estimate | Miss]:
        work, surface, root, scale = self.work, self._surface, self._root, self.work.scale
        if isinstance(spectrum := self.judge(surface, root), Miss):
            return spectrum
        y, se = root.z * scale, root.se * scale
        for j, value in self._held.items():  # exactly, whatever scaling has rounded
            marks = (self.aim.y[0], *work.settings.bounds) if j == 0 else self.family.p_bounds
            y[j], se[j] = min(marks, key=lambda mark: abs(mark - value * scale[j])), 0.0
        inside = np.append(work.clip(y)[0], member_work(work, surface.centre * scale).clip(y[1:]))
        if np.any(np.abs(y - inside) > SIGNIFICANT_IN_A_RUN * se + NEGLIGIBLE * scale):
            return self.stop("limit", "the point leaves the range in which the model may be called", "It ends there.")
        biased = root.across(root.bias) > _FAIR * max(float(work.tol(self.coarse)[0]), root.across(root.chance))
        sound = self._error_ratio <= (_FAIR if work.settings.tol is None else 1) and root.step_error <= _CLEAR
        status = "biased" if biased or self.flaw(surface) else "ok" if sound else "unconverged"
        work.remember(on_edge=1 in self._held, tangent_se=min(root.tangent_se, math.pi))
        if self.family.source.kind == "fold":
            vector, error = bend(surface, root.z)
            work.remember(bend=tuple(vector.tolist()), bend_se=error)
        outcome = Outcome(np.column_stack([np.full(len(self.x), y[1]), self.x])[np.newaxis], self.states)
        yield from self.retune(surface, root, _SLACK[1])
        return Estimate(inside, se, status, spectrum, root.tangent * scale, root.tangent_se, outcome)


def _root(
    surface: Surface, test: TestFunction, aim: Aim, scale: Floats, box: Floats
) -> tuple[CurveRoot, dict[int, float]]:
    """Solve on the plane of the prediction, or on a bound that is in the way. Say too which coordinate was held."""
    axes, through = np.eye(len(scale)), aim.y / scale
    held = {0: through[0]} if abs(aim.normal[0]) > _STEEP else {}
    root = curve_root(surface, test, through, axes[0] if held else aim.normal)
    for j in range(SIDE) if aim.tangent is not None else ():
        if (edge := float(np.clip(root.z[j], *box[:, j]))) != root.z[j] and j not in held:
            root, held = curve_root(surface, test, edge * axes[j], axes[j]), {j: edge}
    return root, held


def without(spectrum: Spectrum, critical: list[int]) -> Spectrum:
    """Set the ``critical`` multipliers to zero, so that the label tells of the other modes."""
    gone = np.isin(np.arange(len(spectrum.modulus)), critical)
    order = np.argsort(gone, kind="stable")
    modulus, se = np.where(gone, 0.0, spectrum.modulus), np.where(gone, NEGLIGIBLE, spectrum.se)
    return replace(
        spectrum, modulus=modulus[order], se=se[order], angle=spectrum.angle[order], modes=spectrum.modes[order]
    )
