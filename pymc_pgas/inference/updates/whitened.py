"""One chain's joint moves of a path and its parameters, and their tuning."""

from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.lattice_moves import LatticeMoves
from pymc_pgas.inference.roles import StateSpace
from pymc_pgas.inference.starts import RESTARTS, is_flat
from pymc_pgas.inference.updates.base import Report, Update, is_checkpoint
from pymc_pgas.kernels.particles.guide import Guide
from pymc_pgas.kernels.proposals.adaptation import AdaptiveProposal
from pymc_pgas.kernels.proposals.following import following_guide
from pymc_pgas.kernels.proposals.laplace import newton, probe_scales
from pymc_pgas.kernels.proposals.metropolis import whitened_move
from pymc_pgas.kernels.proposals.site_polynomials import quickest_guide
from pymc_pgas.kernels.simd.vector import WIDTH

INDEPENDENT = 0.0  # as the scale of a move
_BEND_EVERY = 128  # tuning draws
#: Before this draw too little is known of θ's spread to say whether the nodes should follow it.
_FIRST_FOLLOWING = 64


@dataclass(eq=False)
class WhitenedUpdate(Update):
    """Moves a path's parameters together, and the path with them."""

    space: StateSpace
    owned: np.ndarray  # the flat positions that its step may move
    restarts: bool  # whether tuning searches for the mode again

    @property
    def programs(self) -> list[Program]:
        return [self.space.program]

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self.fitted, self._rng = self.space.program.guide(), rng
        coordinates = self.space.program.coordinates
        self._wide = np.isin(coordinates, self.space.wide)
        self._own = np.isin(coordinates, self.owned) & ~self._wide
        self.acceptance, self._iteration = 1.0, 0
        self.summed: LatticeMoves | None = None  # in place of the independence proposals
        self._search(values, relocate)

    def review(self, values: np.ndarray, iteration: int) -> None:
        if self.restarts and iteration in RESTARTS:
            self._search(values, relocate=True)

    def _search(self, values: np.ndarray, relocate: bool) -> None:
        """Fit the guide and the proposal at the posterior's mode.

        If `relocate`, the chain moves to a point drawn widely round it, so that chains start apart.
        """
        fitted, coordinates, rng = self.fitted, self.space.program.coordinates, self._rng
        self.quick = self.careful = fitted.guide
        self._thetas: list[np.ndarray] = []
        self._refitted = 0
        work, z = values.copy(), rng.standard_normal(fitted.density.length)

        def move(step: np.ndarray) -> None:
            work[coordinates] += step
            fitted.fit(work, tolerance=0.1)
            fitted.draw(work, z)

        def target(steps: np.ndarray) -> np.ndarray:
            return fitted.log_densities(work, work[coordinates] + steps @ basis.T)

        move(np.zeros(len(coordinates)))
        if is_flat(values[fitted.path]):
            level = values[fitted.path].mean()
            values[fitted.path] = work[fitted.path]
            # Hand the data's scale to the likelihood first: with φ near 1 the path would keep it.
            for _ in range(4):
                if len(z) > 20 and (ridge := self._ridge(work, self._own | self._wide, 0.05)):
                    move(ridge[0] * (level - work[fitted.path].mean()))

        # The level comes last, where its spread may vary with the rest.
        order = np.argsort(np.isin(coordinates, self.space.level), kind="stable")
        basis = projection = np.eye(len(coordinates))[order[self._own[order]]]
        if ridge := self._ridge(work, self._wide, misfit=0.3):
            basis, projection = np.vstack([basis, ridge[0]]), np.vstack([projection, ridge[1]])
        elif not len(basis):
            basis = projection = np.eye(len(coordinates))[self._wide][:1]
        basis = basis.T
        root = np.diag(probe_scales(target, len(projection)))
        for _ in range(40):
            step, root, gain = newton(target, root)
            move(basis @ step)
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

    def _ridge(
        self, values: np.ndarray, among: np.ndarray, misfit: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The change in some of θ that offsets a unit rise of the whole path, if there is one.

        With it comes the linear function of θ that measures how far along that direction θ is.
        """
        fitted = self.fitted
        if not (fitted.works and self.space.program.varies and among.any()):
            return None
        by_theta, by_level = fitted.site_derivatives(values)
        # The path's own parameters are in the likelihood only through leverage, and are no scale.
        dynamics = [*self.space.persistence, *self.space.level]
        among = among & ~np.isin(self.space.program.coordinates, dynamics)
        by_theta = np.where(among, by_theta, 0)
        level = by_theta.sum(axis=0)
        # Any parameter can offset one outlier, so every time must count alike.
        size = np.abs(by_level) + np.median(np.abs(by_level)) + 1e-12
        by_theta, by_level = by_theta / size[:, None], by_level / size
        ridge = np.linalg.lstsq(by_theta, -by_level, rcond=1e-6)[0] * among
        offsets = np.linalg.norm(by_theta @ ridge + by_level) < misfit * np.linalg.norm(by_level)
        return (ridge, level / (level @ ridge)) if offsets and level @ ridge > 0 else None

    @property
    def midway(self) -> bool:
        return self.summed is not None and self.summed.midway

    @property
    def poor(self) -> bool:
        return self.acceptance < 0.6 or not self.fitted.works

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        """Independence proposals, and a random walk: seldom if they do well, else every time.

        They and the polynomial sites both fail in the tails, so the walk is made more often there,
        and with fitted sites.
        """
        self._iteration += 1
        poor, fresh = self.poor, not self.midway
        if self.summed:
            acceptance = self.summed.move(self.proposal.proposal, values, stream)
        else:
            for _ in range(2 if poor else 1):
                acceptance = self._move(self.quick, values, stream, INDEPENDENT, 1.0)
        if tuning and fresh:
            self.proposal.record()
        chance = 1.0 if poor else 0.25 if tuning else 0.02
        guide = self.quick if self.summed else self.careful
        scale = self.proposal.scale
        walk = np.nan if self.midway else self._move(guide, values, stream, scale, chance)
        self.latest_acceptance, self._walk = acceptance, walk
        return {"accept_rate": acceptance, "proposal_scale": scale}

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

    def _move(
        self, guide: Guide, values: np.ndarray, stream: np.ndarray, scale: float, chance: float
    ) -> float:
        fitted, proposal = self.fitted, self.proposal.proposal
        return whitened_move.unchecked(
            fitted.density, guide, proposal, values, stream, fitted.sharpness, scale, chance
        )

    def tune(self, values: np.ndarray) -> None:
        acceptance, walk = self.latest_acceptance, self._walk
        if not np.isnan(walk):
            self.proposal.learn_scale(walk)
        coordinates, proposal = self.space.program.coordinates, self.proposal.proposal
        self._thetas.append(values[coordinates])
        self.proposal.learn_shape(values[coordinates], robust=True)
        self.acceptance += (acceptance - self.acceptance) * 4 / (self._iteration + 20)
        if is_checkpoint(self._iteration):
            centre, gap = values.copy(), proposal.mean - proposal.projection @ values[coordinates]
            centre[coordinates] += proposal.basis @ gap
            self.fitted.fit(centre)
            following = self._following(centre)
            self.careful = following or self.fitted.guide
            thetas = np.array(self._thetas[self._refitted :])
            if following:
                self.quick = following
            else:
                self.quick = quickest_guide(self.fitted, values, thetas, tolerance=0.3)
            self._refitted = len(self._thetas)
        if (count := len(self._thetas)) >= 2 * _BEND_EVERY and count % _BEND_EVERY == 0:
            self.proposal.learn_bends(np.array(self._thetas[count // 4 :]))
            if count % (2 * _BEND_EVERY) == _BEND_EVERY:
                self.proposal.learn_densities()

    def _following(self, centre: np.ndarray) -> Guide | None:
        if self.summed or self._iteration < _FIRST_FOLLOWING:
            return None
        in_use = self.careful.passes > 0
        return following_guide(self.fitted, centre, self._directions(), self._rng, in_use)

    def _directions(self) -> np.ndarray:
        """The mean change in θ as each parameter of the likelihood rises by one deviation."""
        proposal, space = self.proposal.proposal, self.space
        root = proposal.basis @ proposal.cholesky
        dynamics = np.isin(space.program.coordinates, [*space.persistence, *space.level])
        rows = root[self._own & ~dynamics]
        return rows / np.linalg.norm(rows, axis=1, keepdims=True) @ root.T
