"""A model's log density, variable by variable, with missing observations integrated out."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_pgas.compat import default_transform
from pymc_pgas.distributions.var import Equations, equations_of
from pymc_pgas.structure.density.addends import addends, is_total
from pymc_pgas.structure.density.low_rank import with_factors
from pymc_pgas.structure.density.mvnormal import Rows
from pymc_pgas.structure.errors import shape_error
from pymc_pgas.structure.evaluate import evaluate, expand, replaced
from pymc_pgas.structure.paths import Path, is_time_series, regime_count


@dataclass(frozen=True, eq=False)
class Factor:
    """One variable's or potential's log density, in terms of the model's value variables."""

    name: str
    parts: list[TensorVariable]  # to be read
    reference: list[TensorVariable]  # to check the reading by: PyMC's own, wherever it has one
    observed: np.ndarray | None = None
    rewritten: bool = False  # whether `parts` is a cheaper form of a multivariate normal
    rows: list[np.ndarray] | None = None  # that each part of a rewritten one holds
    hidden: TensorVariable | None = None  # the latent factors that it is the prior of
    summed: bool = False  # whether its parts are the addends of a sum, and not its own elements


@dataclass(frozen=True, eq=False)
class Missing:
    """A variable below a path that nothing else depends on. It can be drawn last, and exactly."""

    rv: TensorVariable
    rows: Rows | None  # if it is the gaps in the rows of a multivariate normal


def has_own_transform(model: pm.Model, rv: TensorVariable) -> bool:
    """Whether the user has given it a transform, such as an ordering, in the place of PyMC's."""
    transform = model.rvs_to_transforms[rv]
    return transform is not None and type(transform) is not type(default_transform(rv.owner.op, rv))


def find_missing(model: pm.Model) -> list[Missing]:
    tied = set(ancestors(model.potentials, model.basic_RVs))
    parents = tied.union(ancestors([part for rv in model.basic_RVs for part in rv.owner.inputs]))
    # A potential may be what makes a variable a path.
    series = {rv for rv in model.free_RVs if is_time_series(rv) or (rv.ndim and rv in tied)}
    series.update(rv for rv in model.free_RVs if rv.ndim and rv in parents and regime_count(rv))
    missing = []
    for rv in model.free_RVs:
        op = rv.owner.op
        if rv in parents or rv in series or series.isdisjoint(ancestors([rv])):
            continue
        # The user's own transform may change the distribution.
        if has_own_transform(model, rv):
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
        elif rv in model.observed_RVs and (equations := equations_of(_whole(rv))):
            factors.append(_var_factor(model, rv, equations))
        elif rv in model.observed_RVs:
            factors.append(_observed_factor(model, rv, logp))
        elif rv in model.potentials or is_time_series(rv):
            factors.append(Factor(rv.name, addends(expand([logp])[0]), [logp]))
        elif rv not in left_out:
            factors.append(_plain_factor(rv.name, logp))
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
    gaps = np.isnan(observed)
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
    return _plain_factor(rv.name, pt.switch(gaps, 0.0, logp) if gaps.any() else logp, observed)


def _plain_factor(name: str, logp: TensorVariable, observed: np.ndarray | None = None) -> Factor:
    """A density that has been summed is taken apart, so that it gets its times back."""
    [whole] = expand([logp])
    parts = addends(whole) if is_total(whole) else [whole]
    return Factor(name, parts, [whole], observed, summed=parts != [whole])


def _var_factor(model: pm.Model, rv: TensorVariable, equations: Equations) -> Factor:
    """A term for each day and shock, so that a shock's volatility meets no other's."""
    equations = Equations(*model.replace_rvs_by_values(list(equations)))
    table = _with_gaps(model, rv)
    missing = np.isnan(table)
    y = today = pt.constant(np.nan_to_num(table).astype(rv.dtype))
    if rv is not _whole(rv):
        gaps = model.rvs_to_values[rv.owner.outputs[1]]
        # All incomplete rows get one formula, in which a row reads no gap but its own.
        rows, counts = np.flatnonzero(missing.any(axis=1)), missing.cumsum().reshape(table.shape)
        places = np.maximum(counts - 1, (counts - missing)[:, :1])[rows]
        today = y[rows].set(pt.switch(missing[rows], gaps[places], y.data[rows]))
        y = y[missing.nonzero()].set(gaps)
    parts = equations.log_densities(today - equations.means(equations.lags(y)))
    days = np.arange(len(table))
    return Factor(rv.name, parts, parts, rows=[days.repeat(table.shape[1]), days])


def _whole(rv: TensorVariable) -> TensorVariable:
    """The declared variable, if PyMC has split it into its observed values and its gaps."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv


def _with_gaps(model: pm.Model, rv: TensorVariable) -> np.ndarray:
    """The data of that variable, with NaN in the gaps."""
    if rv is _whole(rv):
        return _observed(model, rv)
    mask = evaluate([rv.owner.inputs[1]], {})[rv.owner.inputs[1]]
    table = np.full(mask.shape, np.nan)
    table[~mask] = _observed(model, rv)
    return table


def _normal_rows(model: pm.Model, rv: TensorVariable) -> Rows | None:
    """An observed variable as rows of a multivariate normal or t, if that is what it is."""
    node = _whole(rv).owner
    if not isinstance(node.op, (pm.MvNormal, pm.MvStudentT)) or node.default_output().ndim != 2:
        return None
    return Rows.of(_with_gaps(model, rv), *model.replace_rvs_by_values(node.op.dist_params(node)))
