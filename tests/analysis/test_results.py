"""What `pm.sample` really returns: whole, without its path, and saved and loaded."""

import subprocess
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_pgas as pgas
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import posterior
from tests.analysis.fits import QUIET, TRUTH, dates, declaring, flat, point_mass, simulated_returns
from tests.exact import grid
from tests.exact.monte_carlo import assert_same_mean, assert_standard_normal

RETURNS = simulated_returns(60)
RETURNS.iloc[[7, -1]] = np.nan, -3.0
SHORT = {"draws": 200, "tune": 200, "chains": 2, "random_seed": 1, **QUIET}


@pytest.fixture(scope="module")
def model():
    return pgas.sv_model(RETURNS, leverage=True)


@pytest.fixture(scope="module")
def idata(model):
    return pm.sample(model=model, **SHORT)


def test_a_result_without_its_path_gives_the_same_forecast(model, idata):
    light = pm.sample(model=model, var_names=["mu", "phi", "sigma", "rho"], **SHORT)
    assert "x" not in light.posterior
    first, second = (pgas.forecast(fit, model, 3, random_seed=2) for fit in (idata, light))
    xr.testing.assert_allclose(first, second)
    summary = pgas.path_summary(light, model, volatility=True, draws=20)
    assert summary.indexes["time"].equals(RETURNS.index)


def test_each_row_of_a_batched_path_has_its_last_state():
    with declaring(asset=["a", "b"], time=dates(20)) as model:
        x = pgas.AR1("x", pm.Normal("mu", dims="asset"), 0.9, 0.3, dims=("asset", "time"))
        pgas.Returns("y", x, observed=RETURNS[10:50].to_numpy().reshape(2, 20))
    idata = pm.sample(model=model, **SHORT | {"draws": 10, "tune": 10})
    expected = flat(idata.posterior["x"][..., -1])
    del idata.posterior["x"]
    np.testing.assert_array_equal(Fit(idata, model).last_states("x"), expected)
    assert pgas.path_summary(idata, model)["mean"].dims == ("asset", "time")


def test_a_path_that_is_drawn_again_matches_the_grid(model):
    count, parameters = 1000, TRUTH | {"rho": -0.6}
    summary = pgas.path_summary(point_mass(count, **parameters), model, prob=0.8, random_seed=3)
    exact = grid.grid_smoother(grid.volatility(RETURNS, **parameters, spacing=0.05))
    assert_standard_normal(
        (summary["mean"].to_numpy() - exact.mean) / np.sqrt(exact.variance / count)
    )
    below = exact.probabilities.cumsum(axis=1) - exact.probabilities / 2
    for name, share in (("lower", 0.1), ("upper", 0.9)):
        found = [
            np.interp(x, exact.grid, p) for x, p in zip(summary[name].values, below, strict=True)
        ]
        assert_standard_normal((np.array(found) - share) / np.sqrt(0.09 / count))


def test_a_forecast_is_the_same_as_appending_missing_days():
    def fit(returns):
        model = pgas.sv_model(returns, leverage=True, priors=TRUTH | {"rho": -0.7})
        return pm.sample(model=model, **SHORT | {"draws": 2000, "chains": 1}), model

    ahead = pgas.forecast(*fit(RETURNS), horizon=3, random_seed=4)
    appended = posterior(fit(RETURNS.reindex(dates(63)))[0]).isel(time=slice(60, None))
    for statistic in (lambda d: d["x"], lambda d: d["x"] ** 2, lambda d: abs(d["y"])):
        assert_same_mean(flat(statistic(ahead)), flat(statistic(appended)))


@pytest.mark.long
def test_a_saved_result_serves_in_a_new_process(model, idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    RETURNS.to_pickle(tmp_path / "returns.pickle")
    script = """
import arviz as az, pandas as pd, pymc_pgas as pgas, xarray as xr
idata = az.from_netcdf("fit.nc")
model = pgas.sv_model(pd.read_pickle("returns.pickle"), leverage=True)
xr.Dataset({
    "forecast": pgas.forecast(idata, model, 2, random_seed=5)["y"],
    "factor": pgas.inefficiency(idata)["x"],
    "band": pgas.path_summary(idata)["upper"],
    "residual": pgas.residuals(idata, model)["y"],
    "filtered": pgas.particle_filter(model, idata, random_seed=5)["x"],
}).to_netcdf("found.nc")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    expected = {
        "forecast": pgas.forecast(idata, model, 2, random_seed=5)["y"],
        "factor": pgas.inefficiency(idata)["x"],
        "band": pgas.path_summary(idata)["upper"],
        "residual": pgas.residuals(idata, model)["y"],
        "filtered": pgas.particle_filter(model, idata, random_seed=5)["x"],
    }
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "found.nc"), xr.Dataset(expected))


def test_the_plot_shows_no_return_on_a_missing_day(idata, model):
    plt.switch_backend("agg")
    top, _ = pgas.plot_volatility(idata, model)
    plt.close(top.figure)
    np.testing.assert_allclose(top.lines[0].get_ydata(), RETURNS)


# LOO given the path may well find an influential day: the manual says why it is not the score.
@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
# ArviZ 0.23 calls Matplotlib in a way that it has deprecated.
@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")
def test_arviz_reads_the_result(model, idata):
    names = ["mu", "phi", "sigma"]
    summary = az.summary(idata, var_names=names, round_to=6)
    assert summary.loc["phi", "mean"] == pytest.approx(
        idata.posterior["phi"].mean().item(), abs=1e-5
    )
    # The two estimators end their sums at different lags. In so short a run that can part them
    # widely for one variable, so they are compared over all the states.
    ratios = 400 / az.ess(idata, method="mean")["x"] / pgas.inefficiency(idata)["x"]
    assert ratios.median().item() == pytest.approx(1, rel=0.15)
    plt.switch_backend("agg")
    az.plot_trace(idata, var_names=names)
    assert sum(len(ax.lines) for ax in plt.gcf().get_axes()) >= 6
    plt.close("all")
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    assert az.loo(idata, pointwise=True).pareto_k.size == RETURNS.count()
