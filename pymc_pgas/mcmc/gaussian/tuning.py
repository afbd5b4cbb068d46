"""Learns the coordinates in which a block's scales are nearly standard normal, and the steps."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_pgas.mcmc.core.warmup import StepSize
from pymc_pgas.mcmc.gaussian.kernels.collapsed import Collapsed
from pymc_pgas.mcmc.gaussian.kernels.coordinates import Parameters, straighten
from pymc_pgas.mcmc.gaussian.kernels.hamiltonian import Motion, measure
from pymc_pgas.mcmc.gaussian.kernels.innovations import CURVATURE, SLOPE
from pymc_pgas.numerics.vector import WIDTH

_ACCEPTANCE, _MOST_STEPS, _FEWEST = 0.85, 64, 7
_SHIFT = 0.05  # of a whole path, to measure its curvature
_MOST_SKEW = 1.4  # in standard units: that which suits the log of a half-normal


class Tuner:
    """It changes `motion` in place.

    Each of the `families` has the numbers of some parameters that are likely to be correlated.
    """

    def __init__(
        self,
        density: Collapsed,
        motion: Motion,
        families: Sequence[np.ndarray],
        values: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._motion, self._families, self._rng = density, motion, families, rng
        paths = motion.paths
        self._states = motion.moved[: paths.lengths.sum()]
        self._lanes = self._states + self._by_state(WIDTH * paths.bounds[:-1] - paths.starts)
        self.step_size = StepSize(0.3, _ACCEPTANCE, largest=math.pi / 2)
        self._length = 1.0  # of a trajectory, in its `unit`
        self._thetas: list[np.ndarray] = []
        self._slopes: list[tuple[np.ndarray, np.ndarray]] = []  # each after its θ
        self._sums, self._earlier = np.zeros((2, 4, len(self._states)))
        motion.theta.centre[:] = values[motion.theta.entries]
        if (slopes := self._slopes_at(values)) is not None:
            np.fill_diagonal(motion.theta.root, 1 / np.hypot(2, slopes[motion.theta.entries]))

    def trajectories(self, count: int, unit: float) -> np.ndarray:
        """Their step sizes and counts of steps. Some steps are short, to get out of a narrow."""
        found = []
        for share, care in self._rng.random((count, 2)).tolist():
            step_size = self.step_size.value * (0.25 + 3 * care if care < 0.1 else 0.8 + 0.4 * care)
            # A long trajectory varies widely, or what is quick would always come back to its start.
            whole = unit * (0.5 + 0.4 * self._length + share * (1.2 * self._length - 0.7))
            steps = min(math.ceil(whole / step_size), _MOST_STEPS)
            found.append((min(whole / steps, step_size), steps))
        return np.array(found)

    def learn(self, values: np.ndarray, acceptance: float) -> None:
        self.step_size.learn(acceptance)
        self._thetas.append(values[self._motion.theta.entries])
        if len(self._thetas) < 60 or len(self._thetas) % 4 == 0:
            self._record(values)

    def fit(self) -> None:
        if len(self._thetas) >= _FEWEST:
            self._fit_parameters()
            self._fit_sites()
            self.step_size.restart()

    def _slopes_at(self, values: np.ndarray) -> np.ndarray | None:
        if not math.isfinite(measure.unchecked(self._density, self._motion, values)):
            return None
        slopes = self._density.work[1]
        return slopes if np.isfinite(slopes[self._motion.moved]).all() else None

    def _by_state(self, by_path: np.ndarray) -> np.ndarray:
        return by_path.repeat(self._motion.paths.lengths)

    def _record(self, values: np.ndarray) -> None:
        """A site's curvature is the fall in its slope as the whole path rises."""
        if (found := self._slopes_at(values)) is None:
            return
        paths, slopes = self._motion.paths, found[self._states]
        entries = self._motion.theta.entries
        self._slopes.append((values[entries], found[entries]))
        # With random signs, what one path does to another's slopes averages out.
        shift = self._by_state(self._rng.choice([-_SHIFT, _SHIFT], paths.starts.shape))
        shifted = values.copy()
        shifted[self._states] += shift
        if len(shift) and (others := self._slopes_at(shifted)) is not None:
            states = values[self._states] - self._by_state(paths.levels)
            parts = 1, (slopes - others[self._states]) / shift, slopes, states
            for total, part in zip(self._sums, parts, strict=True):
                total += part

    def _fit_parameters(self) -> None:
        """The later draws' covariance, shrunk to the one that draws and slopes agree on."""
        thetas, pairs = (np.array(x[len(x) // 3 :]) for x in (self._thetas, self._slopes))
        if len(pairs) < 3 or not thetas.size:
            return
        theta, (count, size), slopes = self._motion.theta, thetas.shape, pairs[:, 1].copy()
        old = np.sum(theta.root**2, axis=1)
        thetas = straightened(theta, thetas, old)
        straighten(theta, pairs[:, 0].copy(), slopes)
        spread = np.cov(thetas.T, ddof=0) + np.diag(old / count)
        steepness = np.cov(slopes.T, ddof=0) + np.diag(1 / old / count)
        agreed = np.diag(np.sqrt(np.diag(spread) / np.diag(steepness)))
        for family in self._families if len(slopes) > 20 else ():
            cells = np.ix_(family, family)
            agreed[cells] = _balanced(spread[cells], steepness[cells])
        share = count / (count + 10 * size + size**2)
        covariance = share * spread + (1 - share) * agreed
        theta.root[:] = np.linalg.cholesky(covariance)
        if len(slopes) > 50:
            # Where z holds a parameter, it must go about this far for the parameter to move freely.
            distance = np.sqrt(np.max(np.diag(spread) * np.diag(steepness)))
            self._length = float(np.clip(distance / 2, 1, 2))

    def _fit_sites(self) -> None:
        sums, self._earlier, self._sums = self._sums + self._earlier, self._sums, 0 * self._sums
        if sums.size and sums[0, 0]:
            curvatures, slopes, states = sums[1:] / sums[0]
            curvatures, sites = np.maximum(curvatures, 0), self._motion.paths.sites
            sites[CURVATURE].flat[self._lanes] = curvatures
            sites[SLOPE].flat[self._lanes] = slopes + curvatures * states


def straightened(theta: Parameters, draws: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """Fit the centre and the skew to some draws, and return those without them.

    Draws that are few count for less, as do those whose variance is below the `least`.
    """
    gaps, sds = draws - draws.mean(axis=0), np.sqrt(np.maximum(draws.var(axis=0), least))
    skewness = np.mean((gaps / sds) ** 3, axis=0) * len(draws) / (len(draws) + 100)
    theta.centre[:] = np.median(draws, axis=0)
    theta.skew[:] = np.clip(-skewness, -_MOST_SKEW, _MOST_SKEW) / sds
    straighten(theta, draws := draws.copy(), np.zeros_like(draws))
    return draws


def _balanced(spread: np.ndarray, steepness: np.ndarray) -> np.ndarray:
    """The C for which C steepness C = spread: a normal's covariance, from its draws and slopes."""
    root = np.linalg.cholesky(spread)
    sizes, axes = np.linalg.eigh(root.T @ steepness @ root)
    return root @ axes / np.sqrt(sizes) @ (root @ axes).T
