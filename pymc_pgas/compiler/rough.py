"""Compiles a rough density of one day's steps on a lattice, in single precision.

    steps(context, table, values, frame, time, starts, lengths, later, out, sums)

out[d, i] is the density of the step from point i of the day before to point i + d of this one,
times the likelihood, times later[i + d]. sums[i] adds those up. They are good to three digits.
Only proposals use them, so their errors cost acceptance and leave the posterior exact.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.polynomial import Chebyshev, Polynomial

from pymc_pgas.compiler.codegen import ARITHMETIC, Function, kept_rows
from pymc_pgas.compiler.machine import MachineCode
from pymc_pgas.kernels.proposals.lattice import BATCH, FRAME
from pymc_pgas.kernels.simd.vector import DOUBLE, INTEGER, SINGLE, WIDTH, Operand, Vector, where
from pymc_pgas.structure.density.expressions import Expression, apply, walk

_ROW, _SINGLES = ir.VectorType(SINGLE, WIDTH), ir.VectorType(SINGLE, BATCH * WIDTH)
_WORDS = ir.VectorType(ir.IntType(32), _SINGLES.count)
_ZERO = Expression("data", (), np.asarray(0.0))
#: Two such exponentials can be multiplied within the range of a single.
_LARGEST_EXPONENT = 40.0


def compile_steps(likelihood: Expression, parameters: int, paired: bool) -> MachineCode:
    """Raises NotImplementedError if a state goes into a function that takes one lane at a time."""
    module = ir.Module()
    links: dict[Any, tuple[int, Any]] = {}
    function = _RoughFunction(module, "steps", 10, links, kept_rows(likelihood, parameters))
    function.write(_components(likelihood), paired)
    # LLVM's own passes take all that reads only the day before out of the inner loop.
    return MachineCode(str(module), [item for _, item in links.values()], optimise=True)


def _series(x: Vector, function: Any, degree: int, low: float, high: float) -> Vector:
    """A polynomial that is close to the function between these bounds, by Horner's rule."""
    fitted = Chebyshev.interpolate(function, degree, [low, high])
    *lower, top = map(float, fitted.convert(kind=Polynomial).coef)
    result = x.like(top)
    for coefficient in reversed(lower):
        result = result * x + coefficient
    return result


def _exp(x: Vector) -> Vector:
    x = where(x > -_LARGEST_EXPONENT, x, -_LARGEST_EXPONENT)
    x = where(x < _LARGEST_EXPONENT, x, _LARGEST_EXPONENT) * (1 / math.log(2))
    whole = x.intrinsic("rint")
    power = _series(x - whole, np.exp2, 3, -0.5, 0.5)
    bits = x.emit("bitcast", power, _WORDS) + (x.emit("fptosi", whole, _WORDS) << 23)
    return bits.emit("bitcast", bits, _SINGLES)


def _log(x: Vector) -> Vector:
    """log(x) = k log(2) + log(1 + f), where x = 2^k (1 + f) and f is between √½ - 1 and √2 - 1."""
    bits = x.emit("bitcast", x, _WORDS)
    k = bits.emit("ashr", bits - 0x3F3504F3, 23)
    f = bits.emit("bitcast", bits - (k << 23), _SINGLES) - 1.0
    ratio = _series(f, lambda f: np.log1p(f) / f, 4, 0.5**0.5 - 1, 2**0.5 - 1)
    return k.emit("sitofp", k, _SINGLES) * math.log(2) + f * ratio


_ARITHMETIC: dict[str, Callable[..., Vector]] = {
    **ARITHMETIC,
    "exp": _exp,
    "log": _log,
    "log1p": lambda x: _log(x + 1.0),
    "maximum": lambda x, y: where(x > y, x, y),
}


def _components(node: Expression) -> list[Expression]:
    """Expressions whose exponentials add up to this one's. A mixture then needs no logarithm."""
    if node.op == "log1p" and node.args[0].op == "exp":
        return [_ZERO, node.args[0].args[0]]
    if node.op == "add":
        first, second = map(_components, node.args)
        if len(first) + len(second) == 3:
            return [a + b for a in first for b in second]
    if node.op == "where" and len(parts := _components(node.args[1])) == 2:
        mask, _, otherwise = node.args
        return [apply("where", mask, parts[0], otherwise), apply("where", mask, parts[1], -np.inf)]
    return [node]


