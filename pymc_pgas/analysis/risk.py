"""Value at risk and expected shortfall, and the tests of whether a value at risk holds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_pgas.analysis.fits.results import SAMPLE_DIMS, select
from pymc_pgas.data.labels import column_labels
from pymc_pgas.data.series import one_series
from pymc_pgas.data.tables import is_labelled

Levels = float | Sequence[float]


def value_at_risk(
    forecast: xr.Dataset,
    *,
    level: Levels = 0.99,
    weights: Any = None,
    cumulative: bool = False,
    var_name: str | None = None,
) -> xr.DataArray:
    """Compute the loss that is exceeded with probability ``1 - level``.

    Parameters
    ----------
    forecast : xarray.Dataset
        The result of `forecast`.
    level : float or list of float, default 0.99
        The confidence level. A list gives the result a dimension ``level``.
    weights : dict, Series or array, optional
        A portfolio's weight in each asset, by name or in order. Assets that a dict or Series
        leaves out have no weight. Without weights, each asset has its own result.
    cumulative : bool, default False
        Whether to take the sum of the returns up to each horizon, and not that day's return.
    var_name : str, optional
        The variable that holds the returns. The default is the first observed one.

    Returns
    -------
    xarray.DataArray
        The loss at each horizon, as a positive number in the unit of the returns.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> import pymc_pgas as pgas
    >>> returns = np.random.default_rng(1).normal(size=(4, 50_000, 1))
    >>> draws = xr.Dataset({"y": (("chain", "draw", "horizon"), returns)})
    >>> round(pgas.value_at_risk(draws, level=0.95).item(), 1)
    1.6
    """
    losses = _losses(forecast, var_name, weights, cumulative)
    return _at_levels(loss_quantile, losses, level).rename("value_at_risk")


def expected_shortfall(
    forecast: xr.Dataset,
    *,
    level: Levels = 0.99,
    weights: Any = None,
    cumulative: bool = False,
    var_name: str | None = None,
) -> xr.DataArray:
    """Compute the mean loss over the worst ``1 - level`` of outcomes.

    Parameters
    ----------
    forecast, level, weights, cumulative, var_name
        As for `value_at_risk`.

    Returns
    -------
    xarray.DataArray
        The loss at each horizon, as a positive number in the unit of the returns.
    """
    losses = _losses(forecast, var_name, weights, cumulative)
    return _at_levels(loss_beyond, losses, level).rename("expected_shortfall")


def loss_quantile(losses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The value at risk at each level, from draws on the first axis."""
    # At these plotting positions a new draw exceeds the quantile with exactly the nominal chance.
    return np.quantile(losses, levels, axis=0, method="weibull")


