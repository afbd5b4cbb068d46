"""The kernels that score one day for many particles."""

import numpy as np

from pymc_pgas.numerics.density import THETA, Density, log_likelihood, prepare
from pymc_pgas.numerics.jit import Floats, Matrix, Stack, late_kernel
from pymc_pgas.numerics.lanes import address, at_least, get, put


@late_kernel
def weigh_alone(density: Density, values: Floats, states: Stack, t: int, out: Matrix) -> None:
    """out = ℓ_t for particles of one path, whose states are at t and at the time before."""
    prepare(density, values)
    for group in range(len(out)):
        current, previous = address(states, (0, group)), address(states, (1, group))
        log_likelihood(density, values, previous, current, address(out, group), t, t + 1)
        put(out, group, at_least(get(out, group), -np.inf))


@late_kernel
def weigh(density: Density, values: Floats, states: Stack, t: int, out: Matrix) -> None:
    """out = ℓ_t for particles of several paths. Their states, (path, group, lane), stand as θ."""
    for group in range(len(out)):
        for k in range(len(states)):
            put(density.table, THETA + k, get(states, (k, group)))
        prepare(density, values)
        log_likelihood(density, values, 0, 0, address(out, group), t, t + 1)
        put(out, group, at_least(get(out, group), -np.inf))
