"""The paper's adaptive Metropolis rule (Andrieu and Thoms 2008, algorithm 4).

    log λ += γ (acceptance - target);   mean += γ (u - mean);   Σ += γ ((u - mean)(u - mean)' - Σ)

The mean and Σ take shorter steps than λ, since independence proposals need them to be precise.
"""

import contextlib

import numpy as np

from pymc_pgas.kernels.proposals import far_side
from pymc_pgas.kernels.proposals.bends import fit_bends
from pymc_pgas.kernels.proposals.metropolis import Proposal
from pymc_pgas.kernels.simd.lanes import allocate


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
        self.proposal = Proposal(
            np.array(basis, float, order="C"),
            np.array(projection, float, order="C"),
            np.array(mean, float),
            np.ascontiguousarray(triangle * np.sign(np.diag(triangle))),
            np.zeros((3, size, size)),
            tries,
            float(6 + size + 8 * np.sqrt(size)),
            allocate(size),
            allocate(size),
            allocate(1),
            allocate(far_side.ROWS),
        )
        #: The length of the random walk's steps, √λ.
        self.scale = float(2.4 / np.sqrt(size))
        self._target = 0.7 if tries > 1 else 0.44 if size == 1 else 0.3
        self._points, self._walks = 20 + 10 * size, 5

    def learn_shape(self, theta: np.ndarray, robust: bool = False) -> None:
        """If `robust`, a draw in a tail counts as one at its edge, and cannot swamp the rest."""
        self._points += 1
        rate, mean = 2 / self._points, self.proposal.mean
        gap = self.proposal.projection @ theta - mean
        if robust:
            standard = np.linalg.solve(self.proposal.cholesky, gap)
            gap /= max(1.0, np.sqrt(standard @ standard / self.proposal.far))
        mean += rate * gap
        self.covariance += rate * (gap[:, None] * gap - self.covariance)
        if self._points % 8 == 0:
            with contextlib.suppress(np.linalg.LinAlgError):
                self.proposal.cholesky[:] = np.linalg.cholesky(self.covariance)

    def learn_bends(self, thetas: np.ndarray) -> None:
        proposal = self.proposal
        gaps = thetas @ proposal.projection.T - proposal.mean
        proposal.bends[:] = fit_bends(np.linalg.solve(proposal.cholesky, gaps.T).T)

    def learn_scale(self, acceptance: float) -> None:
        self._walks += 1
        self.scale *= float(np.exp(self._walks**-0.6 * (acceptance - self._target)))
