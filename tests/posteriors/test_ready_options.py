"""Skewed errors, realized variances, t errors for several assets, and observed factors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_pgas as pgas
from benchmarks.cases import stocks
from pymc_pgas.mcmc.factor.translation import Translation
from tests.exact import grid, reference
from tests.exact.monte_carlo import assert_mean
from tests.exact.posterior import exact_posterior, independent, path_moments
from tests.generated.interpreters import TwoPiece
from tests.mcmc.parts import updates_of
from tests.posteriors.fitting import assert_posterior, assert_smoothed, fit

PATH = {"mu": 0.0, "phi": 0.8, "sigma": 0.5}
RNG = np.random.default_rng(3)
Y = reference.simulate_returns(*PATH.values(), 30, seed=12)
Y[[0, 15]], Y[20] = np.nan, -9.0
REALIZED = np.exp(RNG.normal(0, 0.7, 30))
REALIZED[[3, 15]] = np.nan


def everything(skew, realized_bias, nu=6, rho=-0.5, realized_sd=0.8, rate=0.1):
    """Skewed errors with jumps and leverage, beside realized variances."""
    phi, sigma = PATH["phi"], PATH["sigma"]

    def returns(y, mean, scale):
        if np.isnan(y):
            return 0 * mean
        calm = np.log1p(-rate) + TwoPiece(nu, skew, mean, scale).logpdf(y)
        jump = np.log(rate) + TwoPiece(nu, skew, mean - 2, np.hypot(scale, 3)).logpdf(y)
        return np.logaddexp(calm, jump)

    def pointwise(x):
        logs = np.log(REALIZED)[:, None]
        terms = np.nan_to_num(grid.log_normal(logs, realized_bias + x, realized_sd) - logs)
        terms[-1] += returns(Y[-1], 0, np.exp(x / 2))
        return terms

    def pair(t, x, x_next):
        sd = np.exp(x / 2)
        return returns(Y[t], rho * sd * (x_next - phi * x) / sigma, sd * np.sqrt(1 - rho**2))

    return grid.StateSpace(grid.stationary(*PATH.values()), pointwise, pair, (-5, 5), 0.25)


def model_of_everything():
    priors = PATH | {"nu": 6, "rho": -0.5, "realized_sd": 0.8, "realized_bias": pm.Normal.dist()}
    priors |= {"jump_rate": 0.1, "jump_mean": -2, "jump_sd": 3}
    options = {"errors": "skew_t", "jumps": True, "leverage": True}
    return pgas.sv_model(Y, realized=REALIZED, priors=priors, **options)


@pytest.mark.long
def test_every_option_of_one_series_together_matches_the_grid():
    priors = independent(skew=stats.beta(4, 4, -1, 2), realized_bias=stats.norm())
    start = {"skew": 0, "realized_bias": 0}
    exact = exact_posterior(everything, priors, start=start, summarise=path_moments, points=128)
    assert_posterior(fit(model_of_everything()), exact)


def test_the_filter_counts_the_returns_and_the_realized_variances():
    values = {"skew": -0.3, "realized_bias": 0.2}
    found = pgas.particle_filter(model_of_everything(), values, particles=20_000, random_seed=1)
    exact = grid.grid_filter(everything(**values)).log_likelihood
    assert float(found["log_likelihood"].sum()) == pytest.approx(exact, abs=0.08)


def test_realized_standard_deviations_get_advice():
    x = grid.simulate_path(RNG, 0.0, 0.95, 0.4, 1_000)
    returns = np.exp(x / 2) * RNG.standard_normal(1_000)
    variances = np.exp(x + RNG.normal(0, 0.3, 1_000))
    pgas.sv_model(returns, realized=variances)
    with pytest.warns(UserWarning, match="pass their squares"):
        pgas.sv_model(returns, realized=np.sqrt(variances))


PANEL = stats.multivariate_t([0, 0], [[1, 1.2], [1.2, 4]], 4).rvs(40, RNG)
PANEL[:5, 1] = PANEL[20] = np.nan
PANEL[30] = 7.0, np.nan


def test_several_assets_with_t_errors_match_the_grid():
    priors = {"phi": 0.8, "sigma": 0.5, "beta": [1, 2], "nu": [3, 9]}
    exact = grid.volatility(PANEL, **PATH, beta=np.array([1, 2]), nu=np.array([3, 9]))
    draws = fit(pgas.msv_model(PANEL, errors="t", priors=priors))
    assert_smoothed(draws["x"], grid.grid_smoother(exact))


@pytest.mark.long
def test_a_gap_in_a_multivariate_t_widens_with_the_rest_of_its_row():
    draws = fit(pgas.msv_model(PANEL, errors="t", correlated=True), 1_500, tune=300)
    (first, second), corr, nu = draws["beta"].T, draws["corr"][:, 0, 1], draws["nu"]
    squares = (nu * np.exp(draws["x"][:, 30]) + (7 / first) ** 2) / (nu + 1)
    scale = second * np.sqrt((1 - corr**2) * squares)
    chances = stats.t.cdf(draws["y"][:, 30, 1], nu + 1, corr * second * 7 / first, scale)
    assert stats.kstest(chances, "uniform").pvalue > 1e-3


def test_observed_factors_have_the_posterior_of_a_regression():
    """With all else fixed it has a closed form."""
    design = pd.DataFrame({"constant": 1.0, "market": RNG.standard_normal(150)})
    panel = stocks(5, 150) + design[["market"]].to_numpy()
    panel[:20, 0] = np.nan
    loadings = np.linspace(1, 2, 5)[:, None]
    priors = dict.fromkeys(["phi", "factor_phi", "mu"], 0) | {"loadings": loadings}
    priors |= dict.fromkeys(["sigma", "factor_sigma"], 1e-3) | {"beta": pm.Normal.dist(0, 0.5)}
    steps = pgas.steps(model := pgas.fsv_model(panel, regressors=design, priors=priors))
    draws = fit(model, 800, tune=100, step=steps)["beta"]
    assert any(updates_of(step, Translation) for step in steps)

    precision, pull = 4 * np.eye(10), np.zeros(10)
    for y, row in zip(panel, design.to_numpy(), strict=True):
        seen = ~np.isnan(y)
        covariance = (loadings @ loadings.T + np.eye(5))[np.ix_(seen, seen)]
        weighted = np.linalg.solve(covariance, slopes := np.kron(np.eye(5), row)[seen]).T
        precision, pull = precision + weighted @ slopes, pull + weighted @ y[seen]
    errors = draws.reshape(-1, 10) - np.linalg.solve(precision, pull)
    assert_mean(errors, 0)
    assert_mean(errors**2, np.diag(np.linalg.inv(precision)))
