"""A Laplace approximation to the posterior of a path's parameters, from which its chain starts."""

import numpy as np

from pymc_pgas.mcmc.core.roles import StateSpace
from pymc_pgas.mcmc.core.starts import is_flat
from pymc_pgas.mcmc.metropolis.adaptation import AdaptiveProposal
from pymc_pgas.mcmc.metropolis.laplace import newton, probe_scales
from pymc_pgas.mcmc.volatility.guide.fitting import FittedGuide
from pymc_pgas.numerics.vector import WIDTH


class ModeSearch:
    """Newton's method over the `owned` parameters, with the guide fitted again at each step."""

    def __init__(self, space: StateSpace, fitted: FittedGuide, owned: np.ndarray) -> None:
        self.space, self.fitted, self._coordinates = space, fitted, space.program.coordinates
        self._wide = np.isin(self._coordinates, space.wide)
        self._own = np.isin(self._coordinates, owned)

    def run(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> AdaptiveProposal:
        """Leave the guide at the mode, and return a proposal that is fitted there.

        If `relocate`, the chain moves to a point drawn widely round it, so that chains start apart.
        """
        fitted, coordinates = self.fitted, self._coordinates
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

        basis, projection = self._axes(work)
        root = np.diag(probe_scales(target, len(projection)))
        for _ in range(40):
            step, root, gain = newton(target, root)
            move(basis @ step)
            if gain < 0.2:
                break
        proposal = AdaptiveProposal(
            basis, projection, projection @ work[coordinates], root, WIDTH - 1
        )
        if relocate:
            steps = np.outer([1.5, 1, 0.5, 0.1, 0], root @ rng.standard_normal(len(root)))
            logs = target(steps)
            work[coordinates] += basis @ steps[np.argmax(logs > logs[-1] - 4 * len(root) - 4)]
            fitted.draw(work, rng.standard_normal(len(z)))
            if np.isfinite(fitted.log_density(work)):
                values[:] = work
        return proposal

    def _axes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A proposal's basis and projection: the owned parameters, and the wide ones' ridge."""
        unit = np.eye(len(self._coordinates))
        # The level comes last, where its spread may vary with the rest.
        order = np.argsort(np.isin(self._coordinates, self.space.level), kind="stable")
        basis = projection = unit[order[self._own[order]]]
        if ridge := self._ridge(values, self._wide, misfit=0.3):
            basis, projection = np.vstack([basis, ridge[0]]), np.vstack([projection, ridge[1]])
        elif not len(basis):
            basis = projection = unit[self._wide][:1]
        return basis.T, projection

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
