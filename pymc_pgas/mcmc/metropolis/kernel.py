"""Metropolis moves of the parameters θ. The first lane holds the current θ; the rest, proposals."""

from typing import NamedTuple

import numpy as np

from pymc_pgas.mcmc.metropolis.antithetic import choose_antithetic
from pymc_pgas.mcmc.metropolis.transport import pull_back, push_forward
from pymc_pgas.numerics.density import (
    THETA,
    Density,
    conditional_density,
    set_theta,
)
from pymc_pgas.numerics.jit import Floats, Matrix, Stack, Stream, formula, kernel, routine
from pymc_pgas.numerics.lanes import (
    Lanes,
    at_least,
    first_lane,
    get,
    log,
    put,
    repeat,
    sqrt,
    with_first,
)
from pymc_pgas.numerics.random import normal_pair, uniform
from pymc_pgas.numerics.vector import WIDTH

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
    transport: Stack
    degrees: int  # of freedom of the independent proposals; even, for their χ² draw
    tries: int  # how many proposals a move weighs; at most WIDTH - 1
    far: float  # the squared distance from the mean, in standard units, at which the tails begin
    points: Matrix  # (u, lane): each lane's u, from the mean and in standard units
    steps: Matrix  # the same before the transport map
    log_weights: Matrix  # (1, lane)
    logs: Matrix  # for tuning: the last move's log densities, and its log weights
    work: Matrix  # for `choose_antithetic`


@formula
def squared_distance(steps: np.ndarray) -> Lanes:
    squares = repeat(0.0)
    for j in range(len(steps)):
        squares += get(steps, j) * get(steps, j)
    return squares


@formula
def _oppose(proposal: Proposal) -> None:
    """Turn each lane of the second half away from one of the first. Its distance stays its own."""
    steps, distances, half = proposal.steps, proposal.log_weights, WIDTH // 2
    put(distances, 0, at_least(sqrt(squared_distance(steps)), 1e-150))
    for j in range(len(steps)):
        for lane in range(half, WIDTH):
            opposite = -steps[j, lane - half] * distances[0, lane] / distances[0, lane - half]
            steps[j, lane] = opposite + _ASKEW * steps[j, lane]
    scales = get(distances, 0) / at_least(sqrt(squared_distance(steps)), 1e-150)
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
    pull_back(proposal.transport, points, proposal.steps)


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
    log_jacobian = push_forward(proposal.transport, steps, proposal.points)
    for j in range(len(steps)):
        step = repeat(0.0)
        for k in range(j + 1):
            u = get(proposal.points, k)
            step += proposal.cholesky[j, k] * (u - first_lane(u))
        for k in range(len(density.coordinates)):
            put(table, THETA + k, get(table, THETA + k) + proposal.basis[k, j] * step)
    if scale == 0:
        degrees = proposal.degrees
        log_proposal = -0.5 * (degrees + len(steps)) * log(1.0 + squared_distance(steps) / degrees)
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
    lane, acceptance = choose_antithetic(weights, proposal.steps, proposal.work, stream)
    for k in range(len(density.coordinates)):
        values[density.coordinates[k]] = density.table[THETA + k, lane]
    return lane, acceptance


@kernel
def conditional_move(
    density: Density, proposal: Proposal, values: Floats, stream: Stream, scale: float
) -> float:
    """Move θ with the path fixed, and return the acceptance probability."""
    standardise(density, proposal, values)
    log_proposal = propose(density, proposal, stream, scale)
    conditional_density(density, values, proposal.log_weights)
    return accept(density, proposal, values, stream, log_proposal)[1]
