"""The names and labels of the axes of a model's variables."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr


def dimensions(model: pm.Model, name: str) -> tuple[str, ...]:
    """A variable's dimensions, with ArviZ's names for those that the model does not name."""
    declared = model.named_vars_to_dims.get(name) or [None] * model[name].ndim
    return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared))


def coordinates(model: pm.Model, dims: Iterable[Hashable]) -> dict[Hashable, pd.Index]:
    return {
        dim: pd.Index(list(model.coords[dim]), tupleize_cols=False)
        for dim in dims
        if model.coords.get(dim) is not None
    }


def labelled(model: pm.Model, values: np.ndarray, dims: tuple[str, ...]) -> xr.DataArray:
    return xr.DataArray(values, dims=dims, coords=coordinates(model, dims))


def series_name(model: pm.Model, name: str) -> str:
    """What to call an observed variable. A ready model keeps the name that the data came with."""
    return getattr(model[name].tag, "long_name", name) if name in model.named_vars else name
