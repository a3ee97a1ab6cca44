"""A cycle by shooting: clouds on a plane across the flow, whose replicas each come back to it after one lap.

Taking each to the plane keeps the drift of their phases out of the mean. Coordinates are scaled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._estimation import cross_section, laps
from ..._estimation.cross_section import CrossSection
from ..._estimation.geometry import across, error_ratio, length, orthogonal_basis, unit
from ..._estimation.jacobian import Jacobian
from ..._estimation.map_fit import MapFit, fit_map
from ..._estimation.newton import solve
from ..._estimation.return_map import Laps, Section, at_fixed_point, timing_noise
from ..._results.events import Cycle, Steps
from ..._sampling.designs import latin_hypercube
from ..._sampling.sampler import Outcome, has_hidden_variables
from ..._simulators.contract import knob
from ..._simulators.model import Floats
from ..corrector import USABLE_STEP, Problem, Resample, SampleSize, correct
from ..outcomes import Aim, Estimate, Miss
from ..work import Work

TOL = 1e-3  # half that of a steady state, since near its birth a cycle's size changes fast with p
DROWNED = "noise drowns the phase of the cycle"
_MOST_STARTS, _MOST_CLOUDS = 8, 8  # of a pool of laps, and of the largest clouds in one
_WINDOW, _WIDER = 1.3, 1.7  # periods for which a lap is awaited, and by how much longer if it is not over
_RETURNED = 0.95  # of the replicas must come back, or those that do are no fair sample
_NONLINEARITY = 0.25  # the nonlinearity of the return map up to which a quadratic describes it
_WIDTH = 8  # times the noise of a lap, which gives a multiplier to 0.03 from 64 replicas
_NARROWEST, _OF_RADIUS = 1 / 20, 0.3  # of a step, and of the cycle: the range of σ
_CLEAR, _MOST_JITTER = 0.12, 0.2  # radians of phase a lap: at which a branch may begin, and at which it is given up
_LARGEST_FIRST = 0.35  # radius; further from the Hopf point, its mode no longer tells where the cycle lies
_REACH = 4  # standard deviations of a cloud; a root at its edge is accepted, so Newton's method must converge there
_LEAST_GAIN = 0.5  # is assumed of the first lap, so that a correction of the lifting is at most doubled
_MOST_NUMBERS = 2e7  # in the paths of one cloud
_INTERPOLATION = 3e-5  # of the radius and the period: what a cubic through the samples misses, even without noise
_MOST_SHIFT = 2  # times tol or the error; the shift is only known to about this factor


@dataclass(frozen=True)
class _Shot:
    """One ensemble: the laps of those that came back, their mean loop, and what `laps` says of their sampling."""

    laps: Laps
    loop: Floats
    samples: float
    roughness: Floats
    outcome: Outcome

    @property
    def radius(self) -> float:
        return length(np.ptp(self.loop, axis=0)) / 8**0.5


def find_cycle(work: Work, aim: Aim) -> Steps[Estimate | Miss]:
    """Find the cycle near the prediction. The first is made larger until its phase stands clear of the noise."""
    if not work.memory.normal:
        yield from _orient(work, aim)
    while True:
        problem = ReturnMap(work, aim)
        found, jitter = (yield from correct(problem)), problem.jitter
        if work.nodes or jitter <= _CLEAR:
            return found if jitter <= _MOST_JITTER else Miss(DROWNED)
        if (step := aim.step * max(1.3, min(jitter / _CLEAR, 2))) > _LARGEST_FIRST:
            return Miss(DROWNED)
        aim = replace(aim, y=work.clip(work.origin + (aim.y - work.origin) * step / aim.step), step=step)


def _orient(work: Work, aim: Aim) -> Steps[None]:
    """Lay the plane through the Hopf point and the prediction, across the first quarter of a turn from there."""
    lifted = np.tile(aim.y, (work.replicas, 1))
    outcome = yield from work.lift(
        "finding the sense of rotation", lifted, [0, knob(work.model, "tau", work.memory.period / 4)]
    )
    moved = (outcome.x[1] - outcome.x[0]).mean(axis=0) / work.scale[1:]
    normal = unit(across(moved, unit(((aim.y - work.origin) / work.scale)[1:])))
    hidden = has_hidden_variables(outcome.states[0], len(normal)) and not work.model._lifts_exactly
    work.remember(normal=tuple((normal / work.scale[1:]).tolist()), laps=1 + hidden)


class ReturnMap(Problem):
    """The fixed point of the return map on a Poincaré section through the prediction. Its sample size counts laps.

    Attributes
    ----------
    jitter
        The radians by which noise moves the phase in one lap, as far as is known.
    """

    attempts = _MOST_STARTS

    def __init__(self, work: Work, aim: Aim) -> None:
        super().__init__(work, aim)
        self._section = Section(aim.y / work.scale, unit(np.array(work.memory.normal) * work.scale[1:]))
        self._normal = unit(aim.normal @ self._section.axes)
        self._basis, self._lift_at, self.jitter = orthogonal_basis(self._normal), np.zeros(len(self._normal)), 0.0
        self._shot: _Shot | None = None

    @property
    def reach(self) -> float:
        return 2 * max(self.aim.step, self.work.knobs.ds)

    def sample(self, centre: Floats) -> Steps[CrossSection | Miss]:
        self._pool: Laps | None = None
        return (yield from self._add_cloud(self._section.flat(centre / self.work.scale)))

    def extend(self, total: float) -> Steps[CrossSection | Miss]:
        work = self.work
        assert self._pool is not None
        wanted = (total - len(self._pool.w)) / work.settings.n_fit
        yield from work.adjust("M", min(max(wanted, work.knobs.M / 2), self._most_M), "to suit tol")
        work.listen(self._y[0])
        return (yield from self._add_cloud(self._root.z if self._clear else None))

    def _add_cloud(self, target: Floats | None) -> Steps[CrossSection | Miss]:
        """Add laps that begin about ``target`` on the section, or else where the last ones did, and solve again."""
        work, section, sigma = self.work, self._section, self.work.knobs.sigma
        self._aim_lifting(target)
        cloud = latin_hypercube(self._lift_at - sigma, self._lift_at + sigma, work.replicas, work.sampler.rng())
        if isinstance(shot := (yield from _shoot(work, section, cloud)), Miss):
            return shot
        self._shot, self._pool = shot, (pool := shot.laps.joined(self._pool))
        self._fit = fit = fit_map(pool.w, pool.after, sigma, float(pool.measures[:, 0].mean()))
        start = self._basis @ self._basis.T @ pool.w.mean(axis=0)
        self._root = root = solve(fit.surface, start, self._basis, reach=_REACH)[0]
        self._jacobian = jacobian = fit.jacobian(root.z)
        self._step_error, self._y = jacobian.step_error(self._basis), section.full(root.z) * work.scale
        self._se = np.sqrt(np.abs(np.diag(section.axes @ root.covariance @ section.axes.T)))
        self.jitter = min(2 * math.pi * timing_noise(pool), fit.noise.max() / shot.radius * _WIDTH / 2)
        change = shot.laps.after - shot.laps.w[:, 1:]
        line = cross_section.of_cloud(shot.laps.w, change, jacobian, root.z, self._normal, work.settings.n_fit)
        return replace(line, centre=section.full(line.centre), direction=section.axes @ line.direction)

    def _aim_lifting(self, target: Floats | None) -> None:
        """Move the place of the lifting so that the lap that counts begins at ``target``."""
        if target is not None and self._shot is not None and self.work.memory.laps > 1:
            self._lift_at = _lifting_for(target, self._jacobian, self._lift_at, self._shot.laps.w.mean(axis=0))
        elif target is not None:
            self._lift_at = target

    @property
    def _clear(self) -> bool:
        return self._step_error <= USABLE_STEP

    @property
    def _most_M(self) -> int:
        assert self._shot is not None
        return self.work.allowed("M", _MOST_NUMBERS / (self._shot.outcome.x[:, 0].size * self.work.settings.n_fit))

    def review(self, patient: bool) -> Steps[SampleSize | Resample | Miss]:
        work, shot, root, sigma, period = (
            self.work,
            self._shot,
            self._root,
            self.work.knobs.sigma,
            self.work.memory.period,
        )
        assert shot is not None and self._pool is not None
        if self.jitter > (_MOST_JITTER if work.nodes else _CLEAR):
            return Miss(DROWNED)
        wanted = _wanted_sigma(sigma, self._fit, self._jacobian, shot.radius, work.settings.ds)
        again = patient and wanted < sigma / 2 and (yield from work.adjust("sigma", wanted, "the return map is curved"))
        if patient and not again and shot.samples > 1.5 * period / work.knobs.tau:
            again = yield from work.adjust("tau", period / shot.samples, "the cycle has a sharp turn")
        if not again and wanted > 1.5 * sigma:
            yield from work.adjust("sigma", wanted, f"to suit a noise of {self._fit.noise.max():.2g}")
        error = length(self._se)
        outside = length(root.z - root.surface.nearest(root.z)) > error + sigma / 10 or np.any(
            self._y != work.clip(self._y)
        )
        # Where Newton's method has not converged, its first step shows the way, but is no root.
        if again or (self._clear and (outside or not root.converged)):
            return Resample(self._y, error) if self._clear else Resample()
        ratio = error_ratio(self._se, work.tol(TOL)) if self._clear else 2.0
        done = len(self._pool.w)
        return SampleSize(done, done * ratio**2, _MOST_CLOUDS * work.settings.n_fit * self._most_M)

    def conclude(self, size: SampleSize) -> Steps[Estimate | Miss]:
        work, pool = self.work, self._pool
        assert pool is not None
        if not self._clear:
            return Miss("the return map has no slope that can be told from noise")
        self._aim_lifting(self._root.z)
        starts = np.tile(self._lift_at, (max(work.replicas, len(pool.w) // 2), 1))
        if isinstance(last := (yield from _shoot(work, self._section, starts)), Miss):
            return last
        estimate = self._estimate(pool, last)
        assert estimate.cycle is not None
        before, period = work.nodes[-1].point.cycle if work.nodes else None, estimate.cycle.period
        work.remember(period=period * max(1.0, period / before.period if before else 1.0))
        M = max(work.knobs.M / 2, 1.5 * size.needed / work.settings.n_fit)
        yield from work.adjust("M", min(M, self._most_M), "to suit tol")
        sigma = _wanted_sigma(work.knobs.sigma, self._fit, self._jacobian, last.radius, work.settings.ds)
        for name, wanted in (("tau", period / last.samples), ("sigma", sigma)):
            if not 0.8 < wanted / getattr(work.knobs, name) < 1.2:
                yield from work.adjust(name, wanted, "to suit this cycle")
        return estimate

    def _estimate(self, pool: Laps, last: _Shot) -> Estimate:
        """Return the cycle in the model's units. Its x is moved along it to the plane through its middle."""
        work, aim, section, fit, jacobian = self.work, self.aim, self._section, self._fit, self._jacobian
        scale, y, tol = work.scale, section.full(self._root.z), work.tol(TOL)
        values, errors, jitter = at_fixed_point(pool, last.laps, self._root)
        se = np.hypot(self._se, _INTERPOLATION * last.radius * (np.arange(len(y)) > 0))
        # Noise across a circle of radius r makes it grow by its variance over 2r in a lap.
        push = min(fit.noise.max() / last.radius, 2 * math.pi * jitter) ** 2 * last.radius / 2
        shift = push * np.linalg.norm(jacobian.newton(self._basis), 2)
        errors = np.hypot(errors, _INTERPOLATION * np.append(values[0], np.full(len(values) - 1, last.radius)))
        status = "ok" if error_ratio(se, tol) <= 1 else "unconverged"
        status = "biased" if shift > _MOST_SHIFT * max(tol.min(), length(se)) else status
        loop = _from_the_middle(last.loop + y[1:] - last.loop[0], section.normal)
        y = np.append(aim.y[0] if aim.fixed_p else y[0] * scale[0], loop[0] * scale[1:])
        # Noise lifts each lap's own peak, and blurs that of the mean lap. The second is worse only for a spike.
        spiky = np.abs(np.diff(values[1:].reshape(2, 2, -1), axis=0)[0]) > last.roughness
        (low, high), (low_se, high_se) = (
            np.where(spiky, *part[1:].reshape(2, 2, -1)[::-1]) * scale[1:] for part in (values, errors)
        )
        cycle = Cycle(float(values[0]), float(errors[0]), low, low_se, high, high_se, "shooting", loop * scale[1:])
        spectrum = jacobian.spectrum.tilted(fit.nonlinearity)
        modes = spectrum.modes @ section.axes[1:, 1:].T
        spectrum = replace(spectrum, modes=modes, tau=cycle.period)
        tangent = section.axes @ jacobian.tangent[0] * scale
        return Estimate(work.clip(y), se * scale, status, spectrum, tangent, math.inf, last.outcome, cycle=cycle)


