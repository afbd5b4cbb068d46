"""How two labelled things line up: by label wherever both have labels that can be compared."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from pymc_pgas.data.labels import Axis, describe, read_axis, warn

_BY_POSITION = "or pass .to_numpy() to match them by position."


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
    if days.labels.equals(axis.labels) and not (days.dated or _is_plain(days.labels)):
        return np.arange(len(days.labels))
    if days.dated and axis.dated:
        return _places(days, axis)
    # A column of years, say, matches an index of them. Numbers from zero tell less than the index.
    if days.dated == axis.dated and not (_is_plain(days.labels) or _is_plain(axis.labels)):
        return _places(days, axis)
    return _by_row_label(days, axis, what, other, whole)


def rows_after(days: Axis, axis: Axis, count: int, what: str) -> np.ndarray:
    """Return the rows of `what` for the `count` days that follow a fit's."""
    every, own = np.arange(len(axis.labels)), axis.labels
    if not len(own) or not len(days.labels):
        return every
    if days.dated and axis.dated:
        pairs = _clocks(days, axis)
    elif is_numeric_dtype(own) != is_numeric_dtype(days.labels) or days.dated or axis.dated:
        return every
    elif len(own) == count and is_numeric_dtype(own) and _counts_from_start(own.sort_values()):
        if days.labels[-1] == count and days.labels.is_monotonic_decreasing and own[0] < own[-1]:
            warn(f"The row numbers of the {what} run against the fit's. Check their order.")
        return every
    elif days.labels.dtype.kind in "ifm" and (sign := _direction(days.labels)):
        pairs = [(sign * days.labels, sign * own)]
    else:
        return _enough(every[_places(axis, days) < 0], days, axis, count, what)
    before, times = max(pairs, key=lambda pair: (pair[1] > pair[0][-1]).sum())
    later = np.flatnonzero(times > before[-1])
    later = _enough(later[times[later].argsort()], days, axis, count, what)
    steps = before[1:] - before[:-1]
    if len(pairs) == 1 and len(steps) > 9 and times[later[0]] - before[-1] > 4 * steps.max():
        warn(
            f"The {what} start at {describe(own[later[0]])}, long after the fit's last day, "
            f"{describe(days.labels[-1])}, but stand for the days that follow it. Check the labels."
        )
    return later


def steps_from(origin: pd.Index | None, axis: Axis, what: str) -> np.ndarray:
    """Count each row's steps from a forecast's origin, which is by default the last row."""
    steps = np.arange(len(axis.labels))
    if origin is None or axis.rows is None or not len(steps):
        return steps + 1 - len(steps)
    start = read_axis(origin)
    [place] = _places(start, axis)
    if axis.utc is not None and axis.utc[-1] == origin[0]:  # a fit across the end of summer time
        place = len(steps) - 1
    elif place < 0 and not start.dated:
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
    if len({index.inferred_type for index in indexes}) == 1:
        # Read as one, the series settle each other's doubts about days and months.
        whole = read_axis(every := every.unique())
        for times in whole.readings if whole.dated else []:
            ordered = every[times.argsort()]
            if times.is_unique and not times.hasnans and _keeps_order(ordered, indexes):
                return ordered, list(indexes)
    if all(axis.dated and len(axis.readings) == 1 for axis in axes):
        own = [axis.readings[0].as_unit("us") for axis in axes]
        return own[0].append(own[1:]).unique().sort_values(), own
    if len({index.inferred_type for index in indexes}) > 1:
        raise TypeError("The labels are of different kinds.")
    orders = (every.sort_values(), every.sort_values()[::-1], max(indexes, key=len), every)
    return next((o for o in orders if _keeps_order(o, indexes)), orders[0]), list(indexes)


def _keeps_order(whole: pd.Index, parts: Sequence[pd.Index]) -> bool:
    return all((np.diff(whole.get_indexer(part), prepend=-1) > 0).all() for part in parts)


