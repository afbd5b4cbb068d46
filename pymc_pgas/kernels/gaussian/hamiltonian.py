"""Hamiltonian moves of a block's scales and volatilities, with the block integrated out.

The position is the paths' z, and then the standardised parameters θ. It is nearly standard normal,
and that part of the motion is a rotation, so only the remainder needs small steps (Shahbaba, Lan,
Johnson and Neal 2014).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_pgas.kernels.gaussian import collapsed, innovations
from pymc_pgas.kernels.gaussian.collapsed import Collapsed, copy, fill_normal, run
from pymc_pgas.kernels.gaussian.envelope import add, dot
from pymc_pgas.kernels.gaussian.innovations import Paths
from pymc_pgas.kernels.jit import Floats, Indices, Matrix, Stream, kernel, routine
from pymc_pgas.kernels.simd.lanes import first_lane
from pymc_pgas.kernels.simd.random import uniform

POSITION, FORCE, MOMENTUM, KEPT_POSITION, KEPT_FORCE = range(5)


class Motion(NamedTuple):
    paths: Paths
    coordinates: Indices  # of θ in the flat point
    moved: Indices  # the paths' states, and then θ
    mean: Floats
    root: Matrix  # lower triangular: θ = mean + root @ its part of the position
    vectors: Matrix  # as long as the position, with room for whole lanes


@routine
def _locate(density: Collapsed, motion: Motion) -> None:
    """Find the position of the point in `work`."""
    work, position, paths = density.work[0], motion.vectors[POSITION], motion.paths
    states = paths.bounds[-1]
    for i in range(len(motion.mean)):
        gap = work[motion.coordinates[i]] - motion.mean[i]
        position[states + i] = (gap - dot(motion.root[i], 0, position, states, i)) / motion.root[
            i, i
        ]
    run(density, collapsed.TRANSITIONS)
    for p in range(len(paths.starts)):
        innovations.weigh(paths, p, work)
        innovations.unwind(paths, p, work, position)


@routine
def _visit(density: Collapsed, motion: Motion, slopes_too: bool) -> float:
    """The position's log density, and the force on it, less the standard normal's."""
    work, slopes, paths = density.work[0], density.work[1], motion.paths
    position, force, states = motion.vectors[POSITION], motion.vectors[FORCE], paths.bounds[-1]
    for i in range(len(motion.mean)):
        work[motion.coordinates[i]] = motion.mean[i] + dot(
            motion.root[i], 0, position, states, i + 1
        )
    run(density, collapsed.TRANSITIONS)
    result = 0.0
    for p in range(len(paths.starts)):
        innovations.weigh(paths, p, work)
        result += innovations.wind(paths, p, work, position)
    result += collapsed.integrate(density)
    if slopes_too and math.isfinite(result):
        collapsed.differentiate(density)
        for p in range(len(paths.starts)):
            innovations.pull_back(paths, p, slopes, force)
        run(density, collapsed.TRANSITION_SLOPES)
        for i in range(len(motion.mean)):
            force[states + i] = position[states + i]
            add(force, states, slopes[motion.coordinates[i]], motion.root[i], 0, i + 1)
    return result


@routine
def _travel(
    density: Collapsed, motion: Motion, start: float, angle: float, steps: int
) -> tuple[float, float]:
    """Returns the log density at the end of the way, and the fall in energy along it."""
    vectors, size = motion.vectors, len(motion.moved)
    position, force, momentum = vectors[POSITION], vectors[FORCE], vectors[MOMENTUM]
    energy = 0.5 * dot(momentum, 0, momentum, 0, size) - start
    cos, sin, here, fall = math.cos(angle), math.sin(angle), start, 0.0
    for _ in range(steps):
        for k in range(size):
            x, speed = position[k], momentum[k] + 0.5 * angle * force[k]
            position[k], momentum[k] = cos * x + sin * speed, cos * speed - sin * x
        here = _visit(density, motion, True)
        add(momentum, 0, 0.5 * angle, force, 0, size)
        fall = energy + here - 0.5 * dot(momentum, 0, momentum, 0, size)
        if not math.isfinite(fall):
            return here, -np.inf
    return here, fall


@kernel
def move_and_draw(
    density: Collapsed,
    motion: Motion,
    values: Floats,
    stream: Stream,
    angle: float,
    steps: int,
    journeys: int,
) -> float:
    """Move the scales, then draw the block. Returns the acceptance, or NaN if it is singular."""
    collapsed.read_point(density, values, False)
    collapsed.sum_still(density)
    _locate(density, motion)
    vectors, size, acceptance, accepted = motion.vectors, len(motion.moved), 0.0, True
    current = _visit(density, motion, journeys > 0)
    if not math.isfinite(current):
        return np.nan
    for _ in range(journeys):
        copy(vectors[POSITION], vectors[KEPT_POSITION], size)
        copy(vectors[FORCE], vectors[KEPT_FORCE], size)
        fill_normal(stream, vectors[MOMENTUM], size)
        end, fall = _travel(density, motion, current, angle, steps)
        acceptance += math.exp(min(fall, 0.0)) / journeys
        accepted = math.log(first_lane(uniform(stream))) < fall
        if accepted:
            current = end
            for entry in motion.moved:
                values[entry] = density.work[0, entry]
        else:
            copy(vectors[KEPT_POSITION], vectors[POSITION], size)
            copy(vectors[KEPT_FORCE], vectors[FORCE], size)
    if not accepted:
        _visit(density, motion, False)
    collapsed.draw(density, values, stream)
    return acceptance


@kernel
def measure(density: Collapsed, motion: Motion, values: Floats) -> float:
    """The log density of a point's position. It leaves the slopes in `work`."""
    collapsed.read_point(density, values, False)
    collapsed.sum_still(density)
    _locate(density, motion)
    return _visit(density, motion, True)
