"""One chain's exact draws of a large matrix of coefficients, an equation's worth at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.gaussian.columns import Columns
from pymc_pgas.inference.gaussian.factors import mixing_draws
from pymc_pgas.inference.updates.base import Report, Update
from pymc_pgas.inference.updates.gaussian import improper
from pymc_pgas.kernels.gaussian.collapsed import SINGULAR


@dataclass(eq=False)
class ColumnUpdate(Update):
    """Equations whose errors are correlated would hold each other back.

    So it moves along mixtures of them. Those depend only on what is held still, and so each draw is
    a Gibbs step.
    """

    columns: Columns

    @property
    def programs(self) -> list[Program]:
        return []

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._rng, self._sweeps = rng, 0
        self._draw(values)

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        self._draw(values)
        return {}

    def _draw(self, values: np.ndarray) -> None:
        columns, regressors = self.columns, self.columns.regressors
        weights, residuals, powers, cells = columns.weighted(values)
        if (heavy := powers != 0).any():
            sizes = weights[heavy] * residuals[heavy] ** 2
            weights[heavy] *= mixing_draws(powers[heavy], sizes, self._rng)
        slopes, prior = columns.slopes(cells)
        prior_pull = prior.T @ (2 * weights * residuals)
        prior = (prior.T @ sparse.diags(-2 * weights) @ prior).tocoo()
        precisions, residuals = columns.by_day(-2 * weights), columns.by_day(residuals)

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
            step = self._normal(precision, pull)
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

        Every third set is orthogonal under a mean day's precision, and under the prior's too.
        """
        self._sweeps += 1
        usual, width = slopes.mean(axis=-1), len(slopes)
        if self._sweeps % 3 and usual.shape[1] == width == np.linalg.matrix_rank(usual):
            return np.linalg.inv(usual)
        scales = np.median(prior, axis=0)
        scales = scales**-0.5 if (scales > 0).all() else np.ones(width)
        mean = (slopes * precisions).reshape(width, -1) @ slopes.reshape(width, -1).T
        return np.linalg.eigh(mean * np.outer(scales, scales))[1].T * scales

    def _normal(self, precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
        root, failed = linalg.lapack.dpotrf(precision, lower=True)
        if failed or not (root.diagonal() ** 2 > SINGULAR * precision.diagonal()).all():
            raise improper(self.columns.names)
        white = linalg.blas.dtrsv(root, pull, lower=True) + self._rng.standard_normal(len(pull))
        return linalg.blas.dtrsv(root, white, lower=True, trans=True)
