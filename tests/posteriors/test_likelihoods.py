"""Likelihoods other than the SV model's, and missing data, against the grid."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_pgas as pgas
from tests.exact import grid
from tests.exact.monte_carlo import Marginal, assert_mean
from tests.exact.posterior import exact_posterior, independent, path_moments, phi_sigma
from tests.posteriors.fitting import (
    MILD_PRIORS,
    MILD_START,
    assert_marginals,
    assert_posterior,
    fit,
    mild_priors,
)

# PyMC says so whenever `observed` has gaps.
pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

LENGTH = 120
rng = np.random.default_rng(4)
PATH = grid.simulate_path(rng, 0.5, 0.85, 0.45, LENGTH)
RETURNS = np.exp(PATH / 2) * rng.standard_normal(LENGTH)
COUNTS = rng.poisson(np.exp(PATH))
REALISED = rng.gamma(3, np.exp(PATH) / 3)
REGRESSOR = rng.standard_normal(LENGTH)


def check(declare, pointwise, extra_priors=(), extra_start=(), spacing=0.4):
    """Fit ``declare(x)``, and compare with the grid for ``pointwise(x, **extra parameters)``."""

    def state_space(mu, phi, sigma, **extra):
        chain = grid.stationary(mu, phi, sigma)
        return grid.StateSpace(chain, partial(pointwise, **extra), None, (-12, 12), spacing)

    priors, start = [*MILD_PRIORS, *extra_priors], MILD_START | dict(extra_start)
    exact = exact_posterior(state_space, priors, start=start, summarise=path_moments)
    with pm.Model() as model:
        declare(pgas.AR1("x", *mild_priors(), shape=LENGTH))
    assert_posterior(fit(model), exact)


def test_counts():
    check(
        lambda x: pm.Poisson("y", pt.exp(x), observed=COUNTS),
        lambda x: COUNTS[:, None] * x - np.exp(x),
        spacing=0.15,
    )


def test_volatility_and_a_regressor_in_the_mean():
    y = RETURNS + 0.3 * np.exp(PATH) + 0.5 * REGRESSOR

    def declare(x):
        mean = pm.Normal("premium") * pt.exp(x) + pm.Normal("slope") * REGRESSOR
        pm.Normal("y", mean, pt.exp(x / 2), observed=y)

    def pointwise(x, premium, slope):
        return grid.log_normal((y - slope * REGRESSOR)[:, None], premium * np.exp(x), np.exp(x / 2))

    priors = independent(premium=stats.norm(), slope=stats.norm())
    check(declare, pointwise, priors, {"premium": 0.3, "slope": 0.5}, spacing=0.25)


def test_censored_returns_with_realised_variance():
    y = RETURNS.clip(-2, 2)

    def declare(x):
        pm.Censored("y", pm.Normal.dist(0, pt.exp(x / 2)), -2, 2, observed=y)
        pm.Gamma("realised", 3, 3 * pt.exp(-x), observed=REALISED)

    def pointwise(x):
        scale, at_limit = np.exp(x / 2), np.abs(y[:, None]) == 2
        censored = np.where(
            at_limit, special.log_ndtr(-2 / scale), grid.log_normal(y[:, None], 0, scale)
        )
        return censored - 3 * x - 3 * REALISED[:, None] * np.exp(-x)

    check(declare, pointwise, spacing=0.25)


def test_a_likelihood_that_is_far_from_log_concave():
    y = PATH + 0.7 * stats.cauchy.rvs(size=LENGTH, random_state=5)
    check(
        lambda x: pm.Potential("y", -pt.log1p(((y - x) / 0.7) ** 2)),
        lambda x: -np.log1p(((y[:, None] - x) / 0.7) ** 2),
        spacing=0.25,
    )


def test_gaps_at_the_start_in_the_middle_and_at_the_end():
    y = RETURNS.copy()
    y[[0, 7]] = y[40:75] = y[-10:] = np.nan
    check(
        lambda x: pm.Normal("y", 0, pt.exp(x / 2), observed=y),
        grid.skip_missing(y, lambda y, x: grid.log_normal(y, 0, np.exp(x / 2))),
    )


@pytest.mark.parametrize("method", ["guided", "paper"])
def test_a_ragged_panel(method):
    rng = np.random.default_rng(6)
    panel = [1.0, 2.0, 0.5] * np.exp(PATH[:60, None] / 2) * rng.standard_normal((60, 3))
    panel[:35, 2] = panel[20] = panel[rng.random(60) < 0.2, 0] = np.nan

    def state_space(phi, sigma, **variances):
        beta = np.sqrt(list(variances.values()))
        return grid.volatility(panel, 0, phi, sigma, beta=beta, bounds=(-10, 10))

    variances = {f"beta_squared[{asset}]": stats.invgamma(0.001, scale=0.001) for asset in range(3)}
    exact = exact_posterior(
        state_space,
        phi_sigma(mean=(0.7, 0.4), sd=(0.075, 0.1), corr=-0.25) + independent(**variances),
        start={"phi": 0.7, "sigma": 0.4} | dict.fromkeys(variances, 1.0),
        summarise=path_moments,
    )
    with pm.Model() as model:
        phi, sigma = pgas.PhiSigma("theta", mean=(0.7, 0.4), sd=(0.075, 0.1), corr=-0.25)
        beta = pt.sqrt(pm.InverseGamma("beta_squared", 0.001, 0.001, shape=3))
        x = pgas.AR1("x", 0.0, phi, sigma, shape=60)
        pm.Normal("y", 0, beta * pt.exp(x[:, None] / 2), observed=panel)
    # The paper's method needs about 80 draws for an independent one of σ.
    assert_posterior(fit(model, {"guided": 2_000, "paper": 8_000}[method], method=method), exact)


def test_with_all_data_missing_the_posterior_is_the_prior():
    with pm.Model() as model:
        x = pgas.AR1("x", *mild_priors(), shape=40)
        pm.Normal("y", 0, pt.exp(x / 2), observed=np.full(40, np.nan))
    draws = fit(model)
    priors = {
        "mu": stats.norm(0, 2),
        "phi": stats.beta(5, 1.5, -1, 2),
        "sigma": stats.gamma(3, scale=0.15),
    }
    assert_marginals(
        draws,
        {
            name: Marginal(each.mean(), each.std(), *each.ppf([0.05, 0.5, 0.95]), 0.0, np.inf)
            for name, each in priors.items()
        },
    )
    mu, phi, sigma = (draws[name][:, None] for name in priors)
    standardised = (draws["x"] - mu) * np.sqrt(1 - phi**2) / sigma
    errors = draws["y"] * np.exp(-draws["x"] / 2)
    for label, normal in ("states", standardised), ("errors", errors):
        assert_mean(normal, 0.0, label=label)
        assert_mean(normal**2, 1.0, label=f"squared {label}")