def _clocks(first: Axis, second: Axis) -> list[tuple[pd.Index, pd.Index]]:
    """Return each way to put two dated axes on one clock. Plain dates are the same in any zone."""
    plain = first.readings[0].is_normalized and second.readings[0].is_normalized
    if first.utc is None or second.utc is None or plain:
        return list(product(first.readings, second.readings))
    return [(first.utc, second.utc)]


def _places(wanted: Axis, axis: Axis) -> np.ndarray:
    """Return where each wanted label lies on the axis, or -1."""
    pairs = [(wanted.labels, axis.labels)]
    doubtful = len(wanted.readings) == len(axis.readings) == 2
    if wanted.dated and axis.dated and not (doubtful and wanted.labels.isin(axis.labels).any()):
        pairs = _clocks(wanted, axis)
    elif wanted.labels.dtype != axis.labels.dtype:
        numbers = is_numeric_dtype(wanted.labels) and is_numeric_dtype(axis.labels)
        # As text, which is how a file may bring labels back.
        pairs = pairs if numbers else [(wanted.labels.map(describe), axis.labels.map(describe))]
    found = [among.get_indexer(labels) for labels, among in pairs if among.is_unique]
    found.sort(key=lambda places: (places < 0).sum())
    if len(found) > 1 and (found[0] < 0).sum() == (found[1] < 0).sum() and any(found[0] - found[1]):
        raise ValueError(
            f"The dates {describe(wanted.labels[-1])} and {describe(axis.labels[-1])} line up "
            "differently when read day first and month first. Convert them with "
            "pd.to_datetime(..., format=...)."
        )
    return found[0] if found else np.full(len(wanted.labels), -1)


def _by_row_label(days: Axis, axis: Axis, what: str, other: str, whole: bool) -> np.ndarray:
    """Match by the tables' own indexes, which two parts of one table share."""
    first, second = read_axis(days.rows), read_axis(axis.rows)
    places = _places(first, second)
    if _is_plain(first.labels) == _is_plain(second.labels):
        return places
    # Numbers from zero may be labels, or only what pandas gives to values that have none.
    labelled = first if _is_plain(second.labels) else second
    if labelled.dated or not is_numeric_dtype(labelled.labels):
        return _by_position(days, axis, what, other)
    if len(days.labels) != len(axis.labels) or not whole:
        return places
    start = f"The row labels of the {what} and the {other} "
    if (places >= 0).all():
        warn(
            f"{start}are in different orders, and are matched by label. If one of them was "
            "numbered afresh after a sort, that is wrong: pass .to_numpy() to match by position."
        )
        return places
    if not (days.readings or axis.readings):
        warn(
            f"{start}differ, starting at {second.labels[0]} and {first.labels[0]}, so the rows are "
            "matched by position. Give them the same index, or pass .to_numpy() if that is right."
        )
    return _by_position(days, axis, what, other)


def _by_position(days: Axis, axis: Axis, what: str, other: str) -> np.ndarray:
    if len(axis.labels) != len(days.labels):
        raise ValueError(
            f"The {what} have {len(axis.labels)} rows, but the {other} have {len(days.labels)}. "
            "They need a row for each day, or else the same kind of labels to be matched by."
        )
    return np.arange(len(days.labels))


def _enough(later: np.ndarray, days: Axis, axis: Axis, count: int, what: str) -> np.ndarray:
    if len(later) < min(count, len(axis.labels)):
        raise ValueError(
            f"The {what} run from {describe(axis.labels[0])} to {describe(axis.labels[-1])}, but "
            f"the forecast needs the {count} days after the fit's last, "
            f"{describe(days.labels[-1])}. Give it those rows, in the time zone of the fit, "
            + _BY_POSITION
        )
    return later[:count]


def _direction(labels: pd.Index) -> int:
    return 1 if labels.is_monotonic_increasing else -int(labels.is_monotonic_decreasing)


def _is_plain(labels: pd.Index) -> bool:
    return labels.equals(pd.RangeIndex(len(labels)))


def _counts_from_start(labels: pd.Index) -> bool:
    return _is_plain(labels) or _is_plain(labels - 1)
