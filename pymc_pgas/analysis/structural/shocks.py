"""Impulse responses, and the decompositions of a VAR's variance and of its history."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.filtering import check_memory
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import SAMPLE_DIMS, RandomSeed, check_count
from pymc_pgas.analysis.structural.reading import Reader, Var, side_by_side
from pymc_pgas.analysis.structural.signs import Search, Signs
from pymc_pgas.data.labels import describe


def impulse_responses(
    idata: Any,
    model: pm.Model | None = None,
    horizon: int = 20,
    *,
    at: Any = None,
    scale: Literal["sd", "unit"] = "sd",
    signs: Any = None,
    cumulative: Any = False,
    random_seed: RandomSeed = None,
) -> xr.DataArray:
    """Compute how each series of a VAR responds to each shock, in every posterior draw.

    Without `signs` the shocks are the model's own, and are named after the series. They are
    recursive in the series' order, unless a full impact matrix lets the volatilities identify them.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``.
    model : pm.Model, optional
        The model that was fitted: one from `var_model`, or a VAR written by hand. The default is
        that of the enclosing ``with`` block.
    horizon : int, default 20
        The last horizon. The first is 0, the day of the shock.
    at : label, list or slice, optional
        The date whose volatilities and coefficients are used, and held over the horizons. The
        default is the last. Several dates add a dimension ``time``.
    scale : {"sd", "unit"}, default "sd"
        A shock is one standard deviation on that date; or else it moves its own series by one unit
        on impact. With `signs`, that is the first series whose impact has a sign, and a shock that
        has none stays at one standard deviation.
    signs : dict, DataFrame or array, optional
        Restrictions by shock and series, such as ``{"monetary": {"rate": [1, 1], "gdp": 0}}``.
        Each is 1, -1, 0 or None: one value for the impact, or a list for the horizons from 0. A
        frame has a row for each series and a column for each shock, and restricts the impact.
    cumulative : bool or list, default False
        Whether to sum the responses over the horizons, as for the level of a growth rate; or the
        series for which to do so. `signs` restricts the responses before they are summed.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.DataArray
        By (chain, draw, horizon, series, shock). With `signs`, the attribute
        ``share_of_rotations_kept`` says how often they were met. A draw in which they never were
        is replaced by another, and ``share_of_draws_kept`` says how many were not.

    See Also
    --------
    variance_decomposition, historical_decomposition, plot_responses

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> model = pgas.var_model(pgas.datasets.us_macro().iloc[-40:, :2], lags=1)
    >>> idata = pm.sample(20, tune=20, chains=1, model=model, progressbar=False)
    >>> dict(pgas.impulse_responses(idata, model, 8).sizes)
    {'chain': 1, 'draw': 20, 'horizon': 9, 'series': 2, 'shock': 2}
    """
    if not isinstance(scale, str) or scale not in ("sd", "unit"):
        raise ValueError(f'`scale` must be "sd" or "unit", not {scale!r}.')
    horizon = check_count("horizon", horizon, 0)
    shocks = _Shocks(Fit(idata, model, random_seed), signs)
    summed = _summed(cumulative, shocks.reader.series)

    def responses(var: Var) -> np.ndarray:
        return _responses(shocks.in_units(var) if scale == "unit" else var, horizon, summed)

    return shocks.by_horizon(responses, at, horizon).rename("response").assign_attrs(scale=scale)


def variance_decomposition(
    idata: Any,
    model: pm.Model | None = None,
    horizon: int = 20,
    *,
    at: Any = None,
    signs: Any = None,
    cumulative: Any = False,
    random_seed: RandomSeed = None,
) -> xr.DataArray:
    """Compute each shock's share of the variance of each series' forecast error.

    Horizon h counts the shocks of h + 1 days, so horizon 0 is a forecast of the next day.

    Parameters
    ----------
    idata, model, horizon, at, signs, cumulative, random_seed
        As for `impulse_responses`. The volatilities stay at those of the date.

    Returns
    -------
    xarray.DataArray
        By (chain, draw, horizon, series, shock). It sums to one over ``shock``.

    See Also
    --------
    plot_decomposition
    """
    horizon = check_count("horizon", horizon, 0)
    shocks = _Shocks(Fit(idata, model, random_seed), signs)
    summed = _summed(cumulative, shocks.reader.series)

    def shares(var: Var) -> np.ndarray:
        variances = np.square(_responses(var, horizon, summed)).cumsum(axis=2)
        return variances / variances.sum(axis=-1, keepdims=True)

    return shocks.by_horizon(shares, at, horizon).rename("share")


def historical_decomposition(
    idata: Any, model: pm.Model | None = None, *, signs: Any = None, random_seed: RandomSeed = None
) -> xr.Dataset:
    """Compute what each shock, from the first day on, has added to each series.

    Each day has its own volatilities and coefficients.

    Parameters
    ----------
    idata, model, signs, random_seed
        As for `impulse_responses`. The `signs` hold on every day.

    Returns
    -------
    xarray.Dataset
        ``contribution``, by (chain, draw, time, series, shock); and ``baseline``, which is the path
        that the first lags, the intercepts and any regressors would have given with no shocks. The
        two add up to the ``data``, and in a gap to each draw's value of the missing observation.

    See Also
    --------
    plot_decomposition
    """
    shocks = _Shocks(Fit(idata, model, random_seed), signs)
    reader, count = shocks.reader, len(shocks.reader.series)

    def parts(var: Var) -> np.ndarray:
        found = _contributions(var)
        baseline = reader.filled(var.rows) - found.sum(axis=-1)
        return np.concatenate([found, baseline[..., None]], axis=-1)

    values, attrs = shocks.collect(parts, np.arange(len(reader.data)), (count, count + 1), True)
    dims = (*SAMPLE_DIMS, "time", "series", "shock")
    variables = {"contribution": (dims, values[..., :-1]), "baseline": (dims[:-1], values[..., -1])}
    coords = shocks.coords | {"time": reader.times}
    return xr.Dataset(variables | {"data": (dims[2:4], reader.data)}, coords, attrs)


def _responses(var: Var, horizon: int, summed: np.ndarray) -> np.ndarray:
    found = var.responses(horizon)
    found[..., summed, :] = found[..., summed, :].cumsum(axis=2)
    return found


def _contributions(var: Var) -> np.ndarray:
    """Each day's shocks on impact, and then carried on by the coefficients of the later days."""
    assert var.errors is not None
    found = var.impact * np.linalg.solve(var.impact, var.errors[..., None]).swapaxes(-1, -2)
    table, order = side_by_side(var.coefficients), var.coefficients.shape[2]
    for day in range(1, found.shape[1]):
        past = found[:, max(day - order, 0) : day].reshape(len(found), -1, found.shape[-1])
        found[:, day] += table[:, day % table.shape[1], :, -past.shape[1] :] @ past
    return found


