"""The covariance and correlation matrices of several series, day by day."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.bands import Band, band, finite_variances
from pymc_pgas.analysis.fits.days import (
    OTHER,
    covariance_matrices,
    day_inputs,
    declared,
    vector_of,
    with_other_axis,
)
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import (
    BLOCK,
    DEFAULT_DRAWS,
    RandomSeed,
    check_count,
    check_probability,
)
from pymc_pgas.statespace.batched import Inputs
from pymc_pgas.statespace.day import Daily, Day

# The most numbers in one variable of the result, and by default in all the draws behind it.
_MOST_RETURNED, _MOST_DRAWN, _LEAST_DRAWS = 5e7, 2e8, 200


def covariance(
    idata: Any,
    model: pm.Model | None = None,
    *,
    prob: float = 0.95,
    coords: Mapping[str, Any] | None = None,
    var_name: str | None = None,
    draws: int | None = None,
    summarise: bool = True,
    random_seed: RandomSeed = None,
) -> xr.Dataset:
    """Compute each day's covariance and correlation of several series, given that day's states.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``. The paths may have been left out with ``var_names``.
    model : pm.Model, optional
        The model that was fitted. The default is that of the enclosing ``with`` block.
    prob : float, default 0.95
        The probability in the pointwise bands, which have equal tails.
    coords : dict, optional
        Which days and series, such as ``{"time": slice("2008", "2009"), "asset": ["USD", "JPY"]}``.
    var_name : str, optional
        The observed variable. The default is the first.
    draws : int, optional
        The most posterior draws to use, evenly spaced. By default 1,000; or, down to 200, fewer
        for a result of over 200,000 entries.
    summarise : bool, default True
        If false, the result holds the single draws, along a first dimension ``draw``.
    random_seed : int or numpy.random.Generator, optional
        Used only if the paths are drawn again.

    Returns
    -------
    xarray.Dataset
        The posterior means ``covariance`` and ``correlation``, by (time, asset, other_asset), and
        their bands, such as ``correlation_lower`` and ``correlation_upper``. Student-t errors count
        with their variance, and not their scale.

    See Also
    --------
    forecast : with ``covariance=True``, draws of the covariance after the data.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> model = pgas.fsv_model(pgas.datasets.banks()[-200:])
    >>> idata = pm.sample(100, tune=100, chains=1, model=model, progressbar=False)
    >>> dict(pgas.covariance(idata, model)["correlation"].sizes)
    {'time': 200, 'asset': 3, 'other_asset': 3}
    """
    prob = check_probability("prob", prob)
    most = None if draws is None else check_count("draws", draws)
    fit = Fit(idata, model, random_seed)
    observed = vector_of(fit.day, var_name)
    return covariances(fit, observed, coords or {}, prob if summarise else None, most)


def covariances(
    fit: Fit,
    observed: Daily,
    coords: Mapping[str, Any],
    prob: float | None,
    most: int | None = None,
) -> xr.Dataset:
    """With no `prob`, the single draws."""
    time, [asset] = observed.dims[observed.axis], observed.other_dims
    days, assets, labels = chosen(fit.model, observed, coords)
    size = len(days) * len(assets) ** 2
    most = min(most or int(np.clip(_MOST_DRAWN / size, _LEAST_DRAWS, DEFAULT_DRAWS)), fit.count)
    if (total := size * (1 if prob else most)) > _MOST_RETURNED:
        raise MemoryError(
            f"The result would have {total:,} entries in each variable. Choose days or series, "
            f"as with coords={{{time!r}: ..., {asset!r}: [...]}}."
        )

    pieces: list[tuple[np.ndarray, list[np.ndarray]]] = []
    for some, blocks in day_inputs(fit, observed, most, days):
        inputs = list(blocks)
        step = max(1, 4 * BLOCK // (most * len(assets) ** 2))
        for part in (slice(k, k + step) for k in range(0, len(some), step)):
            matrices = (covariance_matrices(fit.day, observed, x.on(part), assets) for x in inputs)
            found = np.concatenate(list(finite_variances(matrices, observed.name)))
            sds = np.sqrt(np.einsum("...ii->...i", found))
            both = [found, found / (sds[..., None] * sds[..., None, :])]
            pieces.append((some[part], [np.array(band([x], prob)) if prob else x for x in both]))

    held, count = np.concatenate([some for some, _ in pieces]), min(len(x[0]) for _, x in pieces)
    order = np.argsort(held)[np.searchsorted(np.sort(held), days)]
    result, dims = xr.Dataset(coords=labels), (time, asset, OTHER + asset)
    for k, name in enumerate(("covariance", "correlation")):
        values = np.concatenate([x[k][:count] for _, x in pieces], axis=1)[:, order]
        if prob:
            names = (name, *(f"{name}_{end}" for end in Band._fields[1:]))
            result.update({n: (dims, x) for n, x in zip(names, values, strict=True)})
        else:
            result[name] = ("draw", *dims), values
    return with_other_axis(result, asset)


def portfolio_variance(
    day: Day, observed: Daily, inputs: Inputs, weights: np.ndarray
) -> np.ndarray:
    """As (draw, day)."""
    held, found = np.flatnonzero(weights), []
    draws, days = max(each.shape[:2] for each in inputs.states.values())
    step = max(1, BLOCK // (draws * len(weights) ** 2))
    for start in range(0, days, step):
        matrices = covariance_matrices(day, observed, inputs.on(slice(start, start + step)), held)
        finite = np.isfinite(matrices).all(axis=(-1, -2))
        matrices[~finite] = 0
        found.append(np.where(finite, matrices @ weights[held] @ weights[held], np.inf))
    return np.concatenate(found, axis=1)


def chosen(
    model: pm.Model, observed: Daily, coords: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """The positions of the chosen days and series, and their labels."""
    layout = declared(model, observed, observed.values)
    dims, found, labels = (observed.dims[observed.axis], *observed.other_dims), [], {}
    if unknown := [dim for dim in coords if dim not in dims]:
        raise KeyError(f"`coords` has {unknown}, but the dimensions are {dims}.")
    for dim in dims:
        positions = xr.DataArray(np.arange(layout.sizes[dim]), {dim: layout[dim]}, dim)
        positions = positions.sel({dim: coords.get(dim, slice(None))})
        positions = positions if positions.ndim else positions.expand_dims(dim)
        if not positions.size:
            raise ValueError(f"There is nothing within coords={coords}.")
        found.append(positions.to_numpy())
        labels[dim] = positions[dim]
    return found[0], found[1], labels
