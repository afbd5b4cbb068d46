"""Keeps a model's data out of the function that PyMC compiles to record each draw."""

import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorConstant, TensorVariable
from pytensor.tensor.basic import AllocEmpty


def share_data(model: pm.Model) -> None:
    """Hold the arrays that the `Deterministic`s read in shared variables, of any length.

    A constant is compiled into that function, so each new day would compile it again, and numba
    never frees one. PyMC makes such a `Deterministic` of any data that have a gap.
    """
    # One that the density reads must stay the very tensor that it reads.
    read = set(ancestors(model.basic_RVs + model.potentials)).intersection(model.deterministics)
    recorded = [var for var in model.deterministics if var not in read]
    nodes = list(toposort(recorded, blockers=[*model.basic_RVs, *read]))
    new = {
        var: _shared(var)
        for node in nodes
        for var in node.inputs
        if isinstance(var, TensorConstant) and (var.data.size > 1 or type(node.op) is AllocEmpty)
    }
    for rv in {var for node in nodes for var in node.inputs}.intersection(model.observed_RVs):
        if isinstance(old := model.rvs_to_values[rv], TensorConstant):
            model.rvs_to_values[rv] = value = _shared(old)
            model.values_to_rvs[value] = model.values_to_rvs.pop(old)
            rv.type, new[rv] = value.type, rv
    for node in (node for node in nodes if any(var in new for var in node.inputs)):
        outputs = node.op.make_node(*(new.get(var, var) for var in node.inputs)).outputs
        new.update(zip(node.outputs, outputs, strict=True))
    for old in list(model.deterministics):
        model.named_vars[old.name] = var = new.get(old, old)
        var.name = old.name
        model.deterministics.remove(old)
        model.deterministics.append(var)


def _shared(constant: TensorConstant) -> TensorVariable:
    shape = [1 if length == 1 else None for length in constant.data.shape]
    return pytensor.shared(constant.data, name=constant.name, shape=shape)
