"""Reads a PyTensor graph as scalar expressions.

The translator asks "what are these elements of this tensor?", and passes the question down the
graph, changing the flat indices as it goes. Ops that only move elements about (slices, masks,
transposes, joins) are run on arrays of labels, to see where each element came from. So every leaf
knows exactly which entries of the point it reads, and nothing is assumed about how a likelihood was
written.

What cannot be read is *opaque*: PyTensor evaluates it, and the steps move none of its inputs.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort, walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_pgas.structure.density import indexing, matrices
from pymc_pgas.structure.density.expressions import Arrays, Expression, Term, apply, combine
from pymc_pgas.structure.density.matrices import LONGEST, Split, common
from pymc_pgas.structure.density.scalars import Interpreted, translate
from pymc_pgas.structure.evaluate import evaluate, is_elementwise, perform

_COPYING = {
    "ViewOp",
    "DeepCopyOp",
    "SpecifyShape",
    "Reshape",
    "ScalarFromTensor",
    "TensorFromScalar",
}
_SELECTING = {"DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Alloc"}
_SELECTING |= {"ExtractDiag", "Split", "Repeat"}
_WRITING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "FillDiagonal"}


def op_name(node: Apply) -> str:
    """The name of one of PyTensor's own ops, batched or not; empty for anyone else's."""
    kind = type(node.op.core_op if isinstance(node.op, Blockwise) else node.op)
    return kind.__name__ if kind.__module__.startswith("pytensor.") else ""


def value_inputs(node: Apply) -> Sequence[Variable]:
    """The inputs whose values matter, and not only their shapes."""
    if op_name(node) in ("Shape", "Shape_i"):
        return []
    return node.inputs[1:] if is_elementwise(node.outputs[0], ps.Second) else node.inputs


def upstream(outputs: Sequence[Variable]) -> set[Variable]:
    """The variables whose values the outputs depend on."""
    return set(walk(outputs, lambda var: value_inputs(var.owner) if var.owner else []))


def _downstream(outputs: Sequence[Variable], sources: set[Variable]) -> set[Variable]:
    """The variables that depend on the values of the sources."""
    found = set(sources)
    for node in toposort(outputs):
        if not found.isdisjoint(value_inputs(node)):
            found.update(node.outputs)
    return found


class Translator:
    """Reads the given outputs. `point` maps each free value variable, in order, to an example."""

    def __init__(self, outputs: Sequence[Variable], point: Mapping[Variable, np.ndarray]) -> None:
        found = evaluate(outputs, point)
        self.shapes = {v: np.shape(x) for v, x in found.items() if hasattr(v.type, "dtype")}
        generators = {var for var in found if isinstance(var.type, RandomType)}
        self.random = _downstream(outputs, generators)
        self._free = _downstream(outputs, set(point)) | self.random
        self.constants = {var: x for var, x in found.items() if var not in self._free}
        self._point, self.arrays = list(point), Arrays()
        self.restart()

    def restart(self) -> None:
        """Forget what has been read."""
        #: Where each variable lies in the flat point. Opaque ones follow the model's own.
        self.starts: dict[Variable, int] = {}
        self.end = 0
        for var in self._point:
            self.place(var)
        #: Tensors that are to be read as an equal one.
        self.aliases: dict[Variable, Variable] = {}
        self.memo: dict[Any, Any] = {}
        self._checks: list[Variable] = []

    def size(self, var: Variable) -> int:
        return math.prod(self.shapes[var])

    def terms(self, name: str, var: Variable) -> list[Term]:
        """The sum of a tensor of log densities, with the checks on its parameters."""
        terms = [
            Term(name, expression, len(index), index) for expression, index in self.elements(var)
        ]
        # A check on a whole array is a check on each element, so it ties no times together.
        while self._checks:
            for expression, index in self.elements(self._checks.pop()):
                penalty = apply("where", expression, 0, -np.inf)
                terms.append(Term(name, penalty, len(index), check=True))
        return terms

    def read(self, var: Variable, index: Any) -> Expression:
        """The elements of a tensor at these flat indices, one for each row."""
        return self._read(var, self.arrays(index))

    def broadcast(self, var: Variable, shape: tuple[int, ...], index: np.ndarray) -> Expression:
        """The elements of a tensor that has been broadcast to a shape."""
        if self.shapes[var] == shape:
            return self._read(var, index)
        if self.size(var) == 1:
            return self.read(var, 0)
        labels = np.arange(self.size(var)).reshape(self.shapes[var])
        return self.read(var, np.broadcast_to(labels, shape)[np.unravel_index(index, shape)])

    def elements(self, var: Variable) -> Iterator[tuple[Expression, np.ndarray]]:
        """All of a tensor, in groups of rows that each have one formula."""
        groups = [np.arange(self.size(var))] if self.size(var) else []
        while groups:
            index = groups.pop()
            try:
                yield self.read(var, index), index
            except Split as split:
                groups.extend(index[split.labels == label] for label in np.unique(split.labels))

    def _require(self, condition: Variable) -> None:
        if ("check", condition) in self.memo or condition not in self._free:
            return
        self.memo["check", condition] = True
        node = condition.owner
        conjunction = node and op_name(node) in ("All", "MakeVector", "DimShuffle", *_COPYING)
        if conjunction or is_elementwise(condition, ps.AND):
            for part in node.inputs:
                self._require(part)
        else:
            self._checks.append(condition)

    def _read(self, var: Variable, index: np.ndarray) -> Expression:
        var = self.aliases.get(var, var)
        key = (var, id(index))
        if key not in self.memo:
            if var not in self._free:
                numbers = np.ravel(self.constants[var])[index].astype(float)
                self.memo[key] = Expression("data", (), self.arrays(numbers))
            elif var not in self.starts and (expression := self._computed(var, index)):
                self.memo[key] = expression
            else:
                self.memo[key] = Expression("value", (), self.arrays(self.place(var) + index))
        return self.memo[key]

    def place(self, var: Variable) -> int:
        if var not in self.starts:
            self.starts[var], self.end = self.end, self.end + self.size(var)
        return self.starts[var]

    def _computed(self, var: Variable, index: np.ndarray) -> Expression | None:
        node, shape = var.owner, self.shapes[var]
        op, name = node.op, op_name(node)
        if isinstance(op, CheckParameterValue):
            for condition in node.inputs[1:]:
                self._require(condition)
        if isinstance(op, CheckAndRaise) or name in _COPYING:
            return self._read(node.inputs[0], index)
        if is_elementwise(var, ps.Second):
            return self.broadcast(node.inputs[1], shape, index)
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            args = [self.broadcast(part, shape, index) for part in node.inputs]
            return translate(op.scalar_op, node, args)
        if name == "MakeVector":
            return self.read(node.inputs[common(index)], 0)
        if isinstance(op, CAReduce):
            expression = self._reduced(node, index)
        elif name in _SELECTING | _WRITING or name == "Join":
            expression = self._moved(var, index)
        else:
            expression = matrices.read(self, name, node, index)
        return expression or self._interpreted(var, index)

    def _reduced(self, node: Apply, index: np.ndarray) -> Expression | None:
        shape = self.shapes[node.inputs[0]]
        axes = tuple(range(len(shape)) if node.op.axis is None else node.op.axis)
        count = math.prod(shape[axis] for axis in axes)
        if not 0 < count <= LONGEST:
            return None
        labels = np.arange(math.prod(shape)).reshape(shape)
        labels = np.moveaxis(labels, axes, range(len(axes))).reshape(count, -1)
        parts = [self.read(node.inputs[0], row[index]) for row in labels]
        return combine("", parts, lambda _, *pair: translate(node.op.scalar_op, node, pair))

    def _moved(self, var: Variable, index: np.ndarray) -> Expression | None:
        node, name = var.owner, op_name(var.owner)
        sources = list(range(2 if name in _WRITING else 1))
        if name == "Join":
            sources = [k for k, part in enumerate(node.inputs) if part.ndim > 0]
        random = [k for k, x in enumerate(node.inputs) if k not in sources and x in self._free]
        if random and name.startswith("AdvancedSubtensor"):
            return indexing.read(self, var, random, partial(self._run, var), index)
        if random:
            return None
        ends = np.cumsum([self.size(node.inputs[k]) for k in sources])
        labels = {
            k: end - np.arange(self.size(node.inputs[k]))[::-1]
            for k, end in zip(sources, ends, strict=True)
        }
        adds = not getattr(getattr(node.op, "core_op", node.op), "set_instead_of_inc", True)
        if adds:
            labels[0] = np.zeros_like(labels[0])
            if self._run(var, {0: labels[0], 1: np.ones_like(labels[1])}).max() > 1:
                return None
        if ("labels", var) not in self.memo:
            self.memo["labels", var] = self._run(var, labels)
        origin = self.memo["labels", var][index]
        which = common(np.searchsorted(ends, origin))
        source = node.inputs[sources[which]]
        if adds and which == 0:
            return self._read(source, index)
        moved = self.read(source, origin - 1 - (ends[which] - self.size(source)))
        return moved + self._read(node.inputs[0], index) if adds else moved

    def _run(self, var: Variable, labels: dict[int, np.ndarray]) -> np.ndarray:
        """The flat result of an op when some of its inputs are replaced by integer labels."""
        node = var.owner
        inputs, values = list(node.inputs), [self.constants.get(part) for part in node.inputs]
        for k, label in labels.items():
            values[k] = label.reshape(self.shapes[inputs[k]])
            inputs[k] = pt.tensor(dtype="int64", shape=getattr(inputs[k].type, "shape", ()))
        return np.ravel(perform(node.op.make_node(*inputs), values)[var.index])

    def _interpreted(self, var: Variable, index: np.ndarray) -> Expression | None:
        """Any op on a few numbers can be called through Python."""
        node = var.owner
        free = [part for part in node.inputs if part in self._free]
        if any(part not in self.shapes for part in free):
            return None
        if max(sum(map(self.size, free)), self.size(var)) > 16:
            return None
        element, constants = common(index), [self.constants.get(part) for part in node.inputs]
        shapes = [self.shapes[part] if part in free else None for part in node.inputs]

        def run(*numbers: float) -> Any:
            inputs, rest = list(constants), np.array(numbers)
            for k, shape in enumerate(shapes):
                if shape is not None:
                    head, rest = np.split(rest, [math.prod(shape)])
                    inputs[k] = head.reshape(shape).astype(node.inputs[k].dtype)
            return np.ravel(perform(node, inputs)[var.index])[element]

        args = [self.read(part, i) for part in free for i in range(self.size(part))]
        return apply("call", *args, payload=Interpreted(str(node.op), run))
