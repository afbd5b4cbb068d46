"""Keeps what a model has learnt from its later rows out of the forecasts of those rows."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_pgas.analysis.fits.parameters import parameter_names, parents_of
from pymc_pgas.analysis.updates.carrying import is_same_past
from pymc_pgas.analysis.updates.earlier import EarlierFit, padded
from pymc_pgas.analysis.updates.revisions import RevisionError
from pymc_pgas.distributions.rounding import is_tick
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import replaced
from pymc_pgas.structure.observations import shape_of, value_of
from pymc_pgas.structure.time.dated import UNDATED
from pymc_pgas.structure.time.record import constants, past_density

_PEEKING = (
    "The model of the earlier days changes when later rows are added, so the forecasts would see "
    "the future. Only a prior's own arguments may depend on the data as a whole: do not demean or "
    "standardise inside `model`, but give it a parameter."
)
_ROUNDING = (
    "The rounding that the model finds in the earlier days changes when later rows are added, so "
    "the forecasts would see the future. Pass `tick` to the model."
)


def without_hindsight(idata: Any, model: pm.Model, own: EarlierFit, added: int) -> EarlierFit:
    """A fit, which is `own` beside its own model, joined to that of more days.

    The longer model's priors are never read. All else must be as the fit had it.
    """
    past = own.dated.length, past_density(own.model, own.dated.length)
    try:
        fit = EarlierFit(idata, model, own.rng, added)
        if not is_same_past(fit, *past) and (changes := _as_fitted(model, own)):
            fit = EarlierFit(idata, pm.do(model, changes), own.rng, added)
    except RevisionError as error:
        raise UnsupportedModelError(f"{_PEEKING} {error.args[0]}") from None
    if not is_same_past(fit, *past):
        rounded = any(is_tick(var.name) for var in (*model.data_vars, *own.declared.data_vars))
        raise UnsupportedModelError(_ROUNDING if rounded else _PEEKING)
    if not np.array_equal(_dayless(fit), _dayless(own)):
        raise UnsupportedModelError(
            "A potential or an observed variable changes as rows are added, and has no days, so it "
            "cannot be scored. Add a Jacobian to the potential that holds the data's density, or "
            "declare a prior as a distribution."
        )
    return fit


def _as_fitted(model: pm.Model, own: EarlierFit) -> dict[str, Any]:
    """The fit's own ticks, constants, and formulas of parameters, as which assets lead factors."""
    fitted, changes = own.declared, dict[str, Any]()
    for var in (v for v in model.data_vars if is_tick(v.name)):
        # A fit that found no rounding is the limit of a small tick.
        tick = value_of(fitted[var.name]) if var.name in fitted.named_vars else 1e-8 * value_of(var)
        if tick.ndim < var.ndim:
            changes[var.name] = np.full(shape_of(var), tick)
        elif tick.ndim == var.ndim:
            changes[var.name] = padded(tick[None], shape_of(var))[0]
    for var in (v for v in model.data_vars if v.name in fitted.named_vars):
        if shape_of(var) == shape_of(fitted[var.name]):  # It has no days.
            changes[var.name] = value_of(fitted[var.name])
    names = set(parameter_names(fitted)).difference(own.timeline.daily)
    for view in (
        v for v in fitted.deterministics if v.name in names and v.name in model.named_vars
    ):
        parents = parents_of(fitted, [view])
        pairs = [(view, model[view.name]), *((rv, model[rv.name]) for rv in parents)]
        if parents and all(shape_of(old) == shape_of(new) for old, new in pairs):
            changes[view.name] = replaced([view], dict(pairs[1:]))[0][0].copy()
    return changes


def _dayless(fit: EarlierFit) -> np.ndarray:
    rows = fit.dated.between(UNDATED, UNDATED + 1)
    return constants(
        [term for term, _, law_of in rows if term.indices and not (law_of or term.check)]
    )
