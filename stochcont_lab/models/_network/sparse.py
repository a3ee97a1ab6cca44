"""Exact simulation of a large network, at a cost for each event that does not grow with the number of reactions.

Only the propensities that an event changes are worked out again. Reactions are sorted into bins by the power of two
above their propensity. One is drawn by that bound, and fires with the probability propensity/bound, which is at least a
half. This is the composition and rejection of Slepoy, Thompson and Plimpton. One kernel serves every network.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numba import types

from ..._simulators.model import Floats
from .._jit import inline, intrinsic, kernel
from .formulas import CANCELLED, OPERATORS
from .lanes import HEAD
from .propensities import Program

_BINS = 2048  # one for each exponent of a double. Bin 0 holds nothing, and stands for a propensity of 0
_MUL, _ADD, _DIV, _SUB, _EXCESS, _POW, _LESS, _EQUAL, _IF, _EXP, _LOG, _FLOOR, _SIN, _COS, _ATAN, _GAMMA = range(
    len(OPERATORS)
)


class Sparse:
    """Advances the same table as `Lanes`."""

    def __init__(self, program: Program) -> None:
        self.kernel, first = _advance, program.counts + program.constants
        self._width, self._registers = HEAD + first, first + len(program.instructions)
        readers: list[list[int]] = [[] for _ in range(self._registers)]
        code = np.zeros((len(program.instructions), 5), np.uint32)
        for k, (operator, *inputs) in enumerate(program.instructions):
            code[k, : 2 + len(inputs)] = operator, first + k, *inputs
            for i in inputs:
                readers[i].append(first + k)
        owners: dict[int, list[int]] = {}
        for r, i in enumerate(program.rates):
            owners.setdefault(i, []).append(r)
        # A list for each species of what it bears on. The last one is of everything, and starts a replica off.
        stale = [*(_downstream(j, readers) for j in range(program.counts)), range(self._registers)]
        changes = [*program.changes, ((program.counts, 0.0),)]
        self._tables = (
            code,
            *_ragged([[i - first for i in own if i >= first] for own in stale]),
            *_ragged([[r for i in own for r in owners.get(i, ())] for own in stale]),
            *_ragged([[j for j, _ in change] for change in changes]),
            np.array([step for change in changes for _, step in change], dtype=float),
            np.array(program.rates, np.uint32),
        )

    def __call__(self, table: Floats, steps: int) -> Floats:
        rows = np.ascontiguousarray(table.T)
        members = np.empty((_BINS, len(self._tables[-1])), np.uint16)  # of which only a few rows are ever touched
        values = np.zeros(self._registers + 1)
        self.kernel(rows, rows.view(np.uint64), self._width, steps, values, members, *self._tables)
        return rows.T


def _downstream(register: int, readers: Sequence[Sequence[int]]) -> list[int]:
    found, waiting = set(), [register]
    while waiting:
        if (i := waiting.pop()) not in found:
            found.add(i)
            waiting += readers[i]
    return sorted(found)


def _ragged(lists: Sequence[Sequence[int]]) -> Iterable[Any]:
    """Return where each list starts, and their items end to end."""
    starts = np.cumsum([0, *map(len, lists)]).astype(np.uint32)
    return starts, np.array([item for own in lists for item in own], np.uint32)


@intrinsic
def _bits(context: Any, x: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.uint64))

    return types.uint64(types.float64), build


@inline
def _uniform(a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return a number strictly between 0 and 1, and the next state of xoshiro256+."""
    u = (np.int64((a + d) >> np.uint64(12)) + 0.5) * 2.0**-52
    c, d = c ^ a, d ^ b
    return u, a ^ d, b ^ c, c ^ (b << np.uint64(17)), (d << np.uint64(45)) | (d >> np.uint64(19))


@kernel
def _operate(operator: int, x: float, y: float, z: float) -> float:
    if operator == _ADD:
        return x + y
    if operator == _DIV:
        return x / y
    if operator == _SUB:
        return 0.0 if abs(x - y) < CANCELLED * abs(x) else x - y
    if operator == _EXCESS:
        return 0.0 if x < y else x - y
    if operator == _LESS:
        return 1.0 if x < y else 0.0
    if operator == _EQUAL:
        return 1.0 if x == y else 0.0
    if operator == _IF:
        return y if x != 0 else z
    if operator == _POW:
        return x**y
    if operator == _EXP:
        return math.exp(x)
    if operator == _LOG:
        return math.log(x)
    if operator == _FLOOR:
        return np.floor(x)
    if operator == _SIN:
        return math.sin(x)
    if operator == _COS:
        return math.cos(x)
    return math.atan(x) if operator == _ATAN else math.gamma(x)


