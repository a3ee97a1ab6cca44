"""The settings with which to follow a network's branch, worked out from its rate equations and their linear noise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._simulators.model import Floats
from .deterministic import flow
from .kinetics import Kinetics
from .linear_noise import Sketch, State, sketches

_TOL = 2e-3  # of a species' largest amount: about a pixel of the diagram
_NOISIER = 3  # times the quietest species is as noisy as another may be, in units of its scale
_NOISE_ROOM = 10  # times its noise is the least scale of a species, so that a cloud can be wider than the noise
_OTHER_BRANCHES = 10  # times the scale is as large as another branch may be, since it inherits that scale
_MAGNIFICATIONS = (1, 1.5, 2, 3, 5)  # of x against p, each of which rounds a fold off further
# A cloud may be half a step wide, and needs replicas as 1/width². They are dear, and the more so for many components.
_STEPS, _COMPONENTS_A_STEP = (0.1, 0.3), 20
_STRAIGHT_STEP, _TURN = 0.15, 0.3  # is short enough for a branch that is known to be straight; and radians a step
_SHORTER = 1.5  # than usual is a step at most; the run itself shortens it further at a sharp bend
_CORNER = 0.03  # a step so short that the bend which needs it is a corner
_GAP = 5  # times the slowest rate: a mode that is faster than this only follows the slow ones
_HEALED, _SHORTEST_TAU = 10, 0.3  # in relaxation times of the fast modes, and of the slowest
_EVENTS_A_TAU, _LEAST_HEALED = 3e5, 2  # of one replica, beyond which the fast modes get only this many times to relax
_VALUES = 16  # of a cloud for each component, twice the usual: with its control variate, M = 1 then suffices


def usual_step(components: int) -> float:
    """Return the ``ds`` that suits so many observables."""
    return min(max(components / _COMPONENTS_A_STEP, _STEPS[0]), _STEPS[1])


def for_any_run(kinetics: Kinetics, method: str) -> dict[str, Any]:
    """Return the arguments that depend neither on the start nor on the bounds."""
    steps = {"ds": usual_step(len(kinetics.observed))} if method == "settled" else {}
    if (times := flow(kinetics).times) is None:
        return steps
    wanted = {"tau": times[1] / 2, "tau_min": times[0] / 1e4, "tau_max": times[1] * 1e3}
    return steps | {name: float(f"{time:.0e}") for name, time in wanted.items()}


def for_new_run(
    kinetics: Kinetics, start: tuple[float, Any], bounds: tuple[float, float], log_p: bool
) -> dict[str, Any]:
    """Return arguments for a settled run. If the ``start`` has no x, they hold one that has."""
    p, x = start

    def shaped(values: Floats) -> Any:
        rounded = tuple(float(f"{value:.4g}") for value in values)
        return rounded if isinstance(x, tuple) else rounded[0]

    with np.errstate(all="ignore"):
        found = _worked_out(kinetics, p, None if None in np.ravel(x) else np.ravel(x), bounds, log_p)
    if "scale" in found:
        found |= {"tol": shaped(found["tol"]), "scale": (float(found["scale"][0]), shaped(found["scale"][1]))}
    if "x" in found:
        found["start"] = p, shaped(found.pop("x"))
    return found


def _worked_out(
    kinetics: Kinetics, p: float, x: Floats | None, bounds: tuple[float, float], log_p: bool
) -> dict[str, Any]:
    """Return arguments for a run from ``p``, or none if the rate equations do not show its branch.

    The scale of x, ``tol`` and the first guess ``x`` are arrays, with an entry for each observable.
    """
    equations = flow(kinetics)
    if not (equations.feasible and set(kinetics.places) <= set(kinetics.read)):
        return {}
    guess = equations.course(p) if x is None else kinetics.amounts_at(x, p)[kinetics.read]
    if (start := equations.steady(p, guess)) is None:
        return {}
    found = sketches(equations, bounds)
    if (own := next((sketch for sketch in found if equations.passes(sketch.branch, start)), None)) is None:
        return {}
    rows = [kinetics.read.index(k) for k in kinetics.places]
    units = kinetics.observe(np.ones((1, len(kinetics.tracked))), np.array([p]))[0]
    largest, noise = own.largest[rows], own.noise(kinetics.size)[rows]
    if len(own.branch) < 3 or not np.all((largest > 0) & (noise > 0)):
        return {}
    # A scarce species that only follows the others would otherwise cost more than all of them together.
    sizes = np.maximum(largest, noise / (noise / largest).min() / _NOISIER)
    if x is None and not _leads_to(State.at(equations, p, start[1:])):
        return {}
    along = np.log(own.branch[:, 0]) / math.log(bounds[1] / bounds[0]) if log_p else own.branch[:, 0] / np.ptp(bounds)
    scale, step = _scale_and_step(along, own.branch[:, 1:][:, rows], sizes, _NOISE_ROOM * noise)
    advice: dict[str, Any] = {"n_fit": _VALUES * max(len(rows), 2), "M": 1, "M_min": 1, **_times(own, kinetics.size)}
    advice |= {"x": start[1:][rows] * units} if x is None else {}
    # No one scale suits a branch with a corner, or others that are far larger. The run's own grows as it goes.
    if step < _CORNER or any(np.any(other.largest[rows] > _OTHER_BRANCHES * sizes) for other in found):
        return advice
    advice |= {"ds": round(max(step, usual_step(len(rows)) / _SHORTER, _STEPS[0]), 2), "log_p": log_p}
    width = math.log(bounds[1] / bounds[0]) * math.sqrt(bounds[0] * bounds[1]) if log_p else bounds[1] - bounds[0]
    return advice | {"scale": (width, scale * units), "tol": _TOL * sizes * units}


def _leads_to(state: State) -> bool:
    """Whether a simulation would settle in this steady state, or circle it. Noise takes it away from a saddle."""
    leading = state.rates[np.argmax(state.rates.real)]
    return bool(leading.real < 0 or leading.imag)


def _scale_and_step(p: Floats, x: Floats, sizes: Floats, least: Floats) -> tuple[Floats, float]:
    """Return the scale of x in which the branch takes the fewest steps, and the step that its sharpest bend allows."""
    options = []
    for magnification in _MAGNIFICATIONS:
        scale = np.maximum(sizes / magnification, least)
        chords = np.diff(np.column_stack([p, x / scale]), axis=0)
        lengths = np.linalg.norm(chords, axis=1)
        chords, lengths = chords[lengths > 0] / lengths[lengths > 0, np.newaxis], lengths[lengths > 0]
        turns = np.linalg.norm(np.diff(chords, axis=0), axis=1)
        curvature = float(np.max(2 * turns / (lengths[1:] + lengths[:-1]), initial=0))
        step = min(_TURN / (curvature or 1), max(usual_step(len(sizes)), _STRAIGHT_STEP))
        options.append((lengths.sum() / step, scale, step))
    _, scale, step = min(options, key=lambda option: option[0])
    return scale, step


def _times(sketch: Sketch, size: float) -> dict[str, float]:
    """Return the first τ and, if some modes are fast, the longest.

    The slow modes are known equally well from many short runs as from a few long ones. The fast ones need only
    relax, and each run is a fresh sample of them. So τ is held to a few of their own times.
    """
    faster = [np.abs(state.rates[np.abs(state.rates) > _GAP * sketch.rate]) for state in sketch.states]
    fast = float(np.median([own.min() if len(own) else 0.0 for own in faster]))
    events, times = sketch.events * size, {"tau": 0.5 / sketch.rate}
    if fast:
        affordable = max(_EVENTS_A_TAU / events, _LEAST_HEALED / fast)
        longest = min(max(_HEALED / fast, _SHORTEST_TAU / sketch.rate), affordable)
        times = {"tau": min(times["tau"], longest), "tau_max": longest}
    return {name: float(f"{time:.2g}") for name, time in times.items()}
