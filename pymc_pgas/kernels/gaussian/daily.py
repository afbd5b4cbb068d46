"""A small normal distribution for each day, built from lines of residuals: offset + loadings @ f.

Eight days at a time take a lane each, so every array begins with an axis of such *weeks*.
"""

from typing import Annotated, NamedTuple

import numba
import numpy as np

from pymc_pgas.kernels.jit import Floats, Indices, Matrix, Stack, formula, kernel, routine
from pymc_pgas.kernels.simd.lanes import (
    Lanes,
    allocate,
    at_least,
    at_most,
    exp,
    get,
    is_below,
    load,
    log,
    put,
    repeat,
    sqrt,
    store,
    total,
)
from pymc_pgas.kernels.simd.vector import WIDTH

Stacks = Annotated[np.ndarray, numba.float64[:, :, :, ::1]]
#: Below this share of a factor's precision, what is left without a line is rounding error.
_LEAST_SHARE = 1e-14


class Lines(NamedTuple):
    """A line's precision is base × exp(rate × state), and zero on the days that it lacks."""

    loadings: Stacks  # (week, line, factor, lane); one week may stand for all
    offsets: Stack  # (week, line, lane), like the next two
    bases: Stack
    precisions: Stack
    rates: Floats
    tops: Floats  # the most that rate × state counts for
    starts: Indices  # of each line's states in the flat point
    beyond: Matrix  # (week, lane): 1 past the last day, where the factors are standard normal
    sums: Stacks  # (week, factor + 1, factor, lane): the lower half of Q, and then Q × the mean
    root: Stack  # Q's Cholesky factor; and below it two rows that it has been divided into


