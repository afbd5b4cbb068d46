"""What PyTensor's operations do to a time axis."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Apply
from pytensor.scalar import Second
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_pgas.compat import takes_rows


class NotDailyError(Exception):
    """A tensor's value on one day cannot be told from that day's states and data."""


def filling(node: Apply) -> TensorVariable | None:
    """The value that a node merely repeats, as `ones_like` and `broadcast_to` do."""
    if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Second):
        return node.inputs[1]
    return node.inputs[0] if isinstance(node.op, Alloc) else None


def can_rebuild(op: Any) -> bool:
    symbolic = isinstance(op, SymbolicRandomVariable)
    return symbolic and op.extended_signature is not None and hasattr(op, "rv_op")


def takes_entries(node: Apply) -> bool:
    """Whether a node is ``table[i, j, ...]``, with an array of integers for each axis."""
    table, *indices = node.inputs
    return (
        isinstance(node.op, AdvancedSubtensor)
        and len(indices) == table.ndim
        and all(
            "int" in getattr(x, "dtype", "") and x.ndim == node.outputs[0].ndim for x in indices
        )
    )


def looked_up(table: TensorVariable, shape: tuple[int, ...], indices: list) -> TensorVariable:
    """table[indices], by elementwise operations. PyTensor would index a batch one at a time."""
    result, rest = table[(0,) * len(indices)], table.ndim - len(indices)
    for choice in np.ndindex(shape[: len(indices)]):
        tests = [pt.eq(index % n, k) for index, n, k in zip(indices, shape, choice, strict=False)]
        test = functools.reduce(pt.and_, tests)
        result = pt.switch(pt.shape_padright(test, rest), table[choice], result)
    return result


def input_axes(node: Apply, axis: int) -> list[int | None]:
    """For each input, the axis that becomes the output's `axis`, or None if there is none."""
    op, ndim = node.op, node.outputs[0].ndim
    if isinstance(op, Elemwise) or (isinstance(op, Blockwise) and axis < op.batch_ndim(node)):
        return [axis] * len(node.inputs)
    if isinstance(op, Join):
        return [axis if value.ndim else None for value in node.inputs]
    if isinstance(op, DimShuffle):
        return [None if op.new_order[axis] == "x" else op.new_order[axis]]
    if isinstance(op, CAReduce):
        return [[i for i in range(node.inputs[0].ndim) if i not in op.axis][axis]]
    if isinstance(getattr(op, "core_op", op), Dot):
        return [axis, None] if axis == ndim - 2 else [None, axis]
    if takes_entries(node):
        return [None] + [axis] * (len(node.inputs) - 1)
    if takes_rows(node):
        return (
            [None, axis] if axis < node.inputs[1].ndim else [axis - node.inputs[1].ndim + 1, None]
        )
    raise NotDailyError(f"it passes time through the operation {op}")
