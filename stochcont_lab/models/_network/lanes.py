"""Gillespie's direct method for one small network, on several replicas at once.

Numba compiles it from vector instructions that are built here. No source text is generated, so none can be smuggled in.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types

from ..._simulators.model import Floats
from .._jit import intrinsic, kernel
from .formulas import CANCELLED, OPERATORS
from .propensities import Program

LANES = 8  # two AVX2 registers, so that one works while the other waits
_MOST_LANES = 2 * LANES if binding.get_host_cpu_features().get("avx512f") else LANES  # the same under AVX-512
HEAD = 5  # numbers of a replica before its registers: the time that is left, and the state of its xoshiro256+
_ONE, _ROOT_HALF, _TWO_TO_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000  # as bits
_SINGLE_ROOT_HALF = 0x3F3504F3
_WAIT_SERIES = (2, 2 / 3, 2 / 5, 2 / 7)  # of 2 artanh(s)/s in s², to 1e-7
_LN2 = math.log(2)
_LOG_SERIES = [2 / (2 * i + 1) for i in range(8)]  # the same to 1e-14
_EXP_SERIES = [1 / math.factorial(i) for i in range(12)]
_EXP_RANGE = 708.0


class Lanes:
    """Advances a table with a column for each replica, and the rows `HEAD`, counts and constants.

    Each replica has its own random stream, so the number of lanes has no effect on a result. If the table has one
    more row for each reaction, the integral of that reaction's propensity over time is added to it.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._rows = json.dumps(program), HEAD + program.counts + program.constants
        self.kernel = _compiled(self._program, _MOST_LANES, False)

    def __call__(self, table: Floats, steps: int) -> Floats:
        """Take up to ``steps`` events. The time left is then negative if it is up, and NaN where a rate is at fault."""
        rows, n = table.shape
        integrates = rows > self._rows
        lanes = LANES if n <= LANES and not integrates else _MOST_LANES
        if spare := -n % lanes:
            table = np.concatenate([table, np.repeat(table[:, :1], spare, axis=1)], axis=1)
        groups = np.ascontiguousarray(table.reshape(rows, -1, lanes).swapaxes(0, 1))
        _compiled(self._program, lanes, integrates)(groups, steps)
        return groups.swapaxes(0, 1).reshape(rows, -1)[:, :n]


@lru_cache(maxsize=256)
def _compiled(program: str, lanes: int, integrates: bool) -> Any:
    def advance(groups: Any, steps: int) -> None:
        for k in range(len(groups)):
            _events(program, lanes, integrates, groups, k, steps)

    # Under a name of its own, each network has its own file in Numba's cache, which processes cannot mix up.
    digest = hashlib.sha256(program.encode() + Path(__file__).read_bytes()).hexdigest()[:24]
    advance.__qualname__ = advance.__name__ = f"network_{digest}_{lanes}_{integrates}"
    return kernel(advance)


@intrinsic(prefer_literal=True)
def _events(context: Any, program: Any, lanes: Any, integrates: Any, groups: Any, k: Any, steps: Any) -> Any:
    if not all(isinstance(argument, types.Literal) for argument in (program, lanes, integrates)):
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        plan, vectors = Program(*json.loads(program.literal_value)), _Vectors(builder, lanes.literal_value)
        array, place, budget = arguments[3:]
        integrals = len(plan.rates) * integrates.literal_value
        data = builder.bitcast(context.make_array(groups)(context, builder, array).data, vectors.reals.as_pointer())
        offset = builder.mul(place, place.type(HEAD + plan.counts + plan.constants + integrals))
        _loop(vectors, plan, builder.gep(data, [offset]), budget, integrals)

    return types.void(program, lanes, integrates, groups, types.int64, types.int64), build


def _declared(module: Any, kind: Any, name: str) -> Any:
    from numba.core import cgutils  # not a stable interface, so it may fail only where `Simulator` can fall back

    return cgutils.get_or_insert_function(module, kind, name)


