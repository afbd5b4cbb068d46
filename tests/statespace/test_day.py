"""A day that is cut out of a model has the density that PyMC gives that day."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from pymc_pgas.statespace.batched import Inputs
from pymc_pgas.statespace.day import Day
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.observations import NUMPY_MODE, find_observations
from tests.analysis.fits import assert_moments, declaring

T = 7
RNG = np.random.default_rng(1)
Y, PANEL, DESIGN = RNG.normal(size=T), RNG.normal(size=(T, 3)), RNG.normal(size=(T, 2))
COUNTS = RNG.poisson(2, T).astype(float)
COVARIANCE = 0.5 + 0.5 * np.eye(3)
VALUES = {"a": 0.4, "b": [0.5, -1.0], "c": [1.0, 2.0, 0.5]}


def scale(x):
    return pt.exp(x / 2)


def leverage_by_mask(x, a, b, c, y):
    rho = a * (pt.arange(x.shape[0]) < x.shape[0] - 1)
    shock = pt.set_subtensor(pt.zeros(T)[:-1], (x[1:] - 0.9 * x[:-1]) / 0.4)
    pm.Normal("y", rho * scale(x) * shock, scale(x) * pt.sqrt(1 - rho**2), observed=y)


def mixture(x, a, b, c, y):
    parts = [pm.Normal.dist(0, scale(x)), pm.Laplace.dist(1, 2)]
    pm.Mixture("y", pt.stack([a, 1 - a]), parts, observed=y)


def stacked_mixture(x, a, b, c, y):
    pm.NormalMixture("y", [0.2, 0.5, 0.3], c, scale(x)[:, None] * c, observed=y)


def custom(x, a, b, c, y):
    def dist(scale, size):
        return 1 + scale * pm.Normal.dist(size=size)

    pm.CustomDist("y", scale(x), dist=dist, observed=y)


def regression(x, a, b, c, y):
    mean = pm.Deterministic("mean", pm.Data("design", DESIGN) @ b + a * x)
    pm.StudentT("y", nu=9, mu=mean, lam=pt.exp(-x), observed=y)


FORMS = {
    "normal": (Y, lambda x, a, b, c, y: pm.Normal("y", a, tau=pt.exp(-x), observed=y)),
    "leverage": (Y, lambda x, a, b, c, y: pgas.Returns("y", x, mean=a, rho=-a, observed=y)),
    "mask": (Y, leverage_by_mask),
    "regression": (Y, regression),
    "weekday": (
        Y,
        lambda x, a, b, c, y: pm.Laplace("y", c[np.arange(T) % 3], scale(x), observed=y),
    ),
    "break in the mean": (
        Y,
        lambda x, a, b, c, y: pm.Normal("y", pt.zeros(T)[3:].set(a), scale(x), observed=y),
    ),
    "one odd day": (
        Y,
        lambda x, a, b, c, y: pm.Normal("y", 0, scale(x[4].inc(a)), observed=y),
    ),
    "break in the scale": (
        Y,
        lambda x, a, b, c, y: pm.Normal(
            "y", 0, scale(pt.concatenate([x[:4], a + 2 * x[4:]])), observed=y
        ),
    ),
    "break in one asset": (
        PANEL,
        lambda x, a, b, c, y: pm.Normal(
            "y", 0, (c * scale(x[:, None]))[2:5, 1].inc(a * DESIGN[2:5, 0] ** 2), observed=y
        ),
    ),
    "skew": (
        Y,
        lambda x, a, b, c, y: pm.SkewNormal("y", mu=a, sigma=scale(x), alpha=3, observed=y),
    ),
    "mixture": (Y, mixture),
    "stacked mixture": (Y, stacked_mixture),
    "custom": (Y, custom),
    "censored": (
        Y.clip(-1, 1),
        lambda x, a, b, c, y: pm.Censored("y", pm.Normal.dist(a, scale(x)), -1, 1, observed=y),
    ),
    "counts": (COUNTS, lambda x, a, b, c, y: pm.NegativeBinomial("y", pt.exp(x), 3, observed=y)),
    "gamma": (Y**2, lambda x, a, b, c, y: pm.Gamma("y", 3, pt.exp(-x), observed=y)),
    "panel": (PANEL, lambda x, a, b, c, y: pm.Normal("y", 0, c * scale(x[:, None]), observed=y)),
    "reshaped": (
        PANEL,
        lambda x, a, b, c, y: pm.Normal("y", c, scale(x).reshape((T, 1)), observed=y),
    ),
    "on its side": (
        PANEL.T,
        lambda x, a, b, c, y: pm.Normal("y", 0, pt.outer(c, scale(x)), observed=y),
    ),
    "correlated": (
        PANEL,
        lambda x, a, b, c, y: pm.MvNormal(
            "y", c, pt.exp(x)[:, None, None] * COVARIANCE, observed=y
        ),
    ),
}
NO_MOMENTS = {"custom", "censored"}
PATH = RNG.normal(size=T)


def build(form, gaps=False):
    y, likelihood = FORMS[form]
    if gaps:
        y = y.copy()
        y.flat[0] = np.nan
    with declaring() as model:
        a, b, c = pm.Normal("a"), pm.Normal("b", shape=2), pm.Normal("c", shape=3)
        likelihood(pgas.AR1("x", 0, 0.9, 0.4, shape=T), a, b, c, y)
    return model


def on_day(day, t, repeats=1):
    parameters = {name: np.array([value]) for name, value in VALUES.items()}
    states = {key: np.full((1, repeats), PATH[t + key[1]]) for key in day.offsets}
    return Inputs(parameters, states, day.series_on(np.array([t])))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_days_density_is_pymcs(form, gaps):
    complete = build(form)
    terms = complete.compile_fn(
        complete.logp(complete["y"], sum=False)[0],
        inputs=complete.value_vars,
        mode=NUMPY_MODE,
        on_unused_input="ignore",
    )({"x": PATH, **{name: np.array(value) for name, value in VALUES.items()}})
    day = Day(build(form, gaps), VALUES, RNG)
    [observed] = day.observed
    for t in (1, 4):
        density = day.log_density(on_day(day, t), {"y": observed.values[t]})
        np.testing.assert_allclose(density, terms.take(t, observed.axis).sum(), rtol=1e-6)


@pytest.mark.parametrize("form", sorted(FORMS.keys() - NO_MOMENTS))
def test_a_days_draws_have_its_moments(form):
    day = Day(build(form), VALUES, np.random.default_rng(2))
    mean, variance = day.moments(on_day(day, 3))["y"]
    assert_moments(day.draw(on_day(day, 3, 20_000))["y"][0], mean[0, 0], variance[0, 0])


@pytest.mark.parametrize("form", ["normal", "mixture", "counts", "panel", "correlated"])
def test_missing_values_are_put_back_in_place(form):
    [observed] = find_observations(build(form, gaps=True))
    assert observed.name == "y"
    assert np.isnan(observed.values.flat[0])
    np.testing.assert_array_equal(observed.values.flat[1:], FORMS[form][0].flat[1:])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda x: x[::-1], "reverses"),
        (pt.cumsum, "operation"),
        (lambda x: x - x.mean(), "far from its own"),
    ],
)
def test_a_likelihood_that_ties_distant_days_is_refused(change, reason):
    with declaring() as model:
        pm.Normal("y", 0, scale(change(pgas.AR1("x", 0, 0.9, 0.4, shape=T))), observed=Y)
    with pytest.raises(UnsupportedModelError, match=f"'y' on a single day.*{reason}"):
        Day(model, (), RNG)
