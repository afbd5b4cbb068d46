"""Multivariate normal or t observations: a cheaper form of their density, and gaps in a row."""

from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import equal_computations
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.density.matrices import LARGEST
from pymc_pgas.structure.density.translator import op_name
from pymc_pgas.structure.evaluate import is_elementwise

#: Up to this many patterns of gaps each get a Cholesky factor. Past it, each incomplete row does.
MOST_PATTERNS = 16
#: Beside a mean that moves, a larger factor is not written out: its gradient would be, every day.
_LARGEST_IN_A_REGRESSION = 4


def separate(matrix: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Write a stack of matrices as scale × rest, with as much as can be in the scalar scale.

    For exp(x_t) Σ the rest is Σ, which is then factored once, and not at every time.
    """
    node = matrix.owner
    name = op_name(node) if node else ""
    if matrix.broadcastable[-2:] == (True, True):
        return matrix, pt.ones((1,) * matrix.ndim)
    if is_elementwise(matrix, ps.Mul) or name == "Dot":
        scales, rests = zip(*map(separate, node.inputs), strict=True)
        return pt.mul(*scales), node.op(*rests)
    if is_elementwise(matrix, ps.Identity) or name in ("ViewOp", "SpecifyShape", "Alloc"):
        inner = pt.atleast_Nd(node.inputs[0], n=matrix.ndim)
        if inner.broadcastable[-2:] == matrix.broadcastable[-2:]:
            return separate(inner)
    if _is_transposed(matrix):
        scale, rest = separate(node.inputs[0])
        return scale, rest.mT
    if name == "AdvancedSubtensor" and matrix.ndim == node.inputs[0].ndim == 3:
        # PyMC picks out the observed rows when whole rows are missing.
        picks = [part for part in node.inputs[1:] if hasattr(part.type, "dtype")]
        scale, rest = separate(node.inputs[0])
        first = getattr(node.op, "idx_list", [0])[0] == 0 and node.inputs[1] in picks
        if first and len(picks) == 1 and rest.broadcastable[0]:
            return (scale if scale.broadcastable[0] else scale[picks[0]]), rest
    return pt.ones((1,) * matrix.ndim), matrix


def _is_transposed(matrix: TensorVariable) -> bool:
    order = (*range(matrix.ndim - 2), matrix.ndim - 1, matrix.ndim - 2)
    node = matrix.owner
    return bool(node) and op_name(node) == "DimShuffle" and tuple(node.op.new_order) == order


def mixed_variances(matrix: TensorVariable) -> tuple[TensorVariable, TensorVariable] | None:
    """M and v, if a stack of matrices is M diag(v_t) M', as with a volatility for each shock."""
    if not matrix.owner or op_name(matrix.owner) != "Dot" or matrix.ndim != 3:
        return None
    left, right = matrix.owner.inputs
    fixed, varying = [], []
    for side in (left, right.owner.inputs[0] if _is_transposed(right) else right.mT):
        parts = _multiplied(side)
        fixed.append(pt.mul(np.ones((1, 1, 1)), *(p for p in parts if p.broadcastable[0])))
        varying += [part for part in parts if not part.broadcastable[0]]
    if not (varying and all(part.broadcastable[1] for part in varying)):
        return None
    same = equal_computations(fixed[:1], fixed[1:]) and not any(fixed[0].broadcastable[1:])
    return (fixed[0][0], pt.mul(*varying)[:, 0]) if same else None


def _multiplied(matrix: TensorVariable) -> list[TensorVariable]:
    if is_elementwise(matrix, ps.Mul):
        return [part for factor in matrix.owner.inputs for part in _multiplied(factor)]
    return [matrix]


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows y_t ~ N(mean_t, scale_t × matrix), or a t's with `nu`. Unobserved entries are NaN."""

    observed: np.ndarray
    mean: TensorVariable
    scale: TensorVariable
    matrix: TensorVariable
    regression: bool  # whether the mean changes from row to row
    nu: TensorVariable | None

    @classmethod
    def of(cls, observed: np.ndarray, *parameters: TensorVariable) -> "Rows":
        """From those of PyMC's operation, in which a t's degrees of freedom come first."""
        *first, mean, cov = parameters
        nu = pt.broadcast_to(first[0], observed.shape[:1]) if first else None
        scale, matrix = separate(pt.atleast_Nd(cov, n=3))
        if is_elementwise(mean, ps.Second):
            # PyMC has broadcast it against the covariances, which would be worked out for that.
            mean = mean.owner.inputs[1]
        regression = mean.ndim == 2 and not mean.broadcastable[0]
        scale = pt.broadcast_to(scale[:, 0, 0], observed.shape[:1])
        return cls(observed, pt.broadcast_to(mean, observed.shape), scale, matrix, regression, nu)

    def groups(self) -> list[np.ndarray]:
        """The rows that have data, in groups that share a formula."""
        seen = ~np.isnan(self.observed)
        patterns, kind = np.unique(seen, axis=0, return_inverse=True)
        # In NumPy 2.0.0 the kinds are a column.
        kind = np.where(len(patterns) > MOST_PATTERNS, ~seen.all(axis=1), kind.ravel())
        groups = [np.flatnonzero((kind == k) & seen.any(axis=1)) for k in np.unique(kind)]
        return [rows for rows in groups if len(rows)]

    def log_densities(self) -> list[TensorVariable]:
        """The marginal density of what each row has, for each group."""
        return [self._log_density(rows, ~np.isnan(self.observed[rows])) for rows in self.groups()]

    def _log_density(self, rows: np.ndarray, seen: np.ndarray) -> TensorVariable:
        count, scale = seen.sum(axis=1), self.scale[rows]
        residuals = pt.switch(seen, np.nan_to_num(self.observed[rows]) - self.mean[rows], 0)
        # A large matrix is inverted apart from the residuals, which then stay readable.
        large = seen.shape[1] > LARGEST and seen.all() and self.nu is None
        if large and (mixed := mixed_variances(self.matrix)):
            z, variances = residuals @ pt.linalg.inv(mixed[0]).T, scale[:, None] * mixed[1][rows]
            terms = z * z / variances + pt.log(2 * np.pi * variances)
            return -0.5 * terms.sum(axis=-1) - pt.log(abs(pt.linalg.det(mixed[0])))
        matrix = self._matrix(rows)
        if not seen.all():
            pattern = seen[:1] if (seen == seen[0]).all() else seen
            matrix = pt.switch(_pairs(pattern), matrix, np.eye(seen.shape[1]))
        if not matrix.broadcastable[0]:
            factor = pt.linalg.cholesky(matrix)
            z = pt.linalg.solve_triangular(factor, residuals, lower=True, b_ndim=1)
            diagonal = pt.diagonal(factor, axis1=-2, axis2=-1)
        elif self.regression and seen.shape[1] > _LARGEST_IN_A_REGRESSION:
            inverse = pt.linalg.inv(pt.linalg.cholesky(matrix[0]))
            z, diagonal = residuals @ (np.tri(seen.shape[1]) * inverse).T, 1 / pt.diagonal(inverse)
        else:
            factor = pt.linalg.cholesky(matrix[0])
            z = pt.linalg.solve_triangular(factor, residuals.T, lower=True).T
            diagonal = pt.diagonal(factor)
        half_log_det = pt.log(diagonal).sum(axis=-1)
        squares = (z * z).sum(axis=-1) / scale
        if self.nu is not None:
            nu = self.nu[rows]
            # One count for all the rows keeps the gamma functions out of the loop over days.
            half = (nu + (count[0] if np.ptp(count) == 0 else count)) / 2
            peak = pt.gammaln(half) - pt.gammaln(nu / 2) - count / 2 * pt.log(np.pi * nu)
            return peak - half * pt.log1p(squares / nu) - count / 2 * pt.log(scale) - half_log_det
        return -0.5 * (squares + count * (pt.log(scale) + np.log(2 * np.pi))) - half_log_det

    def _matrix(self, rows: np.ndarray) -> TensorVariable:
        return self.matrix if self.matrix.broadcastable[0] else self.matrix[rows]

    def gap_parameters(self) -> list[TensorVariable]:
        """What `draw_gaps` needs: the mean, scale, matrix and nu of the incomplete rows."""
        rows = np.flatnonzero(np.isnan(self.observed).any(axis=1))
        nu = pt.zeros(0) if self.nu is None else self.nu[rows]
        return [self.mean[rows], self.scale[rows], self._matrix(rows), nu]

    def draw_gaps(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Draw the missing entries given the rest: draw whole rows, then correct by regression."""
        observed = self.observed[np.isnan(self.observed).any(axis=1)]
        (mean, scale, matrix, nu), seen = parameters, ~np.isnan(observed)
        known = np.where(_pairs(seen), matrix, np.eye(seen.shape[1]))
        if self.nu is not None:
            # A t is a normal given its mixing variable, of which the seen entries say something.
            errors = np.where(seen, observed - mean, 0)[..., None]
            squares = (errors * np.linalg.solve(known, errors)).sum(axis=(1, 2))
            scale = (nu * scale + squares) / rng.chisquare(nu + seen.sum(axis=1))
        noise = np.linalg.cholesky(matrix) @ rng.standard_normal((*seen.shape, 1))
        rows = mean + np.sqrt(scale)[:, None] * noise[..., 0]
        surprise = np.linalg.solve(known, np.where(seen, observed - rows, 0)[..., None])
        return (rows + (matrix @ surprise)[..., 0])[~seen]


def _pairs(seen: np.ndarray) -> np.ndarray:
    return seen[:, :, None] & seen[:, None, :]
