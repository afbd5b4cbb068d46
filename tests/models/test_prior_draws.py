import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_pgas as pgas
from pymc_pgas.distributions.vague import VagueInverseGamma
from tests.exact.monte_carlo import assert_standard_normal

PANEL = np.random.default_rng(1).normal(size=(12, 2))
PANEL[3, 0] = np.nan
Y, Z = PANEL.T
MODELS = {
    "t": lambda: pgas.sv_model(Y, errors="t", leverage=True, regressors=Z),
    "jumps": lambda: pgas.sv_model(Y, jumps=True, leverage=True),
    "panel": lambda: pgas.msv_model(PANEL),
    "correlated": lambda: pgas.msv_model(PANEL, correlated=True),
}


@pytest.mark.parametrize("name", MODELS)
def test_ready_models_have_finite_prior_draws(name):
    # Without compiling: the test below covers the one draw that is our own and could fail there.
    options = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    draws = pm.sample_prior_predictive(30, model=MODELS[name](), **options)
    for group in (draws.prior, draws.prior_predictive):
        assert {np.isfinite(values).all().item() for values in group.data_vars.values()} == {True}


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
@pytest.mark.parametrize("shape, points", [(0.001, [1e10, 1e100, 1e300]), (3, [0.3, 0.7, 2])])
def test_vague_draws_follow_the_inverse_gamma(mode, shape, points):
    draws = pm.draw(VagueInverseGamma.dist(shape, 2, size=20_000), random_seed=1, mode=mode)
    assert np.isfinite(draws).all()
    share = stats.invgamma.cdf(points, shape, scale=2)
    error = np.sqrt(share * (1 - share) / len(draws))
    assert_standard_normal(((draws[:, None] < points).mean(axis=0) - share) / error)
