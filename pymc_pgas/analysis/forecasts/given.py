"""Reads the future values that a forecast is to be conditioned on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_numeric_dtype

from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.data.alignment import dates_after, find, rows_after
from pymc_pgas.data.labels import Axis, describe
from pymc_pgas.data.tables import as_frame, split_time
from pymc_pgas.data.values import numbers
from pymc_pgas.structure.dimensions import coordinates, series_name

_WHAT = "values in `given`"


def read_given(given: Any, fit: Fit, days: Axis, horizon: int) -> np.ndarray:
    """As (day, series) up to the last day with a value, with NaN for what is free.

    The series are the entries of all the observed variables, in their order.
    """
    fit.day.choose(None)
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        given = pd.DataFrame({name: pd.Series(values) for name, values in given.items()})
    frame = as_frame(given, _WHAT)
    frame, axis = split_time(frame, _WHAT, trends=True) if frame.size else (frame, None)
    if axis is None:
        return np.empty((0, 0))
    named = isinstance(given, pd.DataFrame)
    columns = _columns(frame.columns, fit, named)
    values = numbers(frame.set_axis(axis.labels), _WHAT).to_numpy()
    if not len(used := np.flatnonzero(~np.isnan(values).all(axis=1))):
        return np.empty((0, 0))
    places = _rows(axis, used, days, horizon)
    table = np.full((places.max() + 1, sum(o.values[0].size for o in fit.day.observed)), np.nan)
    table[np.ix_(places, columns)] = values[used]
    return table


def _columns(columns: pd.Index, fit: Fit, named: bool) -> np.ndarray:
    names: list[Any] = []
    for observed in fit.day.observed:
        dims, size = observed.other_dims, observed.values[0].size
        if not dims:
            own = series_name(fit.declared, observed.name)
            names.append(own if own in columns else observed.name)
        elif len(dims) == 1 and (labels := coordinates(fit.model, dims)):
            names.extend(labels[dims[0]])
        else:
            names.extend(range(size))
    series, plain = pd.Index(names, tupleize_cols=False), pd.RangeIndex(len(names))
    # An array's one column has the number 0, which does not mean the first series.
    numbered = not named and columns.equals(plain[: len(columns)])
    if not numbered and series.is_unique and (places := find(columns, series)) is not None:
        return places
    if len(columns) == len(names) and (columns.equals(plain) or series.equals(plain)):
        return np.arange(len(names))
    raise ValueError(
        f"`given` has the columns {list(columns)}, but the model's series are {names}. Name each "
        "column as its series; or pass an array with a column for every series, and NaN for free."
    )


def _rows(axis: Axis, used: np.ndarray, days: Axis, horizon: int) -> np.ndarray:
    """How many days after the forecast's first each of the `used` rows lies."""
    labels, count = axis.labels, len(axis.labels)
    numbered = not axis.dated and is_numeric_dtype(labels)
    if axis.dated and (dates := dates_after(days, horizon)) is not None:
        if (places := find(axis.times[used], dates)) is None:
            raise ValueError(
                f"`given` has values on {describe(labels[used[0]])} to "
                f"{describe(labels[used[-1]])}, and not all of those are among the forecast's "
                f"dates, {describe(dates[0])} to {describe(dates[-1])}. Raise `horizon`, label the "
                "rows as the data's are, or number them from 0."
            )
        return places
    own = days.labels
    alike = len(own) and axis.dated == days.dated and numbered == is_numeric_dtype(own)
    if labels.equals(pd.RangeIndex(count)):
        rows = np.arange(count)
    elif alike or (count == horizon and (not numbered or labels.equals(1 + pd.RangeIndex(count)))):
        rows = rows_after(days, axis, count, _WHAT)
        if alike and numbered and np.ptp(np.diff([*own[-2:], *labels[rows]])) and labels[0] != 1:
            rows = rows[:0]
    else:
        rows = np.arange(0)
    if len(rows) < count:
        raise ValueError(
            f"Cannot tell which days the rows of `given` are, from {describe(labels[0])} to "
            f"{describe(labels[-1])}. Give a row for each of the next days, numbered from 0, with "
            "NaN where a series is free."
        )
    places = np.argsort(rows)[used]
    if places.max() >= horizon:
        raise ValueError(
            f"`given` has values {places.max() + 1} days ahead, so `horizon` must be at least "
            f"that, but it is {horizon}."
        )
    return places
