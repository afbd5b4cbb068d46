"""The oracles agree with each other and with closed forms, and the assertions can fail."""

import numpy as np
import pytest
from scipy import signal, stats

from tests.exact import grid, monte_carlo
from tests.exact.kalman import kalman_smoother
from tests.exact.posterior import exact_posterior, independent, path_moments, phi_sigma
from tests.exact.reference import EXACT, returns_of

Y = np.array([0.3, np.nan, -1.2, 2.0, 0.4, np.nan, 0.9])


def noisy(chain, noise=0.7):
    pointwise = grid.skip_missing(Y, lambda y, x: grid.log_normal(y, x, noise))
    return grid.StateSpace(chain, pointwise, bounds=(-12, 12))


def dense_covariance(phi, sigma):
    times = np.arange(len(Y))
    return sigma**2 / (1 - phi**2) * phi ** np.abs(times - times[:, None])


def test_kalman_matches_dense_conditioning():
    seen = ~np.isnan(Y)
    prior = dense_covariance(0.8, 0.5)
    marginal = prior[seen][:, seen] + 0.7**2 * np.eye(seen.sum())
    gain = prior[:, seen] @ np.linalg.inv(marginal)
    covariance = prior - gain @ prior[seen]
    result = kalman_smoother(grid.stationary(0.2, 0.8, 0.5), Y, 0.7)
    np.testing.assert_allclose(result.mean, 0.2 + gain @ (Y[seen] - 0.2))
    np.testing.assert_allclose(result.variance, np.diag(covariance))
    np.testing.assert_allclose(result.lag_one_covariance, np.diag(covariance, 1))
    density = stats.multivariate_normal(cov=marginal).logpdf(Y[seen] - 0.2)
    np.testing.assert_allclose(result.log_predictive.sum(), density)


@pytest.mark.parametrize(
    "chain",
    [grid.stationary(0.2, 0.8, 0.5), grid.stationary(0, -0.6, 1), grid.random_walk(0.3, 1, 2, 0.1)],
)
def test_grid_matches_kalman(chain):
    exact, result = kalman_smoother(chain, Y, 0.7), grid.grid_smoother(noisy(chain))
    np.testing.assert_allclose(result.mean, exact.mean, atol=1e-6)
    np.testing.assert_allclose(result.variance, exact.variance, atol=1e-6)
    np.testing.assert_allclose(result.log_predictive, exact.log_predictive, atol=1e-6)
    filtered = grid.grid_filter(noisy(chain)).mean[3]
    np.testing.assert_allclose(filtered, kalman_smoother(chain, Y[:4], 0.7).mean[3], atol=1e-6)


def test_pair_terms_match_dense_conditioning():
    # y[t] observes x[t + 1] - x[t], and the last day observes nothing.
    y = np.nan_to_num(Y[:-1])
    model = grid.StateSpace(
        grid.stationary(0, 0.8, 0.5),
        lambda x: np.zeros((len(Y), len(x))),
        lambda t, x, x_next: grid.log_normal(y[t], x_next - x, 0.7),
        spacing=0.25,
    )
    prior, difference = dense_covariance(0.8, 0.5), np.diff(np.eye(len(Y)), axis=0)
    marginal = difference @ prior @ difference.T + 0.7**2 * np.eye(len(y))
    result = grid.grid_smoother(model)
    mean = prior @ difference.T @ np.linalg.solve(marginal, y)
    np.testing.assert_allclose(result.mean, mean, atol=1e-6)
    density = stats.multivariate_normal(cov=marginal).logpdf(y)
    np.testing.assert_allclose(result.log_likelihood, density, atol=1e-6)


def test_importance_sampling_matches_a_closed_form():
    seen = ~np.isnan(Y)
    precision = np.linalg.inv(dense_covariance(0.8, 0.5)[seen][:, seen] + 0.49 * np.eye(5))
    variance = 1 / (1 + precision.sum())
    mean = variance * (precision @ Y[seen]).sum()
    result = exact_posterior(
        lambda mu: noisy(grid.stationary(mu, 0.8, 0.5)),
        independent(mu=stats.norm()),
        start={"mu": 0},
        summarise=path_moments,
    )
    mu, path = result.marginals["mu"], result.expectations
    monte_carlo.assert_standard_normal((mu.mean - mean) / mu.se_mean)
    exact_path = kalman_smoother(grid.stationary(mean, 0.8, 0.5), Y, 0.7).mean
    monte_carlo.assert_standard_normal((path.value[0] - exact_path) / path.error[0])


def test_the_grid_reproduces_a_reference_posterior():
    returns = returns_of("sp500_two_parameter")
    result = exact_posterior(
        lambda phi, sigma: grid.volatility(returns, 0, phi, sigma, bounds=(-4.5, 6)),
        phi_sigma(mean=(0.9, 0.35), sd=(0.125, 0.25), corr=-0.6),
        start={"phi": 0.98, "sigma": 0.2},
        points=256,
    )
    for name, quoted in EXACT["sp500_two_parameter"].items():
        found = result.marginals[name]
        score = (found.mean - quoted.mean) / np.hypot(found.se_mean, quoted.se_mean)
        monte_carlo.assert_standard_normal(score, name)


def test_assertions_allow_for_autocorrelation_and_still_fail():
    shocks = np.random.default_rng(0).standard_normal(100_000)
    chain = signal.lfilter([0.6], [1, -0.8], shocks)
    assert monte_carlo.inefficiency(chain) == pytest.approx(9, rel=0.1)
    exact = monte_carlo.Marginal(0, 1, *stats.norm.ppf([0.05, 0.5, 0.95]), 0, np.inf)
    monte_carlo.assert_marginal(chain, exact)
    for wrong in chain + 0.1, chain * 1.1, np.zeros(100):
        with pytest.raises(AssertionError):
            monte_carlo.assert_marginal(wrong, exact)
