"""Marginal likelihoods against a grid, a closed form and known figures; and their errors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.distributions import transforms
from scipy import special, stats

import pymc_pgas as pgas
from tests.analysis.fits import QUIET, TRUTH, declaring, simulated_returns
from tests.exact import grid, macro, paths
from tests.exact.monte_carlo import FALSE_ALARM, assert_standard_normal

RETURNS = simulated_returns(120)


def fitted(model, draws=1_000, **options):
    step = pgas.steps(model)
    return pm.sample(
        draws, tune=400, chains=1, model=model, step=step, random_seed=1, **QUIET, **options
    )


def score(result, exact, error=0.0):
    gap = result["log_marginal_likelihood"].item() - exact
    return gap / np.hypot(result["standard_error"].item(), error)


def assert_evidence(model, exact, error=0.0, **options):
    result = pgas.marginal_likelihood(fitted(model, **options), model, random_seed=1)
    assert result["standard_error"] < 0.05
    assert_standard_normal(score(result, exact, error))


def over_sigma(y, centre=0, **options):
    """Under a folded normal prior, by the grid filter and the midpoint rule."""
    sigmas = np.arange(0.02, 1.6, 0.04)
    spaces = (grid.volatility(y, **TRUTH | {"sigma": sigma}, **options) for sigma in sigmas)
    logs = [grid.grid_filter(space).log_likelihood for space in spaces]
    return special.logsumexp(logs + stats.foldnorm(centre / 0.5, 0, 0.5).logpdf(sigmas)) + np.log(
        0.04
    )


def one_parameter(y=RETURNS, **fixed):
    priors = TRUTH | {"sigma": pm.HalfNormal.dist(0.5)} | fixed
    options = {"errors": "t" if "nu" in fixed else "normal", "leverage": "rho" in fixed}
    return pgas.sv_model(y, priors=priors, **options)


@pytest.mark.parametrize("fixed", [{"nu": 5}, {"rho": -0.6}])
def test_ready_models_with_gaps_and_no_path_in_the_trace(fixed):
    y = RETURNS.mask(np.arange(120) % 17 == 3)
    assert_evidence(
        one_parameter(y, **fixed), over_sigma(y.to_numpy(), **fixed), var_names=["sigma"]
    )


@pytest.mark.long
def test_the_error_covers_over_seeds():
    model, exact = one_parameter(), over_sigma(RETURNS.to_numpy())
    idata = fitted(model, 200)
    scores = [
        score(pgas.marginal_likelihood(idata, model, random_seed=k), exact) for k in range(30)
    ]
    assert_standard_normal(np.mean(scores) * np.sqrt(30))
    low, high = stats.chi2(30).interval(1 - FALSE_ALARM)
    assert low < np.sum(np.square(scores)) < high


@pytest.mark.parametrize("correlated", [False, True])
def test_each_prior_integrates_to_one(correlated):
    """Data that say nothing of the parameters have their own density. PyMC 5's LKJ does not."""
    with declaring() as model:
        x = pgas.AR1("x", 0, *pgas.PhiSigma("theta", (0.9, 0.2), (0.2, 0.3), -0.5), shape=5)
        if correlated:
            pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.LogNormal.dist(0, 0.3))
        pm.Normal("y", 0 * x, 1, observed=np.ones(5))
    names = [rv.name for rv in model.free_RVs if rv is not x]
    draws = pm.draw([model[name] for name in names], 500, random_seed=1, mode="FAST_COMPILE")
    prior = xr.Dataset(
        {n: (("chain", "draw", f"{n}_dim_0"), d[None]) for n, d in zip(names, draws, strict=True)}
    )
    result = pgas.marginal_likelihood(prior, model, random_seed=1)
    assert_standard_normal(score(result, 5 * stats.norm.logpdf(1)))


@pytest.mark.parametrize(
    ("declare", "exact"),
    [
        (lambda: macro.trend(macro.inflation()), (-424.334, 0.012)),
        (lambda: macro.phillips_curve(macro.economy()), (-419.468, 0.011)),
        (lambda: paths.diffusion(paths.returns()), paths.EVIDENCE["diffusion"]),
        (lambda: paths.ar2(paths.returns()), paths.EVIDENCE["ar2"]),
        pytest.param(
            lambda: paths.components(paths.returns()),
            paths.EVIDENCE["components"],
            marks=pytest.mark.long,
        ),
    ],
)
@pytest.mark.long
def test_known_figures_on_real_data(declare, exact):
    assert_evidence(declare(), *exact)


