"""Hamilton's (1989) filter, which is exact for a group of paths that are all discrete.

It has one particle for each way in which the last days' regimes can be chosen. Only their weights
change.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_pgas.filtering.bootstrap import BootstrapFilter, Cloud
from pymc_pgas.filtering.particles import Outcome, Particles, Weighted, normalised
from pymc_pgas.statespace.conditionals import Categorical
from pymc_pgas.statespace.model import StateSpace
from pymc_pgas.structure.reading.series import Series

#: With more ways than this, particles are drawn instead.
_MOST_WAYS = 4096


def can_enumerate(series: Sequence[Series]) -> bool:
    days = 1 + max(each.order for each in series)
    return 0 < math.prod(each.regimes for each in series) ** days <= _MOST_WAYS


class HamiltonFilter(BootstrapFilter):
    def __init__(self, space: StateSpace, rng: np.random.Generator) -> None:
        counts = [series.regimes for series in space.series]
        ways = np.indices(counts * space.depth, float).reshape(space.depth, len(counts), -1)
        super().__init__(space, None, ways.shape[-1], 0, rng)
        self._ways, self._daily = Particles(ways), math.prod(counts)

    def advance(self, time: int, cloud: Cloud | None) -> tuple[Cloud, Outcome]:
        space, states = self.space, self._ways.states
        # The oldest regimes are summed out. Those before the first day are taken to be zeros.
        past = cloud.weights if cloud else np.eye(1, self._count)[0]
        before = np.tile(past.reshape(-1, self._daily).sum(axis=1), self._daily)
        for law in space.laws if time < space.length or space.has_day else []:
            following = law.next_state(time, states)
            assert isinstance(following, Categorical)
            taken = states[0, law.rows].T.astype(int)[None]
            before *= np.nan_to_num(np.take_along_axis(following.chances, taken, 0)[0]).prod(axis=1)
        with np.errstate(divide="ignore"):
            before, _ = normalised(np.log(before))
            weights, score = normalised(np.log(before) + space.observe(time, states).log_density())
        outcome = Outcome(score, np.inf, lambda: Weighted(self._ways, before))
        return Cloud(self._ways, weights), outcome

    def saved(self, cloud: Cloud) -> dict[str, np.ndarray]:
        return {"weights": cloud.weights[:, None]}

    def restored(self, time: int, saved: Mapping[str, np.ndarray]) -> Cloud:
        return Cloud(self._ways, saved["weights"][:, 0])

    def shapes(self, time: int) -> dict[str, tuple[int, ...]]:
        return {"weights": (self._count,)}
