"""The labels of days and columns: what the time axis is, and whether it is in order."""

import inspect
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_float_dtype, is_integer_dtype, is_numeric_dtype

from pymc_pgas.data import dates


@dataclass(frozen=True, eq=False)
class Axis:
    """The labels of a table's rows, and the times that they stand for."""

    labels: pd.Index  # in a form that netCDF can store
    # None for mere names or row numbers. Two for text that reads both day first and month first.
    readings: list[pd.Index] = field(default_factory=list)
    utc: pd.Index | None = None  # if the labels have a zone
    rows: pd.Index | None = None  # the table's own index; None for an array, which has none

    @property
    def dated(self) -> bool:
        return bool(self.readings) and isinstance(self.readings[0], pd.DatetimeIndex)

    def __deepcopy__(self, memo: dict) -> "Axis":
        # pandas copies a frame's attributes at every step.
        return self


def read_axis(index: Any) -> Axis:
    """Return what labels say of time, with no check. A label that is no date reads as NaT."""
    index = index if isinstance(index, pd.Index) else pd.Index(list(index), tupleize_cols=False)
    index = index.to_flat_index()
    if index.dtype == object or isinstance(index.dtype, pd.CategoricalDtype | pd.ArrowDtype):
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    if not index.hasnans and infer_dtype(index) in ("date", "datetime", "datetime64", "period"):
        local, utc = dates.from_objects(index)
        labels = _one_clock(local, utc)
        return Axis(labels, [labels], utc, index)
    labels, utc = _storable(index), None
    if isinstance(labels, pd.TimedeltaIndex):
        readings = [labels]
    elif is_numeric_dtype(labels):
        readings = _read_numbers(labels)
    elif dates.holds_dates(labels):
        attempts, utc = dates.from_text(labels)
        readings = _likeliest([_one_clock(attempt, utc) for attempt in attempts])
    elif len(labels) and labels.str.fullmatch(r"\s*\d{1,19}\s*").all():
        readings = _read_numbers(pd.to_numeric(labels))
    else:
        readings = []
    return Axis(labels, readings, utc, index)


def time_axis(index: pd.Index, what: str, *, column: bool = False, sort: bool = False) -> Axis:
    """Return the axis of row labels, once sure that they run forward in time.

    Periods become their first instants, and time zones are dropped. Dates in a `column` of text
    become dates, and other labels stay as they are. With `sort` the caller sorts the rows, so
    disorder is only warned of.
    """
    index = _one_level(index, what)
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        after = f", after {describe(index[row - 1])}," if row else ""
        raise ValueError(
            f"Row {row} of the {what}{after} has a value but no date. Give it one, or drop it; "
            "read_csv leaves out a row of units or a total with `skiprows` or `skipfooter`."
        )
    axis = read_axis(index)
    if not axis.readings:
        _check_names(axis.labels, what, strict=not sort)
        return axis
    times = axis.readings[0]
    if times.hasnans:
        row = int(np.argmax(times.isna()))
        raise ValueError(
            f"The {what} are labelled by dates, but {describe(axis.labels[row]).strip()!r} in row "
            f"{row} is not a date like the others. If it is a heading, a total or the start of "
            "another table, pass `skiprows`, `skipfooter` or `nrows` to read_csv. Otherwise "
            "convert the labels with pd.to_datetime(..., format=...)."
        )
    if problem := _repeat(times, axis.labels, what) or _disorder(times, axis.labels, what):
        if not sort or times.has_duplicates:
            raise ValueError(problem)
        warn(f"{problem} They are taken in order of time here.")
    # 01/02/2024, 01/03/2024, ... is in order both as days and as months: do not guess.
    text = (column or infer_dtype(index) == "mixed") and infer_dtype(axis.labels) == "string"
    if text and axis.dated and len(axis.readings) == 1 and dates.looks_like_dates(axis.labels):
        return replace(axis, labels=times.rename(index.name))
    return axis


def declared_axis(labels: Any, what: str) -> Axis:
    """Return the axis of a model's own labels. They may be anything but dates that go back."""
    axis = read_axis(labels)
    if axis.dated and (problem := _disorder(axis.readings[0], axis.labels, what)):
        raise ValueError(problem)
    return axis


def plot_positions(labels: pd.Index) -> pd.Index:
    """Return where to draw each row, so that time runs from left to right."""
    axis = read_axis(labels)
    # Days written with no year are read as in the year 1.
    if axis.dated and len(axis.readings) == 1 and (axis.readings[0].year > 1000).all():
        return axis.readings[0]
    forward = is_numeric_dtype(axis.labels) and _runs_forward(axis.labels)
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


def _read_numbers(numbers: pd.Index) -> list[pd.Index]:
    if (found := dates.from_numbers(numbers)) is not None:
        return [found]
    fractions = is_float_dtype(numbers) and (numbers.to_numpy() % 1 > 0).any()  # as in 1871.01
    return [numbers] if fractions or dates.is_time_name(numbers.name) else []


def _one_clock(local: pd.Index, utc: pd.Index | None) -> pd.Index:
    # Local time keeps each day's date. Only UTC is in order across the end of summer time.
    return local if utc is None or _runs_forward(local) or not _runs_forward(utc) else utc


def _likeliest(attempts: list[pd.Index]) -> list[pd.Index]:
    """Return the ways to read text as dates. Those in order, if any, rule out the others."""
    if forward := [times for times in attempts if not times.hasnans and _runs_forward(times)]:
        return forward[:1] if forward[0].equals(forward[-1]) else [forward[0], forward[-1]]
    return [min(attempts, key=lambda times: (times.isna().sum(), _turns(times)))]


def _runs_forward(times: pd.Index) -> bool:
    return times.is_monotonic_increasing and times.is_unique


def _turns(times: pd.Index) -> int:
    """Count the steps that go against the main direction."""
    return int(min(np.sum(times[1:] < times[:-1]), np.sum(times[1:] > times[:-1])))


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


def _check_names(labels: pd.Index, what: str, *, strict: bool) -> None:
    """Check labels that are not known for times, though they may still show their years."""
    if labels.has_duplicates:
        repeat = (
            f"The row label {describe(labels[labels.duplicated()][0])} is repeated in the {what}. "
            "If the rows are in order of time, use .reset_index(drop=True). If read_csv split "
            'numbers such as 1,23 into a label and a value, pass it sep=";" and decimal=",".'
        )
        if strict:
            raise ValueError(repeat)
        warn(repeat)
    years = labels
    if infer_dtype(labels) == "string":
        years = pd.to_numeric(labels.str.extract(r"(?<!\d)(\d{4})(?!\d)", expand=False))
    if len(years) and not years.hasnans and 1800 <= years.min() <= years.max() <= 2100:
        problem = _disorder(years, labels, what)
        if problem and not is_integer_dtype(labels):
            raise ValueError(problem)
    else:
        falling = years is not labels and len(labels) > 4 and labels.is_monotonic_decreasing
        problem = _disorder(labels, labels, what) if falling else None
    if problem:
        warn(f"{problem} If these labels are not times, use .reset_index(drop=True).")
