"""Compiles a single-precision surrogate for the density of one day's steps on a grid.

    steps(context, table, values, frame, time, starts, lengths, later, out, sums)

out[d, i] is the density of the step from point i of the day before to point i + d of this one,
times the likelihood, times later[i + d]. sums[i] adds those up. As much room again after `out` is
spoilt. Only proposals use these, so their errors cost acceptance and leave the posterior exact.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from pymc_pgas.compiler.codegen import ARITHMETIC, Function, kept_rows
from pymc_pgas.compiler.machine import MachineCode
from pymc_pgas.numerics import singles
from pymc_pgas.numerics.density import BATCH, FRAME
from pymc_pgas.numerics.vector import DOUBLE, INTEGER, SINGLE, WIDTH, Vector, where
from pymc_pgas.structure.density.expressions import Expression, walk

_ROW, _SINGLES = ir.VectorType(SINGLE, WIDTH), ir.VectorType(SINGLE, BATCH * WIDTH)
_ZERO = Expression("data", (), np.asarray(0.0))
_ARITHMETIC: dict[str, Callable[..., Vector]] = {
    **ARITHMETIC,
    "exp": singles.exp,
    "log": singles.log,
    "log1p": lambda x: singles.log(x + 1.0),
    "maximum": lambda x, y: where(x > y, x, y),
}


def compile_steps(likelihood: Expression, parameters: int, paired: bool) -> MachineCode:
    """Raises NotImplementedError if a state goes into a function that takes one lane at a time."""
    module = ir.Module()
    links: dict[Any, tuple[int, Any]] = {}
    function = _Surrogate(module, "steps", 10, links, kept_rows(likelihood, parameters))
    builder, function.row = function.builder, function.arguments[4]
    usual, days = _on_usual_days(likelihood)
    flag = function.payload(Expression("data", (), np.asarray(days, float)), DOUBLE)
    with builder.if_else(builder.fcmp_ordered("!=", flag, DOUBLE(0))) as branches:
        for branch, parts in zip(branches, [_components(usual), [likelihood]], strict=True):
            with branch:
                function.write(parts, paired)
    builder.ret_void()
    # LLVM's own passes take all that reads only the day before out of the inner loop.
    return MachineCode(str(module), [item for _, item in links.values()], optimise=True)


def _on_usual_days(likelihood: Expression) -> tuple[Expression, Any]:
    """The likelihood without its masks for gaps and ends, and the days on which that is right."""
    new: dict[Expression, Expression] = {}
    days: Any = True
    for node in walk([likelihood]):
        args = tuple(new[arg] for arg in node.args)
        if node.op in ("where", "rarely") and args[0].op == "data" and args[0].varies:
            present = args[0].payload != 0
            days = days & (present == (mostly := present.mean() > 0.5))
            new[node] = args[1] if mostly else (*args, _ZERO)[2]
        elif node.op == "add" and 0 in (args[0].number, args[1].number):
            new[node] = args[args[0].number == 0]
        else:
            new[node] = node if args == node.args else Expression(node.op, args, node.payload)
    return new[likelihood], days


def _components(node: Expression) -> list[Expression]:
    """One or two expressions whose exponentials add up to this one's: a mixture needs no log."""
    match node:
        case Expression("add", [Expression("maximum", pair), rest]) if _is_log_add(pair, rest):
            return list(pair)
        case Expression("add", addends):
            first, second = map(_components, addends)
            if len(first) + len(second) == 3:
                return [a + b for a in first for b in second]
    return [node]


def _is_log_add(pair: tuple[Expression, ...], rest: Expression) -> bool:
    """Whether the rest is log1p(exp(-|a - b|))."""
    match rest:
        case Expression("log1p", [Expression("exp", [Expression("multiply", [sign, size])])]):
            if sign.number == -1 and size.op == "absolute":
                return size.args[0].op == "subtract" and size.args[0].args == pair
    return False


