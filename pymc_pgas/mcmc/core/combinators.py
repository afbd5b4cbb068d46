"""Updates that are made of others: in turn, now and then, over again, and with a block left out."""

from abc import abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import FEWEST_DRAWS, Window, inefficiencies

#: Above this inefficiency factor, some R-hat among a hundred passes 1.01 in a default fit.
_AIM, _MOST_ROUNDS = 3.0, 4


@dataclass(eq=False)
class Cycle(Update):
    """Some updates in turn."""

    updates: Sequence[Update]

    @property
    def parts(self) -> Sequence[Update]:
        return self.updates

    def start(self, values: np.ndarray, chain: Chain) -> None:
        for update in self.updates:
            update.start(values, chain)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        for update in self.updates:
            update.step(values, chain)

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        for update in self.updates:
            update.adapt(values, chain, window)

    def review(self, values: np.ndarray, chain: Chain) -> Iterator[str]:
        for update in self.updates:
            yield from update.review(values, chain)


@dataclass(eq=False)
class Every(Cycle):
    """Some updates in one draw of `period`, once the chain has settled."""

    period: int

    optional = True

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._count = 0
        super().start(values, chain)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        if chain.midway:
            return
        self._count += 1
        if self._is_due(values) or not chain.settled:
            super().step(values, chain)

    def _is_due(self, values: np.ndarray) -> bool:
        return self._count % self.period == 0


@dataclass(eq=False)
class Repeat(Update):
    """More rounds, in each kept draw, of updates that have had their turn: thinning.

    That gains no effective draws a second, but gives a default fit enough of them. The number of
    rounds follows the slowest of the `watched` entries in the later half of tuning.
    """

    updates: Sequence[Update]
    watched: np.ndarray

    optional = True

    @property
    def parts(self) -> Sequence[Update]:
        return self.updates

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self.rounds, self._tuned = 1, 0
        self._draws: deque[np.ndarray] = deque(maxlen=500)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        if chain.tuning:
            self._tuned += 1
            self._draws.append(values[self.watched])
            return
        if self._draws:
            self._choose_rounds()
        chain.repeating = True
        for _ in range(self.rounds - 1):
            for update in self.updates:
                update.step(values, chain)
        chain.repeating = False

    def _choose_rounds(self) -> None:
        draws = np.array(self._draws)[-self._tuned // 2 :]
        self._draws.clear()
        if len(draws) >= FEWEST_DRAWS:
            # R-hat looks at the distances from the median too.
            distances = np.abs(draws - np.median(draws, axis=0))
            factor = inefficiencies(np.hstack([draws, distances])).max()
            self.rounds = min(max(round(factor / _AIM), 1), _MOST_ROUNDS)


@dataclass(eq=False)
class Integrable(Update):
    """A block whose distribution given the rest is known. Its `step` is an exact draw."""

    @abstractmethod
    def condition(self, values: np.ndarray, chain: Chain) -> None:
        """Work out that distribution, for the updates that integrate the block out."""


@dataclass(eq=False)
class Collapsed(Cycle):
    """Some updates with a block integrated out, and then its draw (Liu 1994).

    The draw must come before anything conditions on the block again (van Dyk and Park 2008).
    """

    block: Integrable

    @property
    def parts(self) -> Sequence[Update]:
        return [*self.updates, self.block]

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self.block.start(values, chain)
        self.block.condition(values, chain)
        super().start(values, chain)
        self.block.step(values, chain)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        self.block.condition(values, chain)
        super().step(values, chain)
        self.block.step(values, chain)

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        self.block.adapt(values, chain, window)
        self.block.condition(values, chain)
        super().adapt(values, chain, window)
        self.block.step(values, chain)

    def review(self, values: np.ndarray, chain: Chain) -> Iterator[str]:
        self.block.condition(values, chain)
        yield from super().review(values, chain)
