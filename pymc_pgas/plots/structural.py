"""Figures of what a VAR's shocks do."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_pgas.analysis.fits.results import SAMPLE_DIMS, check_probability
from pymc_pgas.data.labels import describe
from pymc_pgas.plots import canvas

#: With more shocks than this, a row's panels share their scale, for want of room for ticks.
_MOST_SCALES = 5
_OTHERS = "Other shocks"


def plot_responses(
    responses: xr.DataArray,
    *,
    prob: float | Sequence[float] | None = None,
    coords: Mapping[str, Any] | None = None,
    axes: Any = None,
) -> Any:
    """Plot impulse responses: the posterior median and pointwise bands, by series and shock.

    Parameters
    ----------
    responses : xarray.DataArray
        From `impulse_responses`. Several dates are drawn over each other.
    prob : float or list of float, optional
        The probability in each band. The default is 0.68 and 0.9, or 0.68 for several dates.
    coords : dict, optional
        What to show, such as ``{"shock": "interest_rate"}``. By default, shocks that `signs` left
        unrestricted are not shown.
    axes : array of matplotlib Axes, optional
        One for each series and shock.

    Returns
    -------
    numpy.ndarray of Axes
        By (series, shock).
    """
    responses = _chosen(responses, coords, "horizon", "impulse_responses")
    if "identified" in responses.coords and "shock" not in (coords or {}):
        keep = responses["identified"].to_numpy()
        responses = responses.isel(shock=keep) if keep.any() else responses
    dates, rows, columns = (responses.sizes[dim] for dim in ("time", "series", "shock"))
    usual = [0.68] if dates > 1 else [0.68, 0.9]
    probs = sorted(check_probability("prob", p) for p in np.ravel(usual if prob is None else prob))
    levels = [0.5, *(0.5 + side * p / 2 for p in probs for side in (-1, 1))]
    series, shocks, horizons = (
        _names(responses, "series"),
        _names(responses, "shock"),
        responses["horizon"],
    )
    if columns == 1:
        axes = _panels(axes, rows, min(rows, 3 if rows in (5, 6, 9) else 4), (2.9, 2.4))[:, None]
    else:
        small = columns > _MOST_SCALES
        size = np.array([columns, rows]) * ((1.35, 1.05) if small else (2.5, 1.8)) + 0.9
        axes = canvas.grid(axes, rows, columns, tuple(size), sharey=small and "row")
    for (i, j), ax in np.ndenumerate(axes):
        ax.axhline(0, color="black", linewidth=0.6)
        draws = responses.isel(series=i, shock=j).transpose("time", "horizon", ...).to_numpy()
        for k, date in enumerate(_names(responses, "time")):
            median, *ends = np.quantile(draws[k].reshape(len(horizons), -1), levels, axis=1)
            colour, marker = _colours(dates)[k], "o" * (len(horizons) == 1)
            for lower, upper in zip(ends[::2], ends[1::2], strict=True):
                ax.fill_between(horizons, lower, upper, color=colour, alpha=0.2, linewidth=0)
            ax.plot(horizons, median, color=colour, linewidth=1.5, marker=marker, label=date)
        _by_horizon(ax)
        if columns == 1:
            ax.set_title(series[i], fontsize="medium")
        else:
            font = "small" if columns > _MOST_SCALES else "medium"
            ax.set_title(f"{shocks[j]}\nshock" if i == 0 else "", fontsize=font)
            ax.tick_params(labelbottom=i == rows - 1)
            ax.set_ylabel(series[i] if j == 0 else "", fontsize=font)
    size_of = {"sd": "one standard deviation", "unit": "one unit"}.get(
        responses.attrs.get("scale", "")
    )
    title = f"Responses to {f'the {shocks[0]} shock' if columns == 1 else 'shocks'}"
    title += f" ({size_of})" * bool(size_of) + _on(responses)
    bands = " and ".join(f"{100 * p:g}%" for p in probs)
    _finish(axes, f"{title}\nMedians and {bands} bands", "Horizon", legend=dates > 1)
    return axes


def plot_decomposition(
    decomposition: xr.DataArray | xr.Dataset,
    *,
    coords: Mapping[str, Any] | None = None,
    axes: Any = None,
) -> Any:
    """Plot the posterior mean of a decomposition, with the shocks stacked, for each series.

    Shocks that `signs` left unrestricted are shown as one.

    Parameters
    ----------
    decomposition : xarray.DataArray or xarray.Dataset
        From `variance_decomposition`, for areas by horizon; or from `historical_decomposition`, for
        bars by date under a line of the data less the baseline.
    coords : dict, optional
        What to show, such as ``{"series": "inflation", "time": slice("1970", "1985")}``.
    axes : array of matplotlib Axes, optional
        One for each series, and for each date of a variance decomposition.

    Returns
    -------
    numpy.ndarray of Axes
    """
    if isinstance(decomposition, xr.Dataset) and "contribution" in decomposition:
        return _history(decomposition["contribution"], dict(coords or {}), axes)
    source = "variance_decomposition or historical_decomposition"
    shares = _chosen(decomposition, coords, "horizon", source)
    if shares.name == "response":
        raise TypeError("These are impulse responses, which plot_responses draws.")
    names, colours, means = _stacked(shares, ("series", "time", "horizon"))
    count, dates = means.shape[1:3]
    columns = (
        dates if dates > 1 and count > 1 else min(count * dates, 3 if count in (5, 6, 9) else 4)
    )
    axes, horizons = (
        _panels(axes, count * dates, columns, (2.9, 2.4), sharey=True),
        shares["horizon"],
    )
    for ax, (i, k) in zip(axes, np.ndindex(count, dates), strict=True):
        # A single horizon is drawn as a bar.
        places = horizons if len(horizons) > 1 else float(horizons[0]) + np.array([-0.4, 0.4])
        heights = np.broadcast_to(100 * means[:, i, k], (len(names), len(places)))
        ax.stackplot(
            places, heights, labels=names, colors=colours, linewidth=0.3, edgecolor="white"
        )
        date = f", {_names(shares, 'time')[k]}" * (dates > 1)
        ax.set_title(_names(shares, "series")[i] + date, fontsize="medium")
        ax.set(ylim=(0, 100), ylabel="Percent" * (i * dates + k in range(0, len(axes), columns)))
        _by_horizon(ax)
    _finish(axes, f"Shocks' shares of the forecast error's variance{_on(shares)}", "Horizon")
    return axes


def _history(contribution: xr.DataArray, coords: dict[str, Any], axes: Any) -> Any:
    shocks = {"shock": coords.pop("shock")} if "shock" in coords else {}
    every = _chosen(contribution, coords, "time", "historical_decomposition")
    names, colours, means = _stacked(canvas.choose(every, shocks), ("series", "time"))
    totals = _stacked(every, ("series", "time"))[2].sum(axis=0)
    count = len(totals)
    columns = 1 if count <= 4 else 2
    size = (9, 3.6 if count == 1 else 2.1) if columns == 1 else (6.5, 1.9)
    axes = _panels(axes, count, columns, size)
    for i, (ax, name) in enumerate(zip(axes, _names(every, "series"), strict=True)):
        times, ends = (
            canvas.time_axis(ax, every, "time", label=False),
            np.zeros((2, totals.shape[1])),
        )
        for label, colour, values in zip(names, colours, means[:, i], strict=True):
            # Rises are stacked above zero, and falls below it.
            for end, part, key in zip(
                ends, (values.clip(0), values.clip(None, 0)), (label, None), strict=True
            ):
                style = {"color": colour, "label": key, "step": "mid", "linewidth": 0}
                ax.fill_between(times, end.copy(), end + part, **style)
                end += part
        ax.axhline(0, color="black", linewidth=0.6)
        ax.plot(times, totals[i], color="black", linewidth=1, label="Data less baseline")
        ax.set_title(name, fontsize="medium", loc="left")
    _finish(axes, "Shocks' contributions to each series", None)
    return axes


def _chosen(values: Any, coords: Mapping[str, Any] | None, along: str, source: str) -> xr.DataArray:
    """With the dimensions time, series and shock, even if the user has picked one of each."""
    if not isinstance(values, xr.DataArray) or not {along, "series", "shock"} <= {*values.coords}:
        raise TypeError(f"Pass the result of {source}, with its coordinates.")
    for dim in dict.fromkeys((along, "time", "series", "shock")):
        if dim not in values.dims:
            values = values.expand_dims(dim)
    if "identified" in values.coords and not values["identified"].ndim:
        values = values.drop_vars("identified")
    return canvas.choose(values, coords)


def _names(values: xr.DataArray, dim: str) -> list[str]:
    return [canvas.text(describe(label)) for label in values.get_index(dim)]


def _on(values: xr.DataArray) -> str:
    dated = values.sizes["time"] == 1 and "time" in values.coords
    return f", at {_names(values, 'time')[0]}" if dated else ""


def _stacked(values: xr.DataArray, dims: tuple[str, ...]) -> tuple[list[str], list, np.ndarray]:
    """The shocks' names, colours and posterior means, with the unrestricted ones as one."""
    mean = values.mean([dim for dim in SAMPLE_DIMS if dim in values.dims], skipna=False)
    means, names = mean.transpose("shock", *dims).to_numpy(), _names(values, "shock")
    keep = values["identified"].to_numpy().astype(bool) if "identified" in values.coords else None
    if keep is None or keep.all():
        return names, _colours(len(names)), means
    names = [name for name, kept in zip(names, keep, strict=True) if kept]
    means = np.concatenate([means[keep], means[~keep].sum(axis=0, keepdims=True)])
    return [*names, _OTHERS], [*_colours(len(names)), "0.8"], means


