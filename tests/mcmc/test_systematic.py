"""Draws in turn from weighted lanes, against the weights themselves."""

import numba
import numpy as np
import pytest

from pymc_pgas.mcmc.volatility.embedded_hmm.systematic import draw_systematically
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.numerics.random import new_stream
from tests.exact.monte_carlo import assert_standard_normal

turn = numba.njit(
    lambda log_weights, stream, lanes: draw_systematically(log_weights, stream, lanes)
)


def lanes_after(log_weights, turns, stream):
    row, lanes = allocate(1), np.full(turns, -1)
    row[0] = log_weights
    return turn(row, stream, lanes), lanes


@pytest.mark.parametrize("turns", [1, 2, 4])
def test_each_turn_keeps_the_weights(turns):
    rng, weights = np.random.default_rng(1), np.array([2, 55, 8, 1, 14, 5, 9, 6]) / 100
    starts, stream = rng.choice(8, count := 20_000, p=weights), new_stream(rng)
    found = [lanes_after(np.roll(np.log(weights), -k), turns, stream) for k in starts]
    chances, lanes = map(np.array, zip(*found, strict=True))
    shares = np.mean((starts[:, None] + lanes)[..., None] % 8 == np.arange(8), axis=0)
    scores = (shares - weights) / np.sqrt(weights * (1 - weights) / count)
    left = np.sum((lanes[:, 0] > 0) - chances) / np.sqrt(np.sum(chances * (1 - chances)))
    assert_standard_normal({**dict(enumerate(scores.ravel())), "left": left}, "turns")


def test_even_weights_give_no_lane_twice():
    stream = new_stream(np.random.default_rng(2))
    assert all(len({0, *lanes_after(0.0, 4, stream)[1]}) == 5 for _ in range(100))


@pytest.mark.parametrize("first", [-np.inf, np.inf])
def test_a_point_that_cannot_be_weighed_stays(first):
    chance, lanes = lanes_after([first, *[0] * 7], 4, new_stream(np.random.default_rng(3)))
    assert (chance, lanes.tolist()) == (0, [0] * 4)
