"""Metropolis within Gibbs: a few parameters move given everything else, the paths included.

For (φ, σ) this is the paper's Algorithm 2, with the adaptation of `adaptation.py`.
"""

from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import Window
from pymc_pgas.mcmc.metropolis.adaptation import AdaptiveProposal
from pymc_pgas.mcmc.metropolis.conjugate import NORMAL, Family
from pymc_pgas.mcmc.metropolis.kernel import conditional_move
from pymc_pgas.mcmc.metropolis.laplace import find_mode
from pymc_pgas.numerics.density import THETA, conditional_density
from pymc_pgas.numerics.lanes import allocate


class ConditionalDensity:
    """A program's log density at up to eight values of its θ, given the rest of the point."""

    def __init__(self, program: Program) -> None:
        self.coordinates, self.density = program.coordinates, program.density()
        self.lanes = self.density.table[THETA : THETA + len(self.coordinates)]
        self._out = allocate(1)

    def __call__(self, values: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        self.lanes[:, : len(thetas)] = thetas.T
        conditional_density.unchecked(self.density, values, self._out)
        return self._out[0, : len(thetas)].copy()


@dataclass(eq=False)
class ConditionalUpdate(Update):
    """A conjugate draw if there is one, and else a random walk."""

    program: Program
    tries: int = 1  # how many proposals a walk weighs
    nearly_normal: bool = False  # whether a normal draw suits it, conjugate or not

    @property
    def name(self) -> str:
        if self.nearly_normal:
            return "Normal draw given the path"
        single = len(self.program.coordinates) == 1
        return "Conjugate draw or adaptive Metropolis" if single else "Joint adaptive Metropolis"

    @property
    def moves(self) -> np.ndarray:
        return self.program.coordinates

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self.prepare(values, chain, relocate=chain.tuning)

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        # The rest of the model may have been far from its mode at the last search.
        if chain.adapting and window.initial:
            self.prepare(values, chain, relocate=True)

    def prepare(self, values: np.ndarray, chain: Chain, relocate: bool) -> None:
        """Fit the proposal at the conditional mode. If `relocate`, go to a draw round that."""
        self._log_densities = ConditionalDensity(self.program)
        theta, size = values[self.moves], len(self.moves)
        self._log_densities.lanes[:] = theta[:, None]
        self.family = Family(NORMAL, theta[0]) if self.nearly_normal else None
        if self.family:
            return
        theta, root = find_mode(lambda thetas: self._log_densities(values, thetas), theta)
        self.proposal = AdaptiveProposal(np.eye(size), np.eye(size), theta, root, self.tries)
        if size == 1:
            self.family = Family.recognise(
                lambda u: self._log_densities(values, u), theta[0], abs(root.item())
            )
        step = root @ chain.rng.standard_normal(size)
        if relocate and np.isfinite(self._log_densities(values, theta + step[None]))[0]:
            values[self.moves] = theta + step

    def step(self, values: np.ndarray, chain: Chain) -> None:
        if self.family:
            entry = self.moves[0]
            values[entry], _ = self.family.draw(
                lambda u: self._log_densities(values, u), values[entry], chain.rng
            )
            return
        adaptive, scale = self.proposal, self.proposal.scale
        acceptance = conditional_move.unchecked(
            self._log_densities.density, adaptive.proposal, values, chain.stream, scale.value
        )
        chain.reports["accept_rate"].append(acceptance)
        chain.reports["proposal_scale"].append(scale.value)
        if chain.adapting:
            scale.learn(acceptance)
            if len(self.moves) > 1:
                adaptive.learn_shape(values[self.moves])
