"""More work in each draw for one path and its parameters, where tuning finds them slow."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.autocorrelation import inefficiencies
from pymc_pgas.inference.lattice_moves import LatticeMoves
from pymc_pgas.inference.lattices import Lattices
from pymc_pgas.inference.updates.base import Report, Update
from pymc_pgas.inference.updates.path import PathUpdate
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.simd.random import new_stream
from pymc_pgas.kernels.simd.vector import WIDTH

#: The spells of tuning over which the chain is watched.
_FIRST, _SECOND = range(49, 451), range(451, 901)
#: The inefficiency factor that it lets be, the one that it aims for, and the most rounds.
_LET_BE, _AIM, _MOST = 2.5, 2.0, 8
#: By this draw, a factor above this one is no accident. Such a chain takes a lattice at once.
_EARLY, _PLAINLY_SLOW = 128, 6
#: Some state is slow if its factor is above this. Among a thousand of them, noise stays under it.
_SLOW_STATE = 4.5
_LONGEST_WAIT = 100
#: A lattice is fitted to every third draw, of a path no longer than this, and is then tried out.
_THINNING, _LONGEST_PATH, _TRIALS = 3, 100_000, 16
#: A pass over it gives as many of these draws as leave the factor under this.
_TURNS, _MOST_FACTOR = (4, 2, 1), 3.0
#: Fewer if their number times the proposal's error is above this. A shape that it fits badly may
#: hide a small mode that tuning never met, and a visit there lasts for as many passes.
_MOST_ERROR_IN_ALL = 0.3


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
        if iteration == _EARLY and self._slowness()[0] > _PLAINLY_SLOW:
            self._take_lattices(values)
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
        was_summed, self._draws, self._waits = joint.summed is not None, [], []
        if was_summed or factor > _LET_BE or slow_state:
            self._take_lattices(values)
        if joint.summed and not was_summed:
            return
        self.rounds = math.ceil(min(factor / _AIM, _MOST)) if factor > _LET_BE else 1
        if joint.summed:
            joint.summed.turns = self._turns(factor, joint.proposal.error)
        self.sweeps += 2 * (slow_state and not joint.summed)
        wary = self.sweeps > 0
        if (wary or self.rounds > 1) and not (self._sweep and self._sweep.wary == wary):
            self._sweep = PathUpdate(joint.space, WIDTH, True, wary)
            self._sweep.start(values, self._rng, relocate=False)

    def _slowness(self) -> tuple[float, bool]:
        """The worst parameter's factor for one round and one turn, and whether a state is slow."""
        parameters, states = np.split(inefficiencies(np.array(self._draws)), [len(self._own)])
        # Moves that are nearly sure to fail show trouble that a short run may not yet have met.
        # One long visit to a tail is no such sign.
        wait = np.median([part.mean() for part in np.array_split(self._waits, 4)])
        excess = max(self.rounds * (parameters.max() - 1), 2 * (wait - 1))
        turns = self.joint.summed.turns if self.joint.summed else 1
        return 1 + excess / turns, bool(states.max() > _SLOW_STATE)

    def _turns(self, factor: float = 1.0, error: float = 0.0) -> int:
        """One, if another step moves what the density reads: that would waste the rest."""
        program = self.joint.space.program
        alone = program.last_given < 0 and len(self._own) == len(program.coordinates)
        load = max((factor - 1) / (_MOST_FACTOR - 1), error / _MOST_ERROR_IN_ALL)
        return next((n for n in _TURNS if alone and n * load < 1), 1)

    def _take_lattices(self, values: np.ndarray) -> None:
        """Unless they move less freely than the present move, as rounding may make them."""
        joint, program = self.joint, self.joint.space.program
        if not self._paths:
            return
        try:
            moves = LatticeMoves(program, Lattices(program, self._own, np.array(self._paths)))
        except NotImplementedError:
            return
        given = joint.proposal.proposal, values.copy(), new_stream(self._rng)
        if not np.mean([moves.move(*given) for _ in range(_TRIALS)]) > 0.7 * joint.acceptance:
            return
        if not joint.summed:
            self.rounds, self.sweeps, self._draws, self._waits = 1, 0, [], []
            joint.proposal.moves.clear()
        joint.summed, moves.turns = moves, self._turns()
