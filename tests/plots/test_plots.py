import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.path import Path
from scipy import stats

import pymc_pgas as pgas
from tests.analysis.fits import TRUTH, flat, point_mass, simulated_returns
from tests.analysis.test_covariances import LOADINGS, G, X, fitted, formula, ready
from tests.analysis.test_scores import as_a_backtest, normal_forecasts

RETURNS = simulated_returns(120)
PANEL = pd.DataFrame({"a": RETURNS, "b": 3 * RETURNS[::-1].to_numpy()})


@pytest.fixture(autouse=True)
def render_and_close():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(1)
    draws = point_mass(400, **TRUTH).assign_coords(time=RETURNS.index, asset=["a", "b"])
    draws = draws + 0.01 * xr.DataArray(rng.normal(size=(2, 200)), dims=("chain", "draw"))
    draws["x"] = ("chain", "draw", "time"), rng.normal(size=(2, 200, 120))
    draws["beta"] = ("chain", "draw", "asset"), rng.normal([1, 3], 0.1, (2, 200, 2))
    return draws


def lines(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def test_volatility_with_dates_units_and_lowess(fit):
    top, bottom = pgas.plot_volatility(
        fit.drop_vars("beta"), pgas.sv_model(RETURNS), lowess=True, unit="%"
    )
    np.testing.assert_allclose(top.lines[0].get_ydata(), RETURNS)
    np.testing.assert_allclose(lines(bottom)["Posterior mean"], np.exp(flat(fit["x"]) / 2).mean(0))
    assert lines(bottom)["Lowess"].std() < lines(bottom)["Posterior mean"].std()
    assert (bottom.lines[0].get_xdata() == RETURNS.index).all()
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("y (%)", "Date")


def test_volatility_of_one_asset_in_given_axes(fit):
    _, axes = plt.subplots(2)
    coords = {"asset": "b", "time": slice("2020-02", "2020-03")}
    assert all(
        pgas.plot_volatility(fit.drop_vars("mu"), pgas.msv_model(PANEL), coords=coords, axes=axes)
        == axes
    )
    expected = (fit["beta"] * np.exp(fit["x"] / 2)).sel(coords).mean(("chain", "draw"))
    np.testing.assert_allclose(lines(axes[1])["Posterior mean, b"], expected)
    _, bottom = pgas.plot_volatility(fit.drop_vars("mu"), pgas.msv_model(PANEL), var_name="x")
    np.testing.assert_allclose(lines(bottom)["Posterior mean"], flat(fit["x"]).mean(axis=0))


def test_chains_side_by_side(fit):
    axes = pgas.plot_chains({"all": fit, "half": fit.isel(draw=slice(100))})
    assert [ax.get_ylabel() for ax in axes[:, 0]] == ["μ", "φ", "σ", "β [a]", "β [b]"]
    assert [len(ax.lines[0].get_ydata()) for ax in axes[0, :2]] == [200, 100]
    assert f"all: IF {pgas.inefficiency(fit)['phi'].item():.1f}" in lines(axes[1, 2])
    with pytest.raises(ValueError, match="plot_states"):
        pgas.plot_chains(fit, "x")


def test_chains_keep_their_fits_names_and_leave_out_empty_entries(fit):
    first = fit.assign(beta=fit["beta"].where(fit["asset"] == "a"))
    axes = pgas.plot_chains({"first": first, "second": fit}, "beta")
    assert [[len(ax.lines) for ax in row[:2]] for row in axes] == [[2, 2], [0, 2]]
    assert next(iter(lines(axes[1, 2]))).startswith("second")


def test_dates_outside_the_data_are_named(fit):
    with pytest.raises(ValueError, match=r"nothing to plot within.*1999"):
        pgas.plot_volatility(
            fit.drop_vars("beta"), pgas.sv_model(RETURNS), coords={"time": slice("1998", "1999")}
        )


def test_the_squares_autocorrelation_counts_a_mean_that_moves_with_the_path():
    with pm.Model() as model:
        pm.Normal("y", pgas.AR1("x", 3, 0.8, 0.6, shape=120), 1e-6, observed=RETURNS)
    drawn = lines(pgas.plot_squared_acf({}, model, lags=5, random_seed=1))["Model"]
    # The squares of a centred normal process have the square of its autocorrelation.
    np.testing.assert_allclose(drawn, 0.64 ** np.arange(1, 6), rtol=1e-5)


def test_joint_draws_lie_over_the_prior(fit):
    ax = pgas.plot_joint(fit, pgas.sv_model(RETURNS), random_seed=1)
    [cloud] = [line for line in ax.lines if line.get_marker() == "."]
    np.testing.assert_array_equal(cloud.get_xydata().T, [flat(fit["phi"]), flat(fit["sigma"])])
    outer, _, inner = (Path(path.vertices).get_extents() for path in ax.collections[0].get_paths())
    assert outer.contains(0.9, 0.3)
    assert inner.contains(0.9, 0.3)
    assert outer.x0 < inner.x0


def test_states_show_one_that_is_stuck(fit):
    stuck = fit.copy(deep=True)
    stuck["x"][..., 7] = 1.0
    rates, sizes = (ax.lines[0].get_ydata() for ax in pgas.plot_states(stuck))
    np.testing.assert_array_equal(rates, np.arange(120) != 7)
    np.testing.assert_allclose(sizes, 400 / pgas.inefficiency(stuck)["x"])


@pytest.mark.parametrize(("phi", "sigma"), [(0.92, 1.5), (0.98, 0.2)])
def test_the_squares_autocorrelation_follows_the_formula(phi, sigma):
    parameters = {"mu": 0, "phi": phi, "sigma": sigma}
    drawn = lines(pgas.plot_squared_acf(parameters, pgas.sv_model(RETURNS), lags=30, random_seed=1))
    variance = sigma**2 / (1 - phi**2)
    formula = np.expm1(variance * phi ** np.arange(1, 31)) / (3 * np.exp(variance) - 1)
    # The only noise is in the kurtosis of 100,000 normal draws, whose error is sqrt(24 / n).
    error = np.sqrt(24 / 100_000) / (3 - np.exp(-variance))
    np.testing.assert_allclose(drawn["Model"], formula, rtol=4.4 * error, atol=1e-9)


def test_the_fan_spans_the_forecasts_quantiles(fit):
    draws = pgas.forecast(fit.drop_vars("mu"), pgas.msv_model(PANEL), 5, random_seed=1)
    with pytest.raises(ValueError, match=r"coords=\{'asset': 'a'\}"):
        pgas.plot_forecast(draws)
    ax = pgas.plot_forecast(draws, PANEL[-20:], coords={"asset": "b"}, probs=[0.9])
    np.testing.assert_allclose(lines(ax)["History"], PANEL["b"][-20:])
    top = np.quantile(flat(draws["y"].sel(asset="b")), 0.95, axis=0).max()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    assert (ax.lines[0].get_xdata() == PANEL.index[-20:]).all()
    assert (ax.lines[1].get_xdata()[1:-1] == draws["date"]).all()
    assert (ax.get_title(), ax.get_xlabel()) == ("Forecast of b", "Date")
    ax = pgas.plot_forecast(draws.drop_vars("date"), coords={"asset": "b"})
    assert ax.get_xlabel() == f"Periods after {RETURNS.index[-1].date()}"


def test_a_series_is_called_by_its_name_which_stays_text(fit):
    fit, model = fit.drop_vars("beta"), pgas.sv_model(RETURNS.rename("A$ ^^ in US$"))
    top, _ = pgas.plot_volatility(fit, model)
    fan = pgas.plot_forecast(pgas.forecast(fit, model, draws=10), RETURNS.to_numpy()[-9:])
    assert top.get_title() == fan.get_ylabel() == r"A\$ ^^ in US\$"


def test_a_trend_is_drawn_over_its_data():
    level = np.linspace(0, 10, 120)
    with pm.Model() as model:
        trend, h = (pgas.AR1(name, 0, 0.9, 0.3, shape=120) for name in ("trend", "h"))
        pm.Normal("inflation", trend, pm.math.exp(h / 2), observed=level + RETURNS)
    fit = point_mass(2, trend=level, h=np.zeros(120))
    top, _ = pgas.plot_volatility(fit, model, var_name="trend")
    np.testing.assert_allclose(lines(top)["trend"], level)
    assert top.get_title() == "inflation"
    assert len(pgas.plot_volatility(fit, model, var_name="h")[0].lines) == 1


def test_helper_variables_stay_out_by_default(fit):
    fit = fit[["phi"]].assign(phi_raw=fit["phi"])
    assert len(pgas.plot_chains(fit)) == len(pgas.inefficiency(fit)) == 1
    assert len(pgas.plot_chains(fit, ["phi", "phi_raw"])) == 2


def test_a_missing_library_is_named_with_its_extra(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "statsmodels.nonparametric.smoothers_lowess", None)
    with pytest.raises(ImportError, match=r"statsmodels.*pymc-pgas\[plots\]"):
        pgas.plot_volatility(fit.drop_vars("beta"), pgas.sv_model(RETURNS), lowess=True)


def test_correlations_and_loadings_are_drawn_where_they_are():
    exact, fit, model = formula(X.T, G.T), fitted(), ready()
    exact /= np.sqrt(np.einsum("tii,tjj->tij", exact, exact))
    drawn = lines(pgas.plot_correlation(fit, model, coords={"asset": ["c", "a", "h"]}))
    assert list(drawn) == ["c and a", "c and h", "a and h"]
    np.testing.assert_allclose(drawn["c and h"], exact[:, 2, 7])
    ax = pgas.plot_correlation(fit, model, coords={"time": "2020-01-03"})
    np.testing.assert_allclose(ax.images[0].get_array(), exact[2])
    means = [ax.lines[1].get_xdata() for ax in pgas.plot_loadings(fit)]
    np.testing.assert_allclose(means, LOADINGS.T)
    either = point_mass(100, loadings=LOADINGS) * xr.DataArray(np.resize([1, -1], 50), dims="draw")
    means = [ax.lines[1].get_xdata() for ax in pgas.plot_loadings(either)]
    np.testing.assert_allclose(means, LOADINGS.T)


def test_several_backtests_and_their_running_scores():
    wide, narrow = (normal_forecasts(0, sd, RETURNS) for sd in (1.5, 0.5))
    results = {"wide": as_a_backtest(wide), "narrow": narrow[20:]}
    rings = [line.get_ydata() for line in pgas.plot_backtest(results).lines[2::2]]
    for drawn, table in zip(rings, (wide[20:], narrow[20:]), strict=True):
        np.testing.assert_array_equal(drawn, table.query("-returns > value_at_risk")["returns"])
    for score, column, sign in ("log", "log_likelihood", 1), ("crps", "crps", -1):
        gains = lines(pgas.plot_scores(results, score=score))["narrow"]
        np.testing.assert_allclose(gains, sign * (narrow - wide)[column][20:].cumsum())
    with pytest.raises(ValueError, match="different returns"):
        pgas.plot_backtest(results | {"other": 2 * wide})


def test_pit_values_are_drawn_with_the_bands_of_uniform_ones():
    table = normal_forecasts(0, 1, RETURNS)
    left, right = pgas.plot_pit(as_a_backtest(table), bins=4)
    counts = np.histogram(table["pit"], 4, (0, 1))[0]
    np.testing.assert_allclose([bar.get_height() for bar in left.patches[:4]], counts / 30)
    np.testing.assert_allclose(right.lines[0].get_ydata(), np.sort(RETURNS))
    top = right.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(stats.norm.ppf(0.975 ** (1 / 120)))
    with pytest.raises(ValueError, match="between 0 and 1"):
        pgas.plot_pit(RETURNS)
