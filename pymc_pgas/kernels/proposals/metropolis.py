"""Metropolis moves of the parameters θ. The first lane holds the current θ; the rest, proposals.

A *conditional* move holds the path fixed, as the paper does. A long path pins σ down far more
tightly than the data do, so such moves are short. A *whitened* move holds fixed the guide's
innovations z instead, and takes the path along. As z is nearly standard normal whatever θ is, that
is close to sampling θ with the path integrated out.
"""

from typing import NamedTuple

import numpy as np

from pymc_pgas.kernels.jit import Floats, Matrix, Stack, Stream, formula, kernel, routine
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
    set_theta,
)
from pymc_pgas.kernels.particles.guide import CURRENT, OFFSET, SD, SLOPE, TERMS, Guide, build_chain
from pymc_pgas.kernels.proposals.bends import bend, straighten
from pymc_pgas.kernels.proposals.far_side import cross_over
from pymc_pgas.kernels.simd.lanes import (
    Lanes,
    address,
    at_least,
    at_most,
    entry,
    first_lane,
    get,
    log,
    prefetch,
    put,
    repeat,
    sqrt,
    with_first,
)
from pymc_pgas.kernels.simd.random import normal_pair, uniform
from pymc_pgas.kernels.simd.vector import WIDTH

#: Up to this many parameters, independent proposals come in nearly opposite pairs. With more, such
#: points are nearly equally far out in each, and the squares would mix slowly.
MOST_OPPOSED = 4
#: How much of its own direction the second of a pair keeps. That too is for the squares.
_ASKEW = 0.5


class Proposal(NamedTuple):
    """Proposals for u = projection θ. A step in u moves θ by basis × step."""

    basis: Matrix  # (θ, u)
    projection: Matrix  # (u, θ)
    mean: Floats
    cholesky: Matrix  # of the covariance
    bends: Stack
    degrees: int  # of freedom of the independent proposals; even, for their χ² draw
    tries: int  # how many proposals a move weighs; at most WIDTH - 1
    far: float  # the squared distance from the mean, in standard units, at which the tails begin
    points: Matrix  # (u, lane): each lane's u, from the mean and in standard units
    steps: Matrix  # the same before they are bent
    log_weights: Matrix  # (1, lane)
    logs: Matrix  # for tuning: the last move's log densities, and its log weights
    work: Matrix  # for `cross_over`


@kernel
def conditional_density(density: Density, values: Floats, out: Matrix) -> None:
    """The log density, at the θ in each lane, of a density that has no path."""
    prepare(density, values)
    put(out, 0, at_least(get(density.table, LOG_PRIOR), -np.inf))


@kernel
def whitened_density(
    density: Density, guide: Guide, values: Floats, sharpness: float, out: Matrix
) -> None:
    """The log density of (θ, z) in each lane, where z is that of the current path at the first θ.

        log p(θ) + log p(x | θ) + Σ ℓ_t + Σ log sd_t

    The last term is the Jacobian from x to z. Each lane's path is left in the chain's offsets.
    """
    build_chain(density, guide, values, sharpness)
    table, chain, buffers = density.table, guide.chain, guide.buffers
    intercept, phi, precision = get(table, FIRST_MEAN), repeat(0.0), 1.0 / get(table, FIRST_SD)
    later = 1.0 / get(table, SIGMA)
    # A negative scale would otherwise pass, as a product of an even number of them.
    result = get(table, LOG_PRIOR) + 0.0 * sqrt(precision) * sqrt(later)
    x, squares, old = repeat(0.0), repeat(0.0), 0.0
    for start in range(0, density.length, BLOCK):
        stop, jacobian = min(start + BLOCK, density.length), repeat(1.0)
        put(buffers, (CURRENT, 0), x)
        for t in range(start, stop):
            mean = entry(chain, (t, OFFSET, 0)) + entry(chain, (t, SLOPE, 0)) * old
            old = entry(values, (density.path_start + t,))
            z = (old - mean) / entry(chain, (t, SD, 0))
            sd, before = get(chain, (t, SD)), x
            x = get(chain, (t, OFFSET)) + sd * z + get(chain, (t, SLOPE)) * before
            w = (x - intercept - phi * before) * precision
            squares += w * w
            jacobian *= sd * precision
            put(chain, (t, OFFSET), x)
            for column in range(3):
                prefetch(chain, (t + 2 * BLOCK, column))
            put(buffers, (CURRENT, t - start + 1), x)
            if t == 0:
                intercept, phi, precision = get(table, INTERCEPT), get(table, PHI), later
        previous, current = address(buffers, (CURRENT, 0)), address(buffers, (CURRENT, 1))
        log_likelihood(
            density, values, previous, current, address(buffers, (TERMS, 0)), start, stop
        )
        terms = log(jacobian)
        for i in range(stop - start):
            terms += get(buffers, (TERMS, i))
        result += terms
    put(out, 0, at_least(result - 0.5 * squares, -np.inf))


@formula
def _squares(steps: np.ndarray) -> Lanes:
    squares = repeat(0.0)
    for j in range(len(steps)):
        squares += get(steps, j) * get(steps, j)
    return squares


