"""Value at risk and expected shortfall, with their errors and each asset's share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.analysis.fits.results import SAMPLE_DIMS, pooled, select
from pymc_pgas.data.labels import column_labels

CORRELATION_UNSTATED = "correlation_unstated"
Levels = float | Sequence[float]
#: From the parts of a loss and a level, to each part's share of the measure and its error.
Measure = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]
_BATCHES = 50


def value_at_risk(
    forecast: xr.Dataset,
    *,
    level: Levels = 0.99,
    weights: Any = None,
    cumulative: bool = False,
    by_asset: bool = False,
    var_name: str | None = None,
) -> xr.DataArray:
    """Compute the loss that is exceeded with probability ``1 - level``.

    Parameters
    ----------
    forecast : xarray.Dataset
        The result of `forecast`.
    level : float or list of float, default 0.99
        The confidence level. A list gives the result a dimension ``level``.
    weights : float, dict, Series, DataFrame or array, optional
        A portfolio's weight in each asset, by name or in order. Assets that named weights
        leave out have none. One number is the weight of every asset, so -1 is a short position.
        A frame with a row or a column for each of several portfolios gives the result a dimension
        ``portfolio``. Without weights, each asset has its own result.
    cumulative : bool, default False
        Whether to take the sum of the returns up to each horizon, and not that day's return.
    by_asset : bool, default False
        Whether to give each asset's contribution to the portfolio's figure: its mean loss in the
        futures where the portfolio loses that much (Tasche 1999). They add up to the whole.
    var_name : str, optional
        The variable that holds the returns. The default is the first observed one.

    Returns
    -------
    xarray.DataArray
        The loss at each horizon, as a positive number in the unit of the returns. The coordinate
        ``standard_error`` is its Monte Carlo error.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> import pymc_pgas as pgas
    >>> returns = np.random.default_rng(1).normal(size=(4, 50_000, 1))
    >>> draws = xr.Dataset({"y": (("chain", "draw", "horizon"), returns)})
    >>> round(pgas.value_at_risk(draws, level=0.95).item(), 1)
    1.6
    """
    returns = forecast_variable(forecast, var_name)
    found = _report(_quantile, forecast, returns, level, weights, cumulative, by_asset)
    return found.rename("value_at_risk")


def expected_shortfall(
    forecast: xr.Dataset,
    *,
    level: Levels = 0.99,
    weights: Any = None,
    cumulative: bool = False,
    by_asset: bool = False,
    var_name: str | None = None,
) -> xr.DataArray:
    """Compute the mean loss over the worst ``1 - level`` of outcomes.

    Parameters
    ----------
    forecast, level, weights, cumulative, by_asset, var_name
        As for `value_at_risk`.

    Returns
    -------
    xarray.DataArray
        The loss at each horizon, as a positive number in the unit of the returns. The coordinate
        ``standard_error`` is its Monte Carlo error.
    """
    returns = forecast_variable(forecast, var_name)
    found = _report(_shortfall, forecast, returns, level, weights, cumulative, by_asset)
    return found.rename("expected_shortfall")


def loss_quantile(losses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The value at risk at each level, from draws on the first axis."""
    # At these plotting positions a new draw exceeds the quantile with exactly the nominal chance.
    return np.quantile(losses, levels, axis=0, method="weibull")


def check_levels(level: Levels) -> np.ndarray:
    levels = np.atleast_1d(np.asarray(level, dtype=float))
    if levels.ndim > 1 or not levels.size or not ((levels >= 0.5) & (levels < 1)).all():
        raise ValueError(
            "`level` is a confidence level from 0.5 to 1, such as 0.99 for the worst 1% of days, "
            f"but it is {level!r}."
        )
    return levels


