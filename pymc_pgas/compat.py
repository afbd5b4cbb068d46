"""What differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1, and their private names."""

import pkgutil
from typing import Any

import numpy as np
import xarray as xr
from pymc import to_inference_data
from pymc.distributions.multivariate import LKJCorrRV
from pytensor.graph.basic import Apply
from pytensor.graph.replace import graph_replace
from pytensor.tensor import subtensor
from scipy import special


def private(path: str) -> Any:
    """Something that PyMC or PyTensor may rename, as "module:name"; or else a stand-in for it.

    The stand-in can be subclassed and registered with, so that this package is still imported. Only
    a call fails, and the steps then decline the model.
    """

    class Missing:
        def __new__(cls, *args: Any, **kwargs: Any) -> Any:
            raise NotImplementedError(
                f"pymc-pgas needs {path}, which the installed version lacks. Upgrade pymc-pgas, or "
                "install an earlier PyMC."
            )

        @staticmethod
        def register(kind: type) -> Any:
            return lambda function: function

    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return Missing


LKJCholeskyCovRV = private("pymc.distributions.multivariate:_LKJCholeskyCovRV")
lkj_constant = private("pymc.distributions.multivariate:_lkj_normalizing_constant")
default_transform = private("pymc.distributions.transforms:_default_transform")
support_points = private("pymc.distributions.distribution:_support_point")
log_densities = private("pymc.logprob.abstract:_logprob")
random_shape = private("pytensor.tensor.random.op:RandomVariable._infer_shape")
numba_core_rv_funcify = private("pytensor.link.numba.dispatch.random:numba_core_rv_funcify")
numba_njit = private("pytensor.link.numba.dispatch.basic:numba_njit")


def is_tree(candidate: Any) -> bool:
    """Whether it is a DataTree. PyMC 5 allows an xarray that has no such class."""
    return isinstance(candidate, getattr(xr, "DataTree", ()))


def result_group(idata: Any, name: str) -> xr.Dataset | None:
    """A group of what `pm.sample` returned, an InferenceData or a DataTree, if it is there."""
    group: Any = getattr(idata, name, None)
    group = group.to_dataset() if is_tree(group) else group
    return group if isinstance(group, xr.Dataset) else None


def fit_result(model: Any, posterior: xr.Dataset, statistics: xr.Dataset) -> Any:
    """What `pm.sample` would return for these draws, with the model's data beside them."""
    # PyMC converts a model's data only if it is given some draws too.
    result = to_inference_data(model=model, prior={})
    groups = {"posterior": posterior, "sample_stats": statistics}
    for name in ("observed_data", "constant_data"):
        if group := result_group(result, name):
            groups[name] = group
    return xr.DataTree.from_dict(groups) if is_tree(result) else type(result)(**groups)


def join_parts(node: Apply) -> tuple[int, list]:
    """A Join's axis and its tensors. In PyTensor 2 the axis is the first input."""
    if hasattr(node.op, "axis"):
        return node.op.axis, list(node.inputs)
    return _integer(node.inputs[0]) % node.outputs[0].ndim, list(node.inputs[1:])


def split_axis(node: Apply) -> int:
    """The same for a Split."""
    axis = node.op.axis if hasattr(node.op, "axis") else _integer(node.inputs[1])
    return axis % node.inputs[0].ndim


def _integer(axis: Any) -> int:
    return int(axis.data if hasattr(axis, "data") else axis.eval(mode="FAST_COMPILE"))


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


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the tail of some importance weights."""
    import arviz  # PyMC 6 does without it, and it is slow to import.

    logs = np.maximum(log_weights - log_weights.max(), -700)
    if hasattr(arviz, "psislw"):
        return float(arviz.psislw(logs)[1])
    # ArviZ 1 takes log-likelihoods, whose weights are their reciprocals.
    return float(xr.DataArray(-logs, dims="draw").azstats.psislw(dim="draw")[1])


def lkj_log_mass(rv: Any) -> float:
    """The log of an LKJ prior's integral. In PyMC 5 its normalising constant has the wrong sign."""
    op = rv.owner.op
    if not isinstance(op, LKJCholeskyCovRV | LKJCorrRV):
        return 0.0
    parameters = [x for x in op.dist_params(rv.owner) if x.type.dtype.startswith(("int", "float"))]
    n, eta = (x.eval(mode="FAST_COMPILE").item() for x in parameters[:2])
    used = lkj_constant(eta, n).eval(mode="FAST_COMPILE")
    # The integral of det(R)^(eta - 1), from Lewandowski, Kurowicka and Joe (2009).
    half = eta + ((k := np.arange(1, n)) - 1) / 2
    return float(used + k @ ((2 * half - 1) * np.log(2) + special.betaln(half, half)))
