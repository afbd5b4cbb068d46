"""One Gibbs cycle, split between the two steps, and its life through a chain."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pymc as pm

from pymc_pgas.compiler.verification import check_start
from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.core.starts import spread_groups, undo_collapse
from pymc_pgas.mcmc.core.update import Chain, Run, Update
from pymc_pgas.mcmc.runaway import check_runaway
from pymc_pgas.structure.density.imputation import Point


@dataclass(eq=False)
class Schedule:
    """Its fields are the plan's. All else belongs to one chain, and is made by `start`."""

    model: pm.Model
    roles: Roles
    parameters: Update | None  # what `JointMetropolis` does
    paths: Update | None  # what `CPFAS` does
    names: tuple[str, ...]  # of the parameters
    reads_cached: bool  # whether any update reads a cached tensor

    #: Whether a chain has begun. Either step ends it, by taking the next chain's generator.
    running = False

    @property
    def halves(self) -> list[Update]:
        return [half for half in (self.parameters, self.paths) if half]

    def load(self) -> None:
        for half in self.halves:
            for update in half.walk():
                update.load()

    def flatten(self, point: Point) -> np.ndarray:
        """A cached tensor can be dear, so it is left at zero unless some update reads one."""
        reading = self.roles.reading
        values = reading.flatten(point, self.reads_cached)
        missing = reading.length - len(values)
        return np.append(values, np.zeros(missing)) if missing else values

    def check_start(self, values: np.ndarray) -> None:
        check_start(self.roles.reading, values)
        self.roles.verify(values)

    def start(self, values: np.ndarray, chain: Chain, tune: int | None, chosen: bool) -> None:
        """Start both halves. `chosen` is whether the user gave start values."""
        owned = self.roles.reading.entries(self.names)
        undo_collapse(self.roles, values, owned, chosen or not chain.tuning)
        self.check_start(values)
        spread_groups(self.model, self.roles, values, set(self.names), chain.tuning)
        for half in self.halves:
            half.start(values, chain)
        self.runs = {half: Run(half, chain, tune) for half in self.halves}
        self.running = True

    def review(self, values: np.ndarray, chain: Chain) -> list[str]:
        """After the last draw: raise an error if the draws are wrong, and return any advice."""
        check_runaway(self.roles.reading, values)
        return [advice for half in self.halves for advice in half.review(values, chain)]

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}
