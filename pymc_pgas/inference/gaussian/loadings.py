"""Moves that change the factors and their loadings together, and leave the product as it is.

The data pin the product down far more tightly than either part, so draws of one given the other
creep. A column can be scaled, with its factor's log-variance shifted to match (Kastner,
Frühwirth-Schnatter and Lopes 2017); and a factor can take in a share of the others.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from pymc_pgas.inference.gaussian.factors import Residuals
from pymc_pgas.data.components import principal_loadings
from pymc_pgas.structure.density.expressions import Expression, Term, entries_of
from pymc_pgas.structure.density.numeric import Evaluator, Total
from pymc_pgas.structure.gaussian.panel import Line, Panel
from pymc_pgas.structure.reading import Reading


class Loadings:
    """Finds, for each loading, an entry among `free` of which it is a multiple or an exponential.

    Raises NotImplementedError unless each factor has one line to itself, and the loadings are the
    same on every day. `values` is a point with no special values.
    """

    def __init__(
        self, reading: Reading, panel: Panel, free: np.ndarray, values: np.ndarray
    ) -> None:
        self._places, lines = panel.places, panel.lines
        own = {line.columns[0]: k for k, line in enumerate(lines) if _is_prior(line)}
        #: The numbers of the factors' own lines, and of the others.
        self.own = [own.get(column, -1) for column in range(len(panel.places))]
        self.assets = [k for k in range(len(lines)) if k not in self.own]
        cells = {
            (row, column): part
            for row, k in enumerate(self.assets)
            for column, part in zip(lines[k].columns, lines[k].coefficients, strict=True)
        }
        distinct = len(cells) == sum(len(lines[k].columns) for k in self.assets)
        if -1 in self.own or not distinct or any(part.varies for part in cells.values()):
            raise NotImplementedError
        parts = [(line.square.weight, line.square.offset, line.rest) for line in lines]
        reads = [entries_of(each) for each in (*parts, *([part] for part in cells.values()))]
        entries, counts = np.unique(np.concatenate(reads), return_counts=True)
        single = np.intersect1d(entries[counts == 1], free)

        shape = len(self.assets), len(self.own)
        self._entries, self._logs = np.full(shape, -1), np.zeros(shape, bool)
        self._present, values = np.zeros(shape, bool), values.copy()
        for cell, part in cells.items():
            self._present[cell] = True
            for entry in np.intersect1d(entries_of([part]), single):
                if (is_log := _kind(part, entry, values)) is not None:
                    self._entries[cell], self._logs[cell] = entry, is_log
        self._free = self._entries >= 0
        self._prior = Total(_outside(reading, panel, self._entries[self._free]))
        self._scalings = [
            _Scaling(reading, panel, column, self._entries[:, column], lines[k], values)
            for column, k in enumerate(self.own)
            if (self._free == self._present)[:, column].all()
        ]

    def start(self, values: np.ndarray, read: Callable[[], Sequence[Residuals]]) -> None:
        """From PyMC's zeros, go to the principal components, turned to suit the fixed zeros."""
        linear = self._entries[self._free & ~self._logs]
        if values[linear].any() or values[self._places].any():
            return
        values[linear] = 1.0
        residuals = read()
        table = np.array([residuals[k].offset for k in self.assets])
        present = self._table(residuals)
        found = _turned(principal_loadings(table, len(self.own)), self._present)
        signs = np.sign((found * present * self._logs).sum(axis=0))
        wanted = found * np.where(signs, signs, np.sign((found * present).sum(axis=0)))
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(wanted / present, nan=0, posinf=0, neginf=0)
        self._multiply(values, np.where(self._logs, np.abs(ratios) + 1e-9, ratios))

    def move(
        self,
        values: np.ndarray,
        residuals: Sequence[Residuals],
        precisions: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        table = self._table(residuals)
        for column, k in enumerate(self.own):
            others = self._free[self._present[:, column]].all(axis=0)
            others[column] = False
            if others.any():
                table = self._shear(values, table, column, others, residuals[k], precisions[k], rng)
        for scaling in self._scalings:
            scaling.move(values, self._logs[:, scaling.column], rng)

    def _shear(
        self,
        values: np.ndarray,
        table: np.ndarray,
        column: int,
        others: np.ndarray,
        own: Residuals,
        precision: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The factor's own line is normal in the shares. The loadings' prior may turn them back."""
        factors = values[self._places]
        design = own.loadings[column] * factors[others]
        errors = own.at(factors)
        try:
            root = np.linalg.cholesky(design * precision @ design.T)
        except np.linalg.LinAlgError:
            return table
        white = rng.standard_normal(len(root)) - np.linalg.solve(root, design * precision @ errors)
        shares, new = np.linalg.solve(root.T, white), table.copy()
        new[:, others] -= np.outer(table[:, column], shares)
        kept, before = values[self._entries], self._prior(values)
        with np.errstate(all="ignore"):
            ratios = np.where(self._free, new / table, 1)
            self._multiply(values, ratios)
            gain = self._prior(values) - before - np.log(ratios[self._logs]).sum()
        if gain > -rng.standard_exponential():
            values[self._places[column]] += shares @ factors[others]
            return new
        values[self._entries[self._free]] = kept[self._free]
        return table

    def _table(self, residuals: Sequence[Residuals]) -> np.ndarray:
        return np.array([residuals[k].loadings[:, 0] for k in self.assets])

    def _multiply(self, values: np.ndarray, ratios: np.ndarray) -> None:
        linear = self._free & ~self._logs
        values[self._entries[linear]] *= ratios[linear]
        values[self._entries[self._logs]] += np.log(ratios[self._logs])


class _Scaling:
    """A column times e^c, its factor times e^-c, and the factor's path shifted in proportion."""

    def __init__(
        self,
        reading: Reading,
        panel: Panel,
        column: int,
        entries: np.ndarray,
        own: Line,
        values: np.ndarray,
    ) -> None:
        self.column, self._entries, self._factor = column, entries, panel.places[column]
        spans = (series.entries for series in reading.series)
        number = panel.lines.index(own)
        self._path = next((s for s in spans if panel.line_of(s) == number), entries[:0])
        weight, raised = Evaluator([own.square.weight]), values.copy()
        raised[self._path] += 1
        with np.errstate(all="ignore"):
            rate = np.log(np.sum(weight(raised)) / np.sum(weight(values)))
        self._shift = 2 / rate if 0.1 < abs(rate) < 10 else 0.0
        moved = np.append(entries[entries >= 0], self._path)
        terms, self._growth = _outside(reading, panel, moved), -len(self._factor)
        # A normal that is scaled with its volatility gains just what the factor's Jacobian loses.
        raised[self._path], raised[self._factor] = (
            values[self._path] + self._shift,
            values[self._factor] / np.e,
        )
        gain = Total([own.term])(raised) - Total([own.term])(values)
        if np.isclose(gain, len(self._factor), 1e-10, 0):
            self._density, self._growth = Total(terms), 0
        else:
            self._density = Total([own.term, *terms])

    def move(self, values: np.ndarray, logs: np.ndarray, rng: np.random.Generator) -> None:
        linear, logged = self._entries[(self._entries >= 0) & ~logs], self._entries[logs]
        old = [values[each] for each in (linear, logged, self._factor, self._path)]

        def density(c: float) -> float:
            values[linear], values[logged] = old[0] * np.exp(c), old[1] + c
            values[self._factor], values[self._path] = old[2] * np.exp(-c), old[3] + self._shift * c
            return self._density(values) + c * (len(linear) + self._growth)

        # A slice sampler, whose interval is wider than any likely move and so only shrinks.
        height, lower = density(0.0) - rng.standard_exponential(), -2 * rng.random()
        upper = lower + 2
        with np.errstate(all="ignore"):
            while not density(c := rng.uniform(lower, upper)) >= height and upper - lower > 1e-9:
                lower, upper = (c, upper) if c < 0 else (lower, c)


def _is_prior(line: Line) -> bool:
    return (
        len(line.columns) == 1
        and not entries_of(line.coefficients).size
        and not (line.square.offset.varies)
    )


def _kind(loading: Expression, entry: int, values: np.ndarray) -> bool | None:
    """Whether a loading is a multiple of the entry's exponential, and not of the entry; or None."""
    evaluate, old, trials, found = Evaluator([loading]), values[entry], np.array([-7, 0.3, 11]), []
    for values[entry] in trials:
        found.append(float(evaluate(values)[0]))
    values[entry] = old
    for is_log, units in ((False, trials), (True, np.exp(trials))):
        if found[0] and np.allclose(found / units, found[0] / units[0], 1e-12, 0):
            return is_log
    return None


def _outside(reading: Reading, panel: Panel, entries: np.ndarray) -> list[Term]:
    found = reading.rows_reading(entries).items()
    return [part for term, part in found if term not in panel.block.squares]


def _turned(loadings: np.ndarray, present: np.ndarray) -> np.ndarray:
    """A rotation in which the absent loadings are zero, as far as there is one."""
    axes = np.zeros((loadings.shape[1],) * 2)
    for column in np.argsort(present.sum(axis=0), kind="stable"):
        ruled_out = np.vstack([loadings[~present[:, column]], axes])
        allowed = linalg.null_space(ruled_out)
        if not allowed.size:
            return loadings
        # The allowed direction that is nearest to the column's own.
        direction = allowed @ allowed[column] + 1e-9 * allowed[:, 0]
        axes[column] = direction / np.linalg.norm(direction)
    return loadings @ axes.T
