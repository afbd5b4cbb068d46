"""A factor takes in shares of the regressors, and every asset's coefficients make up for it.

Given the factors the data pin the coefficients down, so draws of one given the other creep. This is
a generalised Gibbs move (Liu and Sabatti 2000), along a group of translations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_pgas.mcmc.core.update import NOTHING, Chain, Update
from pymc_pgas.mcmc.factor.factors import Factors
from pymc_pgas.mcmc.factor.interweaving import terms_outside
from pymc_pgas.mcmc.factor.loadings import Loadings
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.density.numeric import Evaluator, Total
from pymc_pgas.structure.density.squares import NotQuadraticError, Squarer
from pymc_pgas.structure.gaussian.factors import FactorBlock
from pymc_pgas.structure.reading import Reading


class Regression(NamedTuple):
    """Each asset's residuals rise by its coefficients times the design."""

    entries: np.ndarray  # (asset, regressor)
    design: np.ndarray  # (regressor, day)
    prior: Total


def find_regression(
    reading: Reading, block: FactorBlock, loadings: Loadings, free: np.ndarray
) -> Regression | None:
    """The assets' regression, if all have the same regressors and coefficients of their own."""
    equations, inside = block.equations, np.zeros(reading.length, bool)
    parts = [x for each in equations for x in (each.square.weight, each.rest, *each.coefficients)]
    own = [equations[k].square for k in loadings.own]
    inside[np.setdiff1d(free, entries_of([*parts, *(each.offset for each in own)]))] = True
    assets, squarer = [equations[k] for k in loadings.assets], Squarer(inside)
    try:
        rows = [squarer.linear(each.square.offset).slots for each in assets]
    except NotQuadraticError:
        return None
    slots, counts = [slot for row in rows for slot in row], {len(row) for row in rows}
    if not slots or len(counts) > 1 or any(each.power for each in own):
        return None
    entries = np.array([np.min(slot.entries) for slot in slots])
    plain = not any(np.ptp(slot.entries) or entries_of([slot.factor]).size for slot in slots)
    if not plain or len(set(entries)) < len(entries):
        return None
    design = np.full((*counts, block.places.shape[1]), np.nan)
    for equation, row in zip(assets, rows, strict=True):
        for shared, slot in zip(design, row, strict=True):
            values, known = slot.data * Evaluator([slot.factor])(NOTHING)[0], shared[equation.days]
            if np.any((known != values) & ~np.isnan(known)):
                return None
            shared[equation.days] = values
    prior = Total(terms_outside(reading, block, entries))
    return Regression(entries.reshape(len(rows), -1), np.nan_to_num(design), prior)


@dataclass(eq=False)
class Translation(Update):
    """The factor's own equation is normal in the shares, and so proposes them.

    The coefficients' prior may turn the move back. It does not keep the factors' table true.
    """

    factors: Factors
    loadings: Loadings
    regression: Regression

    name = "Generalised Gibbs move"

    @property
    def moves(self) -> np.ndarray:
        return np.append(self.regression.entries, self.factors.draws)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        (entries, design, prior), readers = self.regression, self.factors.table.readers
        places = self.factors.factor_block.places
        table = np.hstack([readers[k].residuals(values).loadings for k in self.loadings.assets])
        for column, own in enumerate(self.loadings.own):
            residuals = readers[own].residuals(values)
            slopes = residuals.loadings[column] * design
            weighted = slopes * readers[own].precision(values)
            root, failed = linalg.lapack.dpotrf(weighted @ slopes.T, lower=True)
            if failed:
                continue
            noise = root @ chain.rng.standard_normal(len(design))
            pull = noise - weighted @ residuals.at(values[places])
            shares = linalg.lapack.dpotrs(root, pull, lower=True)[0]
            kept, before = values[entries], prior(values)
            values[entries] -= np.outer(table[column], shares)
            if prior(values) - before > -chain.rng.standard_exponential():
                values[places[column]] += shares @ design
            else:
                values[entries] = kept