class _Shocks:
    """A fit's VAR with its identification."""

    def __init__(self, fit: Fit, signs: Any) -> None:
        self.fit, self.reader = fit, Reader(fit)
        series = self.reader.series
        self.signs = None if signs is None else Signs(signs, series)
        self.coords: dict[str, Any] = {dim: fit.draws[dim].to_numpy() for dim in SAMPLE_DIMS}
        self.coords |= {"series": series, "shock": self.signs.names if self.signs else series}
        if self.signs:
            self.coords["identified"] = "shock", self.signs.identified

    def in_units(self, var: Var) -> Var:
        shocks = np.arange(var.impact.shape[-1])
        rows = self.signs.leaders if self.signs else shocks
        sizes = np.where(rows < 0, 1, var.impact[..., rows, shocks])[..., None, :]
        return var._replace(impact=var.impact / (np.abs(sizes) if self.signs else sizes))

    def by_horizon(self, of: Callable[[Var], np.ndarray], at: Any, horizon: int) -> xr.DataArray:
        times, count = self.reader.times, len(self.reader.series)
        days = _days(times, at)
        values, attrs = self.collect(of, days, (horizon + 1, count, count))
        coords = self.coords | {"time": times[days], "horizon": np.arange(horizon + 1)}
        dims = (*SAMPLE_DIMS, "time", "horizon", "series", "shock")
        result = xr.DataArray(values, coords, dims, attrs=attrs)
        several = len(days) > 1 or isinstance(at, slice) or np.ndim(at)
        return result if several else result.isel(time=0)

    def collect(
        self,
        of: Callable[[Var], np.ndarray],
        days: np.ndarray,
        shape: tuple[int, ...],
        errors: bool = False,
    ) -> tuple[np.ndarray, dict[str, float]]:
        """A function of the VAR as (chain, draw, day, *shape), and the result's attributes."""
        fit, width = self.fit, int(np.prod(shape, dtype=object))
        # Any summary of the result makes a copy of it.
        check_memory(
            16 * fit.count * len(days) * width,
            f"Room to work on a result of shape {(fit.count, len(days), *shape)}",
            "Take fewer draws, as with idata.isel(draw=slice(None, None, 10))"
            + ", a shorter `horizon`, or fewer dates in `at`" * (not errors),
        )
        search = self.signs and Search(self.signs, fit.count * len(days), fit.rng)
        values, filled = np.empty((fit.count, len(days), *shape)), np.zeros(fit.count, bool)
        depth = max(len(days) if errors else shape[0], len(self.signs.table) if self.signs else 0)
        for var in self.reader.blocks(
            days, depth, max(width, search.width if search else 0), errors
        ):
            if len((var := search.rotated(var) if search else var).rows):
                values[var.rows], filled[var.rows] = of(var), True
        attrs = search.shares() if search else {}
        others = fit.rng.permutation(np.flatnonzero(filled))
        for k, row in enumerate(np.flatnonzero(~filled)):
            values[row] = values[others[k % len(others)]]
        return fit.by_chain(values), attrs


