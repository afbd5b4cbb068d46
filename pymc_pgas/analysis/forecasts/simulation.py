"""Continues each draw of a fit past the end of the data, a day at a time."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_pgas.analysis.fits.days import covariance_matrices, daily_moments, vector_of
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import BLOCK, pooled
from pymc_pgas.analysis.forecasts.data import FutureData
from pymc_pgas.analysis.forecasts.states import GaussianFuture, Recent
from pymc_pgas.statespace.batched import Arrays, Inputs
from pymc_pgas.statespace.day import Day
from pymc_pgas.statespace.model import Others, StateSpace
from pymc_pgas.structure.errors import UnsupportedModelError

#: The values that a standard normal innovation is weighed at, when an observation bears on it.
_INNOVATIONS = np.linspace(-12, 12, 481)
_SWEEPS = 6


class Results(NamedTuple):
    """Arrays to be filled, each (future, horizon, ...)."""

    drawn: Arrays  # paths, trends and observations
    moments: Arrays  # "volatility" and "covariance", if they are wanted

    def part(self, rows: slice) -> "Results":
        return Results(*({name: x[rows] for name, x in each.items()} for each in self))


class Origin:
    """Where a fit's draws stand on the last day of the data."""

    def __init__(self, fit: Fit, future: FutureData) -> None:
        self._model, self.day, self.future = fit.model, fit.day, future
        day, self.parameters = fit.day, fit.parameters
        self.states = _last_states(fit, self.space(np.arange(fit.count)), future.start)
        self.gaussian = GaussianFuture(fit) if len(day.components) > len(day.paths) else None
        #: The draw that stands for each.
        self.sources = _with_a_next_step(self, fit.count) if day.dynamics else np.arange(fit.count)

    def space(self, rows: np.ndarray) -> StateSpace:
        chosen = {name: values[rows] for name, values in self.parameters.items()}
        data = self.future.of_path
        return StateSpace(self._model, lambda: self.day, chosen, draws=len(rows), path_data=data)

    def blocks(self, count: int, on_a_grid: bool) -> list[slice]:
        """Of so many draws, in sizes that keep the working arrays small."""
        widest = max([self.day.width, *(x[0].size for x in self.parameters.values())])
        step = max(1, BLOCK // max(widest, self.day.width * len(_INNOVATIONS) * on_a_grid))
        return [slice(start, start + step) for start in range(0, count, step)]


def simulate(origin: Origin, results: Results, sources: np.ndarray) -> None:
    """Fill the results with futures of the pooled draws `sources`, for a block at a time."""
    for part in origin.blocks(len(sources), bool(origin.day.dynamics)):
        rows, own = origin.sources[sources[part]], results.part(part)
        for ahead, inputs in enumerate(days_ahead(origin, rows, own.drawn)):
            observe(origin, rows, ahead, inputs, own)
    for name in (name for name, values in results.drawn.items() if np.isnan(values.min())):
        raise UnsupportedModelError(
            f"Some forecasts of {name!r} are NaN: a path reaches values at which the model is not "
            "defined, such as a negative variance. Model the logarithm of the variance."
        )


def _with_a_next_step(origin: Origin, count: int) -> np.ndarray:
    """A last state that nothing reads may be impossible, as a negative variance is.

    The model of one more day gives such a draw no weight, so another takes its place.
    """
    rows, valid = np.arange(count), np.zeros(count, bool)
    for part in origin.blocks(count, True):
        space, states = origin.space(rows[part]), origin.states[..., part]
        following = space.transition(space.length, states, np.zeros(states.shape[1:]))[0]
        valid[part] = np.isfinite(following[0]).all(axis=0)
    if valid.any():
        rows[~valid] = origin.day.rng.choice(rows[valid], (~valid).sum())
    return rows


def days_ahead(origin: Origin, rows: np.ndarray, paths: Arrays) -> Iterator[Inputs]:
    """Fill in the `paths` of some draws' futures, and yield each day's inputs but for its data."""
    space, states = origin.space(rows), origin.states[..., rows]
    day, future, gaussian, count = space.day, origin.future, origin.gaussian, len(rows)
    recent, parameters = gaussian.start(rows, space.depth) if gaussian else ({}, {})
    first = future.start + space.lead if day.observed else space.length
    for time in range(space.length, first + future.horizon):
        noise = day.rng.standard_normal(states.shape[1:])
        if time == space.length and (tied := _tied_to_last_day(space)):
            _weigh_by_last_day(origin, rows, tied, noise)
        states, _ = space.transition(time, states, noise)
        moved = {n: [space.by_draw(n, time, x, count) for x in states[:2]] for n in day.paths}
        recent = gaussian.step(recent, parameters, moved) if gaussian else {}
        for name, x in (moved | recent).items() if time < space.length + future.horizon else ():
            paths[name][:, time - space.length] = x[0][:, 0]
        if time >= first and day.observed:
            today = space.observe(time, states, _reader(space, recent, time))
            yield today.inputs(future.start + time - first, [])


def observe(
    origin: Origin,
    rows: np.ndarray,
    ahead: int,
    inputs: Inputs,
    results: Results,
    draw: bool = True,
) -> None:
    """Fill in what follows from a day's states: the observations, if they are to be drawn."""
    day, inputs = origin.day, inputs._replace(series=origin.future.on(ahead, results.drawn, rows))
    for name, drawn in (day.view(inputs) | (day.draw(inputs) if draw else {})).items():
        results.drawn[name][:, ahead] = drawn[:, 0]
    for name, values in results.moments.items():
        values[:, ahead] = _moment(day, name, inputs)[:, 0]


def _moment(day: Day, name: str, inputs: Inputs) -> np.ndarray:
    if any(day.dynamics[path].series for path, _ in day.leads() if path in day.dynamics):
        raise UnsupportedModelError(
            f"Cannot find the future {name} under leverage on a path whose law reads data."
        )
    inputs = inputs._replace(days=np.zeros(1, int))
    if name == "covariance":
        return covariance_matrices(day, vector_of(day, None), inputs, slice(None))
    if not any(day.simultaneous):
        return np.sqrt(daily_moments(day, day.choose(None), inputs)[1])
    try:
        loadings = day.reduced_form(inputs)[day.choose(None).name].loadings
    except NotImplementedError:
        raise UnsupportedModelError(
            "Cannot find the volatility of equations that read the same day's data, unless they "
            "are linear and normal."
        ) from None
    return np.linalg.norm(loadings, axis=0)


def _reader(space: StateSpace, recent: Recent, time: int) -> Others:
    return functools.partial(_recent_state, space, recent, time)


def _recent_state(space: StateSpace, recent: Recent, time: int, name: str, own: int) -> np.ndarray:
    if (lag := time + space.excess(name) - own) < 0:
        raise UnsupportedModelError(f"Cannot carry leverage on {name!r} into a forecast.")
    return recent[name][lag]


def _last_states(fit: Fit, space: StateSpace, start: int) -> np.ndarray:
    """As many as the result has. Without the path, that is only the very last."""
    day, states = fit.day, np.full((space.depth, len(space.series), fit.count), np.nan)
    held = {}
    for name, rows in space.rows.items():
        if name in fit.draws:
            last = pooled(fit.draws[name][..., -space.depth :])
        elif name in day.regimes and not _reads_past(space, name, start):
            last = np.zeros((fit.count, len(rows), 1))
        else:
            last = fit.last_states(name)[..., None]
        held[name] = last.shape[-1]
        states[: held[name], rows] = last.reshape(fit.count, len(rows), -1).T[::-1]
    for each in day.dynamics.values():
        each.check_reads([(name, -k) for name, count in held.items() for k in range(count + 1)])
    for name, offset in day.offsets:
        if name in held and start + offset < day.shapes[name][-1] - held[name]:
            raise UnsupportedModelError(
                f"The next observation reads states of {name!r} from before its last one. Keep the "
                "path in pm.sample's var_names."
            )
    return states


def _reads_past(space: StateSpace, name: str, start: int) -> bool:
    """Whether the future reads any of a path's own days. Of daily indicators it seldom does."""
    day = space.day
    steps = [k < 0 for each in day.dynamics.values() for n, k in each.offsets if n == name]
    data = [start + k < day.shapes[name][-1] for n, k in day.offsets if n == name]
    return any([space.lead, *steps, *data])


def _tied_to_last_day(space: StateSpace) -> set[str]:
    """The paths whose next state the last observation reads, as under leverage."""
    day = space.day
    today = len(day.observed[0].values) - 1 if day.observed else 0
    tied = {name for name, offset in day.offsets if today + offset >= day.shapes[name][-1]}
    # It bears on a path's innovation, whichever regime's level that is added to.
    tied -= {
        k
        for n in tied & set(space.rows)
        for k in space.reading.drivers(n, True)
        if k in day.regimes
    }
    driven = [n for n in tied if n in day.dynamics and tied & set(space.reading.drivers(n))]
    if tied and (driven or space.length - space.lead != today or not tied <= set(space.rows)):
        raise UnsupportedModelError(f"Cannot carry leverage on {sorted(tied)} into a forecast.")
    return tied


def _weigh_by_last_day(origin: Origin, rows: np.ndarray, tied: set[str], noise: np.ndarray) -> None:
    """Under leverage the last observation bears on the first noise, so draw that again.

    The futures of one draw share its grids, unless those depend on the rest of the noise.
    """
    rng, (_, firsts, owners) = origin.day.rng, np.unique(rows, True, True)
    for part in origin.blocks(len(firsts), True):
        own = np.flatnonzero((owners >= part.start) & (owners < part.stop))
        some = rows[firsts[part]]
        grids = _sweep(origin, some, tied, noise[:, firsts[part]])
        if len(noise) > 1:
            other = _sweep(origin, some, tied, rng.standard_normal((len(noise), len(some))))
            if not all(np.allclose(grids[k], other[k], 0, 1e-6) for k in grids):
                break
        for k, grid in grids.items():
            noise[k, own] = _from_grid(grid, owners[own] - part.start, rng)
    else:
        return
    for part in origin.blocks(len(rows), True):
        for _ in range(_SWEEPS if len(grids) > 1 else 1):
            _sweep(origin, rows[part], tied, noise[:, part])


def _sweep(
    origin: Origin, draws: np.ndarray, tied: set[str], noise: np.ndarray
) -> dict[int, np.ndarray]:
    """Draw each tied entry of the noise given the others. Returns its distribution functions."""
    space, states, grids = origin.space(draws), origin.states[..., draws], {}
    recent = origin.gaussian.start(draws, space.depth)[0] if origin.gaussian else {}
    time, others = space.length, _reader(space, recent, space.length - 1)
    following = space.transition(time, states, noise)[0]
    trial = following.repeat(len(_INNOVATIONS), axis=-1)
    laws = [law for law in space.laws if space.series[law.rows[0]].name in tied]
    entries = [(law.rows, law.next_state(time, following), row) for law in laws for row in law.rows]
    for rows, next_state, row in entries:
        grid = np.tile(noise[rows].T, (len(_INNOVATIONS), 1, 1))
        grid[..., rows.index(row)] = _INNOVATIONS[:, None]
        trial[0, rows] = next_state.drawn(grid).T.reshape(len(rows), -1)
        try:
            logs = space.observe(time, trial, others).log_density()
        except NotImplementedError as error:
            raise UnsupportedModelError(
                f"Cannot carry the last observation's leverage into the forecast: {error}."
            ) from error
        logs = logs.reshape(len(draws), -1) - _INNOVATIONS**2 / 2
        below = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
        grids[row] = below / below[:, -1:]
        noise[row] = _from_grid(grids[row], np.arange(len(draws)), space.day.rng)
        trial[0, rows] = next_state.drawn(noise[rows].T).T.repeat(len(_INNOVATIONS), axis=-1)
    return grids


def _from_grid(below: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw for each of `rows`, from the histograms around `_INNOVATIONS` with these sums."""
    # Raised by one a row, the sums rise throughout, and one search serves them all.
    rising = (np.nan_to_num(below, nan=1.0) + np.arange(len(below))[:, None]).ravel()
    cell = np.searchsorted(rising, rows + rng.random(len(rows))) % len(_INNOVATIONS)
    return _INNOVATIONS[cell] + (_INNOVATIONS[1] - _INNOVATIONS[0]) * (rng.random(len(cell)) - 0.5)