def _shoot(work: Work, section: Section, w: Floats) -> Steps[_Shot | Miss]:
    """Lift at the rows of ``w``, and follow each replica until it has come back to the plane as often as needed."""
    y, tau, origin = work.clip(section.full(w) * work.scale), work.knobs.tau, section.through[1:]
    for window in (_WINDOW, _WINDOW * _WIDER):
        count = math.ceil((work.memory.laps - 1 + window) * work.memory.period / tau) + 3
        outcome = yield from work.lift("following the cycle", y, [0] + [tau] * count)
        series, end = outcome.x / work.scale[1:], np.zeros(len(y))
        for _ in range(work.memory.laps):
            begin, end = end, laps.returns(series, origin, section.normal, end)
        if (back := np.isfinite(end)).mean() >= _RETURNED:
            break
    else:
        return Miss("the replicas do not come back")
    series, begin, end, p = series[:, back], begin[back], end[back], y[back, 0] / work.scale[0]
    first, after = (section.flat(np.column_stack([p, laps.at(series, time)])) for time in (begin, end))
    (low, own_low), (high, own_high) = (sign * laps.summits(sign * series, begin, end) for sign in (-1, 1))
    work.remember(period=float(np.median(end - begin)) * tau)
    samples = laps.samples_wanted(series, work.memory.period / tau)
    measures = np.column_stack([(end - begin) * tau, low, high, own_low, own_high])
    return _Shot(
        Laps(first, after[:, 1:], measures),
        laps.mean_loop(series, begin, end, 4 * laps.LOOP),
        samples,
        laps.roughness(series),
        outcome,
    )


