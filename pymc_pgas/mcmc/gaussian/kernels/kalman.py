"""The Kalman filter and the disturbance smoother, for a block of many paths with few observations.

With k paths and m observations a day, they take m k² operations where the precision's factorisation
takes k³. Each square is one step: the *transition* of one path, or a single *observation* (Durbin
and Koopman 2012, sections 4.5 and 6.4). The states are the block's distances from its present
values, and a square's residual is the disturbance of its step.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_pgas.numerics.envelope import at
from pymc_pgas.numerics.jit import Floats, Indices, Matrix, formula, routine
from pymc_pgas.numerics.lanes import load, repeat, store, total
from pymc_pgas.numerics.vector import WIDTH

#: An innovation's variance below this share of what it was subtracted from has lost its digits.
_LEAST_SHARE = 1e-10
#: What is kept of each step. A transition is x = φ x + OFFSET + SCALE × its residual, which adds
#: the variance NOISE. An observation's WEIGHT is one over its innovation's variance.
NOISE, SCALE, PHI, WEIGHT, OFFSET, MEAN = range(COLUMNS := 6)
STATE, PULL, DESIGN, LARGEST = range(4)


class Filter(NamedTuple):
    """A transition's last cell is its new state, and any other the state before."""

    # All the block's squares, of which the still and the moving ones are views:
    weights: Floats
    residuals: Floats
    design: Floats
    spare: Floats
    # For each step:
    rows: Indices
    entries: Indices  # a transition's new state in the block; or -1 less the observation's number
    starts: Indices  # of its cells
    steps: Matrix
    # For each cell:
    cells: Indices  # in the design
    paths: Indices
    # These have a row for each path, padded to whole lanes:
    gains: Floats  # P z, for each observation
    variance: Floats  # P
    curvature: Floats  # N
    vectors: Matrix
    path_count: int


@formula
def _dot(x: Floats, y: Floats, j: int) -> float:
    result = repeat(0.0)
    for k in range(0, len(x), WIDTH):
        result += load(x, k) * load(y, j + k)
    return total(result)


@formula
def _add(x: Floats, times: float, y: Floats, j: int) -> None:
    for k in range(0, len(x), WIDTH):
        store(x, k, load(x, k) + load(y, j + k) * times)


@formula
def _product(kalman: Filter, out: Floats, i: int, matrix: Floats, x: Floats, j: int) -> None:
    """out[i:] = matrix @ x[j:]. Two sums, since each addition must wait for the last."""
    size = kalman.vectors.shape[1]
    for lane in range(0, size, WIDTH):
        even = odd = repeat(0.0)
        for k in range(0, kalman.path_count, 2):
            even += load(matrix, k * size + lane) * x[at(j + k)]
            odd += load(matrix, (k + 1) * size + lane) * x[at(j + k + 1)]
        store(out, i + lane, even + odd)


@formula
def _add_gain(kalman: Filter, gain: int, times: float) -> None:
    """P += times × its outer product."""
    size, matrix = kalman.vectors.shape[1], kalman.variance
    for lane in range(0, size, WIDTH):
        row = load(kalman.gains, gain + lane) * times
        for k in range(kalman.path_count):
            place = k * size + lane
            store(matrix, place, load(matrix, place) + row * kalman.gains[at(gain + k)])


@formula
def _scale(matrix: Floats, path: int, phi: float, size: int) -> None:
    """Multiply a path's row and its column."""
    if phi != 1:
        for k in range(size):
            matrix[at(path * size + k)] *= phi
            matrix[at(k * size + path)] *= phi


@formula
def _span(kalman: Filter, step: int) -> tuple[int, int]:
    """Its first cell and its last."""
    return kalman.starts[at(step)], kalman.starts[at(step + 1)] - 1


@formula
def _cell(kalman: Filter, k: int) -> tuple[int, float]:
    return kalman.paths[at(k)], kalman.design[at(kalman.cells[at(k)])]


@formula
def _spread_design(kalman: Filter, step: int, z: Floats) -> None:
    """An observation's design z, with an entry for every path."""
    first, last = _span(kalman, step)
    for k in range(0, len(z), WIDTH):
        store(z, k, 0.0)
    for k in range(first, last + 1):
        path, number = _cell(kalman, k)
        z[at(path)] += number


@routine
def variances(kalman: Filter) -> float:
    """The pass that needs no residuals. Returns log |Q|, or NaN if it cannot be trusted."""
    matrix, steps = kalman.variance, kalman.steps
    largest, size = kalman.vectors[LARGEST], kalman.vectors.shape[1]
    matrix[:], largest[:] = 0.0, 0.0
    logarithm, product = 0.0, 1.0
    for step in range(len(steps)):
        precision, entry = -2 * kalman.weights[at(kalman.rows[step])], kalman.entries[step]
        if entry >= 0:
            first, last = _span(kalman, step)
            (path, own), (_, before) = _cell(kalman, last), _cell(kalman, first)
            noise = 1 / (precision * own * own)
            scale = precision * own * noise
            phi = 0.0 if first == last else 1.0 if before == -own else -before * scale
            if not 0 < noise < np.inf:
                return np.nan
            _scale(matrix, path, phi, size)
            matrix[at(path * size + path)] += noise
            largest[at(path)] = max(largest[at(path)], matrix[at(path * size + path)])
            steps[step, NOISE], steps[step, SCALE], steps[step, PHI] = noise, scale, phi
            product *= precision * own * own
        else:
            gain, z, reach = (-1 - entry) * size, kalman.vectors[DESIGN], repeat(0.0)
            _spread_design(kalman, step, z)
            _product(kalman, kalman.gains, gain, matrix, z, 0)
            for k in range(0, size, WIDTH):
                reach += load(z, k) * load(z, k) * load(largest, k)
            ratio = 1 + precision * _dot(z, kalman.gains, gain)
            if not (precision >= 0 and ratio > _LEAST_SHARE * precision * total(reach)):
                return np.nan
            steps[step, NOISE] = 1 / precision if precision else 0.0
            steps[step, WEIGHT] = precision / ratio
            _add_gain(kalman, gain, -precision / ratio)
            product *= ratio
        if not 1e-100 < product < 1e100:
            logarithm, product = logarithm + math.log(product), 1.0
    return logarithm + math.log(product)


