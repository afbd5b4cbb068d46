"""Products, cumulative sums, Cholesky factors, solves and determinants, written out by element."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_pgas.structure.density.expressions import Expression, apply, combine

#: The longest sum, and the largest matrix to factor or solve by, that are written out.
LONGEST, LARGEST = 64, 12
#: The same for a product with a vector, as in a regression; and for a determinant.
WIDEST, LARGEST_DETERMINANT = 256, 32

Entries = Callable[..., Expression]


class Source(Protocol):
    """Where the elements of an op's inputs come from."""

    shapes: Any
    constants: Any
    memo: Any
    arrays: Any

    def read(self, var: Variable, index: np.ndarray) -> Expression: ...


class Split(Exception):
    """The rows do not share one formula. Those with equal labels may."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = labels


def common(labels: np.ndarray) -> int:
    """The label that all rows have."""
    if np.min(labels) != np.max(labels):
        raise Split(labels)
    return int(np.min(labels))


def read(source: Source, name: str, node: Apply, index: np.ndarray) -> Expression | None:
    """The elements of a node's output, if it is one of the ops here and is small enough."""
    if name not in ("Dot", "CumOp", "Cholesky", "SolveTriangular", "Det"):
        return None
    op, first = getattr(node.op, "core_op", node.op), node.inputs[0]
    shape = source.shapes[node.outputs[0]]
    position = list(np.unravel_index(index, shape)) if shape else []
    if name == "CumOp":
        axis = op.axis or 0
        if op is not node.op or first.ndim != len(shape) or shape[axis] > LONGEST:
            return None
        entries = _entries(source, first, position[:axis])
        parts = [entries(k, *position[axis + 1 :]) for k in range(common(position[axis]) + 1)]
        return combine("add" if op.mode == "add" else "multiply", parts)

    size = source.shapes[first][-1]
    if name == "Det":
        entries = _entries(source, first, position)
        return _determinant([[entries(i, j) for j in range(size)] for i in range(size)])
    most = LARGEST if name != "Dot" else WIDEST if _is_regression(source, node) else LONGEST
    if not 0 < size <= most or first.ndim < 2:
        return None
    core = op.b_ndim if name == "SolveTriangular" else 2
    batch, (i, *j) = position[:-core], position[-core:]
    left, *right = (_entries(source, part, batch) for part in node.inputs)
    if name == "Dot":
        return combine("add", [left(i, k) * right[0](k, *j) for k in range(size)])

    # The elements of one factor, or of one solution, are built from each other.
    rows = [batch, j] if name == "SolveTriangular" else [batch]
    key = (node, *(id(source.arrays(axis)) for axes in rows for axis in axes))
    if name == "Cholesky":
        factor = source.memo.setdefault(
            key, _cholesky(left if op.lower else lambda a, b: left(b, a))
        )
        return factor(common(i), common(j[0])) if op.lower else factor(common(j[0]), common(i))
    solve = _solve(left, lambda k: right[0](k, *j), size, op.lower, op.unit_diagonal)
    return source.memo.setdefault(key, solve)(common(i))


def _is_regression(source: Source, node: Apply) -> bool:
    """Whether a product is of data and a vector."""
    free = [source.shapes[part] for part in node.inputs if part not in source.constants]
    return len(free) == 1 and np.prod(free[0]) == source.shapes[node.inputs[0]][-1]


def _entries(source: Source, var: Variable, batch: list[np.ndarray]) -> Entries:
    """Reads a tensor by its last indices. Its leading axes broadcast against the batch."""
    shape = source.shapes[var]
    leading = [axis if length > 1 else 0 for axis, length in zip(batch, shape, strict=False)]
    return lambda *last: source.read(var, np.ravel_multi_index((*leading, *last), shape))


def _determinant(rows: list[list[Expression]]) -> Expression | None:
    """By Gaussian elimination. Known zeros are passed over, so a triangle's is its diagonal's."""
    if all(x.number == 0 for k, row in enumerate(rows) for x in row[k + 1 :]):
        rows = [list(column) for column in zip(*rows, strict=True)]
    pivots, steps = [], 0
    while rows:
        k = next((k for k, row in enumerate(rows) if row[0].number != 0), 0)
        pivot, *top = rows.pop(k)
        pivots.append(pivot * -1 if k % 2 else pivot)
        for i, (first, *rest) in enumerate(rows):
            ratio, steps = first / pivot, steps + (first.number != 0) * len(rest)
            pairs = zip(rest, top, strict=True)
            rows[i] = [x if 0 in (first.number, y.number) else x - ratio * y for x, y in pairs]
        if steps > LARGEST_DETERMINANT**3 / 3:
            return None
    return combine("multiply", pivots)


def _cholesky(matrix: Entries) -> Entries:
    @functools.cache
    def factor(i: int, j: int) -> Expression:
        if j > i:
            return Expression("data", (), 0.0)
        rest = matrix(i, j)
        for k in range(j):
            rest -= factor(i, k) * factor(j, k)
        return apply("sqrt", rest) if i == j else rest / factor(j, j)

    return factor


def _solve(matrix: Entries, right: Entries, size: int, lower: bool, unit: bool) -> Entries:
    @functools.cache
    def solution(i: int) -> Expression:
        rest = right(i)
        for k in range(i) if lower else range(i + 1, size):
            rest -= matrix(i, k) * solution(k)
        return rest if unit else rest / matrix(i, i)

    return solution
