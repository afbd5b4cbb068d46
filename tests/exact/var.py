"""A VAR whose variances are known, as one normal distribution of all its days."""

import numpy as np
from scipy import linalg


def design(data, lags):
    """Ones, and then each lag of every series."""
    past = [data[lags - k : -k] for k in range(1, lags + 1)]
    return np.column_stack([np.ones(len(data) - lags), *past])


def stacked(intercept, coefficients):
    """As the matrix that multiplies the design. Draws may come first."""
    *draws, lags, count, _ = coefficients.shape
    rows = coefficients.swapaxes(-1, -2).reshape(*draws, lags * count, count)
    return np.concatenate([intercept[..., None, :], rows], axis=-2)


def joint(initial, intercept, coefficients, impact, x):
    """The mean and the covariance of the days after `initial`, flattened. `x` is (shock, time)."""
    (lags, count), length = initial.shape, x.shape[1]
    whole = np.eye((lags + length) * count)
    for k, matrix in enumerate(coefficients, 1):
        whole -= np.kron(np.eye(lags + length, k=-k), matrix)
    before, own = np.hsplit(whole[initial.size :], [initial.size])
    inverse = np.linalg.inv(own)
    root = inverse @ linalg.block_diag(*(np.linalg.inv(impact) * np.exp(day / 2) for day in x.T))
    return inverse @ (np.tile(intercept, length) - before @ initial.ravel()), root @ root.T


def conditioned(mean, covariance, rows, values):
    """A normal's mean and covariance, given that rows @ it has these values."""
    gain = np.linalg.solve(rows @ covariance @ rows.T, rows @ covariance).T
    return mean + gain @ (values - rows @ mean), covariance - gain @ rows @ covariance
