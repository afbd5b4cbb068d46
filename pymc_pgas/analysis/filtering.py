"""The filtered path and the one-step predictive likelihood."""

import json
import math
import zlib
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.fits.consistency import daily_checksums
from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.analysis.fits.results import RandomSeed, check_count, check_model
from pymc_pgas.analysis.fits.values import plug_in
from pymc_pgas.analysis.regimes import regime_labels
from pymc_pgas.filtering.coupling import followed, multiplying_gaps
from pymc_pgas.filtering.factor_filter import NODES
from pymc_pgas.filtering.filter import Filter, Step
from pymc_pgas.filtering.particles import CollapseError, mean_and_sd
from pymc_pgas.filtering.predictive import observation
from pymc_pgas.numerics.memory import memory_limit
from pymc_pgas.statespace.batched import Arrays, no_value
from pymc_pgas.structure.centring.reparameterisation import centred
from pymc_pgas.structure.dimensions import coordinates
from pymc_pgas.structure.evaluate import evaluate, expand
from pymc_pgas.structure.observations import value_of

_STATE = "particle_state"
#: After so many days, a filter has forgotten where it began.
_RUN_UP = 250


class Filtered(NamedTuple):
    """What the filter knows at the end of a day."""

    moments: Arrays  # the mean and the sd of each path's state, and the like
    probabilities: Arrays  # of each discrete path's regimes
    log_likelihood: float
    effective_particles: float


def particle_filter(
    model: pm.Model,
    parameters: Any,
    *,
    particles: int | None = None,
    start: xr.Dataset | None = None,
    random_seed: RandomSeed = None,
) -> xr.Dataset:
    """Filter a model's path at given parameters, and score each day from the days before it.

    Parameters
    ----------
    model : pm.Model
        Paths that share a likelihood are filtered together. States that are Gaussian given the
        volatilities, such as a trend or drifting coefficients, get a Kalman filter for each
        particle. In a factor model the particles follow the factors, and each has a grid for every
        path. Regimes alone get Hamilton's filter, which is exact.
    parameters : dict, InferenceData or DataTree
        Values by the posterior's names, such as ``dict(mu=0.1, phi=0.98, sigma=0.2)``; or a fit,
        whose posterior means are used.
    particles : int, optional
        By default 2,048 for paths that are filtered singly; 512 for a factor model; 10,000 with
        Kalman filters or other laws than an AR(1); and else 50,000. With `start`, as many as it
        has.
    start : xarray.Dataset, optional
        An earlier result to go on from. The model then holds the new days after the old ones, of
        which it may drop all but the last two. Only the new days are filtered.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        For each day, those of `start` included: each path's mean given the data so far, under its
        own name, and its standard deviation (``x`` and ``x_sd``); ``log_likelihood``, the log
        density of that day's data given the earlier days, which sums to the log-likelihood; and
        ``effective_particles``, the number of equally weighted particles that would have scored the
        day as precisely. A cumulative sum of ``z`` is ``z_cumsum``, unless a ``Deterministic``
        names it. A discrete path has each regime's ``probability``, by (time, regime); where there
        are several, that of ``s`` is ``s_probability``. ``particle_state`` is there for `start`
        and `forecast`, and ``data_checksum`` for `compare_scores`.

    Raises
    ------
    ValueError
        If a day lies so far in the tail that the filter cannot reach it, even by degrees.

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> returns, parameters = pgas.datasets.sp500()[-250:], dict(mu=0.1, phi=0.98, sigma=0.2)
    >>> old = pgas.particle_filter(pgas.sv_model(returns[:-5]), parameters)
    >>> new = pgas.particle_filter(pgas.sv_model(returns), parameters, start=old)
    >>> old.sizes["time"], new.sizes["time"]
    (245, 250)
    """
    model, rng = check_model(model), np.random.default_rng(random_seed)
    if start is not None:
        if not (isinstance(start, xr.Dataset) and "last_day" in start.attrs):
            raise TypeError("`start` must be the whole of an earlier result of particle_filter.")
        had = start.sizes["particle"] if _STATE in start else None
        if had and particles not in (None, had):
            raise ValueError(f"`start` has {had} particles, so `particles` cannot be {particles}.")
        particles = had or particles
    filter = filter_for(model, parameters, rng, particles)
    space = filter.space
    time = space.timeline.dim
    labels = coordinates(space.model, [time]).get(time, pd.RangeIndex(space.length))
    _check_dates(filter, labels)
    used = _parameters_as_text(filter, model)
    if start is None:
        return _run(filter, labels, -1).assign_attrs(parameters=used)
    if (done := _last_day(filter, start, labels)) == space.length - 1:
        return start.copy()
    new = _resumed(filter, labels, done, start)
    daily = [name for name in new if name != _STATE and name in start]
    result = xr.concat([start[daily], new[daily]], time, data_vars="all", join="exact")
    return result.assign({_STATE: new[_STATE]}).assign_attrs(new.attrs, parameters=used)