def _colours(count: int) -> list:
    maps = canvas.require("matplotlib").colormaps
    if count > 20:
        return list(maps["turbo"](np.linspace(0, 1, count)))
    return [f"C{k}" if k < 10 else maps["tab20"](2 * k - 19) for k in range(count)]


def _panels(axes: Any, count: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """So many axes, in rows of which the last may be short."""
    if axes is not None:
        return canvas.grid(axes, 1, count, size)[0]
    rows = -(-count // columns)
    whole = max(size[0] * columns + 0.4, 6), size[1] * rows + 1.2
    axes = canvas.grid(None, rows, columns, whole, **options).ravel()
    for ax in axes[count:]:
        ax.remove()
    return axes[:count]


def _by_horizon(ax: Any) -> None:
    ticker = canvas.require("matplotlib.ticker")
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(5, integer=True, steps=[1, 2, 4, 5, 10], min_n_ticks=1)
    )
    ax.margins(x=0)
    ax.tick_params(labelsize="small")


def _finish(axes: Any, title: str, label: str | None, legend: bool = True) -> None:
    """A figure that holds other axes too keeps its own title."""
    first = axes.flat[0]
    figure, (handles, names) = first.figure, first.get_legend_handles_labels()
    if len(figure.axes) > axes.size or figure.get_layout_engine() is None:
        if label:
            axes.flat[-1].set_xlabel(label)
        if legend:
            canvas.legend(first)
        return
    figure.suptitle(title)
    for ax in axes.flat if label else ():
        if ax.get_subplotspec().is_last_row():
            ax.set_xlabel(label)
    if legend:
        columns = min(len(names), max(int(figure.get_figwidth() / 1.7), 1))
        figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False)
