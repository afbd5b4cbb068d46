"""The particle filter. Bootstrap, guided, conditional and unconditional are its settings.

Particles move by the guide's chain, and so are weighed by exp(ℓ_t - site_t). Unguided, the chain
is the prior and there are no sites: that is the bootstrap filter. In a conditional sweep the first
particle is held to the current path, and draws a new ancestor whenever the others are resampled
(CPF-AS: Lindsten, Jordan and Schön 2014). That leaves the path's posterior as it is, for any
number of particles.
"""

from typing import NamedTuple

import numpy as np

from pymc_pgas.mcmc.volatility.guide.chain import (
    A_PREVIOUS,
    B_PREVIOUS,
    CENTRE,
    CURRENT,
    OFFSET,
    PREVIOUS,
    SD,
    SITE,
    SLOPE,
    TERMS,
    A,
    B,
    C,
    Guide,
    build_chain,
    centre_shift,
)
from pymc_pgas.numerics.density import (
    BLOCK,
    FIRST_MEAN,
    FIRST_SD,
    INTERCEPT,
    PHI,
    SIGMA,
    Density,
    log_likelihood,
    set_theta,
)
from pymc_pgas.numerics.jit import (
    Floats,
    IndexMatrix,
    Matrix,
    Stack,
    Stream,
    formula,
    kernel,
    late_kernel,
    routine,
)
from pymc_pgas.numerics.lanes import (
    Lanes,
    address,
    allocate,
    at_least,
    entry,
    first_lane,
    get,
    prefetch,
    put,
    repeat,
    total,
    with_first,
)
from pymc_pgas.numerics.random import fill_normal, uniform
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.numerics.weights import accumulate, exponentiate, leave_first, search

#: The sharpness of a guide that is wide enough to bring states back from the posterior's tails.
WIDE = 0.3
#: It restores the variance that innovations lose when their sum is fixed.
_WIDENING = (WIDTH / (WIDTH - 1)) ** 0.5


class Settings(NamedTuple):
    conditional: bool
    sharpness: float  # of the guide: 1 as fitted, less for a wider one, 0 for the bootstrap filter
    stride: int  # how many times pass between looks at the weights; at most BLOCK
    threshold: float  # resample when their effective size is below this share of the particles
    antithetic: bool = False  # for a conditional sweep of one group of particles


class Particles(NamedTuple):
    """Particles come in groups of eight. Spare lanes in the last group have no weight."""

    number: int
    previous: Matrix  # (group, lane): the states from which the last stride began
    current: Matrix
    log_weights: Matrix  # their mean weight is the likelihood so far, over that of the sites
    weights: Matrix
    draws: Matrix
    history: Stack  # (time, group, lane); kept by a conditional sweep only
    ancestors: IndexMatrix  # (time, particle); a row starts with -1 if it was not resampled
    chain: Stack  # in place of the guide's: a filter has one θ, and one lane stays in the cache


