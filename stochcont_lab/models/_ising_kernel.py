"""Random-site Metropolis dynamics for up to 64 Ising lattices at once.

While they evolve, the lattices share one array with a 64-bit word for each site and a bit (a lane) for each
replica, so that a few logical operations update them all. The lanes visit the sites in the same random order.
Each has its own temperature and its own random numbers for acceptance.

A flip costs 8J with no opposed neighbour and 4J with one, and is free otherwise. Whether a lane would pay
either cost is drawn ahead, a batch of attempts at a time, as two streams of bits. In a field there are five: each cost
is lower for a spin against the field and higher for one along it, which also pays with two opposed neighbours.

1. One random byte is compared with the probability rounded down to a multiple of 1/256, 64 bytes at a time.
2. What rounding left out is added by a sparse Poisson process that sets further bits.

Together they give the exact probability for little more than 8 random bits an attempt. The kernels use only
integers, so every processor gives the same numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.core import cgutils
from numpy.typing import NDArray

from ._jit import inline, intrinsic, kernel

Words = NDArray[np.uint64]

LANES = 64
_BATCH = 512  # attempts whose random numbers fit in the first-level cache together
_ATTEMPTS_A_CALL = 2**25  # bounds the memory of a long evolve
_STREAMS = 8  # words in a vector, and so random generators that run side by side
_EDGE = 2**63  # added to the number of a site whose neighbours wrap round
_AHEAD = 16  # attempts between asking for a site's memory and using it
# One work array holds a batch's sites, then its masks and spare random words, each in a row of this length.
_ROW = _BATCH + _AHEAD
_MASKS, _MASKS_IN_A_FIELD = 2, 5
STRONGEST_FIELD = 2.0  # beyond it, a flip with three opposed neighbours would have a cost too

_I64 = ir.IntType(64)
_WORDS = ir.VectorType(_I64, _STREAMS)
_BYTES = ir.VectorType(ir.IntType(8), LANES)


def metropolis(
    states: Words, size: int, temperatures: NDArray[Any], attempts: int, rng: Any, fields: NDArray[Any] | None = None
) -> None:
    """Make ``attempts`` attempts on each of up to 64 packed lattices, shape ``(n, words)``, in place."""
    width = _width(len(states))
    packed = b"" if fields is None else fields.tobytes()
    thresholds, shares, rate, switches = _acceptance(temperatures.tobytes(), packed)
    lattice = np.empty(LANES * _STREAMS * -(-states.shape[1] // _STREAMS), np.uint64)
    most = max(_ATTEMPTS_A_CALL, 16 * size * size)
    for done in range(0, attempts, most):
        now = min(attempts - done, most)
        generators = rng.integers(2**64, size=(4, _STREAMS), dtype=np.uint64)
        hits = rng.poisson(rate * width * _BATCH, size=-(-now // _BATCH))
        _attempt_flips(
            (states, lattice, thresholds, shares, hits, generators), size, now, width, bool(packed), switches
        )


def relative_cost(temperatures: NDArray[Any]) -> float:
    """Estimate the time of an attempt at these temperatures, relative to one near the critical point."""
    return 1 + _acceptance(temperatures.tobytes())[2] * _width(len(temperatures)) / 4


def _width(replicas: int) -> int:
    """Return the lanes to draw random numbers for: a partly filled word needs fewer."""
    return max(8, 1 << (replicas - 1).bit_length())


def _as_word(bits: NDArray[np.bool_]) -> Any:
    return np.packbits(bits, bitorder="little").view("<u8")[0]


def _in_lanes(values: NDArray[Any]) -> NDArray[Any]:
    """Repeat the replicas' ``values`` as their random bits are repeated over a word."""
    return np.resize(np.resize(values, _width(len(values))), LANES)


