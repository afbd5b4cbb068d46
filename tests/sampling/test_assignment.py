"""Which step gets which variable."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods.compound import Competence

import pymc_pgas as pgas
from tests.compiler.compare import assert_read_exactly
from tests.sampling.models import RETURNS, assigned, declare, sample

OURS = {"JointMetropolis": ["mu", "theta"], "CPFAS": ["x"]}


@pytest.mark.parametrize(
    "copy", [lambda m: m, pm.Model.copy, lambda m: cloudpickle.loads(cloudpickle.dumps(m))]
)
def test_an_ar1_gets_both_steps(copy):
    assert assigned(copy(declare())) == OURS


def test_a_model_passed_by_argument_gets_them_too():
    # The default move of the parameters takes the whole path along, whatever the particles do.
    options = {"joint_metropolis": {"method": "paper"}}
    few, many = (sample(declare(), cpfas={"particles": n}, **options).sample_stats for n in (2, 32))
    assert {"accept_rate", "proposal_scale", "update_rate", "resamplings"} <= set(few)
    assert 0 < few["update_rate"].mean() < many["update_rate"].mean()


def test_unrelated_variables_go_to_pymc():
    model = declare(more=lambda x: (pm.Normal("other"), pm.Bernoulli("coin", 0.5)))
    assert assigned(model) == OURS | {"NUTS": ["other"], "BinaryGibbsMetropolis": ["coin"]}


def test_other_models_are_sampled_as_before():
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", 0, pm.HalfNormal("s"), init_dist=pm.Normal.dist(), shape=60)
        pm.Normal("y", 0, pt.exp(x), observed=RETURNS)
    assert assigned(model) == {"NUTS": ["s", "x"]}
    assert assigned(model, pgas.steps(model)) == {}


def test_interventions_keep_the_steps():
    model = declare()
    assert assigned(pm.do(model, {"mu": 0.0})) == OURS | {"JointMetropolis": ["theta"]}
    fixed = pm.observe(pm.do(model, {"mu": 0.0}), {"theta": [0.9, 0.2]})
    assert assigned(fixed) == {"CPFAS": ["x"]}
    assert [step.name for step in pgas.steps(fixed)] == ["cpfas"]


def test_a_refused_model_is_left_to_nuts_with_the_reason():
    model = declare(more=lambda x: pm.Normal("drift", pt.cumsum(pt.exp(x)), observed=RETURNS))
    with pytest.warns(UserWarning, match="'drift' depends on 'x'.*left to PyMC"):
        assert assigned(model) == {"NUTS": ["mu", "theta", "x"]}


@pytest.mark.parametrize(("assets", "joint"), [(3, 5), (20, 2)])
def test_the_scales_of_many_assets_move_singly(assets, joint):
    model = pgas.msv_model(np.random.default_rng(0).standard_normal((100, assets)))
    assert set(assigned(model)) == {"JointMetropolis", "CPFAS"}
    assert len(pgas.steps(model)[0].plan.spaces[0].joint) == joint


def test_inputs_of_an_unreadable_op_are_left_to_nuts():
    model = declare(
        more=lambda x: pm.Normal(
            "z", pt.sort(pm.Normal("k") * RETURNS), pt.exp(x), observed=RETURNS
        )
    )
    assert assigned(model) == OURS | {"NUTS": ["k"]}
    with pytest.warns(UserWarning, match="Sort.*'k' will be left to PyMC"):
        other = pm.Slice([model["k"]], model=model, compile_kwargs={"mode": "FAST_COMPILE"})
        sample(model, 5, tune=5, step=other)
    assert_read_exactly(model)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: pgas.steps(m, particles=1), "at least 2"),
        (lambda m: pgas.steps(m, particles=2.5), "integer"),
        (lambda m: pgas.steps(m, method="fast"), "one of"),
        (lambda m: pgas.CPFAS([m["mu"]], model=m), "'mu' is not a latent path"),
        (lambda m: pgas.JointMetropolis([m["x"]], model=m), "cannot move 'x'"),
        (lambda m: pgas.JointMetropolis([m["y"]], model=m), "not a free variable"),
    ],
)
def test_bad_settings_are_errors(build, message):
    with pytest.raises(ValueError, match=message):
        build(declare())


@pytest.mark.parametrize(
    ("mean", "reason"),
    [
        (lambda noise, x: noise, None),
        (lambda noise, x: noise.cumsum(), None),
        (lambda noise, x: pt.tanh(noise).cumsum(), "'steps' ties the days together"),
        (lambda noise, x: (noise * pt.exp(x)).cumsum(), "its steps depend on 'x'"),
    ],
)
def test_a_second_series_that_would_mix_worse_sends_the_whole_model_to_nuts(mean, reason):
    with pm.Model():
        noise, x = pm.Laplace("steps", 0, 1, shape=70), pgas.AR1("x", 0, 0.9, 0.3, shape=70)
        pm.Normal("y", mean(noise, x), pm.math.exp(x / 2), observed=np.ones(70))
        if reason:
            with pytest.warns(UserWarning, match=reason):
                assert pgas.CPFAS.competence(x) == Competence.INCOMPATIBLE
        else:
            assert pgas.CPFAS.competence(x) == Competence.IDEAL
