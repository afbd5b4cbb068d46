"""Brings a day far in the tail into a filter by degrees.

After a crash the last days' states must be revised by many standard deviations, and no particle is
there. So the day's density is raised to a power that climbs from 0 to 1 (Del Moral, Doucet and
Jasra 2006). At each stage the particles are weighed and resampled, and then a block of their last
days is moved by Metropolis steps (Gilks and Berzuini 2001). The steps act on the standard normal
noise behind those days, so they serve any law of the paths.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_pgas.filtering.particles import (
    CollapseError,
    Particles,
    effective_size,
    normalised,
    systematic_picks,
)

#: The days in a block. A longer one is tried if the day would shift the states before the block.
_BLOCKS = (2, 8, 32, 96, LONGEST := 256)
_FEWEST_PARTICLES, _MOST_STAGES, _MOST_STEPS = 1024, 400, 80
#: Each stage keeps this share of effective particles, and moves them until so little of their
#: starting points is left. With a quarter left, the Swiss franc's leap scored 0.25 too low.
_KEPT, _REMAINDER = 0.6, 0.05
_ACCEPTANCE, _DEGREES = 0.35, 4


class Move(NamedTuple):
    """One time's particles."""

    before: Particles  # given the earlier days
    after: Particles  # given this day too, which changes only a Kalman filter
    gain: np.ndarray  # the log importance weight of the states
    fit: np.ndarray  # the log density of the day's data


class Link(NamedTuple):
    """How one time's particles were made."""

    start: Particles
    noise: np.ndarray
    parents: np.ndarray  # among the particles that the link before made


class Tempered(NamedTuple):
    """As many particles as before, of equal weight."""

    moved: Move
    history: tuple[Link, ...]
    log_likelihood: float
    effective: float  # the least at any stage


class _Block(NamedTuple):
    """The particles' last days."""

    noise: np.ndarray  # (day × path, particle)
    earlier: np.ndarray  # the log density of all but the last day's data
    fit: np.ndarray  # that of the last day's


Mover = Callable[[int, Particles, np.ndarray], Move]


def temper(
    move: Mover, time: int, history: Sequence[Link], weights: np.ndarray, rng: np.random.Generator
) -> Tempered:
    """The last link of the history is that of the day itself, and `weights` leave out its data."""
    count = max(len(weights), _FEWEST_PARTICLES)
    picks = systematic_picks(weights, rng, count)
    for days in sorted({min(days, len(history)) for days in _BLOCKS}):
        # States that cannot be moved can only be reweighed. A shift of s standard deviations leaves
        # a share exp(-s²) of them, so only the longest block is allowed much.
        most_shift = max(np.log(len(weights) / 50), 1) if days == len(history) else 1
        anneal = _Annealing(move, time, history, days, picks, rng)
        if found := anneal.run(most_shift, len(weights)):
            return found
    raise CollapseError(
        f"they call for a revision of the states before the last {len(history)} that it holds"
    )


