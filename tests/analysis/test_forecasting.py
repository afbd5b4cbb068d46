import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_pgas as pgas
from pymc_pgas.structure.errors import UnsupportedModelError
from tests.analysis.fits import (
    TRUTH,
    assert_independent_mean,
    assert_moments,
    dates,
    declaring,
    flat,
    point_mass,
    simulated_returns,
)

DRAWS, LAST = 20_000, 1.2
RETURNS = simulated_returns(40)
MU, PHI, SIGMA = TRUTH.values()


def closed_form(horizon, last=LAST, mu=MU, phi=PHI, sigma=SIGMA):
    """The mean and variance of an AR(1) at each of the next steps."""
    decay = np.power.outer(phi, np.arange(1, horizon + 1)).T
    return mu + decay * (last - mu), sigma**2 * (1 - decay**2) / (1 - np.square(phi))


def mean_square(mean, variance):
    return np.exp(mean + variance / 2)


def test_the_basic_model_matches_the_closed_form():
    fit = point_mass(DRAWS, **TRUTH, x=np.append(np.zeros(39), LAST))
    result = pgas.forecast(fit, pgas.sv_model(RETURNS), horizon=60, draws=DRAWS, random_seed=1)
    mean, variance = closed_form(60)
    assert_moments(flat(result["x"]), mean, variance)
    assert_moments(flat(result["y"]), 0, mean_square(mean, variance))
    x = flat(result["x"]) - mean
    assert_independent_mean(x[:, 1:] * x[:, :-1], PHI * variance[:-1])
    assert_moments(flat(result["y"] * np.exp(-result["x"] / 2)), 0, 1)
    assert result["y"].dims == ("chain", "draw", "horizon")
    assert result["horizon"].to_numpy().tolist() == list(range(1, 61))
    assert result["origin"] == RETURNS.index[-1]


@pytest.mark.parametrize(("draws", "count"), [(None, 36_000), (200, 200), (333, 334), (50, 50)])
def test_each_draw_is_continued_with_its_own_parameters(draws, count):
    fit = point_mass(240, **TRUTH | {"sigma": 1e-9}, x_last=0.0).sel(draw=slice(20, None))
    rng = np.random.default_rng(1)
    for name in ("mu", "phi", "x_last"):
        fit[name] = ("chain", "draw"), rng.uniform(-1, 1, (2, 100))
    x = pgas.forecast(fit, pgas.sv_model(RETURNS), horizon=2, draws=draws)["x"].sel(horizon=2)
    assert x.size == count
    gaps = x - (fit["mu"] + fit["phi"] ** 2 * (fit["x_last"] - fit["mu"]))
    assert gaps.size == min(count, 200)
    np.testing.assert_allclose(gaps, 0, atol=1e-7)
    assert np.ptp(np.unique(x.round(4), return_counts=True)[1]) <= count / 100 + 1


@pytest.mark.parametrize(
    ("days", "known"),
    [
        (pd.bdate_range("2020-01-01", periods=43), True),
        (pd.period_range("2000Q1", periods=43, freq="Q"), True),
        (pd.date_range("2000-01-31", periods=43, freq="ME"), True),
        (pd.date_range("2000-01-15", periods=43, freq=pd.DateOffset(months=1)), True),
        (pd.bdate_range("2020-01-01", periods=44).delete(12), False),
        (pd.RangeIndex(43), False),
    ],
)
def test_regular_dates_go_on(days, known, tmp_path):
    with declaring(time=days[:40]) as model:
        pgas.Returns("y", pgas.AR1("x", MU, PHI, SIGMA, dims="time"), observed=RETURNS.to_numpy())
    result = pgas.forecast(point_mass(2, x_last=LAST), model, 3, draws=2)
    result.to_netcdf(tmp_path / "forecast.nc")
    assert ("date" in result.coords) == known
    if known:
        expected = days.to_timestamp() if isinstance(days, pd.PeriodIndex) else days
        assert list(result["date"].to_series()) == list(expected[40:])


