"""Reads a block's squares as the steps of a Kalman filter, if they form a state space model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_pgas.compiler.vectorised import padded
from pymc_pgas.mcmc.gaussian.kernels.kalman import MEAN, PHI, Filter
from pymc_pgas.mcmc.gaussian.kernels.squares import Squares
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.numerics.vector import WIDTH

#: The arrays that a filter has in common with the squares.
_SHARED = Filter._fields[:5]


def no_filter() -> Filter:
    none = np.zeros(0, np.int64)
    return _filter([np.zeros(0)] * len(_SHARED), [none], np.zeros(1, np.int64), none, [none], 0)


def new_filter(parts: Sequence[Squares], prior: np.ndarray, entries: np.ndarray) -> Filter | None:
    """`prior` is true for the rows of the block's own density, and `entries` are the block's.

    Each entry must have one such row, which reads at most the entry before it too. Those links make
    the paths, of which a fixed coefficient is one with a single state. Any other row must read
    the states of one day, or those of paths that have ended. The parts have no regressions.
    """
    widths = np.concatenate([np.diff(part.starts) for part in parts])
    rows, ranks = np.arange(len(widths)).repeat(widths), np.concatenate([p.entries for p in parts])
    cells = np.lexsort([entries[ranks], rows])
    read, lasts = entries[ranks[cells]], widths.cumsum() - 1
    firsts, rising = lasts - widths + 1, np.sort(entries)
    linked = (widths == 2) & (read[lasts] - read[firsts] == 1)
    each_once = np.array_equal(np.sort(read[lasts[prior]]), rising)
    if not (each_once and (linked | (widths == 1))[prior].all()):
        return None

    begins = np.isin(rising, read[lasts[prior & ~linked]])
    places = np.searchsorted(rising, read)
    paths = (begins.cumsum() - 1)[places]
    days, ended = places - np.flatnonzero(begins)[paths], np.append(begins[1:], True)[places]
    row_days, count = np.maximum.reduceat(days, firsts), int(begins.sum())
    # A block that is mostly fixed coefficients has a small precision, which is quicker to sum.
    if begins.mean() > 0.5 or not (prior[rows] | ended | (days == row_days[rows])).all():
        return None

    own, before = cells[lasts], np.where(linked, cells[firsts], -1)
    states = row_days * padded(count) + paths[lasts]
    transitions = [x[prior] for x in (np.arange(len(prior)), own, before, states, ranks[own])]
    order = np.lexsort([row_days, prior])
    observed, loadings = order[: (~prior).sum()], np.argsort(order)[rows] * padded(count) + paths
    bounds = np.searchsorted(row_days[observed], np.arange(row_days.max() + 2))
    squares = [np.concatenate([getattr(each, name) for each in parts]) for name in _SHARED]
    by_cell = [x[~prior[rows]] for x in (cells, loadings)]
    return _filter(squares, transitions, bounds, observed, by_cell, count)


def _filter(
    squares: list[np.ndarray],
    transitions: list[np.ndarray],
    days: np.ndarray,
    rows: np.ndarray,
    cells: list[np.ndarray],
    count: int,
) -> Filter:
    size = padded(count)
    states = np.zeros((MEAN + 1, (len(days) - 1) * size))
    states[PHI] = 1
    links, places = (np.column_stack(x).astype(np.int32) for x in (transitions, cells))
    rooms = (allocate(n * size // WIDTH).ravel() for n in (len(rows), len(rows), size, size, 1, 1))
    by_observation = days, rows, places, np.zeros((PHI, len(rows)))
    return Filter._make([*squares, links, states, *by_observation, *rooms, count])


def as_views(parts: Sequence[Squares], whole: Filter) -> list[Squares]:
    """The same squares, with their numbers where the filter reads them."""
    first, second = (dict[str, Any]() for _ in parts)
    for name in _SHARED:
        first[name], second[name] = np.split(getattr(whole, name), [len(getattr(parts[0], name))])
    return [parts[0]._replace(**first), parts[1]._replace(**second)]
