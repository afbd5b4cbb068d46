"""The paper's move given the path, for the paths whose guide turns out poor."""

from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.roles import Roles
from pymc_pgas.inference.updates.base import Report, Update, is_checkpoint
from pymc_pgas.inference.updates.parameters import ConditionalUpdate
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.simd.vector import WIDTH


@dataclass(eq=False)
class CentredUpdate(Update):
    """Where the guide is poor, the move given the path may do better: make both from then on."""

    roles: Roles
    joints: list[WhitenedUpdate]
    restarts: bool

    @property
    def programs(self) -> list[Program]:
        # Most chains need none of its own, so each is compiled when it is first wanted.
        return []

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._rng, self._unaided = rng, list(self.joints)
        self.moves: dict[WhitenedUpdate, ConditionalUpdate] = {}
        self._add_moves(values)

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        # Each learns from its own move, before the next one changes the point.
        for joint, move in self.moves.items():
            if joint.poor or not joint.summed:
                move.step(values, stream, tuning)
                if tuning:
                    move.tune(values)
        return {}

    def review(self, values: np.ndarray, iteration: int) -> None:
        for move in self.moves.values():
            move.review(values, iteration)
        if is_checkpoint(iteration):
            self._add_moves(values)

    def _add_moves(self, values: np.ndarray) -> None:
        for joint in [update for update in self._unaided if update.poor]:
            if len(block := np.intersect1d(joint.space.joint, joint.owned)):
                move = ConditionalUpdate(self.roles.conditional(block), WIDTH - 1, self.restarts)
                move.start(values, self._rng, relocate=False)
                self.moves[joint] = move
            self._unaided.remove(joint)
