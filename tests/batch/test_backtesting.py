import io
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_pgas as pgas
from tests.analysis.fits import QUIET, TRUTH, dates, declaring, simulated_returns
from tests.exact import grid
from tests.exact.monte_carlo import assert_standard_normal

RETURNS = simulated_returns(52)
RETURNS.iloc[43], RETURNS.iloc[47] = np.nan, -9.0
OPTIONS = {"train": 40, "refit_every": 6, "draws": 200, "tune": 100, "progressbar": False}
FORECASTS = ["value_at_risk", "expected_shortfall", "mean", "quantiles"]
FIXED = TRUTH | {"rho": -0.6}


def with_leverage(returns):
    return pgas.sv_model(returns, leverage=True)


def run(data=RETURNS, model=with_leverage, **options):
    usual = {"cores": 1, "random_seed": 1, "particles": 2000, **OPTIONS}
    return pgas.backtest(data, model, **usual | options)


@pytest.fixture(scope="module")
def result():
    return run(window="rolling")


def autoregression(rows):
    """Gaussian, with its own lag, an unknown level and a path. Its first row is only a lag."""
    with declaring(time=rows.index[1:]) as model:
        mean = pm.Normal("level", 0, 1) + pgas.AR1("x", 0, 0.8, 0.5, dims="time")
        pm.Normal(
            "y",
            mean + 0.5 * pm.Data("lag", rows.to_numpy()[:-1]),
            1,
            observed=rows[1:],
            dims="time",
        )
    return model


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_gaussian_model_has_its_closed_forms(cumulative):
    y = pd.Series(np.random.default_rng(3).normal(1, 1.5, 13), dates(13))
    options = {"train": 7, "draws": 2000, "particles": 20_000, "level": 0.9}
    found = run(y, autoregression, horizon=[1, 3], cumulative=cumulative, **options)
    assert found["mean"].sel(horizon=3)[:2].isnull().all()

    days = np.arange(12)
    response = np.tril(0.5 ** (days[:, None] - days).clip(0))
    errors = 1 + 0.8 ** abs(days[:, None] - days) * 0.25 / 0.36 + np.eye(12)
    prior, joint, values = (
        y.iloc[0] * 0.5 ** (days + 1),
        response @ errors @ response.T,
        y.values[1:],
    )
    # At least 400 draws stay effective, and no statistic here varies more than its unit.
    scores, unit = [], 1 / np.sqrt(400)
    for horizon in (1, 3):
        total = 0
        for last in range(5 + horizon, 12):
            past, day = days <= last - horizon, found.sel(horizon=horizon).isel(time=last - 6)
            wanted = 1.0 * (~past & (days <= last) if cumulative else days == last)
            slopes = np.linalg.solve(joint[past][:, past], joint[past] @ wanted)
            mean = wanted @ prior + slopes @ (values - prior)[past]
            sd = np.sqrt(wanted @ joint @ wanted - slopes @ joint[past] @ wanted)
            z = (wanted @ values - mean) / sd
            crps = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
            exact = {"mean": mean, "sd": sd, "crps": sd * crps, "value_at_risk": 1.2816 * sd - mean}
            scores += [(day[name].item() - value) / (sd * unit) for name, value in exact.items()]
            scores += [(stats.norm.ppf(day["pit"].item()) - z) / unit]
            assert day["returns"] == pytest.approx(wanted @ values)
            total += stats.norm.logpdf(z) - np.log(sd)
        own = found.sel(horizon=horizon)
        assert 0 < own["log_score_error"] < 0.5
        scores.append((own["log_score"].item() - total) / own["log_score_error"].item())
    assert_standard_normal(scores)


def test_a_crash_is_scored_as_the_grid_scores_it():
    def model(rows):
        return pgas.sv_model(rows, leverage=True, priors=FIXED)

    found = run(RETURNS[:49], model, refit_every=20, draws=1000, particles=20_000)
    exact = grid.grid_filter(grid.volatility(RETURNS[:49], **FIXED)).log_predictive[40:]
    assert found["log_score_error"] < 0.3
    scores = [(found["log_score"].item() - exact.sum()) / found["log_score_error"].item()]
    before = grid.grid_filter(grid.volatility([*RETURNS[:47], np.nan], **FIXED))
    tail = before.probabilities[-1] @ stats.norm.cdf(-9 / np.exp(before.grid / 2))
    scores.append(np.log(found["pit"][7].item() / tail) / found["log_score_error"].item())
    assert_standard_normal(scores)


