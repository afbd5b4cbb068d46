"""A chain's moves on a pair of grids. One pass over them gives several draws."""

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.mcmc.metropolis.kernel import Proposal
from pymc_pgas.mcmc.volatility.embedded_hmm.grids import Grids
from pymc_pgas.mcmc.volatility.embedded_hmm.kernel import embedded_hmm_move
from pymc_pgas.numerics.density import THETA

#: A model that is sampled in other coordinates than its own comes back with such relative errors.
_ROUNDING = 1e-10


class EmbeddedHMM:
    def __init__(self, program: Program, grids: Grids, per_pass: int = 1) -> None:
        self.grids, self.per_pass = grids, per_pass
        self._density, self._to_come = program.density(), 0
        self._last = np.zeros(0)
        self._path = slice(program.start, program.start + program.length)
        self._read = np.r_[: program.last_given + 1, program.coordinates, self._path]

    @property
    def midway(self) -> bool:
        """Whether the last pass has draws still to give."""
        return self._to_come > 0

    def move(self, proposal: Proposal, values: np.ndarray, stream: np.ndarray) -> float:
        """Take the next draw, and return the chance that its pass had of moving.

        If another move has come between, the pass is made again. The count of draws goes on, as a
        schedule that depended on the chain's moves would not keep the posterior.
        """
        if not self.midway:
            self._to_come, self._lanes = self.per_pass, np.zeros(self.per_pass, np.int64)
            self._pass(proposal, values, stream)
        elif self._has_changed(values):
            self._pass(proposal, values, stream)
        lane, coordinates = next(self._next), self._density.coordinates
        values[coordinates] = self._density.table[THETA : THETA + len(coordinates), lane]
        values[self._path] = self.grids.usual.paths[1:, lane]
        self._to_come, self._last = self._to_come - 1, values[self._read]
        return self._chance

    def _has_changed(self, values: np.ndarray) -> bool:
        return bool((abs(values[self._read] - self._last) > _ROUNDING * abs(self._last)).any())

    def _pass(self, proposal: Proposal, values: np.ndarray, stream: np.ndarray) -> None:
        usual, wide = self.grids.usual, self.grids.wide
        self._chance: float = embedded_hmm_move.unchecked(
            self._density, usual, wide, proposal, values, stream, self._lanes
        )
        # The first lane has the present path, but only to within rounding.
        usual.paths[1:, 0], self._next = values[self._path], iter(self._lanes)
