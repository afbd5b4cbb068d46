"""A day's observations given the earlier days: draws of them, and their tail probabilities."""

import contextlib

import numpy as np

from pymc_pgas.filtering.filter import Filter, Step
from pymc_pgas.filtering.kalman import Belief, noise
from pymc_pgas.filtering.particles import Particles, Weighted, systematic_picks
from pymc_pgas.statespace.batched import Arrays, Inputs
from pymc_pgas.statespace.model import Observation
from pymc_pgas.structure.errors import UnsupportedModelError

#: A tail that must be simulated takes rounds of draws, until enough of them lie beyond the value.
_ROUND, _MOST_ROUNDS, _ENOUGH, _FEWEST = 20_000, 200, 100, 5


def observation(
    filter: Filter, time: int, particles: Particles, normals: np.ndarray | None = None
) -> Observation:
    """With the Gaussian states at some standard normals from their means; by default, drawn."""
    space, belief = filter.space, particles.belief
    if not (belief and len(belief.entries)):
        return space.observe(time, particles.states)
    shape = len(belief.entries), particles.states.shape[-1]
    normals = filter.rng.standard_normal(shape) if normals is None else normals
    values = belief.mean + noise(belief.covariance, np.broadcast_to(normals, shape))

    def others(name: str, own_time: int) -> np.ndarray:
        places = space.timeline.components[name].places.take(own_time, -1, mode="clip")
        rows = np.searchsorted(belief.entries, places).clip(max=shape[0] - 1)
        return np.moveaxis(values[rows], -1, 0)[None]

    return space.observe(time, particles.states, others)


def draws(filter: Filter, time: int, predicted: Weighted, count: int) -> Arrays:
    """Of each observed variable, with the draws first."""
    picks = systematic_picks(predicted.weights, filter.rng, count)
    return observation(filter, time, predicted.particles.take(picks)).draw()


def integral_transforms(filter: Filter, step: Step, predicted: Weighted) -> Arrays:
    """For each observed variable that has this day, the chance of a value below its own.

    That is the particles' mean of the distribution function, so it is right far out in a tail. Ties
    are broken at random. It is NaN on the first days under a flat prior, which predicts nothing.
    """
    day, found = filter.space.day, {}
    live = np.flatnonzero(predicted.weights > 0)
    particles, weights = predicted.particles.take(live), predicted.weights[live]
    for today, names in filter.space.observe(step.time, particles.states).days.items():
        for name in names:
            value = day.choose(name).values[today]
            if _is_improper(filter, step, particles):
                found[name] = np.full(value.shape, np.nan)
                continue
            try:
                below, up_to = _tails(filter, step.time, particles, today, name)
            except NotImplementedError:
                found[name] = _simulated(filter, step.time, predicted, name, value)
                continue
            below, up_to = (np.tensordot(weights, each[0], 1) for each in (below, up_to))
            chance = below + filter.rng.random(value.shape) * (up_to - below)
            found[name] = np.where(np.isnan(value), np.nan, chance.clip(0, 1))
    return found


def _is_improper(filter: Filter, step: Step, particles: Particles) -> bool:
    if filter.gaussian and particles.belief:
        variances = np.einsum("iip->ip", particles.belief.covariance)
        if (
            filter.gaussian.has_flat_prior
            and variances.max(initial=0) > filter.gaussian.vague / 1e3
        ):
            return True
    spaces = [group.space for group in filter.groups]
    early = [space for space in spaces if step.day < space.depth]
    return any(law.is_flat(step.day) for space in early for law in space.laws)


def _points(filter: Filter, time: int, particles: Particles, today: int) -> list[Inputs]:
    """With the Gaussian states at their means, and then one step away in each direction."""
    particles = particles._replace(
        belief=particles.belief and _of_components(filter, particles.belief)
    )
    size = len(particles.belief.entries) if particles.belief else 0
    series = filter.space.day.series_before(today)
    steps = np.eye(size + 1, size, -1)[..., None]
    return [observation(filter, time, particles, z).inputs(today, series) for z in steps]


def _tails(
    filter: Filter, time: int, particles: Particles, today: int, name: str
) -> tuple[np.ndarray, np.ndarray]:
    day = filter.space.day
    value = day.choose(name).values[today]
    with contextlib.suppress(NotImplementedError):
        chance = day.normal_tails(name, _points(filter, time, particles, today), value)
        return chance, chance
    inputs = observation(filter, time, particles).inputs(today, day.series_before(today))
    return day.tails(name, inputs, value)


def _of_components(filter: Filter, belief: Belief) -> Belief | None:
    """Less the factors, which a day's graphs draw for themselves."""
    places = [each.places for each in filter.space.timeline.components.values()]
    entries = belief.entries[np.isin(belief.entries, np.concatenate(places, axis=None))]
    return belief.only(entries) if len(entries) else None


def _simulated(
    filter: Filter, time: int, predicted: Weighted, name: str, value: np.ndarray
) -> np.ndarray:
    """For a distribution whose distribution function is not known."""
    counts = np.zeros((3, *value.shape))
    for _ in range(_MOST_ROUNDS):
        drawn = draws(filter, time, predicted, _ROUND)[name]
        counts += [side(drawn, value).sum(axis=0) for side in (np.less, np.equal, np.greater)]
        below, equal, above = counts
        beyond = np.where(np.isnan(value), np.inf, equal + np.minimum(below, above)).min()
        if beyond >= _ENOUGH:
            break
    if beyond < _FEWEST:
        raise UnsupportedModelError(
            f"The value of {name!r} at position {time - filter.space.lead} lies beyond nearly all "
            f"of {_ROUND * _MOST_ROUNDS:,} draws, and its distribution function is not known, so "
            "neither is its tail probability. Check the value, or make it NaN."
        )
    with np.errstate(invalid="ignore"):
        return np.asarray((below + filter.rng.random(value.shape) * equal) / counts.sum(axis=0))
