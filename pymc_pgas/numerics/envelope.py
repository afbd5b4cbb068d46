"""Symmetric matrices whose rows are stored from their first nonzero to the diagonal.

Q = L D L' fills in nothing outside that envelope. A regression's is the whole triangle. That of k
drifting coefficients is a band, so its cost is linear in the length, even beside a few full rows.
A large whole triangle is left to LAPACK.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address

from pymc_pgas.numerics.jit import Floats, Indices, formula, routine
from pymc_pgas.numerics.lanes import address, call, load, repeat, store, total
from pymc_pgas.numerics.vector import WIDTH

at = np.uint64  # An unsigned index spares numba's test for a negative one.
#: From this size on, LAPACK is quicker.
_LEAST_DENSE = 24
_FACTORISE, _INVERT, _TRIANGLE, _SIZE, _FAILURE = range(5)


class Envelope(NamedTuple):
    """Element (i, j) of each matrix lies at base[i] + j, for first[i] ≤ j ≤ i."""

    first: Indices
    base: Indices
    factor: Floats  # Q with half its diagonal, and then L with D on its diagonal
    inverse: Floats  # Q⁻¹, within the envelope
    reciprocals: Floats  # of D
    row: Floats  # room for one row of L D
    lapack: Indices  # its routines' addresses and their arguments, if the matrices are square


def new_envelope(first: np.ndarray) -> Envelope:
    size, lapack = len(first), np.zeros(0, np.int64)
    ends = np.cumsum(np.arange(size) + 1 - first)
    base, length = ends - 1 - np.arange(size), ends.max(initial=0)
    if size >= _LEAST_DENSE and 3 * length > size**2:
        names = ("dpotrf", "dpotri")
        routines = (get_cython_function_address("scipy.linalg.cython_lapack", n) for n in names)
        lapack = np.array([*routines, ord("U"), size, 0])
        first, base, length = 0 * first, size * np.arange(size), size**2
    return Envelope._make([first, base, *map(np.zeros, (length, length, size, size)), lapack])


@formula
def dot(x: Floats, i: int, y: Floats, j: int, count: int) -> float:
    """x[i : i + count] @ y[j : j + count]."""
    whole, result = count - (count & (WIDTH - 1)), 0.0
    if whole:
        lanes = repeat(0.0)
        for k in range(0, whole, WIDTH):
            lanes += load(x, i + k) * load(y, j + k)
        result = total(lanes)
    for k in range(count & (WIDTH - 1)):
        result += x[at(i + whole + k)] * y[at(j + whole + k)]
    return result


@formula
def add(x: Floats, i: int, times: float, y: Floats, j: int, count: int) -> None:
    """x[i : i + count] += times × y[j : j + count]."""
    whole = count - (count & (WIDTH - 1))
    for k in range(0, whole, WIDTH):
        store(x, i + k, load(x, i + k) + load(y, j + k) * times)
    for k in range(count & (WIDTH - 1)):
        x[at(i + whole + k)] += times * y[at(j + whole + k)]


@formula
def _call_lapack(envelope: Envelope, routine: int) -> None:
    """On `inverse`, in place. Fortran takes each argument by its address."""
    words = address(envelope.lapack, 0)
    triangle, size, failure = words + 8 * _TRIANGLE, words + 8 * _SIZE, words + 8 * _FAILURE
    call(envelope.lapack[routine], (triangle, size, address(envelope.inverse, 0), size, failure))


@routine
def _factorise_whole(envelope: Envelope) -> tuple[float, float]:
    """It leaves the Cholesky factor in `inverse`."""
    first, base, factor, root, reciprocals, row, lapack = envelope
    for i in range(len(first)):
        for j in range(base[i], base[i] + i):
            root[at(j)] = factor[at(j)]
        root[at(base[i] + i)] = 2 * factor[at(base[i] + i)]
    _call_lapack(envelope, _FACTORISE)
    logarithm, firmness = 0.0, 1.0
    for i in range(len(first)):
        diagonal = at(base[i] + i)
        pivot, row[i] = root[diagonal] ** 2, 1 / root[diagonal]
        if lapack[_FAILURE] or not 0 < pivot < np.inf:
            return np.nan, 0.0
        for j in range(i):
            factor[at(base[i] + j)] = root[at(base[i] + j)] * row[j]
        logarithm, firmness = (
            logarithm + math.log(pivot),
            min(firmness, pivot / 2 / factor[diagonal]),
        )
        factor[diagonal], reciprocals[i] = pivot, 1 / pivot
    return logarithm, firmness


@routine
def factorise(envelope: Envelope) -> tuple[float, float]:
    """Returns log |Q|, and the least share of an entry's precision that is not owed to others."""
    first, base, factor, _, reciprocals, row, lapack = envelope
    if len(lapack):
        return _factorise_whole(envelope)
    logarithm, product, firmness = 0.0, 1.0, 1.0
    for i in range(len(first)):
        here = base[i]
        pivot = diagonal = 2 * factor[at(here + i)]
        for j in range(first[i], i):
            start = max(first[i], first[at(j)])
            scaled = factor[at(here + j)] - dot(row, start, factor, base[at(j)] + start, j - start)
            row[at(j)], factor[at(here + j)] = scaled, scaled * reciprocals[at(j)]
            pivot -= scaled * scaled * reciprocals[at(j)]
        if not 0 < pivot < np.inf:
            return np.nan, 0.0
        factor[at(here + i)], reciprocals[i] = pivot, 1 / pivot
        firmness = min(firmness, pivot / diagonal)
        product *= pivot
        if not 1e-100 < product < 1e100:
            logarithm, product = logarithm + math.log(product), 1.0
    return logarithm + math.log(product), firmness


