"""Fit a model through ``pm.sample``, and hold the draws against an exact posterior."""

import numpy as np
import pymc as pm
from scipy import stats

import pymc_pgas as pgas
from tests.exact.monte_carlo import assert_marginal, assert_mean
from tests.exact.posterior import independent

# tests.exact.reference.standard_priors, as the oracle takes them.
STANDARD_PRIORS = independent(
    mu=stats.norm(0, 100), phi=stats.beta(5, 1.5, -1, 2), sigma=stats.halfnorm()
)
# Priors that leave even a short series with a posterior whose moments can be estimated.
MILD_PRIORS = independent(
    mu=stats.norm(0, 2), phi=stats.beta(5, 1.5, -1, 2), sigma=stats.gamma(3, scale=0.15)
)
MILD_START = {"mu": 0.0, "phi": 0.7, "sigma": 0.4}


def mild_priors():
    phi = pm.Deterministic("phi", 2 * pm.Beta("phi_unit", 5, 1.5) - 1)
    return pm.Normal("mu", 0, 2), phi, pm.Gamma("sigma", 3, 1 / 0.15)


def fit(model, draws=4_000, *, tune=1_000, seed=1, step=None, **step_options):
    """One chain's draws by name. With no options it is a bare ``pm.sample()``."""
    idata = pm.sample(
        draws,
        tune=tune,
        step=pgas.steps(model, **step_options) if step_options else step,
        chains=1,
        model=model,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    assert "update_rate" in idata.sample_stats, "the path was left to another sampler"
    return {name: each.to_numpy()[0] for name, each in idata.posterior.data_vars.items()}


def select(draws, name):
    """The draws of a name such as "phi" or "beta[0]"."""
    name, _, index = name.partition("[")
    return draws[name][:, int(index[:-1])] if index else draws[name]


def assert_marginals(draws, marginals):
    for name, exact in marginals.items():
        assert_marginal(select(draws, name), exact, name)


def assert_path(path, mean, square, errors=(0.0, 0.0)):
    """Every state has the exact mean and mean square."""
    assert_mean(path, mean, errors[0], "the states' means")
    # Centred, the square tests the variance; its exact value's error is at most this.
    error = errors[1] + 2 * np.abs(mean) * errors[0]
    assert_mean((path - mean) ** 2, square - mean**2, error, "the states' variances")


def assert_posterior(draws, exact):
    """The parameters and the path match a Posterior that was summarised by ``path_moments``."""
    assert_marginals(draws, exact.marginals)
    assert_path(draws["x"], *exact.expectations.value, exact.expectations.error)


def assert_smoothed(path, smoothed):
    """The path matches a smoother's, where the parameters are fixed."""
    assert_path(path, smoothed.mean, smoothed.variance + smoothed.mean**2)
