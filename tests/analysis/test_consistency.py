"""Values go to the asset that they are labelled with, and a fit only with its own data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_pgas as pgas
from tests.analysis.fits import QUIET, TRUTH, point_mass, simulated_returns

RETURNS = simulated_returns(40)
PANEL = pd.DataFrame({"b": RETURNS, "a": 10 * simulated_returns(40, seed=2)})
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


def test_a_fit_is_not_carried_to_newer_data():
    model = pgas.sv_model(RETURNS[:-5])
    idata = pm.sample(10, tune=10, chains=1, model=model, var_names=list(TRUTH), **QUIET)
    assert pgas.forecast(idata, model)["origin"] == RETURNS.index[-6]
    for newer in RETURNS, RETURNS[5:], RETURNS[5:].mask(RETURNS > 1):
        with pytest.raises(ValueError, match="data that it was fitted to"):
            pgas.forecast(idata, pgas.sv_model(newer))
    assert pgas.inefficiency(idata.posterior).equals(pgas.inefficiency(idata))


def test_a_value_that_another_overrules_gets_a_warning():
    model, parameters = pgas.sv_model(RETURNS), TRUTH | {"theta": [0.9, 0.4]}
    pgas.particle_filter(model, parameters, particles=10)
    with pytest.warns(UserWarning, match=r"'phi' is ignored, since \['theta'\]"):
        pgas.particle_filter(model, parameters | {"phi": 0.5}, particles=10)