@routine
def solve(envelope: Envelope, x: Floats) -> None:
    """x = Q⁻¹ x."""
    solve_lower(envelope, x)
    for i in range(len(envelope.first)):
        x[i] *= envelope.reciprocals[i]
    solve_upper(envelope, x)


@routine
def solve_lower(envelope: Envelope, x: Floats) -> None:
    """x = L⁻¹ x."""
    first, base, factor = envelope.first, envelope.base, envelope.factor
    for i in range(len(first)):
        x[i] -= dot(x, first[i], factor, base[i] + first[i], i - first[i])


@routine
def solve_upper(envelope: Envelope, x: Floats) -> None:
    """x = L'⁻¹ x."""
    first, base, factor = envelope.first, envelope.base, envelope.factor
    for back in range(len(first)):
        i = len(first) - 1 - back
        start = first[at(i)]
        add(x, start, -x[at(i)], factor, base[at(i)] + start, i - start)


@routine
def invert(envelope: Envelope) -> None:
    """Q⁻¹ is the gradient of log |Q|, so this is `factorise` differentiated, last row first."""
    first, base, factor, inverse, reciprocals, row, lapack = envelope
    if len(lapack):
        _call_lapack(envelope, _INVERT)
        return
    for k in range(len(inverse)):
        inverse[k] = 0.0
    for back in range(len(first)):
        i = len(first) - 1 - back
        here, begin = base[at(i)], first[at(i)]
        inverse[at(here + i)] = variance = inverse[at(here + i)] + reciprocals[at(i)]
        for j in range(begin, i):
            lower, diagonal = factor[at(here + j)], at(base[at(j)] + j)
            row[at(j)] = lower * factor[diagonal]
            slope = 2 * inverse[at(here + j)] * reciprocals[at(j)] - variance * lower
            inverse[diagonal] -= slope * lower
            inverse[at(here + j)] = 0.5 * (slope - variance * lower)
        for j in range(i - 1, begin, -1):
            start, times = max(begin, first[at(j)]), -inverse[at(here + j)]
            add(inverse, here + start, times, factor, base[at(j)] + start, j - start)
            add(inverse, base[at(j)] + start, times, row, start, j - start)