def new_lines(count: int, factors: int, days: int, steady: bool = True) -> Lines:
    weeks = -(-days // WIDTH)
    beyond = allocate(weeks)
    beyond.reshape(-1)[days:] = 1
    return Lines(
        allocate(1 if steady else weeks, count, factors),
        allocate(weeks, count),
        allocate(weeks, count),
        allocate(weeks, count),
        np.zeros(count),
        np.full(count, np.inf),
        np.zeros(count, np.int64),
        beyond,
        allocate(weeks, factors + 1, factors),
        allocate(factors + 2, factors),
    )


@formula
def _loading(lines: Lines, week: int, line: int, factor: int) -> Lanes:
    return get(lines.loadings, (min(week, len(lines.loadings) - 1), line, factor))


@formula
def _change(lines: Lines, week: int, line: int, precision: Lanes) -> None:
    sums, count = lines.sums, lines.sums.shape[2]
    for i in range(count):
        weighted = precision * _loading(lines, week, line, i)
        for j in range(i + 1):
            gain = weighted * _loading(lines, week, line, j)
            put(sums, (week, i, j), get(sums, (week, i, j)) + gain)
        pull = get(sums, (week, count, i)) - weighted * get(lines.offsets, (week, line))
        put(sums, (week, count, i), pull)


@formula
def _add(lines: Lines, week: int, line: int, values: Floats) -> Lanes:
    """Returns the log of the precision over its base."""
    precision, growth = get(lines.bases, (week, line)), repeat(0.0)
    if lines.rates[line]:
        states = load(values, lines.starts[line] + week * WIDTH)
        growth = is_below(0.0, precision) * at_most(lines.rates[line] * states, lines.tops[line])
        precision *= exp(growth)
    put(lines.precisions, (week, line), precision)
    _change(lines, week, line, precision)
    return growth


@formula
def _add_all(lines: Lines, week: int, values: Floats) -> Lanes:
    count, growth = lines.sums.shape[2], repeat(0.0)
    for j in range(count):
        put(lines.sums, (week, j, j), get(lines.beyond, week))
        for i in range(j + 1, count + 1):
            put(lines.sums, (week, i, j), 0.0)
    for line in range(len(lines.rates)):
        growth += _add(lines, week, line, values)
    return growth


@formula
def _factorise(lines: Lines, week: int, floored: bool) -> Lanes:
    """Returns |Q|^-½. The diagonal ends as reciprocals, and if `floored` begins as least pivots."""
    root, count, product = lines.root, lines.sums.shape[2], repeat(1.0)
    for j in range(count):
        for i in range(j, count + 1):
            rest = get(lines.sums, (week, i, j))
            for k in range(j):
                rest -= get(root, (i, k)) * get(root, (j, k))
            if i > j:
                put(root, (i, j), rest * get(root, (j, j)))
            else:
                put(root, (j, j), 1 / sqrt(at_least(rest, get(root, (j, j))) if floored else rest))
        product *= get(root, (j, j))
    return product


@formula
def _moments(lines: Lines, week: int, line: int) -> tuple[Lanes, Lanes]:
    """The mean and variance of a line's residuals, under the normal that was last factorised."""
    root, count = lines.root, lines.sums.shape[2]
    mean, variance = get(lines.offsets, (week, line)), repeat(0.0)
    for j in range(count):
        rest = _loading(lines, week, line, j)
        for k in range(j):
            rest -= get(root, (count + 1, k)) * get(root, (j, k))
        rest *= get(root, (j, j))
        put(root, (count + 1, j), rest)
        mean, variance = mean + rest * get(root, (count, j)), variance + rest * rest
    return mean, variance


@kernel
def add_lines(lines: Lines, values: Floats) -> None:
    """Like all that follow, it may read seven entries beyond a line's last state."""
    for week in range(len(lines.sums)):
        _add_all(lines, week, values)


@kernel
def add_line(lines: Lines, line: int, values: Floats) -> None:
    for week in range(len(lines.sums)):
        _add(lines, week, line, values)


@kernel
def remove_line(lines: Lines, line: int, means: Matrix, variances: Matrix) -> None:
    """Take a line out, and find its residuals' moments given all the others."""
    for week in range(len(lines.sums)):
        for j in range(lines.sums.shape[2]):
            put(lines.root, (j, j), _LEAST_SHARE * get(lines.sums, (week, j, j)))
        _change(lines, week, line, -get(lines.precisions, (week, line)))
        _factorise(lines, week, True)
        mean, variance = _moments(lines, week, line)
        put(means, week, mean)
        put(variances, week, variance)


@kernel
def fold(lines: Lines, few: Lines) -> None:
    """Make the first of `few`, a line for each factor, say all that the lines added up do."""
    root, count = lines.root, lines.sums.shape[2]
    for week in range(len(lines.sums)):
        for j in range(count):
            put(root, (j, j), _LEAST_SHARE * get(lines.sums, (week, j, j)) + 1e-100)
        _factorise(lines, week, True)
        for j in range(count):
            put(few.offsets, (week, j), -get(root, (count, j)))
            put(few.loadings, (week, j, j), 1 / get(root, (j, j)))
            for i in range(j + 1, count):
                put(few.loadings, (week, j, i), get(root, (i, j)))


@routine
def integrate(lines: Lines, values: Floats, slopes: Floats) -> float:
    """The lines' log density with the factors integrated out. Its slopes are added to `slopes`."""
    result = repeat(0.0)
    for week in range(len(lines.sums)):
        terms = _add_all(lines, week, values)
        logarithm = log(_factorise(lines, week, False))
        for line in range(len(lines.rates)):
            mean, variance = _moments(lines, week, line)
            precision = get(lines.precisions, (week, line))
            terms -= precision * mean * mean
            if lines.rates[line]:
                place, present = lines.starts[line] + week * WIDTH, is_below(0.0, precision)
                gap = present - precision * (mean * mean + variance)
                store(slopes, place, load(slopes, place) + 0.5 * lines.rates[line] * gap)
        result += 0.5 * terms + logarithm
    return total(result)


@kernel
def draw_factors(lines: Lines, factors: Stack) -> None:
    """`factors` is (factor, week, lane): standard normals at first, and not finite if improper."""
    root, count = lines.root, len(factors)
    for week in range(len(lines.sums)):
        _factorise(lines, week, False)
        for j in range(count - 1, -1, -1):
            rest = get(factors, (j, week)) + get(root, (count, j))
            for i in range(j + 1, count):
                rest -= get(root, (i, j)) * get(factors, (i, week))
            put(factors, (j, week), rest * get(root, (j, j)))
