"""Bends a proposal to a posterior that is curved, or shaped like a funnel.

As φ nears 1, the data say less and less of μ. As jumps grow common, they fix the jumps' size. So
each coordinate v_j of a point comes from a standard step s_j, and from the coordinates before it:

    v_j = quadratic(v_<j) + exp(linear(v_<j)) s_j
"""

import numpy as np

from pymc_pgas.kernels.jit import Matrix, Stack, routine
from pymc_pgas.kernels.simd.lanes import Lanes, at_least, at_most, exp, get, put, repeat

#: The layers of `bends`. Each is (j, k): v_k's coefficients, and on the diagonal the constants.
SLOPE, CURVE, SPREAD = range(3)
#: Further out than this, a coordinate bends the later ones no more.
_REACH = 3.0
#: A coefficient within this many standard errors of zero is dropped.
_CLEAR = 2.0


@routine
def _frame(bends: Stack, points: Matrix, j: int) -> tuple[Lanes, Lanes]:
    """The centre of v_j, and its log spread."""
    centre, spread = repeat(bends[SLOPE, j, j]), repeat(bends[SPREAD, j, j])
    for k in range(j):
        v = at_most(at_least(get(points, k), -_REACH), _REACH)
        centre += v * (bends[SLOPE, j, k] + v * bends[CURVE, j, k])
        spread += v * bends[SPREAD, j, k]
    return centre, spread


@routine
def bend(bends: Stack, steps: Matrix, points: Matrix) -> Lanes:
    """Turn steps into points, and return the log of the Jacobian."""
    log_jacobian = repeat(0.0)
    for j in range(len(steps)):
        centre, spread = _frame(bends, points, j)
        put(points, j, centre + exp(spread) * get(steps, j))
        log_jacobian += spread
    return log_jacobian


@routine
def straighten(bends: Stack, points: Matrix, steps: Matrix) -> None:
    for j in range(len(steps)):
        centre, spread = _frame(bends, points, j)
        put(steps, j, (get(points, j) - centre) / exp(spread))


def fit_bends(points: np.ndarray) -> np.ndarray:
    """Fit draws, one to a row, whose coordinates are roughly standard and uncorrelated.

    Each coordinate keeps its mean and variance, which the adaptive rule follows more closely.
    """
    size = points.shape[1]
    bends, held = np.zeros((3, size, size)), np.clip(points, -_REACH, _REACH)
    # A chain that has hardly moved would be fitted exactly.
    if min(len(np.unique(each)) for each in held.T) < 20 * size:
        return bends
    means = held.mean(axis=0)
    lines = held - means
    # What a line explains of each square is taken out, since the covariance has it already.
    leans = (lines * held**2).sum(axis=0) / (lines**2).sum(axis=0)
    curves = held * (held - leans)
    for j, v in enumerate(points.T[1:], 1):
        curve = _clear_slopes(curves[:, :j] - curves[:, :j].mean(axis=0), v)
        rest = v - (centres := curves[:, :j] @ curve)
        sizes = np.abs(rest - rest.mean())
        spread = _clear_slopes(lines[:, :j], sizes / sizes.mean())
        scale = np.sqrt(np.mean((sizes / np.exp(held[:, :j] @ spread)) ** 2)) / v.std()
        bends[SLOPE, j, : j + 1] = *(-leans[:j] * curve), -centres.mean()
        bends[CURVE, j, :j] = curve
        bends[SPREAD, j, : j + 1] = *spread, np.log(scale)
    return bends


def _clear_slopes(features: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Least squares on centred features, shrunk so that noise adds few bends."""
    inverse = np.linalg.pinv(features.T @ features, hermitian=True)
    slopes = inverse @ (target @ features)
    noise = np.diag(inverse) * np.var(target - features @ slopes)
    return slopes * np.maximum(1 - _CLEAR**2 * noise / (slopes**2 + 1e-300), 0)
