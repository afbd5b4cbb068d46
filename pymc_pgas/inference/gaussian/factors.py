"""Evaluates a panel's lines, with an entry for every day."""

from typing import NamedTuple

import numpy as np

from pymc_pgas.structure.density.algebra import Algebra
from pymc_pgas.structure.density.expressions import Expression, entries_of
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.gaussian.panel import Line, Panel

#: While a path moves without the factors, a row of each of these follows the flat point.
MEAN, VARIANCE, MIXING = range(3)


class Residuals(NamedTuple):
    """One line's are offset + loadings @ factors. One column of loadings may stand for all days."""

    loadings: np.ndarray
    offset: np.ndarray

    def at(self, factors: np.ndarray) -> np.ndarray:
        return self.offset + (self.loadings * factors).sum(axis=0)


class LineReader:
    """All is zero on the days that the line lacks."""

    def __init__(self, line: Line, panel: Panel) -> None:
        self._columns, (self._count, self._length) = line.columns, panel.places.shape
        self._days = slice(None) if len(line.days) == self._length else line.days
        weight, offset, _, power = line.square
        self._precision, self._offset = _simplified(weight * -2), _simplified(offset)
        self._power = _simplified(power) if power else None
        self._loadings = _simplified(*line.coefficients)
        self._steady = not any(each.varies for each in line.coefficients)
        self._known = (
            None if entries_of([offset]).size else self._spread(self._offset(np.zeros(0))[0])
        )

    def precision(self, values: np.ndarray) -> np.ndarray:
        row = np.zeros(self._length)
        [row[self._days]] = self._precision(values)
        return row

    def residuals(self, values: np.ndarray) -> Residuals:
        loadings = np.zeros((self._count, 1 if self._steady else self._length))
        for column, part in zip(self._columns, self._loadings(values), strict=True):
            loadings[column] += part if self._steady else self._spread(part)
        offset = self._spread(self._offset(values)[0]) if self._known is None else self._known
        return Residuals(loadings, offset)

    def power(self, values: np.ndarray) -> np.ndarray | None:
        """That of a Student-t's log1p."""
        return None if self._power is None else self._spread(self._power(values)[0])

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """NaN in the data can only be in a row that has no weight."""
        row = np.zeros(self._length)
        row[self._days] = np.where(np.isnan(values), 0, values)
        return row


def _simplified(*expressions: Expression) -> Evaluator:
    algebra = Algebra()
    return Evaluator([algebra.copy(each) for each in expressions])
