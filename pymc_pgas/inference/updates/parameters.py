"""One chain's updates of parameters given the path, and their tuning."""

from dataclasses import dataclass, field

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.starts import RESTARTS
from pymc_pgas.inference.updates.base import Report, Update
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.particles.density import THETA
from pymc_pgas.kernels.proposals.adaptation import AdaptiveProposal
from pymc_pgas.kernels.proposals.conjugate import NORMAL, Family
from pymc_pgas.kernels.proposals.laplace import newton, probe_scales
from pymc_pgas.kernels.proposals.metropolis import conditional_density, conditional_move
from pymc_pgas.kernels.simd.lanes import allocate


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
    """Moves some parameters given the path: by a conjugate draw if there is one, else by a walk."""

    program: Program
    tries: int  # how many proposals a walk weighs
    restarts: bool  # whether tuning searches for the mode again
    reports: bool = False  # whether it stands for its step in the statistics

    @property
    def programs(self) -> list[Program]:
        return [self.program]

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self.log_densities, self._rng = ConditionalDensity(self.program), rng
        self.family: Family | None = None
        self._search(values, relocate)

    def review(self, values: np.ndarray, iteration: int) -> None:
        if self.restarts and iteration in RESTARTS:
            self._search(values, relocate=True)

    def _search(self, values: np.ndarray, relocate: bool) -> None:
        coordinates, rng = self.program.coordinates, self._rng
        theta, size = values[coordinates], len(coordinates)
        self.log_densities.lanes[:] = theta[:, None]

        def target(steps: np.ndarray) -> np.ndarray:
            return self.log_densities(values, theta + steps)

        root = np.diag(probe_scales(target, size))
        for _ in range(20):
            step, root, gain = newton(target, root)
            theta += step
            if gain < 0.2:
                break
        self.proposal = AdaptiveProposal(np.eye(size), np.eye(size), theta, root, self.tries)
        if size == 1:
            self.family = Family.recognise(
                lambda u: self.log_densities(values, u), theta[0], abs(root.item())
            )
        if relocate and np.isfinite(target(step := (root @ rng.standard_normal(size))[None]))[0]:
            values[coordinates] = theta + step[0]

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        first = self.program.coordinates[0]
        if self.family:
            values[first], self._acceptance = self.family.draw(
                lambda u: self.log_densities(values, u), values[first], self._rng
            )
        else:
            density, adaptive = self.log_densities.density, self.proposal
            self._acceptance = conditional_move.unchecked(
                density, adaptive.proposal, values, stream, adaptive.scale
            )
        if not self.reports:
            return {}
        return {"accept_rate": self._acceptance, "proposal_scale": self.proposal.scale}

    def tune(self, values: np.ndarray) -> None:
        if not self.family:
            self.proposal.learn_scale(self._acceptance)
            if len(self.program.coordinates) > 1:
                self.proposal.learn_shape(values[self.program.coordinates])


@dataclass(eq=False)
class LevelUpdate(ConditionalUpdate):
    """The paper's draw of μ given the path: now and then, and always when φ or σ is far out.

    As φ nears 1 the tails of μ grow heavier than those of any fixed proposal. The path's density is
    normal in μ, so a normal draw suits any smooth prior. It changes neither φ nor σ, so they may
    decide when it runs.
    """

    joint: WhitenedUpdate = field(kw_only=True)

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._iteration = 0
        super().start(values, rng, relocate)

    def _search(self, values: np.ndarray, relocate: bool) -> None:
        self.family = Family(NORMAL, values[self.program.coordinates[0]])
        self._usual = self.joint.usual_ranges()

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        self._iteration += 1
        usual = self._iteration % 16 and all(low < values[k] < high for k, low, high in self._usual)
        self._drawn = not usual
        return super().step(values, stream, tuning) if self._drawn else {}

    def tune(self, values: np.ndarray) -> None:
        if self._drawn:
            self._usual = self.joint.usual_ranges()
