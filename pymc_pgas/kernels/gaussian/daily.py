"""A small normal distribution for each day, built from lines of residuals: offset + loadings @ f.

The days are the last axis of every array, and the innermost loop.
"""

import math
from typing import NamedTuple

from pymc_pgas.kernels.jit import Floats, Matrix, Stack, formula, kernel, routine

#: Below this share of a factor's precision, what is left without a line is rounding error.
_LEAST_SHARE = 1e-14


class DailyNormals(NamedTuple):
    precision: Stack  # Q; only its lower half is kept
    pull: Matrix  # Q × the mean
    root: Stack  # room for Q's Cholesky factor, and below it two rows that it has been divided into


@formula
def _subtract(target: Floats, first: Floats, second: Floats) -> None:
    for t in range(len(target)):
        target[t] -= first[t] * second[t]


@formula
def _spread(loadings: Floats, target: Floats) -> None:
    """One loading may stand for all the days."""
    if len(loadings) == 1:
        target[:] = loadings[0]
    else:
        for t in range(len(target)):
            target[t] = loadings[t]


@routine
def _change(
    normals: DailyNormals, loadings: Matrix, offset: Floats, by: Floats, sign: float
) -> None:
    count = len(loadings)
    own, weighted = normals.root[count + 1], normals.root[count, 0]
    for i in range(count):
        _spread(loadings[i], own[i])
        row = own[i]
        for t in range(len(by)):
            weighted[t] = -sign * by[t] * row[t]
        for j in range(i + 1):
            _subtract(normals.precision[i, j], weighted, own[j])
        pull = normals.pull[i]
        for t in range(len(by)):
            pull[t] += weighted[t] * offset[t]


@routine
def _factorise(normals: DailyNormals, rows: int) -> None:
    """The diagonal holds the least pivots at first, and the root's reciprocals at the end."""
    root, count = normals.root, len(normals.pull)
    for j in range(count):
        pivots, spare = root[j, j], root[0, count]
        _spread(normals.precision[j, j], spare)
        for k in range(j):
            _subtract(spare, root[j, k], root[j, k])
        for t in range(len(pivots)):
            pivots[t] = 1 / math.sqrt(spare[t] if spare[t] > pivots[t] else pivots[t])
        for i in range(j + 1, rows):
            target = root[i, j]
            if i <= count:
                _spread(normals.precision[i, j] if i < count else normals.pull[j], target)
            for k in range(j):
                _subtract(target, root[i, k], root[j, k])
            for t in range(len(target)):
                target[t] *= pivots[t]


@kernel
def add_line(normals: DailyNormals, loadings: Matrix, offset: Floats, precision: Floats) -> None:
    _change(normals, loadings, offset, precision, 1.0)


@kernel
def remove_line(
    normals: DailyNormals, loadings: Matrix, offset: Floats, precision: Floats, moments: Matrix
) -> None:
    """Take a line out, and find its residuals' mean and variance given all the others."""
    root, count = normals.root, len(loadings)
    for j in range(count):
        least, whole = root[j, j], normals.precision[j, j]
        for t in range(len(least)):
            least[t] = _LEAST_SHARE * whole[t]
    _change(normals, loadings, offset, precision, -1.0)
    _factorise(normals, count + 2)
    mean, variance = moments[0], moments[1]
    _spread(offset, mean)
    variance[:] = 0.0
    for j in range(count):
        own, pull = root[count + 1, j], root[count, j]
        for t in range(len(mean)):
            mean[t] += own[t] * pull[t]
            variance[t] += own[t] * own[t]


@kernel
def draw_factors(normals: DailyNormals, factors: Matrix) -> None:
    """`factors` holds standard normals at first. It ends not finite if they are improper."""
    root, count = normals.root, len(factors)
    for j in range(count):
        root[j, j] = 0.0
    _factorise(normals, count + 1)
    for j in range(count - 1, -1, -1):
        target, pull, pivots = factors[j], root[count, j], root[j, j]
        for i in range(j + 1, count):
            _subtract(target, root[i, j], factors[i])
        for t in range(len(target)):
            target[t] = (target[t] + pull[t]) * pivots[t]
