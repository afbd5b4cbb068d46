"""Runs a PyTensor graph in NumPy, node by node. For a few evaluations that beats compiling it."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp
from pytensor.tensor.shape import Shape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_pgas.compat import inner_graph, random_shape
from pymc_pgas.structure.scans import all_steps, is_plain_scan

_SCANS: weakref.WeakKeyDictionary[Scan, Scan] = weakref.WeakKeyDictionary()


def evaluate(outputs: Sequence[Variable], known: Mapping[Variable, Any]) -> dict[Variable, Any]:
    """The value of every variable that the outputs are computed from."""
    found = dict(known)

    def value(var: Variable) -> Any:
        if isinstance(var, Constant | SharedVariable) and var not in found:
            found[var] = var.data if isinstance(var, Constant) else var.get_value()
        return found[var]

    with np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=list(known)):
            results = perform(node, [value(var) for var in node.inputs])
            found.update(zip(node.outputs, results, strict=True))
    for var in outputs:
        value(var)
    return found


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    op = node.op
    if isinstance(op, CheckParameterValue):
        return [inputs[0] if all(inputs[1:]) else np.full(np.shape(inputs[0]), -np.inf)]
    if isinstance(op, CheckAndRaise) and op.msg.startswith("support_shape"):
        # It fails for a multivariate walk with dims, and PyMC's own rewrites drop it.
        return [inputs[0]]
    if isinstance(op, Elemwise):
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        if sum(length > 1000 for length in shape) > 1 and max(map(np.size, inputs)) == max(shape):
            raise ValueError(f"a column and a row broadcast to the shape {shape}")
        # PyTensor would run these one element at a time.
        if isinstance(op.scalar_op, ps.Second | ps.Identity | ps.Cast):
            return [np.broadcast_to(np.asarray(inputs[-1], node.outputs[0].dtype), shape)]
    if isinstance(op, OpFromGraph):
        # Its own way to run is to compile each inner node, which for `LKJCholeskyCov` takes long.
        graph = inner_graph(op)
        found = evaluate(graph.outputs, dict(zip(graph.inputs, inputs, strict=True)))
        return [found[var] for var in graph.outputs]
    if isinstance(op, Scan):
        # Running a scan rewrites its inner graph, which is the user's.
        op = _SCANS.get(op) or _SCANS.setdefault(op, op.clone())
    storage = {var: [item] for var, item in zip(node.inputs, inputs, strict=True)}
    storage |= {var: [None] for var in node.outputs}
    op.make_thunk(node, storage, {var: [False] for var in storage}, [], impl="py")()
    return [storage[var][0] for var in node.outputs]


def replaced(
    outputs: Sequence[Variable], new: Mapping[Variable, Variable]
) -> tuple[list[Any], dict[Variable, Variable]]:
    """The graph with some variables in the place of others, and all that has thereby changed."""
    new = dict(new)
    for node in toposort(outputs, blockers=list(new)):
        if any(var in new for var in node.inputs):
            inputs = [new.get(var, var) for var in node.inputs]
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
            for old, result in zip(node.outputs, results, strict=True):
                result.name = old.name
                new.setdefault(old, result)
    return [new.get(var, var) for var in outputs], new


def expand(outputs: Sequence[Variable], keep: Sequence[Variable] = ()) -> list[Variable]:
    """The same graph in plainer operations, with sums of exponentials made safe from underflow."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs, blockers=keep):
        inputs = [new.get(var, var) for var in node.inputs]
        results = _expansion(node, inputs)
        if results is None and any(var in new for var in node.inputs):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        if results is not None:
            new.update(zip(node.outputs, results, strict=True))
    return [new.get(var, var) for var in outputs]


def _expansion(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    op = node.op
    core = op.core_op if isinstance(op, Blockwise) else op
    if isinstance(core, OpFromGraph) and not isinstance(core, RNGConsumerOp):
        bind = clone_replace if core is op else vectorize_graph
        graph = inner_graph(core)
        inner = bind(list(graph.outputs), dict(zip(graph.inputs, inputs, strict=True)))
        return expand(inner, keep=inputs)
    if is_plain_scan(node, recurrent=0):
        # No step reads another's result, as in the log density of a path that a scan draws.
        steps = zip(
            all_steps(node, inputs), node.clone_with_new_inputs(inputs).outputs, strict=False
        )
        return [old if step is None else expand([step], keep=inputs)[0] for step, old in steps]
    shape_only = isinstance(op, Shape) or is_elementwise(node.outputs[0], ps.Second)
    source = inputs[0].owner if shape_only else None
    if source and isinstance(source.op, RandomVariable) and inputs[0].ndim:
        # Otherwise the variable would be drawn just to see its shape, and not all can be.
        size, parameters = source.op.size_param(source), source.op.dist_params(source)
        shape = pt.as_tensor(list(random_shape(source.op, size, parameters)), dtype="int64")
        [shape] = expand([shape], keep=source.inputs)
        return [shape if isinstance(op, Shape) else op(pt.zeros(shape), inputs[1])]
    if isinstance(op, Softmax | LogSoftmax):
        logs = inputs[0] - _log_sum_exp(inputs[0], op.axis)
        return [logs if isinstance(op, LogSoftmax) else pt.exp(logs)]
    if is_elementwise(node.outputs[0], ps.Log):
        inner = inputs[0].owner
        if inner and isinstance(inner.op, Sum) and is_elementwise(inner.inputs[0], ps.Exp):
            total = _log_sum_exp(inner.inputs[0].owner.inputs[0], inner.op.axis)
            return [pt.sum(total, axis=inner.op.axis)]
    return None


def _log_sum_exp(x: Variable, axis: Any) -> Variable:
    top = pt.max(x, axis=axis, keepdims=True)
    top = pt.switch(pt.isinf(top), 0, top)
    return top + pt.log(pt.sum(pt.exp(x - top), axis=axis, keepdims=True))


def is_elementwise(var: Variable, kind: Any) -> bool:
    op = var.owner and var.owner.op
    return isinstance(op, Elemwise) and isinstance(op.scalar_op, kind)
