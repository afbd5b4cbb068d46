"""More rounds of a whole list of updates in each kept draw, where tuning ends with it slow."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.autocorrelation import inefficiencies
from pymc_pgas.inference.updates.base import Report, Update

#: It watches the last tuning draws, once the updates have settled: the fewest and the most.
_SETTLED, _FEWEST, _MOST = 450, 200, 500
#: Above this inefficiency factor, some R-hat among a hundred passes 1.01 in a default fit.
_AIM, _MOST_ROUNDS = 3.0, 4
_MOST_WATCHED = 4000


@dataclass(eq=False)
class RepeatsUpdate(Update):
    """A factor model's loadings and paths hold each other back, more so beside a pegged asset.

    More rounds gain no effective draws a second. But a draw then says more for its room in the
    trace, and a default fit has enough of them.
    """

    updates: Sequence[Update]
    parameters: np.ndarray  # the flat positions by which it judges them

    @property
    def programs(self) -> list[Program]:
        return []

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self.rounds = 1
        self._watched = self.parameters[:: 1 + len(self.parameters) // _MOST_WATCHED]
        self._draws: deque[np.ndarray] = deque(maxlen=_MOST)

    def review(self, values: np.ndarray, iteration: int) -> None:
        if iteration > _SETTLED:
            self._draws.append(values[self._watched])

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        if tuning:
            return {}
        if len(self._draws) >= _FEWEST:
            # R-hat looks at the distances from the median too.
            gaps = np.array(self._draws) - np.median(self._draws, axis=0)
            factor = inefficiencies(np.hstack([gaps, np.abs(gaps)])).max(initial=1)
            self.rounds = min(max(round(factor / _AIM), 1), _MOST_ROUNDS)
            self._draws.clear()
        for update in [*self.updates] * (self.rounds - 1):
            update.step(values, stream, tuning)
        return {}
