"""The settings with which a branch of oscillations leaves its Hopf point."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._estimation.geometry import unit
from ..._estimation.laps import SAMPLES
from ..._simulators.model import Floats, System
from ..node import Node

_RANGE = 1e3  # by which τ may adapt either way


def birth(model: System, nodes: Sequence[Node], p: float) -> tuple[Floats, dict[str, Any]]:
    """Return the mode of the Hopf point at ``p`` that the last of ``nodes`` revealed, and arguments for its cycles.

    Those that are None take their defaults.
    """
    last = nodes[-1]
    before = next(node for node in reversed(nodes[:-1]) if node.spectrum.unstable is not None)
    counts = before.spectrum.unstable or 0, last.spectrum.unstable or 0
    k, near = min(counts), min((before, last), key=lambda node: abs(node.point.p - p))
    frequency = near.spectrum.angle[k] / near.spectrum.tau or max(
        n.spectrum.angle[k] / n.spectrum.tau for n in nodes[-8:]
    )
    tau = 2 * math.pi / frequency / SAMPLES
    tau = max(1, round(tau)) if model.integer_tau else tau
    arguments = dict.fromkeys(("M", "M_min", "M_max", "sigma", "n_fit", "lifting", "adapt", "tol"))
    arguments |= {"tau": tau, "tau_min": tau / _RANGE, "tau_max": tau * _RANGE}
    arguments["direction"] = int(math.copysign(1, (last.point.p - before.point.p) * (counts[1] - counts[0])))
    return np.append(0, unit(near.spectrum.modes[k])) * last.scale, arguments