def assert_unbiased(logs, exact):
    """Some seeds' estimates of a density have the exact mean, and little spread."""
    ratios = np.exp(np.array(logs) - exact)
    assert ratios.std(axis=0).max() < 0.5
    errors = ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))
    assert_standard_normal(
        stats.norm.isf(stats.t.sf(abs(ratios.mean(axis=0) - 1) / errors, len(ratios) - 1))
    )


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.long
def test_a_crash_two_days_ahead_is_scored_as_the_grid_scores_it(cumulative):
    returns = simulated_returns(42)
    returns.iloc[-1] = -25.0
    model, options = partial(pgas.sv_model, priors=TRUTH), {"draws": 500, "particles": 10_000}
    runs = [
        run(returns, model, horizon=2, cumulative=cumulative, random_seed=seed, **options)
        for seed in range(5)
    ]
    before = grid.grid_filter(grid.volatility([*returns[:40], np.nan], **TRUTH))
    x, chain = before.grid, grid.stationary(**TRUTH)
    steps = stats.norm.pdf(x, chain.intercept + chain.phi * x[:, None], chain.sigma) * (x[1] - x[0])
    law = stats.norm(0, np.sqrt(cumulative * np.exp(x[:, None]) + np.exp(x)))
    value = returns.iloc[-1] + cumulative * returns.iloc[-2]
    exact = [before.probabilities[-1] @ (steps * f(value)).sum(axis=1) for f in (law.pdf, law.cdf)]
    assert exact[1] < 1e-7
    assert_unbiased([[r["log_score"], np.log(r["pit"][1])] for r in runs], np.log(exact))


@pytest.mark.parametrize("errors", ["t", "laplace"])
def test_a_portfolio_of_heavy_tailed_assets_has_the_density_of_a_convolution(errors):
    """The path has no memory, so each day's law is known."""
    panel = pd.DataFrame({"a": simulated_returns(42, 2), "b": simulated_returns(42, 3)})
    panel.iloc[-1] = -12.0, 1.0
    law = {"t": stats.t(4), "laplace": stats.laplace()}[errors]

    def model(rows):
        with declaring(time=rows.index, asset=rows.columns) as found:
            scale = pm.math.exp(pgas.AR1("x", 0, 0, 0.3, dims="time") / 2)[:, None]
            family = partial(pm.StudentT, nu=4, sigma=scale)
            family = family if errors == "t" else partial(pm.Laplace, b=scale)
            family("y", mu=0, observed=rows, dims=("time", "asset"))
        return found

    runs = [run(panel, model, weights=[1.0, 2.0], random_seed=seed) for seed in range(5)]
    nodes, chances = np.polynomial.hermite_e.hermegauss(20)
    sds, b = np.exp(0.15 * nodes)[:, None], np.linspace(-200, 200, 40_001)
    exact = [
        chances @ (law.pdf((value - 2 * b) / sds) * law.pdf(b / sds) / sds**2).sum(axis=1) * 0.01
        for value in panel[40:] @ [1.0, 2.0]
    ]
    assert_unbiased([r["log_density"] for r in runs], np.log(np.array(exact) / chances.sum()))


def test_a_var_with_a_gap_among_its_forecast_days_has_its_closed_form():
    slopes, mu = np.array([[0.5, 0.4], [-0.3, 0.6]]), np.log([1.0, 2.0])
    table = pd.DataFrame(np.random.default_rng(0).normal(0, 1.5, (23, 2)), dates(23), ["a", "b"])
    table.iloc[21, 1] = np.nan
    fixed = {"coefficients": slopes[None], "impact": np.eye(2), "mu": mu, "intercept": 0.0}
    model = partial(pgas.var_model, lags=1, volatility="constant", priors=fixed)
    found, y = run(table, model, train=20, draws=1000, particles=4000), table.to_numpy()

    means, noise = [slopes @ y[19], slopes @ y[20]], np.diag(np.exp(mu))
    means.append(slopes @ [y[21, 0], means[1][1]])
    last = noise + 2 * np.outer(slopes[:, 1], slopes[:, 1])
    exact = [
        stats.multivariate_normal(means[0], noise).logpdf(y[20]),
        stats.norm(means[1][0]).logpdf(y[21, 0]),
    ]
    np.testing.assert_allclose(found["log_likelihood"][:2], exact, atol=1e-4)
    total = sum(exact) + stats.multivariate_normal(means[2], last).logpdf(y[22])
    scores = (found["mean"].to_numpy() - means) / np.sqrt(np.diag(last) / 1000)
    score = (found["log_score"] - total) / found["log_score_error"]
    assert_standard_normal([*scores.ravel(), score])


