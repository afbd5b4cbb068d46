"""Prices are refused, with advice that works, and other positive series are not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_pgas as pgas
from pymc_pgas.data.inputs import read_panel
from pymc_pgas.data.levels import check_returns

CHANGES = np.random.default_rng(1).normal(size=500)
DAYS = pd.bdate_range("2020-01-01", periods=500)
MONTHS = pd.period_range("1980-01", periods=500, freq="M")


def check(data):
    panel = read_panel(data)
    check_returns(panel, panel)


def prices(start, percent):
    return start * np.exp(percent * CHANGES.cumsum() / 100)


@pytest.mark.parametrize(
    "data",
    [
        prices(1200, 1)[:8],
        prices(1.1, 0.5)[:100],
        prices(3, 4),
        pd.Series(prices(3, 4), DAYS)[:60],
        pd.Series(prices(900, 6), MONTHS),
        np.log(prices(1200, 1)),
        CHANGES.cumsum(),
        1 + CHANGES / 25,
        np.r_[prices(1200, 1), 0, 1200],
    ],
)
def test_prices_are_refused(data):
    with pytest.raises(ValueError, match="prices"):
        check(data)


@pytest.mark.parametrize("build", [pgas.sv_model, pgas.msv_model, pgas.fsv_model])
def test_the_advice_makes_every_return_in_spite_of_empty_weekends(build):
    returns = pd.DataFrame(CHANGES.reshape(125, 4), DAYS[:125], list("abcd"))
    returns = returns["a"] if build is pgas.sv_model else returns
    table = (50 * np.exp(returns.cumsum() / 100)).asfreq("D")
    with pytest.raises(ValueError, match="look like prices") as caught:
        build(table)
    advice = re.search(r"pass (.*\)),", str(caught.value))[1]
    made = eval(advice, {"np": np, "prices": table, "table": table})
    np.testing.assert_allclose(made[1:], returns[1:])
    assert len(build(made).coords["time"]) == 125


def test_a_level_with_its_own_lag_is_taken():
    level = pd.Series(prices(1200, 1))
    assert len(pgas.sv_model(level[1:], regressors=level.shift()).coords["time"]) == 499
    with pytest.raises(ValueError, match="look like prices"):
        pgas.sv_model(level, regressors=np.ones(500))


def test_real_returns_and_a_crash_pass_in_silence():
    macro = pgas.datasets.us_macro()
    positive = macro.loc["1968":"1981", "inflation"]
    assert positive.min() > 0
    crash = np.r_[CHANGES, -30]
    for data in (pgas.datasets.banks(), pgas.datasets.euro_rates(), positive, crash, CHANGES**2):
        with warnings.catch_warnings(action="error"):
            check(data)


@pytest.mark.parametrize("name", ["unemployment", "interest_rate"])
def test_rates_are_taken_with_advice_on_their_mean(name):
    rate = pgas.datasets.us_macro()[name]
    for form in (rate, rate.to_numpy()):
        with pytest.warns(UserWarning, match="a constant and their own lag"):
            check(form)


def test_one_huge_value_is_fitted_and_dated():
    with pytest.warns(UserWarning, match="return of 600 at 2020-01-01") as caught:
        model = pgas.sv_model(pd.Series(np.r_[600, CHANGES[1:]], DAYS))
    assert [each.filename for each in caught] == [__file__]
    assert model.rvs_to_values[model["y"]].data[0] == 600
