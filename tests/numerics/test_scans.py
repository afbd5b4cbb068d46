"""The scans of eight days at a time, against plain loops."""

import numba
import numpy as np

from pymc_pgas.numerics import scans
from pymc_pgas.numerics.lanes import get, put, repeat


@numba.njit
def scanned(a, b, c):
    out = np.empty((5, *a.shape))
    x = y = z = repeat(0.5)
    for row in range(len(a)):
        back, before, after = len(a) - 1 - row, x, y
        x = scans.forward(get(a, row), get(b, row), before)
        y = scans.backward(get(a, back), get(b, back), after)
        z = scans.riccati(get(a, back), get(b, back), get(c, back), z)
        put(out, (0, row), x)
        put(out, (1, row), scans.previous(x, before))
        put(out, (2, back), y)
        put(out, (3, back), scans.following(y, after))
        put(out, (4, back), z)
    return out.reshape(5, -1)


def looped(a, b, c):
    x = [0.5]
    for times, plus, over in zip(a, b, c, strict=True):
        x.append((times * x[-1] + plus) / (over * x[-1] + 1))
    return np.array(x)


def test_each_scan_is_its_recursion():
    a, b, c = np.random.default_rng(0).lognormal(0, 2, (3, 40))
    x, y = looped(a, b, 0 * c), looped(a[::-1], b[::-1], 0 * c)[::-1]
    z = looped(a[::-1], b[::-1], c[::-1])[::-1]
    found = scanned(*(each.reshape(-1, 8) for each in (a, b, c)))
    np.testing.assert_allclose(found, [x[1:], x[:-1], y[:-1], y[1:], z[:-1]], rtol=1e-12)
