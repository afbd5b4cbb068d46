"""More work in each draw for one path and its parameters, where tuning finds them slow."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.updates.base import Report, Update
from pymc_pgas.inference.updates.path import PathUpdate
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.simd.vector import WIDTH

#: The tuning draws that give some values of θ; those at which they are weighed; and those over
#: which the chain is watched.
_KEPT, _WEIGHED = range(180, 301, 20), range(306, 451, 6)
_WATCHED = range(113, 451), range(451, 901)
#: The inefficiency factor that it lets be, the one that it aims for, and the most rounds.
_LET_BE, _AIM, _MOST = 2.5, 2.0, 8
#: Some state is slow if its factor is above this. Among a thousand of them, noise stays under it.
_SLOW_STATE = 4.5
_LAGS = 8


@dataclass(eq=False)
class RoundsUpdate(Update):
    """Where the likelihood is far from normal in the innovations, they hold the parameters back.

    So it is with jumps, or leverage under Student-t errors. The cure is more rounds of both
    moves, and if the likelihood is paired the lattice, which is worth three. Jumps also give some
    days two modes, which wide sweeps cross.
    """

    joint: WhitenedUpdate

    @property
    def programs(self) -> list[Program]:
        return []

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._rng, self.rounds, self.sweeps = rng, 1, 0
        self._sweep: PathUpdate | None = None
        self._thetas: list[np.ndarray] = []
        self._logs: list[np.ndarray] = []
        self._draws: list[np.ndarray] = []
        space = self.joint.space
        self._own = np.intersect1d(space.program.coordinates, self.joint.owned)
        states = space.series.entries[:: 2 + space.series.length // 2000]
        self._watched = np.append(self._own, states)

    def review(self, values: np.ndarray, iteration: int) -> None:
        joint = self.joint
        self._weigh(values, iteration)
        if any(iteration in spell for spell in _WATCHED):
            self._draws.append(values[self._watched])
        if all(iteration != spell[-1] for spell in _WATCHED):
            return
        parameters, states = np.split(_inefficiencies(np.array(self._draws)), [len(self._own)])
        factor = max(1 + self.rounds * (parameters.max() - 1), _hold(np.array(self._logs)))
        self._draws, self._logs = [], []
        if factor > _LET_BE:
            if iteration == _WEIGHED[-1] and joint.space.program.paired and joint.fitted.works:
                joint.on_lattice = True
            else:
                self.rounds = max(self.rounds, math.ceil(min(factor / _AIM, _MOST)))
        self.sweeps += 2 * bool(states.max() > _SLOW_STATE)
        wary = self.sweeps > 0
        if (wary or self.rounds > 1) and not (self._sweep and self._sweep.wary == wary):
            self._sweep = PathUpdate(joint.space, WIDTH, True, wary)
            self._sweep.start(values, self._rng, relocate=False)

    def _weigh(self, values: np.ndarray, iteration: int) -> None:
        joint, coordinates = self.joint, self.joint.space.program.coordinates
        if iteration in _KEPT:
            self._thetas.append(values[coordinates])
        if iteration in _WEIGHED:
            thetas = np.where(np.isin(coordinates, joint.owned), self._thetas, values[coordinates])
            self._logs.append(joint.fitted.log_densities(values, thetas, joint.quick))

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        if self._sweep:
            for move in [self._sweep, self.joint] * (self.rounds - 1) + [self._sweep] * self.sweeps:
                move.step(values, stream, tuning)
                if tuning:
                    move.tune(values)
        return {}


def _hold(logs: np.ndarray) -> float:
    """Roughly one round's inefficiency, from the whitened density at some θ, in a row for each z.

    If z said nothing of θ, the rows would differ only by constants. Their scatter shows trouble
    that a short run's autocorrelation may miss.
    """
    if not len(logs):
        return 1.0
    logs = np.maximum(logs, -1e100)
    gaps = logs - np.median(logs, axis=1, keepdims=True)
    return 1 + 3 * float(np.median(gaps.var(axis=0)))


def _inefficiencies(draws: np.ndarray) -> np.ndarray:
    """Each column's, from its first few autocorrelations: a short run tells no more."""
    gaps = draws - draws.mean(axis=0)
    products = sum(np.einsum("ij,ij->j", gaps[k:], gaps[:-k]) for k in range(1, _LAGS + 1))
    return 1 + 2 * products / ((gaps**2).sum(axis=0) + 1e-300)
