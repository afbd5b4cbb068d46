"""A whitened move in which each innovation may also shift, by whole steps of a lattice.

Where ℓ_t is far from normal in the day's own innovation, as under leverage with heavy tails or
jumps, θ sets the shape of each z_t, and so z holds θ back. Here z_t is one of a few evenly spaced
points. Their chances are the true density of x_t given x_{t-1}, times what the guide's later sites
say of x_t. The move keeps the points, and the quantile at which the choice among them falls. Those
two are nearly uniform whatever θ is.
"""

import math

import numpy as np

from pymc_pgas.kernels.jit import Floats, Matrix, Stream, formula, late_kernel, routine
from pymc_pgas.kernels.particles.density import (
    FIRST_MEAN,
    FIRST_SD,
    INTERCEPT,
    LOG_PRIOR,
    PHI,
    SIGMA,
    Density,
    log_likelihoods,
)
from pymc_pgas.kernels.particles.guide import (
    CENTRE,
    CURRENT,
    LATER,
    OFFSET,
    PREVIOUS,
    SD,
    SLOPE,
    TERMS,
    A,
    B,
    Guide,
    build_chain,
    centre_shift,
)
from pymc_pgas.kernels.proposals.metropolis import Proposal, accept, propose, standardise, take_path
from pymc_pgas.kernels.simd.lanes import (
    Lanes,
    address,
    at_least,
    entry,
    exp,
    first_lane,
    get,
    is_below,
    log,
    put,
    repeat,
    sqrt,
)
from pymc_pgas.kernels.simd.random import uniform

#: The points lie round zero, in the guide's standard deviations. A z beyond them stays as it is.
POINTS, SPACING = 5, 1.5


@formula
def _choose(
    buffers: np.ndarray, count: int, own: int, stream: Stream
) -> tuple[Lanes, Lanes, Lanes]:
    """Each lane's point, at a quantile that gives the first lane its `own`.

    The terms are the points' log weights. Also returns the largest, and the weights' sum over it.
    """
    top, whole, below = repeat(-1e308), repeat(0.0), 0.0
    for k in range(count):
        top = at_least(get(buffers, (TERMS, k)), top)
    for k in range(count):
        whole += exp(get(buffers, (TERMS, k)) - top)
        put(buffers, (TERMS, k), whole)
    if own:
        below = entry(buffers, (TERMS, own - 1, 0))
    below += first_lane(uniform(stream)) * (entry(buffers, (TERMS, own, 0)) - below)
    target, chosen = whole * (below / first_lane(whole)), repeat(0.0)
    for k in range(count - 1):
        chosen += is_below(get(buffers, (TERMS, k)), target)
    return chosen, top, whole


@routine
def _lattice_density(
    density: Density, guide: Guide, values: Floats, stream: Stream, out: Matrix
) -> None:
    """`whitened_density` on the path that each lane chooses, over the chance of that choice."""
    build_chain(density, guide, values, 1.0)
    table, chain, buffers = density.table, guide.chain, guide.buffers
    intercept, phi, precision = get(table, FIRST_MEAN), repeat(0.0), 1.0 / get(table, FIRST_SD)
    later, shift = 1.0 / get(table, SIGMA), centre_shift(density, guide)
    # A negative scale would otherwise pass, as a product of an even number of them.
    result = get(table, LOG_PRIOR) + 0.0 * sqrt(precision) * sqrt(later)
    previous, current = address(buffers, (PREVIOUS, 0)), address(buffers, (CURRENT, 0))
    x, old, product, terms = repeat(0.0), 0.0, repeat(1.0), address(buffers, (TERMS, 0))
    for t in range(density.length):
        mean = entry(chain, (t, OFFSET, 0)) + entry(chain, (t, SLOPE, 0)) * old
        old = entry(values, (density.path_start + t,))
        z = (old - mean) / entry(chain, (t, SD, 0))
        count = POINTS if abs(z) < POINTS * SPACING / 2 else 1
        own = min(math.floor(z / SPACING + POINTS / 2), POINTS - 1) if count > 1 else 0

        sd, expected = get(chain, (t, SD)), intercept + phi * x
        lowest = get(chain, (t, OFFSET)) + get(chain, (t, SLOPE)) * x + sd * (z - own * SPACING)
        centre = shift + entry(guide.nodes, (t, CENTRE))
        half_a, b = 0.5 * get(chain, (t, LATER + A)), get(chain, (t, LATER + B))
        put(buffers, (PREVIOUS, 0), x)
        for k in range(count):
            put(buffers, (CURRENT, k), lowest + sd * (k * SPACING))
        log_likelihoods(density, values, previous, current, terms, t, count)
        for k in range(count):
            x = get(buffers, (CURRENT, k))
            w, u = (x - expected) * precision, x - centre
            weight = get(buffers, (TERMS, k)) + (u * (b - half_a * u) - 0.5 * w * w)
            put(buffers, (TERMS, k), at_least(weight, -np.inf))

        chosen, top, whole = _choose(buffers, count, own, stream)
        x = lowest + sd * (chosen * SPACING)
        put(chain, (t, OFFSET), x)
        result += top - (x - centre) * (b - half_a * (x - centre))
        product *= whole * sd * precision
        if t % 16 == 0:
            result, product = result + log(product), repeat(1.0)
        intercept, phi, precision = get(table, INTERCEPT), get(table, PHI), later
    put(out, 0, at_least(result + log(product), -np.inf))


@late_kernel
def lattice_move(
    density: Density, guide: Guide, proposal: Proposal, values: Floats, stream: Stream
) -> float:
    """Move θ and the path by independent proposals, and return the acceptance probability.

    The likelihood must be paired.
    """
    standardise(density, proposal, values)
    log_proposal = propose(density, proposal, stream, 0.0)
    _lattice_density(density, guide, values, stream, proposal.log_weights)
    lane, acceptance = accept(density, proposal, values, stream, log_proposal)
    take_path(density, guide, values, lane)
    return acceptance
