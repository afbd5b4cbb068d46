"""The model's density with a Gaussian block integrated out, its gradient, and the block's draw.

    log p(rest) = log p(rest, the block's mean) - ½ log |Q|

The squares that no move will change are `still`, and are summed once for all of an iteration.
A block with a Kalman filter needs Q only at a point where the filter loses its digits.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_pgas.mcmc.gaussian.kernels import kalman, squares
from pymc_pgas.mcmc.gaussian.kernels.kalman import Filter
from pymc_pgas.mcmc.gaussian.kernels.squares import Squares
from pymc_pgas.numerics.envelope import Envelope, add, at, factorise, invert, solve, solve_upper
from pymc_pgas.numerics.jit import Floats, Indices, Matrix, Stream, formula, kernel, routine
from pymc_pgas.numerics.lanes import address, call, load, store
from pymc_pgas.numerics.random import normal_pair
from pymc_pgas.numerics.vector import WIDTH

#: Below this share, an entry's precision is rounding error.
SINGULAR = 1e-13
#: The compiled functions, in the order of `Collapsed.functions`, which ends with their context.
FUNCTIONS = ("still", "moving", "moving_slopes", "transitions", "transition_slopes")
STILL, MOVING, MOVING_SLOPES, TRANSITIONS, TRANSITION_SLOPES = range(len(FUNCTIONS))
PRESENT, STILL_PULL, SHIFT, SPARE = range(4)


class Collapsed(NamedTuple):
    functions: Indices
    work: Matrix  # the flat point and the compiled columns; and below each, the slope in it
    rest: int  # the place of the sum of all that is no square
    entries: Indices  # the block's, in the flat point
    still: Squares
    moving: Squares
    envelope: Envelope
    still_precision: Floats
    vectors: Matrix  # as long as the block, with room for whole lanes
    residuals: Floats  # at the block's mean; or the noise of the filter's draw
    kalman: Filter  # it has no paths if the block has none
    filtered: Indices  # whether the last `integrate` was by the filter


@formula
def run(density: Collapsed, function: int) -> None:
    call(density.functions[function], (density.functions[-1], address(density.work, 0)))


@formula
def copy(source: Floats, target: Floats, count: int) -> None:
    whole = count - count % WIDTH
    for k in range(0, whole, WIDTH):
        store(target, k, load(source, k))
    for k in range(whole, count):
        target[k] = source[k]


@formula
def fill_normal(stream: Stream, target: Floats, count: int) -> None:
    """It may spoil the 15 elements that follow."""
    for k in range(0, count, 2 * WIDTH):
        first, second = normal_pair(stream)
        store(target, k, first)
        store(target, k + WIDTH, second)


@kernel
def read_point(density: Collapsed, values: Floats, moving: bool) -> None:
    """Take in the flat point, and work out the still squares' weights and residuals, or all."""
    work, present = density.work[0], density.vectors[PRESENT]
    copy(values, work, len(values))
    for k in range(len(density.entries)):
        present[k] = values[at(density.entries[k])]
    run(density, STILL)
    squares.read(density.still, work, present)
    if moving:
        _read_moving(density)


@formula
def _read_moving(density: Collapsed) -> None:
    density.work[0, density.rest] = 0.0
    run(density, MOVING)
    squares.read(density.moving, density.work[0], density.vectors[PRESENT])


@routine
def sum_still(density: Collapsed) -> None:
    if not density.kalman.path_count:
        _sum_still(density)


@routine
def _sum_still(density: Collapsed) -> None:
    density.still_precision[:] = 0.0
    pull = density.vectors[STILL_PULL]
    pull[:] = 0.0
    squares.accumulate(density.still, density.envelope.base, density.still_precision, pull)


@routine
def integrate(density: Collapsed) -> float:
    """The log density at the point in `work`, or -inf if the block is singular there."""
    envelope, shift = density.envelope, density.vectors[SHIFT]
    _read_moving(density)
    if density.kalman.path_count:
        logarithm = kalman.variances(density.kalman)
        density.filtered[0] = math.isfinite(logarithm)
        if density.filtered[0]:
            result = kalman.innovations(density.kalman, density.residuals, False)
            return result + density.work[0, density.rest] - 0.5 * logarithm
        _sum_still(density)
    copy(density.still_precision, envelope.factor, len(envelope.factor))
    copy(density.vectors[STILL_PULL], shift, len(shift))
    squares.accumulate(density.moving, envelope.base, envelope.factor, shift)
    logarithm, firmness = factorise(envelope)
    if not firmness > SINGULAR:
        return -np.inf
    solve(envelope, shift)
    result = squares.log_density(density.still, shift, density.residuals)
    result += squares.log_density(density.moving, shift, density.residuals)
    return result + density.work[0, density.rest] - 0.5 * logarithm


@routine
def differentiate(density: Collapsed) -> None:
    """Fill in the slopes of what `integrate` has just returned."""
    slopes, vectors = density.work[1], density.vectors
    slopes[:] = 0.0
    residuals = density.residuals
    if density.filtered[0]:
        kalman.smooth(density.kalman, vectors[SHIFT], residuals)
        kalman.covariances(density.kalman, len(density.moving.factored) > 0)
        residuals = residuals[len(density.still.weights) :]
    copy(vectors[PRESENT], vectors[SPARE], len(density.entries))
    add(vectors[SPARE], 0, 1.0, vectors[SHIFT], 0, len(density.entries))
    if not density.filtered[0]:
        invert(density.envelope)
        squares.covariances(density.moving, density.envelope, vectors[SPARE], residuals)
    squares.differentiate(density.moving, vectors[SPARE], residuals, slopes)
    run(density, MOVING_SLOPES)


@routine
def draw(density: Collapsed, values: Floats, stream: Stream) -> None:
    """Draw the block from the distribution that `integrate` has just found."""
    change, size = density.vectors[SPARE], len(density.entries)
    if density.filtered[0]:
        # With noise in every disturbance, the mean is a draw (Durbin and Koopman 2002).
        kalman.read(density.kalman)
        count = density.kalman.states.shape[1] + len(density.kalman.rows)
        fill_normal(stream, density.residuals, count)
        kalman.innovations(density.kalman, density.residuals, True)
        kalman.smooth(density.kalman, change, density.residuals)
    else:
        fill_normal(stream, change, size)
        for k in range(size):
            change[k] *= math.sqrt(density.envelope.reciprocals[k])
        solve_upper(density.envelope, change)
        add(change, 0, 1.0, density.vectors[SHIFT], 0, size)
    for k in range(size):
        values[at(density.entries[k])] += change[k]
