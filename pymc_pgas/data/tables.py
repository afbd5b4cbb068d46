"""Any array, series or frame as one kind of table: floats, with time down the rows."""

import re
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import (
    infer_dtype,
    is_bool_dtype,
    is_complex_dtype,
    is_integer_dtype,
    is_numeric_dtype,
)

from pymc_pgas.data.labels import column_labels, describe, holds_dates, is_label_name, time_labels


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


def tidy(frame: pd.DataFrame, what: str, *, trends: bool) -> pd.DataFrame:
    """Return a new frame of floats, with NaN for what is missing and checked labels.

    A column of dates becomes the index. So does a column of numbers named "date"; or "day", say,
    unless the table may hold `trends`. The attribute "zone" is that in which the labels tell time.
    """
    _check_separator(frame, what)
    frame = frame.set_axis(column_labels(frame.columns, what), axis=1)
    # A spreadsheet's spare cells arrive as nameless empty columns, and as rows with no date.
    spare = [c for c in frame if str(c).startswith("Unnamed: ") and _is_blank(frame[c]).all()]
    if "Unnamed: 0" in frame and holds_dates(frame.index) and _counts(frame["Unnamed: 0"]):
        spare.append("Unnamed: 0")
    frame = frame.drop(columns=spare)
    label_columns = _label_columns(frame, what, trends)
    if label_columns:
        labels = frame[label_columns[0]]
        frame = frame.drop(columns=label_columns).set_axis(pd.Index(labels.mask(_is_blank(labels))))
    if not isinstance(frame.index, pd.MultiIndex) and frame.index.hasnans:
        frame = frame[~(frame.index.isna() & frame.apply(_is_blank).all(axis=1).to_numpy())]
    if frame.empty:
        advice = " If they came from read_csv, check `sep` and `index_col`." if len(frame) else ""
        raise ValueError(f"The {what} are empty: there are no numbers to fit.{advice}")
    stamps = frame.index
    frame = frame.set_axis(time_labels(stamps, what, parse_text=bool(label_columns)))
    values = np.column_stack([_numbers(frame, column, what) for column in frame])
    frame = pd.DataFrame(values, index=frame.index, columns=frame.columns, copy=False)
    if zone := getattr(stamps, "tz", None):
        frame.attrs["zone"] = zone if frame.index.equals(stamps.tz_localize(None)) else "UTC"
    return frame


def place(frame: pd.DataFrame, column: object, row: int | None = None) -> str:
    """Say where a cell or a column is, as in " in column 'citi' at 2008-10-15"."""
    where = f" in column {column!r}" if frame.shape[1] > 1 or isinstance(column, str) else ""
    if row is None:
        return where
    label = describe(frame.index[row])
    return f"{where} at {'row ' if is_numeric_dtype(frame.index) else ''}{label}"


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


def _is_blank(column: pd.Series) -> pd.Series:
    if is_numeric_dtype(column) or infer_dtype(column) not in ("string", "mixed", "mixed-integer"):
        return column.isna()
    return column.isna() | (column.astype(str).str.strip() == "")


def _label_columns(frame: pd.DataFrame, what: str, trends: bool) -> list:
    """Return the columns that label the rows, the best first."""
    dates = [name for name in frame if holds_dates(pd.Index(frame[name]))]
    if len(dates) > 1:
        raise ValueError(
            f"The {what} have several columns of dates: {dates}. Keep one, and drop the others."
        )
    if frame.shape[1] == 1:
        return dates
    named = [
        n
        for n in frame
        if n not in dates and is_label_name(n, trends=trends) and _can_label(frame[n])
    ]
    if not dates and holds_dates(frame.index):
        return []
    # A row counter, if there is one, comes before the other columns in a file.
    return dates + named[::-1]


def _counts(column: pd.Series) -> bool:
    return is_integer_dtype(column) and bool((column.diff().abs()[1:] == 1).all())


def _can_label(column: pd.Series) -> bool:
    """Tell labels from returns that happen to be named "index" or "day"."""
    if not is_numeric_dtype(column):
        return bool(pd.to_numeric(column, errors="coerce").isna().all())
    return bool((column.dropna() >= 0).all())


def _numbers(frame: pd.DataFrame, name: object, what: str) -> np.ndarray:
    column = frame[name]
    if is_complex_dtype(column) or column.dtype.kind in "mM":
        raise TypeError(f"The {what}{place(frame, name)} must be real numbers, not {column.dtype}.")
    if not (is_numeric_dtype(column) or is_bool_dtype(column)):
        cells = column.astype(object).mask(_is_blank(column))
        column = pd.to_numeric(cells, errors="coerce")
        if (unread := (column.isna() & cells.notna()).to_numpy()).any():
            row = int(np.argmax(unread))
            raise ValueError(
                f"The {what} hold the text {cells.iloc[row]!r}{place(frame, name, row)}, which "
                f"is not a number. {_advice_on_text(str(cells.iloc[row]))}"
            )
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(values).any():
        row = int(np.argmax(np.isinf(values)))
        raise ValueError(
            f"The {what} hold an infinite value{place(frame, name, row)}. A price of zero gives "
            "one. Correct it, or mark it as missing with NaN."
        )
    return values


def _advice_on_text(text: str) -> str:
    if "%" in text:
        return 'Remove the percent signs, as with column.str.rstrip("% ").astype(float).'
    if re.search(r"\d,\d", text):
        return 'Pass decimal="," to read_csv, or thousands="," if the commas mark thousands.'
    if re.search(r"\d", text) and not re.search(r"[A-Za-z]{2}", text):
        return "Remove any symbols round the numbers, and write a minus sign as a plain hyphen."
    return (
        f"If it marks a missing value, pass na_values=[{text!r}] to read_csv. If it is a heading "
        "or a label, leave out that row (skiprows) or that column."
    )
