"""`VAR` against the normal distribution of all its days."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_pgas as pgas
from pymc_pgas.structure.reading import reading_for
from tests.analysis.fits import assert_independent_mean
from tests.exact.var import joint

RNG = np.random.default_rng(0)
INITIAL, Y, X = RNG.normal(size=(2, 3)), RNG.normal(size=(4, 3)), RNG.normal(size=(3, 4))
B, C = RNG.normal(0, 0.4, (2, 3, 3)), RNG.normal(size=3)
A = np.eye(3) + RNG.normal(0, 0.4, (3, 3))
MEAN, COVARIANCE = joint(INITIAL, C, B, A, X)


def declare(x=X, **options):
    return pgas.VAR("y", B, x, **{"initial": INITIAL, "intercept": C, "impact": A} | options)


def test_draws_are_whole_histories():
    with pm.Model():
        draws = pm.draw(declare(), 1500, random_seed=1).reshape(1500, -1)
    z = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (draws - MEAN).T).T
    assert_independent_mean(z, 0)
    assert_independent_mean(z[:, :, None] * z[:, None, :], np.eye(12))


@pytest.mark.parametrize("gaps", [[], [(0, 1), (0, 2), (3, 0)]])
def test_pymc_and_the_sampler_read_the_same_density(gaps):
    data = Y.copy()
    for gap in gaps:
        data[gap] = np.nan
    with pm.Model() as model:
        declare(pm.Normal("x", shape=X.shape), observed=data)
    point = {"x": X} | ({"y_unobserved": Y[np.isnan(data)]} if gaps else {})
    exact = stats.multivariate_normal.logpdf(Y.ravel(), MEAN, COVARIANCE)
    assert model.compile_logp(model.observed_RVs)(point) == pytest.approx(exact)
    reading = reading_for(model)
    found = reading.log_densities(reading.flatten(point))[model.observed_RVs[0].name]
    assert found.sum() == pytest.approx(exact)


def test_each_day_may_have_its_own_parameters():
    moving = [each[..., None] * [1, 0.5, 2, -1] for each in (B, C, A)]
    with pm.Model() as model:
        options = {"intercept": moving[1], "impact": moving[2], "nu": [3, 5, 8], "observed": Y}
        pgas.VAR("y", moving[0], X[0], initial=INITIAL, **options)
    table, exact = np.vstack([INITIAL, Y]), 0
    for t in range(4):
        b, c, a = (each[..., t] for each in moving)
        shocks = a @ (Y[t] - c - b[0] @ table[t + 1] - b[1] @ table[t])
        exact += stats.t.logpdf(shocks, [3, 5, 8], scale=np.exp(X[0, t] / 2)).sum()
        exact += np.linalg.slogdet(a)[1]
    assert model.compile_logp()({}) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": INITIAL[:1]}, r"`coefficients` has the shape \(2, 3, 3\)"),
        ({"initial": INITIAL * np.nan}, "`initial` has a missing value"),
        ({"x": X.T, "observed": Y}, r"`x` has the shape \(4, 3\)"),
        ({"observed": Y.T}, "3 columns"),
        ({"nu": 0}, "nu > 0"),
    ],
)
def test_what_does_not_fit_is_named(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        declare(**options)
