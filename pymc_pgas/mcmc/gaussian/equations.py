"""Exact draws of a large matrix of coefficients, an equation's worth at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.gaussian.block import improper
from pymc_pgas.mcmc.gaussian.columns import Columns
from pymc_pgas.mcmc.gaussian.kernels.collapsed import SINGULAR

#: How much firmer a prior must be in most equations than in one, for that one to move alone.
_UNEVEN = 10


@dataclass(eq=False)
class ColumnUpdate(Update):
    """Equations whose errors are correlated would hold each other back.

    So it moves along mixtures of them. Those depend only on what is held still, and so each draw is
    a Gibbs step.
    """

    columns: Columns

    name = "Precision sampler, equation by equation"

    @property
    def moves(self) -> np.ndarray:
        return self.columns.entries.ravel()

    @property
    def draws(self) -> np.ndarray:
        return np.concatenate([product.results for product in self.columns.products], axis=None)

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._sweeps = 0
        self.step(values, chain)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        columns, regressors = self.columns, self.columns.regressors(values)
        squares = columns.table(values)
        precisions, (slopes, prior) = squares.precisions(chain.rng), columns.slopes(squares.cells)
        prior_pull = prior.T @ (-precisions * squares.residuals)
        prior = (prior.T @ sparse.diags(precisions) @ prior).tocoo()
        precisions, residuals = columns.by_day(precisions), columns.by_day(squares.residuals)

        (count, width), parts = columns.entries.shape, columns.parts
        if (slopes[:, 1:] == slopes[:, :1]).all():  # as when they are simply added up
            slopes, parts = slopes[:, :1], [slice(count)]
        (row, column), (other_row, other_column) = (
            divmod(prior.row, width),
            divmod(prior.col, width),
        )
        directions = self._directions(slopes[:, 0], precisions, prior.diagonal().reshape(-1, width))
        for v, along in zip(directions, np.tensordot(directions, slopes, 1), strict=True):
            shares = prior.data * v[column] * v[other_column]
            precision = np.bincount(row * count + other_row, shares, count**2).reshape(count, count)
            precision, pull = precision.astype(float), prior_pull.reshape(count, width) @ v
            for k, part in enumerate(parts):
                weighted = precisions * along[k]
                pull[part] -= regressors[part] @ np.einsum("rt,rt->t", weighted, residuals)
                for other, earlier in zip(along, parts[: k + 1], strict=False):
                    by_day = np.einsum("rt,rt->t", weighted, other)
                    precision[part, earlier] += (regressors[part] * by_day) @ regressors[earlier].T
            step = self._normal(precision, pull, chain.rng)
            change = np.outer(step, v)
            values[columns.entries] += change
            prior_pull -= prior @ change.ravel()
            for part, slope in zip(parts, along, strict=True):
                residuals += slope * (step[part] @ regressors[part])
        for product in columns.products:
            product.multiply(values)

    def _directions(
        self, slopes: np.ndarray, precisions: np.ndarray, prior: np.ndarray
    ) -> np.ndarray:
        """In rows. Mostly each changes one of a day's errors alone, which suits a loose prior.

        Every third set is orthogonal under a mean day's precision, and under the prior's too. But a
        prior that frees each regressor in one equation alone, as Minnesota's does, holds any
        mixture still. Most sets are then the equations themselves.
        """
        self._sweeps += 1
        usual, width = slopes.mean(axis=-1), len(slopes)
        scales = np.median(prior, axis=0)
        scales = scales**-0.5 if (scales > 0).all() else np.ones(width)
        firmness = prior * scales**2
        uneven = np.median(firmness, axis=1) > _UNEVEN * firmness.min(axis=1)
        if self._sweeps % 3 and uneven.mean() > 0.5:
            return np.eye(width)
        if self._sweeps % 3 and usual.shape[1] == width == np.linalg.matrix_rank(usual):
            return np.linalg.inv(usual)
        mean = (slopes * precisions).reshape(width, -1) @ slopes.reshape(width, -1).T
        return np.linalg.eigh(mean * np.outer(scales, scales))[1].T * scales

    def _normal(
        self, precision: np.ndarray, pull: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        root, failed = linalg.lapack.dpotrf(precision, lower=True)
        if failed or not (root.diagonal() ** 2 > SINGULAR * precision.diagonal()).all():
            raise improper(self.columns.names)
        white = linalg.blas.dtrsv(root, pull, lower=True) + rng.standard_normal(len(pull))
        return linalg.blas.dtrsv(root, white, lower=True, trans=True)