def test_the_volatility_is_the_standard_deviation():
    model = pgas.sv_model(RETURNS, errors="t", leverage=True)
    fit = point_mass(2, **TRUTH, nu=5.0, rho=-0.6, x_last=LAST)
    result = pgas.forecast(fit, model, 3, draws=50, volatility=True)
    widening = np.sqrt(0.36 + 0.64 * 5 / 3)
    np.testing.assert_allclose(result["volatility"], widening * np.exp(result["x"] / 2))


def test_a_path_may_be_called_volatility():
    with declaring() as model:
        pgas.Returns("y", pgas.AR1("volatility", MU, PHI, SIGMA, shape=40), observed=RETURNS)
    fit = point_mass(2, volatility_last=LAST)
    assert_moments(flat(pgas.forecast(fit, model, random_seed=1)["volatility"]), *closed_form(1))
    with pytest.raises(ValueError, match="another name"):
        pgas.forecast(fit, model, volatility=True)


@pytest.mark.parametrize("options", [{}, {"rho": -0.7}])
def test_a_forecast_from_a_filter_is_the_filter_of_missing_days(options, tmp_path):
    returns = np.append(RETURNS, [-4, np.nan, np.nan])
    short, long = (pgas.sv_model(y, leverage=bool(options)) for y in (returns[:-2], returns))
    pgas.particle_filter(short, TRUTH | options, random_seed=1).to_netcdf(tmp_path / "filter.nc")
    saved = xr.load_dataset(tmp_path / "filter.nc")
    exact = pgas.particle_filter(long, TRUTH | options, particles=20_000, random_seed=2)
    x = flat(pgas.forecast(saved, short, 2, draws=5000, random_seed=3)["x"])
    assert_moments(x, exact["x"].to_numpy()[-2:], exact["x_sd"].to_numpy()[-2:] ** 2)
    with pytest.raises(ValueError, match="the model that was filtered"):
        pgas.forecast(saved, long)


def test_a_seed_fixes_the_draws():
    fit, model = point_mass(10, **TRUTH, x_last=LAST), pgas.sv_model(RETURNS)
    first, again, other = (pgas.forecast(fit, model, 3, random_seed=seed) for seed in (1, 1, 2))
    assert first.identical(again)
    assert (first["y"] != other["y"]).all()


def leverage_with_a_spare_state(returns):
    with declaring() as model:
        rho, x = pm.Normal("rho"), pgas.AR1("x", MU, PHI, SIGMA, shape=len(returns) + 1)
        shock, scale = (x[1:] - MU - PHI * (x[:-1] - MU)) / SIGMA, pt.exp(x[:-1] / 2)
        pm.Normal("y", rho * scale * shock, scale * pt.sqrt(1 - rho**2), observed=returns)
    return model


@pytest.mark.parametrize("last_return", [-6.0, np.nan])
@pytest.mark.parametrize("length", [2, 40])
def test_leverage_carries_the_last_return_into_the_first_state(last_return, length):
    rho, returns = -0.7, np.append(RETURNS[: length - 1], last_return)
    with declaring() as model:
        x = pgas.AR1("x", pm.Normal("mu", shape=1)[0], PHI, SIGMA, shape=length)
        pgas.Returns("y", x, rho=pm.Uniform("rho", -1, 1), observed=returns)
    result = pgas.forecast(point_mass(8000, mu=MU, rho=rho, x_last=LAST), model, 3, random_seed=2)
    x, y = flat(result["x"]), flat(result["y"])
    first = (x[:, 0] - MU - PHI * (LAST - MU)) / SIGMA
    if np.isnan(last_return):
        assert_moments(first, 0, 1)
    else:
        assert_moments(first, rho * last_return * np.exp(-LAST / 2), 1 - rho**2)
    errors = y * np.exp(-x / 2)
    assert_moments(errors, 0, 1)
    assert_independent_mean(errors[:, :-1] * (x[:, 1:] - MU - PHI * (x[:, :-1] - MU)) / SIGMA, rho)


