"""A move of θ with the path summed out, over a lattice through the present path.

Where ℓ_t is far from normal, as with jumps or with leverage under heavy tails, θ sets the shape of
each innovation, and so z holds θ back. But a sum over evenly spaced points is nearly the integral
of any smooth shape. Each day has a few such points, one of which is its state, and the paths
through them are a hidden Markov model. One backward pass sums it, for the θ in every lane. The move
chooses θ by those sums, and then draws a path.

The sums are of a rough density. A last Metropolis step, by the true one over it, keeps all exact.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_pgas.kernels.jit import (
    Floats,
    IndexMatrix,
    Matrix,
    Singles,
    Stream,
    formula,
    late_kernel,
    routine,
)
from pymc_pgas.kernels.particles.density import (
    BLOCK,
    FIRST_MEAN,
    FIRST_SD,
    INTERCEPT,
    LOG_PRIOR,
    PHI,
    SIGMA,
    THETA,
    Density,
    log_likelihood,
    prepare,
)
from pymc_pgas.kernels.proposals.metropolis import Proposal, choose, propose, standardise
from pymc_pgas.kernels.simd.lanes import (
    Lanes,
    address,
    at_least,
    at_most,
    call,
    entry,
    exp,
    first_lane,
    get,
    log,
    put,
    repeat,
    with_first,
)
from pymc_pgas.kernels.simd.random import uniform
from pymc_pgas.kernels.simd.vector import WIDTH

#: The columns of `places`. The day's points, and its steps, begin at these distances in spacings.
CENTRE, LOWEST, SHORTEST, _FIRST = range(PLACES := 4)
#: Of `counts`: how many points and steps a day may have, and where its densities begin.
#: Then, for one move: how many it has; the index that its shortest step adds; and its two states.
MOST_POINTS, MOST_STEPS, DENSITIES, _POINTS, _STEPS, _SKIP, _OLD, _NEW = range(COUNTS := 8)
#: The rows of `work`. The rough density reads the first six.
_BEFORE, _NOW, _SPACING, _INTERCEPT, _PHI, _PRECISION = range(FRAME := 6)
_LEVEL, _SPARE = FRAME, FRAME + 1
WORK = _SPARE + 2 * BLOCK + 1
#: The rough density takes this many points at once, so that their arithmetic overlaps.
BATCH = 4


class Lattice(NamedTuple):
    """A day's points are  centre + level(θ) + spacing(θ) × (first + 0, 1, 2, ...).

    Days count from 1. Day 0 is a single point, from which the first state is a step like any other.
    """

    code: int  # the rough density of a day's steps
    context: int
    bounds: Matrix  # (2, θ): the level and the log spacing are linear in θ between these
    trends: Matrix  # (2, θ + 1): their slopes, and their constants
    places: Matrix
    counts: IndexMatrix
    densities: Singles  # (day, step, point of the day before): of that step and all later days
    sums: Singles  # for each point of a day, the density of all later days; up to a factor
    later: Singles  # the same, in the order of the steps that reach them
    work: Matrix


@formula
def _trend(density: Density, lattice: Lattice, row: int) -> Lanes:
    result, bounds = repeat(lattice.trends[row, -1]), lattice.bounds
    for k in range(len(density.coordinates)):
        theta = at_most(at_least(get(density.table, THETA + k), bounds[0, k]), bounds[1, k])
        result += lattice.trends[row, k] * theta
    return result


@formula
def _point(lattice: Lattice, day: int, index: float) -> Lanes:
    centre, first = entry(lattice.places, (day, CENTRE)), entry(lattice.places, (day, _FIRST))
    return centre + get(lattice.work, _LEVEL) + get(lattice.work, _SPACING) * (first + index)


@routine
def _lay(density: Density, lattice: Lattice, values: Floats) -> None:
    """Lay the lattice through the path. A state or a step that lies beyond it stays as it is."""
    places, counts = lattice.places, lattice.counts
    counts[0, _POINTS] = 1
    level, unit = lattice.work[_LEVEL, 0], 1 / lattice.work[_SPACING, 0]
    for day in range(1, density.length + 1):
        place = (values[density.path_start + day - 1] - level - places[day, CENTRE]) * unit
        inside = 0 <= place - places[day, LOWEST] < counts[day, MOST_POINTS]
        index = int(place - places[day, LOWEST]) if inside else 0
        places[day, _FIRST], counts[day, _OLD] = place - index, index
        counts[day, _POINTS] = counts[day, MOST_POINTS] if inside else 1

        skip = np.ceil(places[day, SHORTEST] - places[day, _FIRST] + places[day - 1, _FIRST])
        step = index - counts[day - 1, _OLD]
        inside = 0 <= step - skip < counts[day, MOST_STEPS]
        counts[day, _SKIP] = int(skip) if inside else step
        counts[day, _STEPS] = counts[day, MOST_STEPS] if inside else 1


@routine
def _sum_backwards(density: Density, lattice: Lattice, values: Floats) -> Lanes:
    """The log of the rough density of the paths, summed over them all, less `_constant`."""
    table, counts, work = density.table, lattice.counts, lattice.work
    sums, later = lattice.sums, lattice.later
    for i in range(counts[-1, _POINTS]):
        put(sums, i, 1.0)
    result, product, scale = repeat(0.0), repeat(1.0), repeat(1.0)
    for day in range(density.length, 0, -1):
        if day == density.length or day == 1:
            put(work, _INTERCEPT, get(table, INTERCEPT if day > 1 else FIRST_MEAN))
            put(work, _PHI, get(table, PHI) * (1.0 if day > 1 else 0.0))
            put(work, _PRECISION, 1 / get(table, SIGMA if day > 1 else FIRST_SD))
        starts, steps = entry(counts, (day - 1, MOST_POINTS)), entry(counts, (day, _STEPS))
        skip, points = entry(counts, (day, _SKIP)), entry(counts, (day, _POINTS))
        for i in range(starts + steps):
            put(later, i, get(sums, i + skip) * scale if 0 <= i + skip < points else repeat(0.0))
        put(work, _BEFORE, _point(lattice, day - 1, 0.0))
        put(work, _NOW, _point(lattice, day, skip))
        given = lattice.context, address(table, 0), address(values, 0), address(work, 0)
        out = address(lattice.densities, entry(counts, (day, DENSITIES)))
        arrays = address(later, 0), out, address(sums, 0)
        call(lattice.code, (*given, day - 1, starts, steps, *arrays))
        whole = repeat(0.0)
        for i in range(entry(counts, (day - 1, _POINTS))):
            whole += get(sums, i)
        scale, product = 1 / whole, product * whole
        if day % 8 == 1:
            result, product = result + log(product), repeat(1.0)
    return at_least(result, -np.inf)


@formula
def _constant(density: Density, lattice: Lattice) -> Lanes:
    """The prior; and the normals' constants, with the Jacobian from a state to its place."""
    table, spacing = density.table, get(lattice.work, _SPACING)
    first, later = log(spacing / get(table, FIRST_SD)), log(spacing / get(table, SIGMA))
    return get(table, LOG_PRIOR) + first + (density.length - 1) * later


