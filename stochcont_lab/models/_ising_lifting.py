"""Liftings of the Ising model.

A lattice is packed a bit a spin: site ``i`` is bit ``i % 64`` of word ``i // 64``, and spare bits are zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from ._ising_kernel import Words
from ._jit import intrinsic, kernel

Counts = NDArray[np.int64]

KERNEL_WIDTH = 1.5  # standard deviation of the Gaussian kernel, in lattice spacings
_PATIENCE = 200  # tries for each flip near the earlier changes, before it may fall anywhere


def random_lattices(size: int, ups: Counts, rng: np.random.Generator) -> Words:
    """Draw lattices with ``ups`` up spins each, every arrangement equally likely."""
    sites = size * size
    states = np.zeros((len(ups), -(-sites // 64)), np.uint64)
    # Independent spins with the probability rounded to 8 binary digits come close, and flips do the rest.
    # From the last digit to the first: OR with random bits takes q to (1 + q) / 2, and AND to q / 2.
    level = np.rint(256 * ups / sites).astype(np.int64)[:, np.newaxis]
    for digit in range(8):
        bits = rng.integers(2**64, size=states.shape, dtype=np.uint64)
        one = (level >> digit) & 1 == 1
        np.bitwise_or(states, bits, out=states, where=one)
        np.bitwise_and(states, bits, out=states, where=~one)
    states[level[:, 0] == 256] = ~np.uint64(0)
    _clear_padding(states, sites)
    _flip_anywhere(states, sites, ups - count_up(states), rng)
    return states


def adjusted_lattices(history: Sequence[Words], size: int, ups: Counts, rng: np.random.Generator) -> Words:
    """Flip as few spins of the newest lattices as give them ``ups`` up spins.

    With one lattice of history the flips fall anywhere. With two they gather round the sites in which the two
    differ. With more, each older pair guides half as many flips as the one before, and the oldest the rest.
    """
    states = np.array(history[0], order="C")
    # Searching at random for the very last opposed spins would be slow.
    states[ups == 0] = 0
    states[ups == size * size] = ~np.uint64(0)
    _clear_padding(states, size * size)
    for age, (newer, older) in enumerate(pairwise(history), start=2):
        missing = ups - count_up(states)
        share = missing if age == len(history) else missing // 2
        _flip_near(states, size, share, np.ascontiguousarray(newer ^ older), rng)
    _flip_anywhere(states, size * size, ups - count_up(states), rng)
    return states


def _clear_padding(states: Words, sites: int) -> None:
    states[:, -1] &= ~np.uint64(0) >> np.uint64(-sites % 64)


@kernel
def count_up(states: Words) -> Counts:
    """Count the up spins of each lattice."""
    counts = np.empty(len(states), np.int64)
    for replica in range(len(states)):
        count = uint64(0)
        for word in range(states.shape[1]):
            count += _ones(states[replica, word])
        counts[replica] = count
    return counts


@intrinsic
def _ones(typing: Any, word: Any) -> Any:
    return uint64(uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


@kernel
def _flip_anywhere(states: Words, sites: int, gains: Counts, rng: Any) -> None:
    """Turn ``gains`` random down spins of each lattice up, or up spins down where it is negative."""
    for replica in range(len(states)):
        left, old = abs(gains[replica]), uint64(gains[replica] < 0)
        while left:
            site = uint64(rng.random() * sites)
            word, bit = site >> uint64(6), site & uint64(63)
            if (states[replica, word] >> bit) & uint64(1) == old:
                states[replica, word] ^= uint64(1) << bit
                left -= 1


@kernel
def _flip_near(states: Words, size: int, gains: Counts, changes: Words, rng: Any) -> None:
    """Flip up to ``gains`` spins, with a density that is ``changes`` smoothed by a Gaussian kernel.

    A changed site plus a Gaussian offset is a draw from that density, so it is never computed.
    """
    centres = np.empty(size * size + 64, np.uint32)
    for replica in range(len(states)):
        left, old = abs(gains[replica]), uint64(gains[replica] < 0)
        count = np.int64(0)
        for site in range(size * size if left else 0):
            centres[count] = site
            count += np.int64((changes[replica, site >> 6] >> uint64(site & 63)) & uint64(1))
        tries = _PATIENCE * min(left, count)
        while left and tries:
            tries -= 1
            centre = np.int64(centres[int(rng.random() * count)])
            row = (centre // size + round(KERNEL_WIDTH * rng.standard_normal())) % size
            column = (centre + round(KERNEL_WIDTH * rng.standard_normal())) % size
            word, bit = (row * size + column) >> 6, uint64((row * size + column) & 63)
            if (states[replica, word] >> bit) & uint64(1) == old:
                states[replica, word] ^= uint64(1) << bit
                left -= 1


KERNELS = (count_up, _flip_anywhere, _flip_near)
