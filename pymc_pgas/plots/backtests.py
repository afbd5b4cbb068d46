"""Figures of how past forecasts fared."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from scipy import special

from pymc_pgas.analysis.fits.results import check_count, check_probability
from pymc_pgas.analysis.records import (
    check_losses,
    is_table,
    read_records,
    stated,
    stated_horizon,
    variable,
)
from pymc_pgas.analysis.risk import check_levels
from pymc_pgas.analysis.scores import SCORES, daily_scores
from pymc_pgas.analysis.validation import daily_tests, normal_scores, read_pit
from pymc_pgas.data.series import shared_days
from pymc_pgas.plots import canvas


def plot_backtest(
    backtest: Any,
    *,
    level: float | None = None,
    horizon: int | None = None,
    coords: Mapping[str, Any] | None = None,
    unit: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the returns against the value at risk that was forecast for them.

    Parameters
    ----------
    backtest : xarray.Dataset, DataFrame or dict of them
        The result of `backtest`, or a table with the columns ``returns`` and ``value_at_risk``.
        Several, by the models' names, are drawn together on the days that they share.
    level : float, optional
        Which of its levels to show. The default is the highest.
    horizon : int, optional
        Which of its horizons, if it has several.
    coords : dict, optional
        Which series of a panel to show, such as ``{"asset": "JPM"}``, or which days.
    unit : str, optional
        The unit of the returns, such as ``"%"``, for the label.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    results = {"": backtest} if is_table(backtest) else backtest
    if not isinstance(results, Mapping) or not results:
        raise TypeError("Expected the result of pgas.backtest, or a dict of such results by name.")
    if (level := stated("level", level, *results.values())) is None:
        raise ValueError("Give the `level` of the value at risk, such as 0.99.")
    level, horizon = check_levels(level).item(), stated_horizon(horizon, *results.values())
    # A series that is chosen keeps its dimension, and so its label.
    records = read_records(results, level, horizon, canvas.as_lists(coords))
    label, days, returns, limits = _returns_and_limits(records)

    ax = canvas.grid(ax, 1, 1, (9, 4))[0, 0]
    times = canvas.time_positions(ax, days)
    series = label or canvas.text(next(iter(records.values())).attrs.get("long_name", "Outcome"))
    ax.plot(times, returns, color=canvas.DATA_COLOUR, linewidth=0.5, label=series)
    title = f"{100 * level:g}% value at risk" + (f" at horizon {horizon}" if horizon > 1 else "")
    for k, (name, limit) in enumerate(limits.items()):
        # They are tested again, since only some of the days may be shown.
        tests = daily_tests(returns, limit, None, None, level=level, horizon=horizon)
        counts = (
            f"{tests['violations']:.0f} violations, {tests['expected_violations']:.1f} expected"
        )
        pvalues = [
            f"{t.title()} p = {tests[f'{t}_pvalue']:.2g}" for t in ("kupiec", "christoffersen")
        ]
        broken, alone = -returns > limit, len(limits) == 1
        line = title if alone else f"{canvas.text(name)}: {counts}, {pvalues[0]}"
        ax.plot(times, -limit, color=f"C{k}", linewidth=1.1, label=line)
        # Rings of growing size show which models a day broke.
        ring = {"color": f"C{k}", "markersize": 4 + 3 * k, "fillstyle": "none"}
        dot = {"color": canvas.ALERT_COLOUR, "markersize": 4, "label": counts}
        ax.plot(times[broken], returns[broken], "o", **(dot if alone else ring))
    title = (
        "Backtest"
        + (f" of {label}" if label else "")
        + ": "
        + (", ".join(pvalues) if alone else title)
    )
    ax.set(title=title, ylabel=canvas.with_unit(series, unit))
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + (high - low) * (0.08 if alone else 0.08 * (1 + len(limits))))
    canvas.legend(ax, ncols=3 if alone else 1)
    return ax


def _returns_and_limits(
    records: Mapping[Any, xr.Dataset],
) -> tuple[str, pd.Index, np.ndarray, dict[Any, np.ndarray]]:
    """The series' label, the days, their returns, and each model's value at risk."""
    columns, label = {}, ""
    for name, record in records.items():
        for wanted in ("returns", "value_at_risk"):
            values = canvas.choose(variable(name, record, wanted), None)
            own, column = canvas.one_series(values, ("time",), ", or backtest with `weights`")
            columns[f"{name} {wanted}"], label = column, label or own
    table = shared_days(columns, "values")
    if table.empty:
        raise ValueError("The results have no day in common. Do they label their days alike?")
    rows = np.arange(table.index[0], table.index[-1] + 1)
    returns, limits = table.reindex(rows).to_numpy().T.reshape(len(records), 2, -1).swapaxes(0, 1)
    if not np.allclose(returns, returns[0], 1e-5, 1e-12, equal_nan=True):
        raise ValueError(f"{list(records)} are forecasts of different returns.")
    for name, limit in zip(records, limits, strict=True):
        check_losses(repr(name), returns[0], limit)
    return (
        label,
        table.attrs["axis"].labels[rows],
        returns[0],
        dict(zip(records, limits, strict=True)),
    )


def plot_scores(
    results: Mapping[str, Any],
    *,
    score: str = "log",
    level: float | None = None,
    horizon: int | None = None,
    coords: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """Plot each model's running gain in score over the first model, to show when it was won.

    Parameters
    ----------
    results, score, level, horizon, coords
        As for `compare_scores`. The first of the results is the benchmark.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    table, _ = daily_scores(results, score, level, horizon, coords)
    first, *others = table.columns
    if not others:
        raise ValueError("`results` must hold a benchmark, and at least one more model.")
    ax = canvas.grid(ax, 1, 1, (9, 4))[0, 0]
    times = canvas.time_positions(ax, table.attrs["axis"].labels[table.index])
    for k, name in enumerate(others, 1):
        gains = (table[name] - table[first]).cumsum() * (1 if score == "log" else -1)
        ax.plot(times, gains, color=f"C{k}", linewidth=1.2, label=canvas.text(name))
    ax.axhline(0, color="C0", linewidth=0.8)
    title = f"Running gain in {SCORES[score]} over {canvas.text(first)}"
    ax.set(title=title, ylabel="Sum so far (higher is better)")
    canvas.legend(ax, loc="best")
    return ax


