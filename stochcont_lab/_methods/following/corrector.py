"""One point of a curve: measure G about the prediction, move until the data hold the root, and average."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..._ensembles.ensemble import Outcome
from ..._estimation.geometry import NEGLIGIBLE, length, unit
from ..._estimation.spectrum import CERTAIN, Spectrum
from ..._results.events import Fit, Steps, StopReason
from ..._simulators.model import Floats, States
from ..cloud import make_fit
from ..outcomes import Aim, Estimate, Miss
from ..work import Work
from .members import at, members, where
from .roots import Root, Test, bend, solve
from .sheet import SIDE, Sheet

_STEEP = 0.75  # the share of q in a step from which the point is found at fixed q, so that p alone has an error
_MOST_STARTS = 6, 24  # of a measurement, for one prediction and for the first; the last two keep their knobs
_INSIDE = 0.6  # of the data's half-width, within which the polynomial is nearly as sure as in the middle
_FIRST_REACH = 0.25  # from the special point, beyond which the family's bifurcation is another one
_SLACK = 1.6, 1.1  # the factors by which a knob must be off to be worth a new measurement, and a change for the next
_GROWTH = 1.3, 4.0  # of the data from one round to the next, since the error that says how far to go is rough
_LOOSEST = 5e-3  # across the curve: a few pixels, however roughly the run located its special point
_OF_STEP = 3  # errors of any kind in a step, so that the points keep their order
_ALONG, _DEARER = 4e-3, 4  # the error along the curve that is aimed at, for up to so many times what is cheap
_CLEAR = 0.25  # the vagueness of a root up to which its errors hold
_FAIR = 2.0  # times the default tol is not worth a flag
_HOPELESS = 4  # times the most data: if a sixteenth of the most says that so much is needed, a flag serves better
_BINS = 16  # of a fit's picture


class Gauge(ABC):
    """A way to measure G. Its data pile up until it is started anew.

    Attributes
    ----------
    fine, coarse
        The scaled errors across the curve that it aims at while that is cheap, and that it insists on.
    cheap, most
        The greatest `spent` for each.
    z, values
        The data that the last sheet was fitted to.
    """

    fine: float
    coarse: float
    cheap: float
    most: float
    z: Floats
    values: Floats
    states: States
    x: Floats

    def __init__(self, work: Work) -> None:
        self.work, self.family = work, members(work.model)

    @property
    @abstractmethod
    def spent(self) -> float:
        """How much data there is, in its own unit."""

    @property
    @abstractmethod
    def test(self) -> Test: ...

    @abstractmethod
    def start(self, centre: Floats) -> Steps[Sheet | Miss]:
        """Measure anew about the scaled ``centre``."""

    @abstractmethod
    def extend(self, total: float) -> Steps[Sheet | Miss]:
        """Add to the data, towards this ``total``."""

    @abstractmethod
    def retune(self, sheet: Sheet, root: Root, slack: float) -> Steps[bool]:
        """Adapt what is off by a factor ``slack``, and return whether anything was."""

    @abstractmethod
    def judge(self, sheet: Sheet, root: Root) -> Spectrum | Miss:
        """Return the multipliers with the critical ones set to zero, or say why the root is not what is followed."""

    def flaw(self, sheet: Sheet) -> bool:
        """Whether the polynomial may be too simple for these data."""
        return False

    def miss(self, reason: str) -> Miss:
        """Return the miss for a point that was not found."""
        return Miss(reason)

    def stop(self, name: str, reason: str, advice: str) -> Miss:
        """Return a miss that ends the leg as ``name``, unless a shorter step does better."""
        return Miss(reason, stop=StopReason(name, f"Near {where(self.work)}, {reason}. {advice}"))


def correct(work: Work, aim: Aim, gauge: Gauge) -> Steps[Estimate | Miss]:
    """Find the point near the prediction, with its standard errors."""
    scale, starts, rootless = work.scale, _MOST_STARTS[not work.nodes], 0
    box = np.array([work.settings.bounds, gauge.family.p_bounds]).T / scale[:SIDE]
    centre, reach = aim.y / scale, 2 * max(aim.step, work.knobs.ds / 2) if work.nodes else _FIRST_REACH
    for left in reversed(range(starts)):
        work.listen(work.clip(centre * scale)[0])
        centre = np.append(np.clip(centre[:SIDE], *box), centre[SIDE:])
        sheet, patient = (yield from gauge.start(centre)), left > 1
        while True:
            if isinstance(sheet, Miss):
                return sheet
            root, held = _root(sheet, gauge.test, aim, scale, box)
            yield (fit := _picture(work, gauge, sheet, root))
            # Past a cusp there is no root, and more data would only make sure of that.
            rootless += not root.found and root.outside[1] <= _INSIDE and gauge.spent >= gauge.cheap
            if rootless > 1 and aim.step > work.settings.ds / _OF_STEP:
                return gauge.miss("no such point lies near the prediction")
            needed, sound = _needed(work, gauge, root)
            done = needed <= gauge.spent
            if moves := root.outside[1] > _INSIDE or (done and not (root.found and root.outside[0] <= 1)):
                centre = sheet.centre + (way := root.z - sheet.centre) * min(1, reach / 2 / (length(way) or 1))
                if length(centre - aim.y / scale) > reach + CERTAIN * min(length(root.se), reach / CERTAIN):
                    return gauge.miss("no such point lies near the prediction")
            if (patient and (yield from gauge.retune(sheet, root, _SLACK[0]))) or moves:
                break
            if done and root.vagueness > _FAIR * _CLEAR:
                return gauge.miss("noise hides the point")
            if done:
                return (yield from _conclude(work, aim, gauge, sheet, (root, held), fit, sound))
            knobs = work.knobs
            work.listen(work.clip(centre * scale)[0])
            if work.knobs != knobs:
                break
            sheet = yield from gauge.extend(gauge.spent * float(np.clip(1.1 * needed / gauge.spent, *_GROWTH)))
    return gauge.miss("the measurements did not close in on a point")


def _root(sheet: Sheet, test: Test, aim: Aim, scale: Floats, box: Floats) -> tuple[Root, dict[int, float]]:
    """Solve on the plane of the prediction, or on a bound that is in the way. Say too which coordinate was held."""
    axes, through = np.eye(len(scale)), aim.y / scale
    held = {0: through[0]} if abs(aim.normal[0]) > _STEEP else {}
    root = solve(sheet, test, through, axes[0] if held else aim.normal)
    for j in range(SIDE) if aim.tangent is not None else ():
        if (edge := float(np.clip(root.z[j], *box[:, j]))) != root.z[j] and j not in held:
            root, held = solve(sheet, test, edge * axes[j], axes[j]), {j: edge}
    return root, held


def _needed(work: Work, gauge: Gauge, root: Root) -> tuple[float, bool]:
    """Return the amount of data to go on to, and whether the error is good enough already."""
    across, errors = root.across(root.chance), np.sqrt(np.abs(np.diag(root.chance)))
    planar, whole = length(errors[:SIDE]), length(errors)
    coarse = min(max(gauge.coarse, gauge.family.source.error), max(gauge.coarse, _LOOSEST))
    ratio = max(across / float(work.tol(coarse)[0]), whole / max(_OF_STEP * coarse, work.settings.ds / _OF_STEP))
    # Where it is x that changes, the error along the curve places a cusp.
    along = planar / _ALONG * (length(root.tangent[:SIDE]) < _STEEP and gauge.family.source.kind == "fold")
    wishes = (across / gauge.fine, gauge.cheap), (along, _DEARER * gauge.cheap)
    wanted = max(min(gauge.spent * excess**2, most) for excess, most in wishes)
    by_hand = work.settings.tol is not None
    needed = max(wanted * (not by_hand), gauge.spent * max(ratio, root.vagueness / _CLEAR) ** 2)
    hopeless = needed > _HOPELESS * gauge.most and _HOPELESS**2 * gauge.spent > gauge.most
    sound = ratio <= (1 if by_hand else _FAIR) and root.vagueness <= _CLEAR
    return gauge.spent if hopeless else min(needed, gauge.most), sound


def _conclude(
    work: Work, aim: Aim, gauge: Gauge, sheet: Sheet, found: tuple[Root, dict[int, float]], fit: Fit, sound: bool
) -> Steps[Estimate | Miss]:
    (root, held), scale, (low, high) = found, work.scale, gauge.family.p_bounds
    if isinstance(spectrum := gauge.judge(sheet, root), Miss):
        return spectrum
    y, se = root.z * scale, root.se * scale
    for j, value in held.items():  # exactly, whatever scaling has rounded
        landmarks = (aim.y[0], *work.settings.bounds) if j == 0 else (low, high)
        y[j], se[j] = min(landmarks, key=lambda mark: abs(mark - value * scale[j])), 0.0
    inside = np.append(work.clip(y)[0], at(work, sheet.centre * scale).clip(y[1:]))
    if np.any(np.abs(y - inside) > CERTAIN * se + NEGLIGIBLE * scale):
        return gauge.stop("limit", "the point leaves the range in which the model may be called", "It ends there.")
    doubtful = root.across(root.doubt) > _FAIR * max(float(work.tol(gauge.coarse)[0]), root.across(root.chance))
    status = "biased" if doubtful or gauge.flaw(sheet) else "ok" if sound else "unconverged"
    work.remember(on_edge=1 in held, tangent_se=min(root.tangent_se, math.pi))
    if gauge.family.source.kind == "fold":
        vector, error = bend(sheet, root.z)
        work.remember(bend=tuple(vector.tolist()), bend_se=error)
    outcome = Outcome(np.column_stack([np.full(len(gauge.x), y[1]), gauge.x])[np.newaxis], gauge.states)
    yield from gauge.retune(sheet, root, _SLACK[1])
    return Estimate(inside, se, status, spectrum, root.tangent * scale, root.tangent_se, fit, outcome)


def _picture(work: Work, gauge: Gauge, sheet: Sheet, root: Root) -> Fit:
    """Return G along the critical mode, with each datum slid onto that line. At a fold it touches zero."""
    direction, scale = unit(sheet.frame[:, SIDE]), work.scale
    middle = root.z if root.found else sheet.centre
    z, values = gauge.z[-(_BINS**2) :], gauge.values[-(_BINS**2) :]
    u = (z - middle) @ direction
    g = sheet.value(middle + np.outer(u, direction)) + values - z @ sheet.outputs.T - sheet.value(z)
    component = sheet.outputs @ direction
    g = g @ unit(component) if length(component) > NEGLIGIBLE else g[:, 0]
    groups = np.array_split(np.argsort(u, kind="stable"), min(_BINS, len(u)))
    u, g = (np.array([part[group].mean() for group in groups]) * scale[SIDE] for part in (u, g))
    return make_fit(u, g, work.knobs, middle * scale, direction * scale / scale[SIDE], 1.0)


def without(spectrum: Spectrum, critical: list[int]) -> Spectrum:
    """Set the ``critical`` multipliers to zero, so that the label tells of the other modes."""
    gone = np.isin(np.arange(len(spectrum.modulus)), critical)
    order = np.argsort(gone, kind="stable")
    modulus, se = np.where(gone, 0.0, spectrum.modulus), np.where(gone, NEGLIGIBLE, spectrum.se)
    return replace(
        spectrum, modulus=modulus[order], se=se[order], angle=spectrum.angle[order], modes=spectrum.modes[order]
    )
