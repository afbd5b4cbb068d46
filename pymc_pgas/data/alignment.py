"""How two labelled things line up: by label wherever both have labels that can be compared."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from pandas.tseries import offsets

from pymc_pgas.data.labels import Axis, column_labels, describe, read_axis

_BY_POSITION = "or pass .to_numpy() to match them by position."
_LONG_WEEKEND = pd.Timedelta(days=5)


def match(wanted: pd.Index, labels: pd.Index, what: str) -> np.ndarray:
    """Return where each wanted label lies among the labels of `what`, or refuse.

    Numbers from zero are what pandas gives to values that have no labels. Beside as many names or
    dates, they are matched by position.
    """
    if isinstance(labels, pd.MultiIndex) and not isinstance(wanted, pd.MultiIndex):
        labels = column_labels(labels, what)
    if (places := find(wanted, labels)) is not None:
        return places
    unlabelled = any(map(_is_plain, (wanted, labels)))
    numbers = all(map(is_numeric_dtype, (wanted, labels)))
    if unlabelled and not numbers and len(wanted) == len(labels):
        return np.arange(len(wanted))
    if labels.has_duplicates:
        problem = f"repeat the label {describe(labels[labels.duplicated()][0])!r}"
    else:
        lacking = wanted[_places(read_axis(wanted), read_axis(labels)) < 0]
        problem = f"have the labels {_listed(labels)}, and lack {_listed(lacking)}"
    raise ValueError(f"The {what} {problem}. Label them {_listed(wanted)}, {_BY_POSITION}")


def find(wanted: pd.Index, labels: pd.Index) -> np.ndarray | None:
    """Return where each wanted label lies among the labels, or None unless all do."""
    if wanted.equals(labels):
        return np.arange(len(wanted))
    places = _places(read_axis(wanted), read_axis(labels))
    return None if (places < 0).any() else places


def rows_on(days: Axis, axis: Axis, what: str, other: str, *, whole: bool = True) -> np.ndarray:
    """Return the row of `what` for each day of `other`, or -1. `whole` says that all are needed."""
    if days.rows is None or axis.rows is None:
        return _by_position(days, axis, what, other)
    # A column of years, say, matches an index of them. Numbers from zero tell less than the index.
    if days.dated == axis.dated and not (_is_plain(days.labels) or _is_plain(axis.labels)):
        same = not days.dated and days.labels.equals(axis.labels)
        return np.arange(len(days.labels)) if same else _places(days, axis)
    return _by_row_label(days, axis, what, other, whole)


def rows_after(days: Axis, axis: Axis, count: int, what: str) -> np.ndarray:
    """Return the rows of `what` for the `count` days that follow a fit's."""
    every, own, fitted = np.arange(len(axis.labels)), axis.labels, days.labels
    if not len(own) or not len(fitted):
        return every
    alike = days.dated or is_numeric_dtype(own) == is_numeric_dtype(fitted)
    if days.dated != axis.dated or not alike:
        return every
    rising, falling = fitted.is_monotonic_increasing, fitted.is_monotonic_decreasing
    numbered = not days.dated and len(own) == count and is_numeric_dtype(own)
    if numbered and any(_is_plain(own.sort_values() - first) for first in (0, 1)):
        # Rising numbers could also be the last of a fit's falling ones, in the wrong order.
        later, follows = every, not (falling and fitted[-1] == count and own[0] < own[-1])
    elif days.dated or (fitted.dtype.kind in "ifm" and (rising or falling)):
        sign = 1 if rising else -1
        before, times = _clocks(days, axis) if days.dated else (sign * fitted, sign * own)
        later = times.argsort()[(times <= before[-1]).sum() :][:count]
        # A table that reaches back into the fit shows whether it labels its days in the same way.
        unlike = times.min() < before[-1] and not times.isin(before).any()
        follows = len(later) > 0 and not unlike and _goes_on(before, times[later])
    else:
        later, follows = every[_places(axis, days) < 0][:count], True
    if not follows or len(later) < min(count, len(own)):
        raise ValueError(
            f"The {what} run from {describe(own[0])} to {describe(own[-1])}, but the forecast "
            f"needs the {count} days after the fit's last, {describe(fitted[-1])}. Give it those "
            f"rows, labelled and spaced as the fit's are and in its time zone, {_BY_POSITION}"
        )
    return later


def dates_after(days: Axis, count: int) -> pd.DatetimeIndex | None:
    """Return the next dates, if these are regular. Trading days are not: holidays are unknown."""
    if not days.dated or len(times := days.times) < 3 or times.hasnans:
        return None
    months = 12 * (times[1].year - times[0].year) + times[1].month - times[0].month
    monthly = (offsets.MonthEnd, offsets.BMonthEnd, offsets.BMonthBegin)
    steps = [pd.DateOffset(months=months), *(kind(months) for kind in monthly)] if months else []
    for step in (*steps, offsets.BDay(), times[1] - times[0]):
        # The dates may run beyond the last that pandas has.
        with contextlib.suppress(ValueError, OverflowError):
            if times[1] > times[0] and (times[:-1] + step == times[1:]).all():
                return pd.date_range(times[-1], periods=count + 1, freq=step)[1:]
    return None


