"""Continues a model's paths past the end of the data."""

import numpy as np

from pymc_pgas.analysis.future.data import FutureData
from pymc_pgas.analysis.future.states import Continued
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.batched import Arrays, Inputs, States
from pymc_pgas.structure.simulation.day import Day
from pymc_pgas.structure.simulation.dynamics import NextState

#: The values that a standard normal innovation is weighed at, when an observation bears on it.
INNOVATIONS = np.linspace(-12, 12, 481)
_SWEEPS = 6


def continue_paths(
    day: Day, parameters: Arrays, paths: Continued, future: FutureData, rng: np.random.Generator
) -> None:
    """Add the states of the forecast's days, and two more for leverage and lags."""
    for k in range(1, future.horizon + 3):
        laws, innovations = {}, {}
        for name in day.order:
            states = {(n, j - k): x for n, path in paths.items() for j, x in path.items()}
            inputs = Inputs(parameters, states, future.of_path(name, k - 1))
            laws[name] = day.next_state(name, inputs)
            innovations[name] = rng.standard_normal(paths[name][0].shape)
            paths[name][k] = laws[name](innovations[name])
        for name in (
            _given_the_last_day(day, parameters, paths, laws, innovations, rng) if k == 1 else ()
        ):
            paths[name][k] = laws[name](innovations[name])


def position(day: Day, name: str, time: int, earliest: int = 0) -> int:
    """A state's time, counted from the path's last."""
    found = time - (day.shapes[name][-1] - 1)
    if found < earliest:
        raise UnsupportedModelError(
            f"The next observation reads states of {name!r} from before its last one, and a "
            "forecast starts from the last state alone."
        )
    return found


def _given_the_last_day(
    day: Day,
    parameters: Arrays,
    paths: Continued,
    laws: dict[str, NextState],
    innovations: Arrays,
    rng: np.random.Generator,
) -> list[str]:
    """Draw again the innovations that the last observation depends on, and name their paths."""
    today = len(day.observed[0].values) - 1 if day.observed else 0
    tied = [name for name, offset in day.offsets if today + offset == day.shapes[name][-1]]
    driven = [n for n, each in day.dynamics.items() if any((k, 0) in each.offsets for k in tied)]
    if tied and (others := driven + [name for name in day.tracks if name not in paths]):
        raise UnsupportedModelError(f"Cannot carry leverage into a forecast of {others}.")
    entries = [(name, index) for name in tied for index in np.ndindex(day.shapes[name][:-1])]
    # One entry is drawn exactly in one sweep, as are several that bear on separate observations.
    for name, index in entries * (_SWEEPS if len(entries) > 1 else 1):
        trial = innovations | {name: innovations[name].repeat(len(INNOVATIONS), axis=1)}
        trial[name].T[index[::-1]] = INNOVATIONS[:, None]
        states: States = {
            (n, k): laws[n](trial[n]) if position(day, n, today + k) else paths[n][0]
            for n, k in day.offsets
        }
        log_weights = _last_density(day, parameters, states) - INNOVATIONS**2 / 2
        innovations[name].T[index[::-1]] = _from_grid(log_weights, rng)
    return tied


def _last_density(day: Day, parameters: Arrays, states: States) -> np.ndarray:
    series = day.series_on(np.array([len(day.observed[0].values) - 1]))
    values = {observed.name: observed.values[-1] for observed in day.observed}
    try:
        return day.log_density(Inputs(parameters, states, series), values)
    except NotImplementedError as error:
        raise UnsupportedModelError(
            f"Cannot carry the last observation's leverage into the forecast: {error}."
        ) from error


def _from_grid(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw for each row, from the histogram with these heights around `INNOVATIONS`."""
    total = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    cell = (total < rng.random((len(total), 1)) * total[:, -1:]).sum(axis=1)
    return INNOVATIONS[cell] + (INNOVATIONS[1] - INNOVATIONS[0]) * (rng.random(len(cell)) - 0.5)
