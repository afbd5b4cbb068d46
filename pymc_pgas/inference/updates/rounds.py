"""More work in each draw for one path and its parameters, where tuning finds them slow."""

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
_REVIEWS = {450: 5.0, 850: 2.5}
_FIRST_RECORD, _AIM, _MOST = 112, 2.5, 8
#: With this much acceptance the path does not hold θ back, whatever a short run may show.
_FREE = 0.8
#: Some state is slow if its correlation over four draws is above this. Noise stays under it.
_SLOW_STATE = 0.4


@dataclass(eq=False)
class RoundsUpdate(Update):
    """Where the likelihood is far from normal in the innovations, they hold the parameters back.

    So it is with jumps, or leverage under Student-t errors. The cure is more rounds of both
    moves, and the lattice if the likelihood is paired. Jumps also give some days two modes, which
    wide sweeps cross.
    """

    joint: WhitenedUpdate

    @property
    def programs(self) -> list[Program]:
        return []

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._rng, self.rounds, self.sweeps = rng, 1, 0
        self._sweep: PathUpdate | None = None
        self._thetas: list[np.ndarray] = []
        self._states: list[np.ndarray] = []
        states = self.joint.space.series.entries
        self._watched = states[:: 2 + len(states) // 2000]

    def review(self, values: np.ndarray, iteration: int) -> None:
        if _FIRST_RECORD < iteration <= max(_REVIEWS):
            self._thetas.append(values[self.joint.space.joint])
            self._states.append(values[self._watched])
        if iteration not in _REVIEWS:
            return
        joint, before = self.joint, (self.joint.on_lattice, self.rounds, self.sweeps)
        factor = _rough_inefficiency(np.array(self._thetas))
        if _correlations(np.array(self._states), 4).max() > _SLOW_STATE:
            self.sweeps += 2
        if factor > _REVIEWS[iteration] and joint.acceptance < _FREE:
            if joint.space.program.paired and joint.fitted.works and not joint.on_lattice:
                joint.on_lattice, self.rounds = True, 2
            else:
                self.rounds = min(math.ceil(self.rounds * factor / _AIM), _MOST)
        if before != (joint.on_lattice, self.rounds, self.sweeps):
            self._thetas, self._states = [], []
        if not self._sweep and (self.sweeps or self.rounds > 1):
            self._sweep = PathUpdate(joint.space, WIDTH, True, wary=self.sweeps > 0)
            self._sweep.start(values, self._rng, relocate=False)

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        if self._sweep:
            for move in [self._sweep, self.joint] * (self.rounds - 1) + [self._sweep] * self.sweeps:
                move.step(values, stream, tuning)
                if tuning:
                    move.tune(values)
        return {}


def _correlations(draws: np.ndarray, lag: int) -> np.ndarray:
    gaps = draws - draws.mean(axis=0)
    return (gaps[lag:] * gaps[:-lag]).sum(axis=0) / np.maximum((gaps**2).sum(axis=0), 1e-300)


def _rough_inefficiency(draws: np.ndarray) -> float:
    """That of the worst column, as an AR(1) with the slowest decay that shows above the noise."""
    # By ranks, or one visit to a far tail would pass for slowness.
    ranks, lags = stats.rankdata(draws, axis=0), np.array([[1], [2], [4]])
    correlations = np.array([_correlations(ranks, lag) for [lag] in lags])
    clear = correlations.clip(0, 0.99) * (correlations > 3 / np.sqrt(len(draws)))
    rate = np.max(clear ** (1 / lags), initial=0)
    return float((1 + rate) / (1 - rate))
