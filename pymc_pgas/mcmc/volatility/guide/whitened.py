"""Moves of θ that hold the guide's innovations z fixed, and so take the path along.

The paper moves θ given the path. A long path pins σ down far more tightly than the data do, so such
moves are short. But z is nearly standard normal whatever θ is, so a move given z is close to one
with the path integrated out. This is a non-centred parameterisation (Papaspiliopoulos, Roberts and
Sköld 2007) in which the data have a part.
"""

import numpy as np

from pymc_pgas.mcmc.metropolis.kernel import (
    Proposal,
    accept,
    propose,
    squared_distance,
    standardise,
)
from pymc_pgas.mcmc.volatility.guide.chain import (
    CURRENT,
    OFFSET,
    SD,
    SLOPE,
    TERMS,
    Guide,
    build_chain,
)
from pymc_pgas.numerics.density import (
    BLOCK,
    FIRST_MEAN,
    FIRST_SD,
    INTERCEPT,
    LOG_PRIOR,
    PHI,
    SIGMA,
    Density,
    log_likelihood,
)
from pymc_pgas.numerics.jit import Floats, Matrix, Stream, formula, kernel
from pymc_pgas.numerics.lanes import (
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
)
from pymc_pgas.numerics.random import uniform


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
def _chance(proposal: Proposal, least: float) -> Lanes:
    """How likely a move is to be made from each lane: more so further out, and surely in a tail."""
    share = squared_distance(proposal.steps) / proposal.far
    return at_most(at_least(share * share, least), 1.0)


@formula
def _take_path(density: Density, guide: Guide, values: Floats, lane: int) -> None:
    if lane != 0:
        for t in range(density.length):
            values[density.path_start + t] = guide.chain[t, OFFSET, lane]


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
    _take_path(density, guide, values, lane)
    return acceptance
