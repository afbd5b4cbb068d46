"""The labels of days and columns: what the time axis is, and whether it is in order."""

import inspect
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_float_dtype, is_numeric_dtype

from pymc_pgas.data import dates

#: Numbers in this range, and in no other, may be years.
YEARS = (1600, 2100)


@dataclass(frozen=True, eq=False)
class Axis:
    """The labels of a table's rows, and the times that they stand for."""

    labels: pd.Index  # in a form that netCDF can store
    times: Any = None  # an index, of dates if `dated`; None for mere names or row numbers
    utc: pd.Index | None = None  # if the labels have a zone
    rows: pd.Index | None = None  # the table's own index; None for an array, which has none

    @property
    def dated(self) -> bool:
        return isinstance(self.times, pd.DatetimeIndex)

    def __deepcopy__(self, memo: dict) -> "Axis":
        # pandas copies a frame's attributes at every step.
        return self


def read_axis(index: Any, what: str | None = None) -> Axis:
    """Return what labels say of time. A label that is no date, among dates, reads as NaT.

    Dates that cannot be told are refused as those of `what`, and without it are mere names.
    """
    index = index if isinstance(index, pd.Index) else pd.Index(list(index), tupleize_cols=False)
    index = index.to_flat_index()
    if index.dtype == object or isinstance(index.dtype, pd.CategoricalDtype | pd.ArrowDtype):
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    if not index.hasnans and infer_dtype(index) in ("date", "datetime", "datetime64", "period"):
        local, utc = dates.from_objects(index)
        labels = _one_clock(local, utc)
        return Axis(labels, labels, utc, index)
    labels = _storable(index)
    try:
        return Axis(labels, *_times(labels), index)
    except dates.UnreadableDatesError as error:
        if what is None:
            return Axis(labels, rows=index)
        raise ValueError(f"The dates of the {what} cannot be read. {error}") from None


def time_axis(index: pd.Index, what: str, *, column: bool = False) -> Axis:
    """Return the axis of row labels, once sure that they run forward in time.

    Periods become their first instants, and time zones are dropped. Text becomes dates if it was a
    `column`, or if a part of it could be read in another way. Other labels stay as they are.
    """
    index = _one_level(index, what)
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        after = f", after {describe(index[row - 1])}," if row else ""
        raise ValueError(
            f"Row {row} of the {what}{after} has a value but no date. Give it one, or drop it; "
            "read_csv leaves out a row of units or a total with `skiprows` or `skipfooter`."
        )
    axis = read_axis(index, what)
    labels, times = axis.labels, axis.times
    # Numbers in a column are times, unless pandas made it of an index.
    named = column and str(index.name).strip().lower() not in ("unnamed: 0", "index", "")
    if times is None and named and is_numeric_dtype(labels):
        times = labels
    if times is None:
        _check_names(labels, what)
        return axis
    if times.hasnans:
        raise ValueError(_no_date(labels, times.isna(), what))
    if problem := _repeat(times, labels, what) or _disorder(times, labels, what):
        raise ValueError(problem)
    if axis.dated and infer_dtype(labels) == "string" and len(labels):
        loose = (column or infer_dtype(index) == "mixed") and dates.looks_like_dates(labels)
        if loose or all(map(dates.needs_other_rows, labels[:50])):
            return replace(axis, labels=times.rename(index.name))
    return axis


def declared_axis(labels: Any, what: str) -> Axis:
    """Return the axis of a model's own labels. They may be anything but times that go back."""
    axis = read_axis(labels)
    if axis.times is None:
        _check_years(axis.labels, what)
    elif axis.dated and (problem := _disorder(axis.times, axis.labels, what)):
        raise ValueError(problem)
    return axis


def plot_positions(labels: pd.Index) -> pd.Index:
    """Return where to draw each row, so that time runs from left to right."""
    axis = read_axis(labels)
    if axis.dated:
        return axis.times
    forward = is_numeric_dtype(axis.labels) and dates.runs_forward(axis.labels)
    return axis.labels if forward else pd.RangeIndex(len(labels))


def column_labels(columns: pd.Index, what: str) -> pd.Index:
    """Return column names that netCDF can store, once sure that they differ."""
    if isinstance(columns, pd.MultiIndex):
        # reset_index gives the dates a name on the first level alone, which varies for no other.
        alone = np.array([not any(parts[1:]) and parts[-1] == "" for parts in columns], bool)
        full = iter(_varying_levels(columns[~alone]))
        names = [parts[0] if a else next(full) for parts, a in zip(columns, alone, strict=True)]
        columns = pd.Index([" ".join(map(str, n)) if isinstance(n, tuple) else n for n in names])
    columns = _storable(columns)
    if columns.has_duplicates:
        raise ValueError(
            f"The {what} have more than one column named {columns[columns.duplicated()][0]!r}. "
            "Give each column its own name, so that none is repeated."
        )
    return columns