def new_particles(number: int, length: int, remember: bool = True) -> Particles:
    """Storage for a filter of up to `length` times. A conditional one must `remember` them."""
    chain, length = np.zeros((length, SITE + 5, 1)), length * remember
    groups = -(-number // WIDTH)
    ancestors = np.zeros((max(length, 1), number), np.int32)
    previous, current, log_weights, weights, draws = allocate(5, groups)
    log_weights.reshape(-1)[number:] = -np.inf
    history = allocate(length, groups)
    return Particles(
        number, previous, current, log_weights, weights, draws, history, ancestors, chain
    )


@formula
def _site(density: Density, guide: Guide, shift: float, t: int, before: Lanes, x: Lanes) -> Lanes:
    chain, u = guide.chain, x - (shift + entry(guide.nodes, (t, CENTRE)))
    result = u * (entry(chain, (t, SITE + B, 0)) - 0.5 * entry(chain, (t, SITE + A, 0)) * u)
    if density.paired and t > 0:
        v = before - (shift + entry(guide.nodes, (t - 1, CENTRE)))
        a, b = entry(chain, (t, SITE + A_PREVIOUS, 0)), entry(chain, (t, SITE + B_PREVIOUS, 0))
        result += v * (b - 0.5 * a * v + entry(chain, (t, SITE + C, 0)) * u)
    return result


@formula
def _log_weight(density: Density, guide: Guide, values: Floats, start: int, stop: int) -> Lanes:
    """Σ ℓ_t - site_t along the states in the guide's buffer, whose first row is time start - 1."""
    buffers, shift = guide.buffers, first_lane(centre_shift(density, guide))
    previous, current = address(buffers, (CURRENT, 0)), address(buffers, (CURRENT, 1))
    log_likelihood(density, values, previous, current, address(buffers, (TERMS, 0)), start, stop)
    gain = repeat(0.0)
    for t in range(start, stop):
        before, x = get(buffers, (CURRENT, t - start)), get(buffers, (CURRENT, t - start + 1))
        gain += get(buffers, (TERMS, t - start))
        gain -= _site(density, guide, shift, t, before, x)
    return gain


@routine
def _oppose(
    density: Density, guide: Guide, particles: Particles, values: Floats, start: int, stop: int
) -> None:
    """Make each day's innovations sum to zero with the reference's.

    They are still standard normal and exchangeable, which is all that the sweep needs. The new path
    then leans away from the old one, by about as much as it is held by the chance of staying put.
    """
    chain, before = guide.chain, particles.previous[0, 0]
    for t in range(start, stop):
        x = entry(values, (density.path_start + t,))
        own = x - entry(chain, (t, OFFSET, 0)) - entry(chain, (t, SLOPE, 0)) * before
        noise = with_first(get(guide.buffers, (PREVIOUS, t - start)), 0.0) * _WIDENING
        excess, before = own / entry(chain, (t, SD, 0)) + total(noise), x
        put(guide.buffers, (PREVIOUS, t - start), noise - excess * (1 / (WIDTH - 1)))


@formula
def _propagate(
    density: Density,
    guide: Guide,
    particles: Particles,
    settings: Settings,
    values: Floats,
    stream: Stream,
    start: int,
    stop: int,
) -> None:
    """Move and weigh every particle, from time start to just before stop."""
    chain, buffers = guide.chain, guide.buffers
    for group in range(len(particles.current)):
        fill_normal(stream, buffers, PREVIOUS, stop - start)
        if settings.antithetic:
            _oppose(density, guide, particles, values, start, stop)
        x = get(particles.previous, group)
        put(buffers, (CURRENT, 0), x)
        for t in range(start, stop):
            noise = entry(chain, (t, SD, 0)) * get(buffers, (PREVIOUS, t - start))
            x = entry(chain, (t, OFFSET, 0)) + noise + entry(chain, (t, SLOPE, 0)) * x
            held = x
            if settings.conditional:
                if group == 0:
                    held = with_first(x, entry(values, (density.path_start + t,)))
                put(particles.history, (t, group), held)
                prefetch(particles.history, (t + 2 * BLOCK, group))
            put(buffers, (CURRENT, t - start + 1), held)
        put(particles.current, group, get(buffers, (CURRENT, stop - start)))
        gain = _log_weight(density, guide, values, start, stop)
        put(
            particles.log_weights,
            group,
            at_least(get(particles.log_weights, group) + gain, -np.inf),
        )


@routine
def _reference_ancestor(
    density: Density, guide: Guide, particles: Particles, values: Floats, chance: float, t: int
) -> int:
    """Draw the reference's ancestor, by weight × the density of going on to its state at t."""
    chain, buffers, x = guide.chain, guide.buffers, values[density.path_start + t]
    for group in range(len(particles.current)):
        before = get(particles.current, group)
        z = (x - chain[t, OFFSET, 0] - chain[t, SLOPE, 0] * before) / chain[t, SD, 0]
        log_weight = get(particles.log_weights, group) - 0.5 * z * z
        if density.paired:
            put(buffers, (CURRENT, 0), before)
            put(buffers, (CURRENT, 1), x)
            log_weight += _log_weight(density, guide, values, t, t + 1)
        put(particles.weights, group, at_least(log_weight, -np.inf))
    exponentiate(particles.weights, particles.weights)
    accumulate(particles.weights)
    return search(particles.weights, chance)


@formula
def _resample(
    density: Density,
    guide: Guide,
    particles: Particles,
    settings: Settings,
    values: Floats,
    stream: Stream,
    t: int,
) -> bool:
    """Choose the states that time t starts from, and say whether they were resampled."""
    number, row = particles.number, t if settings.conditional else 0
    top, whole, squares = exponentiate(particles.log_weights, particles.weights)
    if t == 0 or whole * whole >= settings.threshold * number * squares:
        particles.ancestors[row, 0] = -1
        for group in range(len(particles.current)):
            put(particles.previous, group, get(particles.current, group))
        return False

    accumulate(particles.weights)
    for group in range(len(particles.current)):
        put(particles.draws, group, uniform(stream))
    for i in range(number):
        chance = particles.draws[i // WIDTH, i % WIDTH]
        # Stratified draws vary less, but a conditional sweep needs independent ones.
        chance = chance if settings.conditional else (i + chance) / number
        particles.ancestors[row, i] = search(particles.weights, chance)
    if settings.conditional:
        particles.ancestors[row, 0] = _reference_ancestor(
            density, guide, particles, values, particles.draws[0, 0], t
        )
    level = 0.0 if settings.conditional else top + np.log(whole / number)
    for i in range(number):
        j = particles.ancestors[row, i]
        particles.previous[i // WIDTH, i % WIDTH] = particles.current[j // WIDTH, j % WIDTH]
        particles.log_weights[i // WIDTH, i % WIDTH] = level
    return True


@routine
def _advance(
    density: Density,
    guide: Guide,
    particles: Particles,
    settings: Settings,
    values: Floats,
    stream: Stream,
) -> int:
    """Filter through every time, and count the resamplings."""
    resamplings = 0
    for t in range(0, density.length, settings.stride):
        resamplings += _resample(density, guide, particles, settings, values, stream, t)
        end = min(t + settings.stride, density.length)
        _propagate(density, guide, particles, settings, values, stream, t, end)
    return resamplings


@formula
def _restart(density: Density, guide: Guide, particles: Particles, values: Floats) -> Guide:
    """Returns the guide with the filter's own chain, which is yet to be built."""
    set_theta(density, values)
    for i in range(particles.number):
        particles.log_weights[i // WIDTH, i % WIDTH] = 0.0
        particles.current[i // WIDTH, i % WIDTH] = 0.0
    return Guide(*guide[:-1], particles.chain)


@late_kernel
def estimate_likelihood(
    density: Density,
    guide: Guide,
    particles: Particles,
    settings: Settings,
    values: Floats,
    stream: Stream,
) -> float:
    """The log of an unbiased estimate of ∫ p(x | θ) exp(Σ ℓ_t) dx, by an unconditional filter.

    The sites' own integral is prior × sites / chain at any path, such as the chain's mean.
    """
    guide = _restart(density, guide, particles, values)
    build_chain(density, guide, values, settings.sharpness)
    _advance(density, guide, particles, settings, values, stream)
    top, whole, _ = exponentiate(particles.log_weights, particles.weights)
    result, table, chain = top + np.log(whole / particles.number), density.table, guide.chain
    mean, sd, before = table[FIRST_MEAN, 0], table[FIRST_SD, 0], 0.0
    shift, sites = first_lane(centre_shift(density, guide)), 0.0
    for t in range(density.length):
        x = chain[t, OFFSET, 0] + chain[t, SLOPE, 0] * before
        result += np.log(chain[t, SD, 0] / sd) - 0.5 * ((x - mean) / sd) ** 2
        sites += _site(density, guide, shift, t, before, x)
        mean, sd, before = table[INTERCEPT, 0] + table[PHI, 0] * x, table[SIGMA, 0], x
    return result + sites


@kernel
def sweep(
    density: Density,
    guide: Guide,
    particles: Particles,
    settings: Settings,
    values: Floats,
    stream: Stream,
    updates: Floats,
) -> tuple[int, int]:
    """Draw a new path into `values` by CPF-AS, and add one to `updates` at each state that moved.

    Returns the count of those states, and of the resamplings.
    """
    guide = _restart(density, guide, particles, values)
    build_chain(density, guide, values, settings.sharpness)
    resamplings = _advance(density, guide, particles, settings, values, stream)

    i = leave_first(particles.log_weights, particles.weights, stream)
    moved = 0
    for start in range(
        (density.length - 1) // settings.stride * settings.stride, -1, -settings.stride
    ):
        if i != 0:
            for t in range(start, min(start + settings.stride, density.length)):
                values[density.path_start + t] = particles.history[t, i // WIDTH, i % WIDTH]
                updates[t] += 1
                moved += 1
        if particles.ancestors[start, 0] >= 0:
            i = particles.ancestors[start, i]
    return moved, resamplings
