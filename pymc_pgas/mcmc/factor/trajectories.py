"""Moves all the paths of a factor model at once, with the factors integrated out."""

from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.update import Chain
from pymc_pgas.mcmc.factor.factors import Factors
from pymc_pgas.mcmc.gaussian.block import GaussianUpdate


@dataclass(eq=False)
class Trajectories(GaussianUpdate):
    """Its `marginal` has the rest of the density, and the factors add their equations to that."""

    factors: Factors

    name = "Hamiltonian Monte Carlo, with the factors integrated out"

    @property
    def integrates(self) -> np.ndarray:
        return self.factors.draws

    def start(self, values: np.ndarray, chain: Chain) -> None:
        super().start(values, chain)
        self._motion = self._motion._replace(memoryless=self.factors.equations)
        sizes = np.square(self.factors.equations.offsets).sum(axis=(0, 2))
        self._weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        # With no tuning, the paths' own moves are made in every draw instead.
        if chain.tuning or chain.settled:
            self._follow_loadings()
            super().step(values, chain)

    def _follow_loadings(self) -> None:
        """A factor's sites rise and fall with its column. A weak one has its prior as its guide."""
        loadings, equations, paths = (
            self.factors.loadings,
            self.factors.equations,
            self._motion.paths,
        )
        if not loadings:
            return
        levels = loadings.levels(equations, self._weights)
        for k, level in zip(loadings.own, levels, strict=True):
            for p in np.flatnonzero(paths.starts == equations.starts[k]):
                paths.levels[p] = level
                if k in self.factors.weak:
                    paths.sites[:, paths.bounds[p] : paths.bounds[p + 1]] = 0
