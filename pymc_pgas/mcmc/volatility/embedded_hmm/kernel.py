"""A move of θ with the path summed out, over a grid of pool states through the present path.

Where ℓ_t is far from normal, as with jumps or with leverage under heavy tails, θ sets the shape of
each innovation, and so z holds θ back. But a sum over evenly spaced points is nearly the integral
of any smooth shape. Each day has a few such points, one of which is its state, and the paths
through them are a hidden Markov model. One backward pass sums it, for the θ in every lane, and each
lane then draws a path. The sums are of a surrogate, but the lanes are weighed by the true density.

That is dear, and most of the eight lanes are good draws. So several are taken, in turn.
"""

from typing import NamedTuple

import numpy as np

from pymc_pgas.mcmc.metropolis.kernel import Proposal, propose, standardise, weigh_lanes
from pymc_pgas.mcmc.volatility.embedded_hmm.systematic import draw_systematically
from pymc_pgas.numerics.density import (
    BLOCK,
    FIRST_MEAN,
    FIRST_SD,
    FRAME,
    INTERCEPT,
    LOG_PRIOR,
    PHI,
    SIGMA,
    THETA,
    Density,
    log_likelihood,
    prepare,
)
from pymc_pgas.numerics.jit import (
    Floats,
    IndexMatrix,
    Indices,
    Matrix,
    Singles,
    Stream,
    formula,
    late_kernel,
    routine,
)
from pymc_pgas.numerics.lanes import (
    Lanes,
    address,
    at_least,
    at_most,
    call,
    entry,
    exp,
    first_lane,
    gather,
    get,
    is_below,
    log,
    put,
    repeat,
    with_first,
)
from pymc_pgas.numerics.random import uniform

#: The columns of `places`. The day's points, and its steps, begin at these distances in spacings.
CENTRE, LOWEST, SHORTEST, _FIRST = range(PLACES := 4)
#: Of `counts`: how many points and steps a day may have, and where its densities begin.
#: Then, for one move: how many it has; the index that its shortest step adds; and its state's.
MOST_POINTS, MOST_STEPS, DENSITIES, _POINTS, _STEPS, _SKIP, _PRESENT = range(COUNTS := 7)
#: The rows of `work`. The surrogate density reads the first six.
_BEFORE, _NOW, _SPACING, _INTERCEPT, _PHI, _PRECISION = range(FRAME)
_LEVEL, SPARE = FRAME, FRAME + 1
#: The chance that a move takes the wide grid, for a path that lies within the usual one.
_SELDOM = 0.1


class Grid(NamedTuple):
    """A day's points are  centre + level(θ) + spacing(θ) × (first + 0, 1, 2, ...).

    Days count from 1. Day 0 is a single point, from which the first state is a step like any other.
    """

    code: int  # the surrogate density of a day's steps
    context: int
    bounds: Matrix  # (2, θ): the level and the log spacing are linear in θ between these
    trends: Matrix  # (2, θ + 1): their slopes, and their constants
    places: Matrix
    counts: IndexMatrix
    densities: Singles  # (day, step, point of the day before): of that step and all later days
    sums: Singles  # for each point of a day, the density of all later days; up to a factor
    later: Singles  # the same, in the order of the steps that reach them
    paths: Matrix  # (day, lane)
    work: Matrix  # with spare rows for a block of days, or for a day's steps


@formula
def _trend(density: Density, grid: Grid, row: int) -> Lanes:
    result, bounds = repeat(grid.trends[row, -1]), grid.bounds
    for k in range(len(density.coordinates)):
        theta = at_most(at_least(get(density.table, THETA + k), bounds[0, k]), bounds[1, k])
        result += grid.trends[row, k] * theta
    return result


@formula
def _point(grid: Grid, day: int, index: Lanes) -> Lanes:
    centre, first = entry(grid.places, (day, CENTRE)), entry(grid.places, (day, _FIRST))
    return centre + get(grid.work, _LEVEL) + get(grid.work, _SPACING) * (first + index)


@routine
def _lay(density: Density, grid: Grid, values: Floats) -> bool:
    """Lay the grid through the path, and say whether it holds all of it.

    A state or a step that lies beyond it stays as it is.
    """
    places, counts, holds = grid.places, grid.counts, True
    counts[0, _POINTS] = 1
    level, unit = grid.work[_LEVEL, 0], 1 / grid.work[_SPACING, 0]
    for day in range(1, density.length + 1):
        place = (values[density.path_start + day - 1] - level - places[day, CENTRE]) * unit
        inside = 0 <= place - places[day, LOWEST] < counts[day, MOST_POINTS]
        index = int(place - places[day, LOWEST]) if inside else 0
        places[day, _FIRST], counts[day, _PRESENT] = place - index, index
        counts[day, _POINTS] = counts[day, MOST_POINTS] if inside else 1
        holds &= inside

        skip = np.ceil(places[day, SHORTEST] - places[day, _FIRST] + places[day - 1, _FIRST])
        step = index - counts[day - 1, _PRESENT]
        inside = 0 <= step - skip < counts[day, MOST_STEPS]
        counts[day, _SKIP] = int(skip) if inside else step
        counts[day, _STEPS] = counts[day, MOST_STEPS] if inside else 1
        holds &= inside
    return holds


@routine
def _holds(grid: Grid) -> Lanes:
    """1 in each lane of which `_lay` would say so, and else 0."""
    places, counts, work = grid.places, grid.counts, grid.work
    holds, before, unit = repeat(1.0), repeat(0.0), 1 / get(work, _SPACING)
    for day in range(1, len(counts)):
        place = (get(grid.paths, day) - get(work, _LEVEL) - places[day, CENTRE]) * unit
        index, step = place - places[day, LOWEST], place - before - places[day, SHORTEST]
        holds *= is_below(index, counts[day, MOST_POINTS]) - is_below(index, 0.0)
        holds *= is_below(step, counts[day, MOST_STEPS]) - is_below(step, 0.0)
        before = place
    return holds


