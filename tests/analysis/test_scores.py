import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import pymc_pgas as pgas
from tests.analysis.fits import TRUTH, dates, simulated_returns
from tests.exact.monte_carlo import assert_standard_normal


def test_the_true_model_wins_on_the_days_that_all_share():
    returns = simulated_returns(400)
    model = pgas.sv_model(returns)
    true, false = (
        pgas.particle_filter(model, TRUTH | {"phi": phi}, particles=1000, random_seed=1)
        for phi in (0.9, -0.9)
    )
    table = pgas.compare_scores({"false": false["log_likelihood"].to_series()[100:], "true": true})
    assert list(table.index) == ["true", "false"]
    assert list(table["days"]) == [300, 300]
    gaps = (false - true)["log_likelihood"][100:].to_numpy()
    assert list(table["difference"]) == pytest.approx([0, gaps.sum()])
    newey_west = sm.OLS(gaps, np.ones(300)).fit(cov_type="HAC", cov_kwds={"maxlags": 5})
    assert list(table["standard_error"]) == pytest.approx([0, 300 * newey_west.bse[0]])


def test_results_for_different_days_are_refused():
    with pytest.raises(ValueError, match="no day in common"):
        pgas.compare_scores({"a": pd.Series([1.0], [0]), "b": pd.Series([1.0], [1])})


def filtered(returns):
    return pgas.particle_filter(pgas.sv_model(returns), TRUTH, particles=100, random_seed=1)


def test_scores_of_other_data_are_not_ranked():
    returns = simulated_returns(30)
    whole, unlabelled = filtered(returns), filtered(returns.to_numpy())
    gap = filtered(returns.mask(returns.index == returns.index[3])[1:])
    assert list(pgas.compare_scores({"whole": whole, "gap": gap})["days"]) == [28, 28]
    with pytest.raises(ValueError, match="score different data on 30 of their 30 days"):
        pgas.compare_scores({"percent": whole, "raw": filtered(returns / 100)})
    with pytest.raises(ValueError, match="give each its dates"):
        pgas.compare_scores({"one": unlabelled, "two": filtered(returns.to_numpy()[1:])})
    with pytest.raises(ValueError, match="differ in length and have no labels"):
        pgas.compare_scores({"ours": unlabelled, "theirs": pd.Series(np.ones(29))})


Y = pd.Series(np.random.default_rng(1).normal(size=2000), dates(2000))


def normal_forecasts(mean, sd, y=Y):
    """Another package's table, at the level 0.95."""
    z, edge = (y - mean) / sd, stats.norm.ppf(0.95)
    crps = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    columns = {"returns": y, "mean": mean, "crps": sd * crps, "pit": stats.norm.cdf(z)}
    columns["log_likelihood"] = stats.norm.logpdf(y, mean, sd)
    columns["value_at_risk"] = sd * edge - mean
    return pd.DataFrame(columns).assign(expected_shortfall=sd * stats.norm.pdf(edge) / 0.05 - mean)


def as_a_backtest(table):
    result = table.rename_axis("time").to_xarray()
    risks = result[["value_at_risk", "expected_shortfall"]].expand_dims(level=[0.95])
    return result.assign(risks).assign_coords(horizon=1)


EDGE = stats.norm.pdf(stats.norm.ppf(0.95))


@pytest.mark.parametrize(
    ("score", "expected"),
    [("crps", np.pi**-0.5), ("squared", 1), ("tick", EDGE), ("fz", np.log(EDGE / 0.05))],
)
def test_the_truth_wins_with_its_expected_loss(score, expected):
    true, false = as_a_backtest(normal_forecasts(0, 1)), normal_forecasts(0.3, 0.7)
    results = {"false": false.reset_index(), "true": true, "constant": 0 * Y + 10}
    table = pgas.compare_scores(results, score=score)
    assert list(table.index) == ["true", "false", "constant"]
    assert table.loc["false", "difference"] > 3 * table.loc["false", "standard_error"]
    # A constant loss differs from the truth's by the truth's own noise.
    assert_standard_normal((table[score].iloc[0] - expected) / table["standard_error"].iloc[-1])


def test_series_are_chosen_or_added_up():
    one, other = (as_a_backtest(normal_forecasts(mean, 1)) for mean in (0, 1))
    panel = xr.concat([one, other], pd.Index(["a", "b"], name="asset"), data_vars="all")
    panel["log_density"] = panel["log_likelihood"]
    panel["log_likelihood"] = panel["log_density"].sum("asset")
    total = pgas.compare_scores({"panel": panel}, score="crps")["crps"].item()
    assert total == pytest.approx((one["crps"] + other["crps"]).mean().item())
    table = pgas.compare_scores({"panel": panel, "b": other}, coords={"asset": "b"})
    assert list(table["difference"]) == [0, 0]
    with pytest.raises(ValueError, match="all its series at once"):
        pgas.compare_scores({"panel": panel}, coords={"asset": ["b"]})


@pytest.mark.long
def test_errors_allow_for_overlapping_horizons():
    rng, ratios = np.random.default_rng(2), []
    for _ in range(150):
        gaps = np.convolve(rng.normal(size=309), np.ones(10), "valid")
        table = pgas.compare_scores({"a": gaps, "b": np.zeros(300)}, horizon=10)
        ratios.append(table["standard_error"].max() ** 2)
    exact = np.sum(np.convolve(np.ones(300), np.ones(10)) ** 2)
    assert_standard_normal((np.mean(ratios) - exact) / stats.sem(ratios))


TABLE = normal_forecasts(0, 1, Y[:50])


@pytest.mark.parametrize(
    ("other", "options", "error", "message"),
    [
        (TABLE.shift(), {"score": "squared"}, ValueError, "different data"),
        (TABLE[["returns"]], {"score": "squared"}, KeyError, "lack 'mean'"),
        (TABLE["value_at_risk"], {"score": "tick"}, ValueError, "as a DataFrame"),
        (TABLE.assign(value_at_risk=-1.6), {"score": "tick"}, ValueError, "their sign"),
        (TABLE, {"score": "tick", "level": 0.99}, ValueError, "not `level`=0.99"),
        (as_a_backtest(TABLE).assign_coords(horizon=4), {}, ValueError, "none in common"),
        (TABLE, {"score": "rmse"}, ValueError, "one of"),
    ],
)
def test_forecasts_that_cannot_be_compared_are_refused(other, options, error, message):
    with pytest.raises(error, match=message):
        pgas.compare_scores({"ours": as_a_backtest(TABLE), "other": other}, **options)
