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


@pytest.mark.parametrize("weights", [[2, -1], {"b": -1, "a": 2}, pd.Series({"b": -1, "a": 2})])
def test_a_portfolio_held_for_several_days(draws, weights):
    days, sd = np.arange(1, 5)[:, None], np.sqrt([2, -1] @ COVARIANCE @ [2, -1])
    assert_normal_risk(draws, 0.1 * days, sd * np.sqrt(days), weights=weights, cumulative=True)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"level": 0.01}, ValueError, "such as 0.99"),
        ({"level": 0.999999}, ValueError, "do not reach"),
        ({"weights": [1, 2, 3]}, ValueError, "for each of"),
        ({"weights": {"c": 1}}, KeyError, "the assets are"),
        ({"var_name": "z"}, KeyError, "no 'z'"),
    ],
)
def test_bad_options_are_named(draws, options, error, message):
    with pytest.raises(error, match=message):
        pgas.value_at_risk(draws, **options)


def test_coverage_statistics_are_the_likelihood_ratios():
    days = np.random.default_rng(2).random(400) < 0.08
    days[100:104] = True
    tests, count = pgas.coverage_tests(days, level=0.95), days.sum()
    kupiec = stats.power_divergence([count, 400 - count], [20, 380], lambda_="log-likelihood")
    table = pd.crosstab(days[:-1], days[1:])
    independence = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood")
    both = kupiec.statistic + independence.statistic
    expected = [count, 20, *kupiec, *independence[:2], both, np.exp(-both / 2)]
    np.testing.assert_allclose(tests, expected)


def test_coverage_with_no_violations_and_with_gaps():
    tests = pgas.coverage_tests([0, np.nan] + [0] * 249, level=0.99)
    assert tests["kupiec"] == pytest.approx(-2 * 250 * np.log(0.99))
    assert tests["independence"] == 0
    with pytest.raises(ValueError, match="true or false"):
        pgas.coverage_tests([0.3, -1.2])
