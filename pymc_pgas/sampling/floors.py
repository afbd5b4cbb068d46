"""Refuses data on which a declared model's variance would sink without a floor.

Where the mean can equal the data exactly, the density grows without bound as the variance falls.
If that happens on enough days, no posterior exists.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant

from pymc_pgas.data import zeros
from pymc_pgas.data.labels import describe
from pymc_pgas.distributions.rounding import RoundedRV
from pymc_pgas.statespace.moments import moments
from pymc_pgas.structure.evaluate import evaluate, expand
from pymc_pgas.structure.observations import find_observations, value_of
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.time.timeline import Timing, timeline_for

_FAR = 300.0


class Repeats(NamedTuple):
    """Days on which a column has one and the same value."""

    column: int
    days: np.ndarray
    in_a_row: bool


def check_floors(model: pm.Model, reading: Reading) -> None:
    """Raise if some days' variance can fall to zero, and the data reward that."""
    # With the paths' parameters fixed, their normal prior outweighs any number of such days.
    fixed = set(reading.variables) <= {series.name for series in reading.series}
    if fixed or not any(any(_repeats(table)) for table in _tables(model)):
        return
    timeline = timeline_for(model)
    for timing in timeline.timings.values():
        rv, table = timing.observation.rv, timing.values.reshape(len(timing.values), -1)
        if isinstance(rv.owner.op, RoundedRV) or not rv.dtype.startswith("float"):
            continue
        paths = sum(series.name in timing.own for series in reading.series)
        for found in _repeats(table):
            # Other columns on the same path hold it up, unless they repeat too.
            rows = table[found.days]
            alone = paths >= table.shape[1] or not np.nansum(np.abs(rows - rows[:1]))
            if alone and _can_sink(model, reading, timing, found):
                raise ValueError(_message(model, timing, found))


def _tables(model: pm.Model) -> Iterator[np.ndarray]:
    """Whatever may be data, either way up. This look is far cheaper than finding the days."""
    known = [observed.values for observed in find_observations(model)]
    for var in ancestors(model.potentials, model.basic_RVs):
        if isinstance(var, TensorConstant) or var in model.data_vars:
            known.append(value_of(var))
    for values in known:
        for table in (values, values.T) if values.size and values.ndim else ():
            yield table.reshape(len(table), -1)


def _repeats(table: np.ndarray) -> Iterator[Repeats]:
    for column, values in enumerate(table.T if len(table) >= zeros.LONG_RUN else ()):
        days = np.flatnonzero(~np.isnan(values))
        start, length = zeros.longest_run(values[days[1:]] == values[days[:-1]])
        zero = values[days] == 0
        if length + 1 >= zeros.LONG_RUN:
            yield Repeats(column, days[start : start + length + 1], True)
        if zeros.are_many(zero) and (zeros.pull(zero) > zeros.MOST_PULL or zero.mean() > 0.15):
            yield Repeats(column, days[zero], False)


def _can_sink(model: pm.Model, reading: Reading, timing: Timing, found: Repeats) -> bool:
    """Whether the paths can take those days' variance to zero, with the mean on the data."""
    try:
        parts = expand(model.replace_rvs_by_values(list(moments(timing.observation.rv))))
    except NotImplementedError:
        return False

    def own(array: np.ndarray) -> np.ndarray:
        array = np.moveaxis(np.broadcast_to(array, timing.observation.values.shape), timing.axis, 0)
        return array.reshape(len(array), -1)[found.days, found.column]

    def at(shift: float, seed: int) -> list[np.ndarray]:
        point = reading.near_the_start(np.random.default_rng(seed), 0.1)
        point |= {name: point[name] + shift for name in _path_values(reading)}
        with np.errstate(all="ignore"):
            values = evaluate(parts, {var: point[var.name] for var in reading.variables.values()})
        return [own(values[part]) for part in parts]

    data, usual = own(timing.observation.values), at(0, 0)[1]
    for shift in (-_FAR, _FAR):
        (mean, variance), other_mean = at(shift, 0), at(shift, 1)[0]
        if (variance < 1e-10 * usual).all():
            exact = (np.abs(mean - data) < 1e-5 * np.sqrt(usual)).all()
            # A mean with parameters has other days to fit, so it takes more zeros to pin it.
            enough = found.in_a_row or len(data) > zeros.FEW_WITH_A_MEAN * len(timing.values)
            return bool(exact or (enough and (mean != other_mean).all()))
    return False


def _path_values(reading: Reading) -> set[str]:
    return {reading.variables[series.name].name for series in reading.series if not series.regimes}


def _message(model: pm.Model, timing: Timing, found: Repeats) -> str:
    def label(dim: str, place: int) -> str:
        labels = model.coords.get(dim)
        return f"position {place}" if labels is None else describe(labels[place])

    observed, days = timing.observation, found.days
    others = [dim for dim in observed.dims if dim != timing.dim]
    where = f" in the column at {label(others[0], found.column)}" if len(others) == 1 else ""
    value = timing.values.reshape(len(timing.values), -1)[days[0], found.column]
    first, last = label(timing.dim, days[0]), label(timing.dim, days[-1])
    what = f"on {len(days)} days{' in a row' * found.in_a_row}, from {first} to {last}"
    return (
        f"The data of {observed.name!r}{where} are exactly {value:g} {what}. The model can fit "
        "them with no error, so the volatility there has no floor, and there is no posterior. If "
        "those days say nothing, as when there was no trading, set them to NaN. If the data were "
        "rounded, use pgas.Returns(..., tick=...). If they were held there, as a policy rate is, "
        "give the variance a floor, as in sigma=pt.sqrt(pt.exp(x) + 0.01**2)."
    )
