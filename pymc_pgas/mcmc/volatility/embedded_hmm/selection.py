"""Decides from a chain's tuning whether its path is to be summed out, and on which grids.

Where the likelihood is far from normal in the guide's innovations, they hold the parameters back.
So it is with jumps, or with leverage under Student-t errors.
"""

from collections import deque

import numpy as np

from pymc_pgas.mcmc.core.roles import StateSpace
from pymc_pgas.mcmc.core.update import Chain
from pymc_pgas.mcmc.core.warmup import FEWEST_DRAWS, Window, inefficiencies, thinned
from pymc_pgas.mcmc.metropolis.adaptation import AdaptiveProposal
from pymc_pgas.mcmc.volatility.embedded_hmm.grids import Grids
from pymc_pgas.mcmc.volatility.embedded_hmm.moves import EmbeddedHMM

#: The inefficiency factors above which a parameter, or one state among a thousand, is slow. They
#: are for this many draws, and rise with the noise of fewer.
_SLOW_PARAMETER, _SLOW_STATE, _ENOUGH = 2.5, 4.5, 400
_LONGEST_WAIT = 100
#: Grids are fitted to every third draw, of a path no longer than this, and are then tried out.
_THINNING, _LONGEST_PATH, _TRIALS = 3, 100_000, 16
#: A pass over them gives as many of these draws as leave the inefficiency factor under this.
_PER_PASS, _MOST_FACTOR = (4, 2, 1), 3.0
#: Fewer if their number times the proposal's error is above this. A shape that it fits badly may
#: hide a small mode that tuning never met, and a visit there lasts for as many passes.
_MOST_ERROR_IN_ALL = 0.3


class Selection:
    """One chain's record of its tuning. `owned` are the parameters that would move."""

    def __init__(self, space: StateSpace, owned: np.ndarray) -> None:
        self._program, self._owned, self._count = space.program, owned, 0
        self._whole = np.append(owned, space.series.entries)
        self._watched = np.append(owned, thinned(space.series.entries[::2], 1000))
        self._draws: deque[np.ndarray] = deque(maxlen=500)
        self._waits: deque[float] = deque(maxlen=500)
        self._paths: deque[np.ndarray] = deque(maxlen=300)

    def record(self, values: np.ndarray, acceptance: float) -> None:
        self._count += 1
        self._draws.append(values[self._watched])
        self._waits.append(1 / max(acceptance, 1 / _LONGEST_WAIT))
        if self._count % _THINNING == 0 and self._program.length <= _LONGEST_PATH:
            self._paths.append(values[self._whole].astype(np.float32))

    def choose(
        self,
        present: EmbeddedHMM | None,
        proposal: AdaptiveProposal,
        least_acceptance: float,
        values: np.ndarray,
        chain: Chain,
        window: Window,
    ) -> EmbeddedHMM | None:
        """The move that is to take the `present` one's place, which may be itself."""
        count = len(self._draws)
        if count < (_ENOUGH / 2 if present and not window.last else FEWEST_DRAWS):
            return present
        parameter, state = self._inefficiencies(present.per_pass if present else 1)
        noise = max(np.sqrt(_ENOUGH / count), 1)
        if not (present or parameter > _SLOW_PARAMETER * noise or state > _SLOW_STATE * noise):
            return None
        if chosen := self._fit(proposal, least_acceptance, values, chain) or present:
            chosen.per_pass = (
                self._per_pass(parameter, proposal.error) if present else self._per_pass()
            )
            self._draws.clear()
            self._waits.clear()
        return chosen

    def _inefficiencies(self, per_pass: int) -> tuple[float, float]:
        """The worst parameter's factor, were there one draw to a pass; and the worst state's."""
        parameters, states = np.split(inefficiencies(np.array(self._draws)), [len(self._owned)])
        # Moves that are nearly sure to fail show trouble that a short run may not yet have met.
        # One long visit to a tail is no such sign.
        wait = np.median([part.mean() for part in np.array_split(np.array(self._waits), 4)])
        return 1 + max(parameters.max() - 1, 2 * (wait - 1)) / per_pass, states.max()

    def _per_pass(self, factor: float = 1.0, error: float = 0.0) -> int:
        """One, if another step moves what the density reads: that would waste the rest."""
        program = self._program
        alone = program.last_given < 0 and len(self._owned) == len(program.coordinates)
        load = max((factor - 1) / (_MOST_FACTOR - 1), error / _MOST_ERROR_IN_ALL)
        return next((n for n in _PER_PASS if alone and n * load < 1), 1)

    def _fit(
        self, proposal: AdaptiveProposal, least_acceptance: float, values: np.ndarray, chain: Chain
    ) -> EmbeddedHMM | None:
        """None if there can be no grids, or if they hardly move, as rounding may make them."""
        if not self._paths:
            return None
        try:
            grids = Grids(self._program, self._owned, np.array(self._paths))
        except NotImplementedError:
            return None
        moves, trial = EmbeddedHMM(self._program, grids), values.copy()
        rates = [moves.move(proposal.proposal, trial, chain.stream) for _ in range(_TRIALS)]
        return moves if np.mean(rates) > least_acceptance else None
