"""The guide: a Gaussian Markov chain that is close to the path's posterior, for any θ.

Each term ℓ_t of the likelihood is replaced by a concave quadratic, its *site*. With u and u' the
distances of x_t and x_{t-1} from a fixed *centre*,

    site_t = -a u²/2 + b u - a' u'²/2 + b' u' + c u u'.

The prior times the sites is a chain  x_t = offset_t + slope_t x_{t-1} + sd_t z_t,  found in one
backward pass. A site is the least-squares fit to ℓ_t at a few quadrature *nodes* round the centre.
The nodes are frozen when tuning ends, so the guide is a fixed function of θ and of the model's
other variables, and never of the path. It changes the efficiency, and not the posterior.
"""

from typing import NamedTuple

import numpy as np

from pymc_pgas.numerics.density import (
    BLOCK,
    FIRST_MEAN,
    FIRST_SD,
    INTERCEPT,
    PHI,
    SIGMA,
    THETA,
    Density,
    log_likelihood,
    prepare,
)
from pymc_pgas.numerics.jit import Floats, IndexMatrix, Matrix, Stack, formula, kernel, routine
from pymc_pgas.numerics.lanes import (
    Lanes,
    address,
    at_least,
    at_most,
    entry,
    first_lane,
    get,
    if_finite,
    like,
    put,
    repeat,
    sqrt,
)

CENTRE, PREVIOUS_SPREAD, LEAN, SPREAD = range(4)  # the columns of `nodes`
A, B, A_PREVIOUS, B_PREVIOUS, C = range(5)  # of `sites`; the last three only if paired
OFFSET, SLOPE, SD = range(3)  # of `chain`
SITE = (
    3  # A filter's chain has one lane, and goes on with the columns of each site, as it was used.
)
PREVIOUS, CURRENT, TERMS, MOMENTS = range(4)  # of `buffers`; the moments take six
#: How far nodes may follow a chain, in standard deviations. Newton's method can overshoot, to
#: where the sites are so steep that rounding loses the path.
REACH = 3.0
#: The share of a step's curvature that a widened guide spares, where φ is 1.
KEPT = 0.7


class Surface(NamedTuple):
    """The terms of a polynomial in θ - reference. The first is the constant."""

    monomials: IndexMatrix  # (term, 2): which entries of θ are its factors, or -1 for none
    reach: Floats  # each entry counts as no further than this from the reference
    terms: Matrix  # (term, lane): their values


class Guide(NamedTuple):
    # A node is  u' = previous_spread ξ',  u = lean u' + spread ξ.
    nodes: Matrix  # (time, 4)
    rule: Matrix  # (node, 3): ξ', ξ and weight, of a quadrature rule for the standard normal
    # Every centre moves by level · (θ - reference): a likelihood's scale trades off against x.
    reference: Floats
    level: Floats
    refits: bool  # whether the sites are fitted for each chain, or are polynomials in θ
    passes: int  # how often each fit is repeated, with the nodes moved to its own chain's means
    sites: Stack  # (time, column, lane) if they are fitted, and else (time, column, term)
    surface: Surface
    buffers: Stack  # (9, BLOCK + 1, lane)
    chain: Stack  # (time, column, lane). It comes last, where a filter puts its own


@formula
def centre_shift(density: Density, guide: Guide) -> Lanes:
    shift = repeat(0.0)
    for k in range(len(guide.level)):
        shift += guide.level[k] * (get(density.table, THETA + k) - guide.reference[k])
    return shift


@routine
def _evaluate_terms(density: Density, guide: Guide) -> None:
    monomials, reach = guide.surface.monomials, guide.surface.reach
    for term in range(len(monomials)):
        product = repeat(1.0)
        for side in range(2):
            k = monomials[term, side]
            if k >= 0:
                gap = get(density.table, THETA + k) - guide.reference[k]
                product *= at_most(at_least(gap, -reach[k]), reach[k])
        put(guide.surface.terms, term, product)


