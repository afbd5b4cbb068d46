"""The bends of a proposal, on a funnel and a banana whose shapes are known."""

import numba
import numpy as np

from pymc_pgas.kernels.proposals.bends import CURVE, SPREAD, bend, fit_bends, straighten
from pymc_pgas.kernels.simd.lanes import allocate, put


@numba.njit
def there_and_back(bends, steps, points, again, log_jacobian):
    put(log_jacobian, 0, bend(bends, steps, points))
    straighten(bends, points, again)


def test_a_bend_has_its_inverse_and_its_jacobian():
    rng, (steps, points, again) = np.random.default_rng(1), allocate(3, 4)
    steps[:] = rng.normal(0, 1.5, (4, 1)) + 1e-6 * np.eye(4, 8, 1)
    there_and_back(rng.normal(0, 0.3, (3, 4, 4)), steps, points, again, logs := allocate(1))
    np.testing.assert_allclose(again, steps, atol=1e-12)
    slopes = (points[:, 1:5] - points[:, :1]) / 1e-6
    np.testing.assert_allclose(logs[0, 0], np.log(np.linalg.det(slopes)), atol=1e-6)


def test_the_fit_finds_a_banana_and_a_funnel_and_little_else():
    first, second, third = np.random.default_rng(2).standard_normal((3, count := 10_000))
    bends = fit_bends(np.c_[first, 0.3 * (first**2 - 1) + second, np.exp(0.4 * first) * third])
    expected = np.zeros((3, 3, 3))
    expected[CURVE, 1, 0], expected[SPREAD, 2, 0] = 0.3, 0.4
    np.testing.assert_allclose(np.tril(bends, -1), expected, atol=4 / np.sqrt(count))


def test_a_chain_that_has_hardly_moved_is_not_fitted():
    assert not fit_bends(np.repeat([[0, 0.5], [1, -1], [-1, -0.9]], 100, axis=0)).any()
