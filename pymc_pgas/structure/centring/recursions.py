"""Solves a recursion for its noise: a cumulative sum or a scan, whose step is linear in that noise.

x[t] = offset(x[t-1]) + scale(x[t-1]) z[t]    so that    z[t] = (x[t] - offset) / scale
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.subtensor import Subtensor

from pymc_pgas.compat import join_parts
from pymc_pgas.structure.centring.change import Change, is_one_to_one, keep_their_signs, values_at
from pymc_pgas.structure.density.translator import upstream
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import is_elementwise, replaced
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.paths import is_time_series
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.scans import all_steps, is_plain_scan, taps_of

#: Why some variables could not be solved for, by their names.
Obstacles = dict[str, UnsupportedModelError]


class Recursion(NamedTuple):
    tensor: TensorVariable
    axis: int
    kind: str
    #: From a stand-in for the tensor: each state, given the stand-in's earlier ones and the noise.
    step: Callable[[TensorVariable], TensorVariable]
    #: From the same: the model's own sum, if the tensor is only a part or a factor of that.
    whole: Callable[[TensorVariable], TensorVariable] | None = None


def recursion_changes(model: pm.Model, obstacles: Obstacles) -> Iterator[Change]:
    """The longest first, and a sum of sums before its parts."""
    roots = [*model.potentials, *(x for rv in model.basic_RVs for x in rv.owner.inputs)]
    nodes = toposort(roots, blockers=model.basic_RVs)
    tensors = [var for node in nodes for var in node.outputs[:1] if hasattr(var, "ndim")][::-1]
    found = [(var, each) for var in tensors for each in (*_sums(var), *_scans(var, tensors))]
    for var, recursion in sorted(found, key=lambda p: -shape_of(p[1].tensor)[p[1].axis]):
        for change in _solutions(model, recursion, obstacles):
            x, whole = change.placeholder, recursion.whole
            if recursion.kind == "cumsum":
                change = change._replace(
                    others=dict.fromkeys(_copies(model, var), whole(x) if whole else x)
                )
            yield _named(model, change)
            break
    for var in (var for var in tensors if _is_sum(var) or isinstance(var.owner.op, Scan)):
        sizes = {rv.name: size for rv, size in _inputs(model, var).items() if size > 1}
        if name := max(sizes, key=sizes.__getitem__, default=None):
            obstacles.setdefault(name, _unsolved(name, is_scan=not _is_sum(var)))


def _unsolved(name: str, is_scan: bool) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The {'scan' if is_scan else 'cumsum'} over {name!r} cannot be solved for it. Each state "
        f"must be linear in one entry of {name!r}, which must be continuous, and have no transform "
        "and no entry to spare." + " A scan must have one recurrent output." * is_scan
    )


def _sums(var: TensorVariable) -> Iterator[Recursion]:
    """A cumulative sum itself; less a first state that is joined on; and less a constant factor."""
    if not _is_sum(var):
        return
    axis, [steps] = (var.owner.op.axis or 0) % var.ndim, var.owner.inputs

    def before(x: TensorVariable) -> TensorVariable:
        x = pt.moveaxis(x, axis, 0)
        zeros = np.zeros((1, *x.type.shape[1:]), x.dtype)
        return pt.moveaxis(pt.concatenate([zeros, x[:-1]]), 0, axis)

    yield Recursion(var, axis, "cumsum", lambda x: before(x) + steps)
    if steps.owner and isinstance(steps.owner.op, Join) and join_parts(steps.owner)[0] == axis:
        head, *rest = join_parts(steps.owner)[1]
        later, earlier = ((slice(None),) * axis + (s,) for s in (np.s_[1:], np.s_[:-1]))
        if len(rest) == 1 and shape_of(head)[axis] == 1:
            whole = functools.partial(pt.join, axis, head)
            yield Recursion(
                var[later], axis, "cumsum", lambda x: whole(x[earlier]) + rest[0], whole
            )
    # A factor that may be zero, or of either sign, can stay outside the sum.
    factors = _factors(steps)
    daily, constant = ([f for f in factors if f.broadcastable[axis] == k] for k in (False, True))
    if daily and constant:
        unit, scaled = pt.mul(*daily), functools.partial(pt.mul, *constant)
        yield Recursion(unit.cumsum(axis), axis, "cumsum", lambda x: before(x) + unit, scaled)


def _is_sum(var: TensorVariable) -> bool:
    node = var.owner
    is_sum = node and isinstance(node.op, CumOp) and node.op.mode == "add"
    return bool(is_sum) and node.inputs[0].ndim == var.ndim


def _factors(var: TensorVariable) -> list[TensorVariable]:
    if not is_elementwise(var, ps.Mul):
        return [var]
    return [factor for part in var.owner.inputs for factor in _factors(part)]


def _copies(model: pm.Model, total: TensorVariable) -> list[TensorVariable]:
    """A sum, wherever it is written."""
    sums = filter(_is_sum, ancestors(list(model.named_vars.values())))
    return [var for var in sums if equal_computations([var], [total])]


def _scans(var: TensorVariable, tensors: list[TensorVariable]) -> Iterator[Recursion]:
    """With any first states that are joined on to it, and then without."""
    if not (isinstance(var.owner.op, Subtensor) and is_plain_scan(var.owner.inputs[0].owner, 1)):
        return
    scan = var.owner.inputs[0].owner
    if var.owner.inputs[0] is not scan.outputs[0] or var.ndim != scan.outputs[0].ndim:
        return
    first = scan.inputs[1 + scan.op.info.n_seqs].owner.inputs[1]

    def scanned(states: TensorVariable) -> TensorVariable:
        if (step := all_steps(scan, scan.inputs, states)[0]) is None:
            raise NotImplementedError
        return step

    for whole in (t for t in tensors if isinstance(t.owner.op, Join)):
        axis, (head, *rest) = join_parts(whole.owner)
        if axis == 0 and rest == [var] and shape_of(head) == shape_of(first):
            yield Recursion(whole, 0, "scan", lambda x: pt.join(0, first, scanned(x)))
    if shape_of(var)[0] - min(taps_of(scan)) == shape_of(scan.outputs[0])[0]:
        yield Recursion(var, 0, "scan", lambda x: scanned(pt.join(0, first, x)))


def _solutions(model: pm.Model, recursion: Recursion, obstacles: Obstacles) -> Iterator[Change]:
    x = pt.tensor(dtype=recursion.tensor.dtype, shape=shape_of(recursion.tensor))
    try:
        predicted = recursion.step(x)
    except NotImplementedError:
        return
    for group in _noises(model, predicted, x.type.shape):
        if not (scales := _scales(model, predicted, group, x.type.shape)):
            continue
        changes, name = _solved(model, recursion, x, predicted, scales), group[0].name
        change = next((each for each in changes if is_one_to_one(model, each)), None)
        if change and keep_their_signs(model, list(scales.values()), x):
            yield change
        elif (
            change
            or not values_at(model, [scales[group[0]]], 0, {x: np.ones(x.type.shape)})[0].all()
        ):
            obstacles[name] = UnsupportedModelError(
                f"In the {recursion.kind} over {name!r}, what multiplies a step's noise may be "
                "zero or change its sign, so the states do not determine the noise. Give the scale "
                "a positive prior, or multiply the whole path by it."
            )


def _inputs(model: pm.Model, tensor: TensorVariable) -> dict[TensorVariable, int]:
    """The free variables that a tensor is computed from, and their sizes."""
    read = upstream([tensor]).intersection(ancestors([tensor], model.basic_RVs))
    reading = reading_for(model)
    return {rv: len(reading.entries([rv.name])) for rv in model.free_RVs if rv in read}


def _noises(
    model: pm.Model, predicted: TensorVariable, shape: tuple[int, ...]
) -> list[tuple[TensorVariable, ...]]:
    """Guesses at the noise: one variable, perhaps with another for the first states."""
    reading = reading_for(model)
    sizes = {
        rv: size
        for rv, size in _inputs(model, predicted).items()
        if model.rvs_to_transforms[rv] is None and rv.dtype.startswith("float")
    }
    groups = [*((rv,) for rv in sizes), *itertools.permutations(sizes, 2)]
    groups = [g for g in groups if sum(sizes[rv] for rv in g) == np.prod(shape)]
    groups = [g for g in groups if all(sizes[first] < sizes[g[0]] for first in g[1:])]
    # A series with a memory of its own, such as a slope, is the noise only if nothing else is.
    return sorted(groups, key=lambda g: is_time_series(g[0]) or g[0].name in reading.laws)


def _scales(
    model: pm.Model,
    predicted: TensorVariable,
    group: tuple[TensorVariable, ...],
    shape: tuple[int, ...],
) -> dict[TensorVariable, TensorVariable] | None:
    """Each entry's effect on its own state, if the step is linear in these variables."""
    above = ancestors([predicted], model.basic_RVs)
    dummies = {rv: rv.type() for rv in above if rv in model.basic_RVs}
    [output] = replaced([predicted], dummies)[0]
    ones = pt.constant(np.ones(shape, output.dtype))
    try:
        slopes = pt.grad(None, [dummies[rv] for rv in group], known_grads={output: ones})
    except (NullTypeGradError, NotImplementedError):
        return None
    if not upstream(slopes).isdisjoint(dummies[rv] for rv in group):
        return None
    back = {dummy: _zeros(rv) if rv in group else rv for rv, dummy in dummies.items()}
    return dict(zip(group, replaced(slopes, back)[0], strict=True))


