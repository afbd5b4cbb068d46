"""One change of coordinates, and the model that results from it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.density.addends import addends
from pymc_pgas.structure.density.log_densities import density_at
from pymc_pgas.structure.evaluate import evaluate, expand, replaced
from pymc_pgas.structure.reading import reading_for


class Change(NamedTuple):
    """A tensor becomes a free variable, and the variables behind it become functions of that."""

    name: str
    tensor: TensorVariable
    axis: int  # of time
    dims: tuple[str, ...]
    placeholder: TensorVariable  # stands for the tensor, in what follows
    solved: dict[TensorVariable, TensorVariable]
    log_scales: list[TensorVariable]  # their sum is log |d tensor / d variables|
    wholes: Mapping[TensorVariable, TensorVariable] = {}  # that the tensor is only a part of


def values_at(
    model: pm.Model, tensors: Sequence[TensorVariable], spread: float, given: Mapping = {}
) -> list[np.ndarray]:
    """Some of a model's tensors, at a fixed point that is this far from its start."""
    reading = reading_for(model)
    point = reading.near_the_start(np.random.default_rng(0), spread)
    outputs = expand(model.replace_rvs_by_values(list(tensors)))
    found = evaluate(outputs, {**{v: point[v.name] for v in reading.variables.values()}, **given})
    return [np.asarray(found[output]) for output in outputs]


def is_one_to_one(model: pm.Model, change: Change) -> bool:
    """Whether the variables come back from the tensor, at the model's start and near it."""
    for spread in (0, 0.3):
        states, *declared = values_at(model, [change.tensor, *change.solved], spread)
        back = values_at(model, list(change.solved.values()), spread, {change.placeholder: states})
        tolerance = 1e-2 if reading_for(model).has_float32 else 1e-6
        for old, new in zip(declared, back, strict=True):
            if old.shape != new.shape or not np.allclose(old, new, tolerance, tolerance):
                return False
    return True


def changed(model: pm.Model, change: Change) -> tuple[pm.Model, dict[Any, Any]]:
    """A new model with the same posterior, and what has become of each tensor that differs."""
    [example] = values_at(model, [change.tensor], 0)
    start = np.moveaxis(example, change.axis, -1)
    states = pm.Flat.dist(shape=start.shape)
    held = pt.moveaxis(states, -1, change.axis).astype(change.tensor.dtype)
    law = [density_at(model, rv, value) for rv, value in change.solved.items()]
    law = [part for total in law for part in addends(total)] + [-x for x in change.log_scales]
    # A step's scale must stay in one term with its noise, to count on the same day.
    alike: dict[tuple[int, ...], TensorVariable] = {}
    values = values_at(model, law, 0, {change.placeholder: example})
    for part, value in zip(law, values, strict=True):
        alike[value.shape] = alike[value.shape] + part if value.shape in alike else part
    total = sum(part.sum() for part in alike.values())
    graphs = [total, *change.solved.values(), *change.wholes.values()]
    potential, *solved = replaced(graphs, {change.placeholder: held})[0]
    new = dict(zip([*change.solved, *change.wholes], solved, strict=True)) | {change.tensor: held}
    new = replaced(list(model.named_vars.values()), new)[1]

    twin = pm.Model(model=None, check_bounds=model.check_bounds)
    for dim, labels in model.coords.items():
        twin.add_coord(dim, labels, length=None if labels is not None else model.dim_lengths[dim])
    dims = (*change.dims[: change.axis], *change.dims[change.axis + 1 :], change.dims[change.axis])
    for dim, length in zip(dims, start.shape, strict=True):
        if dim not in twin.coords:
            twin.add_coord(dim, length=length)
    for name, old in model.named_vars.items():
        if old is next(iter(change.solved)):
            twin.register_rv(states, change.name, dims=dims, initval=start)
        elif old not in change.solved and name != change.name:
            _copy(model, twin, old, new)
    name = f"the law of {change.name}"
    while name in twin.named_vars:
        name += "'"
    pm.Potential(name, potential, model=twin)
    return twin, new


def _copy(model: pm.Model, twin: pm.Model, old: TensorVariable, new: Mapping[Any, Any]) -> None:
    var = new.get(old, old)
    if var.name != old.name:
        var = var.copy(old.name)
    if old in model.basic_RVs:
        (twin.free_RVs if old in model.free_RVs else twin.observed_RVs).append(var)
        value = twin.rvs_to_values[var] = model.rvs_to_values[old]
        twin.values_to_rvs[value], twin.rvs_to_transforms[var] = var, model.rvs_to_transforms[old]
        twin.rvs_to_initial_values[var] = model.rvs_to_initial_values.get(old)
    for kind in ("potentials", "deterministics", "data_vars"):
        if old in getattr(model, kind):
            getattr(twin, kind).append(var)
    twin.add_named_variable(var, model.named_vars_to_dims.get(old.name))
