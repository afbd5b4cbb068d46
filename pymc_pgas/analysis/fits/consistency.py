"""Makes sure that a fit meets its own model and data, and that values reach the right labels."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.fits.results import all_variables, posterior, statistics
from pymc_pgas.compat import result_group
from pymc_pgas.data.alignment import find, match
from pymc_pgas.data.labels import column_labels, describe
from pymc_pgas.structure.centring.reparameterisation import centred
from pymc_pgas.structure.dimensions import coordinates
from pymc_pgas.structure.observations import Observation, find_observations, shape_of, value_of
from pymc_pgas.structure.reading.signature import Signature, signature, variables_checksum
from pymc_pgas.structure.time.timeline import timeline_for

#: `fit_many` keeps each observed variable's values under its name and this.
DATA = "_data"
# Data that have been through single precision, or a text file, are still the same data.
TOLERANCE = 1e-5
_OWN_MODEL = "Pass the model that was fitted, or fit this one."
_OWN_DATA = "Pass the model with the data that it was fitted to, or fit this one."


def matched(idata: Any, model: pm.Model) -> xr.Dataset:
    """A fit's draws, once they are sure to be of this model and of its data."""
    result = one_fit(idata, model)
    check_variables(idata, model)
    data, constants = (
        result_group(idata, group) or xr.Dataset() for group in ("observed_data", "constant_data")
    )
    result = in_model_order(result, model)
    for group in (data, constants):
        in_model_order(group, model)
    for observed in find_observations(model):
        _check_observed(observed, data, result, model)
    draws, recorded = posterior(result), _recorded(idata)
    _check_shapes(draws, model)
    single = any(values.dtype == "float32" for values in draws.values())
    same = recorded and np.isclose(
        recorded.model_density, signature(model).model_density, 1e-3 if single else 1e-6, 0
    )
    _check_constants(constants, model, strict=not same)
    if recorded and not same:
        raise ValueError(
            "The model has the fit's variables, but gives the data or the paths another density. "
            "A distribution, a formula, a fixed number or an array in it is not the one that was "
            f"fitted. {_OWN_DATA}"
        )
    return draws


def check_variables(idata: Any, model: pm.Model) -> None:
    """Refuse a fit of a model with other variables. Its days and its data may be any."""
    draws, recorded = posterior(one_fit(idata, model)), _recorded(idata)
    if recorded and recorded.model_variables == variables_checksum(model):
        return  # Any further variables are the user's own additions.
    both = (model, centred(model))
    known = {v.name for m in both for v in (*m.free_RVs, *m.value_vars, *m.deterministics)}
    known |= {f"{name}_last" for name in known}
    # Which days are missing decides whether a result has the observed variables.
    known |= {o.name + end for o in find_observations(model) for end in ("", "_unobserved")}
    if unused := [name for name in draws if name not in known]:
        advice = "" if recorded else " If you added these yourself, drop them from the posterior."
        raise ValueError(
            f"The fit has draws of {unused}, which the model lacks or fixes. {_OWN_MODEL}{advice}"
        )
    if recorded:
        raise ValueError(
            f"The fit is of other free variables than the model's {list(map(str, model.free_RVs))}"
            f", or of other transforms. It holds {list(draws)}. {_OWN_MODEL}"
        )


def one_fit(idata: Any, model: pm.Model) -> xr.Dataset:
    result = all_variables(idata)
    if "series" in result.dims and "series" not in model.coords:
        raise ValueError("This is the result of many fits. Choose one with .sel(series=name).")
    return result


def _recorded(idata: Any) -> Signature | None:
    """Results of other samplers have none, nor have those of the first release."""
    held: dict[Any, xr.DataArray] = {**all_variables(idata), **statistics(idata)}
    if all(name in held for name in Signature._fields):
        return Signature(*(held[name].to_numpy().flat[0] for name in Signature._fields))
    return None


