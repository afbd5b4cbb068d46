"""Predictive draws of the days after the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.covariances import OTHER, covariance_matrices, vector_of, with_other_axis
from pymc_pgas.analysis.fits.consistency import matched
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
from pymc_pgas.analysis.future.states import Continued, GaussianFuture
from pymc_pgas.structure.dimensions import labelled
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.day import Arrays, Day, Inputs, States, Transition

# The values that a standard normal innovation is weighed at, when an observation bears on it.
_INNOVATIONS = np.linspace(-12, 12, 481)
_SWEEPS = 6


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
    model = check_model(model)
    draws = posterior(idata := matched(idata, model))
    horizon, rng = check_count("horizon", horizon), np.random.default_rng(random_seed)
    day = Day(model, set(map(str, draws)), rng)
    future = FutureData(day, data or {}, horizon)
    parameters = {name: pooled(draws[name]) for name in day.parameter_names}
    last = {
        name: last_states(idata, name, shape[:-1])[:, None]
        for name, shape in day.timeline.shapes.items()
    }
    gaussian = GaussianFuture(day, draws) if len(day.tracks) > len(last) else None

    count = draws.sizes["chain"] * draws.sizes["draw"]
    step = max(1, BLOCK // (day.width * (len(_INNOVATIONS) if day.leads() else 1)))
    blocks = []
    for start in range(0, count, step):
        rows = slice(start, start + step)
        chosen = _rows(parameters, rows)
        states = _continued(day, chosen, _rows(last, rows), horizon + 2, rng)
        if gaussian:
            states |= gaussian.continued(rows, states, horizon + 1, rng)
        blocks.append(_simulate(day, chosen, states, future, covariance))
    result = _label(day, draws, {name: [block[name] for block in blocks] for name in blocks[0]})
    # xarray would turn a zoned date into UTC, which can be another day.
    dates = future.days.rows if future.days.utc is None else future.days.labels
    if dates is not None and len(dates):
        result.coords["origin"] = xr.DataArray(dates, dims="time")[-1].variable
    return result


def _rows(arrays: Arrays, rows: slice) -> Arrays:
    return {name: values[rows] for name, values in arrays.items()}


def _continued(
    day: Day, parameters: Arrays, last: Arrays, steps: int, rng: np.random.Generator
) -> Continued:
    transitions, first = day.transitions(parameters), next_states(day, parameters, last, rng)
    paths = {name: {0: last[name], 1: first[name]} for name in last}
    for name, path in paths.items():
        for k in range(1, steps):
            path[k + 1] = transitions[name].advance(path[k], rng.standard_normal(path[k].shape))
    return paths


def _simulate(
    day: Day, parameters: Arrays, tracks: Continued, future: FutureData, covariance: bool
) -> Arrays:
    """The days of some draws. Each result has the axes (draw, horizon, ...)."""
    drawn = {name: [track[k + 1] for k in range(future.horizon)] for name, track in tracks.items()}
    drawn |= {each.name: [] for each in (*day.views, *day.observed)}
    for ahead in range(future.horizon if day.observed else 0):
        states = {
            (name, offset): tracks[name][
                _position(day, name, future.start + ahead + offset, min(tracks[name]))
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


def _position(day: Day, name: str, time: int, earliest: int = 0) -> int:
    """A state's time, counted from the path's last."""
    position = time - (day.shapes[name][-1] - 1)
    if position < earliest:
        raise UnsupportedModelError(
            f"The next observation reads states of {name!r} from before its last one, and a "
            "forecast starts from the last state alone."
        )
    return position


def next_states(day: Day, parameters: Arrays, last: Arrays, rng: np.random.Generator) -> Arrays:
    """Draw the state after each path's last, given the last observation if that depends on it."""
    transitions = day.transitions(parameters)
    innovations = {name: rng.standard_normal(state.shape) for name, state in last.items()}
    today = len(day.observed[0].values) - 1 if day.observed else 0
    tied = [name for name, offset in day.offsets if today + offset == day.shapes[name][-1]]
    if tied and len(day.tracks) > len(last):
        raise UnsupportedModelError(
            f"Cannot carry leverage into a forecast of {[n for n in day.tracks if n not in last]}."
        )
    entries = [(name, index) for name in tied for index in np.ndindex(day.shapes[name][:-1])]
    # One entry is drawn exactly in one sweep, as are several that bear on separate observations.
    for name, index in entries * (_SWEEPS if len(entries) > 1 else 1):
        trial = innovations | {name: innovations[name].repeat(len(_INNOVATIONS), axis=1)}
        trial[name].T[index[::-1]] = _INNOVATIONS[:, None]
        log_weights = _last_density(day, parameters, transitions, last, trial) - _INNOVATIONS**2 / 2
        innovations[name].T[index[::-1]] = _from_grid(log_weights, rng)
    return {name: transitions[name].advance(last[name], innovations[name]) for name in last}


def _last_density(
    day: Day, parameters: Arrays, transitions: dict[str, Transition], last: Arrays, trial: Arrays
) -> np.ndarray:
    today = len(day.observed[0].values) - 1
    states: States = {}
    for name, offset in day.offsets:
        ahead = _position(day, name, today + offset)
        states[name, offset] = (
            transitions[name].advance(last[name], trial[name]) if ahead else last[name]
        )
    series = day.series_on(np.array([today]))
    values = {observed.name: observed.values[-1] for observed in day.observed}
    try:
        return day.log_density(Inputs(parameters, states, series), values)
    except NotImplementedError as error:
        raise UnsupportedModelError(
            f"Cannot carry the last observation's leverage into the forecast: {error}."
        ) from error


def _from_grid(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw for each row, from the histogram with these heights around `_INNOVATIONS`."""
    total = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    cell = (total < rng.random((len(total), 1)) * total[:, -1:]).sum(axis=1)
    return _INNOVATIONS[cell] + (_INNOVATIONS[1] - _INNOVATIONS[0]) * (rng.random(len(cell)) - 0.5)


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
