"""Laws of a path, each in the ways that users spell it. To add one, add it to `LAWS`."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_pgas as pgas
from tests.generated.priors import level, persistence, phi_sigma, scale

FLOOR = -0.8


def recursion(first, step, days):
    """States with time last but for the batch. `step` takes the day and the states so far."""
    states = list(first)
    for day in range(len(states), days):
        states.append(step(day, states))
    return np.stack(states, axis=-2)


def centred(m, name, declare, simulate, days):
    """A path that is a variable of its own, and so may have a transform or a bound."""
    bound = m.choose(f"{name} bound", [None] * 6 + ["transform", "potential"])
    options = {"initval": np.zeros(days)} if bound else {}
    if bound == "transform" and m.choose(f"{name} spelling", ["AR1"]) != "potential":
        bound = "potential"  # PyMC gives its own time series no such transform.
    if bound == "transform":
        options["transform"] = pm.distributions.transforms.Interval(FLOOR, None)

    def bounded():
        x = declare(shape=days, **options)
        if bound == "potential":
            pm.Potential(f"{name}_floor", pt.switch(x > FLOOR, 0.0, -np.inf))
        return x

    x = m.variable(name, bounded, simulate)
    if bound:
        m.require(x > FLOOR)
    return x


def by_hand(name, first, later, order=1):
    """Declares a flat vector with a Potential. `later` is the law of the rest, given the path."""

    def declare(**options):
        x = pm.Flat(name, **options)
        pm.Potential(f"{name}_first", pm.logp(first(), x[:order]))
        pm.Potential(f"{name}_steps", pm.logp(later(x), x[order:]))
        return x

    return declare


def draw_ar1(m, mu, phi, sigma, days, rows=()):
    first = mu + sigma / np.sqrt(1 - phi**2) * m.noise(shape=rows)
    return recursion(
        [first], lambda _, x: mu + phi * (x[-1] - mu) + sigma * m.noise(shape=rows), days
    )


def ar1_rows(m, name, mu, phi, sigma, days, rows=()):
    return m.variable(
        name,
        lambda: pgas.AR1(name, mu, phi, sigma, shape=(*rows, days)),
        lambda: draw_ar1(m, mu, phi, sigma, days, rows),
    )


def ar1_parameters(m, name, size=0.4):
    mu = level(m, f"{name}_mu")
    if m.choose(f"{name} has the paper's prior", [False, False, True]):
        return mu, *phi_sigma(m, f"{name}_theta")
    return mu, persistence(m, f"{name}_phi"), scale(m, f"{name}_sigma", size)


def ar1(m, name, days):
    mu, phi, sigma = ar1_parameters(m, name)

    def first():
        return pm.Normal.dist(mu, sigma / pt.sqrt(1 - phi**2))

    def pymcs(**options):
        rho = pt.stack([mu * (1 - phi), phi])
        return pm.AR(name, rho, sigma, constant=True, init_dist=first(), ar_order=1, **options)

    spellings = {
        "AR1": lambda **options: pgas.AR1(name, mu, phi, sigma, **options),
        "AR": pymcs,
        "potential": by_hand(
            name, first, lambda x: pm.Normal.dist(mu + phi * (x[:-1] - mu), sigma)
        ),
    }
    declare = m.choose(f"{name} spelling", spellings)
    return centred(m, name, declare, lambda: draw_ar1(m, mu, phi, sigma, days), days)


def scaled_ar1(m, name, days):
    unit = ar1_rows(m, f"{name}_unit", 0.0, persistence(m, f"{name}_phi"), 1.0, days)
    return level(m, f"{name}_mu") + scale(m, f"{name}_sigma", 0.35, signed=True) * unit


def varying_ar1(m, name, days):
    """Its innovations' scale has a break, or is a path itself."""
    sigma = scale(m, f"{name}_sigma", 0.3)
    if m.choose(f"{name} scale", ["break", "path"]) == "break":
        sigma = sigma * m.constant(1.0 + (np.arange(days) > days // 2))
    else:
        sigma = sigma * m.math.exp(ar1_rows(m, f"{name}_g", 0.0, 0.7, 0.5, days) / 2)

    def simulate():
        first = sigma[0] / np.sqrt(1 - 0.7**2) * m.noise()
        return recursion([first], lambda day, x: 0.7 * x[-1] + sigma[day] * m.noise(), days)

    return centred(m, name, lambda **kw: pgas.AR1(name, 0, 0.7, sigma, **kw), simulate, days)


def steps_of(m, name):
    """A law of steps, as a function of their scale."""
    laws = {
        "Normal": lambda sigma: {"sigma": sigma},
        "StudentT": lambda sigma: {"nu": 5, "sigma": sigma},
        "Laplace": lambda sigma: {"b": sigma / 1.5},
    }
    law = m.choose(f"{name} steps", ["Normal", *laws])
    return law, laws[law]


def walk(m, name, days):
    (law, scaled), sigma = steps_of(m, name), scale(m, f"{name}_sigma", 0.2)

    def first():
        return pm.Normal.dist(0, 0.5)

    def pymcs(**options):
        if law == "Normal":
            return pm.GaussianRandomWalk(name, 0, sigma, init_dist=first(), **options)
        steps = getattr(pm, law).dist(mu=0, **scaled(sigma))
        return pm.RandomWalk(name, init_dist=first(), innovation_dist=steps, **options)

    def simulate():
        steps = m.noise(law, (days - 1,), **scaled(sigma))
        return np.cumsum([0.5 * m.noise(), *steps], axis=0)

    potential = by_hand(name, first, lambda x: getattr(pm, law).dist(mu=x[:-1], **scaled(sigma)))
    declare = m.choose(f"{name} spelling", {"RandomWalk": pymcs, "potential": potential})
    return centred(m, name, declare, simulate, days)


def summed_noise(m, name, days):
    (law, scaled), sigma = steps_of(m, name), scale(m, f"{name}_sigma", 0.2, signed=True)
    z = m.draw(f"{name}_z", law, (days,), mu=0, **scaled(1.0))
    inside = m.choose(f"{name} is scaled before the sum", [False, True])
    return level(m, f"{name}_mu") + ((sigma * z).cumsum(0) if inside else sigma * z.cumsum(0))


def scanned_noise(m, name, days):
    sigma, phi = scale(m, f"{name}_sigma", 0.4, signed=True), persistence(m, f"{name}_phi")
    z, curved = m.draw(f"{name}_z", "Normal", (days,)), m.choose(f"{name} is curved", [False, True])

    def step(z, x, phi, sigma):
        return phi * (m.math.tanh(x) if curved else x) + sigma * z

    if m.math is pt:
        return pytensor.scan(step, z, np.float64(0), [phi, sigma], return_updates=False)
    return recursion([sigma * z[0]], lambda day, x: step(z[day], x[-1], phi, sigma), days)


def ar2(m, name, days):
    sigma = scale(m, f"{name}_sigma", 0.3)
    second = m.draw(f"{name}_second", "Uniform", lower=-0.7, upper=0.1)

    def first():
        return pm.Normal.dist(0, 0.5, shape=2)

    def simulate():
        return recursion(
            0.5 * m.noise(shape=(2,)),
            lambda _, x: 0.8 * x[-1] + second * x[-2] + sigma * m.noise(),
            days,
        )

    spellings = {
        "AR": lambda **kw: pm.AR(name, pt.stack([0.8, second]), sigma, init_dist=first(), **kw),
        "potential": by_hand(
            name, first, lambda x: pm.Normal.dist(0.8 * x[1:-1] + second * x[:-2], sigma), 2
        ),
    }
    return centred(m, name, m.choose(f"{name} spelling", spellings), simulate, days)


def square_root_diffusion(m, name, days):
    """No step takes the root of the last state, which may therefore be negative."""
    sigma = scale(m, f"{name}_sigma", 0.45)

    def law(v, sigma):
        return 0.2 * (0.3 - v), sigma * m.math.sqrt(v)

    def declare():
        first, start = pm.LogNormal.dist(-0.5, 0.3), np.full(days, 0.4)
        return pm.EulerMaruyama(
            name, 1.0, law, (sigma,), init_dist=first, shape=days, initval=start
        )

    def step(_, v):
        drift, spread = law(np.abs(v[-1]), sigma)
        return v[-1] + drift + spread * m.noise()

    v = m.variable(
        name, declare, lambda: recursion([m.noise("LogNormal", mu=-0.5, sigma=0.3)], step, days)
    )
    m.require(v[:-1] > 0)
    m.watch(f"{name} ends below zero", v[-1] < 0)
    return v


LAWS = {
    law.__name__: law
    for law in [
        ar1,
        scaled_ar1,
        varying_ar1,
        walk,
        summed_noise,
        scanned_noise,
        ar2,
        square_root_diffusion,
    ]
}


def path(m, name, days):
    law = m.choose(f"{name} law", ["ar1", "ar1", *LAWS])
    return m.watch(f"path {name}", LAWS[law](m, name, days))
