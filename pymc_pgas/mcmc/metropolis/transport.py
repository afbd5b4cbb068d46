"""A triangular transport map (Parno and Marzouk 2018), for a posterior that curves or narrows.

As φ nears 1, the data say less and less of μ. As jumps grow common, they fix the jumps' size. So
each coordinate v_j of a point comes from a standard step s_j, and from the coordinates before it:

    v_j = quadratic(v_<j) + exp(linear(v_<j)) s_j (1 + stretch |s_j|)

Each side has a stretch of its own, which makes a normal tail exponential, as that of a logit is.
"""

import numpy as np

from pymc_pgas.numerics.jit import Matrix, Stack, formula, routine
from pymc_pgas.numerics.lanes import (
    Lanes,
    at_least,
    at_most,
    exp,
    get,
    log,
    put,
    repeat,
    sqrt,
)

#: The layers of `transport`. Each is (j, k): v_k's coefficients, and on the diagonal the constants.
#: The last two are the stretches, and have only that diagonal.
SLOPE, CURVE, SPREAD, BELOW, ABOVE = range(LAYERS := 5)
#: Beyond the first distance a coordinate moves the later ones less, and beyond the second no more.
_NEAR, _FAR, _LESS = 3.0, 12.0, 0.4
#: A coefficient within this many standard errors of zero is dropped.
_CLEAR = 2.0


def hold(v: np.ndarray) -> np.ndarray:
    """A coordinate as it enters the map of later ones."""
    return (1 - _LESS) * np.clip(v, -_NEAR, _NEAR) + _LESS * np.clip(v, -_FAR, _FAR)


@routine
def _frame(transport: Stack, points: Matrix, j: int) -> tuple[Lanes, Lanes]:
    """The centre of v_j, and its log spread."""
    centre, spread = repeat(transport[SLOPE, j, j]), repeat(transport[SPREAD, j, j])
    for k in range(j):
        v = at_most(at_least(get(points, k), -_FAR), _FAR)
        v = (1 - _LESS) * at_most(at_least(v, -_NEAR), _NEAR) + _LESS * v
        centre += v * (transport[SLOPE, j, k] + v * transport[CURVE, j, k])
        spread += v * transport[SPREAD, j, k]
    return centre, spread


@formula
def _stretch(transport: Stack, j: int, x: Lanes) -> Lanes:
    """|x|, times the stretch of its side."""
    return transport[ABOVE, j, j] * at_least(x, 0.0) - transport[BELOW, j, j] * at_most(x, 0.0)


@routine
def push_forward(transport: Stack, steps: Matrix, points: Matrix) -> Lanes:
    """Turn steps into points, and return the log of the Jacobian."""
    log_jacobian = repeat(0.0)
    for j in range(len(steps)):
        centre, spread = _frame(transport, points, j)
        stretch = _stretch(transport, j, get(steps, j))
        put(points, j, centre + exp(spread) * get(steps, j) * (1 + stretch))
        log_jacobian += spread + log(1 + 2 * stretch)
    return log_jacobian


@routine
def pull_back(transport: Stack, points: Matrix, steps: Matrix) -> None:
    for j in range(len(steps)):
        centre, spread = _frame(transport, points, j)
        gap = (get(points, j) - centre) / exp(spread)
        put(steps, j, gap / (0.5 + sqrt(0.25 + _stretch(transport, j, gap))))


def fit_transport(points: np.ndarray) -> np.ndarray:
    """Fit draws, one to a row, whose coordinates are roughly standard and uncorrelated.

    Each coordinate keeps its mean and variance, which the adaptive rule follows more closely.
    """
    size = points.shape[1]
    transport, held = np.zeros((LAYERS, size, size)), hold(points)
    # A chain that has hardly moved would be fitted exactly.
    if min(len(np.unique(each)) for each in held.T) < 20 * size:
        return transport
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
        transport[SLOPE, j, : j + 1] = *(-leans[:j] * curve), -centres.mean()
        transport[CURVE, j, :j] = curve
        transport[SPREAD, j, : j + 1] = *spread, np.log(scale)
    return transport


def _clear_slopes(features: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Least squares on centred features, shrunk so that noise adds few terms."""
    inverse = np.linalg.pinv(features.T @ features, hermitian=True)
    slopes = inverse @ (target @ features)
    noise = np.diag(inverse) * np.var(target - features @ slopes)
    return slopes * np.maximum(1 - _CLEAR**2 * noise / (slopes**2 + 1e-300), 0)
