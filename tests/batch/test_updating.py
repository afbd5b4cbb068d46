import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import linalg

import pymc_pgas as pgas
from tests.analysis.fits import QUIET, TRUTH, dates, declaring, flat, simulated_returns
from tests.exact import grid
from tests.exact.monte_carlo import assert_mean, assert_same_mean

RETURNS = simulated_returns(60)


def fit(model, draws=2000, seed=1, **options):
    return pm.sample(draws, tune=150, chains=1, model=model, random_seed=seed, **QUIET, **options)


def update(idata, model, seed=1):
    """By weights alone: a second fit would be right whatever those were."""
    result = pgas.update(idata, model, random_seed=seed)
    assert "ancestor" in result.sample_stats
    return result


def assert_moments(draws, mean, variance):
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


def noisy_path(y, summed):
    """A Gaussian model, with a prior that follows its data closely."""
    with declaring(time=dates(len(y))) as model:
        level = pm.Normal("level", np.nanmax(y) / 8, 0.4)
        if summed:
            x = pm.Deterministic("x", 0.5 * pm.Normal("z", dims="time").cumsum(), dims="time")
        else:
            x = pgas.AR1("x", 0, 0.9, 0.5, dims="time")
        pm.Normal("y", level + x, 1.0, observed=y, dims="time")
    return model


@pytest.mark.parametrize("summed", [False, True])
def test_a_chain_of_updates_through_a_file_ends_at_a_gaussian_posterior(summed, tmp_path):
    y = np.random.default_rng(1).normal(size=16)
    y[12], y[14] = np.nan, 3.0
    first = noisy_path(y[:11], summed)
    update(fit(first, step=pgas.steps(first)), noisy_path(y[:13], summed)).to_netcdf(tmp_path / "a")
    result = update(az.from_netcdf(tmp_path / "a"), noisy_path(y, summed)).posterior

    days, seen = np.arange(16), ~np.isnan(y)
    path = 1 + np.minimum.outer(days, days) if summed else 0.9 ** abs(days - days[:, None]) / 0.19
    prior, mean = linalg.block_diag(0.16, 0.25 * path), np.append(3 / 8, np.zeros(16))
    reads = np.column_stack([np.ones(16), np.eye(16)])[seen]
    gain = prior @ reads.T @ np.linalg.inv(reads @ prior @ reads.T + np.eye(15))
    mean, covariance = mean + gain @ (y[seen] - reads @ mean), prior - gain @ reads @ prior
    draws = np.column_stack([flat(result["level"]), flat(result["x"])])
    assert_moments(draws, mean, np.diag(covariance))
    gap = np.eye(17)[0] + np.eye(17)[13]
    assert_moments(flat(result["y"])[:, 12], gap @ mean, gap @ covariance @ gap + 1)
    assert 400 <= result.attrs["effective_draws"] < 2000
    if summed:
        np.testing.assert_allclose(0.5 * result["z"].cumsum("time"), result["x"], atol=1e-9)


@pytest.mark.parametrize("errors", [{}, {"nu": 4.0}])
def test_with_leverage_the_last_day_gets_its_next_state(errors):
    returns, parameters = RETURNS[:14].copy(), TRUTH | {"rho": -0.8} | errors
    returns.iloc[11] = -3.0
    options = {"leverage": True, "errors": "t" if errors else "normal", "priors": parameters}
    old, new = (pgas.sv_model(returns[:days], **options) for days in (12, 14))
    draws = flat(update(fit(old, 4000), new).posterior["x"])
    exact = grid.grid_smoother(grid.volatility(returns, **parameters))
    assert_moments(draws, exact.mean, exact.probabilities @ exact.grid**2 - exact.mean**2)


def test_a_factor_model_agrees_with_a_full_fit():
    rng = np.random.default_rng(2)
    panel = rng.normal(size=(41, 1)) + rng.normal(size=(41, 4)) * [0.5, 1, 1, 1]
    panel[-1] = [1.0, 3.5, -1.5, 1.0]
    priors = {"mu": pm.Normal.dist(0, 0.5), "phi": 0.9, "sigma": 0.4, "loadings": [[1.0]]}
    priors |= {"factor_phi": 0.9, "factor_sigma": 0.3}
    old, new = (pgas.fsv_model(panel[:days], priors=priors) for days in (40, 41))
    sides = [
        np.column_stack([flat(p["mu"]), flat(p["x"])[..., -1], flat(p["f"])[:, -1]])
        for p in (update(fit(old, 1200), new).posterior, fit(new, 600, 2).posterior)
    ]
    assert_same_mean(*sides)
    assert_same_mean(*((side - sides[1].mean(axis=0)) ** 2 for side in sides))


@pytest.fixture(scope="module")
def yesterday():
    return fit(pgas.sv_model(RETURNS[:50]), 400)


def test_every_function_takes_the_result_and_the_old_fit_is_left_as_it_was(yesterday):
    model, before = pgas.sv_model(RETURNS[:52]), yesterday.posterior["x"].copy(deep=True)
    result = update(yesterday, model)
    assert type(result) is type(yesterday)
    assert yesterday.posterior["x"].equals(before)
    assert result.posterior["x"].equals(update(yesterday, model).posterior["x"])
    assert pgas.forecast(result, model)["origin"] == RETURNS.index[51]
    np.testing.assert_array_equal(result.observed_data["y"], RETURNS[:52])
    np.testing.assert_array_equal(result.sample_stats["x_last"], result.posterior["x"][..., -1])
    families = np.bincount(result.sample_stats["ancestor"].to_numpy().ravel())
    assert result.posterior.attrs["effective_draws"] == pytest.approx(
        400**2 / (families @ families)
    )


