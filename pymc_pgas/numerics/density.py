"""What the kernels know of a model: its compiled functions, and the table that they share.

`values` is the model's whole point as one flat vector. A density varies some of its entries, the
parameters θ, with one value of θ in each lane, and reads the rest as they stand.
"""

from typing import NamedTuple

import numpy as np

from pymc_pgas.numerics.jit import Floats, Indices, Matrix, formula, kernel
from pymc_pgas.numerics.lanes import address, at_least, call, get, put

# The first rows of the table. θ follows them, and then whatever the likelihood keeps.
LOG_PRIOR, INTERCEPT, PHI, SIGMA, FIRST_MEAN, FIRST_SD, THETA = range(7)

#: The most times that one call of the likelihood covers, so that its buffers stay in the cache.
BLOCK = 16
#: The single-precision surrogate takes this many points at once, so that their arithmetic
#: overlaps. It reads this many rows that describe the day.
BATCH, FRAME = 4, 6


class Density(NamedTuple):
    """log p(θ) + log p(x | θ) + Σ ℓ_t(x_{t-1}, x_t; θ), or the first term if it has no path."""

    prepare_code: int  # fills the table from θ
    likelihood_code: int  # evaluates ℓ_t, given the table
    context: int  # the address of the data that they read
    table: Matrix  # (row, lane)
    coordinates: Indices  # where θ is in `values`
    path_start: int  # where x is in `values`
    length: int
    paired: bool  # whether ℓ_t involves x_{t-1}


@formula
def set_theta(density: Density, values: np.ndarray) -> None:
    """Put the current θ in every lane."""
    for k in range(len(density.coordinates)):
        put(density.table, THETA + k, values[density.coordinates[k]])


@formula
def prepare(density: Density, values: Floats) -> None:
    """Work out all that depends on θ and not on time: the prior and the transition."""
    call(density.prepare_code, (density.context, address(density.table, 0), address(values, 0)))


@formula
def log_likelihood(
    density: Density, values: Floats, previous: int, current: int, out: int, start: int, stop: int
) -> None:
    """Evaluate ℓ_t for start ≤ t < stop. The three buffers are given by their addresses."""
    context, table, point = density.context, address(density.table, 0), address(values, 0)
    call(density.likelihood_code, (context, table, point, previous, current, out, start, stop))


@kernel
def conditional_density(density: Density, values: Floats, out: Matrix) -> None:
    """The log density, at the θ in each lane, of a density that has no path."""
    prepare(density, values)
    put(out, 0, at_least(get(density.table, LOG_PRIOR), -np.inf))


@kernel
def path_likelihood(density: Density, values: Floats, buffers: Matrix) -> float:
    """Σ ℓ_t along the path in `values`, once the table is prepared. `buffers` has three rows."""
    total = 0.0
    before, now, out = address(buffers, 0), address(buffers, 1), address(buffers, 2)
    for t in range(density.length):
        put(buffers, 0, get(buffers, 1))
        put(buffers, 1, values[density.path_start + t])
        log_likelihood(density, values, before, now, out, t, t + 1)
        total += buffers[2, 0]
    return total
