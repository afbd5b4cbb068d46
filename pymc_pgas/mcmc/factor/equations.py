"""Evaluates a factor model's observation equations, with an entry for every day."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_pgas.mcmc.gaussian.block import mixing_draws
from pymc_pgas.mcmc.gaussian.kernels.daily import new_equations
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.density.algebra import Algebra
from pymc_pgas.structure.density.expressions import Expression, entries_of, without
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.gaussian.factors import Equation, FactorBlock, VarianceLink

#: An equation's variance counts as at least this share of its data's mean square, or the factors'
#: precision would lose the other equations to rounding. Beside what they leave, it is nothing.
LEAST_VARIANCE = 1e-12


class Residuals(NamedTuple):
    """They are offset + loadings @ factors. One column of loadings may stand for all days."""

    loadings: np.ndarray
    offset: np.ndarray

    def at(self, factors: np.ndarray) -> np.ndarray:
        return self.offset + (self.loadings * factors).sum(axis=0)


class EquationReader:
    """All is zero on the days that the equation lacks."""

    def __init__(self, equation: Equation, factor_block: FactorBlock) -> None:
        self._columns, (self._count, self._length) = equation.columns, factor_block.places.shape
        self._days = slice(None) if len(equation.days) == self._length else equation.days
        weight, offset, _, power = equation.square
        self._precision, self._offset = _simplified(weight * -2), _simplified(offset)
        self._power = _simplified(power) if power else None
        self._loadings = _simplified(*equation.coefficients)
        self.steady = not any(each.varies for each in equation.coefficients)
        self.known = (
            None if entries_of([offset]).size else self._spread(self._offset(np.zeros(0))[0])
        )

    def precision(self, values: np.ndarray) -> np.ndarray:
        row = np.zeros(self._length)
        [row[self._days]] = self._precision(values)
        return row

    def residuals(self, values: np.ndarray) -> Residuals:
        loadings = np.zeros((self._count, 1 if self.steady else self._length))
        for column, part in zip(self._columns, self._loadings(values), strict=True):
            loadings[column] += part if self.steady else self._spread(part)
        offset = self._spread(self._offset(values)[0]) if self.known is None else self.known
        return Residuals(loadings, offset)

    def power(self, values: np.ndarray) -> np.ndarray | None:
        """That of a Student-t's log1p."""
        return None if self._power is None else self._spread(self._power(values)[0])

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """NaN in the data can only be in a row that has no weight."""
        row = np.zeros(self._length)
        row[self._days] = np.where(np.isnan(values), 0, values)
        return row


class EquationTable:
    """All the equations, as the kernels take them. `links` has the paths of some."""

    def __init__(
        self, factor_block: FactorBlock, links: Mapping[int, VarianceLink], values: np.ndarray
    ) -> None:
        self._places, self._links = factor_block.places, links
        self.readers = [
            EquationReader(equation, factor_block) for equation in factor_block.equations
        ]
        steady = all(reader.steady for reader in self.readers)
        count, days = factor_block.places.shape
        self.equations = new_equations(len(factor_block.equations), count, days, steady)
        #: For each equation with Student-t errors, the draws that make it normal.
        self.mixing: dict[int, np.ndarray] = {}
        self._fixed: set[int] = set()
        for k, (equation, reader) in enumerate(
            zip(factor_block.equations, self.readers, strict=True)
        ):
            read = entries_of([equation.square.weight])
            if k in links:
                self.equations.starts[k], self.equations.rates[k] = (
                    links[k].series.start,
                    links[k].rate,
                )
                read = without(read, links[k].series.entries)
            self._put(self.equations.offsets[:, k], reader.residuals(values).offset)
            self.read_precision(k, values)
            if not (len(read) or equation.square.power):
                self._fixed.add(k)

    def read(self, values: np.ndarray, rng: np.random.Generator) -> None:
        equations = self.equations
        for k, reader in enumerate(self.readers):
            residuals = reader.residuals(values)
            if reader.steady:
                equations.loadings[:, k] = residuals.loadings
            else:
                for j, row in enumerate(residuals.loadings):
                    self._put(equations.loadings[:, k, j], row)
            if reader.known is None:
                self._put(equations.offsets[:, k], residuals.offset)
            if (power := reader.power(values)) is not None:
                sizes = -0.5 * reader.precision(values) * residuals.at(values[self._places]) ** 2
                self.mixing[k] = mixing_draws(power, sizes, rng)
            self.read_precision(k, values)

    def read_precision(self, k: int, values: np.ndarray) -> None:
        if k not in self._fixed:
            base = self.readers[k].precision(values) * self.mixing.get(k, 1.0)
            if link := self._links.get(k):
                base *= np.exp(-link.rate * values[link.series.start :][: len(base)])
                floor = LEAST_VARIANCE * np.square(self.equations.offsets[:, k]).mean() * base.max()
                self.equations.tops[k] = -np.log(floor) if floor > 0 else np.inf
            self._put(self.equations.bases[:, k], base)

    def _put(self, groups: np.ndarray, days: np.ndarray) -> None:
        groups[:] = np.append(days, np.zeros(-len(days) % WIDTH)).reshape(-1, WIDTH)


def _simplified(*expressions: Expression) -> Evaluator:
    algebra = Algebra()
    return Evaluator([algebra.copy(each) for each in expressions])
