"""Machine code is never used on another processor than its own."""

import cloudpickle
import numba
import numpy as np
import pytest

import pymc_pgas as pgas
from pymc_pgas.compiler import machine
from pymc_pgas.compiler.verification import log_density
from pymc_pgas.kernels import jit
from tests.sampling.models import declare


@pytest.fixture(params=["name", "features", "host"])
def move(request, monkeypatch):
    """Makes this machine look like another, whose code it can still run."""
    here = jit.processor()
    name = "" if here.name == "generic" else "generic"

    def move():
        if request.param == "host":
            monkeypatch.setattr(numba.config, "CPU_NAME", None)
            monkeypatch.setattr(jit.llvm, "get_host_cpu_name", lambda: name)
        elif request.param == "name":
            monkeypatch.setattr(numba.config, "CPU_NAME", name)
        else:
            monkeypatch.setattr(numba.config, "CPU_FEATURES", "" if here.features else "+sse2")

    return move


def test_each_processor_has_its_own_cache(move, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    here = jit._cache_directory()
    assert jit._cache_directory() == here
    move()
    assert jit._cache_directory() != here


def test_a_pickled_step_compiles_again_on_another_processor(move):
    step = pgas.CPFAS(model=declare())
    reading = step.plan.reading
    values = reading.flatten(reading.example)
    pickled, expected = cloudpickle.dumps(step), log_density(step._programs[0], values)
    move()
    machine.compile_code.cache_clear()
    [arrived] = cloudpickle.loads(pickled)._programs
    assert machine.compile_code.cache_info().misses > 0
    np.testing.assert_allclose(log_density(arrived, values), expected, rtol=1e-12)
