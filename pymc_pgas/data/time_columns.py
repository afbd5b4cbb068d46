"""Finds the columns of a table that are time, and so no data."""

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from pymc_pgas.data.dates import (
    TIME_NAMES,
    UnreadableDatesError,
    are_whole,
    from_numbers,
    holds_dates,
    is_time_name,
    runs_forward,
)
from pymc_pgas.data.labels import YEARS, describe, read_axis
from pymc_pgas.data.values import is_blank

# Under these names even plain numbers label the rows. pandas calls a nameless column "Unnamed: 0".
_LABEL_NAMES = TIME_NAMES | {"unnamed: 0", "index", ""}
# A regressor may be a trend called "time" or "year", but is never called any of these.
_NO_TREND_NAMES = {"date", "dates", "datetime", "timestamp", "unnamed: 0", ""}


def dates_from_parts(frame: pd.DataFrame) -> pd.DataFrame:
    """Join a column of years and one of months or quarters, if nothing else dates the rows."""
    known = ("year", "quarter", "month", "day")
    parts = {str(name).lower(): name for name in frame if str(name).lower() in known}
    if "year" not in parts or parts.keys().isdisjoint(["month", "quarter"]):
        return frame
    table = pd.DataFrame({part: frame[name] for part, name in parts.items()})
    if not all(map(is_numeric_dtype, table.dtypes)) or any(
        map(holds_dates, [frame.index, *(as_labels(frame[name]) for name in frame)])
    ):
        return frame
    month = table["month"] if "month" in table else 3 * table["quarter"] - 2
    table = table[["year"]].assign(month=month, day=table.get("day", 1))
    stamps = pd.to_datetime(table, errors="coerce")
    if stamps.dropna().duplicated().any() or stamps.isna().all():
        return frame
    return frame.drop(columns=list(parts.values())).assign(**{parts["year"]: stamps})


def label_columns(frame: pd.DataFrame, what: str, trends: bool, least: int) -> list:
    """Return the columns that label the rows, the best first."""
    dates = [name for name in frame if holds_dates(as_labels(frame[name]))]
    if frame.shape[1] <= least:
        return dates
    # A heading or a second table in a file turns a column of numbers into text.
    others = {name: _as_numbers(frame[name]) for name in frame if name not in dates}
    dates += [name for name in others if _numbers_are_dates(others[name], trends)]
    _check_same_days(frame, dates, what)
    if not dates and holds_dates(frame.index):
        return []
    names = _NO_TREND_NAMES if trends else _LABEL_NAMES
    named = [
        n for n in others if str(n).strip().lower() in names or (is_time_name(n) and not trends)
    ]
    named = [name for name in named if _can_label(others[name])]
    if not trends and not dates and not named:
        named = [name for name in others if _counts_time(others[name])][:1]
    # A row counter, if there is one, comes before the other columns in a file.
    return dates + [name for name in named[::-1] if name not in dates]


def as_labels(column: pd.Series) -> pd.Index:
    """Return a column as an index, with NaN for its blank cells."""
    column = column.astype(float) if column.dtype == "float16" else column
    return pd.Index(column.mask(is_blank(column)))


def _check_same_days(frame: pd.DataFrame, names: list, what: str) -> None:
    """Refuse a table in which each asset has its own dates, unless they agree."""
    columns = {f"column {name!r}": as_labels(frame[name]) for name in names}
    if columns and read_axis(frame.index).dated:
        columns["the index"] = frame.index
    if len(columns) < 2:
        return
    (first, labels), *rest = columns.items()
    for name, others in rest:
        if (differ := _days(labels) != _days(others)).any():
            row = int(np.argmax(differ))
            raise ValueError(
                f"The {what} have dates in {first} and in {name}, which differ: row {row} has "
                f"{describe(labels[row])} and {describe(others[row])}. If each asset has its own "
                "dates, make a Series of each, as with table.set_index(its_dates)[asset].dropna(), "
                "and join them with pd.concat(series, axis=1).sort_index(). Otherwise drop the "
                "dates that do not label the rows."
            )


def _days(labels: pd.Index) -> np.ndarray:
    """Return each label's day as text, which is empty where it has none."""
    axis, days = read_axis(labels.dropna()), np.full(len(labels), "", object)
    days[labels.notna()] = (axis.times.normalize() if axis.dated else axis.labels).map(describe)
    return days


def _as_numbers(column: pd.Series) -> pd.Series:
    if is_numeric_dtype(column) or column.dtype.kind in "mM":
        return column
    found = pd.to_numeric(column.astype(object), errors="coerce")
    return found if found.notna().any() else column


def _numbers_are_dates(column: pd.Series, trends: bool) -> bool:
    values = as_labels(column).dropna()
    try:
        times = from_numbers(values)
    except UnreadableDatesError:
        return True
    if times is None or is_time_name(column.name):
        return times is not None
    if len(values) < 2 or values.nunique() < len(values) / 2:
        return False
    if np.median(np.abs(values)) < 1e8:
        return True
    # Volumes and populations are as large as epoch times, but do not fall on whole minutes.
    ordered = values.is_monotonic_increasing or values.is_monotonic_decreasing
    return (ordered and not trends) or (len(values) > 2 and (times == times.floor("min")).all())


def _counts_time(column: pd.Series) -> bool:
    """Tell years, serial days or a row counter, under any name, from returns."""
    values = as_labels(column).dropna()
    if len(values) < 5 or not is_numeric_dtype(values) or values.dtype.kind in "bc":
        return False
    whole = are_whole(values)
    years = YEARS[0] <= values.min() and values.max() <= YEARS[1]
    serial = whole and values.min() > 20_000 and values.max() < 60_000
    ordered = runs_forward(values) or runs_forward(values[::-1])
    return (ordered and (serial or counts(column.dropna()))) or (
        years and ((whole and values.is_unique) or (ordered and len(values) >= 20))
    )


def counts(column: pd.Series) -> bool:
    return is_numeric_dtype(column) and bool((column.diff().abs().iloc[1:] == 1).all())


def _can_label(column: pd.Series) -> bool:
    """Tell labels from returns that happen to be named "index" or "day"."""
    # Epoch times before 1970 are negative too, but large.
    return not is_numeric_dtype(column) or not column.between(-1e4, 0, inclusive="neither").any()