def _loop(v: _Vectors, program: Program, table: Any, steps: Any, integrals: int) -> None:
    """Build the loop over events. The number of ``integrals`` of propensities is 0, or that of the reactions."""
    b = v.builder
    rows = [b.gep(table, [steps.type(i)]) for i in range(HEAD + program.counts + program.constants + integrals)]
    constant = slice(HEAD + program.counts, len(rows) - integrals)
    constants, rows = rows[constant], rows[: constant.start] + rows[constant.stop :]
    first = [b.load(row, align=8) for row in rows]
    first = [steps, first[0], *(b.bitcast(word, v.words) for word in first[1:HEAD]), *first[HEAD:]]
    entry, loop, end = b.block, b.append_basic_block("event"), b.append_basic_block("end")
    b.branch(loop)
    b.position_at_end(loop)
    budget, left, *rest = carried = [b.phi(value.type) for value in first]
    stream, counts, areas = rest[: HEAD - 1], rest[HEAD - 1 :][: program.counts], rest[HEAD - 1 + program.counts :]

    registers, names = [*counts, *(b.load(row, align=8) for row in constants)], list(OPERATORS)
    for code, *inputs in program.instructions:
        registers.append(v.operate(names[code], *(registers[i] for i in inputs)))
    rates = [registers[i] for i in program.rates]
    sums = rates[:1]
    for rate in rates[1:]:
        sums.append(b.fadd(sums[-1], rate))
    sound = v.test("<", sums[-1], math.inf)

    bits = v.random(stream)
    wait = b.fdiv(v.exponential(bits), v.call("fabs", sums[-1]))
    spent = v.pick(v.test("<", wait, left), wait, v.pick(v.test(">", left, 0), left, 0))
    areas = [v.call("fmuladd", rate, spent, area) for area, rate in zip(areas, rates, strict=False)]
    left = v.pick(sound, b.fsub(left, wait), math.nan)
    live = v.test(">", left, 0)
    target = v.pick(live, b.fmul(v.uniform(bits), sums[-1]), math.inf)
    passed = [v.pick(v.test("<", target, total), 1, 0) for total in sums]
    terms: list[list[Any]] = [[] for _ in counts]
    for r, change in enumerate(program.changes):
        fired = b.fsub(passed[r], passed[r - 1]) if r else passed[0]
        for j, step in change:
            terms[j].append(b.fmul(fired, v.real(step)))
    counts = [reduce(b.fadd, own, count) for count, own in zip(counts, terms, strict=True)]

    last = [b.sub(budget, budget.type(1)), left, *stream, *counts, *areas]
    for phi, before, after in zip(carried, first, last, strict=True):
        phi.add_incoming(before, entry)
        phi.add_incoming(after, b.block)
    b.cbranch(b.and_(v.any(live), b.icmp_signed(">", last[0], budget.type(0))), loop, end)
    b.position_at_end(end)
    for value, row in zip(last[1:], rows, strict=True):
        b.store(b.bitcast(value, v.reals), row, align=8)


