"""A model of rounded returns serves every function after the fit."""

import numpy as np
import pytest
from scipy import special, stats

import pymc_pgas as pgas
from tests.exact import grid, rounded
from tests.exact.monte_carlo import assert_mean
from tests.exact.reference import simulate_returns
from tests.sampling.models import sample

TICK = np.linspace(0.6, 1.2, 150)
RETURNS = TICK * (simulate_returns(0.0, 0.9, 0.4, 150, seed=8) / TICK).round()
TRUTH = {"mu": 0.0, "phi": 0.9, "sigma": 0.4}
JUMPS = {"jump_rate": 0.05, "jump_mean": -1.0, "jump_sd": 3.0}


@pytest.mark.parametrize(
    "options, values, exact",
    [
        ({}, {}, {}),
        ({"errors": "t", "leverage": True}, {"nu": 5, "rho": -0.6}, {"nu": 5, "rho": -0.6}),
        ({"jumps": True}, JUMPS, {"jumps": JUMPS.values()}),
    ],
    ids=["normal", "t errors and leverage", "jumps"],
)
def test_the_filter_scores_the_intervals(options, values, exact):
    returns, tick = np.r_[np.nan, RETURNS[-39:]], TICK[-40:]
    model = pgas.sv_model(returns, tick=tick, **options)
    filters = [
        pgas.particle_filter(model, TRUTH | values, particles=500, random_seed=k) for k in range(10)
    ]
    totals = np.array([each["log_likelihood"].sum() for each in filters])
    expected = grid.grid_filter(rounded.volatility(returns, tick, **TRUTH, **exact))
    # The likelihood's estimate is unbiased, and its log's is not.
    assert stats.ttest_1samp(np.exp(totals - expected.log_likelihood), 1).pvalue > 0.001
    assert totals.std() < 0.3


def test_the_pit_is_spread_over_the_interval():
    model = pgas.sv_model(RETURNS, tick=TICK)
    pit = pgas.residuals(TRUTH, model, kind="pit", random_seed=1)["y"].to_numpy()
    zeros = pit[RETURNS == 0]
    assert len(zeros) > 45
    assert np.ptp(zeros) > 0.3
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def test_volatility_forecasts_and_evidence():
    returns, tick = RETURNS[-30:], TICK[-30:]
    model = pgas.sv_model(returns, tick=tick, priors={"phi": 0.9, "sigma": 0.4})
    idata = sample(model, 1000, tune=200)
    x = idata.posterior["x"].to_numpy()[0]
    volatility = pgas.path_summary(idata, model, volatility=True)["mean"]
    np.testing.assert_allclose(volatility, np.exp(x / 2).mean(axis=0), rtol=1e-6)

    future = pgas.forecast(idata, model, random_seed=1)["y"].to_numpy().ravel()
    mu = idata.posterior["mu"].to_numpy()[0]
    variance = np.exp(mu + 0.9 * (x[:, -1] - mu) + 0.4**2 / 2).mean() + TICK[-1] ** 2 / 12
    assert_mean(future**2, variance)

    levels = np.linspace(-5, 5, 101)
    logs = [
        grid.grid_filter(rounded.volatility(returns, tick, level, 0.9, 0.4)).log_likelihood
        for level in levels
    ]
    prior = stats.norm(np.log(np.mean(returns**2)), 100).logpdf(levels)
    found = pgas.marginal_likelihood(idata, model, random_seed=1)
    assert (
        abs(found["log_marginal_likelihood"] - special.logsumexp(logs + prior, b=0.1))
        < 4 * found["standard_error"]
    )
