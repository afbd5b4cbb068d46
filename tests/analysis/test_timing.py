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


def test_an_observation_that_is_dated_after_its_state_is_refused():
    model = declare(lambda x: pm.Normal("y", 0, pt.exp(x[:-1] / 2), observed=Y[1:], dims="later"))
    with pytest.raises(ValueError, match=r"'y' of 2020-01-02.* count on 2020-01-01"):
        pgas.particle_filter(model, {}, particles=10)


def test_the_last_day_with_leverage_and_t_errors_is_scored_as_any_other():
    returns, parameters = [*Y[:9], -6.0], TRUTH | {"rho": -0.8, "nu": 4.0}
    model = pgas.sv_model(returns, errors="t", leverage=True)
    exact = with_a_next_state(returns, parameters)
    assert_filters_as(
        lambda seed: pgas.particle_filter(model, parameters, random_seed=seed), [exact]
    )


def test_a_dummy_for_the_last_day_counts_there_and_has_no_known_future():
    dummy = 2.0 * (np.arange(30) == 29)
    model = declare(lambda x: pm.Normal("y", 0, pt.exp(x / 2 + dummy), observed=Y))
    volatility = pgas.path_summary(point_mass(2, x=PATH), model, volatility=True)["mean"]
    np.testing.assert_allclose(volatility, np.exp(PATH / 2 + dummy))
    with_leverage = declare(lambda x: pgas.Returns("y", x, mean=dummy, rho=-0.5, observed=Y))
    for each in (model, with_leverage):
        with pytest.raises(pgas.UnsupportedModelError, match=r"pm\.Data"):
            pgas.forecast(point_mass(2, x=PATH), each)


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
    y = np.column_stack([np.full(len(flat(future["y"])), Y[-1]), flat(future["y"])])
    assert_moments((y[:, 1:] - 2 - 0.8 * y[:, :-1]) * np.exp(-flat(future["x"]) / 2), 0, 1)


def test_risk_needs_returns_and_every_day_of_a_sum():
    fit = point_mass(200, **TRUTH, x_last=0.0)
    with pytest.raises(ValueError, match="holds no returns"):
        pgas.value_at_risk(
            pgas.forecast(fit[["x_last"]], declare(lambda x: pm.Potential("like", -(x**2))))
        )
    future = pgas.forecast(fit, pgas.sv_model(RETURNS), 3)
    with pytest.raises(ValueError, match="every day of the forecast"):
        pgas.value_at_risk(future.sel(horizon=[1, 3]), cumulative=True)


RHO = -0.7


def by_hand(now, following):
    innovation = (following - TRUTH["mu"] - TRUTH["phi"] * (now - TRUTH["mu"])) / TRUTH["sigma"]
    return RHO * pt.exp(now / 2) * innovation, pt.exp(now / 2) * np.sqrt(1 - RHO**2)


def as_a_potential(x):
    pm.Potential("y", pm.logp(pm.Normal.dist(*by_hand(x[:-1], x[1:])), Y[:-1]).sum())
    pm.Potential("last", pm.logp(pm.Normal.dist(0, pt.exp(x[-1] / 2)), Y[-1]))


def with_a_break(x):
    pgas.Returns("y", x, mean=pt.zeros(30)[20:].set(pm.Normal("shift")), rho=RHO, observed=Y)


def with_scattered_dummies(x):
    pgas.Returns("y", x, mean=pt.zeros(30)[::7].set(pm.Normal("shift")), rho=RHO, observed=Y)


@pytest.mark.parametrize("likelihood", [as_a_potential, with_a_break, with_scattered_dummies])
def test_leverage_counts_on_its_own_day_however_it_is_written(likelihood):
    model = declare(likelihood)
    parameters = {rv.name: 0 for rv in model.free_RVs if rv.name != "x"}
    assert_filters_as(
        lambda seed: pgas.particle_filter(model, parameters, particles=5000, random_seed=seed),
        [grid.grid_filter(grid.volatility(Y, **TRUTH, rho=RHO))],
    )


def test_what_needs_an_ordinary_day_says_that_there_is_none():
    with pytest.raises(pgas.UnsupportedModelError, match=r"'y' on a single day.*skips"):
        pgas.residuals({"shift": 0}, declare(with_scattered_dummies), kind="pit")


def test_a_measure_that_starts_a_day_later_counts_on_its_own_days():
    measure = np.random.default_rng(2).normal(size=29)

    def likelihood(x):
        pgas.Returns("y", x, rho=RHO, observed=Y)
        pm.Normal("z", x[1:], 1.5, observed=measure, dims="later")

    model, space = declare(likelihood), grid.volatility(Y, **TRUTH, rho=RHO)

    def pointwise(x):
        terms = grid.log_normal(measure[:, None], x, 1.5)
        return space.pointwise(x) + np.vstack([0 * terms[:1], terms])

    assert_filters_as(
        lambda seed: pgas.particle_filter(model, {}, particles=5000, random_seed=seed),
        [grid.grid_filter(space._replace(pointwise=pointwise))],
    )
    errors = pgas.residuals(point_mass(2, x=PATH), model)["z"]
    np.testing.assert_allclose(errors, (measure - PATH[1:]) / 1.5)
    assert pgas.residuals({}, model, kind="pit", random_seed=1)["z"].notnull().all()


def test_a_break_counts_from_its_day_and_goes_on():
    model, fit = declare(with_a_break), point_mass(4000, x=PATH, shift=3.0)
    errors = pgas.residuals(fit.isel(draw=[0]), model)["y"]
    np.testing.assert_allclose(errors, (Y - 3.0 * (np.arange(30) >= 20)) * np.exp(-PATH / 2))
    future = pgas.forecast(fit, model, random_seed=1)
    assert_moments(flat((future["y"] - 3) * np.exp(-future["x"] / 2)), 0, 1)


def test_residuals_of_t_errors_are_in_standard_deviations_or_refused():
    model = declare(lambda x: pgas.Returns("y", x, nu=pm.HalfNormal("nu", 9), observed=Y))
    errors = pgas.residuals(point_mass(2, x=PATH, nu=4.0), model)["y"]
    np.testing.assert_allclose(errors, Y * np.exp(-PATH / 2) / np.sqrt(2))
    with pytest.raises(ValueError, match="infinite"):
        pgas.residuals(point_mass(2, x=PATH, nu=1.5), model)
