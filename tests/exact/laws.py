"""Short paths of many laws, each written twice: declared in PyMC, and simulated in NumPy.

Each has one parameter, s. Weighing prior draws by their likelihood gives the posterior, the
marginal likelihood, the filter and the forecast, with no MCMC and none of the package's code.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_pgas as pgas
from tests.exact.grid import log_normal

Y = np.array([0.6, -2.0, 1.3, 0.2, -0.4, 1.8, -2.9, 1.1])
PANEL = np.column_stack([Y, [0.9, -1.1, 1.7, -0.6, -0.3, 1.0, -0.2, 0.4]])
DAYS, AHEAD, FIXED = len(Y), 2, 0.45
#: A regressor, with its values for the forecast.
D = np.array([1.0, 1, 3, 1, 2, 1, 1, 3, 4, 2])
ROOT = np.array([[1, 0], [0.8, 0.6]])


class Form(NamedTuple):
    """``declare`` takes s, and gives the log-variance. ``normal`` gives a new draw."""

    declare: Callable
    first: Callable  # of (s, normal): the first state
    step: Callable  # of (s, t, states, normal)
    y: np.ndarray = Y
    log_variance: Callable = lambda x: x


def scan(*args, **kwargs):
    return pytensor.scan(*args, **kwargs, return_updates=False)


def noise(*shape):
    return pm.Normal("z", shape=shape or DAYS)


def named(x):
    return pm.Deterministic("x", x)


def data():
    return pm.Data("d", D[:DAYS])


def by_potentials(first, mean, sd, kind=pm.Flat):
    x = kind("x", shape=DAYS)
    pm.Potential("first", pm.logp(first, x[0]))
    pm.Potential("steps", pm.logp(pm.Normal.dist(mean(x[:-1]), sd(x[:-1])), x[1:]))
    return x


def scanned_noise(s):
    z, step = noise(), lambda z, x, s: 0.7 * x + s * z
    return named(pt.concatenate([z[0][None], scan(step, z[1:], z[0], non_sequences=s)]))


def scanned_from_a_variable(s):
    first, step = pm.Normal("x0"), lambda z, x, s: 0.7 * x + s * pt.exp(0.3 * pt.tanh(x)) * z
    return named(pt.concatenate([pt.stack([first]), scan(step, noise(DAYS - 1), first, s)]))


def drawn_by_a_scan(s, size=None):
    def step(x, rng, s):
        next_rng, new = pm.Normal.dist(0.7 * x, s, rng=rng).owner.outputs
        return new, next_rng

    rng = pytensor.shared(np.random.default_rng(0))
    return scan(step, None, [pt.constant(np.float64(1)), rng], [s], n_steps=DAYS)[0]


def with_a_regressor(s):
    x = pm.Flat("x", shape=DAYS)
    gaps = x[1:] - 0.7 * x[:-1] - 0.2 * data()[1:]
    pm.Potential("first", pm.logp(pm.Normal.dist(), x[0]))
    pm.Potential(
        "steps", -0.5 * pt.sum(gaps**2) / s**2 - (DAYS - 1) * pt.log(s * np.sqrt(2 * np.pi))
    )
    return x


def heston(s):
    def sde(v, s):
        return 0.2 * (2 - v), s / 2 * pt.sqrt(v)

    first = pm.LogNormal.dist(0.7, 0.2)
    return pt.log(
        pm.EulerMaruyama("x", 1, sde, [s], init_dist=first, shape=DAYS, initval=np.ones(DAYS))
    )


def heston_with_a_transform(s):
    mean, sd = lambda v: v + 0.2 * (2 - v), lambda v: s / 2 * pt.sqrt(v)
    return pt.log(by_potentials(pm.LogNormal.dist(0.7, 0.2), mean, sd, pm.HalfFlat))


def walk(innovation, first=None):
    first = pm.Normal.dist() if first is None else first
    return pm.RandomWalk("x", innovation_dist=innovation, init_dist=first, steps=DAYS - 1)


def correlated(s):
    first = pm.MvNormal.dist(np.zeros(2), np.eye(2))
    pm.modelcontext(None).add_coords({"time": range(DAYS), "asset": ["a", "b"]})
    return pm.MvGaussianRandomWalk(
        "x", np.zeros(2), chol=s * ROOT, init_dist=first, dims=("time", "asset")
    )


def standard(s, normal):
    return normal()


def ar1(s, t, x, normal):
    return 0.7 * x[-1] + s * normal()


def random_walk(s, t, x, normal):
    return x[-1] + s * normal()


def student(normal):
    return normal() / np.sqrt(sum(normal() ** 2 for _ in range(4)) / 4)


HESTON = (
    lambda s, normal: np.exp(0.7 + 0.2 * normal()),
    lambda s, t, x, normal: x[-1] + 0.2 * (2 - x[-1]) + s / 2 * np.sqrt(x[-1]) * normal(),
    Y,
    np.log,
)
FORMS = {
    "a sum": Form(
        lambda s: named(0.5 + s * noise().cumsum()), lambda s, n: 0.5 + s * n(), random_walk
    ),
    "a sum from a variable": Form(
        lambda s: named(pt.concatenate([pm.Normal("x0")[None], s * noise(DAYS - 1)]).cumsum()),
        standard,
        random_walk,
    ),
    "sums with time first": Form(
        lambda s: named(s * noise(DAYS, 2).cumsum(axis=0)), lambda s, n: s * n(), random_walk, PANEL
    ),
    "a scaled AR": Form(
        lambda s: 0.5 + s * pm.AR("x", [0.7], sigma=1, init_dist=pm.Normal.dist(), shape=DAYS),
        standard,
        lambda s, t, x, n: 0.7 * x[-1] + n(),
    ),
    "a scan of noise": Form(scanned_noise, standard, ar1),
    "a scan whose scale moves": Form(
        scanned_from_a_variable,
        standard,
        lambda s, t, x, n: 0.7 * x[-1] + s * np.exp(0.3 * np.tanh(x[-1])) * n(),
    ),
    "a custom distribution": Form(
        lambda s: pm.CustomDist("x", s, dist=drawn_by_a_scan, initval=np.zeros(DAYS)),
        lambda s, n: 0.7 + s * n(),
        ar1,
    ),
    "potentials": Form(
        lambda s: by_potentials(pm.Normal.dist(), lambda x: 0.7 * x, lambda x: s), standard, ar1
    ),
    "a regressor": Form(
        with_a_regressor, standard, lambda s, t, x, n: 0.7 * x[-1] + 0.2 * D[t] + s * n()
    ),
    "varying parameters": Form(
        lambda s: pgas.AR1("x", (d := data()) / 4, 0.8**d, s * pt.sqrt(d), shape=DAYS),
        lambda s, n: D[0] / 4 + s * np.sqrt(D[0] / (1 - 0.64 ** D[0])) * n(),
        lambda s, t, x, n: D[t] / 4 + 0.8 ** D[t] * (x[-1] - D[t - 1] / 4) + s * D[t] ** 0.5 * n(),
    ),
    "Heston's": Form(heston, *HESTON),
    "a transform": Form(heston_with_a_transform, *HESTON),
    "leaps": Form(
        lambda s: walk(pm.StudentT.dist(4, 0, sigma=s)),
        standard,
        lambda s, t, x, n: x[-1] + s * student(n),
    ),
    "Laplace steps": Form(
        lambda s: walk(pm.Laplace.dist(0, s)),
        standard,
        lambda s, t, x, n: x[-1] + s * (n() * n() + n() * n()),
    ),
    "a heavy first state": Form(
        lambda s: walk(pm.Normal.dist(0, s), pm.StudentT.dist(4)),
        lambda s, n: student(n),
        random_walk,
    ),
    "order two": Form(
        lambda s: pm.AR("x", [0.3, 0.5], s, init_dist=pm.Normal.dist(shape=2), shape=DAYS),
        standard,
        lambda s, t, x, n: 0.3 * x[-1] + 0.5 * x[-2] + s * n() if t > 1 else n(),
    ),
    "order two, from a joint start": Form(
        lambda s: pm.AR(
            "x", [0.3, 0.5], s, init_dist=pm.MvNormal.dist([0, 0], chol=ROOT), shape=DAYS
        ),
        standard,
        lambda s, t, x, n: 0.3 * x[-1] + 0.5 * x[-2] + s * n() if t > 1 else 0.8 * x[0] + 0.6 * n(),
    ),
    "correlated steps": Form(
        correlated, standard, lambda s, t, x, n: x[-1] + s * n() @ ROOT.T, PANEL
    ),
}


def declare(name):
    with pm.Model() as model:
        x = FORMS[name].declare(pm.Gamma("s", 6, 15))
        pm.Normal("y", 0, pt.exp(x / 2), observed=FORMS[name].y)
    return model


class Weighted(NamedTuple):
    """Prior draws of s, of the path with its future, and their likelihoods."""

    s: np.ndarray
    x: np.ndarray
    likelihood: np.ndarray

    def mean(self, values):
        """A posterior mean, and its standard error."""
        weights = self.likelihood / self.likelihood.sum()
        values = np.where(
            (weights > 0).reshape(-1, *[1] * (values.ndim - 1)), np.nan_to_num(values), 0
        )
        mean = np.tensordot(weights, values, 1)
        return mean, np.sqrt(np.tensordot(weights**2, (values - mean) ** 2, 1))

    def log_evidence(self):
        mean = self.likelihood.mean()
        return np.log(mean), self.likelihood.std() / mean / np.sqrt(len(self.s))


@lru_cache(2)
def weighted(name, s=None, count=200_000):
    form, rng = FORMS[name], np.random.default_rng(0)
    shape = (count, *form.y.shape[1:])
    s = rng.gamma(6, 1 / 15, count) if s is None else np.full(count, s)
    scale, normal = s.reshape(-1, *[1] * (len(shape) - 1)), lambda: rng.standard_normal(shape)
    with np.errstate(all="ignore"):
        states = [form.first(scale, normal)]
        for t in range(1, DAYS + AHEAD):
            states.append(form.step(scale, t, states, normal))
        x = np.stack(states, axis=1)
        logs = 0.5 + s[:, None] * x if name == "a scaled AR" else form.log_variance(x)
        terms = log_normal(form.y, 0, np.exp(logs[:, :DAYS] / 2))
    return Weighted(s, x, np.nan_to_num(np.exp(terms.reshape(count, -1).sum(axis=1))))
