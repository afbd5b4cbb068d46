"""Takes each path and its parameters from PyMC's start to the posterior's mode.

Every method starts in this way, so that none is judged by its way in from afar.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.combinators import Cycle
from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.core.starts import flat_spaces
from pymc_pgas.mcmc.core.update import Chain
from pymc_pgas.mcmc.volatility.guide.fitting import FittedGuide
from pymc_pgas.mcmc.volatility.joint import JointUpdate


@dataclass(eq=False)
class Initialised(Cycle):
    """Joint updates, each of which begins with a search. Any that are not among the cycle's own
    `updates` do no more than that."""

    roles: Roles
    searches: Sequence[JointUpdate]

    def start(self, values: np.ndarray, chain: Chain) -> None:
        given = values.copy()
        self._draw_tied_paths(values, chain.rng)
        for search in self.searches:
            # A search sees from a flat path that it has yet to find the data's scale.
            values[search.space.series.entries] = given[search.space.series.entries]
            search.start(values, chain)

    def _draw_tied_paths(self, values: np.ndarray, rng: np.random.Generator) -> None:
        """Those whose parameters do not all move with that path alone."""
        roles = self.roles
        moved = np.concatenate([[], *(space.program.coordinates for space in roles.spaces)])
        for space in flat_spaces(roles, values):
            own = np.isin(space.inputs, space.program.coordinates)
            elsewhere = ((moved == space.inputs[:, None]).sum(axis=1) > own).any()
            # Nothing says what a law with no parameters of its own shares.
            unknown = not space.series.has_gaussian_steps and len(roles.series) > 1
            if elsewhere or unknown or space.series.name in roles.pooled:
                FittedGuide(space.program).fit_and_draw(values, rng)
