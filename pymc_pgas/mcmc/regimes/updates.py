"""The draw of some regimes, alone or with a path, and the moves of parameters without them."""

import contextlib
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import FEWEST_DRAWS, Window
from pymc_pgas.mcmc.metropolis.adaptation import AdaptiveProposal
from pymc_pgas.mcmc.metropolis.laplace import find_mode
from pymc_pgas.mcmc.regimes.density import HiddenMarkov, RegimeDensity
from pymc_pgas.mcmc.regimes.kernel import draw_back, summed_move
from pymc_pgas.mcmc.regimes.pool import Pool
from pymc_pgas.numerics.vector import WIDTH

INDEPENDENT = 0.0  # as the scale of a move
#: The draws that show where a path lies, and that show the curves of the parameters' posterior.
_FOR_A_POOL, _FOR_THE_SHAPE = 10, 160


@dataclass(eq=False)
class RegimeDraw(Update):
    """An exact draw of the regimes, given everything else."""

    compiled: RegimeDensity

    name = "Forward filtering, backward sampling"
    nodes: ClassVar[int] = WIDTH  # for each day of a path

    @property
    def moves(self) -> np.ndarray:
        return np.append(self.compiled.states, self.compiled.theta)

    def load(self) -> None:
        summed_move.load()
        draw_back.load()

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self.hidden = HiddenMarkov(self.compiled, self.nodes)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        self.hidden.draw(values, chain.stream)

    def _move(
        self, adaptive: AdaptiveProposal, values: np.ndarray, chain: Chain, scale: float
    ) -> float:
        """Move θ with the hidden states summed out, and draw them. Returns the chance of a move."""
        hidden = self.hidden
        lane, acceptance = summed_move.unchecked(
            hidden.density, hidden.trellis, adaptive.proposal, values, chain.stream, scale
        )
        if np.isfinite(hidden.trellis.log_totals[lane]):
            hidden.draw_back(values, chain.stream, lane)
        return float(acceptance)


@dataclass(eq=False)
class SummedMove(RegimeDraw):
    """A random walk and independence proposals, which one pass of the filter weighs together."""

    name = "Joint Metropolis with the regimes summed out"

    def start(self, values: np.ndarray, chain: Chain) -> None:
        super().start(values, chain)
        self._search(values, chain, relocate=chain.tuning)

    def _search(self, values: np.ndarray, chain: Chain, relocate: bool) -> None:
        entries = self.compiled.theta
        mode, root = find_mode(lambda x: self.hidden.log_densities(values, x), values[entries])
        unit = np.eye(len(mode))
        self.proposal = AdaptiveProposal(unit, unit, mode, root, WIDTH - 1)
        self._thetas: list[np.ndarray] = []
        if relocate:
            # Chains start apart, and off any saddle at which the regimes are all alike.
            tries = mode + np.outer([1, 0.3, 0.1, 0], root @ chain.rng.standard_normal(len(mode)))
            logs = self.hidden.log_densities(values, tries)
            values[entries] = tries[np.argmax(logs > logs[-1] - 4 * len(mode) - 4)]
            self.hidden.draw(values, chain.stream)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        adaptive = self.proposal
        walked = self._move(adaptive, values, chain, adaptive.scale.value)
        chain.reports["accept_rate"].append(self._move(adaptive, values, chain, INDEPENDENT))
        chain.reports["proposal_scale"].append(adaptive.scale.value)
        if chain.adapting:
            adaptive.scale.learn(walked)
            adaptive.record()
            self._thetas.append(theta := values[self.compiled.theta])
            adaptive.learn_shape(theta, robust=True)

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        if chain.adapting and window.initial:
            self._search(values, chain, relocate=True)
        elif chain.adapting and (count := len(self._thetas)) >= _FOR_THE_SHAPE:
            self.proposal.learn_transport(np.array(self._thetas[count // 4 :]))
            self.proposal.learn_densities()


@dataclass(eq=False)
class PooledDraw(RegimeDraw):
    """Draws the regimes and a path together. Its nodes stay put until another update moves it."""

    name = "Embedded HMM of the regimes and the path"

    def start(self, values: np.ndarray, chain: Chain) -> None:
        super().start(values, chain)
        assert self.compiled.path
        self._path = self.compiled.path.entries
        x = values[self._path]
        self.pool = Pool.of(x, np.full(len(x), 4 * np.sum(np.diff(x) ** 2) / len(x) or 1.0))
        self._sums, self._count = np.zeros((2, len(x))), 0

    def step(self, values: np.ndarray, chain: Chain) -> None:
        if found := self.pool.through(self.nodes, values[self._path]):
            self.hidden.set_pool(*found)
            self._draw(values, chain)
        if chain.tuning:
            gaps = values[self._path] - self.pool.centres
            self._sums += gaps, gaps**2
            self._count += 1

    def _draw(self, values: np.ndarray, chain: Chain) -> None:
        self.hidden.draw(values, chain.stream)

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        if self._count >= _FOR_A_POOL:
            shifts, squares = self._sums / self._count
            self.pool = Pool.of(self.pool.centres + shifts, squares - shifts**2)
            self._sums[:], self._count = 0, 0


@dataclass(eq=False)
class PooledMove(PooledDraw):
    """The same, after one independence proposal with both summed out (Shestopaloff and Neal 2013).

    Given the regimes, their levels and chances are far surer than they are given the data.
    """

    name = "Joint Metropolis with the regimes and the path summed out"
    nodes = 2 * WIDTH  # With fewer, the sum favours the current θ.

    def start(self, values: np.ndarray, chain: Chain) -> None:
        super().start(values, chain)
        self.proposal: AdaptiveProposal | None = None
        self._thetas: list[np.ndarray] = []

    def _draw(self, values: np.ndarray, chain: Chain) -> None:
        if self.proposal:
            self._move(self.proposal, values, chain, INDEPENDENT)
        else:
            super()._draw(values, chain)
        if chain.adapting:
            self._thetas.append(values[self.compiled.theta])

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        super().adapt(values, chain, window)
        if len(draws := np.array(self._thetas[len(self._thetas) // 4 :])) >= FEWEST_DRAWS:
            unit = np.eye(draws.shape[1])
            with contextlib.suppress(np.linalg.LinAlgError):
                root = np.linalg.cholesky(np.cov(draws.T).reshape(unit.shape))
                self.proposal = AdaptiveProposal(unit, unit, draws.mean(axis=0), root, tries=1)
