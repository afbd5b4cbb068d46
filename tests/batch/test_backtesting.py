import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_pgas as pgas
from tests.analysis.fits import simulated_returns
from tests.exact import grid
from tests.exact.monte_carlo import assert_standard_normal

RETURNS = simulated_returns(130)
RETURNS.iloc[105] = np.nan
RETURNS.iloc[115] = -4.0
OPTIONS = {"train": 100, "refit_every": 20, "draws": 100, "tune": 100, "progressbar": False}
FORECASTS = ["value_at_risk", "expected_shortfall"]


def with_leverage(returns):
    return pgas.sv_model(returns, leverage=True)


def run(data=RETURNS, model=with_leverage, **options):
    return pgas.backtest(data, model, **{"cores": 1, "random_seed": 1, **OPTIONS, **options})


@pytest.fixture(scope="module")
def result():
    return run(window="rolling")


def test_forecasts_match_the_grid_at_each_refits_parameters(result):
    assert result.indexes["time"].equals(RETURNS.index[100:])
    assert result.indexes["refit"].equals(RETURNS.index[100::20])
    scores, gaps = [], []
    for t in range(100, 130):
        refit, day = (t - 100) // 20, result.isel(time=t - 100)
        parameters = {name: result[name][refit].item() for name in ("mu", "phi", "sigma", "rho")}
        past = list(RETURNS[20 * refit : t])
        before = grid.grid_filter(grid.volatility([*past, np.nan], **parameters))
        chance, scale = before.probabilities[-1], np.exp(before.grid / 2)
        for level, loss in zip(day["level"].values, day["value_at_risk"].values, strict=True):
            # As much error again is allowed for the particles as for the draws from them.
            error = np.sqrt(2 * level * (1 - level) / 20_000)
            scores.append((chance @ stats.norm.cdf(loss / scale) - level) / error)
        density = stats.norm.pdf(RETURNS.iloc[t], 0, scale)
        if t != 105:
            mean, square = chance @ density, chance @ density**2
            error = np.sqrt((square / mean**2 - 1) * 2 / 20_000 + 1 / 20_000)
            gaps.append((day["log_likelihood"].item() - np.log(mean)) / error)
    assert_standard_normal(scores + gaps)
    assert (result["expected_shortfall"] > result["value_at_risk"]).all()


def test_violations_and_their_tests_leave_out_the_missing_day(result):
    strict = result.sel(level=0.99)
    broken = (RETURNS[100:] < -strict["value_at_risk"].to_series()).to_numpy()
    assert broken[15]
    np.testing.assert_array_equal(strict["violation"], broken)
    tests = pgas.coverage_tests(np.where(RETURNS[100:].isna(), np.nan, broken), level=0.99)
    assert {name: strict[name].item() for name in tests.index} == tests.to_dict()
    assert strict["expected_violations"] == pytest.approx(0.29)
    assert result["log_score"] == result["log_likelihood"].sum()


def test_changing_the_future_moves_no_earlier_forecast(result):
    other = RETURNS.copy()
    other.iloc[110:] *= -3
    changed = run(other, window="rolling")
    # The forecast for the first changed day was made before that day.
    assert changed[FORECASTS].isel(time=slice(11)).equals(result[FORECASTS].isel(time=slice(11)))
    np.testing.assert_allclose(
        changed["log_likelihood"][:10], result["log_likelihood"][:10], atol=1e-9
    )
    assert (changed["value_at_risk"][11:] != result["value_at_risk"][11:]).all()


def test_an_expanding_window_on_processes_differs_only_after_the_first_refit(result):
    expanding = run(cores=2)["value_at_risk"]
    assert expanding[:20].equals(result["value_at_risk"][:20])
    assert (expanding[20:] != result["value_at_risk"][20:]).all()


def test_the_plot_marks_the_violations(result):
    plt.switch_backend("agg")
    ax = pgas.plot_backtest(result, level=0.95)
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    day = result.sel(level=0.95)
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), day["returns"][day["violation"]])
    ax = pgas.plot_backtest(result, level=0.95, coords={"time": RETURNS.index[110:]})
    plt.close(ax.figure)
    assert ax.lines[2].get_label().endswith("1.0 expected")


def test_a_portfolio_of_assets():
    panel = pd.DataFrame({"a": simulated_returns(110, 2), "b": 3 * simulated_returns(110, 3)})
    priors = {"beta": np.array([1.0, 3.0])}
    result = run(
        panel,
        lambda rows: pgas.msv_model(rows, priors=priors),
        weights={"b": -1, "a": 4},
        level=0.9,
    )
    np.testing.assert_allclose(result["returns"], (4 * panel["a"] - panel["b"])[100:])
    parameters = {name: result[name].item() for name in ("phi", "sigma")}
    past = panel[:101].to_numpy().copy()
    past[-1] = np.nan
    before = grid.grid_filter(grid.volatility(past, 0.0, **parameters, beta=priors["beta"]))
    scale = 5 * np.exp(before.grid / 2)
    covered = before.probabilities[-1] @ stats.norm.cdf(result["value_at_risk"][0].item() / scale)
    assert_standard_normal((covered - 0.9) / np.sqrt(2 * 0.09 / 20_000))


def test_a_failed_refit_loses_only_its_own_days(result):
    def fussy(returns):
        if returns.index[0] > RETURNS.index[0]:
            raise RuntimeError("not today")
        return with_leverage(returns)

    with pytest.warns(UserWarning, match=f"{RETURNS.index[120].date()}: RuntimeError: not today"):
        partial = run(model=fussy, window="rolling")
    np.testing.assert_array_equal(partial["value_at_risk"][:20], result["value_at_risk"][:20])
    assert partial["value_at_risk"][20:].isnull().all()
    assert partial["expected_violations"].sel(level=0.99) == pytest.approx(0.19)


@pytest.mark.parametrize(
    "peeking",
    [
        lambda returns: pgas.sv_model(returns - returns.mean()),
        lambda returns: pgas.sv_model(returns, priors={"mu": np.log(returns.var())}),
        lambda returns: pgas.sv_model(returns, regressors=returns.shift(-1).fillna(0)),
    ],
)
def test_a_model_that_peeks_is_caught(peeking):
    with pytest.warns(UserWarning, match="would see the future"):
        run(model=peeking, refit_every=30)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"train": 130}, ValueError, "none of the 130 days"),
        ({"window": 100}, ValueError, '"rolling"'),
        ({"model": pm.Model()}, TypeError, "must be a function"),
        ({"weights": [1]}, ValueError, "dimension of assets"),
        ({"model": lambda rows: pgas.sv_model(rows.dropna())}, ValueError, "each row.*one day"),
        ({"refit": 5}, TypeError, "'refit' is not an argument"),
    ],
)
def test_bad_options_are_refused_before_any_fit(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)
