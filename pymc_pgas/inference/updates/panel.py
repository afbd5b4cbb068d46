"""One chain's moves of a factor model's paths with the factors integrated out, and their draw."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.gaussian.factors import MEAN, MIXING, VARIANCE, LineReader
from pymc_pgas.inference.gaussian.loadings import Loadings
from pymc_pgas.inference.updates.base import Report, Update, is_checkpoint
from pymc_pgas.inference.updates.gaussian import improper, mixing_draws
from pymc_pgas.inference.updates.path import PathUpdate
from pymc_pgas.inference.updates.rounds import MOST_ROUNDS, rough_inefficiency
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.gaussian.daily import DailyNormals, add_line, draw_factors, remove_line
from pymc_pgas.kernels.jit import load_kernels
from pymc_pgas.kernels.particles.guide import CENTRE
from pymc_pgas.kernels.simd.vector import WIDTH
from pymc_pgas.structure.gaussian.panel import Panel

Move = PathUpdate | WhitenedUpdate
#: The inefficiency factor that a path's parameters are brought down to.
_AIM = 4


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
        self._levels: dict[Move, float] = {}
        self._work = np.append(values, np.ones(3 * days))
        if self.loadings and relocate:
            self.loadings.start(values, lambda: [each.residuals(values) for each in self._readers])
        self._order, self._rounds = list(self.moves), np.ones(len(self.moves), int)
        self._sweeps: dict[int, PathUpdate] = {}
        self._unstarted: list[Move] = []
        self._thetas: list[list[np.ndarray]] = []
        for move in self._in_turn(values, self._order):
            move.start(self._work, rng, relocate)

    def review(self, values: np.ndarray, iteration: int) -> None:
        self._due = iteration
        # Factors that are no variable of the model are still blank, and others review after this.
        if not values[self.panel.places].any():
            list(self._in_turn(values, []))
        if joints := [(k, move) for k, move in self.moves if isinstance(move, WhitenedUpdate)]:
            self._thetas.append([values[move.space.joint] for _, move in joints])
            if is_checkpoint(iteration):
                if iteration >= 64:
                    self._share_effort(joints)
                self._thetas.clear()

    def _share_effort(self, joints: list[tuple[int, WhitenedUpdate]]) -> None:
        """An asset with little noise of its own has a poor guide, and gets several rounds."""
        draws = map(np.array, zip(*self._thetas, strict=True))
        wanted = self._rounds * [rough_inefficiency(each) / _AIM for each in draws]
        # With a good guide, a path that is slow waits for something else.
        helped = [move.acceptance < 0.75 for _, move in joints]
        self._rounds = np.clip(np.round(wanted * helped), 1, MOST_ROUNDS).astype(int)
        self._order = list(self.moves)
        for done in range(1, self._rounds.max()):
            for k in np.flatnonzero(self._rounds > done).tolist():
                line, move = self.moves[k]
                if k not in self._sweeps:
                    self._sweeps[k] = PathUpdate(move.space, WIDTH, guided=True)
                    self._unstarted.append(self._sweeps[k])
                self._order += [(line, self._sweeps[k]), (line, move)]

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> list[Report]:
        reports = []
        # A move reviews and tunes itself while the point holds its line's residuals.
        for move in self._in_turn(values, self._order):
            if move in self._unstarted:
                self._unstarted.remove(move)
                move.start(self._work, self._rng, relocate=False)
            if self._due:
                move.review(self._work, self._due)
            reports.append(move.step(self._work, stream, tuning))
            if tuning:
                move.tune(self._work)
        self._due = 0
        if self.loadings:
            self.loadings.move(values, self._residuals, self._precisions, self._rng)
        return reports[: len(self.moves)]

    def complaint(self, values: np.ndarray) -> str | None:
        found = [move.complaint(self._work) for move in self._in_turn(values.copy(), self.moves)]
        return "\n".join(filter(None, found))

    def _in_turn(self, values: np.ndarray, order: Sequence[tuple[int, Move]]) -> Iterator[Move]:
        work, places, normals, readers = self._work, self.panel.places, self._normals, self._readers
        work[: len(values)], scratch = values, work[len(values) :].reshape(3, -1)
        self._residuals = lines = [reader.residuals(values) for reader in readers]
        self._precisions = precisions = [reader.precision(values) for reader in readers]
        mixing: dict[int, np.ndarray] = {}
        normals.precision[:], normals.pull[:] = 0, 0
        for k, reader in enumerate(readers):
            if (power := reader.power(values)) is not None:
                sizes = -0.5 * precisions[k] * lines[k].at(values[places]) ** 2
                mixing[k] = mixing_draws(power, sizes, self._rng)
                precisions[k] *= mixing[k]
            add_line.unchecked(normals, *lines[k], precisions[k])
        for k, move in order:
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
            if move in self._levels:
                move.fitted.guide.nodes[:, CENTRE] += level - self._levels[move]
            self._levels[move] = level