@pytest.mark.long
def test_a_var_with_outliers_has_the_mean_likelihood_of_its_prior():
    y = np.random.default_rng(0).normal(size=(16, 2))
    y[9] *= 6
    priors = {"coefficients": pm.Normal.dist(0, 0.15), "intercept": 0.0, "impact": np.eye(2)}
    priors |= {"mu": 0.0, "phi": 0.7, "sigma": 0.4, "outlier_rate": pm.Beta.dist(3, 20)}
    model = pgas.var_model(y, lags=1, errors="outliers", priors=priors)
    rng, count, sizes = np.random.default_rng(1), 40_000, np.arange(1, 21)
    x = grid.simulate_path(rng, np.zeros(2 * count), 0.7, 0.4, 15).reshape(count, 2, 15)
    errors = y[1:].T - rng.normal(0, 0.15, (count, 2, 2)) @ y[:-1].T
    squares, rate = (errors**2 * np.exp(-x)).sum(axis=1), rng.beta(3, 20, (count, 1))
    days = sum(
        (rate / 19 if size > 1 else 1 - rate) * np.exp(-squares / (2 * size**2)) / size**2
        for size in sizes
    )
    weights = (days * np.exp(-x.sum(axis=1) / 2) / (2 * np.pi)).prod(axis=1)
    error = weights.std() / weights.mean() / np.sqrt(count)
    assert_evidence(model, np.log(weights.mean()), error)


@pytest.mark.long
def test_a_fit_that_misses_the_posterior_is_refused():
    model = one_parameter(mu=pm.Normal.dist(0, 2))
    draws = fitted(model).posterior["sigma"].to_dataset()
    draws["sigma"] = 0.9 + draws["sigma"] / 1000
    draws["mu"] = -3 + draws["sigma"].roll(draw=500) * 10 - 9
    with pytest.raises(pgas.UnsupportedModelError, match="has converged"):
        pgas.marginal_likelihood(draws, model, random_seed=1)


def test_a_fit_that_is_too_narrow_is_widened():
    result = pgas.marginal_likelihood(
        normal_draws(sigma=(0.4, 0.01)), one_parameter(), random_seed=1
    )
    assert_standard_normal(score(result, over_sigma(RETURNS.to_numpy())))


@pytest.mark.parametrize("improper", ["mu", "x"])
def test_an_improper_prior_is_named(improper):
    with pm.Model() as model:
        mu = pm.Flat("mu") if improper == "mu" else pm.Normal("mu")
        x = pm.Flat("x", shape=120)
        pm.Potential("steps", pm.logp(pm.Normal.dist(mu + (x[:-1] - mu) / 2, 0.3), x[1:]))
        pm.Normal("y", 0, pt.exp(x / 2), observed=RETURNS)
    with pytest.raises(ValueError, match=f"prior of '{improper}' is improper"):
        pgas.marginal_likelihood(fitted(model, 60), model)


def normal_draws(**moments):
    """A stand-in for a fit, which only says where to look."""
    rng = np.random.default_rng(1)
    return xr.Dataset(
        {
            name: (
                ("chain", "draw", *[f"{name}_dim_0"] * np.ndim(mean)),
                rng.normal(mean, sd, (1, 400, *np.shape(mean))),
            )
            for name, (mean, sd) in moments.items()
        }
    )


def ordered(mean):
    return pm.Normal("a", mean, 1, shape=3, transform=transforms.ordered, initval=[-1, 0, 1])


def weighted(weight):
    return pm.Potential("weight", weight(pm.Normal("a", 0, 1, shape=3)).sum())


@pytest.mark.parametrize(
    ("prior", "mean", "sd"),
    [
        (lambda: ordered(0), 0, 1),
        (lambda: ordered([-1, 0, 1]), [-1, 0, 1], 1),
        (lambda: pm.Normal("a", 0, 1, shape=3, transform=transforms.Interval(-1.5, 1.5)), 0, 0.5),
        (lambda: weighted(lambda a: 3 - a**2 / 2), 0, 0.7),
        (lambda: weighted(lambda a: pt.switch(a[2] > 0.5, 0, -np.inf)), 0, 1),
    ],
)
def test_an_ordered_bounded_or_weighted_prior_is_given_a_mass_of_one(prior, mean, sd):
    with declaring() as model:
        prior()
        pm.Normal("y", 0 * pgas.AR1("x", 0, 0.9, 0.2, shape=5), 1, observed=np.ones(5))
    draws = normal_draws(a=(np.full(3, mean), sd))
    if "ordered" in model.value_vars[0].name:
        draws["a"].values.sort()
    elif "interval" in model.value_vars[0].name:
        draws = 1.5 * np.tanh(1.3 * draws)
    result = pgas.marginal_likelihood(draws, model, random_seed=1)
    assert_standard_normal(score(result, 5 * stats.norm.logpdf(1)))


