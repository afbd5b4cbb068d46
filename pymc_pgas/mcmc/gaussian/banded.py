"""Moves a path with a banded precision, such as an AR(p), and its parameters."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.starts import is_flat
from pymc_pgas.mcmc.core.update import NOTHING, Chain
from pymc_pgas.mcmc.core.warmup import StepSize, Window
from pymc_pgas.mcmc.gaussian.banded_path import BandedPath
from pymc_pgas.mcmc.gaussian.block import GaussianUpdate
from pymc_pgas.mcmc.gaussian.kernels.whitening import pull_back, settle, unwind, wind

_ACCEPTANCE, _MOST_STEPS = 0.75, 32
#: Of several parameters, whose posterior is often curved.
_TRAJECTORIES = 3


@dataclass(eq=False)
class BandedUpdate(GaussianUpdate):
    """Both moves keep the Gaussian block's distribution, and so are accepted by the remainder.

    The path moves on its standard normals z, by Hamiltonian steps. Its parameters then move with
    the block integrated out, and take the path along with z fixed.
    """

    path: BandedPath

    name = "Hamiltonian Monte Carlo round a banded Gaussian approximation"
    draws = NOTHING

    def load(self) -> None:
        for kernel in (pull_back, settle, unwind, wind):
            kernel.load()

    def start(self, values: np.ndarray, chain: Chain) -> None:
        path = self.path
        self.work = work = path.extended(values)
        self._z, self._force = np.zeros((2, len(path.block.entries)))
        self._step_size = StepSize(0.5, _ACCEPTANCE, largest=1.5)
        self._measures: list[np.ndarray] = []
        with np.errstate(all="ignore"):
            path.set_sites(work, path.measures(work))
            super().start(work.copy(), chain)
            parameters = len(self._motion.theta.entries)
            self._trajectories = max(self._trajectories, min(parameters, _TRAJECTORIES))
            self._kept = 0.0  # The move is only a proposal, and so must be reversible.
            self._climb(work)
            if chain.tuning or is_flat(values[path.span]):
                self.settle(work)
                if math.isfinite(self.draw(work, chain.rng)):
                    values[path.span] = work[path.span]

    def _climb(self, work: np.ndarray) -> None:
        """Newton's method for the path's mode, which leaves the sites there."""
        path, z = self.path, self._z
        for _ in range(50):
            settle(self._density, work)
            unwind(self._density, work, z)
            height = path.remainder(work) - 0.5 * z @ z
            for kept in 1 - 0.5 ** np.arange(20):
                wind(self._density, kept * z, work)
                if (gain := path.remainder(work) - 0.5 * kept**2 * z @ z - height) > 0:
                    break
            path.set_sites(work, path.measures(work))
            if not gain > 0.1:
                break

    def settle(self, work: np.ndarray) -> float:
        """The log density of the rest of the point, with the sites in the likelihood's place."""
        return settle.unchecked(self._density, work)

    def draw(self, work: np.ndarray, rng: np.random.Generator) -> float:
        """Once settled, put a draw of the block in `work`, and return its remainder."""
        wind.unchecked(self._density, rng.standard_normal(len(self._z)), work)
        return self.path.remainder(work)

    @np.errstate(all="ignore")
    def step(self, values: np.ndarray, chain: Chain) -> None:
        work = self.work
        work[: len(values)] = values
        self._draw_mixing(work, chain.rng)
        self.settle(work)
        unwind.unchecked(self._density, work, self._z)
        remainder = self._move_path(work, chain)
        if len(self._motion.moved):
            chain.reports["accept_rate"].append(self._move_parameters(work, chain, remainder))
        values[:] = work[: len(values)]
        if chain.tuning and len(self._measures) < 100:
            self._measures.append(self.path.measures(work))

    def _move_parameters(self, work: np.ndarray, chain: Chain, remainder: float) -> bool:
        trial, moved = work.copy(), self._motion.moved
        self._move_scales(trial, chain)
        if self._failures or np.array_equal(trial[moved], work[moved]):
            return False
        wind.unchecked(self._density, self._z, trial)
        if not self.path.remainder(trial) - remainder > -chain.rng.standard_exponential():
            return False
        work[:] = trial
        return True

    def _move_path(self, work: np.ndarray, chain: Chain) -> float:
        """Returns the remainder where it ends."""
        path, density, force, trial = self.path, self._density, self._force, work.copy()
        z, speed = self._z.copy(), chain.rng.standard_normal(len(self._z))
        steps = min(math.ceil(1.5 / self._step_size.value), _MOST_STEPS)
        size = min(self._step_size.value, 1.5 / steps) * chain.rng.uniform(0.8, 1.2)
        before, cos, sin = path.remainder(work), math.cos(size), math.sin(size)
        energy = 0.5 * (z @ z + speed @ speed) - before
        pull_back.unchecked(density, path.remainder_slopes(trial), force)
        for _ in range(steps):
            speed += 0.5 * size * force
            z, speed = cos * z + sin * speed, cos * speed - sin * z
            wind.unchecked(density, z, trial)
            pull_back.unchecked(density, path.remainder_slopes(trial), force)
            speed += 0.5 * size * force
        after = path.remainder(trial)
        fall = float(energy + after - 0.5 * (z @ z + speed @ speed))
        chance = math.exp(min(fall, 0)) if math.isfinite(fall) else 0.0
        if chain.tuning:
            self._step_size.learn(chance)
        if chain.rng.random() >= chance:
            return before
        work[:], self._z = trial, z
        return after

    @np.errstate(all="ignore")
    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        super().adapt(values, chain, window)
        if self._measures:
            self.path.set_sites(self.work, np.mean(self._measures, axis=0))
            self._measures = []
