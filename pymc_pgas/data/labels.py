"""The labels of days and columns: finding dates, checking their order, and making coordinates."""

import re
import warnings

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_integer_dtype, is_numeric_dtype
from pandas.tseries.api import guess_datetime_format

# Under these names even plain numbers label the rows. pandas calls a nameless column "Unnamed: 0".
_TIME_NAMES = {"date", "dates", "datetime", "timestamp", "time", "day", "month", "year", "period"}
_COUNTER_NAMES = {"unnamed: 0", "index", ""}
# A regressor may be a trend called "time" or "year", but is never called any of these.
_PLAIN_NAMES = {"date", "dates", "datetime", "timestamp", "unnamed: 0", ""}

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}\b|\d{4}[-/]\d\d?-?$|\d{4}[- ]?q[1-4]$|\d{4}-\d\d-\d\dt"
    r"|(19|20)\d\d[01]\d[0-3]\d$|\d\d?/\d{4}$|\d{4}m\d\d?$"
    rf"|([a-z]+,? )?(\d\d?[a-z.]*[- /]?)?{_MONTH}[-., /]*\d",
    re.IGNORECASE,
)
_UTC_OFFSET = r"(?<=:\d\d)(\.\d+)? ?(?:Z|[-+]\d\d:?\d\d)$"
_SHORT_FORMS = {
    r"^(\d\d?)/(\d{4})$": r"\2-\1",
    r"^(\d{4})[mM](\d\d?)$": r"\1-\2",
    **{rf"^(\d{{4}})[- ]?[qQ]{k + 1}$": rf"\1-{3 * k + 1}" for k in range(4)},
}


def holds_dates(values: pd.Index) -> bool:
    """Say whether the values are dates, or mostly text that is written like dates."""
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    if is_numeric_dtype(values):
        return False
    sample = values.dropna()[:50]
    if infer_dtype(sample.astype(object)) in ("date", "datetime", "datetime64", "period"):
        return True
    matches = [isinstance(value, str) and bool(_DATE.match(value.strip())) for value in sample]
    return sum(matches) > len(sample) / 2


def is_label_name(name: object, *, trends: bool) -> bool:
    """Say whether a column of this name labels the rows, in a table that may hold trends or not."""
    return str(name).strip().lower() in (_PLAIN_NAMES if trends else _TIME_NAMES | _COUNTER_NAMES)


def time_labels(index: pd.Index, what: str, *, parse_text: bool) -> pd.Index:
    """Return row labels that netCDF can store, once sure that they run forward in time.

    Periods become their first instants, and time zones are dropped. Dates written as text are
    checked either way, but stay text unless `parse_text` is set.
    """
    if isinstance(index, pd.RangeIndex) and index.step > 0:
        return index
    index = _one_level(index, what)
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        after = f", after {describe(index[row - 1])}," if row else ""
        raise ValueError(
            f"Row {row} of the {what}{after} has a value but no date. Give it one, or drop it; "
            "read_csv leaves out a row of units or a total with `skiprows` or `skipfooter`."
        )
    index = pd.Index(index.tolist(), name=index.name) if _is_wrapped(index) else index
    if holds_dates(index):
        if infer_dtype(index) != "string":
            dates = _without_zone(index)
            _check_order(dates, dates, what)
            return dates
        readings = _read_dates(index, what)
        _check_order(readings[0], index, what)
        # 01/02/2024, 01/03/2024, ... is in order both as days and as months: do not guess.
        return readings[0] if parse_text and len(readings) == 1 else index
    if isinstance(index, pd.TimedeltaIndex) or (
        is_numeric_dtype(index)
        and (str(index.name).strip().lower() in _TIME_NAMES or _is_compact_date(index))
    ):
        _check_order(index, index, what)
    _check_unique(index, what)
    return _storable(index)


def column_labels(columns: pd.Index, what: str) -> pd.Index:
    """Return column names that netCDF can store, once sure that they differ."""
    if isinstance(columns, pd.MultiIndex):
        columns = _varying_levels(columns)
    if isinstance(columns, pd.MultiIndex):
        columns = pd.Index([" ".join(map(str, parts)) for parts in columns])
    columns = _storable(columns)
    if columns.has_duplicates:
        raise ValueError(
            f"The {what} have more than one column named {columns[columns.duplicated()][0]!r}. "
            "Give each column its own name."
        )
    return columns


def describe(label: object) -> str:
    """Write a label for a message, with no time of day at midnight."""
    return str(label).removesuffix(" 00:00:00")


def _is_wrapped(index: pd.Index) -> bool:
    """Say whether the labels' real type is hidden in categories, Arrow or Python objects."""
    return index.dtype == object or isinstance(index.dtype, pd.CategoricalDtype | pd.ArrowDtype)


