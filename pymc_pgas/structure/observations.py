"""Finds a model's observed variables, and undoes the split that missing values cause."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import constant_fold
from pytensor import shared
from pytensor.compile import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant, TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_pgas.distributions.var import Equations, equations_of
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.evaluate import evaluate, expand

# The arrays are large and the graphs small, so NumPy is quick enough and nothing is compiled.
_REWRITES = ["merge", "inline_SymbolicRandomVariable", "inline_ofg_expansion"]
NUMPY_MODE = Mode(linker="py", optimizer=RewriteDatabaseQuery(include=_REWRITES))


class MixedErrorsRV(RandomVariable):
    """mean + root @ errors, where the errors are independent t's, or normals if nu is infinite."""

    name = "mixed_errors"
    signature = "(m),(m,m),(m)->(m)"
    dtype = "floatX"

    @classmethod
    def rng_fn(cls, rng: Any, mean: Any, root: Any, nu: Any, size: Any) -> np.ndarray:
        shape = mean.shape if size is None else (*size, mean.shape[-1])
        errors = rng.standard_normal(shape) if np.isinf(nu).all() else rng.standard_t(nu, shape)
        return mean + np.einsum("...ij,...j->...i", root, errors)


class Observation(NamedTuple):
    """An observed variable: its distribution, and its values with NaN where they are missing."""

    name: str
    rv: TensorVariable
    values: np.ndarray
    dims: tuple[str, ...]
    source: str  # the name of its log density, "y_observed" if there are gaps; "" for a potential
    seen: np.ndarray | None  # the flat positions that this density covers, if not all
    equations: Equations | None = None  # of a `VAR`, whose `rv` is each day given the earlier ones
    lags: np.ndarray | None = None  # that it reads, as (time, lag × series), with NaN in the gaps

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of its log density, were nothing missing."""
        return self.values.shape[: self.values.ndim - self.rv.owner.op.ndim_supp]

    def along(self, elements: np.ndarray, axis: int) -> np.ndarray:
        """Where some elements of its log density lie along an axis."""
        places = elements if self.seen is None else self.seen[elements]
        return np.unravel_index(places, self.batch_shape)[axis]


def find_observations(model: pm.Model) -> list[Observation]:
    found = []
    for part in model.observed_RVs:
        values = np.asarray(value_of(model.rvs_to_values[part]), dtype=float)
        name, rv, seen = part.name, part, None
        if name.endswith("_observed") and (whole := _with_gaps(model, part, values)) is not None:
            name, rv, values = name.removesuffix("_observed"), _declared(part, whole), whole
            # Gaps within a row leave a density for every row. Other gaps drop out of it.
            core = rv.owner.op.ndim_supp
            if not (core and isinstance(part.owner.op, PartialObservedRV)):
                seen = np.flatnonzero(~np.isnan(values).all(axis=tuple(range(-core, 0))))
        # Pruning a model drops `y`, and with it the names of its axes.
        nameless = tuple(f"{name}_dim_{axis}" for axis in range(rv.ndim))
        dims = dimensions(model, name) if name in model.named_vars else nameless
        observation = Observation(name, rv, values, dims, part.name, seen, equations_of(rv))
        found.append(_day_by_day(model, observation))
    return found


def _day_by_day(model: pm.Model, observed: Observation) -> Observation:
    """A VAR as a regression on the data's own lags."""
    if not (equations := observed.equations):
        return observed
    unknown = set(ancestors([equations.initial], model.free_RVs)).intersection(model.free_RVs)
    lags = equations.lags(pt.constant(observed.values))
    known = evaluate([lags], {rv: np.full(shape_of(rv), np.nan) for rv in unknown})[lags]
    root = pt.linalg.inv(equations.impact) * pt.exp(equations.x / 2)[:, None, :]
    parameters = [equations.means(pt.constant(known)), root, equations.nu]
    return observed._replace(rv=rebuilt(MixedErrorsRV(), parameters, (len(known),)), lags=known)


def value_of(data: TensorVariable) -> np.ndarray:
    """The value of a tensor that is known to be made of constants and data."""
    return np.asarray(evaluate([data], {})[data])


def shape_of(tensor: TensorVariable) -> tuple[int, ...]:
    """A tensor's shape under the present data and coordinates."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    node = tensor.owner
    if (
        node
        and isinstance(node.op, RandomVariable)
        and not rv_size_is_none(node.op.size_param(node))
    ):
        # Folding takes some milliseconds, and most variables say their shape outright.
        [shape] = expand([tensor.shape], keep=node.inputs)
        if not any(isinstance(var.type, RandomType) for var in ancestors([shape])):
            return tuple(value_of(shape).tolist())
    lengths = constant_fold(tuple(tensor.shape), raise_not_constant=False)
    return tuple(int(value_of(n) if isinstance(n, TensorVariable) else n) for n in lengths)


def rebuilt(op: Any, parameters: list[TensorVariable], size: tuple) -> TensorVariable:
    """A new random variable from the operation of another, with a generator of its own."""
    if isinstance(op, RandomVariable):
        return op.make_node(shared(np.random.default_rng()), size, *parameters).outputs[1]
    return op.rebuild_rv(*parameters, size=size)


def _with_gaps(model: pm.Model, seen: TensorVariable, data: np.ndarray) -> np.ndarray | None:
    """The values that the user gave, if PyMC has split them into `y_observed` and the gaps."""
    name = seen.name.removesuffix("_observed")
    if name in model.named_vars and f"{name}_unobserved" in model.named_vars:
        # PyMC builds `y` by writing `y_observed` into the places where there are data.
        nodes = (v.owner for v in ancestors([model[name]]) if v.owner)
        write = next(node for node in nodes if seen in node.inputs[1:2])
        shape, index = shape_of(write.outputs[0]), tuple(map(value_of, write.inputs[2:]))
    elif isinstance(seen.owner.op, PartialObservedRV):
        shape, index = shape_of(seen.owner.inputs[0]), (~value_of(seen.owner.inputs[1]),)
    else:
        # Pruning drops `y` from a model, and leaves the mask that picks the parameters.
        constants = (v.data for v in ancestors(seen.owner.inputs) if isinstance(v, TensorConstant))
        masks = [c for c in constants if c.dtype == bool and c.ndim and c.sum() == len(data)]
        if name in model.named_vars or not masks:
            return None
        shape, index = masks[0].shape + data.shape[1:], (masks[0],)
    values = np.full(shape, np.nan)
    values[index] = data
    return values


def _declared(seen: TensorVariable, values: np.ndarray) -> TensorVariable:
    """Recover the distribution that the user declared from PyMC's `y_observed`."""
    op = seen.owner.op
    if isinstance(op, PartialObservedRV):
        return seen.owner.inputs[0]
    # Otherwise it has applied the mask to each parameter.
    batch_ndim = values.ndim - op.ndim_supp
    parameters = [
        _unmasked(parameter, batch_ndim + core_ndim)
        for parameter, core_ndim in zip(op.dist_params(seen.owner), op.ndims_params, strict=True)
    ]
    return rebuilt(op, parameters, values.shape[:batch_ndim])


def _unmasked(parameter: TensorVariable, ndim: int) -> TensorVariable:
    if isinstance(parameter.owner.op, DimShuffle):
        parameter = parameter.owner.inputs[0]
    parameter = parameter.owner.inputs[0]
    while parameter.ndim < ndim:
        parameter = parameter.owner.inputs[0]
    return parameter
