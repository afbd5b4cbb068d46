"""A matrix of coefficients that is too large to factor whole, as that of a large VAR.

Stack its products as X B, with a column of B for each equation. Along a direction v, B + δ v' is a
regression with one coefficient for each regressor, whose precision sums over *all* the equations
that v reaches (Carriero, Chan, Clark and Marcellino 2022).
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_pgas.compiler.verification import verify_block
from pymc_pgas.inference.gaussian.layout import slot_entries
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.gaussian.squares import Square
from pymc_pgas.structure.reading import Reading


class Weighted(NamedTuple):
    """The squares at one point: weight × r², or power × log1p of that if the power is not zero."""

    weights: np.ndarray
    residuals: np.ndarray
    powers: np.ndarray
    cells: np.ndarray  # the slope of a row's residual in each entry that it reads

    def log_density(self) -> float:
        terms, heavy = self.weights * self.residuals**2, self.powers != 0
        return terms[~heavy].sum() + self.powers[heavy] @ np.log1p(terms[heavy])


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
        matrices = [p.matrix for p in block.products] + [np.ones((days, 1))] * len(direct)
        #: B's places in the flat point; X, transposed; and the rows of both that each part has.
        self.entries = np.vstack([*(product.entries for product in block.products), direct])
        self.regressors = np.ascontiguousarray(np.hstack(matrices).T)
        ends = np.cumsum([0, *(each.shape[1] for each in matrices)])
        self.parts = [slice(*pair) for pair in itertools.pairwise(ends)]

        squares = [(s, term.rows) for term, each in block.squares.items() for s in each if s.slots]
        self._squares = [_Rows(square, rows) for square, rows in squares]
        self._reads = np.concatenate([each.entries for each in self._squares], axis=None)
        widths = np.concatenate([np.full(rows, len(square.slots)) for square, rows in squares])
        self._rows = np.arange(len(widths)).repeat(widths)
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

    @property
    def sweeps(self) -> int:
        """For each draw. Coefficients that can fit much of the data hold the volatilities back."""
        count, days = self.regressors.shape
        return int(np.clip(round(10 * count / days), 1, 4))

    def weighted(self, values: np.ndarray) -> Weighted:
        with np.errstate(all="ignore"):
            found = zip(*(each.at(values) for each in self._squares), strict=True)
            weights, offsets, powers, cells = (np.concatenate(each, axis=None) for each in found)
        # NaN in the data can only be in a row that has no weight.
        cells = np.where(np.isnan(cells), 0, cells)
        residuals = offsets + np.bincount(self._rows, cells * values[self._reads])
        return Weighted(weights, np.where(weights == 0, 0, residuals), powers, cells)

    def verify(self, reading: Reading, values: np.ndarray) -> None:
        scales = np.zeros(0, int)
        verify_block(reading, self.names, lambda x: self.weighted(x).log_density(), values, scales)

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


class _Rows:
    def __init__(self, square: Square, rows: int) -> None:
        weight, offset, slots, power = square
        self.entries = slot_entries(square, rows)
        self._data = np.column_stack([np.broadcast_to(slot.data, rows) for slot in slots])
        self._vary = any(slot.factor.varies for slot in slots)
        self._evaluate = Evaluator([weight, offset, power or weight, *(s.factor for s in slots)])
        self._ones, self._heavy = np.ones(rows), float(power is not None)

    def at(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        weight, offset, power, *factors = self._evaluate(values)
        ones = self._ones
        table = np.column_stack([each * ones for each in factors]) if self._vary else factors
        return weight * ones, offset * ones, self._heavy * power * ones, self._data * table
