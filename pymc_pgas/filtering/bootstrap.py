"""The bootstrap filter (Gordon, Salmond and Smith 1993) for a group of paths.

Each particle may carry a Kalman filter of the Gaussian states (Chen and Liu 2000). A day that
leaves few particles with any weight is brought in by degrees instead: see `tempering`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.filtering.gaussian_states import GaussianStates
from pymc_pgas.filtering.kalman import Belief
from pymc_pgas.filtering.particles import (
    Outcome,
    Particles,
    Weighted,
    effective_size,
    mean_and_sd,
    normalised,
    systematic_picks,
)
from pymc_pgas.filtering.tempering import LONGEST, Link, Move, temper
from pymc_pgas.statespace.conditionals import locate
from pymc_pgas.statespace.model import StateSpace

#: Particles are resampled when their effective number is below this share.
_RESAMPLE = 0.7
#: A day is tempered if it leaves fewer effective particles than this, and than this share of all.
_FEWEST, _LEAST_SHARE = 200, 0.2
#: In a sorted filter, an ancestor's chance rises with this power of how little lies beyond it,
#: down to that share.
_TILT, _FURTHEST = 0.65, 1e-10
_KNOTS, _GOLDEN = 8, (np.sqrt(5) - 1) / 2


class Cloud(NamedTuple):
    """The filter's state. Its `history` serves only to revise the last days."""

    particles: Particles
    weights: np.ndarray
    history: tuple[Link, ...] = ()