def _zeros(rv: TensorVariable) -> TensorVariable:
    return pt.constant(np.zeros(shape_of(rv), rv.dtype))


def _solved(
    model: pm.Model,
    recursion: Recursion,
    x: TensorVariable,
    predicted: TensorVariable,
    scales: Mapping[TensorVariable, TensorVariable],
) -> Iterator[Change]:
    """A change for each axis of the noise that could be its time."""
    (noise, *first), axis, shape = scales, recursion.axis, x.type.shape
    offset = replaced([predicted], {rv: _zeros(rv) for rv in scales})[0][0]
    gaps = pt.moveaxis(x - offset, axis, 0)
    split = int(sum(np.prod(shape_of(rv)) for rv in first) * shape[axis] // np.prod(shape))
    for place in range(noise.ndim)[::-1]:
        parts = [pt.moveaxis(gaps[split:], 0, min(place, gaps.ndim - 1)), gaps[:split]]
        if shape_of(parts[0]) == shape_of(noise):
            solved = {
                rv: (_shaped(part, shape_of(rv)) / scale).astype(rv.dtype)
                for (rv, scale), part in zip(scales.items(), parts, strict=False)
            }
            name = f"{noise.name}_{recursion.kind}"
            dims = _dimensions(model, name, shape, axis, noise, place)
            logs = [pt.log(abs(scale)) for scale in scales.values()]
            yield Change(name, recursion.tensor, axis, dims, x, solved, logs)


def _shaped(part: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    """With its axes of length one where this shape has them."""
    squeezed = pt.specify_shape(part, shape_of(part)).squeeze()
    return pt.expand_dims(squeezed, [k for k, n in enumerate(shape) if n == 1])


def _dimensions(
    model: pm.Model, name: str, shape: tuple[int, ...], axis: int, noise: TensorVariable, place: int
) -> tuple[str, ...]:
    """Those of the noise, where they are as long."""
    dims = list(dimensions(model, noise.name))
    time = dims.pop(place)
    if len(dims) != len(shape) - 1 or noise.name not in model.named_vars_to_dims:
        dims, time = [f"{name}_dim_{k}" for k in range(len(shape)) if k != axis], ""
    if not time or shape_of(noise)[place] != shape[axis]:
        fits = [dim for dim, labels in model.coords.items() if len(labels or ()) == shape[axis]]
        time = fits[0] if len(fits) == 1 else f"{name}_dim_{axis}"
    return (*dims[:axis], time, *dims[axis:])


def _named(model: pm.Model, change: Change) -> Change:
    """After a `Deterministic` that is just the tensor, if there is one."""
    for var in model.deterministics:
        is_view = isinstance(var.owner.op, ViewOp) or is_elementwise(var, ps.Identity)
        if is_view and var.owner.inputs == [change.tensor]:
            declared = var.name in model.named_vars_to_dims
            dims = dimensions(model, var.name) if declared else change.dims
            others = {**change.others, change.tensor: change.placeholder}
            return change._replace(name=var.name, tensor=var, dims=dims, others=others)
    return change
