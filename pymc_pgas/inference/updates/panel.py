"""One chain's moves of a factor model's paths with the factors integrated out, and their draw."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.gaussian.factors import MEAN, MIXING, VARIANCE, LineReader
from pymc_pgas.inference.gaussian.loadings import Loadings
from pymc_pgas.inference.updates.base import Report, Update
from pymc_pgas.inference.updates.gaussian import improper
from pymc_pgas.inference.updates.path import PathUpdate
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.gaussian.daily import DailyNormals, add_line, draw_factors, remove_line
from pymc_pgas.kernels.jit import load_kernels
from pymc_pgas.kernels.particles.guide import CENTRE
from pymc_pgas.structure.gaussian.panel import Panel

Move = PathUpdate | WhitenedUpdate


@dataclass(eq=False)
class PanelUpdate(Update):
    """Given the factors, an asset that nearly is one could hardly change its volatility.

    Given only the other lines, a line's residual is normal, with a mean and variance for each day.
    So its path is still a problem of one path, which `moves` solve in turn, each with its line's
    number. The factors are drawn at the end, before anything can condition on them.
    """

    panel: Panel
    moves: Sequence[tuple[int, Move]]
    paths: list[Program]  # their densities given the factors
    loadings: Loadings | None = None

    @property
    def programs(self) -> list[Program]:
        return self.paths

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        load_kernels(gaussian=True)
        self._rng, self._due, (count, days) = rng, 0, self.panel.places.shape
        shapes = (count, count, days), (count, days), (count + 2, count + 1, days)
        self._normals = DailyNormals(*map(np.zeros, shapes))
        self._readers = [LineReader(line, self.panel) for line in self.panel.lines]
        self._rates = self.loadings.rates if self.loadings else {}
        self._levels: dict[int, float] = {}
        self._work = np.append(values, np.ones(3 * days))
        if self.loadings and relocate:
            self.loadings.start(values, lambda: [each.residuals(values) for each in self._readers])
        for move in self._in_turn(values):
            move.start(self._work, rng, relocate)

    def review(self, values: np.ndarray, iteration: int) -> None:
        self._due = iteration

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> list[Report]:
        reports = []
        # A move reviews and tunes itself while the point holds its line's residuals.
        for move in self._in_turn(values):
            if self._due:
                move.review(self._work, self._due)
            reports.append(move.step(self._work, stream, tuning))
            if tuning:
                move.tune(self._work)
        self._due = 0
        if self.loadings:
            self.loadings.move(values, self._residuals, self._precisions, self._rng)
        return reports

    def complaint(self, values: np.ndarray) -> str | None:
        found = [move.complaint(self._work) for move in self._in_turn(values.copy())]
        return "\n".join(filter(None, found))

    def _in_turn(self, values: np.ndarray) -> Iterator[Move]:
        work, places, normals, readers = self._work, self.panel.places, self._normals, self._readers
        work[: len(values)], scratch = values, work[len(values) :].reshape(3, -1)
        self._residuals = lines = [reader.residuals(values) for reader in readers]
        self._precisions = precisions = [reader.precision(values) for reader in readers]
        mixing: dict[int, np.ndarray] = {}
        normals.precision[:], normals.pull[:] = 0, 0
        for k, reader in enumerate(readers):
            if (power := reader.power(values)) is not None:
                # (1 + q)^-c is the integral of u^(c-1) exp(-u (1 + q)), so u given q is a gamma.
                sizes = -0.5 * precisions[k] * lines[k].at(values[places]) ** 2
                mixing[k] = -self._rng.standard_gamma(0 - power) / (1 + sizes)
                precisions[k] *= mixing[k]
            add_line.unchecked(normals, *lines[k], precisions[k])
        for k, move in self.moves:
            remove_line.unchecked(normals, *lines[k], precisions[k], scratch)
            scratch[MIXING] = mixing.get(k, 1.0)
            if k in self._rates:
                self._follow_level(k, move, scratch)
            yield move
            precisions[k] = readers[k].precision(work) * scratch[MIXING]
            add_line.unchecked(normals, *lines[k], precisions[k])
        draw_factors.unchecked(normals, factors := self._rng.standard_normal(places.shape))
        if not np.isfinite(factors).all():
            raise improper(self.panel.block.names)
        values[:] = work[: len(values)]
        values[places] = factors

    def _follow_level(self, k: int, move: Move, scratch: np.ndarray) -> None:
        """A factor's level trades off against its loadings, and the guide's nodes must keep up."""
        level = self._rates[k] * np.log(scratch[MEAN] ** 2 + scratch[VARIANCE]).mean()
        if np.isfinite(level):
            if k in self._levels:
                move.fitted.guide.nodes[:, CENTRE] += level - self._levels[k]
            self._levels[k] = level
