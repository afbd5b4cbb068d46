"""A log density Σ weight × r², in which r = offset + design @ block, and the design is sparse.

Many rows that read the same entries form a regression. They come last, and `regressions.py` sums
them. The residuals are taken about the block's present values, so a large mean costs no digits.
"""

from typing import NamedTuple

from pymc_pgas.mcmc.gaussian.kernels import regressions
from pymc_pgas.mcmc.gaussian.kernels.regressions import Regressions
from pymc_pgas.numerics.envelope import Envelope, at
from pymc_pgas.numerics.jit import Floats, Indices, formula, routine


class Squares(NamedTuple):
    """Places are in `work`, where compiled code has put the weights, offsets and factors."""

    # For each row:
    weight_places: Indices
    offset_places: Indices
    mixing: Floats  # a Student-t's draw, which multiplies the weight; or 0 for padding
    weights: Floats
    residuals: Floats
    variances: Floats  # of the residuals
    starts: Indices  # of the cells of each row that is in no regression
    # For each cell. The last two go on with the regressions' factors and regressors.
    entries: Indices  # of the block, and rising within a row
    design: Floats
    spare: Floats
    # The cells that are data times a factor; and the rows of those that are in no regression:
    factored: Indices
    factor_places: Indices
    data: Floats
    factored_rows: Indices
    regressions: Regressions


@formula
def _span(squares: Squares, row: int) -> tuple[int, int]:
    return squares.starts[at(row)], squares.starts[at(row + 1)]


@routine
def read(squares: Squares, work: Floats, block: Floats) -> None:
    for k in range(len(squares.factored)):
        factor = work[at(squares.factor_places[k])]
        squares.design[at(squares.factored[k])] = squares.data[k] * factor
    for row in range(len(squares.weights)):
        squares.weights[row] = squares.mixing[row] * work[at(squares.weight_places[row])]
        squares.residuals[row] = work[at(squares.offset_places[row])]
    _add_fit(squares, block, squares.residuals)


@routine
def _add_fit(squares: Squares, block: Floats, residuals: Floats) -> None:
    for row in range(len(squares.starts) - 1):
        (first, end), residual = _span(squares, row), residuals[row]
        for s in range(first, end):
            residual += squares.design[at(s)] * block[at(squares.entries[at(s)])]
        residuals[row] = residual
    regressions.add_fit(squares.regressions, block, residuals)


@routine
def accumulate(squares: Squares, base: Indices, precision: Floats, pull: Floats) -> None:
    """Add to the precision, which has half its diagonal, and to the gradient in the block."""
    entries, design, residuals = squares.entries, squares.design, squares.residuals
    for row in range(len(squares.starts) - 1):
        (first, end), weight, residual = _span(squares, row), squares.weights[row], residuals[row]
        for s in range(first, end):
            i, own = entries[at(s)], design[at(s)]
            here, times = base[at(i)], -2 * weight * own
            pull[at(i)] -= times * residual
            precision[at(here + i)] += 0.5 * times * own
            for t in range(first, s):
                precision[at(here + entries[at(t)])] += times * design[at(t)]
    regressions.accumulate(squares.regressions, squares.weights, residuals, base, precision, pull)


@routine
def log_density(squares: Squares, shift: Floats, residuals: Floats) -> float:
    """With the block moved by `shift`. It leaves the residuals there in `residuals`."""
    result = 0.0
    for row in range(len(squares.weights)):
        residuals[row] = squares.residuals[row]
    _add_fit(squares, shift, residuals)
    for row in range(len(squares.weights)):
        result += squares.weights[row] * residuals[row] ** 2
    return result


@routine
def covariances(squares: Squares, envelope: Envelope, mean: Floats, residuals: Floats) -> None:
    """From the block's, each residual's variance; and in `spare` its covariance with each cell."""
    entries, design, inverse = squares.entries, squares.design, envelope.inverse
    for row in range(len(squares.starts) - 1):
        (first, end), variance = _span(squares, row), 0.0
        for s in range(first, end):
            i, own, earlier = entries[at(s)], design[at(s)], 0.0
            here = envelope.base[at(i)]
            for t in range(first, s):
                covariance = inverse[at(here + entries[at(t)])]
                earlier += covariance * design[at(t)]
                squares.spare[at(t)] += covariance * own
            squares.spare[at(s)] = shared = earlier + inverse[at(here + i)] * own
            variance += own * (earlier + shared)
        squares.variances[row] = variance
    given = envelope, squares.weights, residuals, mean, squares.variances
    regressions.differentiate(squares.regressions, *given)


@routine
def differentiate(squares: Squares, mean: Floats, residuals: Floats, slopes: Floats) -> None:
    """Add the expected slope in each weight, offset and factor, at its own place in `slopes`.

    `residuals` are those at the block's mean, and the covariances have been found.
    """
    for row in range(len(squares.weights)):
        square = residuals[row] ** 2 + squares.variances[row]
        slopes[at(squares.weight_places[row])] += squares.mixing[row] * square
        slopes[at(squares.offset_places[row])] += 2 * squares.weights[row] * residuals[row]
    for k in range(len(squares.factored_rows)):
        own, cell = at(squares.factored_rows[k]), at(squares.factored[k])
        product = squares.spare[cell] + residuals[own] * mean[at(squares.entries[cell])]
        squares.spare[cell] = 2 * squares.weights[own] * product
    for k in range(len(squares.factored)):
        slope = squares.data[k] * squares.spare[at(squares.factored[k])]
        slopes[at(squares.factor_places[k])] += slope
