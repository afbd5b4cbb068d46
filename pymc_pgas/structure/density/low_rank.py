"""Puts the factors back into a multivariate normal whose covariance is Λ diag(g_t) Λ' + diag(h_t).

There are many ways to write that. So Λ, g and h are sought by their shapes among the tensors that
the covariance is made of, and are taken only if they give it again at a random point.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.density.mvnormal import Rows
from pymc_pgas.structure.evaluate import evaluate


class Table(NamedTuple):
    tensor: TensorVariable
    values: np.ndarray


class LowRank(NamedTuple):
    """The log densities of the factors, (day, factor), and of the data given them, (day, asset)."""

    factors: TensorVariable
    prior: TensorVariable
    likelihood: TensorVariable


def with_factors(rows: Rows, point: Mapping[Any, np.ndarray]) -> LowRank | None:
    """`point` must have no special values, such as zeros."""
    days, assets = rows.observed.shape
    if rows.matrix.broadcastable[0] or days == assets or rows.nu is not None:
        return None
    try:
        found = evaluate([rows.matrix, rows.scale], point)
    except (ValueError, IndexError):
        return None  # The reading goes on, to say which shapes do not fit.
    matrix = found[rows.matrix]
    if matrix.shape != (days, assets, assets):
        return None
    if not (np.isfinite(matrix).all() and (found[rows.scale] == 1).all()):
        return None
    arrays = [Table(v, x) for v, x in found.items() if isinstance(v, TensorVariable)]
    arrays = [each for each in arrays if each.tensor.dtype.startswith("float")]
    close = 1e-4 if matrix.dtype == "float32" else 1e-10
    daily = list(_tables(arrays, days, days * assets))
    steady = [Table(t.reshape((1, -1)), x.reshape(1, -1)) for t, x in arrays if x.size <= assets]
    variances = [Table(t**power, x**power) for t, x in daily + steady for power in (1, 2)]
    variances.append(Table(pt.ones((1, 1)), np.ones((1, 1))))
    apart = ~np.eye(assets, dtype=bool)

    for loadings, common in itertools.product(
        _tables(arrays, assets, assets * (assets - 1)), variances
    ):
        count = loadings.values.shape[1]
        if common.values.shape[1] not in (1, count):
            continue
        shared = np.broadcast_to(common.values, (days, count))
        parts = (loadings.values * each @ loadings.values.T for each in shared)
        pairs = zip(parts, matrix, strict=True)
        if not all(
            np.allclose(x[apart], y[apart], close, close * abs(y[apart]).max()) for x, y in pairs
        ):
            continue
        diagonal = np.einsum("tii->ti", matrix)
        for own in (each for each in variances if each.values.shape[1] in (1, assets)):
            total = shared @ loadings.values.T**2 + own.values
            if (
                (own.values > 0).all()
                and (shared > 0).all()
                and np.allclose(total, diagonal, close, 0)
            ):
                return _densities(rows, loadings.tensor, common.tensor, own.tensor, count)
    return None


def _tables(arrays: list[Table], length: int, most: int) -> Iterator[Table]:
    """Each array that has an axis of this length, as a matrix with that axis first."""
    for tensor, values in arrays:
        if length in values.shape and values.size <= most:
            axis, shape = values.shape.index(length), (length, values.size // length)
            turned = pt.moveaxis(tensor, axis, 0).reshape(shape)
            yield Table(turned, np.moveaxis(values, axis, 0).reshape(shape))


def _densities(
    rows: Rows, loadings: TensorVariable, common: TensorVariable, own: TensorVariable, count: int
) -> LowRank:
    def normal(x: TensorVariable, variance: TensorVariable) -> TensorVariable:
        variance = pt.broadcast_to(variance, x.shape)
        return -0.5 * (x**2 / variance + pt.log(variance) + np.log(2 * np.pi))

    factors = pt.matrix("factors", shape=(len(rows.observed), count), dtype="float64")
    errors = np.nan_to_num(rows.observed) - rows.mean - factors @ loadings.T
    likelihood = pt.switch(np.isnan(rows.observed), 0.0, normal(errors, own))
    return LowRank(factors, normal(factors, common), likelihood)
