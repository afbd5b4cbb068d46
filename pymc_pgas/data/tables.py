"""Any array, series or frame as one kind of table: floats, with time down the rows."""

import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.data.dates import holds_dates
from pymc_pgas.data.labels import Axis, column_labels, read_axis, time_axis
from pymc_pgas.data.time_columns import as_labels, counts, dates_from_parts, label_columns
from pymc_pgas.data.values import is_blank, numbers

_NUMBER = re.compile(
    r"\s*(?P<sign>[-+])?\d*(?:[.,](?P<decimals>\d+))?(?:e-?\d+)?(?:\.\d)?%?\s*", re.I
)


def is_labelled(data: Any) -> bool:
    """Say whether the data are a table or a series, and not a bare array."""
    return isinstance(data, pd.Series | pd.DataFrame | Mapping) or hasattr(data, "to_pandas")


def as_frame(data: Any, what: str) -> pd.DataFrame:
    """Return the data as a frame, with its labels and its cells as they came."""
    if isinstance(data, str | bytes | PathLike):
        raise TypeError(
            f"The {what} must be numbers, not the text or path {data!r}. To read a file, use "
            "pandas.read_csv or pandas.read_excel."
        )
    if isinstance(data, xr.DataArray) and "time" in data.dims:
        data = data.transpose("time", ...)
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        data = pd.DataFrame(data) if any(map(np.ndim, data.values())) else pd.Series(data)
    elif hasattr(data, "to_pandas") and getattr(data, "ndim", 1) in (1, 2):
        data = _through_pandas(data)
    if isinstance(data, pd.Series):
        return data.to_frame()
    return data if isinstance(data, pd.DataFrame) else _frame_of_array(data, what)


def tidy(data: Any, what: str, *, trends: bool, finite: bool = True) -> pd.DataFrame:
    """Return a new frame of floats, with NaN for what is missing and checked labels.

    The attribute "axis" is its `Axis`, for lining it up with other tables.
    """
    frame, axis = split_time(as_frame(data, what), what, trends=trends)
    if frame.empty:
        advice = " If they came from read_csv, check `sep` and `index_col`." if len(frame) else ""
        raise ValueError(f"The {what} are empty: there are no numbers to fit.{advice}")
    frame = numbers(frame.set_axis(axis.labels), what, finite=finite)
    # An array has only the row numbers that its conversion to a frame gave it.
    labelled = _has_index(data) or axis.times is not None
    frame.attrs["axis"] = axis if labelled else replace(axis, rows=None)
    return frame


def _has_index(data: Any) -> bool:
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        return any(_has_index(each) or not np.ndim(each) for each in data.values())
    return isinstance(data, pd.Series | pd.DataFrame) or bool(getattr(data, "indexes", None))


def split_time(
    frame: pd.DataFrame, what: str, *, trends: bool, least: int = 1
) -> tuple[pd.DataFrame, Axis]:
    """Return the cells that are data, as they came but indexed by time, and their checked axis.

    A column of dates is time. So is a column of numbers named "date"; or "day", say, unless the
    table may hold `trends`. Numbers are always data in a table of at most `least` columns.
    """
    _check_separator(frame, what)
    frame = frame.set_axis(column_labels(frame.columns, what), axis=1)
    nameless = [name for name in frame if str(name).startswith("Unnamed: ")]
    frame = frame.drop(columns=[name for name in nameless if is_blank(frame[name]).all()])
    if "Unnamed: 0" in frame and holds_dates(frame.index) and counts(frame["Unnamed: 0"]):
        frame = frame.drop(columns="Unnamed: 0")
    rows = frame.index
    frame = dates_from_parts(frame) if frame.shape[1] > least + 1 else frame
    if names := label_columns(frame, what, trends, least):
        frame = frame.drop(columns=names).set_axis(as_labels(frame[names[0]]))
    _check_header(frame, what)
    if not isinstance(frame.index, pd.MultiIndex) and frame.index.hasnans:
        kept = ~(frame.index.isna() & frame.apply(is_blank).all(axis=1).to_numpy())
        frame, rows = frame[kept], rows[kept]
    axis = time_axis(frame.index, what, column=bool(names))
    return frame, replace(axis, rows=rows) if names else axis


def _through_pandas(data: Any) -> pd.Series | pd.DataFrame:
    try:
        return data.to_pandas()
    except ImportError:  # polars needs pyarrow for that
        if hasattr(data, "columns"):
            return pd.DataFrame({name: data[name].to_list() for name in data.columns})
        return pd.Series(data.to_list(), name=data.name)


def _frame_of_array(data: Any, what: str) -> pd.DataFrame:
    try:
        array = np.asanyarray(data)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {what} cannot be made into an array of numbers. Rows need the same length: "
            "mark missing values with NaN."
        ) from error
    if array.ndim == 0:
        raise TypeError(
            f"The {what} must be a list, an array, a series or a frame of numbers, "
            f"not {type(data).__name__}."
        )
    if array.ndim > 2:
        raise ValueError(
            f"The {what} have shape {array.shape}. They need time down the rows, and at most one "
            "more axis."
        )
    return pd.DataFrame(array)  # masked entries become NaN


def _check_separator(frame: pd.DataFrame, what: str) -> None:
    """Refuse a file that was split at the wrong character, which can leave plausible numbers."""
    for name in frame.columns[:1].tolist() + frame.index[:1].tolist():
        if isinstance(name, str) and (found := re.search(r"[;\t|]", name)) and frame.shape[1] == 1:
            raise ValueError(
                f"The {what} have the label {name!r}, so the file was not split into its columns. "
                f'Pass sep={found[0]!r} to read_csv, and decimal="," if numbers look like 1,23.'
            )


def _check_header(frame: pd.DataFrame, what: str) -> None:
    """Refuse a table whose first row became its header. Tickers and maturities are numbers too."""
    time = frame.index.name
    lost = [time] if isinstance(time, str) and read_axis([time]).dated else []
    names = [name for name in frame if isinstance(name, str) and not name.startswith("Unnamed: ")]
    values = [found for name in names if name.strip() and (found := _NUMBER.fullmatch(name))]
    headed = len(values) < len(names) or (isinstance(time, str) and re.search("[A-Za-z]{4}", time))
    for value in values:
        if value["sign"] or len(value["decimals"] or "") > (3 if headed else 0):
            lost.append(value[0])
    if lost:
        raise ValueError(
            f"A column of the {what} is named {lost[0]!r}, so the file seems to have no header, "
            "and its first day is lost. Pass header=None to read_csv. If that is the column's real "
            "name, rename it."
        )
