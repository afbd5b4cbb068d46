"""Leverage, jumps, correlated assets and several paths."""

from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_pgas as pgas
from pymc_pgas.mcmc.volatility.cpfas import PathUpdate
from pymc_pgas.mcmc.volatility.embedded_hmm import selection
from pymc_pgas.mcmc.volatility.joint import JointUpdate
from tests.calibration.scenarios import SCENARIOS, draw_posterior, six_days, statistics
from tests.exact import grid, reference
from tests.exact.monte_carlo import assert_mean, assert_same_mean, inefficiency
from tests.exact.posterior import Prior, exact_posterior, independent, path_moments, phi_sigma
from tests.mcmc.parts import updates_of
from tests.posteriors.fitting import (
    MILD_PRIORS,
    MILD_START,
    assert_marginals,
    assert_path,
    assert_posterior,
    assert_smoothed,
    fit,
)

pytestmark = pytest.mark.long


@pytest.mark.parametrize("options", [{"errors": "t"}, {"jumps": True}], ids=["t", "jumps"])
def test_leverage_with_heavy_tails_mixes_well_with_a_pass_for_four_draws(options):
    """With one plain whitened move in each draw, ν has an inefficiency factor of 15."""
    model = pgas.sv_model(pgas.datasets.sp500(), leverage=True, **options)
    draws = fit(model, 1_500, step=(steps := pgas.steps(model)))
    assert max(inefficiency(each).max() for each in draws.values() if each[0].size < 3) < 4
    assert inefficiency(draws["x"]).max() < 4
    assert updates_of(steps[0], JointUpdate)[0].summed.per_pass == 4
    assert updates_of(steps[1], PathUpdate)[0].sweeps == 1_500 / 4


def test_the_plain_model_is_quick_to_leave_the_tail_of_phi():
    """It is a funnel, which tuning's draws seldom enter. Proposals fitted to those miss it."""
    model = pgas.sv_model(pgas.datasets.sp500())
    step = pgas.JointMetropolis(model=model)
    paths = fit(model, 100, step=[step, pgas.CPFAS(model=model)])["x"]
    start = {"mu": np.array(5.0), "theta_atanhlog__": np.array([5.0, np.log(0.15)])}  # φ = 0.9999
    ends = np.array([step.step(start | {"x": x})[0]["theta_atanhlog__"][0] for x in paths])
    assert np.mean(ends < 4) > 0.9


def on_a_grid(model, steps=None, per_pass=4):
    """The draws of a chain that sums its path out, though it would mix well enough without."""
    with mock.patch.object(selection, "_SLOW_STATE", 0):
        draws = fit(model, step=(steps := steps or pgas.steps(model)))
    assert updates_of(steps[0], JointUpdate)[0].summed.per_pass == per_pass
    return draws


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda x, y, nu: pm.StudentT("y", nu=nu, sigma=1e-30 * pt.exp(x / 2), observed=1e-30 * y),
        lambda x, y, nu: pm.SkewNormal("y", alpha=nu / 20, sigma=pt.exp(x / 2), observed=y),
    ],
    ids=["beyond single precision", "a function of one lane"],
)
def test_where_there_can_be_no_grid_the_guide_goes_on(likelihood, monkeypatch):
    monkeypatch.setattr(selection, "_SLOW_STATE", 0)
    with pm.Model() as model:
        x = pgas.AR1("x", 0.0, 0.9, pm.HalfNormal("sigma"), shape=200)
        likelihood(x, reference.simulate_returns(0.0, 0.9, 0.4, 200, seed=1), pm.Gamma("nu", 6, 1))
    fit(model, 1, step=(steps := pgas.steps(model)))
    assert not updates_of(steps[0], JointUpdate)[0].summed


