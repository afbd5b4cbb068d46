"""Looks for states that the likelihood could put in either of two separate places.

A chain that stays on one side of such a state still moves it, so no update rate shows the fault.
"""

import numpy as np

from pymc_pgas.numerics.density import SIGMA, Density, log_likelihood, prepare, set_theta
from pymc_pgas.numerics.jit import Floats, Indices, Matrix, Stack, kernel
from pymc_pgas.numerics.lanes import address, allocate, put
from pymc_pgas.numerics.vector import WIDTH

TIMES, POINTS = 200, 256
#: In log density: how near the top a second peak must come, and how far the valley falls below it.
RIVAL, VALLEY = 3.0, 5.0


@kernel
def scan(density: Density, values: Floats, times: Indices, points: Matrix, out: Stack) -> None:
    """ℓ_t at each point, with x_{t-1} as it stands. The first row of `points` is room for that."""
    set_theta(density, values)
    prepare(density, values)
    for i in range(len(times)):
        t = times[i]
        put(points, 0, values[density.path_start + max(t - 1, 0)])
        for row in range(1, len(points)):
            current, term = address(points, row), address(out, (i, row - 1))
            log_likelihood(density, values, address(points, 0), current, term, t, t + 1)


def split_state(density: Density, values: np.ndarray) -> int | None:
    """The first of some evenly spaced times whose state has two modes, if any has."""
    times = np.unique(np.linspace(0, density.length - 1, TIMES).astype(np.int64))
    path, z = values[density.path_start :][: density.length], np.linspace(-3, 3, POINTS)
    points, out = allocate(1 + POINTS // WIDTH), allocate(len(times), POINTS // WIDTH)
    # A wide normal round the path stands in for the prior, which may be a diffuse random walk.
    points[1:].flat[:] = path.mean() + (2 * path.std() + density.table[SIGMA, 0]) * z
    scan(density, values, times, points, out)
    logs = np.fmax(out.reshape(len(times), -1) - z**2 / 2, -1e300)
    left = np.maximum.accumulate(logs, axis=1)
    right = np.maximum.accumulate(logs[:, ::-1], axis=1)[:, ::-1]
    lower_peak = np.minimum(left, right)
    split = ((lower_peak > left[:, -1:] - RIVAL) & (lower_peak > logs + VALLEY)).any(axis=1)
    return int(times[split.argmax()]) if split.any() else None
