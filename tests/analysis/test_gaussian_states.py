"""Filters and forecasts of trends and drifting coefficients, however they are written.

With the volatility all but fixed, a form's data are one dense normal, which is the other answer.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, special, stats

import pymc_pgas as pgas
from tests.analysis.fits import QUIET, assert_moments, declaring, flat, point_mass
from tests.analysis.test_filtering import RUNS
from tests.exact import grid
from tests.exact.monte_carlo import assert_mean, assert_standard_normal

T, AHEAD, RNG = 14, 3, np.random.default_rng(1)
Y, X = 3 + RNG.normal(size=T).cumsum(), RNG.normal(size=(T + AHEAD, 2))
Y[5] = np.nan
SUM, STEPS = np.tri(T + AHEAD), np.r_[2, np.full(T + AHEAD - 1, 0.5)]
DRIFTS = np.array([[0.3, 0.1], [0.1, 0.2]])


def still(name, scale, length):
    return pt.exp(pgas.AR1(name, 2 * np.log(scale), 0.5, 1e-7, shape=length) / 2)


def summed(n):
    steps = pm.Normal("z", shape=n) * pt.concatenate([[2.0], still("g", 0.5, n)[1:]])
    return pm.Deterministic("trend", pt.cumsum(steps))


def shifted(n):
    return pm.Deterministic("trend", pt.cumsum(pm.Normal("z", 0, STEPS[:n]) * 2) / 2)


def joined(n):
    steps = pt.concatenate([pm.Normal("first", 0, 2, shape=1), 0.5 * pm.Normal("z", shape=n - 1)])
    return pm.Deterministic("trend", pt.cumsum(steps))


def from_zero(n):
    steps = pt.concatenate([[0.0], 0.5 * pm.Normal("z", shape=n - 1)])
    return pm.Deterministic("trend", pt.cumsum(steps))


def by_potentials(n):
    trend = pm.Flat("trend", shape=n)
    pm.Potential("first", pm.logp(pm.Normal.dist(0, 2), trend[0]))
    scale = still("g", 0.5, n)[:-1]
    pm.Potential("steps", -0.5 * pt.sum((pt.diff(trend) / scale) ** 2) - pt.log(scale).sum())
    return trend


def as_a_path(n):
    return pm.GaussianRandomWalk("trend", 0, 0.5, init_dist=pm.Normal.dist(0, 2), shape=n)


def with_a_slope(n):
    slope = pt.cumsum(0.2 * pm.Normal("w", shape=n))
    return pm.Deterministic("trend", pt.cumsum(slope + 0.5 * pm.Normal("z", shape=n)))


def smooth(n):
    return pm.Deterministic("trend", pt.cumsum(pt.cumsum(0.2 * pm.Normal("z", shape=n))))


def summed_walk(n):
    slope = pm.GaussianRandomWalk("w", 0, 0.2, init_dist=pm.Normal.dist(0, 0.2), shape=n)
    return pm.Deterministic("trend", slope.cumsum())


def with_a_cycle(n):
    return summed(n) + pgas.AR1("cycle", 0, 0.6, 0.8, shape=n)


def correlated_drifts(n):
    first = pm.MvNormal.dist(np.zeros(2), DRIFTS)
    b = pm.MvGaussianRandomWalk("b", mu=np.zeros(2), cov=DRIFTS, init_dist=first, shape=(n, 2))
    return (pm.Data("X", X[:n]) * b).sum(axis=1)


WALK = SUM * STEPS**2 @ SUM.T
SMOOTH = 0.04 * SUM @ SUM @ (SUM @ SUM).T
#: The covariance of each form's mean.
FORMS = {
    **dict.fromkeys([summed, shifted, joined, by_potentials, as_a_path], WALK),
    with_a_slope: SMOOTH + 0.25 * SUM @ SUM.T,
    **dict.fromkeys([smooth, summed_walk], SMOOTH),
    with_a_cycle: WALK + linalg.toeplitz(0.6 ** np.arange(T + AHEAD)),
    correlated_drifts: SUM @ SUM.T * (X @ DRIFTS @ X.T),
}


def declare(form, y=Y):
    with declaring() as model:
        pm.Normal("y", form(len(y)), still("h", 0.7, len(y)), observed=y)
    return model


def given(covariance, known):
    """The mean and variance of each day's mean, given the data of the first days."""
    seen = np.flatnonzero(~np.isnan(Y[:known]))
    gain = np.linalg.solve(covariance[seen][:, seen] + 0.49 * np.eye(len(seen)), covariance[seen]).T
    return gain @ Y[seen], np.diag(covariance - gain @ covariance[seen])