def describe(label: object) -> str:
    """Write a label for a message, with no time of day at midnight."""
    return str(label).removesuffix(" 00:00:00")


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the data are read."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("pymc_pgas."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _times(labels: pd.Index) -> tuple[pd.Index | None, pd.Index | None]:
    """The times that text or numbers stand for, if any, and those in UTC."""
    if isinstance(labels, pd.TimedeltaIndex):
        return labels, None
    if dates.holds_dates(labels):
        local, utc = dates.from_text(labels)
        if dates.has_no_year(local):  # They start again each January, so only a fall is wrong.
            return local - local[0] if local.is_monotonic_decreasing else None, None
        return _one_clock(local, utc), utc
    if not is_numeric_dtype(labels):
        if not (len(labels) and labels.str.fullmatch(r"\s*\d{1,19}\s*").all()):
            return None, None
        labels = pd.to_numeric(labels)
    if (found := dates.from_numbers(labels)) is not None:
        return found, None
    fractions = is_float_dtype(labels) and not dates.are_whole(labels.dropna())  # as in 1871.01
    return labels if fractions or dates.is_time_name(labels.name) else None, None


def _storable(labels: pd.Index) -> pd.Index:
    if is_numeric_dtype(labels) or isinstance(labels, pd.TimedeltaIndex):
        plain = isinstance(labels, pd.RangeIndex)
        return labels if plain else pd.Index(labels.to_numpy(), name=labels.name)
    return pd.Index([describe(label) for label in labels], name=labels.name, dtype=str)


def _varying_levels(index: pd.MultiIndex) -> pd.Index:
    constant = [n for n in range(index.nlevels) if index.get_level_values(n).nunique() == 1]
    return index.droplevel(constant[: index.nlevels - 1])


def _one_level(index: pd.Index, what: str) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        index = _varying_levels(index)
    if isinstance(index, pd.MultiIndex):
        raise ValueError(
            f"The rows of the {what} have several levels of labels, such as {index[0]}, and need "
            "one, for time. For a stacked panel, use .unstack(). If read_csv made the levels, the "
            "file's rows have more fields than its first line: check `sep`, `decimal` and "
            "`skiprows`."
        )
    return index


def _one_clock(local: pd.Index, utc: pd.Index | None) -> pd.Index:
    # Local time keeps each day's date. Only UTC is in order across the end of summer time.
    return local if utc is None or dates.runs_forward(local) or not dates.runs_forward(utc) else utc


def _no_date(labels: pd.Index, unread: np.ndarray, what: str) -> str:
    row = int(np.argmax(unread))
    label = describe(labels[row]).strip()
    start = f"The {what} are labelled by dates, but {label!r} in row {row} is not a date"
    if unread.mean() > 0.1 and re.search(r"[^\W\d]{3}", label) and re.search(r"\d\d", label):
        return (
            f"{start} with an English month. Replace the months' names, as with labels.str."
            'replace("ENE", "Jan"), or number the rows if they are in order of time.'
        )
    if unread.mean() > 0.5:
        return (
            f"{start} in a known form. Convert the labels with pd.to_datetime(..., format=...), or "
            "number the rows if they are in order of time."
        )
    return (
        f"{start} like the others. If it is a heading, a total or the start of another table, "
        "pass `skiprows`, `skipfooter` or `nrows` to read_csv. Otherwise convert the labels with "
        "pd.to_datetime(..., format=...)."
    )


def _repeat(times: pd.Index, labels: pd.Index, what: str) -> str | None:
    if times.is_unique:
        return None
    return (
        f"The date {describe(labels[int(np.argmax(times.duplicated()))])} is repeated in the "
        f"{what}. Keep one row for each date, as with data[~data.index.duplicated()]. If the rows "
        "belong to several assets, give each asset a column with .pivot(); if to several times of "
        "day, add those to the dates."
    )


def _disorder(times: pd.Index, labels: pd.Index, what: str) -> str | None:
    if not (back := times[1:] < times[:-1]).any():
        return None
    # Sorting here would hide returns that were made from unsorted prices, and are wrong.
    advice = (
        "Sort them oldest first, with .sort_index() or .sort_values() on real dates. If they were "
        "made from prices in this order, sort the prices and take differences again."
    )
    if times.is_monotonic_decreasing:
        return (
            f"The dates of the {what} run newest first, from {describe(labels[0])} to "
            f"{describe(labels[-1])}. {advice}"
        )
    row = int(np.argmax(back)) + 1
    return (
        f"The dates of the {what} are out of order: {describe(labels[row])} in row {row} follows "
        f"{describe(labels[row - 1])}. Check that days and months were not swapped, and that "
        f"years have four digits. {advice}"
    )


def _check_names(labels: pd.Index, what: str) -> None:
    """Check labels that are not known for times."""
    if labels.has_duplicates:
        raise ValueError(
            f"The row label {describe(labels[labels.duplicated()][0])} is repeated in the {what}. "
            "If the rows are in order of time, use .reset_index(drop=True). If read_csv split "
            'numbers such as 1,23 into a label and a value, pass it sep=";" and decimal=",".'
        )
    _check_years(labels, what)


def _check_years(labels: pd.Index, what: str) -> None:
    """Refuse labels whose years go back, or digits such as 240131 that fall throughout."""
    years, text = labels, infer_dtype(labels) == "string"
    if text:
        years = pd.to_numeric(labels.str.extract(r"(?<!\d)(\d{4})(?!\d)", expand=False))
    if len(years) and not years.hasnans and YEARS[0] <= years.min() <= years.max() <= YEARS[1]:
        problem = _disorder(years, labels, what)
    elif text and labels.is_monotonic_decreasing and labels.str.fullmatch(r"\d{6}").all():
        problem = _disorder(labels, labels, what)
    else:
        return
    if problem:
        raise ValueError(f"{problem} If these labels are not times, use .reset_index(drop=True).")
