"""`Lanes`, a numba type of eight doubles, on which the kernels read like scalar formulas.

An array of lanes is a C-contiguous array of doubles whose last axis has length `WIDTH`. One of
singles will also do for `get` and `put`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_pgas.numerics import vector
from pymc_pgas.numerics.vector import DOUBLES, WIDTH, Vector

Lanes = Any  # for annotations: the type exists only inside compiled code


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, DOUBLES)


def allocate(*shape: int, dtype: type = float) -> np.ndarray:
    """Zeros of shape (*shape, WIDTH), each row within one cache line."""
    size = math.prod(shape) * WIDTH
    memory: np.ndarray = np.zeros(size + 2 * WIDTH, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + size].reshape(*shape, WIDTH)


def _as_vector(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Vector:
    if kind == LANES:
        return Vector(builder, value)
    return Vector.repeat(builder, context.cast(builder, value, kind, types.float64))


def lower(formula: Callable[..., Vector]) -> Callable[..., ir.Value]:
    """The code of an intrinsic whose arguments are lanes, or numbers that stand for lanes."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        operands = zip(signature.args, values, strict=True)
        return formula(*(_as_vector(context, builder, *operand) for operand in operands)).value

    return codegen


def _define_arithmetic() -> None:
    for name in ("add", "sub", "mul", "truediv"):
        plain, in_place = getattr(operator, name), getattr(operator, "i" + name)
        for symbol in (plain, in_place):
            type_callable(symbol)(lambda _: lambda a, b: LANES if LANES in (a, b) else None)
            for pair in ((LANES, LANES), (LANES, types.Number), (types.Number, LANES)):
                lower_builtin(symbol, *pair)(lower(plain))
    type_callable(operator.neg)(lambda _: lambda a: LANES if a == LANES else None)
    lower_builtin(operator.neg, LANES)(lower(operator.neg))


_define_arithmetic()


def _unary(formula: Callable[[Vector], Vector]) -> Any:
    return intrinsic(lambda typing, x: (LANES(x), lower(formula)))


def _binary(formula: Callable[[Vector, Vector], Vector]) -> Any:
    return intrinsic(lambda typing, x, y: (LANES(x, y), lower(formula)))


repeat = _unary(lambda x: x)
exp = _unary(vector.exp)
log = _unary(vector.log)
sqrt = _unary(vector.sqrt)
#: max(x, floor), and floor where x is NaN.
at_least = _binary(lambda x, floor: vector.where(x > floor, x, floor))
#: min(x, ceiling), and ceiling where x is NaN.
at_most = _binary(lambda x, ceiling: vector.where(x < ceiling, x, ceiling))
#: 1 where x < y, else 0.
is_below = _binary(lambda x, y: vector.where(x < y, 1.0, 0.0))
#: x, with its first lane replaced.
with_first = _binary(lambda x, first: x.with_first(first))
#: x where the second argument is finite, else 0.
if_finite = _binary(lambda x, test: vector.where(test.intrinsic("fabs") < np.inf, x, 0.0))


@intrinsic
def leading(typing: Any, x: Any, y: Any, count: Any) -> Any:
    """x in the first `count` lanes, and y in any others."""

    def formula(x: Vector, y: Vector, count: Vector) -> Vector:
        return vector.where(count > Vector(x.builder, DOUBLES([*map(float, range(WIDTH))])), x, y)

    return LANES(x, y, count), lower(formula)


def _reduction(combine: Callable[[Vector, Vector], Vector]) -> Any:
    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        x, distance = Vector(builder, values[0]), WIDTH // 2
        while distance:
            order = ir.VectorType(ir.IntType(32), WIDTH)([i ^ distance for i in range(WIDTH)])
            x = combine(x, Vector(builder, builder.shuffle_vector(x.value, x.value, order)))
            distance //= 2
        return builder.extract_element(x.value, vector.INTEGER(0))

    return intrinsic(lambda typing, x: (types.float64(LANES), codegen))


total = _reduction(operator.add)
first_lane = _reduction(lambda x, y: x)
largest = _reduction(lambda x, y: vector.where(x > y, x, y))


