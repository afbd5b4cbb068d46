"""A score counts every term of the likelihood, or is refused."""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pymc_pgas as pgas
from tests.analysis.fits import TRUTH, declaring, point_mass
from tests.exact.monte_carlo import assert_standard_normal

Y = np.random.default_rng(0).normal(size=(2, 8))


def with_a_still_path(likelihood):
    with declaring() as model:
        likelihood(pt.exp(pgas.AR1("x", 0, 0.5, 1e-8, shape=8) / 2), pm.HalfNormal("d"))
    return model


def errors(sd, d):
    return pm.logp(pm.Normal.dist(0, sd), d * Y[0])


def score(likelihood):
    return pgas.particle_filter(with_a_still_path(likelihood), {"d": 3.0})["log_likelihood"]


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda sd, d: pm.Potential("y", errors(sd, d) + pt.log(d)),
        lambda sd, d: pm.Potential("y", errors(sd, d).sum() + 8 * pt.log(d)),
    ],
)
def test_a_jacobian_counts_however_it_is_written(likelihood):
    np.testing.assert_allclose(score(likelihood), stats.norm.logpdf(Y[0], 0, 1 / 3), atol=1e-6)


def test_a_potential_of_its_own_is_a_prior_only_beside_a_whole_density():
    def apart(sd, d):
        pm.Potential("y", errors(sd, d))
        pm.Potential("jacobian", 8 * pt.log(d))

    def prior(sd, d):
        pm.Normal("y", 0, sd / d, observed=Y[0])
        pm.Potential("jeffreys", -pt.log(d))

    with pytest.raises(pgas.UnsupportedModelError, match="potential 'jacobian' is a prior"):
        score(apart)
    np.testing.assert_allclose(score(prior), stats.norm.logpdf(Y[0], 0, 1 / 3), atol=1e-6)


def test_a_series_that_reads_no_path_counts_on_its_days():
    def second(values):
        return lambda sd, d: (
            pm.Normal("y", 0, sd, observed=Y[0]),
            pm.Normal("z", 0, d, observed=values),
        )

    exact = stats.norm.logpdf(Y[0]) + stats.norm.logpdf(Y[1], 0, 3)
    np.testing.assert_allclose(score(second(Y[1])), exact, atol=1e-6)
    with pytest.raises(pgas.UnsupportedModelError, match="Cannot score 'z'"):
        score(second(Y[1, :3]))


def test_data_from_before_the_first_state_count_with_it():
    with declaring() as model:
        x = pt.cumsum(pt.concatenate([[0.0], 1e-4 * pm.Normal("z", shape=7)]))
        pm.Normal("y", 0, pt.exp(x / 2), observed=Y[0])
    found = pgas.particle_filter(model, {}, random_seed=1)["log_likelihood"].cumsum()
    np.testing.assert_allclose(found, stats.norm.logpdf(Y[0]).cumsum()[1:], atol=1e-4)


def test_a_value_for_each_day_in_a_paths_law_is_refused():
    with declaring() as model:
        x = pgas.AR1("x", 3.0 * pm.Poisson("s", 0.5, shape=8), 0.0, 1.0, shape=8)
        pm.Normal("y", 0, pt.exp(x / 2), observed=Y[0])
    with pytest.raises(pgas.UnsupportedModelError, match="'s' has a value for each day"):
        pgas.particle_filter(model, {"s": np.ones(8)})


@pytest.mark.long
def test_a_factor_model_matches_importance_sampling_after_many_days():
    """The paths' errors grow related with time, which a filter of marginals would forget."""
    rng, loadings, days = np.random.default_rng(1), np.array([1.0, 0.1, 0.1, 0, 0, 0]), 6
    panel = rng.normal(size=(days, 6)) * [4, 1, 1, 1, 1, 1]
    paths = rng.normal(0, 2, (4, 400_000))
    logs = np.zeros(paths.shape[1])
    for row in panel[:, :3]:
        own, b = np.exp(-paths[1:]), loadings[:3]
        precision = np.exp(-paths[0]) + b**2 @ own
        logs -= (
            paths.sum(0) + np.log(precision) + row**2 @ own - (b * row @ own) ** 2 / precision
        ) / 2
        last, paths = (
            paths[0],
            0.98 * paths + 2 * np.sqrt(1 - 0.98**2) * rng.normal(size=paths.shape),
        )
    weights = special.softmax(logs)
    mean = weights @ last
    sigma = 2 * np.sqrt(1 - 0.98**2)
    fixed = {"mu": 0, "phi": 0.98, "sigma": sigma, "factor_phi": 0.98, "factor_sigma": sigma}
    model = pgas.fsv_model(panel, priors=fixed | {"loadings": loadings[:, None]})
    runs = [pgas.particle_filter(model, {}, random_seed=seed) for seed in range(8)]
    ends = np.array([[run[name][0, -1] for name in ("factor_x", "factor_x_sd")] for run in runs])
    spread = weights @ (last - mean) ** 2
    errors = np.sqrt(weights**2 @ np.transpose([last - mean, (last - mean) ** 2 - spread]) ** 2)
    found = np.column_stack([ends[:, 0], ends[:, 1] ** 2 + (ends[:, 0] - mean) ** 2])
    errors = np.hypot(errors, found.std(axis=0, ddof=1) / np.sqrt(len(runs)))
    assert_standard_normal((found.mean(axis=0) - [mean, spread]) / errors)


def test_a_result_is_saved_and_resumed_with_the_plainest_netcdf(tmp_path):
    for days in (5, 6, 7):
        start = pgas.particle_filter(pgas.sv_model(Y[0, :days]), TRUTH, particles=64)
        start.to_netcdf(file := tmp_path / f"{days}.nc", engine="scipy")
        loaded = xr.load_dataset(file, engine="scipy")
        assert pgas.particle_filter(pgas.sv_model(Y[0]), TRUTH, start=loaded).sizes["time"] == 8


def test_sizes_that_cannot_fit_in_memory_are_refused_at_once():
    model = pgas.sv_model(Y[0])
    with pytest.raises(MemoryError, match="`particles`"):
        pgas.particle_filter(model, TRUTH, particles=10**12)
    with pytest.raises(MemoryError, match="`horizon`"):
        pgas.forecast(point_mass(1000, **TRUTH, x_last=0.0), model, horizon=10**10)


def test_the_filter_reads_no_memory_that_another_thread_could_take():
    """A profiler's hook stands for that thread: it fills small arrays whenever a function ends."""

    def run():
        return pgas.particle_filter(model, TRUTH, particles=64, random_seed=1)["log_likelihood"]

    def litter(frame, event, value):
        if event == "return" and "pymc_pgas" in frame.f_code.co_filename:
            arrays.append([np.full(size, 0.5) for size in range(1, 16) for _ in range(4)])
            del arrays[:-1]

    model, arrays = pgas.sv_model(Y[0, :3]), []
    expected = run()
    sys.setprofile(litter)
    try:
        found = run()
    finally:
        sys.setprofile(None)
    assert found.equals(expected)
