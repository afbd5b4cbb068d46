"""Missing values that later days read as lags, as in a VAR.

Given the coefficients and the volatilities they are jointly normal, with a banded precision (Chan,
Poon and Zhu 2023). So are they given any normal observation of their sums or means.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import linalg, sparse

from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.core.rule import Draft, Rule
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.gaussian.block import improper
from pymc_pgas.mcmc.gaussian.choice import can_draw
from pymc_pgas.mcmc.gaussian.table import SquareTable
from pymc_pgas.structure.gaussian.blocks import Block, BlockFinder
from pymc_pgas.structure.observations import find_observations
from pymc_pgas.structure.paths import is_plain


class LaggedGapsRule(Rule):
    def __init__(self, roles: Roles, model: pm.Model) -> None:
        super().__init__(roles, model)
        reading = roles.reading
        names = [n for n in reading.lagged_gaps if n in roles.readable]
        names = [name for name in names if is_plain(model, model[name])]
        if names and not any(each.equations for each in find_observations(model)):
            names = [name for name in names if name in reading.multiplied]
        self._block = BlockFinder(reading).part(reading.entries(names)) if names else None
        if self._block and can_draw(reading, self._block):
            roles.take(names, "missing values")
        else:
            self._block = None

    def for_parameters(self, draft: Draft) -> Iterator[Update]:
        if self._block and set(self._block.names) <= set(draft.task.names):
            yield LaggedGapsUpdate(self._block, owns=self._block.entries)


@dataclass(eq=False)
class LaggedGapsUpdate(Update):
    block: Block

    name = "Precision sampler"

    @property
    def draws(self) -> np.ndarray:
        results = (product.results for product in self.block.products)
        return np.concatenate([self.owns, *results], axis=None)

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._table, rank = SquareTable(self.block), np.zeros(len(values), int)
        rank[self.owns] = np.arange(len(self.owns))
        # A gap moves itself, and its day's products by the coefficients of its regressor.
        moved, gaps, slopes = [self.owns], [self.owns], [np.zeros(0, int)]
        for product in self.block.products:
            days, regressors = np.nonzero(product.gaps >= 0)
            moved.append(product.results[days].ravel())
            gaps.append(product.gaps[days, regressors].repeat(product.entries.shape[1]))
            slopes.append(product.entries[regressors].ravel())
        self._places = np.concatenate(moved), rank[np.concatenate(gaps)]
        self._slopes = np.concatenate(slopes)
        self.step(values, chain)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        table, size = self._table, len(self.owns)
        squares, slopes = table(values), np.append(np.ones(size), values[self._slopes])
        roots = np.sqrt(squares.precisions(chain.rng))
        design = table.slopes(squares.cells * roots[table.rows], len(values))
        design = design @ sparse.csr_array((slopes, self._places), (len(values), size))
        precision = sparse.tril(design.T @ design, format="coo")
        band = np.zeros((np.max(precision.row - precision.col, initial=0) + 1, size))
        band[precision.row - precision.col, precision.col] = precision.data
        # Least squares on errors with noise added is an exact draw.
        errors = chain.rng.standard_normal(len(roots)) - roots * squares.residuals
        try:
            root = linalg.cholesky_banded(band, lower=True)
        except linalg.LinAlgError:
            raise improper(self.block.names) from None
        values[self.owns] += linalg.cho_solve_banded((root, True), design.T @ errors)
        for product in self.block.products:
            product.multiply(values)
