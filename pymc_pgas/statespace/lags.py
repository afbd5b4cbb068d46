"""Finds the regressors that repeat the observations, so that draws can take their place."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

LONGEST_LAG = 60
#: What single precision may have done to a lag; and in standard deviations, to a sum of lags.
_ROUNDING, _EXACT = 2e-7, 1e-5


class Lag(NamedTuple):
    """One entry of an observed variable, some days earlier, or on the same day."""

    name: str
    entry: int  # among those of one day, flattened
    days: int


class Combination(NamedTuple):
    """constant + Σ weight × lag + carry × its own last value: a mean, a difference or a level."""

    constant: float
    weights: dict[Lag, float]
    carry: float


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
    equal = np.abs(now - then) <= _ROUNDING * np.abs(then)
    return np.flatnonzero((equal | ~seen).all(axis=0) & (seen.mean(axis=0) > 0.5))


def find_combination(
    column: np.ndarray, observed: Sequence[tuple[str, np.ndarray]]
) -> Combination | None:
    """The one that gives a regressor exactly: of one series' lags if any does, or else of all."""
    table = {
        (name, k): values
        for name, series in observed
        for k, values in enumerate(series.reshape(len(series), -1).T)
    }
    for carried, sources in itertools.product((False, True), [*([s] for s in table), list(table)]):
        depth = min(LONGEST_LAG, len(column) // (2 * len(sources) + 1))
        lags = [Lag(*source, days) for source in sources for days in range(1, depth + 1)]
        if not lags:
            continue
        parts = [table[lag[:2]][depth - lag.days : -lag.days] for lag in lags]
        parts += [column[depth - 1 : -1]] * carried
        rows = np.column_stack([column[depth:], *parts])
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows) < len(parts) + 10 or not (sizes := rows.std(axis=0)).all():
            continue
        standard = (rows - rows.mean(axis=0)) / sizes
        shares = np.linalg.lstsq(standard[:, 1:], standard[:, 0], rcond=None)[0]
        exact = np.abs(standard[:, 1:] @ shares - standard[:, 0]).max() < _EXACT
        weights = np.where(np.abs(shares) > _EXACT, shares * sizes[0] / sizes[1:], 0)
        # A trend follows from its own last value alone, but its future is the user's to give.
        if exact and (found := {lag: w for lag, w in zip(lags, weights, strict=False) if w}):
            constant = np.mean(rows[:, 0] - rows[:, 1:] @ weights)
            return Combination(constant, found, weights[-1] * carried)
    return None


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