@pytest.mark.parametrize(("centre", "sides"), [(0, [1]), (0, [1, -1]), (0.3, [-1])])
def test_both_signs_of_a_scale_are_counted_whichever_the_fit_saw(centre, sides):
    with declaring() as model:
        x = TRUTH["mu"] + pm.Normal("s", centre, 0.5) * pgas.AR1("x", 0, TRUTH["phi"], 1, shape=120)
        pgas.Returns("y", x, observed=RETURNS.to_numpy())
    draws = normal_draws(s=(0.4, 0.12)) * xr.DataArray(np.resize(sides, 400), dims="draw")
    result = pgas.marginal_likelihood(draws, model, random_seed=1)
    assert_standard_normal(score(result, over_sigma(RETURNS.to_numpy(), centre=centre)))


def two_paths():
    sigma = pm.LogNormal("sigma", shape=2)
    x = [pgas.AR1(f"x{k}", 0, 0.9, sigma[k], shape=120) for k in range(2)]
    pgas.Returns("y", x[0] + x[1], observed=RETURNS.to_numpy())
    return normal_draws(sigma=([0.1, 0.5], 0.02))


def two_errors():
    x, sigma = pgas.AR1("x", 0, 0.9, 0.2, shape=120), pm.LogNormal("sigma", shape=2)
    w = pm.Beta("w", 1, 1)
    pm.NormalMixture(
        "y", [w, 1 - w], 0, sigma * pt.exp(x / 2)[:, None], observed=RETURNS.to_numpy()
    )
    return normal_draws(sigma=([0.7, 2], 0.1), w=(0.8, 0.03))


def a_square():
    pm.Normal(
        "y",
        0,
        0.1 + pgas.AR1("x", 0, 0.9, pm.LogNormal("sigma"), shape=120) ** 2,
        observed=RETURNS.to_numpy(),
    )
    return normal_draws(sigma=(0.4, 0.05))


def a_potential_prior():
    pm.Potential("prior", -(pm.Flat("mu") ** 2))
    pgas.Returns(
        "y",
        pgas.AR1("x", pm.modelcontext(None)["mu"], 0.9, 0.2, shape=120),
        observed=RETURNS.to_numpy(),
    )
    return normal_draws(mu=(0, 0.2))


def a_jacobian():
    b = pm.Uniform("b", 0.5, 1)
    pm.Potential("jacobian", 120 * pt.log(b))
    pgas.Returns("y", pgas.AR1("x", b, 0.9, 0.2, shape=120), observed=RETURNS.to_numpy())
    return normal_draws(b=(0.9, 0.01))


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (two_paths, "trade labels"),
        (two_errors, "trade labels"),
        (a_square, r"\['x'\] can change sign"),
        (a_jacobian, "to the prior or to the likelihood"),
        (a_potential_prior, "prior of 'mu' is a potential"),
    ],
)
def test_a_mode_or_a_mass_that_cannot_be_counted_is_refused(declare, cause):
    with declaring() as model:
        draws = declare()
    with pytest.raises(pgas.UnsupportedModelError, match=cause):
        pgas.marginal_likelihood(draws, model, random_seed=1)


def test_a_factor_model_is_pointed_to_predictive_scores():
    model = pgas.fsv_model(pgas.datasets.euro_rates().iloc[:100, :4])
    idata = pm.sample(50, tune=5, chains=1, model=model, random_seed=1, **QUIET)
    with pytest.raises(pgas.UnsupportedModelError, match=r"factor model.*predictive scores"):
        pgas.marginal_likelihood(idata, model)


def test_a_table_of_bayes_factors():
    models = {
        "normal": one_parameter(),
        "t": one_parameter(nu=2),
        "less": one_parameter(RETURNS[1:]),
    }
    results = {
        k: pgas.marginal_likelihood(fitted(m, 100), m, random_seed=1) for k, m in models.items()
    }
    with pytest.raises(ValueError, match="'normal' and 'less' are models of different data"):
        pgas.bayes_factors(results)
    table = pgas.bayes_factors({name: results[name] for name in ("t", "normal")})
    exact = over_sigma(RETURNS.to_numpy(), nu=2) - over_sigma(RETURNS.to_numpy())
    assert list(table.index) == ["normal", "t"]
    assert_standard_normal((table["log_bayes_factor"]["t"] - exact) / table["standard_error"]["t"])
    np.testing.assert_allclose(table["probability"], special.softmax([0, exact]), rtol=0.1)