@lru_cache(maxsize=64)  # at small τ, this would cost a tenth as much as the flips
def _acceptance(packed: bytes, fields: bytes = b"") -> tuple[NDArray[np.int8], Words, float, tuple[Any, Any]]:
    """Split the probabilities of paying each cost into the two stages, for temperatures and fields packed as float64.

    Returns
    -------
    thresholds
        Shape ``(costs, 64)``. A random signed byte below the threshold accepts.
    shares
        Shape ``(costs, 64)``. A hit accepts if 48 random bits are below the share.
    rate
        The mean number of hits on one attempt of one lane.
    switches
        Two words with a bit for each lane: whether its field points down, and whether its last mask tells of refusals.
        The second stage is slow for a probability near 1, so in a weak field it draws the rarer outcome.
    """
    temperatures = np.frombuffer(packed)
    if not (temperatures > 0).all():
        raise ValueError(f"the temperature must be positive, not {temperatures.min()}")
    costs = np.array([[8.0], [4.0]])
    if fields:
        if not np.all((strength := np.abs(_in_lanes(np.frombuffer(fields)))) <= STRONGEST_FIELD):
            raise ValueError(f"the field must lie within ±{STRONGEST_FIELD:g}, not {strength.max()}")
        costs = np.vstack([costs - 2 * strength, costs + 2 * strength, 2 * strength])
    with np.errstate(over="ignore"):
        wanted = np.minimum(np.exp(-costs / _in_lanes(temperatures)), 1 - 2.0**-53)
    switches = np.uint64(0), np.uint64(0)
    if fields:
        switches = _as_word(_in_lanes(np.frombuffer(fields)) < 0), _as_word(wanted[-1] > 1 / 2)
        wanted[-1] = np.minimum(wanted[-1], 1 - wanted[-1])
    coarse = np.floor(256 * wanted)
    # A refusal must survive both stages: 1 - wanted = (1 - coarse / 256) * exp(-rates).
    rates = np.maximum(np.log1p(-coarse / 256) - np.log1p(-wanted), 0)
    rate = float(rates.max())
    return (coarse - 128).astype(np.int8), (rates / (rate or 1) * 2.0**48).astype(np.uint64), rate, switches


def _each(value: int) -> Any:
    """Return a vector of equal constants."""
    return ir.Constant(_WORDS, [value] * _STREAMS)


def _address(context: Any, builder: Any, signature: Any, args: Any, k: int, pointee: Any) -> Any:
    """Return a pointer to the data of argument ``k``, a contiguous array."""
    data = context.make_array(signature.args[k])(context, builder, args[k]).data
    return builder.bitcast(data, pointee.as_pointer())


def _random_loop(builder: Any, generators: Any, count: Any, use: Callable[[Any, Any], None]) -> None:
    """Emit a loop that hands ``use`` its index and 512 random bits.

    The generator is Chris Doty-Humphrey's SFC64. LLVM cuts the vectors to the width that the processor has.
    """

    homes = [builder.gep(generators, [_I64(k)]) for k in range(4)]
    registers = [cgutils.alloca_once_value(builder, builder.load(home, align=8)) for home in homes]
    with cgutils.for_range(builder, count) as loop:
        a, b, c, counter = (builder.load(register) for register in registers)
        bits = builder.add(builder.add(a, b), counter)
        following = (
            builder.xor(b, builder.lshr(b, _each(11))),
            builder.add(c, builder.shl(c, _each(3))),
            builder.add(builder.or_(builder.shl(c, _each(24)), builder.lshr(c, _each(40))), bits),
            builder.add(counter, _each(1)),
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
        _random_loop(builder, state, args[2], lambda i, bits: builder.store(bits, builder.gep(target, [i]), align=8))

    return types.void(generators, out, types.int64), emit


@intrinsic
def _draw_sites(typing: Any, generators: Any, out: Any, size: Any) -> Any:
    """Fill the start of ``out`` with a batch of random sites, and mark those on the edge."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        state, target = (_address(context, builder, signature, args, k, _WORDS) for k in (0, 1))
        side = _each(0)
        for k in range(_STREAMS):
            side = builder.insert_element(side, args[2], _I64(k))
        last_inner = builder.sub(side, _each(2))

        def scaled(half: Any) -> Any:
            return builder.mul(*(builder.and_(factor, _each(2**32 - 1)) for factor in (half, side)))

        def place(i: Any, bits: Any) -> None:
            row, column = (builder.lshr(scaled(half), _each(32)) for half in (builder.lshr(bits, _each(32)), bits))
            site = builder.add(scaled(row), column)
            # On an edge one of these distances is negative, and its sign bit is the mark.
            distances = [d for k in (row, column) for d in (builder.sub(k, _each(1)), builder.sub(last_inner, k))]
            mark = builder.and_(reduce(builder.or_, distances), _each(_EDGE))
            builder.store(builder.or_(site, mark), builder.gep(target, [i]), align=8)

        _random_loop(builder, state, _I64(_BATCH // _STREAMS), place)

    return types.void(generators, out, types.int64), emit


@intrinsic(prefer_literal=True)
def _draw_masks(typing: Any, generators: Any, thresholds: Any, masks: Any, steps: Any, count: Any) -> Any:
    """Fill ``steps`` words in ``count`` rows of ``masks`` with the bits "a random byte is below a threshold"."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows, first = (
            _address(context, builder, signature, args, 1, _BYTES),
            _address(context, builder, signature, args, 2, _I64),
        )
        limits = [builder.load(builder.gep(rows, [_I64(k)]), align=1) for k in range(count.literal_value)]
        targets = [builder.gep(first, [_I64(k * _ROW)]) for k in range(count.literal_value)]

        def compare(i: Any, bits: Any) -> None:
            for limit, target in zip(limits, targets, strict=True):
                below = builder.icmp_signed("<", builder.bitcast(bits, _BYTES), limit)
                builder.store(builder.bitcast(below, _I64), builder.gep(target, [i]))

        _random_loop(builder, _address(context, builder, signature, args, 0, _WORDS), args[3], compare)

    return types.void(generators, thresholds, masks, types.int64, count), emit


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
def _add_hits(masks: Words, count: int, words: int, shares: Words, hits: int, generators: Words, random: Words) -> None:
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
            for k in range(count):
                masks[uint64(k * _ROW) + word] |= uint64(chance < shares[k, lane]) << lane


