import gc
import os
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import pymc_pgas as pgas
from pymc_pgas.compiler.machine import compile_code
from tests.analysis.fits import simulated_returns

PANEL = pd.DataFrame({name: 3**i * simulated_returns(80, i) for i, name in enumerate("abc")})
OPTIONS = {"draws": 100, "tune": 60, "chains": 1, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def fits():
    return pgas.fit_many(PANEL, cores=1, **OPTIONS)


def test_each_series_has_its_own_labelled_fit(fits):
    assert list(fits["series"]) == ["a", "b", "c"]
    assert fits["phi"].dims == fits["x_last"].dims == ("series", "chain", "draw")
    assert fits["x_mean"].dims == ("series", "time")
    assert fits.indexes["time"].equals(PANEL.index)
    assert (fits["x_mean"].mean("time").diff("series") > 0).all()
    np.testing.assert_allclose(fits["x_last"].mean(("chain", "draw")), fits["x_mean"][:, -1])


def test_one_series_of_the_result_can_be_saved_and_forecast(fits, tmp_path):
    fits.to_netcdf(tmp_path / "fits.nc")
    saved, model = xr.load_dataset(tmp_path / "fits.nc"), pgas.sv_model(PANEL["b"])
    first, second = (pgas.forecast(f.sel(series="b"), model, random_seed=1) for f in (fits, saved))
    assert first.identical(second)
    with pytest.raises(ValueError, match=r"sel\(series=name\)"):
        pgas.forecast(fits, model)


# Python says this of any fork, PyMC's too, once a library has started a thread.
def test_neither_the_executor_nor_the_order_nor_a_bad_series_matters(fits):
    shuffled = PANEL[["c", "a", "b"]].assign(flat=0.0)[["c", "flat", "a", "b"]]
    with pytest.warns(UserWarning, match=r"1 of 4 series have no result.*\n  flat: ValueError"):
        again = pgas.fit_many(shuffled, cores=2, **OPTIONS)
    assert again.sel(series=["a", "b", "c"]).equals(fits)
    assert again["phi"].sel(series="flat").isnull().all()
    with ThreadPoolExecutor(2) as threads:
        assert pgas.fit_many(dict(PANEL[["a", "b"]]), executor=threads, **OPTIONS).equals(
            fits.sel(series=["a", "b"])
        )


def test_series_of_different_days_are_joined():
    ragged = {"early": PANEL["a"][:50], "late": PANEL["b"][30:]}
    counts = pgas.fit_many(ragged, cores=1, **OPTIONS)["x_mean"].count("series")
    assert list(counts) == [1] * 30 + [2] * 20 + [1] * 30
    with pytest.warns(UserWarning, match="positions stand for them"):
        mixed = pgas.fit_many([PANEL["a"], PANEL["b"].to_numpy()[:50]], cores=1, **OPTIONS)
    assert list(mixed["x_mean"].count("time")) == [80, 50]


def test_models_without_labels_are_joined_by_their_series_days():
    ragged = {"early": PANEL["a"][:50], "late": PANEL["b"][30:]}
    fits = pgas.fit_many(ragged, lambda each: pgas.sv_model(each.to_numpy()), cores=1, **OPTIONS)
    assert fits["x_mean"].sel(series="late").to_series().dropna().index.equals(PANEL.index[30:])


def test_an_interrupt_during_a_fit_keeps_the_earlier_ones(fits):
    draws = iter(range(10**6))

    def interrupt(trace, draw):
        if next(draws) == 270:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="b: interrupted\n  c: interrupted"):
        partial = pgas.fit_many(PANEL, cores=1, callback=interrupt, **OPTIONS)
    assert partial.sel(series="a").equals(fits.sel(series="a"))


def test_a_worker_compiles_once_and_keeps_no_model_or_trace(fits):
    alive, before = [], compile_code.cache_info().misses

    def keep(idata, model):
        alive.extend([weakref.ref(model), weakref.ref(idata.posterior["x"].values)])
        return pgas.value_at_risk(pgas.forecast(idata, model, random_seed=1), level=0.9)

    result = pgas.fit_many(PANEL[10:] * 2, keep=keep, cores=1, **OPTIONS)
    assert result["value_at_risk"].dims == ("series", "horizon")
    assert compile_code.cache_info().misses == before
    gc.collect()
    assert [reference() for reference in alive] == [None] * 6


def test_dask_survives_a_worker_that_dies_part_way(fits, tmp_path):
    here = os.getpid()

    def dying_once(marker, when):
        def build(returns):
            if os.getpid() != here and when(returns) and not marker.exists():
                marker.touch()
                os._exit(1)
            return pgas.sv_model(returns)

        return build

    cluster = LocalCluster(
        host="127.0.0.1",
        n_workers=1,
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
        local_directory=tmp_path,
    )
    backtest = {"data": PANEL["a"], "train": 60, "refit_every": 10, "particles": 500, **OPTIONS}
    # By default a cluster gives up for good on a worker that is away when it looks again.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"})
    with patient, cluster, Client(cluster) as client:
        model = dying_once(tmp_path / "first", lambda returns: returns.name == "b")
        assert pgas.fit_many(PANEL, model, executor=client.get_executor(), **OPTIONS).equals(fits)
        model = dying_once(tmp_path / "second", lambda returns: len(returns) == 70)
        remote = pgas.backtest(model=model, executor=client, **backtest)
    assert remote.equals(pgas.backtest(cores=1, **backtest))
    assert (tmp_path / "first").exists()
    assert (tmp_path / "second").exists()


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (PANEL["a"], {}, TypeError, "several series"),
        ({}, {}, ValueError, "no series"),
        (PANEL[["a", "a"]], {}, ValueError, "repeated"),
        (PANEL, {"model": pm.Model()}, TypeError, "must be a function"),
        (PANEL, {"step": [object()]}, TypeError, "function of the model"),
        (PANEL, {"cores": 0}, ValueError, "`cores`"),
    ],
)
def test_bad_input_is_refused_before_any_fit(data, options, error, message):
    with pytest.raises(error, match=message):
        pgas.fit_many(data, **options)


@pytest.mark.parametrize("days", [3, 12, 80])
def test_daily_variables_without_dims_are_not_kept_and_parameters_are(days):
    def build(returns):
        with pgas.sv_model(returns) as model:
            pm.Deterministic("volatility", np.exp(model["x"][1:] / 2))
        return model

    kept = pgas.fit_many(PANEL[["a"]][:days], build, cores=1, **OPTIONS)
    assert "theta" in kept  # as long as three days, to within a lag
    assert "volatility" not in kept
