"""Errors before sampling, and warnings after it."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError

import pymc_pgas as pgas
from tests.compiler.test_likelihoods import Cube
from tests.sampling.models import RETURNS, declare, sample


@pytest.mark.parametrize("length", [60, 200_000])
def test_a_column_against_the_path_is_an_error(length):
    with pm.Model() as model:
        x = pgas.AR1("x", 0, 0.9, 0.3, shape=length)
        pm.Normal("y", 0, pt.exp(x / 2), observed=np.ones((length, 1)))
    with pytest.raises(ValueError, match="'y' are a column"):
        pgas.steps(model)
    with pytest.raises(ValueError, match=rf"\({length}, 1\)"):
        sample(model)


def test_lengths_that_differ_are_an_error():
    model = declare(more=lambda x: pm.Normal("z", x, observed=pm.Data("short", RETURNS[:50])))
    with pytest.raises(ValueError, match=r"'z' cannot be evaluated.*same length"):
        sample(model)


def test_a_start_with_no_density_is_an_error():
    with pytest.raises(SamplingError, match=r"'y' \(-inf at index 7\)"):
        sample(declare(np.where(np.arange(60) == 7, np.inf, RETURNS)))


def test_nan_that_another_sampler_would_meet_is_an_error():
    model = declare(more=lambda x: pm.Poisson("count", 3))
    pm.set_data({"returns": np.append(RETURNS, np.nan)}, model=model)
    with pytest.raises(ValueError, match=r"'y' has NaN.*'count'"):
        sample(model)


def test_a_missing_value_that_cannot_be_drawn_is_named():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        scale = pgas.AR1("x", 1, 0.5, 1, shape=6)
        pm.Normal("y", 0, scale, observed=np.array([1, 1, np.nan, np.nan, np.nan, 1]))
    with pytest.raises(SamplingError, match=r"'y_unobserved'.*valid for any state"):
        sample(model)


def test_a_start_value_that_pymc_ignores_gets_a_warning():
    with pytest.warns(UserWarning, match="'phi' is ignored.*'theta'"):
        sample(declare(), 5, tune=0, initvals={"phi": 0.5})


def test_an_op_with_no_compiled_form_gets_a_warning():
    cube = pt.elemwise.Elemwise(Cube())
    with pytest.warns(UserWarning, match="no compiled form"):
        sample(declare(more=lambda x: pm.Normal("z", cube(x), 9, observed=RETURNS)), 5, tune=0)


def test_a_state_that_never_moves_is_an_error():
    with pm.Model() as model:
        pm.Normal("y", pgas.AR1("x", 0, 0.5, 1, shape=60), 1e-4, observed=RETURNS)
    with pytest.raises(
        pgas.UnsupportedModelError, match=r"'x' at index \d+ was stuck.*particles=8"
    ):
        sample(model, 100, step=pgas.steps(model, method="paper", particles=2))
    assert sample(model, 100).sample_stats["update_rate"].mean() > 0.9


def test_slow_states_get_advice(caplog):
    with pm.Model() as model:
        pm.Normal("y", pgas.AR1("x", 0, 0.0, 1, shape=3), [1, 0.01, 1], observed=np.arange(3) / 9)
    sample(model, 2000, step=pgas.steps(model, method="paper", particles=2))
    assert "1 of the states of 'x' mix slowly: the one at index 1" in caplog.text


def test_heavy_tails_that_are_lost_in_rounding_are_an_error():
    returns = np.random.default_rng(0).standard_t(5, (120, 3)) + np.tile(RETURNS, 2)[:, None]
    model = pgas.fsv_model(returns, errors="t", priors={"mu": np.array([-45.0, 0, 0])})
    with pytest.raises(pgas.UnsupportedModelError, match=r"'x\[0\]' is so low"):
        sample(model, 5, tune=5)


def test_a_variance_that_runs_away_is_an_error():
    """No two values are alike, but the mean meets half of them exactly."""
    mean = np.where(np.arange(60) % 2, RETURNS, 0)
    with pm.Model() as model:
        x = pgas.AR1("x", pm.Normal("mu"), 0.0, pm.HalfNormal("sigma", 5), shape=60)
        pm.Normal("y", mean, pt.exp(x / 2), observed=RETURNS)
    with pytest.raises(pgas.UnsupportedModelError, match=r"'y' has run away.*positions 1, 3, 5"):
        sample(model, 100, tune=200)


def test_a_failed_guide_is_reported(caplog):
    with pm.Model() as model:
        bound = 5 * pt.exp(pgas.AR1("x", 0, 0.9, 0.5, shape=60))
        pm.Uniform("y", -bound, bound, observed=RETURNS)
    sample(model)
    assert "guide for 'x' could not be fitted" in caplog.text


def test_a_state_with_two_modes_is_an_error_and_a_heavy_tail_is_not():
    with pm.Model() as model:
        pm.Cauchy("y", pgas.AR1("x", 0, 0.9, 0.5, shape=60), 0.1, observed=RETURNS)
    sample(model)
    sample(pgas.sv_model(np.where(np.arange(60) == 30, -20, RETURNS), jumps=True, leverage=True))
    with pm.Model() as model:
        pm.Normal("y", pgas.AR1("x", 1, 0.9, 0.5, shape=60) ** 2, 0.3, observed=RETURNS**2)
    with pytest.raises(pgas.UnsupportedModelError, match="allows 'x' two separate values"):
        sample(model)


def test_too_many_particles_are_refused():
    with pytest.raises(MemoryError, match=r"need 720\.0 GB.*fewer particles"):
        pgas.steps(declare(), particles=10**9)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
@pytest.mark.long
def test_a_long_series_under_a_memory_cap_writes_nothing_into_the_package():
    script = """
        import resource
        resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
        import numpy as np, pymc as pm, pymc_pgas as pgas
        model = pgas.sv_model(np.random.default_rng(0).standard_normal(100_000))
        try:
            pm.sample(model=model, chains=4)
        except MemoryError as error:
            print(error)
        idata = pm.sample(10, tune=10, model=model, chains=1, var_names=["mu", "phi", "sigma"])
        print(sorted(idata.posterior.data_vars))
    """
    before = set(os.listdir(folder := os.path.dirname(pgas.numerics.__file__)))
    result = subprocess.run(
        [sys.executable, "-B", "-c", textwrap.dedent(script)],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "The trace would need 9.6 GB, and there are 2.0 GB. Leave 'x' out" in result.stdout
    assert "['mu', 'phi', 'sigma']" in result.stdout.splitlines()
    assert set(os.listdir(folder)) == before
    assert not any(name.endswith(".nbi") for _, _, names in os.walk(folder) for name in names)
