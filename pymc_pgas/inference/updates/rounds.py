"""More rounds of a path's two moves in each draw, where tuning finds that one is not enough."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.updates.base import Report, Update
from pymc_pgas.inference.updates.path import PathUpdate
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.simd.vector import WIDTH

#: The tuning draws at which it decides, and the inefficiency factor that it then lets be.
_REVIEWS = {450: 6.0, 850: 2.5}
_FIRST_RECORD, _AIM, _MOST = 112, 2.0, 8
#: Under leverage, what is slow is a small share of the variance, and a short run underrates it.
_LEAST_IF_PAIRED = 6


@dataclass(eq=False)
class RoundsUpdate(Update):
    """Where the likelihood is far from normal in the innovations, they hold the parameters back.

    So it is with jumps, or leverage under Student-t errors. Rounds cost in proportion, but a run of
    the default length then converges.
    """

    joint: WhitenedUpdate

    @property
    def programs(self) -> list[Program]:
        return []

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._rng, self.rounds = rng, 1
        self._sweep: PathUpdate | None = None
        self._thetas: list[np.ndarray] = []

    def review(self, values: np.ndarray, iteration: int) -> None:
        if iteration > _FIRST_RECORD:
            self._thetas.append(values[self.joint.space.joint])
        if iteration not in _REVIEWS:
            return
        factor = _rough_inefficiency(np.array(self._thetas))
        if factor > _REVIEWS[iteration]:
            space, self._thetas = self.joint.space, []
            least = _LEAST_IF_PAIRED if space.program.paired else 1
            self.rounds = min(max(math.ceil(self.rounds * factor / _AIM), least), _MOST)
            if not self._sweep:
                self._sweep = PathUpdate(space, WIDTH, True, wary=self.joint.quick.refits)
                self._sweep.start(values, self._rng, relocate=False)

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        if not self._sweep:
            return {}
        # Where no polynomial fits the sites, some days have two modes, which wide sweeps cross.
        moves: list[Update] = [self._sweep] * (4 if self._sweep.wary else 1)
        for move in [*moves, self.joint] * (self.rounds - 1):
            move.step(values, stream, tuning)
            if tuning:
                move.tune(values)
        return {}


def _rough_inefficiency(draws: np.ndarray) -> float:
    """That of the worst column, as an AR(1) with the slowest decay that shows above the noise."""
    # By ranks, or one visit to a far tail would pass for slowness.
    gaps, lags = stats.rankdata(draws, axis=0) - (len(draws) + 1) / 2, np.array([[1], [2], [4]])
    products = np.array([(gaps[k:] * gaps[:-k]).sum(axis=0) for [k] in lags])
    correlations = products / np.maximum((gaps**2).sum(axis=0), 1e-300)
    clear = correlations.clip(0, 0.99) * (correlations > 3 / np.sqrt(len(draws)))
    rate = np.max(clear ** (1 / lags), initial=0)
    return float((1 + rate) / (1 - rate))
