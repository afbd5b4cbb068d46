"""Finds a model's observed variables, and undoes the split that missing values cause."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.pytensorf import constant_fold
from pytensor import shared
from pytensor.compile import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.evaluate import evaluate

# The arrays are large and the graphs small, so NumPy is quick enough and nothing is compiled.
_REWRITES = ["merge", "inline_SymbolicRandomVariable", "inline_ofg_expansion"]
NUMPY_MODE = Mode(linker="py", optimizer=RewriteDatabaseQuery(include=_REWRITES))


class Observation(NamedTuple):
    """An observed variable: its distribution, and its values with NaN where they are missing."""

    name: str
    rv: TensorVariable
    values: np.ndarray
    dims: tuple[str, ...]


def find_observations(model: pm.Model) -> list[Observation]:
    found = []
    for rv in model.observed_RVs:
        values = np.asarray(value_of(model.rvs_to_values[rv]), dtype=float)
        name = rv.name.removesuffix("_observed")
        if f"{name}_unobserved" in model.named_vars:
            rv, values = _rejoin(model[name], rv, values)
        else:
            name = rv.name
        found.append(Observation(name, rv, values, dimensions(model, name)))
    return found


def value_of(data: TensorVariable) -> np.ndarray:
    """The value of a tensor that is known to be made of constants and data."""
    return np.asarray(evaluate([data], {})[data])


def shape_of(tensor: TensorVariable) -> tuple[int, ...]:
    """A tensor's shape under the present data and coordinates."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    lengths = constant_fold(tuple(tensor.shape), raise_not_constant=False)
    return tuple(int(value_of(n) if isinstance(n, TensorVariable) else n) for n in lengths)


def rebuilt(op: Any, parameters: list[TensorVariable], size: tuple) -> TensorVariable:
    """A new random variable from the operation of another, with a generator of its own."""
    if isinstance(op, RandomVariable):
        return op.make_node(shared(np.random.default_rng()), size, *parameters).outputs[1]
    return op.rebuild_rv(*parameters, size=size)


def _rejoin(
    joined: TensorVariable, seen: TensorVariable, seen_values: np.ndarray
) -> tuple[TensorVariable, np.ndarray]:
    """Recover the distribution that the user declared from PyMC's `y` and `y_observed`."""
    # PyMC builds `y` by writing `y_observed` into the places where there are data.
    write = next(v.owner for v in ancestors([joined]) if v.owner and seen in v.owner.inputs[1:2])
    values = np.full(shape_of(write.outputs[0]), np.nan)
    values[tuple(value_of(index) for index in write.inputs[2:])] = seen_values

    op = seen.owner.op
    if isinstance(op, PartialObservedRV):
        return seen.owner.inputs[0], values
    # Otherwise it has applied the mask to each parameter.
    batch_ndim = values.ndim - op.ndim_supp
    parameters = [
        _unmasked(parameter, batch_ndim + core_ndim)
        for parameter, core_ndim in zip(op.dist_params(seen.owner), op.ndims_params, strict=True)
    ]
    return rebuilt(op, parameters, values.shape[:batch_ndim]), values


def _unmasked(parameter: TensorVariable, ndim: int) -> TensorVariable:
    if isinstance(parameter.owner.op, DimShuffle):
        parameter = parameter.owner.inputs[0]
    parameter = parameter.owner.inputs[0]
    while parameter.ndim < ndim:
        parameter = parameter.owner.inputs[0]
    return parameter
