"""Posteriors with several modes: mirror images are crossed, and a factor model finds the best."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_pgas as pgas
from tests.exact.grid import simulate_path
from tests.exact.monte_carlo import assert_mean
from tests.posteriors.fitting import fit

pytestmark = pytest.mark.long

# So uneven that the scale of the path is far from zero.
Y = np.array([0.02, -0.03, 0.01, 4.0, -6.0, 5.0])
SCALES = {
    "symmetric": (lambda: pm.Normal("scale", 0, 2), stats.norm(0, 2), 0.0),
    "an interval": (lambda: pm.Uniform("scale", -4, 4), stats.uniform(-4, 8), 0.0),
    "a prior that leans": (lambda: pm.Normal("scale", 0.5, 2), stats.norm(0.5, 2), 0.0),
    "a path that leans": (lambda: pm.Normal("scale", 0, 2), stats.norm(0, 2), 0.5),
}


@pytest.mark.parametrize("case", SCALES)
def test_both_signs_of_a_scale_have_their_mass(case):
    declare, prior, level = SCALES[case]
    with pm.Model() as model:
        z = pgas.AR1("z", level, 0.8, 0.6, shape=len(Y))
        pm.Normal("y", 0, pm.math.exp(declare() * z / 2), observed=Y)
    rng = np.random.default_rng(1)
    scale = prior.rvs(400_000, rng)
    z = simulate_path(rng, np.full(len(scale), level), 0.8, 0.6, len(Y))
    weights = special.softmax(stats.norm.logpdf(Y, 0, np.exp(scale[:, None] * z / 2)).sum(axis=1))

    def table(scale, z):
        return np.column_stack([scale > 0, np.abs(scale), z, scale[:, None] * z])

    exact, draws = weights @ (found := table(scale, z)), fit(model, 3_000, tune=300)
    assert_mean(
        table(draws["scale"], draws["z"]), exact, np.sqrt(weights**2 @ (found - exact) ** 2)
    )
    assert np.mean(np.diff(draws["scale"] > 0)) > 0.2


def test_a_factor_with_no_fixed_sign_takes_both():
    returns = np.random.default_rng(0).standard_normal((40, 4)).cumsum(axis=1)
    model = pgas.fsv_model(returns, identify=False)
    signs = np.sign(fit(model, 300, tune=50)["loadings"][:, :, 0])
    assert_mean(signs, 0)
    assert np.mean(signs[:, 2] == signs[:, 3]) > 0.99


@pytest.mark.parametrize(
    "model",
    [
        lambda y: pgas.sv_model(y[:, 0], errors="t", leverage=True),
        lambda y: pgas.msv_model(y, correlated=True),
        lambda y: pgas.fsv_model(y),
    ],
)
def test_a_model_with_no_symmetry_has_no_such_move(model):
    plan = pgas.explain(model(np.random.default_rng(0).standard_normal((30, 3))))
    assert not plan["update"].str.contains("sign switch").any()


def group(rng, size, correlation, days=300):
    common, own = rng.standard_normal((days, 1)), rng.standard_normal((days, size))
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own


@pytest.mark.parametrize("identify", [True, False])
def test_a_factor_goes_to_the_few_close_assets_and_not_to_the_first_component(identify):
    rng = np.random.default_rng(3)
    returns = np.hstack([group(rng, 2, 0.93), group(rng, 7, 0.35)])
    assert np.abs(np.linalg.eigh(np.corrcoef(returns.T))[1][:2, -1]).max() < 0.2
    sizes = np.abs(fit(pgas.fsv_model(returns, identify=identify), 50, tune=100)["loadings"])
    assert sizes[:, :2].min() > 0.7
    assert sizes[:, 2:].max() < 0.4


def test_two_equal_modes_are_refused():
    first = group(np.random.default_rng(0), 3, 0.8)
    with pytest.raises(ValueError, match=r"two modes.*\[\d, \d, \d\].*at least 2"):
        pgas.fsv_model(np.hstack([first, np.roll(first, 100, axis=0)]))
    pgas.fsv_model(np.hstack([first, np.roll(first, 100, axis=0)]), factors=2)
