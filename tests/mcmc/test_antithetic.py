"""The choice among proposals is reversible for their weights, and leans to the far side."""

import numba
import numpy as np
import pytest

from pymc_pgas.mcmc.metropolis.antithetic import ROWS, choose_antithetic
from pymc_pgas.numerics.random import new_stream
from tests.exact.monte_carlo import assert_standard_normal

COUNT = 20_000


@numba.njit
def moves(log_weights, points, stream):
    work, ends = np.zeros((ROWS, 8)), np.zeros(8)
    for _ in range(COUNT):
        ends[choose_antithetic(log_weights.copy(), points, work, stream)[0]] += 1
    return ends / COUNT


def transitions(weights, points):
    """The shares of moves from each lane to each other."""
    stream, rows = new_stream(np.random.default_rng(0)), []
    for i in range(8):
        with np.errstate(divide="ignore"):
            logs = np.roll(np.log(weights), -i)[None]
        rows.append(np.roll(moves(logs, np.roll(points, -i, axis=1), stream), i))
    return np.array(rows)


@pytest.mark.parametrize(("number", "size"), [(2, 1), (3, 2), (8, 1), (8, 5)])
def test_as_much_flows_each_way(number, size):
    rng, weights = np.random.default_rng(number + size), np.zeros(8)
    weights[:number] = rng.dirichlet(np.ones(number))
    shares = transitions(weights, rng.standard_normal((size, 8)))[:number]
    assert not shares[:, number:].any()
    shares, weights = shares[:, :number], weights[:number, None]
    flows, variances = weights * shares, weights**2 * (shares * (1 - shares) + 1 / COUNT) / COUNT
    pairs = np.triu_indices(number, 1)
    assert_standard_normal(((flows - flows.T) / np.sqrt(variances + variances.T))[pairs])
    assert np.trace(flows) < max(2 * weights.max() - 1, 0) + 0.35


def test_successive_points_lie_on_opposite_sides():
    angles = np.arange(8) * np.pi / 4
    shares = transitions(np.full(8, 1 / 8), np.array([np.cos(angles), np.sin(angles)]))
    assert np.mean(np.sum(shares * np.cos(angles[:, None] - angles), axis=1)) < -0.8
