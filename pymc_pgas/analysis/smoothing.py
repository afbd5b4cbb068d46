"""What the whole posterior says of each day: the path, the volatility and the residuals."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.bands import Band, band
from pymc_pgas.analysis.fits.centred import centred_fit
from pymc_pgas.analysis.fits.consistency import matched
from pymc_pgas.analysis.fits.results import (
    RandomSeed,
    check_count,
    check_model,
    check_probability,
    pooled,
    posterior,
)
from pymc_pgas.analysis.fits.states import BLOCK, Draws, state_draws
from pymc_pgas.structure.dimensions import labelled
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.batched import Inputs
from pymc_pgas.structure.simulation.day import Daily, Day
from pymc_pgas.structure.timeline import timeline_for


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
    the parameters; or, of several paths, the days that the sampler kept are used. Memory does not
    grow with the number of draws.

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
    if model is not None and (volatility or var_name not in posterior(idata)):
        idata, model = centred_fit(idata, model)
    elif model is not None:
        idata = matched(idata, model)
    fit = posterior(idata)
    rng = np.random.default_rng(random_seed)
    if model is not None and volatility:
        day = Day(model, set(map(str, fit)), rng)
        observed = day.choose(var_name)
        parts = np.empty((3, *observed.values.shape))
        for days, blocks in day_inputs(day, observed, idata, most, rng):
            variances = (daily_moments(day, observed, inputs)[1] for inputs in blocks)
            parts[:, days] = band(map(np.sqrt, variances), prob, positive=True)
        return xr.Dataset(
            {k: declared(model, observed, v) for k, v in zip(Band._fields, parts, strict=True)}
        )

    name, pieces = var_name or ("x" if model is None else timeline_for(model).paths[0]), []
    for times, draws_of in state_draws(idata, model, [name], most, rng):
        values = (np.exp(paths[name] / 2) if volatility else paths[name] for _, paths in draws_of)
        pieces.append((times, np.array(band(values, prob, positive=volatility))))
    parts = np.concatenate([piece for _, piece in pieces], axis=-1)
    for times, piece in pieces:
        parts[..., times] = piece
    summary = Band(*parts)
    if name in fit:
        layout = fit[name].isel(chain=0, draw=0, drop=True)
    else:
        layout = labelled(model, summary.mean, timeline_for(model).tracks[name].dims)
    return xr.Dataset({key: layout.copy(data=value) for key, value in summary._asdict().items()})


def declared(model: pm.Model, observed: Daily, values: np.ndarray) -> xr.DataArray:
    """Label values that have time first as the observed variable is labelled."""
    return labelled(model, np.moveaxis(values, 0, observed.axis), observed.dims)


def day_inputs(
    day: Day,
    observed: Daily,
    idata: Any,
    most: int | None,
    rng: np.random.Generator,
    chosen: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, Iterator[Inputs]]]:
    """Some of the `chosen` days, and blocks of draws of all that their observations depend on."""
    fit, everyone = posterior(idata), np.arange(len(observed.values))
    parameters = {name: pooled(fit[name]) for name in day.parameter_names}
    # Only the next state is not needed, since it is integrated out.
    shifted = any(key[1] for key in day.offsets if key not in day.leads(observed))
    whole = shifted or any(shape[-1] != len(everyone) for shape in day.shapes.values())

    def blocks(draws: Iterable[Draws], days: np.ndarray, places: np.ndarray) -> Iterator[Inputs]:
        step = max(1, BLOCK // (len(days) * day.width))
        for rows, tracks in draws:
            for part in (slice(start, start + step) for start in range(0, len(rows), step)):
                states = {
                    (name, k): np.moveaxis(tracks[name][part], 1 + day.tracks[name].axis, 1).take(
                        places + k, 1, mode="clip"
                    )
                    for name, k in day.offsets
                }
                given = {name: values[rows[part]] for name, values in parameters.items()}
                yield Inputs(given, states, day.series_on(days), days)

    for times, draws in state_draws(
        idata, day.model, list(day.shapes), most, rng, day.width, whole
    ):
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
    if not (leads := day.leads(observed)):
        return [inputs]
    states, laws = inputs.states, {}
    for name, k in leads:
        past = {(n, j - k): x for (n, j), x in states.items()}
        days = None if inputs.days is None else inputs.days + k
        laws[name, k] = day.next_state(name, Inputs(inputs.parameters, past, [], days))
    following = ({key: law(np.array(w)) for key, law in laws.items()} for w in (-1.0, 1.0))
    return [inputs._replace(states=states | each) for each in following]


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
