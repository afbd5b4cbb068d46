"""What differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from typing import Any

import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.replace import graph_replace
from pytensor.tensor import subtensor


def is_tree(candidate: Any) -> bool:
    """Whether it is a DataTree. PyMC 5 allows an xarray that has no such class."""
    return isinstance(candidate, getattr(xr, "DataTree", ()))


def result_group(idata: Any, name: str) -> xr.Dataset | None:
    """A group of what `pm.sample` returned, an InferenceData or a DataTree, if it is there."""
    group: Any = getattr(idata, name, None)
    group = group.to_dataset() if is_tree(group) else group
    return group if isinstance(group, xr.Dataset) else None


def join_parts(node: Apply) -> tuple[int, list]:
    """A Join's axis and its tensors. In PyTensor 2 the axis is the first input."""
    if hasattr(node.op, "axis"):
        return node.op.axis, list(node.inputs)
    return int(node.inputs[0].data) % node.outputs[0].ndim, list(node.inputs[1:])


def takes_rows(node: Apply) -> bool:
    """Whether a node is ``array[integers]``, which has two operations in PyTensor 2."""
    if type(node.op).__name__ == "AdvancedSubtensor1":
        return True
    if not isinstance(node.op, subtensor.AdvancedSubtensor) or len(node.inputs) != 2:
        return False
    only_index = len(getattr(node.op, "idx_list", [0])) == 1
    return only_index and node.inputs[1].dtype != "bool"


def inlined(node: Apply) -> list:
    """The outputs of an OpFromGraph's node, written out in terms of its inputs."""
    inner = inner_graph(node.op)
    given = dict(zip(inner.inputs, node.inputs, strict=True))
    return graph_replace(inner.outputs, given, strict=False)


def inner_graph(op: Any) -> Any:
    """The graph inside an `OpFromGraph`, in a form that can be copied. PyTensor 3 freezes it."""
    return op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
