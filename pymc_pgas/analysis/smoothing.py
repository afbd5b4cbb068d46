"""What the whole posterior says of each day: the path and the volatility."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.bands import Band, band, finite_variances, mirror_signs
from pymc_pgas.analysis.covariances import portfolio_variance
from pymc_pgas.analysis.fits.days import daily_moments, day_inputs, declared, vector_of
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import (
    DEFAULT_DRAWS,
    SAMPLE_DIMS,
    RandomSeed,
    check_count,
    check_probability,
    evenly_spaced,
    in_blocks,
    posterior,
)
from pymc_pgas.analysis.regimes import regime_probabilities, summarise_regimes
from pymc_pgas.analysis.risk import CORRELATION_UNSTATED, check_correlated, portfolio_weights
from pymc_pgas.distributions.markov_chain import MOST_REGIMES
from pymc_pgas.structure.dimensions import labelled


def path_summary(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    volatility: bool = False,
    weights: Any = None,
    prob: float = 0.95,
    draws: int | None = None,
    random_seed: RandomSeed = None,
) -> xr.Dataset:
    """Compute the posterior mean and a pointwise band of a path, or of the volatility.

    If the path was left out of the result with ``var_names``, it is drawn again given each draw of
    the parameters; or, of several paths, the days that the sampler kept are used. Memory does not
    grow with the number of draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``.
    model : pm.Model, optional
        The model that was fitted. The default is that of the enclosing ``with`` block. A path that
        is in the result needs none.
    var_name : str, optional
        The path; or, for the volatility, the observed variable. The default is the
        model's first, or ``"x"``. A cumulative sum of ``z``, such as a trend, is ``"z_cumsum"``.
    volatility : bool, default False
        Whether to summarise the standard deviation of the observations given the day's state,
        as the model declares it. Student-t errors count with their standard deviation, and not
        their scale. A few draws with ``nu <= 2``, which have none, are left out.
    weights : dict, Series or array, optional
        With ``volatility=True``, a portfolio's weights, as for `value_at_risk`. The result is then
        that portfolio's volatility.
    prob : float, default 0.95
        The probability in the band, which has equal tails.
    draws : int, optional
        The most posterior draws to use, evenly spaced. By default 1,000; or, down to 100, fewer for
        a path of over 100,000 states that must be drawn again.
    random_seed : int or numpy.random.Generator, optional
        Used only if the path is drawn again.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``lower`` and ``upper``, with the variable's own dimensions and dates. A discrete
        path also has each regime's ``probability``, by (time, regime).

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> model = pgas.sv_model(pgas.datasets.sp500()[-250:])
    >>> idata = pm.sample(200, tune=200, chains=1, model=model, progressbar=False)
    >>> pgas.path_summary(idata, model, volatility=True).to_dataframe().shape
    (250, 3)
    """
    prob = check_probability("prob", prob)
    most = None if draws is None else check_count("draws", draws)
    if weights is not None and not volatility:
        raise ValueError("`weights` give a portfolio's volatility, so pass volatility=True.")
    if not (volatility or model or pm.Model.get_context(error_if_none=False)):
        return summarise_draws(posterior(idata), var_name or "x", prob, most)
    fit = Fit(idata, model, random_seed)
    if volatility:
        return summarise_volatility(fit, var_name, prob, most, weights)
    if (name := var_name or fit.timeline.paths[0]) in fit.reading.regimes:
        return summarise_regimes(regime_probabilities(fit, name, most), prob)
    return summarise_path(fit, name, prob, most)


def summarise_draws(draws: xr.Dataset, name: str, prob: float, most: int | None) -> xr.Dataset:
    if name not in draws:
        raise KeyError(
            f"The result has no path {name!r}. Name the path with `var_name`; or, if it was left "
            "out of the result, pass the model."
        )
    path = draws[name]
    if path.dtype.kind == "i" and path.ndim > 2 and 0 <= path.min() <= path.max() < MOST_REGIMES:
        # Without the model, the regimes are those that were drawn.
        regimes = xr.DataArray(labels := np.arange(int(path.max()) + 1), {"regime": labels})
        return summarise_regimes((path == regimes).mean(SAMPLE_DIMS), prob)
    rows = evenly_spaced(draws.sizes["chain"] * draws.sizes["draw"], most or DEFAULT_DRAWS)
    values, signs = path.to_numpy(), np.ones(path.shape[:2])
    if values.ndim > 2:  # Any variable may be named, so time is taken to be its longest axis.
        signs = mirror_signs(values, 2 + int(np.argmax(values.shape[2:])))
    signs = signs.reshape(-1, *signs.shape[2:])
    parts = band((x.values[name] * signs[x.rows] for x in in_blocks(draws[[name]], rows)), prob)
    return _laid_out(parts, draws[name].isel(chain=0, draw=0, drop=True))


def summarise_path(fit: Fit, name: str, prob: float, most: int | None = None) -> xr.Dataset:
    if name in fit.posterior or name in fit.draws:
        return summarise_draws(
            fit.posterior if name in fit.posterior else fit.draws, name, prob, most
        )
    pieces = [
        (times, np.array(band((block.values[name] for block in blocks), prob)))
        for times, blocks in fit.state_draws([name], most)
    ]
    parts = np.concatenate([piece for _, piece in pieces], axis=-1)
    for times, piece in pieces:
        parts[..., times] = piece
    return _laid_out(parts, labelled(fit.model, parts[0], fit.timeline.components[name].dims))


def summarise_volatility(
    fit: Fit, var_name: str | None, prob: float, most: int | None = None, weights: Any = None
) -> xr.Dataset:
    day, observed = fit.day, fit.day.choose(var_name)
    layout = declared(fit.model, observed, observed.values)
    if weights is not None:
        weights = portfolio_weights(weights, layout, vector_of(day, var_name).other_dims).to_numpy()
        check_correlated(weights, CORRELATION_UNSTATED in fit.declared.named_vars)
        layout = layout.sum(observed.other_dims)
    parts = np.empty((3, *observed.values.shape[: layout.ndim]))
    for days, blocks in day_inputs(fit, observed, most):
        variances = (
            daily_moments(day, observed, inputs)[1]
            if weights is None
            else portfolio_variance(day, observed, inputs, weights)
            for inputs in blocks
        )
        sds = map(np.sqrt, finite_variances(variances, observed.name))
        parts[:, days] = band(sds, prob, positive=True)
    axis = layout.get_axis_num(observed.dims[observed.axis])
    return _laid_out(np.moveaxis(parts, 1, 1 + axis), layout)


def _laid_out(parts: Iterable[np.ndarray], layout: xr.DataArray) -> xr.Dataset:
    return xr.Dataset({k: layout.copy(data=x) for k, x in zip(Band._fields, parts, strict=True)})
