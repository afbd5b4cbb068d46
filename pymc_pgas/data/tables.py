"""Any array, series or frame as one kind of table: floats, with time down the rows."""

import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import (
    infer_dtype,
    is_bool_dtype,
    is_complex_dtype,
    is_numeric_dtype,
)

from pymc_pgas.data.dates import TIME_NAMES, from_numbers, holds_dates, is_time_name
from pymc_pgas.data.labels import Axis, column_labels, describe, time_axis, warn

# Under these names even plain numbers label the rows. pandas calls a nameless column "Unnamed: 0".
_LABEL_NAMES = TIME_NAMES | {"unnamed: 0", "index", ""}
# A regressor may be a trend called "time" or "year", but is never called any of these.
_NO_TREND_NAMES = {"date", "dates", "datetime", "timestamp", "unnamed: 0", ""}
# What files write for a missing value, with either sign, and two of them turned from percent.
_CODES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.99, 99999, 999999, 0.9999, 9.99]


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


def tidy(data: Any, what: str, *, trends: bool) -> pd.DataFrame:
    """Return a new frame of floats, with NaN for what is missing and checked labels.

    The attribute "axis" is its `Axis`, for lining it up with other tables.
    """
    frame, axis = split_time(as_frame(data, what), what, trends=trends)
    if frame.empty:
        advice = " If they came from read_csv, check `sep` and `index_col`." if len(frame) else ""
        raise ValueError(f"The {what} are empty: there are no numbers to fit.{advice}")
    frame = numbers(frame.set_axis(axis.labels), what)
    frame.attrs["axis"] = axis_of(data, axis)
    return frame


def axis_of(data: Any, axis: Axis) -> Axis:
    """Return the axis, less the row numbers that only the conversion to a frame gave the data."""
    return axis if _has_index(data) or axis.readings else replace(axis, rows=None)


def _has_index(data: Any) -> bool:
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        return any(_has_index(each) or not np.ndim(each) for each in data.values())
    return isinstance(data, pd.Series | pd.DataFrame) or bool(getattr(data, "indexes", None))


def split_time(
    frame: pd.DataFrame, what: str, *, trends: bool, least: int = 1, sort: bool = False
) -> tuple[pd.DataFrame, Axis]:
    """Return the cells that are data, as they came but indexed by time, and their checked axis.

    A column of dates is time. So is a column of numbers named "date"; or "day", say, unless the
    table may hold `trends`. Numbers are always data in a table of at most `least` columns.
    """
    _check_separator(frame, what)
    frame = _without_spare_cells(frame.set_axis(column_labels(frame.columns, what), axis=1))
    rows = frame.index
    frame = _dates_from_parts(frame) if frame.shape[1] > least + 1 else frame
    if names := _label_columns(frame, what, trends, least):
        labels = frame[names[0]]
        frame = frame.drop(columns=names).set_axis(pd.Index(labels.mask(_is_blank(labels))))
    if not isinstance(frame.index, pd.MultiIndex) and frame.index.hasnans:
        kept = ~(frame.index.isna() & frame.apply(_is_blank).all(axis=1).to_numpy())
        frame, rows = frame[kept], rows[kept]
    axis = time_axis(frame.index, what, column=bool(names), sort=sort)
    return frame, replace(axis, rows=rows) if names else axis


