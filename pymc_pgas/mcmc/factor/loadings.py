"""Finds the entries of the flat point that are a factor model's loadings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_pgas.data.components import first_loadings
from pymc_pgas.mcmc.factor.equations import EquationReader
from pymc_pgas.mcmc.factor.interweaving import PriorScale, Scaling, find_prior_scale, terms_outside
from pymc_pgas.mcmc.gaussian.kernels.daily import Equations
from pymc_pgas.structure.density.expressions import Expression, among, entries_of, without
from pymc_pgas.structure.density.numeric import Evaluator, Total
from pymc_pgas.structure.gaussian.factors import Equation, FactorBlock
from pymc_pgas.structure.reading import Reading


class Column(NamedTuple):
    """One factor, and those of its loadings that are free."""

    number: int
    own: int  # the factor's own equation
    equations: np.ndarray
    entries: np.ndarray
    logs: np.ndarray  # whether each is a multiple of its entry's exponential, and not of the entry
    scale: PriorScale
    prior: Callable[[np.ndarray], float]  # all but the equations that reads the entries or scale


class Loadings:
    """Finds, for each loading, an entry among `free` of which it is a multiple or an exponential.

    Raises NotImplementedError unless each factor has one equation to itself, and the loadings are
    the same on every day. `values` is a point with no special values.
    """

    def __init__(
        self, reading: Reading, factor_block: FactorBlock, free: np.ndarray, values: np.ndarray
    ) -> None:
        self._places, equations = factor_block.places, factor_block.equations
        own = {each.columns[0]: k for k, each in enumerate(equations) if _is_prior(each)}
        #: The numbers of the factors' own equations, and of the others.
        self.own = [own.get(column, -1) for column in range(len(factor_block.places))]
        self.assets = [k for k in range(len(equations)) if k not in self.own]
        cells = {
            (row, column): part
            for row, k in enumerate(self.assets)
            for column, part in zip(equations[k].columns, equations[k].coefficients, strict=True)
        }
        distinct = len(cells) == sum(len(equations[k].columns) for k in self.assets)
        whole = len({each.term for each in equations}) == len(equations)
        if -1 in self.own or not (distinct and whole) or any(x.varies for x in cells.values()):
            raise NotImplementedError

        parts = [(each.square.weight, each.square.offset, each.rest) for each in equations]
        reads = [entries_of(each) for each in (*parts, *([part] for part in cells.values()))]
        in_equations, counts = np.unique(np.concatenate(reads), return_counts=True)
        self._find_entries(cells, among(free, in_equations[counts == 1]), values.copy())
        #: The density of all that reads the free loadings, but the equations.
        self.prior = Total(terms_outside(reading, factor_block, self.entries[self.free]))
        self._find_columns(reading, factor_block, free, in_equations, values)

    def _find_entries(
        self, cells: dict[tuple[int, int], Expression], single: np.ndarray, values: np.ndarray
    ) -> None:
        """`single` has the entries that only one part of the equations reads."""
        shape, candidates = (len(self.assets), len(self.own)), set(single.tolist())
        #: By asset and factor: a loading's entry or -1, and whether it is that entry's exponential.
        self.entries, self.logs = np.full(shape, -1), np.zeros(shape, bool)
        self._present = np.zeros(shape, bool)
        for cell, part in cells.items():
            self._present[cell] = True
            for entry in sorted(candidates.intersection(entries_of([part]).tolist())):
                if (is_log := _kind(part, entry, values)) is not None:
                    self.entries[cell], self.logs[cell] = entry, is_log
        self.free = self.entries >= 0

    def _find_columns(
        self,
        reading: Reading,
        block: FactorBlock,
        free: np.ndarray,
        in_equations: np.ndarray,
        values: np.ndarray,
    ) -> None:
        plain = np.setdiff1d(free, [k for each in reading.products.values() for k in each.entries])
        priors = [terms_outside(reading, block, each[each >= 0]) for each in self.entries.T]
        read = [entries_of([term.expression for term in prior]) for prior in priors]
        self.scalings: list[Scaling] = []
        self.columns: list[Column] = []
        for j, own in enumerate(self.own):
            fixed = np.compress((self._present & ~self.free)[:, j], self.assets)
            held = [block.equations[k] for k in (own, *fixed)]
            linear, logged = (self.entries[k[:, j], j] for k in (self.free & ~self.logs, self.logs))
            others = np.concatenate([in_equations, *read[:j], *read[j + 1 :]])
            scale = find_prior_scale(priors[j], linear, logged, without(plain, others), values)
            self.scalings.append(
                Scaling(reading, block, held, linear, logged, scale, plain, values)
            )
            if len(rows := np.flatnonzero(self.free[:, j])):
                entries, numbers = self.entries[rows, j], np.take(self.assets, rows)
                prior = Total(terms_outside(reading, block, np.append(entries, scale.entries)))
                self.columns.append(
                    Column(j, own, numbers, entries, self.logs[rows, j], scale, prior)
                )

    @property
    def rates(self) -> dict[int, float]:
        """For each factor's equation, how its path rises with the log of the factor's variance."""
        return {k: -each.shift / 2 for k, each in zip(self.own, self.scalings, strict=True)}

    def start(self, values: np.ndarray, readers: list[EquationReader]) -> None:
        """From PyMC's zeros, go to a static factor analysis, turned to suit the fixed zeros."""
        linear = self.entries[self.free & ~self.logs]
        if values[linear].any() or values[self._places].any() or not self.free.any():
            return
        values[linear] = 1.0
        residuals = [readers[k].residuals(values) for k in self.assets]
        table = np.array([each.offset for each in residuals])
        present = np.array([each.loadings[:, 0] for each in residuals])
        found = _turned(first_loadings(table, len(self.own)), self._present)
        signs = np.sign((found * present * self.logs).sum(axis=0))
        wanted = found * np.where(signs, signs, np.sign((found * present).sum(axis=0)))
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(wanted / present, nan=0, posinf=0, neginf=0)
        self.multiply(values, np.where(self.logs, np.abs(ratios) + 1e-9, ratios))

    def levels(self, equations: Equations, weights: np.ndarray) -> np.ndarray:
        """How high each factor's path is likely to lie, from its column's weighted size."""
        squares = weights @ equations.loadings[0, :, :, 0] ** 2
        return np.array([each.shift for each in self.scalings]) * np.log(squares + 1e-300) / 2

    def multiply(self, values: np.ndarray, ratios: np.ndarray) -> None:
        linear = self.free & ~self.logs
        values[self.entries[linear]] *= ratios[linear]
        values[self.entries[self.logs]] += np.log(ratios[self.logs])


def _is_prior(equation: Equation) -> bool:
    return (
        len(equation.columns) == 1
        and not entries_of(equation.coefficients).size
        and not (equation.square.offset.varies)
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
