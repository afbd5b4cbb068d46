import numpy as np
import pandas as pd
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_pgas as pgas
from tests.analysis.fits import TRUTH, dates, declaring, point_mass, simulated_returns
from tests.exact import grid
from tests.exact.kalman import kalman_smoother
from tests.exact.monte_carlo import FALSE_ALARM

RETURNS = simulated_returns(30)
RETURNS.iloc[[0, 12]] = np.nan
RETURNS.iloc[-2:] = -2.5, 2.0  # so that mixing up the last two days shows
RUNS = 12


def assert_runs_agree(runs, expected):
    """Independent runs have the expected mean, to within their spread."""
    runs = np.array(runs)
    error = runs.std(axis=0, ddof=1) / np.sqrt(len(runs)) + 1e-7
    limit = stats.t.isf(FALSE_ALARM / 2 / error.size, len(runs) - 1)
    assert np.abs((runs.mean(axis=0) - expected) / error).max() < limit


def assert_filters_as(run, exact):
    results = [run(seed) for seed in range(RUNS)]
    assert_runs_agree([r["log_likelihood"] for r in results], sum(e.log_predictive for e in exact))
    assert_runs_agree([r["x"] for r in results], np.squeeze([e.mean for e in exact]))
    assert_runs_agree([r["x_sd"] ** 2 for r in results], np.squeeze([e.variance for e in exact]))


def with_a_next_state(returns, parameters):
    """The grid's filter, with the last day as any other. That matters for t errors and leverage."""
    longer = grid.grid_filter(grid.volatility([*returns, np.nan], **parameters))
    return grid.Marginals(longer.grid, longer.probabilities[:-1], longer.log_predictive[:-1])


def test_the_defaults_match_the_grid_on_the_sp500():
    returns, parameters = pgas.datasets.sp500(), {"mu": 0.1, "phi": 0.98, "sigma": 0.2}
    result = pgas.particle_filter(pgas.sv_model(returns), parameters, random_seed=1)
    exact = grid.grid_filter(grid.volatility(returns, **parameters))
    assert abs(result["log_likelihood"].sum() - exact.log_likelihood) < 0.5
    assert result.indexes["time"].equals(returns.index)


@pytest.mark.parametrize("extra", [{}, {"rho": -0.7, "nu": 6.0}])
def test_each_day_matches_the_grid_also_when_resumed(extra, tmp_path):
    options = {"leverage": True, "errors": "t"} if extra else {}
    model, early, late = (
        pgas.sv_model(r, **options) for r in (RETURNS, RETURNS[:13], RETURNS[11:])
    )
    exact = [with_a_next_state(RETURNS, TRUTH | extra)]

    def run(seed, model=model, start=None):
        return pgas.particle_filter(
            model, TRUTH | extra, particles=5000, start=start, random_seed=seed
        )

    assert_filters_as(run, exact)
    assert_filters_as(lambda seed: run(seed + RUNS, late, run(seed, early)), exact)
    run(0, early).to_netcdf(tmp_path / "filter.nc")
    resumed = run(1, start=xr.load_dataset(tmp_path / "filter.nc"))
    assert resumed["x"][:13].equals(run(0, early)["x"])
    assert resumed.indexes["time"].equals(RETURNS.index)
    assert run(2, start=resumed).identical(resumed)


def test_the_last_return_before_resuming_keeps_its_leverage():
    returns, parameters = (
        pd.concat([RETURNS[:-1], simulated_returns(33)[-4:]]),
        TRUTH | {"rho": -0.7},
    )
    early, model = (pgas.sv_model(r, leverage=True) for r in (returns[:-4], returns))

    def run(seed):
        start = pgas.particle_filter(early, parameters, particles=5000, random_seed=seed)
        return pgas.particle_filter(model, parameters, start=start, random_seed=seed + RUNS)

    assert_filters_as(run, [grid.grid_filter(grid.volatility(returns, **parameters))])


@pytest.mark.parametrize("leverage", [False, True])
@pytest.mark.parametrize("changed", [20, 29])
def test_later_data_change_nothing_earlier(leverage, changed):
    other, parameters = RETURNS.copy(), TRUTH | ({"rho": -0.7} if leverage else {})
    other.iloc[changed:] *= 3
    first, second = (
        pgas.particle_filter(pgas.sv_model(r, leverage=leverage), parameters, random_seed=1)
        for r in (RETURNS, other)
    )
    for name in ("x", "log_likelihood"):
        np.testing.assert_allclose(first[name][:changed], second[name][:changed], atol=1e-6)
        assert abs(first[name][changed] - second[name][changed]) > 0.01


def test_each_asset_has_its_own_filter():
    panel, rho = np.array([RETURNS, RETURNS[::-1]]), np.array([-0.7, 0.4])
    with declaring(asset=["a", "b"], time=dates(30)) as model:
        phi = pm.Deterministic("phi", 2 * pm.Beta("half", 5, 2, dims="asset") - 1, dims="asset")
        x = pgas.AR1("x", 0, phi, 0.4, dims=("asset", "time"))
        pgas.Returns("y", x, rho=rho, observed=panel)
    exact = [
        grid.grid_filter(grid.volatility(y, 0, phi, 0.4, rho=leverage))
        for y, phi, leverage in zip(panel, (0.9, 0.5), rho, strict=True)
    ]
    assert_filters_as(
        lambda seed: pgas.particle_filter(
            model, {"phi": [0.9, 0.5]}, particles=5000, random_seed=seed
        ),
        exact,
    )


