"""Days far in the tail: the filter reaches them, and so do PIT values."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_pgas as pgas
from tests.analysis.fits import declaring
from tests.exact.monte_carlo import FALSE_ALARM, assert_standard_normal

SMALL = 0.1 * np.random.default_rng(0).standard_normal(12)
LEAP = np.append(SMALL, [-15.0, 2.0])
PEG = {"mu": -4.0, "phi": 0.9, "sigma": 0.5}
#: The tempered day has some 30 stages, each of which keeps 1,200 effective particles of 2,048.
TEMPERED_SD = np.sqrt(30 * (1 / 1200 - 1 / 2048)) * 1.5


def on_a_grid(returns, mu, phi, sigma, rho=0.0, errors=stats.norm):
    """Each day's log density, filtered mean and PIT. In logs, so that no tail is lost."""
    x, step = np.linspace(-10, 10, 161, retstep=True)
    logs, days = stats.norm.logpdf(x, mu, sigma / np.sqrt(1 - phi**2)) + np.log(step), []
    for y in returns:
        z = y * np.exp(-x / 2)
        pit = np.exp(logs) @ errors.cdf(z)
        logs = logs + errors.logpdf(z) - x / 2
        logs = logs - (score := special.logsumexp(logs))
        days.append((score, np.exp(logs) @ x, pit))
        mean = mu + phi * (x - mu) + sigma * rho * z
        moves = stats.norm.logpdf(x, mean[:, None], sigma * np.sqrt(1 - rho**2)) + np.log(step)
        logs = special.logsumexp(logs[:, None] + moves, axis=0)
    return np.transpose(days)


def sv(returns, rho=0.0):
    with declaring() as model:
        x = pgas.AR1("x", *PEG.values(), shape=len(returns))
        pgas.Returns("y", x, rho=rho or None, observed=returns)
    return model


def assert_follows(result, scores, means):
    assert_standard_normal((result["log_likelihood"].sum().item() - scores.sum()) / TEMPERED_SD)
    error = result["x_sd"] / np.sqrt(result["effective_particles"] / 2)
    assert_standard_normal(((result["x"] - means) / error).to_numpy())


@pytest.mark.parametrize("rho", [0.0, 0.2, -0.6])
def test_a_broken_peg_is_filtered_as_on_a_grid(rho):
    scores, means, _ = on_a_grid(LEAP, **PEG, rho=rho)
    assert_follows(pgas.particle_filter(sv(LEAP, rho), {}, random_seed=1), scores, means)


def test_a_leap_on_the_first_new_day_needs_the_earlier_days():
    start = pgas.particle_filter(sv(SMALL), {}, random_seed=1)
    resumed = pgas.particle_filter(sv(LEAP), {}, start=start, random_seed=2)
    assert_follows(resumed, *on_a_grid(LEAP, **PEG)[:2])
    with declaring(time=range(12)) as old:
        pgas.Returns("y", pgas.AR1("x", *PEG.values(), dims="time"), observed=SMALL)
    with declaring(time=range(10, 14)) as short:
        pgas.Returns("y", pgas.AR1("x", *PEG.values(), dims="time"), observed=LEAP[10:])
    with pytest.raises(ValueError, match=r"far in the tail.*only 2"):
        pgas.particle_filter(short, {}, start=pgas.particle_filter(old, {}), random_seed=1)


def test_a_leap_is_reached_by_paths_that_share_a_likelihood():
    """Two AR(1) paths with one φ add up to a third, which a grid can filter."""
    with declaring() as model:
        x, other = (pgas.AR1(n, -2, 0.9, s, shape=len(LEAP)) for n, s in (("x", 0.3), ("z", 0.4)))
        pm.Normal("y", 0, pt.exp((x + other) / 2), observed=LEAP)
    found = pgas.particle_filter(model, {}, particles=2048, random_seed=1)["log_likelihood"]
    assert_standard_normal((found.sum().item() - on_a_grid(LEAP, **PEG)[0].sum()) / TEMPERED_SD)


@pytest.mark.parametrize("nu", [None, 30])
def test_a_leap_is_reached_with_kalman_filters(nu):
    """The trend stays at zero, but the filter does not know that."""
    with declaring() as model:
        x = pgas.AR1("x", *PEG.values(), shape=len(LEAP))
        trend = pt.cumsum(1e-4 * pm.Normal("z", shape=len(LEAP)) * pt.exp(x / 50))
        pgas.Returns("y", x, mean=trend, nu=nu, observed=LEAP)
    result = pgas.particle_filter(model, {}, particles=2048, random_seed=1)
    assert result.sizes["entry"] > 3
    scores = on_a_grid(LEAP, **PEG, errors=stats.t(nu) if nu else stats.norm)[0]
    assert_standard_normal((result["log_likelihood"].sum().item() - scores.sum()) / TEMPERED_SD)


