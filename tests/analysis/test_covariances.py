"""Covariances, forecasts and scores of factor models, against their formulas and a grid."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_pgas as pgas
from tests.analysis.fits import (
    QUIET,
    assert_independent_mean,
    assert_moments,
    dates,
    declaring,
    flat,
    point_mass,
)
from tests.analysis.test_filtering import RUNS, assert_runs_agree
from tests.exact import grid
from tests.exact.monte_carlo import assert_standard_normal

T, RNG = 24, np.random.default_rng(1)
LOADINGS = RNG.normal([1, 0], [0.3, 0.7], (8, 2))
PANEL = pd.DataFrame(
    RNG.normal(size=(T, 2)) @ LOADINGS.T + RNG.normal(size=(T, 8)), dates(T), list("abcdefgh")
)
PANEL.iloc[:5, 2] = PANEL.iloc[9] = np.nan
X, G = RNG.normal(size=(8, T)), RNG.normal(size=(2, T))
DYNAMICS = {"mu": 0.0, "phi": 0.8, "sigma": 0.5, "factor_phi": 0.9, "factor_sigma": 0.4}


def ready(panel=PANEL, **options):
    priors = DYNAMICS | options.pop("priors", {})
    return pgas.fsv_model(panel, factors=2, identify=False, priors=priors, **options)


def integrated():
    with declaring(time=PANEL.index, asset=PANEL.columns, factor=[0, 1]) as model:
        x = pgas.AR1("x", 0, 0.8, 0.5, dims=("asset", "time"))
        g = pgas.AR1("factor_x", 0, 0.9, 0.4, dims=("factor", "time"))
        loadings = pm.Normal("loadings", dims=("asset", "factor"))
        common = (loadings * pt.exp(g.T)[:, None, :]) @ loadings.T
        cov = common + pt.exp(x.T)[:, :, None] * np.eye(8)
        pm.MvNormal("y", np.zeros(8), cov, observed=PANEL.to_numpy(), dims=("time", "asset"))
    return model


def formula(x, g, widening=1):
    common = np.einsum("ik,...k,jk->...ij", LOADINGS, np.exp(g), LOADINGS)
    return common + widening * np.exp(x)[..., None] * np.eye(8)


def fitted(draws=4):
    return point_mass(draws, loadings=LOADINGS, x=X, factor_x=G)


@pytest.mark.parametrize(
    ("declare", "widening"),
    [(ready, 1), (integrated, 1), (lambda: ready(errors="t", priors={"nu": 5}), 5 / 3)],
)
def test_the_covariance_is_the_formulas(declare, widening):
    model, exact = declare(), formula(X.T, G.T, widening)
    result = pgas.covariance(fitted(), model)
    np.testing.assert_allclose(result["covariance_upper"], exact)
    sds = np.sqrt(np.einsum("tii->ti", exact))
    np.testing.assert_allclose(result["correlation"], exact / sds[:, None] / sds[..., None])
    chosen = {"time": PANEL.index[[7, 3]], "asset": ["d", "a"]}
    draws = pgas.covariance(fitted(), model, coords=chosen, summarise=False)["covariance"]
    expected = result["covariance"].sel(chosen | {"other_asset": ["d", "a"]})
    xr.testing.assert_allclose(draws[0], expected)
    weights = np.array([0, 2, 0, -1, 0, 0, 0, 0])
    book = pgas.path_summary(fitted(), model, volatility=True, weights={"d": -1, "b": 2})
    np.testing.assert_allclose(book["upper"], np.sqrt(exact @ weights @ weights))
    if widening == 1:
        np.testing.assert_allclose(pgas.path_summary(fitted(), model, volatility=True)["mean"], sds)


def test_the_covariance_of_assets_with_one_path():
    model, beta = (
        pgas.msv_model(PANEL, priors={"phi": 0.9, "sigma": 0.3, "beta": np.arange(1, 9)}),
        np.arange(1, 9),
    )
    result = pgas.covariance(point_mass(2, x=G[0]), model)["covariance"]
    np.testing.assert_allclose(result, np.exp(G[0])[:, None, None] * np.diag(beta**2))
    with pytest.raises(ValueError, match="needs a row of several series"):
        pgas.covariance(
            point_mass(2, x=G[0]),
            pgas.sv_model(PANEL["a"], priors={"mu": 0, "phi": 0.9, "sigma": 0.3}),
        )


@pytest.mark.parametrize("declare", [ready, integrated])
def test_tomorrows_returns_have_tomorrows_covariance(declare):
    future = pgas.forecast(fitted(), declare(), draws=20_000, covariance=True, random_seed=1).isel(
        horizon=0
    )
    y, covariance = flat(future["y"]), flat(future["covariance"])
    np.testing.assert_allclose(covariance, formula(flat(future["x"]), flat(future["factor_x"])))
    z = np.linalg.solve(np.linalg.cholesky(covariance), y[..., None])
    assert_independent_mean(z * z.swapaxes(1, 2), np.eye(8))


@pytest.mark.long
def test_a_forecast_starts_from_the_factor_filters_grids():
    model = ready()
    filtered = pgas.particle_filter(model, fitted(), random_seed=1)
    future, last = pgas.forecast(filtered, model, draws=4000, random_seed=1), filtered.isel(time=-1)
    for name, phi, sigma in ("x", 0.8, 0.5), ("factor_x", 0.9, 0.4):
        mean, sd = last[name].to_numpy(), last[f"{name}_sd"].to_numpy()
        assert_moments(flat(future[name])[:, 0], phi * mean, (phi * sd) ** 2 + sigma**2)


@pytest.mark.parametrize("declare", [ready, integrated])
def test_the_first_days_score_is_an_integral_over_the_prior(declare):
    rng, count, seen = np.random.default_rng(2), 200_000, PANEL.iloc[0].notna().to_numpy()
    x, g = rng.normal(0, 0.5 / 0.6, (count, 8)), rng.normal(0, 0.4 / 0.19**0.5, (count, 2))
    root = np.linalg.cholesky(formula(x, g)[:, seen][:, :, seen])
    z = np.linalg.solve(root, np.broadcast_to(PANEL.to_numpy()[0, seen, None], (count, 7, 1)))
    densities = np.prod(stats.norm.pdf(z[..., 0]) / np.einsum("nii->ni", root), axis=1)
    model, values = declare(), {"loadings": LOADINGS}
    runs = [pgas.particle_filter(model, values, particles=64, random_seed=s) for s in range(RUNS)]
    found = np.exp([run["log_likelihood"][0] for run in runs])
    error = np.hypot(densities.std() / count**0.5, found.std(ddof=1) / RUNS**0.5)
    assert_standard_normal((found.mean() - densities.mean()) / error)


@pytest.mark.long
def test_paths_that_share_nothing_are_filtered_as_the_grid_filters_each():
    model, parameters = ready(), {"loadings": np.zeros((8, 2))}
    exact = [grid.grid_filter(grid.volatility(PANEL[k], mu=0, phi=0.8, sigma=0.5)) for k in PANEL]
    runs, early = [], ready(PANEL[:15])
    for seed in range(RUNS):
        start = pgas.particle_filter(early, parameters, particles=64, random_seed=seed)
        runs.append(pgas.particle_filter(model, parameters, start=start, random_seed=seed))
    assert_runs_agree(
        [np.exp(r["log_likelihood"] - sum(e.log_predictive for e in exact)) for r in runs], 1
    )
    np.testing.assert_allclose(runs[0]["x"], [each.mean for each in exact], atol=1e-3)


def test_a_fit_is_scored_with_its_own_loadings_where_other_assets_lead():
    changed = PANEL.set_axis(PANEL.columns[::-1], axis=1)[PANEL.columns]
    models = [pgas.fsv_model(panel, factors=2, priors=DYNAMICS) for panel in (PANEL, changed)]
    free = [models[0][name] for name in ("leading_loadings", "other_loadings", "loadings")]
    drawn = pm.draw(free, random_seed=1, mode="FAST_COMPILE")
    fit = point_mass(2, **{v.name: x for v, x in zip(free, drawn, strict=True)})
    patterns = [pm.draw(model["loadings"], mode="FAST_COMPILE") == 0 for model in models]
    assert (patterns[0] != patterns[1]).any()
    scores = [
        pgas.particle_filter(*pair, particles=64, random_seed=1)["log_likelihood"]
        for pair in ((models[1], fit), (ready(changed), {"loadings": drawn[-1]}))
    ]
    np.testing.assert_allclose(*scores, atol=1e-6)


@pytest.mark.long
def test_a_portfolio_is_backtested():
    options = {"draws": 20, "tune": 20, "random_seed": 1, "cores": 1, "progressbar": False}
    weights, priors = (
        dict.fromkeys("abcdefgh", 1 / 8),
        {"loadings": LOADINGS, "sigma": 1e-6, "factor_sigma": 1e-6},
    )
    result = pgas.backtest(
        PANEL, lambda rows: ready(rows, priors=priors), train=20, weights=weights, **options
    )
    covariance = formula(np.zeros(8), np.zeros(2))
    exact = stats.multivariate_normal.logpdf(PANEL[20:], cov=covariance)
    shares = stats.norm.cdf(-result["value_at_risk"] / np.sqrt(covariance.mean()))
    tails = 1 - result["level"].to_numpy()
    assert_standard_normal((shares - tails) / np.sqrt(tails * (1 - tails) / 20_000))
    # The factors' draws have weights within a factor of two of their mean.
    assert_standard_normal((result["log_likelihood"].to_numpy() - exact) * np.sqrt(400))


def test_the_kept_days_are_the_chains_own_draws():
    model, options = ready(), {"chains": 1, "tune": 20, "random_seed": 1, **QUIET}
    whole, light = (
        pm.sample(200, model=model, var_names=v, **options) for v in (None, ["loadings"])
    )
    summary, covariance = pgas.path_summary(light, model), pgas.covariance(light, model)
    draws = {name: whole.posterior[name].to_numpy()[0] for name in ("x", "factor_x", "loadings")}
    for day in (0, 13, T - 1):
        x, g, loadings = (each[day % 10 :: 10] for each in draws.values())
        np.testing.assert_allclose(summary["mean"][:, day], x[..., day].mean(axis=0), atol=1e-5)
        exact = np.einsum("nk,nk,nk->n", loadings[:, 0], np.exp(g[..., day]), loadings[:, 1]).mean()
        np.testing.assert_allclose(covariance["covariance"][day, 0, 1], exact, atol=1e-5)


def test_too_few_kept_days_are_refused():
    model = ready()
    light = pm.sample(199, tune=20, chains=1, model=model, var_names=["loadings"], **QUIET)
    with pytest.raises(ValueError, match="at least 200 draws"):
        pgas.covariance(light, model)


def test_a_deterministic_of_other_days_data_is_worked_out_afresh():
    def declare(regressor):
        with declaring() as model:
            mean = pm.Deterministic("mean", regressor[:, None] * pm.Normal("b", shape=2))
            x = pgas.AR1("x", 0, 0.5, 0.3, shape=T)
            pm.Normal("y", mean, pt.exp(x / 2)[:, None], observed=PANEL[["a", "b"]].to_numpy())
        return model

    fit, model = point_mass(2, b=[1.0, 2.0], mean=G[0, :, None] * [1, 2]), declare(G[1])
    scores = [pgas.particle_filter(model, p, random_seed=1) for p in (fit, {"b": [1, 2]})]
    xr.testing.assert_allclose(*scores)
