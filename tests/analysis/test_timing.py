"""Each observation counts on its own day, in models with lags, leads and special days."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from tests.analysis.fits import (
    TRUTH,
    assert_moments,
    declaring,
    flat,
    point_mass,
    simulated_returns,
)
from tests.analysis.test_filtering import assert_filters_as, with_a_next_state
from tests.exact import grid

RETURNS = simulated_returns(30)
Y, PATH = RETURNS.to_numpy(), np.sin(np.arange(30))


def declare(likelihood):
    with declaring(time=RETURNS.index, later=RETURNS.index[1:]) as model:
        likelihood(pgas.AR1("x", *TRUTH.values(), dims="time"))
    return model


def lagged_state(x):
    pm.Normal("y", pm.Normal("slope") * x[:-1], pt.exp(x[1:] / 2), observed=Y[1:])


def test_a_lagged_state_is_not_taken_for_leverage():
    model, first_missing = declare(lagged_state), RETURNS.mask(RETURNS.index == RETURNS.index[0])
    assert_filters_as(
        lambda seed: pgas.particle_filter(model, {"slope": 0}, particles=5000, random_seed=seed),
        [grid.grid_filter(grid.volatility(first_missing, **TRUTH))],
    )
    errors = pgas.residuals(point_mass(2, slope=0.5, x=PATH), model)["y"]
    np.testing.assert_allclose(errors, (Y[1:] - 0.5 * PATH[:-1]) * np.exp(-PATH[1:] / 2))


def test_a_day_with_no_observation_is_not_compared():
    filters = {
        "lagged": pgas.particle_filter(declare(lagged_state), {"slope": 0}, particles=100),
        "plain": pgas.particle_filter(pgas.sv_model(RETURNS), TRUTH, particles=100),
    }
    assert (pgas.compare_scores(filters)["days"] == 29).all()


def test_an_observation_that_is_dated_after_its_state_gets_a_warning():
    model = declare(lambda x: pm.Normal("y", 0, pt.exp(x[:-1] / 2), observed=Y[1:], dims="later"))
    with pytest.warns(UserWarning, match="'y' of 2020-01-02.* counts on 2020-01-01"):
        pgas.particle_filter(model, {}, particles=10)


def test_the_last_day_with_leverage_and_t_errors_is_scored_as_any_other():
    returns, parameters = [*Y[:9], -6.0], TRUTH | {"rho": -0.8, "nu": 4.0}
    model = pgas.sv_model(returns, errors="t", leverage=True)
    exact = with_a_next_state(returns, parameters)
    assert_filters_as(
        lambda seed: pgas.particle_filter(model, parameters, random_seed=seed), [exact]
    )


def test_a_dummy_for_the_last_day_counts_there_and_not_after():
    dummy = 2.0 * (np.arange(30) == 29)
    model = declare(lambda x: pm.Normal("y", 0, pt.exp(x / 2 + dummy), observed=Y))
    volatility = pgas.path_summary(point_mass(2, x=PATH), model, volatility=True)["mean"]
    np.testing.assert_allclose(volatility, np.exp(PATH / 2 + dummy))
    future = pgas.forecast(point_mass(4000, x=PATH), model, random_seed=1)
    assert_moments(flat(future["y"] * np.exp(-future["x"] / 2)), 0, 1)


def test_a_first_day_with_a_made_up_lag_has_no_residual():
    def likelihood(x):
        y = pm.Data("data", Y)
        pm.Normal("y", 0.5 * pt.concatenate([[0.0], y[:-1]]), pt.exp(x / 2), observed=y)

    errors = pgas.residuals(point_mass(2, x=PATH), declare(likelihood))["y"]
    np.testing.assert_allclose(errors, [np.nan, *(Y[1:] - 0.5 * Y[:-1]) * np.exp(-PATH[1:] / 2)])


def test_a_regressor_that_is_the_lagged_return_feeds_on_the_forecast():
    returns = RETURNS.mask(RETURNS.index == RETURNS.index[10])
    design = pd.DataFrame({"constant": 1.0, "yesterday": returns.shift(1).fillna(0)})
    fit = point_mass(4000, **TRUTH, beta=[2.0, 0.8], x_last=0.0)
    future = pgas.forecast(fit, pgas.sv_model(returns, regressors=design), 3, random_seed=1)
    y = np.column_stack([np.full(4000, Y[-1]), flat(future["y"])])
    assert_moments((y[:, 1:] - 2 - 0.8 * y[:, :-1]) * np.exp(-flat(future["x"]) / 2), 0, 1)


def test_risk_needs_returns_and_every_day_of_a_sum():
    fit = point_mass(200, **TRUTH, x_last=0.0)
    with pytest.raises(ValueError, match="holds no returns"):
        pgas.value_at_risk(pgas.forecast(fit, declare(lambda x: pm.Potential("like", -(x**2)))))
    future = pgas.forecast(fit, pgas.sv_model(RETURNS), 3)
    with pytest.raises(ValueError, match="every day of the forecast"):
        pgas.value_at_risk(future.sel(horizon=[1, 3]), cumulative=True)
