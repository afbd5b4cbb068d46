"""Run as a module, this prints the manual's table of sizes and powers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from statsmodels.tsa.arima.model import ARIMA

import pymc_pgas as pgas
from pymc_pgas.analysis.validation import daily_tests
from tests.analysis.fits import dates
from tests.exact.monte_carlo import assert_standard_normal


def standard_t(nu):
    return stats.t(nu, scale=np.sqrt(1 - 2 / nu))


NORMAL, LEVEL = stats.norm(), 0.975
#: The returns' distribution, the forecast one, and the horizon.
CASES = {
    "right, normal": (NORMAL, NORMAL, 1),
    "right, t(3)": (standard_t(3), standard_t(3), 1),
    "right, ten days": (NORMAL, NORMAL, 10),
    "sd 20% too low": (NORMAL, stats.norm(0, 0.8), 1),
    "normal for t(3)": (standard_t(3), NORMAL, 1),
    "sd 20% too low, ten days": (NORMAL, stats.norm(0, 0.8), 10),
}


def rejections(case, runs, days=500):
    """The share of runs in which each test rejects at 5%, and in which the light is not green."""
    (truth, forecast, horizon), rng, found = CASES[case], np.random.default_rng(1), []
    limit = np.full(days, -forecast.ppf(1 - LEVEL))
    shortfall = np.full(days, -forecast.expect(ub=-limit[0], conditional=True))
    for _ in range(runs):
        daily = truth.rvs(days + horizon - 1, random_state=rng)
        y = np.convolve(daily, np.ones(horizon) / np.sqrt(horizon), "valid")
        found.append(
            daily_tests(y, limit, shortfall, forecast.cdf(y), level=LEVEL, horizon=horizon)
        )
    table = pd.DataFrame(found)
    rejected = table.filter(like="_pvalue") < 0.05
    return rejected.assign(traffic_light=table["traffic_light"] != "green").mean()


NEW = ["acerbi_szekely_pvalue", "berkowitz_pvalue"]


@pytest.mark.long
@pytest.mark.parametrize("case", ["right, normal", "right, t(3)"])
def test_a_right_model_is_rejected_one_time_in_twenty(case):
    assert_standard_normal((rejections(case, 300)[NEW] - 0.05) / np.sqrt(0.05 * 0.95 / 300))


@pytest.mark.long
def test_overlapping_horizons_are_rejected_no_more_often():
    assert rejections("right, ten days", 60)[NEW].max() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 60)


def test_a_volatility_that_is_too_low_is_found():
    assert rejections("sd 20% too low", 40)[[*NEW, "traffic_light"]].min() > 0.8


@pytest.mark.parametrize(
    ("count", "zone"), [(0, "green"), (4, "green"), (5, "yellow"), (9, "yellow"), (10, "red")]
)
def test_the_zones_are_basels(count, zone):
    tests = pgas.risk_tests(-2.0 * (np.arange(250) < count), np.ones(250), np.full(250, 1.6))
    assert tests["traffic_light"] == zone
    assert tests["traffic_light_probability"] == pytest.approx(stats.binom.cdf(count, 250, 0.01))
    assert tests["acerbi_szekely"] == pytest.approx(1 - count * 2 / 1.6 / 2.5)


def test_berkowitzs_ratio_is_that_of_an_ar1_with_gaps():
    z = np.convolve(np.random.default_rng(1).normal(0.1, 1, 101), [1, 0.4], "valid")
    z[[7, 30, 31]] = np.nan
    ratio = 2 * (ARIMA(z, order=(1, 0, 0)).fit().llf - np.nansum(NORMAL.logpdf(z)))
    tests = pgas.risk_tests(z, np.ones(100), pit=NORMAL.cdf(z))
    assert tests["berkowitz"] == pytest.approx(ratio, abs=1e-3)


def test_forecasts_are_matched_by_label_and_must_be_losses():
    y = pd.Series(np.random.default_rng(1).normal(size=100), dates(100))
    limit = pd.Series(np.linspace(1, 2, 100), y.index)
    assert pgas.risk_tests(y, limit[40:]).equals(pgas.risk_tests(y.values[40:], limit.values[40:]))
    for forecasts in [-limit], [limit, -limit]:
        with pytest.raises(ValueError, match="change their sign"):
            pgas.risk_tests(y, *forecasts)


def test_violations_are_tested_at_their_own_level():
    violations = xr.DataArray(np.arange(100) % 20 == 0, {"level": 0.95}, "time")
    assert pgas.coverage_tests(violations)["kupiec_pvalue"] == pytest.approx(1)
    with pytest.raises(ValueError, match="level"):
        pgas.coverage_tests(violations, level=0.99)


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


if __name__ == "__main__":
    print(pd.DataFrame({case: rejections(case, 1000) for case in CASES}).T.to_string())
