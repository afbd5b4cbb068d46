"""A new kind of update joins the plan's list, and the steps run it as they are."""

from dataclasses import dataclass
from typing import ClassVar

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_pgas as pgas
from pymc_pgas.inference.plan import Plan
from pymc_pgas.inference.schedule import Schedule
from pymc_pgas.inference.updates.base import Statistic, Update
from tests.sampling.models import RETURNS, sample


@dataclass(eq=False)
class Mirror(Update):
    """Changes the sign of an entry in which the posterior is symmetric, and notes each call."""

    position: int
    statistics: ClassVar = {"mirrored": Statistic(float, sum)}
    programs = ()

    def start(self, values, rng, relocate):
        self.calls = ["start"]

    def step(self, values, stream, tuning):
        self.calls.append("step")
        values[self.position] *= -1
        return {"mirrored": values[self.position]}

    def tune(self, values):
        self.calls.append("tune")


@pytest.fixture
def model(monkeypatch):
    """The model's plan lists a mirror after the updates of each step."""

    def extend(name, variable):
        usual = getattr(Plan, name)

        def schedule(plan, *arguments):
            old, mirror = usual(plan, *arguments), Mirror(plan.reading.entries([variable])[0])
            return Schedule([*old.updates, mirror], old.statistics, old._opening)

        monkeypatch.setattr(Plan, name, schedule)

    extend("parameter_schedule", "scale")
    extend("path_schedule", "x")
    with pm.Model() as model:
        x = pgas.AR1("x", 0.0, 0.0, 0.3, shape=len(RETURNS))
        pm.Normal("y", 0, pm.math.exp(pm.Normal("scale") ** 2 + x**2), observed=RETURNS)
    return model


@pytest.mark.parametrize("adapt", [True, False])
def test_a_new_kind_is_started_stepped_and_tuned(model, adapt):
    joint, cpfas = steps = pgas.steps(model, adapt=adapt)
    idata = sample(model, 3, tune=2, step=steps)
    tuned, untuned = ["start", *["step", "tune"] * 2, *["step"] * 3], ["start", *["step"] * 5]
    assert joint.updates[-1].calls == (tuned if adapt else untuned)
    assert cpfas.updates[-1].calls == tuned
    # Both steps report the statistic, so PyMC gives it an axis.
    moved = np.column_stack([idata.posterior["scale"][0], idata.posterior["x"][0, :, 0]])
    np.testing.assert_array_equal(idata.sample_stats["mirrored"][0], moved)


@pytest.mark.parametrize("method", ["guided", "paper"])
def test_nothing_of_one_chain_reaches_the_next_or_a_pickle(method):
    model = pgas.sv_model(RETURNS, errors="t")
    steps = pgas.steps(model, method=method)

    def run(steps):
        point, rng = model.initial_point(), np.random.default_rng(0)
        for step in steps:
            step.set_rng(rng)
        for step in steps * 70:
            point, _ = step.step(point)
        return point

    first = run(steps)
    copies = cloudpickle.loads(cloudpickle.dumps(steps))
    for update in (update for step in copies for update in step._schedule.updates):
        assert not {"fitted", "density"} & set(vars(update))
    np.testing.assert_equal(run(steps), first)
    np.testing.assert_equal(run(copies), first)
