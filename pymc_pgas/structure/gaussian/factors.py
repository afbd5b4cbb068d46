"""Finds factors: Gaussian variables with a few entries for each day, and no memory.

Every row that reads them is a weighted square of one day's entries. The rows fall into *observation
equations*, of at most one row a day: each asset's errors are one, and so is each factor's prior.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_pgas.structure.density.expressions import Expression, Term, apply, entries_of
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.density.rows import take_rows
from pymc_pgas.structure.density.squares import Square, Squarer, expressions_of
from pymc_pgas.structure.gaussian.blocks import Block, BlockFinder
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.reading.series import Series

MOST_FACTORS = 20


@dataclass(frozen=True, eq=False)
class Equation:
    term: Term
    days: np.ndarray  # of its rows, rising
    columns: list[int]  # the factor that each slot reads
    square: Square
    rest: Expression

    @property
    def coefficients(self) -> list[Expression]:
        """Of its slots."""
        return [
            s.factor * Expression("data", (), np.asarray(s.data, float)) for s in self.square.slots
        ]

    def integrated(self, mean: Expression, variance: Expression, mixing: Expression) -> Term:
        """Its term, with the factors integrated out of a residual of this mean and variance.

        A Student-t's weight is multiplied by its `mixing` draw.
        """
        weight = self.square.weight * mixing if self.square.power else self.square.weight
        ratio = weight * variance * -2 + 1
        density = self.rest - apply("log", ratio) * 0.5 + weight * (mean * mean) / ratio
        return Term(self.term.name, density, self.term.rows)


class VarianceLink(NamedTuple):
    """An equation's precision is a multiple of exp(rate × the day's state of this path)."""

    series: Series
    rate: float


@dataclass(frozen=True, eq=False)
class FactorBlock:
    block: Block
    places: np.ndarray  # (factor, day), in the flat point
    equations: list[Equation]
    #: For each entry that only one equation's weight reads, that equation.
    private: np.ndarray

    def equation_of(self, entries: np.ndarray) -> int | None:
        """The equation whose weight alone some entries set, such as the states of a path."""
        equations = self.private[entries]
        equations = equations[equations != _UNREAD]
        return (
            int(equations[0])
            if len(equations) and 0 <= equations.min() == equations.max()
            else None
        )

    def link(self, series: Series, values: np.ndarray) -> tuple[int, VarianceLink] | None:
        """A path's equation, if the path is a multiple of its log-variance, however far out."""
        number = self.equation_of(series.entries)
        if number is None or series.length != self.places.shape[1]:
            return None
        equation, span = self.equations[number], slice(series.start, series.start + series.length)
        weight, _, _, power = equation.square
        evaluate, kept = Evaluator([weight, equation.rest, power or weight]), values[span].copy()
        trials, found = np.outer([0, 1, -1], np.linspace(1, 40, series.length)), []
        with np.errstate(all="ignore"):
            for values[span] in trials:
                found.append(np.broadcast_arrays(*evaluate(values), equation.days)[:3])
            values[span] = kept
            weights, rests, scales = np.swapaxes(found, 0, 1)
            present = scales[0] != 0
            gains = np.log(np.where(present, weights[1:] / weights[0], 1))
            states = trials[1:, equation.days] * present
            rate = float(np.sum(gains * states) / np.sum(states**2))
            both = gains, 2 * (rests[1:] - rests[0])
            exact = rate and np.allclose(both, rate * states, rtol=0, atol=1e-10)
        return (number, VarianceLink(series, rate)) if exact else None

    def may_move(self, entries: np.ndarray, equation: int) -> np.ndarray:
        """Those of some entries that leave the distribution of an equation's residuals as it is."""
        equations = self.private[entries]
        return entries[(equations == _UNREAD) | (equations == equation)]


_UNREAD, _SHARED = -1, -2


def find_factor_block(
    reading: Reading, names: Sequence[str], least_equations: int
) -> FactorBlock | None:
    """The factors among some variables, if there are any."""
    finder, lengths = BlockFinder(reading), {series.length for series in reading.series}
    factor_block = None
    for name in names:
        shape = reading.shapes[name]
        days = (
            shape[0] if name in reading.auxiliary else max(lengths.intersection(shape), default=0)
        )
        few = name in reading.auxiliary or np.prod(shape) <= MOST_FACTORS * days
        if days and few:
            tried = [*factor_block.block.names, name] if factor_block else [name]
            if (block := finder.block(tried)) and not block.products:
                factor_block = _as_factor_block(reading, block, days) or factor_block
    return factor_block if factor_block and len(factor_block.equations) >= least_equations else None


def _as_factor_block(reading: Reading, block: Block, length: int) -> FactorBlock | None:
    shapes = [reading.shapes[name] for name in block.names]
    if any(length not in shape for shape in shapes):
        return None
    tables = [
        np.moveaxis(reading.entries([name]).reshape(shape), shape.index(length), -1)
        for name, shape in zip(block.names, shapes, strict=True)
    ]
    places = np.vstack([table.reshape(-1, length) for table in tables])
    day, column, path = np.full((3, reading.length), -1)
    column[places], day[places] = np.indices(places.shape)
    for k, series in enumerate(reading.series):
        path[series.start : series.start + series.length] = k

    equations, squarer = [], Squarer(day >= 0)
    for term in block.squares:
        reads = np.array([np.broadcast_to(index, term.rows) for index in term.indices])
        own = reads[day[reads[:, 0]] >= 0]
        if (day[own] != day[own[0]]).any():
            return None
        for rows in _by_equation(day[own[0]], [path[reads].max(axis=0), *column[own]]):
            part = take_rows(term, rows)
            squares, rest = squarer.split(part)
            for weight, offset, _, power in (square for square in squares if not square.slots):
                size = weight * offset * offset
                rest += power * apply("log1p", size) if power else size
            for square in (square for square in squares if square.slots):
                columns = [int(column[slot.entries.flat[0]]) for slot in square.slots]
                equations.append(Equation(part, day[own[0, rows]], columns, square, rest))
    return FactorBlock(block, places, equations, _private(equations, reading.length))


def _by_equation(days: np.ndarray, kinds: Collection[np.ndarray]) -> list[np.ndarray]:
    """Groups of rows of one kind, with rising days."""
    kind = np.zeros(len(days), int)
    for each in kinds:
        kind = np.unique(kind * (each.max() + 2) + each + 1, return_inverse=True)[1]
    order = np.argsort(slots := kind * (days.max() + 1) + days, kind="stable")
    ranks = np.arange(len(days)) - np.searchsorted(slots[order], slots[order])
    labels = kind[order] * (ranks.max() + 1) + ranks
    regrouped = np.argsort(labels, kind="stable")
    return np.split(order[regrouped], np.flatnonzero(np.diff(labels[regrouped])) + 1)


def _private(equations: Sequence[Equation], length: int) -> np.ndarray:
    private = np.full(length, _UNREAD)
    for k, equation in enumerate(equations):
        read = entries_of([equation.square.weight, equation.rest])
        private[read] = np.where(private[read] == _UNREAD, k, _SHARED)
    for equation in equations:
        square = equation.square
        private[entries_of([e for e in expressions_of([square]) if e is not square.weight])] = (
            _SHARED
        )
    return private
