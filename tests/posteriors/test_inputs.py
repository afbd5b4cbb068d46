"""Awkward series, and the many ways of writing one model, all get the exact posterior."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_pgas as pgas
from tests.exact import grid
from tests.exact.monte_carlo import assert_same_mean
from tests.exact.posterior import exact_posterior, independent, path_moments
from tests.exact.reference import simulate_returns
from tests.posteriors.fitting import (
    MILD_PRIORS,
    MILD_START,
    assert_posterior,
    assert_smoothed,
    fit,
    mild_priors,
)

pytestmark = pytest.mark.long

RETURNS = simulate_returns(0.0, 0.9, 0.4, 100, seed=7)


def exact_for(returns, priors=MILD_PRIORS, start=MILD_START, **fixed):
    points = 1024 if len(returns) <= 100 else 512
    state_space = partial(grid.volatility, returns, bounds=(-12, 12), **fixed)
    return exact_posterior(state_space, priors, start=start, summarise=path_moments, points=points)


def declare(returns, parameters=mild_priors):
    with pm.Model() as model:
        x = pgas.AR1("x", *parameters(), shape=len(returns))
        pm.Normal("y", 0, pt.exp(x / 2), observed=returns)
    return model


def changed(returns, days, values):
    returns = returns.copy()
    returns[days] = values
    return returns


CALM = simulate_returns(0.0, 0.95, 0.2, 300, seed=8)
SERIES = {
    "a crash": (changed(CALM, 150, -20 * CALM.std()), {}),
    "exact zeros": (changed(CALM, [0, 50, 51, 200, 299], 0.0), {}),
    "2 days": (RETURNS[:2], {}),
    "3 days": (RETURNS[:3], {}),
    "17 days": (RETURNS[:17], {}),
    "no clustering": (np.random.default_rng(9).standard_normal(300), {"sigma": 0.2}),
    "phi near 1": (simulate_returns(7.0, 0.998, 0.2, 400, seed=10), {"phi": 0.98}),
    "negative phi": (simulate_returns(0.0, -0.85, 0.8, 300, seed=11), {"phi": -0.7}),
}


@pytest.mark.parametrize("name", SERIES)
def test_awkward_series(name):
    returns, start = SERIES[name]
    exact = exact_for(returns, start=MILD_START | start)
    assert_posterior(fit(declare(returns)), exact)


@pytest.fixture(scope="module")
def in_percent():
    return fit(pgas.sv_model(CALM))


@pytest.mark.parametrize("unit", [0.01, 100])
def test_the_unit_moves_only_the_level(in_percent, unit):
    draws = fit(pgas.sv_model(CALM * unit), seed=2)
    for name in "phi", "sigma":
        assert_same_mean(draws[name], in_percent[name], name)
    assert_same_mean(draws["x"] - 2 * np.log(unit), in_percent["x"], "x")
    # The level's tails are too heavy for its mean to be a fair test.
    median = np.median(in_percent["mu"])
    assert_same_mean(draws["mu"] - 2 * np.log(unit) < median, in_percent["mu"] < median, "mu")


@pytest.fixture(scope="module")
def clean():
    return exact_for(RETURNS)


def through_a_precision(mu, phi, sigma):
    x = pgas.AR1("x", mu, phi, sigma, shape=len(RETURNS))
    pm.Normal("y", 0, tau=pt.exp(-x), observed=RETURNS)
    return lambda draws: draws["x"]


def through_a_deterministic_root(mu, phi, sigma):
    variance = pm.Deterministic(
        "variance", pt.exp(pgas.AR1("x", mu, phi, sigma, shape=len(RETURNS)))
    )
    pm.Normal("y", 0, pt.sqrt(variance), observed=RETURNS)
    return lambda draws: np.log(draws["variance"])


def as_a_log_standard_deviation(mu, phi, sigma):
    log_sd = pgas.AR1("log_sd", mu / 2, phi, sigma / 2, shape=len(RETURNS))
    pm.Normal("y", 0, pt.exp(log_sd), observed=RETURNS)
    return lambda draws: 2 * draws["log_sd"]


def with_the_level_outside_the_path(mu, phi, sigma):
    x = pgas.AR1("x", 0.0, phi, sigma, shape=len(RETURNS))
    pm.Normal("y", 0, pt.exp((mu + x) / 2), observed=RETURNS)
    return lambda draws: draws["mu"][:, None] + draws["x"]


def with_every_parameter_outside_the_path_but_phi(mu, phi, sigma):
    x = pgas.AR1("x", 0.0, phi, 1.0, shape=len(RETURNS))
    pm.Normal("y", 0, pt.exp((mu + sigma * x) / 2), observed=RETURNS)
    return lambda draws: draws["mu"][:, None] + draws["sigma"][:, None] * draws["x"]


@pytest.mark.parametrize(
    "form",
    [
        through_a_precision,
        through_a_deterministic_root,
        as_a_log_standard_deviation,
        with_the_level_outside_the_path,
        with_every_parameter_outside_the_path_but_phi,
    ],
)
def test_forms_of_the_variance(clean, form):
    with pm.Model() as model:
        log_variance = form(*mild_priors())
    draws = fit(model)
    assert_posterior(draws | {"x": log_variance(draws)}, clean)


class RootOf:
    """The distribution of the square root of a positive variable."""

    def __init__(self, square):
        self.support, self.square = square.support, square

    def logpdf(self, value):
        return self.square.logpdf(value**2) + np.log(2 * value)


def uniform_and_inverse_gamma():
    sigma = pm.Deterministic("sigma", pt.sqrt(pm.InverseGamma("variance", 3, 0.5)))
    return pm.StudentT("mu", nu=8, mu=0, sigma=1), pm.Uniform("phi", -0.5, 0.99), sigma


def truncated_normal_and_precision_of_shape_one():
    sigma = pm.Deterministic("sigma", pm.Gamma("precision", 3, 0.5, shape=1) ** -0.5)
    phi = pm.TruncatedNormal("phi", 0.8, 0.2, lower=-1, upper=1, shape=1)
    return pm.Normal("mu", 1, 0.5, shape=1), phi, sigma


@pytest.mark.parametrize(
    ("parameters", "mu", "phi"),
    [
        (uniform_and_inverse_gamma, stats.t(8), stats.uniform(-0.5, 1.49)),
        (
            truncated_normal_and_precision_of_shape_one,
            stats.norm(1, 0.5),
            stats.truncnorm(-9, 1, 0.8, 0.2),
        ),
    ],
)
def test_forms_of_the_priors(parameters, mu, phi):
    priors = independent(mu=mu, phi=phi, sigma=RootOf(stats.invgamma(3, scale=0.5)))
    draws = fit(declare(RETURNS, parameters))
    draws["x"] = draws["x"].reshape(-1, len(RETURNS))
    assert_posterior(draws, exact_for(RETURNS, priors))


def test_a_nested_named_model(clean):
    with pm.Model("outer") as model, pm.Model("inner"):
        x = pgas.AR1("x", *mild_priors(), shape=len(RETURNS))
        pm.Normal("y", 0, pt.exp(x / 2), observed=RETURNS)
    draws = {name.removeprefix("outer::inner::"): each for name, each in fit(model).items()}
    assert_posterior(draws, clean)


FIXED = {"mu": 0.2, "phi": 0.9, "sigma": 0.4}


@pytest.mark.parametrize("name", FIXED)
def test_one_parameter_fixed(name):
    priors = [prior for prior in MILD_PRIORS if name not in prior.supports]
    exact = exact_for(RETURNS, priors, **{name: FIXED[name]})
    parameters = {
        "mu": lambda: pm.Normal("mu", 0, 2),
        "phi": lambda: pm.Deterministic("phi", 2 * pm.Beta("phi_unit", 5, 1.5) - 1),
        "sigma": lambda: pm.Gamma("sigma", 3, 1 / 0.15),
    } | {name: lambda: FIXED[name]}
    model = declare(RETURNS, lambda: [make() for make in parameters.values()])
    assert_posterior(fit(model), exact)


def test_every_parameter_fixed():
    draws = fit(declare(RETURNS, FIXED.values))
    assert_smoothed(draws["x"], grid.grid_smoother(grid.volatility(RETURNS, **FIXED)))
