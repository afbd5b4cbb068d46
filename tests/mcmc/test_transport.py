"""The transport of a proposal, on a funnel and a banana whose shapes are known."""

import numba
import numpy as np
from scipy.special import softmax

from pymc_pgas.mcmc.metropolis.regression import _MARGIN, regress_transport
from pymc_pgas.mcmc.metropolis.transport import (
    ABOVE,
    BELOW,
    CURVE,
    LAYERS,
    SPREAD,
    fit_transport,
    pull_back,
    push_forward,
)
from pymc_pgas.numerics.lanes import allocate, put


@numba.njit
def there_and_back(transport, steps, points, again, log_jacobian):
    put(log_jacobian, 0, push_forward(transport, steps, points))
    pull_back(transport, points, again)


def test_a_bend_has_its_inverse_and_its_jacobian():
    rng, (steps, points, again) = np.random.default_rng(1), allocate(3, 4)
    steps[:] = rng.normal(0, 1.5, (4, 1)) + 1e-6 * np.eye(4, 8, 1)
    transport = rng.normal(0, 0.3, (LAYERS, 4, 4))
    transport[[BELOW, ABOVE]] **= 2
    there_and_back(transport, steps, points, again, logs := allocate(1))
    np.testing.assert_allclose(again, steps, atol=1e-12)
    slopes = (points[:, 1:5] - points[:, :1]) / 1e-6
    np.testing.assert_allclose(logs[0, 0], np.log(np.linalg.det(slopes)), atol=1e-6)


def test_the_fit_finds_a_banana_and_a_funnel_and_little_else():
    first, second, third = np.random.default_rng(2).standard_normal((3, count := 10_000))
    transport = fit_transport(
        np.c_[first, 0.3 * (first**2 - 1) + second, np.exp(0.4 * first) * third]
    )
    expected = np.zeros((LAYERS, 3, 3))
    expected[CURVE, 1, 0], expected[SPREAD, 2, 0] = 0.3, 0.4
    np.testing.assert_allclose(np.tril(transport, -1), expected, atol=4 / np.sqrt(count))


def test_a_chain_that_has_hardly_moved_is_not_fitted():
    assert not fit_transport(np.repeat([[0, 0.5], [1, -1], [-1, -0.9]], 100, axis=0)).any()


def lanes_of(transport, moves, rng):
    """Proposals that are too wide, with the exact log density of a bent normal, and its weights."""
    size = len(transport[0])
    (steps, points, again), logs, found = allocate(3, size), allocate(1), []
    for _ in range(moves):
        steps[:] = rng.normal(0, 1.4, steps.shape)
        there_and_back(transport, steps, points, again, logs)
        squares = np.sum(steps**2, axis=0) / 2
        found.append((points.T.copy(), -squares - logs[0], softmax(squares / 1.4**2 - squares)))
    return map(np.array, zip(*found, strict=True))


def test_log_densities_give_a_shape_far_more_closely_than_draws():
    rng, transport = np.random.default_rng(3), np.zeros((LAYERS, 3, 3))
    transport[CURVE, 1, 0], transport[SPREAD, 2, 0], transport[ABOVE, 0, 0] = 0.3, 0.4, 0.25
    points, logs, weights = lanes_of(transport, moves := 200, rng)
    logs += rng.normal(0, 50, (moves, 1))
    weights[0], logs[0, 1:] = np.eye(8)[0], -np.inf
    transport[SPREAD] += _MARGIN * np.eye(3)
    # As many exact draws would err by about 1 / sqrt(1,600) in each entry.
    np.testing.assert_allclose(
        regress_transport(points, logs, weights).transport, transport, atol=0.025
    )


def test_a_density_that_shifts_from_move_to_move_is_not_matched():
    """Each move sees a narrow part of a standard normal, so a match would be too narrow."""
    rng = np.random.default_rng(4)
    points = rng.standard_normal((200, 8, 2))
    for width, matched in (0.98, True), (0.6, False):
        centres = rng.normal(0, np.sqrt(1 - width**2), (200, 1, 2))
        logs = -np.sum((points - centres) ** 2, axis=-1) / (2 * width**2)
        weights = softmax(logs + np.sum(points**2, axis=-1) / 2, axis=1)
        assert (regress_transport(points, logs, weights).transport is not None) == matched
