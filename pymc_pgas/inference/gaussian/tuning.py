"""Learns the coordinates in which a block's scales are nearly standard normal, and the step."""

import math

import numpy as np

from pymc_pgas.kernels.gaussian.collapsed import Collapsed
from pymc_pgas.kernels.gaussian.hamiltonian import Motion, measure
from pymc_pgas.kernels.gaussian.innovations import CURVATURE, SLOPE

_ACCEPTANCE, _MOST_STEPS = 0.8, 64
_SHIFT = 0.05  # of a whole path, to measure its curvature


class Tuner:
    """It changes `motion` in place, each time that tuning has grown by half."""

    def __init__(
        self, density: Collapsed, motion: Motion, values: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._density, self._motion, self._rng = density, motion, rng
        self._states = motion.moved[: motion.paths.bounds[-1]]
        self.angle, self._clock, self._iteration, self._next_fit = 0.3, 0, 0, 10
        self._thetas: list[np.ndarray] = []
        self._slopes: list[np.ndarray] = []
        self._sums, self._earlier = np.zeros((2, 4, len(self._states)))
        motion.mean[:] = values[motion.coordinates]
        if (slopes := self._slopes_at(values)) is not None:
            np.fill_diagonal(motion.root, 1 / np.hypot(2, slopes[len(self._states) :]))

    def journey(self) -> tuple[float, int]:
        """An angle and a count of steps. Now and then they are short, to get out of a narrow."""
        length, care = self._rng.random(2).tolist()
        angle = self.angle * (0.25 if care < 0.03 else 0.8 + 0.4 * care)
        whole = math.pi / 2 * (0.9 + 0.5 * length)
        steps = math.ceil(whole / angle)
        return (whole / steps, steps) if steps <= _MOST_STEPS else (angle, _MOST_STEPS)

    def learn(self, values: np.ndarray, acceptance: float) -> None:
        self._clock, self._iteration = self._clock + 1, self._iteration + 1
        self.angle *= math.exp((self._clock + 2) ** -0.6 * (acceptance - _ACCEPTANCE))
        self.angle = min(self.angle, math.pi / 2)
        self._thetas.append(values[self._motion.coordinates])
        if self._iteration < 60 or self._iteration % 4 == 0:
            self._record(values)
        if self._iteration == self._next_fit:
            self._fit_parameters()
            self._fit_sites()
            self._next_fit, self._clock = self._next_fit * 3 // 2, self._iteration // 10

    def _slopes_at(self, values: np.ndarray) -> np.ndarray | None:
        if not math.isfinite(measure.unchecked(self._density, self._motion, values)):
            return None
        slopes = self._density.work[1, self._motion.moved]
        return slopes if np.isfinite(slopes).all() else None

    def _record(self, values: np.ndarray) -> None:
        """A site's curvature is the fall in its slope as the whole path rises."""
        if (slopes := self._slopes_at(values)) is None:
            return
        count, lengths = len(self._states), np.diff(self._motion.paths.bounds)
        self._slopes.append(slopes[count:])
        # With random signs, what one path does to another's slopes averages out.
        shift = self._rng.choice([-_SHIFT, _SHIFT], len(lengths)).repeat(lengths)
        shifted = values.copy()
        shifted[self._states] += shift
        if count and (others := self._slopes_at(shifted)) is not None:
            curvatures = (slopes - others)[:count] / shift
            self._sums += [np.ones(count), curvatures, slopes[:count], values[self._states]]

    def _fit_parameters(self) -> None:
        """The later draws' covariance, shrunk to the variances that draws and slopes agree on."""
        thetas, slopes = (np.array(x[len(x) // 3 :]) for x in (self._thetas, self._slopes))
        if len(slopes) < 3 or not thetas.size:
            return
        motion, (count, size) = self._motion, thetas.shape
        old = np.sum(motion.root**2, axis=1)
        spread = thetas.var(axis=0) + old / count
        agreed = np.sqrt(spread / (slopes.var(axis=0) + 1 / old / count))
        share = count / (count + 10 * size)
        covariance = share * np.cov(thetas.T) + (1 - share) * np.diag(agreed)
        motion.mean[:], motion.root[:] = thetas.mean(axis=0), np.linalg.cholesky(covariance)

    def _fit_sites(self) -> None:
        sums, self._earlier, self._sums = self._sums + self._earlier, self._sums, 0 * self._sums
        if sums.size and sums[0, 0]:
            curvatures, slopes, states = sums[1:] / sums[0]
            sites = self._motion.paths.sites
            sites[CURVATURE] = np.maximum(curvatures, 0)
            sites[SLOPE] = slopes + sites[CURVATURE] * states