def _parameters_as_text(filter: Filter, model: pm.Model) -> str:
    # The deterministics that `plug_in` fixed are now data.
    space, views = filter.space, {view.name for view in model.deterministics}
    values = {v.name: value_of(v) for v in space.model.data_vars if v.name in views}
    values |= {name: x[0] for name, x in space.parameters.items()}
    return json.dumps({name: x.tolist() for name, x in values.items()})


def last_step(filter: Filter, result: xr.Dataset) -> tuple[int, list]:
    """The time and the clouds of a filter that has seen all the data of one of its results."""
    space, time = filter.space, filter.space.timeline.dim
    labels = coordinates(space.model, [time]).get(time, pd.RangeIndex(space.length))
    end = result[time].to_index()[-1] if time in result.dims else None
    if end != labels[-1] or int(result.attrs["last_day"]) != _fingerprint(filter, space.length - 1):
        raise ValueError(
            f"The filter's result ends at {end}, and the model at {labels[-1]} or with other data. "
            "Pass the model that was filtered, or filter this one with `start`."
        )
    found = space.length - 1, _restored(filter, space.length - 1, result[_STATE].to_numpy())
    try:
        steps = list(filter.steps(space.length, found[1]))
    except CollapseError:  # A saved state has no earlier days to revise.
        steps = list(deque(filter.steps(), maxlen=1))
    return (steps[-1].time, steps[-1].clouds) if steps else found


def filter_for(
    model: pm.Model,
    parameters: Any,
    rng: np.random.Generator,
    particles: int | None = None,
    most: float = np.inf,
) -> Filter:
    """`parameters` is a dict or a fit, as the user gave it. `most` caps the usual particles."""
    # What is wrong with the model comes before what is wrong with the values.
    fixed = multiplying_gaps(declared := centred(model))
    found = None if fixed else followed(declared)
    model, values = plug_in(parameters, model)
    if absent := [name for name in fixed if name not in values]:
        raise KeyError(no_value(model, absent))
    model = pm.do(model, {name: values[name] for name in fixed}) if fixed else model
    found = found if found and model is declared else followed(model)
    usual = int(min(found.usual_particles, most))
    count = check_count("particles", usual if particles is None else particles, least=2)
    # Some days of states and noise for each path; or some copies of its grid.
    numbers = len(found.series) * (8 * len(NODES) if found.factors else 64)
    check_memory(8 * numbers * count, f"`particles`={count:,}", f"The default is {usual:,}")
    block = found.factors.block if found.factors else found.block
    points = Points(model, values, block)
    point = points.flat(values)
    return Filter(
        model, found, {n: x[None] for n, x in points.natural().items()}, point, count, rng
    )


def check_memory(size: float, argument: str, advice: str) -> None:
    if size > (limit := memory_limit()):
        raise MemoryError(
            f"{argument} needs {size / 1e9:,.1f} GB, and there are {limit / 1e9:,.1f} GB. {advice}."
        )


def _check_dates(filter: Filter, labels: pd.Index) -> None:
    for name, timing in filter.space.timeline.timings.items():
        first = max(-timing.lag, 0)
        for own in coordinates(filter.space.model, [timing.dim]).values():
            if own[first] != (counted := labels[first + timing.lag]) and own[first] in labels:
                raise ValueError(
                    f"The filter labels its results by the path's dates, so the {name!r} of "
                    f"{own[first]} would count on {counted}. Give each state the date of the "
                    f"observation that reads it: declare the path with dims={timing.dim!r}."
                )