@intrinsic
def like(typing: Any, model: Any, x: Any) -> Any:
    """The lanes x; or only the first, if `model` is a number."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        lanes = _as_vector(context, builder, x, values[1]).value
        return lanes if model == LANES else builder.extract_element(lanes, vector.INTEGER(0))

    return model(model, x), codegen


def row_pointer(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    """The address of row `values[1]` (an integer or a tuple) of the array `values[0]`."""
    (kind, index_kind), (array, index) = signature.args[:2], values[:2]
    many = isinstance(index_kind, types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, index) if many else [index]
    kinds = index_kind.types if many else [index_kind]
    indices = [context.cast(builder, i, k, types.intp) for i, k in zip(indices, kinds, strict=True)]
    array = context.make_array(kind)(context, builder, array)
    row = indices[0]
    for length, i in zip(cgutils.unpack_tuple(builder, array.shape)[1:], indices[1:], strict=False):
        row = builder.add(builder.mul(row, length), i)
    return builder.gep(array.data, [builder.mul(row, row.type(WIDTH))])


@intrinsic
def get(typing: Any, array: Any, row: Any) -> Any:
    """array[row], as lanes."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        pointer = row_pointer(context, builder, signature, values)
        kind = ir.VectorType(context.get_data_type(array.dtype), WIDTH)
        return builder.fpext(Vector.load(builder, pointer, kind).value, DOUBLES)

    return LANES(array, row), codegen


@intrinsic
def gather(typing: Any, array: Any, row: Any, offsets: Any) -> Any:
    """array[row + offsets[lane], lane] in each lane."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        start = row_pointer(context, builder, signature, values)
        places = builder.fptosi(values[2], ir.VectorType(ir.IntType(32), WIDTH))
        result = ir.VectorType(context.get_data_type(array.dtype), WIDTH)(None)
        for lane in map(vector.INTEGER, range(WIDTH)):
            rows = builder.sext(builder.extract_element(places, lane), lane.type)
            pointer = builder.gep(start, [builder.add(builder.mul(rows, lane.type(WIDTH)), lane)])
            result = builder.insert_element(result, builder.load(pointer), lane)
        return builder.fpext(result, DOUBLES)

    return LANES(array, row, LANES), codegen


@intrinsic
def put(typing: Any, array: Any, row: Any, x: Any) -> Any:
    """array[row] = x."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        pointer = row_pointer(context, builder, signature, values)
        kind = ir.VectorType(context.get_data_type(array.dtype), WIDTH)
        lanes = _as_vector(context, builder, x, values[2]).value
        Vector(builder, builder.fptrunc(lanes, kind)).store(pointer)

    return types.void(array, row, x), codegen


def _element(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(
        array.data, [context.cast(builder, values[1], signature.args[1], types.intp)]
    )


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """array[start : start + WIDTH], of a flat array."""
    return LANES(array, start), lambda *call: Vector.load(call[1], _element(*call)).value


@intrinsic
def store(typing: Any, array: Any, start: Any, x: Any) -> Any:
    """array[start : start + WIDTH] = x."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        pointer = _element(context, builder, signature, values)
        _as_vector(context, builder, x, values[2]).store(pointer)

    return types.void(array, start, x), codegen


@intrinsic
def entry(typing: Any, array: Any, index: Any) -> Any:
    """array[index], for a tuple of indices. Numba's own form spends time on negative ones."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        items = zip(cgutils.unpack_tuple(builder, values[1]), index.types, strict=True)
        indices = [context.cast(builder, item, kind, types.intp) for item, kind in items]
        data = context.make_array(array)(context, builder, values[0])
        return builder.load(cgutils.get_item_pointer(context, builder, array, data, indices))

    return array.dtype(array, index), codegen


@intrinsic
def prefetch(typing: Any, array: Any, row: Any) -> Any:
    """Start to bring array[row] into the cache. A row past the end does no harm."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        pointer = row_pointer(context, builder, signature, values)
        options = [ir.IntType(32)(k) for k in (0, 3, 1)]  # to read, to keep, data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] + [ir.IntType(32)] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), *options])

    return types.void(array, row), codegen


@intrinsic
def address(typing: Any, array: Any, row: Any) -> Any:
    """Where array[row] starts in memory."""
    return types.intp(array, row), lambda *c: c[1].ptrtoint(row_pointer(*c), vector.INTEGER)


@intrinsic
def call(typing: Any, function: Any, arguments: Any) -> Any:
    """Call the machine code at an address, with a tuple of integers and addresses."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        items = zip(cgutils.unpack_tuple(builder, values[1]), arguments.types, strict=True)
        words = [context.cast(builder, item, kind, types.int64) for item, kind in items]
        kind = ir.FunctionType(ir.VoidType(), [vector.INTEGER] * len(words))
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), words)

    return types.void(types.int64, arguments), codegen
