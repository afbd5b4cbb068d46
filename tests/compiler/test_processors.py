"""Machine code is never used on another processor than its own."""

import gc
import weakref
from unittest import mock

import cloudpickle
import numba
import numpy as np
import pytest

import pymc_pgas as pgas
from pymc_pgas.compiler import machine
from pymc_pgas.compiler.arrange import arrange
from pymc_pgas.compiler.program import Program
from pymc_pgas.compiler.verification import log_density
from pymc_pgas.numerics import jit
from pymc_pgas.numerics.density import THETA, conditional_density
from pymc_pgas.numerics.dispatch import Kernel
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.structure.density.expressions import Expression, Term, apply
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
    pickled, expected = cloudpickle.dumps(step), log_density(step.plan.spaces[0].program, values)
    move()
    machine.compile_code.cache_clear()
    arrived = cloudpickle.loads(pickled).plan.spaces[0].program
    assert machine.compile_code.cache_info().misses > 0
    np.testing.assert_allclose(log_density(arrived, values), expected, rtol=1e-12)


def test_a_density_keeps_its_code_and_its_data_alive():
    data = np.random.default_rng(0).standard_normal(7)
    term = Term(
        "", apply("exp", Expression("value", (), np.array(0)) * Expression("data", (), data)), 7
    )
    program = Program(arrange([term], np.arange(1), None), np.arange(1), None)
    density, context = program.density(), weakref.ref(program._linked()[1])
    del program
    gc.collect()
    assert context() is not None
    density.table[THETA] = 0.5
    conditional_density(density, np.zeros(1), out := allocate(1))
    np.testing.assert_allclose(out, np.exp(0.5 * data).sum())
    del density
    gc.collect()
    assert context() is None


@pytest.mark.parametrize("fault", ["nbi", "nbc", "full"])
def test_a_cache_that_is_damaged_or_full_costs_only_a_compile(fault, tmp_path, monkeypatch):
    def double(x: float) -> float:
        return 2 * x

    def fresh():
        (kernel := Kernel(double)).keep_in(str(tmp_path))
        return kernel

    assert fresh()(1.0) == 2
    files = list(tmp_path.rglob(f"*.{fault}".replace("full", "nb?")))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:40])
    if fault == "full":
        monkeypatch.setattr("os.replace", mock.Mock(side_effect=OSError("No space left")))
    assert fresh()(2.0) == 4
