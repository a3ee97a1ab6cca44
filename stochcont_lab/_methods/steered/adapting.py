"""Keep the feedback, its interval τ and its dither σ suited to the latest local model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._estimation.control import (
    INFORMATION,
    PACE,
    WEIGHT,
    Loop,
    brisk_regulator,
    is_firm,
    is_informative,
    open_loop,
    room,
    wanted_sigma,
    wanted_tau,
    widest_dither,
)
from ..._estimation.local_model import LocalModel
from ..._results.events import Steps
from ..node import Node
from ..trail import Trail
from ..work import Work
from .memory import SteeredMemory

_KNOB_SLACK = 1.5  # the factor by which τ or σ must be off to be changed
_TAU_STEP = 1.6  # at one go, since the gain was designed for the old interval
_SLOWED = 3  # times the first point's relaxation time: such a mode is on its way to instability
_MOST_SLOWING = 50  # of the first point's τ, which would grow without end on the way to a branch point
_GRIP_SHOWS = 4 * INFORMATION  # with less, a grip on one mode may be lost in the noise


def needs_feedback(trail: Trail, model: LocalModel, loop: Loop) -> bool:
    """A state goes without if it is firmly stable, or if it may be stable and feedback would be cut off by a bound."""
    cramped = room((trail.low[0], trail.high[0]), model.centre[0] * trail.scale[0]) / trail.scale[0] < loop.noise[0]
    # A fit may miss a slow mode, so it counts only if the last point was stable too, or showed no dynamics.
    seen = all(node.point.stability == "stable" or not node.point.multiplier for node in trail.nodes[-1:])
    return not ((seen and is_firm(model, loop)) or (cramped and model.spectrum.modulus[0] < 1))


def redesigned(memory: SteeredMemory, model: LocalModel, trail: Trail, sigma: float) -> tuple[SteeredMemory, Loop]:
    """Return ``memory`` with the best feedback, and that feedback. A model that tells too little keeps the old one."""
    nodes, scale = trail.nodes, trail.scale
    if not is_informative(model) or (loop := brisk_regulator(model, memory.weight)) is None:
        return memory, open_loop(model)
    slowed = bool(nodes) and _SLOWED * model.spectrum.decay_rate < nodes[0].spectrum.decay_rate
    gain, spread = loop.gain[::-1] * scale[0] / scale, np.hypot(loop.noise, loop.dithered * sigma)
    if not model.order:
        gain = np.array(memory.gain)  # the old gain may still be needed
    changed = replace(
        memory,
        gain=tuple(gain.ravel().tolist()),
        pace=loop.pace if model.order else memory.pace,
        spread=tuple((spread * scale)[1:].tolist()),
        gripped=not slowed or len(scale) == 2 or model.information < _GRIP_SHOWS or model.reaches_leading_mode(),
    )
    return changed, loop


def retune(work: Work, model: LocalModel, loop: Loop) -> Steps[bool]:
    """Adapt σ and τ if they are well off, and return whether τ moved."""
    knobs, widest = work.knobs, widest_dither(work.memory.weight)
    longer = _longer(knobs.tau, work.nodes, work.model.integer_tau)
    if not is_informative(model):
        yield from work.adjust("sigma", min(2 * knobs.sigma, widest), "to see a response")
        if work.knobs.sigma > knobs.sigma or not model.order or abs(math.log(model.spectrum.modulus[0])) > PACE / 4:
            return False
        return (yield from work.adjust("tau", longer, "x hardly moves in one interval"))
    if (
        abs(math.log(factor := wanted_sigma(loop, knobs.ds, work.settings.ds, widest) / knobs.sigma))
        > math.log(_KNOB_SLACK) / 2
    ):
        yield from work.adjust("sigma", knobs.sigma * np.clip(factor, 1 / 8, 3), "to move x as the noise does")
    tau, reason = wanted_tau(model, loop)
    tau = tau if model.spectrum.label == "unstable" else max(tau, work.memory.shortest)
    # A new τ voids what the replicas have shown, which is worth it sooner where a mode grows.
    slack = math.log(_KNOB_SLACK) / (2 if tau < knobs.tau and model.spectrum.label == "unstable" else 1)
    if abs(math.log(tau / knobs.tau)) < slack:
        return False
    # After a loss, τ stays short for a few points. Without feedback, there is no old gain to mind.
    longest = longer if work.memory.weight <= WEIGHT or loop.pace < PACE / 3 else knobs.tau
    shortest = knobs.tau / (_TAU_STEP if work.memory.holding else _TAU_STEP**2)
    return (yield from work.adjust("tau", np.clip(tau, shortest, longest), reason))


def _longer(tau: float, nodes: Sequence[Node], whole: bool) -> float:
    """Return the longest that ``tau`` may become at one go. ``whole`` says that it counts steps."""
    most = _MOST_SLOWING * nodes[0].point.tau if nodes else math.inf
    return max(min(max(_TAU_STEP * tau, tau + whole), most), tau)