def test_violations_and_their_tests_leave_out_the_missing_day(result):
    assert result.indexes["time"].equals(RETURNS.index[40:])
    assert result.indexes["refit"].equals(RETURNS.index[40::6])
    strict = result.sel(level=0.99)
    broken = (RETURNS[40:] < -strict["value_at_risk"].to_series()).to_numpy()
    assert broken[7]
    np.testing.assert_array_equal(strict["violation"], broken)
    tests = pgas.coverage_tests(np.where(RETURNS[40:].isna(), np.nan, broken), level=0.99)
    assert {name: strict[name].item() for name in tests.index} == pytest.approx(tests.to_dict())
    assert strict["expected_violations"] == pytest.approx(0.11)
    assert result["log_score"] == pytest.approx(result["log_likelihood"].sum().item())
    assert (result["expected_shortfall"] > result["value_at_risk"]).all()
    assert result["fits"][1] > 1  # The crash leaves too few draws.
    assert xr.load_dataset(io.BytesIO(result.to_netcdf(engine="scipy")))["pit"].equals(
        result["pit"]
    )


def test_changing_the_future_moves_no_earlier_forecast(result):
    other = RETURNS[:46].copy()
    other.iloc[44:] *= -3
    changed = run(other, window="rolling")
    # The forecast for the first changed day was made before that day.
    first = {"time": slice(5)}
    xr.testing.assert_allclose(changed[FORECASTS].isel(first), result[FORECASTS].isel(first), 1e-9)
    np.testing.assert_allclose(changed["log_likelihood"][:4], result["log_likelihood"][:4], 1e-9)
    assert (changed["value_at_risk"][5] != result["value_at_risk"][5]).all()


@pytest.mark.parametrize("first", [None, 0.5], ids=["none", "another"])
def test_a_tick_that_later_rows_show_is_not_used(first):
    def model(rows, later):
        return pgas.sv_model(rows, tick=first if len(rows) == 40 else later, priors=TRUTH)

    held, moved = (run(RETURNS[:43], partial(model, later=tick)) for tick in (first, 2.0))
    np.testing.assert_allclose(moved["log_likelihood"], held["log_likelihood"], atol=0.1)
    np.testing.assert_allclose(moved["sd"], held["sd"], rtol=0.1)


@pytest.mark.long
def test_it_matches_a_loop_of_full_fits_and_forecasts():
    returns, levels = pgas.datasets.sp500().loc["2008-06":"2008-09-17"], (0.5, 0.95, 0.99)
    days, options = range(len(returns) - 4, len(returns)), {"draws": 2000, "tune": 300}
    runs = [
        run(returns, train=days[0], level=levels, particles=20_000, random_seed=seed, **options)
        for seed in range(4)
    ]
    found, scores = xr.concat([each["value_at_risk"] for each in runs], "seed"), []
    for k, day in enumerate(days):
        model = with_leverage(returns[:day])
        idata = pm.sample(model=model, chains=1, random_seed=day, **options, **QUIET)
        exact = pgas.value_at_risk(pgas.forecast(idata, model, random_seed=day), level=levels)
        # A backtest's figure errs as a forecast's does, with about half the futures.
        error = exact["standard_error"].to_numpy().ravel() * np.sqrt(1 + 2 / len(runs))
        scores.append((found[:, k].mean("seed").to_numpy() - exact.to_numpy().ravel()) / error)
    assert_standard_normal(scores)


@pytest.mark.filterwarnings("ignore:.*not converged")
@pytest.mark.parametrize(
    "model",
    [
        lambda rows: pgas.sv_model(rows["gdp_growth"], priors={"mu": np.log(rows.var().sum())}),
        pytest.param(partial(pgas.var_model, lags=1, drifting=True), marks=pytest.mark.long),
    ],
    ids=["a fixed parameter", "a drifting VAR's units"],
)
def test_constants_that_follow_the_rows_are_held_at_the_last_fits(model):
    rates = pgas.datasets.us_macro()[["gdp_growth", "inflation"]][-32:]
    options = {"train": 30, "draws": 100, "tune": 20, "particles": 200}
    found, changed = (run(rates * np.c_[np.r_[[1] * 31, k]], model, **options) for k in (1, 2))
    assert found["sd"].notnull().all()
    xr.testing.assert_allclose(changed["quantiles"], found["quantiles"], 1e-6)


def test_an_expanding_window_on_processes_differs_only_after_the_first_refit(result):
    expanding = run(RETURNS[:48], cores=2)["value_at_risk"]
    np.testing.assert_allclose(expanding[:6], result["value_at_risk"][:6], 1e-9)
    assert (expanding[6:] != result["value_at_risk"][6:8]).all()


