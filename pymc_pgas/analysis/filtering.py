"""The filtered path and the one-step predictive likelihood."""

import warnings
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.filters.daily import SINGLE_PARTICLES, Cloud, Predictor, Step
from pymc_pgas.analysis.filters.predictors import predictor_for
from pymc_pgas.analysis.fits.results import RandomSeed, check_count, check_model
from pymc_pgas.inference.coupling import followed
from pymc_pgas.inference.gaussian.kalman import Belief
from pymc_pgas.structure.centring.twin import centred
from pymc_pgas.structure.dimensions import coordinates

# Enough to keep the error of the log-likelihood of some thousands of days well under 0.5.
_PARTICLES, _COSTLY_PARTICLES = 50_000, 10_000
_STATE = ("particle_states", "particle_log_weights")
_BELIEF = ("particle_means", "particle_covariances")
_PAST = "particle_past"
_UNKNOWN = 0  # the checksum of no observations


class Filtered(NamedTuple):
    """What the filter knows at the end of a day."""

    time: int
    moments: dict[str, np.ndarray]  # the mean and the sd of each path's state, and the like
    effective_particles: float
    log_likelihood: float  # of all the days so far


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
        Paths that share a likelihood are filtered together, and need more particles. States that
        are Gaussian given the volatilities, such as a trend or drifting coefficients, get a Kalman
        filter for each particle. A factor model of more than six paths is filtered approximately,
        with a grid for each path.
    parameters : dict, InferenceData or DataTree
        Values by the posterior's names, such as ``dict(mu=0.1, phi=0.98, sigma=0.2)``; or a fit,
        whose posterior means are used.
    particles : int, optional
        By default 2,048 for paths that are filtered singly, which take a lattice for their noise;
        10,000 with Kalman filters or other laws than an AR(1); and else 50,000. With `start`, as
        many as it has.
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
        ``effective_particles``, where a value near 1 marks a day that needed more particles.
        A cumulative sum of ``z`` is ``z_cumsum``, unless a ``Deterministic`` names it. The names
        that begin with ``particle_`` are there for `start`.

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
    if start is not None and not (isinstance(start, xr.Dataset) and _STATE[0] in start):
        raise TypeError("`start` must be the whole of an earlier result of particle_filter.")
    # A result with no Kalman filters goes on without them.
    kalman = start is None or _BELIEF[0] in start
    found = followed(centred(model), kalman)
    plain = not found.block and all(series.is_linear for series in found.series)
    usual = SINGLE_PARTICLES if found.singly else _PARTICLES if plain else _COSTLY_PARTICLES
    usual = usual if start is None else int(start.attrs.get("particles", start.sizes["particle"]))
    count = check_count("particles", usual if particles is None else particles, least=2)
    if start is not None and count != usual:
        raise ValueError(f"`start` has {usual} particles, so `particles` cannot be {count}.")
    predictor = predictor_for(model, parameters, count, rng, kalman)
    time = predictor.timeline.dim
    labels = coordinates(predictor.model, [time]).get(time, pd.RangeIndex(predictor.length))
    _check_dates(predictor, labels)
    # A day whose term waits for the next state is filtered again when that state arrives.
    unfinished = int(predictor.late)
    done, cloud = (-1, None) if start is None else _resume(predictor, start, labels)
    first = 0 if cloud is None else done + 1 - unfinished

    clouds = [cloud]
    days = list(_filtered_days(_keeping(predictor.steps(first, cloud), clouds), predictor))
    if start is not None and done == predictor.length - 1:
        return start.copy()
    totals = [day.log_likelihood for day in days if day.time >= done]
    days = [day for day in days if day.time > done]
    result = _label(predictor, days, np.diff(totals), labels)
    if start is not None:
        result = xr.concat([start[list(result)], result], time, data_vars="all", join="exact")
    states, log_weights, belief, _, past = clouds[-1 - unfinished]  # type: ignore[misc]
    if belief and predictor.gaussian:
        kept = belief.only(predictor.gaussian.live(predictor.length - 1))
        for name, values in zip(_BELIEF, kept[1:], strict=True):
            dims = (*("entry", "other_entry")[: values.ndim - 1], "particle")
            result[name] = dims, np.broadcast_to(values, (*values.shape[:-1], count))
    for name, values in zip(_STATE, (states, log_weights[predictor.groups]), strict=True):
        result[name] = ("path", "particle"), values
    if past is not None and len(past) > 1:
        result[_PAST] = ("lag", "path", "particle"), past
    result.attrs["last_day"] = _fingerprint(predictor, predictor.length - 1)
    result.attrs["particles"] = count
    return result


def _check_dates(predictor: Predictor, labels: pd.Index) -> None:
    for name, timing in predictor.timeline.timings.items():
        first = max(-timing.lag, 0)
        for own in coordinates(predictor.model, [timing.dim]).values():
            if own[first] != (counted := labels[first + timing.lag]) and own[first] in labels:
                warnings.warn(
                    f"The filter labels its results by the path's times, so the {name!r} of "
                    f"{own[first]} counts on {counted}. Give each state the date of its "
                    "observation.",
                    stacklevel=3,
                )


