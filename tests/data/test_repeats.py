"""Assets that nearly repeat each other are named, once for a fit, and ordinary ones are not."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from pymc_pgas.data.repeats import near_repeats
from tests.benchmarks.cases import stocks
from tests.exact.grid import simulate_path
from tests.sampling.models import sample

PANEL = pd.DataFrame(stocks(6, 300), columns=list("abcdef"))
PEGGED = PANEL.assign(f=0.2 * PANEL["f"] - 7 * PANEL["b"])


def found(panel):
    return " ".join(near_repeats(panel.to_numpy(), panel.columns))


def test_the_dollars_pegs_are_named():
    message = "of 'CNY', 'HKD' and 'USD' .* nearly repeat.* mu, phi and sigma.* Keep only one"
    with pytest.warns(UserWarning, match=message):
        pgas.fsv_model(pgas.datasets.euro_rates(), factors=4)


def test_a_peg_is_found_through_gaps_and_a_devaluation():
    panel = PEGGED.copy()
    panel.loc[:150, "b"] = panel.loc[::7, "f"] = panel.loc[100:, "c"] = np.nan
    panel.loc[200, "f"] = 300
    assert "of b and f (" in found(panel)


def test_each_group_is_named():
    message = found(PEGGED.assign(e=PANEL["a"] + 0.03 * PANEL["e"]))
    assert "of a and e (" in message
    assert "those of b and f (" in message


@pytest.mark.parametrize("days", [15, 60, 250, 2_500])
def test_stocks_with_a_correlation_of_97_percent_and_a_crash_are_not(days):
    rng = np.random.default_rng(1)
    shocks = np.sqrt(0.97) * rng.standard_normal(days) + np.sqrt(0.03) * rng.normal(size=(40, days))
    returns = (np.exp(simulate_path(rng, 0, 0.98, 0.2, days) / 2) * shocks).T
    returns[5] -= 25 * returns.std()
    assert not found(pd.DataFrame(returns).add_prefix("s"))


def test_a_few_days_in_common_are_no_sign():
    panel = PEGGED.copy()
    panel.loc[:150, "b"] = panel.loc[155:, "f"] = np.nan
    assert not found(panel)


def by_hand(panel, declared, dims):
    y, (days, assets) = panel.to_numpy(), panel.shape
    with pm.Model(coords={"asset": panel.columns, "time": panel.index}) as model:
        common = pt.exp(pgas.AR1("g", 0, 0.9, 0.2, shape=(1, days)).T)
        mu = pm.Normal("mu", shape=assets)
        own = pt.exp(pgas.AR1("x", mu, 0.9, 0.2, shape=(assets, days), dims=dims).T)
        loadings = pm.Normal("loadings", shape=(assets, 1))
        if declared:
            pm.Normal("y", pm.Normal("f", 0, common**0.5) @ loadings.T, own**0.5, observed=y)
        else:
            cov = (loadings * common[:, None, :]) @ loadings.T + own[:, :, None] * np.eye(assets)
            pm.MvNormal("y", np.zeros(assets), cov, observed=y)
    return model


@pytest.mark.parametrize(
    ("declare", "names"),
    [
        (pgas.fsv_model, "of 'b' and 'f' ("),
        (lambda panel: by_hand(panel, True, ("asset", "time")), "of 'b' and 'f' ("),
        (lambda panel: by_hand(panel, False, None), "'x[1]' and the asset of 'x[5]' ("),
    ],
)
def test_a_fit_is_warned_once_however_its_model_is_declared(declare, names):
    panel = PEGGED[:80].copy()
    panel.loc[:20, "b"] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sample(declare(panel), 2, tune=0)
    [message] = [str(each.message) for each in caught if "repeat" in str(each.message)]
    assert names in message
