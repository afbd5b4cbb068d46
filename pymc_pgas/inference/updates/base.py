"""What every kind of update offers to the schedule that runs it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_pgas.compiler.program import Program

#: What one move has to say, by the name of the statistic.
Report = dict[str, Any]


class Statistic(NamedTuple):
    """One number for each draw, made from all that the updates reported under its name."""

    dtype: type
    combine: Callable[[list[Any]], Any]


def is_checkpoint(iteration: int) -> bool:
    """Guides are fitted again each time that the length of tuning doubles."""
    return iteration >= 8 and iteration & (iteration - 1) == 0


@dataclass(eq=False)
class Update(ABC):
    """A move that keeps the posterior. It changes `values`, the flat point, in place.

    Its fields are what the plan gives it. All else belongs to one chain, and is made by `start`.
    """

    #: The statistics that it adds to its step's own.
    statistics: ClassVar[Mapping[str, Statistic]] = {}
    #: Whether it is tuned even with `adapt=False`, as it could not move otherwise.
    needs_tuning: ClassVar[bool] = False

    @property
    @abstractmethod
    def programs(self) -> Sequence[Program]:
        """The densities that it uses. They are checked at the start, and say what may change."""

    @abstractmethod
    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        """Begin a new chain. If `relocate`, tuning follows, and parameters may jump anywhere."""

    @abstractmethod
    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report | list[Report]:
        """Make the move. Kernels draw from `stream`, and Python from the `rng` of `start`."""

    @property
    def midway(self) -> bool:
        """Whether it has draws in hand, which any other move would waste. Others then wait."""
        return False

    def tune(self, values: np.ndarray) -> None:
        """Learn from the move just made. It is not called once tuning has ended."""
        return

    def review(self, values: np.ndarray, iteration: int) -> None:
        """Change course, before any update of this tuning iteration has moved."""
        return

    def complaint(self, values: np.ndarray) -> str | None:
        """What the user should know of the moves since tuning ended, if anything."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        # A chain's state holds addresses that mean nothing in another process.
        return {field.name: getattr(self, field.name) for field in fields(self)}