def _storable(labels: pd.Index) -> pd.Index:
    if is_numeric_dtype(labels) or isinstance(labels, pd.TimedeltaIndex):
        return pd.Index(labels.to_numpy(), name=labels.name)
    return pd.Index([describe(label) for label in labels], name=labels.name)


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


def _is_compact_date(index: pd.Index) -> bool:
    """Say whether the labels are numbers like 20240131."""
    if not is_integer_dtype(index) or not 18000101 <= index.min() <= index.max() <= 22001231:
        return False
    return not pd.to_datetime(index.astype(str), format="%Y%m%d", errors="coerce").hasnans


def _without_zone(index: pd.Index) -> pd.DatetimeIndex:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex):
        zoned = getattr(index[0], "tzinfo", None) is not None
        index = pd.to_datetime(index, utc=zoned)
    if index.tz is None:
        return index
    # Local time keeps each day's date. Only UTC is in order across the end of summer time.
    local = index.tz_localize(None)
    return local if _runs_forward(local) else index.tz_convert(None)


def _read_dates(text: pd.Index, what: str) -> list[pd.DatetimeIndex]:
    """Return the ways to read text as dates. Those in order, if any, rule out the others."""
    text = text.str.strip()
    for form, usual in _SHORT_FORMS.items():
        text = text.str.replace(form, usual, regex=True)
    local = text.str.replace(_UTC_OFFSET, r"\1", regex=True)
    attempts = [_parse(local, "ISO8601")]
    if not attempts[0].hasnans:
        if not _runs_forward(attempts[0]):
            attempts.append(_parse(text, "ISO8601"))
    else:
        attempts += [_parse(local, None, dayfirst=dayfirst) for dayfirst in (False, True)]
        attempts.append(_parse(local, "%b-%y"))  # a spreadsheet's months
    complete = [dates for dates in attempts if not dates.hasnans]
    if not complete:
        best = min(attempts, key=lambda dates: dates.isna().sum())
        row = int(np.argmax(best.isna()))
        raise ValueError(
            f"The {what} are labelled by dates, but {text[row]!r} in row {row} is not a date. "
            "If it is a heading or a total, pass `skiprows` or `skipfooter` to read_csv. Otherwise "
            "convert the labels with pd.to_datetime(..., format=...)."
        )
    forward = [dates for dates in complete if _runs_forward(dates)]
    if not forward:
        return [min(complete, key=_turns)]
    return forward[:1] if forward[0].equals(forward[-1]) else forward


def _parse(text: pd.Index, form: str | None, *, dayfirst: bool = False) -> pd.DatetimeIndex:
    with warnings.catch_warnings():
        # pandas warns where the text rules out `dayfirst`; both are being tried.
        warnings.simplefilter("ignore", UserWarning)
        form = form or guess_datetime_format(text[0], dayfirst=dayfirst) or "mixed"
        dates = pd.to_datetime(text, format=form, dayfirst=dayfirst, errors="coerce", utc=True)
        if dates.hasnans and "%B" in form:  # "May" is a month's name both in full and cut short
            return _parse(text, "mixed", dayfirst=dayfirst)
    return dates.tz_localize(None)


def _runs_forward(times: pd.Index) -> bool:
    return times.is_monotonic_increasing and times.is_unique


def _turns(times: pd.Index) -> int:
    """Count the steps that go against the main direction."""
    return int(min(np.sum(times[1:] < times[:-1]), np.sum(times[1:] > times[:-1])))


def _check_order(times: pd.Index, labels: pd.Index, what: str) -> None:
    if _runs_forward(times):
        return
    if times.has_duplicates:
        repeated = describe(labels[int(np.argmax(times.duplicated()))])
        raise ValueError(
            f"The date {repeated} is repeated in the {what}. Keep one row for each date, as with "
            "data[~data.index.duplicated()]. If the rows belong to several assets, give each "
            "asset a column with .pivot(); if to several times of day, add those to the dates."
        )
    # Sorting here would hide returns that were made from unsorted prices, and are wrong.
    advice = (
        "Sort them oldest first, with .sort_index() or .sort_values() on real dates. If they were "
        "made from prices in this order, sort the prices and take differences again."
    )
    if times.is_monotonic_decreasing:
        raise ValueError(
            f"The dates of the {what} run newest first, from {describe(labels[0])} to "
            f"{describe(labels[-1])}. {advice}"
        )
    row = int(np.argmax(times[1:] < times[:-1])) + 1
    raise ValueError(
        f"The dates of the {what} are out of order: {describe(labels[row])} in row {row} follows "
        f"{describe(labels[row - 1])}. Check that days and months were not swapped. {advice}"
    )


def _check_unique(index: pd.Index, what: str) -> None:
    if index.has_duplicates:
        raise ValueError(
            f"The row label {describe(index[index.duplicated()][0])} is repeated in the {what}. "
            "If the rows are in order of time, use .reset_index(drop=True). If read_csv split "
            'numbers such as 1,23 into a label and a value, pass it sep=";" and decimal=",".'
        )
