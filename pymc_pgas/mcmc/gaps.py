"""Missing observations, which every other update integrates out."""

from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_pgas.mcmc.core.combinators import Integrable
from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.core.update import Chain
from pymc_pgas.structure.density.imputation import Imputer


@dataclass(eq=False)
class Gaps(Integrable):
    """Nothing else depends on them, so their terms are simply left out of the density."""

    model: pm.Model
    roles: Roles

    name = "Draw from the likelihood"

    @property
    def draws(self) -> np.ndarray:
        return self.owns

    def load(self) -> None:
        missing = self.roles.reading.missing
        self._imputer = self.roles.once(Gaps, lambda: Imputer(self.model, missing), shareable=False)

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self.load()
        self._imputer.seed(chain.rng)

    def condition(self, values: np.ndarray, chain: Chain) -> None:
        return

    def step(self, values: np.ndarray, chain: Chain) -> None:
        reading = self.roles.reading
        self._imputer.fill(point := reading.unflatten(values, reading.variables), chain.rng)
        for name in self.roles.missing:
            values[reading.spans[name]] = point[reading.variables[name].name].ravel()
