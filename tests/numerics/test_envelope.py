"""The factorisation and the inverse within an envelope, against NumPy's."""

import numba
import numpy as np
import pytest

from pymc_pgas.numerics.envelope import factorise, invert, new_envelope, solve


@numba.njit
def work_out(envelope, x):
    logarithm, _ = factorise(envelope)
    solve(envelope, x)
    invert(envelope)
    return logarithm


@pytest.mark.parametrize(
    ("size", "band", "square"), [(37, 3, 0), (9, 9, 0), (37, 37, 40), (32, 20, 32)]
)
def test_the_determinant_the_solution_and_the_inverse(size, band, square):
    rng, first = np.random.default_rng(size), np.maximum(np.arange(size) - band, 0)
    envelope = new_envelope(first)
    assert envelope.width == square
    rows, columns = np.nonzero(np.tril(np.arange(size) >= first[:, None]))
    root, places = 3 * np.eye(size), envelope.base[rows] + columns
    root[rows, columns] += 0.3 * rng.standard_normal(len(rows))
    precision, x = root @ root.T, rng.standard_normal(size)
    envelope.factor[places] = precision[rows, columns] / (1 + (rows == columns))
    # What a failed factorisation left behind must do no harm.
    envelope.inverse[:] = np.nan
    logarithm = work_out(envelope, solution := x.copy())
    assert logarithm == pytest.approx(np.linalg.slogdet(precision)[1])
    np.testing.assert_allclose(precision @ solution, x)
    np.testing.assert_allclose(envelope.inverse[places], np.linalg.inv(precision)[rows, columns])
