"""Random-site Metropolis dynamics for up to 64 Ising lattices at once.

While they evolve, the lattices share one array with a 64-bit word for each site and a bit (a lane) for each
replica, so that a few logical operations update them all. The lanes visit the sites in the same random order.
Each has its own temperature and its own random numbers for acceptance.

A flip costs 8J with no opposed neighbour and 4J with one, and is free otherwise. Whether a lane would pay
either cost is drawn ahead, a batch of attempts at a time, as two streams of bits:

1. One random byte is compared with the probability rounded down to a multiple of 1/256, 64 bytes at a time.
2. What rounding left out is added by a sparse Poisson process that sets further bits.

Together they give the exact probability for little more than 8 random bits an attempt. The kernels use only
integers, so every processor gives the same numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint32, uint64
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from ._jit import inline, kernel

Words = NDArray[np.uint64]

LANES = 64
MAX_SIZE = 2**16 - 1  # sites are numbered in 32 bits
_BATCH = 512  # attempts whose random numbers fit in the first-level cache together
_BATCHES_A_CALL = 2**15  # bounds the memory of a long evolve
_STREAMS = 8  # random generators that run side by side in one vector
_TILE = 8  # words of each replica that are transposed together: a cache line
_AHEAD = 16  # attempts between asking for a site's memory and using it

_I64 = ir.IntType(64)
_WORDS = ir.VectorType(_I64, _STREAMS)
_BYTES = ir.VectorType(ir.IntType(8), LANES)


def metropolis(states: Words, size: int, temperatures: NDArray[Any], attempts: int, rng: Any) -> None:
    """Make ``attempts`` attempts on each of up to 64 packed lattices, shape ``(n, words)``, in place."""
    width = _width(len(states))
    thresholds, shares, rate = _acceptance(temperatures)
    generators = rng.integers(2**64, size=(4, _STREAMS), dtype=np.uint64)
    lattice = np.empty(LANES * states.shape[1], np.uint64)
    transpose(states, lattice, True)
    for done in range(0, attempts, _BATCH * _BATCHES_A_CALL):
        now = min(attempts - done, _BATCH * _BATCHES_A_CALL)
        hits = rng.poisson(rate * width * _BATCH, size=-(-now // _BATCH))
        attempt_flips(lattice, size, now, width, thresholds, shares, hits, generators)
    transpose(states, lattice, False)


def relative_cost(temperatures: NDArray[Any]) -> float:
    """Estimate the time of an attempt at these temperatures, relative to one near the critical point."""
    return 1 + _acceptance(temperatures)[2] * _width(len(temperatures)) / 4


def _width(replicas: int) -> int:
    """Return the lanes to draw random numbers for: a partly filled word needs fewer."""
    return max(8, 1 << (replicas - 1).bit_length())


def _acceptance(temperatures: NDArray[Any]) -> tuple[NDArray[np.int8], Words, float]:
    """Split the probabilities of paying 8J and 4J into the two stages.

    Returns
    -------
    thresholds
        Shape ``(2, 64)``. A random signed byte below the threshold accepts.
    shares
        Shape ``(2, 64)``. A hit accepts if 48 random bits are below the share.
    rate
        The mean number of hits on one attempt of one lane.
    """
    lanes = np.resize(np.resize(temperatures, _width(len(temperatures))), LANES)
    with np.errstate(over="ignore"):
        wanted = np.minimum(np.exp(np.array([[-8.0], [-4.0]]) / lanes), 1 - 2.0**-53)
    coarse = np.floor(256 * wanted)
    # A refusal must survive both stages: 1 - wanted = (1 - coarse / 256) * exp(-rates).
    rates = np.maximum(np.log1p(-coarse / 256) - np.log1p(-wanted), 0)
    rate = float(rates.max())
    return (coarse - 128).astype(np.int8), (rates / (rate or 1) * 2.0**48).astype(np.uint64), rate


def _address(context: Any, builder: Any, signature: Any, args: Any, k: int, pointee: Any) -> Any:
    """Return a pointer to the data of argument ``k``, a contiguous array."""
    data = context.make_array(signature.args[k])(context, builder, args[k]).data
    return builder.bitcast(data, pointee.as_pointer())


def _random_loop(builder: Any, generators: Any, count: Any, use: Callable[[Any, Any], None]) -> None:
    """Emit a loop that hands ``use`` its index and 512 random bits.

    The generator is Chris Doty-Humphrey's SFC64. LLVM cuts the vectors to the width that the processor has.
    """

    def each(value: int) -> Any:
        return ir.Constant(_WORDS, [value] * _STREAMS)

    homes = [builder.gep(generators, [_I64(k)]) for k in range(4)]
    registers = [cgutils.alloca_once_value(builder, builder.load(home, align=8)) for home in homes]
    with cgutils.for_range(builder, count) as loop:
        a, b, c, counter = (builder.load(register) for register in registers)
        bits = builder.add(builder.add(a, b), counter)
        following = (
            builder.xor(b, builder.lshr(b, each(11))),
            builder.add(c, builder.shl(c, each(3))),
            builder.add(builder.or_(builder.shl(c, each(24)), builder.lshr(c, each(40))), bits),
            builder.add(counter, each(1)),
        )
        for value, register in zip(following, registers, strict=True):
            builder.store(value, register)
        use(loop.index, bits)
    for register, home in zip(registers, homes, strict=True):
        builder.store(builder.load(register), home, align=8)


@intrinsic
def _draw_words(typing: Any, generators: Any, out: Any, steps: Any) -> Any:
    """Fill the start of ``out`` with ``8 * steps`` random words."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        state, target = (_address(context, builder, signature, args, k, _WORDS) for k in (0, 1))
        _random_loop(
            builder, state, args[2], lambda i, bits: builder.store(bits, builder.gep(target, [i]), align=4)
        )

    return types.void(generators, out, types.int64), emit


