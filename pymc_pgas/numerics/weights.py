"""Weights of particles and of proposals, held as (group, lane), and draws by them.

A spare lane has the log weight -inf.
"""

import numpy as np

from pymc_pgas.numerics.jit import formula, routine
from pymc_pgas.numerics.lanes import (
    at_least,
    exp,
    first_lane,
    get,
    is_below,
    largest,
    put,
    repeat,
    total,
)
from pymc_pgas.numerics.random import uniform
from pymc_pgas.numerics.vector import WIDTH


@formula
def exponentiate(log_weights: np.ndarray, out: np.ndarray) -> tuple[float, float, float]:
    """out = exp(log_weights - top). Returns top, the largest, and out's sum and sum of squares."""
    tops = repeat(-1e308)
    for group in range(len(out)):
        tops = at_least(get(log_weights, group), tops)
    top, sums, squares = largest(tops), repeat(0.0), repeat(0.0)
    for group in range(len(out)):
        weights = exp(get(log_weights, group) - top)
        put(out, group, weights)
        sums, squares = sums + weights, squares + weights * weights
    return top, total(sums), total(squares)


@formula
def accumulate(weights: np.ndarray) -> float:
    """Turn the weights into their running sums, and return the last."""
    running = 0.0
    for group in range(len(weights)):
        for lane in range(WIDTH):
            running += weights[group, lane]
            weights[group, lane] = running
    return running


@formula
def search(sums: np.ndarray, chance: float) -> int:
    """The first index whose running sum reaches that share of the whole."""
    target, low, high = chance * sums[-1, -1], 0, len(sums)
    while high - low > 4:
        middle = (low + high) // 2
        low, high = (middle, high) if sums[middle - 1, -1] < target else (low, middle)
    # Among a few groups, counting is quicker than branches that the processor cannot foresee.
    below = repeat(0.0)
    for group in range(low, high):
        below += is_below(get(sums, group), target)
    return low * WIDTH + int(total(below))


@routine
def leave_first(log_weights: np.ndarray, weights: np.ndarray, stream: np.ndarray) -> int:
    """Move from the first index to another, keeping the distribution that the weights define.

    Another index is proposed by weight, and accepted by Metropolis' rule (Liu 1996). This moves
    more often than a plain draw, and with two indices it is the usual Metropolis step.
    """
    exponentiate(log_weights, weights)
    first, weights[0, 0] = weights[0, 0], 0.0
    others = accumulate(weights)
    if not others > 0:
        return 0
    i = search(weights, first_lane(uniform(stream)))
    chosen = weights[i // WIDTH, i % WIDTH] - weights[(i - 1) // WIDTH, (i - 1) % WIDTH]
    acceptance = min(1.0, others / (max(others - chosen, 0.0) + first))
    return i if first_lane(uniform(stream)) < acceptance else 0
