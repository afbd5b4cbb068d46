"""Reads what `pm.sample` returned, and checks the arguments that come with it."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.compat import is_tree, result_group

SAMPLE_DIMS = ("chain", "draw")
#: The most numbers in one working array, and how many draws a summary uses by default.
BLOCK, DEFAULT_DRAWS = 2_000_000, 1000
RandomSeed = int | np.random.Generator | None


class Draws(NamedTuple):
    """Some of a fit's draws."""

    rows: np.ndarray  # their positions among the pooled draws
    values: dict[str, np.ndarray]  # with the draws first, and otherwise as declared


def posterior(idata: Any) -> xr.Dataset:
    """The posterior draws of a fit."""
    draws = all_variables(idata)
    sampled = [name for name, values in draws.items() if set(SAMPLE_DIMS) <= set(values.dims)]
    return draws[sampled].transpose(*SAMPLE_DIMS, ...)


def all_variables(idata: Any) -> xr.Dataset:
    """A fit's posterior group. A Dataset, such as one series of `fit_many`, is its own."""
    draws = _draws(idata)
    if draws is None or not set(SAMPLE_DIMS) <= set(draws.dims):
        raise TypeError(
            "Expected the result of pm.sample, whose posterior has the dimensions chain and draw, "
            f"but got a {type(idata).__name__} without one."
        )
    if "error" in draws.coords and draws["error"].ndim == 0 and draws["error"].item():
        raise ValueError(f"This series has no fit. {draws['error'].item()}")
    return draws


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


def in_blocks(draws: xr.Dataset, rows: np.ndarray, width: int = 1) -> Iterator[Draws]:
    """Some of the pooled draws, in blocks that stay small when each day gets `width` numbers."""
    longest = max(max(values.shape[2:], default=1) for values in draws.values())
    step = max(1, BLOCK // (width * longest))
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        chains, places = np.divmod(block, draws.sizes["draw"])
        chosen = draws.isel(chain=xr.Variable("row", chains), draw=xr.Variable("row", places))
        yield Draws(block, {str(name): values.to_numpy() for name, values in chosen.items()})


def statistics(idata: Any) -> dict[str, xr.DataArray]:
    """The sampler's statistics, by their plain names.

    A ZarrTrace puts the step's number before a name. The last step's value is the one that counts.
    """
    found = []
    for key, values in (result_group(idata, "sample_stats") or xr.Dataset()).items():
        numbered = re.fullmatch(r"sampler_(\d+)__(.+)", str(key))
        found.append((int(numbered[1]), numbered[2], values) if numbered else (0, str(key), values))
    return {name: values for _, name, values in sorted(found, key=lambda item: item[0])}


def is_fit(candidate: Any) -> bool:
    draws = _draws(candidate)
    return draws is not None and "draw" in draws.dims


def is_model(candidate: Any) -> bool:
    """A frozen model is no `pm.Model`, but its class is of the same kind."""
    return isinstance(type(candidate), type(pm.Model))


def check_model(model: Any) -> pm.Model:
    """The given model, or else that of the enclosing ``with`` block."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not is_model(model):
        raise TypeError(
            f"Pass the model, which alone says what the path means: `model` must be a pm.Model, "
            f"but it is a {type(model).__name__}."
        )
    return model


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, but it is {value!r}.")
    return int(value)


def check_probability(name: str, value: Any) -> float:
    if not 0 < value < 1:
        raise ValueError(f"`{name}` must lie between 0 and 1, but it is {value!r}.")
    return float(value)
