import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_pgas.distributions.jumps import NormalWithJumps, jump_probability
from tests.distributions.evaluate import PYTHON, value_of

PARAMETERS = (0.1, 0.8, 0.2, -2.0, 3.0)
CALM, JUMP = stats.norm(0.1, 0.8), stats.norm(-1.9, np.hypot(0.8, 3))
VALUES = np.array([-400.0, -6.0, 0.0, 1.0, 9.0])


def cdf(values):
    return 0.8 * CALM.cdf(values) + 0.2 * JUMP.cdf(values)


def test_logp_and_the_probability_of_a_jump_hold_far_in_the_tails():
    terms = np.stack([np.log(0.8) + CALM.logpdf(VALUES), np.log(0.2) + JUMP.logpdf(VALUES)])
    logp = value_of(pm.logp(NormalWithJumps.dist(*PARAMETERS), VALUES))
    np.testing.assert_allclose(logp, special.logsumexp(terms, axis=0))
    probability = value_of(jump_probability(VALUES, *map(np.float64, PARAMETERS)))
    np.testing.assert_allclose(probability, special.softmax(terms, axis=0)[1])


def test_logcdf():
    logcdf = value_of(pm.logcdf(NormalWithJumps.dist(*PARAMETERS), VALUES[1:]))
    np.testing.assert_allclose(np.exp(logcdf), cdf(VALUES[1:]))


@pytest.mark.parametrize("mode", [PYTHON, "NUMBA"], ids=["numpy", "numba"])
def test_draws_follow_the_mixture(mode):
    draws = pm.draw(NormalWithJumps.dist(*PARAMETERS, shape=50_000), random_seed=1, mode=mode)
    assert stats.kstest(draws, cdf).pvalue > 1e-3
