"""Real returns: the exact posteriors, and how many draws one independent draw costs."""

import numpy as np
import pytest
from scipy import stats

import pymc_pgas as pgas
from tests.exact import grid, reference
from tests.exact.monte_carlo import inefficiency
from tests.exact.posterior import exact_posterior, independent, path_moments, phi_sigma
from tests.posteriors.fitting import assert_marginals, assert_posterior, fit, select

# The greatest inefficiency factor allowed to each case's parameters.
LIMITS = {
    "sp500_two_parameter": 3,
    "sp500_three_parameter": 3,
    "sp500_student_t": 10,
    "sp500_leverage": 10,
    "sp500_random_walk": 5,
    "banks": 5,
}


@pytest.fixture(scope="module", params=reference.EXACT)
def fitted(request):
    case = request.param
    # A model written with PyMC's own random walk has to ask for the steps.
    options = {"method": "guided"} if case == "sp500_random_walk" else {}
    return case, fit(reference.declare(case), 3_000, **options)


def test_the_posterior_is_exact(fitted):
    case, draws = fitted
    assert_marginals(draws, reference.EXACT[case])


def test_parameters_and_states_mix(fitted):
    case, draws = fitted
    factors = {name: float(inefficiency(select(draws, name))) for name in reference.EXACT[case]}
    worst_state = inefficiency(draws["x"]).max()
    print(f"inefficiency in {case}: {factors}, worst state {worst_state:.1f}")
    assert max(factors.values()) <= LIMITS[case], factors
    if case in ("sp500_two_parameter", "sp500_three_parameter"):
        assert worst_state < 10


def test_the_ready_univariate_model_and_its_path():
    returns = reference.returns_of("sp500")
    level = stats.norm(np.log(np.mean(returns**2)), 100)
    exact = exact_posterior(
        lambda mu, phi, sigma: grid.volatility(returns, mu, phi, sigma, bounds=(-4.5, 6)),
        phi_sigma(mean=(0.9, 0.3), sd=(0.1, 0.25), corr=-0.6) + independent(mu=level),
        start={"mu": 0, "phi": 0.98, "sigma": 0.2},
        summarise=path_moments,
        points=512,
    )
    draws = fit(pgas.sv_model(returns))
    assert_posterior(draws, exact)
    factors = {name: float(inefficiency(draws[name])) for name in exact.marginals}
    worst_state = inefficiency(draws["x"]).max()
    print(f"inefficiency in sv_model: {factors}, worst state {worst_state:.1f}")
    assert max(factors.values()) <= 3, factors
    assert worst_state < 10


def test_the_ready_multivariate_model():
    draws = fit(pgas.msv_model(reference.returns_of("banks")), 1_000, tune=300)
    assert_marginals(draws, reference.EXACT["banks"])