def _wanted_sigma(sigma: float, fit: MapFit, jacobian: Jacobian, radius: float, ds: float) -> float:
    """Make the cloud wide against the noise, and narrow against the cycle and the curvature of the return map."""
    growth = max(1.0, jacobian.spectrum.modulus[0])
    wide = min(max(_WIDTH * fit.noise.max(), _NARROWEST * ds), _OF_RADIUS * radius) / growth
    return min(wide, max(sigma * _NONLINEARITY / (fit.nonlinearity or _NONLINEARITY / 2), sigma / 10))


def _lifting_for(target: Floats, jacobian: Jacobian, lifted: Floats, began: Floats) -> Floats:
    """Return where to lift so that the second lap begins at ``target``. From ``lifted`` it ``began`` elsewhere."""
    left, gains, right = np.linalg.svd(jacobian.of_map)
    wanted = (target - began)[1:] - jacobian.matrix[:, 0] * (target[0] - lifted[0])
    moved = lifted[1:] + right.T @ (left.T @ wanted / np.maximum(gains, _LEAST_GAIN))
    # Along a mode that one lap forgets, the target itself is the best place.
    return np.append(target[0], moved + right.T @ ((gains < _LEAST_GAIN / 2) * (right @ (target[1:] - moved))))


def _from_the_middle(loop: Floats, normal: Floats) -> Floats:
    """Return `laps.LOOP` rows of a ``loop``, from where it rises through its mean height; the nearest such place."""
    n, ring = len(loop), np.concatenate([loop] * 3)[:, np.newaxis]
    height = (ring - loop.mean(axis=0)) @ normal
    rising = np.flatnonzero((height[:-1, 0] < 0) & (height[1:, 0] >= 0))
    begin = laps.crossing(height, rising[[np.argmin(np.abs(rising - n))]])
    return laps.mean_loop(ring, begin, begin + n)