@routine
def innovations(kalman: Filter, normals: Floats, perturbed: bool) -> float:
    """The sum of the squares at its greatest. If `perturbed`, each disturbance gains a draw."""
    steps, mean, result = kalman.steps, kalman.vectors[STATE], 0.0
    mean[:] = 0.0
    for step in range(len(steps)):
        entry, offset = kalman.entries[step], kalman.residuals[at(kalman.rows[step])]
        shock = normals[step] * math.sqrt(steps[step, NOISE]) if perturbed else 0.0
        first, last = _span(kalman, step)
        if entry >= 0:
            path = at(kalman.paths[at(last)])
            steps[step, OFFSET] = shock - offset * steps[step, SCALE]
            mean[path] = steps[step, PHI] * mean[path] + steps[step, OFFSET]
            continue
        innovation = shock - offset
        for k in range(first, last + 1):
            other, z = _cell(kalman, k)
            innovation -= z * mean[at(other)]
        steps[step, OFFSET] = weighted = innovation * steps[step, WEIGHT]
        _add(mean, weighted, kalman.gains, (-1 - entry) * len(mean))
        result -= 0.5 * innovation * weighted
    return result


@routine
def smooth(kalman: Filter, block: Floats, residuals: Floats) -> None:
    """The states' means given all the data, and the residuals there."""
    steps, r, x = kalman.steps, kalman.vectors[PULL], kalman.vectors[STATE]
    r[:], x[:] = 0.0, 0.0
    for back in range(len(steps)):
        step = at(len(steps) - 1 - back)
        entry, row = kalman.entries[step], at(kalman.rows[step])
        first, last = _span(kalman, len(steps) - 1 - back)
        if entry >= 0:
            path, own = _cell(kalman, last)
            steps[step, MEAN] = steps[step, NOISE] * r[at(path)]
            residuals[row] = own * steps[step, MEAN]
            r[at(path)] *= steps[step, PHI]
            continue
        u = steps[step, OFFSET] - steps[step, WEIGHT] * _dot(r, kalman.gains, (-1 - entry) * len(r))
        residuals[row] = -steps[step, NOISE] * u
        for k in range(first, last + 1):
            path, z = _cell(kalman, k)
            r[at(path)] += u * z
    for k in range(len(steps)):
        if kalman.entries[k] >= 0:
            own = at(kalman.paths[at(_span(kalman, k)[1])])
            x[own] = steps[k, PHI] * x[own] + steps[k, OFFSET] + steps[k, MEAN]
            block[at(kalman.entries[k])] = x[own]


@routine
def covariances(kalman: Filter) -> None:
    """Put in `spare` each cell's covariance with its row's residual. It undoes `variances`.

    A transition's variance is all put on its last cell, which serves unless φ is to move.
    """
    steps, matrix, size = kalman.steps, kalman.curvature, kalman.vectors.shape[1]
    matrix[:] = 0.0
    for back in range(len(steps)):
        step = len(steps) - 1 - back
        if kalman.entries[at(step)] < 0:
            _undo_observation(kalman, step)
            continue
        first, last = _span(kalman, step)
        (path, own), noise, phi = _cell(kalman, last), steps[at(step), NOISE], steps[at(step), PHI]
        diagonal = at(path * size + path)
        kalman.spare[at(kalman.cells[at(first)])] = 0.0
        kalman.spare[at(kalman.cells[at(last)])] = own * noise * (1 - noise * matrix[diagonal])
        kalman.variance[diagonal] -= noise
        _scale(matrix, path, phi, size)
        if phi != 1:
            _scale(kalman.variance, path, 1 / phi if phi else 0.0, size)


@routine
def _undo_observation(kalman: Filter, step: int) -> None:
    matrix, gains, size = kalman.curvature, kalman.gains, kalman.vectors.shape[1]
    pull, passed = kalman.vectors[PULL], kalman.vectors[STATE]
    gain, weight = (-1 - kalman.entries[at(step)]) * size, kalman.steps[at(step), WEIGHT]
    z, (first, last) = kalman.vectors[DESIGN], _span(kalman, step)
    _spread_design(kalman, step, z)
    _product(kalman, pull, 0, matrix, gains, gain)
    _product(kalman, passed, 0, kalman.variance, pull, 0)
    share = weight * kalman.steps[at(step), NOISE]
    for k in range(first, last + 1):
        path = kalman.paths[at(k)]
        kalman.spare[at(kalman.cells[at(k)])] = share * (gains[at(gain + path)] - passed[at(path)])
    _add_gain(kalman, gain, weight)
    _add(pull, -0.5 * (1 + weight * _dot(pull, gains, gain)), z, 0)
    for lane in range(0, size, WIDTH):
        by_pull, by_z = load(z, lane) * weight, load(pull, lane) * weight
        for k in range(kalman.path_count):
            place = k * size + lane
            store(matrix, place, load(matrix, place) - by_pull * pull[k] - by_z * z[k])
