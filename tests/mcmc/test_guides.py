"""Where a chain starts, and which guide tuning leaves it with."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from pymc_pgas.mcmc.volatility.cpfas import PathUpdate
from pymc_pgas.mcmc.volatility.guide.chain import fit_sites
from pymc_pgas.mcmc.volatility.guide.polynomials import polynomial_guide, quickest_guide
from pymc_pgas.mcmc.volatility.joint import JointUpdate
from tests.calibration.scenarios import SCENARIOS
from tests.exact import reference
from tests.exact.monte_carlo import inefficiency
from tests.mcmc.parts import updates_of
from tests.posteriors.test_starts import NOISE, SERIES
from tests.sampling.models import RETURNS, sample

SP500 = reference.returns_of("sp500")


def tuned_updates(model):
    steps = pgas.steps(model)
    sample(model, 1, tune=260, step=steps)
    return [updates_of(step, (JointUpdate, PathUpdate))[0] for step in steps]


def test_a_polynomial_is_exact_where_the_sites_are_one():
    with pm.Model() as model:
        x = pgas.AR1("x", 0.0, 0.9, 0.3, shape=len(RETURNS))
        # The sites' curvature is scale², and their slope has the term scale × level.
        scale, level = pm.Normal("scale", 1, 0.1), pm.Normal("level")
        pm.Normal("y", level + scale * x, 1, observed=RETURNS)
    fitted = tuned_updates(model)[0].fitted
    fitted.guide.level[:] = 0
    rng, values = np.random.default_rng(0), np.zeros(len(RETURNS) + 2)
    quadratic = polynomial_guide(fitted, values, rng.normal(1, 0.1, (50, 2)), degree=2)

    fitted.theta_lanes[:] = rng.normal(1, 0.1, (2, 8))
    fit_sites(fitted.density, fitted.guide, values)
    factors = np.vstack([fitted.theta_lanes - fitted.guide.reference[:, None], np.ones(8)])
    terms = factors[quadratic.surface.monomials].prod(axis=1)
    np.testing.assert_allclose(quadratic.sites @ terms, fitted.guide.sites, atol=1e-9)


@pytest.mark.parametrize("lag", [0.0, 0.5])
def test_quadratic_sites_are_the_same_wherever_the_nodes_move(lag):
    with pm.Model() as model:
        x = pgas.AR1("x", 0.0, 0.9, 0.3, shape=len(RETURNS))
        mean = pm.Normal("scale", 1, 0.1) * x[1:]
        pm.Normal("y", mean + lag * x[:-1] if lag else mean, 1, observed=RETURNS[1:])
    fitted, values = tuned_updates(model)[0].fitted, np.zeros(len(RETURNS) + 1)
    assert fitted.density.paired == bool(lag)
    fitted.theta_lanes[:] = np.linspace(-2, 3, 8)
    fit_sites(fitted.density, fitted.guide, values)
    fixed = fitted.guide.sites.copy()
    fit_sites(fitted.density, fitted.guide._replace(passes=2), values)
    np.testing.assert_allclose(fitted.guide.sites, fixed, atol=1e-9)


@pytest.mark.long
def test_no_chain_sticks_where_a_coefficient_carries_the_path_from_the_nodes():
    # The regression fits some days closely, and in its lower tail their volatility is far higher.
    regressor = NOISE.ravel()[:300]
    model = pgas.sv_model(SERIES.ravel() + regressor, regressors=regressor)
    steps, start = pgas.steps(model), model.initial_point()
    for rng in np.random.default_rng(0).spawn(20):
        point, draws = start, []
        for step in steps:
            step.set_rng(rng)
        for iteration in range(1300):
            for step in steps:
                step.tune = iteration < 300
                point, _ = step.step(point)
            draws.append(point["beta"][0])
        assert updates_of(steps[0], JointUpdate)[0].quick.passes
        assert inefficiency(draws[300:]) < 10


def test_t_errors_get_polynomial_sites():
    assert not any(update.quick.refits for update in tuned_updates(reference.student_t(SP500)))


def test_sites_that_no_polynomial_follows_are_still_fitted():
    with pm.Model() as model:
        x = pgas.AR1("x", 0.0, 0.9, 0.3, shape=len(RETURNS))
        # Every period of the cosine is alike to the data, and the prior spans many.
        level = 0.3 * pt.cos(pm.Normal("angle", 0, 30))
        pm.Normal("y", level + x, 0.05, observed=RETURNS / 10)
    update = tuned_updates(model)[0]
    fitted, values = update.fitted, np.zeros(len(RETURNS) + 1)
    angles = np.random.default_rng(0).normal(0, 30, (100, 1))
    assert quickest_guide(fitted, values, angles, tolerance=0.3) is fitted.guide


def test_sites_that_depend_on_another_path_are_still_fitted():
    updates = tuned_updates(SCENARIOS["trend"].declare(len(RETURNS), RETURNS))
    assert all(update.quick.refits for update in updates)


@pytest.mark.parametrize("size", [10, 30, 100])
@pytest.mark.parametrize("day", [0, 30, 59])
def test_an_outlier_does_not_throw_a_start_with_leverage(day, size):
    returns = np.where(np.arange(len(RETURNS)) == day, -size, RETURNS)
    model = SCENARIOS["leverage"].declare(len(returns), returns)
    point, step = model.initial_point(), pgas.steps(model)[0]
    for seed in range(4):
        step.set_rng(np.random.default_rng(seed))
        first, _ = step.step(point)
        # The prior of mu is standard normal.
        assert abs(first["mu"]) < 8
        assert np.abs(first["x"]).max() < 30
