"""Figures of the draws, and of how well they mix."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import scipy
import xarray as xr

from pymc_pgas.analysis.fits.results import (
    SAMPLE_DIMS,
    RandomSeed,
    check_count,
    check_model,
    posterior,
    select,
)
from pymc_pgas.analysis.mixing import autocorrelation, inefficiency, without_helpers
from pymc_pgas.compat import result_group
from pymc_pgas.plots import canvas
from pymc_pgas.structure.observations import NUMPY_MODE

_MOST_COLUMNS = 8
_PRIOR_DRAWS = 20_000
_PRIOR_MASSES = (0.95, 0.8, 0.5)


def _runs(idata: Any) -> dict[str, xr.Dataset]:
    several = isinstance(idata, dict) and result_group(idata, "posterior") is None
    return {str(name): posterior(run) for name, run in (idata if several else {"": idata}).items()}


def plot_chains(
    idata: Any, var_names: str | Iterable[str] | None = None, *, lags: int = 50, axes: Any = None
) -> Any:
    """Plot each parameter's trace, its autocorrelation and inefficiency factor, and its histogram.

    Parameters
    ----------
    idata : InferenceData, DataTree or dict of them
        One fit, or several by name, which get a colour each and traces side by side.
    var_names : str or list of str, optional
        The parameters, one in each row. The default is the scalar ones, and then small labelled
        ones, up to eight rows.
    lags : int, default 50
    axes : array of matplotlib Axes, optional
        A row for each parameter. A column for each fit's trace, and two more.

    Returns
    -------
    numpy.ndarray of Axes
    """
    runs, lags = _runs(idata), check_count("lags", lags)
    names = _default_names(list(runs.values())) if var_names is None else var_names
    rows: dict[str, dict[str, xr.DataArray]] = {}
    for run, draws in runs.items():
        for name, values in select(draws, names).items():
            if values[0, 0].size > 4 * _MOST_COLUMNS:
                raise ValueError(f"{name!r} has too many entries for a row each; see plot_states.")
            for label, chains in canvas.entries(values, SAMPLE_DIMS).items():
                title = canvas.symbol(name) + (f" [{label}]" if label else "")
                if chains.notnull().any():  # a failed series of `fit_many` is all NaN
                    rows.setdefault(title, {})[run] = chains

    columns = len(runs) + 2
    axes = canvas.grid(axes, len(rows), columns, (3.1 * columns, 0.6 + 1.9 * len(rows)))
    for (title, fits), row in zip(rows.items(), axes, strict=True):
        _draw_parameter(row, title, fits, list(runs), lags)
    titles = [f"Trace: {name}" if name else "Trace" for name in runs]
    labels = ["Draw"] * len(runs) + ["Lag", "Value"]
    for ax, title in zip(axes[0], [*titles, "Autocorrelation", "Posterior"], strict=True):
        ax.set_title(title)
    for ax, label in zip(axes[-1], labels, strict=True):
        ax.set_xlabel(label)
    return axes


def _default_names(runs: list[xr.Dataset]) -> list[str]:
    shared = {n: v for n, v in without_helpers(runs[0]).items() if all(n in run for run in runs)}
    names: list[str] = []
    rows = 0
    for name, values in sorted(shared.items(), key=lambda item: item[1].ndim):
        # PyMC's own names for dimensions mark such things as PhiSigma's pair and imputed days.
        unlabelled = any(str(dim).startswith(f"{name}_dim_") for dim in values.dims)
        if not (unlabelled and names) and rows + values[0, 0].size <= _MOST_COLUMNS:
            names.append(str(name))
            rows += values[0, 0].size
    if not names:
        raise ValueError("There is no small parameter to show by default: give `var_names`.")
    return names


def _draw_parameter(
    row: Any, title: str, fits: Mapping[str, xr.DataArray], runs: list[str], lags: int
) -> None:
    *traces, correlation, histogram = row
    together = np.concatenate([v.to_numpy().ravel() for v in fits.values()])
    # A few far draws, which mu always has, would squeeze the rest into one bin.
    bins = np.histogram_bin_edges(together, 40, range=tuple(np.quantile(together, [0.002, 0.998])))
    for name, values in fits.items():
        i = runs.index(name)
        chains, colour, prefix = values.to_numpy(), f"C{i}", f"{name}: " if name else ""
        traces[i].plot(chains.T, color=colour, linewidth=0.4, alpha=max(0.35, 1 / len(chains)))
        if i:
            traces[i].sharey(traces[0])
        factor = inefficiency(values.to_dataset(name="value"))["value"].item()
        label = f"{prefix}IF {factor:.1f}" if factor < 100 else f"{prefix}IF {factor:.0f}"
        correlation.plot(autocorrelation(chains)[: lags + 1], color=colour, label=label)
        label = f"mean {chains.mean():#.3g}"
        histogram.hist(chains.ravel(), bins, density=True, color=colour, alpha=0.5, label=label)
    traces[0].set_ylabel(title)
    correlation.axhline(0, color="black", linewidth=0.6)
    histogram.set_yticks([])
    histogram.margins(y=0.15 * len(fits))
    canvas.legend(correlation, loc="best")
    canvas.legend(histogram, loc="best", handlelength=1)


def plot_joint(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_names: tuple[str, str] = ("phi", "sigma"),
    ax: Any = None,
    random_seed: RandomSeed = None,
) -> Any:
    """Plot the joint draws of two parameters over their prior.

    Parameters
    ----------
    idata : InferenceData, DataTree or dict of them
        One fit, or several by name.
    model : pm.Model, optional
        With it, contours enclose 50, 80 and 95% of the prior, as estimated from draws of it.
    var_names : pair of str, default ("phi", "sigma")
        Two scalar variables.
    ax : matplotlib Axes, optional
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    matplotlib Axes
    """
    runs = {name: select(draws, var_names) for name, draws in _runs(idata).items()}
    if any(len(run) != 2 or any(v[0, 0].size > 1 for v in run.values()) for run in runs.values()):
        raise ValueError(f"`var_names` must name two scalar variables, but it is {var_names!r}.")
    model = pm.Model.get_context(error_if_none=False) if model is None else check_model(model)
    ax = canvas.grid(ax, 1, 1, (5.5, 4.5))[0, 0]
    if model is not None:
        _draw_prior(ax, [model[name] for name in var_names], random_seed)
    for i, (name, draws) in enumerate(runs.items()):
        first, second = (draws[variable].to_numpy().ravel() for variable in var_names)
        label = f"{name or 'Posterior'}, mean ({first.mean():.3g}, {second.mean():.3g})"
        ax.plot(first, second, ".", markersize=2, alpha=0.3, color=f"C{i}", rasterized=True)
        ax.plot(first.mean(), second.mean(), "o", color=f"C{i}", mec="black", label=label, zorder=3)
    horizontal, vertical = map(canvas.symbol, var_names)
    ax.set(title=f"Joint draws of {horizontal} and {vertical}", xlabel=horizontal, ylabel=vertical)
    canvas.legend(ax, loc="best", frameon=True)
    return ax


def _draw_prior(ax: Any, variables: list, random_seed: RandomSeed) -> None:
    draws = pm.draw(variables, _PRIOR_DRAWS, random_seed=random_seed, mode=NUMPY_MODE)
    first, second = (values.ravel() for values in draws)
    limits = [np.quantile(values, (0.0005, 0.9995)) for values in (first, second)]
    counts, *edges = np.histogram2d(first, second, bins=80, range=limits)
    # Smoothing reflects at the edges, so that a prior cut at phi = 1 does not seem to fade there.
    density = scipy.ndimage.gaussian_filter(counts, 3)
    falling = np.sort(density.ravel())[::-1]
    levels = falling[np.searchsorted(falling.cumsum(), np.multiply(_PRIOR_MASSES, falling.sum()))]
    centres = [np.linspace(edge[0], edge[-1], len(edge) - 1) for edge in edges]
    lines = ax.contour(*centres, density.T, np.unique(levels), colors="0.55", linewidths=0.9)
    names = {level: f"{mass:.0%}" for level, mass in zip(levels, _PRIOR_MASSES, strict=True)}
    ax.clabel(lines, fmt=names, fontsize="x-small")
    ax.plot([], [], color="0.55", linewidth=0.9, label="Prior")
    ax.use_sticky_edges = False


def plot_states(
    idata: Any, var_name: str = "x", *, coords: Mapping[str, Any] | None = None, axes: Any = None
) -> Any:
    """Plot how well each state of a path mixes: its update rate and its effective sample size.

    The update rate is the share of draws in which the state changed. A joint parameter move shifts
    every state a little, so the effective sample size is the sterner test.

    Parameters
    ----------
    idata : InferenceData, DataTree or dict of them
        One fit, or several by name, with the path in the result.
    var_name : str, default "x"
    coords : dict, optional
        What to show, such as ``{"asset": "JPM"}``.
    axes : pair of matplotlib Axes, optional

    Returns
    -------
    numpy.ndarray of the two Axes
    """
    paths = {n: canvas.choose(select(run, var_name), coords) for n, run in _runs(idata).items()}
    top, bottom = canvas.grid(axes, 2, 1, (9, 5), sharex=True)[:, 0]
    for name, draws in paths.items():
        path, time = draws[var_name], draws[var_name].dims[-1]
        rates = (path.diff("draw") != 0).mean(SAMPLE_DIMS)
        sizes = path.sizes["chain"] * path.sizes["draw"] / inefficiency(draws)[var_name]
        canvas.time_axis(top, path, time, label=False)
        times = canvas.time_axis(bottom, path, time)
        pieces = canvas.entries(rates, (time,)), canvas.entries(sizes, (time,))
        for entry, rate in pieces[0].items():
            size, label = pieces[1][entry], ", ".join(filter(None, (name, entry)))
            label = f"{label}: " if label else ""
            top.plot(times, rate, linewidth=0.7, label=f"{label}least {rate.min().item():.2f}")
            bottom.plot(times, size, linewidth=0.7, label=f"{label}least {size.min().item():.0f}")
    top.set(
        title=f"Update rate of each state of {var_name}", ylabel="Share of draws", ylim=(0, 1.05)
    )
    bottom.set(title="Effective sample size", ylabel="Effective draws", ylim=(0, None))
    for ax in (top, bottom):
        canvas.legend(ax, loc="lower left", ncols=3, frameon=True)
    return np.array([top, bottom])