@intrinsic
def _draw_masks(typing: Any, generators: Any, thresholds: Any, dear: Any, cheap: Any, steps: Any) -> Any:
    """Fill ``steps`` words of ``dear`` and ``cheap`` with the bits "a random byte is below the threshold"."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _address(context, builder, signature, args, 1, _BYTES)
        limits = [builder.load(builder.gep(rows, [_I64(k)]), align=1) for k in (0, 1)]
        targets = [_address(context, builder, signature, args, k, _I64) for k in (2, 3)]

        def compare(i: Any, bits: Any) -> None:
            for limit, target in zip(limits, targets, strict=True):
                below = builder.icmp_signed("<", builder.bitcast(bits, _BYTES), limit)
                builder.store(builder.bitcast(below, _I64), builder.gep(target, [i]))

        _random_loop(builder, _address(context, builder, signature, args, 0, _WORDS), args[4], compare)

    return types.void(generators, thresholds, dear, cheap, types.int64), emit


@intrinsic
def _word_at(typing: Any, array: Any, byte: Any) -> Any:
    """Read the 64 bits that start at any byte of ``array``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = builder.gep(_address(context, builder, signature, args, 0, ir.IntType(8)), [args[1]])
        return builder.load(builder.bitcast(start, _I64.as_pointer()), align=1)

    return types.uint64(array, types.int64), emit


@intrinsic
def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of one word."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        word = builder.gep(_address(context, builder, signature, args, 0, _I64), [args[1]])
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [word.type, flag, flag, flag])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [word, flag(0), flag(3), flag(1)])  # to read, keep close, data

    return types.void(array, types.uint64), emit


