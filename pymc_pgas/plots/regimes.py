"""The figure of a discrete path."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import RandomSeed
from pymc_pgas.analysis.regimes import regime_probabilities
from pymc_pgas.plots import canvas
from pymc_pgas.plots.series import draw_data, within
from pymc_pgas.structure.dimensions import labelled, series_name


def plot_regimes(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    coords: Mapping[str, Any] | None = None,
    unit: str | None = None,
    axes: Any = None,
    random_seed: RandomSeed = None,
) -> Any:
    """Plot the data, and under them each regime's posterior probability through time.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``. The regimes may have been left out with ``var_names``.
    model : pm.Model, optional
        The model that was fitted. The default is that of the enclosing ``with`` block. If it has a
        coordinate ``regime``, that names the regimes.
    var_name : str, optional
        The discrete path. The default is the model's first.
    coords : dict, optional
        What to show, such as ``{"time": slice("2008", "2009")}``. Of several chains, choose one.
    unit : str, optional
        The unit of the data, such as ``"%"``, for the label.
    axes : pair of matplotlib Axes, optional
    random_seed : int or numpy.random.Generator, optional
        Used only if the regimes are drawn again.

    Returns
    -------
    numpy.ndarray of the two Axes
    """
    matplotlib, fit = canvas.require("matplotlib"), Fit(idata, model, random_seed)
    names = list(fit.reading.regimes)
    if (name := var_name or next(iter(names), None)) not in names:
        raise KeyError(
            f"The model's discrete paths are {names}, and not {name!r}."
            if names
            else "The model has no regimes. Declare them with pgas.MarkovChain, or with "
            "sv_model(regimes=2)."
        )
    probability = regime_probabilities(fit, name)
    time = probability.dims[-2]
    _, shown = canvas.one_series(canvas.choose(probability, coords), (time, "regime"), "")

    top, bottom = canvas.grid(axes, 2, 1, (9, 5.5), sharex=True)[:, 0]
    for timing in list(fit.timeline.timings.values())[:1]:
        data, own = (
            labelled(fit.model, timing.observation.values, timing.observation.dims),
            timing.dim,
        )
        if own != time:
            # Each observation stands over the regime of its own day.
            times = np.arange(len(timing.values)) + timing.own.get(name, timing.lag)
            inside = (times >= 0) & (times < probability.sizes[time])
            data = data.drop_vars(own, errors="ignore").rename({own: time}).isel({time: inside})
            data = data.assign_coords({time: probability[time][times[inside]]})
        draw_data(top, within(data, coords), time)
        title = canvas.text(series_name(fit.declared, timing.observation.name))
        top.set(title=title, ylabel=canvas.with_unit(title, unit))

    times, ends = canvas.time_axis(bottom, shown, time), shown[:, ::-1].cumsum("regime")[:, ::-1]
    colours = matplotlib.colormaps["coolwarm"](np.linspace(0.3, 0.95, probability.sizes["regime"]))
    for k, label in enumerate(shown["regime"].to_numpy()):
        style = {
            "color": colours[k],
            "label": canvas.text(label) if isinstance(label, str) else f"Regime {label}",
        }
        canvas.shade(bottom, times, ends[:, k] - shown[:, k], ends[:, k], **style)
    bottom.set(title="Regimes", ylabel="Posterior probability", ylim=(0, 1))
    canvas.legend(bottom, bbox_to_anchor=(1, 1))
    return np.array([top, bottom])
