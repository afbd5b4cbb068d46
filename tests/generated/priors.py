"""Priors, with their transforms and bounds. All are proper, and tight enough to draw from."""

import numpy as np
import pymc as pm

import pymc_pgas as pgas


def level(m, name, shape=()):
    options = {
        "fixed": lambda: m.constant(np.zeros(shape)),
        "normal": lambda: m.draw(name, "Normal", shape, sigma=0.5),
        "student": lambda: m.draw(name, "StudentT", shape, nu=8, sigma=0.4),
        "bounded": lambda: m.draw(name, "Uniform", shape, lower=-0.7, upper=0.8),
    }
    return m.choose(name, options)()


def persistence(m, name, shape=()):
    options = {
        "fixed": lambda: m.constant(np.full(shape, 0.8)),
        "beta": lambda: m.draw(name, "Beta", shape, alpha=10, beta=4),
        "stretched beta": lambda: 2 * m.draw(name, "Beta", shape, alpha=10, beta=3) - 1,
        "uniform": lambda: m.draw(name, "Uniform", shape, lower=-0.6, upper=0.9),
        "tanh": lambda: m.math.tanh(m.draw(name, "Normal", shape, mu=0.9, sigma=0.3)),
        "truncated": lambda: m.draw(
            name, "TruncatedNormal", shape, mu=0.7, sigma=0.25, lower=-0.9, upper=0.9
        ),
    }
    return m.choose(name, options)()


def scale(m, name, typical, shape=(), signed=False):
    """A `signed` one multiplies symmetric noise, and so may be negative."""

    def gamma(**options):
        return m.draw(name, "Gamma", shape, options, alpha=6, beta=6 / typical)

    options = {
        "fixed": lambda: m.constant(np.full(shape, typical)),
        "gamma": gamma,
        "untransformed": lambda: gamma(default_transform=None),
        "softplus": lambda: gamma(default_transform=pm.distributions.transforms.log_exp_m1),
        "half-normal": lambda: m.draw(name, "HalfNormal", shape, sigma=typical),
        "log-normal": lambda: m.draw(name, "LogNormal", shape, mu=np.log(typical), sigma=0.3),
        "exp": lambda: typical * m.math.exp(m.draw(name, "Normal", shape, sigma=0.3)),
        "variance": lambda: m.math.sqrt(
            m.draw(name, "InverseGamma", shape, alpha=6, beta=5 * typical**2)
        ),
        "bounded": lambda: m.draw(name, "Uniform", shape, lower=typical / 4, upper=1.6 * typical),
    }
    if signed:
        options["signed"] = lambda: m.draw(name, "Normal", shape, mu=typical / 3, sigma=typical)
    return m.choose(name, options)()


def phi_sigma(m, name):
    """The paper's prior: a bivariate normal, cut off where the path is not stationary."""

    def simulate():
        first, second = m.noise(shape=(2,))
        return np.array([0.7 + 0.1 * first, 0.4 + 0.15 * (0.8 * second - 0.6 * first)])

    def declare():
        names = f"{name}_phi", f"{name}_sigma"
        return pgas.PhiSigma(name, (0.7, 0.4), (0.1, 0.15), -0.6, names=names)

    phi, sigma = m.variable(name, declare, simulate)
    m.require((abs(phi) < 1) & (sigma > 0))
    # A draw that is cut off counts for nothing, but must not break those that follow it.
    return (np.where(abs(phi) < 1, phi, 0), abs(sigma)) if m.math is np else (phi, sigma)


def lkj_factor(m, name, size, eta=8):
    """A covariance's Cholesky factor, drawn from partial correlations (Lewandowski et al. 2009)."""
    spread = m.choose(f"{name} scales", {"known well": 0.15, "vague": 0.5})

    def simulate():
        rows = []
        for row, sd in enumerate(m.noise("LogNormal", (size,), mu=0, sigma=spread)):
            left = sd
            for column in range(row):
                shape = eta + (size - 2 - column) / 2
                partial = 2 * m.noise("Beta", alpha=shape, beta=shape) - 1
                rows.append(left * partial)
                left = left * np.sqrt(1 - partial**2)
            rows.append(left)
        return np.array(rows)

    def declare():
        sd = pm.LogNormal.dist(0, spread, shape=size)
        return pm.LKJCholeskyCov(name, n=size, eta=eta, sd_dist=sd, compute_corr=False)

    packed = m.variable(name, declare, simulate)
    return (
        pm.math.expand_packed_triangular(size, packed)
        if m.math is not np
        else lower(m, packed, size)
    )


def lower(m, packed, size):
    places = np.zeros((size, size), int)
    places[np.tril_indices(size)] = np.arange(size * (size + 1) // 2)
    return packed[places] * m.constant(np.tri(size))
