"""One VAR, written in several ways, must give the closed forms of its forecasts and residuals."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_pgas as pgas
from tests.analysis.fits import assert_independent_mean, declaring, flat, point_mass

T, RNG = 30, np.random.default_rng(1)
DATA = RNG.normal(size=(T + 2, 3))
B, SCALES = RNG.normal(0, 0.3, (7, 3)), np.array([0.5, 1, 2])
A = np.array([[1, 0, 0], [0.8, 1, 0], [-0.5, 0.4, 1]])
ROOT = np.linalg.inv(A) * SCALES


def design(data):
    return np.column_stack([np.ones(len(data) - 2), data[1:-1], data[:-2]])


def as_a_potential(data, b, scales):
    errors = (data[2:] - design(data) @ b) @ A.T
    pm.Potential("y", pm.logp(pm.Normal.dist(0, scales), errors))


def by_hand(data, b, scales):
    errors = A @ (b[0] + data[1:-1] @ b[1:4] + data[:-2] @ b[4:] - data[2:]).T
    pm.Potential(
        "y", pt.sum(-0.5 * errors**2 / scales.T**2 + stats.norm.logpdf(0) - pt.log(scales.T))
    )


def multivariate(data, b, scales):
    mean = pm.Data("X", design(data)) @ b
    pm.MvNormal("y", mean, chol=np.linalg.inv(A) * scales[:, None, :], observed=data[2:])


def structural(data, b, scales):
    data = pm.Data("data", data)
    mean = (b[0] + data[1:-1] @ b[1:4] + data[:-2] @ b[4:]) @ A.T + data[2:] @ (np.eye(3) - A.T)
    pm.Normal("y", mean, scales, observed=data[2:])


def by_equations(data, b, scales):
    for k in range(3):
        same_day = pm.Data(f"today{k}", data[2:, :k]) @ pt.as_tensor(A[k, :k]) if k else 0
        mean = design(data) @ (b @ A[k]) - same_day
        pm.Normal(f"y{k}", mean, scales[:, k], observed=data[2:, k])


FORMS = [as_a_potential, by_hand, multivariate, structural, by_equations]


def declare(form, data=DATA, **prior):
    with declaring() as model:
        x = pgas.AR1("x", 2 * np.log(SCALES), np.full(3, 0.5), 1e-7, shape=(3, len(data) - 2))
        form(data, pm.Normal("b", shape=B.shape, **prior), pt.exp(x.T / 2))
    return model


def fitted(draws):
    return point_mass(draws, b=B, x=2 * np.log(SCALES)[:, None].repeat(T, axis=1))


def table(result):
    return (
        np.stack([result[f"y{k}"] for k in range(3)], -1) if "y0" in result else result["y"].values
    )


@pytest.mark.parametrize("form", FORMS)
def test_own_lags_are_forecast_several_steps_ahead(form):
    future = pgas.forecast(
        fitted(2), declare(form), 4, draws=20_000, volatility=True, random_seed=1
    )
    draws, sds = table(future).reshape(-1, 4, 3), future["volatility"].to_numpy()[0, 0, -1].ravel()
    np.testing.assert_allclose(sds, np.linalg.norm(ROOT, axis=1)[: len(sds)], 1e-5)
    path = np.concatenate([np.broadcast_to(DATA[-2:], (len(draws), 2, 3)), draws], axis=1)
    errors = draws - B[0] - path[:, 1:-1] @ B[1:4] - path[:, :-2] @ B[4:]
    z = (errors @ np.linalg.inv(ROOT).T).reshape(len(draws), -1)
    assert_independent_mean(z, 0)
    assert_independent_mean(z[:, :, None] * z[:, None, :], np.eye(12))


@pytest.mark.parametrize("form", FORMS)
def test_the_scores_and_transforms_are_those_of_the_day_before(form):
    model, errors = declare(form), DATA[2:] - design(DATA) @ B
    scores = pgas.particle_filter(model, {"b": B}, particles=8)["log_likelihood"]
    np.testing.assert_allclose(
        scores, stats.multivariate_normal.logpdf(errors, cov=ROOT @ ROOT.T), 1e-5
    )
    exact = stats.norm.cdf(errors / np.linalg.norm(ROOT, axis=1))
    pit = table(pgas.residuals({"b": B}, model, kind="pit", random_seed=1))
    np.testing.assert_allclose(
        stats.norm.ppf(pit[exact < 0.999]), stats.norm.ppf(exact[exact < 0.999]), atol=1e-4
    )


@pytest.mark.parametrize("form", FORMS[:3])
def test_the_volatility_and_residuals_are_each_series_own(form):
    model, sd = declare(form), np.linalg.norm(ROOT, axis=1)
    summary = pgas.path_summary(fitted(4), model, volatility=True)
    np.testing.assert_allclose(summary["mean"], np.broadcast_to(sd, (T, 3)))
    np.testing.assert_allclose(
        pgas.residuals(fitted(4), model)["y"], (DATA[2:] - design(DATA) @ B) / sd
    )


def test_future_regressors_may_leave_the_lags_open():
    outside, future = np.arange(T + 2.0), np.full((2, 2), np.nan)
    with declaring() as model:
        mean = pm.Data("X", np.column_stack([DATA[1:-1, 0], outside[:T]])) @ pm.Normal("b", shape=2)
        pm.Normal(
            "y", mean, pt.exp(pgas.AR1("x", -30, 0.5, 1e-7, shape=T) / 2), observed=DATA[2:, 0]
        )
    fit = point_mass(2, b=[0.5, 1], x=np.full(T, -30))
    with pytest.raises(ValueError, match="Only a column that is a lag"):
        pgas.forecast(fit, model, 2, data={"X": future})
    future[:, 1] = outside[T:]
    first = 0.5 * DATA[-1, 0] + T
    draws = flat(pgas.forecast(fit, model, 2, data={"X": future})["y"])
    np.testing.assert_allclose(draws[0], [first, 0.5 * first + T + 1], atol=1e-4)


def test_a_potential_that_is_no_density_of_data_is_not_taken_for_one():
    def unnormalised(data, b, scales):
        pm.Potential("y", -0.5 * ((data[2:] - design(data) @ b) / scales) ** 2)

    assert list(pgas.forecast(fitted(4), declare(unnormalised))) == ["x"]


def test_a_backtest_takes_a_potential():
    def model(rows):
        return declare(as_a_potential, rows, mu=B, sigma=1e-7)

    options = {"draws": 100, "tune": 10, "random_seed": 1, "cores": 1, "progressbar": False}
    result = pgas.backtest(DATA, model, train=28, particles=500, **options)
    errors = (DATA[2:] - design(DATA) @ B)[-4:]
    exact = stats.multivariate_normal.logpdf(errors, cov=ROOT @ ROOT.T)
    np.testing.assert_allclose(result["log_likelihood"], exact, 1e-5)
    np.testing.assert_array_equal(result["returns"], DATA[-4:])


def test_means_differences_and_levels_of_the_data_are_fed_back_in():
    def regressors(y):
        levels = y.cumsum()[4:-1] + 3
        means = np.convolve(y, np.ones(5) / 5, "valid")[:-1]
        return np.column_stack([means, np.diff(y)[3:-1], levels, y[4:-1].astype("float32")])

    y, b = np.random.default_rng(2).normal(size=80), np.array([0.5, 0.3, -0.1, 0.2])
    with declaring() as model:
        sd = pt.exp(pgas.AR1("x", -40, 0.5, 1e-7, shape=75) / 2)
        pm.Normal("y", regressors(y) @ pm.Normal("b", shape=4), sd, observed=y[5:])
    found = pgas.forecast(point_mass(2, b=b, x=np.full(75, -40)), model, 7, draws=2)["y"]
    for _ in range(7):
        y = np.append(y, regressors(np.append(y, 0))[-1] @ b)
    np.testing.assert_allclose(flat(found)[0], y[-7:], atol=1e-5)


def test_a_gap_in_a_potential_is_named():
    data = DATA.copy()
    data[-1, 0] = np.nan
    model = declare(as_a_potential, data)
    with pytest.raises(pm.exceptions.SamplingError, match=r"missing value, at index \[29, 0\]"):
        pm.sample(1, tune=0, chains=1, model=model, progressbar=False)


def test_a_monthly_series_is_forecast_beside_quarterly_means():
    with declaring() as model:
        x = pgas.AR1("x", 0, 0.5, 1e-7, shape=T)
        pm.Normal("quarterly", x.reshape((-1, 3)).mean(axis=1), 1, observed=DATA[:10, 1])
        pm.Normal("monthly", x, 1e-7, observed=DATA[2:, 0])
    future = pgas.forecast(point_mass(2, x=np.ones(T)), model, 2, draws=2)
    np.testing.assert_allclose(flat(future["monthly"])[0], [0.5, 0.25], atol=1e-5)


@pytest.mark.long
def test_a_constant_variance_has_a_marginal_likelihood():
    with declaring() as model:
        pm.Normal("y", pm.Normal("mean"), observed=DATA[:, 0])
    draws = RNG.normal(DATA[:, 0].sum() / (T + 3), (T + 3) ** -0.5, (2, 200))
    found = pgas.marginal_likelihood(
        xr.Dataset({"mean": (("chain", "draw"), draws)}), model, random_seed=1
    )
    exact = stats.multivariate_normal.logpdf(DATA[:, 0], cov=np.eye(T + 2) + 1)
    assert abs(found["log_marginal_likelihood"] - exact) < 4 * found["standard_error"] < 0.1
