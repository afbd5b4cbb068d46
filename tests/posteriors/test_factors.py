"""Factor models and pooled panels through `pm.sample`: their posteriors, and how well they mix."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from pymc_pgas.inference.plan import plan_for
from tests.analysis.fits import declaring
from tests.benchmarks import cases
from tests.calibration.scenarios import SCENARIOS, draw_posterior, six_days
from tests.exact.grid import simulate_path
from tests.exact.monte_carlo import assert_mean, inefficiency
from tests.posteriors.fitting import fit
from tests.sampling.models import sample

T, Y = (
    5,
    np.array(
        [[1.2, 0.7, 1.9], [-0.3, np.nan, -1], [2.1, 1.4, 0.6], [-1.5, -2, -1.1], [0.2, 0.1, np.nan]]
    ),
)

COVARIANCES = {
    "product": lambda a, g, h: (a * g[:, None, :]) @ a.T + h[:, :, None] * np.eye(3),
    "root": lambda a, g, h: (r := a * pt.sqrt(g)[:, None, :]) @ r.mT + pt.eye(3) * h[:, None, :],
    "sum": lambda a, g, h: (
        (a[:, None] * a * g[:, None, None]).sum(-1)[:, [0, 1, 2], [0, 1, 2]].inc(h)
    ),
    "einsum": lambda a, g, h: pt.einsum("ik,tk,jk->tij", a, g, a) + h[:, :, None] * np.eye(3),
}


def declare(form):
    with declaring() as model:
        g = pt.exp(pgas.AR1("g", 0, 0.8, pm.Gamma("sigma", 6, 10), shape=(1, T)).T)
        h = pt.exp(pgas.AR1("h", pm.Normal("mu", -0.5, 0.7, shape=3), 0.7, 0.5, shape=(3, T)).T)
        loadings = pm.Normal("loadings", 0.8, 0.4, shape=(3, 1))
        if form == "explicit":
            pm.Normal("y", pm.Normal("f", 0, pt.sqrt(g)) @ loadings.T, pt.sqrt(h), observed=Y)
        else:
            pm.MvNormal("y", np.zeros(3), COVARIANCES[form](loadings, g, h), observed=Y)
    return model


@pytest.fixture(scope="module")
def exact():
    """Importance sampling from the prior, with the factor integrated out."""
    rng, count = np.random.default_rng(1), 300_000
    sigma, mu = rng.gamma(6, 0.1, count), rng.normal(-0.5, 0.7, (count, 3))
    g, h = simulate_path(rng, 0, 0.8, sigma, T), simulate_path(rng, mu, 0.7, 0.5, T)
    loadings, logs = rng.normal(0.8, 0.4, (count, 3)), np.zeros(count)
    for t, y in enumerate(Y):
        seen = ~np.isnan(y)
        a, precisions, y = loadings[:, seen], np.exp(-h[:, seen, t]), y[seen]
        gain = 1 + np.exp(g[:, t]) * (a**2 * precisions).sum(axis=1)
        squares = precisions @ y**2 - np.exp(g[:, t]) * (a * precisions @ y) ** 2 / gain
        logs += 0.5 * (np.log(precisions).sum(axis=1) - np.log(gain) - squares)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    found = table({"sigma": sigma, "mu": mu, "g": g, "h": h, "loadings": loadings})
    mean = weights @ found
    return mean, np.sqrt(weights**2 @ (found - mean) ** 2)


def table(draws):
    names = ("sigma", "mu", "g", "h", "loadings")
    values = np.column_stack([draws[name].reshape(len(draws[name]), -1) for name in names])
    return np.hstack([values, values**2])


@pytest.mark.parametrize(
    ("form", "method"), [("explicit", "guided"), ("product", "guided"), ("root", "paper")]
)
def test_a_small_factor_model_is_exact(exact, form, method):
    assert_mean(table(fit(declare(form), 4_000, tune=300, method=method)), *exact, form)


@pytest.mark.parametrize("form", COVARIANCES)
def test_the_factors_are_found_however_the_covariance_is_written(form):
    plan = plan_for(declare(form))
    assert plan.panel.places.shape == (1, T)
    assert all(plan.without_factors(space) for space in plan.spaces)


def test_a_covariance_of_another_form_is_not_taken_for_factors(monkeypatch):
    monkeypatch.setitem(COVARIANCES, "other", lambda *parts: COVARIANCES["product"](*parts) + 0.01)
    assert plan_for(declare("other")).panel is None


def test_the_path_step_sweeps_in_every_draw_if_it_has_no_joint_step():
    with declare("product") as model:
        steps = [pgas.CPFAS(), pm.Metropolis([model[n] for n in ("sigma", "mu", "loadings")])]
    paths = sample(model, 100, step=steps).posterior["h"][0].to_numpy()
    assert np.diff(paths, axis=0).any(axis=(1, 2)).mean() > 0.9


def test_a_pooled_panel_is_exact():
    scenario, names = SCENARIOS["pooled"], ("phi", "spread", "log_sigma")
    y = six_days(scenario)
    both = (
        draw_posterior(scenario, np.random.default_rng(1), y, 4_000),
        fit(scenario.declare(len(y), y), 3_000, tune=300),
    )
    exact, found = (np.column_stack([each[name] for name in names]) for each in both)
    assert_mean(found, exact.mean(axis=0), exact.std(axis=0) / np.sqrt(len(exact)))


def test_a_phi_and_a_sigma_that_many_paths_share_mix_well():
    draws = fit(cases.pooled(cases.stocks(20, 200)), 1_000, tune=300)
    assert max(np.max(inefficiency(draws[name])) for name in ("mu", "phi", "sigma")) < 5
