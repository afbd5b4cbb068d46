"""One chain's moves of a banded path and its parameters, and their tuning."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_pgas.inference.gaussian.banded import BandedPath
from pymc_pgas.inference.starts import is_flat
from pymc_pgas.inference.updates.base import Report
from pymc_pgas.inference.updates.gaussian import GaussianUpdate
from pymc_pgas.kernels.gaussian.whitening import pull_back, settle, unwind, wind

_ACCEPTANCE, _MOST_STEPS = 0.75, 32
#: Of several parameters, whose posterior is often curved.
_JOURNEYS = 3


@dataclass(eq=False)
class BandedUpdate(GaussianUpdate):
    """Both moves keep the Gaussian block's distribution, and so are accepted by the remainder.

    The path moves on its standard normals z, by Hamiltonian steps. Its parameters then move with
    the block integrated out, and take the path along with z fixed.
    """

    path: BandedPath

    def __post_init__(self) -> None:
        # Worker processes would each compile them.
        for kernel in (pull_back, settle, unwind, wind):
            kernel.load()

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        path = self.path
        self.work = work = path.extended(values)
        self._z, self._force = np.zeros((2, len(path.block.entries)))
        self._angle, self._iteration, self._next_fit = 0.5, 0, 4
        self._measures: list[np.ndarray] = []
        with np.errstate(all="ignore"):
            path.set_sites(work, path.measures(work))
            super().start(work.copy(), rng, relocate)
            self._journeys = max(self._journeys, min(len(self._motion.coordinates), _JOURNEYS))
            self._climb(work)
            if (relocate or is_flat(values[path.span])) and math.isfinite(self.draw(work)):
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

    def draw(self, work: np.ndarray, settled: bool = False) -> float:
        """Put a draw of the block in `work`, and return its remainder."""
        if not settled:
            self.settle(work)
        wind.unchecked(self._density, self._rng.standard_normal(len(self._z)), work)
        return self.path.remainder(work)

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        work, size = self.work, len(self._z)
        work[: len(values)] = values
        if self._heavy:
            self._draw_mixing(work)
        with np.errstate(all="ignore"):
            self.settle(work)
            unwind.unchecked(self._density, work, self._z)
            remainder, moved = self._move_path(work)
            trial = work.copy()
            report = super().step(trial, stream, tuning) if len(self._motion.moved) else {}
            if report and not self._failures:
                wind.unchecked(self._density, self._z, trial)
                if math.log(self._rng.random()) < self.path.remainder(trial) - remainder:
                    work[:] = trial
        values[:] = work[: len(values)]
        return report | {"update_rate": (size * moved, size)}

    def _move(self, values: np.ndarray, stream: np.ndarray, angle: float, steps: int) -> float:
        # The mixing draws must stay those under which z was found.
        heavy, self._heavy = self._heavy, []
        acceptance, self._heavy = super()._move(values, stream, angle, steps), heavy
        return acceptance

    def _move_path(self, work: np.ndarray) -> tuple[float, bool]:
        path, density, force, trial = self.path, self._density, self._force, work.copy()
        z, speed = self._z.copy(), self._rng.standard_normal(len(self._z))
        steps = min(math.ceil(1.5 / self._angle), _MOST_STEPS)
        angle = min(self._angle, 1.5 / steps) * self._rng.uniform(0.8, 1.2)
        before, cos, sin = path.remainder(work), math.cos(angle), math.sin(angle)
        energy = 0.5 * (z @ z + speed @ speed) - before
        pull_back.unchecked(density, path.remainder_slopes(trial), force)
        for _ in range(steps):
            speed += 0.5 * angle * force
            z, speed = cos * z + sin * speed, cos * speed - sin * z
            wind.unchecked(density, z, trial)
            pull_back.unchecked(density, path.remainder_slopes(trial), force)
            speed += 0.5 * angle * force
        after = path.remainder(trial)
        fall = float(energy + after - 0.5 * (z @ z + speed @ speed))
        self._chance = math.exp(min(fall, 0)) if math.isfinite(fall) else 0.0
        if self._rng.random() >= self._chance:
            return before, False
        work[:], self._z = trial, z
        return after, True

    def tune(self, values: np.ndarray) -> None:
        self._iteration += 1
        rate = (self._iteration + 2) ** -0.6
        self._angle = min(self._angle * math.exp(rate * (self._chance - _ACCEPTANCE)), 1.5)
        with np.errstate(all="ignore"):
            super().tune(self.work)
            if len(self._measures) < 100:
                self._measures.append(self.path.measures(self.work))
        if self._iteration == self._next_fit:
            self.path.set_sites(self.work, np.mean(self._measures, axis=0))
            self._next_fit, self._measures = self._next_fit * 3 // 2, []
