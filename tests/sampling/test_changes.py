"""A model that changes between fits gives the posterior of what it now is, or an error."""

import cloudpickle
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse

import pymc_pgas as pgas
from pymc_pgas.structure.reading import Reading
from tests.sampling.models import RETURNS, sample

GAPPY = np.where(np.arange(60) == 5, np.nan, RETURNS)
pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def path(name="x"):
    return pgas.AR1(name, pm.Normal(f"{name}_mu", 0, 5), 0.9, 0.3, shape=60)


def observe(x, data=RETURNS, mean=0):
    return pm.Normal("y", mean, pt.exp(x / 2), observed=data)


# Each of these declares a model, and returns what changes it.


def named_dimensions(model):
    model.add_coord("time", range(60))
    observe(path(), pmd.Data("data", RETURNS, dims="time").values)
    return lambda: model.set_data("data", 2 * RETURNS)


def dimension_length(model):
    model.add_coord("time", length=60)
    pgas.AR1("x", 0, 0.9, 0.3, dims="time")
    return lambda: model.set_dim("time", 70)


def sparse_matrix(model):
    design = pytensor.shared(sparse.csr_matrix(np.eye(60, 3)))
    observe(path(), mean=pytensor.sparse.structured_dot(design, pt.ones((3, 1)))[:, 0])
    return lambda: design.set_value(sparse.csr_matrix(np.eye(60, 3, k=-1)))


def data_in_place(model):
    observe(path(), data := pm.Data("data", RETURNS.copy()))
    return lambda: data.get_value(borrow=True).put(3, 9.0)


def constant_in_place(model):
    observe(path(), mean=(mean := pt.constant(np.zeros(60))))
    return lambda: mean.data.put(3, 9.0)


def closure_of_a_density(model):
    unit = pytensor.shared(1.0)

    def logp(value, x):
        return pm.logp(pm.Normal.dist(0, unit * pt.exp(x / 2)), value)

    pm.CustomDist("y", path(), logp=logp, observed=RETURNS)
    return lambda: unit.set_value(100.0)


def python_value_in_a_density(model):
    settings = {"unit": 1.0}

    def logp(value, x):
        return pm.logp(pm.Normal.dist(0, settings["unit"] * pt.exp(x / 2)), value)

    pm.CustomDist("y", path(), logp=logp, observed=RETURNS)
    return lambda: settings.update(unit=10.0)


def start_value(model):
    observe(path())
    return lambda: model.set_initval(model["x_mu"], 3.0)


def transform(model):
    observe(path(), mean=(mean := pm.HalfNormal("mean")))
    return lambda: model.rvs_to_transforms.update({mean: None})


def observed_values(model):
    y = observe(path())
    return lambda: model.rvs_to_values.update({y: pt.constant(2 * RETURNS)})


def potential(model):
    observe(x := path())
    return lambda: pm.Potential("more", -(x**2))


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
@pytest.mark.parametrize(
    "declare",
    [
        *(named_dimensions, dimension_length, sparse_matrix, data_in_place, constant_in_place),
        *(closure_of_a_density, start_value, transform, observed_values, potential),
        python_value_in_a_density,
    ],
)
def test_a_change_is_seen(declare):
    with pm.Model() as model:
        change = declare(model)
        reading = Reading(model)
        assert reading.describes(model)
        change()
        assert not reading.describes(model)


def test_drawing_and_pickling_are_not_changes():
    model = pgas.sv_model(GAPPY)
    reading = Reading(model)
    pm.draw(model["mu"], random_seed=1)
    assert reading.describes(model)
    assert Reading.describes(*cloudpickle.loads(cloudpickle.dumps((reading, model))))


def test_a_second_fit_is_of_the_new_data():
    with pm.Model() as model:
        change = closure_of_a_density(model)
    steps = pgas.steps(model)
    sample(model, 5, step=steps)
    change()
    with pm.Model() as fresh:
        closure_of_a_density(fresh)()
    np.testing.assert_array_equal(
        sample(model, 5, step=steps).posterior["x"], sample(fresh, 5).posterior["x"]
    )


def test_old_steps_take_in_new_observations_gaps_and_paths():
    with pm.Model() as model:
        observe(x := path())
        steps = pgas.steps()
        pm.Normal("proxy", x, 0.01, observed=GAPPY)
        path("other")
    draws = sample(model, step=steps).posterior
    # The proxy's error has a standard deviation of 0.01.
    assert np.nanmax(np.abs(draws["x"].mean(["chain", "draw"]).values - GAPPY)) < 0.03
    assert all((values.std("draw") > 0).all() for name, values in draws.items() if name != "proxy")


@pytest.mark.parametrize(
    "name, extend",
    [
        ("y_unobserved", lambda m: pm.Normal("proxy", m["y"], observed=RETURNS)),
        ("x_mu", lambda m: pm.Normal("z", pt.sort(m["x_mu"] * RETURNS), observed=RETURNS)),
        ("walk", lambda m: pm.Normal("z", m["walk"].cumsum(), observed=RETURNS)),
    ],
)
def test_old_steps_refuse_a_variable_that_they_can_no_longer_move(name, extend):
    with pm.Model() as model:
        observe(path(), GAPPY)
        pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), shape=60)
        steps = pgas.steps()
        extend(model)
    with pytest.raises(ValueError, match=f"has changed.*'{name}'"):
        sample(model, step=steps)
    point = model.initial_point()
    with pytest.raises(ValueError, match=f"has changed.*'{name}'"):
        for step in steps:
            step.step(point)


def test_steps_for_part_of_a_model_are_refused():
    with pm.Model() as model:
        with pm.Model("part"):
            x, steps = path(), pgas.steps()
        observe(x)
    with pytest.raises(ValueError, match="only a part"):
        sample(model, step=steps)
