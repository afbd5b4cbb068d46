"""The Kalman filter and the disturbance smoother, for a block of many paths with few observations.

With k paths and m observations a day, they take m k² operations where the precision's factorisation
takes k³. Each square is the *transition* of one path to one day, or a single *observation* (Durbin
and Koopman 2012, sections 4.5 and 6.4). The states are the block's distances from its present
values, and a square's residual is its disturbance.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_pgas.numerics.envelope import add, at, dot
from pymc_pgas.numerics.jit import Floats, IndexMatrix, Indices, Matrix, formula, routine
from pymc_pgas.numerics.lanes import load, repeat, sqrt, store, total
from pymc_pgas.numerics.vector import WIDTH

#: An innovation's variance below this share of what it was subtracted from has lost its digits.
_LEAST_SHARE = 1e-10
#: Of a transition: its square, the cells of its new state and of the one before, or -1 for none;
#: and that new state, among the filter's and in the block.
ROW, OWN, BEFORE, STATE, ENTRY = range(5)
#: Of a state, x = PHI × the one before + OFFSET + a disturbance of variance NOISE, which is MEAN
#: given all the data. Of an observation, WEIGHT is one over its innovation's variance, and OFFSET
#: is the innovation times that.
NOISE, OFFSET, WEIGHT, PHI, MEAN = range(5)


class Filter(NamedTuple):
    """Each day has a state of every path, and each vector of them is padded to whole lanes."""

    # All the block's squares, of which the still and the moving ones are views:
    weights: Floats
    residuals: Floats
    variances: Floats
    design: Floats
    spare: Floats
    transitions: IndexMatrix
    states: Matrix  # (column, day × path)
    # The observations, day by day:
    days: Indices  # where each day's begin
    rows: Indices
    cells: IndexMatrix  # (cell, 2): its place in `design`, and in `loadings`
    observations: Matrix  # (column, observation)
    loadings: Floats  # z, for each
    gains: Floats  # P z, for each
    # For one day:
    variance: Floats  # P
    curvature: Floats  # N
    vector: Floats
    other: Floats
    path_count: int


@formula
def _product(kalman: Filter, out: Floats, i: int, matrix: Floats, x: Floats, j: int) -> None:
    """out[i:] = matrix @ x[j:]. Two sums, since each addition must wait for the last."""
    size = len(kalman.vector)
    for lane in range(0, size, WIDTH):
        even = odd = repeat(0.0)
        for k in range(0, kalman.path_count, 2):
            even += load(matrix, k * size + lane) * x[at(j + k)]
            odd += load(matrix, (k + 1) * size + lane) * x[at(j + k + 1)]
        store(out, i + lane, even + odd)


@formula
def _add_gain(kalman: Filter, gain: int, times: float) -> None:
    """P += times × its outer product."""
    size, matrix = len(kalman.vector), kalman.variance
    for lane in range(0, size, WIDTH):
        row = load(kalman.gains, gain + lane) * times
        for k in range(kalman.path_count):
            place = k * size + lane
            store(matrix, place, load(matrix, place) + row * kalman.gains[at(gain + k)])


@formula
def _scale(matrix: Floats, path: int, phi: float, size: int) -> None:
    """Multiply a path's row and its column."""
    for k in range(size):
        matrix[at(path * size + k)] *= phi
        matrix[at(k * size + path)] *= phi


@formula
def _times(logarithm: float, product: float, factor: float) -> tuple[float, float]:
    """A long product, of which a part is kept as its log."""
    product *= factor
    if 1e-100 < product < 1e100:
        return logarithm, product
    return logarithm + math.log(product), 1.0


