"""Yesterday's fit, or many of them, brought up to today."""

import logging
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.fits.results import RandomSeed, check_model, is_model, posterior
from pymc_pgas.analysis.updates.carrying import EFFECTIVE, carried, kept_names
from pymc_pgas.analysis.updates.earlier import ANCESTOR, EarlierFit
from pymc_pgas.analysis.updates.revisions import RevisionError
from pymc_pgas.batch.fitting import ModelBuilder, built, check_fit_options, sample
from pymc_pgas.batch.many import each_series, gathered, saveable, summary
from pymc_pgas.batch.workers import report, root_seed, run_tasks, task_seed
from pymc_pgas.data.series import checked_rows
from pymc_pgas.filtering.updating.sample import CannotWeighError
from pymc_pgas.models import sv_model

_LOG = logging.getLogger("pymc")


def update(
    idata: Any,
    model: Any = None,
    *,
    build: ModelBuilder | None = None,
    executor: Any = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
) -> Any:
    """Turn a fit into one of the same model with later days, parameters included.

    Each draw is continued, weighed by the new days, and resampled. If that leaves few draws
    effective, as it does after a crash or after some weeks, the model is fitted again.
    Either way the result is a sample of the new model's posterior.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of ``pm.sample``, of `update` or of `fit_many`, fresh or from a file.
    model : pm.Model or DataFrame
        The model of the fit's days and some later ones. With a whole result of `fit_many`, the
        table of all the series instead, in any form that `fit_many` takes.
    build : callable, default `sv_model`
        With a whole result of `fit_many`, the function that makes a series' model.
    executor, cores
        With a whole result of `fit_many`, as they are there. Otherwise ``pm.sample`` gets `cores`,
        if the model is fitted again.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    InferenceData, DataTree or Dataset
        A result like `idata`, with as many draws. ``posterior.attrs["effective_draws"]`` says how
        many of the sampler's own draws they are worth. For `fit_many` that is a variable.

    Raises
    ------
    ValueError
        If the fit's days or data have been revised, dropped or reordered. It names the first that
        differs. In a result of `fit_many`, only that series has an error.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> returns = pgas.datasets.sp500()[-250:]
    >>> yesterday = pgas.sv_model(returns[:-1])
    >>> idata = pm.sample(200, tune=200, chains=1, model=yesterday, progressbar=False)
    >>> pgas.update(idata, pgas.sv_model(returns)).posterior["x"].shape
    (1, 200, 250)
    """
    many = isinstance(idata, xr.Dataset) and {"series", "error"} <= set(idata.coords)
    if many and "series" in idata.dims:
        return _update_many(idata, model, build or sv_model, executor, cores, random_seed)
    if build or executor:
        raise TypeError("`build` and `executor` are only for a whole result of fit_many.")
    if many:
        found = _update_series(idata, check_model(model), random_seed, {})
        return found.assign_coords(series=idata["series"], error="", warning="")
    return _update_fit(EarlierFit(idata, model, random_seed), {"cores": cores})


def _update_fit(fit: EarlierFit, options: dict[str, Any]) -> Any:
    try:
        result = carried(fit)
    except (CannotWeighError, NotImplementedError) as error:
        _LOG.info(f"{error} The model is fitted again.")
        names, sizes = kept_names(fit), fit.posterior.sizes
        options = {"draws": sizes["draw"], "chains": sizes["chain"], **options}
        options["tune"] = int(fit.posterior.attrs.get("tuning_steps", 1000))
        if 0 < len(names) < len(fit.declared.unobserved_RVs):
            options.setdefault("var_names", names)
        result = sample(fit.declared, fit.rng, options)
        result.posterior.attrs[EFFECTIVE] = float(fit.count)
    _LOG.info(f"{result.posterior.attrs[EFFECTIVE]:,.0f} of {fit.count:,} draws are effective.")
    return result


def _update_series(old: xr.Dataset, model: pm.Model, seed: Any, options: dict) -> xr.Dataset:
    """The paths' bands are made again: from the smoother, unless the model is fitted again."""
    fit = EarlierFit(old, model, seed)
    bands = [name for name in fit.timeline.paths if f"{name}_mean" in old]
    return _kept(
        _update_fit(fit, options | ({"var_names": None} if bands else {})), model, bands, fit.rng
    )


def _kept(idata: Any, model: pm.Model, bands: list[str], rng: np.random.Generator) -> xr.Dataset:
    kept, sizes = summary(idata, model, bands, rng), posterior(idata).sizes
    count = sizes["chain"] * sizes["draw"]
    if ANCESTOR not in kept.coords:
        kept.coords[ANCESTOR] = ("chain", "draw"), np.arange(count).reshape(sizes["chain"], -1)
    return kept.assign({EFFECTIVE: idata.posterior.attrs.get(EFFECTIVE, float(count))}).copy(
        deep=True
    )


def _update_many(
    fits: xr.Dataset, data: Any, build: ModelBuilder, executor: Any, cores: int | None, seed: Any
) -> xr.Dataset:
    if data is None or is_model(data) or callable(data):
        raise TypeError(
            "A whole result of fit_many is updated with the new table: update(fits, table), and "
            "build=your_function unless the models are sv_model's. For one series and its model, "
            "pass fits.sel(series=name)."
        )
    if "draw" not in fits.dims:
        raise TypeError("This result of fit_many holds no draws, so it cannot be updated.")
    check_fit_options(build, {})
    names, series = each_series(data)
    labels, held = saveable(names), fits.indexes["series"]
    if len(lacking := held.difference(labels)):
        raise RevisionError(
            f"The table lacks the series {list(lacking)}. Drop them with fits.drop_sel."
        )
    options, root = {"draws": fits.sizes["draw"], "chains": fits.sizes["chain"]}, root_seed(seed)
    tasks = [
        (
            fits.sel(series=label) if label in held else None,
            values,
            build,
            task_seed(root, name),
            options,
        )
        for name, label, values in zip(names, labels, series, strict=True)
    ]
    outcomes = run_tasks(
        _one_of_many, tasks, executor=executor, cores=cores, progressbar=False, title=""
    )
    result, outcomes = gathered(names, outcomes, series)
    report(list(names), outcomes, "series")
    return result


def _one_of_many(
    old: xr.Dataset | None, data: Any, build: ModelBuilder, seed: Any, options: dict
) -> xr.Dataset:
    """A series that is new, or that has no fit, gets its first."""
    model, rng = built(build, checked_rows(data)), np.random.default_rng(seed)
    if old is None or old["error"].item():
        return _kept(sample(model, rng, options), model, [], rng)
    return _update_series(old, model, rng, {})
