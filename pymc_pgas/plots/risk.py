"""Figures of forecasts, and of how they fared."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.analysis.fits.results import SAMPLE_DIMS, check_probability
from pymc_pgas.analysis.risk import coverage_tests, forecast_variable
from pymc_pgas.data.alignment import steps_from
from pymc_pgas.data.labels import describe, read_axis
from pymc_pgas.data.series import one_series
from pymc_pgas.plots import canvas


def plot_forecast(
    forecast: xr.Dataset,
    history: Any = None,
    *,
    var_name: str | None = None,
    probs: Sequence[float] = (0.5, 0.8, 0.95),
    coords: Mapping[str, Any] | None = None,
    unit: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot a forecast as a fan of central intervals.

    Parameters
    ----------
    forecast : xarray.Dataset
        The result of `forecast`.
    history : Series, DataFrame or 1-D array, optional
        Values to draw before the fan, such as ``returns[-60:]``. Labelled ones must include the
        fit's last day, and any later ones are drawn over the fan.
    var_name : str, optional
        The variable to show. The default is the first observed one.
    probs : list of float, default (0.5, 0.8, 0.95)
    coords : dict, optional
        Which series of a panel to show, such as ``{"asset": "JPM"}``.
    unit : str, optional
        The variable's unit, such as ``"%"``, for the label.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    draws = canvas.choose(forecast_variable(forecast, var_name), coords)
    label, draws = canvas.one_series(draws, (*SAMPLE_DIMS, "horizon"), "")
    origin = _origin(forecast)
    if history is not None:
        past, axis = one_series(history, "past values in `history`")
        days = steps_from(origin, axis, "past values in `history`")
    ax = canvas.grid(ax, 1, 1, (8, 3.8))[0, 0]
    if history is not None:
        ax.plot(days, past, color=canvas.DATA_COLOUR, linewidth=0.9, label="History")
    days = draws["horizon"].to_numpy()
    # Each day has a width, so that a single day shows too.
    edges = np.concatenate([days[:1] - 0.5, days, days[-1:] + 0.5])

    def quantile(share: float) -> np.ndarray:
        return np.pad(draws.quantile(share, SAMPLE_DIMS).to_numpy(), 1, mode="edge")

    ax.plot(edges, quantile(0.5), color="C0", label="Median")
    blues = canvas.require("matplotlib").colormaps["Blues"](np.linspace(0.5, 0.2, len(probs)))
    for i, prob in enumerate(sorted(check_probability("probs", prob) for prob in probs)):
        limits = quantile((1 - prob) / 2), quantile((1 + prob) / 2)
        name = f"{100 * prob:g}%"
        canvas.shade(ax, edges, *limits, color=blues[i], zorder=1 - prob, label=name)
    observed = draws.name == forecast.attrs.get("observed")
    ax.set(
        title=f"Forecast of {draws.name}" + (f", {label}" if label else ""),
        xlabel=f"Periods after {'the last observation' if origin is None else describe(origin[0])}",
        ylabel=canvas.with_unit("Return" if observed else str(draws.name), unit),
    )
    ax.margins(x=0.01, y=0.15)
    ax.locator_params(axis="x", integer=True)
    canvas.legend(ax, ncols=len(probs) + 2)
    return ax


def _origin(forecast: xr.Dataset) -> pd.Index | None:
    if "origin" not in forecast.coords:
        return None
    return read_axis(forecast["origin"].expand_dims("one").to_pandas()).labels


def plot_backtest(
    backtest: xr.Dataset,
    *,
    level: float | None = None,
    coords: Mapping[str, Any] | None = None,
    unit: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the returns against the value at risk that was forecast for them.

    Parameters
    ----------
    backtest : xarray.Dataset
        The result of `backtest`.
    level : float, optional
        Which of its levels to show. The default is the highest.
    coords : dict, optional
        Which series of a panel to show, such as ``{"asset": "JPM"}``.
    unit : str, optional
        The unit of the returns, such as ``"%"``, for the label.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    levels = np.atleast_1d(backtest["level"]).tolist()
    level = max(levels) if level is None else level
    if level not in levels:
        raise KeyError(f"The backtest has the levels {levels}, and not {level}.")
    result = canvas.choose(
        backtest.sel(level=level) if "level" in backtest.dims else backtest, coords
    )
    label, _ = canvas.one_series(result["returns"], ("time",), ", or backtest with `weights`")
    result = result.squeeze([dim for dim in result["returns"].dims if dim != "time"])

    ax = canvas.grid(ax, 1, 1, (9, 4))[0, 0]
    returns, broken = result["returns"].to_numpy(), result["violation"].to_numpy().astype(bool)
    times = canvas.time_axis(ax, result["returns"], "time")
    ax.plot(times, returns, color=canvas.DATA_COLOUR, linewidth=0.5, label="Return")
    name = f"{100 * level:g}% value at risk"
    ax.plot(times, -result["value_at_risk"], color="C0", linewidth=1.1, label=name)
    # They are tested again, since only some of the days may be shown.
    unknown = np.isnan(returns + result["value_at_risk"].to_numpy())
    coverage = coverage_tests(np.where(unknown, np.nan, broken), level=level)
    name = f"{broken.sum()} violations, {coverage['expected_violations']:.1f} expected"
    ax.plot(
        times[broken], returns[broken], "o", color=canvas.ALERT_COLOUR, markersize=4, label=name
    )
    tests = [
        f"{test.title()} p = {coverage[f'{test}_pvalue']:.2g}"
        for test in ("kupiec", "christoffersen")
    ]
    title = "Backtest" + (f" of {label}" if label else "") + ": " + ", ".join(tests)
    ax.set(title=title, ylabel=canvas.with_unit("Return", unit))
    ax.margins(y=0.12)
    canvas.legend(ax, ncols=3)
    return ax