def in_model_order(result: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Refuse labels that are not the model's. Those that `fit_many` joined are parted first."""
    joined = "series" in result.coords and "series" not in result.dims
    for dim, labels in coordinates(model, result.indexes).items():
        if joined:
            result = own_part(result, dim, labels)
        held = result.indexes[dim]
        by_position = len(held) == len(labels) and (is_plain(held) or is_plain(labels))
        order = find(labels, held)
        if not (by_position if order is None else np.array_equal(order, range(len(held)))):
            raise ValueError(
                f"The labels of {dim!r} differ: the fit has {_span(held)}, and the model has "
                f"{_span(labels)}{_first_difference(held, labels)}. {_OWN_DATA}"
            )
    return result


def own_part(result: xr.Dataset, dim: Hashable, labels: pd.Index) -> xr.Dataset:
    """One series of `fit_many` is NaN at the labels that are only another's."""
    # Its data may be NaN on its own days too.
    own = [n for n, values in result.items() if dim in values.dims and not str(n).endswith(DATA)]
    if own:
        result = result.dropna(dim, how="all", subset=own)
    order = find(labels, result.indexes[dim])
    whole = order is not None and (not own or len(order) == result.sizes[dim])
    return result.isel({dim: order}) if whole else result


def is_plain(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _span(labels: pd.Index) -> str:
    if len(labels) <= 6:
        return str([describe(label) for label in labels])
    return f"{len(labels)} from {describe(labels[0])} to {describe(labels[-1])}"


def _first_difference(held: pd.Index, labels: pd.Index) -> str:
    pairs = zip(map(describe, held), map(describe, labels), strict=False)
    return next((f", with {new} in the place of {old}" for old, new in pairs if old != new), "")


def _check_observed(
    observed: Observation, data: xr.Dataset, result: xr.Dataset, model: pm.Model
) -> None:
    """PyMC keeps only the values that are not missing, so those are compared, in their order."""
    name = observed.name
    fitted = data.get(name, data.get(f"{name}_observed", result.get(name + DATA)))
    if fitted is None:
        return
    old, seen = fitted.to_numpy().astype(float), ~np.isnan(observed.values)
    old, new = old[~np.isnan(old)], observed.values[seen]
    count = min(len(old), len(new))
    if len(differing := np.flatnonzero(~np.isclose(old[:count], new[:count], TOLERANCE, 0))):
        first, labels = differing[0], coordinates(model, observed.dims)
        place = [
            describe(labels[dim][k]) if dim in labels else f"position {k}"
            for dim, k in zip(observed.dims, np.argwhere(seen)[first], strict=True)
        ]
        raise ValueError(
            f"The model's {name!r} are not those in the fit. The first that differs is at "
            f"{', '.join(place)}: it is {new[first]:.6g}, and was {old[first]:.6g}. {_OWN_DATA}"
        )
    if len(old) != len(new):
        raise ValueError(
            f"The model has {len(new)} values of {name!r}, and the fit had {len(old)}. {_OWN_DATA}"
        )


def _check_shapes(draws: xr.Dataset, model: pm.Model) -> None:
    for rv in model.free_RVs:
        if rv.name in draws and draws[rv.name].ndim - 2 == rv.ndim > 0:
            found, shape = draws[rv.name].shape[2:], shape_of(rv)
            if found != shape and "series" not in draws.coords:
                raise ValueError(
                    f"{rv.name!r} has the shape {shape} in the model and {found} in the fit. "
                    + _OWN_DATA
                )


def _check_constants(constants: xr.Dataset, model: pm.Model, strict: bool) -> None:
    """Unless `strict`, the densities agree, so the model does not read what it lacks or adds."""
    held = {var.name: var for var in model.data_vars}
    for name, fitted in constants.items():
        if name not in held:
            if strict:
                raise ValueError(
                    f"The fit had the data {name!r}, and the model has not. {_OWN_MODEL}"
                )
            continue
        old, new = fitted.to_numpy().ravel(), value_of(held[name]).ravel()
        if strict if len(old) != len(new) else not np.allclose(old, new, TOLERANCE, 0, True):
            raise ValueError(f"The model's {name!r} are not those in the fit. {_OWN_DATA}")


def daily_checksums(model: pm.Model) -> np.ndarray:
    """For each time of a centred model's paths, a number that tells which values it scores.

    It depends neither on their order nor on how they are split between variables.
    """
    timeline = timeline_for(model)
    sums = np.zeros(timeline.shapes[timeline.paths[0]][-1])
    for timing in timeline.timings.values():
        values = timing.values.reshape(len(timing.values), -1)
        times = np.arange(len(values)) + timing.lag
        inside = (times >= 0) & (times < len(sums))
        # Each term is positive, so none cancels another.
        sums[times[inside]] += np.nansum(np.pi * np.abs(values) + values, axis=1)[inside]
    return sums if timeline.timings else np.full(len(sums), np.nan)


def by_label(values: Any, model: pm.Model, dims: Iterable[Hashable], what: str = "values") -> Any:
    """A user's values, with each labelled axis in the order of the one of `dims` that it is."""
    if not isinstance(values, pd.Series | pd.DataFrame | xr.DataArray):
        return values
    if isinstance(values, pd.Series) and isinstance(values.index, pd.MultiIndex):
        values = values.set_axis(column_labels(values.index, what))
    values, dims = xr.DataArray(values), list(dims)
    labels = coordinates(model, dims)
    if values.ndim == len(dims) and not set(dims) <= set(values.dims):
        # The axes are in the model's order, unless a frame's labels show it to be on its side.
        if len(dims) == 2 and dims[0] in labels:
            rows, columns = (find(labels[dims[0]], values.get_index(d)) for d in values.dims)
            values = values.T if rows is None and columns is not None else values
        values = xr.DataArray(values.data, [values.get_index(dim) for dim in values.dims], dims)
    for dim in set(labels).intersection(values.indexes):
        values = values.isel({dim: match(labels[dim], values.indexes[dim], what)})
    return values.transpose(..., *(dim for dim in dims if dim in values.dims))
