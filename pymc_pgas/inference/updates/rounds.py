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
#: which the states are watched.
_KEPT, _WEIGHED = range(180, 301, 20), range(306, 451, 6)
_WATCHED = range(113, 451), range(451, 851)
#: The inefficiency factor that it lets be, the one that it aims for, and the most rounds.
_LET_BE, _AIM, _MOST = 2.8, 2.0, 8
#: Some state is slow if its correlation over four draws is above this. Noise stays under it.
_SLOW_STATE = 0.4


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
        self._states: list[np.ndarray] = []
        states = self.joint.space.series.entries
        self._watched = states[:: 2 + len(states) // 2000]

    def review(self, values: np.ndarray, iteration: int) -> None:
        joint, coordinates = self.joint, self.joint.space.program.coordinates
        if iteration in _KEPT:
            self._thetas.append(values[coordinates])
        if iteration in _WEIGHED:
            thetas = np.where(np.isin(coordinates, joint.owned), self._thetas, values[coordinates])
            self._logs.append(joint.fitted.log_densities(values, thetas, joint.quick))
        if iteration == _WEIGHED[-1] and (factor := _inefficiency(np.array(self._logs))) > _LET_BE:
            joint.on_lattice = joint.space.program.paired and joint.fitted.works
            self.rounds = math.ceil(min(factor / (3 if joint.on_lattice else 1) / _AIM, _MOST))
        for spell in _WATCHED:
            if iteration in spell:
                self._states.append(values[self._watched])
            if iteration == spell[-1]:
                self.sweeps += 2 * _has_slow_state(np.array(self._states))
                self._states = []
        wary = self.sweeps > 0
        if (wary or self.rounds > 1) and not (self._sweep and self._sweep.wary == wary):
            self._sweep = PathUpdate(joint.space, WIDTH, True, wary)
            self._sweep.start(values, self._rng, relocate=False)

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        if self._sweep:
            for move in [self._sweep, self.joint] * (self.rounds - 1) + [self._sweep] * self.sweeps:
                move.step(values, stream, tuning)
                if tuning:
                    move.tune(values)
        return {}


def _inefficiency(logs: np.ndarray) -> float:
    """Roughly that of one round, from the whitened density at some θ, in a row for each z.

    If z said nothing of θ, the rows would differ only by constants. Their scatter is a far steadier
    measure than a short run's autocorrelation.
    """
    logs = np.maximum(logs, -1e100)
    gaps = logs - np.median(logs, axis=1, keepdims=True)
    return 1 + 3 * float(np.median(gaps.var(axis=0)))


def _has_slow_state(draws: np.ndarray) -> bool:
    gaps = draws - draws.mean(axis=0)
    return bool(((gaps[4:] * gaps[:-4]).sum(axis=0) > _SLOW_STATE * (gaps**2).sum(axis=0)).any())
