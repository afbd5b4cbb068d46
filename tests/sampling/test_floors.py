"""A declared model whose variance would sink without a floor is refused, and no other."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from pymc_pgas.sampling.floors import check_floors
from pymc_pgas.structure.reading import reading_for
from tests.sampling.models import RETURNS, declare, sample

DAYS = pd.bdate_range("2024-01-01", periods=60)
HELD = np.where(np.abs(np.arange(60) - 25.5) < 6, 0.125, RETURNS)
ZEROS = np.where(HELD == 0.125, 0, RETURNS)


def checked(likelihood, shape=60, sigma=None):
    with pm.Model(coords={"time": DAYS}) as model:
        sigma = sigma or pm.HalfNormal("sigma", 1)
        likelihood(pgas.AR1("x", 0, 0.9, sigma, shape=shape, dims="time" if shape == 60 else None))
    check_floors(model, reading_for(model))
    return model


def test_sampling_is_refused_on_many_zeros():
    with pytest.raises(ValueError, match=r"'y' are exactly 0 on 2\d days.*no posterior.*tick="):
        sample(declare(RETURNS.round()))


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda x: pgas.Returns("y", x, nu=5, rho=-0.5, observed=ZEROS),
        lambda x: pm.Normal("y", 0, tau=pt.exp(x), observed=ZEROS, dims="time"),
        lambda x: pm.Normal("y", pm.Normal("m"), pt.exp(x / 2), observed=HELD, dims="time"),
        lambda x: pm.Potential("y", pm.logp(pm.Normal.dist(pm.Normal("m"), pt.exp(x)), HELD)),
    ],
    ids=["leverage", "a precision", "a free mean", "a potential"],
)
def test_a_run_is_named_by_its_days(likelihood):
    with pytest.raises(ValueError, match="12 days in a row, from 2024-01-29 to 2024-02-13"):
        checked(likelihood)


def test_a_column_with_a_path_of_its_own_is_named():
    panel = np.c_[RETURNS, ZEROS]
    with pytest.raises(ValueError, match=r"column at position 1 .* from position 20"):
        checked(lambda x: pm.Normal("y", 0, pt.exp(x.T / 2), observed=panel), shape=(2, 60))


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda x: pm.Normal("y", 0, pt.sqrt(pt.exp(x) + 0.01**2), observed=ZEROS),
        lambda x: pgas.Returns("y", x, tick=0.01, observed=ZEROS),
        lambda x: pm.Normal("y", 0, pt.exp(x / 2), observed=HELD),
        lambda x: pm.Normal("y", x, 0.5, observed=ZEROS),
        lambda x: pm.Poisson("y", pt.exp(x), observed=np.zeros(60, int)),
        lambda x: pm.Normal("y", 0, pt.exp(x[:, None] / 2), observed=np.c_[RETURNS, ZEROS]),
    ],
    ids=["a floor", "a tick", "a fixed mean", "a fixed scale", "counts", "a shared path"],
)
def test_what_has_a_posterior_is_taken(likelihood):
    assert "y" in checked(likelihood).named_vars


def test_fixed_parameters_leave_a_posterior():
    assert "y" in checked(lambda x: pgas.Returns("y", x, observed=ZEROS), sigma=0.2).named_vars