@kernel
def _advance(
    rows: Any,
    words: Any,
    width: int,
    steps: int,
    values: Any,
    members: Any,
    code: Any,
    code_from: Any,
    stale_code: Any,
    rates_from: Any,
    stale_rates: Any,
    changes_from: Any,
    changed: Any,
    change: Any,
    rates: Any,
) -> None:
    reactions, counts = len(rates), len(code_from) - 2
    filled, bin_of, place = np.zeros(_BINS, np.uint32), np.zeros(reactions, np.uint32), np.zeros(reactions, np.uint32)
    bounds, before, integrates = np.zeros(_BINS), np.zeros(reactions), rows.shape[1] > width
    for k in range(1, _BINS - 2):
        bounds[k] = 2 * bounds[k - 1] if k > 1 else 2.0**-1021
    for n in range(len(rows)):
        left, a, b, c, d = rows[n, 0], words[n, 1], words[n, 2], words[n, 3], words[n, 4]
        for i in range(width - HEAD):
            values[i] = rows[n, HEAD + i]
        r, budget, low, high, total = reactions, steps, _BINS, 0, 0.0
        while left > 0:
            # Fire reaction r, and then sort again those whose propensity it has changed.
            moved = False
            for i in range(changes_from[r], changes_from[r + 1]):
                values[changed[i]] += change[i]
            for i in range(changes_from[r], changes_from[r + 1]):
                for at in range(code_from[changed[i]], code_from[changed[i] + 1]):
                    k = stale_code[at]
                    x, y = values[code[k, 2]], values[code[k, 3]]
                    values[code[k, 1]] = x * y if code[k, 0] == _MUL else _operate(code[k, 0], x, y, values[code[k, 4]])
            for i in range(changes_from[r], changes_from[r + 1]):
                for at in range(rates_from[changed[i]], rates_from[changed[i] + 1]):
                    other = stale_rates[at]
                    rate = values[rates[other]]
                    if integrates:  # by parts: each change of a propensity holds for the time that is left
                        rows[n, width + other] += (rate - before[other]) * left
                        before[other] = rate
                    new, old = np.uint32(_bits(rate) >> np.uint64(52)), bin_of[other]
                    if new == old:
                        continue
                    if not 0 < rate < 1e300:
                        new, left = np.uint32(0), left if rate == 0 else math.nan
                    if old:
                        filled[old] -= 1
                        last = members[old, filled[old]]
                        members[old, place[other]], place[last] = last, place[other]
                    if new:
                        members[new, filled[new]], place[other] = other, filled[new]
                        filled[new] += 1
                        low, high = min(low, int(new)), max(high, int(new))
                    bin_of[other], moved = new, True
            if moved:
                while high >= low and not filled[high]:
                    high -= 1
                total = 0.0
                for k in range(low, high + 1):
                    total += filled[k] * bounds[k]
            if budget == 0 or not left > 0:
                break
            if total == 0:
                left = -math.inf
                break
            budget, survival = budget - 1, 1.0
            while True:
                u, a, b, c, d = _uniform(a, b, c, d)
                survival *= u
                u, a, b, c, d = _uniform(a, b, c, d)
                target, k = u * total, high
                while k >= low and target >= filled[k] * bounds[k]:
                    target -= filled[k] * bounds[k]
                    k -= 1
                if k >= low:
                    slot = int(target / bounds[k])
                    r = members[k, slot]
                    u, a, b, c, d = _uniform(a, b, c, d)
                    if u * bounds[k] < values[rates[r]]:
                        break
            left += math.log(survival) / total
        for i in range(reactions):
            filled[bin_of[i]], bin_of[i] = 0, 0
            if integrates:
                rows[n, width + i] -= before[i] * max(left, 0.0)
                before[i] = 0
        rows[n, 0], words[n, 1], words[n, 2], words[n, 3], words[n, 4] = left, a, b, c, d
        for i in range(counts):
            rows[n, HEAD + i] = values[i]
