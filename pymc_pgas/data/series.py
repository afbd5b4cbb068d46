"""Labelled data for the functions around a fit: batches, forecasts, scores and declared models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.data.alignment import match, rows_after, rows_on
from pymc_pgas.data.dates import holds_dates
from pymc_pgas.data.inputs import check_upright, on_the_days_of
from pymc_pgas.data.labels import Axis, column_labels, declared_axis, read_axis, time_axis
from pymc_pgas.data.tables import as_frame, is_labelled, split_time, tidy
from pymc_pgas.data.values import check_codes, numbers


def checked_rows(data: Any) -> Any:
    """Return data for a function of the user's: in order of time, and otherwise as they came."""
    if isinstance(data, xr.DataArray):
        data = data.transpose("time", ...) if "time" in data.dims else data
        time_axis(data.get_index(data.dims[0]), "returns")
    elif is_labelled(data):
        frame = as_frame(data, "returns")
        # Beside an index of dates, other dates may be anything that the function reads.
        indexed = holds_dates(frame.index) and not frame.index.hasnans
        cells, axis = split_time(frame.iloc[:, :0] if indexed else frame, "returns", trends=True)
        check_codes(frame if indexed else cells, "returns")
        if len(cells) < len(frame):  # a spreadsheet's blank rows
            kept = frame.index.isin(axis.rows)
            return (data if isinstance(data, pd.Series) else frame)[kept]
    return data


def declared_data(observed: Any, other: Any, what: str) -> Any:
    """Check the labelled observations of a declared model, and return `other` on their days."""
    if not isinstance(observed, pd.Series | pd.DataFrame):
        return other
    days = declared_axis(observed.index, "returns")
    check_codes(pd.DataFrame(observed), "returns")
    if not isinstance(other, type(observed)):
        return other
    if other.ndim == 2 and other.shape[1] > 1:
        other = other.iloc[:, match(observed.columns, other.columns, f"columns of the {what}")]
    if other.index.equals(observed.index):
        return other
    returns = pd.DataFrame(observed)
    returns.attrs["axis"] = days
    values = on_the_days_of(returns, other, what).ffill().bfill().to_numpy()
    return values if other.ndim == 2 else values[:, 0]


def named_series(data: Any) -> tuple[pd.Index, list]:
    """Return the names and the values of several series, from a table, a dict or a list."""
    if isinstance(data, list | tuple) and all(np.ndim(values) for values in data):
        return pd.RangeIndex(len(data)), list(data)
    if isinstance(data, np.ndarray) and data.ndim == 2:
        return pd.RangeIndex(data.shape[1]), list(data.T)
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        if not any(np.ndim(v) == 1 and read_axis(pd.Index(v)).dated for v in data.values()):
            names = pd.Index(list(data))
            plain = column_labels(names, "returns")
            return plain if names.nlevels > 1 else names, list(data.values())
    elif not is_labelled(data) or len(getattr(data, "shape", (0, 0))) != 2:
        raise TypeError(
            "`data` must hold several series: a DataFrame or 2-D array with one in each column, "
            "or a dict or list of them. Fit a single series with pm.sample."
        )
    frame = as_frame(data, "returns")
    check_upright(frame, counting=False)
    frame, axis = split_time(frame, "returns", trends=False)
    # Zones and periods stay as they came, for a model of the user's own that may need them.
    if frame.index.inferred_type == "string":
        frame = frame.set_axis(axis.labels)
    return frame.columns, [column for _, column in frame.items()]


def one_series(data: Any, what: str) -> tuple[np.ndarray, Axis]:
    """Return the values of one series and their axis."""
    data = data if is_labelled(data) else np.atleast_1d(np.squeeze(data))
    frame = tidy(data, what, trends=False, finite=False)
    if frame.shape[1] != 1:
        raise ValueError(f"The {what} must be one series, but have the columns {list(frame)}.")
    return frame.to_numpy()[:, 0], frame.attrs["axis"]


def shared_days(columns: Mapping[Any, Any], what: str) -> pd.DataFrame:
    """Return several series side by side, on the days that all have, in order of time.

    The index holds the days' positions on the `Axis` that is the attribute "axis".
    """
    read = {n: one_series(data, f"{what} of {n!r}") for n, data in columns.items()}
    first = max(read, key=lambda name: (read[name][1].dated, read[name][1].rows is not None))
    days, table = read[first][1], {}
    for name, (values, axis) in read.items():
        rows = rows_on(days, axis, f"{what} of {name!r}", f"{what} of {first!r}", whole=False)
        table[name] = np.append(values, np.nan)[rows]
    shared = pd.DataFrame(table).dropna()
    shared.attrs["axis"] = days
    return shared


def future_rows(
    frame: pd.DataFrame, days: Axis, names: pd.Index | None, shape: tuple[int, int], what: str
) -> np.ndarray:
    """Return a table's values on the days after a fit's, with the columns in the model's order."""
    if shape[0] == 1 < shape[1] and frame.shape == shape[::-1]:
        frame = frame.T.reset_index(drop=not holds_dates(frame.columns)).infer_objects()
    frame, axis = split_time(frame, what, trends=True, least=shape[1])
    frame = frame.set_axis(axis.labels).iloc[rows_after(days, axis, shape[0], what)]
    if names is not None:
        frame = frame.iloc[:, match(names, frame.columns, f"columns of the {what}")]
    return numbers(frame, what).to_numpy() if frame.size else np.empty(frame.shape)
