"""Takes a log density apart at its sums, so that each part keeps its axis of time."""

import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import SpecifyShape

from pymc_pgas.structure.evaluate import is_elementwise


def addends(total: TensorVariable) -> list[TensorVariable]:
    """Tensors whose elements add up to those of this one. One with no sum in it stays whole."""
    return _opened(total) or [total]


def is_total(var: TensorVariable) -> bool:
    """Whether it is one number, or its last operation is a sum over an axis."""
    while var.owner and (isinstance(var.owner.op, ViewOp) or is_elementwise(var, ps.Identity)):
        var = var.owner.inputs[0]
    op = var.owner and var.owner.op
    return isinstance(op, Sum) or (all(var.broadcastable) and isinstance(op, Elemwise))


def _opened(var: TensorVariable) -> list[TensorVariable] | None:
    if var.owner is None:
        return None
    op, inputs = var.owner.op, var.owner.inputs
    if isinstance(op, Sum):
        return addends(inputs[0])
    if isinstance(op, ViewOp | SpecifyShape | DimShuffle) or is_elementwise(var, ps.Identity):
        return _opened(inputs[0])
    if isinstance(op, Alloc) and inputs[0].broadcastable == var.broadcastable:
        return _opened(inputs[0])
    if isinstance(op, CheckParameterValue):
        parts = _opened(inputs[0])
        return parts and [op(parts[0], *inputs[1:]), *parts[1:]]
    if is_elementwise(var, ps.Add | ps.Sub | ps.Neg):
        # What is broadcast counts once for each element, and so stays whole.
        alike = [each.broadcastable == var.broadcastable for each in inputs]
        opened = [_opened(each) if own else None for each, own in zip(inputs, alike, strict=True)]
        if not any(opened):
            return None
        *first, last = (
            parts or [each if own else pt.fill(var, each)]
            for parts, each, own in zip(opened, inputs, alike, strict=True)
        )
        last = last if is_elementwise(var, ps.Add) else [-part for part in last]
        return [part for parts in (*first, last) for part in parts]
    if is_elementwise(var, ps.Mul | ps.TrueDiv):
        for k in range(len(inputs) if is_elementwise(var, ps.Mul) else 1):
            others = [each for j, each in enumerate(inputs) if j != k]
            if all(all(each.broadcastable) for each in others) and (parts := _opened(inputs[k])):
                return [op(part, *map(pt.squeeze, others)) for part in parts]
    return None