@pytest.mark.parametrize("cause", ["a crash", "another likelihood"])
def test_where_weights_cannot_serve_the_model_is_fitted_again(yesterday, cause):
    crash = RETURNS[:51].copy()
    crash.iloc[-1] = -25.0
    model = pgas.sv_model(crash) if cause == "a crash" else pgas.sv_model(RETURNS[:51], tick=0.5)
    result = pgas.update(yesterday, model, cores=1, random_seed=1)
    assert "accept_rate" in result.sample_stats
    assert result.posterior["x"].shape == (1, 400, 51)
    assert result.posterior.attrs["effective_draws"] == 400


def test_a_bound_that_follows_the_data_is_noticed():
    def bounded(y):
        with declaring() as model:
            mu = pm.Normal("mu", pm.Uniform("centre", -3, np.max(y)), 1)
            pgas.Returns("y", pgas.AR1("x", mu, 0.9, 0.3, shape=len(y)), observed=y)
        return model

    y = np.array([0.5, -1, 0.3, 0.8, -0.6, 0.2, 1.0])
    result = pgas.update(fit(bounded(y[:-1]), 100), bounded(y), cores=1, random_seed=1)
    assert "ancestor" not in result.sample_stats


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        (
            RETURNS.mask(RETURNS.index == RETURNS.index[7], 0.3),
            "first that differs is at 2020-01-10",
        ),
        (RETURNS.mask(RETURNS.index == RETURNS.index[7]), "first that differs is at 2020-01-10"),
        (RETURNS.drop(RETURNS.index[7]), "has 2020-01-13 where the fit had 2020-01-10"),
        (RETURNS[1:], "has 2020-01-02 where the fit had 2020-01-01"),
        (RETURNS[:49], "lacks the fit's labels from 2020-03-10"),
        (RETURNS.to_numpy()[np.r_[:7, 8, 7, 9:60]], "first that differs is at 7"),
    ],
)
def test_revised_data_are_refused_by_date(yesterday, returns, message):
    with pytest.raises(ValueError, match=message):
        pgas.update(yesterday, pgas.sv_model(returns))


def test_other_variables_and_revised_regressors_are_refused(yesterday):
    with pytest.raises(ValueError, match="other free variables"):
        pgas.update(yesterday, pgas.sv_model(RETURNS, errors="t"))
    rate = pd.Series(np.linspace(1, 2, 60), RETURNS.index)
    idata = fit(pgas.sv_model(RETURNS[:50], regressors=rate[:50]), 50)
    rate.iloc[3] = 0
    with pytest.raises(ValueError, match=r"'regressors' are not .* at 2020-01-06"):
        pgas.update(idata, pgas.sv_model(RETURNS, regressors=rate))


def test_a_whole_result_of_fit_many(tmp_path):
    table = pd.DataFrame({name: simulated_returns(24, seed) for seed, name in enumerate("abc")})
    table.iloc[-1, 0] = 2.0

    def build(returns):
        return pgas.sv_model(returns, priors=TRUTH)

    options = {"chains": 1, "tune": 100, "cores": 1, "random_seed": 1, "progressbar": False}
    pgas.fit_many(table[["a", "b"]][:22], build, draws=600, **options).to_netcdf(tmp_path / "a")
    fits = xr.load_dataset(tmp_path / "a")
    fits = pgas.update(fits, table[["a", "b"]][:23], build=build, cores=1, random_seed=1)
    table.iloc[4, 1] += 1
    with pytest.warns(UserWarning, match="b: .*first that differs is at 2020-01-07"):
        today = pgas.update(fits, table, build=build, cores=1, random_seed=1)
    assert 150 <= today["effective_draws"].sel(series="a") < fits["effective_draws"].sel(series="a")
    for name in "ac":
        exact = grid.grid_smoother(grid.volatility(table[name], **TRUTH))
        one = today.sel(series=name)
        assert_mean(flat(one["x_last"]), exact.mean[-1])
        assert np.corrcoef(one["x_mean"], exact.mean)[0, 1] > 0.98
        assert pgas.forecast(one, build(table[name]))["origin"] == table.index[-1]
    with pytest.raises(ValueError, match=r"lacks the series \['b'\]"):
        pgas.update(fits, table[["a"]], build=build)
    with pytest.raises(TypeError, match=r"update\(fits, table\)"):
        pgas.update(fits, build(table["a"]))


@pytest.mark.long
def test_a_vars_ragged_row_may_be_filled_in_but_not_revised():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(22, 2)), dates(22), ["a", "b"])
    ragged, priors = table[:-1].copy(), {"intercept": 0.0, "impact": np.eye(2), "mu": 0.0}
    ragged.iloc[-1, 0] = np.nan
    priors["coefficients"] = pm.Normal.dist(0, 1)

    def model(rows):
        return pgas.var_model(rows, lags=1, volatility="constant", priors=priors)

    idata, lags = fit(model(ragged), 500), table.to_numpy()[:-1]
    draws = flat(pgas.update(idata, model(table), random_seed=1).posterior["coefficients"])
    assert_mean(draws[:, 0], np.linalg.solve(lags.T @ lags + np.eye(2), lags.T @ table[1:]).T)
    table.iloc[-2, 1] += 1
    with pytest.raises(ValueError, match=f"differs is at {table.index[-2].date()}, b"):
        pgas.update(idata, model(table))
