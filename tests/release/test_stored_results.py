"""Results that users stored with a release open whole, and work in the functions after a fit."""

import arviz as az
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_pgas as pgas
from tests.exact import grid
from tests.exact.monte_carlo import assert_standard_normal
from tests.release.write import CASES, LATER, PANEL, STORED

COMMITS = ["3fa6f47", "7a441cc"]
FITS = [(commit, name) for commit in COMMITS for name in CASES]
FITS = [
    (commit, name) for commit, name in FITS if CASES[name].first_release in (COMMITS[0], commit)
]
FIXED = {"mu": 0.5, "phi": 0.9, "sigma": 0.3}
each_commit = pytest.mark.parametrize("commit", COMMITS)
# The fits are very short, to keep their files small.
pytestmark = pytest.mark.filterwarnings("ignore:.*(heavy tail|pareto):UserWarning")


def load(commit, name):
    file = STORED / commit / f"{name}.nc"
    return az.from_netcdf(str(file)) if name in CASES else xr.load_dataset(file)


def assert_finite(result, **sizes):
    result = result.to_dataset(name="value") if isinstance(result, xr.DataArray) else result
    assert result.data_vars
    assert {name: result.sizes[name] for name in sizes} == sizes
    assert all(np.isfinite(each).all() for each in result.data_vars.values())


@pytest.fixture(scope="module", params=FITS, ids="-".join)
def fit(request):
    commit, name = request.param
    return load(commit, name), CASES[name].declare(), name


@pytest.fixture(autouse=True)
def figures():
    matplotlib.use("agg")
    yield
    plt.close("all")


def test_every_stored_name_is_still_in_use(fit):
    idata, model, _ = fit
    assert set(idata.posterior.data_vars) <= set(model.named_vars)
    np.testing.assert_array_equal(idata.observed_data["time"], PANEL.index)
    assert set(pgas.inefficiency(idata)) == {n for n in idata.posterior if not n.endswith("_raw")}


def test_the_path_and_the_residuals(fit):
    idata, model, name = fit
    band = pgas.path_summary(idata, model, var_name="x", random_seed=1)
    assert (band["lower"] < band["upper"]).all()
    if CASES[name].paths_kept:
        np.testing.assert_allclose(band["mean"], idata.posterior["x"].mean(["chain", "draw"]))
    if name == "factors":
        assert_finite(pgas.covariance(idata, model, random_seed=1))
        assert np.ravel(pgas.plot_loadings(idata))[0].has_data()
    else:
        assert_finite(pgas.residuals(idata, model, random_seed=1), time=len(PANEL))
        axes = pgas.plot_volatility(idata, model, var_name="x", random_seed=1)
        assert all(ax.has_data() for ax in np.ravel(axes))


def test_forecasts_and_scores(fit):
    idata, model, name = fit
    assert_finite(pgas.forecast(idata, model, horizon=2, random_seed=1), chain=2, horizon=2)
    filtered = pgas.particle_filter(model, idata, random_seed=1)
    assert_finite(filtered["log_likelihood"], time=len(PANEL))
    if name == "no_path":
        assert_finite(pgas.marginal_likelihood(idata, model, random_seed=1)["standard_error"])


@each_commit
@pytest.mark.parametrize("name", ["no_path", "many"])
def test_a_forecast_starts_from_the_stored_last_states(commit, name):
    stored = load(commit, name)
    if name == "many":
        stored = draws = last = stored.sel(series="a")
    else:
        draws, last = stored.posterior, stored.sample_stats
    future = pgas.forecast(stored, CASES["no_path"].declare(), draws=50, random_seed=1)
    mu, phi, sigma = (draws[name].to_numpy() for name in FIXED)
    # Each of the two steps recorded it.
    expected = mu + phi * (np.atleast_3d(last["x_last"])[..., -1] - mu)
    shocks = (future["x"].to_numpy()[..., 0] - expected) / sigma
    scores = shocks.mean(), (np.mean(shocks**2) - 1) / np.sqrt(2)
    assert_standard_normal(np.multiply(scores, np.sqrt(shocks.size)))


@each_commit
def test_a_forecast_gives_its_risk_and_its_plot(commit):
    future = load(commit, "forecast")
    losses = np.sort(-future["y"].sel(horizon=1).to_numpy(), axis=None)
    assert losses[38] <= pgas.value_at_risk(future, level=0.8).sel(horizon=1) <= losses[41]
    assert losses[40] <= pgas.expected_shortfall(future, level=0.8).sel(horizon=1) <= losses[-1]
    assert pgas.plot_forecast(future, PANEL["a"]).has_data()


@each_commit
def test_a_filter_goes_on_from_its_particles_or_says_that_it_cannot(commit):
    model = pgas.sv_model(LATER["a"])
    try:
        later = pgas.particle_filter(model, FIXED, start=load(commit, "filter"), random_seed=1)
    except ValueError as error:
        assert "start" in str(error)
        return
    exact = grid.grid_filter(grid.volatility(LATER["a"].to_numpy(), **FIXED)).log_predictive
    # No day's weights have a coefficient of variation above 1, and there are 512 particles.
    assert_standard_normal((later["log_likelihood"][-5:] - exact[-5:]).to_numpy() * np.sqrt(512))


@each_commit
def test_a_backtest_is_compared_tested_and_plotted(commit):
    backtest, filtered = load(commit, "backtest"), load(commit, "filter")
    table = pgas.compare_scores(
        {"backtest": backtest, "filter": filtered.isel(time=slice(20, None))}
    )
    assert table.loc["backtest", "log_score"] == pytest.approx(backtest["log_score"].item())
    tests = pgas.coverage_tests(backtest["violation"].sel(level=0.95), level=0.95)
    assert float(tests["kupiec"]) == pytest.approx(backtest["kupiec"].sel(level=0.95).item())
    assert pgas.plot_backtest(backtest, level=0.95).has_data()


def test_a_marginal_likelihood_is_compared_with_a_new_one():
    stored = load(COMMITS[1], "evidence")
    model = CASES["no_path"].declare()
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(500, tune=300, chains=1, model=model, random_seed=1, **quiet)
    new = pgas.marginal_likelihood(idata, model, random_seed=1)
    table = pgas.bayes_factors({"stored": stored, "new": new})
    error = np.hypot(stored["standard_error"], new["standard_error"]).item()
    assert_standard_normal(np.diff(table["log_marginal_likelihood"]) / error)
