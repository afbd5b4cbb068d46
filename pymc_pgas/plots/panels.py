"""Figures of how several series move together."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.bands import mirror_signs
from pymc_pgas.analysis.covariances import chosen, covariances
from pymc_pgas.analysis.fits.days import vector_of
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import (
    SAMPLE_DIMS,
    RandomSeed,
    check_probability,
    posterior,
    select,
)
from pymc_pgas.data.labels import describe
from pymc_pgas.plots import canvas

_MOST_SERIES = 4


def plot_correlation(
    idata: Any,
    model: pm.Model | None = None,
    *,
    coords: Mapping[str, Any] | None = None,
    prob: float = 0.95,
    var_name: str | None = None,
    ax: Any = None,
    random_seed: RandomSeed = None,
) -> Any:
    """Plot correlations through time, or the whole matrix on one day.

    Parameters
    ----------
    idata, model, prob, var_name, random_seed
        As for `covariance`.
    coords : dict, optional
        Which days and series. One day, as in ``{"time": "2008-10-15"}``, gives a map of the
        posterior mean. Otherwise each pair of the first four series has a line and a band.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    canvas.require("matplotlib")
    fit, coords = Fit(idata, model, random_seed), dict(coords or {})
    observed = vector_of(fit.day, var_name)
    time, [asset] = observed.dims[observed.axis], observed.other_dims
    days, _, labels = chosen(fit.model, observed, coords)
    assets = labels[asset].to_index()
    if len(assets) < 2:
        raise ValueError(f"A correlation needs two series, and `coords` leaves {assets.tolist()}.")
    shown = assets if days.size == 1 else assets[:_MOST_SERIES]
    result = covariances(fit, observed, coords | {asset: shown}, check_probability("prob", prob))
    if days.size == 1:
        return _draw_map(canvas.grid(ax, 1, 1, (7, 6))[0, 0], result["correlation"])

    ax = canvas.grid(ax, 1, 1, (9, 4))[0, 0]
    times = canvas.time_axis(ax, result["correlation"], time)
    for k, (i, j) in enumerate(itertools.combinations(range(len(shown)), 2)):
        mean, lower, upper = (
            result[f"correlation{end}"][:, i, j] for end in ("", "_lower", "_upper")
        )
        ax.plot(
            times, mean, color=f"C{k}", linewidth=1, label=canvas.text(f"{shown[i]} and {shown[j]}")
        )
        canvas.shade(ax, times, lower, upper, color=f"C{k}", alpha=0.15)
    cut = f", of the first {len(shown)} of {len(assets)} series" if len(shown) < len(assets) else ""
    ax.set(title=f"Correlations with {100 * prob:g}% bands{cut}", ylabel="Correlation")
    canvas.legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _draw_map(ax: Any, correlation: xr.DataArray) -> Any:
    day, labels = correlation[correlation.dims[0]].to_index()[0], correlation[correlation.dims[1]]
    image = ax.imshow(correlation[0], cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="Correlation")
    ticks = np.arange(0, len(labels), -(-len(labels) // 40))
    names = [canvas.text(label) for label in labels.to_numpy()[ticks]]
    ax.set_xticks(ticks, names, rotation=90, fontsize="small")
    ax.set_yticks(ticks, names, fontsize="small")
    ax.set_title(f"Correlations on {describe(day)}")
    return ax


def plot_loadings(
    idata: Any,
    *,
    var_name: str = "loadings",
    prob: float = 0.95,
    coords: Mapping[str, Any] | None = None,
    axes: Any = None,
) -> Any:
    """Plot each asset's loading on each factor: its posterior mean and central interval.

    A factor whose loadings take both signs in the draws is shown with one of them.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``.
    var_name : str, default "loadings"
        A variable with an entry for each asset, or with the axes (asset, factor).
    prob : float, default 0.95
    coords : dict, optional
        What to show, such as ``{"factor": [0, 1]}``.
    axes : array of matplotlib Axes, optional
        One for each factor.

    Returns
    -------
    numpy.ndarray of Axes
    """
    tail = (1 - check_probability("prob", prob)) / 2
    draws = canvas.choose(select(posterior(idata), var_name)[var_name], coords)
    if draws.ndim not in (3, 4):
        raise ValueError(
            f"{var_name!r} must be by asset, or by asset and factor, not {draws.dims[2:]}."
        )
    asset, draws = draws.dims[2], draws * mirror_signs(draws.to_numpy(), 2)
    pieces, labels = canvas.entries(draws, (*SAMPLE_DIMS, asset)), draws[asset].to_numpy()
    size = 1.2 + 2.1 * len(pieces), min(1.4 + 0.19 * len(labels), 30)
    axes, rows = canvas.grid(axes, 1, len(pieces), size, sharey=True)[0], np.arange(len(labels))
    for ax, (name, values) in zip(axes, pieces.items(), strict=True):
        ax.axvline(0, color="black", linewidth=0.6)
        ax.hlines(rows, *values.quantile([tail, 1 - tail], SAMPLE_DIMS), color="C0", linewidth=1.5)
        ax.plot(values.mean(SAMPLE_DIMS), rows, "o", color="C0", markersize=3.5)
        ax.set(
            title=f"Factor {name}".strip(),
            xlabel=f"Loading ({100 * prob:g}%)",
            ylim=(len(rows) - 0.4, -0.6),
        )
        ax.grid(axis="y", color="0.92")
    axes[0].set_yticks(rows, list(map(canvas.text, labels)), fontsize="small")
    return axes
