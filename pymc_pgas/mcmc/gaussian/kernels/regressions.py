"""Squares whose rows all read the same entries of a block: r = offset + X F β.

F has one factor for each entry, and gives that entry to one column of X. An equation of a VAR reads
the coefficients of all the equations before it, but they share their regressors. So its precision
F' X'WX F is a Kronecker product, and only the small X'WX is summed over the days.
"""

from typing import NamedTuple

from pymc_pgas.numerics.envelope import Envelope, at, dot
from pymc_pgas.numerics.jit import Floats, Indices, formula, routine
from pymc_pgas.numerics.lanes import load, repeat, store, total
from pymc_pgas.numerics.vector import WIDTH

#: The columns that are taken at a time. One alone would wait on each of its additions.
TOGETHER = 4


class Regressions(NamedTuple):
    """Each X lies column by column. Zeros pad it to whole lanes, and to whole sets of columns."""

    # Where each regression's rows, entries, X and X'WX begin; and its columns before the padding:
    rows: Indices
    slots: Indices
    cells: Indices
    sums: Indices
    counts: Indices
    # For each entry that it reads, in rising order:
    entries: Indices
    columns: Indices
    factors: Floats
    by_factors: Floats  # the log density's slopes
    # For each cell of X:
    regressors: Floats
    by_regressors: Floats
    products: Floats  # -2 X'WX
    # Room for a column of X, for a row, and for an X'WX:
    column: Floats
    row: Floats
    square: Floats


@formula
def _shape(group: Regressions, k: int) -> tuple[int, int, int, int]:
    """Its first row and its height; its count of columns, and that with the padding."""
    count = group.counts[k]
    return group.rows[k], group.rows[k + 1] - group.rows[k], count, count + -count % TOGETHER


@formula
def _four_dots(x: Floats, y: Floats, j: int, height: int) -> tuple[float, float, float, float]:
    """With the four columns that begin at y[j]."""
    a = b = c = d = repeat(0.0)
    for k in range(0, height, WIDTH):
        own, i = load(x, k), j + k
        a, b = a + own * load(y, i), b + own * load(y, i + height)
        c, d = c + own * load(y, i + 2 * height), d + own * load(y, i + 3 * height)
    return total(a), total(b), total(c), total(d)


@routine
def _add_columns(group: Regressions, k: int, times: Floats, t: int, x: Floats, i: int) -> None:
    """x[i:] += X @ times[t:]."""
    (_, height, _, size), y = _shape(group, k), group.regressors
    for s in range(0, size, TOGETHER):
        a, b, c, d = times[t + s], times[t + s + 1], times[t + s + 2], times[t + s + 3]
        begin = group.cells[k] + s * height
        for r in range(0, height, WIDTH):
            j = begin + r
            found = load(x, i + r) + load(y, j) * a + load(y, j + height) * b
            store(x, i + r, found + load(y, j + 2 * height) * c + load(y, j + 3 * height) * d)


@formula
def _coefficients(group: Regressions, k: int, block: Floats) -> None:
    """Put F β in `row`."""
    for s in range(_shape(group, k)[3]):
        group.row[s] = 0.0
    for s in range(group.slots[k], group.slots[k + 1]):
        own = group.factors[at(s)] * block[at(group.entries[at(s)])]
        group.row[at(group.columns[at(s)])] += own


@routine
def add_fit(group: Regressions, block: Floats, residuals: Floats) -> None:
    for k in range(len(group.counts)):
        _coefficients(group, k, block)
        _add_columns(group, k, group.row, 0, residuals, group.rows[k])


@routine
def _sum_products(group: Regressions, k: int, weights: Floats, residuals: Floats) -> None:
    """Find -2 X'WX, and put -2 X'Wr in `row`."""
    (row, height, count, size), weighted = _shape(group, k), group.column
    cell, start = group.cells[k], group.sums[k]
    for s in range(count):
        for r in range(0, height, WIDTH):
            own = load(group.regressors, cell + s * height + r)
            store(weighted, r, -2 * load(weights, row + r) * own)
        group.row[s] = dot(weighted, 0, residuals, row, height)
        for t in range(0, s + 1, TOGETHER):
            for u, found in enumerate(
                _four_dots(weighted, group.regressors, cell + t * height, height)
            ):
                group.products[at(start + s * size + t + u)] = found
                group.products[at(start + (t + u) * size + s)] = found