def plot_pit(
    pit: Any,
    *,
    bins: int = 10,
    prob: float = 0.95,
    horizon: int | None = None,
    coords: Mapping[str, Any] | None = None,
    axes: Any = None,
) -> Any:
    """Plot a histogram of PIT values, and a QQ plot of their normal scores, with bands.

    A right model gives a flat histogram, and points on the line. The QQ plot shows the tails best.

    Parameters
    ----------
    pit : xarray.Dataset, Series or array
        The result of `backtest` or of ``residuals(..., kind="pit")``, or PIT values from elsewhere.
    bins : int, default 10
    prob : float, default 0.95
        The probability in the pointwise bands under a right model.
    horizon : int, optional
        Which of a backtest's horizons; or how many days ahead other forecasts were made. The bands
        then count one independent value in so many days, which errs on the wide side.
    coords : dict, optional
        Which series of a panel to show, such as ``{"asset": "JPM"}``, or which days.
    axes : pair of matplotlib Axes, optional

    Returns
    -------
    numpy.ndarray of the two Axes
    """
    bins, tail = check_count("bins", bins), (1 - check_probability("prob", prob)) / 2
    horizon = stated_horizon(horizon, pit)
    label, values = _pit_values(pit, horizon, coords)
    values = np.sort(values[~np.isnan(values)])
    if not (count := len(values)):
        raise ValueError("There are no PIT values to plot: all are missing.")
    left, right = canvas.grid(axes, 1, 2, (9, 3.8))[0]
    independent, ends = max(count // horizon, 1), np.array([tail, 1 - tail])
    band = {"color": "0.85", "linewidth": 0, "zorder": 0, "label": f"{100 * prob:g}% band"}
    left.hist(values, bins, range=(0, 1), density=True, color="C0", alpha=0.6, rwidth=0.94)
    limits = scipy.stats.binom.ppf(ends, independent, 1 / bins) * bins / independent
    left.axhspan(*limits, **band)
    left.axhline(1, color="black", linewidth=0.8)
    left.set(title="PIT values" + (f" of {label}" if label else ""), xlabel="PIT", ylabel="Density")
    shares = np.arange(1, count + 1) / (count + 1)
    ranks, expected = shares * (independent + 1), special.ndtri(shares)
    limits = normal_scores(special.betaincinv(ranks, independent + 1 - ranks, ends[:, None]))
    right.plot(expected, scores := normal_scores(values), ".", color="C0", markersize=4)
    right.plot(expected, expected, color="black", linewidth=0.8)
    reach = 1.1 * max(abs(scores).max(), expected[-1], 1)
    right.fill_between(expected, *limits, **band)
    right.set(title="Normal QQ plot", xlabel="Expected", ylabel="Observed", ylim=(-reach, reach))
    canvas.legend(right)
    return np.array([left, right])


def _pit_values(pit: Any, horizon: int, coords: Mapping[str, Any] | None) -> tuple[str, np.ndarray]:
    if isinstance(pit, xr.Dataset) and len(pit) == 1:  # as `residuals` returns
        [pit] = pit.data_vars.values()
    elif is_table(pit):
        pit = variable("pit", read_records({"pit": pit}, None, horizon, None)["pit"], "pit")
    if not isinstance(pit, xr.DataArray):
        return "", read_pit(pit)
    pit = canvas.choose(pit.sel(horizon=horizon) if "horizon" in pit.dims else pit, coords)
    label, pit = canvas.one_series(pit, ("time" if "time" in pit.dims else pit.dims[0],), "")
    return label, read_pit(pit)