def _run(filter: Filter, labels: pd.Index, done: int, clouds: list | None = None) -> xr.Dataset:
    """The days after the one that is `done`: from the clouds of that time, or from the first."""
    space, days, kept = filter.space, [], clouds
    for step in filter.steps(0 if clouds is None else done + 1, clouds):
        if step.day > done:
            effective = min(outcome.effective for outcome in step.outcomes)
            known = _moments(filter, step), _probabilities(filter, step)
            days.append(Filtered(*known, step.log_likelihood, effective))
        # With leverage, the last day is filtered again once the model has its next state.
        kept = step.clouds if step.time < space.length else kept
    assert kept
    result = _label(filter, days, labels[done + 1 :])
    parts = [
        x for f, cloud in zip(filter.groups, kept, strict=True) for x in f.saved(cloud).values()
    ]
    rows = [np.broadcast_to(x, (*x.shape[:-1], filter.particles)) for x in parts]
    result[_STATE] = (
        ("entry", "particle"),
        np.vstack([x.reshape(-1, filter.particles) for x in rows]),
    )
    result["data_checksum"] = space.timeline.dim, daily_checksums(space.model)[done + 1 :]
    last_day = _fingerprint(filter, space.length - 1)
    return result.assign_attrs(last_day=last_day, observed=", ".join(space.timeline.timings))


def _moments(filter: Filter, step: Step) -> Arrays:
    """Each as (2, ...)."""
    space, first = filter.space, step.clouds[0]
    table = np.empty((2, len(space.series)))
    for group, rows, cloud in zip(filter.groups, filter.rows, step.clouds, strict=True):
        table[:, rows] = group.moments(step.time, cloud)
    shapes = space.timeline.shapes
    found = {n: table[:, rows].reshape(2, *shapes[n][:-1]) for n, rows in space.rows.items()}
    if filter.gaussian:
        entries, means, covariances = first.particles.belief
        table = mean_and_sd(first.weights, means, np.einsum("iip->ip", covariances))
        found |= filter.gaussian.by_component(step.time, entries, table) | _views(filter, step)
    return found


def _probabilities(filter: Filter, step: Step) -> Arrays:
    """Each as (..., regime)."""
    space, found = filter.space, {}
    for rows, cloud in zip(filter.rows, step.clouds, strict=True):
        for k, row in enumerate(rows):
            if count := space.series[row].regimes:
                regimes = cloud.particles.states[space.lead, k].astype(int)
                found[row] = np.bincount(regimes, cloud.weights, count)
    return {
        name: np.reshape(
            [found[row] for row in space.rows[name]], (*space.timeline.shapes[name][:-1], -1)
        )
        for name in space.reading.regimes
    }


def _views(filter: Filter, step: Step) -> Arrays:
    """The deterministics of the Gaussian states, from an antithetic pair of draws a particle."""
    space, (particles, weights, _) = filter.space, step.clouds[0]
    trends = len(space.timeline.components) > len(space.timeline.paths)
    if not (trends and space.model.deterministics and space.has_day and space.day.views):
        return {}
    today = step.day - next(iter(space.timeline.timings.values())).lag
    if any(today + k < 0 for name, k in space.day.offsets if name not in space.rows):
        return _before_the_states(filter, today, exact=not len(particles.belief.entries))
    states = space.starts(step.time, filter.particles)
    for rows, cloud in zip(filter.rows, step.clouds, strict=True):
        # The first group's particles keep their weights, and the others' are drawn to go with them.
        own = cloud.particles.states
        if cloud.particles is not particles:
            own = own[..., filter.rng.choice(filter.particles, filter.particles, p=cloud.weights)]
        states[: len(own), rows] = own
    normals = filter.rng.standard_normal((len(particles.belief.entries), filter.particles))
    particles = particles._replace(states=states)
    pair = [observation(filter, step.time, particles, z).inputs(today) for z in (normals, -normals)]
    one, other = map(space.day.view, pair)
    found = {}
    for name in one:
        draws = np.concatenate([one[name][0], other[name][0]])
        table = mean_and_sd(np.tile(weights, 2) / 2, draws.reshape(len(draws), -1).T)
        found[name] = table.reshape(2, *draws.shape[1:])
    return found


