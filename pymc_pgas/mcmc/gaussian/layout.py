"""Lays a Gaussian block out for the kernels: the order of its entries, and of its rows."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_pgas.compiler.vectorised import padded
from pymc_pgas.mcmc.gaussian.kernels.regressions import TOGETHER, Regressions
from pymc_pgas.mcmc.gaussian.kernels.squares import Squares
from pymc_pgas.numerics.envelope import Envelope, new_envelope
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.density.squares import Square
from pymc_pgas.structure.gaussian.blocks import Block


class Rows(NamedTuple):
    """One square, with a row for each of its term's rows and a column for each slot."""

    entries: np.ndarray  # in the flat point
    data: np.ndarray
    # Where the compiled columns put the numbers. A factor of one has the place -1.
    factors: np.ndarray
    steady: np.ndarray  # whether many rows share the factor
    weights: np.ndarray
    offsets: np.ndarray
    powers: np.ndarray  # -1 unless it is a Student-t's
    prior: np.ndarray  # whether it is of the block's own density

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(*(each[rows] for each in self))


def slot_entries(square: Square, rows: int) -> np.ndarray:
    return np.column_stack([np.broadcast_to(slot.entries, rows) for slot in square.slots])


class Layout:
    """The entries in an order that keeps the precision's envelope small."""

    def __init__(self, block: Block) -> None:
        self._rank = np.zeros(block.entries.max(initial=0) + 1, int)
        self._rank[block.entries] = np.arange(size := len(block.entries))
        if not size:
            self.entries, self.first, self.cost = block.entries, block.entries, 0.0
            return
        links = sparse.identity(size, format="csr")
        for term, squares in block.squares.items():
            for square in (square for square in squares if square.slots):
                patterns = distinct_rows(self._rank[slot_entries(square, term.rows)])[0]
                rows = np.arange(patterns.size) // patterns.shape[1]
                reads = sparse.csr_matrix(
                    (np.ones(len(rows)), (rows, patterns.ravel())), (len(patterns), size)
                )
                links += reads.T @ reads
        # A fixed coefficient beside drifting ones meets them all, and is best put last.
        degrees = np.diff(links.indptr)
        orders = [_order(links, degrees > most) for most in (size, 4 * np.median(degrees))]
        firsts = [_firsts(links, order) for order in orders]
        costs = [np.sum((np.arange(size) + 1.0 - first) ** 2) for first in firsts]
        best = int(np.argmin(costs))
        #: The entries in that order; where each one's row begins; and a factorisation's work.
        self.entries, self.first, self.cost = block.entries[orders[best]], firsts[best], costs[best]
        self._rank[self.entries] = np.arange(size)

    def envelope(self) -> Envelope:
        return new_envelope(self.first)

    def squares(
        self, rows: Sequence[Rows], grouped: bool
    ) -> tuple[Squares, np.ndarray, np.ndarray]:
        """As the kernels take them, and their rows' `powers` and `prior`.

        If `grouped`, rows that read the same entries by the same steady factors form a regression.
        """
        singles, groups = [], []
        for width in sorted({each.entries.shape[1] for each in rows}):
            alike = self._ranked([each for each in rows if each.entries.shape[1] == width])
            keys = np.hstack([alike.entries, np.where(alike.steady, alike.factors, -2)])
            heights = np.bincount(labels := distinct_rows(keys)[1])
            tall, order = (heights >= WIDTH) & grouped, np.argsort(labels, kind="stable")
            singles.append(alike.take(~tall[labels]))
            ends = heights.cumsum()
            groups += [
                alike.take(order[ends[k] - heights[k] : ends[k]]) for k in np.flatnonzero(tall)
            ]
        return _squares(singles, list(map(_Regression, groups)))

    def _ranked(self, squares: Sequence[Rows]) -> Rows:
        """Some squares of equally many slots as one, with each row's entries by rising rank."""
        rows = Rows(*map(np.concatenate, zip(*squares, strict=True)))
        rising = np.argsort(ranks := self._rank[rows.entries], axis=1, kind="stable")
        by_cell = (np.take_along_axis(each, rising, 1) for each in (ranks, *rows[1:4]))
        return Rows._make([*by_cell, *rows[4:]])


