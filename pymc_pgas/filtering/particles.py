"""What the filters pass around. Particles are the last axis of every array."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_pgas.filtering.kalman import Belief


class CollapseError(ValueError):
    """A day's weight lies on too few particles for the filter to be right."""


class Particles(NamedTuple):
    states: np.ndarray  # (lag, path, particle), as `StateSpace` has them
    belief: Belief | None = None  # of the Gaussian states

    def take(self, picks: np.ndarray) -> "Particles":
        return Particles(self.states.take(picks, axis=-1), self.belief and self.belief.take(picks))

    def joined(self, other: "Particles") -> "Particles":
        counts = self.states.shape[-1], other.states.shape[-1]

        def both(*arrays: np.ndarray) -> np.ndarray:
            pairs = zip(arrays, counts, strict=True)
            return np.concatenate([np.broadcast_to(x, (*x.shape[:-1], n)) for x, n in pairs], -1)

        states = both(self.states, other.states)
        if not (self.belief and other.belief):
            return Particles(states)
        parts = map(both, self.belief[1:], other.belief[1:])
        return Particles(states, Belief(self.belief.entries, *parts))


class Weighted(NamedTuple):
    particles: Particles
    weights: np.ndarray  # which sum to one


class Outcome(NamedTuple):
    """What a filter learnt from one day."""

    log_likelihood: float
    effective: float  # the number of particles behind it
    #: The day's states given the earlier days alone. They reach as far into the tail as it does.
    predicted: Callable[[], Weighted]


def normalised(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to one, and the log of their sum before."""
    if not np.isfinite(top := log_weights.max()):
        raise CollapseError("no particle gives them a positive density")
    weights = np.exp(log_weights - top)
    return weights / (total := weights.sum()), float(top + np.log(total))


def effective_size(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights))


def systematic_picks(weights: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Indices in proportion to some weights, and in order."""
    ends = weights.cumsum()
    # How many of the evenly spaced spots lie below each index's end. That is quicker than a search.
    below = (ends * (count / ends[-1]) + rng.random()).astype(np.intp)
    return np.bincount(below[:-1], minlength=count + 1)[:count].cumsum()


def mean_and_sd(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray | None = None
) -> np.ndarray:
    """Those of each row's mixture, as (2, row)."""
    if means.shape[1] == 1:
        means = means.repeat(len(weights), axis=1)
    spreads = (means - (mean := means @ weights)[:, None]) ** 2
    return np.array(
        [mean, np.sqrt((spreads if variances is None else spreads + variances) @ weights)]
    )


def defensive_weights(ratios: np.ndarray) -> np.ndarray:
    """For draws of which every other had one part, chosen at random, spread over all its points.

    That reaches each part's tails, and the weights stay below two (Hesterberg 1995). `ratios` is
    (part, draw): the even chance of the point that was drawn, over its true chance.
    """
    weights = 1 / (1 + ratios.mean(axis=0))
    return weights / weights.sum()
