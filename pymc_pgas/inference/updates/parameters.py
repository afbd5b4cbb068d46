"""One chain's updates of parameters given the path, and their tuning."""

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.particles.density import THETA
from pymc_pgas.kernels.proposals.adaptation import AdaptiveProposal
from pymc_pgas.kernels.proposals.conjugate import NORMAL, Family
from pymc_pgas.kernels.proposals.laplace import newton, probe_scales
from pymc_pgas.kernels.proposals.metropolis import conditional_density, conditional_move
from pymc_pgas.kernels.simd.lanes import allocate


class ConditionalUpdate:
    """Moves some parameters given the path: by a conjugate draw if there is one, else by a walk."""

    proposal: AdaptiveProposal

    def __init__(self, program: Program, tries: int) -> None:
        self.program, self.density, self._tries = program, program.density(), tries
        self.family: Family | None = None
        self._theta = self.density.table[THETA : THETA + len(program.coordinates)]
        self._out = allocate(1)

    def log_densities(self, values: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        self._theta[:, : len(thetas)] = thetas.T
        conditional_density.unchecked(self.density, values, self._out)
        return self._out[0, : len(thetas)].copy()

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        coordinates = self.program.coordinates
        theta, size = values[coordinates], len(coordinates)
        self._rng, self._theta[:] = rng, theta[:, None]

        def target(steps: np.ndarray) -> np.ndarray:
            return self.log_densities(values, theta + steps)

        root = np.diag(probe_scales(target, size))
        for _ in range(20):
            step, root, gain = newton(target, root)
            theta += step
            if gain < 0.2:
                break
        self.proposal = AdaptiveProposal(np.eye(size), np.eye(size), theta, root, self._tries)
        if size == 1:
            self.family = Family.recognise(
                lambda u: self.log_densities(values, u), theta[0], abs(root.item())
            )
        if relocate and np.isfinite(target(step := (root @ rng.standard_normal(size))[None]))[0]:
            values[coordinates] = theta + step[0]

    def step(self, values: np.ndarray, stream: np.ndarray, tune: bool) -> float:
        coordinates = self.program.coordinates
        if self.family:
            values[coordinates[0]], acceptance = self.family.draw(
                lambda u: self.log_densities(values, u), values[coordinates[0]], self._rng
            )
            return acceptance
        adaptive = self.proposal
        acceptance = conditional_move.unchecked(
            self.density, adaptive.proposal, values, stream, adaptive.scale
        )
        if tune:
            adaptive.learn_scale(acceptance)
            if len(coordinates) > 1:
                adaptive.learn_shape(values[coordinates])
        return acceptance


class LevelUpdate(ConditionalUpdate):
    """The paper's draw of μ given the path: now and then, and always when φ or σ is far out.

    As φ nears 1 the tails of μ grow heavier than those of any fixed proposal. The path's density is
    normal in μ, so a normal draw suits any smooth prior. It changes neither φ nor σ, so they may
    decide when it runs.
    """

    def __init__(self, program: Program, joint: WhitenedUpdate) -> None:
        super().__init__(program, tries=1)
        self._joint, self._iteration = joint, 0

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._rng = rng
        self.family = Family(NORMAL, values[self.program.coordinates[0]])
        self._usual = self._joint.usual_ranges()

    def step(self, values: np.ndarray, stream: np.ndarray, tune: bool) -> float:
        self._iteration += 1
        if self._iteration % 16 and all(low < values[k] < high for k, low, high in self._usual):
            return 1.0
        if tune:
            self._usual = self._joint.usual_ranges()
        return super().step(values, stream, tune)
