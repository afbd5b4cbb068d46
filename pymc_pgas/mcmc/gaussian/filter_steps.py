"""Reads a block's squares as the steps of a Kalman filter, if they form a state space model."""

from collections.abc import Sequence

import numpy as np

from pymc_pgas.compiler.vectorised import padded
from pymc_pgas.mcmc.gaussian.kernels import kalman
from pymc_pgas.mcmc.gaussian.kernels.kalman import Filter
from pymc_pgas.mcmc.gaussian.kernels.squares import Squares
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.numerics.vector import WIDTH

#: The arrays that a filter has in common with the squares.
_SHARED = Filter._fields[:4]


def no_filter() -> Filter:
    floats, indices, matrix = np.zeros(0), np.zeros(0, np.int64), np.zeros((0, 0))
    steps = indices, indices, indices, matrix
    return Filter._make([*[floats] * 4, *steps, indices, indices, *[floats] * 3, matrix, 0])


def new_filter(parts: Sequence[Squares], prior: np.ndarray, entries: np.ndarray) -> Filter | None:
    """`prior` is true for the rows of the block's own density, and `entries` are the block's.

    Each entry must have one such row, which reads at most the entry before it too. Those links make
    the paths, of which a fixed coefficient is one with a single state. Any other row must read
    the states of one day, or those of paths that have ended.
    """
    rows, cells, ranks = _cells(parts)
    order = np.lexsort([entries[ranks], rows])
    rows, cells, ranks = rows[order], cells[order], ranks[order]
    read, widths = entries[ranks], np.bincount(rows, minlength=len(prior))
    lasts = widths.cumsum() - 1
    firsts, rising = lasts - widths + 1, np.sort(entries)
    linked = (widths == 2) & (read[lasts] - read[firsts] == 1)
    each_once = np.array_equal(np.sort(read[lasts[prior]]), rising)
    if not (each_once and (linked | (widths == 1))[prior].all()):
        return None

    begins = np.isin(rising, read[lasts[prior & ~linked]])
    places = np.searchsorted(rising, read)
    paths = (begins.cumsum() - 1)[places]
    days, ended = places - np.flatnonzero(begins)[paths], np.append(begins[1:], True)[places]
    row_days = np.maximum.reduceat(days, firsts)
    # A block that is mostly fixed coefficients has a small precision, which is quicker to sum.
    if begins.mean() > 0.5 or not (prior[rows] | ended | (days == row_days[rows])).all():
        return None

    steps = np.lexsort([~prior, row_days])
    numbers = np.where(prior[steps], ranks[lasts[steps]], -(~prior[steps]).cumsum())
    order, size = np.argsort(np.argsort(steps)[rows], kind="stable"), padded(int(begins.sum()))
    squares = (np.concatenate([getattr(each, name) for each in parts]) for name in _SHARED)
    rooms = (allocate(count * size // WIDTH).ravel() for count in (int((~prior).sum()), size, size))
    by_step = numbers, np.append(0, widths[steps].cumsum()), np.zeros((len(steps), kalman.COLUMNS))
    by_cell, vectors = (cells[order], paths[order]), np.zeros((4, size))
    return Filter._make([*squares, steps, *by_step, *by_cell, *rooms, vectors, int(begins.sum())])


def _cells(parts: Sequence[Squares]) -> list[np.ndarray]:
    """Each cell's row and its own number, over all the parts; and its entry's rank."""
    rows, ranks, before = [], [], 0
    for part in parts:
        heights = np.diff(part.rows)
        bundles = np.arange(len(heights)).repeat(np.diff(part.cells))
        column, row = np.divmod(np.arange(len(bundles)) - part.cells[bundles], heights[bundles])
        rows.append(before + part.rows[bundles] + row)
        ranks.append(part.entries[part.columns[bundles] + column])
        before += len(part.weights)
    return [np.concatenate(rows), np.arange(sum(map(len, rows))), np.concatenate(ranks)]


def as_views(parts: Sequence[Squares], whole: Filter) -> list[Squares]:
    """The same squares, with their numbers where the filter reads them."""
    first, second = (dict[str, np.ndarray]() for _ in parts)
    for name in _SHARED:
        first[name], second[name] = np.split(getattr(whole, name), [len(getattr(parts[0], name))])
    return [parts[0]._replace(**first), parts[1]._replace(**second)]