class _Vectors:
    """Arithmetic on all lanes. The logarithm and the exponential are written out, since libm takes one at a time."""

    def __init__(self, builder: Any, lanes: int) -> None:
        self.builder, self.lanes = builder, lanes
        self.reals, self.words = ir.VectorType(ir.DoubleType(), lanes), ir.VectorType(ir.IntType(64), lanes)
        self.singles, self.halves = ir.VectorType(ir.FloatType(), lanes), ir.VectorType(ir.IntType(32), lanes)

    def real(self, x: Any) -> Any:
        return x if isinstance(x, ir.Value) else self.reals([float(x)] * self.lanes)

    def word(self, x: int) -> Any:
        return self.words([x] * self.lanes)

    def test(self, relation: str, x: Any, y: Any) -> Any:
        return self.builder.fcmp_ordered(relation, x, self.real(y))

    def pick(self, condition: Any, x: Any, y: Any) -> Any:
        return self.builder.select(condition, self.real(x), self.real(y))

    def call(self, name: str, *arguments: Any) -> Any:
        values = [self.real(x) for x in arguments]
        kind = values[0].type
        name = f"llvm.{name}.v{self.lanes}{kind.element.intrinsic_name}"
        function = _declared(self.builder.module, ir.FunctionType(kind, [kind] * len(values)), name)
        return self.builder.call(function, values)

    def operate(self, name: str, x: Any, y: Any = None, z: Any = None) -> Any:
        b = self.builder
        match name:
            case "mul" | "add" | "div":
                return getattr(b, f"f{name}")(x, y)
            case "sub":
                difference, noise = b.fsub(x, y), b.fmul(self.call("fabs", x), self.real(CANCELLED))
                return self.pick(self.test("<", self.call("fabs", difference), noise), 0, difference)
            case "excess":
                difference = b.fsub(x, y)
                return self.pick(self.test("<", difference, 0), 0, difference)
            case "less" | "equal":
                return self.pick(self.test("<" if name == "less" else "==", x, y), 1, 0)
            case "if":
                return self.pick(self.test("==", x, 0), z, y)
            case "floor":
                return self.call(name, x)
            case "pow":
                return self.power(x, y)
            case "exp" | "log":
                return getattr(self, name)(x)
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()])
        function = _declared(b.module, kind, "tgamma" if name == "gamma" else name)
        for lane in map(ir.IntType(32), range(self.lanes)):
            x = b.insert_element(x, b.call(function, [b.extract_element(x, lane)]), lane)
        return x

    def random(self, s: list[Any]) -> Any:
        """Step Blackman and Vigna's xoshiro256+ in place, and return its 64 bits."""
        b, word = self.builder, self.word
        bits, shifted = b.add(s[0], s[3]), b.shl(s[1], word(17))
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            s[target] = b.xor(s[target], s[source])
        s[2], s[3] = b.xor(s[2], shifted), b.or_(b.shl(s[3], word(45)), b.lshr(s[3], word(19)))
        return bits

    def uniform(self, bits: Any) -> Any:
        """Return a number in [0, 1) from the high bits. Those that `exponential` takes move it by less than 1e-12."""
        b = self.builder
        return b.fsub(b.bitcast(b.or_(b.lshr(bits, self.word(12)), self.word(_ONE)), self.reals), self.real(1))

    def exponential(self, bits: Any) -> Any:
        """Return −ln u, for u among 2²⁴ evenly spaced values, from the low bits. Single precision halves its cost."""
        b, half, single = (
            self.builder,
            lambda x: self.halves([x] * self.lanes),
            lambda x: self.singles([float(x)] * self.lanes),
        )
        odd = b.or_(b.and_(b.trunc(bits, self.halves), half(2**25 - 1)), half(1))
        shifted = b.sub(b.bitcast(b.sitofp(odd, self.singles), self.halves), half(_SINGLE_ROOT_HALF + (25 << 23)))
        k = b.sitofp(b.ashr(shifted, half(23)), self.singles)
        m = b.bitcast(b.add(b.and_(shifted, half(2**23 - 1)), half(_SINGLE_ROOT_HALF)), self.singles)
        s = b.fdiv(b.fsub(single(1), m), b.fadd(single(1), m))
        square, series = b.fmul(s, s), single(_WAIT_SERIES[-1])
        for coefficient in _WAIT_SERIES[-2::-1]:
            series = self.call("fmuladd", series, square, single(coefficient))
        # The last term keeps it above 0 where u has been rounded to 1.
        whole = self.call("fmuladd", k, single(-_LN2), single(2.0**-30))
        return b.fpext(self.call("fmuladd", s, series, whole), self.reals)

    def polynomial(self, x: Any, coefficients: Sequence[float]) -> Any:
        """Estrin's scheme, whose chain of dependent steps is shorter than Horner's."""
        terms: list[Any] = list(coefficients)
        while len(terms) > 1:
            pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
            terms = [self.call("fmuladd", pair[1], x, pair[0]) if pair[1:] else pair[0] for pair in pairs]
            x = self.builder.fmul(x, x)
        return terms[0]

    def _log(self, x: Any) -> Any:
        """With x = 2ᵏ m and m near 1, ln x = k ln 2 + 2 artanh((m − 1)/(m + 1))."""
        b, word, one = self.builder, self.word, self.real(1)
        bits = b.add(b.bitcast(x, self.words), word(_ONE - _ROOT_HALF))
        k = b.fsub(b.bitcast(b.or_(b.lshr(bits, word(52)), word(_TWO_TO_52)), self.reals), self.real(2.0**52 + 1023))
        m = b.bitcast(b.add(b.and_(bits, word(2**52 - 1)), word(_ROOT_HALF)), self.reals)
        s = b.fdiv(b.fsub(m, one), b.fadd(m, one))
        return self.call("fmuladd", s, self.polynomial(b.fmul(s, s), _LOG_SERIES), b.fmul(k, self.real(_LN2)))

    def _exp(self, x: Any) -> Any:
        """With x = k ln 2 + r and r small, exp x = 2ᵏ exp r."""
        b, rounder = self.builder, self.real(1.5 * 2.0**52 + 1023)
        biased = self.call("fmuladd", x, 1 / _LN2, rounder)
        r = self.call("fmuladd", b.fsub(biased, rounder), -_LN2, x)
        scale = b.bitcast(b.shl(b.bitcast(biased, self.words), self.word(52)), self.reals)
        return b.fmul(scale, self.polynomial(r, _EXP_SERIES))

    def log(self, x: Any) -> Any:
        usual = self.pick(self.test("<", x, math.inf), self._log(x), x)
        return self.pick(self.test(">", x, 0), usual, self.pick(self.test("==", x, 0), -math.inf, math.nan))

    def exp(self, x: Any) -> Any:
        usual = self.pick(self.test(">", x, _EXP_RANGE), math.inf, self._exp(x))
        return self.pick(self.test("<", x, -_EXP_RANGE), 0, usual)

    def power(self, x: Any, y: Any) -> Any:
        """Hill functions spend most of their time here, so the rare cases are kept out of the way."""
        b, exponent = self.builder, self.builder.fmul(y, self._log(x))
        usual = b.and_(self.test(">", x, 0), self.test("<", self.call("fabs", exponent), _EXP_RANGE))
        value, before = self._exp(exponent), b.block
        with b.if_then(self.any(b.not_(usual)), likely=False):
            modulus = self.pick(self.test("==", y, 0), 1, self.exp(b.fmul(y, self.log(self.call("fabs", x)))))
            half = b.fmul(y, self.real(0.5))
            odd = self.pick(self.test("==", self.call("floor", y), y), -1, math.nan)
            sign = self.pick(self.test("==", self.call("floor", half), half), 1, odd)
            careful, rare = b.fmul(modulus, self.pick(self.test("<", x, 0), sign, 1)), b.block
        result = b.phi(self.reals)
        result.add_incoming(value, before)
        result.add_incoming(careful, rare)
        return result

    def any(self, condition: Any) -> Any:
        return self.builder.icmp_unsigned(
            "!=", self.builder.bitcast(condition, ir.IntType(self.lanes)), ir.IntType(self.lanes)(0)
        )