def portfolios(weights: Any, returns: xr.DataArray, dims: Sequence[Any]) -> xr.DataArray:
    """As `portfolio_weights`, with a first dimension "portfolio" if a table holds several."""
    if len(dims) != 1 or np.ndim(weights) != 2 or 1 in np.shape(weights):
        return portfolio_weights(weights, returns, dims)
    assets = returns[dims[0]].to_index()
    if isinstance(weights, xr.DataArray):
        weights = weights.transpose(..., *{*dims} & {*weights.dims}).to_pandas()
    named, frame = isinstance(weights, pd.DataFrame), pd.DataFrame(weights)
    if named and frame.index.isin(assets).mean() > frame.columns.isin(assets).mean():
        frame = frame.T
    rows = (row if named else row.to_numpy() for _, row in frame.iterrows())
    table = [portfolio_weights(row, returns, dims) for row in rows]
    labels = column_labels(frame.index, "portfolios").rename("portfolio")
    return xr.DataArray(np.array(table), {"portfolio": labels}, ("portfolio", *dims))


def portfolio_weights(weights: Any, returns: xr.DataArray, dims: Sequence[Any]) -> xr.DataArray:
    """The weights in the order of the assets, which are the one dimension in `dims`, if any."""
    if not isinstance(weights, Mapping) and np.ndim(weights) == 0 and len(dims) < 2:
        if not np.isfinite(float(weights)):
            raise ValueError(f"`weights` must be finite, but it is {weights}.")
        return xr.DataArray(np.full([returns.sizes[d] for d in dims], float(weights)), dims=dims)
    if len(dims) != 1:
        raise ValueError(
            f"`weights` need one dimension of assets, but the returns have {list(dims)}. For one "
            "series, give one number, such as -1 for a short position."
        )
    assets = returns[dims[0]].to_index()
    if isinstance(weights, xr.DataArray):
        weights = weights.to_pandas()
    if isinstance(weights, pd.DataFrame):
        if 1 not in weights.shape:
            raise ValueError(
                "`weights` must be one portfolio: one row of the frame, or one column."
            )
        one_row = len(weights) == 1 and not weights.index.isin(assets).all()
        weights = weights.iloc[0] if one_row or weights.shape[1] > 1 else weights.iloc[:, 0]
    if isinstance(weights, Mapping | pd.Series):
        weights = pd.Series(weights, dtype=object)
        if isinstance(weights.index, pd.MultiIndex) and assets.inferred_type == "string":
            weights = weights.set_axis(column_labels(weights.index, "weights"))
        if weights.index.has_duplicates:
            repeated = list(weights.index[weights.index.duplicated()])
            raise ValueError(f"`weights` has {repeated} more than once. Add up each asset's.")
        if unknown := [name for name in dict(weights) if name not in assets]:
            raise KeyError(f"`weights` has {unknown}, but the assets are {list(assets)}.")
        weights = [weights.get(name, 0.0) for name in assets]
    values = np.atleast_1d(np.asarray(weights, dtype=float).squeeze())
    if values.shape != assets.shape or not np.isfinite(values).all():
        raise ValueError(
            f"`weights` must be a finite number for each of {list(assets)}, with 0 for an asset "
            "that is not held."
        )
    return xr.DataArray(values, dims=dims)


def check_correlated(weights: Any, unstated: bool) -> None:
    """`unstated` says that the model leaves out correlation, though the user did not ask it to."""
    if unstated and np.count_nonzero(weights) > 1:
        raise ValueError(
            "The model takes the assets to be uncorrelated, so it would misstate a portfolio's "
            "risk. Fit msv_model(returns, correlated=True); or, if the assets really are "
            "uncorrelated, say so with correlated=False."
        )


def forecast_variable(forecast: xr.Dataset, var_name: str | None) -> xr.DataArray:
    if not isinstance(forecast, xr.Dataset) or "horizon" not in forecast.dims:
        raise TypeError("Expected the result of pgas.forecast, a Dataset with a horizon.")
    name = var_name or forecast.attrs.get("observed", "y")
    if not name:
        raise ValueError(
            "The forecast holds no returns, since the model has no observed variable on a path. "
            f"To use one of {list(forecast)}, pass it as `var_name`."
        )
    return select(forecast, name)[name]