def test_the_plot_marks_the_violations(result):
    plt.switch_backend("agg")
    ax = pgas.plot_backtest(result, level=0.95)
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    day = result.sel(level=0.95)
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), day["returns"][day["violation"]])


def test_a_portfolio_whose_weights_change_by_day():
    panel = pd.DataFrame({"a": simulated_returns(43, 2), "b": 3 * simulated_returns(43, 3)})
    weights = pd.DataFrame({"b": [-1.0, 0, 1], "a": [4.0, 2, 0]}, panel.index[40:])
    beta, dynamics = np.array([1.0, 3.0]), {"phi": 0.9, "sigma": 0.4}

    def model(rows):
        return pgas.msv_model(rows, priors={"beta": beta, **dynamics}, correlated=False)

    found = run(panel, model, weights=weights[::-1], level=0.9, horizon=[1, 2], draws=1000)
    np.testing.assert_allclose(found["returns"][:, 0], (weights * panel[40:]).sum(axis=1))
    assert found["returns"][1, 1] == pytest.approx(weights.iloc[0] @ panel.iloc[41])
    scores = []
    for k, size in enumerate([5, 2, 3]):
        past = np.vstack([panel[: 40 + k], [np.nan] * 2]).copy()
        before = grid.grid_filter(grid.volatility(past, 0.0, **dynamics, beta=beta))
        limit = found["value_at_risk"][k, 0].item() / (size * np.exp(before.grid / 2))
        scores.append(
            (before.probabilities[-1] @ stats.norm.cdf(limit) - 0.9) / np.sqrt(0.09 / 1000)
        )
    assert_standard_normal(scores)


def test_a_dummy_and_an_asset_may_enter_late():
    table = pd.DataFrame(
        {"a": simulated_returns(44, 2), "b": simulated_returns(44, 3), "event": 0.0}
    )
    table.iloc[:42, 1], table.iloc[42, 2] = np.nan, 1.0

    def regression(rows):
        return pgas.sv_model(rows["a"], regressors=rows[["event"]])

    for found in (run(table, regression), run(table[["a", "b"]], pgas.msv_model)):
        assert np.isfinite(found["value_at_risk"]).all()
        assert np.isfinite(found["log_score"])
    with pytest.raises(pgas.UnsupportedModelError, match=r"'regressors'.*known_ahead=True"):
        run(table, regression, horizon=2)


def test_a_failed_refit_loses_its_own_days_and_the_total(result):
    def fussy(returns):
        if returns.index[0] > RETURNS.index[0]:
            raise RuntimeError("not today")
        return with_leverage(returns)

    with pytest.warns(UserWarning, match=f"{RETURNS.index[46].date()}: RuntimeError: not today"):
        partial = run(model=fussy, window="rolling")
    np.testing.assert_array_equal(partial["value_at_risk"][:6], result["value_at_risk"][:6])
    assert partial["value_at_risk"][6:].isnull().all()
    assert partial["log_score"].isnull()


def test_a_refit_that_has_not_converged_is_named():
    def crawling(model):
        return [
            pm.Metropolis([model["mu"]], S=np.array([1e-4]), tune=False, model=model),
            *pgas.steps(model)[1:],
        ]

    def model(rows):
        return pgas.sv_model(rows, priors={"phi": 0.9, "sigma": 0.4})

    with pytest.warns(UserWarning, match="not converged: the R-hat of 'mu'"):
        assert run(RETURNS[:41], model, step=crawling, tune=0, draws=400)["r_hat"] > 1.2


@pytest.mark.parametrize(
    "peeking",
    [
        lambda returns: pgas.sv_model(returns - returns.mean()),
        lambda returns: pgas.sv_model(returns, regressors=returns.shift(-1).fillna(0)),
    ],
)
def test_a_model_that_peeks_is_caught(peeking):
    with pytest.warns(UserWarning, match="would see the future"):
        run(RETURNS[:42], peeking, draws=100, tune=10)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"train": 52}, ValueError, "none of the 52 days"),
        ({"horizon": 13}, ValueError, "13 days ahead"),
        ({"horizon": [1, 1]}, ValueError, "several that differ"),
        ({"window": 100}, ValueError, '"rolling"'),
        ({"model": pm.Model()}, TypeError, "must be a function"),
        ({"weights": [1]}, ValueError, "dimension of assets"),
        ({"weights": pd.Series(1.0, RETURNS.index[:45])}, ValueError, "weights.* lack"),
        ({"model": lambda rows: pgas.sv_model(rows.dropna())}, ValueError, "each row.*one day"),
        ({"refit": 5}, TypeError, "'refit' is not an argument"),
    ],
)
def test_bad_options_are_refused_before_any_fit(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)
