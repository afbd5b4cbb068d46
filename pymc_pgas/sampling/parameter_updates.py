"""One chain's updates of the parameters, and their tuning."""

import numpy as np

from pymc_pgas.graph.plan import StateSpace
from pymc_pgas.graph.program import Program
from pymc_pgas.kernels.adaptation import AdaptiveProposal
from pymc_pgas.kernels.conjugate import NORMAL, Family
from pymc_pgas.kernels.density import THETA
from pymc_pgas.kernels.fitting import FittedGuide
from pymc_pgas.kernels.lanes import allocate
from pymc_pgas.kernels.laplace import newton, probe_scales
from pymc_pgas.kernels.metropolis import conditional_density, conditional_move, whitened_move
from pymc_pgas.kernels.vector import WIDTH
from pymc_pgas.sampling.path_updates import is_checkpoint, is_flat

INDEPENDENT = 0.0  # as the scale of a move


class WhitenedUpdate:
    """Moves a path's parameters together, and the path with them."""

    proposal: AdaptiveProposal

    def __init__(self, space: StateSpace, owned: np.ndarray) -> None:
        self.space = space
        self.fitted = FittedGuide(space.program.density(), space.program.varies)
        self._axes = np.eye(len(space.program.coordinates))[
            np.flatnonzero(np.isin(space.joint, owned))
        ]
        self._acceptance, self._iteration = 1.0, 0

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        """Fit the guide and the proposal at the posterior's mode.

        If `relocate`, the chain moves to a point drawn widely round it, so that chains start apart.
        """
        fitted, coordinates = self.fitted, self.space.program.coordinates
        z = rng.standard_normal(fitted.density.length)
        work = values.copy()
        fitted.fit(work)
        fitted.draw(work, z)
        if is_flat(values[fitted.path]):
            values[fitted.path] = work[fitted.path]
        basis, projection = self._subspace(work)

        def target(steps: np.ndarray) -> np.ndarray:
            return fitted.log_densities(work, work[coordinates] + steps @ basis.T)

        root = np.diag(probe_scales(target, len(projection)))
        for _ in range(40):
            step, root, gain = newton(target, root)
            work[coordinates] += basis @ step
            fitted.fit(work, tolerance=0.1)
            fitted.draw(work, z)
            if gain < 0.2:
                break
        mode = projection @ work[coordinates]
        self.proposal = AdaptiveProposal(basis, projection, mode, root, WIDTH - 1)
        if relocate:
            steps = np.outer([1.5, 1, 0.5, 0.1, 0], root @ rng.standard_normal(len(root)))
            logs = target(steps)
            work[coordinates] += basis @ steps[np.argmax(logs > logs[-1] - 4 * len(root) - 4)]
            fitted.draw(work, rng.standard_normal(len(z)))
            if np.isfinite(fitted.log_density(work)):
                values[:] = work

    def _subspace(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The joint parameters, and the direction in which the wide ones can offset the level."""
        wide = slice(len(self.space.joint), None)
        if len(self.space.wide) and self.fitted.works:
            by_theta, by_level = self.fitted.site_derivatives(values)
            ridge, level = np.zeros((2, by_theta.shape[1]))
            ridge[wide] = np.linalg.lstsq(by_theta[:, wide], -by_level, rcond=1e-6)[0]
            level[wide] = by_theta[:, wide].sum(axis=0)
            if np.linalg.norm(by_theta @ ridge + by_level) < 0.3 * np.linalg.norm(by_level):
                return np.vstack([self._axes, ridge]).T, np.vstack(
                    [self._axes, level / (level @ ridge)]
                )
        return self._axes.T, self._axes

    def step(self, values: np.ndarray, stream: np.ndarray, tune: bool) -> float:
        """Independence proposals, and a random walk: seldom if they do well, else every time."""
        self._iteration += 1
        acceptance = self._move(values, stream, INDEPENDENT)
        poor = self._acceptance < 0.6
        if poor:
            self._move(values, stream, INDEPENDENT)
        if poor or self._iteration % (4 if tune else 16) == 0:
            walk = self._move(values, stream, self.proposal.scale)
            if tune:
                self.proposal.learn_scale(walk)
        if tune:
            self._tune(values, acceptance)
        return acceptance

    def usual_ranges(self) -> list[tuple[int, float, float]]:
        """Each parameter of φ and σ, with the bounds of two standard deviations round its mean."""
        proposal, coordinates = self.proposal.proposal, self.space.program.coordinates
        centres = proposal.basis @ proposal.mean
        reaches = 2 * np.linalg.norm(proposal.basis @ proposal.cholesky, axis=1)
        return [
            (int(k), float(centre - reach), float(centre + reach))
            for k, centre, reach in zip(coordinates, centres, reaches, strict=True)
            if reach and k in self.space.persistence
        ]

    def _move(self, values: np.ndarray, stream: np.ndarray, scale: float) -> float:
        fitted, proposal = self.fitted, self.proposal.proposal
        return whitened_move.unchecked(
            fitted.density, fitted.guide, proposal, values, stream, fitted.works, scale
        )

    def _tune(self, values: np.ndarray, acceptance: float) -> None:
        coordinates, proposal = self.space.program.coordinates, self.proposal.proposal
        self.proposal.learn_shape(values[coordinates])
        self._acceptance += (acceptance - self._acceptance) * 4 / (self._iteration + 20)
        if is_checkpoint(self._iteration):
            centre, gap = values.copy(), proposal.mean - proposal.projection @ values[coordinates]
            centre[coordinates] += proposal.basis @ gap
            self.fitted.fit(centre)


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
            self.family = Family.recognise(lambda u: self.log_densities(values, u), theta[0])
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
