"""Runs the particle filter on a model at given parameters, outside `pm.sample`."""

from collections.abc import Sequence

import numpy as np

from pymc_pgas.inference.coupling import shared_likelihood
from pymc_pgas.inference.gaussian.kalman import Belief
from pymc_pgas.inference.gaussian.states import GaussianStates
from pymc_pgas.inference.plan import StateSpace
from pymc_pgas.kernels.particles.density import FIRST_MEAN, FIRST_SD, INTERCEPT, PHI, SIGMA
from pymc_pgas.kernels.particles.filter import Settings, advance, new_particles, weigh
from pymc_pgas.kernels.particles.guide import build_chain
from pymc_pgas.kernels.proposals.fitted_guide import FittedGuide
from pymc_pgas.kernels.simd.lanes import allocate
from pymc_pgas.kernels.simd.random import new_stream
from pymc_pgas.kernels.simd.vector import WIDTH
from pymc_pgas.structure.density.expressions import Term

_FORWARD = Settings(conditional=False, sharpness=0.0, stride=1, threshold=0.7)


def _unguided(space: StateSpace, values: np.ndarray) -> FittedGuide:
    fitted = FittedGuide(space.program.density(), varies=False)
    fitted.set_lanes(values)
    build_chain(fitted.density, fitted.guide, values, 0.0)
    return fitted


def transition_tables(spaces: Sequence[StateSpace], values: np.ndarray) -> list[np.ndarray]:
    """The intercepts, φ's and σ's as (3, path, 1): of the first states, and of the later ones."""
    tables = [_unguided(space, values).density.table[:, :1] for space in spaces]
    kinds = [FIRST_MEAN, PHI, FIRST_SD], [INTERCEPT, PHI, SIGMA]
    return [np.stack([table[rows] for table in tables], axis=1) for rows in kinds]


class ForwardFilter:
    """The unconditional bootstrap filter for one path, a time at a time.

    It is not guided, since a guide looks at later data. `values` is the flat point, of which the
    path's own entries are ignored. The arrays are views that each time overwrites.
    """

    def __init__(
        self, space: StateSpace, values: np.ndarray, particles: int, rng: np.random.Generator
    ) -> None:
        self._space, self._values, self._stream = space, values, new_stream(rng)
        self._fitted = _unguided(space, values)
        self._particles = cloud = new_particles(particles, 0)
        #: Each particle's last two states, and weights whose mean is the likelihood so far.
        self.previous, self.current, self.log_weights = (
            array.reshape(-1)[:particles]
            for array in (cloud.previous, cloud.current, cloud.log_weights)
        )

    def advance(self, t: int) -> None:
        """Take in the terms whose latest state is x_t. Fill the arrays first to resume at t > 0."""
        density, guide = self._fitted.density, self._fitted.guide
        advance(density, guide, self._particles, _FORWARD, self._values, self._stream, t, t + 1)


class Weigher:
    """Scores some terms at one time, for particles that hold two states of each of some paths."""

    def __init__(
        self,
        terms: Sequence[Term],
        spaces: Sequence[StateSpace],
        values: np.ndarray,
        particles: int,
    ) -> None:
        self._program = shared_likelihood(terms, [space.series for space in spaces], len(values))
        self._density = self._program.density()
        self._values = np.append(values, np.zeros(2 * len(spaces) + 1))
        groups = -(-particles // WIDTH)
        self._states, self._terms = allocate(2 * len(spaces), groups), allocate(groups)
        #: To be filled by the caller, with the axes (path, particle).
        self.current, self.previous = self._states.reshape(2, len(spaces), -1)[..., :particles]

    def at(self, t: int) -> np.ndarray:
        """The sum of the terms whose latest state is x_t. The next call overwrites it."""
        weigh(self._density, self._values, self._states, t, self._terms)
        return self._terms.reshape(-1)[: self.current.shape[1]]


class CoupledFilter:
    """The filter for paths that share a likelihood. A particle holds a state of each, in rows."""

    def __init__(
        self,
        terms: Sequence[Term],
        spaces: Sequence[StateSpace],
        values: np.ndarray,
        particles: int,
        rng: np.random.Generator,
    ) -> None:
        self._weigher = Weigher(terms, spaces, values, particles)
        self.current, self.previous = self._weigher.current, self._weigher.previous
        self.log_weights, self._rng = np.zeros(particles), rng
        self._first, self._later = transition_tables(spaces, values)

    def advance(self, t: int) -> None:
        self._resample()
        intercept, phi, sd = self._later if t else self._first
        noise = self._rng.standard_normal(self.current.shape)
        self.current[:] = intercept + phi * self.previous + sd * noise
        self.log_weights += self._weigher.at(t)

    def _resample(self) -> None:
        top = self.log_weights.max()
        weights = np.exp(self.log_weights - top)
        if weights.mean() ** 2 >= _FORWARD.threshold * np.mean(weights**2):
            self.previous[:] = self.current
        else:
            self._keep(systematic_picks(weights, self._rng, len(weights)))
            self.log_weights[:] = top + np.log(weights.mean())

    def _keep(self, picks: np.ndarray) -> None:
        self.previous[:] = self.current[:, picks]


class KalmanFilter(CoupledFilter):
    """The same, where each particle carries a Kalman filter of the Gaussian states."""

    def __init__(
        self,
        states: GaussianStates,
        terms: Sequence[Term],
        spaces: Sequence[StateSpace],
        values: np.ndarray,
        particles: int,
        rng: np.random.Generator,
    ) -> None:
        others = [
            t for t in terms if t not in states.block.squares and t.name not in states.prior_names
        ]
        super().__init__(others, spaces, values, particles, rng)
        self._states, self._starts = states, [space.series.start for space in spaces]
        #: As the time before left them; with this time's states; and given its observations too.
        self.before = self.predicted = self.after = Belief.empty()

    def advance(self, t: int) -> None:
        states, count = self._states, len(self.log_weights)
        self.before = self.after
        super().advance(t)
        known: dict[int, np.ndarray] = {}
        for start, current, previous in zip(self._starts, self.current, self.previous, strict=True):
            known |= {start + t: current} | ({start + t - 1: previous} if t else {})
        transition = states.transition(t, known, self._rng, count)
        self.predicted = self.before.only(states.live(t - 1)).extended(states.new(t), transition)
        self.after, terms = self.predicted.given(states.observations(t, known, self._rng, count))
        # A flat prior has the density one, where the vague normal that stands for it has less.
        terms = terms + transition.flat * np.log(2 * np.pi * states.vague) / 2
        self.log_weights += np.where(np.isnan(terms), -np.inf, terms)

    def _keep(self, picks: np.ndarray) -> None:
        super()._keep(picks)
        self.before = self.before.take(picks)


def systematic_picks(weights: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Indices in proportion to some weights, and in order."""
    spots = (np.arange(count) + rng.random()) * (weights.sum() / count)
    return np.searchsorted(weights.cumsum()[:-1], spots)
