"""Makes sure that a model holds a fit's own days and data, followed by later ones."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.fits.consistency import (
    DATA,
    TOLERANCE,
    check_variables,
    is_plain,
    one_fit,
    own_part,
)
from pymc_pgas.compat import result_group
from pymc_pgas.data.alignment import find
from pymc_pgas.data.labels import describe
from pymc_pgas.distributions.rounding import is_tick
from pymc_pgas.structure.dimensions import coordinates, dimensions
from pymc_pgas.structure.observations import Observation, value_of
from pymc_pgas.structure.time.timeline import Timeline

#: So many of a fit's draws show which values it drew.
_DRAWS = 50
_ADVICE = (
    "An update takes the fit's own days, as they were, followed by later ones. If the earlier data "
    "were meant to change, fit the model afresh with pm.sample."
)


class RevisionError(ValueError):
    """The data that a fit has seen are not those of the model."""

    def __str__(self) -> str:
        return f"{self.args[0]} {_ADVICE}"


def with_own_labels(idata: Any, model: pm.Model) -> xr.Dataset:
    """A fit's variables, once sure that each of its axes is the start of the model's."""
    result = one_fit(idata, model)
    check_variables(idata, model)
    if "series" in result.coords and "series" not in result.dims:
        for dim, labels in coordinates(model, result.indexes).items():
            result = own_part(result, dim, labels)
    for group in (result, *(_group(idata, name) for name in ("observed_data", "constant_data"))):
        for dim, labels in coordinates(model, group.indexes).items():
            _check_labels(dim, group.indexes[dim], labels)
    return result


def check_data(
    idata: Any, result: xr.Dataset, model: pm.Model, timeline: Timeline, added: int | None
) -> None:
    """`added` is the number of new days, if that is known."""
    data = _group(idata, "observed_data")
    for observed in timeline.observations:
        name, observed = observed.name, _less_the_ragged_edge(result, timeline, observed)
        if (whole := data.get(name, result.get(name + DATA))) is not None:
            new = _start(name, observed.values, whole.shape)
            _compare(model, name, observed.dims, whole.to_numpy().astype(float), new)
        elif (seen := data.get(f"{name}_observed")) is not None:
            _check_seen(model, timeline, observed, seen.to_numpy(), added)

    held = {var.name: var for var in model.data_vars if not is_tick(var.name)}
    for key, fitted in _group(idata, "constant_data").items():
        name = str(key)
        old, new = fitted.to_numpy(), value_of(held[name]) if name in held else np.zeros(0)
        # Data that have no days, such as a fixed parameter, are the model's to change.
        if old.ndim == new.ndim and old.size < new.size:
            dims, new = dimensions(model, name), _start(name, new, old.shape)
            _compare(model, name, dims, old, np.where(_idle(timeline, dims, old), old, new))


def _less_the_ragged_edge(result: xr.Dataset, timeline: Timeline, data: Observation) -> Observation:
    """A VAR's values that had yet to be published are news, and no revision."""
    if not (data.equations and data.name in result and data.name in timeline.timings):
        return data
    last = result[data.name].to_numpy()[0, :_DRAWS]
    if last.shape[1] > len(data.values) or last.shape[2:] != data.values.shape[1:]:
        return data
    unknown, values = np.ptp(last, axis=0) > 0, data.values.copy()
    values[: len(unknown)][np.logical_and.accumulate(unknown[::-1])[::-1]] = np.nan
    return data._replace(values=values)


def _group(idata: Any, name: str) -> xr.Dataset:
    return result_group(idata, name) or xr.Dataset()


def _check_labels(dim: Hashable, held: pd.Index, labels: pd.Index) -> None:
    order = find(held, labels)
    by_position = order is None and (is_plain(held) or is_plain(labels))
    if len(held) <= len(labels) and (by_position or np.array_equal(order, range(len(held)))):  # type: ignore[arg-type]
        return
    for old, new in zip(map(describe, held), map(describe, labels), strict=False):
        if old != new:
            raise RevisionError(f"Along {dim!r}, the model has {new} where the fit had {old}.")
    lacking = describe(held[min(len(labels), len(held) - 1)])
    raise RevisionError(f"Along {dim!r}, the model lacks the fit's labels from {lacking} on.")


def _check_seen(
    model: pm.Model, timeline: Timeline, observed: Observation, old: np.ndarray, added: int | None
) -> None:
    """PyMC keeps only the values that are not missing, so those are laid out as the model's are."""
    name, new, timing = observed.name, observed.values, timeline.timings.get(observed.name)
    if timing and added is not None:
        new = new.take(range(max(len(timing.values) - added, 0)), timing.axis)
    places, laid = np.flatnonzero(~np.isnan(new)), np.full(new.shape, np.nan)
    laid.flat[places[: old.size]] = old.ravel()[: len(places)]
    if added is None or not timing:
        laid.flat[places[old.size :]] = new.flat[places[old.size :]]
    _compare(model, name, observed.dims, laid, new)
    if old.size > len(places):
        raise RevisionError(f"The fit had {old.size} values of {name!r}, and the model has fewer.")


def _start(name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    start = values[tuple(map(slice, shape[: values.ndim]))]
    if start.shape != shape or np.count_nonzero(np.subtract(values.shape, shape)) > 1:
        raise RevisionError(f"{name!r} has the shape {values.shape}, and had {shape} in the fit.")
    return start


def _idle(timeline: Timeline, dims: Sequence[str], values: np.ndarray) -> np.ndarray:
    """The days with no observation, on which a ready model fills in its regressors."""
    timings = [timing for timing in timeline.timings.values() if timing.dim in dims]
    if not timings:
        return np.zeros((), bool)
    axis = dims.index(timings[0].dim)
    gaps = [np.isnan(t.values.reshape(len(t.values), -1)).all(axis=1) for t in timings]
    idle = np.all([each[: values.shape[axis]] for each in gaps], axis=0)
    return idle.reshape(-1, *[1] * (values.ndim - 1 - axis))


def _compare(
    model: pm.Model, name: str, dims: Sequence[str], old: np.ndarray, new: np.ndarray
) -> None:
    for index in np.argwhere(~np.isclose(old, new, TOLERANCE, 0, equal_nan=True))[:1]:
        labels = coordinates(model, dims)
        place = ", ".join(
            describe(labels[dim][k]) if dim in labels else f"position {k}"
            for dim, k in zip(dims, index, strict=True)
        )
        raise RevisionError(
            f"The model's {name!r} are not those in the fit. The first that differs is at {place}: "
            f"it is {new[*index]:.6g}, and was {old[*index]:.6g}."
        )
