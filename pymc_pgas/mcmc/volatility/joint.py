"""The default move of a path's parameters: together, and with the path in tow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.mcmc.core.roles import StateSpace
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import Window
from pymc_pgas.mcmc.metropolis.conditional import ConditionalUpdate
from pymc_pgas.mcmc.volatility.embedded_hmm.moves import EmbeddedHMM
from pymc_pgas.mcmc.volatility.embedded_hmm.selection import Selection
from pymc_pgas.mcmc.volatility.guide.chain import Guide
from pymc_pgas.mcmc.volatility.guide.fitting import FEWEST_FOR_A_FIT, FittedGuide
from pymc_pgas.mcmc.volatility.guide.polynomials import quickest_guide
from pymc_pgas.mcmc.volatility.guide.relinearisation import relinearised_guide
from pymc_pgas.mcmc.volatility.guide.whitened import whitened_move
from pymc_pgas.mcmc.volatility.laplace import ModeSearch
from pymc_pgas.numerics.vector import WIDTH

INDEPENDENT = 0.0  # as the scale of a move
#: The draws of θ that show its spread, and that show its posterior's curves.
_FOR_THE_SPREAD, _FOR_THE_SHAPE = 50, 160


@dataclass(eq=False)
class JointUpdate(Update):
    """Independence proposals, and a random walk: seldom if they do well, else in every draw.

    Both hold the guide's innovations fixed. Where the guide is poor, the paper's move given the
    path is made too. Where tuning finds the chain slow, an embedded HMM may sum the path out.
    """

    space: StateSpace
    restarts: bool  # whether its mode depends on other updates, and so is sought again
    given_path: Callable[[], Program] | None = None  # compiles the density for the paper's move
    summable: bool = False

    @property
    def name(self) -> str:
        name = "Non-centred joint Metropolis"
        return f"{name}, or an embedded HMM if that is slow" if self.summable else name

    @property
    def moves(self) -> np.ndarray:
        return np.concatenate([self.owns, self.space.wide, self.space.series.entries])

    @property
    def poor(self) -> bool:
        return self.acceptance < 0.6 or not self.fitted.works

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self.fitted = FittedGuide(self.space.program)
        self.acceptance, self._count = 1.0, 0
        self.summed: EmbeddedHMM | None = None
        self._selection = Selection(self.space, self.owns) if self.summable else None
        self._conditional: ConditionalUpdate | None = None
        self._search(values, chain, relocate=chain.tuning)
        self._add_conditional(values, chain)

    def _search(self, values: np.ndarray, chain: Chain, relocate: bool) -> None:
        self.proposal = ModeSearch(self.space, self.fitted, self.owns).run(
            values, chain.rng, relocate
        )
        #: The guides of the independence proposals and of the walk, which goes into the tails.
        self.quick = self.careful = self.fitted.guide
        self._thetas: list[np.ndarray] = []
        self._refitted = 0

    def step(self, values: np.ndarray, chain: Chain) -> None:
        adaptive, poor = self.proposal, self.poor
        fresh = not (self.summed and self.summed.midway)
        if self.summed:
            acceptance = self.summed.move(adaptive.proposal, values, chain.stream)
            chain.midway = self.summed.midway
        else:
            for _ in range(2 if poor else 1):
                acceptance = self._move(self.quick, values, chain, INDEPENDENT, 1.0)
        chain.reports["accept_rate"].append(acceptance)
        chain.reports["proposal_scale"].append(adaptive.scale.value)
        if chain.adapting and fresh:
            adaptive.record()
        if not chain.midway:
            self._walk(values, chain, 1.0 if poor else 0.25 if chain.adapting else 0.02)
        if chain.adapting:
            self._learn(values, chain, acceptance)

    def _walk(self, values: np.ndarray, chain: Chain, chance: float) -> None:
        guide, scale = self.quick if self.summed else self.careful, self.proposal.scale
        acceptance = self._move(guide, values, chain, scale.value, chance)
        if chain.adapting and not np.isnan(acceptance):
            scale.learn(acceptance)
        if self._conditional and (self.poor or not self.summed):
            self._conditional.step(values, chain)

    def _move(
        self, guide: Guide, values: np.ndarray, chain: Chain, scale: float, chance: float
    ) -> float:
        fitted, proposal = self.fitted, self.proposal.proposal
        return whitened_move.unchecked(
            fitted.density, guide, proposal, values, chain.stream, fitted.sharpness, scale, chance
        )

    def _learn(self, values: np.ndarray, chain: Chain, acceptance: float) -> None:
        self._count += 1
        self._thetas.append(theta := values[self.space.program.coordinates])
        self.proposal.learn_shape(theta, robust=True)
        self.acceptance += (acceptance - self.acceptance) * 4 / (self._count + 20)
        if self._selection and chain.settled:
            self._selection.record(values, acceptance)

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        if not chain.adapting:
            return
        if window.initial and self.restarts:
            self._search(values, chain, relocate=True)
        if len(self._thetas) - self._refitted >= FEWEST_FOR_A_FIT:
            self._refit_guides(values, chain)
        if (count := len(self._thetas)) >= _FOR_THE_SHAPE:
            self.proposal.learn_transport(np.array(self._thetas[count // 4 :]))
            self.proposal.learn_densities()
        if self._selection:
            before, least = self.summed, 0.7 * self.acceptance
            self.summed = self._selection.choose(
                before, self.proposal, least, values, chain, window
            )
            if self.summed and not before:
                self.proposal.moves.clear()
                chain.redrawn.add(self.space.series.name)
        if self._conditional:
            self._conditional.adapt(values, chain, window)
        self._add_conditional(values, chain)

    def _add_conditional(self, values: np.ndarray, chain: Chain) -> None:
        if self.poor and self.given_path and not self._conditional:
            self._conditional = ConditionalUpdate(self.given_path(), WIDTH - 1)
            self._conditional.prepare(values, chain, relocate=False)

    def _refit_guides(self, values: np.ndarray, chain: Chain) -> None:
        """At the proposal's mean."""
        coordinates, proposal = self.space.program.coordinates, self.proposal.proposal
        centre, gap = values.copy(), proposal.mean - proposal.projection @ values[coordinates]
        centre[coordinates] += proposal.basis @ gap
        self.fitted.fit(centre)
        following = None
        if len(self._thetas) >= _FOR_THE_SPREAD and not self.summed:
            in_use = self.careful.passes > 0
            following = relinearised_guide(
                self.fitted, centre, self._directions(), chain.rng, in_use
            )
        thetas, self._refitted = np.array(self._thetas[self._refitted :]), len(self._thetas)
        self.careful = following or self.fitted.guide
        self.quick = following or quickest_guide(self.fitted, values, thetas, tolerance=0.3)

    def _directions(self) -> np.ndarray:
        """The mean change in θ as each parameter of the likelihood rises by one deviation."""
        proposal, space = self.proposal.proposal, self.space
        root = proposal.basis @ proposal.cholesky
        dynamics = np.isin(space.program.coordinates, [*space.persistence, *space.level])
        rows = root[np.isin(space.program.coordinates, self.owns) & ~dynamics]
        return rows / np.linalg.norm(rows, axis=1, keepdims=True) @ root.T