@inline
def _after_attempt(
    spin: Any, left: Any, right: Any, up: Any, down: Any, work: Words, at: int, field: bool, switches: Any
) -> Any:
    """Apply the Metropolis rule to every lane of one site, with the bits of the masks from the byte ``at`` on.

    In a ``field``, the ``switches`` are those of `_acceptance`.
    """
    dear, cheap = _word_at(work, 8 * _ROW + at), _word_at(work, 16 * _ROW + at)
    left, right, up, down = left ^ spin, right ^ spin, up ^ spin, down ^ spin
    across, along = left | right, up | down
    free = (across & along) | (left & right) | (up & down)  # two or more opposed neighbours
    some = across | along
    if field:
        aligned, three = spin ^ switches[0], (left & right & along) | (up & down & across)
        dear ^= aligned & (dear ^ _word_at(work, 24 * _ROW + at))
        cheap = ~free & (cheap ^ (aligned & (cheap ^ _word_at(work, 32 * _ROW + at))))
        free &= three | ~aligned | (_word_at(work, 40 * _ROW + at) ^ switches[1])
    return spin ^ (free | (some & cheap) | (~some & dear))


@inline
def _update(lattice: Words, size: Any, work: Words, stride: int, count: int, field: bool, switches: Any) -> None:
    """Make one batch of attempts, reading the masks ``stride`` bytes apart."""
    one, area = uint64(1), size * size
    i = 0
    while i < count:
        # Inner sites have a loop to themselves, which keeps it free of the arithmetic of wrapping round.
        while work[uint64(i)] < uint64(_EDGE):
            site, ahead = work[uint64(i)], work[uint64(i + _AHEAD)]
            _prefetch(lattice, ahead - size)
            _prefetch(lattice, ahead)
            _prefetch(lattice, ahead + size)
            lattice[site] = _after_attempt(
                lattice[site],
                lattice[site - one],
                lattice[site + one],
                lattice[site - size],
                lattice[site + size],
                work,
                i * stride,
                field,
                switches,
            )
            i += 1
        if i < count:
            site = work[uint64(i)] - uint64(_EDGE)
            column = site % size
            lattice[site] = _after_attempt(
                lattice[site],
                lattice[site - one + (size if column == 0 else uint64(0))],
                lattice[site + one - (size if column + one == size else uint64(0))],
                lattice[site - size + (area if site < size else uint64(0))],
                lattice[site + size - (area if site + size >= area else uint64(0))],
                work,
                i * stride,
                field,
                switches,
            )
            i += 1