class _Annealing:
    def __init__(
        self,
        move: Mover,
        time: int,
        history: Sequence[Link],
        days: int,
        picks: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._move, self._times, self._rng = move, range(time + 1 - days, time + 1), rng
        self._older, self._first = tuple(history[:-days]), history[-days]
        noise = []
        for link in history[: -days - 1 : -1]:
            noise.append(link.noise[:, picks])
            self._origins, picks = picks, link.parents[picks]
        self._block, self._step = self._scored(np.concatenate(noise[::-1])), 0.7
        # The states just before the block, in standard units. At the first time there are none.
        fixed = self._first.start.states[:1].reshape(-1, len(self._first.parents))
        mean, sd = (f(fixed[:, self._origins], axis=1, keepdims=True) for f in (np.mean, np.std))
        self._fixed = (fixed - mean) / np.where(sd > 1e-12 * np.abs(mean), sd, np.inf)

    def run(self, most_shift: float, keep: int) -> Tempered | None:
        """None if the block is too short."""
        power, total, shift = 0.0, 0.0, np.zeros(len(self._fixed))
        count = effective = float(len(self._origins))
        for stage in range(_MOST_STAGES):
            rise = _next_rise(self._block.fit, 1 - power)
            weights, gained = normalised(rise * self._block.fit)
            power = 1.0 if rise == 1 - power else power + rise
            total, effective = (
                total + gained - np.log(count),
                min(effective, effective_size(weights)),
            )
            shift += self._fixed[:, self._origins] @ (weights - 1 / count)
            if shift @ shift > most_shift + 2 * len(shift) * stage / count:
                return None
            # Shuffled first, so that each half of the particles has families of its own.
            order = self._rng.permutation(len(weights))
            self._take(order[systematic_picks(weights[order], self._rng, len(weights))])
            self._mix(power)
            if power == 1:
                self._take(self._rng.permutation(len(weights))[:keep])
                return Tempered(*self._replayed(), total, min(effective, keep))
        raise CollapseError(f"{_MOST_STAGES} stages of tempering did not reach them")

    def _take(self, picks: np.ndarray) -> None:
        self._origins = self._origins[picks]
        self._block = _Block(*(each[..., picks] for each in self._block))

    def _mix(self, power: float) -> None:
        """Crank-Nicolson steps (Cotter and others 2013) round a density fitted to the other half.

        A fit to the particles that it moves would bias the likelihood.
        """
        remainder, fixed, middle = 1.0, self._fixed[:, self._origins], len(self._origins) // 2
        halves = slice(None, middle), slice(middle, None)
        for step in range(_MOST_STEPS):
            old = self._block
            if step % 4 == 0:
                references = [_Reference.fitted(old.noise[:, h], fixed[:, h]) for h in halves[::-1]]
            parts = [
                reference.proposed(old.noise[:, half], fixed[:, half], self._step, self._rng)
                for reference, half in zip(references, halves, strict=True)
            ]
            noise, ratio = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
            new = self._scored(noise)
            with np.errstate(invalid="ignore"):
                ratio += new.earlier - old.earlier + power * (new.fit - old.fit)
            accepted = -self._rng.standard_exponential(len(ratio)) < ratio
            self._block = _Block(
                *(np.where(accepted, *pair) for pair in zip(new, old, strict=True))
            )
            remainder *= 1 - accepted.mean() * (1 - np.sqrt(1 - self._step**2))
            self._step = min(self._step * np.exp(2 * (accepted.mean() - _ACCEPTANCE)), 1)
            if remainder < _REMAINDER:
                return
        if remainder > 0.5:
            raise CollapseError("its particles cannot be moved towards them")

    def _moves(self, noise: np.ndarray) -> list[tuple[Link, Move]]:
        start, parents = self._first.start.take(self._origins), self._first.parents[self._origins]
        found = []
        for time, own in zip(self._times, np.split(noise, len(self._times)), strict=True):
            found.append((Link(start, own, parents), moved := self._move(time, start, own)))
            start, parents = moved.after, np.arange(len(parents))
        return found

    def _scored(self, noise: np.ndarray) -> _Block:
        *earlier, last = (moved for _, moved in self._moves(noise))
        total = last.gain - 0.5 * np.einsum("ij,ij->j", noise, noise)
        return _Block(noise, sum((each.gain + each.fit for each in earlier), total), last.fit)

    def _replayed(self) -> tuple[Move, tuple[Link, ...]]:
        links, moves = zip(*self._moves(self._block.noise), strict=True)
        return moves[-1], (*self._older, *links)


def _next_rise(fit: np.ndarray, most: float) -> float:
    """The rise of the power that keeps the share `_KEPT` of the particles that have any weight."""
    from scipy import optimize  # It is slow to import.

    fit = fit[np.isfinite(fit)]

    def surplus(log_rise: float) -> float:
        return effective_size(normalised(np.exp(log_rise) * fit)[0]) - _KEPT * len(fit)

    if not len(fit) or surplus(np.log(most)) >= 0:
        return most
    return float(np.exp(optimize.brentq(surplus, -740, np.log(most), xtol=0.01)))


class _Reference(NamedTuple):
    """The noise of a block, given the states before it.

    It is the prior's standard normal, but for a Student-t along the axes that the data bear on. A
    normal there would starve the tail that the next stage needs.
    """

    slopes: np.ndarray  # on one, and on those states
    axes: np.ndarray
    scales: np.ndarray

    @classmethod
    def fitted(cls, noise: np.ndarray, fixed: np.ndarray) -> "_Reference":
        design = np.vstack([np.ones(noise.shape[1]), fixed])
        slopes = np.linalg.solve(design @ design.T + np.eye(len(design)), design @ noise.T).T
        rest = noise - slopes @ design
        variances, axes = np.linalg.eigh(rest @ rest.T / rest.shape[1])
        # Within Marchenko and Pastur's bounds a variance is the prior's, but for sampling error.
        spread = 1.2 * np.sqrt(len(noise) / len(np.unique(noise[-1])))
        informed = np.abs(np.sqrt(variances.clip(1e-24)) - 1) > spread
        return cls(slopes, axes[:, informed], np.sqrt(variances.clip(1e-24))[informed, None])

    def proposed(
        self, noise: np.ndarray, fixed: np.ndarray, step: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """New noise, and the log of the ratio of the proposal's densities."""
        mean = self.slopes[:, :1] + self.slopes[:, 1:] @ fixed
        old, shocks = noise - mean, rng.standard_normal(noise.shape)
        kept, degrees = np.sqrt(1 - step**2), _DEGREES + len(self.scales)
        rest, along = self._split(old)
        rest_shocks, along_shocks = self._split(shocks)
        spread = _DEGREES + ((along / self.scales) ** 2).sum(axis=0)
        widths = self.scales * np.sqrt(spread / rng.chisquare(degrees, len(spread)))
        new_rest = kept * rest + step * rest_shocks
        new_along = kept * along + step * widths * along_shocks
        new_spread = _DEGREES + ((new_along / self.scales) ** 2).sum(axis=0)
        ratio = (new_rest**2 - rest**2).sum(axis=0) + degrees * np.log(new_spread / spread)
        return mean + new_rest + self.axes @ new_along, ratio / 2

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along = self.axes.T @ x
        return x - self.axes @ along, along
