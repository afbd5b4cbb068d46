"""The state space of a model, with many draws of its parameters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_pgas as pgas
from pymc_pgas.statespace.day import Day
from pymc_pgas.statespace.model import StateSpace
from tests.analysis.fits import declaring, flat, point_mass

Y = np.array([0.3, -1.0, 2.0, 0.5, -3.0])


def test_each_draw_is_extended_by_a_day_and_weighed_with_its_own_parameters():
    with declaring() as model:
        x = pgas.AR1("x", pm.Normal("mu"), 0.9, 0.4, shape=5)
        pm.StudentT("y", nu=pm.HalfNormal("nu"), sigma=pt.exp(x / 2), observed=Y)
    rng = np.random.default_rng(0)
    parameters = {"mu": rng.normal(size=3), "nu": rng.uniform(3, 9, 3)}
    day = Day(model, parameters, rng)
    space = StateSpace(model, lambda: day, parameters, draws=3)
    before, noise = rng.normal(size=(2, 1, 6)), rng.normal(size=(1, 6))
    states, _ = space.transition(4, before, noise)
    mu, nu = (values.repeat(2) for values in parameters.values())
    np.testing.assert_allclose(states[0, 0], mu + 0.9 * (before[0, 0] - mu) + 0.4 * noise[0])
    exact = stats.t.logpdf(Y[4], nu, scale=np.exp(states[0, 0] / 2))
    np.testing.assert_allclose(space.observe(4, states).log_density(), exact)


def test_a_variance_that_ends_below_zero_is_not_continued():
    with declaring() as model:
        start = pm.LogNormal.dist()
        v = pm.EulerMaruyama(
            "v",
            1,
            lambda v, s: (0.1 - 0.1 * v, s * pt.sqrt(v)),
            [1e-3],
            init_dist=start,
            shape=6,
            initval=np.ones(6),
        )
        pm.Normal("y", 0, pt.sqrt(v[:-1]), observed=Y)
    fit = point_mass(20, v=np.full(6, 2.0)).copy(deep=True)
    fit["v"][0, :3, -1] = -0.1
    np.testing.assert_allclose(flat(pgas.forecast(fit, model, random_seed=1)["v"]), 1.9, atol=0.01)
