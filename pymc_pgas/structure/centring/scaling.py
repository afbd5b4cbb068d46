"""Changes of what is already a variable: of its axes, or of its level and scale.

Where a model reads only level + scale × path, the data pin that down whatever the scale is. So
that becomes the variable, and a guide for it need not follow θ. The same holds for a level
that switches between regimes.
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

from pymc_pgas.structure.centring.change import Change, is_one_to_one, keep_their_signs
from pymc_pgas.structure.density.translator import upstream, value_inputs
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.evaluate import is_elementwise, replaced
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.paths import is_plain
from pymc_pgas.structure.reading import reading_for

_LINEAR = ps.Add | ps.Sub | ps.Neg | ps.Mul | ps.TrueDiv | ps.Identity


def turning_changes(model: pm.Model) -> Iterator[Change]:
    """Put time last."""
    for name, axis in reading_for(model).turned.items():
        rv = model[name]
        x = pt.tensor(dtype=rv.dtype, shape=shape_of(rv))
        yield Change(name, rv, axis, dimensions(model, name), x, {rv: x}, [])


def naming_changes(model: pm.Model, names: Collection[str]) -> Iterator[Change]:
    """Make these series the `Deterministic`s that the user has made of them."""
    for name in names:
        chain = _chain(model, name)
        while chain and chain[-1] not in model.deterministics:
            chain.pop()
        yield from _change(model, name, chain, chain[-1].name) if chain else ()


def scaling_changes(model: pm.Model) -> Iterator[Change]:
    """Take in every link with a parameter. A recognised path's guide follows a level unaided."""
    reading = reading_for(model)
    for name in (name for name in reading.paths if name not in reading.regimes):
        chain = _chain(model, name, _lasting_regimes(model))
        while chain and not _has_parameter(model, [model[name], *chain][-2:]):
            chain.pop()
        for change in _change(model, name, chain, name) if chain else ():
            scaled = upstream(change.log_scales) & set(model.free_RVs)
            switches = upstream([change.tensor]) & {model[n] for n in reading.regimes}
            if name not in reading.recognised or scaled or switches:
                yield change


def coefficient_changes(model: pm.Model) -> Iterator[Change]:
    """Make the coefficients of a large product a variable, where they are level + scale × z."""
    reading = reading_for(model)
    whole = reading.inputs_of(list(reading.products))
    for name in (n for n in reading.multiplied if n not in whole and is_plain(model, model[n])):
        chain = _chain(model, name) if model[name].ndim else []
        if any(is_elementwise(link, _LINEAR) and len(link.owner.inputs) > 1 for link in chain):
            yield from _change(model, name, chain, f"{name}_scaled")


def _has_parameter(model: pm.Model, link: list[TensorVariable]) -> bool:
    below, above = link
    others = [x for x in above.owner.inputs if x is not below]
    return not upstream(others).isdisjoint(model.free_RVs)


def _lasting_regimes(model: pm.Model) -> list[str]:
    """Those whose level a path may take in, since the sampler can draw the two together."""
    reading = reading_for(model)
    if len(reading.series) != 2 or len(reading.regimes) != 1 or reading.series[0].order > 1:
        return []
    alike = reading.series[0].length == reading.series[1].length and reading.series[1].order == 1
    return [name for name in reading.regimes if alike and reading.remembers(name)]


def _chain(model: pm.Model, name: str, regimes: Collection[str] = ()) -> list[TensorVariable]:
    """The tensors through which the rest of the model reads a variable, while they are linear.

    A series' level and scale must be the same at all times, but `regimes` may switch its level.
    """
    reading = reading_for(model)
    law = reading.laws.get(name)
    if model.rvs_to_transforms[model[name]] is not None:
        return []
    roots = [p for p in model.potentials if not law or p.name not in law.sources]
    roots += [rv for rv in model.basic_RVs if rv.name != name]
    readers = defaultdict(set)
    for node in toposort(roots, blockers=[model[name]]):
        for var in value_inputs(node):
            readers[var].add(node)
    chain, axis = [model[name]], model[name].ndim - 1
    while len(readers[chain[-1]]) == 1:
        [node], last = readers[chain[-1]], chain[-1]
        output, others = node.outputs[0], [x for x in node.inputs if x is not last]
        paths = {v.name for v in ancestors(others) if v.name in reading.paths}
        switches = paths and paths <= set(regimes) and is_elementwise(output, ps.Add | ps.Sub)
        if isinstance(node.op, DimShuffle) and sorted(map(str, node.op.new_order)) == sorted(
            map(str, range(last.ndim))
        ):
            axis = node.op.new_order.index(axis)
        elif not (
            (isinstance(node.op, ViewOp) or is_elementwise(output, _LINEAR))
            and len(others) == len(node.inputs) - 1
            and (node.inputs[0] is last or not is_elementwise(output, ps.TrueDiv))
            and (switches or not law or all(x.broadcastable[axis] for x in others))
            and shape_of(output) == shape_of(last)
            and (switches or not paths)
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
    if not keep_their_signs(model, scales, x):
        return
    size, own = np.prod(shape_of(rv)), dimensions(model, name)
    log_scales = [pt.log(abs(s)) * (size // np.prod(shape_of(s))) for s in scales]
    dims = tuple(own[k] for k in np.argsort(order))
    dims = dimensions(model, label) if label != name and label in model.named_vars_to_dims else dims
    change = Change(label, top, int(order[-1]), dims, x, {rv: back.astype(rv.dtype)}, log_scales)
    if is_one_to_one(model, change):
        yield change
