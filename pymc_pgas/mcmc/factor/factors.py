"""The factors: their distribution given the rest of the model, and its draw."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.combinators import Integrable
from pymc_pgas.mcmc.core.starts import is_flat
from pymc_pgas.mcmc.core.update import Chain
from pymc_pgas.mcmc.core.warmup import Window
from pymc_pgas.mcmc.factor.equations import EquationTable
from pymc_pgas.mcmc.factor.loadings import Column, Loadings
from pymc_pgas.mcmc.gaussian.block import improper
from pymc_pgas.mcmc.gaussian.kernels.daily import add_equations, draw_factors
from pymc_pgas.numerics.jit import load_kernels
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.factors import FactorBlock, VarianceLink

#: A factor is weak if on most days the assets say less of it than this share of its prior. Tuning
#: looks at that in one draw of so many.
_WEAK, _CHECK_EVERY = 1.0, 8
_LEVEL_STEPS = 40


@dataclass(eq=False)
class Factors(Integrable):
    """Its `table` of equations is what the other updates integrate over. They keep it true."""

    factor_block: FactorBlock
    links: Mapping[int, VarianceLink]
    loadings: Loadings | None

    name = "Exact draw, day by day"

    @property
    def draws(self) -> np.ndarray:
        return self.factor_block.places.ravel()

    @property
    def moves(self) -> np.ndarray:
        return self.draws

    def load(self) -> None:
        load_kernels(gaussian=True)

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self.table = EquationTable(self.factor_block, self.links, values)
        self.equations = self.table.equations
        self._work = np.append(values, np.ones(3 * self.equations.beyond.size))
        #: The own equations of the factors that the data hardly show.
        self.weak: list[int] = []
        self._columns = self.loadings.columns if self.loadings else []
        self._votes, self._count = np.zeros(len(self._columns)), 0
        if chain.tuning:
            if self.loadings:
                self.loadings.start(values, self.table.readers)
            self._find_levels(values, chain)

    def _find_levels(self, values: np.ndarray, chain: Chain) -> None:
        """Give each path that is still flat the level of its residuals, by stochastic EM.

        A path that was fitted while the others lay far too high would pass for the factor, and
        leave its outliers for them to explain. Chains do not find their way out of that.
        """
        flat = {k: link for k, link in self.links.items() if is_flat(values[link.series.entries])}
        for _ in range(_LEVEL_STEPS if flat else 0):
            self.condition(values, chain)
            self.step(values, chain)
            factors = values[self.factor_block.places]
            for k, (series, rate) in flat.items():
                precisions = self.equations.precisions[:, k].ravel()[: series.length]
                if fit := precisions @ self.table.readers[k].residuals(values).at(factors) ** 2:
                    values[series.entries] += np.log(np.count_nonzero(precisions) / fit) / rate

    def condition(self, values: np.ndarray, chain: Chain) -> None:
        self.table.read(values, chain.rng)

    @contextmanager
    def padded(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """The point with three spare rows of days after it, as the kernels may read past a path."""
        self._work[: len(values)] = values
        yield self._work
        values[:] = self._work[: len(values)]

    def step(self, values: np.ndarray, chain: Chain) -> None:
        (count, days), equations = self.factor_block.places.shape, self.equations
        with self.padded(values) as work:
            add_equations.unchecked(equations, work)
        factors = chain.rng.standard_normal((count, *equations.beyond.shape))
        draw_factors.unchecked(equations, factors)
        if not np.isfinite(factors).all():
            raise improper(self.factor_block.block.names)
        values[self.factor_block.places] = factors.reshape(count, -1)[:, :days]
        self._count += 1
        if not chain.tuning:
            self._check_rounding(values)
        if chain.tuning and chain.settled and self._count % _CHECK_EVERY == 0:
            self._votes += [1 if self._looks_weak(column) else -1 for column in self._columns]

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        self.weak = [each.own for each, n in zip(self._columns, self._votes, strict=True) if n > 0]

    def _looks_weak(self, column: Column) -> bool:
        equations, days = self.equations, self.factor_block.places.shape[1]
        shares = equations.loadings[0, :, column.number, :1] ** 2 * equations.precisions
        own, total = shares[:, column.own].ravel()[:days], shares.sum(axis=1).ravel()[:days]
        return bool(np.mean(total - own < _WEAK * own) > 0.5)

    def _check_rounding(self, values: np.ndarray) -> None:
        """Below their floor, errors would seem far heavier in the tails than they are."""
        for k in self.table.mixing.keys() & self.links.keys():
            series, rate = self.links[k]
            if np.mean(rate * values[series.entries] > self.equations.tops[k]) > 0.01:
                raise UnsupportedModelError(
                    f"{series.label!r} is so low that its errors are lost in rounding, so their "
                    "degrees of freedom cannot be drawn. That series is nearly a factor: drop it, "
                    "give its level a tighter prior, or use normal errors."
                )