def loss_beyond(losses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The expected shortfall at each level, in a form that is also right when losses tie."""
    pairs = zip(levels, loss_quantile(losses, levels), strict=True)
    return np.array([q + (losses - q).clip(min=0).mean(axis=0) / (1 - p) for p, q in pairs])


def check_levels(level: Levels) -> np.ndarray:
    levels = np.atleast_1d(np.asarray(level, dtype=float))
    if levels.ndim > 1 or not levels.size or not ((levels >= 0.5) & (levels < 1)).all():
        raise ValueError(
            "`level` is a confidence level from 0.5 to 1, such as 0.99 for the worst 1% of days, "
            f"but it is {level!r}."
        )
    return levels


def portfolio_weights(weights: Any, returns: xr.DataArray, dims: Sequence[Any]) -> xr.DataArray:
    """The weights in the order of the assets, which are the one dimension in `dims`."""
    if len(dims) != 1:
        raise ValueError(f"`weights` need one dimension of assets, but the returns have {dims}.")
    assets = returns[dims[0]].to_index()
    if isinstance(weights, xr.DataArray):
        weights = weights.to_series()
    if isinstance(weights, Mapping | pd.Series):
        weights = pd.Series(weights, dtype=object)
        if isinstance(weights.index, pd.MultiIndex) and assets.inferred_type == "string":
            weights = weights.set_axis(column_labels(weights.index, "weights"))
        if unknown := [name for name in dict(weights) if name not in assets]:
            raise KeyError(f"`weights` has {unknown}, but the assets are {list(assets)}.")
        weights = [weights.get(name, 0.0) for name in assets]
    values = np.asarray(weights, dtype=float)
    if values.shape != assets.shape or not np.isfinite(values).all():
        raise ValueError(f"`weights` must be a finite number for each of {list(assets)}.")
    return xr.DataArray(values, dims=dims)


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


def _losses(
    forecast: xr.Dataset, var_name: str | None, weights: Any, cumulative: bool
) -> xr.DataArray:
    returns = forecast_variable(forecast, var_name)
    if weights is not None:
        assets = [dim for dim in returns.dims if dim not in (*SAMPLE_DIMS, "horizon")]
        returns = (returns * portfolio_weights(weights, returns, assets)).sum(assets)
    if cumulative:
        days = returns["horizon"].to_numpy()
        if "horizon" in returns.coords and not np.array_equal(days, np.arange(len(days)) + 1):
            raise ValueError(
                "cumulative=True needs every day of the forecast from the first. Select the "
                "horizons from the result, and not from the forecast."
            )
        returns = returns.cumsum("horizon")
    return -returns.transpose(*SAMPLE_DIMS, ...)


def _at_levels(measure: Callable, losses: xr.DataArray, level: Levels) -> xr.DataArray:
    levels = check_levels(level)
    draws = losses.to_numpy().reshape(-1, *losses.shape[2:])
    if len(draws) * (1 - levels.max()) < 1 - 1e-9:
        raise ValueError(
            f"{len(draws)} draws do not reach the level {levels.max()}. Sample more draws."
        )
    layout = losses.isel(chain=0, draw=0, drop=True).expand_dims(level=levels)
    result = layout.copy(data=measure(draws, levels))
    return result if np.ndim(level) else result.isel(level=0)


def coverage_tests(violations: Any, *, level: float = 0.99) -> pd.Series:
    """Test whether violations of a value at risk come as often as they should, and independently.

    `backtest` applies these tests itself. This function takes violations from any other source.

    Parameters
    ----------
    violations : array of bool
        Whether each day's loss exceeded its value at risk, in order of time. NaN is a missing day.
        Labels are read as in `sv_model`.
    level : float, default 0.99
        The confidence level of the value at risk.

    Returns
    -------
    pandas.Series
        ``violations`` and ``expected_violations``, and three likelihood ratios, each with a
        ``_pvalue``: ``kupiec`` for the rate (Kupiec 1995), ``independence`` against a Markov
        chain, and ``christoffersen`` for both at once (Christoffersen 1998).

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> tests = pgas.coverage_tests([True] * 5 + [False] * 495, level=0.99)
    >>> tests[["kupiec_pvalue", "independence_pvalue"]].round(3).tolist()
    [1.0, 0.0]
    """
    rate = 1 - check_levels(level).item()
    if is_labelled(violations):
        violations = one_series(violations, "violations", sort=True)[0]
    days = np.asarray(violations, dtype=float)
    seen = days[~np.isnan(days)]
    if days.ndim != 1 or not np.isin(seen, (0, 1)).all():
        raise ValueError("`violations` must be one series of true or false values.")
    counts = np.array([(seen == 0).sum(), (seen == 1).sum()])
    # A pair of days with a gap in it counts for nothing.
    pairs = np.array([[((days[:-1] == i) & (days[1:] == j)).sum() for j in (0, 1)] for i in (0, 1)])
    kupiec = 2 * (_best_fit(counts) - counts @ np.log([1 - rate, rate]))
    independence = 2 * (_best_fit(pairs[0]) + _best_fit(pairs[1]) - _best_fit(pairs.sum(axis=0)))
    tests = {"violations": counts[1], "expected_violations": rate * len(seen)}
    for name, ratio, freedom in [
        ("kupiec", kupiec, 1),
        ("independence", independence, 1),
        ("christoffersen", kupiec + independence, 2),
    ]:
        tests[name] = max(ratio, 0.0) if len(seen) else np.nan
        tests[f"{name}_pvalue"] = special.chdtrc(freedom, tests[name])
    return pd.Series(tests, dtype=float)


def _best_fit(counts: np.ndarray) -> float:
    """The greatest log-likelihood of these counts of two outcomes."""
    return special.xlogy(counts, counts / max(counts.sum(), 1)).sum()
