"""Figures of the returns beside what the model makes of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.fits.parameters import parameter_values
from pymc_pgas.analysis.fits.results import RandomSeed, check_count, check_model, posterior
from pymc_pgas.analysis.mixing import autocorrelation
from pymc_pgas.analysis.residuals import squared_autocorrelation
from pymc_pgas.analysis.smoothing import declared, path_summary
from pymc_pgas.compat import result_group
from pymc_pgas.plots import canvas
from pymc_pgas.structure.centring.twin import centred
from pymc_pgas.structure.simulation.day import Day
from pymc_pgas.structure.timeline import timeline_for

_MOST_SERIES = 6


def plot_volatility(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    prob: float = 0.95,
    lowess: bool | float = False,
    coords: Mapping[str, Any] | None = None,
    unit: str | None = None,
    axes: Any = None,
    random_seed: RandomSeed = None,
) -> Any:
    """Plot the returns, and under them the volatility's posterior mean and band.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``.
    model : pm.Model, optional
        The model that was fitted. With it, the volatility is the standard deviation that the model
        declares, and the path may have been left out of the result. Without it, the volatility is
        taken to be ``exp(x / 2)``.
    var_name : str, optional
        The observed variable whose volatility to show; or a path, to show on its own scale.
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
    model = pm.Model.get_context(error_if_none=False) if model is None else check_model(model)
    returns, time, is_path = _returns(idata, model, var_name)
    summary = path_summary(
        idata,
        model,
        var_name=var_name if is_path or model is not None else None,
        volatility=not is_path,
        prob=prob,
        random_seed=random_seed,
    )
    track = timeline_for(centred(model)).tracks.get(str(var_name)) if model else None
    summary_time = (
        summary["mean"].dims[track.axis if track else -1] if is_path or model is None else time
    )
    top, bottom = canvas.grid(axes, 2, 1, (9, 5.5), sharex=True, height_ratios=(2, 3))[:, 0]
    if returns is not None:
        if summary_time not in returns.dims and returns.sizes[time] == summary.sizes[summary_time]:
            returns = returns.drop_vars(time, errors="ignore").rename({time: summary_time})
            returns, time = (
                returns.assign_coords({summary_time: summary[summary_time]}),
                summary_time,
            )
        _draw_returns(top, _within(returns, coords), time)
    top.set(title="Returns", ylabel=canvas.with_unit("Return", unit))
    _draw_bands(bottom, _within(summary, coords), summary_time, prob, lowess)
    if is_path:
        bottom.set(title=f"The latent path {var_name}", ylabel=var_name)
    else:
        label = "exp(x / 2)" if model is None else "Standard deviation"
        bottom.set(title="Volatility", ylabel=canvas.with_unit(label, unit), ylim=(0, None))
    return np.array([top, bottom])


def _within(values: Any, coords: Mapping[str, Any] | None) -> Any:
    # A path that the assets share has fewer dimensions than their returns.
    return canvas.choose(values, {d: v for d, v in (coords or {}).items() if d in values.dims})


def _returns(
    idata: Any, model: pm.Model | None, var_name: str | None
) -> tuple[xr.DataArray | None, Any, bool]:
    """The observations if they can be found, their time dimension, and whether a path is named."""
    draws = posterior(idata)
    if model is not None:
        day = Day(centred(model), set(map(str, draws)), np.random.default_rng(0))
        is_path = var_name in [*day.tracks, *(view.name for view in day.views)]
        if is_path and not day.observed:
            return None, None, True
        observed = day.choose(None if is_path else var_name)
        return declared(model, observed, observed.values), observed.dims[observed.axis], is_path

    data = result_group(idata, "observed_data") or xr.Dataset()
    names = [str(name).removesuffix("_observed") for name in data]
    is_path = var_name is not None and var_name not in names
    name = var_name if var_name in names else next(iter(names), None)
    if name in data:
        returns = data[name]
    elif name in draws:
        # With missing days the series is in the posterior, and only the imputed days vary.
        first, last = draws[name][0, 0], draws[name][-1, -1]
        returns = first.where(first.variable == last.variable)
    else:
        return None, None, is_path
    return returns, max(returns.dims, key=lambda dim: returns.sizes[dim]), is_path


def _draw_returns(ax: Any, returns: xr.DataArray, time: Any) -> None:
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
        A model with one stationary path. The default is that of the enclosing ``with`` block.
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
    model = centred(check_model(model))
    parameters = parameter_values(idata, model)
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
    ax.plot(steps, _within(theory, coords).to_numpy().ravel(), linewidth=2, label="Model")
    ax.axhline(0, color="black", linewidth=0.6)
    title = "Autocorrelation of squared returns" + (f", {label}" if label else "")
    ax.set(title=title, xlabel="Lag", ylabel="Autocorrelation")
    canvas.legend(ax, loc="upper right")
    return ax
