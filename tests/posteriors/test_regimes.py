"""Discrete paths, however they are declared, have their exact posteriors."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_pgas as pgas
from tests.exact import regimes
from tests.exact.monte_carlo import assert_mean, inefficiency
from tests.posteriors.fitting import assert_marginals, fit, select

Y = np.array([0.3, -1.2, 2.1, 1.4, -0.2, 0.8, -1.9])
DAYS, MEANS = len(Y), np.array([-1.0, 0.2, 1.3])
RNG = np.random.default_rng(0)
FIXED, VARYING = RNG.dirichlet([3, 3, 3], 3), RNG.dirichlet([3, 3, 3], (DAYS - 1, 3))
EVEN, BREAKS = np.full(3, 1 / 3), np.array([[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]])


def by_potential():
    s = pm.DiscreteUniform("s", 0, 2, shape=DAYS)
    pm.Potential("chain", pt.log(FIXED)[s[:-1], s[1:]].sum())
    return s


CHAINS = {
    "a chain": (lambda: pgas.MarkovChain("s", FIXED, shape=DAYS), [FIXED]),
    "changing chances": (lambda: pgas.MarkovChain("s", VARYING, shape=DAYS), [VARYING]),
    "breaks": (lambda: pgas.MarkovChain("s", BREAKS, initial=EVEN, shape=DAYS), [BREAKS, EVEN]),
    "a potential": (by_potential, [FIXED, EVEN]),
    "indicators": (lambda: pm.Categorical("s", FIXED[0], shape=DAYS), [FIXED[[0, 0, 0]]]),
}


@pytest.mark.parametrize("case", CHAINS)
def test_the_regimes_are_drawn_and_filtered_exactly(case):
    declare, law = CHAINS[case]
    with pm.Model() as model:
        mean = pt.as_tensor(MEANS)[declare()]
        pm.Normal("y", mean[2:] + 0.5 * (Y[:-2] - mean[:-2]), 1.5, observed=Y[2:])
    paths = regimes.sequences(3, DAYS)
    errors = Y - MEANS[paths]
    logs = stats.norm.logpdf(errors[:, 2:], 0.5 * errors[:, :-2], 1.5).sum(axis=1)
    logs += regimes.log_chances(paths, *law)
    exact = regimes.probabilities(paths, logs)
    drawn = fit(model, 1_500, tune=0, method="guided")["s"][..., None] == np.arange(3)
    common = exact > 0.02
    assert_mean(drawn[:, common], exact[common])
    filtered = pgas.particle_filter(model, {})
    np.testing.assert_allclose(filtered["log_likelihood"].sum(), np.logaddexp.reduce(logs))
    np.testing.assert_allclose(filtered["probability"][-1], exact[-1])


def test_a_switching_mean_on_us_growth():
    draws = fit(regimes.switching_mean(regimes.growth()), 2_000, tune=500)
    assert_marginals(draws, regimes.GROWTH)
    assert max(inefficiency(select(draws, name)) for name in regimes.GROWTH) < 4


@pytest.mark.parametrize("centred", [True, pytest.param(False, marks=pytest.mark.long)])
def test_regimes_and_a_volatility_that_explain_the_same_days(centred):
    transition, mu = np.array([[0.97, 0.03], [0.06, 0.94]]), np.array([-0.7, 0.9])
    y = np.random.default_rng(2).normal(size=60) * np.repeat([0.7, 1.6, 0.9], 20)
    y[[0, 30]] = np.nan
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        level = pt.as_tensor(mu)[pgas.MarkovChain("s", transition, shape=60)]
        x = pgas.AR1("x", level if centred else 0, 0.9, 0.25, shape=60)
        pgas.Returns("y", x if centred else level + x, rho=-0.5, observed=y)
    draws = fit(model, 2_500, tune=200)
    *_, smoothed, points = regimes.volatility(y, transition, mu, 0.9, 0.25, -0.5)
    assert_mean(draws["s"], smoothed[:, 1].sum(axis=1), label="regimes")
    x = draws["x"] + (0 if centred else mu[draws["s"]])
    assert_mean(x, (smoothed * points).sum(axis=(1, 2)), label="states")
    assert inefficiency(draws["s"]).max() < 15


@pytest.mark.long
def test_the_ready_model_with_its_parameters_free():
    y = np.random.default_rng(3).normal(size=40) * np.repeat([0.6, 2.0], 20)
    priors = {"mu": pm.Normal.dist(0, 1), "phi": 0.8, "sigma": 0.3}
    priors["transition"] = pm.Dirichlet.dist([[12, 2], [2, 12]])
    draws = fit(pgas.sv_model(y, regimes=2, priors=priors), 2_000, tune=300)
    # Importance sampling from the prior, with a grid for the rest.
    rng, count = np.random.default_rng(0), 1_000
    mu = rng.normal(size=(count, 1)) + rng.lognormal(0.3, 0.3, (count, 1)) * [-0.5, 0.5]
    stay = rng.beta(12, 2, (count, 2))
    matrices = np.stack([stay[:, 0], 1 - stay[:, 0], 1 - stay[:, 1], stay[:, 1]], -1).reshape(
        -1, 2, 2
    )
    logs = [regimes.log_likelihood(y, *each, 0.8, 0.3) for each in zip(matrices, mu, strict=True)]
    weights, values = special.softmax(logs), np.hstack([mu, stay])
    errors = np.sqrt(weights**2 @ (values - weights @ values) ** 2)
    found = np.hstack([draws["mu"], np.diagonal(draws["transition"], axis1=1, axis2=2)])
    assert_mean(found, weights @ values, errors)
    assert (np.diff(draws["mu"]) > 0).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"regimes": True}, TypeError, "whole number"),
        ({"regimes": 9}, ValueError, "from 1 to 8"),
        ({"regimes": 2, "priors": {"mu": [1, 0]}}, ValueError, "must rise"),
        ({"priors": {"gap": 1}}, ValueError, "not a parameter"),
    ],
)
def test_the_ready_model_checks_its_regimes(options, error, message):
    with pytest.raises(error, match=message):
        pgas.sv_model(Y, **options)


def with_two_paths():
    s = pgas.MarkovChain("s", FIXED, shape=DAYS)
    return pgas.AR1("x", 1.0 * s[None], 0.9, 0.2, shape=(2, DAYS)).sum(axis=0)


def time_first():
    s = pm.Bernoulli("s", 0.5, shape=(DAYS, 2))
    pm.Potential("chain", -2.0 * pt.neq(s[1:], s[:-1]))
    return s.sum(axis=1) + pgas.AR1("x", 0, 0.9, 0.2, shape=DAYS)


@pytest.mark.parametrize(
    ("declare", "reason"),
    [
        (with_two_paths, "switch the dynamics of 'x.0.' and 'x.1.'"),
        (time_first, "time is not their last axis"),
        (lambda: pgas.MarkovChain("s", FIXED, shape=DAYS).cumsum(), "3.7 ways"),
        (lambda: pt.as_tensor(MEANS[:2])[pm.Categorical("s", EVEN, shape=DAYS)], "too few"),
    ],
)
def test_regimes_that_would_stay_still_are_refused(declare, reason):
    with pm.Model():
        pm.Normal("y", 0, pt.exp(declare() / 2), observed=Y)
        with pytest.raises(pgas.UnsupportedModelError, match=reason):
            pgas.steps()
