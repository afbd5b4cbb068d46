"""An update: one move of a Gibbs cycle, and what it tells the planner of itself.

Updates work on `values`, the model's point as one flat vector. Its positions are *entries*. After
the variables come the tensors that are cached: products with data, and whatever was not compiled.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_pgas.mcmc.core.warmup import SETTLING, Window, windows
from pymc_pgas.numerics.random import new_stream

NOTHING = np.zeros(0, int)


class Statistic(NamedTuple):
    """One number for each draw, made from all that the updates reported under its name."""

    dtype: type
    combine: Callable[[list[Any]], Any]


class Chain:
    """What the updates of one chain share. Kernels draw from `stream`, and Python from `rng`."""

    def __init__(self, rng: np.random.Generator, tuning: bool) -> None:
        self.rng, self.stream, self.tuning = rng, new_stream(rng), tuning
        #: False with `adapt=False`. A move that is useless untuned then goes by `tuning`.
        self.adapting = tuning
        #: Whether the chain has been tuned for long enough to leave its start.
        self.settled = False
        #: Whether an update has draws in hand, which other moves would waste. `Every` then waits.
        self.midway = False
        #: Whether this is a further round of one draw, for the sake of what mixes slowly.
        self.repeating = False
        #: The paths that some update draws afresh, so that a state may stick under CPF-AS.
        self.redrawn: set[str] = set()
        #: What the updates have to say of this draw, by the name of the statistic.
        self.reports: dict[str, list[Any]] = defaultdict(list)


@dataclass(eq=False)
class Update(ABC):
    """A move that keeps the posterior. It changes `values` in place.

    Its fields are what its rule gives it. All else belongs to one chain, and is made by `start`.
    It conditions on every entry that shares a term of the density with one that it moves, unless it
    integrates that entry out, or draws it.
    """

    #: The entries that it answers for, which no later rule need claim.
    owns: np.ndarray = field(default_factory=lambda: NOTHING, kw_only=True)

    #: The statistics that it adds to its step's own.
    statistics: ClassVar[Mapping[str, Statistic]] = {}
    #: Whether some draws go without it.
    optional: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The method, in the literature's words. `explain` shows it."""
        return type(self).__name__

    @property
    def moves(self) -> np.ndarray:
        """All the entries that it may change."""
        return self.owns

    @property
    def integrates(self) -> np.ndarray:
        """The entries that it integrates out. They are stale until some update draws them."""
        return NOTHING

    @property
    def draws(self) -> np.ndarray:
        """The entries that it draws or computes anew, whatever they were."""
        return NOTHING

    @property
    def parts(self) -> Sequence["Update"]:
        """The updates that it runs, in order."""
        return ()

    def load(self) -> None:
        """Compile what it needs, so that worker processes do not each do so."""
        return

    def start(self, values: np.ndarray, chain: Chain) -> None:
        """Begin a new chain. If that is to be tuned, the parameters may jump anywhere."""
        return

    @abstractmethod
    def step(self, values: np.ndarray, chain: Chain) -> None:
        """Make the move, and learn from it if the chain is being tuned."""

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        """Fit its proposals to the draws so far, as a window of tuning ends."""
        return

    def review(self, values: np.ndarray, chain: Chain) -> Iterator[str]:
        """After the last draw: raise an error if the draws are wrong, and yield any advice."""
        yield from ()

    def walk(self) -> Iterator["Update"]:
        """This update and all those within it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    def __getstate__(self) -> dict[str, Any]:
        # A chain's state holds addresses that mean nothing in another process.
        return {each.name: getattr(self, each.name) for each in fields(self)}


class Run:
    """Takes an update, once started, through the warm-up and the draws. `tune` may be unknown."""

    def __init__(self, update: Update, chain: Chain, tune: int | None) -> None:
        self.update, self.chain, self._tuned = update, chain, 0
        self._windows = windows(tune)
        self._window = next(self._windows, None)

    def step(self, values: np.ndarray, tuning: bool = False, adapt: bool = True) -> None:
        chain, window = self.chain, self._window
        self._tuned += tuning
        chain.tuning, chain.adapting = tuning, tuning and adapt
        chain.settled = self._tuned > SETTLING
        chain.reports.clear()
        self.update.step(values, chain)
        if window and self._tuned == window.end:
            self.update.adapt(values, chain, window)
            self._window = next(self._windows, None)


def warm_up(update: Update, values: np.ndarray, rng: np.random.Generator, tune: int) -> Run:
    """Start and tune one update by itself, outside `pm.sample`."""
    run = Run(update, Chain(rng, tuning=False), tune)
    update.start(values, run.chain)
    for _ in range(tune):
        run.step(values, tuning=True)
    return run
