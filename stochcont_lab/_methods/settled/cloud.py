"""One cloud of the settled method: heal, then measure G all round a point. Coordinates are scaled."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._estimation import cross_section
from ..._estimation.cross_section import CrossSection
from ..._estimation.geometry import ROUNDING, orthogonal_basis
from ..._estimation.jacobian import Jacobian
from ..._estimation.map_fit import MapFit, fit_map, room_for_replicates
from ..._estimation.newton import solve
from ..._estimation.regression import least_squares
from ..._estimation.significance import SIGNIFICANT
from ..._estimation.spectrum import Spectrum
from ..._estimation.surface import Surface
from ..._results.events import Steps
from ..._sampling.designs import latin_hypercube
from ..._sampling.sampler import Outcome, has_hidden_variables
from ..._simulators.model import Floats, States
from ..._support.arrays import Mask
from ..outcomes import Aim
from ..settings import Knobs
from ..work import Work
from .memory import SettledMemory

HEAL = 0.5  # of τ: hidden variables that are several times faster than x have relaxed by then
WIDEST = 0.15  # half-width beyond which a cloud no longer describes one place on the branch
VAGUE_MULTIPLIER = 0.15  # a standard error of μ with which τ cannot be chosen
COARSE = 0.25  # of σ: a lifting that misses by this much distorts the cloud
WEAK_HEALING = 0.3  # of a shift in the lifting survives healing: too little to place the cloud by
_LEAST_HEALING = 0.5  # is assumed to survive, so that a noisy gain at most doubles a correction
_FORGOTTEN = 0.6  # a μ below this, from lifting to the end, shows an attractor
_NO_GAIN, _LEAST_GAIN = 0.01, 0.3  # of G with p: below the first p has no effect, and the second caps the widening
_FIRST_WIDENING = 8  # in p, since the scale and the first step rest on the first cloud's slope in p


@dataclass(frozen=True)
class Cloud:
    """What a cloud says.

    Attributes
    ----------
    basis
        Columns that span the directions in which the point may be corrected.
    newton
        The matrix that turns G into such a correction.
    root, root_se
        Newton's estimate of the point.
    g, g_se
        G in the middle of the cloud.
    step_error
        The relative error of a Newton step.
    lifted, healed
        The middle of the cloud before and after healing.
    healing, healing_time
        ∂x/∂(p, x) of the map from a lifting to the healed state, and its duration: 0 without hidden variables.
    lifting_errors
        By how much lifting misses each component of the x asked for, as when it rounds to whole particles.
    shape
        Its half-width in each component of x, over σ.
    collapsed
        Whether the fit is on the lifted x, because healing left no spread. It then shows only that the ensemble
        has an attractor.
    low, high
        The corners of the box in which the model may be called.
    """

    map: MapFit
    jacobian: Jacobian
    basis: Floats
    newton: Floats
    root: Floats
    root_se: Floats
    g: Floats
    g_se: Floats
    step_error: float
    lifted: Floats
    healed: Floats
    healing: Floats
    healing_time: float
    lifting_errors: Floats
    shape: Floats
    collapsed: bool
    low: Floats
    high: Floats
    knobs: Knobs
    section: CrossSection
    outcome: Outcome

    @property
    def surface(self) -> Surface:
        return self.map.surface

    @property
    def n_fit(self) -> int:
        return len(self.section.u)

    @property
    def noise(self) -> float:
        return float(self.map.noise.max())

    @property
    def lifting_error(self) -> float:
        return float(self.lifting_errors.max())

    @property
    def unresolved(self) -> bool:
        """Whether lifting gave every replica the same value of some component, so that no slope in it can show."""
        return bool(np.any((np.ptp(self.outcome.x[0], axis=0) == 0) & (self.lifting_errors > 0)))

    def lifting_for(self, target: Floats, known: tuple[Floats, Floats] | None = None) -> Floats:
        """Return where to lift so as to heal to ``target``, from a ``known`` lifting and where it healed to."""
        if self.healing_time:
            lifted, healed = known or (self.lifted, self.healed)
            left, gains, right = np.linalg.svd(self.healing[:, 1:])
            wanted = target[1:] - healed[1:] - self.healing[:, 0] * (target[0] - lifted[0])
            target = np.append(target[0], lifted[1:] + right.T @ (left.T @ wanted / np.maximum(gains, _LEAST_HEALING)))
        return np.clip(target, self.low, self.high)


def measure(
    work: Work, aim: Aim, center: Floats, lift_at: Floats, newest: States | None, may_run_free: bool, stuck: Mask
) -> Steps[Cloud]:
    """Measure G about ``center`` with a cloud lifted about ``lift_at``, from the states ``newest`` if there are any.

    The components of x that are ``stuck`` on a limit are not corrected.
    """
    scale, knobs, low, high = work.scale, work.knobs, work.low / work.scale, work.high / work.scale
    if work.memory.heal < 0:
        sample = yield from work.lift("looking at a microstate", center[np.newaxis] * scale, [0])
        hidden = has_hidden_variables(sample.states[0], len(center) - 1) and not work.model._lifts_exactly
        work.remember(heal=HEAL if hidden else 0.0)
    time = math.ceil(work.memory.heal * knobs.tau) if work.model.integer_tau else work.memory.heal * knobs.tau
    half = half_widths(knobs.sigma, len(center), work.memory, first=not work.nodes)
    lifted, replicated = design(lift_at, half, (low, high), work.replicas, work.sampler.rng())
    outcome = yield from work.lift("measuring a cloud", lifted * scale, [0, time, knobs.tau], newest, controlled=True)
    x_lifted, x_healed, x_after = outcome.x / scale[1:]
    began, offsets = np.column_stack([lifted[:, 0], x_healed]), lifted - lifted.mean(axis=0)
    healing = least_squares(offsets, x_healed - x_healed.mean(axis=0), ROUNDING * np.sum(offsets**2, axis=0) + 1e-300)
    healed, lifting_errors = began.mean(axis=0), np.std(x_lifted - lifted[:, 1:], axis=0)

    control = outcome.known_noise / scale[1:]
    fit, collapsed = fit_map(began, x_after, knobs.sigma, knobs.tau, replicated, control), False
    if may_run_free and time and np.all(lifting_errors < COARSE * half[1:]):
        unhealed = fit_map(lifted, x_after, knobs.sigma, knobs.tau, replicated)
        if collapsed := has_collapsed(fit.jacobian(center).spectrum, unhealed.jacobian(center).spectrum):
            fit, began = unhealed, lifted
    basis, anchor = _movable_basis(aim.normal, stuck), fit.surface.nearest(center)
    jacobian, (root, first_step) = fit.jacobian(anchor), solve(fit.surface, center, basis)
    return Cloud(
        map=fit,
        jacobian=jacobian,
        basis=basis,
        newton=first_step.response,
        root=root.z,
        root_se=first_step.se,
        g=fit.surface.value(anchor[np.newaxis])[0],
        g_se=fit.surface.se(fit.surface.weights(anchor)[0]),
        step_error=jacobian.step_error(basis),
        lifted=lifted.mean(axis=0),
        healed=healed,
        healing=healing.coefficients.T,
        healing_time=time,
        lifting_errors=lifting_errors,
        shape=half[1:] / knobs.sigma,
        collapsed=collapsed,
        low=low,
        high=high,
        knobs=knobs,
        section=cross_section.of_cloud(
            began, x_after - began[:, 1:], jacobian, root.z, aim.normal, work.settings.n_fit
        ),
        outcome=outcome,
    )


def _movable_basis(normal: Floats, stuck: Mask) -> Floats:
    """Return columns that span what is orthogonal to ``normal``, and leave ``stuck`` components be if others remain."""
    loose = np.append(True, ~stuck | stuck.all())
    return np.eye(len(normal))[:, loose] @ orthogonal_basis(normal[loose])


def has_collapsed(healed: Spectrum, unhealed: Spectrum) -> bool:
    """Whether the replicas forgot their lifting while they healed, which leaves too little spread for a slope.

    The multipliers are those of the fit on the ``healed`` x, and of that on the x that was lifted.
    """
    forgotten = unhealed.modulus[0] + SIGNIFICANT * unhealed.se[0] < _FORGOTTEN
    return bool(healed.label == "undetermined" and healed.se[0] > VAGUE_MULTIPLIER and forgotten)


def design(
    middle: Floats, half: Floats, box: tuple[Floats, Floats], n: int, rng: np.random.Generator
) -> tuple[Floats, bool]:
    """Spread ``n`` replicas within ``half`` of ``middle``, inside the ``box``. Tell if each place is used twice."""
    replicated = room_for_replicates(n, len(middle))
    return latin_hypercube(np.clip(middle - half, *box), np.clip(middle + half, *box), n, rng, replicated), replicated


def half_widths(sigma: float, size: int, memory: SettledMemory, first: bool) -> Floats:
    """Return the half-widths of a cloud in ``(p, x_0, ...)``. That in p suits the effect of p."""
    gain = max(1.0, memory.p_gain / _FIRST_WIDENING) if first and memory.p_gain > 1 else memory.p_gain
    in_p = min(sigma / max(gain, _LEAST_GAIN), max(sigma, WIDEST)) if gain > _NO_GAIN else sigma
    return np.append(in_p, sigma * np.array(memory.shape or [1.0] * (size - 1)))
