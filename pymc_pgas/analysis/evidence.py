"""The marginal likelihood of a model, and Bayes factors between several."""

import hashlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from pymc_pgas.analysis.fits.consistency import matched
from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.analysis.fits.priors import log_prior_mass
from pymc_pgas.analysis.fits.results import (
    RandomSeed,
    check_model,
    evenly_spaced,
    pooled,
    posterior,
)
from pymc_pgas.compat import pareto_k
from pymc_pgas.inference.evidence.weights import integrated_block, log_weights, refusal
from pymc_pgas.inference.plan import plan_for
from pymc_pgas.structure.centring.twin import centred, sampled_twin
from pymc_pgas.structure.simulation.batched import no_value
from pymc_pgas.structure.timeline import timeline_for

_MOST_DRAWS, _LEAST_DRAWS, _HEAVY = 2000, 50, 0.7


def marginal_likelihood(
    idata: Any, model: pm.Model | None = None, *, random_seed: RandomSeed = None
) -> xr.Dataset:
    """Estimate the log density of a model's data, with its paths and parameters integrated out.

    The fit only says where to look: a poor one widens the error, but a mode that it missed is left
    out, and the error does not show that. Every prior must be proper, and a ``Potential`` counts
    as it is written, so it must have its constants.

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
        shape of the importance weights' tail. Above 0.7 the error cannot be trusted, and there is
        a warning.

    Raises
    ------
    UnsupportedModelError
        For a factor model, or another whose estimate could have no honest error.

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
    model, rng = check_model(model), np.random.default_rng(random_seed)
    draws, twin = posterior(matched(idata, model)), sampled_twin(model)[0].model
    if (count := draws.sizes["chain"] * draws.sizes["draw"]) < _LEAST_DRAWS:
        raise ValueError(f"The fit has {count} draws, and at least {_LEAST_DRAWS} are needed.")
    plan = plan_for(twin)
    mass, block = log_prior_mass(model), integrated_block(plan)
    points = Points(twin, plan, set(map(str, draws)), block)
    if absent := [rv.name for rv in points.free if rv not in points.given + points.unknown]:
        raise KeyError(no_value(twin, absent))
    given = {var.name: pooled(draws[var.name]) for var in points.given + points.views}
    rows = rng.permutation(evenly_spaced(count, _MOST_DRAWS // (5 if points.unknown else 1)))
    flat = [points.flat({name: each[row] for name, each in given.items()}) for row in rows]

    try:
        logs = log_weights(plan, block, flat, rng) - mass
    except NotImplementedError as error:
        raise refusal(str(error)) from error
    if not np.isfinite(logs.max()):
        raise ValueError("No weight is finite. Is this a fit of the model, and has it converged?")
    weights = np.exp(logs - logs.max())
    spread = weights.std(ddof=1) / weights.mean() / np.sqrt(len(weights))
    # Weights that hardly differ have a tail that says nothing.
    shape = pareto_k(logs) if weights.max() > 3 * weights.mean() else 0.0
    if not shape <= _HEAVY:
        warnings.warn(
            f"The importance weights have a heavy tail (Pareto k = {shape:.2f}), so the marginal "
            "likelihood may be too low, by more than its standard error. Check that the fit has "
            "converged and has only one mode, or compare predictive scores instead.",
            UserWarning,
            stacklevel=2,
        )
    estimate = special.logsumexp(logs) - np.log(len(logs))
    found = {"log_marginal_likelihood": estimate, "standard_error": spread, "pareto_k": shape}
    return xr.Dataset(found, attrs={"data": _fingerprint(centred(model))})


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


def _fingerprint(model: pm.Model) -> str:
    """Of the observed numbers, however they are laid out or split between variables."""
    timeline = timeline_for(model)
    observations = {o.name: o for o in timeline.observations}
    observations |= {name: timing.observation for name, timing in timeline.timings.items()}
    values = np.concatenate([[], *(o.values for o in observations.values())], axis=None)
    return hashlib.sha256(
        np.sort(values[~np.isnan(values)] + 0.0).astype("<f4").tobytes()
    ).hexdigest()
