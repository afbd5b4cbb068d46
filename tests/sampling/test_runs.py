"""Seeds, processes, new data and interruptions."""

import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_pgas as pgas
from pymc_pgas.compiler import machine
from pymc_pgas.mcmc.volatility.cpfas import PathUpdate
from pymc_pgas.mcmc.volatility.joint import JointUpdate
from pymc_pgas.numerics import jit
from tests.exact.monte_carlo import assert_same_mean, assert_standard_normal
from tests.mcmc.parts import updates_of
from tests.sampling.models import RETURNS, declare, sample


@pytest.fixture(scope="module")
def model():
    return declare()


@pytest.fixture(scope="module")
def two_chains(model):
    return sample(model, chains=2, discard_tuned_samples=False)


def paths(idata):
    return idata.posterior["x"].values


@pytest.mark.parametrize("context", ["fork", "spawn", "forkserver"])
def test_the_same_seed_gives_the_same_draws_in_any_process(model, two_chains, context):
    if sys.platform == "win32" and context != "spawn":
        pytest.skip("Windows has no other")
    np.testing.assert_array_equal(
        paths(sample(model, chains=2, cores=2, mp_ctx=context)), paths(two_chains)
    )


def test_a_step_list_can_be_used_twice(model, two_chains):
    steps = pgas.steps(model)
    assert not np.array_equal(
        paths(sample(model, chains=2, step=steps, random_seed=2)), paths(two_chains)
    )
    np.testing.assert_array_equal(paths(sample(model, chains=2, step=steps)), paths(two_chains))


def test_chains_start_apart(two_chains):
    first = two_chains.warmup_posterior.isel(draw=0)
    assert all((first[name][0] != first[name][1]).all() for name in ("mu", "phi", "sigma", "x"))


def test_adaptation_ends_with_tuning():
    model = pgas.sv_model(RETURNS, errors="t")
    steps, point = pgas.steps(model), model.initial_point()

    def run(count):
        nonlocal point
        for step in steps * count:
            point, _ = step.step(point)
        joint, path = updates_of(steps[0], JointUpdate)[0], updates_of(steps[1], PathUpdate)[0]
        tuned = [joint.proposal.scale.value, *joint.proposal.proposal[:4], joint.fitted.guide.nodes]
        tuned += [update.quick.sites for update in (joint, path) if not update.quick.refits]
        return np.concatenate([*tuned, path.fitted.guide.nodes, path.settings], axis=None)

    early, before = run(10), run(120)
    assert not np.array_equal(early, before)
    for step in steps:
        step.stop_tuning()
    np.testing.assert_array_equal(run(300), before)


def test_a_step_changes_nothing_that_it_was_given(model):
    point = model.initial_point()
    for array in point.values():
        array.flags.writeable = False
    for step in pgas.steps(model):
        new, _ = step.step(point)
        assert list(new) == list(point)
        assert all(new[name].shape == point[name].shape for name in point)
    np.testing.assert_equal(point, model.initial_point())


def test_last_state_statistic_is_the_traces(two_chains):
    np.testing.assert_array_equal(
        two_chains.sample_stats["x_last"][..., -1], paths(two_chains)[..., -1]
    )


def test_new_data_of_a_new_length_is_read_and_nothing_is_compiled():
    model, longer = declare(), 3 * np.tile(RETURNS, 2)
    steps = pgas.steps(model)
    sample(model, 5, step=steps)
    compiled = machine.compile_code.cache_info().misses
    pm.set_data({"returns": longer}, model=model)
    np.testing.assert_array_equal(paths(sample(model, step=steps)), paths(sample(declare(longer))))
    assert machine.compile_code.cache_info().misses == compiled
    assert all(len(kernel.signatures) <= 1 for kernel in jit._KERNELS)


def test_a_pickled_step_brings_its_machine_code(model):
    pickled = cloudpickle.dumps(pgas.steps(model))
    machine.compile_code.cache_clear()
    for step in cloudpickle.loads(pickled):
        step.step(model.initial_point())
    assert machine.compile_code.cache_info().misses == 0


def test_nan_in_a_data_container_is_a_missing_day():
    gappy = np.where(np.arange(60) % 7 < 3, np.nan, RETURNS)
    with pm.Model() as imputed, pytest.warns(pm.exceptions.ImputationWarning):
        phi, sigma = pgas.PhiSigma("theta", mean=(0.9, 0.3), sd=(0.1, 0.25), corr=-0.6)
        x = pgas.AR1("x", pm.Normal("mu", 0, 2), phi, sigma, shape=60)
        pm.Normal("y", 0, pm.math.exp(x / 2), observed=gappy)
    contained = declare()
    pm.set_data({"returns": gappy}, model=contained)
    draws = sample(imputed, 2000, tune=200)
    assert_same_mean(paths(draws)[0], paths(sample(contained, 2000, tune=200, random_seed=2))[0])
    # Each imputed value belongs to the path that is stored beside it.
    errors = draws.posterior["y_unobserved"].values * np.exp(
        -paths(draws)[..., np.isnan(gappy)] / 2
    )
    assert_standard_normal((np.mean(errors**2) - 1) * np.sqrt(errors.size / 2))


@pytest.mark.parametrize("others", [["x"], ["mu", "theta"], ["mu"]])
def test_each_step_is_valid_beside_another_sampler(others, compiled):
    model = declare(RETURNS[18:22])
    draws = sample(model, 3000, tune=500, step=[pm.Slice([model[n] for n in others], model=model)])
    alone = sample(model, 3000, tune=500, random_seed=2)
    for name in ("mu", "phi", "sigma", "x"):
        assert_same_mean(draws.posterior[name][0], alone.posterior[name][0], name)


def test_no_tuning_starts_from_the_given_values(model):
    steps = pgas.steps(model, method="paper", adapt=False)
    draws = sample(model, 5, tune=0, step=steps, initvals={"theta": [-0.8, 3.0]}).posterior
    assert draws["phi"][0, 0] < 0
    assert draws["sigma"][0, 0] > 1.5


def test_an_interrupt_keeps_the_draws_made(model):
    def interrupt(trace, draw):
        if draw.draw_idx == 79:
            raise KeyboardInterrupt

    assert sample(model, callback=interrupt).posterior.sizes["draw"] == 30


def test_the_progress_bar_shows_both_steps(model, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    # PyMC keeps the stream that it saw when it was imported.
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stderr, raising=False)
    sample(model, progressbar=True)
    shown = "".join(capsys.readouterr())
    assert "Accept Rate" in shown
    assert "States moved" in shown


def test_pymc_works_on_the_result():
    model = pgas.sv_model(RETURNS)
    idata = sample(model, chains=2)
    pointwise = pm.compute_log_likelihood(idata, model=model, progressbar=False).log_likelihood["y"]
    expected = -0.5 * (np.log(2 * np.pi) + paths(idata) + RETURNS**2 * np.exp(-paths(idata)))
    np.testing.assert_allclose(pointwise, expected)
    new = pm.sample_posterior_predictive(idata, model=model, random_seed=1, progressbar=False)
    errors = new.posterior_predictive["y"].values * np.exp(-paths(idata) / 2)
    assert_standard_normal((np.mean(errors**2) - 1) * np.sqrt(errors.size / 2))