@intrinsic
def _transpose_tile(typing: Any, tile: Any) -> Any:
    """Transpose 8 squares of 64 x 64 bits in place, each a column of an array of shape ``(64, 8)``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _address(context, builder, signature, args, 0, _WORDS)
        # Swap the off-diagonal quarters of a square, then those of each quarter, and so on.
        for half in (32, 16, 8, 4, 2, 1):
            mask = sum(1 << bit for bit in range(LANES) if not bit & half)
            with cgutils.for_range(builder, _I64(LANES // 2)) as loop:
                row = builder.add(loop.index, builder.and_(loop.index, _I64(-half)))
                upper, lower = builder.gep(rows, [row]), builder.gep(rows, [builder.add(row, _I64(half))])
                a, b = builder.load(upper, align=8), builder.load(lower, align=8)
                swap = builder.and_(builder.xor(builder.lshr(a, _each(half)), b), _each(mask))
                builder.store(builder.xor(a, builder.shl(swap, _each(half))), upper, align=8)
                builder.store(builder.xor(b, swap), lower, align=8)

    return types.void(tile), emit


@kernel
def _to_lattice(states: Words, lattice: Words, tile: Words) -> None:
    """Copy a row of words for each replica into a word for each site. The lattice is padded to whole tiles."""
    replicas, words = states.shape
    for first in range(0, words, _STREAMS):
        count = min(_STREAMS, words - first)
        for row in range(replicas):
            # The processor does not follow 64 rows at once by itself.
            _prefetch(states, uint64(row * words + first + 2 * _STREAMS))
            for k in range(_STREAMS):
                if k < count:
                    tile[uint64(row * _STREAMS + k)] = states[row, uint64(first + k)]
        _transpose_tile(tile)
        for row in range(LANES):
            for k in range(_STREAMS):
                lattice[uint64((first + k) * LANES + row)] = tile[uint64(row * _STREAMS + k)]


@kernel
def _from_lattice(states: Words, lattice: Words, tile: Words) -> None:
    """Undo `_to_lattice`."""
    replicas, words = states.shape
    for first in range(0, words, _STREAMS):
        count = min(_STREAMS, words - first)
        for row in range(LANES):
            for k in range(_STREAMS):
                tile[uint64(row * _STREAMS + k)] = lattice[uint64((first + k) * LANES + row)]
        _transpose_tile(tile)
        for row in range(replicas):
            _prefetch(states, uint64(row * words + first + 2 * _STREAMS))
            for k in range(_STREAMS):
                if k < count:
                    states[row, uint64(first + k)] = tile[uint64(row * _STREAMS + k)]


@kernel
def _attempt_flips(arrays: Any, size: int, attempts: int, width: int, field: bool, switches: Any) -> None:
    """Update the states by way of the lattice, in one call, since threads queue for the GIL between calls."""
    states, lattice, thresholds, shares, hits, generators = arrays
    tile, work = np.zeros(LANES * _STREAMS, np.uint64), np.zeros((2 + _MASKS_IN_A_FIELD) * _ROW, np.uint64)
    masks, random = work[_ROW:], work[-_ROW:]
    words = _BATCH * width // LANES
    _to_lattice(states, lattice, tile)
    for batch in range(len(hits)):
        _draw_sites(generators, work, size)
        count = min(_BATCH, attempts - batch * _BATCH)
        work[count] = _EDGE  # ends the loop over inner sites
        if field:
            _draw_masks(generators, thresholds, masks, words, _MASKS_IN_A_FIELD)
            _add_hits(masks, _MASKS_IN_A_FIELD, words, shares, hits[batch], generators, random)
            _update_in_a_field(lattice, uint64(size), work, width // 8, count, switches)
        else:
            _draw_masks(generators, thresholds, masks, words, _MASKS)
            _add_hits(masks, _MASKS, words, shares, hits[batch], generators, random)
            _update_with_no_field(lattice, uint64(size), work, width // 8, count)
    _from_lattice(states, lattice, tile)


@kernel
def _update_with_no_field(lattice: Words, size: Any, work: Words, stride: int, count: int) -> None:
    _update(lattice, size, work, stride, count, False, (uint64(0), uint64(0)))


@kernel
def _update_in_a_field(lattice: Words, size: Any, work: Words, stride: int, count: int, switches: Any) -> None:
    _update(lattice, size, work, stride, count, True, switches)


KERNELS = (_attempt_flips,)
