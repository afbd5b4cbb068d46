"""A log density Σ weight × r² as a weighted regression: r = offset + design @ block.

Rows that read the same entries form a bundle, whose sums are products of columns. The residuals
are taken about the block's present values, so that a large mean costs no digits.
"""

from typing import NamedTuple

from pymc_pgas.numerics.envelope import Envelope, add, at, dot
from pymc_pgas.numerics.jit import Floats, Indices, formula, routine
from pymc_pgas.numerics.lanes import load, repeat, store, total
from pymc_pgas.numerics.vector import WIDTH


class Squares(NamedTuple):
    """Places are in `work`, where compiled code has put the weights, offsets and factors."""

    # Where each bundle's rows, columns and cells begin. Its cells lie column by column.
    rows: Indices
    columns: Indices
    cells: Indices
    entries: Indices  # of the block, for each column, and rising within a bundle
    # For each row:
    weight_places: Indices
    offset_places: Indices
    mixing: Floats  # a Student-t's draw, which multiplies the weight
    weights: Floats
    residuals: Floats
    # For each cell:
    design: Floats
    spare: Floats
    # The cells that are data times a factor:
    factored: Indices
    factor_places: Indices
    data: Floats


@formula
def _bundle(squares: Squares, k: int) -> tuple[int, int, int, int, int]:
    row, column = squares.rows[at(k)], squares.columns[at(k)]
    height, width = squares.rows[at(k + 1)] - row, squares.columns[at(k + 1)] - column
    return row, height, column, width, squares.cells[at(k)]


@formula
def _four_dots(x: Floats, y: Floats, j: int, count: int) -> tuple[float, float, float, float]:
    """With four columns that begin at y[j]. One sum alone would wait on each of its additions."""
    whole = count - count % WIDTH
    a = b = c = d = repeat(0.0)
    for k in range(0, whole, WIDTH):
        own, i = load(x, k), j + k
        a, b = a + own * load(y, i), b + own * load(y, i + count)
        c, d = c + own * load(y, i + 2 * count), d + own * load(y, i + 3 * count)
    p, q, r, s = total(a), total(b), total(c), total(d)
    for k in range(whole, count):
        last, i = x[at(k)], j + k
        p, q = p + last * y[at(i)], q + last * y[at(i + count)]
        r, s = r + last * y[at(i + 2 * count)], s + last * y[at(i + 3 * count)]
    return p, q, r, s


@formula
def _add_four(x: Floats, i: int, times: Floats, t: int, y: Floats, j: int, count: int) -> None:
    """x[i:] += four columns that begin at y[j], each by its own of times[t:]."""
    whole = count - count % WIDTH
    a, b, c, d = times[at(t)], times[at(t + 1)], times[at(t + 2)], times[at(t + 3)]
    for k in range(j, j + whole, WIDTH):
        first = load(y, k) * a + load(y, k + count) * b
        second = load(y, k + 2 * count) * c + load(y, k + 3 * count) * d
        store(x, i + k - j, load(x, i + k - j) + first + second)
    for k in range(j + whole, j + count):
        near = y[at(k)] * a + y[at(k + count)] * b
        x[at(i + k - j)] += near + y[at(k + 2 * count)] * c + y[at(k + 3 * count)] * d


@routine
def read(squares: Squares, work: Floats, block: Floats) -> None:
    for k in range(len(squares.factored)):
        factor = work[at(squares.factor_places[k])]
        squares.design[at(squares.factored[k])] = squares.data[k] * factor
    for row in range(len(squares.weights)):
        squares.weights[row] = squares.mixing[row] * work[at(squares.weight_places[row])]
        squares.residuals[row] = work[at(squares.offset_places[row])]
    _add_fit(squares, block, squares.residuals)


@routine
def _add_fit(squares: Squares, block: Floats, residuals: Floats) -> None:
    entries, design = squares.entries, squares.design
    for k in range(len(squares.rows) - 1):
        row, height, column, width, cell = _bundle(squares, k)
        if height == 1:
            for s in range(width):
                residuals[at(row)] += design[at(cell + s)] * block[at(entries[at(column + s)])]
            continue
        for s in range(width):
            add(
                residuals,
                row,
                block[at(entries[at(column + s)])],
                design,
                cell + s * height,
                height,
            )


