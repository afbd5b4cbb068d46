"""Our own exp and log against the C library's, and the generator against its definition."""

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_pgas.numerics import lanes, vector
from pymc_pgas.numerics.lanes import get, put
from pymc_pgas.numerics.random import new_stream, normal_pair, uniform

log1p = lanes._unary(vector.log1p)
EXTREMES = [np.nan, np.inf, -np.inf, 0.0, -0.0, -1.0, -2.0, 1.0]
EXTREMES += [5e-324, 1e-310, 1.7e308, -1.7e308, 709.78, 709.79, -745.1, -745.2]


@numba.njit
def functions(x):
    out = np.empty((3, *x.shape))
    for row in range(len(x)):
        put(out, (0, row), lanes.exp(get(x, row)))
        put(out, (1, row), lanes.log(get(x, row)))
        put(out, (2, row), log1p(get(x, row)))
    return out


@numba.njit
def draws(stream, rows):
    out = np.empty((3, rows, 8))
    for row in range(rows):
        put(out, (0, row), uniform(stream))
        first, second = normal_pair(stream)
        put(out, (1, row), first)
        put(out, (2, row), second)
    return out


@pytest.mark.parametrize(("which", "exact"), [(0, np.exp), (1, np.log), (2, np.log1p)])
def test_error_is_at_most_four_units_in_the_last_place(which, exact):
    rng, size = np.random.default_rng(0), 200_000
    x = [rng.uniform(-750, 715, size), np.exp(rng.uniform(-744, 709, size)), EXTREMES]
    x = np.concatenate([*x, rng.uniform(-1, 2, size), 1 + 1e-6 * rng.standard_normal(size)])
    ours = functions(x.reshape(-1, 8))[which].ravel()
    with np.errstate(all="ignore"):
        theirs = exact(x)
    finite = np.isfinite(theirs)
    np.testing.assert_array_equal(ours[~finite], theirs[~finite])
    np.testing.assert_array_max_ulp(ours[finite], theirs[finite], maxulp=4)


def xoshiro(state):
    """The generator as published, in Python integers."""

    def rotate(x, k):
        return (x << k | x >> 64 - k) % 2**64

    a, b, c, d = map(int, state)
    while True:
        yield ((rotate((a + d) % 2**64, 23) + a) % 2**64 >> 12) / 2**52 + 2**-53
        shifted, c, d = (b << 17) % 2**64, c ^ a, d ^ b
        a, b, c, d = a ^ d, b ^ c, c ^ shifted, rotate(d, 45)


def test_each_lane_is_xoshiro_and_box_muller():
    stream = new_stream(np.random.default_rng(1))
    generators = [xoshiro(state) for state in stream.T.copy()]
    ours = draws(stream, 200)
    first, u, v = np.array(
        [[[next(g) for _ in range(3)] for _ in range(200)] for g in generators]
    ).T
    np.testing.assert_array_equal(ours[0], first)
    pair = np.sqrt(-2 * np.log(u)) * np.exp(2j * np.pi * (v - 0.5))
    np.testing.assert_allclose(ours[1] + 1j * ours[2], pair, rtol=0, atol=1e-13)


def test_normal_draws_are_standard_and_uncorrelated():
    z = np.hstack(draws(new_stream(np.random.default_rng(2)), 100_000)[1:])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    assert np.abs(np.corrcoef(z.T) - np.eye(16)).max() < 5 / np.sqrt(len(z))
