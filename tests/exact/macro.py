"""Models that are Gaussian given their volatilities, and their posteriors on the US data.

For the trend and the Phillips curve, a particle filter integrated the states out and importance
sampling the parameters. The VAR's figures are from 45,000 draws of nutpie.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_pgas as pgas
from tests.exact.grid import simulate_path
from tests.exact.monte_carlo import Marginal

DESIGN = np.random.default_rng(0).normal(size=(500, 50))


def economy():
    return pgas.datasets.us_macro().to_numpy()


def inflation():
    return economy()[:, 1]


def simulated():
    rng = np.random.default_rng(4)
    x = simulate_path(rng, 0, 0.95, 0.3, length=len(DESIGN))
    return DESIGN @ rng.normal(size=50) + np.exp(x / 2) * rng.standard_normal(len(x))


def _persistence(shape=None):
    mu, phi = pm.Normal("mu", 0, 2, shape=shape), pm.Beta("phi", 20, 1.5, shape=shape)
    return mu, phi, pm.HalfNormal("sigma", 0.5, shape=shape)


def _walk(path, name, sigma, shape):
    return path(name, sigma=sigma, init_dist=pm.Normal.dist(0, 2), shape=shape)


def regression(y):
    with pm.Model() as model:
        mean = DESIGN @ pm.Normal("b", 0, pm.HalfNormal("tau", 2), shape=50)
        pm.Normal("y", mean, pt.exp(pgas.AR1("x", *_persistence(), shape=len(y)) / 2), observed=y)
    return model


def trend(y, path=pm.GaussianRandomWalk):
    """Stock and Watson's, with a volatility for the trend and one for the noise."""
    with pm.Model() as model:
        h, g = (_walk(path, k, pm.HalfNormal(f"sigma_{k}", 0.3), len(y)) for k in "hg")
        steps = pm.Normal("z", shape=len(y)) * pt.concatenate([[10.0], pt.exp(g[1:] / 2)])
        pm.Normal("y", pt.cumsum(steps), pt.exp(h / 2), observed=y)
    return model


def phillips_curve(data, path=pm.GaussianRandomWalk):
    """Inflation on a constant, its own lag, and lagged unemployment less 6."""
    y, design = data[1:, 1], np.array([np.ones(len(data) - 1), data[:-1, 1], data[:-1, 2] - 6])
    with pm.Model() as model:
        beta = _walk(path, "beta", pm.HalfNormal("drift", [0.3, 0.1, 0.1]), design.shape)
        x = _walk(path, "x", pm.HalfNormal("sigma", 0.3), len(y))
        pm.Normal("y", (design * beta).sum(axis=0), pt.exp(x / 2), observed=y)
    return model


def var(data, path=pgas.AR1):
    """Two lags, a triangular factor, and a volatility for each equation."""
    y, design = data[2:], np.column_stack([np.ones(len(data) - 2), data[1:-1], data[:-2]])
    with pm.Model() as model:
        errors = y - design @ pm.Normal("B", shape=(9, 4))
        lower = pt.eye(4)[np.tril_indices(4, -1)].set(pm.Normal("a", shape=6))
        x = path("x", *_persistence(4), shape=y.T.shape)
        pm.Potential("y", pm.logp(pm.Normal.dist(0, pt.exp(x.T / 2)), errors @ lower.T))
    return model


EXACT = {
    "trend": {
        "sigma_h": Marginal(0.41654, 0.11192, 0.2476, 0.40863, 0.61506, 0.0021009),
        "sigma_g": Marginal(0.35527, 0.1264, 0.17362, 0.34156, 0.58482, 0.0023597),
    },
    "phillips_curve": {
        "drift[0]": Marginal(0.30483, 0.11102, 0.1386, 0.29447, 0.50133, 0.0019538),
        "drift[1]": Marginal(0.067114, 0.018203, 0.040737, 0.065267, 0.099024, 0.0003277),
        "drift[2]": Marginal(0.060327, 0.041901, 0.0053271, 0.053867, 0.13907, 0.00077632),
        "sigma": Marginal(0.41864, 0.1023, 0.26788, 0.40919, 0.60457, 0.0019596),
    },
    "var": {
        "mu[0]": Marginal(1.979, 0.51647, 1.1891, 2.0003, 2.7128, 0.0030157),
        "mu[1]": Marginal(1.0473, 0.6559, 0.012445, 1.0568, 2.0664, 0.0037578),
        "mu[2]": Marginal(-3.2147, 0.5697, -3.8105, -3.3162, -2.2619, 0.0039397),
        "mu[3]": Marginal(-1.4601, 0.78781, -2.5642, -1.535, -0.076545, 0.0045085),
        "phi[0]": Marginal(0.93787, 0.039946, 0.86098, 0.94551, 0.98768, 0.0010775),
        "phi[1]": Marginal(0.93426, 0.035341, 0.86898, 0.93908, 0.98309, 0.00058968),
        "phi[2]": Marginal(0.9352, 0.04362, 0.85194, 0.94384, 0.98905, 0.001031),
        "phi[3]": Marginal(0.93796, 0.030615, 0.88275, 0.94132, 0.9818, 0.00038567),
        "sigma[0]": Marginal(0.30692, 0.098706, 0.16504, 0.2955, 0.4855, 0.004329),
        "sigma[1]": Marginal(0.49549, 0.10766, 0.32873, 0.48975, 0.68186, 0.0029237),
        "sigma[2]": Marginal(0.249, 0.092824, 0.11837, 0.23767, 0.41617, 0.0043591),
        "sigma[3]": Marginal(0.56671, 0.10426, 0.4065, 0.56025, 0.74792, 0.0023285),
        "a[0]": Marginal(-0.015596, 0.041762, -0.084962, -0.015417, 0.052106, 0.00025806),
        "a[1]": Marginal(0.035873, 0.0051088, 0.027571, 0.035832, 0.044307, 8.1142e-05),
        "a[2]": Marginal(0.012767, 0.0066354, 0.0018383, 0.012757, 0.023723, 3.6735e-05),
        "a[3]": Marginal(-0.01308, 0.010362, -0.030289, -0.013, 0.0036809, 4.7272e-05),
        "a[4]": Marginal(-0.039449, 0.013669, -0.06291, -0.038936, -0.017977, 8.8861e-05),
        "a[5]": Marginal(0.45684, 0.16275, 0.19483, 0.45304, 0.72933, 0.00091463),
    },
}
