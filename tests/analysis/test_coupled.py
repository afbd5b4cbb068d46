"""The filter on paths that share a likelihood."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_pgas as pgas
from tests.analysis.fits import TRUTH, declaring, simulated_returns
from tests.analysis.test_filtering import RETURNS, RUNS, assert_runs_agree
from tests.exact import grid
from tests.exact.monte_carlo import assert_standard_normal

TREND = {"mu": 0.2, "phi": 0.8, "sigma": 0.3}


def trend_model(returns, rho=None):
    with declaring(time=returns.index) as model:
        trend = pgas.AR1("trend", *TREND.values(), dims="time")
        x = pgas.AR1("x", *TRUTH.values(), dims="time")
        pgas.Returns("y", x, mean=trend, rho=rho, observed=returns, dims="time")
    return model


def on_a_plane(returns, rho):
    """The same model's filter, by sums over a grid of (trend, x)."""
    chains = grid.stationary(**TREND), grid.stationary(**TRUTH)
    trend, x = (c.first_mean + c.first_sd * np.linspace(-7, 7, 121) for c in chains)
    trend, dx = trend[:, None], x[1] - x[0]
    trend_step = stats.norm.pdf(
        trend.T, chains[0].intercept + chains[0].phi * trend, TREND["sigma"]
    )
    trend_step /= trend_step.sum(axis=1, keepdims=True)
    chance = stats.norm.pdf(trend, *chains[0][3:]) * stats.norm.pdf(x, *chains[1][3:])
    chance /= chance.sum()
    days = []
    for y in returns:
        error, pull, term, pit = (y - trend) * np.exp(-x / 2), 0.0, 0.0, np.nan
        if not np.isnan(y):
            pit, pull = np.sum(chance * stats.norm.cdf(error)), rho
            chance = chance * stats.norm.pdf(error) * np.exp(-x / 2)
            term, chance = np.log(chance.sum()), chance / chance.sum()
        days.append((term, np.sum(chance * trend), np.sum(chance * x), pit))
        centre = (
            chains[1].intercept + TRUTH["phi"] * x + TRUTH["sigma"] * pull * np.nan_to_num(error)
        )
        x_step = dx * stats.norm.pdf(x, centre[..., None], TRUTH["sigma"] * np.sqrt(1 - pull**2))
        chance = trend_step.T @ np.einsum("ij,ijk->ik", chance, x_step)
    return dict(zip(["log_likelihood", "trend", "x", "pit"], np.transpose(days), strict=True))


@pytest.mark.parametrize("rho", [None, -0.7])
@pytest.mark.long
def test_a_moving_mean_with_stochastic_volatility_matches_a_grid(rho):
    model, early = trend_model(RETURNS, rho), trend_model(RETURNS[:14], rho)
    exact, runs, pits = on_a_plane(RETURNS, rho or 0.0), [], []
    for rng in np.random.default_rng(1).spawn(RUNS):
        start = pgas.particle_filter(early, {}, particles=4999, random_seed=rng)
        runs.append(pgas.particle_filter(model, {}, start=start, random_seed=rng))
        pits.append(pgas.residuals({}, model, kind="pit", random_seed=rng)["y"])
    for name in ("log_likelihood", "trend", "x"):
        assert_runs_agree([run[name] for run in runs], exact[name])
    seen = RETURNS.notna().to_numpy()
    assert_runs_agree(np.array(pits)[:, seen], exact["pit"][seen])


def test_separate_pairs_of_paths_with_a_lag_match_a_dense_normal():
    """Each series has two paths of its own, one of which acts a day late."""
    panel = np.random.default_rng(2).normal(size=(2, 11))
    phis, loadings = np.array([[0.9, 0.5], [-0.4, 0.7]]), np.array([2.0, -0.5])
    with declaring() as model:
        now, late = (pgas.AR1(n, 0, p, 0.4, shape=(2, 12)) for n, p in zip("ab", phis, strict=True))
        loading = pm.Normal("loading", shape=2)
        pm.Normal("y", now[:, 1:] + loading[:, None] * late[:, :-1], 0.8, observed=panel)
    lags, expected = np.abs(np.subtract.outer(np.arange(11), np.arange(11))), np.zeros(12)
    for y, pair, loading in zip(panel, phis.T, loadings, strict=True):
        first, second = (0.4**2 / (1 - phi**2) * phi**lags for phi in pair)
        root = np.linalg.cholesky(first + loading**2 * second + 0.8**2 * np.eye(11))
        expected[1:] += stats.norm.logpdf(np.linalg.solve(root, y)) - np.log(np.diag(root))
    runs = [
        pgas.particle_filter(model, {"loading": loadings}, particles=1500, random_seed=seed)
        for seed in range(RUNS)
    ]
    assert_runs_agree([run["log_likelihood"] for run in runs], expected)


@pytest.mark.long
def test_a_factor_model_matches_importance_sampling():
    rng, loadings = np.random.default_rng(3), np.array([1.0, 0.6])
    panel = rng.normal(size=(4, 2))
    with declaring() as model:
        g, h = (pgas.AR1(n, *TRUTH.values(), shape=s) for n, s in (("g", 4), ("h", (2, 4))))
        common = pt.exp(g)[:, None, None] * np.outer(loadings, loadings)
        pm.MvNormal("y", np.zeros(2), common + pt.exp(h.T)[:, :, None] * np.eye(2), observed=panel)
    paths = pm.draw([g, h], 40_000, random_seed=rng)
    factor, own = np.exp(paths[0]), np.exp(paths[1]).transpose(0, 2, 1)
    cov = factor[..., None, None] * np.outer(loadings, loadings) + own[..., None] * np.eye(2)
    squares = np.einsum("ti,ntij,tj->n", panel, np.linalg.inv(cov), panel)
    weights = np.exp(-0.5 * (squares + np.linalg.slogdet(2 * np.pi * cov)[1].sum(axis=1)))
    found = pgas.particle_filter(model, {}, random_seed=rng)["log_likelihood"].sum().item()
    # The filter has more particles, and resamples, so its error is no larger.
    error = np.sqrt(2 / len(weights)) * weights.std() / weights.mean()
    assert_standard_normal([(found - np.log(weights.mean())) / error])


def test_a_backtest_scores_each_day_as_the_grid_does():
    returns = simulated_returns(40)
    options = {"draws": 1000, "tune": 50, "cores": 1, "progressbar": False, "random_seed": 1}
    result = pgas.backtest(returns, trend_model, train=30, level=0.95, particles=5000, **options)
    exact = on_a_plane(returns, 0.0)["pit"][30:]
    # A quarter of the draws stay effective.
    error = np.sqrt(exact * (1 - exact) / 250)
    assert_standard_normal((result["pit"].to_numpy() - exact) / error)


def test_what_the_filter_cannot_remember_is_refused():
    with declaring() as model:
        trend, x = (pgas.AR1(name, 0, 0.9, 0.2, shape=30) for name in ("trend", "x"))
        pm.Normal("y", trend[:-2], pt.exp(x[2:] / 2), observed=RETURNS[2:])
    with pytest.raises(pgas.UnsupportedModelError, match="'trend' and 'x' at times"):
        pgas.particle_filter(model, {})
    with declaring() as model:
        x = pgas.AR1("x", pgas.AR1("level", 0, 0.9, 0.2, shape=30)[0], 0.9, 0.2, shape=30)
        pgas.Returns("y", x, observed=RETURNS.fillna(0.5))
    with pytest.raises(pgas.UnsupportedModelError, match="dynamics of one depend on the other"):
        pgas.particle_filter(model, {})