@formula
def _own_site(guide: Guide, t: int, sharpness: float) -> tuple[Lanes, Lanes]:
    """a and b at time t, of a likelihood that is not paired."""
    sites = guide.sites
    if guide.refits:
        return sharpness * get(sites, (t, A)), get(sites, (t, B))
    a, b = repeat(entry(sites, (t, A, 0))), repeat(entry(sites, (t, B, 0)))
    for k in range(1, sites.shape[2]):
        term = get(guide.surface.terms, k)
        a, b = a + term * entry(sites, (t, A, k)), b + term * entry(sites, (t, B, k))
    return sharpness * at_least(a, 0.0), b


@formula
def _paired_site(guide: Guide, t: int, zero: Lanes) -> tuple[Lanes, ...]:
    """a, b, a', b' and c at time t, of the same type as `zero`."""
    sites = guide.sites
    if guide.refits:
        a, b = like(zero, get(sites, (t, A))), like(zero, get(sites, (t, B)))
        a_previous = like(zero, get(sites, (t, A_PREVIOUS)))
        b_previous, c = like(zero, get(sites, (t, B_PREVIOUS))), like(zero, get(sites, (t, C)))
    else:
        a = b = a_previous = b_previous = c = zero
        for k in range(sites.shape[2]):
            term = like(zero, get(guide.surface.terms, k))
            a, b, c = (
                a + term * entry(sites, (t, A, k)),
                b + term * entry(sites, (t, B, k)),
                c + term * entry(sites, (t, C, k)),
            )
            a_previous += term * entry(sites, (t, A_PREVIOUS, k))
            b_previous += term * entry(sites, (t, B_PREVIOUS, k))
        a, a_previous, c = _nearest_concave(a, a_previous, c)
    return a, b, a_previous, b_previous, c


@formula
def _blunt(
    a: Lanes, a_previous: Lanes, c: Lanes, phi: Lanes, sharpness: float
) -> tuple[Lanes, ...]:
    """Scale down what a paired site says of the path's level, but less what it says of a step.

    The steps are as many as the days, so widening them would leave no particle any weight.
    """
    kept = sharpness + (1.0 - sharpness) * KEPT * like(a, at_most(phi * phi, 1.0))
    level = sharpness * (a_previous + phi * (phi * a - 2.0 * c))
    c = like(a, sqrt(kept * sharpness)) * (c - phi * a) + phi * kept * a
    return kept * a, level + phi * (2.0 * c - phi * kept * a), c


@formula
def _keep(array: np.ndarray, t: int, column: int, x: Lanes) -> None:
    if array.shape[2] == 1:
        array[t, column, 0] = like(0.0, x)
    else:
        put(array, (t, column), x)


@formula
def _centre(guide: Guide, t: int, shift: Lanes, follow: bool) -> Lanes:
    """Where the nodes of time t lie: if they `follow` the chain, its offsets hold its means."""
    return get(guide.chain, (t, OFFSET)) if follow else shift + guide.nodes[t, CENTRE]


@routine
def _hermite_moments(
    density: Density, guide: Guide, values: Floats, start: int, stop: int, follow: bool
) -> None:
    """The means over the nodes of ℓ_t times 1, ξ, ξ² - 1, ξ', ξ'² - 1 and ξ ξ'."""
    nodes, buffers, shift = guide.nodes, guide.buffers, centre_shift(density, guide)
    for node in range(len(guide.rule)):
        old, new, weight = guide.rule[node, 0], guide.rule[node, 1], guide.rule[node, 2]
        for t in range(start, stop):
            before = nodes[t, PREVIOUS_SPREAD] * old
            now = nodes[t, LEAN] * before + nodes[t, SPREAD] * new
            put(
                buffers,
                (PREVIOUS, t - start),
                _centre(guide, max(t - 1, 0), shift, follow) + before,
            )
            put(buffers, (CURRENT, t - start), _centre(guide, t, shift, follow) + now)
        previous, current = address(buffers, (PREVIOUS, 0)), address(buffers, (CURRENT, 0))
        log_likelihood(
            density, values, previous, current, address(buffers, (TERMS, 0)), start, stop
        )
        hermite = (1.0, new, new * new - 1, old, old * old - 1, new * old)
        for k in range(6 if density.paired else 3):
            for i in range(stop - start):
                so_far = get(buffers, (MOMENTS + k, i)) if node else repeat(0.0)
                put(
                    buffers,
                    (MOMENTS + k, i),
                    so_far + weight * hermite[k] * get(buffers, (TERMS, i)),
                )


