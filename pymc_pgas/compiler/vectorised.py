"""Compiles columns of expressions, which are worked out eight rows at a time.

The functions are called as `function(context, work)`. `work` begins with the flat point, and
the columns are written further along it, where other columns may read them.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from pymc_pgas.compiler.codegen import Function, steady_parts
from pymc_pgas.compiler.machine import MachineCode
from pymc_pgas.numerics.vector import DOUBLE, DOUBLES, INTEGER, WIDTH, Vector, where
from pymc_pgas.structure.density.expressions import Expression, walk


class Column(NamedTuple):
    """Sets work[places : places + rows], and may spoil the rest of the last eight.

    If it `adds`, then `places` is instead a place for each row, or one for their sum.
    """

    expression: Expression
    rows: int
    places: Any
    adds: bool = False


def compile_columns(functions: Mapping[str, Sequence[Column]]) -> MachineCode:
    """Columns of one length share a loop, and so the parts that they have in common."""
    module = ir.Module()
    links: dict[Any, tuple[int, Any]] = {}
    for name, columns in functions.items():
        function = _RowFunction(module, name, 2, links, {})
        for rows in dict.fromkeys(column.rows for column in columns):
            function.write([column for column in columns if column.rows == rows], rows)
        function.builder.ret_void()
    return MachineCode(str(module), [item for _, item in links.values()])


def padded(rows: int) -> int:
    return rows + -rows % WIDTH


class _RowFunction(Function):
    def write(self, columns: list[Column], rows: int) -> None:
        builder, self.done = self.builder, {}
        for node in walk([part for c in columns for part in steady_parts(c.expression)]):
            self.emit(node)
        sums = {
            k: cgutils.alloca_once_value(builder, ir.Constant(DOUBLES, None))
            for k, column in enumerate(columns)
            if column.adds and np.ndim(column.places) == 0
        }
        with cgutils.for_range(builder, self._word(padded(rows) // WIDTH), intp=INTEGER) as loop:
            self.row = builder.mul(loop.index, INTEGER(WIDTH))
            real = self._load(self._word((np.arange(padded(rows)) < rows) * 1.0)) > 0
            for k, (expression, _, places, adds) in enumerate(columns):
                for node in walk([expression]):
                    self.emit(node)
                x = self.number(expression)
                if not adds:
                    x.store(self._at(builder.add(self._word(places), self.row)))
                elif k in sums:
                    (where(real, x, 0) + Vector.load(builder, sums[k])).store(sums[k])
                else:
                    self._add(where(real, x, 0), self._pointers(places))
        for k, total in sums.items():
            self._add(
                Vector.load(builder, total), [self._at(self._word(columns[k].places))] * WIDTH
            )

    def _leaf(self, node: Expression) -> Vector:
        builder = self.builder
        if node.op == "data":
            return (
                self._load(self._word(_pad(node.payload))) if node.varies else super()._leaf(node)
            )
        if not node.varies:
            return Vector.repeat(builder, builder.load(self._at(self._word(node.payload))))
        pointers, result = self._pointers(node.payload), ir.Constant(DOUBLES, None)
        if len(pointers) == 1:
            return Vector.load(builder, pointers[0])
        for lane, pointer in enumerate(pointers):
            result = builder.insert_element(result, builder.load(pointer), INTEGER(lane))
        return Vector(builder, result)

    def _add(self, x: Vector, pointers: list[ir.Value]) -> None:
        builder = self.builder
        if len(pointers) == 1:
            return (x + Vector.load(builder, pointers[0])).store(pointers[0])
        for lane, pointer in enumerate(pointers):
            part = builder.extract_element(x.value, INTEGER(lane))
            builder.store(builder.fadd(builder.load(pointer), part), pointer)

    def _pointers(self, places: np.ndarray) -> list[ir.Value]:
        """To the places of these eight rows; or to the first alone, if they lie side by side."""
        builder = self.builder
        if (np.diff(places) == 1).all():
            return [self._at(builder.add(self._word(places[0]), self.row))]
        first = self.element(self._word(_pad(places)), self.row, INTEGER)
        return [self._at(builder.load(builder.gep(first, [INTEGER(k)]))) for k in range(WIDTH)]

    def _word(self, item: Any) -> ir.Value:
        """An integer, or an array's address, from the context."""
        return self.link(object(), item if np.ndim(item) else int(item))

    def _at(self, place: ir.Value) -> ir.Value:
        return self.element(self.arguments[1], place, DOUBLE)

    def _load(self, array: ir.Value) -> Vector:
        return Vector.load(self.builder, self.element(array, self.row, DOUBLE))


def _pad(array: np.ndarray) -> np.ndarray:
    return np.pad(array, (0, -len(array) % WIDTH), mode="edge")
