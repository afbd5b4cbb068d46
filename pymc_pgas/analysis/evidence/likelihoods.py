"""Unbiased estimates of p(y, θ), with the paths integrated out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy
from scipy import special

from pymc_pgas.analysis.evidence.nodes import sum_over_nodes
from pymc_pgas.compiler.arrange import FLAT_SD, arrange
from pymc_pgas.compiler.program import Program
from pymc_pgas.filtering.smoother import Smoother
from pymc_pgas.mcmc.core.update import warm_up
from pymc_pgas.mcmc.gaussian.banded import BandedUpdate
from pymc_pgas.mcmc.gaussian.marginal import Scales
from pymc_pgas.mcmc.plan import Plan
from pymc_pgas.mcmc.volatility.guide.fitting import FittedGuide
from pymc_pgas.mcmc.volatility.particle_filter import Settings, estimate_likelihood, new_particles
from pymc_pgas.numerics.density import LOG_PRIOR
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.numerics.random import new_stream
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.density.numeric import Total
from pymc_pgas.structure.density.rows import rows_without
from pymc_pgas.structure.density.squares import is_quadratic
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.reading.series import Series

LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)


def whole_density(reading: Reading, values: np.ndarray) -> float:
    """PyMC's own. The compiled densities drop constants, and are put right by this."""
    return float(sum(terms.sum() for terms in reading.log_densities(values).values()))


class Likelihood(ABC):
    """Its estimates cost more, and vary less, as `effort` rises from 1."""

    #: About how many times one estimate evaluates a term, at the least effort.
    work: float
    #: The power of the effort that the work grows with.
    growth = 1

    @abstractmethod
    def __call__(self, values: np.ndarray, effort: int) -> float:
        """The log of an estimate at the θ in the flat point."""


class Guided(Likelihood):
    """One path's ∫ p(x | θ) exp(Σ ℓ_t) dx, by the guided filter."""

    def __init__(self, program: Program, values: np.ndarray, rng: np.random.Generator) -> None:
        self.program, self._stream, self.work = program, new_stream(rng), 40 * program.length
        self._fitted = FittedGuide(program)
        self._fitted.fit(values)
        self._settings = Settings(
            False, self._fitted.sharpness, 4 if self._fitted.works else 1, 0.6
        )
        self._particles = new_particles(WIDTH, program.length, remember=False)

    def __call__(self, values: np.ndarray, effort: int) -> float:
        if self._particles.number != 32 * effort:
            self._particles = new_particles(32 * effort, self.program.length, remember=False)
        density, guide = self._fitted.density, self._fitted.guide
        return estimate_likelihood.unchecked(
            density, guide, self._particles, self._settings, values, self._stream
        )


class Summed(Likelihood):
    """The same for any other law, over nodes that are spread round some draws of the path."""

    growth = 2

    def __init__(self, program: Program, draws: np.ndarray, rng: np.random.Generator) -> None:
        self.program, self._density, self._rng = program, program.density(), rng
        self._centres = draws.mean(axis=0)[:, None]
        self._scales = (
            0.8 * np.sqrt(scipy.ndimage.uniform_filter1d(draws.var(axis=0), 5))[:, None] + 1e-12
        )
        self.work = 4 * WIDTH**2 * program.length

    def __call__(self, values: np.ndarray, effort: int) -> float:
        length, count = self.program.length, 2 * WIDTH * effort
        shares = (np.arange(count) + self._rng.random((length, 1))) / count
        nodes = self._centres + self._scales * special.logit(shares)
        # Each width is that of a logistic's stratum, and takes in the stand-in for the prior.
        widths = (
            self._scales / (count * shares * (1 - shares)) * np.exp(-0.5 * (nodes / FLAT_SD) ** 2)
        )
        arrays = (x.reshape(length, -1, WIDTH) for x in (nodes, widths))
        total = sum_over_nodes.unchecked(self._density, values, *arrays, allocate(3, 2 * effort))
        return total - length * (np.log(FLAT_SD) + LOG_ROOT_TAU)


def _has_normal_law(plan: Plan, series: Series) -> bool:
    """Whether a guide's tails suit its transitions."""
    reading, name = plan.reading, series.name
    own = [term for term in reading.terms if term.name == name]
    guided = any(space.series is series for space in plan.spaces)
    return guided and (series.has_gaussian_steps or is_quadratic(own, reading.entries([name])))


class Separate(Likelihood):
    """Of a model whose paths share no term. `points` are flat, with θ from the posterior."""

    def __init__(self, plan: Plan, points: Sequence[np.ndarray], rng: np.random.Generator) -> None:
        reading, smoother, drawn = plan.reading, Smoother(plan, None, rng), []
        for values in points[: 40 if not all(_has_normal_law(plan, s) for s in plan.series) else 1]:
            smoother.draw(values := values.copy())
            drawn.append(values)
        centre = drawn[-1].copy()
        theta = np.setdiff1d(np.arange(len(centre)), reading.entries(plan.paths))
        centre[theta] = np.mean([values[theta] for values in points], axis=0)
        self._parts = [self._part(plan, series, centre, drawn, rng) for series in plan.series]
        self.work, self.growth = (
            sum(p.work for p in self._parts),
            max(p.growth for p in self._parts),
        )

        states = reading.entries(plan.paths)
        self._rest = Total([part for t in reading.terms if (part := rows_without(t, states))])
        self._constant = whole_density(reading, values := drawn[-1]) - self._rest(values)
        for program in (part.program for part in self._parts):
            fitted = FittedGuide(program)
            self._constant -= fitted.log_density(values) - program.length * LOG_ROOT_TAU
            self._constant += fitted.density.table[LOG_PRIOR, 0]

    @staticmethod
    def _part(
        plan: Plan,
        series: Series,
        centre: np.ndarray,
        drawn: list[np.ndarray],
        rng: np.random.Generator,
    ) -> Guided | Summed:
        for space in plan.spaces:
            if space.series is series and _has_normal_law(plan, series):
                return Guided(space.program, centre, rng)
        terms, none = list(plan.reading.rows_reading(series.entries).values()), np.zeros(0, int)
        program = Program(arrange(terms, none, series), none, series)
        return Summed(program, np.array([values[series.entries] for values in drawn]), rng)

    def __call__(self, values: np.ndarray, effort: int) -> float:
        if not np.isfinite(rest := self._rest(values)):
            return -np.inf
        return self._constant + rest + sum(part(values, effort) for part in self._parts)


class Banded(Likelihood):
    """Of a model whose one path is banded: the sites' likelihood × the mean of the remainder."""

    def __init__(
        self, plan: Plan, theta: np.ndarray, values: np.ndarray, rng: np.random.Generator
    ) -> None:
        [(block, path)], values = plan.gaussian.banded.items(), values.copy()
        self._update = update = BandedUpdate(plan.gaussian.marginal(block, Scales(theta, [])), path)
        self._rng = warm_up(update, values, rng, 320).chain.rng
        update.work[: len(values)], self.work = values, 150 * len(block.entries)
        compiled = update.marginal.log_density()(update.work) + path.remainder(update.work)
        self._constant = whole_density(plan.reading, values) - compiled
        self._constant += len(block.entries) * LOG_ROOT_TAU

    def __call__(self, values: np.ndarray, effort: int) -> float:
        update = self._update
        update.work[: len(values)] = values
        if not np.isfinite(sites := update.settle(update.work)):
            return -np.inf
        remainders = [update.draw(update.work, self._rng) for _ in range(4 * effort)]
        return self._constant + sites + np.logaddexp.reduce(remainders) - np.log(len(remainders))
