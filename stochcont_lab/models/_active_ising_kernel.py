"""The random-sequential dynamics of the active Ising model, without unpredictable branches.

A particle is one number, its slot: ``row * stride + 2 * column + (spin is down)``. A hop adds to it, a flip
toggles its last bit, and ``counts[slot]`` is the number of particles of that spin on that site.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy import uint32, uint64
from numpy.typing import NDArray

from ._jit import inline, kernel

Counts = NDArray[np.int32]

_BATCH = 256  # attempts whose random numbers are drawn together, in a loop that vectorises
_TABLE = 64  # flip probabilities are tabulated for fewer particles of each spin than this


def sweeps_per_time(beta: float, diffusion: float) -> float:
    """Return 1/Δt, the attempts that a particle makes in one unit of time."""
    return 4 * diffusion + math.exp(beta)


def advance(state: Counts, tau: float, beta: float, bias: float, diffusion: float, rng: np.random.Generator) -> None:
    """Evolve the counts of up and down spins, of shape ``(2, rows, columns)``, in place for time ``tau``."""
    _, rows, columns = state.shape
    rate = sweeps_per_time(beta, diffusion)
    # A spare column at least, so that a hop over either side of the box is told from one within it.
    padded = np.zeros((rows, 1 << (columns + 1).bit_length(), 2), uint32)
    padded[:, :columns] = np.moveaxis(state, 0, -1)
    counts, stride = padded.reshape(-1), 2 * padded.shape[1]
    slots = np.repeat(np.arange(counts.size, dtype=uint32), counts)
    # Rounding at random keeps the clock right however short the calls are.
    attempts = int(tau * rate * len(slots) + rng.random())
    # One 32-bit number picks the action: up, down, along the spin, against it, or a try at flipping.
    edges = (np.cumsum([1, 1, 1 + bias, 1 - bias]) * diffusion / rate * (2**32 - 1)).astype(uint32)
    hops = np.array([stride, stride, -stride, -stride, 2, -2, -2, 2, 0, 0]).astype(uint32)
    seeds = rng.integers(2**64, size=(3, _BATCH), dtype=uint64)
    flips = _flip_table(beta, rate)
    _attempt(slots, counts, attempts, seeds, edges, hops, flips, beta, rate, stride, 2 * columns)
    state[:] = np.moveaxis(padded[:, :columns], -1, 0)


@functools.lru_cache(maxsize=8)
def _flip_table(beta: float, rate: float) -> NDArray[uint32]:
    alike, unlike = np.indices((_TABLE, _TABLE)).reshape(2, -1)
    probability = np.exp(-beta * (alike - unlike) / np.maximum(alike + unlike, 1)) / rate
    return (probability * (2**32 - 1)).astype(uint32)


@inline
def _draw(seeds: Any, counter: int, particles: int, edges: Any, drawn: Any) -> None:
    """Fill ``drawn`` with particles, actions and flip numbers, from one SFC64 generator for each column."""
    e0, e1, e2, e3 = edges[0], edges[1], edges[2], edges[3]
    for j in range(_BATCH):
        a, b, c = seeds[j], seeds[_BATCH + j], seeds[2 * _BATCH + j]
        word = a + b + uint64(counter)
        seeds[j] = b ^ (b >> uint64(11))
        seeds[_BATCH + j] = c + (c << uint64(3))
        seeds[2 * _BATCH + j] = ((c << uint64(24)) | (c >> uint64(40))) + word
        drawn[j] = ((word >> uint64(32)) * uint64(uint32(particles))) >> uint64(32)
        drawn[2 * _BATCH + j] = uint32(word)
    for j in range(_BATCH):
        u = drawn[2 * _BATCH + j]
        drawn[_BATCH + j] = 2 * ((u >= e0) + (u >= e1) + (u >= e2) + (u >= e3))
        # For a hop this wraps round to more than any flip probability.
        drawn[2 * _BATCH + j] = u - e3


@kernel
def _attempt(
    slots: Any,
    counts: Any,
    attempts: int,
    seeds: Any,
    edges: Any,
    hops: Any,
    flips: Any,
    beta: float,
    rate: float,
    stride: int,
    width: int,
) -> None:
    # Indices are unsigned throughout, which spares numba's test for negative ones.
    drawn, seeds = np.empty(3 * _BATCH, uint32), seeds.ravel().copy()
    one, size, within_row = uint32(1), uint32(len(counts)), uint32(stride - 1)
    for done in range(0, attempts, _BATCH):
        _draw(seeds, done // _BATCH, len(slots), edges, drawn)
        for j in range(uint64(min(_BATCH, attempts - done))):
            particle = drawn[j]
            old = slots[particle]
            alike, unlike = counts[old], counts[old ^ one]
            if (alike | unlike) < _TABLE:
                threshold = flips[alike * uint32(_TABLE) + unlike]
            else:
                field = (float(alike) - unlike) / (float(alike) + unlike)
                threshold = uint32(math.exp(-beta * field) / rate * (2**32 - 1))
            hop = hops[drawn[uint64(_BATCH) + j] + (old & one)]
            new = uint32((old + hop) ^ uint32(drawn[uint64(2 * _BATCH) + j] < threshold))
            if (new & within_row) >= uint32(width):
                new = uint32(new - width if hop == 2 else new + width)
            elif new >= size:
                new = uint32(new - size if hop == stride else new + size)
            # Reading before writing keeps the processor from waiting to learn whether the two slots differ.
            arrived = counts[new] + uint32(new != old)
            slots[particle] = new
            counts[old] = alike - one
            counts[new] = arrived


KERNELS = (_attempt,)