def test_leverage_with_t_errors_and_missing_days():
    returns = reference.simulate_returns(0.0, 0.8, 0.6, 34, seed=12)
    returns[[0, 15, 16, 31]] = np.nan
    exact = exact_posterior(
        lambda **parameters: grid.volatility(returns, phi=0.8, **parameters, bounds=(-6, 6)),
        independent(
            mu=stats.norm(),
            sigma=stats.gamma(16, scale=1 / 24),
            rho=stats.uniform(-0.85, 0.6),
            nu=stats.gamma(6),
        ),
        start={"mu": 0, "sigma": 0.6, "rho": -0.5, "nu": 6},
        summarise=path_moments,
        points=256,
    )
    priors = {"mu": pm.Normal.dist(), "phi": 0.8, "sigma": pm.Gamma.dist(16, 24)}
    priors |= {"rho": pm.Uniform.dist(-0.85, -0.25), "nu": pm.Gamma.dist(6, 1)}
    model = pgas.sv_model(returns, errors="t", leverage=True, priors=priors)
    for sample in fit, on_a_grid:
        assert_posterior(sample(model), exact)
    # Another step's moves would waste all but the first draw of a pass.
    with model:
        joint = pgas.JointMetropolis(["mu", "sigma", "rho"])
        steps = [joint, pgas.CPFAS(), pgas.JointMetropolis(["nu"], method="paper")]
    assert_posterior(on_a_grid(model, steps, per_pass=1), exact)


JUMP_DAYS = [40, 150, 151, 290, 399]


@pytest.fixture(scope="module")
def jumps():
    rng = np.random.default_rng(13)
    scale = np.exp(grid.simulate_path(rng, 0.0, 0.95, 0.2, 400) / 2)
    returns = scale * rng.standard_normal(400)
    returns[JUMP_DAYS] = scale[JUMP_DAYS] * [-9, 8, -8, -10, 9]
    return returns, fit(pgas.sv_model(returns, jumps=True))


def test_jumps_match_the_grid(jumps):
    returns, draws = jumps
    y, unit = returns[:, None], np.sqrt(np.mean(returns**2))

    def components(x, jump_rate, jump_mean, jump_sd, **_):
        calm = np.log1p(-jump_rate) + grid.log_normal(y, 0, np.exp(x / 2))
        return calm, np.log(jump_rate) + grid.log_normal(
            y, jump_mean, np.sqrt(np.exp(x) + jump_sd**2)
        )

    def state_space(mu, phi, sigma, **jump):
        chain = grid.stationary(mu, phi, sigma)
        return grid.StateSpace(
            chain, lambda x: np.logaddexp(*components(x, **jump)), bounds=(-6, 6)
        )

    def summarise(smoothed, **parameters):
        calm, jump = components(smoothed.grid, **parameters)
        chance = np.sum(smoothed.probabilities * np.exp(jump - np.logaddexp(calm, jump)), axis=1)
        return np.vstack([path_moments(smoothed), chance])

    priors = phi_sigma(mean=(0.9, 0.3), sd=(0.1, 0.25), corr=-0.6) + independent(
        mu=stats.norm(2 * np.log(unit), 100),
        jump_rate=stats.beta(2, 100),
        jump_mean=stats.norm(0, 2 * unit),
        jump_sd=stats.lognorm(0.5, scale=3 * unit),
    )
    start = {"mu": 0, "phi": 0.9, "sigma": 0.2, "jump_rate": 0.02, "jump_mean": 0, "jump_sd": 7}
    exact = exact_posterior(state_space, priors, start=start, summarise=summarise)
    (mean, square, chance), errors = exact.expectations
    # Near certainty, a day's probability has all its variance in a few rare draws.
    days = chance < 0.95
    for each in draws, on_a_grid(pgas.sv_model(returns, jumps=True)):
        assert_marginals(each, exact.marginals)
        assert_path(each["x"], mean, square, errors)
        found = each["jump_probability"][:, days]
        assert_mean(found, chance[days], errors[2, days], "jump probability")


def test_planted_jumps_are_found(jumps):
    probability = jumps[1]["jump_probability"].mean(axis=0)
    assert sorted(np.argsort(probability)[-len(JUMP_DAYS) :]) == JUMP_DAYS
    assert probability[JUMP_DAYS].min() > 0.95


