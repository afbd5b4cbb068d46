"""Five other kinds of path on the S&P 500's last 750 days, and their exact posteriors.

No MCMC made the figures: a particle or grid filter integrated the path out, and importance sampling
the parameters. ``path`` is there for the benchmark, where NUTS gets the same declaration.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_pgas as pgas
from tests.exact.monte_carlo import Marginal

EXACT = {
    "irregular": {
        "mu": Marginal(0.55543, 0.59101, -0.30196, 0.537, 1.5734, 0.018451),
        "phi": Marginal(0.98903, 0.0060203, 0.97822, 0.98999, 0.99725, 0.0002),
        "sigma": Marginal(0.1677, 0.028346, 0.12634, 0.16556, 0.21777, 0.00090556),
    },
    "diffusion": {
        "kappa": Marginal(0.013638, 0.0077599, 0.0037697, 0.011703, 0.028959, 0.0002641),
        "level": Marginal(2.101, 1.2262, 0.95724, 1.7972, 4.2171, 0.045634),
        "sigma": Marginal(0.18916, 0.033067, 0.13904, 0.18592, 0.24889, 0.0011443),
    },
    "heavy": {
        "sigma": Marginal(0.12312, 0.02162, 0.089384, 0.12132, 0.16055, 0.00054142),
    },
    "ar2": {
        "mu": Marginal(1.5177, 0.85057, 0.26977, 1.3945, 3.0837, 0.048222),
        "r1": Marginal(0.94968, 0.039765, 0.86834, 0.95987, 0.99258, 0.0022993),
        "r2": Marginal(0.65204, 0.26025, -0.010712, 0.74248, 0.87939, 0.018963),
        "sigma": Marginal(0.31336, 0.063702, 0.1844, 0.31657, 0.41813, 0.0036058),
    },
    "components": {
        "mu": Marginal(0.61286, 0.69091, -0.366, 0.57442, 1.8284, 0.031543),
        "phi": Marginal(0.98756, 0.006905, 0.97512, 0.98822, 0.99692, 0.00026885),
        "sigma": Marginal(0.18522, 0.030929, 0.13786, 0.18362, 0.23801, 0.0011087),
        "phi_fast": Marginal(0.43641, 0.19221, 0.14096, 0.43202, 0.76565, 0.0072622),
        "sigma_fast": Marginal(0.20002, 0.13587, 0.020838, 0.1771, 0.45598, 0.0055133),
    },
}
#: The log marginal likelihoods, with their standard errors.
EVIDENCE = {
    "irregular": (-1259.826, 0.026),
    "diffusion": (-1259.336, 0.027),
    "heavy": (-1260.298, 0.019),
    "ar2": (-1257.842, 0.044),
    "components": (-1257.614, 0.033),
}


def returns():
    return pgas.datasets.sp500().to_numpy()[-750:]


def irregular(y, path=None):
    """An Ornstein-Uhlenbeck path, seen on working days and with a longer break now and then."""
    days = np.where(np.arange(len(y)) % 5 == 0, 3.0, 1.0)
    days[40::97] = 10
    with pm.Model() as model:
        mu, phi, sigma = pm.Normal("mu", 0, 2), pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 0.5)
        decay = phi**days
        x = pgas.AR1("x", mu, decay, sigma * pt.sqrt((1 - decay**2) / (1 - phi**2)), shape=len(y))
        pm.Normal("y", 0, pt.exp(x / 2), observed=y)
    return model


def diffusion(y, path=None):
    """Nelson's GARCH diffusion, in logs."""

    def sde(x, kappa, level, sigma):
        return kappa * (level * pt.exp(-x) - 1) - sigma**2 / 2, sigma

    with pm.Model() as model:
        kappa, level = pm.HalfNormal("kappa", 0.05), pm.LogNormal("level", 0, 1)
        parameters = kappa, level, pm.HalfNormal("sigma", 0.5)
        x = pm.EulerMaruyama(
            "x", 1.0, sde, parameters, init_dist=pm.Normal.dist(), shape=len(y), initval=0 * y
        )
        pm.Normal("y", 0, pt.exp(x / 2), observed=y)
    return model


def heavy(y, path=None):
    with pm.Model() as model:
        leap = pm.StudentT.dist(4, 0, sigma=pm.HalfNormal("sigma", 0.5))
        x = pm.RandomWalk("x", innovation_dist=leap, init_dist=pm.Normal.dist(), steps=len(y) - 1)
        pm.Normal("y", 0, pt.exp(x / 2), observed=y)
    return model


def ar2(y, path=None):
    """r1 and r2 are the partial autocorrelations."""
    with pm.Model() as model:
        mu, r1, r2 = pm.Normal("mu", 0, 2), pm.Beta("r1", 20, 1.5), pm.Uniform("r2", -1, 1)
        rho, first = pt.stack([r1 * (1 - r2), r2]), pm.Normal.dist(0, 1, shape=2)
        x = pm.AR("x", rho, pm.HalfNormal("sigma", 0.5), ar_order=2, init_dist=first, shape=len(y))
        pm.Normal("y", 0, pt.exp((mu + x) / 2), observed=y)
    return model


def components(y, path=pgas.AR1):
    """A slow one and a fast one."""
    with pm.Model() as model:
        mu, phi, sigma = pm.Normal("mu", 0, 2), pm.Beta("phi", 50, 1.5), pm.HalfNormal("sigma", 0.2)
        quick = pm.Beta("phi_fast", 3, 3), pm.HalfNormal("sigma_fast", 0.5)
        x = path("x", mu, phi, sigma, shape=len(y)) + path("fast", 0, *quick, shape=len(y))
        pm.Normal("y", 0, pt.exp(x / 2), observed=y)
    return model


MODELS = {each.__name__: each for each in (irregular, diffusion, heavy, ar2, components)}
