"""Six models of real returns, declared by hand, and their exact posteriors.

No MCMC made the figures: a grid filter integrated the path out, and importance sampling the
parameters. Returns are in percent and not demeaned. ``path`` lets the benchmark declare the same
models in the forms that suit NUTS.
"""

import numpy as np
import pymc as pm

import pymc_pgas as pgas
from pymc_pgas import datasets
from tests.exact.grid import simulate_path
from tests.exact.monte_carlo import Marginal

# Mean, sd, the 5%, 50% and 95% points, and the standard error of the mean.
EXACT = {
    "sp500_two_parameter": {
        "phi": Marginal(0.98854, 0.0042072, 0.98122, 0.98879, 0.99492, 7.0083e-05),
        "sigma": Marginal(0.16676, 0.019605, 0.13574, 0.16584, 0.2002, 0.00031311),
    },
    "sp500_three_parameter": {
        "mu": Marginal(0.0081526, 0.47675, -0.67216, 0.013442, 0.72637, 0.0092298),
        "phi": Marginal(0.98929, 0.0042303, 0.98183, 0.98955, 0.99583, 8.6207e-05),
        "sigma": Marginal(0.16614, 0.019643, 0.13562, 0.16517, 0.20079, 0.00041613),
    },
    "sp500_student_t": {
        "mu": Marginal(-0.11294, 0.46445, -0.85051, -0.10936, 0.63848, 0.010985),
        "phi": Marginal(0.99047, 0.0038494, 0.98372, 0.99071, 0.99643, 8.6116e-05),
        "sigma": Marginal(0.15611, 0.019467, 0.12556, 0.15507, 0.18881, 0.00039013),
        "nu": Marginal(18.2, 8.4539, 9.2667, 15.771, 35.14, 0.15816),
    },
    "sp500_random_walk": {
        "sigma": Marginal(0.068241, 0.0083878, 0.054807, 0.067975, 0.082616, 0.00013332),
        "nu": Marginal(14.558, 5.7829, 8.226, 13.225, 25.445, 0.094649),
    },
    "banks": {
        "phi": Marginal(0.80492, 0.015571, 0.77853, 0.80525, 0.82998, 0.00027006),
        "sigma": Marginal(0.93324, 0.031851, 0.88051, 0.9332, 0.98748, 0.00056984),
        "beta[0]": Marginal(1.4654, 0.063822, 1.3623, 1.4649, 1.5708, 0.0011626),
        "beta[1]": Marginal(1.4352, 0.062039, 1.3357, 1.4347, 1.5386, 0.0011323),
        "beta[2]": Marginal(1.2753, 0.055184, 1.1875, 1.2741, 1.3659, 0.00098154),
    },
    "sp500_leverage": {
        "mu": Marginal(0.15864, 0.19154, -0.14197, 0.15549, 0.47697, 0.0033331),
        "phi": Marginal(0.98097, 0.0044245, 0.97304, 0.98129, 0.98789, 8.1065e-05),
        "sigma": Marginal(0.1977, 0.021147, 0.16557, 0.19635, 0.2346, 0.00038342),
        "rho": Marginal(-0.7095, 0.058343, -0.79527, -0.71366, -0.60618, 0.0010026),
    },
}


def standard_priors():
    """mu, phi and sigma under stochvol's default priors."""
    mu = pm.Normal("mu", 0, 100)
    phi = pm.Deterministic("phi", 2 * pm.Beta("phi_unit", 5, 1.5) - 1)
    return mu, phi, pm.HalfNormal("sigma", 1)


def two_parameter(returns, path=pgas.AR1):
    with pm.Model() as model:
        phi, sigma = pgas.PhiSigma("theta", mean=(0.9, 0.35), sd=(0.125, 0.25), corr=-0.6)
        x = path("x", 0.0, phi, sigma, shape=len(returns))
        pm.Normal("y", 0, pm.math.exp(x / 2), observed=returns)
    return model


def three_parameter(returns, path=pgas.AR1):
    with pm.Model() as model:
        x = path("x", *standard_priors(), shape=len(returns))
        pm.Normal("y", 0, pm.math.exp(x / 2), observed=returns)
    return model


def student_t(returns, path=pgas.AR1):
    with pm.Model() as model:
        x = path("x", *standard_priors(), shape=len(returns))
        nu = pm.Gamma("nu", 2, 0.1)
        pm.StudentT("y", nu=nu, mu=0, sigma=pm.math.exp(x / 2), observed=returns)
    return model


def leverage(returns, path=pgas.AR1):
    with pm.Model() as model:
        x = path("x", *standard_priors(), shape=len(returns))
        rho = pm.Deterministic("rho", 2 * pm.Beta("rho_unit", 4, 4) - 1)
        pgas.Returns("y", x, rho=rho, observed=returns)
    return model


def random_walk(returns, path=pm.GaussianRandomWalk):
    """The model of PyMC's stochastic volatility example, which takes raw returns."""
    with pm.Model() as model:
        sigma = pm.Exponential("sigma", 10)
        first = pm.Normal.dist(0, 100)
        x = path("x", sigma=sigma, init_dist=first, shape=len(returns))
        nu = pm.Exponential("nu", 0.1)
        pm.StudentT("y", nu=nu, lam=pm.math.exp(-2 * x), observed=returns / 100)
    return model


def multivariate(returns, path=pgas.AR1):
    with pm.Model() as model:
        phi, sigma = pgas.PhiSigma("theta", mean=(0.9, 0.25), sd=(0.075, 0.1), corr=-0.25)
        variance = pm.InverseGamma("beta_squared", 0.001, 0.001, shape=returns.shape[1])
        beta = pm.Deterministic("beta", pm.math.sqrt(variance))
        x = path("x", 0.0, phi, sigma, shape=len(returns))
        pm.Normal("y", 0, beta * pm.math.exp(x[:, None] / 2), observed=returns)
    return model


MODELS = {
    "sp500_two_parameter": two_parameter,
    "sp500_three_parameter": three_parameter,
    "sp500_student_t": student_t,
    "sp500_leverage": leverage,
    "sp500_random_walk": random_walk,
    "banks": multivariate,
}


def returns_of(case):
    return (datasets.banks() if case == "banks" else datasets.sp500()).to_numpy()


def declare(case):
    return MODELS[case](returns_of(case))


def simulate_returns(mu, phi, sigma, length, seed):
    rng = np.random.default_rng(seed)
    return np.exp(simulate_path(rng, mu, phi, sigma, length) / 2) * rng.standard_normal(length)


# The two simulated models of Gong and Stoffer's paper: beta = 0.1 is mu = 2 log 0.1.
MODEL_I = {"mu": 2 * np.log(0.1), "phi": 0.92, "sigma": 1.5}
MODEL_II = {"mu": 2 * np.log(0.1), "phi": 0.97, "sigma": 1.0}