def test_leverage_beside_a_second_measurement():
    measure = np.random.default_rng(2).normal(size=30)
    with declaring() as model:
        x = pgas.AR1("x", *TRUTH.values(), shape=30)
        pgas.Returns("y", x, rho=-0.7, observed=RETURNS)
        pm.Normal("z", x, 1.5, observed=measure)
    space = grid.volatility(RETURNS, **TRUTH, rho=-0.7)
    both = space._replace(
        pointwise=lambda x: space.pointwise(x) + grid.log_normal(measure[:, None], x, 1.5)
    )
    assert_filters_as(
        lambda seed: pgas.particle_filter(model, {}, particles=5000, random_seed=seed),
        [grid.grid_filter(both)],
    )


class Absolute(ps.UnaryScalarOp):
    def output_types(self, types):
        return [ps.float64]

    def impl(self, x):
        return abs(x)


@pytest.mark.filterwarnings("ignore:.*has no compiled form")
@pytest.mark.parametrize(
    "through",
    [lambda step: step, pt.elemwise.Elemwise(Absolute())],
    ids=["plain", "an op of the user's"],
)
def test_a_random_walk_in_noise_matches_kalman(through):
    with declaring() as model:
        step = through(pm.HalfNormal("step"))
        x = pm.GaussianRandomWalk("level", 0.1, step, init_dist=pm.Normal.dist(0, 2), steps=29)
        pm.Normal("y", x, 2.0, observed=RETURNS)
    exact = kalman_smoother(grid.random_walk(0.5, 0, 2, 0.1), RETURNS.to_numpy(), 2.0)
    runs = [pgas.particle_filter(model, {"step": 0.5}, random_seed=seed) for seed in range(RUNS)]
    assert_runs_agree([run["log_likelihood"] for run in runs], exact.log_predictive)


@pytest.mark.parametrize("rho", [None, -0.7])
def test_the_integral_transform_matches_the_grid(rho):
    model = pgas.sv_model(RETURNS, leverage=rho is not None)
    parameters = TRUTH | ({} if rho is None else {"rho": rho})
    runs = [pgas.residuals(parameters, model, kind="pit", random_seed=s)["y"] for s in range(RUNS)]
    expected = []
    for t, value in enumerate(RETURNS):
        before = grid.grid_filter(grid.volatility([*RETURNS[:t], np.nan], **parameters))
        expected.append(before.probabilities[-1] @ stats.norm.cdf(value * np.exp(-before.grid / 2)))
    seen = RETURNS.notna().to_numpy()
    assert_runs_agree(np.array(runs)[:, seen], np.array(expected)[seen])
    assert runs[0][~seen].isnull().all()


def test_the_integral_transform_of_counts_is_uniform():
    rng = np.random.default_rng(3)
    counts = rng.poisson(np.exp(grid.simulate_path(rng, **TRUTH, length=300)))
    with declaring() as model:
        pm.Poisson("n", pt.exp(pgas.AR1("x", *TRUTH.values(), shape=300)), observed=counts)
    pit = pgas.residuals({}, model, kind="pit", random_seed=4)["n"]
    assert stats.kstest(pit, "uniform").pvalue > FALSE_ALARM


def test_a_fit_stands_for_its_posterior_means():
    model = pgas.sv_model(RETURNS)
    fit = point_mass(2, **TRUTH) + xr.DataArray([-0.05, 0.05], dims="chain")
    xr.testing.assert_allclose(
        pgas.particle_filter(model, fit, random_seed=1)["x"],
        pgas.particle_filter(model, TRUTH, random_seed=1)["x"],
    )


@pytest.mark.parametrize(
    ("parameters", "error", "message"),
    [
        ({"phi": 0.9, "sigma": 0.2}, KeyError, r"no value for \['mu'\]"),
        ({"mu": 0, "phi": 0.9}, KeyError, "no value for.*sigma"),
        (TRUTH | {"rho": 0.1}, KeyError, "no parameter 'rho'"),
        (TRUTH | {"phi": 1.1}, ValueError, "phi = 1.1.*outside the range"),
        (TRUTH | {"sigma": -0.1}, ValueError, "outside the range"),
        (TRUTH | {"mu": np.nan}, ValueError, "must be finite"),
        (TRUTH | {"mu": [0, 1]}, ValueError, "shape"),
        ([0, 0.9, 0.2], TypeError, "must be a dict"),
    ],
)
def test_bad_parameters_are_named(parameters, error, message):
    with pytest.raises(error, match=message):
        pgas.particle_filter(pgas.sv_model(RETURNS), parameters)


def test_resuming_needs_the_old_days():
    values = simulated_returns(30).to_numpy()
    start = pgas.particle_filter(pgas.sv_model(values[:10]), TRUTH)
    with pytest.raises(ValueError, match="not those that `start` ended with"):
        pgas.particle_filter(pgas.sv_model(values[10:]), TRUTH, start=start)
    with pytest.raises(ValueError, match="lacks that day"):
        pgas.particle_filter(pgas.sv_model(values[25:]), TRUTH, start=start)


def test_another_latent_variable_for_each_day_is_refused():
    with declaring() as model:
        x = pgas.AR1("x", 0, 0.9, 0.2, shape=30)
        pm.Normal("y", 0, pm.HalfNormal("scale", shape=30) * pt.exp(x / 2), observed=RETURNS)
    with pytest.raises(pgas.UnsupportedModelError, match="'scale' has a value for each day"):
        pgas.particle_filter(model, {"scale": 1.0})
