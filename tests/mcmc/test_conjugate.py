import numpy as np
import pytest
from scipy import stats

from pymc_pgas.mcmc.metropolis.conjugate import Family

CONJUGATE = {
    0: (lambda u: stats.norm.logpdf(u, 3, 0.2), stats.norm(3, 0.2).cdf),
    -1: (
        lambda u: stats.invgamma.logpdf(np.exp(u), 4, scale=2) + u,
        lambda u: stats.invgamma.cdf(np.exp(u), 4, scale=2),
    ),
    2: (
        lambda u: stats.gamma.logpdf(np.exp(2 * u), 0.7) + 2 * u,
        lambda u: stats.gamma.cdf(np.exp(2 * u), 0.7),
    ),
}


@pytest.mark.parametrize("power", CONJUGATE)
def test_conjugate_draws_are_exact_and_always_accepted(power):
    log_density, cdf = CONJUGATE[power]
    family, rng = Family.recognise(log_density, 0.3), np.random.default_rng(0)
    assert family.power == power
    draws, acceptances = np.array([family.draw(log_density, 1.0, rng) for _ in range(1000)]).T
    np.testing.assert_allclose(acceptances, 1, atol=1e-9)
    assert stats.kstest(draws, cdf).pvalue > 1e-4


def test_other_densities_are_not_recognised():
    assert Family.recognise(stats.t(30).logpdf, 0.0) is None
