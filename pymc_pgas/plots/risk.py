"""The fan chart of a forecast."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.analysis.fits.results import SAMPLE_DIMS, check_probability
from pymc_pgas.analysis.risk import forecast_variable
from pymc_pgas.data.alignment import steps_from
from pymc_pgas.data.labels import Axis, column_labels, describe, read_axis
from pymc_pgas.data.series import one_series
from pymc_pgas.data.tables import as_frame, split_time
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
    origin, days = _origin(forecast), draws["horizon"].to_numpy()
    steps, axis = days[:0], None
    if history is not None:
        past, axis = one_series(_chosen_column(history, label), "past values in `history`")
        steps = steps_from(origin, axis, "past values in `history`")
    ax = canvas.grid(ax, 1, 1, (8, 3.8))[0, 0]
    # Each day has a width, so that a single day shows too.
    edges = np.concatenate([days[:1] - 0.5, days, days[-1:] + 0.5])
    if "date" in draws.coords and origin is not None and read_axis(origin).dated:
        canvas.time_positions(ax, draws["date"].to_index())
        steps, edges = (_dated(x, draws, origin, steps, axis) for x in (steps, edges))
    else:
        last = "the last observation" if origin is None else canvas.text(describe(origin[0]))
        ax.set_xlabel(f"Periods after {last}")
        ax.locator_params(axis="x", integer=True)
    if history is not None:
        ax.plot(steps, past, color=canvas.DATA_COLOUR, linewidth=0.9, label="History")

    def quantile(share: float) -> np.ndarray:
        return np.pad(draws.quantile(share, SAMPLE_DIMS).to_numpy(), 1, mode="edge")

    ax.plot(edges, quantile(0.5), color="C0", label="Median")
    blues = canvas.require("matplotlib").colormaps["Blues"](np.linspace(0.5, 0.2, len(probs)))
    for i, prob in enumerate(sorted(check_probability("probs", prob) for prob in probs)):
        limits = quantile((1 - prob) / 2), quantile((1 + prob) / 2)
        name = f"{100 * prob:g}%"
        canvas.shade(ax, edges, *limits, color=blues[i], zorder=1 - prob, label=name)
    name = canvas.text(draws.attrs.get("long_name", draws.name))
    if label:
        name = label if draws.name == forecast.attrs.get("observed") else f"{name}, {label}"
    ax.set(title=f"Forecast of {name}", ylabel=canvas.with_unit(name, unit))
    ax.margins(x=0.01, y=0.15)
    canvas.legend(ax, ncols=len(probs) + 2)
    return ax


def _dated(
    wanted: np.ndarray, draws: xr.DataArray, origin: pd.Index, steps: np.ndarray, axis: Axis | None
) -> np.ndarray:
    """The dates so many steps from the origin. Those that nothing states are evenly spaced."""
    known = {0: read_axis(origin).times[0]} | draws["date"].to_series().to_dict()
    known |= dict(zip(steps, axis.times, strict=True)) if axis and axis.dated else {}
    dates = pd.Series(known).sort_index()
    places, seconds = dates.index, dates.to_numpy("datetime64[s]").astype(float)
    beyond = (wanted - wanted.clip(places[0], places[-1])) * np.ptp(seconds) / np.ptp(places)
    return (np.interp(wanted, places, seconds) + beyond).astype("datetime64[s]")


def _chosen_column(history: Any, label: str) -> Any:
    """Of a table of all the series, the one that is shown, with any column of dates."""
    if not label or np.ndim(history) != 2:
        return history
    frame, axis = split_time(as_frame(history, "history"), "past values in `history`", trends=False)
    if frame.shape[1] == 1:
        return history
    names = [canvas.text(name) for name in column_labels(frame.columns, "history")]
    if label not in names:
        raise ValueError(f"`history` has the columns {names}, and not {label!r}.")
    return frame.iloc[:, names.index(label)].set_axis(axis.labels)


def _origin(forecast: xr.Dataset) -> pd.Index | None:
    if "origin" not in forecast.coords:
        return None
    return read_axis(forecast["origin"].expand_dims("one").to_pandas()).labels
