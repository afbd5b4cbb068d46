"""Finds the regressors that repeat the observations, so that draws can take their place."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

LONGEST_LAG = 60


class Lag(NamedTuple):
    """One entry of an observed variable, some days earlier, or on the same day."""

    name: str
    entry: int  # among those of one day, flattened
    days: int


def find_lags(
    values: np.ndarray, observed: Sequence[tuple[str, np.ndarray]], lags: range
) -> dict[int, Lag]:
    """The entries of a series that are lags. It and the observations have their days first."""
    columns, found = values.reshape(len(values), -1), {}
    for entry in np.flatnonzero((columns != columns[0]).any(axis=0)):
        for name, series in observed:
            if len(series) == len(values) and entry not in found:
                table = series.reshape(len(series), -1)
                matches = (
                    Lag(name, int(k), lag)
                    for lag in lags[: len(table) // 2 + 1 - lags.start]
                    for k in _repeated(columns[:, entry], table, lag)
                )
                if match := next(matches, None):
                    found[int(entry)] = match
    return found


def _repeated(column: np.ndarray, table: np.ndarray, lag: int) -> np.ndarray:
    now, then = column[lag:, None], table[: len(table) - lag]
    # What stands in for a missing value is the user's own choice.
    seen = ~np.isnan(then + table[lag:])
    return np.flatnonzero(((now == then) | ~seen).all(axis=0) & (seen.mean(axis=0) > 0.5))


def with_lags(
    values: np.ndarray, lags: Mapping[int, Lag], sources: Mapping[int, np.ndarray]
) -> np.ndarray:
    """One day of a series, with these entries taken from the observations that each repeats."""
    if not lags:
        return values
    size = np.broadcast_shapes(values.shape[:2], *(each.shape[:2] for each in sources.values()))
    table = np.broadcast_to(values, size + values.shape[2:]).reshape(*size, -1).astype(float)
    for entry, each in sources.items():
        table[..., entry] = each.reshape(*each.shape[:2], -1)[..., lags[entry].entry]
    return table.reshape(size + values.shape[2:])
