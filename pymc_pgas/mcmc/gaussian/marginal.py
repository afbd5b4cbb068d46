"""Compiles the density of a block's scales with the block integrated out, and checks it."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_pgas.compiler.vectorised import Column, compile_columns, padded
from pymc_pgas.compiler.verification import verify_block
from pymc_pgas.mcmc.gaussian.design import Design, Rows
from pymc_pgas.mcmc.gaussian.filter_steps import as_views, new_filter, no_filter
from pymc_pgas.mcmc.gaussian.kernels import hamiltonian, innovations
from pymc_pgas.mcmc.gaussian.kernels.collapsed import FUNCTIONS, Collapsed
from pymc_pgas.mcmc.gaussian.kernels.coordinates import Parameters
from pymc_pgas.mcmc.gaussian.kernels.daily import new_equations
from pymc_pgas.mcmc.gaussian.kernels.hamiltonian import VECTORS, Motion
from pymc_pgas.mcmc.gaussian.kernels.kalman import Filter
from pymc_pgas.mcmc.gaussian.kernels.squares import Squares
from pymc_pgas.mcmc.gaussian.layout import Layout, distinct_rows, slot_entries
from pymc_pgas.numerics.envelope import new_envelope
from pymc_pgas.numerics.jit import load_kernels
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.density.algebra import Algebra
from pymc_pgas.structure.density.derivatives import gradient
from pymc_pgas.structure.density.expressions import Expression, Term, combine, entries_of, walk
from pymc_pgas.structure.density.numeric import Total
from pymc_pgas.structure.density.rows import stack_rows, take_rows
from pymc_pgas.structure.density.squares import Square
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.reading.series import Series

#: The factorisation's work for each entry, from which a Kalman filter is quicker.
_LEAST_FILTERED = 10
#: The rows for each of a factor's values, from which it is taken out of a regression's sums.
_LEAST_SHARING = 16


class Scales(NamedTuple):
    """What moves with a block integrated out."""

    coordinates: np.ndarray
    series: Sequence[Series]

    @property
    def states(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(each.entries for each in self.series)])

    @property
    def entries(self) -> np.ndarray:
        return np.append(self.states, self.coordinates)

    def families(self) -> list[np.ndarray]:
        """For each path, the numbers of the coordinates that set its transitions alone."""
        reads = np.array([np.isin(self.coordinates, entries_of(s.law)) for s in self.series])
        return (
            [np.flatnonzero(own) for own in reads & (reads.sum(axis=0) == 1)] if len(reads) else []
        )


class Marginal:
    def __init__(self, terms: Sequence[Term], length: int, block: Block, scales: Scales) -> None:
        load_kernels(gaussian=True)
        block = block.written_out()
        self.names, self.products = block.names, block.products
        self.scales, self.layout = scales, Layout(block)
        columns = _Columns(length, scales.entries)
        paths = {series.name for series in scales.series}
        self._rows: tuple[list[Rows], list[Rows]] = [], []
        for term in terms:
            if term in block.squares:
                moves, own = columns.moves(term.expression), term.name in block.names
                columns.add_rest(block.rests[term], term.rows)
                for square in block.squares[term]:
                    self._rows[moves].extend(columns.add_square(square, term.rows, own))
            # The kernels know a path's own density from its transition.
            elif not (term.name in paths and _reads(term, scales.states)):
                columns.add_rest(term.expression, term.rows)
        # The filter gives no slope in φ.
        laws = [s for term, each in block.squares.items() if term.name in block.names for s in each]
        rigid = not any(columns.moves(slot.factor) for square in laws for slot in square.slots)
        self._may_filter = rigid and self.layout.cost > _LEAST_FILTERED * len(block.entries)
        self._transitions = columns.add_transitions(scales.series)
        self._rest, self._width = columns.rest, columns.width
        self._code = compile_columns(columns.functions())

    def arrays(self) -> tuple[Collapsed, Motion, list[np.ndarray]]:
        """Room for one chain; and for the still and the moving rows, their powers' places."""
        layout, (coordinates, series), moved = self.layout, self.scales, self.scales.entries
        designs, squares, kalman = self._lay_out()
        envelope, rows = new_envelope(layout.first), sum(len(each.weights) for each in squares)
        addresses, work = self._code.bind(FUNCTIONS, np.zeros((2, self._width)))
        density = Collapsed(
            np.array(addresses, np.int64),
            work,
            self._rest,
            layout.entries,
            squares[0],
            squares[1],
            envelope,
            np.zeros(len(envelope.factor)),
            np.zeros((4, len(layout.entries) + 2 * WIDTH)),
            np.zeros(rows + kalman.states.shape[1] + 2 * WIDTH),
            kalman,
            np.zeros(1, np.int64),
        )
        paths, size = _paths(series, self._transitions), len(coordinates)
        vectors = allocate(VECTORS, paths.bounds[-1] + size // WIDTH + 3).reshape(VECTORS, -1)
        none = new_equations(0, 0, 0)
        theta = Parameters(coordinates, np.zeros(size), np.eye(size), np.zeros(size))
        return density, Motion(paths, none, theta, moved, vectors), [d.powers for d in designs]

    def _lay_out(self) -> tuple[list[Design], list[Squares], Filter]:
        """The still squares and the moving ones: for a Kalman filter, if they allow one."""
        if self._may_filter:
            designs = [Design(self.layout, rows, grouped=False) for rows in self._rows]
            squares = [design.squares() for design in designs]
            prior = np.concatenate([design.prior for design in designs])
            if kalman := new_filter(squares, prior, self.layout.entries):
                return designs, as_views(squares, kalman), kalman
        designs = [Design(self.layout, rows, grouped=True) for rows in self._rows]
        return designs, [design.squares() for design in designs], no_filter()

    def log_density(self) -> Callable[[np.ndarray], float]:
        return functools.partial(_log_density, *self.arrays())

    def verify(self, reading: Reading, values: np.ndarray, left_out: Sequence[Term] = ()) -> None:
        own, rest = self.log_density(), Total(left_out)
        moved = self.scales.entries, np.sort(self.layout.entries)
        verify_block(reading, self.names, lambda x: own(x) + rest(x), values, *moved)


def _paths(series: Sequence[Series], transitions: np.ndarray) -> innovations.Paths:
    starts, lengths = np.array([(s.start, s.length) for s in series], np.int64).reshape(-1, 2).T
    bounds = np.append(0, np.cumsum(-(-lengths // WIDTH)))
    sites, columns = allocate(2, bounds[-1]), allocate(innovations.COLUMNS, bounds[-1])
    levels = np.zeros(len(series))
    return innovations.Paths(
        starts.copy(), lengths.copy(), bounds, transitions, sites, levels, columns
    )


def _log_density(
    density: Collapsed, motion: Motion, powers: list[np.ndarray], values: np.ndarray
) -> float:
    """The model's own, with nothing integrated out, and up to a constant."""
    hamiltonian.measure(density, motion, values)
    work, paths = density.work[0], motion.paths
    z = motion.vectors[hamiltonian.POSITION, : paths.bounds[-1] * WIDTH]
    sds = np.log(work[paths.transitions[:, [innovations.SIGMA, innovations.FIRST_SD]]])
    total = work[density.rest] - 0.5 * z @ z - sds[:, 0] @ (paths.lengths - 1) - sds[:, 1].sum()
    for squares, places in zip((density.still, density.moving), powers, strict=True):
        terms, heavy = squares.weights * squares.residuals**2, places >= 0
        total += terms[~heavy].sum() + work[places[heavy]] @ np.log1p(terms[heavy])
    return total


def _reads(term: Term, entries: np.ndarray) -> bool:
    return any(np.isin(index, entries).any() for index in term.indices)


class _Columns:
    """Gives each number that the kernels need a place in `work`, after the flat point."""

    def __init__(self, length: int, moved: np.ndarray) -> None:
        self._algebra, self._moved = Algebra(), np.isin(np.arange(length), moved)
        self.rest, self._end = length, length + WIDTH
        self._known: dict[tuple[Expression, int], np.ndarray] = {}
        self._columns: list[Column] = []
        self._transitions: list[Column] = []
        self._rests: list[Column] = []

    @property
    def width(self) -> int:
        return self._end + WIDTH

    def moves(self, expression: Expression) -> bool:
        return any(self._moved[n.payload].any() for n in walk([expression]) if n.op == "value")

    def add_rest(self, expression: Expression, rows: int) -> None:
        if self.moves(expression):
            self._rests.append(Column(self._algebra.copy(expression), rows, self.rest, adds=True))

    def add_square(self, square: Square, rows: int, prior: bool) -> list[Rows]:
        weight, offset, slots, power = square
        if not slots:
            size = weight * offset * offset
            self.add_rest(power * self._algebra("log1p", size) if power else size, rows)
            return []

        def places(expression: Expression) -> np.ndarray:
            # NaN in the data can only be in a row that has no weight.
            if any(n.op == "data" and not np.isfinite(n.payload).all() for n in walk([expression])):
                expression = self._algebra("where", power or weight, expression, 0.0)
            return self._places(expression, rows)

        none = np.full(rows, -1)
        factors = [none if slot.factor.number == 1 else places(slot.factor) for slot in slots]
        data = np.nan_to_num(np.column_stack([np.broadcast_to(s.data, rows) for s in slots]))
        columns = places(weight), places(offset), self._places(power, rows) if power else none
        table = np.column_stack(factors)
        steady = np.broadcast_to(np.ptp(table, axis=0) * _LEAST_SHARING < rows, table.shape)
        by_slot = slot_entries(square, rows), data, table, steady
        return [Rows(*by_slot, *columns, np.full(rows, prior))]

    def add_transitions(self, series: Sequence[Series]) -> np.ndarray:
        """The places of each path's parameters. Those of one form share their code."""
        places = np.zeros((len(series), innovations.PARAMETERS), np.int32)
        for k, parts in enumerate(zip(*(each.law for each in series), strict=True)):
            for members, stacked in stack_rows(parts):
                column = self._column(stacked, len(members) if stacked.varies else 1)
                places[members, k] = column.places + np.arange(column.rows)
                self._transitions.append(column)
        return places

    def functions(self) -> dict[str, list[Column]]:
        moving = [column for column in self._columns if self.moves(column.expression)]
        return {
            "still": [column for column in self._columns if not self.moves(column.expression)],
            "moving": moving + self._rests,
            "moving_slopes": self._slopes(moving + self._rests),
            "transitions": self._transitions,
            "transition_slopes": self._slopes(self._transitions),
        }

    def _places(self, expression: Expression, rows: int) -> np.ndarray:
        """Rows that read the same entries and the same data share a place."""
        term = Term("", self._algebra.copy(expression), rows)
        if (term.expression, rows) not in self._known:
            leaves = [np.zeros(rows), *(n.payload for n in term.blanks if n.varies)]
            labels = distinct_rows(np.column_stack(leaves))[1]
            firsts = np.unique(labels, return_index=True)[1]
            # In the rows' own order, so that neighbouring states are still read side by side.
            column = self._column(take_rows(term, np.sort(firsts)).expression, len(firsts))
            self._columns.append(column)
            self._known[term.expression, rows] = column.places + firsts.argsort().argsort()[labels]
        return self._known[term.expression, rows]

    def _column(self, expression: Expression, rows: int) -> Column:
        self._end += padded(rows)
        return Column(self._algebra.copy(expression), rows, self._end - padded(rows))

    def _slopes(self, columns: Iterable[Column]) -> list[Column]:
        """The chain rule, from the slope in each column, which lies below it, to the point."""
        parts: dict[int, list[Expression]] = {}
        for expression, rows, place, adds in columns:
            below: Any = self.width + place + np.arange(rows)
            seeded = expression if adds else expression * self._algebra.leaf("value", below)
            parts.setdefault(rows, []).append(seeded)
        moved = np.pad(self._moved, (0, 2 * self.width - len(self._moved)))
        return [
            Column(slope, rows, self.width + leaf.payload, adds=True)
            for rows, group in parts.items()
            for leaf, slope in gradient(combine("add", group), moved).items()
        ]
