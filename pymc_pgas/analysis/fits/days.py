"""The distribution of each day's observations, over the draws of a fit."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import BLOCK, Draws, pooled
from pymc_pgas.statespace.batched import Inputs
from pymc_pgas.statespace.day import Daily, Day
from pymc_pgas.structure.dimensions import labelled
from pymc_pgas.structure.errors import UnsupportedModelError

OTHER = "other_"


def declared(model: pm.Model, observed: Daily, values: np.ndarray) -> xr.DataArray:
    """Label values that have time first as the observed variable is labelled."""
    return labelled(model, np.moveaxis(values, 0, observed.axis), observed.dims)


def filled(
    observed: Daily, draws: xr.Dataset, rows: np.ndarray, days: int | slice = slice(None)
) -> np.ndarray:
    """The data of some days, with some draws first, and each draw's own values in the gaps."""
    values, name = observed.values[days], f"{observed.name}_unobserved"
    table, gaps = values[None].repeat(len(rows), axis=0), np.isnan(values)
    if gaps.any():
        if name not in draws:
            raise ValueError(
                f"Some values of {observed.name!r} that are needed are missing. Their draws are "
                f"{name!r}: keep it in pm.sample's var_names, and give the model its data as an "
                "array or a frame."
            )
        missing = np.isnan(np.moveaxis(observed.values, 0, observed.axis))
        places = np.moveaxis(missing.cumsum().reshape(missing.shape), observed.axis, 0) - 1
        table[:, gaps] = pooled(draws[name]).reshape(-1, draws[name][0, 0].size)[
            np.ix_(rows, places[days][gaps])
        ]
    return table


def day_inputs(
    fit: Fit, observed: Daily, most: int | None = None, chosen: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, Iterator[Inputs]]]:
    """Some of the `chosen` days, and blocks of draws of all that their observations depend on."""
    day, everyone = fit.day, np.arange(len(observed.values))
    parameters = fit.pooled(day.parameter_names)
    # Only the next state is not needed, since it is integrated out.
    shifted = any(key[1] for key in day.offsets if key not in day.leads(observed))
    whole = shifted or any(shape[-1] != len(everyone) for shape in day.shapes.values())

    def blocks(draws: Iterable[Draws], days: np.ndarray, places: np.ndarray) -> Iterator[Inputs]:
        step = max(1, BLOCK // (len(days) * day.width))
        for rows, components in draws:
            for part in (slice(start, start + step) for start in range(0, len(rows), step)):
                states = {
                    (name, k): np.moveaxis(
                        components[name][part], 1 + day.components[name].axis, 1
                    ).take(places + k, 1, mode="clip")
                    for name, k in day.offsets
                }
                given = {name: values[rows[part]] for name, values in parameters.items()}
                yield Inputs(given, states, day.series_on(days), days)

    for times, draws in fit.state_draws(list(day.shapes), most, day.width, whole):
        held = everyone[times]
        places = np.arange(len(held)) if chosen is None else np.flatnonzero(np.isin(held, chosen))
        if len(places):
            yield held[places], blocks(draws, held[places], places)


def daily_moments(day: Day, observed: Daily, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The observations' mean and variance given the day's states, as (draw, time, ...)."""
    size = max(each.shape[:2] for each in inputs.states.values())
    step = max(1, BLOCK // (size[0] * day.width))
    if size[1] <= step:
        return _moments(day, observed, inputs)
    parts = [
        _moments(day, observed, inputs.on(slice(k, k + step))) for k in range(0, size[1], step)
    ]
    mean, variance = (np.concatenate(column, axis=1) for column in zip(*parts, strict=True))
    return mean, variance


def with_next_states(day: Day, observed: Daily, inputs: Inputs) -> list[Inputs]:
    """Leverage's mean is linear in the next innovation, so two points integrate it out."""
    # The next regime only says where the next state's innovation is measured from.
    if not (leads := [key for key in day.leads(observed) if key[0] not in day.regimes]):
        return [inputs]
    found = [dict(inputs.states), dict(inputs.states)]
    for name, k in leads:
        past = {(n, j - k): x for (n, j), x in inputs.states.items()}
        days = None if inputs.days is None else inputs.days + k
        for states, noise in zip(found, (-1.0, 1.0), strict=True):
            states[name, k] = day.next_state(name, Inputs(inputs.parameters, past, [], days), noise)
    return [inputs._replace(states=states) for states in found]


def _moments(day: Day, observed: Daily, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    try:
        found = [
            day.moments(each)[observed.name] for each in with_next_states(day, observed, inputs)
        ]
    except NotImplementedError as error:
        raise UnsupportedModelError(
            f"Cannot find the standard deviation of {observed.name!r}: {error}. The path's "
            'own summary, and residuals(..., kind="pit"), do not need it.'
        ) from error
    if len(found) == 1:
        return found[0]
    means, variances = map(np.array, zip(*found, strict=True))
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def vector_of(day: Day, var_name: str | None) -> Daily:
    observed = day.choose(var_name)
    if len(observed.other_dims) != 1:
        raise ValueError(
            f"A covariance needs a row of several series for each day, but {observed.name!r} has "
            f"the dimensions {observed.dims}. For one series, see path_summary(volatility=True)."
        )
    return observed


def with_other_axis(result: xr.Dataset, dim: str) -> xr.Dataset:
    if dim not in result.indexes:
        return result
    return result.assign_coords({OTHER + dim: result.indexes[dim].rename(OTHER + dim)})


def covariance_matrices(day: Day, observed: Daily, inputs: Inputs, assets: Any) -> np.ndarray:
    """As (draw, day, asset, asset)."""
    try:
        spreads = [day.spreads(x)[observed.name] for x in with_next_states(day, observed, inputs)]
    except NotImplementedError as error:
        raise UnsupportedModelError(
            f"Cannot find the covariance of {observed.name!r}: {error}."
        ) from error
    centre, total = np.mean([each.mean for each in spreads], axis=0), 0
    for mean, loadings, own in spreads:
        columns = np.stack([x[..., assets] for x in (mean - centre, *loadings)], axis=-1)
        matrices = columns @ columns.swapaxes(-1, -2)
        if own.ndim == mean.ndim:
            np.einsum("...ii->...i", matrices)[:] += own[..., assets]
        else:
            matrices += own[..., assets, :][..., assets]
        total = total + matrices / len(spreads)
    return np.asarray(total)
