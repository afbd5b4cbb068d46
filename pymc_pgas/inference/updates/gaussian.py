"""One chain's exact draws of a Gaussian block, and moves of its scales with it integrated out."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.gaussian.factors import mixing_draws
from pymc_pgas.inference.gaussian.marginal import Marginal
from pymc_pgas.inference.gaussian.tuning import Tuner
from pymc_pgas.inference.updates.base import Report, Update
from pymc_pgas.kernels.gaussian.collapsed import read_point
from pymc_pgas.kernels.gaussian.daily import Lines
from pymc_pgas.kernels.gaussian.hamiltonian import anneal, move_and_draw
from pymc_pgas.kernels.jit import load_kernels
from pymc_pgas.kernels.simd.random import new_stream

#: How many draws in a row may fail: at the start, where factors at zero leave flat loadings free;
#: and later, where a scale may pass very near zero.
_FIRST_FAILURES, _LATER_FAILURES = 5, 100


@dataclass(eq=False)
class GaussianUpdate(Update):
    """A block pins down its own scales far more tightly than the data do, as a path does σ.

    So they move on their density with the block integrated out. The block is then drawn at once,
    before anything can condition on its old value.
    """

    marginal: Marginal
    paths: list[Program]  # of the paths that it moves, in the block or among the scales
    journeys: int = field(default=2, kw_only=True)  # in each draw, if the scales include a path

    needs_tuning = True

    @property
    def programs(self) -> list[Program]:
        return self.paths

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        load_kernels(gaussian=True)
        self._density, self._motion, powers = self.marginal.arrays()
        both = zip((self._density.still, self._density.moving), powers, strict=True)
        self._heavy = [(s, np.flatnonzero(p >= 0), p[p >= 0]) for s, p in both if (p >= 0).any()]
        self._rng, self._failures, self._begun = rng, 0, False
        self._tuner: Tuner | None = None
        # A path has many states to get wrong, and one journey in five is turned back.
        self._journeys = self.journeys if self.marginal.scales.series else 1
        self._move(values, new_stream(rng), 0.0, 0)

    def add_lines(self, lines: Lines) -> None:
        """Once started, make a factor model's lines a part of the density."""
        self._motion = self._motion._replace(lines=lines)

    def set_levels(self, starts: np.ndarray, levels: np.ndarray) -> None:
        """The sites of the paths that begin at these places are to rise and fall with `levels`."""
        paths = self._motion.paths
        for start, level in zip(starts, levels, strict=True):
            paths.levels[paths.starts == start] = level

    def clear_sites(self, starts: np.ndarray) -> None:
        """The paths that begin at these places are to have their priors as their guides."""
        paths = self._motion.paths
        for start in starts[starts >= 0]:
            for group, lane in np.argwhere(paths.starts == start):
                paths.sites[paths.bounds[group] : paths.bounds[group + 1], :, lane] = 0

    def shorten(self) -> None:
        """Once tuning has begun, make no more long journeys for the sake of slow parameters."""
        assert self._tuner
        self._tuner.longest = 1.0

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        if not len(self._motion.moved):
            self._move(values, stream, 0.0, 0)
            return {}
        if not self._tuner:
            families = self.marginal.scales.families()
            self._tuner = Tuner(self._density, self._motion, families, values, self._rng)
        self._acceptance = self._move(values, stream, *self._tuner.journey())
        return {"accept_rate": self._acceptance}

    def tune(self, values: np.ndarray) -> None:
        if self._tuner and not self._failures:
            self._tuner.learn(values, self._acceptance)

    def settle_in(self, values: np.ndarray, rng: np.random.Generator, iterations: int) -> None:
        """Start and tune, outside a chain."""
        self.start(values, rng, relocate=False)
        self._stream = new_stream(rng)
        for _ in range(iterations):
            self.step(values, self._stream, tuning=True)
            self.tune(values)

    def annealer(
        self, values: np.ndarray, mean: np.ndarray, root: np.ndarray
    ) -> tuple[Callable[[np.ndarray], float], float]:
        """Once settled in: `anneal` from this normal for θ, and a stage's cost in terms."""
        assert self._tuner
        self._motion.mean[:], self._motion.root[:] = mean, root
        steps = math.ceil(1.2 / self._tuner.angle)
        given = self._density, self._motion, values.copy(), self._stream, 1.2 / steps, steps
        work = steps * (12 * len(self._motion.moved) + 3 * self.marginal.layout.cost)
        return functools.partial(anneal.unchecked, *given), work

    def _move(self, values: np.ndarray, stream: np.ndarray, angle: float, steps: int) -> float:
        if self._heavy:
            self._draw_mixing(values)
        acceptance = move_and_draw.unchecked(
            self._density, self._motion, values, stream, angle, steps, min(steps, self._journeys)
        )
        if not math.isnan(acceptance):
            for product in self.marginal.products:
                product.multiply(values)
            self._failures, self._begun = 0, True
            return acceptance
        self._failures += 1
        if self._failures > (_LATER_FAILURES if self._begun else _FIRST_FAILURES):
            raise improper(self.marginal.names)
        return 0.0

    def _draw_mixing(self, values: np.ndarray) -> None:
        read_point.unchecked(self._density, values, True)
        work = self._density.work[0]
        for squares, rows, powers in self._heavy:
            sizes = work[squares.weight_places[rows]] * squares.residuals[rows] ** 2
            squares.mixing[rows] = mixing_draws(work[powers], sizes, self._rng)


def improper(names: list[str]) -> ValueError:
    return ValueError(
        f"The posterior of {' and '.join(map(repr, names))} is improper or singular: the data and "
        "the priors leave some combination of the entries free, as flat priors on collinear "
        "regressors do. Give them proper priors of a plausible size, or drop the regressor that "
        "repeats others."
    )
