"""Figures of the returns beside what the model makes of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.fits.days import declared
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import RandomSeed, check_count, check_model, check_probability
from pymc_pgas.analysis.fits.values import plug_in
from pymc_pgas.analysis.mixing import autocorrelation
from pymc_pgas.analysis.residuals import squared_autocorrelation
from pymc_pgas.analysis.risk import portfolio_weights
from pymc_pgas.analysis.smoothing import summarise_path, summarise_volatility
from pymc_pgas.plots import canvas
from pymc_pgas.statespace.day import Day
from pymc_pgas.structure.dimensions import series_name

_MOST_SERIES = 6


def plot_volatility(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    weights: Any = None,
    prob: float = 0.95,
    lowess: bool | float = False,
    coords: Mapping[str, Any] | None = None,
    unit: str | None = None,
    axes: Any = None,
    random_seed: RandomSeed = None,
) -> Any:
    """Plot the data, and under them the volatility's posterior mean and band.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``. The path may have been left out with ``var_names``.
    model : pm.Model, optional
        The model that was fitted. The default is that of the enclosing ``with`` block. The
        volatility is the standard deviation that it declares.
    var_name : str, optional
        The observed variable whose volatility to show; or a path, to show on its own scale. A
        trend is drawn over the data too.
    weights : dict, Series or array, optional
        A portfolio's weights, as for `value_at_risk`, to show its returns and its volatility.
    prob : float, default 0.95
        The probability in the pointwise band.
    lowess : bool or float, default False
        Whether to add a lowess curve through the mean. A number is its span, which is otherwise
        a tenth of the series.
    coords : dict, optional
        What to show, such as ``{"asset": "JPM", "time": slice("2008", "2009")}``. At most six
        series are drawn.
    unit : str, optional
        The unit of the returns, such as ``"%"``, for the labels.
    axes : pair of matplotlib Axes, optional
    random_seed : int or numpy.random.Generator, optional
        Used only if the path is drawn again.

    Returns
    -------
    numpy.ndarray of the two Axes
    """
    canvas.require("matplotlib")
    fit, prob = Fit(idata, model, random_seed), check_probability("prob", prob)
    day = fit.day
    axis_of = {name: component.axis for name, component in fit.timeline.components.items()}
    axis_of |= {view.name: view.axis for view in day.views}
    if var_name is not None and var_name in axis_of:
        if weights is not None:
            raise ValueError(f"`weights` are for returns, and {var_name!r} is a path.")
        summary, observed = summarise_path(fit, var_name, prob), next(iter(day.observed), None)
        time, name = str(summary["mean"].dims[axis_of[var_name]]), canvas.text(var_name)
        titles = {"title": f"The latent path {name}", "ylabel": name}
    else:
        observed = day.choose(var_name)
        summary = summarise_volatility(fit, var_name, prob, weights=weights)
        time = observed.dims[observed.axis]
        titles = {"title": "Volatility", "ylabel": canvas.with_unit("Standard deviation", unit)}

    top, bottom = canvas.grid(axes, 2, 1, (9, 5.5), sharex=True, height_ratios=(2, 3))[:, 0]
    if observed is not None:
        data, own = declared(fit.model, observed, observed.values), observed.dims[observed.axis]
        name = canvas.text(series_name(fit.declared, observed.name))
        if weights is not None:
            weights = portfolio_weights(weights, data, observed.other_dims)
            data = (data * weights).where(weights != 0, 0).sum(observed.other_dims, skipna=False)
            name = "Portfolio"
        if own != time and data.sizes[own] == summary.sizes[time]:
            data = data.drop_vars(own, errors="ignore").rename({own: time})
            data, own = data.assign_coords({time: summary[time]}), time
        draw_data(top, within(data, coords), own)
        if var_name in axis_of and _is_trend(summary["mean"], data):
            _draw_trend(top, within(summary, coords), time, canvas.text(var_name))
        top.set(title=name, ylabel=canvas.with_unit(name, unit))
    _draw_bands(bottom, within(summary, coords), time, prob, lowess)
    bottom.set(**titles, ylim=(None if var_name in axis_of else 0, None))
    return np.array([top, bottom])


def _is_trend(path: xr.DataArray, data: xr.DataArray) -> bool:
    """Whether a path is on the scale of the data: it lies nearer to them than their mean does."""
    if path.sizes != data.sizes:
        return False
    return bool(((data.variable - path.variable) ** 2).mean() < data.var())


def _draw_trend(ax: Any, summary: xr.Dataset, time: Any, name: str) -> None:
    times = canvas.time_axis(ax, summary["mean"], time, label=False)
    pieces = list(canvas.entries(summary.to_dataarray("part"), (time, "part")).values())
    for i, (mean, lower, upper) in enumerate(x.to_numpy() for x in pieces[:_MOST_SERIES]):
        ax.plot(times, mean, color=f"C{i}", linewidth=1.4, label=None if i else name)
        canvas.shade(ax, times, lower, upper, color=f"C{i}", alpha=0.25)
    canvas.legend(ax, ncols=3)


def within(values: Any, coords: Mapping[str, Any] | None) -> Any:
    # A path that the assets share has fewer dimensions than their returns.
    return canvas.choose(values, {d: v for d, v in (coords or {}).items() if d in values.dims})


def draw_data(ax: Any, returns: xr.DataArray, time: Any) -> None:
    times = canvas.time_axis(ax, returns, time, label=False)
    pieces = list(canvas.entries(returns, (time,)).items())[:_MOST_SERIES]
    for i, (label, values) in enumerate(pieces):
        style = {"color": f"C{i}", "alpha": 0.7} if label else {"color": canvas.DATA_COLOUR}
        ax.plot(times, values, linewidth=0.5, label=label, **style)
    if pieces[0][0]:
        canvas.legend(ax, ncols=3)


def _draw_bands(ax: Any, summary: xr.Dataset, time: Any, prob: float, lowess: float) -> None:
    times = canvas.time_axis(ax, summary["mean"], time)
    pieces = list(canvas.entries(summary.to_dataarray("part"), (time, "part")).items())
    for i, (label, piece) in enumerate(pieces[:_MOST_SERIES]):
        mean, lower, upper = piece.to_numpy()
        name = f"Posterior mean, {label}" if label else "Posterior mean"
        ax.plot(times, mean, color=f"C{i}", linewidth=1, label=name)
        band = None if i else f"{100 * prob:g}% pointwise band"
        canvas.shade(ax, times, lower, upper, color=f"C{i}", alpha=0.25, label=band)
        if lowess:
            smooth = canvas.require("statsmodels.nonparametric.smoothers_lowess").lowess
            span = 0.1 if lowess is True else lowess
            curve = smooth(mean, np.arange(len(mean)), frac=span, it=0, delta=len(mean) * span / 50)
            name = "" if i else "Lowess"
            ax.plot(times, curve[:, 1], color="black", linestyle="--", linewidth=1, label=name)
    cut = f"The first {_MOST_SERIES} of {len(pieces)}" if len(pieces) > _MOST_SERIES else None
    canvas.legend(ax, title=cut)


def plot_squared_acf(
    idata: Any,
    model: pm.Model | None = None,
    *,
    lags: int = 100,
    var_name: str | None = None,
    coords: Mapping[str, Any] | None = None,
    ax: Any = None,
    random_seed: RandomSeed = None,
) -> Any:
    """Plot the sample autocorrelation of the squared returns against the model's.

    For the basic model that is ``(exp(v * phi**lag) - 1) / (kurtosis * exp(v) - 1)``, where ``v``
    is the path's variance and the kurtosis is the errors'. Other likelihoods get the same moments
    by quadrature. The curve leaves out the small effect of leverage.

    Parameters
    ----------
    idata : InferenceData, DataTree or dict
        A fit, whose posterior means are used, or the parameters' values by name.
    model : pm.Model, optional
        A model with one stationary path, or with regimes, whose curve is simulated. The default is
        that of the enclosing ``with`` block.
    lags : int, default 100
    var_name : str, optional
        The observed variable. The default is the first.
    coords : dict, optional
        Which series of a panel to show, such as ``{"asset": "JPM"}``.
    ax : matplotlib Axes, optional
    random_seed : int or numpy.random.Generator, optional
        The errors' moments are found by simulation.

    Returns
    -------
    matplotlib Axes
    """
    canvas.require("matplotlib")
    given = check_model(model)
    model, parameters = plug_in(idata, given)
    day = Day(model, parameters, np.random.default_rng(random_seed))
    observed = day.choose(var_name)
    time, lags = (
        observed.dims[observed.axis],
        min(check_count("lags", lags), len(observed.values) - 1),
    )
    returns = declared(model, observed, observed.values)
    label, series = canvas.one_series(canvas.choose(returns, coords), (time,), "")
    squares = (series - series.mean()) ** 2
    sample = autocorrelation(squares.fillna(squares.mean()).to_numpy()[None])[1 : lags + 1]
    others = {dim: returns[dim] for dim in observed.other_dims}
    theory = xr.DataArray(
        squared_autocorrelation(day, observed, parameters, lags), others, ("lag", *others)
    )

    ax = canvas.grid(ax, 1, 1, (7, 3.5))[0, 0]
    steps = np.arange(1, lags + 1)
    ax.vlines(steps, 0, sample, color=canvas.DATA_COLOUR, linewidth=1, label="Sample")
    ax.plot(steps, within(theory, coords).to_numpy().ravel(), linewidth=2, label="Model")
    ax.axhline(0, color="black", linewidth=0.6)
    name = label or canvas.text(series_name(given, observed.name))
    title = f"Autocorrelation of the squares of {name}"
    ax.set(title=title, xlabel="Lag", ylabel="Autocorrelation")
    canvas.legend(ax, loc="upper right")
    return ax
