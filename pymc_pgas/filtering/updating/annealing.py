"""Brings a day in by degrees: annealed importance sampling (Neal 2001).

The day's density is raised to a power that climbs from 0 to 1. Between the stages, the last stretch
of each series of states makes a Metropolis move, given all the rest. With many small stages the
weights stay even, so that the draws of the parameters survive a day that moves twenty paths.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.filtering.particles import CollapseError, effective_size, systematic_picks
from pymc_pgas.filtering.updating.proposals import Continuous, proposed, taken
from pymc_pgas.filtering.updating.sample import LogDensity, Sample
from pymc_pgas.structure.time.dated import Rows

#: The share of effective particles that is resampled.
_RESAMPLE, _MOST_STAGES = 0.4, 1000
#: A state whose correlation with the one that leads a move is below this stays where it is.
_LEAST_CORRELATION = 0.01
_ACCEPTANCE, _FURTHEST = 0.4, 24


class Guide(NamedTuple):
    """The normal proposal that some of the day's entries, such as its factors, were drawn from."""

    entries: np.ndarray
    proposal: Continuous
    noise: np.ndarray  # the standard normals behind each particle's values


class Annealing:
    """The weights' factor is the density of the rows `tempered`, over `divisor` and the guide's.

    The `settled` rows are all others that read the `stretches`, which have the oldest entry first.
    The factor reads about the last `reach` states of each.
    """

    #: The variance of each stage's log weights.
    _variance = 0.015

    def __init__(
        self,
        sample: Sample,
        settled: Sequence[Rows],
        tempered: Sequence[Rows],
        divisor: np.ndarray,
        guide: Guide | None,
        rng: np.random.Generator,
    ) -> None:
        self._sample, self._divisor, self._guide, self._rng = sample, divisor, guide, rng
        self._rows, self._day = (settled, tempered), LogDensity(r.term for r in tempered)
        self._densities: dict[tuple[int, int], list[LogDensity]] = {}

    def log_factors(self) -> np.ndarray:
        guided = proposed(self._guide.proposal, self._guide.noise)[1] if self._guide else 0
        with np.errstate(invalid="ignore"):
            return np.fmax(self._day(self._sample) - self._divisor - guided, -np.inf)

    def run(self, stretches: Sequence[np.ndarray], reach: int, least: float = 0) -> float:
        """The log of the factor's mean. It gives up once fewer than `least` parents are left."""
        sample, power, total, steps = self._sample, 0.0, 0.0, np.ones((len(stretches), 2))
        for _ in range(_MOST_STAGES):
            logs = self.log_factors()
            rise = min(1 - power, _next_rise(logs, sample.weights, self._variance))
            total, power = total + sample.weigh(rise * logs), min(power + rise, 1)
            if effective_size(sample.shares()) < least:
                raise CollapseError("too few of the fit's draws suit them")
            pulls = [self._pull(stretch[-reach:], logs) for stretch in stretches]
            if effective_size(sample.weights) < _RESAMPLE * len(sample):
                self._resample()
            for k in self._choose([bearing for _, bearing in pulls]) if pulls else ():
                stretch = stretches[k]
                # One combination of the states carries most of the news, and others carry the rest.
                contrast = np.pad(pulls[k][0], (len(stretch) - len(pulls[k][0]), 0))
                steps[k, 0] = self._move(stretch, contrast, power, steps[k, 0])
                if len(stretch) > 1:
                    steps[k, 1] = self._move(stretch, self._contrast(stretch), power, steps[k, 1])
            for step in (1.0, 0.5):
                if self._guide:
                    self._redraw(self._guide, power, step)
            if power >= 1 - 1e-12:
                return total
        raise CollapseError(f"{_MOST_STAGES} stages of tempering did not reach them")

    def _pull(self, entries: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, float]:
        """The regression of the log factors on some states, and its multiple correlation."""
        weights = self._sample.weights
        table = np.where(weights > 0, np.vstack([logs, self._sample[entries].T]), 0)
        table -= (table @ weights)[:, None]
        products = (table * weights) @ table.T
        slopes = np.linalg.lstsq(products[1:, 1:], products[0, 1:], rcond=None)[0]
        return slopes, np.sqrt(abs(slopes @ products[0, 1:]) / (products[0, 0] + 1e-300))

    def _choose(self, bearings: list[float]) -> np.ndarray:
        """Which series to move. Those whose states bear most on the weights move most often."""
        count = min(self._most_moves(len(bearings)), len(bearings))
        return self._rng.permutation(systematic_picks(np.add(bearings, 0.02), self._rng, count))

    def _most_moves(self, series: int) -> int:
        return max(series // 2, 4)

    def _resample(self) -> np.ndarray:
        picks = self._sample.resample(self._rng)
        self._divisor = self._divisor[picks]
        if guide := self._guide:
            self._guide = Guide(guide.entries, taken(guide.proposal, picks), guide.noise[picks])
        return picks

    def _contrast(self, stretch: np.ndarray) -> np.ndarray:
        """A recent state less a later one, on any scale of time."""
        found, last = np.zeros(len(stretch)), len(stretch) - 1
        back = int((min(last, _FURTHEST) + 1) ** self._rng.random())
        found[last - back], found[last - back // 4] = -1, 1
        return found

    def _move(self, stretch: np.ndarray, contrast: np.ndarray, power: float, step: float) -> float:
        """Propose a new value for one combination of the states, and return the next step size.

        The others follow by their regression on it, among the particles. The proposal is Crank and
        Nicolson's round the particles' own normal law (Cotter and others 2013).
        """
        sample, rng, old = self._sample, self._rng, self._sample[stretch]
        weights = sample.weights
        gaps = np.where(weights[:, None] > 0, old, 0) if not weights.all() else old
        gaps = gaps - weights @ gaps
        leader = gaps @ contrast
        if not (spread := np.sqrt(weights @ leader**2)) > 0:
            return step
        leader, sds = leader / spread, np.sqrt(weights @ gaps**2)
        # Those of a Markov chain, since the noise in the plain ones adds up over many stages.
        neighbours = weights @ (gaps[:, 1:] * gaps[:, :-1]) / (sds[1:] * sds[:-1] + 1e-300)
        distances = np.append(0, np.log(neighbours.clip(1e-9, 1)).cumsum())
        slopes = sds * (np.exp(-np.abs(distances - distances[:, None])) @ (sds * contrast)) / spread
        slopes = np.sign(slopes) * (np.abs(slopes) - _LEAST_CORRELATION * sds).clip(0)
        if not slopes @ contrast > 0:
            return step
        # Rounded, so that few sets of rows are ever cut.
        first = min(np.flatnonzero(slopes)[0], np.flatnonzero(contrast)[0])
        first = max(len(stretch) - 4 * -((first - len(stretch)) // 4), 0)
        slopes, entries, old = (
            slopes * spread / (slopes @ contrast),
            stretch[first:],
            old[:, first:],
        )
        settled, tempered = self._reading(entries)
        new = np.sqrt(1 - step**2) * leader + step * rng.standard_normal(len(sample))
        with np.errstate(invalid="ignore"):
            ratio = (new**2 - leader**2) / 2 - settled(sample) - power * tempered(sample)
            sample[entries] = old + (shift := np.outer(slopes[first:], new - leader).T)
            accepted = self._accepted(ratio + settled(sample) + power * tempered(sample), power)
        sample[entries] = old + shift * accepted[:, None]
        return float(min(step * np.exp(2 * (weights @ accepted - _ACCEPTANCE)), 1))

    def _accepted(self, ratio: np.ndarray, power: float) -> np.ndarray:
        return -self._rng.standard_exponential(len(ratio)) < ratio

    def _reading(self, entries: np.ndarray) -> list[LogDensity]:
        if (key := (entries[0], entries[-1])) not in self._densities:
            marked = np.zeros(len(self._sample.known), bool)
            marked[entries] = True
            self._densities[key] = [
                LogDensity(x.term for rows in some for x in rows.where(rows.reading(marked)))
                for some in self._rows
            ]
        return self._densities[key]

    def _redraw(self, guide: Guide, power: float, step: float) -> None:
        """A Crank-Nicolson step in the guide's noise."""
        sample, old, before = self._sample, self._sample[guide.entries], self.log_factors()
        noise = np.sqrt(1 - step**2) * guide.noise + step * self._rng.standard_normal(old.shape)
        sample[guide.entries], self._guide = (
            guide.proposal.drawn(noise),
            guide._replace(noise=noise),
        )
        with np.errstate(invalid="ignore"):
            ratio = power * (self.log_factors() - before)
        accepted = self._accepted(ratio, power)[:, None]
        sample[guide.entries] = np.where(accepted, sample[guide.entries], old)
        self._guide = guide._replace(noise=np.where(accepted, noise, guide.noise))


class Tilting(Annealing):
    """The same for a factor that is any function of the particles, such as a forecast's density.

    It may be an unbiased estimate, since each particle keeps its own until a move is accepted (Duan
    and Fulop 2015). `log_factors` gives (factor, particle). The first is brought in, and the others
    ride along.
    """

    def __init__(
        self,
        sample: Sample,
        settled: Sequence[Rows],
        log_factors: Callable[[Sample], np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(sample, settled, [], np.zeros(len(sample)), None, rng)
        self._find, self._logs = log_factors, log_factors(sample)

    def log_means(self, stretches: Sequence[np.ndarray], reach: int) -> np.ndarray:
        """Only these are wanted, and not the sample, so with many series few stages must do."""
        self._variance = 0.025 * np.clip(len(stretches), 1, 8)
        first, live = self.run(stretches, reach), self._sample.weights > 0
        ratios = self._logs[:, live] - self._logs[0, live]
        return first + special.logsumexp(ratios, axis=1, b=self._sample.weights[live])

    def log_factors(self) -> np.ndarray:
        return np.fmax(self._logs[0], -np.inf)

    def _most_moves(self, series: int) -> int:
        return 2

    def _resample(self) -> np.ndarray:
        self._logs = self._logs[:, picks := super()._resample()]
        return picks

    def _accepted(self, ratio: np.ndarray, power: float) -> np.ndarray:
        logs = self._find(self._sample)
        accepted = super()._accepted(ratio + power * (logs[0] - self.log_factors()), power)
        self._logs = np.where(accepted, logs, self._logs)
        return accepted


def _next_rise(logs: np.ndarray, weights: np.ndarray, variance: float) -> float:
    """Only the upper half of the log factors can make the weights uneven."""
    live = np.isfinite(logs) & (weights > 0)
    if not live.any():
        return 1.0
    logs, weights = logs[live], weights[live] / weights[live].sum()
    gaps = (logs - np.median(logs)).clip(0)
    return float(np.sqrt(variance / (2 * weights @ gaps**2 + 1e-300)))
