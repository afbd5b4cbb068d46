import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_pgas as pgas
from pymc_pgas.analysis.fits import days
from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.structure.errors import UnsupportedModelError
from tests.analysis.fits import TRUTH, declaring, flat, point_mass, simulated_returns

RETURNS = simulated_returns(30)
RETURNS.iloc[4] = np.nan


def fit_with(**values):
    fit = point_mass(200, **TRUTH, **values).assign_coords(time=RETURNS.index)
    fit["x"] = ("chain", "draw", "time"), np.random.default_rng(1).normal(size=(2, 100, 30))
    return fit


def assert_summarises(summary, draws, prob=0.95):
    np.testing.assert_allclose(summary["mean"], draws.mean(axis=0))
    limits = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    np.testing.assert_allclose([summary["lower"], summary["upper"]], limits)
    assert summary.indexes["time"].equals(RETURNS.index)


def test_the_path_needs_no_model():
    fit = fit_with()
    assert_summarises(pgas.path_summary(fit, prob=0.5), flat(fit["x"]), 0.5)
    with pytest.raises(TypeError, match="Pass the model"):
        pgas.path_summary(fit, volatility=True)
    assert_summarises(pgas.path_summary(fit, draws=50), flat(fit["x"])[::4])
    with pytest.raises(KeyError, match="pass the model"):
        pgas.path_summary(fit.drop_vars("x"))


@pytest.mark.parametrize("block", [days.BLOCK, 7])
def test_the_volatility_of_t_errors_with_leverage_is_their_standard_deviation(monkeypatch, block):
    monkeypatch.setattr(days, "BLOCK", block)
    fit = fit_with(rho=-0.7, nu=5.0).isel(draw=slice(10))
    model = pgas.sv_model(RETURNS, leverage=True, errors="t")
    scales = np.exp(flat(fit["x"]) / 2) * np.sqrt(0.7**2 + (1 - 0.7**2) * 5 / 3)
    assert_summarises(pgas.path_summary(fit, model, volatility=True), scales)
    np.testing.assert_allclose(pgas.residuals(fit, model)["y"], RETURNS * (1 / scales).mean(axis=0))


def test_draws_with_no_variance_are_left_out_if_few_and_refused_if_many():
    model, fit = pgas.sv_model(RETURNS, errors="t"), fit_with(nu=4.0)
    fit["nu"] = fit["nu"].where(fit["draw"] > 0, 1.9)
    sds = np.sqrt(2) * np.exp(flat(fit["x"][:, 1:]) / 2)
    assert_summarises(pgas.path_summary(fit, model, volatility=True), sds)
    with pytest.raises(ValueError, match="infinite in 25% of the draws"):
        pgas.path_summary(fit.isel(draw=slice(4)), model, volatility=True)


def test_the_volatility_and_the_residuals_are_as_the_model_declares():
    panel = pd.DataFrame({"a": RETURNS, "b": 2 * RETURNS})
    with declaring(time=panel.index, asset=panel.columns) as model:
        x = pgas.AR1("x", 0, 0.9, 0.2, dims="time")
        scale = pm.HalfNormal("beta", shape=2) * pm.math.exp(x)[:, None]
        pm.Normal(
            "y",
            pm.Data("m", np.arange(30.0))[:, None],
            scale,
            observed=panel,
            dims=("time", "asset"),
        )
    fit = fit_with(beta=[1.0, 3.0]).drop_vars(TRUTH)
    scales = np.exp(flat(fit["x"]))[..., None] * [1, 3]
    summary = pgas.path_summary(fit, model, volatility=True)
    assert_summarises(summary, scales)
    assert list(summary["asset"]) == ["a", "b"]
    errors = (panel.to_numpy() - np.arange(30)[:, None]) / scales
    np.testing.assert_allclose(pgas.residuals(fit, model)["y"], errors.mean(axis=0))


def test_jumps_add_to_the_volatility():
    fit = fit_with(jump_rate=0.1, jump_mean=-2.0, jump_sd=3.0)
    summary = pgas.path_summary(fit, pgas.sv_model(RETURNS, jumps=True), volatility=True)
    assert_summarises(summary, np.sqrt(np.exp(flat(fit["x"])) + 0.1 * (9 + 4) - 0.2**2))


def test_unknown_moments_are_not_guessed_at():
    with declaring(time=RETURNS.index) as model:
        x = pgas.AR1("x", 0, 0.9, 0.2, dims="time")
        pm.Cauchy("y", 0, pm.math.exp(x), observed=RETURNS, dims="time")
    with pytest.raises(UnsupportedModelError, match="standard deviation of 'y'"):
        pgas.residuals(fit_with()[["x"]], model)


def test_draws_far_apart_are_each_turned_back_into_free_parameters():
    fit = point_mass(200, **TRUTH, rho=0.0)
    rng = np.random.default_rng(1)
    for name, (low, high) in {"phi": (0.6, 0.999), "sigma": (0.02, 1), "rho": (-0.9, 0.9)}.items():
        fit[name] = ("chain", "draw"), rng.uniform(low, high, (2, 100))
    model = pgas.sv_model(simulated_returns(10), leverage=True)
    points = Points(model, list(fit))
    for row in zip(*map(flat, fit.values()), strict=True):
        wanted = dict(zip(fit, row, strict=True))
        points.flat(wanted)
        np.testing.assert_allclose(points.natural()["theta"], [wanted["phi"], wanted["sigma"]])


def test_a_path_that_takes_both_signs_is_summarised_with_one():
    fit = fit_with()
    fit["x"] = 0.3 * fit["x"] + np.sin(np.arange(30))
    signs = np.random.default_rng(2).choice([-1, 1], (2, 100, 1))
    both = fit.assign(x=fit["x"] * (signs * signs[0, 0]))
    assert_summarises(pgas.path_summary(both), flat(fit["x"]))
