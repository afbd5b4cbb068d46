"""Changes of a path that is already a variable: of its axes, its level and scale, or its range.

Where a model reads only level + scale × path, the data pin that down whatever the scale is. So
that becomes the variable, and a guide for it need not follow θ.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from pymc_pgas.structure.centring.change import Change, is_one_to_one, values_at
from pymc_pgas.structure.density.log_densities import density_at
from pymc_pgas.structure.density.translator import upstream, value_inputs
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.evaluate import is_elementwise, replaced
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.reading import reading_for

_LINEAR = ps.Add | ps.Sub | ps.Neg | ps.Mul | ps.TrueDiv | ps.Identity


def turning_changes(model: pm.Model) -> Iterator[Change]:
    """Put time last."""
    for name, axis in reading_for(model).turned.items():
        rv = model[name]
        x = pt.tensor(dtype=rv.dtype, shape=shape_of(rv))
        yield Change(name, rv, axis, dimensions(model, name), x, {rv: x}, [])


def naming_changes(model: pm.Model, names: Collection[str]) -> Iterator[Change]:
    """Make these paths the `Deterministic`s that the user has made of them."""
    for name in names:
        chain = _chain(model, name)
        while chain and chain[-1] not in model.deterministics:
            chain.pop()
        yield from _change(model, name, chain, chain[-1].name) if chain else ()


def scaling_changes(model: pm.Model) -> Iterator[Change]:
    """Take in every link with a parameter. A recognised path's guide follows a level unaided."""
    reading = reading_for(model)
    for name in reading.paths:
        chain = _chain(model, name)
        while chain and not _has_parameter(model, [model[name], *chain][-2:]):
            chain.pop()
        for change in _change(model, name, chain, name) if chain else ():
            if name not in reading.recognised or upstream(change.log_scales) & set(model.free_RVs):
                yield change


def power_changes(model: pm.Model) -> Iterator[Change]:
    """Where steps grow as state^γ, as a variance's do, those of state^(1-γ) are all of one size."""
    reading = reading_for(model)
    for name in dict.fromkeys(series.name for series in reading.series if series.known > 1):
        rv = model[name]
        [start], x = values_at(model, [rv], 0), pt.tensor(dtype=rv.dtype, shape=shape_of(rv))
        if (start <= 0).any() or not (growth := _growth(model, name, x, start)):
            continue
        power, dims = 1 - growth, dimensions(model, name)
        if power <= 0:
            if model.rvs_to_transforms[rv] is None:
                yield Change(name, pt.log(rv), rv.ndim - 1, dims, x, {rv: pt.exp(x)}, [-x])
            continue
        # Near zero a softplus takes over, so that every value of the new states has a density.
        unit = 0.1 * start.mean() ** power
        root = rv**power / unit
        states, back = root + pt.log(-pt.expm1(-root)), (unit * pt.softplus(x)) ** (1 / power)
        log_slope = (1 / power - 1) * pt.log(unit * pt.softplus(x)) - pt.softplus(-x)
        log_scale = -log_slope - np.log(unit / power)
        yield Change(name, states, rv.ndim - 1, dims, x, {rv: back}, [log_scale])


def _growth(model: pm.Model, name: str, x: TensorVariable, start: np.ndarray) -> float:
    """γ, to the nearest quarter, if the law has no density below zero; or else zero."""
    rv, sources = model[name], reading_for(model).paths[name].sources
    parts = [density_at(model, rv, x), *replaced([model[n] for n in sources[1:]], {rv: x})[0]]

    def law(level: float, last: float = 1.0) -> float:
        states = np.full_like(start, level * start.mean())
        states[..., -1] *= last
        return sum(part.sum() for part in values_at(model, parts, 0, {x: states}))

    with np.errstate(all="ignore"):
        # A step of a tenth of the state is the longer in its own units, the smaller that γ is.
        low, high = (2 * law(k) - law(k, 0.9) - law(k, 1.1) for k in (1, 4))
        growth = np.round(4 - 2 * np.log(high / low) / np.log(4)) / 4
        return float(growth) if 0 < growth <= 2 and not np.isfinite(law(-1e-3)) else 0.0


