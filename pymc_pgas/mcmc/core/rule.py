"""A rule: how one family of updates finds its place in a model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.core.update import NOTHING, Update


class Task(NamedTuple):
    """What one of the two steps was asked for."""

    names: tuple[str, ...]
    method: str = "guided"
    particles: int = 0


class Draft:
    """One step's part of a schedule, while the rules add to it."""

    def __init__(self, model: pm.Model, roles: Roles, task: Task) -> None:
        self.model, self.task, self.guided = model, task, task.method == "guided"
        #: The entries that the step was asked to move.
        self.entries = roles.reading.entries(task.names)
        #: The state spaces that no rule has dealt with yet.
        self.spaces = list(roles.spaces)
        #: For each path that these updates move in every draw, the draws that can go between
        #: its sweeps. A sweep is then only there to free a state that sticks.
        self.sweep_periods: dict[str, int] = {}
        #: The parameters that move with those paths, though a later rule owns them.
        self.carried = NOTHING
        #: The entries that may prove so slow that each draw needs several rounds of all updates.
        self.watched = NOTHING
        self._unclaimed = np.zeros(roles.reading.size, bool)
        self._unclaimed[self.entries] = True

    def unclaimed(self, entries: np.ndarray | None = None) -> np.ndarray:
        """The step's entries that no update owns yet; or those of them among some."""
        entries = self.entries if entries is None else entries
        return entries[self._unclaimed[entries]]

    def claim(self, update: Update) -> None:
        for each in update.walk():
            self._unclaimed[each.owns] = False

    def watch(self, entries: np.ndarray) -> None:
        self.watched = np.union1d(self.watched, entries)


class Rule:
    """It is made once for a model, which it must not keep, and tells `roles` what it finds there.

    For each schedule it then yields new updates. A later rule is left what those do not own.
    """

    def __init__(self, roles: Roles, model: pm.Model) -> None:
        self.roles = roles

    def for_parameters(self, draft: Draft) -> Iterator[Update]:
        """The updates of `JointMetropolis`."""
        yield from ()

    def for_paths(self, draft: Draft) -> Iterator[Update]:
        """The updates of `CPFAS`."""
        yield from ()
