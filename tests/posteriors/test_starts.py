"""No scale collapses from PyMC's default start, and no unit sets the pace."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_pgas as pgas
from tests.exact import grid, reference
from tests.exact.monte_carlo import assert_mean, inefficiency
from tests.posteriors.fitting import fit

pytestmark = pytest.mark.long

SERIES = np.array([reference.simulate_returns(0.0, 0.9, 0.5, 60, seed) for seed in range(5)])
NOISE = np.random.default_rng(1).normal(size=(60, 20))
SCALES = np.linspace(0.01, 3, 300)


def mean_scale(log_likelihood):
    """The posterior mean of a scale with a half-normal prior, by the rectangle rule."""
    logs = [log_likelihood(scale) - scale**2 / 2 for scale in SCALES]
    return special.softmax(logs) @ SCALES


def volatilities(rows):
    return lambda s: sum(
        grid.grid_filter(grid.volatility(y, 0, 0.9, s)).log_likelihood for y in rows
    )


@pytest.mark.parametrize("count", [2, 5])
def test_paths_that_share_sigma(count):
    with pm.Model() as model:
        x = pgas.AR1("x", 0, 0.9, pm.HalfNormal("sigma"), shape=(count, 60))
        pm.Normal("y", 0, pt.exp(x / 2), observed=SERIES[:count])
    assert_mean(fit(model, 6000, tune=300)["sigma"], mean_scale(volatilities(SERIES[:count])))


def test_sigma_under_a_sampler_that_comes_first(compiled):
    with pm.Model():
        x = pgas.AR1("x", 0, 0.9, sigma := pm.HalfNormal("sigma"), shape=60)
        pm.Normal("y", 0, pt.exp(x / 2), observed=SERIES[0])
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        steps = [pm.Slice([sigma]), pgas.CPFAS([x])]
        idata = pm.sample(6000, tune=300, step=steps, random_seed=1, **options)
    assert_mean(idata.posterior["sigma"].to_numpy()[0], mean_scale(volatilities(SERIES[:1])))


@pytest.mark.parametrize("tune", [0, 300])
def test_a_scale_over_the_means_of_many_assets(tune):
    panel = NOISE + np.linspace(-1, 1, 20)
    with pm.Model() as model:
        means = pm.Normal("means", 0, pm.HalfNormal("scale"), shape=20)
        pm.Normal("y", means + pgas.AR1("x", 0, 0.5, 0.3, shape=60)[:, None], 1, observed=panel)
    # Given the scale, the assets' sample means are sufficient for it, and jointly normal.
    common = np.mean(0.09 / 0.75 * 0.5 ** np.abs(np.subtract.outer(*[np.arange(60)] * 2)))
    exact = mean_scale(
        lambda s: stats.multivariate_normal.logpdf(
            panel.mean(axis=0), cov=common + (s**2 + 1 / 60) * np.eye(20)
        )
    )
    assert_mean(fit(model, 2500, tune=tune)["scale"][500:], exact)


def test_a_regressor_in_a_huge_unit_mixes_as_any_other():
    model = pgas.sv_model(
        0.01 * (SERIES.ravel() + NOISE.ravel()[:300]), regressors=1e8 * NOISE.ravel()[:300]
    )
    draws = fit(model, 1000, tune=300)
    assert max(inefficiency(draws[name]).max() for name in ("beta", "phi", "sigma")) < 10


def test_a_coefficient_in_a_huge_unit_gets_its_conjugate_draw():
    with pm.Model() as model:
        pgas.AR1("x", 0, 0.5, pm.HalfNormal("sigma"), shape=60)
        level = pm.Normal("level", 0, 1e10)
        pm.Normal("y", level + model["x"], 1e9, observed=1e9 * NOISE[:, 0])
    draws = fit(model, 1000, tune=50, method="paper")["level"] / 1e9
    variance = 1 / (60 + 1 / 100)
    assert_mean((draws - variance * NOISE[:, 0].sum()) ** 2, variance)


def test_correlated_returns_in_a_tiny_unit_are_not_refused():
    steps = pgas.steps(pgas.msv_model(1e-6 * reference.returns_of("banks")[:200], correlated=True))
    assert steps[0].task.names == ("theta", "cholesky")
