"""A Gaussian block's distribution given the rest of the point, by a banded Cholesky factor.

The entries are put in an order that keeps the band narrow. A regression's band is the whole matrix.
That of k drifting coefficients has about k diagonals, so its cost is linear in the length.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.gaussian.squares import Square

#: Rows that read the same entries are multiplied as a matrix, if there are this many on average.
_MANY_ROWS = 16


class Gaussian(NamedTuple):
    """The block has the precision L L', and the mean of the present values plus L'⁻¹ pull."""

    factor: np.ndarray  # L, in LAPACK's band storage
    pull: np.ndarray
    firmness: float  # the least share of an entry's precision that is not owed to the others

    def log_density(self) -> float:
        """At the present values, up to a constant."""
        return float(np.log(self.factor[0]).sum() - 0.5 * self.pull @ self.pull)

    def shift(self, noise: np.ndarray) -> np.ndarray:
        """What takes the present values to a draw."""
        return lapack.dtbtrs(self.factor, self.pull + noise, uplo="L", trans="T")[0]


class Rows:
    """One square, as a weighted regression with a column for each slot."""

    def __init__(self, square: Square, count: int, local: np.ndarray) -> None:
        self.count, self.heavy = count, square.power is not None
        self.index = np.column_stack([np.broadcast_to(s.entries, count) for s in square.slots])
        self.local = local[self.index]
        # NaN in a regressor can only be in a row that has no weight.
        columns = [np.broadcast_to(slot.data, count) for slot in square.slots]
        self._data = np.nan_to_num(np.column_stack(columns))
        factors = list(dict.fromkeys(slot.factor for slot in square.slots))
        self._factor_of = np.array([factors.index(slot.factor) for slot in square.slots])
        self._plain = all(factor.number == 1 for factor in factors)
        self._factors = np.empty((count if any(f.varies for f in factors) else 1, len(factors)))
        self.expressions = [square.weight, square.offset, square.power or square.weight, *factors]

        patterns, kind = np.unique(self.local, axis=0, return_inverse=True)
        self._groups: list[Any] | None = None
        self.patterns = self.local
        if len(patterns) * _MANY_ROWS <= count:
            groups = [np.flatnonzero(kind.ravel() == k) for k in range(len(patterns))]
            self._groups, self.patterns = groups if len(groups) > 1 else [slice(None)], patterns
        #: For a Student-t, the draws that make each row normal.
        self.mixing: Any = -1.0

    def read(self, values: np.ndarray, found: list[Any]) -> None:
        self.weight, offset, self.power, *factors = found
        self.design = self._data
        if not self._plain:
            for k, factor in enumerate(factors):
                self._factors[:, k] = factor
            self.design = self._data * self._factors[:, self._factor_of]
        self.residual = offset + np.einsum("ij,ij->i", self.design, values[self.index])
        if not np.isfinite(self.residual.sum()):
            hidden = np.broadcast_to(self.power == 0, self.count)
            self.residual[hidden] = 0
            self.design = np.where(hidden[:, None], 0, self.design)

    def log_density(self) -> float:
        squares = self.weight * self.residual**2
        return float(np.sum(self.power * np.log1p(squares) if self.heavy else squares))

    def draw_mixing(self, rng: np.random.Generator) -> None:
        """(1 + q)^-c is the integral of u^(c-1) exp(-u (1 + q)), so u given q is a gamma."""
        shape = np.broadcast_to(-self.power, self.count)
        self.mixing = rng.standard_gamma(shape) / (1 + self.weight * self.residual**2)

    def sums(self) -> tuple[np.ndarray, np.ndarray]:
        """Its parts of the precision and of the gradient, for each of `patterns`."""
        weighted = self.design * np.reshape(2 * self.mixing * self.weight, (-1, 1))
        if self._groups is None:
            products = weighted[:, :, None] * self.design[:, None, :]
            return products.ravel(), (weighted * -self.residual[:, None]).ravel()
        return (
            np.concatenate([weighted[g].T @ self.design[g] for g in self._groups], axis=None),
            np.concatenate([-self.residual[g] @ weighted[g] for g in self._groups]),
        )


class Precision:
    def __init__(self, block: Block) -> None:
        size = len(block.entries)
        local = np.zeros(block.entries.max() + 1, int)
        local[block.entries] = np.arange(size)
        self._rows = [
            Rows(square, term.rows, local)
            for term, squares in block.squares.items()
            for square in squares
            if square.slots
        ]
        self._evaluate = Evaluator([e for rows in self._rows for e in rows.expressions])
        patterns = [rows.patterns for rows in self._rows] or [np.zeros((0, 1), int)]
        i = np.concatenate([p.repeat(p.shape[1], axis=1) for p in patterns], axis=None)
        j = np.concatenate([np.tile(p, p.shape[1]) for p in patterns], axis=None)
        links = sparse.csr_matrix((np.ones(len(i)), (i, j)), (size, size))
        order = sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
        rank = np.argsort(order)
        i, j = rank[i], rank[j]
        #: The block's entries in the flat point, in the factor's order; and its diagonals.
        self.entries, self.width = block.entries[order], int(np.max(i - j, initial=0)) + 1
        # The upper triangle goes to a spare place at the end.
        self._places = np.where(i >= j, j * self.width + i - j, size * self.width)
        self._gradient_places = rank[np.concatenate(patterns, axis=None)]

    @property
    def cost(self) -> int:
        """About how many multiplications one factorisation takes."""
        return len(self.entries) * self.width**2 + len(self._places)

    def read(self, values: np.ndarray) -> None:
        """Evaluate the squares at a point, which the other methods then refer to."""
        found, start = self._evaluate(values), 0
        for rows in self._rows:
            rows.read(values, found[start : (start := start + len(rows.expressions))])

    def log_density(self) -> float:
        """The model's log density, less what is free of the block."""
        return sum(rows.log_density() for rows in self._rows)

    def is_proper(self) -> bool:
        """Whether each log1p is a Student-t's, and so a mixture of normals."""
        heavy = [rows for rows in self._rows if rows.heavy]
        return all(np.all(rows.power <= 0) and not np.any(rows.weight < 0) for rows in heavy)

    def draw_mixing(self, rng: np.random.Generator) -> None:
        for rows in self._rows:
            if rows.heavy:
                rows.draw_mixing(rng)

    def gaussian(self) -> Gaussian | None:
        """None if the precision is not positive definite."""
        if not self._rows:
            return None
        size = len(self.entries)
        products, slopes = zip(*(rows.sums() for rows in self._rows), strict=True)
        sums = np.bincount(self._places, np.concatenate(products), size * self.width + 1)
        band = sums[:-1].reshape(size, self.width).T
        factor, failed = lapack.dpbtrf(band, lower=1)
        if failed:
            return None
        gradient = np.bincount(self._gradient_places, np.concatenate(slopes), size)
        pull = lapack.dtbtrs(factor, gradient, uplo="L")[0]
        if not np.isfinite(pull.sum()):
            return None
        return Gaussian(factor, pull, float(np.min(factor[0] ** 2 / band[0])))
