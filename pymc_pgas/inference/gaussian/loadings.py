"""Moves that change the factors and their loadings together, and leave the product as it is.

The data pin the product down far more tightly than either part, so draws of one given the other
creep. A column can be scaled, and a factor can take in a share of the others.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from pymc_pgas.data.components import principal_loadings
from pymc_pgas.inference.gaussian.factors import LineReader
from pymc_pgas.inference.gaussian.faint import Column, FaintColumn
from pymc_pgas.inference.gaussian.pinned import PinnedRows
from pymc_pgas.inference.gaussian.scaling import (
    Scaling,
    ScalingWalk,
    find_prior_scale,
    terms_outside,
)
from pymc_pgas.kernels.gaussian.daily import Lines
from pymc_pgas.structure.density.expressions import Expression, among, entries_of, without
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
        whole = len({line.term for line in lines}) == len(lines)
        if (
            -1 in self.own
            or not (distinct and whole)
            or any(part.varies for part in cells.values())
        ):
            raise NotImplementedError
        parts = [(line.square.weight, line.square.offset, line.rest) for line in lines]
        reads = [entries_of(each) for each in (*parts, *([part] for part in cells.values()))]
        in_lines, counts = np.unique(np.concatenate(reads), return_counts=True)
        single = set(among(free, in_lines[counts == 1]).tolist())

        shape = len(self.assets), len(self.own)
        self._entries, self._logs = np.full(shape, -1), np.zeros(shape, bool)
        self._present, values = np.zeros(shape, bool), values.copy()
        for cell, part in cells.items():
            self._present[cell] = True
            for entry in sorted(single.intersection(entries_of([part]).tolist())):
                if (is_log := _kind(part, entry, values)) is not None:
                    self._entries[cell], self._logs[cell] = entry, is_log
        self._free = self._entries >= 0
        self._prior = Total(terms_outside(reading, panel, self._entries[self._free]))
        plain = np.setdiff1d(free, [k for each in reading.products.values() for k in each.entries])
        self._scalings, self._columns = [], []
        priors = [
            terms_outside(reading, panel, entries[entries >= 0]) for entries in self._entries.T
        ]
        read = [entries_of([term.expression for term in prior]) for prior in priors]
        for column, own_line in enumerate(self.own):
            fixed = np.compress((self._present & ~self._free)[:, column], self.assets)
            held = [lines[k] for k in (own_line, *fixed)]
            kinds = self._free & ~self._logs, self._logs
            linear, logged = (self._entries[kind[:, column], column] for kind in kinds)
            others = np.concatenate([in_lines, *read[:column], *read[column + 1 :]])
            scale = find_prior_scale(priors[column], linear, logged, without(plain, others), values)
            self._scalings.append(
                Scaling(reading, panel, held, linear, logged, scale, plain, values)
            )
            if len(rows := np.flatnonzero(self._free[:, column])):
                own_entries, logs = self._entries[rows, column], self._logs[rows, column]
                prior = Total(terms_outside(reading, panel, np.append(own_entries, scale.entries)))
                numbers = np.take(self.assets, rows)
                self._columns.append(
                    Column(column, own_line, numbers, own_entries, logs, scale, prior)
                )

    @property
    def rates(self) -> dict[int, float]:
        """For each factor's line, how its path rises with the log of the factor's variance."""
        return {k: -each.shift / 2 for k, each in zip(self.own, self._scalings, strict=True)}

    def start(self, values: np.ndarray, readers: list[LineReader]) -> None:
        """From PyMC's zeros, go to the principal components, turned to suit the fixed zeros."""
        linear = self._entries[self._free & ~self._logs]
        if values[linear].any() or values[self._places].any() or not self._free.any():
            return
        values[linear] = 1.0
        residuals = [readers[k].residuals(values) for k in self.assets]
        table = np.array([each.offset for each in residuals])
        present = np.array([each.loadings[:, 0] for each in residuals])
        found = _turned(principal_loadings(table, len(self.own)), self._present)
        signs = np.sign((found * present * self._logs).sum(axis=0))
        wanted = found * np.where(signs, signs, np.sign((found * present).sum(axis=0)))
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(wanted / present, nan=0, posinf=0, neginf=0)
        self._multiply(values, np.where(self._logs, np.abs(ratios) + 1e-9, ratios))

    def levels(self, lines: Lines, weights: np.ndarray) -> np.ndarray:
        """How high each factor's path is likely to lie, from its column's weighted size."""
        squares = weights @ lines.loadings[0, :, :, 0] ** 2
        return np.array([each.shift for each in self._scalings]) * np.log(squares + 1e-300) / 2

    def walks(self) -> list[ScalingWalk]:
        """For a new chain, a move of each column's scale."""
        return [ScalingWalk(each) for each in self._scalings if self._free.any()]

    def columns(self) -> list[FaintColumn]:
        """For a new chain, moves of each column that turns out to have a faint factor."""
        return [FaintColumn(each, self._places) for each in self._columns]

    def rows(self) -> PinnedRows:
        """For a new chain, a move of single loadings."""
        entries = np.where(self._logs, -1, self._entries)
        return PinnedRows(dict(zip(self.assets, entries, strict=True)), self._prior)

    def shear(
        self, values: np.ndarray, lines: Lines, rng: np.random.Generator, faint: Sequence[int] = ()
    ) -> None:
        """`faint` has some factors' lines. Those veto most shares, so the rest also move alone."""
        if not self._free.any():
            return
        table, numbers = lines.loadings[0, :, :, 0].copy(), np.arange(len(self.own))
        clear = numbers[~np.isin(self.own, faint)]
        for group in [numbers, clear, clear] if faint else [numbers, numbers]:
            for column in group if len(group) > 1 else ():
                self._shear(values, column, group[group != column], table, lines, rng)

    def _shear(
        self,
        values: np.ndarray,
        column: int,
        others: np.ndarray,
        table: np.ndarray,
        lines: Lines,
        rng: np.random.Generator,
    ) -> None:
        """A factor takes in shares of the others, and the free loadings make up for it.

        The lines that cannot are normal in the shares. The loadings' prior may turn the move back.
        """
        factors = values[self._places]
        count, days = factors.shape
        fixed = np.ones(table.shape, bool)
        fixed[self.assets] = ~self._free
        precision, pull = np.zeros((len(others),) * 2), np.zeros(len(others))
        for k in np.flatnonzero(fixed[:, others].any(axis=1) & (table[:, column] != 0)):
            design = (table[k, column] * fixed[k, others])[:, None] * factors[others]
            weighted = design * lines.precisions[:, k].ravel()[:days]
            precision += weighted @ design.T
            pull -= weighted @ (lines.offsets[:, k].ravel()[:days] + table[k] @ factors)
        root, failed = linalg.lapack.dpotrf(precision, lower=True)
        if failed:
            return
        shares = np.zeros(count)
        noise = root @ rng.standard_normal(len(others))
        shares[others] = linalg.lapack.dpotrs(root, pull + noise, lower=True)[0]
        kept, before, assets = values[self._entries], self._prior(values), table[self.assets]
        with np.errstate(all="ignore"):
            ratios = np.where(self._free, 1 - np.outer(assets[:, column], shares) / assets, 1)
            self._multiply(values, ratios)
            gain = self._prior(values) - before - np.log(ratios[self._logs]).sum()
        if gain > -rng.standard_exponential():
            values[self._places[column]] += shares @ factors
            table[self.assets] *= ratios
        else:
            values[self._entries[self._free]] = kept[self._free]

    def _multiply(self, values: np.ndarray, ratios: np.ndarray) -> None:
        linear = self._free & ~self._logs
        values[self._entries[linear]] *= ratios[linear]
        values[self._entries[self._logs]] += np.log(ratios[self._logs])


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
