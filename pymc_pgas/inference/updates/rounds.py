"""More rounds of a path's two moves in each draw, where tuning finds that one is not enough."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.updates.base import Report, Update
from pymc_pgas.inference.updates.path import PathUpdate
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.proposals.adaptation import rough_inefficiency
from pymc_pgas.kernels.simd.vector import WIDTH

#: The inefficiency factor that is let be, the one that is aimed at, and the most rounds for it.
_ENOUGH, _AIM, MOST_ROUNDS = 3.0, 2.0, 12
_REVIEWS = 450, 850


@dataclass(eq=False)
class RoundsUpdate(Update):
    """Where the likelihood is far from normal in the innovations, they hold the parameters back.

    So it is with leverage under Student-t errors or jumps. Rounds cost in proportion, but a run of
    the default length then converges.
    """

    joint: WhitenedUpdate

    @property
    def programs(self) -> list[Program]:
        return []

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._rng, self.rounds = rng, 1
        self._moves: list[Update] = []
        self._thetas: list[np.ndarray] = []

    def review(self, values: np.ndarray, iteration: int) -> None:
        if iteration > _REVIEWS[0] // 4:
            self._thetas.append(values[self.joint.space.joint])
        if iteration in _REVIEWS:
            factor, self._thetas = rough_inefficiency(np.array(self._thetas)), []
            if factor > (_ENOUGH if self.rounds == 1 else _AIM):
                self.rounds = min(math.ceil(self.rounds * factor / _AIM), MOST_ROUNDS)
            if self.rounds > 1 and not self._moves:
                self._moves = [PathUpdate(self.joint.space, WIDTH, guided=True), self.joint]
                self._moves[0].start(values, self._rng, relocate=False)

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        for move in self._moves * (self.rounds - 1):
            move.step(values, stream, tuning)
            if tuning:
                move.tune(values)
        return {}