@routine
def accumulate(
    group: Regressions,
    weights: Floats,
    residuals: Floats,
    base: Indices,
    precision: Floats,
    pull: Floats,
) -> None:
    """Add to the precision, which has half its diagonal, and to the gradient in the block."""
    entries, columns, factors, products = (
        group.entries,
        group.columns,
        group.factors,
        group.products,
    )
    for k in range(len(group.counts)):
        _sum_products(group, k, weights, residuals)
        first, size = group.slots[k], _shape(group, k)[3]
        for s in range(first, group.slots[k + 1]):
            i, own, column = entries[at(s)], factors[at(s)], columns[at(s)]
            here, line = base[at(i)], group.sums[k] + column * size
            pull[at(i)] -= own * group.row[at(column)]
            precision[at(here + i)] += 0.5 * own * own * products[at(line + column)]
            for t in range(first, s):
                shared = own * factors[at(t)] * products[at(line + columns[at(t)])]
                precision[at(here + entries[at(t)])] += shared


@routine
def _covariance(group: Regressions, k: int, envelope: Envelope) -> None:
    """Put that of F β in `square`, and begin the slopes in the factors."""
    entries, columns, factors, products = (
        group.entries,
        group.columns,
        group.factors,
        group.products,
    )
    (_, _, count, size), first, square = _shape(group, k), group.slots[k], group.square
    for s in range(size * size):
        square[s] = 0.0
    for s in range(first, group.slots[k + 1]):
        i, own, line = entries[at(s)], factors[at(s)], columns[at(s)] * size
        here, sums = envelope.base[at(i)], group.sums[k] + line
        variance = own * envelope.inverse[at(here + i)]
        square[at(line + columns[at(s)])] += 0.5 * own * variance
        slope = variance * products[at(sums + columns[at(s)])]
        for t in range(first, s):
            shared, column = envelope.inverse[at(here + entries[at(t)])], columns[at(t)]
            square[at(line + column)] += own * shared * factors[at(t)]
            shared *= products[at(sums + column)]
            slope += shared * factors[at(t)]
            group.by_factors[at(t)] -= shared * own
        group.by_factors[at(s)] = -slope
    for s in range(count):
        for t in range(s + 1):
            both = square[at(s * size + t)] + square[at(t * size + s)]
            square[at(s * size + t)] = square[at(t * size + s)] = both


@routine
def differentiate(
    group: Regressions,
    envelope: Envelope,
    weights: Floats,
    residuals: Floats,
    mean: Floats,
    variances: Floats,
) -> None:
    """Find each residual's variance, and the expected slopes in F and in X."""
    for k in range(len(group.counts)):
        row, height, count, size = _shape(group, k)
        _covariance(group, k, envelope)
        _coefficients(group, k, mean)
        for r in range(row, row + height, WIDTH):
            store(variances, r, 0.0)
        for s in range(count):
            cell, pull = group.cells[k] + s * height, repeat(0.0)
            for r in range(0, height, WIDTH):
                store(group.column, r, 0.0)
            _add_columns(group, k, group.square, s * size, group.column, 0)
            for r in range(0, height, WIDTH):
                own, shared = load(group.regressors, cell + r), load(group.column, r)
                twice, residual = 2 * load(weights, row + r), load(residuals, row + r)
                store(variances, row + r, load(variances, row + r) + own * shared)
                store(group.by_regressors, cell + r, twice * (shared + residual * group.row[s]))
                pull += twice * residual * own
            group.row[s] = total(pull)
        for s in range(group.slots[k], group.slots[k + 1]):
            pulled = group.row[at(group.columns[at(s)])]
            group.by_factors[at(s)] += pulled * mean[at(group.entries[at(s)])]
