"""An error in an operation that runs through Python reaches the caller that met it, alone."""

import _thread
import ctypes
import functools
import operator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytest
import xarray as xr
from pytensor.tensor.elemwise import Elemwise

import pymc_pgas as pgas
from pymc_pgas.compiler.callbacks import callback
from pymc_pgas.numerics.dispatch import deferred
from tests.sampling.models import RETURNS

pytestmark = pytest.mark.filterwarnings("ignore:.*has no compiled form")


class Fragile(ps.UnaryScalarOp):
    calls, fails_at, error = 0, None, RuntimeError

    def output_types(self, types):
        return [ps.float64]

    def impl(self, x):
        Fragile.calls += 1
        if Fragile.calls == Fragile.fails_at:
            raise Fragile.error("from the operation")
        return np.exp(x)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        x = pgas.AR1("x", pm.Normal("mu"), 0.9, 0.3, shape=20)
        pm.Normal("y", 0, Elemwise(Fragile())(x / 2), observed=RETURNS[:20])
    return model


def filter_(model):
    return pgas.particle_filter(model, {"mu": 0.0}, particles=200, random_seed=1)["x"]


def smooth(model):
    fit = xr.Dataset({"mu": (("chain", "draw"), [[0.0, 0.1]])}, {"chain": [0], "draw": [0, 1]})
    return pgas.path_summary(fit, model, random_seed=1)["mean"]


def step(model):
    return pgas.CPFAS(model=model, rng=1).step(model.initial_point())[0]["x"]


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("run", [filter_, smooth, step])
def test_the_error_is_raised_at_once_and_never_again(model, run, error, monkeypatch):
    expected, before = run(model), Fragile.calls
    run(model)
    monkeypatch.setattr(Fragile, "error", error)
    monkeypatch.setattr(Fragile, "fails_at", Fragile.calls + (Fragile.calls - before) // 2)
    with pytest.raises(error, match="from the operation"):
        run(model)
    assert Fragile.calls == Fragile.fails_at
    np.testing.assert_array_equal(run(model), expected)


def test_an_error_stays_in_its_thread(model, monkeypatch):
    expected = filter_(model)
    monkeypatch.setattr(deferred, "error", RuntimeError("this thread's"))
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(filter_, [model] * 2)), [expected] * 2)


def test_ctrl_c_between_two_calls_is_not_lost(monkeypatch):
    monkeypatch.setattr(deferred, "error", None)
    call = functools.partial(callback(abs, 1), (ctypes.c_double * 1)(-2))
    assert call() == 2
    # No Python runs between the signal and the call, as in a kernel.
    _, answer = map(operator.call, [_thread.interrupt_main, call])
    assert np.isnan(answer)
    assert isinstance(deferred.error, KeyboardInterrupt)


def test_a_change_of_sign_is_weighed_through_such_an_operation():
    with pm.Model() as model:
        scale = pm.Normal("scale", Elemwise(Fragile())(pm.Normal("log_centre")))
        x = pgas.AR1("x", 0, 0.9, 0.3, shape=20)
        pm.Normal("y", 0, pm.math.exp(scale * x / 2), observed=RETURNS[:20])
    assert "sign switch" in pgas.explain(model).loc["scale", "update"]
