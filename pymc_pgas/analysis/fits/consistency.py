"""Makes sure that values reach the asset that they are labelled with, and a fit its own data."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.fits.results import posterior
from pymc_pgas.compat import result_group
from pymc_pgas.data.alignment import find
from pymc_pgas.data.labels import column_labels
from pymc_pgas.structure.dimensions import coordinates
from pymc_pgas.structure.observations import shape_of, value_of

_ADVICE = "Pass the model with the data that it was fitted to."


def matched(idata: Any, model: pm.Model) -> Any:
    """The fit, once it is sure to be of this model's data."""
    draws = posterior(idata)
    if "series" in draws.dims and "series" not in model.coords:
        raise ValueError("This is the result of many fits. Choose one with .sel(series=name).")
    draws = in_model_order(draws, model)
    for rv in model.free_RVs:
        if rv.name in draws and draws[rv.name].ndim - 2 == rv.ndim > 0:
            found, shape = draws[rv.name].shape[2:], shape_of(rv)
            if found != shape and "series" not in draws.coords:
                raise ValueError(
                    f"{rv.name!r} has the shape {shape} in the model and {found} in the result. "
                    + _ADVICE
                )
    fitted = result_group(idata, "observed_data") or xr.Dataset()
    for rv in model.observed_RVs:
        if rv.name in fitted:
            old, new = fitted[rv.name].to_numpy(), value_of(model.rvs_to_values[rv])
            if old.size != new.size or not np.allclose(old.ravel(), new.ravel(), 1e-5, 0, True):
                raise ValueError(f"The model's {rv.name!r} are not those in the result. {_ADVICE}")
        elif fitted and rv.name.removesuffix("_observed") in _plain_names(fitted):
            raise ValueError(f"The model and the result have different days missing. {_ADVICE}")
    return draws if "series" in draws.coords else idata


def _plain_names(data: xr.Dataset) -> list[str]:
    return [str(name).removesuffix("_observed") for name in data]


def in_model_order(draws: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """`fit_many` joins the labels of all its series, so each one's own are picked out again."""
    for dim, labels in coordinates(model, draws.indexes).items():
        order = find(labels, draws.indexes[dim])
        if order is None or np.array_equal(order, range(draws.sizes[dim])):
            continue
        if "series" not in draws.coords:
            raise ValueError(
                f"The labels of {dim!r} differ in number or order between the model and the "
                f"result. {_ADVICE}"
            )
        draws = draws.isel({dim: order})
    return draws


def by_label(values: Any, model: pm.Model, dims: Iterable[Hashable]) -> Any:
    """A user's values, with each axis that has the labels of one of these dims in its order."""
    if not isinstance(values, pd.Series | pd.DataFrame | xr.DataArray):
        return values
    if isinstance(values, pd.Series) and isinstance(values.index, pd.MultiIndex):
        values = values.set_axis(column_labels(values.index, "values"))
    values, dims = xr.DataArray(values), list(dims)
    for labels in coordinates(model, dims).values():
        for dim in set(values.dims).intersection(values.indexes):
            order = find(labels, values.indexes[dim])
            if order is not None and len(labels) == values.sizes[dim]:
                values = values.isel({dim: order})
    return values.transpose(..., *(dim for dim in dims if dim in values.dims))
