"""Paths as functions of standard normals z, under their priors and a Gaussian site at each time.

The sites exp(B x - ½ A x²) stand in for the likelihood. If they were exact, z would be standard
normal in the posterior, whatever the path's parameters. With A and B summed over all later times,

    x = k m + s² k B + s √k z,    k = 1 / (1 + s² A),

where m and s are the prior's mean and deviation given the state before. Eight days at a time form
a *row*, and take a lane each. The lanes past a path's last day have no sites, and feel no force.
"""

import math
from typing import NamedTuple

from pymc_pgas.numerics.jit import Floats, IndexMatrix, Indices, Stack, formula, routine
from pymc_pgas.numerics.lanes import (
    Lanes,
    first_lane,
    get,
    leading,
    load,
    log,
    put,
    repeat,
    sqrt,
    store,
    total,
    with_first,
)
from pymc_pgas.numerics.scans import backward, following, forward, previous, riccati
from pymc_pgas.numerics.vector import WIDTH

#: A transition's parameters, as in `structure.paths`.
INTERCEPT, PHI, SIGMA, FIRST_MEAN, FIRST_SD = range(PARAMETERS := 5)
#: Each path has its own rows of the first three. All take turns with the first rows of the others.
CURVATURE, SLOPE, _ROOT, _PULL, _PASSED = range(COLUMNS := 5)


class Paths(NamedTuple):
    """The rows of all the paths are numbered in one run, from `bounds[p]` for path p."""

    starts: Indices  # in the flat point
    lengths: Indices
    bounds: Indices
    transitions: IndexMatrix  # (path, parameter): places in `work`
    sites: Stack  # (2, row, lane): A and B, for the distance of a state from its path's level
    levels: Floats
    columns: Stack  # (column, row, lane)


class _Path(NamedTuple):
    """What the passes need of one path, read once. Its day of `row` lies at start + 8 × row."""

    begin: int
    end: int
    start: int
    stop: int
    level: float
    intercept: float
    phi: float
    sigma: float
    first_mean: float
    first_sd: float


@formula
def _path(paths: Paths, p: int, work: Floats) -> _Path:
    begin, start, places = paths.bounds[p], paths.starts[p], paths.transitions
    return _Path(
        begin,
        paths.bounds[p + 1],
        start - begin * WIDTH,
        start + paths.lengths[p],
        paths.levels[p],
        work[places[p, INTERCEPT]],
        work[places[p, PHI]],
        work[places[p, SIGMA]],
        work[places[p, FIRST_MEAN]],
        work[places[p, FIRST_SD]],
    )


@formula
def _transition(path: _Path, row: int) -> tuple[Lanes, Lanes, Lanes]:
    first = row == path.begin
    return (
        with_first(path.intercept, path.first_mean if first else path.intercept),
        with_first(path.phi, 0.0 if first else path.phi),
        with_first(path.sigma, path.first_sd if first else path.sigma),
    )


@formula
def _site(paths: Paths, path: _Path, row: int) -> tuple[Lanes, Lanes]:
    curvature = get(paths.sites, (CURVATURE, row))
    return curvature, get(paths.sites, (SLOPE, row)) + curvature * path.level


@formula
def _days(path: _Path, row: int, flat: Floats) -> Lanes:
    place = path.start + row * WIDTH
    return leading(load(flat, place), 0.0, path.stop - place)


@routine
def weigh(paths: Paths, p: int, work: Floats) -> None:
    """The backward pass, which finds A, B and √k."""
    path, columns = _path(paths, p, work), paths.columns
    curvature = passed = repeat(0.0)
    for row in range(path.end - 1, path.begin - 1, -1):
        a, variance = get(paths.sites, (CURVATURE, row)), path.sigma * path.sigma
        curvature = riccati(a * variance + path.phi * path.phi, a, variance, curvature)
        put(columns, (CURVATURE, row), curvature)
    for row in range(path.end - 1, path.begin - 1, -1):
        curvature, sd = get(columns, (CURVATURE, row)), _transition(path, row)[2]
        put(columns, (_ROOT, row), sqrt(1 / (1 + sd * sd * curvature)))
    for row in range(path.end - 1, path.begin - 1, -1):
        root, b, after = get(columns, (_ROOT, row)), _site(paths, path, row)[1], passed
        gain, curvature = path.phi * root * root, get(columns, (CURVATURE, row))
        passed = backward(gain, gain * (b - curvature * path.intercept), after)
        put(columns, (SLOPE, row), b + following(passed, after))


@routine
def unwind(paths: Paths, p: int, work: Floats, z: Floats) -> None:
    """Find the z of the path in `work`."""
    path, columns, x = _path(paths, p, work), paths.columns, repeat(0.0)
    for row in range(path.begin, path.end):
        intercept, phi, sd = _transition(path, row)
        before, x, root = x, _days(path, row, work), get(columns, (_ROOT, row))
        mean = intercept + phi * previous(x, before) + sd * sd * get(columns, (SLOPE, row))
        noise = (x - root * root * mean) / (sd * root)
        store(z, row * WIDTH, leading(noise, 0.0, path.stop - path.start - row * WIDTH))


