"""The paper's draw of μ given the path: now and then, and always when φ or σ is far out.

As φ nears 1 the tails of μ grow heavier than those of any fixed proposal. The path's density is
normal in μ, so a normal draw suits any smooth prior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.combinators import Every
from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import Window
from pymc_pgas.mcmc.metropolis.conditional import ConditionalUpdate
from pymc_pgas.mcmc.volatility.joint import JointUpdate

_PERIOD = 16


@dataclass(eq=False)
class EveryOrInTails(Every):
    """Also in each draw where a `watched` entry is two standard deviations from its mean.

    The updates must not change those entries, which may then decide when they run.
    """

    watched: np.ndarray

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._draws: list[np.ndarray] = []
        self._usual: list[tuple[int, float, float]] = []
        super().start(values, chain)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        if chain.tuning:
            self._draws.append(values[self.watched])
        super().step(values, chain)

    def _is_due(self, values: np.ndarray) -> bool:
        usual = all(low <= values[k] <= high for k, low, high in self._usual)
        return super()._is_due(values) or not usual

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        if self._draws:
            mean, reach = np.mean(self._draws, axis=0), 2 * np.std(self._draws, axis=0)
            self._usual = list(zip(self.watched, mean - reach, mean + reach, strict=True))
        self._draws = []
        super().adapt(values, chain, window)


def level_updates(roles: Roles, joints: Sequence[JointUpdate]) -> Iterator[Update]:
    """One for each entry that these updates move, and that sets only a path's mean."""
    spaces = {k: each.space for each in joints for k in np.intersect1d(each.space.level, each.owns)}
    for entry, space in spaces.items():
        draw = ConditionalUpdate(roles.conditional(np.array([entry])), nearly_normal=True)
        yield EveryOrInTails([draw], _PERIOD, space.persistence)
