"""PyMC's own features: options for NUTS, sparse data, Zarr, threads and an older xarray."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.backends.zarr import ZarrTrace
from pytensor.graph.traversal import ancestors
from scipy import sparse, stats

import pymc_pgas as pgas
from pymc_pgas.analysis.fits.results import posterior, statistics
from pymc_pgas.sampling import base
from tests.sampling.models import RETURNS, declare, sample


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("options", [{"target_accept": 0.9}, {"nuts": {"max_treedepth": 5}}])
def test_an_option_that_no_nuts_would_get_is_named(options, given):
    model = declare(more=lambda x: pm.Bernoulli("coin", 0.5))
    with pytest.warns(UserWarning, match=r"`(target_accept|max_treedepth)` will be ignored"):
        sample(model, step=pgas.steps(model) if given else None, **options)


def test_target_accept_reaches_the_nuts_that_there_is(monkeypatch):
    targets, start = [], pm.NUTS.__init__

    def record(self, *args, **options):
        targets.append(options["target_accept"])
        start(self, *args, **options)

    monkeypatch.setattr(pm.NUTS, "__init__", record)
    model = declare(more=lambda x: pm.Normal("apart"))
    fit = sample(model, 5, target_accept=0.93, compile_kwargs={"mode": "FAST_COMPILE"})
    assert targets == [0.93]
    assert "update_rate" in fit.sample_stats


def test_sparse_data_give_the_draws_of_dense_data():
    design, effects = np.eye(3)[np.arange(60) % 3], np.array([[0.5], [0.0], [-1.0]])
    shared = pytensor.shared(sparse.csr_matrix(design))
    draws = []
    for mean in (design @ effects, pytensor.sparse.structured_dot(shared, pt.constant(effects))):
        with pm.Model() as model:
            x = pgas.AR1("x", 0, 0.9, 0.3, shape=60)
            pm.Normal("y", mean[:, 0], pm.math.exp(x / 2), observed=RETURNS)
        draws.append(sample(model, 5).posterior["x"])
    np.testing.assert_array_equal(*draws)


@pytest.mark.filterwarnings("ignore:::zarr", "ignore:::pymc.backends.zarr")
def test_a_zarr_trace_without_the_path_gives_the_same_forecast(monkeypatch):
    # PyMC 5 pickles a step's state into the store, which here is this test's own, in memory.
    monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    try:
        trace = ZarrTrace(draws_per_chunk=20)
        xr.open_zarr(trace.root.store, consolidated=False)
    except (RuntimeError, TypeError):
        pytest.skip("needs a Zarr that both this PyMC and this xarray support")
    model = pgas.sv_model(pd.Series(RETURNS, pd.bdate_range("2024-01-01", periods=60)))
    fits = [
        sample(model, 10, tune=10, trace=trace, var_names=["mu", "theta", "phi", "sigma"]),
        sample(model, 10, tune=10),
    ]
    xr.testing.assert_allclose(*(pgas.forecast(fit, model, random_seed=1) for fit in fits))


def test_numbered_statistics_give_the_last_steps_states():
    class Fit:
        posterior = xr.Dataset({"mu": (("chain", "draw"), [[0.0]])}, {"chain": [0], "draw": [0]})
        sample_stats = xr.Dataset(
            {
                f"sampler_{step}__x_last_{row}": step + row / 2 + mu
                for mu in [posterior["mu"]]
                for step in (10, 2)
                for row in range(2)
            }
        )

    found = {name: values.item() for name, values in statistics(Fit).items()}
    assert found == {"x_last_0": 10, "x_last_1": 10.5}


def test_results_are_read_where_xarray_has_no_tree(monkeypatch):
    class Fit:
        posterior = xr.Dataset({"mu": (("chain", "draw"), [[1.0, 2.0]])})

    monkeypatch.delattr(xr, "DataTree", raising=False)
    xr.testing.assert_identical(posterior(Fit), Fit.posterior)


@pytest.mark.timeout(300)
@pytest.mark.parametrize("shared", [False, True])
def test_fits_in_threads_are_those_made_in_turn(shared, monkeypatch):
    models = [declare()] * 2 if shared else [declare(), declare(2 * RETURNS)]
    expected = [sample(m, random_seed=seed).posterior["x"] for seed, m in enumerate(models)]
    gate, told = threading.Barrier(2), []

    def meet(model, plan, call):
        told.append(call.model)
        gate.wait(60)  # so that each call is choosing its steps while the other is

    monkeypatch.setattr(base, "give_notices", meet)
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(lambda m, seed: sample(m, random_seed=seed), models, range(2)))
    np.testing.assert_array_equal([fit.posterior["x"] for fit in fits], expected)
    assert len(told) == 2


def test_threads_may_be_the_first_to_load_the_kernels():
    script = """
from concurrent.futures import ThreadPoolExecutor
from pymc_pgas.numerics import jit
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda _: jit.load_kernels(gaussian=True), range(4)))
print({len(kernel.signatures) for kernel in jit._KERNELS})
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "{1}", done.stderr


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_gaps_under_pymcs_student_t_are_drawn_from_it():
    y = np.random.default_rng(0).normal(size=(12, 2))
    y[-3:] = np.nan
    with pm.Model() as model:
        sd = pm.math.exp(pgas.AR1("x", 0, 0.9, 0.3, shape=12) / 2)[:, None]
        pm.StudentT("y", nu=2 + pm.HalfNormal("nu", 5), mu=0.0, sigma=sd, observed=y)
        options = {"step": pgas.steps(), "progressbar": False, "compute_convergence_checks": False}
        # Any later rewrite may ask this of a constant, which locks its data.
        for var in ancestors([model["y_unobserved"]]):
            getattr(var, "unique_value", None)
        draws = pm.sample(100, tune=20, chains=1, random_seed=1, **options).posterior
    x, nu = draws["x"].values[0, :, -3:, None], 2 + draws["nu"].values[0, :, None, None]
    shares = stats.t.cdf(draws["y"].values[0, :, -3:] * np.exp(-x / 2), nu)
    assert stats.kstest(shares.ravel(), "uniform").pvalue > 1e-5