class _RoughFunction(Function):
    """Each vector holds a batch of neighbouring points, with all eight θ for each."""

    def write(self, parts: list[Expression], paired: bool) -> None:
        builder, (self.row, starts, lengths, later, out, sums) = self.builder, self.arguments[4:]
        frame = (Vector.load(builder, self.lanes(3, INTEGER(k))) for k in range(FRAME))
        before, now, spacing, intercept, phi, precision = map(self._narrow, frame)
        self._turn_rough(parts)
        if not paired:
            # The likelihood is then needed for each point, and not for each step.
            for i, rise in self._batches(builder.add(starts, builder.sub(lengths, INTEGER(1)))):
                density = self._density(parts, now, now + spacing * rise, 0.0)
                self._store(density * self._load(later, i), later, i)
            parts = [_ZERO]
        for i, rise in self._batches(starts):
            previous = before + spacing * rise
            rise.like(0).store(total := cgutils.alloca_once(builder, _SINGLES))
            with cgutils.for_range(builder, lengths, intp=INTEGER) as loop:
                current = now + spacing * rise + spacing * self._count(loop.index)
                w = (current - (intercept + phi * previous)) * precision
                density = self._density(parts, previous, current, w * w * -0.5)
                density *= self._load(later, builder.add(i, loop.index))
                self._store(density, out, builder.add(builder.mul(loop.index, starts), i))
                (Vector.load(builder, total, _SINGLES) + density).store(total)
            self._store(Vector.load(builder, total, _SINGLES), sums, i)
        builder.ret_void()

    def _turn_rough(self, parts: list[Expression]) -> None:
        """Work out in doubles all that reads no state. What follows is in singles."""
        moving: dict[Expression, None] = {}
        for node in walk(parts):
            if node.op == "state" or any(arg in moving for arg in node.args):
                moving[node] = None
        given = [_ZERO, *parts, *(arg for node in moving for arg in node.args)]
        self._given = {n: self._narrow(self.number(n)) for n in given if n not in moving}
        self._states = [node for node in moving if node.op == "state"]
        self.kind, self.arithmetic = _SINGLES, _ARITHMETIC

    def _density(
        self, parts: list[Expression], previous: Vector, current: Vector, log_factor: Operand
    ) -> Vector:
        self.done = self._given | {n: previous if n.payload else current for n in self._states}
        first, *others = (_exp(self.number(part) + log_factor) for part in parts)
        return sum(others, first)

    def _batches(self, points: ir.Value) -> Iterator[tuple[ir.Value, Vector]]:
        """Writes a loop, whose body gets the number of a batch's first point, and those of all."""
        ladder = Vector(self.builder, _SINGLES(np.arange(float(BATCH)).repeat(WIDTH).tolist()))
        with cgutils.for_range_slice(self.builder, INTEGER(0), points, INTEGER(BATCH)) as (i, _):
            yield i, ladder + self._count(i)

    def _load(self, array: ir.Value, row: ir.Value) -> Vector:
        return Vector.load(self.builder, self.element(array, row, _ROW), _SINGLES)

    def _store(self, x: Vector, array: ir.Value, row: ir.Value) -> None:
        x.store(self.element(array, row, _ROW))

    def _narrow(self, x: Vector) -> Vector:
        row, order = self.builder.fptrunc(x.value, _ROW), _WORDS([*range(WIDTH)] * BATCH)
        return Vector(self.builder, self.builder.shuffle_vector(row, row, order))

    def _count(self, index: ir.Value) -> Vector:
        return self._narrow(Vector.repeat(self.builder, self.builder.sitofp(index, DOUBLE)))

    def _call(self, function: Any, args: tuple[Expression, ...]) -> Vector:
        if self.kind == _SINGLES:
            raise NotImplementedError
        return super()._call(function, args)
