"""The order in which a chain's parameters and paths leave their start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_pgas.inference.roles import Roles
from pymc_pgas.inference.starts import draw_tied_paths, spread_groups
from pymc_pgas.inference.updates.base import Update
from pymc_pgas.inference.updates.whitened import WhitenedUpdate


@dataclass(eq=False)
class Opening:
    """Takes the variables `names` to the posterior's mode, by a search along each path.

    Every method starts in this way, so that none is judged by its way in from afar.
    """

    model: pm.Model
    roles: Roles
    names: list[str]
    searches: list[WhitenedUpdate]
    draws: Sequence[Update] = ()  # exact ones, which need no search

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> list[Update]:
        """Returns the updates that it has started."""
        spread_groups(self.model, self.roles, values, self._late_groups(relocate))
        # A scale that met a block still at its prior's centre would fall to zero.
        for draw in self.draws:
            draw.start(values, rng, relocate)
        given = values.copy()
        draw_tied_paths(self.roles, values, rng)
        for search in self.searches:
            series = search.space.series
            path = slice(series.start, series.start + series.length)
            values[path] = given[path]
            search.start(values, rng, relocate)
        return [*self.draws, *self.searches]

    def _late_groups(self, relocate: bool) -> list[str]:
        """The variables that would not move before a parameter of their own prior does."""
        owners = self.roles.reading.owners
        joint = {name for search in self.searches for name in owners(search.space.joint)}
        early = self.names if relocate else []
        return [
            name
            for name, above in self.roles.hyperparameters.items()
            if above & (joint if name in early else set(self.names))
        ]