def _before_the_states(filter: Filter, today: int, exact: bool) -> Arrays:
    """A trend with a fixed start has no state on its first day. The parameters set its value."""
    space, found = filter.space, {}
    assert space.held
    known = space.reading.unflatten(space.held.point, space.reading.variables)
    point = {value: known[value.name] for value in space.reading.variables.values()}
    for view in space.day.views:
        [tensor] = expand(space.model.replace_rvs_by_values([space.model[view.name]]))
        values = np.moveaxis(evaluate([tensor], point)[tensor], view.axis, 0)
        value = values[today - len(space.day.observed[0].values)]
        found[view.name] = np.array([value, 0 * value]) * (1 if exact else np.nan)
    return found


def _fingerprint(filter: Filter, day: int) -> int:
    """A checksum of the last observations up to a day, which any kind of netCDF file can hold."""
    back, timings = filter.space.length - day, filter.space.timeline.timings.values()
    rows = [timing.values[-back:][:1] for timing in timings] or [np.zeros(0)]
    values = np.nan_to_num(np.concatenate(rows, axis=None)).astype("<f8")
    return zlib.crc32(values.tobytes()) % 2**31


def _last_day(filter: Filter, start: xr.Dataset, labels: pd.Index) -> int:
    """Where the earlier result's last day lies in this model."""
    last = start[filter.space.timeline.dim].to_index()[-1]
    found = np.flatnonzero(labels == last)
    advice = "The model must hold the new days after the old ones, or after the last two of them."
    if not len(found) or found[0] < 1:
        raise ValueError(
            f"`start` ends at {last}, and the model lacks that day or the one before. {advice}"
        )
    if int(start.attrs["last_day"]) % 2**31 != _fingerprint(filter, found[0]):
        raise ValueError(
            f"The model's data at {last} are not those that `start` ended with. {advice}"
        )
    return int(found[0])


def _resumed(filter: Filter, labels: pd.Index, done: int, start: xr.Dataset) -> xr.Dataset:
    """A saved state has no earlier days to revise, so a crash needs those filtered again."""
    reason = "`start` holds no particles that this version can use"
    if _STATE in start:
        try:
            return _run(filter, labels, done, _restored(filter, done, start[_STATE].to_numpy()))
        except CollapseError:
            reason = "A new day lies far in the tail"
    if done + 1 < min(start.sizes[filter.space.timeline.dim], _RUN_UP):
        raise ValueError(
            f"{reason}, so the earlier days must be filtered again. The model has only {done + 1} "
            f"of them: give it all, or the last {_RUN_UP}."
        )
    return _run(filter, labels, done)


def _restored(filter: Filter, time: int, state: np.ndarray) -> list:
    shapes = [group.shapes(time) for group in filter.groups]
    sizes = [math.prod(shape) for own in shapes for shape in own.values()]
    if sum(sizes) != len(state):
        raise ValueError("`start` has other paths or Gaussian states than the model has.")
    parts = iter(np.split(state, np.cumsum(sizes)))
    return [
        group.restored(time, {k: next(parts).reshape(*n, filter.particles) for k, n in own.items()})
        for group, own in zip(filter.groups, shapes, strict=True)
    ]


def _label(filter: Filter, days: list[Filtered], labels: pd.Index) -> xr.Dataset:
    space, time = filter.space, filter.space.timeline.dim
    result = xr.Dataset(coords={time: labels})
    for k, suffix in enumerate(("", "_sd")):
        for name in days[0].moments:
            component = space.timeline.components.get(name)
            others = (component or next(v for v in space.day.views if v.name == name)).other_dims
            result.coords.update(coordinates(space.model, others))
            values = np.stack([day.moments[name][k] for day in days], axis=-1)
            result[name + suffix] = (*others, time), values
    for name, count in space.reading.regimes.items():
        prefix = f"{name}_" * (len(space.reading.regimes) > 1)
        values = np.stack([day.probabilities[name] for day in days], axis=-2)
        result[prefix + "probability"] = (*result[name].dims, prefix + "regime"), values
        result.coords[prefix + "regime"] = regime_labels(space.model, count)
    result["log_likelihood"] = time, [day.log_likelihood for day in days]
    result["effective_particles"] = time, [day.effective_particles for day in days]
    return result