def _without_spare_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the nameless empty columns of a spreadsheet, and a row counter beside dates."""
    spare = [c for c in frame if str(c).startswith("Unnamed: ") and _is_blank(frame[c]).all()]
    if "Unnamed: 0" in frame and holds_dates(frame.index) and _counts(frame["Unnamed: 0"]):
        spare.append("Unnamed: 0")
    return frame.drop(columns=spare)


def numbers(frame: pd.DataFrame, what: str, *, finite: bool = True) -> pd.DataFrame:
    """Return the cells as a new frame of floats."""
    values = np.column_stack([_numbers(frame, column, what, finite) for column in frame])
    frame = pd.DataFrame(values, index=frame.index, columns=frame.columns, copy=False)
    warn_of_codes(frame, what)
    return frame


def warn_of_codes(frame: pd.DataFrame, what: str) -> None:
    """Warn of the first value such as -99.99 that lies far from the rest of its column."""
    for name, column in frame.select_dtypes(["floating", "integer"]).items():
        values = column.to_numpy(dtype=float, na_value=np.nan)
        sizes = np.abs(values).clip(max=1e30)
        nines = np.isin(sizes.astype("float32"), np.array(_CODES, "float32"))
        rest = sizes[~nines & (sizes > 0)] if nines.any() else sizes[:0]
        if not len(rest):
            continue
        far = (sizes > 2 * rest.max()) & ((sizes > 10) | (len(rest) > 20))
        far |= (values < -99.5) & (sizes > 5 * np.median(rest))
        if (coded := nines & far).any():
            row = int(np.argmax(coded))
            code = f"{values[row]:g}"
            warn(
                f"The {what} hold {code}{place(frame, name, row)}, which looks like a code for a "
                f"missing value. If it is, pass na_values=[{code}] to read_csv, or use "
                f"data.mask(np.isclose(data, {code}))."
            )
            return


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


def _dates_from_parts(frame: pd.DataFrame) -> pd.DataFrame:
    """Join a column of years and one of months or quarters, if nothing else dates the rows."""
    known = ("year", "quarter", "month", "day")
    parts = {str(name).lower(): name for name in frame if str(name).lower() in known}
    if "year" not in parts or parts.keys().isdisjoint(["month", "quarter"]):
        return frame
    table = pd.DataFrame({part: frame[name] for part, name in parts.items()})
    if not all(map(is_numeric_dtype, table.dtypes)) or any(
        map(holds_dates, [frame.index, *(pd.Index(frame[name]) for name in frame)])
    ):
        return frame
    month = table["month"] if "month" in table else 3 * table["quarter"] - 2
    table = table[["year"]].assign(month=month, day=table.get("day", 1))
    stamps = pd.to_datetime(table, errors="coerce")
    if stamps.dropna().duplicated().any() or stamps.isna().all():
        return frame
    return frame.drop(columns=list(parts.values())).assign(**{parts["year"]: stamps})


def _label_columns(frame: pd.DataFrame, what: str, trends: bool, least: int) -> list:
    """Return the columns that label the rows, the best first."""
    dates = [name for name in frame if holds_dates(pd.Index(frame[name]))]
    if len(dates) > 1:
        raise ValueError(
            f"The {what} have several columns of dates: {dates}. Keep one, and drop the others."
        )
    if frame.shape[1] <= least:
        return dates
    # A heading or a second table in a file turns a column of numbers into text.
    others = {name: _as_numbers(frame[name]) for name in frame if name not in dates}
    dates += [name for name in others if _numbers_are_dates(others[name], trends)]
    if not dates and holds_dates(frame.index):
        return []
    names = _NO_TREND_NAMES if trends else _LABEL_NAMES
    named = [
        n for n in others if str(n).strip().lower() in names or (is_time_name(n) and not trends)
    ]
    named = [name for name in named if _can_label(others[name])]
    if not trends and not dates and not named:
        named = [name for name in others if _holds_years(others[name])][:1]
    # A row counter, if there is one, comes before the other columns in a file.
    return dates + [name for name in named[::-1] if name not in dates]


def _as_numbers(column: pd.Series) -> pd.Series:
    if is_numeric_dtype(column) or column.dtype.kind in "mM":
        return column
    found = pd.to_numeric(column.astype(object), errors="coerce")
    return found if found.notna().any() else column


def _numbers_are_dates(column: pd.Series, trends: bool) -> bool:
    values = pd.Index(column.dropna())
    times = from_numbers(values)
    if times is None or is_time_name(column.name):
        return times is not None
    if len(values) < 2 or values.nunique() < len(values) / 2:
        return False
    if np.median(np.abs(values)) < 1e8:
        return True
    # Volumes and populations are as large as epoch times, but do not fall on whole minutes.
    ordered = values.is_monotonic_increasing or values.is_monotonic_decreasing
    return (ordered and not trends) or (len(values) > 2 and (times == times.floor("min")).all())


def _holds_years(column: pd.Series) -> bool:
    """Tell years, under any name, from returns."""
    values = column.dropna()
    return len(values) >= 5 and _counts(values) and bool(values.between(1800, 2100).all())


def _counts(column: pd.Series) -> bool:
    return is_numeric_dtype(column) and bool((column.diff().abs().iloc[1:] == 1).all())


def _can_label(column: pd.Series) -> bool:
    """Tell labels from returns that happen to be named "index" or "day"."""
    # Epoch times before 1970 are negative too, but large.
    return not is_numeric_dtype(column) or not column.between(-1e4, 0, inclusive="neither").any()


def _numbers(frame: pd.DataFrame, name: object, what: str, finite: bool) -> np.ndarray:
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
    if finite and np.isinf(values).any():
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