class BootstrapFilter:
    """`room` is how many numbers its history may hold."""

    def __init__(
        self,
        space: StateSpace,
        gaussian: GaussianStates | None,
        count: int,
        room: float,
        rng: np.random.Generator,
    ) -> None:
        self.space, self._gaussian, self._count, self._rng = space, gaussian, count, rng
        self._paths = len(space.series)
        self._width = self._paths + (gaussian.mixings if gaussian else 0)
        size = space.depth * self._paths + self._width + (gaussian.widest**2 if gaussian else 0)
        self._memory = int(np.clip(room / (count * (size + 1)), 8, LONGEST))

    def advance(self, time: int, cloud: Cloud | None) -> tuple[Cloud, Outcome]:
        """Take in the day that is complete at this time. There is no cloud before the first."""
        count = self._count
        if cloud is None:
            blank = Particles(
                np.zeros((0, self._paths, count)), Belief.empty() if self._gaussian else None
            )
            cloud, parents, log_weights = (
                Cloud(blank, np.zeros(0)),
                np.arange(count),
                np.zeros(count),
            )
        else:
            parents, log_weights = self._resampled(cloud)
        link = Link(cloud.particles.take(parents), self._noise(), parents)
        log_weights = log_weights - normalised(log_weights)[1]
        older, (noise, ratios) = cloud.history[1 - self._memory :], self._guided(time, link)
        moved, history = self.move(time, link.start, noise), (*older, link._replace(noise=noise))
        weights, score = normalised(log_weights + ratios + moved.gain + moved.fit)
        # A parent's children count as one, or a few copied from the tail would pass for many.
        effective, first = effective_size(np.bincount(parents, weights)), moved

        def blind() -> tuple[Move, np.ndarray, float]:
            """Particles blind to the day, with their weights and the log of their sum."""
            found = first if noise is link.noise else self.move(time, link.start, link.noise)
            return found, *normalised(log_weights + found.gain)

        if effective < min(_FEWEST, _LEAST_SHARE * count):
            _, before, mass = blind()
            moved, history, score, effective = temper(
                self.move, time, (*older, link), before, self._rng
            )
            weights, score = np.full(count, 1 / count), score + mass

        def predicted() -> Weighted:
            unseen, before, mass = blind()
            if unseen is moved:
                return Weighted(moved.before, before)
            # Only the particles that have seen the day reach the tail in which it lies. The two
            # sets are pooled by the balance heuristic of Veach and Guibas (1995).
            shares = special.expit(score - mass - np.append(unseen.fit, moved.fit))
            pooled = np.append(before, weights) * shares
            return Weighted(unseen.before.joined(moved.before), pooled / pooled.sum())

        outcome = Outcome(score if self._has_data(time) else 0.0, effective, predicted)
        return Cloud(moved.after, weights, history), outcome

    def move(self, time: int, start: Particles, noise: np.ndarray) -> Move:
        """One time's particles, as a function of those before and of standard normals."""
        space, own = self.space, noise[: self._paths]
        states, gain = space.transition(time, start.states, own) if time else space.initial(own)
        fit = space.observe(time, states).log_density()
        if not (self._gaussian and start.belief):
            return Move(Particles(states), Particles(states), gain, fit)
        known = {
            series.start + time - lag: states[lag, row]
            for row, series in enumerate(space.series)
            for lag in range(min(time, 1) + 1)
        }
        before, after, terms = self._gaussian.step(time, start.belief, known, noise[self._paths :])
        fit = np.fmax(fit + terms, -np.inf)
        return Move(Particles(states, before), Particles(states, after), gain, fit)

    def _has_data(self, time: int) -> bool:
        """Without any, the proposal's own weights would be the day's whole score."""
        assert self.space.held
        return self.space.held.has_data(time) or bool(
            self._gaussian and self._gaussian.has_data(time)
        )

    def _guided(self, time: int, link: Link) -> tuple[np.ndarray, np.ndarray | float]:
        """The noise to use, and the log of its importance weights."""
        return link.noise, 0.0

    def _resampled(self, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
        """Each new particle's parent, and its log weight."""
        if effective_size(cloud.weights) < _RESAMPLE * self._count:
            return systematic_picks(cloud.weights, self._rng, self._count), np.zeros(self._count)
        with np.errstate(divide="ignore"):
            return np.arange(self._count), np.log(cloud.weights)

    def _noise(self) -> np.ndarray:
        return self._rng.standard_normal((self._width, self._count))

    def moments(self, time: int, cloud: Cloud) -> np.ndarray:
        """The mean and sd of each path's state on the day, as (2, path)."""
        space = self.space
        states = cloud.particles.states[space.lead]
        rows = [space.declared(name, time - space.lead, states) for name in space.rows]
        return mean_and_sd(cloud.weights, np.concatenate(rows))

    def saved(self, cloud: Cloud) -> dict[str, np.ndarray]:
        states, belief = cloud.particles
        found = {"states": states, "weights": cloud.weights}
        if belief and self._gaussian:
            _, mean, covariance = belief.only(self._gaussian.live(self.space.length - 1))
            found |= {"means": mean, "covariances": covariance}
        return found

    def restored(self, time: int, saved: Mapping[str, np.ndarray]) -> Cloud:
        belief = None
        if self._gaussian:
            belief = Belief(self._gaussian.live(time), saved["means"], saved["covariances"])
        return Cloud(Particles(saved["states"], belief), saved["weights"])

    def shapes(self, time: int) -> dict[str, tuple[int, ...]]:
        """Those of what is saved, less the particles' axis."""
        found = {"states": (self.space.depth, self._paths), "weights": ()}
        if self._gaussian:
            live = len(self._gaussian.live(time))
            found |= {"means": (live,), "covariances": (live, live)}
        return found


class SortedFilter(BootstrapFilter):
    """For one path alone, which then needs far fewer particles.

    Sorted states, resampled and moved by a quasi-Monte Carlo point set, err by about 1/N and not
    1/√N (Gerber and Chopin 2015). Resampling favours the tails, where a crash will want particles.
    And each proposal sees the day's own return.
    """

    def _resampled(self, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(cloud.particles.states[0, 0])
        weights = cloud.weights[order]
        # The weight beyond each particle, on its nearer side.
        beyond = np.minimum(weights.cumsum(), weights[::-1].cumsum()[::-1]) - weights / 2
        tilts = -_TILT * np.log(beyond + _FURTHEST)
        picks = systematic_picks(weights * np.exp(tilts), self._rng, self._count)
        return order[picks], -tilts[picks]

    def _noise(self) -> np.ndarray:
        points = np.arange(self._count) * _GOLDEN + self._rng.random()
        return special.ndtri(points - np.floor(points))[None]

    def _guided(self, time: int, link: Link) -> tuple[np.ndarray, np.ndarray | float]:
        """Moved to where the day's data put its peak, which is found for a few particles."""
        knots = np.arange(_KNOTS) * (self._count - 1) // (_KNOTS - 1)
        start = link.start.take(np.concatenate([knots] * 3))

        def log_density(noise: np.ndarray) -> np.ndarray:
            moved = self.move(time, start, noise.reshape(1, -1))
            return (moved.gain + moved.fit).reshape(noise.shape) - noise**2 / 2

        shifts, widths = locate(log_density, np.zeros(_KNOTS), 1.0)
        # It stays wider than the peak, whose tails may be as heavy as the transition's.
        widths = np.minimum(1.5 * widths, 1)
        ordinary = abs(shifts).max() < 0.5 and widths.min() > 0.7
        if ordinary or not np.isfinite(shifts + widths).all():
            return link.noise, 0.0
        shifts, widths = (np.interp(np.arange(self._count), knots, x) for x in (shifts, widths))
        noise = shifts + widths * link.noise
        return noise, (link.noise[0] ** 2 - noise[0] ** 2) / 2 + np.log(widths)