class _Surrogate(Function):
    """Each vector holds a batch of neighbouring points, with all eight θ for each."""

    def write(self, parts: list[Expression], paired: bool) -> None:
        builder, (starts, lengths, later, out, sums) = self.builder, self.arguments[5:]
        frame = (Vector.load(builder, self.lanes(3, INTEGER(k))) for k in range(FRAME))
        before, now, spacing, intercept, phi, precision = map(self._narrow, frame)
        self._turn_rough(parts)
        if not paired:
            # The likelihood is then needed for each point, and not for each step.
            for i, rise in self._batches(builder.add(starts, builder.sub(lengths, INTEGER(1)))):
                density = _sum_exp(self._logs(parts, now, now + spacing * rise))
                self._store(density * self._load(later, i), later, i)
            parts = [_ZERO]

        def row(i: ir.Value, d: ir.Value, part: int = 0) -> ir.Value:
            layer = builder.add(d, builder.mul(lengths, INTEGER(part)))
            return builder.add(builder.mul(layer, starts), i)

        # The logs come first, and then their exponentials: short loops overlap in the processor.
        for i, rise in self._batches(starts):
            previous = before + spacing * rise
            for d in self._range(lengths):
                current = now + spacing * rise + spacing * self._count(d)
                w = (current - (intercept + phi * previous)) * precision
                for k, each in enumerate(self._logs(parts, previous, current)):
                    self._store(each + w * w * -0.5, out, row(i, d, k))
        total = cgutils.alloca_once(builder, _SINGLES)
        for i, rise in self._batches(starts):
            rise.like(0).store(total)
            for d in self._range(lengths):
                density = _sum_exp([self._load(out, row(i, d, k)) for k in range(len(parts))])
                density *= self._load(later, builder.add(i, d))
                self._store(density, out, row(i, d))
                (Vector.load(builder, total, _SINGLES) + density).store(total)
            self._store(Vector.load(builder, total, _SINGLES), sums, i)

    def _turn_rough(self, parts: list[Expression]) -> None:
        """Work out in doubles all that reads no state. What follows is in singles."""
        moving: dict[Expression, None] = {}
        for node in walk(parts):
            if node.op == "state" or any(arg in moving for arg in node.args):
                moving[node] = None
        given = [_ZERO, *parts, *(arg for node in moving for arg in node.args)]
        self.done, self.kind, self.arithmetic = {}, Function.kind, Function.arithmetic
        self._given = {n: self._narrow(self.number(n)) for n in given if n not in moving}
        self._states = [node for node in moving if node.op == "state"]
        self.kind, self.arithmetic = _SINGLES, _ARITHMETIC

    def _logs(self, parts: list[Expression], previous: Vector, current: Vector) -> list[Vector]:
        self.done = self._given | {n: previous if n.payload else current for n in self._states}
        return [self.number(part) for part in parts]

    def _batches(self, points: ir.Value) -> Iterator[tuple[ir.Value, Vector]]:
        """Writes a loop, whose body gets the number of a batch's first point, and those of all."""
        ladder = Vector(self.builder, _SINGLES(np.arange(float(BATCH)).repeat(WIDTH).tolist()))
        for i in self._range(points, BATCH):
            yield i, ladder + self._count(i)

    def _range(self, stop: ir.Value, step: int = 1) -> Iterator[ir.Value]:
        with cgutils.for_range_slice(self.builder, INTEGER(0), stop, INTEGER(step)) as (i, _):
            yield i

    def _load(self, array: ir.Value, row: ir.Value) -> Vector:
        return Vector.load(self.builder, self.element(array, row, _ROW), _SINGLES)

    def _store(self, x: Vector, array: ir.Value, row: ir.Value) -> None:
        x.store(self.element(array, row, _ROW))

    def _narrow(self, x: Vector) -> Vector:
        row = self.builder.fptrunc(x.value, _ROW)
        order = ir.VectorType(ir.IntType(32), _SINGLES.count)([*range(WIDTH)] * BATCH)
        return Vector(self.builder, self.builder.shuffle_vector(row, row, order))

    def _count(self, index: ir.Value) -> Vector:
        number = self.builder.sitofp(index, SINGLE)
        return Vector.repeat(self.builder, number, _SINGLES.count)

    def _call(self, function: Any, args: tuple[Expression, ...]) -> Vector:
        if self.kind == _SINGLES:
            raise NotImplementedError
        return super()._call(function, args)


def _sum_exp(logs: list[Vector]) -> Vector:
    first, *others = map(singles.exp, logs)
    return sum(others, first)