@routine
def _walk_forwards(lattice: Lattice, path: int, lane: int, stream: Stream) -> float:
    """The log of a path's chance, among those of a lane. The new path is drawn on the way."""
    counts, densities, i, result, product = lattice.counts, lattice.densities, 0, 0.0, 1.0
    for day in range(1, len(counts)):
        first, stride = entry(counts, (day, DENSITIES)) + i, entry(counts, (day - 1, MOST_POINTS))
        steps, skip, whole = entry(counts, (day, _STEPS)), entry(counts, (day, _SKIP)), 0.0
        for d in range(steps):
            whole += entry(densities, (first + d * stride, lane))
        if path == _NEW:
            if day % WIDTH == 1:
                put(lattice.work, _SPARE, uniform(stream))
            rest, step = whole * entry(lattice.work, (_SPARE, day % WIDTH)), 0
            for d in range(steps - 1):
                rest -= entry(densities, (first + d * stride, lane))
                step += rest > 0
            counts[day, _NEW] = i + skip + step
        step = entry(counts, (day, path)) - i - skip
        product *= entry(densities, (first + step * stride, lane)) / whole
        i += skip + step
        if not product > 1e-200:
            result, product = result + np.log(product), 1.0
    return result + np.log(product)


@routine
def _log_true(density: Density, lattice: Lattice, values: Floats) -> Lanes:
    """What the rough density stands for: of the old path in the first lane, and else the new."""
    table, counts, work, result = density.table, lattice.counts, lattice.work, repeat(0.0)
    intercept, phi, precision = get(table, FIRST_MEAN), repeat(0.0), 1 / get(table, FIRST_SD)
    x, later, terms = repeat(0.0), 1 / get(table, SIGMA), _SPARE + BLOCK + 1
    for start in range(0, density.length, BLOCK):
        stop = min(start + BLOCK, density.length)
        put(work, _SPARE, x)
        for t in range(start, stop):
            mean, new = intercept + phi * x, _point(lattice, t + 1, entry(counts, (t + 1, _NEW)))
            x = with_first(new, entry(values, (density.path_start + t,)))
            w = (x - mean) * precision
            result -= 0.5 * w * w
            put(work, _SPARE + 1 + t - start, x)
            intercept, phi, precision = get(table, INTERCEPT), get(table, PHI), later
        states = address(work, _SPARE), address(work, _SPARE + 1)
        log_likelihood(density, values, states[0], states[1], address(work, terms), start, stop)
        for k in range(stop - start):
            result += get(work, terms + k)
    return result