def _filtered_days(steps: Iterable[Step], predictor: Predictor) -> Iterator[Filtered]:
    """Each day's summary, beginning with the day before the first step."""
    weighed = np.inf
    for step in steps:
        yield _summarise(step.time - 1, step.before, predictor, weighed)
        # Resampling is about to hide how unequal this day has made the weights.
        weighed = (
            step.after.effective_size() if predictor.late and not predictor.only_late else np.inf
        )
        if step.time == predictor.length - 1:
            yield _summarise(step.time, step.after, predictor, weighed)


def _summarise(time: int, cloud: Cloud, predictor: Predictor, weighed: float) -> Filtered:
    weights, log_likelihood = cloud.normalised()
    by_path = predictor.by_path(
        _moments(weights[predictor.groups], predictor.declared(cloud.states)).T
    )
    if time >= 0 and cloud.belief and predictor.gaussian:
        variances = np.einsum("iip->ip", cloud.belief.covariance)
        found = _moments(weights[:1], cloud.belief.mean, variances)
        by_path |= predictor.gaussian.by_track(time, cloud.belief.entries, found)
        for name, draws in predictor.views(time, cloud).items():
            found = _moments(np.tile(weights[:1], 2) / 2, draws.reshape(len(draws), -1).T)
            by_path[name] = found.reshape(2, *draws.shape[1:])
    return Filtered(time, by_path, min(weighed, cloud.effective_size(weights)), log_likelihood)


def _moments(weights: np.ndarray, means: np.ndarray, variances: Any = None) -> np.ndarray:
    """The mean and the sd of each row's mixture."""
    mean = np.einsum("ij,ij->i", weights, means)
    centred = means - mean[:, None]
    variance = np.einsum("ij,ij,ij->i", weights, centred, centred)
    within = 0 if variances is None else np.einsum("ij,ij->i", weights, variances)
    return np.array([mean, np.sqrt(variance + within)])


def _keeping(steps: Iterable[Step], clouds: list) -> Iterator[Step]:
    """Pass the steps on, and keep the clouds that the last two left."""
    for step in steps:
        clouds[:] = clouds[-1], step.after
        yield step


def _fingerprint(predictor: Predictor, time: int) -> int:
    """A checksum of the last observations up to a time."""
    back = predictor.length - time
    rows = [t.values[-back:][:1] for t in predictor.timeline.timings.values()] or [np.zeros(0)]
    return zlib.crc32(np.nan_to_num(np.concatenate(rows, axis=None)).astype("<f8").tobytes())


def _resume(predictor: Predictor, start: xr.Dataset, labels: pd.Index) -> tuple[int, Cloud]:
    """Where the earlier result's last day lies in this model, and its particles."""
    last = start[predictor.timeline.dim].to_index()[-1]
    found = np.flatnonzero(labels == last)
    advice = "The model must hold the new days after the old ones, or after the last two of them."
    if not len(found) or found[0] < 1:
        raise ValueError(
            f"`start` ends at {last}, and the model lacks that day or the one before. {advice}"
        )
    if start.attrs.get("last_day") not in (_UNKNOWN, _fingerprint(predictor, found[0])):
        raise ValueError(
            f"The model's data at {last} are not those that `start` ended with. {advice}"
        )
    if start.sizes["path"] != len(predictor.series):
        raise ValueError(f"`start` has {start.sizes['path']} paths, and the model does not.")
    states, log_weights = (start[name].to_numpy() for name in _STATE)
    first_rows = np.unique(predictor.groups, return_index=True)[1]
    belief = None
    if predictor.gaussian:
        entries = predictor.gaussian.live(found[0])
        if start.sizes.get("entry") != len(entries):
            raise ValueError("`start` has other Gaussian states than the model has.")
        belief = Belief(entries, *(start[name].to_numpy() for name in _BELIEF))
    past = start[_PAST].to_numpy() if _PAST in start else None
    return int(found[0]), Cloud(states, log_weights[first_rows], belief, past=past)


def _label(
    predictor: Predictor, days: list[Filtered], terms: np.ndarray, labels: pd.Index
) -> xr.Dataset:
    model, time = predictor.model, predictor.timeline.dim
    result = xr.Dataset(coords={time: labels[days[0].time :]})
    for k, suffix in enumerate(("", "_sd")):
        for name in days[0].moments:
            track = predictor.timeline.tracks.get(name)
            others = (track or next(v for v in predictor.day.views if v.name == name)).other_dims
            result.coords.update(coordinates(model, others))
            values = np.stack([day.moments[name][k] for day in days], axis=-1)
            result[name + suffix] = (*others, time), values
    result["log_likelihood"] = time, terms
    result["effective_particles"] = time, [day.effective_particles for day in days]
    return result
