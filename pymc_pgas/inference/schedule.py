"""Runs a list of updates through a chain, and knows no kind of update from another."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.opening import Opening
from pymc_pgas.inference.updates.base import Statistic, Update


class Schedule:
    """One step's updates, in the order in which they move. One may come several times.

    The `statistics` are always reported, and the updates may add more. An `opening` comes before
    the updates start.
    """

    def __init__(
        self,
        updates: Sequence[Update],
        statistics: Mapping[str, Statistic],
        opening: Opening | None = None,
    ) -> None:
        self.updates, self._opening = list(updates), opening
        self.statistics = dict(statistics)
        for update in updates:
            self.statistics.update(update.statistics)

    @property
    def programs(self) -> list[Program]:
        updates = [*(self._opening.searches if self._opening else []), *self.updates]
        return list(dict.fromkeys(program for update in updates for program in update.programs))

    def start(self, values: np.ndarray, rng: np.random.Generator, tuning: bool) -> None:
        self._iteration = 0
        started = self._opening.start(values, rng, tuning) if self._opening else []
        for update in dict.fromkeys(self.updates):
            if update not in started:
                update.start(values, rng, tuning)

    def step(
        self, values: np.ndarray, stream: np.ndarray, tuning: bool, adapt: bool = True
    ) -> dict[str, Any]:
        """Make each move once, but none after one that is `midway`, and return the statistics."""
        self._iteration += 1
        if tuning and adapt:
            for update in dict.fromkeys(self.updates):
                update.review(values, self._iteration)
        reports: dict[str, list[Any]] = defaultdict(list)
        for update in self.updates:
            learns = tuning and (adapt or update.needs_tuning)
            found = update.step(values, stream, learns)
            for report in found if isinstance(found, list) else [found]:
                for name, value in report.items():
                    reports[name].append(value)
            if learns:
                update.tune(values)
            if update.midway:
                break
        return {name: each.combine(reports[name]) for name, each in self.statistics.items()}

    def complaints(self, values: np.ndarray) -> str:
        return "\n".join(filter(None, (update.complaint(values) for update in self.updates)))
