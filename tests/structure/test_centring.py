"""A change of coordinates is a bijection of the whole support, or is not made."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from pymc_pgas.structure.centring.reparameterisation import for_sampling
from pymc_pgas.structure.reading import products, reading_for

T, RNG = 6, np.random.default_rng(0)
Y, X = RNG.normal(size=T), RNG.normal(size=(T, 5))


def noise(name="z", shape=T):
    return pm.Normal(name, shape=shape)


def scale(name="s", shape=()):
    return pm.HalfNormal(name, shape=shape)


def path(shape=T):
    return pgas.AR1("x", 0, 0.8, 1, shape=shape)


def walk():
    return pm.GaussianRandomWalk("w", 0, scale(), init_dist=pm.Normal.dist(), shape=T)


def raw_scale():
    return pm.Gamma("s", 4, 2, default_transform=None)


def scan(step, scale=scale):
    return pytensor.scan(step, noise(), np.float64(1), scale(), return_updates=False)


def two_outputs():
    step = lambda z, level, slope: (level + slope, slope + z)  # noqa: E731
    return pytensor.scan(step, noise(), [np.float64(0)] * 2, return_updates=False)[0]


def diffusion(growth):
    sde = lambda v, s: (0.1 * (1 - v), s * growth(v))  # noqa: E731
    first = pm.LogNormal.dist()
    return pm.EulerMaruyama("v", 1, sde, [scale()], init_dist=first, shape=T, initval=np.ones(T))


def declare(form, as_mean=False):
    with pm.Model() as model:
        if as_mean:
            volatility = pt.exp(pgas.AR1("h", 0, 0.5, 1, shape=T) / 2)
            pm.Normal("y", form(), volatility, observed=Y)
        else:
            pm.Normal("y", 0, pt.exp(form() / 2), observed=Y)
    return model


#: Each form, whether it is a mean, and the variables that it loses.
CHANGED = {
    "a slope": (lambda: (scale() * noise("w").cumsum() + noise()).cumsum(), True, "wz"),
    "a double sum": (lambda: (scale() * noise()).cumsum().cumsum(), True, "z"),
    "a sum of a walk": (lambda: pm.Deterministic("t", noise("a", ()) + walk().cumsum()), True, "w"),
    "a sum written twice": (lambda: (z := noise()).cumsum() + z.cumsum(), True, "z"),
    "a fixed start": (lambda: pt.concatenate([[1], scale() * noise(shape=5)]).cumsum(), True, "z"),
    "steps of either sign": (lambda: (noise("s", ()) * noise()).cumsum(), True, "z"),
    "shrunk coefficients": (lambda: X @ (scale(shape=5) * noise(shape=5)), True, "z"),
    "rows with scales": (lambda: (scale(shape=2) * path((2, T)).T).sum(axis=1), False, "x"),
    "a bounded scale": (lambda: path() / pt.sqrt(1 - pm.Uniform("p", -1, 1) ** 2), False, "x"),
    "a softplus": (lambda: -pt.softplus(noise("p", ())) * path(), False, "x"),
    "a scale that is the state": (lambda: scan(lambda z, x, s: x + s * x * z), False, "z"),
    "a scale with no transform": (lambda: scan(lambda z, x, s: x + s * z, raw_scale), False, "z"),
    "a square root": (lambda: diffusion(pt.sqrt), True, "v"),
    "a logarithm": (lambda: diffusion(lambda v: v), True, "v"),
}


def log_density(model, point):
    reading = reading_for(model)
    return sum(part.sum() for part in reading.log_densities(reading.flatten(point)).values())


@pytest.mark.parametrize("name", CHANGED)
def test_the_densities_differ_by_the_jacobian(name, monkeypatch):
    monkeypatch.setattr(products, "WIDEST", 4)
    form, as_mean, lost = CHANGED[name]
    model = declare(form, as_mean)
    changed, translation = for_sampling(model)
    assert sorted(changed.declared_names(list(changed.states))) == list(lost)
    old, new = reading_for(model), reading_for(changed.model)
    point = old.near_the_start(np.random.default_rng(1), 0.2)
    if "v" in point:
        point["v"][-1] = -0.4  # No later step takes its root.

    def inward(values):
        return new.flatten(translation.inward(old.unflatten(values, old.variables)), opaque=False)

    values = old.flatten(point, opaque=False)
    shifts = 1e-6 * np.eye(len(values))
    jacobian = np.array([inward(values + h) - inward(values - h) for h in shifts]) / 2e-6
    centred = translation.inward(point)
    gap = log_density(model, point) - log_density(changed.model, centred)
    assert gap == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)
    for key, value in translation.outward(centred)[0].items():
        np.testing.assert_allclose(value, point[key], atol=1e-9)


@pytest.mark.parametrize(
    "factor",
    [
        lambda: pm.Bernoulli("on", 0.9),
        lambda: pm.Poisson("count", 50),
        lambda: pm.Normal("far", 100, 30),
        lambda: pm.Uniform("wide", -1e-4, 100),
        lambda: pt.maximum(pm.Normal("cut", 20, 10), 0),
        lambda: pt.exp(pt.log(pm.Bernoulli("on", 0.9))),
    ],
)
def test_a_factor_that_may_vanish_is_not_taken_in(factor):
    assert not for_sampling(declare(lambda: factor() * path()))[0].states


@pytest.mark.parametrize(
    ("form", "reason"),
    [
        (lambda: (0.1 + pm.Normal("s", 1) * noise()).cumsum(), "zero or change its sign"),
        (lambda: scan(lambda z, x, s: x + s * pt.maximum(x, 0) * z), "zero or change its sign"),
        (lambda: scale("z", T).cumsum(), "no transform"),
        (two_outputs, "one recurrent output"),
        (lambda: pt.tanh(noise()).cumsum(), "linear in one entry of 'z'"),
    ],
)
def test_a_recursion_that_cannot_be_solved_is_refused_for_its_cause(form, reason):
    with pytest.raises(pgas.UnsupportedModelError, match=reason):
        pgas.steps(declare(form))


def test_a_path_that_may_be_negative_has_no_root_taken():
    def form():
        sde = lambda v, s: (0.1 * (1 - v), s * pt.sqrt(abs(v)))  # noqa: E731
        first = pm.LogNormal.dist()
        return pm.EulerMaruyama("v", 1, sde, [scale()], init_dist=first, shape=T, initval=Y**2)

    assert not for_sampling(declare(form))[0].states