@routine
def read(kalman: Filter) -> float:
    """Lay the squares out by day. Returns the log determinant of the prior's precision."""
    states, design, logarithm, product = kalman.states, kalman.design, 0.0, 1.0
    for k in range(len(kalman.transitions)):
        row, state = at(kalman.transitions[k, ROW]), at(kalman.transitions[k, STATE])
        own, before = design[at(kalman.transitions[k, OWN])], kalman.transitions[k, BEFORE]
        precision = -2 * kalman.weights[row] * own * own
        if not 0 < precision < np.inf:
            return np.nan
        states[NOISE, state], states[OFFSET, state] = 1 / precision, -kalman.residuals[row] / own
        if before >= 0:
            states[PHI, state] = -design[at(before)] / own
        logarithm, product = _times(logarithm, product, precision)
    for k in range(0, len(kalman.loadings), WIDTH):
        store(kalman.loadings, k, 0.0)
    for k in range(len(kalman.cells)):
        kalman.loadings[at(kalman.cells[k, 1])] += design[at(kalman.cells[k, 0])]
    return logarithm + math.log(product)


@routine
def variances(kalman: Filter) -> float:
    """The pass that needs no residuals. Returns log |Q|, or NaN if it cannot be trusted."""
    matrix, largest, size, z = kalman.variance, kalman.vector, len(kalman.vector), kalman.loadings
    logarithm, product = read(kalman), 1.0
    matrix[:], largest[:] = 0.0, 0.0
    for day in range(len(kalman.days) - 1):
        for path in range(kalman.path_count):
            state, diagonal = at(day * size + path), at(path * size + path)
            if kalman.states[PHI, state] != 1:
                _scale(matrix, path, kalman.states[PHI, state], size)
            matrix[diagonal] += kalman.states[NOISE, state]
            largest[path] = max(largest[path], matrix[diagonal])
        for j in range(kalman.days[day], kalman.days[day + 1]):
            precision = -2 * kalman.weights[at(kalman.rows[at(j)])]
            own, reach = j * size, repeat(0.0)
            _product(kalman, kalman.gains, own, matrix, z, own)
            for k in range(0, size, WIDTH):
                reach += load(z, own + k) * load(z, own + k) * load(largest, k)
            ratio = 1 + precision * dot(z, own, kalman.gains, own, size)
            if not (precision >= 0 and ratio > _LEAST_SHARE * precision * total(reach)):
                return np.nan
            kalman.observations[NOISE, at(j)] = 1 / precision if precision else 0.0
            kalman.observations[WEIGHT, at(j)] = precision / ratio
            _add_gain(kalman, own, -precision / ratio)
            logarithm, product = _times(logarithm, product, ratio)
    return logarithm + math.log(product)


@routine
def innovations(kalman: Filter, normals: Floats, perturbed: bool) -> float:
    """The sum of the squares at its greatest. If `perturbed`, each disturbance gains a draw."""
    noise, offsets, phi = kalman.states[NOISE], kalman.states[OFFSET], kalman.states[PHI]
    mean, size, seen, result = kalman.vector, len(kalman.vector), kalman.observations, 0.0
    for k in range(0, len(offsets) if perturbed else 0, WIDTH):
        store(offsets, k, load(offsets, k) + sqrt(load(noise, k)) * load(normals, k))
    mean[:] = 0.0
    for day in range(len(kalman.days) - 1):
        for k in range(0, size, WIDTH):
            state = day * size + k
            store(mean, k, load(phi, state) * load(mean, k) + load(offsets, state))
        for j in range(kalman.days[day], kalman.days[day + 1]):
            shock = normals[len(offsets) + j] * math.sqrt(seen[NOISE, j]) if perturbed else 0.0
            innovation = shock - kalman.residuals[at(kalman.rows[at(j)])]
            innovation -= dot(mean, 0, kalman.loadings, j * size, size)
            seen[OFFSET, at(j)] = weighted = innovation * seen[WEIGHT, at(j)]
            add(mean, 0, weighted, kalman.gains, j * size, size)
            result -= 0.5 * innovation * weighted
    return result