@inline
def _add_hits(
    dear: Words, cheap: Words, words: int, shares: Words, hits: int, generators: Words, random: Words
) -> None:
    """Set the bits of the second stage. Each hit falls on a random bit, and its lane takes a share."""
    for done in range(0, hits, _BATCH):
        now = min(hits - done, _BATCH)
        _draw_words(generators, random, (now + _STREAMS - 1) // _STREAMS)
        for i in range(now):
            bits = random[uint64(i)]
            lane, word, chance = (
                bits & uint64(63),
                (bits >> uint64(6)) & uint64(words - 1),
                bits >> uint64(16),
            )
            dear[word] |= uint64(chance < shares[0, lane]) << lane
            cheap[word] |= uint64(chance < shares[1, lane]) << lane


@inline
def _choose_sites(sites: NDArray[np.uint32], size: Any, random: NDArray[np.uint32]) -> None:
    """Fill the rows of ``sites`` with random sites and their four periodic neighbours."""
    last, area = uint32(size - 1), uint32(size * size)
    for i in range(_BATCH):
        row = uint32((uint64(random[i]) * uint64(size)) >> uint64(32))
        column = uint32((uint64(random[_BATCH + i]) * uint64(size)) >> uint64(32))
        site = uint32(row * size + column)
        sites[i] = site
        sites[_BATCH + i] = site - uint32(1) + (size if column == 0 else uint32(0))
        sites[2 * _BATCH + i] = site + uint32(1) - (size if column == last else uint32(0))
        sites[3 * _BATCH + i] = site - size + (area if row == 0 else uint32(0))
        sites[4 * _BATCH + i] = site + size - (area if row == last else uint32(0))


@kernel
def attempt_flips(
    lattice: Words,
    size: int,
    attempts: int,
    width: int,
    thresholds: NDArray[np.int8],
    shares: Words,
    hits: NDArray[np.int64],
    generators: Words,
) -> None:
    """Update a word-a-site lattice. Only the first ``width`` lanes mean anything afterwards."""
    words = _BATCH * width // LANES
    dear, cheap = np.empty(_BATCH + 1, np.uint64), np.empty(_BATCH + 1, np.uint64)
    random, halves = np.empty(_BATCH, np.uint64), np.empty(2 * _BATCH, np.uint32)
    sites = np.empty(5 * _BATCH + _AHEAD, np.uint32)
    stride = width // 8
    for batch in range(len(hits)):
        _draw_words(generators, halves, _BATCH // _STREAMS)
        _choose_sites(sites, uint32(size), halves)
        _draw_masks(generators, thresholds, dear, cheap, words)
        _add_hits(dear, cheap, words, shares, hits[batch], generators, random)
        for i in range(min(_BATCH, attempts - batch * _BATCH)):
            ahead = sites[uint64(i + _AHEAD)]
            _prefetch(lattice, ahead)
            _prefetch(lattice, ahead - uint64(size))
            _prefetch(lattice, ahead + uint64(size))
            site = sites[uint64(i)]
            spin = lattice[site]
            left = spin ^ lattice[sites[uint64(_BATCH + i)]]
            right = spin ^ lattice[sites[uint64(2 * _BATCH + i)]]
            up = spin ^ lattice[sites[uint64(3 * _BATCH + i)]]
            down = spin ^ lattice[sites[uint64(4 * _BATCH + i)]]
            across, along = left | right, up | down
            free = (across & along) | (left & right) | (up & down)  # two or more opposed neighbours
            some = across | along
            paid = (some & _word_at(cheap, i * stride)) | (~some & _word_at(dear, i * stride))
            lattice[site] = spin ^ (free | paid)


@kernel
def transpose(states: Words, lattice: Words, to_lattice: bool) -> None:
    """Copy between a row of words for each replica and a word for each site, in either direction."""
    replicas, words = states.shape
    tile = np.empty(LANES * _TILE, np.uint64)
    for first in range(0, words, _TILE):
        count = min(_TILE, words - first)
        for row in range(LANES):
            for k in range(count):
                if to_lattice:
                    word = states[row, uint64(first + k)] if row < replicas else uint64(0)
                else:
                    word = lattice[uint64((first + k) * LANES + row)]
                tile[uint64(row * _TILE + k)] = word
        # Swap the off-diagonal quarters of 64 x 64 bits, then those of each quarter, and so on.
        half, mask = 32, uint64(2**32 - 1)
        while half:
            for corner in range(0, LANES, 2 * half):
                for i in range(half * _TILE):
                    low, high = uint64(corner * _TILE + i), uint64((corner + half) * _TILE + i)
                    swap = ((tile[low] >> uint64(half)) ^ tile[high]) & mask
                    tile[low] ^= swap << uint64(half)
                    tile[high] ^= swap
            half //= 2
            mask ^= mask << uint64(half)
        for row in range(LANES if to_lattice else replicas):
            for k in range(count):
                if to_lattice:
                    lattice[uint64((first + k) * LANES + row)] = tile[uint64(row * _TILE + k)]
                else:
                    states[row, uint64(first + k)] = tile[uint64(row * _TILE + k)]
