"""One sentence of advice on a fit, by the rules with which the methods adapt."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .._continuation import Continuation
from .._engine.events import Fit
from .._engine.paper import MAX_FACTOR
from ..plots._strips import SYMBOLS, target_bands


@dataclass(frozen=True)
class Advice:
    """A sentence, the arguments of ``tune`` that follow it, and whether the fit should not be trusted."""

    text: str
    changes: Mapping[str, float] = field(default_factory=dict)
    poor: bool = False


def advise(fit: Fit, run: Continuation) -> Advice:
    """Name the worst fault of ``fit``. τ comes first, since the root and Δ mean little while the slope is wrong."""
    bands, paper = target_bands(run), run.settings.method == "paper"
    low, high = bands["theta"]
    pace = abs(fit.theta) if paper else abs(math.log(max(fit.multiplier, 1e-300)))
    aim = run.settings.theta_target if paper else 1.0
    tau = fit.tau * aim / float(np.clip(pace, aim / MAX_FACTOR, aim * MAX_FACTOR))
    width, x_scale = float(np.std(fit.u)), float(np.ravel(run.scale[1])[0])
    # The slope's relative error is Δ/(width·√n), so a flat line in a noisy cloud says nothing of τ.
    blur = fit.delta / (width * math.sqrt(len(fit.u))) if width else 0.0

    def suggest(fault: str, name: str, value: float, poor: bool) -> Advice | None:
        value = float(f"{value:.2g}")
        if name == "M" or (name == "tau" and run.model.integer_tau):
            value = max(1, math.ceil(value))
        if value == getattr(fit, name) or not 0 < value < math.inf:
            return None
        auto = f", or leave it to auto {SYMBOLS[name]}" if name in run.settings.adapt else ""
        return Advice(f"{fault}: try {SYMBOLS[name]} ≈ {value:g}{auto}.", {name: value}, poor)

    excess = min(fit.delta / bands["delta"][1], MAX_FACTOR) if paper else 0.0
    # Too long a τ only costs time, so it is worth a word only when clear of the noise and in the user's hands.
    wasteful = pace > high and "tau" not in run.settings.adapt
    wasteful &= paper or not math.exp(-high) - 2 * blur < fit.multiplier < 1
    slack = 0.1 * width  # on a limit of x, the root is at the very end of the cloud
    outside = not fit.u.min() - slack <= fit.root <= fit.u.max() + slack
    findings = [
        pace < low and suggest("The slope is small", "tau", tau, pace < low / 2),
        blur > 0.3 and suggest("The line is lost in the noise", "M", 4 * fit.M, True),
        wasteful and suggest("The slope is steep, and less time would do", "tau", tau, False),
        outside and suggest("The root lies outside the cloud", "sigma", _holding(fit, x_scale), True),
        excess > 1 and suggest("The scatter Δ is above tol", "M", 1.2 * fit.M * excess**2, excess > 2),
    ]
    sound = Advice("This fit is sound: its slope is near the aim, and it holds its root.")
    return next((finding for finding in findings if isinstance(finding, Advice)), sound)


def _holding(fit: Fit, x_scale: float) -> float:
    """Return the σ at which the cloud would reach a fifth beyond its root. Healing may narrow a cloud."""
    reach = float(np.ptp(fit.u)) / 2 or fit.sigma * x_scale
    return fit.sigma * float(np.clip(1.2 * abs(fit.root - fit.u.mean()) / reach, 1.2, MAX_FACTOR))
