"""One change of coordinates, and the model that results from it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pgas.distributions import AR1
from pymc_pgas.structure.density.addends import addends
from pymc_pgas.structure.density.expressions import Expression
from pymc_pgas.structure.density.log_densities import density_at
from pymc_pgas.structure.density.ranges import CONTINUOUS, NEGATIVE, POSITIVE, Range, range_of
from pymc_pgas.structure.density.translator import Translator
from pymc_pgas.structure.evaluate import evaluate, expand, replaced
from pymc_pgas.structure.paths import law_name
from pymc_pgas.structure.reading import Reading, reading_for


class Change(NamedTuple):
    """A tensor becomes a free variable, and the variables behind it become functions of that."""

    name: str
    tensor: TensorVariable
    axis: int  # of time
    dims: tuple[str, ...]
    placeholder: TensorVariable  # stands for the tensor, in what follows
    solved: dict[TensorVariable, TensorVariable]
    log_scales: list[TensorVariable]  # their sum is log |d tensor / d variables|
    others: Mapping[TensorVariable, TensorVariable] = {}  # tensors that are functions of it too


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
    """Whether the variables come back from the tensor, at the model's start and near it.

    A change is linear in the variables, so that shows that the right ones were solved for. It is
    a bijection at every other point too, if its scales `keep_their_signs`.
    """
    for spread in (0, 0.3):
        states, *declared = values_at(model, [change.tensor, *change.solved], spread)
        back = values_at(model, list(change.solved.values()), spread, {change.placeholder: states})
        tolerance = 1e-2 if reading_for(model).has_float32 else 1e-6
        for old, new in zip(declared, back, strict=True):
            if old.shape != new.shape or not np.allclose(old, new, tolerance, tolerance):
                return False
    return True


def keep_their_signs(
    model: pm.Model, scales: Sequence[TensorVariable], states: TensorVariable
) -> bool:
    """Whether it is proved that no element is zero, and that no variable can turn its sign.

    Where a scale is zero the new coordinates lose the old ones, and so no chain can pass through
    it. A scale may be a function of the new `states`, and follow their sign.
    """
    reading = reading_for(model)
    example = {v: reading.example[v.name] for v in reading.variables.values()}
    outputs = expand(model.replace_rvs_by_values(list(scales)))
    translator = Translator(outputs, example | {states: np.ones(states.type.shape, states.dtype)})
    own = translator.starts[states] + np.arange(translator.size(states))

    def known(index: np.ndarray) -> Range:
        """A prior's support counts, with or without a transform."""
        found = _entry_range(reading, index)
        return POSITIVE if found is CONTINUOUS and are_positive(reading, index).all() else found

    def where(part: Expression, given: Range) -> Range:
        return range_of(part, lambda k: given if np.isin(k, own).all() else known(k))

    return all(
        np.all(where(part, CONTINUOUS).nonzero & where(part, POSITIVE).has_one_sign)
        for output in outputs
        for part, _ in translator.elements(output)
    )


def are_positive(reading: Reading, entries: np.ndarray) -> np.ndarray:
    """For each continuous entry, whether some term is proved to have no density below zero."""
    proved = np.zeros(reading.length, bool)

    def given(negative: np.ndarray, index: np.ndarray) -> Range:
        return NEGATIVE if index is negative else _entry_range(reading, index)

    for term in reading.terms:
        for index in (index for index in term.indices if np.isin(index, entries).any()):
            high = range_of(term.expression, functools.partial(given, index)).high
            void = np.broadcast_to(~(high > -np.inf), term.rows)
            proved[np.broadcast_to(index, term.rows)[void]] = True
    return proved[entries]


def _entry_range(reading: Reading, index: np.ndarray) -> Range:
    """Nothing is known of what is discrete, or lies past the model's own variables."""
    floats = reading.entries(n for n, value in reading.variables.items() if "float" in value.dtype)
    return CONTINUOUS if np.isin(index, floats).all() else Range()


def changed(model: pm.Model, change: Change) -> tuple[pm.Model, dict[Any, Any]]:
    """A new model with the same posterior, and what has become of each tensor that differs.

    The new variable is flat, and a potential holds its law.
    """
    [example] = values_at(model, [change.tensor], 0)
    start = np.moveaxis(example, change.axis, -1)
    states = pm.Flat.dist(shape=start.shape)
    held = pt.moveaxis(states, -1, change.axis).astype(change.tensor.dtype)
    earlier = [p for p in model.potentials if p.name in {law_name(rv.name) for rv in change.solved}]
    graphs = [
        _law(model, change, earlier, example),
        *change.solved.values(),
        *change.others.values(),
    ]
    law, *solved = replaced(graphs, {change.placeholder: held})[0]
    new = dict(zip([*change.solved, *change.others], solved, strict=True)) | {change.tensor: held}
    new = replaced(list(model.named_vars.values()), new)[1]

    result = _empty_like(model)
    dims = (*change.dims[: change.axis], *change.dims[change.axis + 1 :], change.dims[change.axis])
    for dim, length in zip(dims, start.shape, strict=True):
        if dim not in result.coords:
            result.add_coord(dim, length=length)
    for name, old in model.named_vars.items():
        if old is next(iter(change.solved)):
            result.register_rv(states, change.name, dims=dims, initval=start)
        elif old not in [*change.solved, *earlier] and name != change.name:
            _copy(model, result, old, new)
    pm.Potential(law_name(change.name), law, model=result)
    return result, new


def with_idle_path(model: pm.Model, length: int) -> pm.Model:
    """The same model with a path that nothing reads, for methods that need one."""
    result = _empty_like(model)
    for old in model.named_vars.values():
        _copy(model, result, old, {})
    with result:
        AR1("an idle path", 0, 0, 1, shape=length)
    return result


def _empty_like(model: pm.Model) -> pm.Model:
    result = pm.Model(model=None, check_bounds=model.check_bounds)
    for dim, labels in model.coords.items():
        result.add_coord(dim, labels, length=None if labels is not None else model.dim_lengths[dim])
    return result


def _law(
    model: pm.Model, change: Change, earlier: list[TensorVariable], example: np.ndarray
) -> TensorVariable:
    """The new variable's log density. `earlier` are the laws from other changes."""
    totals = [density_at(model, rv, value) for rv, value in change.solved.items()]
    totals += replaced(earlier, change.solved)[0]
    parts = [part for total in totals for part in addends(total)] + [-x for x in change.log_scales]
    # A step's scale must stay in one term with its noise, to count on the same day.
    alike: dict[tuple[int, ...], TensorVariable] = {}
    values = values_at(model, parts, 0, {change.placeholder: example})
    for part, value in zip(parts, values, strict=True):
        alike[value.shape] = alike[value.shape] + part if value.shape in alike else part
    return sum(part.sum() for part in alike.values())


def _copy(model: pm.Model, result: pm.Model, old: TensorVariable, new: Mapping[Any, Any]) -> None:
    var = new.get(old, old)
    if var.name != old.name:
        var = var.copy(old.name)
    if old in model.basic_RVs:
        (result.free_RVs if old in model.free_RVs else result.observed_RVs).append(var)
        value = result.rvs_to_values[var] = model.rvs_to_values[old]
        result.values_to_rvs[value] = var
        result.rvs_to_transforms[var] = model.rvs_to_transforms[old]
        result.rvs_to_initial_values[var] = model.rvs_to_initial_values.get(old)
    for kind in ("potentials", "deterministics", "data_vars"):
        if old in getattr(model, kind):
            getattr(result, kind).append(var)
    result.add_named_variable(var, model.named_vars_to_dims.get(old.name))