@formula
def _oppose(proposal: Proposal) -> None:
    """Turn each lane of the second half away from one of the first. Its distance stays its own."""
    steps, distances, half = proposal.steps, proposal.log_weights, WIDTH // 2
    put(distances, 0, at_least(sqrt(_squares(steps)), 1e-150))
    for j in range(len(steps)):
        for lane in range(half, WIDTH):
            opposite = -steps[j, lane - half] * distances[0, lane] / distances[0, lane - half]
            steps[j, lane] = opposite + _ASKEW * steps[j, lane]
    scales = get(distances, 0) / at_least(sqrt(_squares(steps)), 1e-150)
    for j in range(len(steps)):
        put(steps, j, get(steps, j) * scales)


@routine
def standardise(density: Density, proposal: Proposal, values: Floats) -> None:
    """Put the current θ in every lane of the table, and of `steps` in the proposal's units."""
    set_theta(density, values)
    points, cholesky = proposal.points, proposal.cholesky
    for j in range(len(points)):
        gap = -proposal.mean[j]
        for k in range(len(density.coordinates)):
            gap += proposal.projection[j, k] * density.table[THETA + k, 0]
        for k in range(j):
            gap -= cholesky[j, k] * points[k, 0]
        put(points, j, gap / cholesky[j, j])
    straighten(proposal.bends, points, proposal.steps)


@formula
def _chance(proposal: Proposal, least: float) -> Lanes:
    """How likely a move is to be made from each lane: more so further out, and surely in a tail."""
    share = _squares(proposal.steps) / proposal.far
    return at_most(at_least(share * share, least), 1.0)


@routine
def propose(density: Density, proposal: Proposal, stream: Stream, scale: float) -> Lanes:
    """Put proposals in the table, and return their log density.

    They are Student-t draws round the mean if `scale` is zero, and else a random walk. That
    scatters all lanes, the current one too, round one unseen point. They are then exchangeable, and
    need no correction (Tjelmeland 2004).
    """
    table, steps, log_proposal = density.table, proposal.steps, repeat(0.0)
    if scale == 0:
        product = repeat(1.0)
        for _ in range(proposal.degrees // 2):
            product *= uniform(stream)
        widening = sqrt(proposal.degrees / (-2.0 * log(product)))
    else:
        widening = repeat(scale * np.sqrt(0.5))
    for j in range(len(steps)):
        noise, current = normal_pair(stream)[0] * widening, get(steps, j)
        draws = noise if scale == 0 else current + (noise - first_lane(noise))
        put(steps, j, with_first(draws, current))
    if scale == 0 and len(steps) <= MOST_OPPOSED:
        _oppose(proposal)
    log_jacobian = bend(proposal.bends, steps, proposal.points)
    for j in range(len(steps)):
        step = repeat(0.0)
        for k in range(j + 1):
            u = get(proposal.points, k)
            step += proposal.cholesky[j, k] * (u - first_lane(u))
        for k in range(len(density.coordinates)):
            put(table, THETA + k, get(table, THETA + k) + proposal.basis[k, j] * step)
    if scale == 0:
        degrees = proposal.degrees
        log_proposal = -0.5 * (degrees + len(steps)) * log(1.0 + _squares(steps) / degrees)
    return log_proposal - log_jacobian


@formula
def weigh_lanes(proposal: Proposal, log_density: Lanes, log_proposal: Lanes) -> Lanes:
    """The lanes' log weights."""
    put(proposal.logs, 0, at_least(log_density, -np.inf))
    put(proposal.logs, 1, at_least(log_density - log_proposal, -np.inf))
    return get(proposal.logs, 1)


@routine
def accept(
    density: Density, proposal: Proposal, values: Floats, stream: Stream, log_proposal: Lanes
) -> tuple[int, float]:
    """Move by the log densities in `log_weights`. Returns the lane, and the chance of leaving."""
    weights = proposal.log_weights
    put(weights, 0, weigh_lanes(proposal, get(weights, 0), log_proposal))
    for lane in range(proposal.tries + 1, weights.shape[1]):
        weights[0, lane] = -np.inf
    lane, acceptance = cross_over(weights, proposal.steps, proposal.work, stream)
    for k in range(len(density.coordinates)):
        values[density.coordinates[k]] = density.table[THETA + k, lane]
    return lane, acceptance


@formula
def take_path(density: Density, guide: Guide, values: Floats, lane: int) -> None:
    if lane != 0:
        for t in range(density.length):
            values[density.path_start + t] = guide.chain[t, OFFSET, lane]


@kernel
def conditional_move(
    density: Density, proposal: Proposal, values: Floats, stream: Stream, scale: float
) -> float:
    """Move θ with the path fixed, and return the acceptance probability."""
    standardise(density, proposal, values)
    log_proposal = propose(density, proposal, stream, scale)
    conditional_density(density, values, proposal.log_weights)
    return accept(density, proposal, values, stream, log_proposal)[1]


@kernel
def whitened_move(
    density: Density,
    guide: Guide,
    proposal: Proposal,
    values: Floats,
    stream: Stream,
    sharpness: float,
    scale: float,
    least_chance: float,
) -> float:
    """Move θ and the path with z fixed, and return the acceptance probability.

    Near the mean the move is made only with `least_chance`; if it is not, the result is NaN. As
    that chance depends on θ, it is a factor of each lane's weight.
    """
    standardise(density, proposal, values)
    if first_lane(uniform(stream)) > first_lane(_chance(proposal, least_chance)):
        return np.nan
    log_proposal = propose(density, proposal, stream, scale)
    log_proposal -= log(_chance(proposal, least_chance))
    whitened_density(density, guide, values, sharpness, proposal.log_weights)
    lane, acceptance = accept(density, proposal, values, stream, log_proposal)
    take_path(density, guide, values, lane)
    return acceptance
