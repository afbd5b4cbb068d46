"""Paths as functions of standard normals z, under their priors and a Gaussian site at each time.

The sites exp(B x - ½ A x²) stand in for the likelihood. If they were exact, z would be standard
normal in the posterior, whatever the path's parameters. With A and B summed over all later times,

    x = k m + s² k B + s √k z,    k = 1 / (1 + s² A),

where m and s are the prior's mean and deviation given the state before. Paths of one length form
*groups*, in which each takes a lane. A spare lane has no sites, and so feels no force.
"""

import math
from typing import NamedTuple

from pymc_pgas.numerics.envelope import at
from pymc_pgas.numerics.jit import Floats, IndexMatrix, Indices, Matrix, Stack, formula, routine
from pymc_pgas.numerics.lanes import Lanes, get, load, log, put, repeat, sqrt, store, total
from pymc_pgas.numerics.vector import WIDTH

#: A transition's parameters, as in `structure.paths`.
INTERCEPT, PHI, SIGMA, FIRST_MEAN, FIRST_SD = range(PARAMETERS := 5)
CURVATURE, SLOPE, _ROOT, _STATE, _PULL = range(COLUMNS := 5)


class Paths(NamedTuple):
    """The times of all the groups are numbered in one run, from `bounds[g]` for group g."""

    starts: IndexMatrix  # (group, lane): in the flat point, or -1 for a spare lane
    bounds: Indices
    transitions: IndexMatrix  # (group × lane, parameter): places in `work`
    sites: Stack  # (time, 2, lane): A and B, for the distance of a state from its path's level
    levels: Matrix  # (group, lane)
    parameters: Stack  # (group, parameter, lane)
    states: Stack  # (time, column, lane)


@formula
def _transition(paths: Paths, g: int, t: int) -> tuple[Lanes, Lanes, Lanes]:
    first, given = t == paths.bounds[g], paths.parameters
    return (
        get(given, (g, FIRST_MEAN if first else INTERCEPT)),
        repeat(0.0) if first else get(given, (g, PHI)),
        get(given, (g, FIRST_SD if first else SIGMA)),
    )


@formula
def _site(paths: Paths, g: int, t: int) -> tuple[Lanes, Lanes]:
    curvature = get(paths.sites, (t, CURVATURE))
    return curvature, get(paths.sites, (t, SLOPE)) + curvature * get(paths.levels, g)


@routine
def _gather(paths: Paths, g: int, flat: Floats, column: int) -> None:
    begin, end = paths.bounds[g], paths.bounds[g + 1]
    for t in range(begin, end):
        put(paths.states, (t, column), 0.0)
    for lane in range(WIDTH):
        start = paths.starts[g, lane]
        for t in range(begin, end if start >= 0 else begin):
            paths.states[at(t), at(column), lane] = flat[at(start + t - begin)]


@routine
def weigh(paths: Paths, g: int, work: Floats) -> None:
    """The backward pass, which finds A, B and √k."""
    for lane in range(WIDTH):
        for k in range(PARAMETERS):
            paths.parameters[g, k, lane] = work[paths.transitions[g * WIDTH + lane, k]]
    curvature = slope = repeat(0.0)
    for t in range(paths.bounds[g + 1] - 1, paths.bounds[g] - 1, -1):
        (intercept, phi, sd), (a, b) = _transition(paths, g, t), _site(paths, g, t)
        curvature, slope = curvature + a, slope + b
        shrink = 1 / (1 + sd * sd * curvature)
        put(paths.states, (t, CURVATURE), curvature)
        put(paths.states, (t, SLOPE), slope)
        put(paths.states, (t, _ROOT), sqrt(shrink))
        slope = phi * (slope - curvature * intercept) * shrink
        curvature = phi * phi * curvature * shrink


@routine
def unwind(paths: Paths, g: int, work: Floats, z: Floats) -> None:
    """Find the z of the paths in `work`."""
    states, before = paths.states, repeat(0.0)
    _gather(paths, g, work, _STATE)
    for t in range(paths.bounds[g], paths.bounds[g + 1]):
        intercept, phi, sd = _transition(paths, g, t)
        x, root = get(states, (t, _STATE)), get(states, (t, _ROOT))
        mean = root * root * (intercept + phi * before + sd * sd * get(states, (t, SLOPE)))
        store(z, t * WIDTH, (x - mean) / (sd * root))
        before = x
    for lane in range(WIDTH):
        if paths.starts[g, lane] < 0:
            z[paths.bounds[g] * WIDTH + lane : paths.bounds[g + 1] * WIDTH : WIDTH] = 0.0


