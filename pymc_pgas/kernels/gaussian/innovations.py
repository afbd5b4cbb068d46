"""A path as a function of standard normals z, under its prior and a Gaussian site at each time.

The sites exp(B x - ½ A x²) stand in for the likelihood. If they were exact, z would be standard
normal in the posterior, whatever the path's parameters. Lane 0 holds the path itself, and each of
the next five has one parameter nudged, which gives the slope in that parameter.
"""

import math
from typing import NamedTuple

from pymc_pgas.kernels.gaussian.envelope import at
from pymc_pgas.kernels.jit import Floats, Indices, Matrix, Stack, routine
from pymc_pgas.kernels.simd.lanes import first_lane, get, log, put, repeat, sqrt, store
from pymc_pgas.kernels.simd.vector import WIDTH

#: A transition's parameters, as in `structure.paths`; then the lanes' log densities.
INTERCEPT, PHI, SIGMA, FIRST_MEAN, FIRST_SD, LOG_DENSITY = range(6)
CURVATURE, SLOPE = range(2)
_SHRINK, _PULL, _STATE = range(3)
_NUDGE = 1e-7


class Paths(NamedTuple):
    """The states of all the paths are numbered in one run, from `bounds[p]` for path p."""

    starts: Indices  # in the flat point
    bounds: Indices
    transitions: int  # the place of the first parameter. Each has a column to itself.
    sites: Matrix  # A and B
    parameters: Stack  # (path, 6, lanes)
    states: Stack  # (state, 3, lanes)


@routine
def weigh(paths: Paths, p: int, work: Floats) -> None:
    """The backward pass: x[t] = shrink × its prior mean + σ² × pull + σ √shrink × z[t]."""
    parameters, states = paths.parameters[p], paths.states
    for k in range(LOG_DENSITY):
        put(parameters, k, work[paths.transitions + (LOG_DENSITY * p + k) * WIDTH])
    for k in range(LOG_DENSITY):
        unit = 1.0 if k == PHI else parameters[SIGMA if k <= SIGMA else FIRST_SD, 0]
        parameters[k, k + 1] += _NUDGE * unit
    intercept, phi, sigma = get(parameters, INTERCEPT), get(parameters, PHI), get(parameters, SIGMA)
    curvature = slope = repeat(0.0)
    for t in range(paths.bounds[p + 1] - 1, paths.bounds[p] - 1, -1):
        scale = sigma if t > paths.bounds[p] else get(parameters, FIRST_SD)
        curvature, slope = (
            curvature + paths.sites[CURVATURE, at(t)],
            slope + paths.sites[SLOPE, at(t)],
        )
        shrink = 1 / (1 + scale * scale * curvature)
        put(states, (t, _SHRINK), shrink)
        put(states, (t, _PULL), shrink * slope)
        slope = phi * shrink * (slope - curvature * intercept)
        curvature = phi * phi * curvature * shrink


@routine
def unwind(paths: Paths, p: int, work: Floats, z: Floats) -> None:
    """Find the z of the path in `work`."""
    parameters, begin = paths.parameters[p], paths.bounds[p]
    mean, scale = parameters[FIRST_MEAN, 0], parameters[FIRST_SD, 0]
    for t in range(begin, paths.bounds[p + 1]):
        x, shrink = work[paths.starts[p] + t - begin], paths.states[t, _SHRINK, 0]
        z[t] = ((x - shrink * mean) / scale - scale * paths.states[t, _PULL, 0]) / shrink**0.5
        mean, scale = parameters[INTERCEPT, 0] + parameters[PHI, 0] * x, parameters[SIGMA, 0]


@routine
def wind(paths: Paths, p: int, work: Floats, z: Floats) -> float:
    """Put the path of z in `work`. Returns the log density of z under the path's prior."""
    parameters, states, begin = paths.parameters[p], paths.states, paths.bounds[p]
    intercept, phi, sigma = get(parameters, INTERCEPT), get(parameters, PHI), get(parameters, SIGMA)
    mean, scale = get(parameters, FIRST_MEAN), get(parameters, FIRST_SD)
    if not (parameters[SIGMA, 0] > 0 and parameters[FIRST_SD, 0] > 0):
        return -math.inf
    result, jacobian, inverse = repeat(0.0), repeat(1.0), 1 / scale
    later, place = 1 / sigma, paths.starts[p] - begin
    for t in range(begin, paths.bounds[p + 1]):
        shrink = get(states, (t, _SHRINK))
        root = sqrt(shrink)
        x = shrink * mean + scale * (scale * get(states, (t, _PULL)) + root * z[at(t)])
        innovation = (x - mean) * inverse
        result, jacobian = result - 0.5 * innovation * innovation, jacobian * root
        if t % 16 == 0:
            result, jacobian = result + log(jacobian), repeat(1.0)
        put(states, (t, _STATE), x)
        work[at(place + t)] = first_lane(x)
        mean, scale, inverse = intercept + phi * x, sigma, later
    put(parameters, LOG_DENSITY, result + log(jacobian))
    return parameters[LOG_DENSITY, 0]


@routine
def pull_back(paths: Paths, p: int, slopes: Floats, force: Floats) -> None:
    """From the likelihood's slopes in the states, the whole density's in the parameters and in z.

    That of z leaves out the standard normal's own, which is -z.
    """
    parameters, states, begin = paths.parameters[p], paths.states, paths.bounds[p]
    change, carried = get(parameters, LOG_DENSITY) - parameters[LOG_DENSITY, 0], 0.0
    for t in range(paths.bounds[p + 1] - 1, begin - 1, -1):
        slope, x = slopes[at(paths.starts[p] + t - begin)], states[at(t), _STATE, 0]
        change += slope * (get(states, (t, _STATE)) - x)
        carried += slope + paths.sites[CURVATURE, at(t)] * x - paths.sites[SLOPE, at(t)]
        shrink = states[at(t), _SHRINK, 0]
        force[at(t)] = parameters[SIGMA if t > begin else FIRST_SD, 0] * shrink**0.5 * carried
        carried *= parameters[PHI, 0] * shrink
    put(parameters, LOG_DENSITY, change)
    for k in range(LOG_DENSITY):
        step = parameters[k, k + 1] - parameters[k, 0]
        slope = parameters[LOG_DENSITY, k + 1] / step if step else 0.0
        store(slopes, paths.transitions + (LOG_DENSITY * p + k) * WIDTH, slope)
