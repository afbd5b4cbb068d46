"""Moves each path of a factor model as if it were alone, with the factors integrated out.

Given only the other equations, an equation's residual is normal, with a mean and a variance for
each day. That is a problem of one path, which the updates of `volatility/` solve.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_pgas.compiler.vectorised import padded
from pymc_pgas.mcmc.core.roles import Roles, StateSpace
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import Window
from pymc_pgas.mcmc.factor.factors import Factors
from pymc_pgas.mcmc.gaussian.kernels.daily import add_equation, add_equations, remove_equation
from pymc_pgas.mcmc.volatility.cpfas import PathUpdate
from pymc_pgas.mcmc.volatility.guide.chain import CENTRE
from pymc_pgas.mcmc.volatility.joint import JointUpdate
from pymc_pgas.structure.density.expressions import Expression
from pymc_pgas.structure.gaussian.factors import FactorBlock

#: The rows that follow the flat point while a path moves: of its residuals, and a Student-t's.
MEAN, VARIANCE, MIXING = range(3)
#: A path that Hamiltonian trajectories move has a turn in one draw of this many.
PERIOD = 24


def without_factors(
    roles: Roles, factor_block: FactorBlock, number: int, space: StateSpace
) -> StateSpace:
    """The problem of the path that sets this equation's variance."""
    reading, series, coordinates = roles.reading, space.series, space.program.coordinates
    equation, days = factor_block.equations[number], padded(factor_block.places.shape[1])
    rows = (reading.length + row * days + equation.days for row in (MEAN, VARIANCE, MIXING))
    own = equation.integrated(*(Expression("value", (), index) for index in rows))
    found = reading.rows_reading.rows(np.append(series.entries, coordinates))
    others = {term: rows for term, rows in found.items() if term not in factor_block.block.squares}
    program = roles.forms.program({own: np.arange(own.rows)} | others, coordinates, series)
    return replace(space, program=program)


@dataclass(eq=False)
class InTurn(Update):
    """`updates` are by the numbers of their equations. Those that are `carried` mostly rest."""

    factors: Factors
    updates: Mapping[int, PathUpdate | JointUpdate]
    carried: Collection[int] = ()

    @property
    def parts(self) -> Sequence[Update]:
        return list(self.updates.values())

    @property
    def integrates(self) -> np.ndarray:
        return self.factors.draws

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._count = 0
        self._levels: dict[int, float] = {}
        self._rates = self.factors.loadings.rates if self.factors.loadings else {}
        # The path that is fitted first keeps the outliers that it could share with others. In one
        # fixed order all chains would find the same mode, and R-hat would not show the rest.
        self._order = chain.rng.permutation(list(self.updates)).tolist()
        for update, work in self._turns(values, self._order):
            update.start(work, chain)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        self._count += 1
        order = self._order
        if chain.settled and self._count % PERIOD:
            # A weak factor may take up a burst, and would then turn every trajectory back.
            order = [k for k in order if k not in self.carried or k in self.factors.weak]
        for update, work in self._turns(values, order):
            update.step(work, chain)

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        for update, work in self._turns(values, self._order):
            update.adapt(work, chain, window)

    def review(self, values: np.ndarray, chain: Chain) -> Iterator[str]:
        for update, work in self._turns(values, self._order):
            yield from update.review(work, chain)

    def _turns(self, values: np.ndarray, order: list[int]) -> Iterator[tuple[Update, np.ndarray]]:
        """Each update, with a point that is followed by its equation's residuals."""
        if not order:
            return
        table, equations = self.factors.table, self.factors.equations
        with self.factors.padded(values) as work:
            spare = work[len(values) :].reshape(3, *equations.beyond.shape)
            rows = spare.reshape(3, -1)[:, : self.factors.factor_block.places.shape[1]]
            add_equations.unchecked(equations, work)
            for k in order:
                remove_equation.unchecked(equations, k, spare[MEAN], spare[VARIANCE])
                rows[MIXING] = table.mixing.get(k, 1.0)
                if k in self._rates and k not in self.factors.weak:
                    self._follow_level(k, rows)
                yield self.updates[k], work
                table.read_precision(k, work)
                add_equation.unchecked(equations, k, work)

    def _follow_level(self, k: int, rows: np.ndarray) -> None:
        """A factor's level trades off against its loadings, and the guide's nodes must keep up."""
        level = self._rates[k] * np.log(rows[MEAN] ** 2 + rows[VARIANCE]).mean()
        if np.isfinite(level):
            if k in self._levels:
                self.updates[k].fitted.guide.nodes[:, CENTRE] += level - self._levels[k]
            self._levels[k] = level
