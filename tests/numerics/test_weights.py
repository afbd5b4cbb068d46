"""Draws by weight, at their edges."""

import numba
import numpy as np
import pytest

from pymc_pgas.numerics.random import new_stream
from pymc_pgas.numerics.weights import leave_first, search
from tests.exact.monte_carlo import assert_standard_normal


@numba.njit
def moves(log_weights, number, stream, count):
    weights, ends = np.empty_like(log_weights), np.zeros(16)
    for _ in range(count):
        ends[leave_first(log_weights, weights, stream)] += 1
    return ends[:number] / count


@numba.njit
def first_index(sums, chance):
    return search(sums, chance)


def shares(log_weights, count=20_000, seed=0):
    padded = np.full(16, -np.inf)
    padded[: len(log_weights)] = log_weights
    stream = new_stream(np.random.default_rng(seed))
    return moves(padded.reshape(2, 8), len(log_weights), stream, count)


@pytest.mark.parametrize("number", [2, 3, 8, 11])
def test_leaving_the_first_index_keeps_the_distribution(number):
    weights = np.random.default_rng(number).dirichlet(np.ones(number))
    rows = np.array(
        [np.roll(shares(np.roll(np.log(weights), -i), seed=i), i) for i in range(number)]
    )
    error = np.sqrt(weights**2 @ (rows * (1 - rows)) / 20_000)
    assert_standard_normal((weights @ rows - weights) / error)


@pytest.mark.parametrize(
    ("log_weights", "end"),
    [
        ([0, -np.inf, -np.inf], 0),
        ([-np.inf] * 3, 0),
        ([-np.inf, -np.inf, -1e9], 2),
        ([1e4, 1e5, 0], 1),
    ],
)
def test_an_index_without_weight_is_never_chosen(log_weights, end):
    assert shares(log_weights, 100)[end] == 1


@pytest.mark.parametrize("groups", [1, 4, 5, 37])
def test_search_agrees_with_numpy(groups):
    rng = np.random.default_rng(groups)
    sums = np.cumsum(rng.random(8 * groups) * (rng.random(8 * groups) < 0.6))
    chances = [*rng.random(500), 2.0**-53, 1 - 2.0**-53]
    found = [first_index(sums.reshape(-1, 8), chance) for chance in chances]
    np.testing.assert_array_equal(found, np.searchsorted(sums, np.multiply(chances, sums[-1])))
