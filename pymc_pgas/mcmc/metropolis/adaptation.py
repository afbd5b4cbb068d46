"""The paper's adaptive Metropolis rule (Andrieu and Thoms 2008, algorithm 4).

    log λ += γ (acceptance - target);   mean += γ (u - mean);   Σ += γ ((u - mean)(u - mean)' - Σ)

The mean and Σ take shorter steps than λ, since independence proposals need them to be precise.
Where the log density is nearly one function of u, a regression on it takes over.
"""

import contextlib
from collections import deque

import numpy as np
from scipy.special import softmax

from pymc_pgas.mcmc.core.warmup import StepSize
from pymc_pgas.mcmc.metropolis import antithetic
from pymc_pgas.mcmc.metropolis.kernel import Proposal
from pymc_pgas.mcmc.metropolis.regression import regress_transport
from pymc_pgas.mcmc.metropolis.transport import LAYERS, fit_transport
from pymc_pgas.numerics.lanes import allocate

#: Degrees of freedom. A proposal that is fitted to draws needs heavier tails, to cover its errors.
_BY_DRAWS, _BY_DENSITIES = 4, 8
_MOST_MOVES = 256


class AdaptiveProposal:
    """A proposal for u = projection θ that starts at a given mean and root of the covariance."""

    def __init__(
        self,
        basis: np.ndarray,
        projection: np.ndarray,
        mean: np.ndarray,
        root: np.ndarray,
        tries: int,
    ) -> None:
        size = len(mean)
        self.covariance = root @ root.T
        triangle = np.transpose(np.linalg.qr(root.T, mode="r"))
        self.proposal = self._adapted = Proposal(
            np.array(basis, float, order="C"),
            np.array(projection, float, order="C"),
            np.array(mean, float),
            np.ascontiguousarray(triangle * np.sign(np.diag(triangle))),
            np.zeros((LAYERS, size, size)),
            _BY_DRAWS,
            tries,
            float(6 + size + 8 * np.sqrt(size)),
            allocate(size),
            allocate(size),
            allocate(1),
            allocate(2),
            allocate(antithetic.ROWS),
        )
        target = 0.7 if tries > 1 else 0.44 if size == 1 else 0.3
        #: The length of the random walk's steps, √λ.
        self.scale = StepSize(float(2.4 / np.sqrt(size)), target)
        self._points = 20 + 10 * size
        #: That of the last regression on log densities, whether or not it was close enough to use.
        self.error = 0.0
        self.moves: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MOST_MOVES)

    def learn_shape(self, theta: np.ndarray, robust: bool = False) -> None:
        """If `robust`, a draw in a tail counts as one at its edge, and cannot swamp the rest."""
        self._points += 1
        rate, adapted = 2 / self._points, self._adapted
        gap = adapted.projection @ theta - adapted.mean
        if robust:
            standard = np.linalg.solve(adapted.cholesky, gap)
            gap /= max(1.0, np.sqrt(standard @ standard / adapted.far))
        adapted.mean[:] += rate * gap
        self.covariance += rate * (gap[:, None] * gap - self.covariance)
        if self._points % 8 == 0:
            with contextlib.suppress(np.linalg.LinAlgError):
                adapted.cholesky[:] = np.linalg.cholesky(self.covariance)

    def learn_transport(self, thetas: np.ndarray) -> None:
        adapted = self._adapted
        adapted.transport[:] = fit_transport(self._standard(thetas @ adapted.projection.T))

    def record(self) -> None:
        """Keep the lanes of the independent move just made, for `learn_densities`."""
        proposal = self.proposal
        if np.isfinite(proposal.logs[1, 0]) and (proposal.logs < np.inf).all():
            points = proposal.mean + (proposal.cholesky @ proposal.points).T
            self.moves.append((points, proposal.logs.copy()))

    def learn_densities(self) -> None:
        """Fit the proposal to the latest lanes' log densities, or else follow the draws."""
        self.proposal = adapted = self._adapted
        if not self.moves:
            return
        points, logs = map(np.array, zip(*self.moves, strict=True))
        weights = softmax(logs[:, 1], axis=1)
        transport, self.error = regress_transport(self._standard(points), logs[:, 0], weights)
        if transport is not None:
            mean, root = adapted.mean.copy(), adapted.cholesky.copy()
            self.proposal = adapted._replace(
                mean=mean, cholesky=root, transport=transport, degrees=_BY_DENSITIES
            )

    def _standard(self, points: np.ndarray) -> np.ndarray:
        return (points - self._adapted.mean) @ np.linalg.inv(self._adapted.cholesky).T
