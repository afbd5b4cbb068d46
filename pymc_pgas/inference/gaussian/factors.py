"""Evaluates a panel's lines, with an entry for every day."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_pgas.kernels.gaussian.daily import new_lines
from pymc_pgas.kernels.simd.vector import WIDTH
from pymc_pgas.structure.density.algebra import Algebra
from pymc_pgas.structure.density.expressions import Expression, entries_of, without
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.gaussian.panel import Growth, Line, Panel

#: While a path moves without the factors, a padded row of each of these follows the flat point.
MEAN, VARIANCE, MIXING = range(3)
#: A line's variance counts as at least this share of its data's mean square. The factors' precision
#: would otherwise lose the other lines to rounding. Beside what they leave of it, it is nothing.
LEAST_VARIANCE = 1e-12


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
        self.steady = not any(each.varies for each in line.coefficients)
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


class LineTable:
    """All of a panel's lines, as the kernels take them. `growths` has some lines' paths."""

    def __init__(self, panel: Panel, growths: Mapping[int, Growth], values: np.ndarray) -> None:
        self._places, self._growths = panel.places, growths
        self.readers = [LineReader(line, panel) for line in panel.lines]
        steady = all(reader.steady for reader in self.readers)
        count, days = panel.places.shape
        self.lines = new_lines(len(panel.lines), count, days, steady)
        #: For each line with Student-t errors, the draws that make it normal.
        self.mixing: dict[int, np.ndarray] = {}
        self._fixed: set[int] = set()
        for k, (line, reader) in enumerate(zip(panel.lines, self.readers, strict=True)):
            read = entries_of([line.square.weight])
            if k in growths:
                self.lines.starts[k], self.lines.rates[k] = growths[k].series.start, growths[k].rate
                read = without(read, growths[k].series.entries)
            self._put(self.lines.offsets[:, k], reader.residuals(values).offset)
            self.read_precision(k, values)
            if not (len(read) or line.square.power):
                self._fixed.add(k)

    def read(self, values: np.ndarray, rng: np.random.Generator) -> None:
        lines = self.lines
        for k, reader in enumerate(self.readers):
            residuals = reader.residuals(values)
            if reader.steady:
                lines.loadings[:, k] = residuals.loadings
            else:
                for j, row in enumerate(residuals.loadings):
                    self._put(lines.loadings[:, k, j], row)
            if reader.known is None:
                self._put(lines.offsets[:, k], residuals.offset)
            if (power := reader.power(values)) is not None:
                sizes = -0.5 * reader.precision(values) * residuals.at(values[self._places]) ** 2
                self.mixing[k] = mixing_draws(power, sizes, rng)
            self.read_precision(k, values)

    def read_precision(self, k: int, values: np.ndarray) -> None:
        if k not in self._fixed:
            base = self.readers[k].precision(values) * self.mixing.get(k, 1.0)
            if growth := self._growths.get(k):
                base *= np.exp(-growth.rate * values[growth.series.start :][: len(base)])
                floor = LEAST_VARIANCE * np.square(self.lines.offsets[:, k]).mean() * base.max()
                self.lines.tops[k] = -np.log(floor) if floor > 0 else np.inf
            self._put(self.lines.bases[:, k], base)

    def _put(self, weeks: np.ndarray, days: np.ndarray) -> None:
        weeks[:] = np.append(days, np.zeros(-len(days) % WIDTH)).reshape(-1, WIDTH)


def mixing_draws(powers: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The multipliers that turn a Student-t's terms, power × log1p(size), into a normal's.

    (1 + q)^-c is the integral of u^(c-1) exp(-u (1 + q)), so u given q is a gamma.
    """
    return -rng.standard_gamma(0 - powers) / (1 + sizes)


def _simplified(*expressions: Expression) -> Evaluator:
    algebra = Algebra()
    return Evaluator([algebra.copy(each) for each in expressions])