@routine
def _sum_backwards(density: Density, grid: Grid, values: Floats) -> None:
    table, counts, work = density.table, grid.counts, grid.work
    sums, later = grid.sums, grid.later
    for i in range(counts[-1, _POINTS]):
        put(sums, i, 1.0)
    scale = repeat(1.0)
    for day in range(density.length, 0, -1):
        if day == density.length or day == 1:
            put(work, _INTERCEPT, get(table, INTERCEPT if day > 1 else FIRST_MEAN))
            put(work, _PHI, get(table, PHI) * (1.0 if day > 1 else 0.0))
            put(work, _PRECISION, 1 / get(table, SIGMA if day > 1 else FIRST_SD))
        starts, steps = entry(counts, (day - 1, MOST_POINTS)), entry(counts, (day, _STEPS))
        skip, points = entry(counts, (day, _SKIP)), entry(counts, (day, _POINTS))
        for i in range(starts + steps):
            put(later, i, get(sums, i + skip) * scale if 0 <= i + skip < points else repeat(0.0))
        put(work, _BEFORE, _point(grid, day - 1, 0.0))
        put(work, _NOW, _point(grid, day, skip))
        given = grid.context, address(table, 0), address(values, 0), address(work, 0)
        out = address(grid.densities, entry(counts, (day, DENSITIES)))
        arrays = address(later, 0), out, address(sums, 0)
        call(grid.code, (*given, day - 1, starts, steps, *arrays))
        whole = repeat(0.0)
        for i in range(entry(counts, (day - 1, _POINTS))):
            whole += get(sums, i)
        scale = 1 / whole


@routine
def _walk_forwards(grid: Grid, stream: Stream) -> Lanes:
    """Draw a path in each lane but the first, which keeps its own. Returns their log chances."""
    counts, densities, work = grid.counts, grid.densities, grid.work
    i, result, product = repeat(0.0), repeat(0.0), repeat(1.0)
    for day in range(1, len(counts)):
        first, stride = entry(counts, (day, DENSITIES)), entry(counts, (day - 1, MOST_POINTS))
        steps, skip, whole = entry(counts, (day, _STEPS)), entry(counts, (day, _SKIP)), repeat(0.0)
        for d in range(steps):
            whole += gather(densities, first + d * stride, i)
            put(work, SPARE + d, whole)
        target, step = whole * uniform(stream), repeat(0.0)
        for d in range(steps - 1):
            step += is_below(get(work, SPARE + d), target)
        step = with_first(step, entry(counts, (day, _PRESENT)) - skip - i)
        product *= gather(densities, first, i + step * stride) / whole
        # At a θ that is impossible the densities are NaN, and the path must not leave the grid.
        i = at_most(at_least(i + skip + step, 0.0), entry(counts, (day, _POINTS)) - 1)
        put(grid.paths, day, _point(grid, day, i))
        if day % 8 == 0:
            result, product = result + log(product), repeat(1.0)
    return result + log(product)


@routine
def _log_true(density: Density, grid: Grid, values: Floats) -> Lanes:
    """The log density of each lane's θ and path, with the Jacobian from a state to its place."""
    table, paths, work = density.table, grid.paths, grid.work
    intercept, phi, precision = get(table, FIRST_MEAN), repeat(0.0), 1 / get(table, FIRST_SD)
    spacing, later = get(work, _SPACING), 1 / get(table, SIGMA)
    result = get(table, LOG_PRIOR) + log(spacing * precision)
    result += (density.length - 1) * log(spacing * later)
    for start in range(0, density.length, BLOCK):
        stop = min(start + BLOCK, density.length)
        previous, current = address(paths, start), address(paths, start + 1)
        log_likelihood(density, values, previous, current, address(work, SPARE), start, stop)
        for t in range(start, stop):
            w = (get(paths, t + 1) - intercept - phi * get(paths, t)) * precision
            result += get(work, SPARE + t - start) - 0.5 * w * w
            intercept, phi, precision = get(table, INTERCEPT), get(table, PHI), later
    return result


@late_kernel
def embedded_hmm_move(
    density: Density,
    usual: Grid,
    wide: Grid,
    proposal: Proposal,
    values: Floats,
    stream: Stream,
    lanes: Indices,
) -> float:
    """Fill the lanes with independent proposals of θ and their paths, and choose some in turn.

    The wide grid frees a path that has strayed, and so is always taken for one. As its chance
    depends on the path, that is a factor of each lane's weight. Returns the chance of moving.
    """
    standardise(density, proposal, values)
    log_proposal = propose(density, proposal, stream, 0.0)
    prepare(density, values)
    put(usual.work, _LEVEL, _trend(density, usual, 0))
    put(usual.work, _SPACING, exp(_trend(density, usual, 1)))
    widened = first_lane(uniform(stream)) < _SELDOM or not _lay(density, usual, values)
    if widened:
        _lay(density, wide, values)
    grid = wide if widened else usual
    _sum_backwards(density, grid, values)
    log_chances = _walk_forwards(grid, stream)
    log_density = _log_true(density, grid, values) - log_chances
    log_weights = weigh_lanes(proposal, log_density, log_proposal)
    if widened:
        log_weights += log(1 - (1 - _SELDOM) * _holds(usual))
    put(proposal.log_weights, 0, log_weights)
    return draw_systematically(proposal.log_weights, stream, lanes)