def correlated_terms(panel, covariance):
    """log N(y[t]; 0, exp(x) covariance) over the entries that were seen, up to a constant."""
    seen = ~np.isnan(panel)
    squares, log_determinants = np.zeros((2, len(panel), 1))
    codes = seen @ 2 ** np.arange(len(covariance))
    for code, example in zip(*np.unique(codes, return_index=True), strict=True):
        rows, pattern = codes == code, seen[example]
        block = covariance[np.ix_(pattern, pattern)]
        y = panel[np.ix_(rows, pattern)]
        squares[rows, 0] = np.sum(y @ np.linalg.inv(block) * y, axis=1)
        log_determinants[rows] = np.linalg.slogdet(block)[1]
    counts = seen.sum(axis=1, keepdims=True)
    return lambda x: -0.5 * (log_determinants + counts * x + squares * np.exp(-x))


def check_correlated(panel, start, bounds, points):
    """Fit the ready correlated model and compare it with the grid. Returns the scalars' draws."""
    assets = panel.shape[1]
    rows, columns = np.triu_indices(assets, 1)
    scales = [f"beta[{asset}]" for asset in range(assets)]
    pairs = [f"pair[{index}]" for index in range(len(rows))]

    def correlation(values):
        matrix = np.tile(np.eye(assets), (*np.shape(values[0]), 1, 1))
        matrix[..., rows, columns] = matrix[..., columns, rows] = np.stack(values, axis=-1)
        return matrix

    def state_space(phi, sigma, **rest):
        beta = np.array([rest[name] for name in scales])
        covariance = np.outer(beta, beta) * correlation([rest[name] for name in pairs])
        return grid.StateSpace(
            grid.stationary(0, phi, sigma), correlated_terms(panel, covariance), None, bounds, 0.5
        )

    units = np.sqrt(np.nanmean(panel**2, axis=0))
    lkj = Prior(
        dict.fromkeys(pairs, (-1, 1)), lambda *r: np.log(np.linalg.det(correlation(r)).clip(1e-300))
    )
    priors = [
        *phi_sigma(mean=(0.9, 0.25), sd=(0.075, 0.1), corr=-0.25),
        *independent(
            **{name: stats.lognorm(2, scale=unit) for name, unit in zip(scales, units, strict=True)}
        ),
        lkj,
    ]
    start = start | dict.fromkeys(scales, 1.4) | dict.fromkeys(pairs, 0.75)
    exact = exact_posterior(state_space, priors, start=start, points=points)
    draws = fit(pgas.msv_model(panel, correlated=True), 2_000)
    draws["pair"] = draws["corr"][:, rows, columns]
    assert_marginals(draws, exact.marginals)
    return {name: draws[name] for name in ("phi", "sigma", "beta", "pair")}


def test_the_correlated_banks():
    draws = check_correlated(
        reference.returns_of("banks"), {"phi": 0.9, "sigma": 0.5}, (-6.5, 9), 512
    )
    factors = {name: inefficiency(each).max() for name, each in draws.items()}
    print(f"inefficiency in the correlated banks: {factors}")
    assert max(factors.values()) <= 10, factors


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(14)
    errors = rng.multivariate_normal([0, 0], [[1, 1.4], [1.4, 4]], 150)
    return np.exp(grid.simulate_path(rng, 0.0, 0.85, 0.4, 150) / 2)[:, None] * errors


def test_correlated_assets_with_partly_missing_rows(panel):
    ragged = panel.copy()
    ragged[:50, 1] = ragged[70] = ragged[100:140:3, 0] = np.nan
    check_correlated(ragged, {"phi": 0.85, "sigma": 0.3}, (-12, 12), 2048)


def test_correlated_assets_declared_by_their_covariance(panel):
    covariance = np.array([[1, 1.4], [1.4, 4]])
    with pm.Model() as model:
        x = pgas.AR1("x", 0.0, 0.85, 0.4, shape=len(panel))
        pm.MvNormal("y", np.zeros(2), cov=pt.exp(x)[:, None, None] * covariance, observed=panel)
    exact = grid.StateSpace(grid.stationary(0.0, 0.85, 0.4), correlated_terms(panel, covariance))
    assert_smoothed(fit(model)["x"], grid.grid_smoother(exact))


