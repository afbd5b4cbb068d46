"""More work in each draw for one path and its parameters, where tuning finds them slow."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.autocorrelation import inefficiencies
from pymc_pgas.inference.lattices import Lattices
from pymc_pgas.inference.updates.base import Report, Update
from pymc_pgas.inference.updates.path import PathUpdate
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.simd.random import new_stream
from pymc_pgas.kernels.simd.vector import WIDTH

#: The spells of tuning over which the chain is watched.
_FIRST, _SECOND = range(113, 451), range(451, 901)
#: The inefficiency factor that it lets be, the one that it aims for, and the most rounds.
_LET_BE, _AIM, _MOST = 2.5, 2.0, 8
#: Some state is slow if its factor is above this. Among a thousand of them, noise stays under it.
_SLOW_STATE = 4.5
_LONGEST_WAIT = 100
#: A lattice is fitted to every third draw, of a path no longer than this, and is then tried out.
_THINNING, _LONGEST_PATH, _TRIALS = 3, 100_000, 16


@dataclass(eq=False)
class RoundsUpdate(Update):
    """Where the likelihood is far from normal in the innovations, they hold the parameters back.

    So it is with jumps, or leverage under Student-t errors. The cure is to sum the path out on a
    lattice. For what that leaves, or where there can be none, a draw has more rounds of both
    moves; and more wide sweeps, if some days have two modes.
    """

    joint: WhitenedUpdate

    @property
    def programs(self) -> list[Program]:
        return []

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._rng, self.rounds, self.sweeps = rng, 1, 0
        self._sweep: PathUpdate | None = None
        self._waits: list[float] = []
        self._draws: list[np.ndarray] = []
        self._paths: list[np.ndarray] = []
        space = self.joint.space
        self._own = np.intersect1d(space.program.coordinates, self.joint.owned)
        self._whole = np.append(self._own, space.series.entries)
        states = space.series.entries[:: 2 + space.series.length // 2000]
        self._watched = np.append(self._own, states)

    def review(self, values: np.ndarray, iteration: int) -> None:
        if iteration in _FIRST or iteration in _SECOND:
            self._draws.append(values[self._watched])
            self._waits.append(1 / max(self.joint.latest_acceptance, 1 / _LONGEST_WAIT))
            if iteration % _THINNING == 0 and self.joint.space.series.length <= _LONGEST_PATH:
                self._paths.append(values[self._whole].astype(np.float32))
        if iteration in (_FIRST[-1], _SECOND[-1]):
            self._decide(values)
        if iteration == _SECOND[-1]:
            self._paths = []

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        if self._sweep:
            for move in [self._sweep, self.joint] * (self.rounds - 1) + [self._sweep] * self.sweeps:
                move.step(values, stream, tuning)
                if tuning:
                    move.tune(values)
        return {}

    def _decide(self, values: np.ndarray) -> None:
        joint, (factor, slow_state) = self.joint, self._slowness()
        was_summed = joint.lattices is not None
        if was_summed or factor > _LET_BE or slow_state:
            joint.lattices = self._lattices(values) or joint.lattices
        if joint.lattices and not was_summed:
            self.rounds, self.sweeps = 1, 0
            return
        # A lattice's first draws, with proposals yet to catch up, make it look slower than it is.
        let_be = _LET_BE + 1.5 * was_summed
        self.rounds = math.ceil(min(factor / _AIM, _MOST)) if factor > let_be else 1
        self.sweeps += 2 * (slow_state and not joint.lattices)
        wary = self.sweeps > 0
        if (wary or self.rounds > 1) and not (self._sweep and self._sweep.wary == wary):
            self._sweep = PathUpdate(joint.space, WIDTH, True, wary)
            self._sweep.start(values, self._rng, relocate=False)

    def _slowness(self) -> tuple[float, bool]:
        """The worst parameter's inefficiency factor for one round, and whether a state is slow."""
        parameters, states = np.split(inefficiencies(np.array(self._draws)), [len(self._own)])
        # Moves that are nearly sure to fail show trouble that a short run may not yet have met.
        # One long visit to a tail is no such sign.
        wait = np.median([part.mean() for part in np.array_split(self._waits, 4)])
        self._draws, self._waits = [], []
        factor = max(1 + self.rounds * (parameters.max() - 1), 2 * wait - 1)
        return factor, bool(states.max() > _SLOW_STATE)

    def _lattices(self, values: np.ndarray) -> Lattices | None:
        """None unless they move about as freely as the plain move, which rounding may prevent."""
        joint, trial, stream = self.joint, values.copy(), new_stream(self._rng)
        if not self._paths:
            return None
        try:
            lattices = Lattices(joint.space.program, self._own, np.array(self._paths))
        except NotImplementedError:
            return None
        given = joint.fitted.density, joint.proposal.proposal, trial, stream
        acceptance = np.mean([lattices.move(*given) for _ in range(_TRIALS)])
        return lattices if acceptance > 0.7 * joint.acceptance else None
