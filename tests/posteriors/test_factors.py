"""Factor models and pooled panels through `pm.sample`: their posteriors, and how well they mix."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_pgas as pgas
from benchmarks import cases
from pymc_pgas.mcmc.core import combinators
from pymc_pgas.mcmc.core.update import Chain
from pymc_pgas.mcmc.factor import heywood, label_swaps
from pymc_pgas.mcmc.factor import trajectories as trajectories
from pymc_pgas.mcmc.factor.equations import EquationTable
from pymc_pgas.mcmc.factor.in_turn import InTurn
from pymc_pgas.mcmc.gaussian.block import GaussianUpdate
from pymc_pgas.mcmc.plan import plan_for
from tests.analysis.fits import declaring
from tests.calibration.scenarios import SCENARIOS, draw_posterior, six_days
from tests.exact.grid import simulate_path
from tests.exact.monte_carlo import assert_mean, inefficiency
from tests.mcmc.parts import factor_rule, updates_of
from tests.posteriors.fitting import fit
from tests.sampling.models import sample

pytestmark = pytest.mark.long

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


def declare(form, y=Y):
    days, assets = y.shape
    with declaring() as model:
        g = pt.exp(pgas.AR1("g", 0, 0.8, pm.Gamma("sigma", 6, 10), shape=(1, days)).T)
        mu = pm.Normal("mu", -0.5, 0.7, shape=assets)
        h = pt.exp(pgas.AR1("h", mu, 0.7, 0.5, shape=(assets, days)).T)
        loadings = pm.Normal("loadings", 0.8, 0.4, shape=(assets, 1))
        if form == "explicit":
            pm.Normal("y", pm.Normal("f", 0, pt.sqrt(g)) @ loadings.T, pt.sqrt(h), observed=y)
        else:
            pm.MvNormal("y", np.zeros(3), COVARIANCES[form](loadings, g, h), observed=y)
    return model


@pytest.fixture(scope="module")
def exact():
    return weighted_prior(Y)


def weighted_prior(returns):
    """Means and their errors by importance sampling, with the factor integrated out."""
    rng, count, (days, assets) = np.random.default_rng(1), 300_000, returns.shape
    sigma, mu = rng.gamma(6, 0.1, count), rng.normal(-0.5, 0.7, (count, assets))
    g, h = simulate_path(rng, 0, 0.8, sigma, days), simulate_path(rng, mu, 0.7, 0.5, days)
    loadings, logs = rng.normal(0.8, 0.4, (count, assets)), np.zeros(count)
    for t, y in enumerate(returns):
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


def test_it_stays_exact_with_more_rounds(exact, monkeypatch):
    monkeypatch.setattr(combinators, "_AIM", 1e-3)
    steps = pgas.steps(model := declare("explicit"))
    assert_mean(table(fit(model, 1_000, tune=300, step=steps)), *exact)
    assert updates_of(steps[1], combinators.Repeat)[0].rounds == 4


def test_it_stays_exact_where_loadings_move_only_without_the_factors(exact, monkeypatch):
    """The draw of the loadings given the factors would hide a fault, so it ends with tuning."""
    given = GaussianUpdate.step

    def step(update, values, chain):
        if chain.tuning or not update.marginal.names:
            given(update, values, chain)

    monkeypatch.setattr(heywood, "_LEAST_RATIO", 0)
    monkeypatch.setattr(GaussianUpdate, "step", step)
    draws = fit(declare("explicit"), 4_000, tune=300)
    assert_mean(table(draws), *exact)
    assert inefficiency(draws["loadings"][:, 0] / draws["loadings"].sum(axis=1)).max() < 50


def test_twins_swap_each_set_of_days_as_often_as_the_posterior_has_it(monkeypatch):
    monkeypatch.setattr(label_swaps, "_LEAST_CORRELATION", 0)
    plan, rng = plan_for(declare("explicit")), np.random.default_rng(1)
    values = plan.reading.flatten(plan.reading.near_the_start(rng, 0.5))
    point = plan.reading.unflatten(values.copy(), ["g", "h", "mu", "loadings"])
    (table := EquationTable(plan.factor_block, factor_rule(plan).links, values)).read(values, rng)
    pair = label_swaps.find_pairs(plan.reading, plan.factor_block, factor_rule(plan).links)[0]
    rows, own = (pair.entries[:, 0] - plan.reading.entries(["h"])[0]) // T, values[pair.entries]

    sets, logs = np.array(list(product([0, 1], repeat=T))), []
    for days in sets:
        h, a = point["h"].copy(), point["loadings"]
        h[rows] = np.where(days, own[::-1] + pair._shifts, own)
        gaps = h - point["mu"][:, None]
        shocks = np.c_[gaps[:, 0] * np.sqrt(1 - 0.7**2), gaps[:, 1:] - 0.7 * gaps[:, :-1]] / 0.5
        logs.append(-0.5 * np.sum(shocks**2))
        for y, x, g in zip(Y, h.T, point["g"][0], strict=True):
            seen, covariance = ~np.isnan(y), np.exp(g) * a @ a.T + np.diag(np.exp(x))
            logs[-1] += stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(y[seen])

    work, drawn = np.append(values, np.zeros(8)), []
    for _ in range(8_000):
        pair.swap(work, table.equations, rng)
        drawn.append(~np.isclose(work[pair.entries[0]], own[0]))
    assert_mean(1.0 * np.array(drawn), special.softmax(logs) @ sets)


def test_twins_share_the_blame_for_a_day_on_which_they_part():
    """Swapping the twins and changing the sign of their gap leaves the posterior as it is."""
    rng = np.random.default_rng(1)
    common, gap = rng.standard_normal(200), 0.002 * rng.standard_normal(200)
    common[100], gap[100] = 0, 0.5
    with declaring() as model:
        x = pgas.AR1("x", -12, 0.9, 1.0, shape=(2, 200))
        f = pm.Normal("f", 0, pt.exp(pgas.AR1("g", 0, 0.9, pm.HalfNormal("s", 0.3), shape=200) / 2))
        mean = f[:, None] * pm.Normal("loading", 1, 0.1)
        pm.Normal("y", mean, pt.exp(x.T / 2), observed=np.c_[common + gap, common - gap])
    x = fit(model, 1_000, tune=300)["x"][..., 100]
    blamed = 1.0 * (x[:, 0] > x[:, 1])
    assert inefficiency(blamed) < 50
    assert_mean(blamed, 0.5)


def test_the_paths_start_at_their_own_levels_however_far_below_the_returns():
    rng, levels = np.random.default_rng(1), np.array([-6, -5, -4, -2, -1, 0])
    y = rng.standard_normal((400, 1)) + np.exp(levels / 2) * rng.standard_normal((400, 6))
    plan = plan_for(model := pgas.fsv_model(y, factors=1))
    values = plan.reading.flatten(model.initial_point())
    factor_rule(plan)._factors(plan.reading.entries(plan.parameters)).start(
        values, Chain(rng, True)
    )
    assert np.abs(plan.reading.unflatten(values, ["x"])["x"][:, 0] - levels).max() < 1


@pytest.mark.parametrize("form", COVARIANCES)
def test_the_factors_are_found_however_the_covariance_is_written(form):
    plan = plan_for(model := declare(form))
    assert plan.factor_block.places.shape == (1, T)
    assert len(updates_of(pgas.CPFAS(model=model), InTurn)[0].updates) == len(plan.spaces)


def test_a_covariance_of_another_form_is_not_taken_for_factors(monkeypatch):
    monkeypatch.setitem(COVARIANCES, "other", lambda *parts: COVARIANCES["product"](*parts) + 0.01)
    assert plan_for(declare("other")).factor_block is None


def test_the_path_step_sweeps_in_every_draw_if_it_has_no_joint_step():
    with declare("product") as model:
        others = [model[name] for name in ("sigma", "mu", "loadings")]
        steps = [pgas.CPFAS(), pm.Metropolis(others, compile_kwargs={"mode": "FAST_COMPILE"})]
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
