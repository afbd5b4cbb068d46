"""What the whole posterior says of each day: the path, the volatility and the residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.bands import band
from pymc_pgas.analysis.fits.consistency import matched
from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.analysis.fits.results import (
    RandomSeed,
    check_count,
    check_model,
    check_probability,
    evenly_spaced,
    pooled,
    posterior,
)
from pymc_pgas.analysis.forecasting import BLOCK
from pymc_pgas.inference.coupling import gaussian_states
from pymc_pgas.inference.plan import plan_for
from pymc_pgas.inference.smoother import Smoother
from pymc_pgas.structure.dimensions import labelled
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.paths import model_paths
from pymc_pgas.structure.simulation.day import Arrays, Daily, Day, Inputs
from pymc_pgas.structure.timeline import timeline_for

# By default up to this many draws are used, and fewer if that many states must be drawn again.
DEFAULT_DRAWS, DEFAULT_STATES = 1000, 10**8


def path_summary(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    volatility: bool = False,
    prob: float = 0.95,
    draws: int | None = None,
    random_seed: RandomSeed = None,
) -> xr.Dataset:
    """Compute the posterior mean and a pointwise band of a path, or of the volatility.

    If the path was left out of the result with ``var_names``, it is drawn again given each draw of
    the parameters. Memory does not grow with the number of draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``.
    model : pm.Model, optional
        The model that was fitted. Without it the path must be in the result, and the volatility is
        taken to be ``exp(x / 2)``.
    var_name : str, optional
        The path; or, for the volatility under a model, the observed variable. The default is the
        model's first, or ``"x"``. A cumulative sum of ``z``, such as a trend, is ``"z_cumsum"``.
    volatility : bool, default False
        Whether to summarise the standard deviation of the observations given the day's state,
        as the model declares it. For Student-t errors this is their scale.
    prob : float, default 0.95
        The probability in the band, which has equal tails.
    draws : int, optional
        The most posterior draws to use, evenly spaced. By default 1,000; or, down to 100, fewer for
        a path of over 100,000 states that must be drawn again.
    random_seed : int or numpy.random.Generator, optional
        Used only if the path is drawn again.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``lower`` and ``upper``, with the variable's own dimensions and dates.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> model = pgas.sv_model(pgas.datasets.sp500()[-250:])
    >>> idata = pm.sample(200, tune=200, chains=1, model=model, progressbar=False)
    >>> pgas.path_summary(idata, model, volatility=True).to_dataframe().shape
    (250, 3)
    """
    prob = check_probability("prob", prob)
    most = None if draws is None else check_count("draws", draws)
    model = pm.Model.get_context(error_if_none=False) if model is None else check_model(model)
    fit = posterior(idata if model is None else matched(idata, model))
    rng = np.random.default_rng(random_seed)
    if model is not None and volatility:
        day = Day(model, set(map(str, fit)), rng)
        observed = day.choose(var_name)
        variances = (variance for _, variance in daily_moments(day, observed, fit, most, rng))
        summary = band(map(np.sqrt, variances), prob, positive=True)
        return xr.Dataset({k: declared(model, observed, v) for k, v in summary._asdict().items()})

    name = var_name or ("x" if model is None else model_paths(model)[0].name)
    blocks = (paths[name] for _, paths in _path_draws(fit, model, [name], most, rng))
    summary = band((np.exp(x / 2) if volatility else x for x in blocks), prob, positive=volatility)
    if name in fit:
        layout = fit[name].isel(chain=0, draw=0, drop=True)
    else:
        layout = labelled(model, summary.mean, timeline_for(model).tracks[name].dims)
    return xr.Dataset({key: layout.copy(data=value) for key, value in summary._asdict().items()})


def declared(model: pm.Model, observed: Daily, values: np.ndarray) -> xr.DataArray:
    """Label values that have time first as the observed variable is labelled."""
    return labelled(model, np.moveaxis(values, 0, observed.axis), observed.dims)


def daily_moments(
    day: Day, observed: Daily, fit: xr.Dataset, most: int | None, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks (draw, time, ...) of the observations' mean and variance given the day's states."""
    length = len(observed.values)
    for rows, paths in _path_draws(fit, day.model, list(day.shapes), most, rng, day.width):
        parameters = {name: pooled(fit[name])[rows] for name in day.parameter_names}
        paths = {name: np.moveaxis(x, 1 + day.tracks[name].axis, -1) for name, x in paths.items()}
        step = max(1, BLOCK // (len(rows) * day.width))
        spans = [np.arange(start, min(start + step, length)) for start in range(0, length, step)]
        parts = [_moments(day, observed, parameters, paths, days) for days in spans]
        mean, variance = (np.concatenate(column, axis=1) for column in zip(*parts, strict=True))
        yield mean, variance


def _moments(
    day: Day, observed: Daily, parameters: Arrays, paths: Arrays, days: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    states = {
        (name, offset): np.moveaxis(paths[name].take(days + offset, axis=-1, mode="clip"), -1, 1)
        for name, offset in day.offsets
    }
    transitions, series, found = day.transitions(parameters), day.series_on(days), []
    # Leverage's mean is linear in the next innovation, so two points integrate that out exactly.
    for innovation in (-1.0, 1.0) if day.leads(observed) else (0.0,):
        for name, offset in day.leads(observed):
            states[name, offset] = transitions[name].advance(states[name, offset - 1], innovation)
        try:
            found.append(day.moments(Inputs(parameters, states, series))[observed.name])
        except NotImplementedError as error:
            raise UnsupportedModelError(
                f"Cannot find the standard deviation of {observed.name!r}: {error}. The path's "
                'own summary, and residuals(..., kind="pit"), do not need it.'
            ) from error
    if len(found) == 1:
        return found[0]
    means, variances = map(np.array, zip(*found, strict=True))
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def _path_draws(
    fit: xr.Dataset,
    model: pm.Model | None,
    names: list[str],
    most: int | None,
    rng: np.random.Generator,
    width: int = 1,
) -> Iterator[tuple[np.ndarray, Arrays]]:
    """Blocks of draws: their positions among the pooled draws, and the paths."""
    count = fit.sizes["chain"] * fit.sizes["draw"]
    absent = [name for name in names if name not in fit]
    tracks = timeline_for(model).tracks if absent and model else {}
    if unknown := [name for name in absent if name not in tracks]:
        raise KeyError(
            f"The result has no path {unknown[0]!r}. Name the path with `var_name`; or, if it "
            "was left out of the result, pass the model."
        )
    needed = [v.name for name in names for v in (tracks[name].parents if name in absent else [])]
    if model and not set(needed) <= set(fit):
        affordable = max(DEFAULT_STATES // plan_for(model).reading.size, 100)
        rows = evenly_spaced(count, most or min(DEFAULT_DRAWS, affordable))
        yield from _drawn_again(fit, model, names, rows, width, rng)
        return
    rows = evenly_spaced(count, most or DEFAULT_DRAWS)
    kept = fit[list(dict.fromkeys(needed + [name for name in names if name in fit]))]
    step = max(1, BLOCK // (width * max(max(each.shape[2:], default=1) for each in kept.values())))
    for start in range(0, len(rows), step):
        chains, draws = np.divmod(rows[start : start + step], fit.sizes["draw"])
        chosen = kept.isel(chain=xr.Variable("row", chains), draw=xr.Variable("row", draws))
        found = {str(name): values.to_numpy() for name, values in chosen.items()}
        found |= {name: tracks[name].computed(found) for name in absent}
        yield rows[start : start + step], {name: found[name] for name in names}


def _drawn_again(
    fit: xr.Dataset,
    model: pm.Model,
    names: list[str],
    rows: np.ndarray,
    width: int,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, Arrays]]:
    plan, tracks = plan_for(model), timeline_for(model).tracks
    states = gaussian_states(model, plan)
    for name in (set(names) & set(plan.refusals)).difference(states.names if states else fit):
        raise plan.refusals[name]
    points, smoother = Points(model, plan, set(map(str, fit)), states), Smoother(plan, states, rng)
    parameters = {v.name: pooled(fit[v.name]) for v in points.given + points.views}
    step = max(1, BLOCK // (width * plan.spaces[0].series.length))
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        paths = {name: np.empty((len(block), *tracks[name].places.shape)) for name in names}
        for index, row in enumerate(block):
            values = points.flat({name: draws[row] for name, draws in parameters.items()})
            smoother.draw(values)
            for name, path in paths.items():
                path[index] = tracks[name].read(values)
        yield block, {name: np.moveaxis(x, -1, 1 + tracks[name].axis) for name, x in paths.items()}
