"""Symmetric matrices whose rows are stored from their first nonzero to the diagonal.

Q = L D L' fills in nothing outside that envelope. A regression's is the whole triangle. That of k
drifting coefficients is a band, so its cost is linear in the length, even beside a few full rows.

A large envelope that is nearly full is stored as a square, and worked on by whole rows. LAPACK is
a little quicker, but where the cores are busy its threads make it several times slower.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_pgas.numerics.jit import Floats, Indices, formula, routine
from pymc_pgas.numerics.lanes import load, repeat, store, total
from pymc_pgas.numerics.vector import WIDTH

at = np.uint64  # An unsigned index spares numba's test for a negative one.
_LEAST_SQUARE = 24  # entries


class Envelope(NamedTuple):
    """Element (i, j) of each matrix lies at base[i] + j, for first[i] ≤ j ≤ i."""

    first: Indices
    base: Indices
    factor: Floats  # Q with half its diagonal, and then L with D on its diagonal
    inverse: Floats  # Q⁻¹, within the envelope
    reciprocals: Floats  # of D
    row: Floats  # room for one row of L D
    width: int  # of a square's rows, which are padded to whole lanes; or 0


def new_envelope(first: np.ndarray) -> Envelope:
    size, width = len(first), 0
    ends = np.cumsum(np.arange(size) + 1 - first)
    base, length = ends - 1 - np.arange(size), ends.max(initial=0)
    if size >= _LEAST_SQUARE and 3 * length > size**2:
        width = size + -size % WIDTH
        first, base, length = 0 * first, width * np.arange(size), width * size
    return Envelope._make([first, base, *map(np.zeros, (length, length, size, size)), width])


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


@routine
def _combine_rows(envelope: Envelope, i: int, begin: int, end: int) -> None:
    """inverse[i, i:] = -row[begin:end] @ inverse[begin:end, i:]. It spoils seven entries before."""
    matrix, times, width = envelope.inverse, envelope.row, envelope.width
    start, here, whole = i - i % WIDTH, i * width, end - (end - begin) % 4
    for j in range(start, width, WIDTH):
        store(matrix, here + j, 0.0)
    for k in range(begin, whole, 4):
        a, b, c, d = times[at(k)], times[at(k + 1)], times[at(k + 2)], times[at(k + 3)]
        for j in range(start, width, WIDTH):
            other = k * width + j
            near = load(matrix, other) * a + load(matrix, other + width) * b
            far = load(matrix, other + 2 * width) * c + load(matrix, other + 3 * width) * d
            store(matrix, here + j, load(matrix, here + j) - near - far)
    for k in range(whole, end):
        add(matrix, here + start, -times[at(k)], matrix, k * width + start, width - start)


@routine
def _factorise_square(envelope: Envelope) -> tuple[float, float]:
    """The rows of D L' are built in `inverse`."""
    first, _, factor, upper, reciprocals, row, width = envelope
    logarithm, firmness = 0.0, 1.0
    for i in range(len(first)):
        own = at(i * width + i)
        for k in range(i):
            row[k] = factor[at(i * width + k)] = upper[at(k * width + i)] * reciprocals[k]
        _combine_rows(envelope, i, 0, i)
        for j in range(i + 1, len(first)):
            upper[at(i * width + j)] += factor[at(j * width + i)]
        pivot = upper[own] + 2 * factor[own]
        if not 0 < pivot < np.inf:
            return np.nan, 0.0
        logarithm, firmness = logarithm + math.log(pivot), min(firmness, pivot / (2 * factor[own]))
        factor[own], reciprocals[i] = pivot, 1 / pivot
    return logarithm, firmness


@routine
def _invert_square(envelope: Envelope) -> None:
    """By L' Q⁻¹ = D⁻¹ L⁻¹, whose right side is zero above the diagonal (Takahashi's equations)."""
    first, _, factor, inverse, reciprocals, row, width = envelope
    for i in range(len(first) - 1, -1, -1):
        for k in range(i + 1, len(first)):
            row[at(k)] = factor[at(k * width + i)]
        _combine_rows(envelope, i, i + 1, len(first))
        own = i * width + i
        inverse[own] = reciprocals[i] - dot(row, i + 1, inverse, own + 1, len(first) - i - 1)
        for k in range(i + 1, len(first)):
            inverse[at(k * width + i)] = inverse[at(i * width + k)]


@routine
def factorise(envelope: Envelope) -> tuple[float, float]:
    """Returns log |Q|, and the least share of an entry's precision that is not owed to others."""
    first, base, factor, _, reciprocals, row, width = envelope
    if width:
        return _factorise_square(envelope)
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
    first, base, factor, inverse, reciprocals, row, width = envelope
    if width:
        _invert_square(envelope)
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
