"""The mass of a model's prior, which its marginal likelihood must be divided by."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.pytensorf import compile
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_pgas.analysis.evidence.errors import refusal
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.parameters import parents_of
from pymc_pgas.compat import lkj_log_mass
from pymc_pgas.structure.centring.reparameterisation import reparameterised
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.density.log_densities import has_own_transform
from pymc_pgas.structure.evaluate import replaced
from pymc_pgas.structure.observations import NUMPY_MODE, shape_of, value_of
from pymc_pgas.structure.reading import Reading, reading_for

# The prior is drawn from so many times at once, until its mass has this relative error; or at most.
_BATCH, _AIM, _MOST_DRAWS = 500, 0.02, 100_000
_PLAIN = "Declare that prior as a distribution, such as pm.TruncatedNormal or pm.Truncated."


class Mass(NamedTuple):
    log: float
    error: float


def prior_mass(fit: Fit) -> Mass:
    """Of the prior as PyMC computes it. An ordering, a bound or a potential may make it not one.

    A potential that holds data, or the law of a path, counts as it is written.
    """
    model = fit.declared
    series = set(reparameterised(model).declared_names(list(fit.timeline.components)))
    unseen = [each for each in model.potentials if each.name not in fit.timeline.seen]
    missing = {item.rv.name for item in reading_for(model).missing}
    free = [rv for rv in model.free_RVs if rv.name not in missing]
    for rv in free:
        _check_proper(model, rv, rv.name in series, [each.name for each in unseen])
    drawable = [rv for rv in free if not any(map(_is_flat, ancestors([rv])))]
    days = fit.timeline.shapes[fit.timeline.paths[0]][-1]
    # The mass of the regimes' law is found exactly, with their likelihood.
    laws = {source for name in fit.reading.regimes for source in fit.reading.paths[name].sources}
    unseen = [each for each in unseen if each.name not in laws]
    weights = [each for each in unseen if _weighs_the_prior(model, each, series, days)]
    cut = [rv for rv in drawable if _may_be_cut(model, rv)]
    with np.errstate(all="ignore"):
        log, error = _simulated(model, cut, weights, days, fit.rng) if cut or weights else (0, 0)
    return Mass(log + sum(map(lkj_log_mass, model.free_RVs)), error)


def _check_proper(model: pm.Model, rv: TensorVariable, is_series: bool, unseen: list[str]) -> None:
    if not (rv.dtype.startswith("float") or rv.name in reading_for(model).regimes):
        raise refusal(f"{rv.name!r} is discrete")
    flat = [v for v in ancestors([rv], set(model.basic_RVs) - {rv}) if _is_flat(v)]
    flat = [v for v in flat if v is rv or v not in model.basic_RVs]
    if flat and not (flat == [rv] and _has_a_density(reading_for(model), rv.name, unseen)):
        raise ValueError(
            f"The prior of {rv.name!r} is improper, so the model has no marginal likelihood. "
            "Give it a proper one; a path needs one for its first state too."
        )
    if flat and not is_series:
        raise refusal(f"the prior of {rv.name!r} is a potential, whose mass is unknown", _PLAIN)


def _is_flat(var: TensorVariable) -> bool:
    return var.owner is not None and isinstance(var.owner.op, FlatRV | HalfFlatRV)


def _has_a_density(reading: Reading, name: str, potentials: list[str]) -> bool:
    """Whether each entry is the last that some row reads, of a potential on nothing larger."""
    entries, last = reading.entries([name]), []
    for term in (term for term in reading.declared_terms if term.name in potentials):
        sizes = [len(reading.entries([n])) for n in reading.owners(entries_of([term.expression]))]
        if sizes and not term.check and max(sizes) <= len(entries) + min(len(entries) - 1, 2):
            own = [np.where(np.isin(index, entries), index, -1) for index in term.indices]
            last.append(np.max(np.broadcast_arrays(*own), axis=0))
    return bool(np.isin(entries, np.concatenate([[], *last], axis=None)).all())


def _weighs_the_prior(
    model: pm.Model, potential: TensorVariable, series: set[str], days: int
) -> bool:
    """Whether it is neither a path's law nor a likelihood, which has data for each day."""
    parents = parents_of(model, [potential])
    if any(map(_is_flat, parents)):
        return False
    has_data = any(x.size > days / 2 and np.ptp(x) != 0 for x in _numbers(model, potential))
    has_data |= not parents.isdisjoint(model.observed_RVs)
    return not (has_data and any(rv.name in series for rv in parents))


