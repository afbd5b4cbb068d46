"""Hamiltonian moves of a block's scales and volatilities, with the block integrated out.

The position is the paths' z, and then the standardised parameters θ. It is nearly standard normal,
and that part of the motion is a rotation, so only the remainder needs small steps (Shahbaba, Lan,
Johnson and Neal 2014).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_pgas.mcmc.gaussian.kernels import collapsed, coordinates, daily, innovations
from pymc_pgas.mcmc.gaussian.kernels.collapsed import Collapsed, copy, fill_normal, run
from pymc_pgas.mcmc.gaussian.kernels.coordinates import Parameters
from pymc_pgas.mcmc.gaussian.kernels.daily import Equations
from pymc_pgas.mcmc.gaussian.kernels.innovations import Paths
from pymc_pgas.numerics.envelope import add, dot
from pymc_pgas.numerics.jit import (
    Floats,
    Indices,
    Matrix,
    Stream,
    formula,
    kernel,
    late_kernel,
    routine,
    shared,
)
from pymc_pgas.numerics.lanes import first_lane, load, store
from pymc_pgas.numerics.random import uniform
from pymc_pgas.numerics.vector import WIDTH

POSITION, FORCE, MOMENTUM, KEPT_POSITION, KEPT_FORCE, KEPT_MOMENTUM = range(VECTORS := 6)
#: What Gregory's rule adds to a weight of one, by the distance from an end.
_ENDS = -5 / 8, 1 / 6, -1 / 24, 0.0


class Motion(NamedTuple):
    paths: Paths
    memoryless: Equations  # a second block, which is integrated out day by day; or none
    theta: Parameters
    moved: Indices  # the paths' states, and then θ
    vectors: Matrix  # as long as the position, with room for whole lanes


@formula
def _size(motion: Motion) -> int:
    return motion.paths.bounds[-1] * WIDTH + len(motion.theta.entries)


@routine
def _locate(density: Collapsed, motion: Motion) -> None:
    """Find the position of the point in `work`."""
    work, position, paths = density.work[0], motion.vectors[POSITION], motion.paths
    coordinates.unwind(motion.theta, work, position, paths.bounds[-1] * WIDTH)
    run(density, collapsed.TRANSITIONS)
    for p in range(len(paths.starts)):
        innovations.weigh(paths, p, work)
        innovations.unwind(paths, p, work, position)


@shared
def _visit(density: Collapsed, motion: Motion, slopes_too: bool) -> float:
    """The position's log density; and the force on it, less the standard normal's.

    Without the slopes it only readies the block for its draw, and leaves out the second block.
    """
    work, slopes, paths = density.work[0], density.work[1], motion.paths
    position, force = motion.vectors[POSITION], motion.vectors[FORCE]
    states = paths.bounds[-1] * WIDTH
    result = coordinates.wind(motion.theta, work, position, states)
    run(density, collapsed.TRANSITIONS)
    for p in range(len(paths.starts)):
        innovations.weigh(paths, p, work)
        result += innovations.wind(paths, p, work, position)
    result += collapsed.integrate(density)
    if slopes_too and math.isfinite(result):
        collapsed.differentiate(density)
        result += daily.integrate(motion.memoryless, work, slopes)
        for p in range(len(paths.starts)):
            innovations.pull_back(paths, p, work, slopes, position, force)
        run(density, collapsed.TRANSITION_SLOPES)
        coordinates.pull_back(motion.theta, slopes, position, force, states)
    return result


@routine
def _excess(motion: Motion, log_density: float) -> float:
    """A position's log density over the standard normal's."""
    position = motion.vectors[POSITION]
    return log_density + 0.5 * dot(position, 0, position, 0, _size(motion))


@formula
def _weight(kick: int, steps: int) -> float:
    """The leapfrog's kicks are the trapezoid rule for the force's integral. These are Gregory's.

    They differ only at the ends, and remove the largest part of the error where the force is weak.
    """
    return 0.5 if steps == 1 else 1 + _ENDS[min(kick, 3)] + _ENDS[min(steps - kick, 3)]


@routine
def _trajectory(
    density: Collapsed,
    motion: Motion,
    stream: Stream,
    start: float,
    step_size: float,
    steps: int,
    share: float,
    kept: float,
) -> tuple[float, float, bool]:
    """One move, on the standard normal × a `share` of the excess. The rotation keeps the normal.

    A share of the last momentum is `kept`, and turned round if the move fails (Horowitz 1991).
    Returns the excess where it ends, its chance of acceptance, and whether it was accepted.
    """
    vectors, size = motion.vectors, _size(motion)
    position, force, momentum = vectors[POSITION], vectors[FORCE], vectors[MOMENTUM]
    copy(position, vectors[KEPT_POSITION], size)
    copy(force, vectors[KEPT_FORCE], size)
    fill_normal(stream, vectors[KEPT_MOMENTUM], size)
    for k in range(0, size, WIDTH):
        speed = kept * load(momentum, k) + math.sqrt(1 - kept**2) * load(vectors[KEPT_MOMENTUM], k)
        store(momentum, k, speed)
        store(vectors[KEPT_MOMENTUM], k, -speed)
    energy = _excess(motion, 0.5 * dot(momentum, 0, momentum, 0, size)) - share * start
    cos, sin, here = math.cos(step_size), math.sin(step_size), start
    for step in range(steps):
        kick = step_size * share * _weight(step, steps)
        for k in range(0, size, WIDTH):
            x, speed = load(position, k), load(momentum, k) + kick * load(force, k)
            store(position, k, cos * x + sin * speed)
            store(momentum, k, cos * speed - sin * x)
        here = _visit(density, motion, True)
        if not math.isfinite(here):
            break
    add(momentum, 0, step_size * share * _weight(steps, steps), force, 0, size)
    here = _excess(motion, here)
    fall = energy + share * here - _excess(motion, 0.5 * dot(momentum, 0, momentum, 0, size))
    chance = math.exp(min(fall, 0.0)) if math.isfinite(fall) else 0.0
    if first_lane(uniform(stream)) < chance:
        return here, chance, True
    copy(vectors[KEPT_POSITION], position, size)
    copy(vectors[KEPT_FORCE], force, size)
    copy(vectors[KEPT_MOMENTUM], momentum, size + -size % WIDTH)
    return start, chance, False


@kernel
def move_and_draw(
    density: Collapsed,
    motion: Motion,
    values: Floats,
    stream: Stream,
    trajectories: Matrix,
    kept: float,
) -> float:
    """Move the scales, then draw the block. Returns the acceptance, or NaN if it is singular.

    Each of the `trajectories` is a step size and a count of steps.
    """
    collapsed.read_point(density, values, False)
    collapsed.sum_still(density)
    _locate(density, motion)
    acceptance, accepted = 0.0, True
    current = _excess(motion, _visit(density, motion, len(trajectories) > 0))
    if not math.isfinite(current):
        return np.nan
    for k in range(len(trajectories)):
        step_size, steps = trajectories[k, 0], int(trajectories[k, 1])
        current, chance, accepted = _trajectory(
            density, motion, stream, current, step_size, steps, 1.0, kept
        )
        acceptance += chance / len(trajectories)
        if accepted:
            for entry in motion.moved:
                values[entry] = density.work[0, entry]
    if not accepted:
        _visit(density, motion, False)
    collapsed.draw(density, values, stream)
    return acceptance


@late_kernel
def anneal(
    density: Collapsed,
    motion: Motion,
    values: Floats,
    stream: Stream,
    step_size: float,
    steps: int,
    shares: Floats,
) -> float:
    """The log of an unbiased estimate of the mean of exp(excess) under the standard normal.

    A normal draw is led to the posterior as the `shares` rise from 0 to 1 (Neal 2001).
    """
    collapsed.read_point(density, values, False)
    collapsed.sum_still(density)
    fill_normal(stream, motion.vectors[POSITION], _size(motion))
    current, result = _excess(motion, _visit(density, motion, True)), 0.0
    if not math.isfinite(current):
        return -np.inf
    for k in range(1, len(shares)):
        result += (shares[k] - shares[k - 1]) * current
        current = _trajectory(density, motion, stream, current, step_size, steps, shares[k], 0.0)[0]
    return result


@kernel
def measure(density: Collapsed, motion: Motion, values: Floats) -> float:
    """The log density of a point's position. It leaves the slopes in `work`."""
    collapsed.read_point(density, values, False)
    collapsed.sum_still(density)
    _locate(density, motion)
    return _visit(density, motion, True)
