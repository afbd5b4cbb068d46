"""Paths of one form are arranged once, and each still gets the density that it would have alone."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from benchmarks.cases import pooled, several_paths, stocks
from pymc_pgas.compiler import forms
from pymc_pgas.compiler.verification import log_density
from pymc_pgas.mcmc.core import roles
from pymc_pgas.mcmc.factor.in_turn import without_factors
from pymc_pgas.mcmc.plan import Plan
from pymc_pgas.structure.density.expressions import walk

ASSETS, DAYS = 7, 40
RETURNS = stocks(ASSETS, DAYS)
GAPS = RETURNS.copy()
GAPS[:9, 1] = GAPS[:9, 5] = GAPS[[3, 17], 2] = GAPS[[4, 17], 3] = np.nan
# Two columns are equal, one is constant, and two have just two values.
SPECIAL = np.column_stack(
    [RETURNS[:, [0, 1, 1]], np.ones(DAYS), RETURNS[:, 4:6] > 0, RETURNS[:, 6]]
)


def panel(returns=RETURNS, mean=0.0, sd=2.0, phi=None, observe=None):
    with pm.Model() as model:
        mu = pm.Normal("mu", mean, sd, shape=ASSETS)
        free = pm.Beta("phi", 20, 1.5, shape=ASSETS)
        sigma = pm.HalfNormal("sigma", 1, shape=ASSETS)
        x = pgas.AR1("x", mu, phi(free) if phi else free, sigma, shape=(ASSETS, DAYS))
        (observe or normal)(pt.exp(x / 2), returns.T)
    return model


def normal(sd, y):
    pm.Normal("y", 0, sd, observed=y)


def shared_nu(sd, y):
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), sigma=sd, observed=y)


def own_means(sd, y):
    pm.Normal("y", pm.Normal("mean", shape=(ASSETS, 1)), sd, observed=y)


def known_scales(sd, y):
    pm.Normal("y", SPECIAL.T[::-1], sd * np.array([1, 1, 2, 0.3, 0.3, 0.7, 1])[:, None], observed=y)


def powers(sd, y):
    decay = pm.Beta("decay", 2, 2, shape=(ASSETS, 1))
    pm.Normal("y", (-decay) ** np.round(3 * np.abs(y)), sd, observed=y)


MODELS = {
    "alike": lambda: several_paths(RETURNS),
    "gaps": lambda: panel(GAPS),
    "special data": lambda: panel(SPECIAL),
    "prior means": lambda: panel(mean=np.array([0.3, -1.7, 0, 1, 2.2, 2, 0.3])),
    "prior means from zero": lambda: panel(mean=np.array([0, 0.3, 0.5, 0.7, 0, -1.1, 0.5])),
    "prior scales": lambda: panel(mean=1.3, sd=np.array([1.3, 2.1, 1.3, 1, 0.7, 2.1, 3.3])),
    "some fixed": lambda: panel(phi=lambda free: free[[1, 2, 4]].set([0.9, 0.8, 0.9])),
    "one phi": lambda: pooled(RETURNS),
    "one nu": lambda: panel(observe=shared_nu),
    "own means": lambda: panel(observe=own_means),
    "known scales": lambda: panel(observe=known_scales),
    "powers": lambda: panel(observe=powers),
    "factors": lambda: pgas.fsv_model(RETURNS, factors=2),
    "factors, gaps": lambda: pgas.fsv_model(GAPS, factors=2, errors="t"),
}


def programs(model):
    """Each path's, with the factors and without; and each parameter's given the rest."""
    plan = Plan(model)
    spaces, block = list(plan.spaces), plan.factor_block
    for space in plan.spaces if block else ():
        spaces.append(without_factors(plan, block, block.equation_of(space.series.entries), space))
    singles = np.concatenate([space.joint for space in plan.spaces])[:, None]
    return plan, [space.program for space in spaces] + [plan.conditional(k) for k in singles]


def leaves(program):
    return {(n.op, n.payload.tobytes()) for n in walk([program.likelihood]) if not n.args}


@pytest.mark.parametrize("name", MODELS)
def test_each_density_is_the_one_that_its_path_would_have_alone(name, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        model = MODELS[name]()
    plan, shared = programs(model)
    monkeypatch.setattr(roles, "Forms", lambda reuse: forms.Forms(reuse=False))
    alone, rng = programs(model)[1], np.random.default_rng(1)
    values = plan.reading.flatten(plan.reading.near_the_start(rng, 0.3))
    # Past the point lie the means, variances and mixing draws of a line without its factors.
    values = np.append(values, rng.uniform(0.5, 2, (3, DAYS)) * [[1], [1], [-1]])
    found, expected = (
        [(log_density(each, values), each.last_given, leaves(each)) for each in group]
        for group in (shared, alone)
    )
    assert np.isfinite([density for density, *_ in expected]).all()
    assert found == expected


@pytest.mark.parametrize("declare", [several_paths, pgas.fsv_model])
def test_more_paths_are_not_arranged_more_often(declare, monkeypatch):
    counts, arrange = [], forms.arrange_traced

    def counted(*args):
        counts[-1] += 1
        return arrange(*args)

    monkeypatch.setattr(forms, "arrange_traced", counted)
    for assets in 4, 30:
        counts.append(0)
        pgas.steps(declare(stocks(assets, DAYS)))
    assert 0 < counts[0] == counts[1]
