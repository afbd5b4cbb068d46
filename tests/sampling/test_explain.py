"""`explain` names what moves each variable, or why nothing of ours does."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from pymc_pgas.sampling import caller
from tests.sampling.models import RETURNS, assigned, declare, sample


def test_it_agrees_with_what_pymc_assigns():
    with pytest.warns(pm.exceptions.ImputationWarning), pm.Model() as model:
        x = pgas.AR1("x", pm.Normal("mu"), 0.9, pm.HalfNormal("sigma"), shape=60)
        design = np.random.default_rng(0).standard_normal((60, 20))
        mean = design @ pm.Normal("b", shape=20) + pm.Bernoulli("shift", 0.5)
        pm.Normal("y", mean, pt.exp(x / 2), observed=np.append(np.nan, RETURNS[1:]))
        pm.Gamma("apart", 2, 2)
        plan = pgas.explain()
    assert list(plan.index) == [rv.name for rv in model.free_RVs]
    assert plan["role"].to_dict() == {
        "mu": "parameter",
        "sigma": "parameter",
        "x": "path",
        "b": "Gaussian block",
        "shift": "left to PyMC",
        "y_unobserved": "missing values",
        "apart": "left to PyMC",
    }
    steps = assigned(model)
    assert {*steps["CPFAS"], *steps["JointMetropolis"]} == {
        *plan.index[plan.role != "left to PyMC"]
    }
    assert plan.loc["x", "update"].startswith("CPF-AS (guided, 8 particles)")
    assert "precision sampler" in plan.loc["b", "update"].lower()
    assert "discrete" in plan.loc["shift", "note"]
    assert "No path" in plan.loc["apart", "note"]


def test_the_papers_method_is_the_papers():
    plan = pgas.explain(declare(), method="paper")["update"]
    assert plan["theta"] == "Joint adaptive Metropolis"
    assert plan["x"] == "CPF-AS (bootstrap, 20 particles)"


def test_a_refusal_is_shown_and_not_raised():
    model = declare(more=lambda x: pm.Normal("z", x + x[::-1], observed=RETURNS))
    with pytest.raises(pgas.UnsupportedModelError) as refusal:
        pgas.steps(model)
    plan = pgas.explain(model)
    assert set(plan["role"]) == {"refused"}
    assert plan.loc["x", "note"] == str(refusal.value)


def test_a_non_centred_path_keeps_its_own_name():
    with pm.Model() as model:
        x = pt.cumsum(pm.HalfNormal("sigma") * pm.Normal("z", shape=60))
        pm.Normal("y", 0, pt.exp(x / 2), observed=RETURNS)
    row = pgas.explain(model).loc["z"]
    assert row["role"] == "path"
    assert "centred coordinates" in row["note"]
    assert "step=pgas.steps()" in row["note"]


def test_no_model_fails_if_pymc_renames_a_local_of_its_own(monkeypatch):
    read = caller._read
    monkeypatch.setattr(caller, "_read", lambda given: read({k: given[k] for k in ["model"]}))
    with pm.Model() as other:
        pm.Bernoulli("coin", 0.5)
    assert "coin" in sample(other, 2, tune=0).posterior
    with declare() as model:
        assert "update_rate" in sample(model, 2, tune=0).sample_stats
    with pytest.warns(UserWarning, match=r"Pass step=pgas.steps\(model\)"):
        assert not pgas.CPFAS.competence(model["x"])


def test_data_that_leave_no_posterior_are_shown_as_a_refusal():
    plan = pgas.explain(declare(np.where(np.arange(60) < 20, 0, RETURNS)))
    assert plan.loc["x", "role"] == "refused"
    assert "no floor" in plan.loc["x", "note"]