def test_a_path_with_a_spare_state_starts_from_it():
    fit = point_mass(DRAWS, rho=-0.7, x_last=LAST)
    result = pgas.forecast(fit, leverage_with_a_spare_state(RETURNS), 2, random_seed=3)
    assert_moments(flat(result["y"])[:, 0], 0, np.exp(LAST))
    assert_moments(flat(result["x"]), *closed_form(2))


def test_each_asset_has_its_own_path_and_leverage():
    phi, rho, last = np.array([0.9, -0.5]), np.array([-0.8, 0.5]), np.array([1.0, -1.0])
    panel = np.array([RETURNS, RETURNS[::-1]])
    panel[0, 3], panel[:, -1] = np.nan, (-3, 1)
    with declaring(asset=["a", "b"], time=dates(40)) as model:
        x = pgas.AR1("x", 0, pm.Uniform("phi", -1, 1, dims="asset"), 0.3, dims=("asset", "time"))
        pgas.Returns("y", x, rho=rho, observed=panel)
    result = pgas.forecast(point_mass(600, phi=phi, x_last=last), model, 2, random_seed=4)
    assert result["y"].dims == result["x"].dims == ("chain", "draw", "horizon", "asset")
    assert list(result["asset"]) == ["a", "b"]
    shocks = (flat(result["x"])[:, 0] - phi * last) / 0.3
    assert_moments(shocks, rho * panel[:, -1] * np.exp(-last / 2), 1 - rho**2)


@pytest.mark.long
def test_leverage_that_ties_two_paths_together():
    with declaring() as model:
        x = pgas.AR1("x", 0, 0.5, 1, shape=(2, 40))
        shocks = pt.concatenate([(x[:, 1:] - 0.5 * x[:, :-1]).sum(axis=0), [0.0]])
        pm.Normal("y", shocks, 1, observed=np.append(RETURNS[1:], 3))
    result = pgas.forecast(point_mass(2, x_last=[0, 0]), model, draws=600, random_seed=4)
    x = flat(result["x"])[:, 0]
    assert_moments(x @ [[1, 1], [1, -1]], [2, 0], [2 / 3, 2])


def test_a_trend_and_a_volatility_written_with_pymcs_own_paths():
    with declaring() as model:
        start = pm.Normal.dist(0, 5)
        trend = pm.GaussianRandomWalk("trend", pm.Normal("drift"), 0.5, init_dist=start, steps=39)
        rho = pt.stack([MU * (1 - PHI), pm.Uniform("phi")])
        x = pm.AR("x", rho, SIGMA, constant=True, init_dist=start, ar_order=1, shape=40)
        pm.Normal("y", trend, pt.exp(x / 2), observed=RETURNS)
    fit = point_mass(DRAWS, drift=0.3, phi=PHI, trend_last=5.0, x_last=LAST)
    result, steps = pgas.forecast(fit, model, 4, random_seed=5), np.arange(1, 5)
    assert_moments(flat(result["trend"]), 5 + 0.3 * steps, 0.25 * steps)
    assert_moments(flat(result["y"]), 5 + 0.3 * steps, 0.25 * steps + mean_square(*closed_form(4)))


def test_correlated_assets_with_a_partly_missing_row():
    panel = pd.DataFrame({name: simulated_returns(40, seed) for seed, name in enumerate("ab")})
    panel.iloc[5, 0] = np.nan
    model = pgas.msv_model(panel, correlated=True)
    fit = point_mass(4000, phi=PHI, sigma=SIGMA, cholesky=[1.0, 0.8, 0.6], x_last=LAST)
    result = pgas.forecast(fit, model, random_seed=6)
    errors = flat(result["y"] * np.exp(-result["x"] / 2))[:, 0]
    assert_moments(errors, 0, 1)
    assert_independent_mean(errors.prod(axis=1), 0.8)