@routine
def smooth(kalman: Filter, block: Floats, residuals: Floats) -> None:
    """The states' means given all the data, and the residuals there."""
    noise, phi, means = kalman.states[NOISE], kalman.states[PHI], kalman.states[MEAN]
    r, size = kalman.vector, len(kalman.vector)
    seen, links = kalman.observations, kalman.transitions
    r[:] = 0.0
    for day in range(len(kalman.days) - 2, -1, -1):
        for j in range(kalman.days[day + 1] - 1, kalman.days[day] - 1, -1):
            u = seen[OFFSET, at(j)] - seen[WEIGHT, at(j)] * dot(r, 0, kalman.gains, j * size, size)
            residuals[at(kalman.rows[at(j)])] = -seen[NOISE, at(j)] * u
            add(r, 0, u, kalman.loadings, j * size, size)
        for k in range(0, size, WIDTH):
            store(means, day * size + k, load(noise, day * size + k) * load(r, k))
            store(r, k, load(r, k) * load(phi, day * size + k))
    for k in range(len(links)):
        own = kalman.design[at(links[k, OWN])]
        residuals[at(links[k, ROW])] = own * means[at(links[k, STATE])]
    for k in range(0, len(means), WIDTH):
        before = load(means, k - size) if k >= size else repeat(0.0)
        store(means, k, load(means, k) + load(kalman.states[OFFSET], k) + load(phi, k) * before)
    for k in range(len(links)):
        block[at(links[k, ENTRY])] = means[at(links[k, STATE])]


@routine
def covariances(kalman: Filter, by_cell: bool) -> None:
    """Find each residual's variance. `by_cell`, put in `spare` its covariance with each cell.

    That is found for the observations alone, and undoes `variances`.
    """
    states, links = kalman.states, kalman.transitions
    matrix, size = kalman.curvature, len(kalman.vector)
    matrix[:] = 0.0
    for day in range(len(kalman.days) - 2, -1, -1):
        for j in range(kalman.days[day + 1] - 1, kalman.days[day] - 1, -1):
            _undo_observation(kalman, j, by_cell)
        for path in range(kalman.path_count):
            state, diagonal = at(day * size + path), at(path * size + path)
            noise, phi = states[NOISE, state], states[PHI, state]
            states[MEAN, state] = noise * (1 - noise * matrix[diagonal])
            kalman.variance[diagonal] -= noise
            if phi != 1:
                _scale(matrix, path, phi, size)
                _scale(kalman.variance, path, 1 / phi if phi else 0.0, size)
    for k in range(len(links)):
        own = kalman.design[at(links[k, OWN])]
        kalman.variances[at(links[k, ROW])] = own * own * states[MEAN, at(links[k, STATE])]
    for k in range(len(kalman.cells) if by_cell else 0):
        kalman.spare[at(kalman.cells[k, 0])] = kalman.loadings[at(kalman.cells[k, 1])]


@routine
def _undo_observation(kalman: Filter, j: int, by_cell: bool) -> None:
    """`by_cell`, its loadings give way to the covariances."""
    matrix, gains, z, size = kalman.curvature, kalman.gains, kalman.loadings, len(kalman.vector)
    weight, noise = kalman.observations[WEIGHT, at(j)], kalman.observations[NOISE, at(j)]
    pull, passed, own = kalman.vector, kalman.other, j * size
    _product(kalman, pull, 0, matrix, gains, own)
    if by_cell:
        _product(kalman, passed, 0, kalman.variance, pull, 0)
        _add_gain(kalman, own, weight)
    curvature = 1 + weight * dot(pull, 0, gains, own, size)
    kalman.variances[at(kalman.rows[at(j)])] = noise * (1 - noise * weight * curvature)
    add(pull, 0, -0.5 * curvature, z, own, size)
    for lane in range(0, size, WIDTH):
        by_pull, by_z = load(z, own + lane) * weight, load(pull, lane) * weight
        for k in range(kalman.path_count):
            place = k * size + lane
            store(matrix, place, load(matrix, place) - by_pull * pull[k] - by_z * z[at(own + k)])
    for k in range(0, size if by_cell else 0, WIDTH):
        store(z, own + k, weight * noise * (load(gains, own + k) - load(passed, k)))
