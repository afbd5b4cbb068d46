"""Solves a recursion for its noise: a cumulative sum or a scan, whose step is linear in that noise.

x[t] = offset(x[t-1]) + scale(x[t-1]) z[t]    so that    z[t] = (x[t] - offset) / scale
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.subtensor import Subtensor

from pymc_pgas.compat import join_parts
from pymc_pgas.structure.centring.change import Change, is_one_to_one
from pymc_pgas.structure.density.translator import upstream
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.evaluate import replaced
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.paths import is_time_series
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.scans import all_steps, is_plain_scan, taps_of


class Recursion(NamedTuple):
    tensor: TensorVariable
    axis: int
    kind: str
    #: From a stand-in for the tensor: each state, given the stand-in's earlier ones and the noise.
    step: Callable[[TensorVariable], TensorVariable]
    #: A sum that the tensor is all but the first state of, and that first state.
    rest_of: tuple[TensorVariable, TensorVariable] | None = None


def recursion_changes(model: pm.Model) -> Iterator[Change]:
    """The longest first. A sum that is Gaussian given the rest needs no change."""
    roots = [*model.potentials, *(x for rv in model.basic_RVs for x in rv.owner.inputs)]
    nodes = toposort(roots, blockers=model.basic_RVs)
    tensors = [var for node in nodes for var in node.outputs[:1] if hasattr(var, "ndim")]
    found = [each for var in tensors for each in _recursions(var, tensors)]
    for recursion in sorted(found, key=lambda each: -shape_of(each.tensor)[each.axis]):
        for change in _solutions(model, recursion):
            if is_one_to_one(model, change):
                yield change
                break


def _recursions(var: TensorVariable, tensors: list[TensorVariable]) -> Iterator[Recursion]:
    """With any first states that are joined on to it, and then without."""
    node = var.owner
    if isinstance(node.op, CumOp) and node.op.mode == "add" and node.inputs[0].ndim == var.ndim:
        axis = (node.op.axis or 0) % var.ndim

        def summed(x: TensorVariable) -> TensorVariable:
            x = pt.moveaxis(x, axis, 0)
            before = pt.concatenate([np.zeros((1, *x.type.shape[1:]), x.dtype), x[:-1]])
            return pt.moveaxis(before, 0, axis) + node.inputs[0]

        yield Recursion(var, axis, "cumsum", summed)
        join = node.inputs[0].owner
        if join and isinstance(join.op, Join) and join_parts(join)[0] == axis:
            head, *rest = join_parts(join)[1]
            later, earlier = ((slice(None),) * axis + (s,) for s in (np.s_[1:], np.s_[:-1]))
            if len(rest) == 1 and shape_of(head)[axis] == 1:

                def after_the_first(x: TensorVariable) -> TensorVariable:
                    return pt.join(axis, head, x[earlier]) + rest[0]

                yield Recursion(var[later], axis, "cumsum", after_the_first, (var, head))
    elif isinstance(node.op, Subtensor) and is_plain_scan(scan := node.inputs[0].owner, 1):
        if node.inputs[0] is not scan.outputs[0] or var.ndim != scan.outputs[0].ndim:
            return
        order = -min(taps_of(scan))
        first = scan.inputs[1 + scan.op.info.n_seqs].owner.inputs[1]

        def scanned(states: TensorVariable) -> TensorVariable:
            if (step := all_steps(scan, scan.inputs, states)[0]) is None:
                raise NotImplementedError
            return step

        for whole in (t for t in tensors if isinstance(t.owner.op, Join)):
            axis, (head, *rest) = join_parts(whole.owner)
            if axis == 0 and rest == [var] and shape_of(head) == shape_of(first):
                yield Recursion(whole, 0, "scan", lambda x: pt.join(0, first, scanned(x)))
        if shape_of(var)[0] + order == shape_of(scan.outputs[0])[0]:
            yield Recursion(var, 0, "scan", lambda x: scanned(pt.join(0, first, x)))


def _solutions(model: pm.Model, recursion: Recursion) -> Iterator[Change]:
    """Guesses at the noise: one variable, perhaps with another for the first states."""
    tensor, axis, kind, step, rest_of = recursion
    reading, shape = reading_for(model), shape_of(tensor)
    x = pt.tensor(dtype=tensor.dtype, shape=shape)
    try:
        predicted = step(x)
    except NotImplementedError:
        return
    read = upstream([predicted]).intersection(ancestors([predicted], model.basic_RVs))
    plain = [
        rv
        for rv in model.free_RVs
        if rv in read and model.rvs_to_transforms[rv] is None and rv.dtype.startswith("float")
        if rv.name not in reading.paths and not is_time_series(rv)
    ]
    sizes = {rv: len(reading.entries([rv.name])) for rv in plain}
    rows = np.prod(shape) // shape[axis]
    groups: list[tuple[Any, ...]] = [(rv,) for rv in plain if sizes[rv] == rows * shape[axis]]
    groups += [
        (noise, first)
        for noise, first in itertools.permutations(plain, 2)
        if sizes[noise] + sizes[first] == rows * shape[axis] and sizes[first] < sizes[noise]
    ]
    for group in (group for group in groups if group[0].name not in reading.walks):
        zeros = {rv: pt.constant(np.zeros(reading.shapes[rv.name], rv.dtype)) for rv in group}
        gaps = pt.moveaxis(x - replaced([predicted], zeros)[0][0], axis, 0)
        try:
            scales = _slopes(model, predicted, list(group), shape)
        except (NullTypeGradError, NotImplementedError):
            continue
        if not upstream(scales).isdisjoint(group):
            continue
        scales = replaced(scales, zeros)[0]
        split = int(sum(sizes[rv] for rv in group[1:]) // rows)
        for place in range(group[0].ndim)[::-1]:
            parts = [pt.moveaxis(gaps[split:], 0, min(place, gaps.ndim - 1)), gaps[:split]]
            if shape_of(parts[0]) == reading.shapes[group[0].name]:
                solved = {
                    rv: (_shaped(part, reading.shapes[rv.name]) / scale).astype(rv.dtype)
                    for rv, part, scale in zip(group, parts, scales, strict=False)
                }
                name, dims = _label(model, tensor, group[0], kind, axis, place)
                logs = [pt.log(abs(scale)) for scale in scales]
                wholes = {rest_of[0]: pt.join(axis, rest_of[1], x)} if rest_of else {}
                yield Change(name, tensor, axis, dims, x, solved, logs, wholes)


def _shaped(part: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    """With its axes of length one where this shape has them."""
    squeezed = pt.specify_shape(part, shape_of(part)).squeeze()
    return pt.expand_dims(squeezed, [k for k, n in enumerate(shape) if n == 1])


def _slopes(
    model: pm.Model, predicted: TensorVariable, group: list[TensorVariable], shape: tuple[int, ...]
) -> list[TensorVariable]:
    """Each entry's effect on its own state. The model's variables are held apart meanwhile."""
    dummies = {
        rv: rv.type() for rv in ancestors([predicted], model.basic_RVs) if rv in model.basic_RVs
    }
    [output] = replaced([predicted], dummies)[0]
    ones = pt.constant(np.ones(shape, output.dtype))
    slopes = pt.grad(None, [dummies[rv] for rv in group], known_grads={output: ones})
    return replaced(slopes, {dummy: rv for rv, dummy in dummies.items()})[0]


def _label(
    model: pm.Model, tensor: TensorVariable, noise: TensorVariable, kind: str, axis: int, place: int
) -> tuple[str, tuple[str, ...]]:
    """A name after the noise, and its dimensions where they are as long."""
    name, shape = f"{noise.name}_{kind}", shape_of(tensor)
    dims = list(dimensions(model, noise.name))
    time = dims.pop(place)
    if len(dims) != tensor.ndim - 1 or noise.name not in model.named_vars_to_dims:
        dims, time = [f"{name}_dim_{k}" for k in range(tensor.ndim) if k != axis], ""
    if not time or shape_of(noise)[place] != shape[axis]:
        fits = [dim for dim, labels in model.coords.items() if len(labels or ()) == shape[axis]]
        time = fits[0] if len(fits) == 1 else f"{name}_dim_{axis}"
    return name, (*dims[:axis], time, *dims[axis:])
