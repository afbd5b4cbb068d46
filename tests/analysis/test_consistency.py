"""Values go to the asset that they are labelled with, and a fit only with its own data."""

import copy

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_pgas as pgas
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.values import plug_in
from tests.analysis.fits import QUIET, TRUTH, point_mass, simulated_returns

RETURNS = simulated_returns(40)
PANEL = pd.DataFrame({"b": RETURNS, "a": 10 * simulated_returns(40, seed=2)})
RATE = pd.Series(np.sin(np.arange(40)), RETURNS.index, name="rate")
BETA = pd.Series({"a": 10.0, "b": 1.0})
DYNAMICS = {"phi": 0.9, "sigma": 0.4}


def panel_fit(beta):
    fit = point_mass(20, **DYNAMICS, beta=beta.to_numpy(), x_last=0.0)
    return fit.rename(beta_dim_0="asset").assign_coords(asset=beta.index)


@pytest.mark.parametrize("use", [pgas.forecast, pgas.path_summary, pgas.residuals])
def test_a_model_with_its_columns_in_another_order_is_refused(use):
    with pytest.raises(ValueError, match="labels of 'asset' differ"):
        use(panel_fit(BETA), pgas.msv_model(PANEL))


def test_one_of_many_fits_gets_its_own_assets_back():
    joined = panel_fit(pd.Series({"a": 10.0, "b": 1.0, "c": np.nan})).assign_coords(series="one")
    found, expected = (
        pgas.forecast(fit, pgas.msv_model(PANEL), random_seed=1)["y"]
        for fit in (joined, panel_fit(BETA[::-1]))
    )
    assert found.equals(expected)


def test_the_filter_takes_parameters_by_label():
    named, ordered = (
        pgas.particle_filter(pgas.msv_model(PANEL), DYNAMICS | {"beta": beta}, random_seed=1)
        for beta in (BETA, [1.0, 10.0])
    )
    assert named.equals(ordered)


def test_future_regressors_are_taken_by_label():
    design = pd.DataFrame({"one": 1.0, "rate": np.sin(np.arange(40))}, RETURNS.index)
    model = pgas.sv_model(RETURNS, regressors=design)
    fit, row = point_mass(2, **TRUTH, beta=[1.0, 10.0], x_last=0.0), {"rate": 2.0, "one": 1.0}
    expected, *found = (
        pgas.forecast(fit, model, data={"regressors": future}, random_seed=1)
        for future in ([1.0, 2.0], pd.Series(row), xr.DataArray(pd.DataFrame([row])))
    )
    assert all(each.equals(expected) for each in found)


def test_parameters_with_other_labels_are_refused():
    for beta in (BETA.rename(str.upper), {"a": 10.0, "c": 1.0}):
        with pytest.raises(ValueError, match="values of 'beta' have the labels"):
            plug_in(DYNAMICS | {"beta": beta}, pgas.msv_model(PANEL))


def with_leverage(returns=RETURNS[:-5], rate=RATE, **options):
    return pgas.sv_model(returns, **{"leverage": True, "regressors": rate} | options)


@pytest.fixture(scope="module")
def idata():
    return pm.sample(10, tune=10, chains=1, model=with_leverage(), random_seed=1, **QUIET)


def changed(series, position, value):
    return series.mask(series.index == series.index[position], value)


@pytest.mark.parametrize(
    ("options", "difference"),
    [
        ({"returns": RETURNS}, "the fit has 35 from 2020-01-01 .* the model has 40"),
        ({"returns": RETURNS[5:]}, "with 2020-01-08 in the place of 2020-01-01"),
        ({"returns": changed(RETURNS[:-5], 6, 0.5)}, "is at 2020-01-09: it is 0.5"),
        ({"returns": changed(RETURNS[:-5], -1, np.nan)}, "34 values of 'y', and the fit had 35"),
        ({"rate": changed(RATE, 3, 2.0)}, "'regressors' are not those"),
        ({"leverage": False}, r"draws of \['rho_raw', 'rho'\]"),
        ({"priors": {"mu": 0}}, r"draws of \['mu'\], which the model lacks or fixes"),
        ({"errors": "t"}, "other free variables than the model's .*'nu'"),
        ({"errors": "t", "priors": {"nu": 8}}, "another density"),
    ],
)
def test_a_fit_is_refused_any_other_model(idata, options, difference):
    with pytest.raises(ValueError, match=difference):
        Fit(idata, with_leverage(**options))


def test_a_fit_takes_its_model_built_again_and_the_users_additions(idata):
    extended = copy.deepcopy(idata)
    extended.posterior["variance"] = extended.posterior["sigma"] ** 2
    assert Fit(extended, with_leverage()).count == 10
    # Without the sampler's statistics, an addition cannot be told from another model's variable.
    with pytest.raises(ValueError, match=r"\['variance'\].*If you added these"):
        Fit(extended.posterior, with_leverage())


def test_parameters_are_taken_from_other_days_but_not_from_another_model(idata):
    _, values = plug_in(idata, with_leverage(changed(RETURNS, 2, np.nan)))
    assert values["rho"] == pytest.approx(idata.posterior["rho"].mean().item())
    with pytest.raises(ValueError, match="'rho'"):
        plug_in(idata, with_leverage(RETURNS, leverage=False))


def test_a_value_that_another_would_overrule_is_refused():
    model, parameters = pgas.sv_model(RETURNS), TRUTH | {"theta": [0.9, 0.4]}
    plug_in(parameters, model)
    with pytest.raises(ValueError, match=r"'phi' is given as 0.5, but \['theta'\] make it 0.9"):
        plug_in(parameters | {"phi": 0.5}, model)


@pytest.mark.parametrize("positive", [0.55, 0.9, 1])
def test_the_mean_is_that_of_one_mode(positive):
    with pm.Model() as model:
        x = pgas.AR1("x", 0, 0.9, pm.HalfNormal("sigma"), shape=40)
        pm.Normal("y", 0, np.exp(pm.Normal("scale") * x), observed=RETURNS)
    rng = np.random.default_rng(1)
    signs = np.where(rng.random(1000) < positive, 1, -1)
    draws = {"scale": signs * rng.normal(1, 0.15, 1000), "sigma": rng.lognormal(size=1000)}
    _, values = plug_in(xr.Dataset({n: (("chain", "draw"), [x]) for n, x in draws.items()}), model)
    assert values == pytest.approx({name: x[signs > 0].mean() for name, x in draws.items()})
