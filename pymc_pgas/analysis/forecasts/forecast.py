"""Predictive draws of the days after the data."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.filtering import check_memory
from pymc_pgas.analysis.fits.days import OTHER, vector_of, with_other_axis
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import (
    SAMPLE_DIMS,
    RandomSeed,
    check_count,
)
from pymc_pgas.analysis.forecasts.data import FutureData
from pymc_pgas.analysis.forecasts.filtered import FilteredFit, is_filter
from pymc_pgas.analysis.forecasts.given import read_given
from pymc_pgas.analysis.forecasts.scenarios import simulate_given
from pymc_pgas.analysis.forecasts.simulation import Origin, Results, simulate
from pymc_pgas.analysis.risk import CORRELATION_UNSTATED
from pymc_pgas.data.alignment import dates_after
from pymc_pgas.data.labels import Axis
from pymc_pgas.statespace.day import Day
from pymc_pgas.structure.dimensions import labelled, series_name

#: So many futures keep the error of a 99% expected shortfall under 3%, even with heavy tails.
_USUAL_FUTURES = 36_000
#: By default there are fewer, down to one for each draw, if they would hold more numbers than this.
_USUAL_NUMBERS = 3e7


def forecast(
    idata: Any,
    model: pm.Model | None = None,
    horizon: int = 1,
    *,
    draws: int | None = None,
    given: Any = None,
    data: Mapping[str, Any] | None = None,
    volatility: bool = False,
    covariance: bool = False,
    random_seed: RandomSeed = None,
) -> xr.Dataset:
    """Draw the paths and the observations for the days after the data.

    Each future continues a posterior draw, so the result carries the uncertainty of the parameters
    and of the last state. With leverage, the last return moves the first future state.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The result of ``pm.sample``, whose path may have been left out with ``var_names``; or that
        of `particle_filter`, whose parameters are then taken as known.
    model : pm.Model, optional
        The model that was fitted. The default is that of the enclosing ``with`` block.
    horizon : int, default 1
        The number of days to forecast.
    draws : int, optional
        The number of futures in all, rounded up to a multiple of the chains. By default each
        posterior draw is continued often enough to make about 36,000; or less often, down to
        once, if the result would exceed 240 MB.
    given : DataFrame, dict or array, optional
        Future values to condition on, with a column for each series and NaN where it is free.
        Series that are left out are free too. Rows are matched by date, and rows numbered from 0
        are the next days in order. All the values bear on every day, and on the volatilities and
        the parameters. The attribute ``effective_draws`` says how many of the fit's draws remain.
    data : dict, optional
        The next `horizon` values of each ``pm.Data`` that changes with time, by name, such as
        ``{"regressors": future}``. Of labelled values, the rows after the fit's last are taken.
        That includes those in a path's parameters.
        Data that are the observations' own lags need none, and such columns may be left as NaN.
    volatility : bool, default False
        Whether to add ``volatility``: each series' standard deviation on each day, given that
        day's states.
    covariance : bool, default False
        Whether to add ``covariance``: that of several series' returns on each day, given each draw.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        Each path and observed variable under its own name, with the dimensions
        ``(chain, draw, horizon, ...)``. The horizon counts from 1, and the coordinate ``origin``
        is the data's last date. If the dates are regular, the horizon has a coordinate ``date``.
        A trend is there too: under the name of its ``Deterministic``, or else as ``z_cumsum`` if it
        is a cumulative sum of ``z``. The futures of one posterior draw lie side by side, and the
        first of them has that draw's label, unless `given` has had the draws resampled.

    See Also
    --------
    value_at_risk, expected_shortfall, plot_forecast

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> model = pgas.sv_model(pgas.datasets.sp500()[-250:])
    >>> idata = pm.sample(200, tune=200, chains=1, model=model, progressbar=False)
    >>> dict(pgas.forecast(idata, model, horizon=10, draws=5000)["y"].sizes)
    {'chain': 1, 'draw': 5000, 'horizon': 10}
    """
    horizon = check_count("horizon", horizon)
    fit = (FilteredFit if is_filter(idata) else Fit)(idata, model, random_seed)
    layouts = _layouts(fit.day)
    moments = _moment_layouts(fit.day, layouts, volatility=volatility, covariance=covariance)
    size = sum(math.prod(layout.shape) for layout in (layouts | moments).values())
    sources = _sources(fit, draws, horizon, size)
    future = FutureData(fit.day, fit.draws, data or {}, horizon)
    results = Results(
        *(
            {name: np.empty((len(sources), horizon, *x.shape)) for name, x in each.items()}
            for each in (layouts, moments)
        )
    )
    if given is not None and len(table := read_given(given, fit, future.days, horizon)):
        attrs = {"effective_draws": simulate_given(Origin(fit, future), results, table)}
        labels = np.arange(len(fit.by_chain(sources)[0]))
    else:
        simulate(Origin(fit, future), results, sources)
        attrs, labels = {}, _draw_labels(fit, sources)
    result = _label(fit, layouts | moments, results, labels).assign_attrs(attrs)
    return result.assign_coords(_dates(future.days, horizon))


def _sources(fit: Fit, draws: int | None, horizon: int, size: int) -> np.ndarray:
    """The pooled posterior draw that each future continues. `size` is that of a future's day."""
    chains, length = (fit.posterior.sizes[dim] for dim in SAMPLE_DIMS)
    if draws is None:
        most = int(_USUAL_NUMBERS / (fit.count * size * horizon))
        count = length * max(min(_USUAL_FUTURES // fit.count, most), 1)
    else:
        count = -(-check_count("draws", draws) // chains)
    asked = f"`horizon`={horizon:,} with `draws`={chains * count:,}"
    check_memory(8 * (chains * count * size + 4) * horizon, asked, "Lower one of them")
    return (length * np.arange(chains)[:, None] + np.arange(count) * length // count).ravel()


class Layout(NamedTuple):
    """That of one day of a variable."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]


def _layouts(day: Day) -> dict[str, Layout]:
    found = {name: Layout(c.other_dims, c.places.shape[:-1]) for name, c in day.components.items()}
    for each in (*day.views, *day.observed):
        shape = each.graph.type.shape
        found[each.name] = Layout(each.other_dims, shape[: each.axis] + shape[each.axis + 1 :])
    return found


def _moment_layouts(day: Day, layouts: dict[str, Layout], **wanted: bool) -> dict[str, Layout]:
    found = {}
    if wanted["volatility"]:
        found["volatility"] = layouts[day.choose(None).name]
    if wanted["covariance"]:
        [assets], [count] = layouts[vector_of(day, None).name]
        found["covariance"] = Layout((assets, OTHER + assets), (count, count))
    for name in found.keys() & layouts.keys():
        raise ValueError(
            f"{name}=True adds a variable of that name, and the model has its own {name!r}. Give "
            "the model's another name."
        )
    return found


def _draw_labels(fit: Fit, sources: np.ndarray) -> np.ndarray:
    """A draw's further futures get labels that no draw has, so xarray pairs none wrongly."""
    own, rows = fit.posterior["draw"].to_numpy(), fit.by_chain(sources)[0]
    return own[rows] + (np.arange(len(rows)) - np.searchsorted(rows, rows)) * (own.max() + 1)


def _label(
    fit: Fit, layouts: dict[str, Layout], results: Results, labels: np.ndarray
) -> xr.Dataset:
    day = fit.day
    result = xr.Dataset(coords={"chain": fit.posterior["chain"].to_numpy(), "draw": labels})
    kinds = {observed.name: observed.graph.dtype for observed in day.observed}
    for name, values in (results.drawn | results.moments).items():
        dims = (*SAMPLE_DIMS, "horizon", *layouts[name].dims)
        values = fit.by_chain(values).astype(
            kinds.get(name, int if name in day.regimes else float), copy=False
        )
        result[name] = labelled(fit.model, values, dims)
    if "covariance" in results.moments:
        result = with_other_axis(result, vector_of(day, None).other_dims[0])
    for name in kinds:
        result[name].attrs["long_name"] = series_name(fit.declared, name)
    result.coords["horizon"] = np.arange(1, result.sizes["horizon"] + 1)
    if CORRELATION_UNSTATED in fit.declared.named_vars:
        result.attrs[CORRELATION_UNSTATED] = 1
    # Risk measures and plots take the observations by default.
    result.attrs["observed"] = day.observed[0].name if day.observed else ""
    return result


def _dates(days: Axis, horizon: int) -> dict[str, xr.Variable]:
    # xarray would turn a zoned date into UTC, which can be another day; and netCDF has no periods.
    plain = days.utc is None and getattr(days.rows, "inferred_type", "") not in ("period", "date")
    fitted, found = days.rows if plain else days.labels, {}
    if fitted is not None and len(fitted):
        found["origin"] = xr.DataArray(fitted, dims="time")[-1].variable
    if (dates := dates_after(days, horizon)) is not None:
        found["date"] = xr.Variable("horizon", dates.to_numpy())
    return found
