"""A model's log density, variable by variable, with missing observations integrated out."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.density.addends import addends
from pymc_pgas.structure.density.low_rank import with_factors
from pymc_pgas.structure.density.mvnormal import Rows
from pymc_pgas.structure.errors import shape_error
from pymc_pgas.structure.evaluate import evaluate, expand, replaced
from pymc_pgas.structure.paths import Path, is_time_series


@dataclass(frozen=True, eq=False)
class Factor:
    """One variable's or potential's log density, in terms of the model's value variables."""

    name: str
    parts: list[TensorVariable]  # to be read
    reference: list[TensorVariable]  # to check the reading by: PyMC's own, wherever it has one
    observed: np.ndarray | None = None
    rewritten: bool = False  # whether `parts` is a cheaper form of a multivariate normal
    centred: bool = False  # whether it is a normal or a t, whose scale may shrink onto a point
    rows: list[np.ndarray] | None = None  # that each part of a rewritten one holds
    hidden: TensorVariable | None = (
        None  # the factors that it is the prior of; no variable of the model
    )


@dataclass(frozen=True, eq=False)
class Missing:
    """A variable below a path that nothing else depends on. It can be drawn last, and exactly."""

    rv: TensorVariable
    rows: Rows | None  # if it is the gaps in the rows of a multivariate normal


def find_missing(model: pm.Model) -> list[Missing]:
    tied = set(ancestors(model.potentials, model.basic_RVs))
    parents = tied.union(ancestors([part for rv in model.basic_RVs for part in rv.owner.inputs]))
    # A potential may be what makes a variable a path.
    series = {rv for rv in model.free_RVs if is_time_series(rv) or (rv.ndim and rv in tied)}
    missing = []
    for rv in model.free_RVs:
        op, transform = rv.owner.op, model.rvs_to_transforms[rv]
        if rv in parents or rv in series or series.isdisjoint(ancestors([rv])):
            continue
        # A transform of the user's own, such as an ordering, may change the distribution.
        if transform is not None and type(transform) is not type(_default_transform(op, rv)):
            continue
        if not isinstance(op, PartialObservedRV) or op.ndim_supp == 0:
            missing.append(Missing(rv, None))
        elif rows := _normal_rows(model, rv.owner.outputs[0]):
            missing.append(Missing(rv, rows))
    return missing


def find_factors(
    model: pm.Model,
    paths: dict[TensorVariable, Path],
    missing: list[Missing],
    point: dict[TensorVariable, np.ndarray],
) -> list[Factor]:
    """`paths` must be in terms of value variables, for which `point` has ordinary values."""
    gaps = {item.rv.owner.outputs[0]: item.rows for item in missing if item.rows}
    left_out = {item.rv for item in missing}
    variables = model.basic_RVs + model.potentials
    factors: list[Factor] = []
    for rv, logp in zip(variables, _log_densities(model, variables), strict=True):
        whole = rv in model.observed_RVs and not isinstance(rv.owner.op, PartialObservedRV)
        rows = _normal_rows(model, rv) if whole else gaps.get(rv)
        first = all(factor.hidden is None for factor in factors)
        if rows and first and (found := with_factors(rows, point)):
            days = [np.indices(rows.observed.shape)[0].ravel()]
            parts, prior, observed = (
                [found.likelihood],
                [found.prior],
                rows.observed if whole else None,
            )
            factors.append(Factor(rv.name, parts, parts, observed, rows=days))
            factors.append(Factor(f"the factors of {rv.name}", prior, prior, hidden=found.factors))
        elif rv in paths:
            factors.append(
                Factor(rv.name, _path_density(paths[rv], model.rvs_to_values[rv]), [logp])
            )
        elif rv in gaps:
            parts = gaps[rv].log_densities()
            factors.append(Factor(rv.name, parts, parts, rewritten=True, rows=gaps[rv].groups()))
        elif rv in model.observed_RVs:
            factors.append(_observed_factor(model, rv, logp))
        elif rv in model.potentials or is_time_series(rv):
            factors.append(Factor(rv.name, addends(expand([logp])[0]), [logp]))
        elif rv not in left_out:
            factors.append(Factor(rv.name, [logp], [logp]))
    return factors


def density_at(model: pm.Model, rv: TensorVariable, value: TensorVariable) -> TensorVariable:
    """A variable's log density, in terms of the model's own tensors and not of its values."""
    named = set(model.basic_RVs + model.deterministics) - {rv}
    dummies = {var: var.type() for var in ancestors([rv], named) if var in named}
    given = rv.type()
    logp = pm.logp(replaced([rv], dummies)[0][0], given, warn_rvs=False)
    back = {dummy: var for var, dummy in dummies.items()} | {given: value}
    return replaced(expand([logp]), back)[0][0]


def _log_densities(model: pm.Model, variables: list[TensorVariable]) -> list[TensorVariable]:
    try:
        return model.logp(variables, sum=False)
    except ValueError:
        for rv in model.observed_RVs:
            try:
                model.logp([rv])
            except ValueError as error:
                raise shape_error(rv.name, _observed(model, rv), error) from None
        raise


def _path_density(path: Path, x: TensorVariable) -> list[TensorVariable]:
    mean = path.intercept[..., None] + path.phi[..., None] * x[..., :-1]
    pieces = [
        (x[..., 0], path.first_mean, path.first_sd),
        (x[..., 1:], mean, path.sigma[..., None]),
    ]
    return [
        -0.5 * ((x - m) / sd) ** 2 - pt.log(sd) - 0.5 * np.log(2 * np.pi) for x, m, sd in pieces
    ]


def _observed(model: pm.Model, rv: TensorVariable) -> np.ndarray:
    value = model.rvs_to_values[rv]
    return np.asarray(evaluate([value], {})[value])


def _observed_factor(model: pm.Model, rv: TensorVariable, logp: TensorVariable) -> Factor:
    observed = _observed(model, rv)
    gaps, centred = np.isnan(observed), isinstance(rv.owner.op, (pm.Normal, pm.StudentT))
    if not isinstance(rv.owner.op, PartialObservedRV) and (rows := _normal_rows(model, rv)):
        parts = rows.log_densities()
        reference = parts if gaps.any() else [logp]
        return Factor(rv.name, parts, reference, observed, rewritten=True, rows=rows.groups())
    # PyMC imputes NaN in an array, and lets it through in `pm.Data`.
    if gaps.any() and logp.ndim != observed.ndim:
        raise ValueError(
            f"The data of {rv.name!r} has NaN at index {np.argwhere(gaps)[0].tolist()}. Pass it as "
            "an array, not as pm.Data, so that PyMC imputes the missing values."
        )
    parts = [pt.switch(gaps, 0.0, logp) if gaps.any() else logp]
    return Factor(rv.name, parts, parts, observed, centred=centred)


def _normal_rows(model: pm.Model, rv: TensorVariable) -> Rows | None:
    """An observed variable as rows of a multivariate normal, if that is what it is."""
    partial = isinstance(rv.owner.op, PartialObservedRV)
    node = rv.owner.inputs[0].owner if partial else rv.owner
    if not isinstance(node.op, pm.MvNormal) or node.default_output().ndim != 2:
        return None
    observed = _observed(model, rv)
    if partial:
        mask = evaluate([rv.owner.inputs[1]], {})[rv.owner.inputs[1]]
        seen, observed = observed, np.full(mask.shape, np.nan)
        observed[~mask] = seen
    return Rows.of(observed, *model.replace_rvs_by_values(node.op.dist_params(node)))
