"""Arithmetic on eight doubles at once, written out as LLVM instructions.

Numba does not vectorise short loops, nor `exp` and `log` at all. So eight particles, or eight
proposals, are held in one LLVM vector, which LLVM maps onto whatever registers the processor has.
The kernels reach this module through `lanes`; compiled likelihoods use it directly.

The only liberty taken with IEEE arithmetic is the fused multiply-add, so NaN and infinity behave
as usual. Longer vectors hold singles, which serve only proposals, and so may also be regrouped.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from llvmlite import ir

WIDTH = 8
DOUBLE, INTEGER = ir.DoubleType(), ir.IntType(64)
DOUBLES, INTEGERS = ir.VectorType(DOUBLE, WIDTH), ir.VectorType(INTEGER, WIDTH)
SINGLE = ir.FloatType()
_LIBERTIES = {DOUBLE: ["contract"], SINGLE: ["contract", "reassoc", "nsz", "arcp"]}

# log 2 in two parts. The first ends in zeros, so its product with an exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds a double to an integer, and leaves that integer in its lowest bits.
_ROUNDER = 1.5 * 2.0**52


class Vector:
    """Reals, integers or truth values. Each operator emits one instruction."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def repeat(cls, builder: ir.IRBuilder, scalar: ir.Value, count: int = WIDTH) -> Vector:
        blank = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
        first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), count), None)
        return cls(builder, builder.shuffle_vector(first, blank, zeros))

    @classmethod
    def load(cls, builder: ir.IRBuilder, pointer: ir.Value, kind: ir.Type = DOUBLES) -> Vector:
        return cls(builder, builder.load(builder.bitcast(pointer, kind.as_pointer()), align=8))

    @property
    def is_real(self) -> bool:
        return self.value.type.element in _LIBERTIES

    def store(self, pointer: ir.Value) -> None:
        target = self.builder.bitcast(pointer, self.value.type.as_pointer())
        self.builder.store(self.value, target, align=8)

    def like(self, other: Operand) -> Vector:
        if isinstance(other, Vector):
            return other
        kind = self.value.type
        number = float(other) if self.is_real else int(other)
        return Vector(self.builder, ir.Constant(kind, [kind.element(number)] * kind.count))

    def emit(self, instruction: str, *operands: Operand | ir.Type) -> Vector:
        values = [v if isinstance(v, ir.Type) else self.like(v).value for v in operands]
        rounds = instruction in ("fadd", "fsub", "fmul", "fdiv")
        options = {"flags": _LIBERTIES[self.value.type.element]} if rounds else {}
        return Vector(self.builder, getattr(self.builder, instruction)(*values, **options))

    def compare(self, relation: str, other: Operand) -> Vector:
        test = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return Vector(self.builder, test(relation, self.value, self.like(other).value))

    def intrinsic(self, name: str) -> Vector:
        module, kind = self.builder.module, self.value.type
        name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        if name not in module.globals:
            ir.Function(module, ir.FunctionType(kind, [kind]), name)
        return Vector(self.builder, self.builder.call(module.globals[name], [self.value]))

    def with_first(self, other: Vector) -> Vector:
        order = ir.VectorType(ir.IntType(32), WIDTH)([WIDTH, *range(1, WIDTH)])
        return Vector(self.builder, self.builder.shuffle_vector(self.value, other.value, order))

    def bits(self) -> Vector:
        return self.emit("bitcast", self, INTEGERS)

    def doubles(self) -> Vector:
        return self.emit("bitcast", self, DOUBLES)

    def __add__(self, other: Operand) -> Vector:
        return self.emit("fadd" if self.is_real else "add", self, other)

    def __sub__(self, other: Operand) -> Vector:
        return self.emit("fsub" if self.is_real else "sub", self, other)

    def __mul__(self, other: Operand) -> Vector:
        return self.emit("fmul", self, other)

    def __truediv__(self, other: Operand) -> Vector:
        return self.emit("fdiv", self, other)

    def __neg__(self) -> Vector:
        return self.emit("fneg", self)

    def __lt__(self, other: Operand) -> Vector:
        return self.compare("<", other)

    def __gt__(self, other: Operand) -> Vector:
        return self.compare(">", other)

    def __and__(self, other: Operand) -> Vector:
        return self.emit("and_", self, other)

    def __or__(self, other: Operand) -> Vector:
        return self.emit("or_", self, other)

    def __xor__(self, other: Operand) -> Vector:
        return self.emit("xor", self, other)

    def __lshift__(self, count: int) -> Vector:
        return self.emit("shl", self, count)

    def __rshift__(self, count: int) -> Vector:
        return self.emit("lshr", self, count)


Operand = Vector | float


def where(condition: Vector, then: Operand, otherwise: Operand) -> Vector:
    count = condition.value.type.count
    kind = ir.VectorType(DOUBLE if count == WIDTH else SINGLE, count)
    reals = Vector(condition.builder, ir.Constant(kind, None))
    return reals.emit("select", condition, then, otherwise)


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Σ coefficients[k] x^k, by Estrin's scheme, whose short chains overlap in the processor."""
    terms = [x.like(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def sqrt(x: Vector) -> Vector:
    return x.intrinsic("sqrt")


def exp(x: Vector) -> Vector:
    """exp(x) = 2^k exp(r), where k is an integer and |r| ≤ log(2) / 2."""
    x = where(x < -746.0, -746.0, x)
    x = where(x > 710.0, 710.0, x)
    rounded = x * (1 / math.log(2)) + (_ROUNDER + 2046)
    k = rounded - (_ROUNDER + 2046)
    r = x - k * _LOG2_HIGH - k * _LOG2_LOW
    series = polynomial(r, [1 / math.factorial(n) for n in range(1, 13)]) * r + 1.0
    # 2^k is applied in two halves, so that overflow and gradual underflow come out right.
    both = rounded.bits()
    half = both >> 1
    return series * (half << 52).doubles() * ((both - half) << 52).doubles()


def log_of_normal(x: Vector) -> Vector:
    """log(x) = k log(2) + 2 atanh((m - 1) / (m + 1)), for x = 2^k m positive and not subnormal."""
    root_half = 0x3FE6A09E667F3BCD
    shifted = x.bits() + (0x3FF0000000000000 - root_half)
    k = ((shifted >> 52) | 0x4330000000000000).doubles() - (2.0**52 + 1023)
    m = ((shifted & (2**52 - 1)) + root_half).doubles()
    s = (m - 1.0) / (m + 1.0)
    series = polynomial(s * s, [2 / n for n in range(1, 21, 2)])
    return k * _LOG2_HIGH + (s * series + k * _LOG2_LOW)


def log(x: Vector) -> Vector:
    tiny = x < 2.0**-1022
    result = log_of_normal(where(tiny, x * 2.0**54, x)) - where(tiny, 54 * math.log(2), 0.0)
    return _with_extremes(x, result)


def _with_extremes(x: Vector, result: Vector) -> Vector:
    result = where(x < math.inf, result, x)
    return where(x > 0.0, result, where(x.compare("==", 0.0), -math.inf, math.nan))


def log1p(x: Vector) -> Vector:
    total = x + 1.0
    # What the sum lost to rounding counts only near 1, where 1 / total is nearly 2 - total.
    lost = where(total < 2.0, (x - (total - 1.0)) * (total.like(2.0) - total), 0.0)
    return _with_extremes(total, log_of_normal(total) + lost)