@formula
def _nearest_concave(a: Lanes, a_previous: Lanes, c: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Set the negative eigenvalues of [[a, -c], [-c, a']] to zero."""
    middle, half = 0.5 * (a + a_previous), 0.5 * (a - a_previous)
    radius = like(a, at_least(sqrt(half * half + c * c), 1e-150))
    high, low = like(a, at_least(middle + radius, 0.0)), like(a, at_least(middle - radius, 0.0))
    scale = (high - low) / (2.0 * radius)
    lift = high - scale * (middle + radius)
    return scale * a + lift, scale * a_previous + lift, scale * c


@routine
def _fit_once(density: Density, guide: Guide, values: Floats, follow: bool) -> tuple[int, float]:
    nodes, buffers, sites = guide.nodes, guide.buffers, guide.sites
    flat, expected = 0, 0.0
    for start in range(0, density.length, BLOCK):
        stop = min(start + BLOCK, density.length)
        _hermite_moments(density, guide, values, start, stop, follow)
        for t in range(start, stop):
            i, now, lean = t - start, 1 / nodes[t, SPREAD], nodes[t, LEAN]
            mean = get(buffers, (MOMENTS, i))
            b = get(buffers, (MOMENTS + 1, i)) * now
            a = get(buffers, (MOMENTS + 2, i)) * (-now * now)
            if density.paired and t > 0:
                before = 1 / nodes[t, PREVIOUS_SPREAD]
                cross = get(buffers, (MOMENTS + 5, i)) * (now * before)
                a_previous = get(buffers, (MOMENTS + 4, i)) * (-before * before)
                a, a_previous, c = _nearest_concave(
                    a, a_previous + lean * (lean * a + 2.0 * cross), cross + lean * a
                )
                b_previous = get(buffers, (MOMENTS + 3, i)) * before - lean * b
                _keep(sites, t, A_PREVIOUS, if_finite(a_previous, mean))
                _keep(sites, t, B_PREVIOUS, if_finite(b_previous, mean))
                _keep(sites, t, C, if_finite(c, mean))
            _keep(sites, t, A, if_finite(at_least(a, 0.0), mean))
            _keep(sites, t, B, if_finite(b, mean))
            flat += not np.isfinite(first_lane(mean))
            expected += first_lane(if_finite(mean, mean))
    return flat, expected


@formula
def _backward_pass(
    density: Density, guide: Guide, sharpness: float, paired: bool, zero: Lanes
) -> None:
    """If `zero` is a number, and not lanes, only the first lane is worked out."""
    table, nodes, chain = density.table, guide.nodes, guide.chain
    shift, sd = like(zero, centre_shift(density, guide)), like(zero, get(table, SIGMA))
    intercept, phi = like(zero, get(table, INTERCEPT)), like(zero, get(table, PHI))
    p = 1.0 / (sd * sd)
    # What the sites from time t on say of x_t, as -curvature u²/2 + gradient u.
    curvature = gradient = a = b = a_previous = b_previous = c = zero
    for t in range(density.length - 1, -1, -1):
        if t == 0:
            intercept, sd = like(zero, get(table, FIRST_MEAN)), like(zero, get(table, FIRST_SD))
            phi, p = zero, 1.0 / (sd * sd)
        if paired:
            a, b, a_previous, b_previous, c = _paired_site(guide, t, zero)
            if sharpness < 1:
                a, a_previous, c = _blunt(a, a_previous, c, phi, sharpness)
        elif sharpness:
            own = _own_site(guide, t, sharpness)
            a, b = like(zero, own[0]), like(zero, own[1])
        if chain.shape[2] == 1:
            for column, part in enumerate((a, b, a_previous, b_previous, c)):
                if column <= B or density.paired:
                    _keep(chain, t, SITE + column, part)
        centre, before = (
            shift + entry(nodes, (t, CENTRE)),
            shift + entry(nodes, (max(t - 1, 0), CENTRE)),
        )
        variance = 1.0 / (curvature + (a + p))
        curvature, gradient = curvature + a, gradient + b
        drift = intercept + phi * before - centre
        pull, slope = gradient + p * drift, variance * (p * phi)
        gradient = slope * (gradient - curvature * drift)
        if paired:
            gradient += b_previous + variance * c * pull
            curvature = a_previous + variance * (p * phi * (phi * curvature - 2.0 * c) - c * c)
            slope += variance * c
        else:
            curvature = variance * (p * phi * phi * curvature)
        _keep(chain, t, OFFSET, centre + variance * pull - slope * before)
        _keep(chain, t, SLOPE, slope)
        _keep(chain, t, SD, sqrt(variance))


@routine
def _move_nodes(density: Density, guide: Guide) -> None:
    """Put the chain's means in its offsets, but none further than `REACH` from its centre."""
    nodes, shift, mean = guide.nodes, centre_shift(density, guide), repeat(0.0)
    for t in range(density.length):
        mean = get(guide.chain, (t, OFFSET)) + get(guide.chain, (t, SLOPE)) * mean
        centre = shift + nodes[t, CENTRE]
        reach = REACH * np.sqrt(
            nodes[t, SPREAD] ** 2 + (nodes[t, LEAN] * nodes[t, PREVIOUS_SPREAD]) ** 2
        )
        put(guide.chain, (t, OFFSET), centre + at_most(at_least(mean - centre, -reach), reach))


@routine
def _restate_sites(density: Density, guide: Guide) -> None:
    """Sites that were fitted round the chain's means become the same quadratics in u and u'."""
    sites, shift, before = guide.sites, centre_shift(density, guide), repeat(0.0)
    for t in range(density.length):
        gap = get(guide.chain, (t, OFFSET)) - (shift + guide.nodes[t, CENTRE])
        b = get(sites, (t, B)) + get(sites, (t, A)) * gap
        if density.paired and t > 0:
            c, a_previous = get(sites, (t, C)), get(sites, (t, A_PREVIOUS))
            put(sites, (t, B_PREVIOUS), get(sites, (t, B_PREVIOUS)) + a_previous * before - c * gap)
            b -= c * before
        put(sites, (t, B), b)
        before = gap


@kernel
def fit_sites(density: Density, guide: Guide, values: Floats) -> tuple[int, float]:
    """Fit every site at the θ in the table. A site is flat where ℓ_t is not finite at a node.

    Returns, for the first lane, the count of such sites and the expected likelihood of the rest.
    Each further pass is a step of Newton's method, and needs a chain and sites with every lane.
    """
    prepare(density, values)
    result = _fit_once(density, guide, values, False)
    for _ in range(guide.passes):
        _backward_pass(density, guide, 1.0, density.paired, repeat(0.0))
        _move_nodes(density, guide)
        result = _fit_once(density, guide, values, True)
        _restate_sites(density, guide)
    return result


@kernel
def build_chain(density: Density, guide: Guide, values: Floats, sharpness: float) -> None:
    """Find the chain for the θ in the table, with the sites' curvatures scaled by `sharpness`.

    Below 1 the chain has the same centre and a wider spread. At 0 there are no sites at all, and
    the chain is the prior.
    """
    if sharpness and guide.refits:
        fit_sites(density, guide, values)
    else:
        prepare(density, values)
        _evaluate_terms(density, guide)
    # Each is compiled apart: the usual case without terms for pairs, and a filter's in one lane.
    paired = sharpness != 0 and density.paired
    if guide.chain.shape[2] == 1 and paired:
        _backward_pass(density, guide, sharpness, True, 0.0)
    elif guide.chain.shape[2] == 1:
        _backward_pass(density, guide, sharpness, False, 0.0)
    elif paired:
        _backward_pass(density, guide, sharpness, True, repeat(0.0))
    else:
        _backward_pass(density, guide, sharpness, False, repeat(0.0))


@kernel
def recur(offset: Floats, slope: Floats, out: Floats) -> None:
    """out[t] = offset[t] + slope[t] out[t-1]: a chain's means, its variances, or a draw of it."""
    x = 0.0
    for t in range(len(out)):
        x = offset[t] + slope[t] * x
        out[t] = x