@pytest.mark.parametrize("form", FORMS)
def test_the_filter_is_kalmans(form):
    model, covariance = declare(form), FORMS[form]
    start = pgas.particle_filter(declare(form, Y[:11]), {}, particles=4000, random_seed=1)
    result = pgas.particle_filter(model, {}, start=start, random_seed=1)
    mean, variance = np.transpose([np.array(given(covariance, t))[:, t] for t in range(T)])
    predictive = stats.norm(mean, np.sqrt(variance + 0.49))
    np.testing.assert_allclose(
        result["log_likelihood"], np.nan_to_num(predictive.logpdf(Y)), atol=1e-5
    )

    pit = pgas.residuals({}, model, kind="pit", random_seed=1)["y"]
    np.testing.assert_allclose(pit, predictive.cdf(Y), atol=1e-5)
    if form not in (with_a_cycle, correlated_drifts):
        mean, variance = np.transpose([np.array(given(covariance, t + 1))[:, t] for t in range(T)])
        np.testing.assert_allclose(result["trend"], mean, atol=1e-5)
        # A function of the states has its spread from draws.
        error = np.sqrt(1 / 2 / 4000) if form is shifted else 1e-6
        assert_standard_normal((result["trend_sd"] / np.sqrt(variance) - 1).to_numpy() / error)


@pytest.mark.parametrize("form", [joined, by_potentials, smooth, with_a_cycle, correlated_drifts])
@pytest.mark.long
def test_a_forecast_from_the_filter_has_the_exact_moments(form):
    model, data = declare(form), {"X": X[T:]} if form is correlated_drifts else None
    filtered = pgas.particle_filter(model, {}, particles=100, random_seed=1)
    future = pgas.forecast(filtered, model, AHEAD, draws=4000, data=data, random_seed=1)
    mean, variance = given(FORMS[form], T)
    assert_moments(flat(future["y"]), mean[T:], variance[T:] + 0.49)


@pytest.mark.parametrize("form", FORMS)
def test_a_forecast_has_the_exact_moments(form):
    model = declare(form)
    fit = pm.sample(2_000, tune=50, chains=1, model=model, random_seed=1, **QUIET)
    data = {"X": X[T:]} if form is correlated_drifts else None
    draws = flat(pgas.forecast(fit, model, AHEAD, data=data, random_seed=1)["y"])
    mean, variance = (each[T:] for each in given(FORMS[form], T))
    assert_mean(np.hstack([draws, (draws - mean) ** 2]), np.append(mean, variance + 0.49))


def trend_model(y, nu=None):
    with declaring() as model:
        h, g = (pgas.AR1(k, -0.5, 0.8, pm.Gamma(f"s_{k}", 6, 10), shape=len(y)) for k in "hg")
        trend = 3 + pt.cumsum(pm.Normal("z", shape=len(y)) * pt.exp(g / 2))
        options = {"mu": pm.Deterministic("trend", trend), "sigma": pt.exp(h / 2), "observed": y}
        pm.StudentT("y", nu=nu, **options) if nu else pm.Normal("y", **options)
    return model


@pytest.mark.parametrize("nu", [None, 4])
def test_the_filter_integrates_over_both_volatilities(nu):
    rng, seen, count = np.random.default_rng(2), np.flatnonzero(~np.isnan(Y[:10])), 100_000
    h, g = np.exp(grid.simulate_path(rng, np.full((2, count), -0.5), 0.8, 0.6, 10))
    noise = h * (nu / rng.chisquare(nu, h.shape) if nu else 1)
    covariance = g.cumsum(axis=1)[:, np.minimum.outer(seen, seen)]
    root = np.linalg.cholesky(covariance + noise[:, seen, None] * np.eye(len(seen)))
    z = np.linalg.solve(root, np.broadcast_to(Y[seen, None] - 3, (count, len(seen), 1)))[..., 0]
    logs = (stats.norm.logpdf(z) - np.log(np.diagonal(root, axis1=1, axis2=2))).cumsum(axis=1)
    exact = special.logsumexp(logs, axis=0) - np.log(count)

    model, values = trend_model(Y[:10], nu), {"s_h": 0.6, "s_g": 0.6}
    runs = [
        pgas.particle_filter(model, values, particles=1000, random_seed=s) for s in rng.spawn(RUNS)
    ]
    found = np.exp([run["log_likelihood"].cumsum()[seen] - exact for run in runs])
    errors = np.exp(logs - exact).var(axis=0) / count + found.var(axis=0, ddof=1) / RUNS
    assert_standard_normal((found.mean(axis=0) - 1) / np.sqrt(errors))


