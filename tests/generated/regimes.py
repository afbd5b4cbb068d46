"""Generated models with regimes, which switch a mean, a variance, or a path's level or dynamics."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_pgas as pgas
from tests.generated.paths import path, recursion
from tests.generated.priors import level, scale


def chain(m, days, count):
    """It stays with a chance of its own in each regime, and else goes to any other."""
    stay = m.draw("stay", "Beta", (count,), alpha=6, beta=2)[:, None]
    same = m.constant(np.eye(count))
    transition = same * stay + (1 - same) * (1 - stay) / (count - 1)
    spelling = m.choose("regimes' spelling", ["stationary", "initial", "potential"])

    def declare():
        if spelling != "potential":
            initial = None if spelling == "stationary" else np.full(count, 1 / count)
            return pgas.MarkovChain("s", transition, initial=initial, shape=days)
        s = pm.Categorical("s", np.full(count, 1 / count), shape=days)
        pm.Potential("chain", pt.log(transition[s[:-1], s[1:]]))
        return s

    def drawn(chances):
        sums = chances.cumsum(axis=0)
        return (sums < m.rng.random(m.count) * sums[-1]).sum(axis=0)

    def simulate():
        first = drawn(1 / (1 - stay[:, 0] * (spelling == "stationary")))
        rows = np.arange(m.count)
        return recursion([first], lambda _, s: drawn(transition[s[-1], :, rows].T), days)

    return m.variable("s", declare, simulate)


def switching(m):
    days, count = m.choose("days", range(10, 17)), m.choose("regimes", [2, 2, 3])
    s = chain(m, days, count)

    def by_regime(table):
        return table[s] if m.math is pt else np.take_along_axis(table, s, 0)

    def switching_path():
        mu, phi = 0.8 * s - 0.5, by_regime(m.draw("phi", "Beta", (count,), alpha=8, beta=3))
        sigma = scale(m, "x_sigma", 0.35)

        def step(day, x):
            return mu[day] + phi[day] * (x[-1] - mu[day - 1]) + sigma * m.noise()

        def simulate():
            return recursion([mu[0] + sigma / np.sqrt(1 - phi[0] ** 2) * m.noise()], step, days)

        return m.variable("x", lambda: pgas.AR1("x", mu, phi, sigma, shape=days), simulate)

    volatilities = {
        "by regime": lambda: by_regime(m.draw("levels", "Normal", (count,), sigma=0.7)),
        "a path round a level": lambda: scale(m, "gap", 0.8) * s + path(m, "x", days),
        "a path that switches": switching_path,
    }
    x, shift = m.choose("volatility", volatilities)(), level(m, "shift")
    lag = m.choose("the mean's lag", [0, 1, 2])
    mean = shift * m.math.concatenate([s[:lag], s[: days - lag]])
    m.observe("Normal", (days,), mu=mean, sigma=m.math.exp(x / 2))
