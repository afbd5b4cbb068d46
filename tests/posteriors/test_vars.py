"""`var_model` where its posterior has a closed form, and all that follows from a fit with gaps."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_pgas as pgas
from pymc_pgas.mcmc.gaussian.impact import tilted_normal
from tests.analysis.fits import QUIET, assert_independent_mean, assert_moments, flat
from tests.exact.monte_carlo import assert_mean
from tests.exact.var import conditioned, design, joint, stacked

B = np.array([[[0.6, 0.2], [-0.3, 0.5]], [[0.1, 0], [0.2, -0.2]]])
C, A, MU = np.array([1.0, -0.5]), np.array([[1, 0], [0.8, 1]]), np.array([0.4, -1])
DAYS, INITIAL = 24, np.array([[2, -1], [3, -2.5]])
# Two more days than the data have, for forecasts.
MEAN, COVARIANCE = joint(INITIAL, C, B, A, MU[:, None].repeat(DAYS + 2, axis=1))
Y = np.random.default_rng(1).multivariate_normal(MEAN, COVARIANCE).reshape(-1, 2)[:DAYS]


def declare(rows, averaged=(), **priors):
    data = pd.DataFrame(np.vstack([INITIAL, rows]), columns=["a", "b"])
    if averaged:
        data.loc[:1, "b"] = np.nan
    priors = {"intercept": C, "impact": A, "mu": MU} | priors
    return pgas.var_model(data, lags=2, volatility="constant", averaged=averaged, priors=priors)


def sample(model):
    return pm.sample(600, tune=50, chains=1, model=model, random_seed=1, **QUIET)


@pytest.mark.long
def test_known_variances_give_the_normal_posterior_and_its_evidence():
    model = declare(Y, intercept=pm.Normal.dist(0, 0.5), coefficients=pm.Normal.dist(0, 0.5))
    idata, regressors = sample(model), np.kron(design(np.vstack([INITIAL, Y]), 2), np.eye(2))
    root = np.linalg.inv(A) * np.exp(MU / 2)
    marginal = regressors @ regressors.T / 4 + np.kron(np.eye(DAYS), root @ root.T)
    gain = np.linalg.solve(marginal, regressors).T / 4
    draws = stacked(*(flat(idata.posterior[name]) for name in ("intercept", "coefficients")))
    assert_moments(
        draws.reshape(600, -1), gain @ Y.ravel(), np.diag(np.eye(10) - gain @ regressors) / 4
    )
    found = pgas.marginal_likelihood(idata, model, random_seed=1)
    exact = stats.multivariate_normal.logpdf(Y.ravel(), cov=marginal)
    assert abs(found["log_marginal_likelihood"] - exact) < 4 * found["standard_error"] < 0.1


def test_gaps_and_a_ragged_edge_are_conditioned_on_what_is_known():
    rows = Y.copy()
    rows[[3, 4, 10, 10, -2, -1], [0, 0, 0, 1, 1, 1]] = np.nan
    # All but fixed, and yet a variable, so that its product with the gaps is read whole.
    model = declare(rows, coefficients=pm.Normal.dist(B, 1e-6))
    idata, seen = sample(model), np.flatnonzero(~np.isnan(rows))
    mean, covariance = conditioned(MEAN, COVARIANCE, np.eye(len(MEAN))[seen], rows.flat[seen])
    future = pgas.forecast(idata, model, 2, draws=600, random_seed=1)
    draws = np.hstack([flat(each["y"]) for each in (idata.posterior, future)]).reshape(600, -1)
    free = np.setdiff1d(range(len(MEAN)), seen)
    root = np.linalg.cholesky(covariance[np.ix_(free, free)])
    z = np.linalg.solve(root, (draws - mean)[:, free].T).T
    assert_independent_mean(z, 0)
    assert_independent_mean(z[:, :, None] * z[:, None, :], np.eye(len(free)))

    exact = stats.multivariate_normal.logpdf(
        rows.flat[seen], MEAN[seen], COVARIANCE[np.ix_(seen, seen)]
    )
    scores = pgas.particle_filter(model, idata, particles=8, random_seed=1)["log_likelihood"]
    assert scores.sum() == pytest.approx(exact, abs=1e-3)


@pytest.mark.long
def test_a_quarterly_mean_holds_its_three_months():
    rows = Y.copy()
    rows[:, 1] = np.nan
    rows[2::3, 1] = Y[:, 1].reshape(-1, 3).mean(axis=1)
    model = pm.do(declare(rows, ["b"], coefficients=B), {"initial_unobserved": INITIAL[:, 1]})
    idata, picks = sample(model), np.eye(len(MEAN))[: 2 * DAYS]
    picks = np.vstack([picks[::2], picks[1::2].reshape(-1, 3, len(MEAN)).mean(axis=1)])
    mean, covariance = conditioned(MEAN, COVARIANCE, picks, np.append(Y[:, 0], rows[2::3, 1]))
    future = pgas.forecast(idata, model, 2, draws=600, random_seed=1)
    draws = np.hstack([flat(each["y"]) for each in (idata.posterior, future)])[..., 1]
    assert_moments(draws, mean[1::2], np.diag(covariance)[1::2])


@pytest.mark.parametrize(("mean", "power"), [(0.2, 1), (-0.3, 10), (8, 200)])
def test_a_row_scales_its_determinant_by_the_exact_law(mean, power):
    rng, grid = np.random.default_rng(1), np.linspace(-30, 30, 6000)
    logs = power * np.log(np.abs(grid)) - (grid - mean) ** 2 / 2
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    draws = np.array([tilted_normal(mean, power, rng) for _ in range(10_000)])
    assert_mean(np.column_stack([draws, draws**2]), [weights @ grid, weights @ grid**2])
