"""Paths of any law, however written: the posterior, the forecast, the filter and the evidence."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_pgas as pgas
from tests.analysis.fits import QUIET, flat
from tests.exact import laws, paths
from tests.exact.laws import AHEAD, DAYS, FIXED, D, Y
from tests.exact.monte_carlo import assert_mean, assert_standard_normal, inefficiency
from tests.posteriors.fitting import assert_marginals, fit

pytestmark = pytest.mark.long


def sample(model, draws=3_000, **options):
    step = pgas.steps(model)
    return pm.sample(
        draws, tune=500, chains=1, model=model, step=step, random_seed=1, **QUIET, **options
    )


@pytest.mark.parametrize("name", laws.FORMS)
def test_every_answer_is_the_one_from_prior_draws(name):
    model, exact = laws.declare(name), laws.weighted(name)
    idata = sample(model)
    assert set(idata.posterior) == {var.name for var in model.unobserved_RVs}
    s, x = (flat(idata.posterior[key]) for key in "sx")
    assert_mean(s, *exact.mean(exact.s), "s")
    for power in (1, 2):
        assert_mean(x**power, *exact.mean(exact.x[:, :DAYS] ** power), "the states")
    key = "x_last" if x.ndim == 2 else "x_last_1"
    last = flat(idata.sample_stats[key]).reshape(len(x), -1)[:, -1]
    np.testing.assert_allclose(last, x.reshape(len(x), -1)[:, -1], atol=1e-9)

    data = {"d": D[DAYS:]} if "d" in model.named_vars else None
    future = flat(pgas.forecast(idata, model, AHEAD, draws=len(x), data=data, random_seed=1)["x"])
    steps, exact_steps = future - x[:, -1:], exact.x[:, DAYS:] - exact.x[:, DAYS - 1, None]
    for function in (np.tanh, lambda each: np.tanh(each) ** 2, lambda each: np.tanh(each).prod(-1)):
        assert_mean(function(steps), *exact.mean(function(exact_steps)), "the forecast")

    found, (evidence, error) = (
        pgas.marginal_likelihood(idata, model, random_seed=1),
        exact.log_evidence(),
    )
    gap = found["log_marginal_likelihood"].item() - evidence
    assert_standard_normal(gap / np.hypot(found["standard_error"].item(), error), "the evidence")

    exact = laws.weighted(name, FIXED)
    runs = [pgas.particle_filter(model, {"s": FIXED}, random_seed=seed) for seed in range(12)]
    totals = np.array([run["log_likelihood"].sum() for run in runs])
    ends = np.array([run["x"][..., -1] for run in runs])
    for draws, (mean, error) in (
        (totals, exact.log_evidence()),
        (ends, exact.mean(exact.x[:, DAYS - 1])),
    ):
        spread = np.hypot(error, draws.std(axis=0, ddof=1) / np.sqrt(len(runs)))
        assert_standard_normal((draws.mean(axis=0) - mean) / spread, "the filter")


@pytest.mark.parametrize("name", paths.MODELS)
def test_the_posterior_on_real_returns(name):
    model = paths.MODELS[name](paths.returns())
    draws = fit(model, 3_000, method="guided")
    assert_marginals(draws, paths.EXACT[name])
    assert max(inefficiency(draws[key]) for key in paths.EXACT[name]) < 10


def test_a_volatility_of_volatility():
    with pm.Model() as model:
        g = pgas.AR1("g", 0, 0.6, pm.Gamma("s", 6, 8), shape=DAYS)
        pm.Normal(
            "y", 0, pt.exp(pgas.AR1("x", 0, 0.7, 0.5 * pt.exp(g / 2), shape=DAYS) / 2), observed=Y
        )
    rng, count = np.random.default_rng(0), 200_000
    s, (g, x) = rng.gamma(6, 1 / 8, count), rng.standard_normal((2, DAYS + 1, count))
    for t in range(DAYS + 1):
        g[t] = s * g[t] + 0.6 * g[t - 1] if t else s * g[t] / 0.8
        x[t] *= 0.5 * np.exp(g[t] / 2)
        x[t] = x[t] + 0.7 * x[t - 1] if t else x[t] / np.sqrt(0.51)
    terms = laws.log_normal(Y, 0, np.exp(x[:DAYS].T / 2))
    exact, idata = laws.Weighted(s, x.T, np.exp(terms.sum(axis=1))), sample(model)
    for name, values in {"s": s, "g": g[:DAYS].T, "x": x[:DAYS].T}.items():
        assert_mean(flat(idata.posterior[name]), *exact.mean(values), name)
    future = flat(pgas.forecast(idata, model, draws=500, random_seed=1)["x"])[:, 0]
    assert_mean(np.tanh(future) ** 2, *exact.mean(np.tanh(x[DAYS]) ** 2), "the forecast")


@pytest.mark.parametrize("name", ["a sum", "order two", "a transform"])
def test_a_path_that_was_left_out_is_drawn_again(name):
    model, exact = laws.declare(name), laws.weighted(name)
    found = pgas.path_summary(sample(model, 1_000, var_names=["s"]), model, random_seed=1)["mean"]
    x = exact.x[:, :DAYS]
    mean, square = exact.mean(x)[0], exact.mean(x**2)[0]
    # The draws of s are worth half as many independent ones, at least.
    assert_standard_normal((found.to_numpy() - mean) / np.sqrt((square - mean**2) / 500))


def test_a_filter_of_order_two_goes_on_from_an_earlier_result():
    def model(days):
        with pm.Model() as model:
            x = pm.AR("x", [0.3, 0.5], FIXED, init_dist=pm.Normal.dist(shape=2), shape=days)
            pm.Normal("y", 0, pt.exp(x / 2), observed=Y[:days])
        return model

    shorter, whole, totals = model(DAYS - 2), model(DAYS), []
    for seed in range(20):
        start = pgas.particle_filter(shorter, {}, random_seed=seed)
        totals.append(
            pgas.particle_filter(whole, {}, start=start, random_seed=100 + seed)[
                "log_likelihood"
            ].sum()
        )
    mean, error = laws.weighted("order two", FIXED).log_evidence()
    assert_standard_normal((np.mean(totals) - mean) / np.hypot(error, np.std(totals) / np.sqrt(19)))


@pytest.mark.usefixtures("compiled")
def test_another_sampler_may_move_what_a_sum_is_scaled_by():
    model, exact = laws.declare("a sum"), laws.weighted("a sum")
    step = [pgas.CPFAS([model["z"]], model=model), pm.Slice([model["s"]], model=model)]
    idata = pm.sample(3_000, tune=200, chains=1, model=model, step=step, random_seed=1, **QUIET)
    assert_mean(flat(idata.posterior["s"]), *exact.mean(exact.s))
    assert_mean(flat(idata.posterior["x"]), *exact.mean(exact.x[:, :DAYS]))


def test_worker_processes_give_the_same_draws():
    model = laws.declare("a sum")
    options = {**QUIET, "tune": 20, "chains": 2, "model": model, "random_seed": 1}
    one, two = (pm.sample(20, step=pgas.steps(model), **options | {"cores": k}) for k in (1, 2))
    np.testing.assert_allclose(one.posterior["z"], two.posterior["z"])


def second_order(x, density):
    pm.Potential("steps", pm.logp(density, x[2:] - x[1:-1] / 2 - x[:-2] / 4))
    return x


@pytest.mark.parametrize(
    ("declare", "reason"),
    [
        (
            lambda: second_order(pm.Flat("x", shape=DAYS), pm.Laplace.dist(0, 1)),
            "'x' depends on the 2 before",
        ),
        (
            lambda: laws.scan(lambda z, x: x / 2 + pt.tanh(z), laws.noise(), np.float64(0)),
            "'z'.*linear",
        ),
        (lambda: (x := laws.noise().cumsum()) - x[::-1], "'y' depends on 'z_cumsum' at both time"),
        (lambda: laws.walk(pm.Bernoulli.dist(0.5), pm.Bernoulli.dist(0.5)), "'x'"),
    ],
)
def test_what_is_out_of_reach_is_refused_by_name(declare, reason):
    with pm.Model():
        pm.Normal("y", 0, pt.exp(declare() / 2), observed=Y)
        with pytest.raises(pgas.UnsupportedModelError, match=reason):
            pgas.steps()


def test_a_potential_that_is_no_transition_is_sampled_but_not_continued():
    with pm.Model() as model:
        x = pm.Normal("x", shape=DAYS)
        pm.Potential("smooth", -2 * pt.diff(x) ** 2)
        pm.Normal("y", 0, pt.exp(x / 2), observed=Y)
    differences = np.diff(np.eye(DAYS), axis=0)
    covariance = np.linalg.inv(np.eye(DAYS) + 4 * differences.T @ differences)
    prior = np.random.default_rng(0).multivariate_normal(np.zeros(DAYS), covariance, 200_000)
    exact = laws.Weighted(
        prior, prior, np.exp(laws.log_normal(Y, 0, np.exp(prior / 2)).sum(axis=1))
    )
    idata = sample(model)
    assert_mean(flat(idata.posterior["x"]), *exact.mean(prior))
    for call in (lambda: pgas.forecast(idata, model), lambda: pgas.particle_filter(model, {})):
        with pytest.raises(pgas.UnsupportedModelError, match="potential on 'x' is not the density"):
            call()


def test_a_last_state_that_may_be_negative_is_not_cut_off():
    y, rng = np.array([1.0, 0.7, 0.5, 0.3, 0.1, -0.3]), np.random.default_rng(0)
    with pm.Model() as model:
        sde = lambda v, s: (-0.2 * v, s * pt.sqrt(v))  # noqa: E731
        first = pm.LogNormal.dist(0, 0.2)
        v = pm.EulerMaruyama("v", 1, sde, [0.4], init_dist=first, shape=6, initval=np.ones(6))
        pm.Normal("y", v, 0.2, observed=y)
    v = [rng.lognormal(0, 0.2, 400_000)]
    for z in rng.standard_normal((5, 400_000)):
        v.append(0.8 * v[-1] + 0.4 * np.sqrt(abs(v[-1])) * z)
    v = np.transpose(v)
    weights = np.exp(laws.log_normal(y, v, 0.2).sum(axis=1)) * (v[:, :-1] > 0).all(axis=1)
    exact, draws = laws.Weighted(v, v, weights), flat(sample(model, 2_000).posterior["v"])
    assert_mean(draws, *exact.mean(v))
    assert_mean(1.0 * (draws[:, -1] < 0), *exact.mean(1.0 * (v[:, -1] < 0)))


@pytest.mark.parametrize("errors", [pm.Normal, pm.Logistic])
def test_a_cycle_that_is_seen_in_differences_is_exact_and_mixes(errors):
    rng, count = np.random.default_rng(0), 400_000
    with pm.Model() as model:
        first, rho = pm.Normal.dist(shape=2), pt.stack([pm.Uniform("r", 0, 1.5), -0.5])
        c = pm.AR("c", rho, 0.7, init_dist=first, shape=DAYS + 1)
        errors("y", pt.diff(c), 0.6, observed=Y)
    r, c = rng.uniform(0, 1.5, count), rng.standard_normal((DAYS + 1, count))
    for t in range(2, DAYS + 1):
        c[t] = r * c[t - 1] - 0.5 * c[t - 2] + 0.7 * c[t]
    density = stats.norm if errors is pm.Normal else stats.logistic
    exact = laws.Weighted(r, c.T, np.exp(density.logpdf(Y, np.diff(c.T), 0.6).sum(axis=1)))
    draws = sample(model, 1_500).posterior
    assert_mean(flat(draws["r"]), *exact.mean(r))
    assert_mean(flat(draws["c"]) ** 2, *exact.mean(c.T**2))
    assert inefficiency(flat(draws["r"])) < 3


def test_a_scale_of_laplace_steps_goes_far_down_its_funnel():
    """The answer is from the prior's draws, weighted. Given the path, the scale hardly moves."""
    rng, days = np.random.default_rng(0), 80
    y, scales = rng.normal(size=days), 0.1 * np.abs(rng.normal(size=50_000))
    steps = rng.laplace(0, scales, (days, len(scales)))
    steps[0] = rng.normal(0, 0.5, len(scales))
    x = steps.cumsum(axis=0)
    logs = -0.5 * (x.sum(axis=0) + y**2 @ np.exp(-x))
    weights = np.exp(logs - special.logsumexp(logs))
    cuts = np.array([0.002, 0.01, 0.04, 0.1])
    chances = weights @ (below := scales[:, None] < cuts)
    with pm.Model() as model:
        law, first = pm.Laplace.dist(0, pm.HalfNormal("scale", 0.1)), pm.Normal.dist(0, 0.5)
        x = pm.RandomWalk("x", init_dist=first, innovation_dist=law, steps=days - 1)
        pm.Normal("y", 0, pt.exp(x / 2), observed=y)
    draws = fit(model, 2_000, method="guided")["scale"]
    errors = np.sqrt(weights**2 @ (below - chances) ** 2)
    assert_mean(draws[:, None] < cuts, chances, errors, "the scale's distribution")
    assert inefficiency(np.log(draws)) < 5
