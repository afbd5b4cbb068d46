"""Every function after the fit takes a model that PyMC has rebuilt, and gives the same results."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.fgraph import clone_model
from pymc.model.transform import optimization
from pymc.model.transform.basic import prune_vars_detached_from_observed
from pymc.model.transform.conditioning import change_value_transforms, remove_value_transforms

import pymc_pgas as pgas
from tests.analysis.fits import QUIET, TRUTH, flat, point_mass, simulated_returns

RETURNS, PATH = simulated_returns(20), np.sin(np.arange(20))
VALUES = TRUTH | {"rho": -0.5}
TRANSFORMS = {
    "clone": clone_model,
    "pickle": lambda model: cloudpickle.loads(cloudpickle.dumps(model)),
    "freeze": optimization.freeze_dims_and_data,
    "frozen class": getattr(optimization, "freeze_model", clone_model),  # from PyMC 6.5
    "prune": prune_vars_detached_from_observed,
    "do": lambda model: pm.do(model, {"mu": VALUES["mu"]}),
    "observe": lambda model: pm.observe(model, {"mu": VALUES["mu"]}),
    "untransformed": lambda model: remove_value_transforms(model, ["rho_raw"]),
    "retransformed": lambda model: change_value_transforms(
        model, {"rho_raw": pm.distributions.transforms.Interval(0, 1)}
    ),
}


def after_the_fit(model):
    known = [variable.name for variable in model.free_RVs + model.deterministics]
    values = {name: value for name, value in VALUES.items() if name in known}
    fit = point_mass(4, x=PATH, **values)
    return [
        pgas.particle_filter(model, values, particles=200, random_seed=1)[["x", "log_likelihood"]],
        pgas.forecast(fit, model, 2, random_seed=1)[["x"]],
        pgas.residuals(fit, model),
        pgas.path_summary(fit, model, volatility=True),
    ]


def with_returns(returns):
    return pgas.sv_model(returns, leverage=True)


@pytest.fixture(scope="module", params=["complete", "gaps"])
def original(request):
    returns = (
        RETURNS.mask(RETURNS.index == RETURNS.index[5]) if request.param == "gaps" else RETURNS
    )
    return returns, after_the_fit(with_returns(returns))


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_transformed_model_gives_the_same_results(original, transform):
    returns, expected = original
    found = after_the_fit(TRANSFORMS[transform](with_returns(returns)))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.to_dataarray(), other.to_dataarray(), atol=1e-4)


def test_a_model_that_is_given_its_data_afterwards_fits_and_forecasts():
    with pm.Model(coords={"time": RETURNS.index}) as generative:
        x = pgas.AR1("x", pm.Normal("mu"), 0.9, pm.HalfNormal("sigma"), dims="time")
        pgas.Returns("y", x, rho=-0.5)
    model = pm.observe(generative, {"y": RETURNS.to_numpy()})
    idata = pm.sample(10, tune=10, chains=1, model=model, random_seed=1, **QUIET)
    with pm.Model(coords={"time": RETURNS.index}) as plain:
        x = pgas.AR1("x", pm.Normal("mu"), 0.9, pm.HalfNormal("sigma"), dims="time")
        pgas.Returns("y", x, rho=-0.5, observed=RETURNS.to_numpy())
    found, expected = (pgas.forecast(idata, each, 2, random_seed=1) for each in (model, plain))
    xr.testing.assert_allclose(found, expected)
    errors = RETURNS.to_numpy() * np.exp(-flat(idata.posterior["x"]) / 2)
    np.testing.assert_allclose(pgas.residuals(idata, model)["y"], errors.mean(axis=0))


def test_single_precision_gives_the_same_results(original):
    returns, expected = original
    with pytensor.config.change_flags(floatX="float32"):
        found = after_the_fit(with_returns(returns))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.to_dataarray(), other.to_dataarray(), atol=1e-3)