def _summed(cumulative: Any, series: pd.Index) -> np.ndarray:
    if isinstance(cumulative, bool | np.bool_):
        return np.full(len(series), cumulative)
    names = [cumulative] if isinstance(cumulative, str) else cumulative
    if not pd.api.types.is_list_like(names) or not all(
        name in series and not isinstance(name, bool | np.bool_) for name in names
    ):
        raise ValueError(
            f"`cumulative` must be True, False or a list of the series {series.tolist()}, not "
            f"{cumulative!r}."
        )
    return series.isin(names)


def _days(times: pd.Index, at: Any) -> np.ndarray:
    """The positions of some labels."""
    if at is None:
        return np.array([len(times) - 1])
    try:
        labels = (
            list(at.to_index() if isinstance(at, xr.DataArray) else at) if np.ndim(at) else [at]
        )
        found = [_within(times, label) for label in labels]
    except (LookupError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = []
    if not found or not all(map(len, found)):
        raise KeyError(
            f"`at` is {at!r}, but the fitted days are labelled {describe(times[0])}, "
            f"{describe(times[1])}, ..., {describe(times[-1])}. Give labels from among them."
        )
    return pd.unique(np.concatenate(found))


def _within(times: pd.Index, label: Any) -> np.ndarray:
    """Text is a period, such as 1980Q1. A negative number that is no label counts from the end."""
    every = np.arange(len(times))
    label = label.to_numpy()[()] if isinstance(label, xr.DataArray) else label
    if isinstance(label, int | np.integer) and label < 0 and label not in times:
        return np.ravel(every[label])
    if isinstance(times, pd.DatetimeIndex):
        span = label if isinstance(label, slice) else slice(label, label)
        ends = [
            getattr(pd.Period(end), side).tz_localize(times.tz).as_unit(times.unit)
            if isinstance(end, str | pd.Period)
            else end
            for end, side in ((span.start, "start_time"), (span.stop, "end_time"))
        ]
        return every[times.slice_indexer(*ends, span.step)]
    if isinstance(label, slice):
        return every[times.slice_indexer(label.start, label.stop, label.step)]
    return np.ravel(every[times.get_loc(label)])