@pytest.mark.long
def test_a_trend_goes_on_with_its_own_future_volatility():
    model, z = trend_model(Y), np.linspace(-1, 2, T)
    fit = point_mass(40_000, s_h=0.6, s_g=0.6, h=np.zeros(T), g=np.ones(T), z=z)
    result = pgas.forecast(fit, model, 2, random_seed=1)
    steps = np.diff(flat(result["trend"]), prepend=3 + np.exp(0.5) * z.sum())
    assert_moments(steps / np.exp(flat(result["g"]) / 2), 0, 1)
    assert_moments(flat((result["y"] - result["trend"]) / np.exp(result["h"] / 2)), 0, 1)
    errors = pgas.residuals(fit, model)["y"]
    np.testing.assert_allclose(errors, Y - 3 - np.exp(0.5) * z.cumsum())


def test_a_trend_that_was_left_out_is_drawn_again():
    model = declare(joined)
    summary = pgas.path_summary(point_mass(1_000, h_last=0), model, var_name="trend", random_seed=1)
    mean, variance = (each[:T] for each in given(WALK, T))
    assert_standard_normal((summary["mean"].to_numpy() - mean) / np.sqrt(variance / 1_000))
    with pytest.raises(KeyError, match="last values of 'trend'"):
        pgas.forecast(point_mass(2, h_last=0), model)


def test_a_flat_start_has_the_density_one():
    def free_start(n):
        trend = pm.Flat("trend", shape=n)
        pm.Potential("steps", pm.logp(pm.Normal.dist(0, 0.5), pt.diff(trend)))
        return trend

    y = np.nan_to_num(Y)
    found = pgas.particle_filter(declare(free_start, y), {}, particles=8)["log_likelihood"]
    changes = linalg.toeplitz(np.r_[0.25 + 2 * 0.49, -0.49, np.zeros(T - 3)])
    exact = stats.multivariate_normal.logpdf(np.diff(y), cov=changes)
    np.testing.assert_allclose(found.sum(), exact, atol=1e-4)
    pit = pgas.residuals({}, declare(free_start, y), kind="pit")["y"]
    assert pit[0].isnull()
    np.testing.assert_allclose(pit[1], stats.norm.cdf(y[1], y[0], np.sqrt(1.23)), atol=1e-4)


def test_a_prior_that_is_no_transition_is_refused():
    def unnormalised(n):
        trend, g = pm.Flat("trend", shape=n), pgas.AR1("g", 0, 0.5, 1, shape=n)
        pm.Potential("steps", -0.5 * pt.diff(trend) ** 2 * pt.exp(-g[1:]))
        return trend

    with pytest.raises(pgas.UnsupportedModelError, match="'trend' from day to day"):
        pgas.particle_filter(declare(unnormalised), {})


def test_steps_whose_known_size_changes_cannot_be_forecast():
    model = declare(lambda n: pt.cumsum(pm.Normal("z", shape=n) * np.linspace(1, 2, n)))
    with pytest.raises(pgas.UnsupportedModelError, match="changes with time"):
        pgas.forecast(point_mass(2, h=np.zeros(T), z=np.zeros(T)), model)


@pytest.mark.long
def test_a_backtest_of_a_trend_scores_as_its_filter_does():
    y, options = np.nan_to_num(Y, nan=3), {"draws": 500, "tune": 20, "random_seed": 1, "cores": 1}
    results = [
        pgas.backtest(
            y,
            lambda rows: declare(summed, rows),
            train=11,
            particles=2000,
            progressbar=False,
            **options,
        ),
        pgas.particle_filter(declare(summed, y), {}, particles=8),
    ]
    found, expected = (result["log_likelihood"][-3:].sum().item() for result in results)
    assert_standard_normal((found - expected) / results[0]["log_score_error"].item())


def test_a_trend_with_a_fixed_start_is_known_on_its_first_day():
    model, covariance = declare(from_zero), SUM * np.r_[0, STEPS[1:]] ** 2 @ SUM.T
    result = pgas.particle_filter(model, {}, particles=8, random_seed=1)
    filtered = [given(covariance, t + 1)[0][t] for t in range(T)]
    np.testing.assert_allclose(result["trend"], filtered, atol=1e-5)
    mean, variance = np.transpose([np.array(given(covariance, t))[:, t] for t in range(T)])
    predictive = stats.norm(mean, np.sqrt(variance + 0.49))
    scores = np.nan_to_num(predictive.logpdf(Y))
    np.testing.assert_allclose(result["log_likelihood"], scores, atol=1e-5)
    pit = pgas.residuals({}, model, kind="pit", random_seed=1)["y"]
    np.testing.assert_allclose(pit[1:], predictive.cdf(Y)[1:], atol=1e-5)
