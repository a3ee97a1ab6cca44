"""The settled method's rules for τ, M and σ. Each reads a cloud and returns the value that it wants."""

from __future__ import annotations

import math

import numpy as np

from .bench import Bench
from .geometry import length
from .model import Floats
from .predictor import curvature
from .rounds import NOISY_TOL, error_ratio
from .stability import Spectrum
from .survey import Survey

MAX_SPREAD = 0.25  # of one replica over τ, in scaled x: beyond it the ensemble is no longer at one place
_FREE_PACE = 0.3


def longest_tau(bench: Bench, spectrum: Spectrum) -> float:
    """Limit the growth of τ, since the relaxation time that it follows diverges at a bifurcation."""
    if not bench.nodes:
        return math.inf
    last, firm = bench.nodes[-1].point.tau, bench.memory.firm_tau
    if spectrum.label == "stable":
        return 4 * max(last, firm)
    return min(max(1.5 * last, last + bench.model.integer_tau), 6 * firm or math.inf)


def can_run_free(bench: Bench, cloud: Survey) -> bool:
    """Whether the branch is so firmly stable that the ensemble needs no lifting to stay on it."""
    spectrum = cloud.jacobian.spectrum
    decay = -float(spectrum.growth[0])
    if spectrum.label != "stable" or decay < 1.3 * bench.memory.escape_rate or cloud.noise > MAX_SPREAD:
        return False
    if bench.memory.heal and bench.allowed("tau", 1 / decay) <= spectrum.tau:
        return True  # τ is held short; more rounds make up for it, where pinning would bias hidden variables
    return (
        decay * bench.allowed("tau", min(spectrum.tau / spectrum.pace, longest_tau(bench, spectrum)))
        > _FREE_PACE
    )


def wanted_tau(bench: Bench, cloud: Survey, spectrum: Spectrum, free: bool) -> tuple[float, str]:
    """Aim at |ln μ| = 1, as far as the noise allows."""
    tau, mu, se = spectrum.tau, spectrum.modulus[0], spectrum.se[0]
    # Within the error of μ, lean towards leaving τ as it is.
    pace = spectrum.pace
    pace = min(1.0, pace + se) if pace < 1 else max(1.0, min(pace, -math.log(min(mu + se, 1)) or pace))
    options = [
        (tau / np.clip(pace, 0.25, 4), f"|ln μ| was {spectrum.pace:.2g}"),
        (longest_tau(bench, spectrum), "relaxation is slow here, so τ grows only by steps"),
        (tau * max(0.25, (0.8 * MAX_SPREAD / (cloud.noise + 1e-300)) ** 0.5) if not free else math.inf,
         "the replicas spread too far"),
    ]  # fmt: skip
    if not bench.nodes:
        options.append((tau * max(1.0, 0.3 / (length(cloud.g) + 1e-300)), "the guess drifts fast"))
    elif not free and (bias := curvature(bench) * cloud.noise**2 / 4) > 0:
        # Noise spreads pinned replicas along a curved branch, and their mean then lies off it.
        gentle = tau * float(bench.tol(NOISY_TOL).min()) / 3 / bias
        least = max(bench.nodes[-1].point.tau / 4, bench.memory.firm_tau / 16)
        options.append((max(gentle, least), "noise would shift the point on this bend"))
    return min(options)


def wanted_sigma(bench: Bench, cloud: Survey) -> tuple[float, str]:
    """Make the cloud wide against the noise, and narrow against the curvature of G."""
    ds, sigma = bench.settings.ds, cloud.fit.sigma
    wide = min(max(12 * cloud.noise, ds / 50), max(ds / 2, min(4 * cloud.noise, 0.15)))
    bent = cloud.surface.nonlinearity
    # Where noise sets the width of the healed cloud, a smaller σ would not narrow it.
    if bent * wide > 0.1 * sigma and (not bench.memory.heal or np.linalg.norm(cloud.healing[:, 1:], 2) > 0.3):
        return max(sigma * max(0.1 / bent, 0.1), 1e-7), "G was curved across the cloud"
    return wide, f"to suit a noise of {cloud.noise:.2g}"


def wanted_M(bench: Bench, cloud: Survey, tangent: Floats, free: bool) -> tuple[float, str]:
    """Take enough replicas to decide stability, to trust Newton's step, and to reach ``tol`` in few rounds."""
    spectrum, M = cloud.jacobian.spectrum, cloud.fit.M
    enough = np.maximum(np.abs(spectrum.modulus - 1) / 5, 0.01)
    options = [(M * float(np.max(spectrum.se / enough)) ** 2, "stability was hard to tell from noise")]
    if not free:
        options.append((M * min(cloud.blur / 0.1, 3) ** 2, "the slope of G was uncertain"))
    if cloud.blur < 1:
        newton = cloud.jacobian.newton(cloud.basis)
        steps = newton - np.outer(tangent, tangent @ newton)
        ratio = error_ratio(np.sqrt(steps**2 @ cloud.surface.noise**2), bench.tol(NOISY_TOL))
        options.append((ratio**2 / 24 / bench.settings.n_fit, "to reach tol"))
    wanted, reason = max(options)
    return float(np.clip(wanted, M / 2, 8 * M)), reason if wanted > M else "fewer replicas will do"
