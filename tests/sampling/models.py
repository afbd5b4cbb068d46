"""A small model, and a quiet way to sample it."""

import numpy as np
import pymc as pm

import pymc_pgas as pgas

RETURNS = np.random.default_rng(0).standard_normal(60) * np.repeat([0.5, 2, 1], 20)


def declare(returns=RETURNS, more=None):
    with pm.Model() as model:
        data = pm.Data("returns", returns)
        mu = pm.Normal("mu", 0, 2)
        phi, sigma = pgas.PhiSigma("theta", mean=(0.9, 0.3), sd=(0.1, 0.25), corr=-0.6)
        x = pgas.AR1("x", mu, phi, sigma, shape=data.shape)
        pm.Normal("y", 0, pm.math.exp(x / 2), observed=data)
        if more:
            more(x)
    return model


def sample(model, draws=100, **options):
    defaults = {"tune": 50, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    return pm.sample(draws, model=model, compute_convergence_checks=False, **defaults | options)


def assigned(model, step=None):
    """The variables that PyMC would give to each step method."""
    with model:
        _, chosen = pm.sampling.mcmc.assign_step_methods(model, step)
    return {
        kind.__name__: sorted(model.values_to_rvs[v].name for v in vs)
        for kind, vs in chosen.items()
    }
