from itertools import pairwise

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

from pymc_pgas.distributions.rounding import RoundedSkewT, RoundedSkewTWithJumps
from pymc_pgas.distributions.skew_t import SkewT, SkewTWithJumps, jump_probability, log_density
from pymc_pgas.statespace.moments import moments
from tests.distributions.evaluate import PYTHON, value_of
from tests.generated.interpreters import TwoPiece

SHAPE, JUMP, TICK = (0.1, 0.8, 5.0, -0.4), (0.2, -2.0, 3.0), 1.5
CALM, LEAP = TwoPiece(5.0, -0.4, 0.1, 0.8), TwoPiece(5.0, -0.4, -1.9, np.hypot(0.8, 3))
VALUES = np.array([-400.0, -6.0, 0.0, 0.5, 1.0, 9.0])
CASES = {
    "alone": (SkewT, RoundedSkewT, SHAPE, 0),
    "with jumps": (SkewTWithJumps, RoundedSkewTWithJumps, SHAPE + JUMP, 0.2),
}


def density(y, rate):
    return (1 - rate) * np.exp(CALM.logpdf(y)) + rate * np.exp(LEAP.logpdf(y))


def mass(low, high, rate, power=0):
    edges = np.unique(np.clip([low, CALM.mode, LEAP.mode, high], low, high))
    parts = pairwise(edges)
    return sum(
        integrate.quad(lambda y: y**power * density(y, rate), *p, epsabs=0)[0] for p in parts
    )


def test_it_is_hansens_once_standardised():
    """His formula (1994, equations 10 to 13), with eta = 5 and lambda = -0.4."""
    c = 8 / (3 * np.pi * np.sqrt(3))
    a = 4 * -0.4 * c * 3 / 4
    b = np.sqrt(1 + 3 * 0.16 - a**2)
    z = (b * VALUES + a) / np.where(-a / b > VALUES, 1.4, 0.6)
    found = pm.logp(SkewT.dist(0, np.sqrt(3 / 5) / b, 5, -0.4), VALUES)
    np.testing.assert_allclose(value_of(found), np.log(b * c) - 3 * np.log1p(z**2 / 3), 1e-6)


@pytest.mark.parametrize("case", CASES)
def test_densities_tails_and_moments_match_quadrature(case):
    exact, rounded, parameters, rate = CASES[case]
    rv = exact.dist(*parameters)
    np.testing.assert_allclose(np.exp(value_of(pm.logp(rv, VALUES))), density(VALUES, rate), 1e-5)
    below = [mass(-np.inf, y, rate) for y in VALUES]
    np.testing.assert_allclose(np.exp(value_of(pm.logcdf(rv, VALUES))), below, 1e-5)
    within = [mass(y - TICK / 2, y + TICK / 2, rate) / TICK for y in VALUES]
    found = value_of(pm.logp(rounded.dist(*parameters, TICK), VALUES))
    np.testing.assert_allclose(np.exp(found), within, 1e-5)
    mean, square = (mass(-np.inf, np.inf, rate, power) for power in (1, 2))
    np.testing.assert_allclose(list(map(value_of, moments(rv))), [mean, square - mean**2], 1e-5)


def test_the_probability_of_a_jump():
    found = value_of(jump_probability(log_density, VALUES, *map(np.float64, SHAPE + JUMP)))
    np.testing.assert_allclose(found, 0.2 * np.exp(LEAP.logpdf(VALUES)) / density(VALUES, 0.2))


@pytest.mark.parametrize(
    "mode", [PYTHON, pytest.param("NUMBA", marks=pytest.mark.long)], ids=["numpy", "numba"]
)
def test_draws_follow_the_density(mode):
    rng, count, rvs, others = np.random.default_rng(0), 50_000, [], []
    for exact, rounded, parameters, rate in CASES.values():
        rvs += [exact.dist(*parameters, shape=count), rounded.dist(*parameters, TICK, shape=count)]
        other = np.where(rng.random(count) < rate, LEAP.rvs(count, rng), CALM.rvs(count, rng))
        others += [other, other + TICK * rng.uniform(-0.5, 0.5, count)]
    for draws, other in zip(pm.draw(rvs, random_seed=1, mode=mode), others, strict=True):
        assert stats.ks_2samp(draws, other).pvalue > 1e-3
