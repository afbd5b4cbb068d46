"""Each regime's probability through time."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.structure.dimensions import coordinates, dimensions


def regime_probabilities(fit: Fit, name: str, most: int | None = None) -> xr.DataArray:
    """Given all the data. By default every draw counts, unless it must be drawn again."""
    count = fit.reading.regimes[name]
    shares = np.zeros((*fit.reading.shapes[name], count))
    for times, blocks in fit.state_draws(
        [name], most or (fit.count if name in fit.draws else None)
    ):
        for block in blocks:
            for k in range(count):
                shares[..., times, k] += (block.values[name] == k).sum(axis=0)
    dims = dimensions(fit.model, name)
    coords = coordinates(fit.model, dims) | {"regime": regime_labels(fit.model, count)}
    return xr.DataArray(shares / shares.sum(axis=-1, keepdims=True), coords, (*dims, "regime"))


def summarise_regimes(probability: xr.DataArray, prob: float) -> xr.Dataset:
    """With the mean and the band that any other path has."""
    below = probability.cumsum("regime")
    lower, upper = (
        (below < share).sum("regime") * 1.0 for share in (0.5 - prob / 2, 0.5 + prob / 2)
    )
    mean = (1 - below).sum("regime")
    return xr.Dataset({"mean": mean, "lower": lower, "upper": upper, "probability": probability})


def regime_labels(model: pm.Model, count: int) -> pd.Index:
    """The model's coordinate ``regime``, if that has as many; or else their numbers."""
    labels = coordinates(model, ["regime"]).get("regime", ())
    return labels if len(labels) == count else pd.RangeIndex(count)
