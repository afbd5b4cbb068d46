"""Orders a Gaussian block's entries, so that its precision is quick to factor."""

import numpy as np
from scipy import sparse

from pymc_pgas.structure.density.squares import Square
from pymc_pgas.structure.gaussian.blocks import Block


def slot_entries(square: Square, rows: int) -> np.ndarray:
    return np.column_stack([np.broadcast_to(slot.entries, rows) for slot in square.slots])


class Layout:
    """The entries in an order that keeps the precision's envelope small."""

    def __init__(self, block: Block) -> None:
        #: For each entry of the flat point that is the block's, its place in that order.
        self.ranks = np.zeros(block.entries.max(initial=0) + 1, int)
        self.ranks[block.entries] = np.arange(size := len(block.entries))
        if not size:
            self.entries, self.first, self.cost = block.entries, block.entries, 0.0
            return
        links = sparse.identity(size, format="csr")
        for term, squares in block.squares.items():
            for square in (square for square in squares if square.slots):
                patterns = distinct_rows(self.ranks[slot_entries(square, term.rows)])[0]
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
        self.ranks[self.entries] = np.arange(size)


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
