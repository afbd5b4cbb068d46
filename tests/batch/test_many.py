import gc
import io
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
from pymc_pgas.batch import many
from pymc_pgas.batch.workers import Outcome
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
    fits = pgas.fit_many(ragged, cores=1, **OPTIONS)
    assert list(fits["x_mean"].count("series")) == [1] * 30 + [2] * 20 + [1] * 30
    early = fits.sel(series="early")
    assert pgas.forecast(early, pgas.sv_model(ragged["early"]))["origin"] == PANEL.index[49]
    for days in (49, 51):  # both are among the joined days
        with pytest.raises(ValueError, match=f"the fit has 50 from .* the model has {days} from"):
            pgas.forecast(early, pgas.sv_model(PANEL["a"][:days]))


def test_one_series_is_refused_the_model_of_another(fits):
    with pytest.raises(ValueError, match="first that differs is at 2020-01-01"):
        pgas.forecast(fits.sel(series="a"), pgas.sv_model(PANEL["b"]))
    fixed = pgas.sv_model(PANEL["a"], errors="t", priors={"nu": 5})
    with pytest.raises(ValueError, match="another density"):
        pgas.forecast(fits.sel(series="a"), fixed)


def test_a_result_whose_labels_fit_no_other_is_the_only_one_lost():
    days = [PANEL.index[:2], ["one", "two"], PANEL.index[1:3]]
    outcomes = [Outcome(xr.Dataset({"value": ("time", [1, 2])}, {"time": t})) for t in days]
    result, _ = many._gather(pd.Index(["a", 2, ("c", 3)]), outcomes)
    assert list(result["value"].count("time")) == [2, 0, 2]
    assert "cannot be joined" in result["error"].sel(series="2").item()
    assert xr.load_dataset(io.BytesIO(result.to_netcdf(engine="scipy"))).equals(result)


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
    assert result["value_at_risk"].dims == result["standard_error"].dims == ("series", "horizon")
    assert compile_code.cache_info().misses == before
    gc.collect()
    assert [reference() for reference in alive] == [None] * 6


@pytest.mark.long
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
        ({"a": PANEL["a"], "b": np.ones(9)}, {}, ValueError, "'b' has only row numbers"),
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