def _report(
    measure: Measure,
    forecast: xr.Dataset,
    returns: xr.DataArray,
    level: Levels,
    weights: Any,
    cumulative: bool,
    by_asset: bool,
) -> xr.DataArray:
    returns = returns.transpose(*SAMPLE_DIMS, "horizon", ...)
    draws, levels = pooled(returns), check_levels(level)
    if len(draws) * (1 - levels.max()) < 1 - 1e-9:
        raise ValueError(
            f"{len(draws)} draws do not reach the level {levels.max()}. Pass forecast more `draws`."
        )
    days = returns["horizon"].to_numpy()
    if cumulative and "horizon" in returns.coords and (days != np.arange(len(days)) + 1).any():
        raise ValueError(
            "cumulative=True needs every day of the forecast from the first. Select the "
            "horizons from the result, and not from the forecast."
        )
    layout, books = returns.isel(chain=0, draw=0, drop=True), None
    if weights is not None:
        table = portfolios(weights, returns, returns.dims[3:])
        books = table.to_numpy().reshape(table.sizes.get("portfolio", 1), -1)
        for book in books:
            check_correlated(book, bool(forecast.attrs.get(CORRELATION_UNSTATED)))
        layout = layout if by_asset else layout.sum(returns.dims[3:])
        if "portfolio" in table.dims:
            layout = layout.expand_dims(portfolio=table.indexes["portfolio"], axis=1)
    elif by_asset:
        raise ValueError("by_asset=True shares out a portfolio's risk, so it needs `weights`.")

    losses = _losses(draws, books, cumulative, by_asset)
    found = [[measure(parts, p) for p in levels] for parts in losses]
    # From (loss, level, value or error, part).
    values, errors = np.transpose(found, (2, 1, 0, 3)).reshape(2, len(levels), *layout.shape)
    result = xr.DataArray(values, layout.expand_dims(level=levels).coords, ("level", *layout.dims))
    result.coords["standard_error"] = result.dims, errors
    return result if np.ndim(level) else result.isel(level=0)


def _losses(
    draws: np.ndarray, books: np.ndarray | None, cumulative: bool, by_asset: bool
) -> Iterator[np.ndarray]:
    """Each portfolio's or series' at each horizon, as (part, draw). One day is held at a time."""
    losses = np.zeros(1)
    for day in range(draws.shape[1]):
        losses = (losses if cumulative else 0.0) - draws[:, day].reshape(len(draws), -1).T
        if books is None:
            yield from losses[:, None]
        elif by_asset:
            yield from (book[:, None] * np.where(book[:, None] != 0, losses, 0) for book in books)
        else:
            yield from (book[None, book != 0] @ losses[book != 0] for book in books)


def _quantile(parts: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Each part's mean where their sum is at its quantile, and the errors. They are (part, draw).

    The means come from a line through the draws near the quantile, so they add up to it.
    """
    total, tail = parts.sum(axis=0), 1 - level
    if np.isnan(total).any():
        return np.full(len(parts), np.nan), np.full(len(parts), np.nan)
    # The bandwidth for the density falls at Hall and Sheather's (1988) rate.
    reach = tail * min(1.5 * (tail * len(total)) ** (-1 / 3), 0.9)
    steps = np.array([0, -reach, reach, -max(0.75 * tail, 10 / len(total)), 0.75 * tail])
    value, low, high, first, last = loss_quantile(total, (level + steps).clip(0))
    influence = ((total > value) - tail) * (high - low) / (2 * reach)
    if len(parts) == 1:
        return np.array([value]), _error_of_mean(influence[None])
    near = np.flatnonzero((total >= first) & (total <= last))
    design = np.stack([np.ones(len(near)), total[near] - value])
    solver = np.linalg.pinv(design)
    line = parts[:, near] @ solver
    influences = line[:, 1:] * influence
    influences[:, near] += len(total) * solver[:, 0] * (parts[:, near] - line @ design)
    return line[:, 0], _error_of_mean(influences)


def _shortfall(parts: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Each part's mean where their sum is beyond its quantile, and the errors."""
    at, total = _quantile(parts, level)[0], parts.sum(axis=0)
    excess = (parts - at[:, None]) * (total > loss_quantile(total, np.array(level))) / (1 - level)
    return at + excess.mean(axis=1), _error_of_mean(excess)


def _error_of_mean(terms: np.ndarray) -> np.ndarray:
    """Of each row, by batch means.

    A posterior draw's futures lie side by side, so this counts the error of the fit's draws too.
    """
    batches = np.array_split(terms, min(_BATCHES, terms.shape[1]), axis=1)
    means = np.array([batch.mean(axis=1) for batch in batches])
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))
