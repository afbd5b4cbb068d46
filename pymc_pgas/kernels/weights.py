"""Weights of particles and of proposals, held as (group, lane), and draws by them."""

import numpy as np

from pymc_pgas.kernels.jit import formula, routine
from pymc_pgas.kernels.lanes import at_least, exp, first_lane, get, largest, put, repeat, total
from pymc_pgas.kernels.random import uniform
from pymc_pgas.kernels.vector import WIDTH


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
def accumulate(weights: np.ndarray, number: int) -> float:
    """Turn the first weights into their running sums, and return the last."""
    running = 0.0
    for i in range(number):
        running += weights[i // WIDTH, i % WIDTH]
        weights[i // WIDTH, i % WIDTH] = running
    return running


@formula
def search(sums: np.ndarray, number: int, chance: float) -> int:
    """The first index whose running sum reaches that share of the whole."""
    target = chance * sums[(number - 1) // WIDTH, (number - 1) % WIDTH]
    low = 0
    while number > 1:
        half = number >> 1
        last = low + half - 1
        low += half * (sums[last // WIDTH, last % WIDTH] < target)
        number -= half
    return low


@routine
def leave_first(
    log_weights: np.ndarray, weights: np.ndarray, number: int, stream: np.ndarray
) -> tuple[int, float]:
    """Move from the first index to another, keeping the distribution that the weights define.

    Another index is proposed by weight, and accepted by Metropolis' rule (Liu 1996). This moves
    more often than a plain draw, and with two indices it is the usual Metropolis step. Returns the
    new index, and the probability with which the proposal was accepted.
    """
    exponentiate(log_weights, weights)
    first, weights[0, 0] = weights[0, 0], 0.0
    others = accumulate(weights, number)
    if not others > 0:
        return 0, 0.0
    i = search(weights, number, first_lane(uniform(stream)))
    chosen = weights[i // WIDTH, i % WIDTH] - weights[(i - 1) // WIDTH, (i - 1) % WIDTH]
    acceptance = min(1.0, others / (max(others - chosen, 0.0) + first))
    return (i if first_lane(uniform(stream)) < acceptance else 0), acceptance