def test_a_daily_latent_variable_and_a_second_observation_are_drawn_afresh():
    with declaring(time=dates(40)) as model:
        x = pgas.AR1("x", MU, PHI, SIGMA, dims="time")
        jump = pm.Bernoulli("jump", 0.25, dims="time")
        y = pm.Normal("y", 4 * jump, pt.exp(x / 2), observed=RETURNS, dims="time")
        pm.Normal("z", y + x, 0.1, observed=RETURNS, dims="time")
    result = pgas.forecast(point_mass(DRAWS, x_last=LAST), model, 2, random_seed=7)
    assert_moments(flat(result["y"]), 1, 3 + mean_square(*closed_form(2)))
    assert_moments(flat(result["z"] - result["y"] - result["x"]), 0, 0.01)


def test_an_autoregressive_mean_feeds_on_its_own_forecasts():
    values = RETURNS.to_numpy()
    with declaring() as model:
        x = pgas.AR1("x", MU, PHI, SIGMA, shape=39)
        pm.Normal("y", pm.Normal("slope") * values[:-1], pt.exp(x / 2), observed=values[1:])
    result = pgas.forecast(point_mass(DRAWS, slope=0.8, x_last=LAST), model, 3, random_seed=8)
    y = np.column_stack([np.full(DRAWS, values[-1]), flat(result["y"])])
    assert_moments((y[:, 1:] - 0.8 * y[:, :-1]) * np.exp(-flat(result["x"]) / 2), 0, 1)


class TestRegressors:
    @pytest.fixture(scope="class")
    @classmethod
    def run(cls):
        design = pd.DataFrame({"one": 1.0, "rate": np.sin(np.arange(40))}, RETURNS.index)
        model = pgas.sv_model(RETURNS, regressors=design)
        fit = point_mass(DRAWS, **TRUTH, beta=[1.0, 10.0], x_last=LAST)
        return lambda **options: pgas.forecast(fit, model, 2, random_seed=9, **options)

    def test_future_values_are_matched_by_name(self, run):
        result = run(data={"regressors": pd.DataFrame({"rate": [2.0, -1.0], "one": 1.0})})
        assert_moments(flat(result["y"]), np.array([21, -9]), mean_square(*closed_form(2)))

    @pytest.mark.parametrize(
        ("data", "error", "message"),
        [
            (None, ValueError, "'regressors' change with time.*next 2 values"),
            ({"regressors": np.ones((3, 2))}, ValueError, r"shape \(2, 2\)"),
            ({"regressors": np.full((2, 2), np.nan)}, ValueError, "NaN"),
            ({"regressors": pd.DataFrame({"one": [1, 1], "r": 2})}, ValueError, "lack"),
            ({"rates": np.ones(2)}, KeyError, "rates.*regressors"),
        ],
    )
    def test_bad_future_values_are_refused(self, run, data, error, message):
        with pytest.raises(error, match=message):
            run(data=data)


def test_a_nameless_trend_is_not_guessed_at():
    with declaring() as model:
        x = pgas.AR1("x", MU, PHI, SIGMA, shape=40)
        pm.Normal("y", pt.arange(x.shape[0]) / 40, pt.exp(x / 2), observed=RETURNS)
    with pytest.raises(UnsupportedModelError, match=r"pm\.Data"):
        pgas.forecast(point_mass(2, x_last=LAST), model)


@pytest.mark.parametrize(
    ("values", "horizon", "error", "message"),
    [
        (TRUTH | {"x_last": 0.0}, 0, ValueError, "`horizon`"),
        (TRUTH, 1, KeyError, "neither the path 'x'"),
        ({"phi": 0.9, "sigma": 0.1, "x_last": 0.0}, 1, KeyError, r"no value for \['mu'\]"),
        (TRUTH | {"x": np.zeros(30)}, 1, ValueError, "data that it was fitted to"),
    ],
)
def test_a_fit_that_does_not_suit_the_model_is_refused(values, horizon, error, message):
    with pytest.raises(error, match=message):
        pgas.forecast(point_mass(2, **values), pgas.sv_model(RETURNS), horizon)
