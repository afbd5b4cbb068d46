"""A ready model's linear mean."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pgas.data import inputs
from pymc_pgas.models.priors import declare


def coefficient_sizes(returns: pd.DataFrame, design: pd.DataFrame) -> np.ndarray:
    """The standard deviations of the default prior, by (asset, regressor)."""
    return 100 * inputs.root_mean_square(returns)[:, None] / inputs.root_mean_square(design)


def linear_mean(design: pd.DataFrame, prior: Any, dims: tuple[str, ...] = ()) -> TensorVariable:
    """Declare `regressors` and `beta`, and return the mean by time and any other `dims`."""
    pm.modelcontext(None).add_coord("regressor", inputs.coordinate(design.columns))
    # PyMC needs a density on days without a return too, though they carry no information.
    known = design.fillna(design.mean()).to_numpy()
    regressors = pm.Data("regressors", known, dims=("time", "regressor"))
    beta = declare("beta", prior, dims=(*dims, "regressor"))
    return ((regressors[:, None] if dims else regressors) * beta).sum(axis=-1)


def leave_missing(design: pd.DataFrame) -> None:
    """Make `y` NaN on days whose regressors are unknown, in place of PyMC's draws for the gaps."""
    model, days = pm.modelcontext(None), design.isna().any(axis=1).to_numpy()
    if days.any():
        drawn, dims = model.named_vars.pop("y"), model.named_vars_to_dims["y"]
        model.deterministics.remove(drawn)
        drawn.name, days = None, days.reshape(-1, *[1] * (drawn.ndim - 1))
        pm.Deterministic("y", pt.where(days, np.nan, drawn).astype(drawn.dtype), dims=dims)