def test_each_of_several_paths_has_the_posterior_that_it_would_have_alone():
    truths = [(-1.0, 0.9, 0.3), (1.5, 0.4, 0.8)]
    returns = np.array(
        [reference.simulate_returns(*truth, 100, seed) for seed, truth in enumerate(truths)]
    )
    with pm.Model() as model:
        phi = pm.Deterministic("phi", 2 * pm.Beta("phi_unit", 5, 1.5, shape=2) - 1)
        mu, sigma = pm.Normal("mu", 0, 2, shape=2), pm.Gamma("sigma", 3, 1 / 0.15, shape=2)
        x = pgas.AR1("x", mu, phi, sigma, shape=returns.shape)
        pm.Normal("y", 0, pt.exp(x / 2), observed=returns)
    draws = fit(model)
    for asset, y in enumerate(returns):
        exact = exact_posterior(
            lambda y=y, **parameters: grid.volatility(y, **parameters, bounds=(-12, 12)),
            MILD_PRIORS,
            start=MILD_START,
            summarise=path_moments,
        )
        assert_posterior({name: each[:, asset] for name, each in draws.items()}, exact)


@pytest.mark.parametrize("ridge", [True, False])
def test_many_assets_on_a_path_with_no_free_parameter(ridge):
    """The likelihood is Gaussian, so the posterior of the assets' levels has a closed form."""
    length, assets, phi, sigma = 80, 14, 0.95, 0.3
    data = np.random.default_rng(5).standard_normal((length, assets))
    with pm.Model() as model:
        x = pgas.AR1("x", 0.0, phi, sigma, shape=length)
        level = pm.Normal("level", 0, 2, shape=assets)
        # The levels trade off against the path's, unless they multiply an alternating regressor.
        regressor = np.ones(length) if ridge else (-1.0) ** np.arange(length)
        pm.Normal("y", x[:, None] + regressor[:, None] * level, 1, observed=data)
    lags = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    path = sigma**2 / (1 - phi**2) * phi**lags
    noise = np.kron(path, np.ones((assets, assets))) + np.eye(data.size)
    design = np.kron(regressor[:, None], np.eye(assets))
    weighted = np.linalg.solve(noise, design).T
    covariance = np.linalg.inv(weighted @ design + np.eye(assets) / 4)
    mean = covariance @ weighted @ data.ravel()

    draws = fit(model, 3_000, tune=300)["level"]
    assert_path(draws, mean, np.diag(covariance) + mean**2)
    assert inefficiency(draws).max() < 5


@pytest.mark.parametrize("name", ["trend", "factor"])
def test_paths_that_share_a_likelihood_match_rejection_sampling(name):
    scenario = SCENARIOS[name]
    y = six_days(scenario)
    exact = draw_posterior(scenario, np.random.default_rng(15), y, 4_000)
    draws = fit(scenario.declare(len(y), y), 6_000)
    expected = statistics(scenario, exact, y)
    found = statistics(scenario, {name: draws[name] for name in exact}, y)
    expected, found = (np.column_stack(list(each.values())) for each in (expected, found))
    for level in 0.1, 0.5, 0.9:
        cut = np.quantile(expected, level, axis=0)
        assert_same_mean(found < cut, expected < cut, f"{name}, under the {level} point")


def test_one_factor_for_the_banks_has_identified_loadings():
    returns = reference.returns_of("banks")[-250:]
    with pm.Model() as model:
        # The factor has no level and the loadings are positive, which fixes its scale and its sign.
        x = pgas.AR1("x", 0.0, *pgas.PhiSigma("theta", (0.7, 0.4), (0.1, 0.2), 0), shape=250)
        own = pgas.AR1("own", pm.Normal("mu", -1, 1, shape=3), 0.8, 0.4, shape=(3, 250))
        loadings = pm.HalfNormal("loadings", 2, shape=3)
        common = pt.exp(x)[:, None, None] * pt.outer(loadings, loadings)
        covariance = common + pt.exp(own.T)[:, :, None] * np.eye(3)
        pm.MvNormal("y", np.zeros(3), cov=covariance, observed=returns)
    first, second = (fit(model, 600, tune=300, seed=seed)["loadings"] for seed in (1, 2))
    assert_same_mean(first, second, "loadings")
    assert np.all(first.std(axis=0) < 0.15 * first.mean(axis=0))
