"""With its data shared, a model records its draws by one graph at any length."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_pgas as pgas
from pymc_pgas.distributions.sharing import share_data

Y = np.where(np.arange(40) == 5, np.nan, np.random.default_rng(0).normal(size=40))


def recorded(days, shared):
    with pm.Model(coords={"time": range(days)}) as model:
        x = pgas.AR1("x", 0, 0.9, 0.3, dims="time")
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("y", 0, pm.math.exp(x), observed=Y[:days], dims="time")
        pm.Deterministic("scaled", Y[:days] / pm.math.exp(x), dims="time")
    if shared:
        share_data(model)
    outputs = model.replace_rvs_by_values([model["y"], model["scaled"]])
    point = {"x": np.linspace(0, 1, days), "y_unobserved": np.ones(1)}
    values = model.compile_fn(outputs, inputs=model.value_vars)(point)
    return pytensor.dprint(outputs, file="str", print_type=True), values


def test_the_graph_is_the_same_and_so_are_the_values():
    graph, values = recorded(30, shared=True)
    assert recorded(31, shared=True)[0] == graph
    assert recorded(31, shared=False)[0] != recorded(30, shared=False)[0]
    np.testing.assert_array_equal(values, recorded(30, shared=False)[1])


def test_a_deterministic_that_the_density_reads_is_left_alone():
    with pm.Model() as model:
        mean = pm.Deterministic("mean", pm.Normal("slope") * np.arange(3))
        pm.Normal("y", mean, observed=np.zeros(3))
    share_data(model)
    fixed = pm.do(model, {"mean": np.zeros(3)})
    assert fixed.compile_logp([fixed["y"]])({"slope": 9.0}) == pytest.approx(
        -1.5 * np.log(2 * np.pi)
    )
