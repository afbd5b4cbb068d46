"""Pegged assets are refused, with those to drop, and assets that only move together are not."""

import numpy as np
import pandas as pd
import pytest

import pymc_pgas as pgas
from tests.exact.grid import simulate_path


def together(correlation, days, assets=6):
    rng = np.random.default_rng(1)
    own = np.sqrt(1 - correlation) * rng.normal(size=(assets, days))
    shocks = np.sqrt(correlation) * rng.standard_normal(days) + own
    return pd.DataFrame((np.exp(simulate_path(rng, 0, 0.98, 0.2, days) / 2) * shocks).T)


PANEL = together(0.5, 300).set_axis(list("abcdef"), axis=1)
PEGGED = PANEL.assign(f=0.02 * PANEL["f"] - 7 * PANEL["b"])


def test_the_dollars_pegs_are_named_and_the_advice_works():
    rates = pgas.datasets.euro_rates()
    with pytest.raises(ValueError, match=r"'CNY' and 'HKD' and 'USD'.*columns=\['CNY', 'HKD'\]"):
        pgas.fsv_model(rates, factors=4)
    assert len(pgas.fsv_model(rates.drop(columns=["CNY", "HKD"])).coords["asset"]) == 23


def test_a_peg_is_found_through_gaps_and_a_devaluation():
    panel = PEGGED.copy()
    panel.loc[:150, "b"] = panel.loc[::7, "f"] = panel.loc[100:, "c"] = np.nan
    panel.loc[200, "f"] = 300
    with pytest.raises(ValueError, match="of 'b' and 'f' repeat"):
        pgas.fsv_model(panel)


def test_each_group_is_named():
    with pytest.raises(ValueError, match=r"'a' and 'e', and those of 'b' and 'f'.*\['e', 'f'\]"):
        pgas.fsv_model(PEGGED.assign(e=PANEL["a"]))


@pytest.mark.parametrize("days", [15, 60, 2_500])
def test_share_classes_with_a_crash_are_taken(days):
    returns = together(0.995, days, assets=10)
    returns.iloc[5] -= 25 * returns.std()
    assert len(pgas.fsv_model(returns).coords["asset"]) == 10


def test_a_few_days_in_common_are_no_sign():
    panel = PEGGED.copy()
    panel.loc[:150, "b"] = panel.loc[155:, "f"] = np.nan
    assert len(pgas.fsv_model(panel).coords["asset"]) == 6
