"""One chain's moves of a factor model's paths with the factors integrated out, and their draw."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.gaussian.factors import MEAN, MIXING, VARIANCE, LineTable
from pymc_pgas.inference.gaussian.loadings import Loadings
from pymc_pgas.inference.gaussian.pinned import PinnedRows
from pymc_pgas.inference.gaussian.twins import Twins
from pymc_pgas.inference.starts import SETTLING, is_flat
from pymc_pgas.inference.updates.base import Report, Update, is_checkpoint
from pymc_pgas.inference.updates.gaussian import GaussianUpdate, improper
from pymc_pgas.inference.updates.journeys import Journeys
from pymc_pgas.inference.updates.path import PathUpdate
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.gaussian.daily import add_line, add_lines, draw_factors, remove_line
from pymc_pgas.kernels.jit import load_kernels
from pymc_pgas.kernels.particles.guide import CENTRE
from pymc_pgas.structure.gaussian.panel import Growth, Panel

Move = PathUpdate | WhitenedUpdate
#: A path that moves together with the others has a move of its own in one draw of this many.
PERIOD = 24
_SWAP_EVERY, _LEVEL_STEPS = 8, 40


@dataclass(eq=False)
class PanelUpdate(Update):
    """Given the factors, an asset that nearly is one could hardly change its volatility.

    So the factors are integrated out. The paths in `growths` then move `together`, by Hamiltonian
    steps. And given only the other lines, a line's residual is normal, with a mean and variance for
    each day: a problem of one path, which `moves` solve in turn, each with its line's number. The
    factors are drawn at the end, before anything can condition on them.
    """

    panel: Panel
    growths: Mapping[int, Growth]
    moves: Sequence[tuple[int, Move]]
    paths: list[Program]  # their densities given the factors
    loadings: Loadings | None = None
    together: GaussianUpdate | None = None
    twins: Sequence[Twins] = ()

    needs_tuning = True

    @property
    def programs(self) -> list[Program]:
        return self.paths

    @property
    def _faint(self) -> list[int]:
        """The lines of the factors that the data hardly show."""
        return [column.line for column in self._columns if column.is_faint]

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        load_kernels(gaussian=True)
        self._rng, self._due, self._iteration, self._tuned = rng, 0, 0, 0
        self._table = table = LineTable(self.panel, self.growths, values)
        self._rates = self.loadings.rates if self.loadings else {}
        self._walks = self.loadings.walks() if self.loadings else []
        self._columns = self.loadings.columns() if self.loadings else []
        self._rows = self.loadings.rows() if self.loadings else None
        self._levels: dict[Move, float] = {}
        self._work = np.append(values, np.ones(3 * table.lines.beyond.size))
        if self.loadings and relocate:
            self.loadings.start(values, table.readers)
        if relocate:
            self._find_levels(values)
        self._reports: dict[Update, Report] = {}
        self._carried = {move for k, move in self.moves if self._is_carried(k, move)}
        # The line that is fitted first keeps the outliers that it could share with others. In one
        # fixed order all chains would find the same mode, and R-hat would not show the rest.
        self._order = [self.moves[k] for k in rng.permutation(len(self.moves))]
        for move in self._in_turn(values, self._order):
            move.start(self._work, rng, relocate)
        self._journeys: Journeys | None = None
        if self.together:
            self.together.start(values, rng, relocate)
            self._journeys = Journeys(
                self.together, self.growths, self.loadings, table.lines, self._work, rng
            )
        self._draw(values)

    def _find_levels(self, values: np.ndarray) -> None:
        """Give each path that is still flat the level of its line's residuals, by stochastic EM.

        A path that was fitted while the others lay far too high would pass for the factor, and
        leave its outliers for them to explain. Chains do not find their way out of that.
        """
        table, lines = self._table, self._table.lines
        flat = {k: each for k, each in self.growths.items() if is_flat(values[each.series.entries])}
        for _ in range(_LEVEL_STEPS if flat else 0):
            table.read(values, self._rng)
            self._draw(values)
            factors = values[self.panel.places]
            for k, (series, rate) in flat.items():
                precisions = lines.precisions[:, k].ravel()[: series.length]
                if fit := precisions @ table.readers[k].residuals(values).at(factors) ** 2:
                    values[series.entries] += np.log(np.count_nonzero(precisions) / fit) / rate

    def _restless(self) -> list[tuple[int, Move]]:
        """A faint factor may take up a burst, and would then turn every journey back."""
        faint = self._faint
        return [(k, move) for k, move in self._order if move not in self._carried or k in faint]

    def _is_carried(self, k: int, move: Move) -> bool:
        if not (self.together and k in self.growths):
            return False
        return bool(np.isin(move.space.joint, self.together.marginal.scales.coordinates).all())

    def review(self, values: np.ndarray, iteration: int) -> None:
        self._due = iteration
        # Factors that are no variable of the model are still blank, and others review after this.
        if not values[self.panel.places].any():
            list(self._in_turn(values, []))
            self._draw(values)

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> list[Report]:
        self._iteration, self._tuned = self._iteration + 1, self._tuned + tuning
        resting = self._tuned > SETTLING and self._iteration % PERIOD
        # A move reviews and tunes itself while the point holds its line's residuals.
        for move in self._in_turn(values, self._restless() if resting else self._order):
            if self._due and move not in self._carried:
                move.review(self._work, self._due)
            self._reports[move] = move.step(self._work, stream, bool(self._due))
            if self._due:
                move.tune(self._work)
        self._due = 0
        if (journeys := self._journeys) and self._tuned:
            self._reports[journeys.together] = journeys.step(values, stream, tuning, self._faint)
        self._move_pegged(values, swapping=not resting or self._iteration % _SWAP_EVERY == 0)
        self._draw(values)
        if self._rows and tuning and self._tuned >= SETTLING and is_checkpoint(self._tuned):
            self._rows.choose(self._work, values[self.panel.places], self._table.lines)
        for column in self._columns:
            column.move(values, self._table.lines, self._rng, tuning)
        if self.loadings:
            self.loadings.shear(values, self._table.lines, self._rng, self._faint)
        for walk in self._walks:
            walk.move(values, stream, tuning)
        return list(self._reports.values())

    def complaint(self, values: np.ndarray) -> str | None:
        found = [move.complaint(self._work) for move in self._in_turn(values.copy(), self.moves)]
        for k in self._table.mixing.keys() & self.growths.keys():
            series, rate = self.growths[k]
            if np.mean(rate * values[series.entries] > self._table.lines.tops[k]) > 0.01:
                found.append(
                    f"{series.label!r} is so low that its errors are lost in rounding, so the "
                    "draws of their degrees of freedom are not exact. That series is nearly a "
                    "factor: drop it, or give its level a tighter prior."
                )
        return "\n".join(filter(None, found))

    def _move_pegged(self, values: np.ndarray, swapping: bool) -> None:
        moves: list[Twins | PinnedRows] = [*self.twins] if swapping else []
        if self._rows and self._rows.scales:
            moves.append(self._rows)
        if moves:
            self._work[: len(values)] = values
            for each in moves:
                each.move(self._work, self._table.lines, self._rng)
            values[:] = self._work[: len(values)]

    def _in_turn(self, values: np.ndarray, order: Sequence[tuple[int, Move]]) -> Iterator[Move]:
        work, table, lines = self._work, self._table, self._table.lines
        table.read(values, self._rng)
        if not order:
            return
        work[: len(values)], scratch = values, work[len(values) :].reshape(3, *lines.beyond.shape)
        rows = scratch.reshape(3, -1)[:, : self.panel.places.shape[1]]
        add_lines.unchecked(lines, work)
        for k, move in order:
            remove_line.unchecked(lines, k, scratch[MEAN], scratch[VARIANCE])
            rows[MIXING] = table.mixing.get(k, 1.0)
            if k in self._rates and k not in self._faint:
                self._follow_level(k, move, rows)
            yield move
            table.read_precision(k, work)
            add_line.unchecked(lines, k, work)
        values[:] = work[: len(values)]

    def _draw(self, values: np.ndarray) -> None:
        lines, (count, days) = self._table.lines, self.panel.places.shape
        self._work[: len(values)] = values
        add_lines.unchecked(lines, self._work)
        factors = self._rng.standard_normal((count, *lines.beyond.shape))
        draw_factors.unchecked(lines, factors)
        if not np.isfinite(factors).all():
            raise improper(self.panel.block.names)
        values[self.panel.places] = factors.reshape(count, -1)[:, :days]

    def _follow_level(self, k: int, move: Move, scratch: np.ndarray) -> None:
        """A factor's level trades off against its loadings, and the guide's nodes must keep up."""
        level = self._rates[k] * np.log(scratch[MEAN] ** 2 + scratch[VARIANCE]).mean()
        if np.isfinite(level):
            if move in self._levels:
                move.fitted.guide.nodes[:, CENTRE] += level - self._levels[move]
            self._levels[move] = level
