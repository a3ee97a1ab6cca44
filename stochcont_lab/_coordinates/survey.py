"""Trials before a run's first point, which find how to copy a state and vary a whole p, and its laws and angles."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from .._ensembles.ensemble import Ensembles, Outcome
from .._estimation.significance import SIGNIFICANT_IN_A_RUN
from .._methods.scaling import first_scale
from .._methods.settings import Settings, first_knobs
from .._results.events import Steps
from .._sampling.sampler import copies
from .._simulators.contract import flat, knob, periods, x_limits
from .._simulators.managed import Managed, held_by, hooks_of, is_built_in, managed
from .._simulators.model import Floats, Model, ModelError, States
from .coordinates import Coordinates
from .independence import copies_are_independent, states_are_separate
from .laws import Laws

_SPARE_REPLICAS = 8  # beyond the number of components, so that a lack of rank is no accident
_SCATTER = 0.02  # of the scale of x; enough to stir every direction, and too little to leave the basin
_P_STEP = 0.005  # of the bounds from trial to trial, since a sum may be conserved at one p only
_LONGER, _CONFIRMATIONS = 4, 3  # a law must outlast 64 times the time in which all else has moved
_MOST_TRIALS = 6  # until x moves, and again from then on; τ grows 1,000-fold in each case
_PRECISION = {np.float64: 1e-10, np.float32: 1e-5}  # what rounding leaves of a law after many steps, relative to x
_AMPLIFIED = 100  # the error of a coefficient over that of a law, since x moves by a hundredth of its size
_SLACK = 0.01  # of a total: more than a simulator loses by clipping at zero now and then
_MISSES = 8  # times the worst lifting of the trials, which a run of millions will not exceed
_SETTLING = 64  # times the first τ, after which an angle is taken to be near its steady value


@dataclass(frozen=True)
class _Trial:
    """Replicas at one ``p``: the x that they were lifted at or None, and their x before and after some time."""

    p: float
    asked: Floats | None
    before: Floats
    after: Floats
    single: bool


def survey(model: Model, settings: Settings, given: Sequence[States], ensembles: Ensembles) -> Steps[Coordinates]:
    """Return the coordinates for a run that begins with these ``settings`` and the microstates ``given``."""
    coordinates, (p, x) = Coordinates(settings.log_p), settings.start
    if hooks_of(model) is None and not is_built_in(model):
        coordinates = replace(coordinates, copyable=(yield from _can_be_copied(model, settings, ensembles)))
    model = managed(model, coordinates.copyable)
    given, ensembles = [held_by(model, block) for block in given], ensembles.of(model)
    # Trials take many states. A simulator that cannot be copied is spared them, since feedback keeps its totals anyway.
    conserve = settings.conserve and (model._has("lift") or not isinstance(model, Managed) or model.hooks.copyable)
    if model.period is not None and None in np.ravel(x):
        time = first_knobs(model, settings).tau * _SETTLING
        outcome = yield from _own_states("finding the angles", p, _SPARE_REPLICAS, given, [time], ensembles)
        middle = _middle(outcome.x[0], periods(model, settings.components))
        coordinates = replace(coordinates, around=tuple(middle.tolist()))
    if model.integer_p and model._has("lift"):
        twins = model.embodies_p or (yield from _states_depend_on_p(model, settings, ensembles))
        coordinates = replace(coordinates, twins=twins)
    if conserve:
        coordinates = replace(coordinates, laws=(yield from find_laws(model, settings, given, ensembles)))
    return coordinates


def _can_be_copied(model: Model, settings: Settings, ensembles: Ensembles) -> Steps[bool]:
    """Test a deep copy of a state. Refuse a model whose replicas would all be one simulator."""
    y, knobs = flat(settings.start, settings.components), first_knobs(model, settings)
    y[0] = round(y[0]) if model.integer_p else y[0]
    far = max(settings.bounds, key=lambda end: abs(end - y[0]))
    try:
        if (yield from copies_are_independent(model, ensembles, y, (y[0], far), knobs.tau)):
            return True
        separate = settings.n_fit * knobs.M == 1 or (yield from states_are_separate(model, ensembles, y, knobs.tau))
    except ModelError:
        return True  # if the model is broken, the method will say so
    if not separate:
        raise ModelError(
            "two new states turned out to be one simulator, so replicas would not be independent. Make a new "
            "simulator for each state, or steer this one alone, with M=1 and copy=False"
        )
    return False


def _states_depend_on_p(model: Model, settings: Settings, ensembles: Ensembles) -> Steps[bool]:
    """Make a state at two values of p from the same random numbers, and say whether they differ, or may."""
    activity, y, made = "comparing states", flat(settings.start, settings.components), set()
    low, high = settings.bounds
    middle = (low + high) // 2
    for p in (round(y[0]), middle if round(y[0]) != middle else high):
        same = copy.copy(ensembles)
        try:
            if np.isnan(y).any():
                outcome = yield from same.from_nothing(activity, float(p), 1)
            else:
                outcome = yield from same.from_lifting(activity, np.append(p, y[1:])[np.newaxis], None, [0])
            made.add(cloudpickle.dumps(outcome.states))
        except Exception:
            return True
    return len(made) > 1


def _middle(x: Floats, period: Floats) -> Floats:
    """Return the circular mean of the rows of ``x``; the first row, in components that are not angles."""
    phases = np.exp(2j * np.pi * (x - x[0]) / np.where(period > 0, period, np.inf))
    return x[0] + period * np.angle(phases.mean(axis=0)) / (2 * np.pi)


def find_laws(model: Model, settings: Settings, given: Sequence[States], ensembles: Ensembles) -> Steps[Laws | None]:
    """Find the linear combinations of x that never change, over ever longer times and at several values of p."""
    if (linear := periods(model, settings.components) == 0).sum() < 2:
        return None
    tau = first_knobs(model, settings).tau
    # The first τ is a guess, and a lifting may refuse a total other than its own.
    for scatter, time in ((_SCATTER, tau), (0.0, tau), (_SCATTER, knob(model, "tau", tau / _LONGER**2))):
        trials: list[_Trial] = []
        found: list[Floats] = []  # the candidates after each trial, since x began to move
        try:
            while len(found) < _MOST_TRIALS and not _confirmed(found, _CONFIRMATIONS):
                p, longer = _trial_p(model, settings, len(trials)), time * _LONGER ** len(trials)
                trials.append((yield from _trial(model, settings, given, ensembles, p, scatter, longer)))
                present = linear & ~_absent(trials, *x_limits(model, settings.components))
                weights, clear = _conserved(trials, present)
                if len(weights) < present.sum():
                    found.append(weights)
                    # One path without noise is too little to go by, and feedback keeps its totals anyway.
                    if not len(weights) or (trials[-1].asked is None and not np.ptp(trials[-1].after, axis=0).any()):
                        return None
                elif len(trials) == (_MOST_TRIALS if np.all(present == linear) else 1 + _CONFIRMATIONS):
                    return None  # nothing moves, as in a population that has died out
        except ModelError:
            if _confirmed(found, 1) and clear:
                return _laws(model, settings, trials, found[-1])
            continue  # if the model is broken, the method will say so
        return _laws(model, settings, trials, found[-1]) if _confirmed(found, _CONFIRMATIONS) and clear else None
    return None


def _confirmed(found: Sequence[Floats], times: int) -> bool:
    return len(found) > times and len(found[-1 - times]) == len(found[-1])


def _trial_p(model: Model, settings: Settings, k: int) -> float:
    (low, high), p = settings.bounds, settings.start[0]
    sense = k if p - low < high - p else -k
    step = p * ((high / low) ** _P_STEP - 1) if settings.log_p else _P_STEP * (high - low)
    p = round(p + sense * max(step, 1)) if model.integer_p else p + sense * step
    return min(max(p, low), high)


def _trial(
    model: Model,
    settings: Settings,
    given: Sequence[States],
    ensembles: Ensembles,
    p: float,
    scatter: float,
    tau: float,
) -> Steps[_Trial]:
    activity, n, asked = "looking for conservation laws", settings.components + _SPARE_REPLICAS, None
    if model._has("lift") and not np.isnan(x := flat(settings.start, settings.components)[1:]).any():
        offsets = scatter * first_scale(model, settings)[1:] * ensembles.rng().uniform(-1, 1, (n, len(x)))
        asked = np.clip(x + offsets, *x_limits(model, len(x)))
        history = given if settings.lifting else None
        outcome = yield from ensembles.from_lifting(activity, np.insert(asked, 0, p, axis=1), history, [0, tau])
    else:
        outcome = yield from _own_states(activity, p, n, given, [0, tau], ensembles)
    if (finite := np.isfinite(outcome.x).all(axis=(0, 2))).sum() <= n - _SPARE_REPLICAS / 2:
        raise ModelError("too many replicas blew up")
    x = outcome.x[:, finite]
    with np.errstate(over="ignore"):
        single = getattr(outcome.states[0], "dtype", None) == np.float32 or bool(np.all(x == x.astype(np.float32)))
    return _Trial(p, None if asked is None else asked[finite], x[0], x[1], single and bool(np.any(x % 1)))


def _own_states(
    activity: str, p: float, n: int, given: Sequence[States], legs: Sequence[float], ensembles: Ensembles
) -> Steps[Outcome]:
    states = copies(given[0], n) if given else (yield from ensembles.from_nothing(activity, p, n)).states
    return (yield from ensembles.from_states(activity, p, states, legs))


def _precision(trials: Sequence[_Trial]) -> float:
    return _PRECISION[np.float32 if all(trial.single for trial in trials) else np.float64]


def _sizes(trials: Sequence[_Trial]) -> Floats:
    """Return a typical size of each component, which a runaway does not sway."""
    size = np.median(np.abs([x for trial in trials for x in (*trial.before, *trial.after)]), axis=0)
    return np.where(size > 0, size, size.max() or 1.0)


def _ends(trials: Sequence[_Trial]) -> tuple[Floats, Floats]:
    return np.concatenate([trial.before for trial in trials]), np.concatenate([trial.after for trial in trials])


def _absent(trials: Sequence[_Trial], low: Floats, high: Floats) -> NDArray[np.bool_]:
    """Tell which components have stayed at zero or on a limit. Such a species may yet appear."""
    before, after = _ends(trials)
    return np.all((before == after) & ((before == 0) | (before == low) | (before == high)), axis=0)


def _conserved(trials: Sequence[_Trial], columns: NDArray[np.bool_]) -> tuple[Floats, bool]:
    """Return rows of weights that span the sums of these ``columns`` which have not changed.

    Tell too whether all other sums have changed far more. If not, the trials have merely stirred some too little.
    """
    (before, after), size, precision = _ends(trials), _sizes(trials), _precision(trials)
    largest = np.max(np.abs([before, after]) / size, axis=(0, 2), initial=1.0)
    changes = ((after - before) / size / largest[:, None])[:, columns]
    _, spreads, directions = np.linalg.svd(changes / np.sqrt(len(changes)), full_matrices=False)
    still = spreads < precision
    weights = np.zeros((still.sum(), len(size)))
    weights[:, columns] = directions[still] / size[columns]
    return weights, bool(spreads[still].max(initial=0) < spreads[~still].min(initial=np.inf) * np.sqrt(precision))


def _laws(model: Model, settings: Settings, trials: Sequence[_Trial], weights: Floats) -> Laws:
    """Solve each law for its largest term, which is the least likely to come near a limit."""
    size, tolerance, derived = _sizes(trials), _precision(trials) * _AMPLIFIED, []
    scaled = weights * size
    for i in range(len(scaled)):
        derived.append(j := int(np.argmax(np.abs(scaled[i]))))
        pivot = scaled[i] / scaled[i, j]
        scaled -= np.outer(scaled[:, j], pivot)
        scaled[i] = pivot
    kept = [j for j in range(len(size)) if j not in derived]
    rows, slack = [], []
    for j, row in zip(derived, np.where(np.abs(scaled) > tolerance / 10, scaled, 0), strict=True):
        law = np.array([_simplest(weight, tolerance) for weight in row / size * size[j]])
        level, by_p, miss = _level(law, flat(settings.start, len(size))[1:], trials)
        extent = float(np.abs(law) @ size)
        by_p = (
            _simplest(by_p, tolerance)
            if abs(by_p) * np.ptp([trial.p for trial in trials]) > tolerance * extent
            else 0.0
        )
        level -= by_p * trials[0].p
        level = _simplest(level, _precision(trials)) if abs(level) > _precision(trials) * extent else 0.0
        rows.append((level, by_p, *(-law[kept]).tolist()))
        slack.append(_SLACK * extent + _MISSES * miss)
    return Laws(tuple(derived), tuple(rows), tuple(slack), tuple(trials[0].before.mean(axis=0)[kept].tolist()))


def _level(law: Floats, start: Floats, trials: Sequence[_Trial]) -> tuple[float, float, float]:
    """Return the total at the start, its slope in p, and the most by which a new state missed it.

    It is that of the start, unless the model's new states have a total of their own.
    """
    p = np.concatenate([np.full(len(trial.before), trial.p - trials[0].p) for trial in trials])
    totals, centred = np.concatenate([trial.before @ law for trial in trials]), p - p.mean()
    slope = float(centred @ totals / (centred @ centred or 1))
    if abs(slope) * np.linalg.norm(centred) < SIGNIFICANT_IN_A_RUN * np.std(totals - slope * p):
        slope = 0.0
    own = totals - slope * p - np.mean(totals - slope * p)
    if trials[0].asked is not None:
        misses = totals - np.concatenate([trial.asked @ law for trial in trials if trial.asked is not None])
        if np.linalg.norm(misses) < 2 * np.linalg.norm(own):
            return float(start @ law), 0.0, float(np.abs(misses).max())
    return float(np.mean(totals - slope * p)), slope, float(np.abs(own).max())


def _simplest(value: float, tolerance: float) -> float:
    """Return a simple fraction in place of ``value``, if there is one within this relative ``tolerance``."""
    simple = float(Fraction(value).limit_denominator(1000))
    return simple if abs(simple - value) <= tolerance * abs(value) else float(value)