def steps_from(origin: pd.Index | None, axis: Axis, what: str) -> np.ndarray:
    """Count each row's steps from a forecast's origin, which is by default the last row."""
    steps = np.arange(len(axis.labels))
    if origin is None or axis.rows is None or not len(steps):
        return steps + 1 - len(steps)
    start = read_axis(origin)
    [place] = _places(start, axis)
    if axis.utc is not None and axis.utc[-1] == origin[0]:  # a fit across the end of summer time
        place = len(steps) - 1
    elif place < 0 and not start.dated:  # the origin is a row label, or text such as 01/02/2024
        [place] = _places(start, read_axis(axis.rows))
    alike = start.dated == axis.dated and (start.dated or not _is_plain(axis.labels))
    if place < 0 and alike:
        raise ValueError(
            f"The {what} run from {describe(axis.labels[0])} to {describe(axis.labels[-1])}, and "
            f"lack the forecast's origin, {describe(origin[0])}. Include that day, {_BY_POSITION}"
        )
    return steps - steps[place]


def joined(indexes: Sequence[pd.Index]) -> tuple[pd.Index, list[pd.Index]]:
    """Return all the labels in order of time, and each index in those terms."""
    axes, every = [read_axis(index) for index in indexes], indexes[0].append(list(indexes[1:]))
    alike = len({index.inferred_type for index in indexes}) == 1
    every = every.unique() if alike else every
    if alike and (whole := read_axis(every)).dated and whole.times.is_unique:
        ordered = every[whole.times.argsort()]
        if not whole.times.hasnans and _keeps_order(ordered, indexes):
            return ordered, list(indexes)
    if all(axis.dated for axis in axes):
        own = [axis.times.as_unit("us") for axis in axes]
        return own[0].append(own[1:]).unique().sort_values(), own
    if not alike:
        raise TypeError("The labels are of different kinds.")
    orders = (every.sort_values(), every.sort_values()[::-1], max(indexes, key=len), every)
    return next((o for o in orders if _keeps_order(o, indexes)), orders[0]), list(indexes)


def _keeps_order(whole: pd.Index, parts: Sequence[pd.Index]) -> bool:
    return all((np.diff(whole.get_indexer(part), prepend=-1) > 0).all() for part in parts)


def _goes_on(before: pd.Index, after: pd.Index) -> bool:
    """Say whether later times keep to the spacing of earlier ones."""
    if len(before) < 3:
        return True
    past, steps = ((t[1:] - t[:-1]) for t in (before[-500:], before[-1:].append(after)))
    longest = 1.5 * past.max()
    weekdays = isinstance(before, pd.DatetimeIndex) and before.day_of_week.max() < 5
    if weekdays and past.min().days <= 1:
        longest = max(longest, _LONG_WEEKEND)
    return past.min() / 2 <= steps.min() and steps.max() <= longest


def _clocks(first: Axis, second: Axis) -> tuple[pd.Index, pd.Index]:
    """Put two dated axes on one clock. Plain dates are the same in any zone."""
    plain = first.times.is_normalized and second.times.is_normalized
    if first.utc is None or second.utc is None or plain:
        return first.times, second.times
    return first.utc, second.utc


def _places(wanted: Axis, axis: Axis) -> np.ndarray:
    """Return where each wanted label lies on the axis, or -1."""
    labels, among = wanted.labels, axis.labels
    if wanted.dated and axis.dated:
        labels, among = _clocks(wanted, axis)
    elif labels.dtype != among.dtype and not all(map(is_numeric_dtype, (labels, among))):
        # As text, which is how a file may bring labels back.
        labels, among = labels.map(describe), among.map(describe)
    return among.get_indexer(labels) if among.is_unique else np.full(len(labels), -1)


def _by_row_label(days: Axis, axis: Axis, what: str, other: str, whole: bool) -> np.ndarray:
    """Match by the tables' own indexes, which two parts of one table share."""
    first, second = read_axis(days.rows), read_axis(axis.rows)
    places = _places(first, second)
    if _is_plain(first.labels) == _is_plain(second.labels):
        return places
    # Numbers from zero may be labels, or only what pandas gives to values that have none.
    labelled = first if _is_plain(second.labels) else second
    if labelled.times is not None or not is_numeric_dtype(labelled.labels):
        return _by_position(days, axis, what, other)
    if len(days.labels) == len(axis.labels) and (whole or (places >= 0).all()):
        raise ValueError(
            f"The rows of the {what} are labelled {_listed(second.labels)}, and as many of the "
            f"{other} {_listed(first.labels)}, so one of them may have been numbered afresh. Give "
            f"them the same index, as .reindex does by label, {_BY_POSITION}"
        )
    return places


def _listed(labels: pd.Index) -> str:
    shown = [repr(each) if isinstance(each, str) else describe(each) for each in labels[:6]]
    return f"[{', '.join(shown)}{', ...' * (len(labels) > 6)}]"


def _by_position(days: Axis, axis: Axis, what: str, other: str) -> np.ndarray:
    if len(axis.labels) != len(days.labels):
        raise ValueError(
            f"The {what} have {len(axis.labels)} rows, but the {other} have {len(days.labels)}. "
            "They need a row for each day, or else the same kind of labels to be matched by."
        )
    return np.arange(len(days.labels))


def _is_plain(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))
