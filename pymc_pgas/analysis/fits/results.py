"""Reads what `pm.sample` returned, and checks the arguments that come with it."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.compat import is_tree, result_group

SAMPLE_DIMS = ("chain", "draw")
RandomSeed = int | np.random.Generator | None


def posterior(idata: Any) -> xr.Dataset:
    """The posterior draws of a fit. A Dataset, such as one series of `fit_many`, is its own."""
    draws = _draws(idata)
    if draws is None or not set(SAMPLE_DIMS) <= set(draws.dims):
        raise TypeError(
            "Expected the result of pm.sample, whose posterior has the dimensions chain and draw, "
            f"but got a {type(idata).__name__} without one."
        )
    if "error" in draws.coords and draws["error"].ndim == 0 and draws["error"].item():
        raise ValueError(f"This series has no fit. {draws['error'].item()}")
    sampled = [name for name, values in draws.items() if set(SAMPLE_DIMS) <= set(values.dims)]
    return draws[sampled].transpose(*SAMPLE_DIMS, ...)


def _draws(idata: Any) -> xr.Dataset | None:
    if is_tree(idata) and "draw" in idata.dims:  # PyMC 6's `idata.posterior`
        return idata.to_dataset()
    return idata if isinstance(idata, xr.Dataset) else result_group(idata, "posterior")


def select(draws: xr.Dataset, var_names: str | Iterable[str] | None) -> xr.Dataset:
    if var_names is None:
        return draws
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if missing := [name for name in names if name not in draws]:
        raise KeyError(f"There is no {missing[0]!r} among the variables {list(draws.data_vars)}.")
    return draws[names]


def pooled(values: xr.DataArray) -> np.ndarray:
    """Draws with the chains laid end to end on the first axis."""
    return values.to_numpy().reshape(-1, *values.shape[2:])


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """The positions of at most `most` out of `count` draws."""
    return np.linspace(0, count, min(count, most), endpoint=False).astype(int)


def last_states(idata: Any, name: str, batch: tuple[int, ...]) -> np.ndarray:
    """Each draw's last state of a path, which the sampler records even if the path is not kept."""
    draws = posterior(idata)
    if name in draws:
        return pooled(draws[name][..., -1])
    if f"{name}_last" in draws:
        return pooled(draws[f"{name}_last"])
    statistics = _statistics(idata)
    keys = [f"{name}_last_{row}" for row in range(math.prod(batch))] if batch else [f"{name}_last"]
    if not all(key in statistics for key in keys):
        raise KeyError(
            f"The result holds neither the path {name!r} nor the sampler statistic {keys[0]!r}. "
            f"Is it a fit of this model? If so, keep {name!r} in var_names."
        )
    # Each step that moves the path reports it, and the draw is what the last one left.
    rows = [pooled(statistics[key].sel({d: draws[d] for d in SAMPLE_DIMS})) for key in keys]
    return np.stack([row.reshape(len(row), -1)[:, -1] for row in rows], -1).reshape(-1, *batch)


def statistic(idata: Any, name: str) -> np.ndarray | None:
    """The pooled draws of one of the sampler's statistics, if the fit has it."""
    draws, found = posterior(idata), _statistics(idata).get(name)
    return None if found is None else pooled(found.sel({d: draws[d] for d in SAMPLE_DIMS}))


def _statistics(idata: Any) -> dict[str, xr.DataArray]:
    """By their plain names. A ZarrTrace puts the step's number first, and the last step's count."""
    found = []
    for key, values in (result_group(idata, "sample_stats") or xr.Dataset()).items():
        numbered = re.fullmatch(r"sampler_(\d+)__(.+)", str(key))
        found.append((int(numbered[1]), numbered[2], values) if numbered else (0, str(key), values))
    return {name: values for _, name, values in sorted(found, key=lambda item: item[0])}


def is_fit(candidate: Any) -> bool:
    draws = _draws(candidate)
    return draws is not None and "draw" in draws.dims


def check_model(model: Any) -> pm.Model:
    """The given model, or else that of the enclosing ``with`` block."""
    if model is None:
        return pm.modelcontext(None)
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must be a pm.Model, but it is a {type(model).__name__}.")
    return model


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, but it is {value!r}.")
    return int(value)


def check_probability(name: str, value: Any) -> float:
    if not 0 < value < 1:
        raise ValueError(f"`{name}` must lie between 0 and 1, but it is {value!r}.")
    return float(value)
