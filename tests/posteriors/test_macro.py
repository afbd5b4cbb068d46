"""A trend, drifting coefficients and a VAR on real data: the posterior, and how well it mixes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from tests.analysis.fits import QUIET, declaring
from tests.exact import macro
from tests.exact.monte_carlo import assert_mean, inefficiency
from tests.posteriors.fitting import assert_marginals, fit


def worst(draws):
    """The largest inefficiency factor among the parameters."""
    return max(np.max(inefficiency(each)) for each in draws.values() if each[0].size <= 50)


@pytest.mark.parametrize(
    ("name", "data", "most"),
    [
        ("trend", macro.inflation, 12),
        ("phillips_curve", macro.economy, 10),
        ("var", macro.economy, 15),
    ],
)
def test_the_posterior_is_the_known_one(name, data, most):
    draws = fit(getattr(macro, name)(data()), 3_000, method="guided")
    assert_marginals(draws, macro.EXACT[name])
    assert worst(draws) < most


def test_fifty_coefficients_mix_well():
    assert worst(fit(macro.regression(macro.simulated()), 3_000)) < 5


@pytest.mark.parametrize(
    "start", [{"trend": macro.inflation()}, {"trend": np.full(202, 1e3), "g": np.full(202, -12)}]
)
def test_a_trend_finds_the_posterior_from_any_start(start):
    y, first = macro.inflation(), pm.Normal.dist(0, 2)
    with declaring() as model:
        h, g = (
            pm.GaussianRandomWalk(
                k, 0, pm.HalfNormal(f"sigma_{k}", 0.3), init_dist=first, shape=202
            )
            for k in "hg"
        )
        trend = pm.Flat("trend", shape=202)
        pm.Potential("first", pm.logp(pm.Normal.dist(0, 10), trend[0]))
        pm.Potential("steps", pm.logp(pm.Normal.dist(0, pt.exp(g[1:] / 2)), pt.diff(trend)))
        pm.Normal("y", trend, pt.exp(h / 2), observed=y)
    options = {"step": pgas.steps(model), "initvals": start, "chains": 1, "random_seed": 1}
    draws = pm.sample(2_000, model=model, **options, **QUIET).posterior
    for name, exact in macro.EXACT["trend"].items():
        assert_mean(draws[name].to_numpy()[0], exact.mean, exact.se_mean, name)
