"""A covariance too large for the joint move."""

import numpy as np
import pymc as pm
import pytest

import pymc_pgas as pgas
from pymc_pgas.mcmc.volatility import spaces
from tests.exact.monte_carlo import assert_same_mean
from tests.sampling.models import assigned, sample


@pytest.mark.parametrize("assets", [5, 13])
def test_the_joint_step_takes_a_covariance_of_any_size(assets):
    model = pgas.msv_model(np.random.default_rng(0).standard_normal((30, assets)), correlated=True)
    assert assigned(model) == {"JointMetropolis": ["cholesky", "theta"], "CPFAS": ["x"]}


@pytest.mark.long
def test_it_has_the_posterior_that_the_joint_move_gives(monkeypatch, compiled):
    data = pgas.datasets.banks().to_numpy()[:12]
    joint = sample(pgas.msv_model(data, correlated=True), 4000, tune=500).posterior
    # Three assets then count as too many to propose together.
    monkeypatch.setattr(spaces, "MOST_JOINT", 2)
    large = sample(pgas.msv_model(data, correlated=True), 1500, tune=300, random_seed=2)
    assert "diverging" in large.sample_stats
    for name in ("phi", "sigma", "x"):
        assert_same_mean(large.posterior[name][0], joint[name][0], name)
    assert_same_mean(np.log(large.posterior["beta"][0]), np.log(joint["beta"][0]), "beta")
    assert_same_mean(large.posterior["corr"][0, :, 0, 1:], joint["corr"][0, :, 0, 1:], "corr")


@pytest.mark.parametrize("assets", [5, 10, 13])
@pytest.mark.long
def test_a_large_covariance_beside_a_trend_is_not_differentiated_day_by_day(assets):
    with pm.Model() as model:
        x = pgas.AR1("x", 0, 0.9, pm.HalfNormal("sigma"), shape=30)
        root = pm.LKJCholeskyCov("root", n=assets, eta=2, sd_dist=pm.HalfNormal.dist())[0]
        trend = (pm.Normal("z", shape=30) * np.exp(x / 2)).cumsum()[:, None] * np.ones(assets)
        observed = np.random.default_rng(0).standard_normal((30, assets))
        pm.MvNormal("y", trend, chol=np.exp(x / 2)[:, None, None] * root, observed=observed)
    plan = pgas.explain(model)
    assert plan.loc["root", "update"] == "NUTS given the paths"
    assert plan.loc["z", "role"] == "Gaussian block"
