"""Predictive draws of the days after the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.covariances import OTHER, covariance_matrices, vector_of, with_other_axis
from pymc_pgas.analysis.fits.centred import centred_fit
from pymc_pgas.analysis.fits.results import (
    SAMPLE_DIMS,
    RandomSeed,
    check_count,
    check_model,
    last_states,
    pooled,
    posterior,
)
from pymc_pgas.analysis.fits.states import BLOCK
from pymc_pgas.analysis.future.data import FutureData
from pymc_pgas.analysis.future.paths import INNOVATIONS, continue_paths, position
from pymc_pgas.analysis.future.states import Continued, GaussianFuture
from pymc_pgas.structure.dimensions import labelled
from pymc_pgas.structure.laws import MOST_ORDER
from pymc_pgas.structure.simulation.batched import Arrays, Inputs
from pymc_pgas.structure.simulation.day import Day


def forecast(
    idata: Any,
    model: pm.Model | None = None,
    horizon: int = 1,
    *,
    data: Mapping[str, Any] | None = None,
    covariance: bool = False,
    random_seed: RandomSeed = None,
) -> xr.Dataset:
    """Draw the paths and the observations for the days after the data.

    Each posterior draw is continued once, so the result carries the uncertainty of the parameters
    and of the last state. With leverage, the last return moves the first future state.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``. The path may have been left out with ``var_names``.
    model : pm.Model, optional
        The model that was fitted. The default is that of the enclosing ``with`` block.
    horizon : int, default 1
        The number of days to forecast.
    data : dict, optional
        The next `horizon` values of each ``pm.Data`` that changes with time, by name, such as
        ``{"regressors": future}``. Of labelled values, the rows after the fit's last are taken.
        That includes those in a path's parameters.
        Data that are the observations' own lags need none, and such columns may be left as NaN.
    covariance : bool, default False
        Whether to add ``covariance``: that of several series' returns on each day, given each draw.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        Each path and observed variable under its own name, with the dimensions
        ``(chain, draw, horizon, ...)``. The horizon counts from 1, and the coordinate ``origin``
        is the data's last date. A trend is there too: under the name of its ``Deterministic``, or
        else as ``z_cumsum`` if it is a cumulative sum of ``z``.

    See Also
    --------
    value_at_risk, expected_shortfall, plot_forecast

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> model = pgas.sv_model(pgas.datasets.sp500()[-250:])
    >>> idata = pm.sample(200, tune=200, chains=1, model=model, progressbar=False)
    >>> dict(pgas.forecast(idata, model, horizon=10)["y"].sizes)
    {'chain': 1, 'draw': 200, 'horizon': 10}
    """
    idata, model = centred_fit(idata, check_model(model))
    draws = posterior(idata)
    horizon, rng = check_count("horizon", horizon), np.random.default_rng(random_seed)
    day = Day(model, set(map(str, draws)), rng)
    future = FutureData(day, data or {}, horizon)
    names = [day.parameter_names, *(each.parameter_names for each in day.dynamics.values())]
    parameters = {name: pooled(draws[name]) for each in names for name in each}
    recent = {name: _recent(idata, day, name) for name in day.paths}
    gaussian = GaussianFuture(day, draws) if len(day.tracks) > len(recent) else None

    count = draws.sizes["chain"] * draws.sizes["draw"]
    step = max(1, BLOCK // (day.width * (len(INNOVATIONS) if day.leads() or day.dynamics else 1)))
    blocks = []
    for start in range(0, count, step):
        rows = slice(start, start + step)
        chosen = _rows(parameters, rows)
        states = {name: _rows(path, rows) for name, path in recent.items()}
        continue_paths(day, chosen, states, future, rng)
        if gaussian:
            states |= gaussian.continued(rows, states, horizon + 1, rng)
        blocks.append(_simulate(day, chosen, states, future, covariance))
    result = _label(day, draws, {name: [block[name] for block in blocks] for name in blocks[0]})
    # xarray would turn a zoned date into UTC, which can be another day.
    dates = future.days.rows if future.days.utc is None else future.days.labels
    if dates is not None and len(dates):
        result.coords["origin"] = xr.DataArray(dates, dims="time")[-1].variable
    return result


def _rows(arrays: dict[Any, np.ndarray], rows: slice) -> dict[Any, np.ndarray]:
    return {name: values[rows] for name, values in arrays.items()}


def _recent(idata: Any, day: Day, name: str) -> dict[int, np.ndarray]:
    """A path's last states, by the time counted from the very last."""
    if name in day.dynamics and name in (draws := posterior(idata)):
        states = pooled(draws[name][..., -MOST_ORDER:])
        return {-k: states[:, None, ..., -1 - k] for k in range(states.shape[-1])}
    return {0: last_states(idata, name, day.shapes[name][:-1])[:, None]}


def _simulate(
    day: Day, parameters: Arrays, tracks: Continued, future: FutureData, covariance: bool
) -> Arrays:
    """The days of some draws. Each result has the axes (draw, horizon, ...)."""
    drawn = {name: [track[k + 1] for k in range(future.horizon)] for name, track in tracks.items()}
    drawn |= {each.name: [] for each in (*day.views, *day.observed)}
    for ahead in range(future.horizon if day.observed else 0):
        states = {
            (name, offset): tracks[name][
                position(day, name, future.start + ahead + offset, min(tracks[name]))
            ]
            for name, offset in day.offsets
        }
        inputs = Inputs(parameters, states, future.on(ahead, drawn))
        for name, values in (day.view(inputs) | day.draw(inputs)).items():
            drawn[name].append(values)
        if covariance:
            matrices = covariance_matrices(day, vector_of(day, None), inputs, slice(None))
            drawn.setdefault("covariance", []).append(matrices)
    return {name: np.concatenate(days, axis=1) for name, days in drawn.items()}


def _label(day: Day, draws: xr.Dataset, blocks: dict[str, list[np.ndarray]]) -> xr.Dataset:
    model = day.model
    dims = {name: track.other_dims for name, track in day.tracks.items()}
    dims |= {each.name: each.other_dims for each in (*day.views, *day.observed)}
    if "covariance" in blocks:
        [assets] = vector_of(day, None).other_dims
        dims["covariance"] = assets, OTHER + assets
    result = xr.Dataset(coords={dim: draws[dim].to_numpy() for dim in SAMPLE_DIMS})
    for name, parts in blocks.items():
        values = np.concatenate(parts)
        values = values.reshape(draws.sizes["chain"], draws.sizes["draw"], *values.shape[1:])
        result[name] = labelled(model, values, (*SAMPLE_DIMS, "horizon", *dims[name]))
    if "covariance" in result:
        result = with_other_axis(result, vector_of(day, None).other_dims[0])
    result.coords["horizon"] = np.arange(1, result.sizes["horizon"] + 1)
    # Risk measures and plots take the observations by default.
    result.attrs["observed"] = day.observed[0].name if day.observed else ""
    return result
