"""A matrix of coefficients that is too large to factor whole, as that of a large VAR.

Stack its products as X B, with a column of B for each equation. Along a direction v, B + δ v' is a
regression with one coefficient for each regressor, whose precision sums over *all* the equations
that v reaches (Carriero, Chan, Clark and Marcellino 2022).
"""

import itertools

import numpy as np
from scipy import sparse

from pymc_pgas.compiler.verification import verify_block
from pymc_pgas.mcmc.gaussian.table import SquareTable
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.reading import Reading


class Columns:
    """Raises NotImplementedError if the block cannot be laid out so.

    A *part* is one product, or else one row of coefficients that the squares read directly, such
    as the intercepts. Squares that read a product are those of the *days*; the rest are *prior*.
    """

    def __init__(self, block: Block) -> None:
        self.names, self.products = block.names, block.products
        shapes = {product.results.shape for product in block.products}
        multiplied = np.concatenate([product.entries for product in block.products], axis=None)
        others = np.setdiff1d(block.entries, multiplied)
        days, width = shapes.pop()
        if shapes or len(others) % width or len(others) + len(multiplied) != len(block.entries):
            raise NotImplementedError
        direct = others.reshape(-1, width)
        self._ones = np.ones((len(direct), days))
        #: B's places in the flat point, and the rows of it that each part has.
        self.entries = np.vstack([*(product.entries for product in block.products), direct])
        ends = np.cumsum([0, *(len(p.entries) for p in block.products), *[1] * len(direct)])
        self.parts = [slice(*pair) for pair in itertools.pairwise(ends)]

        self.table = SquareTable(block)
        self._reads, self._rows = self.table.reads, self.table.rows
        self._sort_cells(direct)

    def _sort_cells(self, direct: np.ndarray) -> None:
        """Give each cell a place: by (column, part, row of the day, day), or among B's entries."""
        (days, width), reads, rows = self.products[0].results.shape, self._reads, self._rows
        size = max(self.entries.max(), *(product.results.max() for product in self.products)) + 1
        day, local, own = np.full((3, size), -1)
        own[self.entries] = np.arange(self.entries.size).reshape(self.entries.shape)
        for part, places in enumerate([*(product.results for product in self.products), *direct]):
            local[places] = np.arange(width) * len(self.parts) + part
            day[places] = np.arange(days)[:, None] if places.ndim == 2 else -1
        row_days = np.full(rows[-1] + 1, -1)
        np.maximum.at(row_days, rows, day[reads])
        self._daily = daily = row_days[rows] >= 0
        other_day = (day[reads] >= 0) & (day[reads] != row_days[rows])
        if other_day.any() or (local[reads[daily]] < 0).any():
            raise NotImplementedError
        self._day_rows = np.flatnonzero(row_days >= 0)
        self._day_rows = self._day_rows[np.argsort(row_days[self._day_rows], kind="stable")]
        rising = row_days[self._day_rows]
        ranks = np.arange(len(rising)) - np.searchsorted(rising, rising)
        self._shape = width, len(self.parts), ranks.max() + 1, days
        self._row_places = np.zeros(len(row_days), int)
        self._row_places[self._day_rows] = ranks * days + rising
        self._places = (local[reads] * self._shape[2] * days + self._row_places[rows])[daily]
        self._prior_places = rows[~daily], own[reads[~daily]]

    def regressors(self, values: np.ndarray) -> np.ndarray:
        """X, transposed."""
        return np.vstack([*(product.filled(values).T for product in self.products), self._ones])

    def verify(self, reading: Reading, values: np.ndarray) -> None:
        scales = np.zeros(0, int)
        verify_block(reading, self.names, lambda x: self.table(x).log_density(), values, scales)

    def by_day(self, rows: np.ndarray) -> np.ndarray:
        """A number for each row, as (row of the day, day)."""
        table = np.zeros(self._shape[2:])
        table.flat[self._row_places[self._day_rows]] = rows[self._day_rows]
        return table

    def slopes(self, cells: np.ndarray) -> tuple[np.ndarray, sparse.csr_matrix]:
        """Those of the days' residuals, as (column, part, row, day); and of the prior's, in B."""
        daily = np.bincount(self._places, cells[self._daily], int(np.prod(self._shape)))
        shape = self._rows[-1] + 1, self.entries.size
        prior = sparse.csr_matrix((cells[~self._daily], self._prior_places), shape)
        return daily.reshape(self._shape), prior