def test_data_that_no_state_explains_are_refused_with_their_day():
    with declaring() as model:
        x = pgas.AR1("x", 0, 0.5, 0.1, shape=3)
        pm.Normal("y", 0, pt.exp(x / 2), observed=[0.1, 1e200, 0.1])
    with pytest.raises(ValueError, match="cannot follow the data at position 1"):
        pgas.particle_filter(model, {}, random_seed=1)


@pytest.mark.parametrize("rho", [0.0, -0.6])
def test_the_integral_transform_of_a_leap_is_its_tail_probability(rho):
    pit = pgas.residuals({}, sv(LEAP, rho), kind="pit", random_seed=1)["y"][12].item()
    exact = on_a_grid(LEAP, **PEG, rho=rho)[2, 12]
    assert exact < 1e-15
    assert_standard_normal(np.log(pit / exact) / TEMPERED_SD)


def test_each_of_several_assets_has_its_own_tail():
    panel = np.array([LEAP, 0.1 * np.sin(np.arange(14))])
    with declaring() as model:
        pgas.Returns("y", pgas.AR1("x", *PEG.values(), shape=panel.shape), observed=panel)
    pit = pgas.residuals({}, model, kind="pit", random_seed=1)["y"].to_numpy()
    exact = np.array([on_a_grid(y, **PEG)[2] for y in panel])
    assert_standard_normal(np.log(pit[0, 12] / exact[0, 12]) / TEMPERED_SD)
    # Half of the 8,192 pairings are even, and a chance has a variance of a quarter at most.
    assert_standard_normal((pit[1] - exact[1]) * 2 * np.sqrt(4096))


def test_a_rounded_return_has_a_transform_within_its_tick():
    y = np.tile([0.0, -1.0], 50)
    with declaring() as model:
        pgas.Returns("y", pgas.AR1("x", 0, 0.5, 1e-6, shape=100), tick=1, observed=y)
    pit = pgas.residuals({}, model, kind="pit", random_seed=1)["y"].to_numpy()
    low, high = stats.norm.cdf([y - 0.5, y + 0.5])
    assert stats.kstest((pit - low) / (high - low), "uniform").pvalue > FALSE_ALARM


def test_a_leap_of_one_asset_in_a_factor_model_is_filtered_as_on_a_grid():
    panel = np.column_stack([LEAP, *(0.1 * np.sin(k * np.arange(1, 15)) for k in (1, 2))])
    with declaring() as model:
        x, g = (pgas.AR1(n, *PEG.values(), shape=s) for n, s in (("x", (3, 14)), ("g", 14)))
        f = pm.Normal("f", 0, pt.exp(g / 2))
        pm.Normal("y", f[:, None] * np.array([1e-9, 1, 1]), pt.exp(x.T / 2), observed=panel)
    result = pgas.particle_filter(model, {}, random_seed=1)
    assert result.sizes["particle"] == 512
    _, means, exact = on_a_grid(LEAP, **PEG)
    np.testing.assert_allclose(result["x"][0], means, atol=0.02)
    pit = pgas.residuals({}, model, kind="pit", random_seed=1)["y"][12, 0].item()
    # Of 4,096 draws, some 8 fall on each node of this path, and a few nodes hold the tail.
    assert_standard_normal(np.log(pit / exact[12]) * np.sqrt(8))


def test_a_distribution_without_a_logcdf_is_simulated_or_refused():
    def declare(y):
        with declaring() as model:
            x = pgas.AR1("x", 0, 0.5, 1e-6, shape=2)
            pm.SkewNormal("y", mu=0, sigma=pt.exp(x / 2), alpha=1, observed=y)
        return model

    y = np.array([0.3, -1.8])
    pit, exact = (
        pgas.residuals({}, declare(y), kind="pit", random_seed=1)["y"],
        stats.norm.cdf(y) ** 2,
    )
    # At least a hundred draws lie beyond each value.
    assert_standard_normal(np.log(pit / exact).to_numpy() * 10)
    with pytest.raises(pgas.UnsupportedModelError, match="position 1 lies beyond"):
        pgas.residuals({}, declare([0.3, -4.5]), kind="pit", random_seed=1)
