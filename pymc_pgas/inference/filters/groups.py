"""The filters for a group of paths that share a likelihood, at given parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.inference.filters.laws import steppers
from pymc_pgas.inference.filters.weigher import Weigher
from pymc_pgas.inference.gaussian.kalman import Belief
from pymc_pgas.inference.gaussian.states import GaussianStates
from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.series import Series

#: Particles are resampled when their effective number is below this share.
_THRESHOLD = 0.7


class Group(NamedTuple):
    """`late` is the part of the likelihood's `terms` that belongs to the day before its states'."""

    reading: Reading
    series: Sequence[Series]
    terms: Sequence[Term]
    late: Sequence[Term]
    values: np.ndarray  # the flat point, of which the paths' own entries are ignored


class GroupFilter:
    """The bootstrap filter. The mean of its weights is the likelihood so far.

    After each time, `current` is (path, particle), and `past` has the lag in front.
    """

    def __init__(self, group: Group, particles: int, rng: np.random.Generator) -> None:
        reading, series, terms, late, values = group
        self._likelihood, self._rng = Weigher(terms, series, values), rng
        self._late = Weigher(late, series, values) if late else None
        self._steppers = steppers(reading, series, self._likelihood, values)
        self.past = np.zeros((max(each.order for each in series), len(series), particles))
        self.current, self.log_weights = self.past[0].copy(), np.zeros(particles)

    def advance(self, t: int) -> None:
        """Take in the terms whose latest state is x_t. Set the arrays first to resume at t > 0."""
        self._resample()
        self.current, gain = self._propose(t)
        self._moved = self.log_weights + gain
        if not np.isfinite(self.current.sum()):
            # They came from states that the model rules out.
            lost = ~np.isfinite(self.current).all(axis=0)
            self.current[:, lost], self._moved[lost] = self.past[0][:, lost], -np.inf
        if not self._likelihood.present[t] and gain.any():
            # With nothing to weigh, the proposal's own weights would be the day's whole score.
            self._moved = np.fmax(self._moved, -np.inf)
            self._moved += special.logsumexp(self.log_weights) - special.logsumexp(self._moved)
        self.log_weights = self._moved + self._likelihood.at(t, self.current, self.past)
        self.log_weights[np.isnan(self.log_weights)] = -np.inf

    def predicted(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """The states that follow `past` and their weights, given the days before t alone."""
        late = self._late.at(t, self.current, self.past) if self._late else 0
        return self.current, np.fmax(self._moved + late, -np.inf)

    def _propose(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        current, normals = self.past[0].copy(), self._rng.standard_normal(self.current.shape)
        gains = [each.step(t, current, self.past, normals[each.rows]) for each in self._steppers]
        return current, np.sum(gains, axis=0)

    def _resample(self) -> None:
        top = self.log_weights.max()
        weights = np.exp(self.log_weights - top)
        self.past = np.concatenate([self.current[None], self.past[:-1]])
        if weights.mean() ** 2 < _THRESHOLD * np.mean(weights**2):
            self._keep(systematic_picks(weights, self._rng, len(weights)))
            self.log_weights = np.full(len(weights), top + np.log(weights.mean()))

    def _keep(self, picks: np.ndarray) -> None:
        self.past = self.past[..., picks]


class KalmanFilter(GroupFilter):
    """The same, where each particle carries a Kalman filter of the Gaussian states."""

    def __init__(
        self, states: GaussianStates, group: Group, particles: int, rng: np.random.Generator
    ) -> None:
        own = [t for t in group.terms if t in states.block.squares or t.name in states.prior_names]
        super().__init__(
            group._replace(terms=[t for t in group.terms if t not in own]), particles, rng
        )
        self._states, self._starts = states, [series.start for series in group.series]
        #: With this time's states; and given its observations too.
        self.expected = self.after = Belief.empty()

    def advance(self, t: int) -> None:
        states, count = self._states, len(self.log_weights)
        super().advance(t)
        known: dict[int, np.ndarray] = {}
        for start, current, previous in zip(self._starts, self.current, self.past[0], strict=True):
            known |= {start + t: current} | ({start + t - 1: previous} if t else {})
        transition = states.transition(t, known, self._rng, count)
        self.expected = self.after.only(states.live(t - 1)).extended(states.new(t), transition)
        self.after, terms = self.expected.given(states.observations(t, known, self._rng, count))
        # A flat prior has the density one, where the vague normal that stands for it has less.
        terms = terms + transition.flat * np.log(2 * np.pi * states.vague) / 2
        self.log_weights += np.where(np.isnan(terms), -np.inf, terms)

    def _keep(self, picks: np.ndarray) -> None:
        super()._keep(picks)
        self.after = self.after.take(picks)


def systematic_picks(weights: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Indices in proportion to some weights, and in order."""
    ends = weights.cumsum()
    # How many of the evenly spaced spots lie below each index's end. That is quicker than a search.
    below = (ends * (count / ends[-1]) + rng.random()).astype(np.intp)
    return np.bincount(below[:-1], minlength=count + 1)[:count].cumsum()
