"""The corrector for a cycle: clouds on a plane across the flow, whose replicas each come back to it after one lap.

Taking each to the plane keeps the drift of their phases out of the mean. Coordinates are scaled.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._ensembles.ensemble import Outcome
from ..._estimation.geometry import across, length, orthogonal_basis, unit
from ..._estimation.spectrum import CERTAIN
from ..._results.events import Cycle, Fit, Steps
from ..._simulators.contract import knob
from ..._simulators.model import Floats
from ..cloud import make_fit
from ..outcomes import Aim, Estimate, Miss
from ..settled.averages import error_ratio
from ..settled.cloud import design, has_hidden_variables, projected, telling_direction
from ..settled.roots import USABLE_STEP
from ..work import Work
from . import laps
from .section import Laps, Root, Section, measured

TOL = 1e-3  # half that of a steady state, since near its birth a cycle's size changes fast with p
DROWNED = "noise drowns the phase of the cycle"
_MOST_CLOUDS = 10
_WINDOW, _WIDER = 1.3, 1.7  # periods for which a lap is awaited, and by how much longer if it is not over
_RETURNED = 0.95  # of the replicas must come back, or those that do are no fair sample
_BENT = 0.25  # the nonlinearity of the return map up to which a quadratic describes it
_WIDTH = 8  # times the noise of a lap, which gives a multiplier to 0.03 from 64 replicas
_NARROWEST, _OF_RADIUS = 1 / 20, 0.3  # of a step, and of the cycle: the range of σ
_CLEAR, _MOST_JITTER = 0.12, 0.2  # radians of phase a lap: at which a branch may begin, and at which it is given up
_LARGEST_FIRST = 0.35  # radius; further from the Hopf point, its mode no longer tells where the cycle lies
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


def correct(work: Work, aim: Aim) -> Steps[Estimate | Miss]:
    """Find the cycle near the prediction. The first is made larger until its phase stands clear of the noise."""
    if not work.memory.normal:
        yield from _orient(work, aim)
    while True:
        found, jitter = yield from _solve(work, aim)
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
    hidden = has_hidden_variables(outcome.states[0], len(normal))
    work.remember(normal=tuple((normal / work.scale[1:]).tolist()), laps=1 + hidden)


def _solve(work: Work, aim: Aim) -> Steps[tuple[Estimate | Miss, float]]:
    """Pool clouds until they give the root within tol. Return too the radians by which noise moves a lap's phase."""
    section = Section(aim.y / work.scale, unit(np.array(work.memory.normal) * work.scale[1:]))
    normal = unit(aim.normal @ section.axes)
    basis, lift_at, pool, rooted = orthogonal_basis(normal), np.zeros(len(normal)), None, None
    for _ in range(_MOST_CLOUDS):
        work.listen(section.full(lift_at)[0] * work.scale[0])
        sigma, count = work.knobs.sigma, work.replicas
        cloud = design(lift_at - sigma, lift_at + sigma, count, work.ensembles.rng())[0]
        if isinstance(shot := (yield from _shoot(work, section, cloud)), Miss):
            return shot, 0.0
        pool = shot.laps.joined(pool)
        root = Root.of(pool, basis, sigma)
        yield (fit := _picture(work, section, shot.laps, root, normal))
        if (jitter := _jitter(root, shot, pool)) > (_MOST_JITTER if work.nodes else _CLEAR):
            return Miss(DROWNED), jitter
        wanted = _wanted_sigma(sigma, root, shot.radius, work.settings.ds)
        finer = shot.samples > 1.5 * work.memory.period / work.knobs.tau
        if (wanted < sigma / 2 and (yield from work.adjust("sigma", wanted, "the return map is curved"))) or (
            finer and (yield from work.adjust("tau", work.memory.period / shot.samples, "the cycle has a sharp turn"))
        ):
            pool = None
        elif wanted > 1.5 * sigma:
            yield from work.adjust("sigma", wanted, f"to suit a noise of {root.noise:.2g}")
        if root.step_error > USABLE_STEP:
            yield from _more_replicas(work, 4, shot, "the slope of the return map was uncertain")
            continue
        se = np.linalg.norm(section.axes @ root.errors, axis=1)
        if length(root.w) > 2 * max(aim.step, work.knobs.ds) + CERTAIN * length(se):
            return Miss("the cycle lies too far from the prediction"), 0.0
        if np.any((y := section.full(root.w) * work.scale) != work.clip(y)):
            return Miss("the cycle lies outside the bounds of p or the limits of x", beyond=y), 0.0
        lift_at = _lifting_for(root, lift_at, shot.laps, work.memory.laps)
        if length(root.w - root.surface.nearest(root.w)) > length(se) + sigma / 10:
            pool = None
        elif pool is not None:
            rooted, ratio = (root, pool, fit), error_ratio(se, work.tol(TOL))
            yield from _more_replicas(work, max(0.5, 2 * ratio**2 * len(pool.w) / count), shot, "to suit tol")
            if ratio <= 1:
                break
    if rooted is None:
        return Miss("the clouds did not close in on a cycle"), 0.0
    last = yield from _shoot(work, section, np.tile(lift_at, (max(work.replicas, len(rooted[1].w) // 2), 1)))
    if isinstance(last, Miss):
        return last, 0.0
    estimate = _estimate(work, aim, section, *rooted, last, basis)
    yield from _prepare_next(work, rooted[0], last, estimate)
    return estimate, jitter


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


def _jitter(root: Root, shot: _Shot, pool: Laps) -> float:
    """Return the angle by which noise moves a replica in one lap, by its timing or by its distance from the rest."""
    design_matrix, duration = np.column_stack([np.ones(len(pool.w)), pool.w]), pool.measures[:, 0]
    timing = np.std(duration - design_matrix @ np.linalg.lstsq(design_matrix, duration)[0]) / duration.mean()
    return min(2 * math.pi * float(timing), root.noise / shot.radius * _WIDTH / 2)


def _wanted_sigma(sigma: float, root: Root, radius: float, ds: float) -> float:
    """Make the cloud wide against the noise, and narrow against the cycle and the curvature of the return map."""
    growth = max(1.0, root.jacobian.spectrum.modulus[0])
    wide = min(max(_WIDTH * root.noise, _NARROWEST * ds), _OF_RADIUS * radius) / growth
    return min(wide, max(sigma * _BENT / (root.surface.nonlinearity or _BENT / 2), sigma / 10))


def _more_replicas(work: Work, factor: float, shot: _Shot, reason: str) -> Steps[None]:
    most = _MOST_NUMBERS / (shot.outcome.x[:, 0].size * work.settings.n_fit)
    yield from work.adjust("M", min(work.knobs.M * min(factor, 4), most), reason)


def _lifting_for(root: Root, lifted: Floats, began: Laps, count: int) -> Floats:
    """Return where to lift so that the lap that counts begins at the root. From ``lifted`` it ``began`` elsewhere."""
    if count == 1:
        return root.w
    left, gains, right = np.linalg.svd(root.jacobian.of_map)
    wanted = (root.w - began.w.mean(axis=0))[1:] - root.jacobian.matrix[:, 0] * (root.w[0] - lifted[0])
    moved = lifted[1:] + right.T @ (left.T @ wanted / np.maximum(gains, _LEAST_GAIN))
    # Along a mode that one lap forgets, the root itself is the best place.
    return np.append(root.w[0], moved + right.T @ ((gains < _LEAST_GAIN / 2) * (right @ (root.w[1:] - moved))))


def _picture(work: Work, section: Section, last: Laps, root: Root, normal: Floats) -> Fit:
    direction, scale, n_fit = telling_direction(root.jacobian, normal), work.scale, work.settings.n_fit
    whole = np.resize(np.arange(len(last.w)), math.ceil(len(last.w) / n_fit) * n_fit)
    on_line = root.w - (root.w - last.w.mean(axis=0)) @ direction * direction
    offsets, change = (last.w - on_line)[whole], (last.after - last.w[:, 1:])[whole]
    u, g = projected(offsets, change, root.jacobian, direction, n_fit)
    center, along = section.full(on_line) * scale, section.axes @ direction * scale / scale[1]
    return make_fit(u * scale[1], g * scale[1], work.knobs, center, along, float(root.jacobian.spectrum.modulus[0]))


def _estimate(
    work: Work, aim: Aim, section: Section, root: Root, pool: Laps, fit: Fit, last: _Shot, basis: Floats
) -> Estimate:
    """Return the cycle in the model's units. Its x is moved along it to the plane through its middle."""
    scale, y, tol = work.scale, section.full(root.w), work.tol(TOL)
    values, errors, jitter = measured(pool, last.laps, root)
    se = np.hypot(
        np.linalg.norm(section.axes @ root.errors, axis=1), _INTERPOLATION * last.radius * (np.arange(len(y)) > 0)
    )
    # Noise across a circle of radius r makes it grow by its variance over 2r in a lap.
    push = min(root.noise / last.radius, 2 * math.pi * jitter) ** 2 * last.radius / 2
    shift = push * np.linalg.norm(root.jacobian.newton(basis), 2)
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
    spectrum = root.jacobian.spectrum
    tilt = root.surface.nonlinearity**2 * np.minimum(spectrum.modulus, 1)
    modes = spectrum.modes @ section.axes[1:, 1:].T
    spectrum = replace(spectrum, se=np.hypot(spectrum.se, tilt), modes=modes, tau=cycle.period)
    tangent = section.axes @ root.jacobian.tangent[0] * scale
    return Estimate(work.clip(y), se * scale, status, spectrum, tangent, math.inf, fit, last.outcome, cycle)


def _from_the_middle(loop: Floats, normal: Floats) -> Floats:
    """Return `laps.LOOP` rows of a ``loop``, from where it rises through its mean height; the nearest such place."""
    n, ring = len(loop), np.concatenate([loop] * 3)[:, np.newaxis]
    height = (ring - loop.mean(axis=0)) @ normal
    rising = np.flatnonzero((height[:-1, 0] < 0) & (height[1:, 0] >= 0))
    begin = laps.crossing(height, rising[[np.argmin(np.abs(rising - n))]])
    return laps.mean_loop(ring, begin, begin + n)


def _prepare_next(work: Work, root: Root, last: _Shot, found: Estimate) -> Steps[None]:
    assert found.cycle is not None
    before = work.nodes[-1].point.cycle if work.nodes else None
    work.remember(period=found.cycle.period * max(1.0, found.cycle.period / before.period if before else 1.0))
    for name, wanted in (
        ("tau", found.cycle.period / last.samples),
        ("sigma", _wanted_sigma(work.knobs.sigma, root, last.radius, work.settings.ds)),
    ):
        if not 0.8 < wanted / getattr(work.knobs, name) < 1.2:
            yield from work.adjust(name, wanted, "to suit this cycle")
