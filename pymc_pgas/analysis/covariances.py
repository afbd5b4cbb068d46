"""The covariance and correlation matrices of several series, day by day."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.bands import Band, band
from pymc_pgas.analysis.fits.centred import centred_fit
from pymc_pgas.analysis.fits.results import (
    RandomSeed,
    check_count,
    check_model,
    check_probability,
    posterior,
)
from pymc_pgas.analysis.fits.states import BLOCK, DEFAULT_DRAWS
from pymc_pgas.analysis.smoothing import day_inputs, declared, with_next_states
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.batched import Inputs
from pymc_pgas.structure.simulation.day import Daily, Day

OTHER = "other_"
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
    model, prob = check_model(model), check_probability("prob", prob)
    rng = np.random.default_rng(random_seed)
    idata, model = centred_fit(idata, model)
    day = Day(model, set(map(str, posterior(idata))), rng)
    observed = vector_of(day, var_name)
    time, [asset] = observed.dims[observed.axis], observed.other_dims
    days, assets, labels = _chosen(model, observed, coords or {})
    size = len(days) * len(assets) ** 2
    usual = int(np.clip(_MOST_DRAWN / size, _LEAST_DRAWS, DEFAULT_DRAWS))
    most = usual if draws is None else check_count("draws", draws)
    if (total := size * (1 if summarise else most)) > _MOST_RETURNED:
        raise MemoryError(
            f"The result would have {total:,} entries in each variable. Choose days or series, "
            f"as with coords={{{time!r}: ..., {asset!r}: [...]}}."
        )

    pieces: list[tuple[np.ndarray, list[np.ndarray]]] = []
    for some, blocks in day_inputs(day, observed, idata, most, rng, days):
        inputs = list(blocks)
        step = max(1, 4 * BLOCK // (most * len(assets) ** 2))
        for part in (slice(k, k + step) for k in range(0, len(some), step)):
            found = np.concatenate(
                [covariance_matrices(day, observed, x.on(part), assets) for x in inputs]
            )
            sds = np.sqrt(np.einsum("...ii->...i", found))
            both = [found, found / (sds[..., None] * sds[..., None, :])]
            pieces.append(
                (some[part], [np.array(band([x], prob)) if summarise else x for x in both])
            )

    held, count = np.concatenate([some for some, _ in pieces]), min(len(x[0]) for _, x in pieces)
    order = np.argsort(held)[np.searchsorted(np.sort(held), days)]
    result, dims = xr.Dataset(coords=labels), (time, asset, OTHER + asset)
    for k, name in enumerate(("covariance", "correlation")):
        values = np.concatenate([x[k][:count] for _, x in pieces], axis=1)[:, order]
        if summarise:
            names = (name, *(f"{name}_{end}" for end in Band._fields[1:]))
            result.update({n: (dims, x) for n, x in zip(names, values, strict=True)})
        else:
            result[name] = ("draw", *dims), values
    return with_other_axis(result, asset)


def vector_of(day: Day, var_name: str | None) -> Daily:
    observed = day.choose(var_name)
    if len(observed.other_dims) != 1:
        raise ValueError(
            f"A covariance needs a row of several series for each day, but {observed.name!r} has "
            f"the dimensions {observed.dims}. For one series, see path_summary(volatility=True)."
        )
    return observed


def with_other_axis(result: xr.Dataset, dim: str) -> xr.Dataset:
    if dim not in result.indexes:
        return result
    return result.assign_coords({OTHER + dim: result.indexes[dim].rename(OTHER + dim)})


def covariance_matrices(day: Day, observed: Daily, inputs: Inputs, assets: Any) -> np.ndarray:
    """As (draw, day, asset, asset)."""
    try:
        spreads = [day.spreads(x)[observed.name] for x in with_next_states(day, observed, inputs)]
    except NotImplementedError as error:
        raise UnsupportedModelError(
            f"Cannot find the covariance of {observed.name!r}: {error}."
        ) from error
    centre, total = np.mean([each.mean for each in spreads], axis=0), 0
    for mean, loadings, own in spreads:
        columns = np.stack([x[..., assets] for x in (mean - centre, *loadings)], axis=-1)
        matrices = columns @ columns.swapaxes(-1, -2)
        if own.ndim == mean.ndim:
            np.einsum("...ii->...i", matrices)[:] += own[..., assets]
        else:
            matrices += own[..., assets, :][..., assets]
        total = total + matrices / len(spreads)
    return np.asarray(total)


def _chosen(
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