@routine
def accumulate(squares: Squares, base: Indices, precision: Floats, pull: Floats) -> None:
    """Add to the precision, which has half its diagonal, and to the gradient in the block."""
    entries, design, weighted = squares.entries, squares.design, squares.spare
    weights, residuals = squares.weights, squares.residuals
    for k in range(len(squares.rows) - 1):
        row, height, column, width, cell = _bundle(squares, k)
        if height == 1:
            for s in range(width):
                i, times = entries[at(column + s)], -2 * weights[at(row)] * design[at(cell + s)]
                pull[at(i)] -= times * residuals[at(row)]
                precision[at(base[at(i)] + i)] += 0.5 * times * design[at(cell + s)]
                for t in range(s):
                    place = at(base[at(i)] + entries[at(column + t)])
                    precision[place] += times * design[at(cell + t)]
            continue
        for s in range(width):
            i, own = entries[at(column + s)], cell + s * height
            for r in range(height):
                weighted[r] = -2 * weights[at(row + r)] * design[at(own + r)]
            pull[at(i)] -= dot(weighted, 0, residuals, row, height)
            precision[at(base[at(i)] + i)] += 0.5 * dot(weighted, 0, design, own, height)
            for t in range(0, s - 3, 4):
                sums = _four_dots(weighted, design, cell + t * height, height)
                for u in range(4):
                    precision[at(base[at(i)] + entries[at(column + t + u)])] += sums[u]
            for t in range(s - s % 4, s):
                place = at(base[at(i)] + entries[at(column + t)])
                precision[place] += dot(weighted, 0, design, cell + t * height, height)


@routine
def log_density(squares: Squares, shift: Floats, residuals: Floats) -> float:
    """With the block moved by `shift`. It leaves the residuals there in `residuals`."""
    result = 0.0
    for row in range(len(squares.weights)):
        residuals[row] = squares.residuals[row]
    _add_fit(squares, shift, residuals)
    for row in range(len(squares.weights)):
        result += squares.weights[row] * residuals[row] ** 2
    return result


@routine
def covariances(squares: Squares, envelope: Envelope) -> None:
    """Put in `spare` each cell's covariance with its row's residual, from the block's."""
    entries, design, shared = squares.entries, squares.design, squares.spare
    base, inverse, row = envelope.base, envelope.inverse, envelope.row
    for cell in range(len(shared)):
        shared[cell] = 0.0
    for k in range(len(squares.rows) - 1):
        _, height, column, width, cell = _bundle(squares, k)
        for s in range(width):
            i, own = entries[at(column + s)], cell + s * height
            done = width - width % 4 if height >= WIDTH and width <= len(row) else 0
            for t in range(width):
                j, other = entries[at(column + t)], cell + t * height
                covariance = inverse[at(base[at(max(i, j))] + min(i, j))]
                if height == 1:
                    shared[at(own)] += covariance * design[at(other)]
                elif t < done:
                    row[t] = covariance
                else:
                    add(shared, own, covariance, design, other, height)
            for t in range(0, done, 4):
                _add_four(shared, own, row, t, design, cell + t * height, height)


@routine
def differentiate(squares: Squares, mean: Floats, residuals: Floats, slopes: Floats) -> None:
    """Add the expected slope in each weight, offset and factor, at its own place in `slopes`.

    `residuals` are those at the block's mean, and `spare` has the covariances.
    """
    entries, design, shared = squares.entries, squares.design, squares.spare
    for k in range(len(squares.rows) - 1):
        row, height, column, width, cell = _bundle(squares, k)
        for r in range(row, row + height):
            residual, twice = residuals[at(r)], 2 * squares.weights[at(r)]
            square = residual**2
            for s in range(width):
                own = at(cell + s * height + r - row)
                square += design[own] * shared[own]
                shared[own] = twice * (shared[own] + residual * mean[at(entries[at(column + s)])])
            slopes[at(squares.weight_places[at(r)])] += squares.mixing[at(r)] * square
            slopes[at(squares.offset_places[at(r)])] += twice * residual
    for k in range(len(squares.factored)):
        slope = squares.data[k] * shared[at(squares.factored[k])]
        slopes[at(squares.factor_places[k])] += slope
