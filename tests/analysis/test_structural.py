"""Responses and decompositions against NumPy and statsmodels, however the VAR is written."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from statsmodels.tsa.api import VAR

import pymc_pgas as pgas
from tests.analysis import test_vars as spellings
from tests.analysis.fits import assert_independent_mean, declaring, flat, point_mass
from tests.exact.monte_carlo import assert_same_mean

NAMES, PATHS, T = ["gdp", "prices", "rate"], ["mu", "phi", "sigma"], 30
DATES = pd.date_range("1990", periods=T + 2, freq="QS")
DATA = pd.DataFrame(spellings.DATA, DATES, NAMES)


def as_a_fit(**draws):
    """Two chains of these draws, which are on the first axis."""
    variables = {
        name: (
            ("chain", "draw", *(f"{name}_{k}" for k in range(x.ndim - 1))),
            np.stack(np.split(x, 2)),
        )
        for name, x in draws.items()
    }
    return xr.Dataset(variables).pipe(lambda d: d.assign_coords(chain=d.chain, draw=d.draw))


def arbitrary_draws(count=4, drifting=False, series=3):
    rng, time = np.random.default_rng(2), (T,) * drifting
    lower = np.tri(series, k=-1)[(...,) + (None,) * drifting]
    impact = lower * rng.normal(0, 0.5, (count, series, series, *time))
    return dict.fromkeys(PATHS, np.full((count, series), 0.5)) | {
        "coefficients": rng.normal(0, 0.2, (count, 2, series, series, *time)),
        "intercept": rng.normal(size=(count, series, *time)),
        "impact": impact + np.eye(series)[(...,) + (None,) * drifting],
        "x": rng.normal(size=(count, series, T)),
    }


def by_numpy(coefficients, impact, horizon):
    """By powers of the companion matrix."""
    order, count, _ = coefficients.shape
    companion = np.eye(order * count, k=-count)
    companion[:count] = np.hstack(list(coefficients))
    powers = [np.linalg.matrix_power(companion, h) for h in range(horizon + 1)]
    return np.array(powers)[:, :count, :count] @ impact


def on_day(draws, name, day, ndim):
    return draws[name][..., day] if draws[name].ndim > ndim else draws[name]


def expected_responses(draws, day, horizon):
    roots = np.linalg.inv(on_day(draws, "impact", day, 3)) * np.exp(draws["x"][:, None, :, day] / 2)
    pairs = zip(on_day(draws, "coefficients", day, 4), roots, strict=True)
    return np.array([by_numpy(*pair, horizon) for pair in pairs])


@pytest.fixture(scope="module")
def ready():
    return as_a_fit(**arbitrary_draws()), pgas.var_model(DATA, lags=2)


def test_responses_by_date_scale_and_sum(ready):
    draws = arbitrary_draws()
    last = pgas.impulse_responses(*ready, 6)
    assert last.dims == ("chain", "draw", "horizon", "series", "shock")
    assert last["shock"].values.tolist() == NAMES
    assert last["time"] == DATES[-1]
    np.testing.assert_allclose(flat(last), expected_responses(draws, -1, 6), atol=1e-12)
    both = pgas.impulse_responses(
        *ready, 6, at=["1991Q1", DATES[9]], scale="unit", cumulative=["gdp"]
    )
    for k, day in enumerate([2, 7]):
        expected = expected_responses(draws, day, 6) / np.exp(draws["x"][:, None, None, :, day] / 2)
        expected[:, :, 0] = expected[:, :, 0].cumsum(axis=1)
        np.testing.assert_allclose(flat(both)[:, k], expected, atol=1e-12)


def test_at_fixed_parameters_they_are_those_of_statsmodels(ready):
    theirs = VAR(DATA.to_numpy()).fit(2)
    root = np.linalg.cholesky(theirs.sigma_u)
    x = 2 * np.log(np.diag(root))[:, None].repeat(T, axis=1)
    values = {"coefficients": theirs.coefs, "intercept": theirs.intercept, "x": x}
    values |= dict.fromkeys(PATHS, np.full(3, 0.5))
    fit = point_mass(2, **values, impact=np.linalg.inv(root / np.diag(root)))
    found = pgas.impulse_responses(fit, ready[1], 8)[0, 0]
    np.testing.assert_allclose(found, theirs.irf(8).orth_irfs, atol=1e-12)
    found = pgas.variance_decomposition(fit, ready[1], 8)[0, 0]
    np.testing.assert_allclose(found, theirs.fevd(9).decomp.swapaxes(0, 1), atol=1e-12)


def without_shocks(first, coefficients, intercepts):
    """Each argument but the first rows has time last."""
    path = list(first)
    for day in range(intercepts.shape[-1]):
        path.append(
            intercepts[:, day]
            + sum(b @ y for b, y in zip(coefficients[..., day], path[::-1], strict=False))
        )
    return np.array(path[len(first) :])


def with_a_recursion(data, b, scales):
    """Its regressors are a mean of the lags and their difference."""
    mean = (
        b[0]
        + (data[1:-1] + data[:-2]) / 2 @ (b[1:4] + b[4:])
        + (data[1:-1] - data[:-2]) @ (b[1:4] - b[4:]) / 2
    )
    pm.Potential("y", pm.logp(pm.Normal.dist(0, scales), (data[2:] - mean) @ spellings.A.T))


@pytest.mark.parametrize("form", [*spellings.FORMS, with_a_recursion])
def test_every_spelling_of_a_var_by_hand(form):
    fit, model, b = spellings.fitted(2), spellings.declare(form), spellings.B
    coefficients = b[1:].reshape(2, 3, 3).swapaxes(1, 2)
    expected = by_numpy(coefficients, spellings.ROOT, T)
    np.testing.assert_allclose(pgas.impulse_responses(fit, model, T)[0, 0], expected, atol=1e-9)
    shocks = (spellings.DATA[2:] - spellings.design(spellings.DATA) @ b) @ np.linalg.inv(
        spellings.ROOT
    ).T
    found = pgas.historical_decomposition(fit, model)["contribution"][0, 0, -1]
    np.testing.assert_allclose(
        found, np.einsum("hij,hj->ij", expected[:T], shocks[::-1]), atol=1e-9
    )


def test_a_regressor_that_is_the_level_carries_a_shock_on_for_good():
    """Changes that correct an error in the level: the level is an AR(1) with 0.7."""
    level = spellings.DATA[:, 0]
    with declaring() as model:
        sd = pt.exp(pgas.AR1("x", 0, 0.5, 1, shape=T + 1) / 2)
        pm.Normal("y", pm.Normal("b") * level[:-1], sd, observed=np.diff(level))
    found = pgas.impulse_responses(point_mass(2, b=-0.3, x=np.zeros(T + 1)), model, cumulative=True)
    np.testing.assert_allclose(found[0, 0, :, 0, 0], 0.7 ** np.arange(21), atol=1e-8)


@pytest.mark.parametrize("drifting", [False, True])
def test_with_regressors_gaps_and_t_errors_the_baseline_is_the_path_without_shocks(drifting):
    data, draws, rng = DATA.copy(), arbitrary_draws(drifting=drifting), np.random.default_rng(3)
    data.iloc[[1, 7, 8, -1], [0, 2]] = np.nan
    outside = pd.DataFrame({"oil": rng.normal(size=T + 2)}, DATES)
    model = pgas.var_model(data, lags=2, errors="t", drifting=drifting, regressors=outside)
    filled = np.where(data.isna(), rng.normal(size=(4, T + 2, 3)), data)
    gaps = filled[:, data.isna()]
    draws |= {"initial_unobserved": gaps[:, :2], "y_unobserved": gaps[:, 2:]}
    draws |= {"beta": rng.normal(size=(4, 1, 3)), "nu": np.full((4, 3), 4.0)}
    if drifting:
        draws["impact_entries"] = draws["impact"][:, *np.tril_indices(3, -1)]
        draws |= dict.fromkeys(["drift", "intercept_drift"], draws["mu"])
        draws |= dict.fromkeys(
            ["impact_drift", "kappa_own", "kappa_other", "kappa_impact"], np.ones(4)
        )
    history = pgas.historical_decomposition(as_a_fit(**draws), model)
    total = history["contribution"].sum("shock") + history["baseline"]
    np.testing.assert_allclose(flat(total), filled[:, 2:])
    np.testing.assert_array_equal(history["data"], data[2:])
    for k, baseline in enumerate(flat(history["baseline"])):
        intercepts = (
            draws["intercept"][k].reshape(3, -1) + (outside[2:].to_numpy() @ draws["beta"][k]).T
        )
        coefficients = np.broadcast_to(draws["coefficients"][k].reshape(2, 3, 3, -1), (2, 3, 3, T))
        np.testing.assert_allclose(
            baseline, without_shocks(filled[k, :2], coefficients, intercepts)
        )
    found = pgas.impulse_responses(as_a_fit(**draws), model, 5, at=DATES[10])
    np.testing.assert_allclose(
        flat(found), np.sqrt(2) * expected_responses(draws, 8, 5), atol=1e-12
    )


def test_a_full_impact_matrix_gives_the_shocks_that_the_volatilities_identify():
    draws = arbitrary_draws()
    draws["impact"] = draws["impact"] + np.triu(np.full((3, 3), 0.3), 1)
    model = pgas.var_model(DATA, lags=2, volatility="order_invariant")
    found = pgas.impulse_responses(as_a_fit(**draws), model, 4)
    np.testing.assert_allclose(flat(found), expected_responses(draws, -1, 4), atol=1e-12)


def one_var(count):
    return point_mass(count, **{name: x[0] for name, x in arbitrary_draws().items()})


def uniform_impacts(count):
    responses = expected_responses(arbitrary_draws(), -1, 1)[0]
    return responses, stats.ortho_group.rvs(3, count, np.random.default_rng(4))


def assert_alike(found, expected):
    for first, second in zip(*(x.reshape(len(x), -1).T for x in (found, expected)), strict=True):
        assert stats.ks_2samp(first, second).pvalue > 1e-4


def test_signs_keep_the_uniform_rotations_that_meet_them(ready):
    signs = {"demand": {"gdp": [1, 1], "prices": 1}, "supply": {"gdp": "+", "prices": {0: -1}}}
    found = pgas.impulse_responses(one_var(4_000), ready[1], 1, signs=signs, random_seed=1)
    assert found["shock"].values.tolist() == ["demand", "supply", "other 1"]
    responses, rotations = uniform_impacts(100_000)
    trials = responses @ rotations[:, None]
    fits = (trials[:, :, 0, 0] > 0).all(axis=1) & (trials[:, 0, 1, 0] > 0)
    fits &= (trials[:, 0, 0, 1] > 0) & (trials[:, 0, 1, 1] < 0)
    trials[..., 2] *= np.sign(trials[:, :1, :1, 2])
    assert_alike(flat(found), trials[fits])
    # Either sign of each of two columns will do.
    assert_independent_mean(4 * fits, found.attrs["share_of_rotations_kept"])


def test_zeros_give_the_limit_of_the_rotations_that_nearly_meet_them(ready):
    """With the columns unweighted, the two orders differ."""
    signs = {"a": {"gdp": 0, "rate": 1}, "b": {"prices": 0, "rate": 1}}
    draws = {name: x[0] for name, x in arbitrary_draws().items()}
    draws["impact"][1, 0], draws["x"][:] = 0.3, 0
    root, rotations = np.linalg.inv(draws["impact"]), uniform_impacts(400_000)[1]
    trials = root @ rotations
    trials = trials[(np.abs(trials[:, [0, 1], [0, 1]]) < 0.05).all(axis=1)]
    trials = (trials * np.sign(trials[:, 2:]))[:, [1, 2, 0, 2], [0, 0, 1, 1]]
    for given in signs, dict(reversed(signs.items())):
        found = pgas.impulse_responses(
            point_mass(2_000, **draws), ready[1], 0, signs=given, random_seed=1
        )
        impact = flat(found.sel(shock=["a", "b", "other 1"]))[:, 0]
        np.testing.assert_allclose(impact @ impact.swapaxes(1, 2) - root @ root.T, 0, atol=1e-10)
        np.testing.assert_allclose(impact[:, [0, 1], [0, 1]], 0, atol=1e-10)
        assert_same_mean(impact[:, [1, 2, 0, 2], [0, 0, 1, 1]] ** 2, trials**2)


def test_zeros_above_the_diagonal_give_the_recursive_shocks_in_every_function(ready):
    signs = pd.DataFrame(np.where(np.tri(3), np.nan, 0), NAMES, NAMES)[::-1]
    for function in (
        pgas.impulse_responses,
        pgas.variance_decomposition,
        pgas.historical_decomposition,
    ):
        found = function(*ready, signs=signs, random_seed=1)
        xr.testing.assert_allclose(found.drop_vars("identified"), function(*ready), atol=1e-10)


def test_a_constant_var_has_one_rotation_for_all_its_days(ready):
    draws = arbitrary_draws() | {"x": np.zeros((4, 3, T))}
    options = {"signs": {"policy": {"rate": 1, "prices": -1, "gdp": 0}}, "random_seed": 1}
    found = pgas.impulse_responses(as_a_fit(**draws), ready[1], 0, at=slice(None), **options)
    assert found.std("time").max() < 1e-12 < found.std("draw").max()


def test_a_draw_that_has_no_rotation_is_replaced_and_counted(ready):
    draws = arbitrary_draws()
    draws["coefficients"] = np.zeros((4, 2, 3, 3))
    draws["coefficients"][:, 0, 0, 0] = 0.5, -0.5, 0.5, 0.5
    signs = {"lasting": {"gdp": [1, 1]}}
    found = pgas.impulse_responses(as_a_fit(**draws), ready[1], 1, signs=signs, scale="unit")
    assert found.attrs == {
        "share_of_rotations_kept": 0.75,
        "share_of_draws_kept": 0.75,
        "scale": "unit",
    }
    np.testing.assert_allclose(flat(found)[:, :, 0, 0], [[1, 0.5]] * 4)
    with pytest.raises(ValueError, match="No rotation meets `signs`"):
        pgas.impulse_responses(as_a_fit(**draws), ready[1], signs={"a": {"gdp": [1, 1, -1]}})


def test_results_can_be_saved(ready, tmp_path):
    for function in pgas.variance_decomposition, pgas.historical_decomposition:
        result = function(*ready, signs=np.array([[1], [-1], [np.nan]]))
        result.to_netcdf(file := tmp_path / f"{function.__name__}.nc")
        load = xr.load_dataset if isinstance(result, xr.Dataset) else xr.load_dataarray
        xr.testing.assert_identical(load(file), result)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"at": "1980"}, KeyError, "labelled 1990-07-01"),
        ({"horizon": 10**9}, MemoryError, "a shorter `horizon`"),
        ({"scale": 2}, ValueError, '"sd" or "unit"'),
        ({"cumulative": ["wages"]}, ValueError, "a list of the series"),
        ({"signs": {"a": {"wages": 1}}}, KeyError, "the series are"),
        ({"signs": {"gdp": 1}}, TypeError, "a dict by series"),
        ({"signs": {"a": {"gdp": 2}}}, ValueError, "A sign is"),
        ({"signs": {"a": dict.fromkeys(NAMES, 0)}}, ValueError, "too many zeros"),
    ],
)
def test_bad_arguments_are_named(ready, options, error, message):
    with pytest.raises(error, match=message):
        pgas.impulse_responses(*ready, **options)


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        (lambda lag, b: (b, 1), "its own earlier values"),
        (lambda lag, b: (pt.tanh(b * lag), 1), "mean is not linear"),
        (lambda lag, b: (pt.where(lag > b, b, 0.1) * lag, 1), "mean is not linear"),
        (lambda lag, b: (b * lag, 1 + (b * lag) ** 2), "variance depends"),
    ],
)
def test_a_model_that_is_no_var_is_told_why(parameters, reason):
    y = spellings.DATA[1:, 0]
    with declaring() as model:
        mean, scale = parameters(pm.Data("lag", y[:-1]), pm.Normal("b"))
        pm.Normal("y", mean, scale * pt.exp(pgas.AR1("x", 0, 0.5, 1, shape=T) / 2), observed=y[1:])
    with pytest.raises(pgas.UnsupportedModelError, match=reason):
        pgas.impulse_responses(point_mass(2, b=0.5, x=np.zeros(T)), model)


def test_the_figures_show_the_medians_and_the_totals(ready):
    plt = pytest.importorskip("matplotlib.pyplot")
    responses = pgas.impulse_responses(*ready, 4, at=["1991Q1", "1995Q1"])
    axes = pgas.plot_responses(responses)
    median = responses.sel(series="rate", shock="gdp").median(("chain", "draw"))
    np.testing.assert_allclose([line.get_ydata() for line in axes[2, 0].lines[1:]], median)
    history = pgas.historical_decomposition(*ready, signs={"$a$": {"gdp": 1}})
    [ax] = pgas.plot_decomposition(history, coords={"series": "rate"})
    rest = (history["data"] - history["baseline"].mean(("chain", "draw"))).sel(series="rate")
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), rest)
    assert ax.get_legend_handles_labels()[1] == [r"\$a\$", "Other shocks", "Data less baseline"]
    shares = pgas.variance_decomposition(*ready, 4)
    top = pgas.plot_decomposition(shares.sel(series="rate"))[0].collections[-1].get_paths()[0]
    assert top.vertices[:, 1].max() == pytest.approx(100)
    plt.close("all")
