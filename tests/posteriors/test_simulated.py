"""Simulated series against the grid and the Kalman smoother, by each of the three methods."""

from itertools import combinations

import numpy as np
import pymc as pm
import pytest

import pymc_pgas as pgas
from tests.exact import grid, reference
from tests.exact.kalman import kalman_smoother
from tests.exact.monte_carlo import assert_mean, assert_same_mean, inefficiency
from tests.exact.posterior import exact_posterior, path_moments
from tests.posteriors.fitting import (
    MILD_PRIORS,
    MILD_START,
    STANDARD_PRIORS,
    assert_posterior,
    assert_smoothed,
    fit,
    mild_priors,
)

# PyMC says so whenever `observed` has gaps.
pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

METHODS = ["guided", "paper", "individual"]
SHORT = reference.simulate_returns(0.3, 0.8, 0.6, 30, seed=3)


@pytest.mark.parametrize("truth", [reference.MODEL_I, reference.MODEL_II], ids=["I", "II"])
def test_the_papers_simulated_models(truth):
    returns = reference.simulate_returns(**truth, length=1_000, seed=1)
    bounds = np.log(returns**2).min() - 8, np.log(returns**2).max() + 10
    exact = exact_posterior(
        lambda **parameters: grid.volatility(returns, **parameters, bounds=bounds, spacing=0.6),
        STANDARD_PRIORS,
        start=truth,
        summarise=path_moments,
        points=512,
    )
    draws = fit(reference.three_parameter(returns), 8_000)
    assert_posterior(draws, exact)
    factors = {name: float(inefficiency(draws[name])) for name in truth}
    worst_state = inefficiency(draws["x"]).max()
    print(f"inefficiency at phi {truth['phi']}: {factors}, worst state {worst_state:.1f}")
    assert worst_state < 10


def assert_kalman(path, exact):
    assert_smoothed(path, exact)
    centred = path - exact.mean
    assert_mean(centred[:, 1:] * centred[:, :-1], exact.lag_one_covariance, label="lag one")


@pytest.fixture(scope="module")
def noisy():
    rng = np.random.default_rng(2)
    y = grid.simulate_path(rng, 1.0, 0.9, 0.4, 80) + 0.6 * rng.standard_normal(80)
    y[[0, 30, 31, 32, 79]] = np.nan
    return y


@pytest.mark.parametrize("method", METHODS)
def test_a_linear_gaussian_model(noisy, method):
    with pm.Model() as model:
        pm.Normal("y", pgas.AR1("x", 1.0, 0.9, 0.4, shape=80), 0.6, observed=noisy)
    draws = fit(model, tune=200, method=method)
    exact = kalman_smoother(grid.stationary(1.0, 0.9, 0.4), noisy, 0.6)
    assert_kalman(draws["x"], exact)
    gaps = np.isnan(noisy)
    imputed = draws["y_unobserved"] - exact.mean[gaps]
    assert_mean(imputed, 0.0, label="imputed means")
    assert_mean(imputed**2, exact.variance[gaps] + 0.6**2, label="imputed variances")


def test_pymcs_autoregression_with_a_constant_and_its_own_first_state(noisy):
    y = np.nan_to_num(noisy)
    with pm.Model() as model:
        x = pm.AR("x", [0.3, 0.7], 0.4, constant=True, init_dist=pm.Normal.dist(-1, 0.5), shape=80)
        pm.Normal("y", x, 0.6, observed=y)
    exact = kalman_smoother(grid.Chain(0.3, 0.7, 0.4, -1, 0.5), y, 0.6)
    assert_kalman(fit(model, tune=200, method="guided")["x"], exact)


def test_pymcs_random_walk_with_drift(noisy):
    y = np.nan_to_num(noisy)
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", 0.2, 0.3, init_dist=pm.Normal.dist(2, 0.5), shape=80)
        pm.Normal("y", x, 0.6, observed=y)
    exact = kalman_smoother(grid.random_walk(0.3, 2, 0.5, drift=0.2), y, 0.6)
    assert_kalman(fit(model, tune=200, method="guided")["x"], exact)


@pytest.fixture(scope="module")
def short_exact():
    return exact_posterior(
        lambda **parameters: grid.volatility(SHORT, **parameters, bounds=(-12, 12)),
        MILD_PRIORS,
        start=MILD_START,
        summarise=path_moments,
        points=2048,
    )


@pytest.fixture(scope="module")
def short_fits():
    with pm.Model() as model:
        x = pgas.AR1("x", *mild_priors(), shape=len(SHORT))
        pm.Normal("y", 0, pm.math.exp(x / 2), observed=SHORT)
    fits = {name: fit(model, 15_000, seed=seed, method=name) for seed, name in enumerate(METHODS)}
    return fits | {"not adapted": fit(model, 30_000, seed=3, method="paper", adapt=False)}


@pytest.mark.parametrize("method", [*METHODS, "not adapted"])
def test_each_method_is_exact_on_a_short_series(short_fits, short_exact, method):
    assert_posterior(short_fits[method], short_exact)


def test_the_three_methods_agree(short_fits):
    for first, second in combinations(METHODS, 2):
        for name in "mu", "phi", "sigma", "x":
            label = f"{name}, {first} against {second}"
            assert_same_mean(short_fits[first][name], short_fits[second][name], label)
