"""What the figures share: axes, time axes and names."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.data.labels import plot_positions

DATA_COLOUR, ALERT_COLOUR = "0.35", "C3"
_GREEK = {"mu": "μ", "phi": "φ", "sigma": "σ", "nu": "ν", "rho": "ρ", "beta": "β"}
# More points than this cannot be seen, and make a filled band slow or impossible to draw.
_MOST_POINTS = 20_000


def require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This plot needs {module.split('.')[0]}. Install the plots extra: "
            'pip install "pymc-pgas[plots]"'
        ) from error


def grid(axes: Any, rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """The user's axes, or new ones, as an array (rows, columns)."""
    if axes is None:
        _, axes = require("matplotlib.pyplot").subplots(
            rows, columns, figsize=size, layout="constrained", squeeze=False, **options
        )
        for ax in axes.flat:
            ax.spines[["top", "right"]].set_visible(False)
    axes = np.asarray(axes, dtype=object)
    if axes.size != rows * columns:
        raise ValueError(f"This plot needs {rows} × {columns} axes, but was given {axes.size}.")
    return axes.reshape(rows, columns)


def time_axis(ax: Any, values: xr.DataArray, dim: Any, *, label: bool = True) -> pd.Index:
    """Prepare the horizontal axis for a dimension, and return the positions of its labels."""
    return time_positions(ax, values[dim].to_index(), label=label)


def time_positions(ax: Any, labels: pd.Index, *, label: bool = True) -> pd.Index:
    index = plot_positions(labels)
    dated = isinstance(index, pd.DatetimeIndex)
    if dated:
        dates = require("matplotlib.dates")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if label:
        ax.set_xlabel("Date" if dated else "Time")
    ax.margins(x=0.01)
    return index


def shade(ax: Any, times: Any, lower: Any, upper: Any, **style: Any) -> None:
    """Fill a band. A very long one is drawn by its envelope."""
    starts = np.arange(0, len(times), -(-len(times) // _MOST_POINTS))
    lower = np.minimum.reduceat(np.asarray(lower), starts)
    upper = np.maximum.reduceat(np.asarray(upper), starts)
    ax.fill_between(times[starts], lower, upper, linewidth=0, **style)


def legend(ax: Any, **options: Any) -> None:
    ax.legend(**{"loc": "upper left", "frameon": False, "fontsize": "small", **options})


def text(label: Any) -> str:
    """A user's label, to be drawn as it is. Matplotlib would set what dollar signs enclose."""
    plain = str(label).replace("$", r"\$")
    # A legend leaves out a label that starts with an underscore.
    return "\N{ZERO WIDTH SPACE}" + plain if plain.startswith("_") else plain


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({text(unit)})" if unit else label


def symbol(name: Any) -> str:
    return _GREEK.get(str(name), text(name))


def entries(values: xr.DataArray, keep: tuple) -> dict[str, xr.DataArray]:
    """Split an array along the dimensions not in `keep`, by the labels of each piece."""
    others = [dim for dim in values.dims if dim not in keep]
    pieces = {}
    for index in np.ndindex(*(values.sizes[dim] for dim in others)):
        labels = [text(values[dim].to_index()[i]) for dim, i in zip(others, index, strict=True)]
        pieces[", ".join(labels)] = values.isel(dict(zip(others, index, strict=True)))
    return pieces


def as_lists(coords: Mapping[str, Any] | None) -> dict[str, Any]:
    return {
        dim: labels if isinstance(labels, slice | list) or np.ndim(labels) else [labels]
        for dim, labels in (coords or {}).items()
    }


def choose(values: Any, coords: Mapping[str, Any] | None) -> Any:
    """Select by label, and keep the dimensions."""
    values = values.sel(as_lists(coords))
    if 0 in values.sizes.values():
        raise ValueError(f"There is nothing to plot within coords={coords}.")
    return values


def one_series(values: xr.DataArray, keep: tuple, advice: str) -> tuple[str, xr.DataArray]:
    pieces = entries(values, keep)
    if len(pieces) > 1:
        dim = next(dim for dim in values.dims if dim not in keep and values.sizes[dim] > 1)
        example = {dim: values[dim].to_index().tolist()[0]}
        raise ValueError(f"This plot shows one series. Choose it with coords={example}{advice}.")
    return next(iter(pieces.items()))
