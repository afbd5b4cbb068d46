"""A Gaussian block with no memory: a few entries f for each day, and equations that read them.

Each equation has a residual, offset + loadings @ f. Eight days at a time take a lane each, so every
array begins with an axis of such groups.
"""

from typing import Annotated, NamedTuple

import numba
import numpy as np

from pymc_pgas.numerics.jit import Floats, Indices, Matrix, Stack, formula, kernel, routine
from pymc_pgas.numerics.lanes import (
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
from pymc_pgas.numerics.vector import WIDTH

Stacks = Annotated[np.ndarray, numba.float64[:, :, :, ::1]]
#: Below this share of a factor's precision, what is left without an equation is rounding error.
_LEAST_SHARE = 1e-14


class Equations(NamedTuple):
    """An equation's precision is base × exp(rate × state), and zero on the days that it lacks."""

    loadings: Stacks  # (group, equation, factor, lane); one group may stand for all
    offsets: Stack  # (group, equation, lane), like the next two
    bases: Stack
    precisions: Stack
    rates: Floats
    tops: Floats  # the most that rate × state counts for
    starts: Indices  # of each equation's states in the flat point
    beyond: Matrix  # (group, lane): 1 past the last day, where the factors are standard normal
    sums: Stacks  # (group, factor + 1, factor, lane): the lower half of Q, and then Q × the mean
    root: Stack  # Q's Cholesky factor; and below it two rows that it has been divided into


def new_equations(count: int, factors: int, days: int, steady: bool = True) -> Equations:
    groups = -(-days // WIDTH)
    beyond = allocate(groups)
    beyond.reshape(-1)[days:] = 1
    return Equations(
        allocate(1 if steady else groups, count, factors),
        allocate(groups, count),
        allocate(groups, count),
        allocate(groups, count),
        np.zeros(count),
        np.full(count, np.inf),
        np.zeros(count, np.int64),
        beyond,
        allocate(groups, factors + 1, factors),
        allocate(factors + 2, factors),
    )


@formula
def _loading(equations: Equations, group: int, equation: int, factor: int) -> Lanes:
    return get(equations.loadings, (min(group, len(equations.loadings) - 1), equation, factor))


@formula
def _change(equations: Equations, group: int, equation: int, precision: Lanes) -> None:
    sums, count = equations.sums, equations.sums.shape[2]
    for i in range(count):
        weighted = precision * _loading(equations, group, equation, i)
        for j in range(i + 1):
            gain = weighted * _loading(equations, group, equation, j)
            put(sums, (group, i, j), get(sums, (group, i, j)) + gain)
        pull = get(sums, (group, count, i)) - weighted * get(equations.offsets, (group, equation))
        put(sums, (group, count, i), pull)


@formula
def _add(equations: Equations, group: int, equation: int, values: Floats) -> Lanes:
    """Returns the log of the precision over its base."""
    precision, growth = get(equations.bases, (group, equation)), repeat(0.0)
    if equations.rates[equation]:
        states = load(values, equations.starts[equation] + group * WIDTH)
        growth = is_below(0.0, precision) * at_most(
            equations.rates[equation] * states, equations.tops[equation]
        )
        precision *= exp(growth)
    put(equations.precisions, (group, equation), precision)
    _change(equations, group, equation, precision)
    return growth


@formula
def _add_all(equations: Equations, group: int, values: Floats) -> Lanes:
    count, growth = equations.sums.shape[2], repeat(0.0)
    for j in range(count):
        put(equations.sums, (group, j, j), get(equations.beyond, group))
        for i in range(j + 1, count + 1):
            put(equations.sums, (group, i, j), 0.0)
    for equation in range(len(equations.rates)):
        growth += _add(equations, group, equation, values)
    return growth


@formula
def _factorise(equations: Equations, group: int, floored: bool) -> Lanes:
    """Returns |Q|^-½. The diagonal ends as reciprocals, and if `floored` begins as least pivots."""
    root, count, product = equations.root, equations.sums.shape[2], repeat(1.0)
    for j in range(count):
        for i in range(j, count + 1):
            rest = get(equations.sums, (group, i, j))
            for k in range(j):
                rest -= get(root, (i, k)) * get(root, (j, k))
            if i > j:
                put(root, (i, j), rest * get(root, (j, j)))
            else:
                put(root, (j, j), 1 / sqrt(at_least(rest, get(root, (j, j))) if floored else rest))
        product *= get(root, (j, j))
    return product


@formula
def _moments(equations: Equations, group: int, equation: int) -> tuple[Lanes, Lanes]:
    """The mean and variance of an equation's residuals, under the last factorisation."""
    root, count = equations.root, equations.sums.shape[2]
    mean, variance = get(equations.offsets, (group, equation)), repeat(0.0)
    for j in range(count):
        rest = _loading(equations, group, equation, j)
        for k in range(j):
            rest -= get(root, (count + 1, k)) * get(root, (j, k))
        rest *= get(root, (j, j))
        put(root, (count + 1, j), rest)
        mean, variance = mean + rest * get(root, (count, j)), variance + rest * rest
    return mean, variance


@kernel
def add_equations(equations: Equations, values: Floats) -> None:
    """Like all that follow, it may read seven entries beyond an equation's last state."""
    for group in range(len(equations.sums)):
        _add_all(equations, group, values)


@kernel
def add_equation(equations: Equations, equation: int, values: Floats) -> None:
    for group in range(len(equations.sums)):
        _add(equations, group, equation, values)


@kernel
def remove_equation(equations: Equations, equation: int, means: Matrix, variances: Matrix) -> None:
    """Take an equation out, and find its residuals' moments given all the others."""
    for group in range(len(equations.sums)):
        for j in range(equations.sums.shape[2]):
            put(equations.root, (j, j), _LEAST_SHARE * get(equations.sums, (group, j, j)))
        _change(equations, group, equation, -get(equations.precisions, (group, equation)))
        _factorise(equations, group, True)
        mean, variance = _moments(equations, group, equation)
        put(means, group, mean)
        put(variances, group, variance)


@routine
def integrate(equations: Equations, values: Floats, slopes: Floats) -> float:
    """The log density with the factors integrated out. Its slopes are added to `slopes`."""
    result = repeat(0.0)
    for group in range(len(equations.sums)):
        terms = _add_all(equations, group, values)
        logarithm = log(_factorise(equations, group, False))
        for equation in range(len(equations.rates)):
            mean, variance = _moments(equations, group, equation)
            precision = get(equations.precisions, (group, equation))
            terms -= precision * mean * mean
            if equations.rates[equation]:
                place, present = (
                    equations.starts[equation] + group * WIDTH,
                    is_below(0.0, precision),
                )
                gap = present - precision * (mean * mean + variance)
                store(slopes, place, load(slopes, place) + 0.5 * equations.rates[equation] * gap)
        result += 0.5 * terms + logarithm
    return total(result)


@kernel
def draw_factors(equations: Equations, factors: Stack) -> None:
    """`factors` is (factor, group, lane): standard normals at first, and not finite if improper."""
    root, count = equations.root, len(factors)
    for group in range(len(equations.sums)):
        _factorise(equations, group, False)
        for j in range(count - 1, -1, -1):
            rest = get(factors, (j, group)) + get(root, (count, j))
            for i in range(j + 1, count):
                rest -= get(root, (i, j)) * get(factors, (i, group))
            put(factors, (j, group), rest * get(root, (j, j)))
