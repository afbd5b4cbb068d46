import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_pgas as pgas
from tests.exact.monte_carlo import assert_standard_normal

COUNT, LEVELS = 100_000, np.array([0.95, 0.99])
COVARIANCE = np.array([[1.0, 1.2], [1.2, 4.0]])


@pytest.fixture(scope="module")
def draws():
    values = np.random.default_rng(1).multivariate_normal(
        [0.1, 0.1], COVARIANCE, (2, COUNT // 2, 4)
    )
    coords = {"horizon": [1, 2, 3, 4], "asset": ["a", "b"]}
    return xr.Dataset({"y": (("chain", "draw", "horizon", "asset"), values)}, coords)


def assert_normal_risk(draws, mean, sd, **options):
    z, tail = stats.norm.ppf(LEVELS), 1 - LEVELS
    height = stats.norm.pdf(z)
    var, shortfall = (
        (measure(draws, level=LEVELS, **options).to_numpy().T + mean) / sd
        for measure in (pgas.value_at_risk, pgas.expected_shortfall)
    )
    assert_standard_normal((var - z) * height / np.sqrt(LEVELS * tail / COUNT))
    excess_variance = (1 + z**2) * tail - z * height - (height - z * tail) ** 2
    assert_standard_normal((shortfall - height / tail) * tail / np.sqrt(excess_variance / COUNT))


def test_each_asset_has_the_normal_closed_form(draws):
    assert_normal_risk(draws, 0.1, np.array([1, 2])[:, None, None])
    assert pgas.value_at_risk(draws).dims == ("horizon", "asset")


@pytest.mark.parametrize(
    "weights",
    [
        [2, -1],
        {"b": -1, "a": 2},
        pd.Series({"b": -1, "a": 2}),
        pd.DataFrame({"weights": {"b": -1, "a": 2}}),
        pd.DataFrame([{"b": -1, "a": 2}]),
    ],
)
def test_a_portfolio_held_for_several_days(draws, weights):
    days, sd = np.arange(1, 5)[:, None], np.sqrt([2, -1] @ COVARIANCE @ [2, -1])
    assert_normal_risk(draws, 0.1 * days, sd * np.sqrt(days), weights=weights, cumulative=True)


def test_a_short_position(draws):
    assert_normal_risk(draws.sel(asset="b"), -0.1, 2, weights=-1)


MEASURES = {
    pgas.value_at_risk: stats.norm.ppf(0.99),
    pgas.expected_shortfall: stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01,
}


@pytest.mark.parametrize("measure", MEASURES)
def test_contributions_are_eulers_and_add_up(draws, measure):
    books = pd.DataFrame({"b": [-1, 0.5, 0], "a": [2, 0.5, 1]}, ["hedged", "even", "one"])
    parts = measure(draws, weights=books, by_asset=True)
    assert parts.dims == ("horizon", "portfolio", "asset")
    np.testing.assert_allclose(parts.sum("asset"), measure(draws, weights=books.T))
    w = books[["a", "b"]].to_numpy()
    variances = w * (w @ COVARIANCE)
    exact = MEASURES[measure] * variances / np.sqrt(variances.sum(axis=1, keepdims=True)) - 0.1 * w
    assert_standard_normal(((parts - exact) / (parts["standard_error"] + 1e-9)).to_numpy())


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("options", [{}, {"weights": [2, -1], "by_asset": True}])
def test_the_standard_error_counts_the_posterior_draws_and_the_futures(measure, options):
    # Each horizon is a run of its own: 300 posterior scales, with 30 futures each.
    rng, runs = np.random.default_rng(3), 200
    scales = np.exp(0.4 * rng.normal(size=(1, 300, runs, 1))).repeat(30, axis=1)
    y = scales * rng.multivariate_normal([0, 0], COVARIANCE, (1, 9000, runs))
    found = measure(xr.Dataset({"y": (("chain", "draw", "horizon", "asset"), y)}), **options)
    ratio = found.var("horizon") / (found["standard_error"] ** 2).mean("horizon")
    assert_standard_normal(np.log(ratio.to_numpy()) / np.sqrt(2 / runs))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"level": 0.01}, ValueError, "such as 0.99"),
        ({"level": 0.999999}, ValueError, "do not reach"),
        ({"weights": [1, 2, 3]}, ValueError, "for each of"),
        ({"weights": {"c": 1}}, KeyError, "the assets are"),
        ({"weights": pd.Series([1, 1], ["a", "a"])}, ValueError, "more than once"),
        ({"weights": pd.DataFrame(np.eye(2))}, KeyError, "the assets are"),
        ({"weights": np.nan}, ValueError, "finite"),
        ({"by_asset": True}, ValueError, "needs `weights`"),
        ({"var_name": "z"}, KeyError, "no 'z'"),
    ],
)
def test_bad_options_are_named(draws, options, error, message):
    with pytest.raises(error, match=message):
        pgas.value_at_risk(draws, **options)


def test_a_portfolio_needs_correlation_that_was_modelled_or_ruled_out(draws):
    unstated = draws.assign_attrs(correlation_unstated=1)
    with pytest.raises(ValueError, match="correlated=True"):
        pgas.expected_shortfall(unstated, weights=[1, 1])
    alone = pgas.value_at_risk(unstated, weights={"b": 1})
    np.testing.assert_allclose(alone, pgas.value_at_risk(unstated).sel(asset="b"))