@routine
def wind(paths: Paths, g: int, work: Floats, z: Floats) -> float:
    """Put the paths of z in `work`. Returns the log density of z under the paths' priors."""
    states, begin = paths.states, paths.bounds[g]
    for lane in range(WIDTH):
        if not (paths.parameters[g, SIGMA, lane] > 0 and paths.parameters[g, FIRST_SD, lane] > 0):
            return -math.inf
    x, result, jacobian = repeat(0.0), repeat(0.0), repeat(1.0)
    for t in range(begin, paths.bounds[g + 1]):
        intercept, phi, sd = _transition(paths, g, t)
        mean, root = intercept + phi * x, get(states, (t, _ROOT))
        noise, slope, shrink = root * load(z, t * WIDTH), get(states, (t, SLOPE)), root * root
        x = shrink * mean + sd * (sd * shrink * slope + noise)
        innovation = noise + sd * shrink * (slope - get(states, (t, CURVATURE)) * mean)
        result, jacobian = result - 0.5 * innovation * innovation, jacobian * root
        if t % 16 == 0:
            result, jacobian = result + log(jacobian), repeat(1.0)
        put(states, (t, _STATE), x)
    for lane in range(WIDTH):
        start = paths.starts[g, lane]
        for t in range(begin, paths.bounds[g + 1] if start >= 0 else begin):
            work[at(start + t - begin)] = states[at(t), _STATE, lane]
    return total(result + log(jacobian))


@routine
def pull_back(paths: Paths, g: int, slopes: Floats, z: Floats, force: Floats) -> None:
    """From the likelihood's slopes in the states, the whole density's in z and in the parameters.

    That of z leaves out the standard normal's own, which is -z.
    """
    states, pull = paths.states, repeat(0.0)
    _gather(paths, g, slopes, _PULL)
    for t in range(paths.bounds[g + 1] - 1, paths.bounds[g] - 1, -1):
        (_, phi, sd), (a, b) = _transition(paths, g, t), _site(paths, g, t)
        pull += get(states, (t, _PULL)) + a * get(states, (t, _STATE)) - b
        put(states, (t, _PULL), pull)
        root = get(states, (t, _ROOT))
        store(force, t * WIDTH, sd * root * pull)
        pull *= phi * root * root
    _differentiate(paths, g, z)
    for lane in range(WIDTH):
        for k in range(PARAMETERS):
            slopes[paths.transitions[g * WIDTH + lane, k]] += paths.parameters[g, k, lane]


@routine
def _differentiate(paths: Paths, g: int, z: Floats) -> None:
    """Put in each parameter's place the slope in it, by the chain rule back through `weigh`.

    The density is that of a standard normal z, times the likelihood over the sites, whose slope in
    each state is its `pull`, times the sites' integral, Π √k exp(k (B d - ½ A d² + ½ s² B²)) for
    the intercept d.
    """
    states, zero = paths.states, repeat(0.0)
    before = by_a = by_b = by_intercept = by_phi = by_sd = by_first_mean = by_first_sd = zero
    for t in range(paths.bounds[g], paths.bounds[g + 1]):
        (d, phi, s), pull = _transition(paths, g, t), get(states, (t, _PULL))
        a, b, root = get(states, (t, CURVATURE)), get(states, (t, SLOPE)), get(states, (t, _ROOT))
        k, gap, noise = root * root, b - a * d, pull * root * load(z, t * WIDTH)
        passed = by_b * gap + by_a * phi * a
        by_k = d * (b - 0.5 * a * d) + s * s * b * (0.5 * b + pull) + pull * (d + phi * before)
        by_inverse = k * (0.5 + 0.5 * s * noise + k * (by_k + phi * passed))  # of -1 / k
        by_intercept += k * (gap + pull - by_b * phi * a)
        by_phi += k * (pull * before + passed + by_a * phi * a)
        by_sd += k * s * b * (b + 2.0 * pull) + noise - 2.0 * s * a * by_inverse
        by_a = k * (phi * (by_a * phi - by_b * d) - 0.5 * d * d) - s * s * by_inverse
        by_b, before = k * (d + s * s * (b + pull) + by_b * phi), get(states, (t, _STATE))
        if t == paths.bounds[g]:
            by_first_mean, by_first_sd, by_intercept, by_sd = by_intercept, by_sd, zero, zero
    for row, slope in enumerate((by_intercept, by_phi, by_sd, by_first_mean, by_first_sd)):
        put(paths.parameters, (g, row), slope)