def _numbers(model: pm.Model, potential: TensorVariable) -> list[np.ndarray]:
    """The constants and the data that it reads."""
    leaves = (v for v in ancestors([potential], model.basic_RVs) if v.owner is None)
    return [value_of(v).astype(float) for v in leaves if isinstance(v, TensorVariable)]


def _check_is_prior(model: pm.Model, potential: TensorVariable, days: int) -> None:
    """A term of the likelihood, such as a Jacobian T log det B, grows with the number of days."""
    sizes = [
        max(x.size, np.abs(x[np.isfinite(x)]).max(initial=0)) for x in _numbers(model, potential)
    ]
    if not model.observed_RVs or max(sizes, default=0) > max(days / 3, 10):
        raise refusal(
            f"the potential {potential.name!r} may belong to the prior or to the likelihood",
            f"If to the likelihood, add it to a potential that holds the data. {_PLAIN}",
        )


def _may_be_cut(model: pm.Model, rv: TensorVariable) -> bool:
    """Whether its transform may reach only a part of its distribution's support."""
    transform = model.rvs_to_transforms[rv]
    if has_own_transform(model, rv) and reading_for(model).shapes[rv.name] != shape_of(rv):
        raise refusal(f"the transform of {rv.name!r} confines it to a surface", _PLAIN)
    return has_own_transform(model, rv) or isinstance(transform, transforms.Interval)


def _is_sortable(model: pm.Model, rv: TensorVariable) -> bool:
    """Whether it is ordered, and all orders of its entries are equally likely."""
    transform, op = model.rvs_to_transforms[rv], rv.owner.op
    parts = getattr(transform, "transform_list", [transform])
    if not any(isinstance(each, transforms.Ordered) and each.ascending for each in parts):
        return False
    return op.ndim_supp == 0 and all(
        p.ndim == 0 or p.broadcastable[-1] for p in op.dist_params(rv.owner)
    )


def _drawer(
    model: pm.Model,
    cut: list[TensorVariable],
    weights: list[TensorVariable],
    rng: np.random.Generator,
) -> Callable[[int], np.ndarray]:
    """Draws, from the distributions alone, of each transform's and each potential's log weight."""
    outputs = []
    for rv in cut:
        outside = pt.isnan(model.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs))
        outputs.append(pt.switch(outside.any(), -np.inf, 0.0))
    outputs += [potential.sum() for potential in weights]
    # Sorting is quicker than waiting for draws in order, and one order's share is known.
    for k, rv in reversed(list(enumerate(cut))):
        if _is_sortable(model, rv):
            *rows, length = shape_of(rv)
            outputs, _ = replaced(outputs, {rv: pt.sort(rv)})
            outputs[k] -= math.prod(rows) * math.lgamma(length + 1)
    draw = compile([], pt.stack(outputs), random_seed=int(rng.integers(2**63)), mode=NUMPY_MODE)
    return lambda count: np.fmax([draw() for _ in range(count)], -np.inf)


def _simulated(
    model: pm.Model,
    cut: list[TensorVariable],
    weights: list[TensorVariable],
    days: int,
    rng: np.random.Generator,
) -> Mass:
    draw = _drawer(model, cut, weights, rng)
    terms = draw(_BATCH)
    for potential, column in zip(weights, terms.T[len(cut) :], strict=True):
        if np.isfinite(column[column != 0]).any():  # One that only rules values out is a bound.
            _check_is_prior(model, potential, days)
    while not (mass := _mean(terms.sum(axis=1))).error < _AIM and len(terms) < _MOST_DRAWS:
        terms = np.vstack([terms, draw(max(_BATCH, len(terms) // 4))])
    if not mass.error < 3 * _AIM:
        names = [v.name for v, column in zip(cut + weights, terms.T, strict=True) if column.any()]
        reason = f"the ordering, bound or potential of {names} leaves the prior too little mass"
        raise refusal(reason, _PLAIN)
    return mass


def _mean(logs: np.ndarray) -> Mass:
    scaled = np.exp(logs - logs.max())
    return Mass(
        logs.max() + np.log(scaled.mean()), scaled.std() / scaled.mean() / np.sqrt(len(logs))
    )