@routine
def wind(paths: Paths, p: int, work: Floats, z: Floats) -> float:
    """Put the path of z in `work`. Returns the log density of z under the path's prior."""
    path, columns = _path(paths, p, work), paths.columns
    if not (path.sigma > 0 and path.first_sd > 0):
        return -math.inf
    x, result, jacobian = repeat(0.0), repeat(0.0), repeat(1.0)
    for row in range(path.begin, path.end):
        (intercept, phi, sd), root = _transition(path, row), get(columns, (_ROOT, row))
        noise, slope, shrink = root * load(z, row * WIDTH), get(columns, (SLOPE, row)), root * root
        before, place = x, path.start + row * WIDTH
        x = forward(shrink * phi, shrink * intercept + sd * (sd * shrink * slope + noise), before)
        store(work, place, leading(x, load(work, place), path.stop - place))
        mean = intercept + phi * previous(x, before)
        innovation = noise + sd * shrink * (slope - get(columns, (CURVATURE, row)) * mean)
        result, jacobian = result - 0.5 * innovation * innovation, jacobian * root
        if row % 16 == 0:
            result, jacobian = result + log(jacobian), repeat(1.0)
    return total(result + log(jacobian))


@routine
def pull_back(paths: Paths, p: int, work: Floats, slopes: Floats, z: Floats, force: Floats) -> None:
    """From the likelihood's slopes in the states, the whole density's in z and in the parameters.

    The density is that of a standard normal z, times the likelihood over the sites, times the
    sites' integral, Π √k exp(k (B d - ½ A d² + ½ s² B²)) for the intercept d. The force on z leaves
    out the standard normal's own. The rest is the chain rule, back through `wind` and `weigh`.
    """
    path, columns, passed = _path(paths, p, work), paths.columns, repeat(0.0)
    for row in range(path.end - 1, path.begin - 1, -1):
        (a, b), root, after = _site(paths, path, row), get(columns, (_ROOT, row)), passed
        own = _days(path, row, slopes) + a * _days(path, row, work) - b
        gain = path.phi * root * root
        passed = backward(gain, gain * own, after)
        pull = own + following(passed, after)
        put(columns, (_PULL, row - path.begin), pull)
        store(force, row * WIDTH, _transition(path, row)[2] * root * pull)
    by_intercept, by_first_mean = _through_slopes(paths, path)
    by_phi, by_sd, by_first_sd = _through_shrinkage(paths, path, work, z)
    more_phi, more_sd = _through_curvatures(paths, path)
    found = by_intercept, by_phi + more_phi, by_sd + more_sd, by_first_mean, by_first_sd
    for k in range(PARAMETERS):
        slopes[paths.transitions[p, k]] += found[k]


@formula
def _row(paths: Paths, path: _Path, row: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """A, B, √k, and the pull on the state."""
    columns = paths.columns
    a, b = get(columns, (CURVATURE, row)), get(columns, (SLOPE, row))
    return a, b, get(columns, (_ROOT, row)), get(columns, (_PULL, row - path.begin))


@routine
def _through_slopes(paths: Paths, path: _Path) -> tuple[float, float]:
    """Leaves the slope in the B that each day passes back. Returns those in d, and in the first."""
    passed, by_intercept, by_first_mean = repeat(0.0), repeat(0.0), 0.0
    for row in range(path.begin, path.end):
        (d, phi, s), (a, b, root, pull) = _transition(path, row), _row(paths, path, row)
        k, before = root * root, passed
        passed = forward(k * phi, k * (d + s * s * (b + pull)), before)
        by_b = previous(passed, before)
        put(paths.columns, (_PASSED, row - path.begin), by_b)
        by_intercept += k * (b + pull - a * (d + phi * by_b))
        if row == path.begin:
            by_first_mean, by_intercept = first_lane(by_intercept), with_first(by_intercept, 0.0)
    return total(by_intercept), by_first_mean


@routine
def _through_shrinkage(paths: Paths, path: _Path, work: Floats, z: Floats) -> tuple[float, ...]:
    """Leaves each day's own slope in its A. Returns those in φ, in s, and in the first s."""
    x, by_phi, by_sd, by_first_sd = repeat(0.0), repeat(0.0), repeat(0.0), 0.0
    for row in range(path.begin, path.end):
        (d, phi, s), (a, b, root, pull) = _transition(path, row), _row(paths, path, row)
        before, x, k = x, _days(path, row, work), root * root
        by_b, noise = get(paths.columns, (_PASSED, row - path.begin)), load(z, row * WIDTH) * root
        lagged, squared = pull * previous(x, before) + by_b * (b - a * d), b * (0.5 * b + pull)
        by_k = d * (b - 0.5 * a * d + pull) + s * s * squared + phi * lagged
        by_inverse = k * (0.5 + 0.5 * s * pull * noise + k * by_k)  # the slope in -1 / k
        own = -d * k * (phi * by_b + 0.5 * d) - s * s * by_inverse
        put(paths.columns, (_PASSED, row - path.begin), own)
        by_phi += k * lagged
        by_sd += pull * noise + 2.0 * s * (k * squared - a * by_inverse)
        if row == path.begin:
            by_first_sd, by_sd = first_lane(by_sd), with_first(by_sd, 0.0)
    return total(by_phi), total(by_sd), by_first_sd


@routine
def _through_curvatures(paths: Paths, path: _Path) -> tuple[float, float]:
    """The slopes in φ and in s, by way of the A that each day passes back."""
    passed, by_phi, by_sd = repeat(0.0), repeat(0.0), repeat(0.0)
    for row in range(path.begin, path.end):
        (a, _, root, _), before = _row(paths, path, row), passed
        gain = path.phi * root * root
        passed = forward(gain * gain, get(paths.columns, (_PASSED, row - path.begin)), before)
        by_a = previous(passed, before) * gain * a
        by_phi, by_sd = by_phi + by_a, by_sd + by_a * gain * a
    return 2 * total(by_phi), -2 * path.sigma * total(by_sd)
