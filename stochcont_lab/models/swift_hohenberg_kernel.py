"""Pseudospectral time stepping of the Swift-Hohenberg equation.

The scheme is ETD2RK of Cox and Matthews, "Exponential time differencing for stiff systems". It solves the linear
part exactly, noise included, and keeps steady states exactly at any step.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy.fft
import scipy.special
from numpy.typing import NDArray

from ..engine.model import Floats
from ._jit import kernel

Spectra = NDArray[np.complex128]

# A spectrum has redundant entries that the field never sees and the cubic term never damps. Going back to real
# space this often discards them before they can grow, and lets the step follow the field's amplitude.
_STEPS_IN_FOURIER_SPACE = 32


def forward(fields: Floats) -> Spectra:
    """Transform fields of shape ``(n, grid)`` or ``(n, grid, grid)``."""
    return scipy.fft.rfft(fields) if fields.ndim == 2 else scipy.fft.rfft2(fields)


def inverse(spectra: Spectra, grid: int) -> Floats:
    """Undo `forward`."""
    return scipy.fft.irfft(spectra if spectra.ndim == 2 else scipy.fft.ifft(spectra, axis=1), grid)


def mode_numbers(dim: int, grid: int) -> list[Floats]:
    """Return the number of waves along each axis, shaped to broadcast against one spectrum."""
    last = scipy.fft.rfftfreq(grid, 1 / grid)
    return [last] if dim == 1 else [scipy.fft.fftfreq(grid, 1 / grid)[:, np.newaxis], last]


def longest_step(eps: float, noise: float, peak: float = 0.0) -> float:
    """Return a time step that resolves the cubic term, whose rate is 3Ψ², for fields up to ``peak``."""
    # The first two are what 3Ψ² reaches in a saturated pattern, and under noise alone.
    return 0.5 / max(4 * eps, 12 * math.sqrt(noise), 3 * peak**2, 1.0)


def advance(
    fields: Floats, eps: Floats, tau: float, noise: float, length: float, rng: np.random.Generator
) -> Floats:
    """Return ``fields`` after time ``tau``, each at its own ``eps``."""
    dim, grid = fields.ndim - 1, fields.shape[-1]
    values, rows = np.unique(eps, return_inverse=True)
    dt, steps_left = tau, 1
    while steps_left:
        peak = max(fields.max(), -fields.min())
        if not peak < 1e6:
            raise FloatingPointError(f"the field has reached {peak:.3g}, which is too large to integrate")
        wanted = longest_step(values[-1], noise, peak)
        if not wanted / 2 < dt <= wanted:
            time_left = dt * steps_left
            steps_left = max(math.ceil(time_left / wanted), 1)
            dt = time_left / steps_left
        steps = min(steps_left, _STEPS_IN_FOURIER_SPACE)
        weights = _weights(tuple(values), dt, dim, grid, length, noise)
        fields = _march(fields, weights, rows, steps, rng if noise else None)
        steps_left -= steps
    return fields


def _march(fields: Floats, weights: Floats, rows: NDArray[np.intp], steps: int, rng: Any) -> Floats:
    grid = fields.shape[-1]
    spectra = forward(fields)
    fields = fields.copy()
    for _ in range(steps):
        _cube(fields.reshape(-1))
        before = _reals(forward(fields))
        _predict(_reals(spectra), before, weights, rows)
        if rng is not None:
            _shake(_reals(spectra), rng.standard_normal(before.shape), weights, rows)
        fields = inverse(spectra, grid)
        _cube(fields.reshape(-1))
        _correct(_reals(spectra), before, _reals(forward(fields)), weights, rows)
        fields = inverse(spectra, grid)
    return fields


def _reals(spectra: Spectra) -> Floats:
    """View spectra as rows of real and imaginary parts, on which the weights act alike."""
    return spectra.reshape(len(spectra), -1).view(np.float64)


@functools.lru_cache(maxsize=8)
def _weights(eps: tuple[float, ...], dt: float, dim: int, grid: int, length: float, noise: float) -> Floats:
    """Return for each ε the decay, the two weights of the cubic term and the noise amplitude of every mode."""
    modes = mode_numbers(dim, grid)
    k2 = sum(m**2 for m in modes) * (2 * math.pi / length) ** 2
    z = dt * np.subtract.outer(eps, (1 - k2) ** 2)
    small = np.abs(z) < 1e-4
    phi1 = scipy.special.exprel(z)
    phi2 = np.where(small, 1 / 2 + z / 6 + z * z / 24, (phi1 - 1) / np.where(small, 1, z))
    # Each cell gains a variance of D·dt/dx^dim. Real and imaginary parts share it, except in the columns
    # of which `inverse` keeps only the Hermitian half.
    share = np.where((modes[-1] == 0) | np.isclose(modes[-1], grid / 2), 1, 0.5)
    variance = share * noise * (grid**2 / length) ** dim * dt * phi1 * (1 + np.exp(z)) / 2
    parts = np.stack([np.exp(z), dt * phi1, dt * phi2, np.sqrt(variance)], axis=1)
    parts[parts < 1e-100] = 0  # subnormal numbers are slow
    return parts.reshape(len(eps), 4, -1).repeat(2, axis=-1)


@kernel
def _cube(values: Floats) -> None:
    for i in range(len(values)):
        values[i] *= values[i] * values[i]


@kernel
def _predict(spectra: Floats, cubes: Floats, weights: Floats, rows: NDArray[np.intp]) -> None:
    for r in range(len(spectra)):
        decay, first = weights[rows[r], 0], weights[rows[r], 1]
        for i in range(len(decay)):
            spectra[r, i] = decay[i] * spectra[r, i] - first[i] * cubes[r, i]


@kernel
def _shake(spectra: Floats, normals: Floats, weights: Floats, rows: NDArray[np.intp]) -> None:
    for r in range(len(spectra)):
        amplitude = weights[rows[r], 3]
        for i in range(len(amplitude)):
            spectra[r, i] += amplitude[i] * normals[r, i]


@kernel
def _correct(spectra: Floats, before: Floats, after: Floats, weights: Floats, rows: NDArray[np.intp]) -> None:
    for r in range(len(spectra)):
        second = weights[rows[r], 2]
        for i in range(len(second)):
            spectra[r, i] -= second[i] * (after[r, i] - before[r, i])


KERNELS = (_cube, _predict, _correct)
