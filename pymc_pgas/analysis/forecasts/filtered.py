"""Lets a forecast start from a filter's result, as it does from a fit."""

import json
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.filtering import filter_for, last_step
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import SAMPLE_DIMS, RandomSeed, check_model
from pymc_pgas.filtering.factor_filter import Grids
from pymc_pgas.filtering.filter import Filter
from pymc_pgas.filtering.kalman import Belief, noise
from pymc_pgas.filtering.particles import Particles, systematic_picks
from pymc_pgas.statespace.batched import Arrays

_DRAWS = 10_000


def is_filter(result: Any) -> bool:
    return isinstance(result, xr.Dataset) and "last_day" in result.attrs


class FilteredFit(Fit):
    """Draws of the last few states given all the data, each with the filter's parameters."""

    def __init__(self, result: xr.Dataset, model: pm.Model | None, random_seed: RandomSeed) -> None:
        if "parameters" not in result.attrs or "particle_state" not in result:
            raise ValueError(
                "This result of particle_filter lacks its parameters or its particles. Filter the "
                "model again, and pass the whole result."
            )
        self.declared, self.rng = check_model(model), np.random.default_rng(random_seed)
        used = {n: np.array(x)[None] for n, x in json.loads(result.attrs["parameters"]).items()}
        point = _as_draws(used, 1) if used else {}
        filter = filter_for(self.declared, point, self.rng, result.sizes["particle"])
        self.model, self.count, self._statistics = filter.space.model, _DRAWS, {}
        values = filter.space.parameters | _last_states(filter, *last_step(filter, result))
        self.posterior = self.draws = _as_draws(values, _DRAWS)


def _as_draws(values: Arrays, count: int) -> xr.Dataset:
    draws = xr.Dataset(coords={"chain": [0], "draw": np.arange(count)})
    for name, x in values.items():
        dims = (*SAMPLE_DIMS, *(f"{name}_dim_{axis}" for axis in range(x.ndim - 1)))
        draws[name] = dims, np.broadcast_to(x, (1, count, *x.shape[1:]))
    return draws


def _last_states(filter: Filter, time: int, clouds: list) -> Arrays:
    """Each component on as many of its last days as the filter holds, with the draws first."""
    space, rng, found = filter.space, filter.rng, {}
    parts = [_particles(cloud, rng) for cloud in clouds]
    # Under leverage the newest state lies past the data, and the forecast draws it afresh.
    first = time - (space.length - 1)
    depth = min(len(part.states) - first for part in parts)
    states = np.empty((min(depth, space.length), len(space.series), _DRAWS))
    for rows, part in zip(filter.rows, parts, strict=True):
        states[:, rows] = part.states[first : first + len(states)]
    for name in space.rows:
        days = [space.by_draw(name, space.length - 1, each, _DRAWS)[:, 0] for each in states]
        found[name] = np.stack(days[::-1], axis=-1)
    return found | (_gaussian_states(filter, parts[0].belief) if parts[0].belief else {})


def _particles(cloud: Any, rng: np.random.Generator) -> Particles:
    """With equal weights, and in no order."""
    if isinstance(cloud, Grids):
        picks, states = rng.integers(cloud.chances.shape[1], size=_DRAWS), []
        for nodes, chances in zip(cloud.nodes, cloud.chances, strict=True):
            below = chances.cumsum(axis=1)[picks]
            states.append(nodes[(below < rng.random((_DRAWS, 1)) * below[:, -1:]).sum(axis=1)])
        return Particles(np.array(states)[None])
    return cloud.particles.take(rng.permutation(systematic_picks(cloud.weights, rng, _DRAWS)))


def _gaussian_states(filter: Filter, belief: Belief) -> Arrays:
    normals, found = filter.rng.standard_normal((len(belief.entries), _DRAWS)), {}
    values = belief.mean + noise(belief.covariance, normals)
    for name, component in filter.space.timeline.components.items():
        places = component.places
        held = np.isin(places, belief.entries).reshape(-1, places.shape[-1]).all(axis=0)
        if days := int(np.flip(held).cumprod().sum()):
            last = values[np.searchsorted(belief.entries, places[..., -days:])]
            found[name] = np.moveaxis(last, (-1, -2), (0, 1 + component.axis))
    return found
