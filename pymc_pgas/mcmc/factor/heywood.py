"""Moves the loadings of assets with next to no noise, with the factors integrated out.

A pegged currency is such a near-Heywood case: the factors bend to fit it, whatever its loadings
are. Given the factors, those loadings can then hardly change.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import Window
from pymc_pgas.mcmc.factor.factors import Factors
from pymc_pgas.mcmc.factor.loadings import Loadings
from pymc_pgas.mcmc.gaussian.kernels.daily import (
    Equations,
    add_equation,
    add_equations,
    remove_equation,
)

#: An asset is such a case if the factors multiply what the data say of a loading by this much.
_LEAST_RATIO = 4.0
_MOST_EQUATIONS = 6


@dataclass(eq=False)
class HeywoodUpdate(Update):
    """A Metropolis step for each loading of the assets that tuning finds to be such cases."""

    factors: Factors
    loadings: Loadings

    name = "Collapsed Metropolis, in near-Heywood cases"

    @property
    def moves(self) -> np.ndarray:
        return self.loadings.entries[self.loadings.free & ~self.loadings.logs]

    @property
    def integrates(self) -> np.ndarray:
        return self.factors.draws

    def start(self, values: np.ndarray, chain: Chain) -> None:
        loadings = self.loadings
        linear = np.where(loadings.logs, -1, loadings.entries)
        self._entries = dict(zip(loadings.assets, linear, strict=True))
        #: For each such asset's equation, the size of its entries' steps.
        self.scales: dict[int, np.ndarray] = {}

    def step(self, values: np.ndarray, chain: Chain) -> None:
        if self.scales:
            with self.factors.padded(values) as work:
                self._move(work, self.factors.equations, chain.rng)

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        if chain.settled:
            with self.factors.padded(values) as work:
                self._choose(work, work[self.factors.factor_block.places], self.factors.equations)

    def _choose(self, work: np.ndarray, factors: np.ndarray, equations: Equations) -> None:
        """Find the cases, and their entries' deviations given all but the factors."""
        found, days = [], factors.shape[1]
        for k, precisions in _without(equations, work, self._entries):
            entries, variances = self._entries[k], _moments(equations, k)[1]
            both = np.reshape([precisions, precisions / (1 + precisions * variances)], (2, -1))
            given, alone = both[:, :days] @ factors.T**2 + 1e-300
            if (ratio := (given / alone)[entries >= 0].max(initial=0)) > _LEAST_RATIO:
                units = np.abs(work[entries]) / (np.abs(equations.loadings[0, k, :, 0]) + 1e-300)
                found.append((-ratio, k, np.where(entries >= 0, units, 0) / np.sqrt(alone)))
        self.scales = {k: scales for _, k, scales in sorted(found)[:_MOST_EQUATIONS]}

    def _move(self, work: np.ndarray, equations: Equations, rng: np.random.Generator) -> None:
        for k, precisions in _without(equations, work, self.scales):
            entries, height = self._entries[k], self._height(work, equations, k, precisions)
            for j in np.flatnonzero(entries >= 0):
                old, loading = work[entries[j]], equations.loadings[0, k, j, 0]
                # Steps of about one size waste no tries on going nowhere.
                step = rng.normal(1.8, 0.6) * (1 if rng.random() < 0.5 else -1)
                work[entries[j]] += step * self.scales[k][j]
                equations.loadings[0, k, j] = loading * work[entries[j]] / old
                trial = self._height(work, equations, k, precisions)
                if trial - height > -rng.standard_exponential():
                    height = trial
                else:
                    work[entries[j]], equations.loadings[0, k, j] = old, loading

    def _height(
        self, work: np.ndarray, equations: Equations, k: int, precisions: np.ndarray
    ) -> float:
        means, variances = _moments(equations, k)
        gains = 1 + precisions * variances
        return self.loadings.prior(work) - 0.5 * np.sum(
            np.log(gains) + precisions * means**2 / gains
        )


def _without(
    equations: Equations, work: np.ndarray, numbers: Mapping[int, np.ndarray]
) -> Iterator[tuple[int, np.ndarray]]:
    """Take each of these equations out of the factors' precision in turn, and give its own."""
    add_equations.unchecked(equations, work)
    for k in numbers:
        _moments(equations, k)
        precisions, equations.precisions[:, k] = equations.precisions[:, k].copy(), 0
        yield k, precisions
        add_equation.unchecked(equations, k, work)


def _moments(equations: Equations, k: int) -> np.ndarray:
    moments = np.empty((2, *equations.beyond.shape))
    remove_equation.unchecked(equations, k, *moments)
    return moments
