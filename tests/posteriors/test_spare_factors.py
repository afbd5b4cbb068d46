"""The moves for a factor that the data hardly show: exact, and quick to visit both signs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_pgas as pgas
from benchmarks.cases import stocks
from pymc_pgas.mcmc.factor.factors import Factors
from pymc_pgas.mcmc.factor.interweaving import Interweaving
from pymc_pgas.mcmc.factor.rotation import Rotation
from pymc_pgas.mcmc.gaussian.block import GaussianUpdate
from tests.exact.grid import simulate_path
from tests.exact.monte_carlo import assert_mean, inefficiency
from tests.posteriors.fitting import fit

pytestmark = pytest.mark.long

Y = np.array(
    [
        [1.9, 1.7, -1.4, 0.9, 1.2, -0.3],
        [-0.8, np.nan, 1.1, 0.6, -1.0, 1.3],
        [-1.6, -1.2, 0.9, -1.5, np.nan, 0.4],
        [0.3, 0.9, -0.2, -1.1, 0.5, -1.7],
    ]
)
(DAYS, ASSETS), FACTORS = Y.shape, 3


@pytest.fixture(autouse=True)
def _one_round(monkeypatch):
    """More rounds in each draw would hide a move that mixes slowly."""
    monkeypatch.setattr("pymc_pgas.mcmc.core.combinators._MOST_ROUNDS", 1)


def declare(shrinkage):
    """Without shrinkage, the prior is far from the normal that steers the moves."""
    priors = {"mu": -0.5, "phi": 0.7, "sigma": 0.3, "factor_phi": 0.8}
    priors["factor_sigma"] = pm.Gamma.dist(6, 10)
    if shrinkage:
        priors["factor_scale"] = pm.Gamma.dist(2, 5)
    else:
        priors["loadings"] = pm.Laplace.dist(0.2, 0.3)
    returns = pd.DataFrame(Y, pd.date_range("2020", periods=DAYS))
    return pgas.fsv_model(returns, factors=FACTORS, shrinkage=shrinkage, priors=priors)


def weighted_prior(signs, shrinkage, count=400_000):
    """By importance sampling, without the factors. `signs` has the loadings' pattern."""
    rng, shape = np.random.default_rng(1), (count, ASSETS, FACTORS)
    draws = {"factor_sigma": rng.gamma(6, 0.1, (count, FACTORS))}
    if shrinkage:
        draws["factor_scale"] = rng.gamma(2, 0.2, (count, FACTORS))
        units = np.sqrt(np.nanmean(Y**2, axis=0))[:, None]
        loadings = rng.standard_normal(shape) * units * draws["factor_scale"][:, None]
        loadings = np.where(signs == "+", np.abs(loadings), loadings)
    else:
        prior = stats.laplace(0.2, 0.3)
        loadings = prior.ppf(rng.uniform(np.where(signs == "+", prior.cdf(0), 0), 1, shape))
    draws["loadings"] = loadings = loadings * (signs != "0")
    g = draws["factor_x"] = simulate_path(rng, 0, 0.8, draws["factor_sigma"], DAYS)
    x, logs = simulate_path(rng, np.full((count, ASSETS), -0.5), 0.7, 0.3, DAYS), np.zeros(count)
    for t, y in enumerate(Y):
        seen = ~np.isnan(y)
        a, own = loadings[:, seen], np.exp(x[:, seen, t, None]) * np.eye(seen.sum())
        covariance = a * np.exp(g[:, None, :, t]) @ a.swapaxes(1, 2) + own
        squares = np.linalg.solve(covariance, y[seen, None])[..., 0] @ y[seen]
        logs -= 0.5 * (np.linalg.slogdet(covariance)[1] + squares)
    weights, found = special.softmax(logs), table(draws, signs)
    mean = weights @ found
    return mean, np.sqrt(weights**2 @ (found - mean) ** 2)


def table(draws, signs):
    loadings = draws["loadings"][:, signs != "0"]
    scales = [np.log(draws[name]) for name in ("factor_sigma", "factor_scale") if name in draws]
    return np.hstack([loadings, np.abs(loadings), *scales, draws["factor_x"].mean(axis=-1)])


def check(shrinkage):
    draws = fit(declare(shrinkage), 3_000, tune=300)
    signs = np.where((draws["loadings"] > 0).all(axis=0), "+", "±")
    signs[(draws["loadings"] == 0).all(axis=0)] = "0"
    assert (signs == "+").sum(axis=0).tolist() == [1, 1, 1]
    assert_mean(table(draws, signs), *weighted_prior(signs, shrinkage))


@pytest.mark.parametrize("shrinkage", [True, False])
def test_the_moves_of_weak_columns_are_exact_by_themselves(shrinkage, monkeypatch):
    """The loadings' other moves would hide a fault, so they are left out."""
    given = GaussianUpdate.step

    def step(update, values, chain):
        if chain.tuning or not update.marginal.names:
            given(update, values, chain)

    monkeypatch.setattr(Factors, "_looks_weak", lambda *_: True)
    monkeypatch.setattr(GaussianUpdate, "step", step)
    monkeypatch.setattr(Rotation, "step", lambda *_: None)
    monkeypatch.setattr(Interweaving, "step", lambda *_: None)
    check(shrinkage)


def test_all_the_moves_are_exact_with_one_weak_factor_of_three(monkeypatch):
    monkeypatch.setattr(Factors, "_looks_weak", lambda _, column: column.number == 2)
    check(shrinkage=True)


def test_a_spare_factors_loadings_mix_in_sign_and_size():
    draws = fit(pgas.fsv_model(stocks(10, 400), factors=3, shrinkage=True), 1_000, tune=300)
    spare = draws["loadings"][..., np.argmin(draws["factor_scale"].mean(axis=0))]
    assert inefficiency(np.sign(spare[:, spare.min(axis=0) < 0])).max() < 10
    assert inefficiency(np.log(draws["factor_scale"])).max() < 25
