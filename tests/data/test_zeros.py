"""Zeros are few, or come from a tick that is found, or are refused."""

import numpy as np
import pandas as pd
import pytest

import pymc_pgas as pgas
from pymc_pgas.data.zeros import ticks
from tests.exact.reference import simulate_returns

RETURNS = simulate_returns(0.0, 0.95, 0.15, 1000, seed=3)


def from_cents(returns, start):
    """The returns of a price that is quoted in cents, and the true tick of each."""
    prices = (start * np.exp(np.r_[0, returns].cumsum() / 100)).round(2)
    return 100 * np.diff(np.log(prices)), 1 / prices[1:]


def test_real_series_with_a_few_zeros_are_left_as_they_are():
    banks = pgas.datasets.banks()
    assert ticks(banks) is None
    assert [ticks(banks[[name]]) for name in banks] == [None] * 3
    assert ticks(pgas.datasets.sp500().to_frame()) is None


@pytest.mark.parametrize("tick", [0.15, 0.4, 0.75])
def test_a_grid_gives_its_step(tick):
    rounded = pd.DataFrame(tick * (RETURNS / tick).round()).astype("float32").astype(float)
    np.testing.assert_allclose(ticks(rounded), tick, rtol=1e-6)


@pytest.mark.parametrize("start", [1.5, 4])
def test_a_prices_tick_follows_the_price(start):
    returns, tick = from_cents(RETURNS + np.sign(np.arange(1000) - 500) * 0.15, start)
    returns = returns.round(6)
    returns[np.flatnonzero(returns == 0)[::40]] = 1e-6  # as dividends leave them
    assert tick.max() > 2 * tick.min()
    errors = np.abs(ticks(pd.DataFrame(returns))[:, 0] / tick - 1)
    assert np.median(errors) < 0.05
    assert np.quantile(errors, 0.9) < 0.15


def test_many_zeros_in_a_long_series_count_though_their_share_is_small():
    returns = (np.random.default_rng(1).normal(size=3000)).round(1)
    assert (returns == 0).mean() < 0.05
    np.testing.assert_allclose(ticks(pd.DataFrame(returns)), 0.1)


@pytest.mark.parametrize("decimals", [2, 12])
@pytest.mark.parametrize("share", [0.07, 0.3])
def test_days_without_trading_are_refused_and_the_advice_works(share, decimals):
    closed = np.random.default_rng(1).random(1000) < share
    returns = pd.Series(RETURNS.round(decimals)).mask(closed, 0)
    with pytest.raises(ValueError, match=r"Rounding cannot explain.*mask\(returns == 0\)"):
        pgas.sv_model(returns)
    assert "y_unobserved" in pgas.sv_model(returns.mask(returns == 0)).named_vars


@pytest.mark.parametrize("build", [pgas.sv_model, pgas.msv_model, pgas.fsv_model])
def test_ten_zeros_in_a_row_are_refused(build):
    panel = pd.DataFrame(RETURNS.reshape(-1, 4).copy(), pd.bdate_range("2024-01-01", periods=250))
    panel.iloc[5:15, 0] = 0
    with pytest.raises(ValueError, match="10 days in a row, from 2024-01-08 to 2024-01-19"):
        build(panel[0] if build is pgas.sv_model else panel)


def test_a_given_tick_is_a_way_through():
    model = pgas.sv_model(np.r_[np.zeros(15), RETURNS], tick=0.01)
    assert model["y"].owner.op.name == "rounded_normal"


@pytest.mark.parametrize("build", [pgas.fsv_model, lambda p: pgas.msv_model(p, correlated=True)])
def test_correlated_assets_cannot_be_rounded(build):
    panel = pd.DataFrame(RETURNS.reshape(-1, 4), columns=list("abcd"))
    with pytest.raises(ValueError, match=r"\['b'\] are rounded.*Drop those assets"):
        build(panel.assign(b=(2 * panel["b"]).round() / 2))


def test_holidays_of_a_whole_panel_are_refused():
    panel = pd.DataFrame(RETURNS.reshape(-1, 10).copy())
    panel.iloc[20::20] = 0
    with pytest.raises(ValueError, match="Every return is exactly zero on 4 of the days"):
        pgas.msv_model(panel)
    assert len(pgas.msv_model(panel[panel.fillna(0).any(axis=1)]).coords["time"]) == 96


def test_a_rate_with_its_own_lag_is_judged_by_its_changes():
    rate = pd.Series(5 + 0.25 * (1.3 * RETURNS[:300]).round().cumsum())
    lagged = pd.DataFrame({"constant": 1.0, "lag": rate.shift()})[1:]
    np.testing.assert_allclose(ticks(rate[1:].to_frame(), lagged), 0.25)
    rate[100:128] = 0.125
    with pytest.raises(ValueError, match=r"stay at 0\.125 for 28 days in a row, from 100"):
        pgas.sv_model(rate[1:], regressors=rate.shift())
