"""The marginal likelihood of a model, and Bayes factors between several."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from pymc_pgas.analysis.evidence.errors import refusal
from pymc_pgas.analysis.evidence.priors import prior_mass
from pymc_pgas.analysis.evidence.weights import Evenness, integrated_block, log_weights
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.analysis.fits.results import (
    RandomSeed,
    evenly_spaced,
)
from pymc_pgas.mcmc.plan import plan_for
from pymc_pgas.statespace.batched import no_value
from pymc_pgas.structure.centring.change import with_idle_path
from pymc_pgas.structure.centring.reparameterisation import for_sampling
from pymc_pgas.structure.observations import find_observations
from pymc_pgas.structure.time.timeline import Timeline

_MOST_DRAWS, _LEAST_DRAWS = 2000, 50


def marginal_likelihood(
    idata: Any, model: pm.Model | None = None, *, random_seed: RandomSeed = None
) -> xr.Dataset:
    """Estimate the log density of a model's data, with its paths and parameters integrated out.

    The fit only says where to look. Modes that differ in a scale's sign are all counted, but any
    other mode that the fit missed is left out, and the error does not show that. Every prior must
    be proper. One that is ordered, bounded or weighted by a ``Potential`` is scaled to a mass of
    one. A ``Potential`` that holds data, or a path's law, must have its constants.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``. The path may have been left out with ``var_names``.
    model : pm.Model, optional
        The model that was fitted. The default is that of the enclosing ``with`` block.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        ``log_marginal_likelihood``, its Monte Carlo ``standard_error``, and ``pareto_k``, the
        shape of the importance weights' tail.

    Raises
    ------
    UnsupportedModelError
        For a factor model, or wherever the estimate could have no honest error, as when
        ``pareto_k`` is above 0.7.

    See Also
    --------
    bayes_factors, compare_scores

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> model = pgas.sv_model(pgas.datasets.sp500()[-250:])
    >>> idata = pm.sample(500, chains=1, model=model, progressbar=False)
    >>> bool(pgas.marginal_likelihood(idata, model)["standard_error"] < 0.1)
    True
    """
    fit = Fit(idata, model, random_seed)
    if not (fit.reading.paths or fit.reading.refusals):
        # A constant variance, which is the benchmark for a moving one.
        days = max([2, *(n for o in find_observations(fit.model) for n in o.values.shape)])
        fit = Fit(idata, with_idle_path(fit.declared, days), random_seed)
    if fit.count < _LEAST_DRAWS:
        raise ValueError(f"The fit has {fit.count} draws, and at least {_LEAST_DRAWS} are needed.")
    sampled = for_sampling(fit.declared)[0].model
    plan = plan_for(sampled)
    block, mass = integrated_block(plan), prior_mass(fit)
    points = Points(sampled, set(map(str, fit.draws)), block)
    if absent := [rv.name for rv in points.free if rv not in points.given + points.unknown]:
        raise KeyError(no_value(sampled, absent))
    rows = evenly_spaced(fit.count, _MOST_DRAWS // (5 if points.unknown else 1))
    flat = list(map(points.of_draws(fit.draws), rows := fit.rng.permutation(rows)))
    for name in plan.reading.regimes if block else ():
        if name not in fit.draws:
            raise KeyError(no_value(sampled, [name]))
        for point, days in zip(flat, fit.pooled([name])[name][rows], strict=True):
            point[plan.reading.spans[name]] = days.ravel()
    try:
        logs = log_weights(plan, block, flat, fit.rng)
    except NotImplementedError as error:
        raise refusal(str(error)) from error
    spread, shape = _checked_error(logs)
    found = {
        "log_marginal_likelihood": special.logsumexp(logs) - np.log(len(logs)) - mass.log,
        "standard_error": np.hypot(spread, mass.error),
        "pareto_k": shape,
    }
    return xr.Dataset(found, attrs={"data": _fingerprint(fit.timeline)})


def _checked_error(logs: np.ndarray) -> Evenness:
    if not np.isfinite(logs.max()):
        raise ValueError("No weight is finite. Is this a fit of the model, and has it converged?")
    if not (evenness := Evenness.of(logs)).suffices:
        raise refusal(
            f"a few importance weights outweigh the rest (Pareto k = {evenness.pareto_k:.2f})",
            "Check that the fit has converged and has only one mode, and sample more draws; or "
            "compare predictive scores instead, with compare_scores.",
        )
    return evenness


def bayes_factors(results: Mapping[str, xr.Dataset]) -> pd.DataFrame:
    """Rank models of the same data by their marginal likelihoods.

    Parameters
    ----------
    results : dict
        For each model's name, the result of `marginal_likelihood`.

    Returns
    -------
    pandas.DataFrame
        Best first: the ``log_marginal_likelihood``; the ``log_bayes_factor`` against the best, and
        its ``standard_error``; and the model's ``probability``, if all were equally likely before.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> results = {}
    >>> for leverage in (False, True):
    ...     model = pgas.sv_model(pgas.datasets.sp500()[-250:], leverage=leverage)
    ...     idata = pm.sample(500, chains=1, model=model, progressbar=False)
    ...     results[f"leverage={leverage}"] = pgas.marginal_likelihood(idata, model)
    >>> pgas.bayes_factors(results).index[0]
    'leverage=True'
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("`results` must be a dict of marginal likelihoods, by the models' names.")
    for name, result in results.items():
        if not (isinstance(result, xr.Dataset) and "log_marginal_likelihood" in result):
            raise TypeError(f"{name!r} must be the result of marginal_likelihood.")
        if result.attrs.get("data") != results[first := next(iter(results))].attrs.get("data"):
            raise ValueError(
                f"{first!r} and {name!r} are models of different data, so their marginal "
                "likelihoods cannot be compared. They need the same days, in the same unit: a "
                "model with a lag has one day fewer."
            )
    logs, errors = (
        pd.Series({name: result[key].item() for name, result in results.items()})
        for key in ("log_marginal_likelihood", "standard_error")
    )
    table = {
        "log_marginal_likelihood": logs,
        "log_bayes_factor": logs - logs.max(),
        "standard_error": np.hypot(errors, errors[logs.idxmax()]) * (logs.index != logs.idxmax()),
        "probability": special.softmax(logs.to_numpy()),
    }
    return pd.DataFrame(table).sort_values("log_marginal_likelihood", ascending=False)


def _fingerprint(timeline: Timeline) -> str:
    """Of the observed numbers, however they are laid out or split between variables."""
    observations = {o.name: o for o in timeline.observations}
    observations |= {name: timing.observation for name, timing in timeline.timings.items()}
    values = np.concatenate([[], *(o.values for o in observations.values())], axis=None)
    return hashlib.sha256(
        np.sort(values[~np.isnan(values)] + 0.0).astype("<f4").tobytes()
    ).hexdigest()