@formula
def _follow_theta(density: Density, lattice: Lattice, values: Floats) -> None:
    prepare(density, values)
    put(lattice.work, _LEVEL, _trend(density, lattice, 0))
    put(lattice.work, _SPACING, exp(_trend(density, lattice, 1)))


@late_kernel
def lattice_move(
    density: Density, lattice: Lattice, proposal: Proposal, values: Floats, stream: Stream
) -> float:
    """Move θ and the path by independent proposals, and return the chance that θ had of moving."""
    table, work = density.table, lattice.work
    standardise(density, proposal, values)
    log_proposal = propose(density, proposal, stream, 0.0)
    _follow_theta(density, lattice, values)
    _lay(density, lattice, values)
    rough = _sum_backwards(density, lattice, values)
    if not math.isfinite(first_lane(rough)):
        return 0.0
    put(proposal.log_weights, 0, at_least(_constant(density, lattice) + rough, -np.inf))
    lane, leaving = choose(proposal, stream, log_proposal)
    # A path's rough density is the sum over all paths, times its chance among them.
    put(work, _SPARE, rough)
    gain = work[_SPARE, 0] - work[_SPARE, lane]
    gain += _walk_forwards(lattice, _OLD, 0, stream) - _walk_forwards(lattice, _NEW, lane, stream)

    for k in range(THETA, THETA + len(density.coordinates)):
        put(table, k, with_first(table[k, lane], table[k, 0]))
    _follow_theta(density, lattice, values)
    put(work, _SPARE, _log_true(density, lattice, values))
    gain += work[_SPARE, 1] - work[_SPARE, 0]
    acceptance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
    if first_lane(uniform(stream)) < acceptance:
        for k in range(len(density.coordinates)):
            values[density.coordinates[k]] = table[THETA + k, 1]
        for t in range(density.length):
            put(work, _SPARE, _point(lattice, t + 1, entry(lattice.counts, (t + 1, _NEW))))
            values[density.path_start + t] = work[_SPARE, 1]
    return leaving * acceptance
