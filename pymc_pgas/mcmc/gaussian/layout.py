"""Lays a Gaussian block out for the kernels: the order of its entries, and its rows in bundles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_pgas.mcmc.gaussian.kernels.squares import Squares
from pymc_pgas.numerics.envelope import Envelope
from pymc_pgas.structure.density.squares import Square
from pymc_pgas.structure.gaussian.blocks import Block


class Rows(NamedTuple):
    """One square, with a row for each of its term's rows and a column for each slot."""

    entries: np.ndarray  # in the flat point
    data: np.ndarray
    # Where the compiled columns put the numbers. A factor of one has the place -1.
    factors: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    powers: np.ndarray  # -1 unless it is a Student-t's
    prior: np.ndarray  # whether it is of the block's own density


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
                patterns = _distinct(self._rank[slot_entries(square, term.rows)])[0]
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
        size = len(self.first)
        ends = np.cumsum(np.arange(size) + 1 - self.first)
        matrices = (
            np.zeros(length) for length in (ends.max(initial=0), ends.max(initial=0), size, size)
        )
        return Envelope(self.first, ends - 1 - np.arange(size), *matrices)

    def bundled(self, squares: Sequence[Rows]) -> tuple[Squares, np.ndarray, np.ndarray]:
        """The squares as the kernels take them, and their rows' `powers` and `prior`."""
        widths = sorted({each.entries.shape[1] for each in squares})
        tables = [self._bundled([s for s in squares if s.entries.shape[1] == w]) for w in widths]
        heights, spans, entries, weights, offsets, powers, prior, factors, data = (
            np.concatenate([np.zeros(0, int), *(table[k] for table in tables)]) for k in range(9)
        )
        starts = (np.append(0, np.cumsum(sizes)) for sizes in (heights, spans, heights * spans))
        by_row = (np.ones(len(weights)) for _ in range(3))
        data, factored = data.astype(float), np.flatnonzero(factors >= 0)
        by_cell = data, np.zeros(len(data)), factored, factors[factored], data[factored]
        bundles = Squares._make([*starts, entries, weights, offsets, *by_row, *by_cell])
        return bundles, powers, prior > 0

    def _bundled(self, squares: Sequence[Rows]) -> tuple[np.ndarray, ...]:
        """The bundles of some squares that have equally many slots."""
        rows = Rows(*map(np.concatenate, zip(*squares, strict=True)))
        rising = np.argsort(ranks := self._rank[rows.entries], axis=1, kind="stable")
        patterns, bundle = _distinct(np.take_along_axis(ranks, rising, 1))
        heights, width = np.bincount(bundle), ranks.shape[1]
        order = np.argsort(bundle, kind="stable")
        cells = np.argsort(bundle[:, None] * width + np.arange(width), axis=None, kind="stable")
        by_row = (each[order] for each in (rows.weights, rows.offsets, rows.powers, rows.prior))
        by_cell = (np.take_along_axis(x, rising, 1).flat[cells] for x in (rows.factors, rows.data))
        return heights, np.full(len(heights), width), patterns.ravel(), *by_row, *by_cell


def _distinct(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
