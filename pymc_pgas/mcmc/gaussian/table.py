"""A block's squares as plain arrays, for the updates that leave their algebra to LAPACK."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_pgas.mcmc.gaussian.block import mixing_draws
from pymc_pgas.mcmc.gaussian.layout import slot_entries
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.density.squares import Square
from pymc_pgas.structure.gaussian.blocks import Block


class Weighted(NamedTuple):
    """The squares at one point: weight × r², or power × log1p of that if the power is not zero."""

    weights: np.ndarray
    residuals: np.ndarray
    powers: np.ndarray
    cells: np.ndarray  # the slope of a row's residual in each entry that it reads

    def log_density(self) -> float:
        terms, heavy = self.weights * self.residuals**2, self.powers != 0
        if not heavy.any():
            return terms.sum()
        return terms[~heavy].sum() + self.powers[heavy] @ np.log1p(terms[heavy])

    def precisions(self, rng: np.random.Generator) -> np.ndarray:
        """Of the rows as normals. A Student-t's is given a new mixing draw."""
        found, heavy = -2 * self.weights, self.powers != 0
        if heavy.any():
            sizes = self.weights[heavy] * self.residuals[heavy] ** 2
            found[heavy] *= mixing_draws(self.powers[heavy], sizes, rng)
        return found


class SquareTable:
    """From the flat point to a block's squares: all of them, the `prior`'s, or the others."""

    def __init__(self, block: Block, prior: bool | None = None) -> None:
        terms = [term for term in block.squares if prior in (None, term.name in block.names)]
        squares = [(s, term.rows) for term in terms for s in block.squares[term] if s.slots]
        self._squares = [_Rows(square, rows) for square, rows in squares]
        widths = np.concatenate([np.full(rows, len(square.slots)) for square, rows in squares])
        #: For each cell, the entry that it reads, and its row.
        self.reads = np.concatenate([each.entries for each in self._squares], axis=None)
        self.rows, self._ends = np.arange(len(widths)).repeat(widths), np.append(0, widths.cumsum())

    def slopes(self, cells: np.ndarray, length: int) -> sparse.csr_array:
        """Of each row in each entry of a flat point of this length."""
        return sparse.csr_array(
            (cells, self.reads.copy(), self._ends.copy()), (len(self._ends) - 1, length)
        )

    def __call__(self, values: np.ndarray) -> Weighted:
        with np.errstate(all="ignore"):
            found = zip(*(each.at(values) for each in self._squares), strict=True)
            weights, offsets, powers, cells = (np.concatenate(each, axis=None) for each in found)
        # NaN in the data can only be in a row that has no weight.
        cells = np.where(np.isnan(cells), 0, cells)
        residuals = offsets + np.bincount(self.rows, cells * values[self.reads])
        return Weighted(weights, np.where(weights == 0, 0, residuals), powers, cells)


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
