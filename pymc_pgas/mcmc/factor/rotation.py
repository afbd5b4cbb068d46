"""A factor takes in shares of the others, and the loadings make up for it.

The data pin down the product of the two far more tightly than either, so draws of one given the
other creep. This is a generalised Gibbs move (Liu and Sabatti 2000), along a group of shears.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.factor.factors import Factors
from pymc_pgas.mcmc.factor.loadings import Loadings


@dataclass(eq=False)
class Rotation(Update):
    """The equations whose loadings are fixed are normal in the shares, and so propose them.

    The loadings' prior may turn the move back. It does not keep the factors' table true.
    """

    factors: Factors
    loadings: Loadings

    name = "Generalised Gibbs move"

    @property
    def moves(self) -> np.ndarray:
        return np.append(self.loadings.entries[self.loadings.free], self.factors.draws)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        table, weak = self.factors.equations.loadings[0, :, :, 0].copy(), self.factors.weak
        numbers = np.arange(len(self.loadings.own))
        # A weak factor vetoes most shares, so the rest also move alone.
        clear = numbers[~np.isin(self.loadings.own, weak)]
        for group in [numbers, clear, clear] if weak else [numbers, numbers]:
            for column in group if len(group) > 1 else ():
                self._move(values, column, group[group != column], table, chain.rng)

    def _move(
        self,
        values: np.ndarray,
        column: int,
        others: np.ndarray,
        table: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        loadings, equations = self.loadings, self.factors.equations
        places = self.factors.factor_block.places
        factors = values[places]
        count, days = factors.shape
        fixed = np.ones(table.shape, bool)
        fixed[loadings.assets] = ~loadings.free
        precision, pull = np.zeros((len(others),) * 2), np.zeros(len(others))
        for k in np.flatnonzero(fixed[:, others].any(axis=1) & (table[:, column] != 0)):
            design = (table[k, column] * fixed[k, others])[:, None] * factors[others]
            weighted = design * equations.precisions[:, k].ravel()[:days]
            precision += weighted @ design.T
            pull -= weighted @ (equations.offsets[:, k].ravel()[:days] + table[k] @ factors)
        root, failed = linalg.lapack.dpotrf(precision, lower=True)
        if failed:
            return
        shares = np.zeros(count)
        noise = root @ rng.standard_normal(len(others))
        shares[others] = linalg.lapack.dpotrs(root, pull + noise, lower=True)[0]
        kept, before, assets = (
            values[loadings.entries],
            loadings.prior(values),
            table[loadings.assets],
        )
        with np.errstate(all="ignore"):
            ratios = np.where(loadings.free, 1 - np.outer(assets[:, column], shares) / assets, 1)
            loadings.multiply(values, ratios)
            gain = loadings.prior(values) - before - np.log(ratios[loadings.logs]).sum()
        if gain > -rng.standard_exponential():
            values[places[column]] += shares @ factors
            table[loadings.assets] *= ratios
        else:
            values[loadings.entries[loadings.free]] = kept[loadings.free]
