"""Returns of which a third are zero get the posterior of the rounded data."""

from functools import partial

import numpy as np
import pymc as pm
import pytest

import pymc_pgas as pgas
from tests.exact import grid, rounded
from tests.exact.posterior import exact_posterior, path_moments
from tests.exact.reference import simulate_returns
from tests.posteriors.fitting import MILD_PRIORS, MILD_START, assert_posterior, assert_smoothed, fit

pytestmark = pytest.mark.long

TICK = 0.8
RETURNS = TICK * (simulate_returns(0.0, 0.9, 0.4, 120, seed=7) / TICK).round()
FIXED = {"mu": 0.2, "phi": 0.9, "sigma": 0.4}
JUMPS = {"jump_rate": 0.05, "jump_mean": -1.0, "jump_sd": 3.0}


def test_the_parameters_and_the_path():
    assert (RETURNS == 0).mean() > 0.3
    priors = {
        "mu": pm.Normal.dist(0, 2),
        "phi": 2 * pm.Beta.dist(5, 1.5) - 1,
        "sigma": pm.Gamma.dist(3, 1 / 0.15),
    }
    space = partial(rounded.volatility, RETURNS, TICK, bounds=(-14, 12))
    exact = exact_posterior(space, MILD_PRIORS, start=MILD_START, summarise=path_moments)
    assert_posterior(fit(pgas.sv_model(RETURNS, tick=TICK, priors=priors)), exact)


@pytest.mark.parametrize(
    "options, fixed, exact",
    [
        ({"errors": "t", "leverage": True}, {"nu": 5, "rho": -0.6}, {"nu": 5, "rho": -0.6}),
        ({"jumps": True}, JUMPS, {"jumps": JUMPS.values()}),
    ],
    ids=["t errors and leverage", "jumps"],
)
def test_the_options_with_gaps_and_a_tick_that_changes(options, fixed, exact):
    tick = np.linspace(0.5, 1.2, 60)
    returns = tick * (simulate_returns(0.0, 0.9, 0.4, 60, seed=8) / tick).round()
    returns[[0, 30]] = np.nan
    model = pgas.sv_model(returns, tick=tick, priors=FIXED | fixed, **options)
    smoothed = grid.grid_smoother(rounded.volatility(returns, tick, **FIXED, **exact))
    assert_smoothed(fit(model, 1_500, tune=100)["x"], smoothed)


def test_a_few_zeros_do_not_carry_off_a_wide_prior():
    returns = np.r_[np.random.default_rng(1).normal(size=26), np.zeros(4)]
    draws = fit(pgas.sv_model(returns, priors={"sigma": pm.HalfNormal.dist(1)}), 2_000, tune=500)
    assert draws["sigma"].max() < 5


def test_assets_that_share_a_path():
    panel, beta, ticks = RETURNS[40:].reshape(-1, 2) * [1, 3], np.array([1, 2.5]), [TICK, 3 * TICK]
    model = pgas.msv_model(panel, priors={"beta": beta, "phi": 0.9, "sigma": 0.4})
    smoothed = grid.grid_smoother(rounded.volatility(panel, ticks, 0, 0.9, 0.4, beta=beta))
    assert_smoothed(fit(model, 2_000, tune=200)["x"], smoothed)