def _has_parameter(model: pm.Model, link: list[TensorVariable]) -> bool:
    below, above = link
    others = [x for x in above.owner.inputs if x is not below]
    return not upstream(others).isdisjoint(model.free_RVs)


def _chain(model: pm.Model, name: str) -> list[TensorVariable]:
    """The tensors through which the rest of the model reads a path, while they are linear."""
    law = reading_for(model).paths.get(name)
    if law is None or model.rvs_to_transforms[model[name]] is not None:
        return []
    roots = [p for p in model.potentials if p.name not in law.sources]
    roots += [rv for rv in model.basic_RVs if rv.name != name]
    readers = defaultdict(set)
    for node in toposort(roots, blockers=[model[name]]):
        for var in value_inputs(node):
            readers[var].add(node)
    chain, axis = [model[name]], model[name].ndim - 1
    while len(readers[chain[-1]]) == 1:
        [node], last = readers[chain[-1]], chain[-1]
        output, others = node.outputs[0], [x for x in node.inputs if x is not last]
        if isinstance(node.op, DimShuffle) and sorted(map(str, node.op.new_order)) == sorted(
            map(str, range(last.ndim))
        ):
            axis = node.op.new_order.index(axis)
        elif not (
            (isinstance(node.op, ViewOp) or is_elementwise(output, _LINEAR))
            and len(others) == len(node.inputs) - 1
            and (node.inputs[0] is last or not is_elementwise(output, ps.TrueDiv))
            and all(x.broadcastable[axis] for x in others)
            and shape_of(output) == shape_of(last)
            and not any(v.name in reading_for(model).paths for v in ancestors(others))
        ):
            break
        chain.append(output)
    return chain[1:]


def _change(
    model: pm.Model, name: str, chain: list[TensorVariable], label: str
) -> Iterator[Change]:
    rv, top = model[name], chain[-1]
    x = back = pt.tensor(dtype=top.dtype, shape=shape_of(top))
    order, scales = np.arange(rv.ndim), []
    for below, var in zip([rv, *chain[:-1]][::-1], chain[::-1], strict=True):
        if isinstance(var.owner.op, DimShuffle):
            inverse = np.argsort(var.owner.op.new_order)
            back, order = back.transpose(inverse.tolist()), order[inverse]
            continue
        # The link's values at 0 and 1 are its level and its scale, of which one is trivial.
        zero, one = (pt.constant(np.full((1,) * rv.ndim, k, below.dtype)) for k in (0, 1))
        if is_elementwise(var, ps.Mul | ps.TrueDiv):
            scales.append(replaced([var], {below: one})[0][0])
            back = back / scales[-1]
        elif len(var.owner.inputs) > 1 or is_elementwise(var, ps.Neg):
            falls = is_elementwise(var, ps.Sub | ps.Neg) and var.owner.inputs[-1] is below
            level = replaced([var], {below: zero})[0][0]
            back = level - back if falls else back - level
    # A scale that may change its sign could not pass through zero in the new coordinates.
    if any((each <= 0).any() for each in _signs(model, scales)):
        return
    size, own = np.prod(shape_of(rv)), dimensions(model, name)
    log_scales = [pt.log(abs(s)) * (size // np.prod(shape_of(s))) for s in scales]
    dims = tuple(own[k] for k in np.argsort(order))
    dims = dimensions(model, label) if label != name and label in model.named_vars_to_dims else dims
    change = Change(label, top, int(order[-1]), dims, x, {rv: back.astype(rv.dtype)}, log_scales)
    if is_one_to_one(model, change):
        yield change


def _signs(model: pm.Model, scales: list[TensorVariable]) -> Iterator[np.ndarray]:
    """Each scale far out on either side of the start, over its value there."""
    start = values_at(model, scales, 0)
    for spread in (-8, 8):
        with np.errstate(all="ignore"):
            yield from (a * b for a, b in zip(values_at(model, scales, spread), start, strict=True))