class _Regression:
    """Its padding repeats the last row, with no weight."""

    def __init__(self, rows: Rows) -> None:
        height, varying = len(rows.data), np.where(rows.steady, -1, rows.factors)
        self.rows = rows.take(np.minimum(np.arange(padded(height)), height - 1))
        self.mixing = np.arange(padded(height)) < height
        self.rows.powers[height:] = -1
        self.entries, self.factors = rows.entries[0], np.where(rows.steady, rows.factors, -1)[0]
        found: dict[bytes, int] = {}
        keys = (x.tobytes() + k.tobytes() for x, k in zip(rows.data.T, varying.T, strict=True))
        self.columns = np.array([found.setdefault(key, len(found)) for key in keys])
        self.count, self.size = len(found), len(found) + -len(found) % TOGETHER
        self.data = np.zeros((self.size, padded(height)))
        self.places = np.full(self.data.shape, -1)
        self.data[self.columns, :height], self.places[self.columns, :height] = (
            rows.data.T,
            varying.T,
        )


def _joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *arrays], axis=None)


def _bounds(sizes: Sequence[int] | np.ndarray, start: int = 0) -> np.ndarray:
    return np.append(0, np.cumsum(sizes, dtype=int)) + start


def _squares(
    singles: list[Rows], groups: list[_Regression]
) -> tuple[Squares, np.ndarray, np.ndarray]:
    every = [*singles, *(group.rows for group in groups)]
    weights, offsets, powers, prior = (_joined(rows[k] for rows in every) for k in range(4, 8))
    starts = _bounds(_joined(np.full(*rows.entries.shape) for rows in singles))
    mixing = _joined([np.ones(len(starts) - 1), *(group.mixing for group in groups)])
    slots, cells = (
        _bounds([getattr(g, name).size for g in groups]) for name in ("entries", "data")
    )
    design = _joined([*(r.data for r in singles), np.ones(slots[-1]), *(g.data for g in groups)])
    places = _joined(
        [*(r.factors for r in singles), *(g.factors for g in groups), *(g.places for g in groups)]
    )
    spare, factored = np.zeros(len(design)), np.flatnonzero(places >= 0)
    (_, factors, regressors), (_, by_factors, by_regressors) = (
        np.split(each, [starts[-1], starts[-1] + slots[-1]]) for each in (design, spare)
    )
    heights, sizes = [len(g.mixing) for g in groups], np.array([g.size for g in groups], int)
    rooms = (
        (sizes**2).sum(),
        max(heights, default=0),
        sizes.max(initial=0),
        sizes.max(initial=0) ** 2,
    )
    regressions = Regressions(
        _bounds(heights, len(starts) - 1),
        slots,
        cells,
        _bounds(sizes**2),
        np.array([group.count for group in groups], int),
        _joined(group.entries for group in groups),
        _joined(group.columns for group in groups),
        factors,
        by_factors,
        regressors,
        by_regressors,
        *map(np.zeros, rooms),
    )
    by_row = weights, offsets, mixing, *np.ones((3, len(weights))), starts
    by_cell = _joined(rows.entries for rows in singles), design, spare
    rows = np.searchsorted(starts, factored[factored < starts[-1]], "right") - 1
    by_factor = factored, places[factored], design[factored], rows
    return Squares._make([*by_row, *by_cell, *by_factor, regressions]), powers, prior > 0


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A table's distinct rows, and which each row is. NumPy's `unique` is slow at that."""
    order = np.lexsort(table.T[::-1])
    new = np.append(True, (np.diff(table[order], axis=0) != 0).any(axis=1))
    labels = np.empty(len(table), int)
    labels[order] = new.cumsum() - 1
    return table[order[new]], labels


def _order(links: sparse.csr_matrix, last: np.ndarray) -> np.ndarray:
    early = np.flatnonzero(~last)
    banded = sparse.csgraph.reverse_cuthill_mckee(links[early][:, early], symmetric_mode=True)
    return np.append(early[banded], np.flatnonzero(last))


def _firsts(links: sparse.csr_matrix, order: np.ndarray) -> np.ndarray:
    ordered = links[order][:, order]
    return np.minimum.reduceat(ordered.indices, ordered.indptr[:-1]).astype(np.int64)
